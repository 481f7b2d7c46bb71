//! Golden cases of `kind = "formula"`.

use seqadj::{EventKind, Limit, Setup, Status};

use super::{
    events, has_learnt_bias, has_rejection, last, limit_is_raised, reset_candidate_is_running,
    slip_is_pending,
};
use crate::golden::Case;
use crate::golden::inputs::{InputRow, each_second, spike, step};
use crate::support::{at, formula};

const MOVING_POINT: &str = "equations = ['a = x', 'b = x', 'v = x_rate']
    parameters.x = { dynamics = 'constant-velocity', noise = 0.01 }
    observed = { a.sd = 1, b.sd = 1, v.sd = 0.2 }
    test.window = 10";

const RANDOM_WALK: &str = "equations = ['y = x']
    parameters.x = { dynamics = 'random-walk', noise = 0.1 }
    observed.y.sd = 1";

/// An outlier, a jump, a sensor bias that comes and goes, and a jump too small for any single epoch to show.
fn moving_point_log(_: &Setup) -> Vec<InputRow> {
    each_second(120, |time, random| {
        let x = 0.3 * time + step(time, 30.0, 12.0) + step(time, 100.0, 2.8);
        let bias = step(time, 50.0, 9.0) - step(time, 75.0, 9.0);
        [
            ("a", x + random.normal() + spike(time, 15.0, 10.0)),
            ("b", x + random.normal() + bias),
            ("v", 0.3 + 0.2 * random.normal()),
        ]
    })
}

pub fn formula_linear() -> Case {
    Case::new(formula(MOVING_POINT), moving_point_log)
        .requiring(EventKind::Outlier, "a")
        .requiring(EventKind::Slip, "x")
        .requiring(EventKind::Slip, "b")
        .with_smoothing()
        .checkpoint_before_first_epoch(3)
        .checkpoint("slip-pending", 32.0, slip_is_pending)
        .checkpoint("learnt-bias", 58.0, has_learnt_bias)
        .checkpoint("bias-ending", 77.0, |before, after| {
            has_learnt_bias(before, after) && slip_is_pending(before, after)
        })
        .checkpoint("small-slip-pending", 102.0, slip_is_pending)
}

pub fn formula_without_adaptation() -> Case {
    Case::new(formula(MOVING_POINT).with_adaptation(false), moving_point_log)
        .requiring(EventKind::Slip, "x")
        .requiring(EventKind::Slip, "b")
        .checkpoint("slip-pending", 32.0, slip_is_pending)
}

/// Every kind of dynamics, correlated observations, angles and derived quantities.
pub fn formula_every_key() -> Case {
    let setup = Setup::from_toml(include_str!("../../../samples/formula-v1.toml")).unwrap();
    Case::new(setup, |_| {
        each_second(45, |time, random| {
            let shared = random.normal();
            let level = 3.0 + 0.2 * time + 0.1 * (0.5 * shared + 0.87 * random.normal());
            let bearing = 398.0 + 0.01 * random.normal() + step(time, 25.0, 5.0);
            [
                ("offset", 1.0 + 0.45 * time + 0.05 * shared + spike(time, 14.0, 1.0)),
                ("level", level + spike(time, 14.0, -5.0)),
                ("sd_level", 0.1),
                ("cov", 0.01),
                ("bearing", bearing % 400.0),
                ("mount", 10.0),
                ("height", 0.02 * time * time + random.normal()),
            ]
        })
    })
    .requiring(EventKind::Outlier, "pair")
    .requiring(EventKind::Slip, "turn")
    .with_smoothing()
    .checkpoint("slip-pending", 26.0, slip_is_pending)
}

/// A displacement limit that is raised and cleared, a declared step, and a stretch of excess noise.
pub fn formula_limit() -> Case {
    let setup = formula(RANDOM_WALK).with_window(8).unwrap().with_step(at(70.0), None).unwrap();
    let setup = setup.with_limit(Limit::on("x").displacement(5.0).baseline(10)).unwrap();
    Case::new(setup, |_| {
        each_second(130, |time, random| {
            let x = step(time, 25.0, 12.0) - step(time, 45.0, 12.0) + step(time, 70.0, 30.0);
            let oscillation = if (95.0..112.0).contains(&time) { 2.4 * (-1_f64).powf(time) } else { 0.0 };
            [("y", x + oscillation + 0.6 * random.normal())]
        })
    })
    .through_estimator()
    .requiring(EventKind::Limit, "x")
    .checkpoint_before_first_epoch(0)
    .checkpoint("before-baseline", 5.0, |before, _| before.len() < 10)
    .checkpoint("limit-raised", 35.0, limit_is_raised)
    .checkpoint("declared-step", 70.0, |before, _| {
        last(before).value("x") > Some(25.0) && last(before).events().is_empty()
    })
    .checkpoint("drift-raised", 108.0, |before, _| {
        events(before, EventKind::Drift).last().is_some_and(|event| event.raised == Some(true))
    })
}

