//! A simulated drive, as the log of an IMU and a receiver with faults planted in it.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use crate::io::format::RowBuffer;
use crate::{Error, RowTable, Scenario, Setup, Time};

/// Seconds, at one fix a second.
const LENGTH: usize = 480;
/// The IMU's rows in a second.
const RATE: usize = 50;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    /// One fix is off by so many metres north, east and up.
    Outlier([f64; 3]),
    /// All fixes from here on are, as after a change of base station.
    Jump([f64; 3]),
    /// No fix comes for so many seconds.
    Tunnel(usize),
    Garbled,
    WildTime,
    Repeated,
    /// The row comes after its successor.
    Swapped,
}

/// Each with its second.
pub const FAULTS: [(usize, Fault); 10] = [
    (60, Fault::Outlier([12.0, 0.0, 0.0])),
    (90, Fault::Outlier([0.0, 0.0, -25.0])),
    (140, Fault::Outlier([30.0, -22.0, 40.0])),
    (160, Fault::Garbled),
    (170, Fault::Repeated),
    (180, Fault::Swapped),
    (190, Fault::WildTime),
    (280, Fault::Tunnel(30)),
    (400, Fault::Jump([0.0, 80.0, 0.0])),
    (450, Fault::Outlier([0.0, -9.0, 0.0])),
];

pub struct Drive {
    pub log: String,
    /// For each second: the latitude and longitude at which a perfect fix would lie, and the fix's, if there is one.
    pub truth: Vec<[f64; 2]>,
    pub fixes: Vec<Option<[f64; 2]>>,
}

/// In metres, between two places near the drive's latitude.
pub fn distance(a: [f64; 2], b: [f64; 2]) -> f64 {
    ((a[0] - b[0]) * 111_267.0).hypot((a[1] - b[1]) * 68_678.0)
}

fn scenario() -> Scenario {
    let mut scenario = Scenario::new(Time::from_seconds(0.0), 1.0 / RATE as f64).column("lat", [52.0]);
    for (column, sd) in [("sd_north", 1.2), ("sd_east", 1.2), ("sd_up", 2.5)] {
        scenario = scenario.column(column, [sd]);
    }
    for (second, fault) in FAULTS {
        let at = |second: usize| Time::from_seconds(second as f64);
        let (time, parts) =
            (at(second), |sizes: [f64; 3]| ["north", "east", "up"].map(String::from).into_iter().zip(sizes));
        let planted: Vec<_> = match fault {
            Fault::Outlier(sizes) => {
                parts(sizes).map(|(id, size)| crate::Fault::Outlier { id, size, time }).collect()
            }
            Fault::Jump(sizes) => {
                parts(sizes).map(|(id, size)| crate::Fault::Slip { id, size, time }).collect()
            }
            Fault::Tunnel(seconds) => vec![crate::Fault::Outage { time, end: at(second + seconds) }],
            _ => Vec::new(),
        };
        scenario = planted.into_iter().fold(scenario, Scenario::fault);
    }
    scenario
}

pub fn simulate(setup: &Setup, seed: u64) -> Result<Drive, Error> {
    let (mut simulator, mut random) = (scenario().simulate(setup)?, Xoshiro256PlusPlus::seed_from_u64(seed));
    let (mut table, mut draft, mut text) = (RowTable::new(false), RowBuffer::default(), Vec::new());
    let (mut truth, mut fixes) = (Vec::new(), Vec::new());
    for epoch in 0..LENGTH * RATE {
        let sample = simulator.next(|| random.sample(StandardNormal))?;
        sample.row.iter().for_each(|row| table.append(row, &mut draft));
        if epoch % RATE == 0 {
            truth.push([sample.truth[0].1, sample.truth[1].1]);
            fixes.push(sample.row.and_then(|row| Some([row.value("lat")?, row.value("lon")?])));
        }
    }
    draft.format(&mut text);
    let mut lines: Vec<String> =
        String::from_utf8_lossy(&text).split_inclusive('\n').map(String::from).collect();
    for (second, fault) in FAULTS {
        let line = 1 + second * RATE;
        match fault {
            Fault::Garbled => lines[line] = lines[line].replacen('.', "?", 1),
            Fault::WildTime => lines[line].insert_str(0, "77777"),
            Fault::Repeated => lines[line] = lines[line].repeat(2),
            Fault::Swapped => lines.swap(line, line + 1),
            Fault::Outlier(_) | Fault::Jump(_) | Fault::Tunnel(_) => {}
        }
    }
    Ok(Drive { log: lines.concat(), truth, fixes })
}
