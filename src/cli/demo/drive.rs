//! Simulates the drive of `seqadj demo`: a CSV log of an IMU and a GNSS receiver, with planted faults.
//!
//! Measurement faults are added by the simulator. Transmission faults are added afterwards, by editing the
//! text of the log.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use crate::io::format::RowBuffer;
use crate::{Error, RowTable, Scenario, Setup, Time};

/// The length of the drive. There is one position fix per second.
const DURATION_SECONDS: usize = 480;
/// The number of IMU rows per second.
const IMU_RATE_HZ: usize = 50;

/// A fault that is planted in the log.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum DemoFault {
    /// One fix is wrong by this many metres north, east and up.
    Outlier([f64; 3]),
    /// All later fixes are wrong by this many metres north, east and up, as after a change of base station.
    Jump([f64; 3]),
    /// There is no fix for this many seconds.
    Tunnel(usize),
    /// A number in the row cannot be parsed.
    GarbledNumber,
    /// The row's time stamp lies far in the future.
    ImplausibleTime,
    /// The row appears twice.
    RepeatedRow,
    /// The row comes after its successor.
    SwappedRows,
}

/// The planted faults, each with the second at which it occurs.
pub const FAULTS: [(usize, DemoFault); 10] = [
    (60, DemoFault::Outlier([12.0, 0.0, 0.0])),
    (90, DemoFault::Outlier([0.0, 0.0, -25.0])),
    (140, DemoFault::Outlier([30.0, -22.0, 40.0])),
    (160, DemoFault::GarbledNumber),
    (170, DemoFault::RepeatedRow),
    (180, DemoFault::SwappedRows),
    (190, DemoFault::ImplausibleTime),
    (280, DemoFault::Tunnel(30)),
    (400, DemoFault::Jump([0.0, 80.0, 0.0])),
    (450, DemoFault::Outlier([0.0, -9.0, 0.0])),
];

/// The simulated log, with the truth to judge the estimates by.
pub struct SimulatedDrive {
    /// The log, as CSV.
    pub log: String,
    /// For each second, the latitude and longitude of an error-free fix, in degrees.
    pub truth: Vec<[f64; 2]>,
    /// For each second, the latitude and longitude of the simulated fix, if there is one.
    pub fixes: Vec<Option<[f64; 2]>>,
}

/// Returns the distance in metres between two nearby positions, given as latitude and longitude in degrees.
/// The factors are the metres per degree at the drive's latitude, 52°.
pub fn distance(a: [f64; 2], b: [f64; 2]) -> f64 {
    ((a[0] - b[0]) * 111_267.0).hypot((a[1] - b[1]) * 68_678.0)
}

/// Describes the drive and its measurement faults to the simulator.
fn scenario() -> Scenario {
    let mut scenario = Scenario::new(Time::from_seconds(0.0), 1.0 / IMU_RATE_HZ as f64).column("lat", [52.0]);
    for (column, sd) in [("sd_north", 1.2), ("sd_east", 1.2), ("sd_up", 2.5)] {
        scenario = scenario.column(column, [sd]);
    }
    for (second, fault) in FAULTS {
        let at = |second: usize| Time::from_seconds(second as f64);
        let time = at(second);
        let parts = |sizes: [f64; 3]| ["north", "east", "up"].map(String::from).into_iter().zip(sizes);
        let planted: Vec<_> = match fault {
            DemoFault::Outlier(sizes) => {
                parts(sizes).map(|(id, size)| crate::Fault::Outlier { id, size, time }).collect()
            }
            DemoFault::Jump(sizes) => {
                parts(sizes).map(|(id, size)| crate::Fault::Slip { id, size, time }).collect()
            }
            DemoFault::Tunnel(seconds) => vec![crate::Fault::Outage { time, end: at(second + seconds) }],
            _ => Vec::new(),
        };
        scenario = planted.into_iter().fold(scenario, Scenario::fault);
    }
    scenario
}

/// Simulates the drive for the inertial model `setup`.
pub fn simulate(setup: &Setup, seed: u64) -> Result<SimulatedDrive, Error> {
    let mut simulator = scenario().simulate(setup)?;
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut table = RowTable::new(false);
    let mut buffer = RowBuffer::default();
    let (mut truth, mut fixes) = (Vec::new(), Vec::new());
    for epoch in 0..DURATION_SECONDS * IMU_RATE_HZ {
        let sample = simulator.next(|| random.sample(StandardNormal))?;
        if let Some(row) = &sample.row {
            table.append(row, &mut buffer);
        }
        if epoch % IMU_RATE_HZ == 0 {
            truth.push([sample.truth[0].1, sample.truth[1].1]);
            fixes.push(sample.row.and_then(|row| Some([row.value("lat")?, row.value("lon")?])));
        }
    }
    let mut lines: Vec<String> =
        String::from_utf8_lossy(buffer.as_bytes()).split_inclusive('\n').map(String::from).collect();
    for (second, fault) in FAULTS {
        // Line 0 is the header.
        let line = 1 + second * IMU_RATE_HZ;
        match fault {
            DemoFault::GarbledNumber => lines[line] = lines[line].replacen('.', "?", 1),
            DemoFault::ImplausibleTime => lines[line].insert_str(0, "77777"),
            DemoFault::RepeatedRow => lines[line] = lines[line].repeat(2),
            DemoFault::SwappedRows => lines.swap(line, line + 1),
            DemoFault::Outlier(_) | DemoFault::Jump(_) | DemoFault::Tunnel(_) => {}
        }
    }
    Ok(SimulatedDrive { log: lines.concat(), truth, fixes })
}
