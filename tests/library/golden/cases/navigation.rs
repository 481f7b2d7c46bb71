//! Golden cases of `kind = "gnss"` and `kind = "ins"`.

use std::f64::consts::TAU;

use nalgebra::Vector3;
use seqadj::{EventKind, Record, Setup};

use super::{events, has_learnt_bias, has_rejection, last, limit_is_raised, slip_is_pending};
use crate::golden::Case;
use crate::golden::inputs::{
    InputRow, each_second, fix_log, fixes_at_1_hz, imu_at_10_hz, imu_log, merged, range_log, spike, step,
};
use crate::journey::{Journey, MILLISECOND, aircraft, car, pulling_away};
use crate::support::Random;

const DAY: f64 = 86_400.0;

fn gnss(settings: &str) -> Setup {
    Setup::from_toml(&format!("kind = 'gnss'\n{settings}")).unwrap()
}

fn ins_file(settings: &str) -> String {
    format!("kind = 'ins'\n{settings}")
}

/// A car that stands for 3 s, and then drives along a winding road.
fn short_drive(seconds: u32) -> Journey {
    Journey::new(car(130.0, [0.0; 2], |time| pulling_away(time + 5.0)), seconds)
}

/// Local fixes with velocities: an outlier, a jump of the position, and a bias of the velocity.
pub fn gnss_local() -> Case {
    Case::without_learning("kind = 'gnss'\nmotion.horizontal_noise = 0.2\ntest.window = 8", |_| {
        each_second(60, |time, random| {
            [
                ("east", 4.0 * time + random.normal() + step(time, 25.0, 40.0)),
                ("north", 0.02 * time * time + random.normal() + spike(time, 10.0, 25.0)),
                ("up", 2.0 * random.normal()),
                ("sd_east", 1.0),
                ("sd_north", 1.0),
                ("sd_up", 2.0),
                ("cov_north_east", 0.2),
                ("vn", 0.04 * time + 0.5 * random.normal()),
                ("ve", 4.0 + 0.5 * random.normal() + step(time, 42.0, 6.0)),
                ("vd", 0.5 * random.normal()),
            ]
        })
    })
    .requiring(EventKind::Slip, "position")
    .requiring(EventKind::Slip, "velocity")
    .with_smoothing()
    .checkpoint("learnt-bias", 50.0, has_learnt_bias)
}

/// Global fixes, with protection levels, an outage and a displacement limit.
pub fn gnss_global() -> Case {
    Case::without_learning("kind = 'gnss'\ntest.window = 8\nlimits.up.displacement = 15", |_| {
        let mut fixes = fixes_at_1_hz(&Journey { fix_sd: 1.0, ..short_drive(65) });
        fixes[12].1[0] += 3e-4;
        for fix in &mut fixes[30..48] {
            fix.1[2] += 60.0;
        }
        fixes.drain(20..24);
        fix_log(fixes, 1.0)
    })
    .requiring(EventKind::Slip, "position")
    .checkpoint("limit-raised", 40.0, limit_is_raised)
}

/// Pseudoranges of two systems: too few satellites at first, a second system that joins, several faults
/// in one epoch, and two jumps of the clock.
pub fn gnss_ranges() -> Case {
    Case::new(gnss("test.window = 6"), |_| {
        range_log(&short_drive(42), |time, satellite| {
            let visible = match time {
                ..2.0 => 3,
                ..8.0 => 7,
                _ => 10,
            };
            let faults =
                [(1, 40.0), (3, -90.0)].map(|(faulty, size)| if satellite == faulty { size } else { 0.0 });
            let clock = step(time, 20.0, MILLISECOND) + step(time, 28.0, 100.0);
            (satellite < visible).then_some(clock + spike(time.floor(), 14.0, faults[0] + faults[1]))
        })
    })
    .requiring(EventKind::Outlier, "G1")
    .requiring(EventKind::Outlier, "G3")
    .checkpoint("too-few-satellites", 1.0, |before, _| last(before).value("lat").is_none())
    .checkpoint("clock-jump", 28.0, |before, _| {
        // The clock drifts by 60 m in each epoch, and has jumped by 100 m more.
        let clock = |back: usize| before[before.len() - back].value("clock").unwrap();
        clock(1) - clock(2) > 150.0
    })
}

/// Pseudoranges in a street, of which two in five are reflected, each for some seconds.
pub fn gnss_reflections() -> Case {
    Case::new(gnss("test.window = 6"), |_| {
        let (mut random, mut excess) = (Random::new(3), [0.0; 12]);
        range_log(&short_drive(36), |time, satellite| {
            if time < 0.1 || random.chance(0.1) {
                excess[satellite] = if random.chance(0.4) { random.between(1.0, 10.0) } else { 0.0 };
            }
            Some(excess[satellite])
        })
    })
    .with_smoothing()
    .checkpoint("among-reflections", 20.0, |before, _| {
        before[before.len() - 10..].iter().filter(|record| has_rejection(record)).count() >= 8
    })
}

