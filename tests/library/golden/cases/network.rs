//! Golden cases of `kind = "network"`: rounds of a total station that monitors a wall.

use seqadj::{EventKind, Record};

use super::{events, has_rejection, last, slip_is_pending};
use crate::golden::Case;
use crate::golden::inputs::{InputRow, survey_log};
use crate::survey::{Site, network};

/// The reference points alone. The other points are located from their first observations.
pub const FIXED_POINTS: &str = "id,east,north,up,fixed\nR1,0,0,10,enu\nR2,120,5,12,enu\nR3,60,-90,9,enu\n";

/// Approximate coordinates of all points but W2.
const FREE_POINTS: &str = "id,east,north,up
R1,0.01,-0.01,10
R2,120.02,4.98,12.01
R3,59.99,-90.02,9.02
S,60.01,-30,10.98
W1,35.02,19.99,13
W3,74.98,21.01,14.02
";

/// The round in which the point W2 is first observed.
const JOINING_ROUND: usize = 8;

/// Observes a number of rounds. `change` may move points before each round.
fn rounds(count: usize, change: impl Fn(usize, &mut Site)) -> Vec<InputRow> {
    let mut site = Site::new(&[
        ("R1", [0.0, 0.0, 10.0]),
        ("R2", [120.0, 5.0, 12.0]),
        ("R3", [60.0, -90.0, 9.0]),
        ("S", [60.0, -30.0, 11.0]),
        ("W1", [35.0, 20.0, 13.0]),
        ("W2", [55.0, 21.0, 14.0]),
        ("W3", [75.0, 21.0, 14.0]),
    ]);
    for round in 0..count {
        site.time = round;
        change(round, &mut site);
        let targets = if round < JOINING_ROUND { "R1 R2 R3 W1 W3" } else { "R1 R2 R3 W1 W2 W3" };
        site.observe(&["direction", "zenith", "slope_distance"], "S", targets);
    }
    // A blunder in a distance of the third round.
    site.add_blunder(35, 0.05);
    survey_log(&site).into_iter().map(|row| row.rounded(6)).collect()
}

/// Whether the point W2 has joined, and the window still reaches back to a round without it.
fn growth_is_in_window(before: &[Record], _: &[Record]) -> bool {
    let window = &before[before.len() - last(before).window().unwrap().epochs..];
    window[0].value("W2.up").is_none() && last(before).value("W2.up").is_some()
}

/// A fixed datum. W3 moves just before W2 joins, so that the slip is traced back across the growth.
pub fn network_fixed() -> Case {
    Case::new(network("test.window = 6", FIXED_POINTS), |_| {
        rounds(19, |round, site| {
            if round == JOINING_ROUND - 1 {
                site.place("W3")[1] -= 0.012;
            }
        })
    })
    .requiring(EventKind::Slip, "W3")
    .with_smoothing()
    .with_late_point("W2", JOINING_ROUND as f64)
    .checkpoint("first-round", 0.0, |before, _| before.len() == 1)
    .checkpoint("grown", 9.0, |before, after| {
        growth_is_in_window(before, after) && slip_is_pending(before, after)
    })
}

/// A free datum on the reference points, of which one moves.
pub fn network_free() -> Case {
    Case::new(network("datum = ['R*']\ntest.window = 5", FREE_POINTS), |_| {
        rounds(19, |round, site| {
            if round == 12 {
                site.place("R2")[0] += 0.012;
            }
        })
    })
    .through_estimator()
    .requiring(EventKind::Slip, "R2")
    .checkpoint("grown", 8.0, growth_is_in_window)
}

/// Points with a velocity, a declared step, a constraint and a limit.
///
/// Release 0.1.0 applied the prior of a joining point's rate at the start of the slip window, so the rate got
/// the process noise of three rounds in which the point did not exist. The prior now holds when the point
/// joins. That changes its standard deviation by 1.5 parts in a million, which the tolerance allows for.
pub fn network_moving() -> Case {
    let settings = "constraints = [{ type = 'distance', points = ['S', 'R3'], value = 60, sd = 0.002 }]
        limits.'W1.north'.min = 19.985
        test.window = 4
        [[motion]]
        points = ['W*']
        dynamics = 'constant-velocity'
        noise = 1e-5
        rate_sd = 0.01
        [[steps]]
        time = 11
        id = 'W3'";
    Case::new(network(settings, &format!("{FIXED_POINTS}W1,35,20,13,\nW3,75,21,14,\n")), |_| {
        rounds(16, |round, site| {
            site.place("W1")[1] -= 0.0015;
            if round == 11 {
                site.place("W3")[0] += 0.05;
            }
        })
    })
    .through_estimator()
    .with_tolerance(1e-5)
    .requiring(EventKind::Limit, "W1.north")
    .with_smoothing()
    .with_late_point("W2", JOINING_ROUND as f64)
    .checkpoint("grown", 9.0, growth_is_in_window)
}

/// A point that slides 5 cm in every round, which no single jump explains.
pub fn network_runaway() -> Case {
    Case::new(network("test.window = 6", FIXED_POINTS), |_| {
        rounds(22, |round, site| {
            if round >= 11 {
                site.place("W3")[1] -= 0.05;
            }
        })
    })
    .requiring(EventKind::Slip, "W3")
    .checkpoint("sliding", 13.0, |before, after| {
        has_rejection(last(before))
            && slip_is_pending(before, after)
            && events(after, EventKind::Slip).count() == 2
    })
}
