//! A simulated drive, as a receiver's log with faults planted in it.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

/// Seconds, at one fix a second.
const LENGTH: usize = 900;
const START: [f64; 3] = [52.0, 4.4, 45.0];
/// North and east at the start's latitude. The drive is too short for them to change much.
const METRES_PER_DEGREE: [f64; 2] = [111_267.0, 68_678.0];
/// North, east, up, in metres.
const SDS: [f64; 3] = [1.2, 1.2, 2.5];
/// The changes of velocity that the preset `vehicle` expects, in m/s/√s.
const MANOEUVRES: [f64; 3] = [1.5, 1.5, 0.5];
const VELOCITY_SD: f64 = 0.1;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    /// One fix is off by so many metres north, east and up.
    Outlier([f64; 3]),
    /// All fixes from here on are, as after a change of base station.
    Jump([f64; 3]),
    /// No fix comes for so many seconds.
    Outage(usize),
    Garbled,
    WildTime,
    Repeated,
    /// The row comes after its successor.
    Swapped,
}

/// Each with its second.
pub const FAULTS: [(usize, Fault); 10] = [
    (60, Fault::Outlier([12.0, 0.0, 0.0])),
    (140, Fault::Outlier([0.0, 0.0, -25.0])),
    (220, Fault::Outlier([30.0, -22.0, 40.0])),
    (300, Fault::Garbled),
    (340, Fault::Repeated),
    (380, Fault::Swapped),
    (420, Fault::WildTime),
    (500, Fault::Outage(30)),
    (650, Fault::Jump([0.0, 80.0, 0.0])),
    (800, Fault::Outlier([0.0, -9.0, 0.0])),
];

pub struct Drive {
    pub log: String,
    /// For each second, in metres from the start: where a perfect fix would lie, and where the fix does.
    pub truth: Vec<[f64; 3]>,
    pub fixes: Vec<[f64; 3]>,
}

/// Metres north and east of the start.
pub fn metres(lat: f64, lon: f64) -> [f64; 2] {
    [(lat - START[0]) * METRES_PER_DEGREE[0], (lon - START[1]) * METRES_PER_DEGREE[1]]
}

pub fn simulate(seed: u64) -> Drive {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut normal = move || random.sample::<f64, _>(StandardNormal);
    let (mut position, mut velocity) = ([0.0; 3], [8.0, 5.0, 0.0]);
    let (mut truth, mut fixes, mut rows) = (Vec::new(), Vec::new(), Vec::new());
    for second in 0..LENGTH {
        let mut error = SDS.map(|sd| sd * normal());
        for k in 0..3 {
            // A little drag keeps the speed that of a car.
            let change = MANOEUVRES[k] * normal() - [0.01, 0.01, 0.1][k] * velocity[k];
            position[k] += velocity[k] + change / 2.0 + MANOEUVRES[k] * normal() / 12_f64.sqrt();
            velocity[k] += change;
            match FAULTS.iter().find(|fault| fault.0 == second) {
                Some((_, Fault::Outlier(size))) => error[k] += size[k],
                Some((_, Fault::Jump(size))) => position[k] += size[k],
                _ => {}
            }
        }
        let fix = [0, 1, 2].map(|k| position[k] + error[k]);
        let [lat, lon] = [0, 1].map(|k| START[k] + fix[k] / METRES_PER_DEGREE[k]);
        let [vn, ve, vu] = velocity.map(|v| v + VELOCITY_SD * normal());
        let ([sn, se, su], sv, height, vd) = (SDS, VELOCITY_SD, START[2] + fix[2], -vu);
        rows.push(format!(
            "{second},{lat:.8},{lon:.8},{height:.2},{sn},{se},{su},{vn:.2},{ve:.2},{vd:.2},{sv},{sv},{sv}\n"
        ));
        truth.push(position);
        fixes.push(fix);
    }
    for (second, fault) in FAULTS {
        match fault {
            Fault::Outage(seconds) => rows[second..second + seconds].fill(String::new()),
            Fault::Garbled => rows[second] = rows[second].replacen('.', "?", 1),
            Fault::WildTime => rows[second].insert_str(0, "77777"),
            Fault::Repeated => rows[second] = rows[second].repeat(2),
            Fault::Swapped => rows.swap(second, second + 1),
            Fault::Outlier(_) | Fault::Jump(_) => {}
        }
    }
    let header = "time,lat,lon,height,sd_north,sd_east,sd_up,vn,ve,vd,sd_vn,sd_ve,sd_vd\n";
    Drive { log: header.to_owned() + &rows.concat(), truth, fixes }
}