/// Without a window, only resets can follow a blunder in the first epoch, a jump and a change of rate.
pub fn formula_reset() -> Case {
    let setup = formula(
        "equations = ['y = x', 'other = z']
        parameters = { x = { dynamics = 'constant-velocity', noise = 0.02 }, z = {} }
        observed = { y.sd = 1, other.sd = 1 }
        test.window = 0",
    );
    Case::new(setup, |_| {
        each_second(90, |time, random| {
            let x = step(time, 30.0, 100.0) + step(time, 60.0, 20.0 * (time - 60.0));
            [("y", x + spike(time, 0.0, 1e3) + random.normal()), ("other", 4.0 + random.normal())]
        })
    })
    .requiring(EventKind::Reset, "y")
    .with_smoothing()
    .checkpoint("first-rejection", 30.0, |before, _| {
        has_rejection(last(before)) && !has_rejection(&before[before.len() - 2])
    })
    .checkpoint("reset-candidate", 32.0, reset_candidate_is_running)
    .checkpoint("rate-reset-candidate", 64.0, reset_candidate_is_running)
}

/// A turn that the process noise can just explain. Its values are first rejected, and then reinstated.
pub fn formula_reinstated() -> Case {
    let setup = formula(
        "equations = ['y = x']
        parameters.x = { dynamics = 'constant-velocity', noise = 1 }
        observed.y.sd = 1",
    );
    Case::new(setup, |_| {
        each_second(70, |time, _| [("y", step(time, 50.0, 7.2 * (time - 50.0)) + time % 2.0 / 10.0)])
    })
    .with_smoothing()
    .checkpoint("before-reinstatement", 52.0, |before, after| {
        let is_silent = events(after, EventKind::Slip).chain(events(after, EventKind::Reset)).count() == 0;
        has_rejection(last(before)) && is_silent && last(after).status() == Status::Ok
    })
}

/// One of two sensors freezes, and then the point starts to move.
pub fn formula_stuck_sensor() -> Case {
    let setup = formula(
        "equations = ['frozen = x', 'live = x']
        parameters.x = { dynamics = 'constant-velocity', noise = 0.02 }
        observed = { frozen.sd = 1, live.sd = 1 }
        test.window = 10",
    );
    Case::new(setup, |_| {
        each_second(80, |time, random| {
            let frozen = if time < 30.0 { random.normal() } else { 0.25 };
            [("frozen", frozen), ("live", step(time, 40.0, 3.0 * (time - 40.0)) + random.normal())]
        })
    })
    .requiring(EventKind::BadInput, "frozen")
    .checkpoint("stuck", 42.0, |before, after| {
        has_rejection(last(before)) && last(after).observations()[0].rejected
    })
}

/// Two streams, with rows that are out of order, repeated, late, wildly stamped or not a number, and a gap.
pub fn formula_disordered_streams() -> Case {
    Case::new(formula(RANDOM_WALK).with_window(6).unwrap(), |_| {
        let mut left = each_second(70, |time, random| {
            [("y", step(time, 36.0, 15.0) + spike(time, 50.0, f64::NAN) + random.normal())]
        });
        left.swap(10, 13);
        left.swap(44, 47);
        left[20].seconds = 1e7;
        let late = left.remove(25);
        left.insert(55, late);
        left.insert(58, left[5].clone());
        let mut right = each_second(71, |_, random| [("y", -3.0 + random.normal())]);
        for row in &mut right[55..] {
            row.seconds += 300.0;
        }
        let pair = |(left, right): (InputRow, InputRow)| {
            [left.with_label("stream", "left"), right.with_label("stream", "right")]
        };
        left.into_iter().zip(right).flat_map(pair).collect()
    })
    .requiring(EventKind::Slip, "x")
    .requiring(EventKind::Late, "")
    .requiring(EventKind::Gap, "")
    .checkpoint("slip-pending", 38.0, slip_is_pending)
}