/// Daily positions with a trend, an annual term and correlated noise. `motion` adds metres on each day.
fn station_log(days: u32, motion: impl Fn(f64) -> f64) -> Vec<InputRow> {
    let mut correlated = [0.0; 3];
    let mut rows = each_second(days, |day, random| {
        let [east, north, up] = [0, 1, 2].map(|axis| {
            correlated[axis] = 0.8 * correlated[axis] + 0.4 * random.normal();
            let noise = correlated[axis] + random.normal() + 2.0 * (TAU * day / 365.25).sin();
            [0.02, -0.01, 0.0][axis] * day / 365.25
                + [0.001, 0.001, 0.003][axis] * noise
                + [0.8, -0.6, 0.2][axis] * motion(day)
        });
        [
            ("east", east),
            ("north", north),
            ("up", up),
            ("sd_east", 0.001),
            ("sd_north", 0.001),
            ("sd_up", 0.003),
        ]
    });
    for row in &mut rows {
        row.seconds *= DAY;
    }
    rows
}

/// The motion of an earthquake on day 50, with its postseismic decay, in metres.
fn earthquake(day: f64) -> f64 {
    step(day, 50.0, 0.2 * (1.0 + 0.2 * ((day - 50.0).max(0.0) / 10.0).ln_1p()))
}

pub fn station_declared_step() -> Case {
    let setup = gnss("[station]\n[[steps]]\ntime = 4320000\ndecay = 10\n[test]\nwindow = 4");
    Case::new(setup, |_| station_log(80, |day| earthquake(day) + spike(day, 30.0, 0.03)))
        .requiring(EventKind::Outlier, "position")
        .with_smoothing()
        .checkpoint("declared-step", 50.0 * DAY, |before, after| {
            last(before).value("east") > Some(0.1) && events(after, EventKind::Slip).count() == 0
        })
}

pub fn station_earthquake() -> Case {
    let setup = gnss("[station]\n[limits]\neast.displacement = 0.05\n[test]\nwindow = 6");
    Case::new(setup, |_| station_log(85, earthquake))
        .requiring(EventKind::Slip, "position")
        .requiring(EventKind::Limit, "east")
        .checkpoint("slip-pending", 52.0 * DAY, slip_is_pending)
        .checkpoint("postseismic", 58.0 * DAY, |before, _| events(before, EventKind::Slip).count() == 1)
}

/// Heading hypotheses run for at least five fixes before one is accepted. So they are running if the
/// heading is unknown at the checkpoint, and is found within the next four fixes.
fn is_aligning(before: &[Record], after: &[Record]) -> bool {
    let aligned = events(after, EventKind::Aligned).next().and_then(|event| event.time);
    let wait = aligned.and_then(|time| time.since(last(before).time()));
    last(before).value("yaw").is_none() && wait.is_some_and(|seconds| seconds < 4.0)
}

/// A record between two filter epochs has moved on, but repeats the standard deviations of the last epoch.
fn is_between_epochs(before: &[Record], after: &[Record]) -> bool {
    let (latest, next) = (last(before), &after[0]);
    let previous = &before[before.len() - 2];
    let repeats = |record: &Record| record.sd("north") == previous.sd("north");
    latest.value("yaw").is_some()
        && latest.value("lat") != previous.value("lat")
        && repeats(latest)
        && repeats(next)
}

/// A car that aligns from rest, and then meets an outlier and a jump of the fixes.
pub fn ins_car() -> Case {
    Case::without_learning(&ins_file("platform = 'car'\ncovariance_step = 0.45\ntest.window = 5"), |_| {
        let journey = Journey { gyro_bias: Vector3::new(0.5, -0.3, 0.8), fix_sd: 0.1, ..short_drive(32) };
        let mut fixes = fixes_at_1_hz(&journey);
        fixes[17].1[0] += 1e-4;
        for fix in &mut fixes[23..] {
            fix.1[2] += 4.0;
        }
        merged([imu_log(imu_at_10_hz(&journey)), fix_log(fixes, journey.fix_sd)])
    })
    .requiring(EventKind::Aligned, "attitude")
    .requiring(EventKind::Slip, "position")
    .with_smoothing()
    .checkpoint_before_first_epoch(20)
    .checkpoint("aligning", 6.0, is_aligning)
    .checkpoint("between-epochs", 18.7, is_between_epochs)
    .checkpoint("slip-pending", 25.6, slip_is_pending)
}

/// A car with a wheel speed, a heading, velocities, a lever arm and a delay, whose IMU repeats and pauses.
pub fn ins_car_aids() -> Case {
    let file = ins_file(
        "platform = 'car'
        covariance_step = 0.45
        lever_arm = [0.5, 0.2, -1.0]
        lever_arm_sd = 0.1
        delays.position.sd = 0.1
        test.window = 3",
    );
    Case::without_learning(&file, |_| {
        let journey = Journey { lever_arm: Vector3::new(0.55, 0.2, -1.0), delay: 0.05, ..short_drive(20) };
        let mut imu = imu_at_10_hz(&journey);
        imu[90].1 = imu[89].1;
        imu.drain(150..162);
        let mut random = Random::new(5);
        let aids = |time: f64| {
            let velocity = ((journey.path)(time + 0.01).0 - (journey.path)(time - 0.01).0) / 0.02;
            let values = [
                ("wheel_speed", 1.02 * journey.speed(time) + 0.05 * random.normal()),
                ("heading", (journey.path)(time).1.z + 0.5 * random.normal()),
                ("vn", velocity.x + 0.2 * random.normal()),
                ("ve", velocity.y + 0.2 * random.normal()),
            ];
            InputRow::new(time, values).rounded(3)
        };
        let aids = (0..20).map(|second| f64::from(second) + 0.94).map(aids).collect();
        merged([imu_log(imu), fix_log(fixes_at_1_hz(&journey), journey.fix_sd), aids])
    })
    .through_estimator()
    .requiring(EventKind::Gap, "imu")
    .checkpoint("imu-gap", 15.5, |before, after| {
        last(before).value("yaw").is_some() && events(&after[..4], EventKind::Gap).count() == 1
    })
}

/// An aircraft whose gyro reports a false turn of 50°, so that the attitude is lost and found again.
pub fn ins_lost_attitude() -> Case {
    Case::without_learning(&ins_file("covariance_step = 1\ntest.window = 3"), |_| {
        let journey = Journey { fix_sd: 0.3, ..Journey::new(aircraft(), 60) };
        let mut imu = imu_at_10_hz(&journey);
        for sample in &mut imu[280..290] {
            sample.1[0] += 0.87;
        }
        merged([imu_log(imu), fix_log(fixes_at_1_hz(&journey), journey.fix_sd)])
    })
    .requiring(EventKind::Reset, "attitude")
    .checkpoint("losing-attitude", 36.5, |before, after| {
        let until_next_fix = &after[..12];
        last(before).value("yaw").is_some() && events(until_next_fix, EventKind::Reset).count() == 1
    })
    .checkpoint("aligning-again", 50.5, |before, after| {
        events(before, EventKind::Reset).count() == 1 && is_aligning(before, after)
    })
}

/// A car whose IMU freezes for a moment, and later falls silent until the attitude is too uncertain to keep.
pub fn ins_imu_outage() -> Case {
    Case::without_learning(&ins_file("platform = 'car'\ncovariance_step = 1\ntest.window = 3"), |_| {
        let journey = short_drive(52);
        let mut imu = imu_at_10_hz(&journey);
        let frozen = imu[110].1;
        for sample in &mut imu[110..130] {
            sample.1 = frozen;
        }
        imu.drain(150..400);
        merged([imu_log(imu), fix_log(fixes_at_1_hz(&journey), journey.fix_sd)])
    })
    .requiring(EventKind::Reset, "attitude")
    .requiring(EventKind::Gap, "imu")
}

/// A receiver that repeats one fix for 12 s while the platform moves on. The release tested each repeat, and a repeat
/// is no longer used. So the case has no golden output, and only its checkpoint is tested.
pub fn ins_stuck_receiver() -> Case {
    Case::without_learning(&ins_file("covariance_step = 1\ntest.window = 5"), |_| {
        let journey = short_drive(42);
        let mut fixes = fixes_at_1_hz(&journey);
        let stuck = fixes[24].1;
        for fix in &mut fixes[24..36] {
            fix.1 = stuck;
        }
        merged([imu_log(imu_at_10_hz(&journey)), fix_log(fixes, journey.fix_sd)])
    })
    .requiring(EventKind::Aligned, "attitude")
    .checkpoint("stuck", 29.5, |before, after| {
        has_rejection(last(before)) && events(after, EventKind::Reset).count() == 0
    })
}

/// Tight coupling: pseudoranges with one faulty satellite, a clock jump, and a stretch with three satellites.
pub fn ins_ranges() -> Case {
    Case::without_learning(&ins_file("platform = 'car'\ncovariance_step = 1\ntest.window = 3"), |_| {
        let journey = short_drive(30);
        let ranges = range_log(&journey, |time, satellite| {
            let visible = if (24.0..27.0).contains(&time) { 3 } else { 9 };
            let fault = if satellite == 2 { step(time, 18.0, 50.0) } else { 0.0 };
            (satellite < visible).then_some(fault + step(time, 21.0, MILLISECOND))
        });
        merged([imu_log(imu_at_10_hz(&journey)), ranges])
    })
    .requiring(EventKind::Aligned, "attitude")
    .requiring(EventKind::Outlier, "G2")
    .checkpoint("faulty-satellite", 19.5, |before, _| has_rejection(last(before)))
}