/// A static nonlinear model from a rough start, whose first epochs are adjusted again and again.
pub fn formula_curve_fit() -> Case {
    let setup = formula(
        "equations = ['y = a * exp(-k * time) + c']
        parameters = { a.start = 1, k.start = 0.2, c = {} }
        observed.y.sd = 0.01
        test.window = 6",
    );
    Case::new(setup, |_| {
        each_second(60, |time, random| {
            [("y", 5.0 * (-0.1 * time).exp() + 1.0 + 0.007 * random.normal() + spike(time, 20.0, 0.3))]
        })
    })
    .requiring(EventKind::Outlier, "y")
    .with_smoothing()
    .checkpoint("undetermined-start", 1.0, |before, _| last(before).status() == Status::Undetermined)
    .checkpoint("nonlinear-start", 5.0, is_in_nonlinear_start)
}

/// The window stays empty for as long as the first epochs of a nonlinear model may be linearised again.
fn is_in_nonlinear_start(before: &[seqadj::Record], after: &[seqadj::Record]) -> bool {
    let window_epochs = |record: &seqadj::Record| record.window().unwrap().epochs;
    last(before).status() == Status::Ok && window_epochs(&after[0]) == 0 && window_epochs(last(after)) > 0
}

/// A moving target with one range an epoch, to four beacons in turn. It later jumps.
pub fn formula_beacons() -> Case {
    let setup = formula(
        "equations = ['d = hypot(x - bx, y - by)']
        parameters.x = { start = 50, dynamics = 'constant-velocity', noise = 0.01, rate_sd = 1 }
        parameters.y = { start = 40, dynamics = 'constant-velocity', noise = 0.01, rate_sd = 1 }
        observed.d.sd = 0.01
        test.window = 10",
    );
    Case::new(setup, |_| {
        each_second(100, |time, random| {
            let (bx, by) = [(0.0, 0.0), (100.0, 0.0), (-10.0, 90.0), (120.0, 110.0)][time as usize % 4];
            let (x, y) = (20.0 + 0.3 * time + step(time, 60.0, 6.0), 70.0 - step(time, 60.0, 4.0));
            [("bx", bx), ("by", by), ("d", f64::hypot(x - bx, y - by) + 0.01 * random.normal())]
        })
    })
    .with_smoothing()
    .checkpoint("undetermined-start", 0.0, |before, _| last(before).status() == Status::Undetermined)
    .checkpoint("nonlinear-start", 6.0, is_in_nonlinear_start)
    .checkpoint("jump-pending", 62.0, |before, after| {
        slip_is_pending(before, after) || reset_candidate_is_running(before, after)
    })
}

/// A condition equation beside a mixed (Gauss-Helmert) model.
pub fn formula_conditions() -> Case {
    let setup = formula(
        "equations = ['p + q = r', 'y = a + b * x']
        parameters = { a = { dynamics = 'random-walk', noise = 0.001 }, b = { start = 1, steady = true } }
        observed = { p.sd = 1, q.sd = 2, r.sd = 2, x.sd = 0.01, y.sd = 0.01 }
        test.window = 8",
    );
    Case::new(setup, |_| {
        each_second(70, |time, random| {
            let x = random.between(-3.0, 3.0);
            [
                ("p", 1.0 + random.normal()),
                ("q", 2.0 + 2.0 * random.normal()),
                ("r", 3.0 + 2.0 * random.normal() + spike(time, 12.0, 30.0)),
                ("x", x + 0.01 * random.normal()),
                ("y", 1.0 + 2.0 * x + step(time, 52.0, 0.3) + 0.01 * random.normal()),
            ]
        })
    })
    .requiring(EventKind::Slip, "a")
    .checkpoint("slip-pending", 54.0, slip_is_pending)
}

/// An exact constraint on parameters that move, and a weighted one on a constant.
pub fn formula_constraints() -> Case {
    let setup = formula(
        "equations = ['u = x', 'v = y', 'w = c + x']
        constraints = ['hypot(x, y) = 5', { formula = 'c = 2', sd = 0.1 }]
        parameters.x = { dynamics = 'random-walk', noise = 0.02, start = 1 }
        parameters.y = { dynamics = 'random-walk', noise = 0.02, start = 1 }
        parameters.c = {}
        observed = { u.sd = 0.05, v.sd = 0.05, w.sd = 0.05 }
        test.window = 8",
    );
    Case::new(setup, |_| {
        each_second(75, |time, random| {
            let (sin, cos) = (0.6 + 0.002 * time).sin_cos();
            [
                ("u", 5.0 * cos + 0.05 * random.normal() + step(time, 50.0, 1.0)),
                ("v", 5.0 * sin + 0.05 * random.normal() + spike(time, 20.0, 1.0)),
                ("w", 2.05 + 5.0 * cos + 0.05 * random.normal()),
            ]
        })
    })
    .requiring(EventKind::Outlier, "v")
    .requiring(EventKind::Slip, "u")
    .with_smoothing()
    .checkpoint("learnt-bias", 58.0, has_learnt_bias)
}
