//! The golden case of a model in Rust that overrides every method of `Model`.

use seqadj::{Column, Equations, EventKind, Layout, Model, Motion, Parameter, Report, Row, Setup};

use super::{has_learnt_bias, slip_is_pending};
use crate::golden::Case;
use crate::golden::inputs::{each_second, spike, step};

// The parameters.
const ANGLE: usize = 0;
const RATE: usize = 1;
// The extra state behind the parameters.
const COSINE: usize = 2;
const SINE: usize = 3;
const SECONDS_SINCE_JUMP: usize = 4;
// The columns.
const X: usize = 0;
const Y: usize = 1;
const TACHOMETER: usize = 2;
const TORQUE: usize = 3;

const RADIUS: f64 = 2.0;

/// A wheel, with a mark on its rim that a camera sees, and a tachometer.
///
/// This is an error-state model. The wheel's direction is a unit vector in the extra state, and `correct`
/// rotates that vector, so the parameter `angle` itself stays zero.
struct Wheel(Layout);

fn rotate(state: &mut [f64], angle: f64) {
    let (sin, cos) = angle.sin_cos();
    let (x, y) = (state[COSINE], state[SINE]);
    state[COSINE] = x * cos - y * sin;
    state[SINE] = x * sin + y * cos;
}

impl Model for Wheel {
    fn layout(&self) -> &Layout {
        &self.0
    }

    fn start(&self, rows: &[Row]) -> Vec<f64> {
        let seen = rows.first().and_then(|row| Some(row.get(Y)?.atan2(row.get(X)?)));
        let (sin, cos) = seen.unwrap_or(0.0).sin_cos();
        vec![0.0, 0.0, cos, sin, 100.0]
    }

    fn advance(&self, state: &mut [f64], dt: f64, rows: &[Row], motion: &mut Motion) {
        rotate(state, state[RATE] * dt);
        state[RATE] += rows.first().and_then(|row| row.get(TORQUE)).unwrap_or(0.0) * dt;
        // The wheel runs less evenly for some seconds after a jump.
        let unrest = 1.0 + 9.0 * (-state[SECONDS_SINCE_JUMP] / 5.0).exp();
        state[SECONDS_SINCE_JUMP] += dt;
        motion.transition(ANGLE, &[(ANGLE, 1.0), (RATE, dt)]);
        motion.noise(1e-6 * unrest * dt, &[(ANGLE, dt / 2.0), (RATE, 1.0)]);
    }

    fn observe(&self, row: &Row, state: &[f64], equations: &mut Equations) {
        let (mark_x, mark_y) = (RADIUS * state[COSINE], RADIUS * state[SINE]);
        if let (Some(x), Some(y)) = (row.get(X), row.get(Y)) {
            let first = equations.observe(X, x - mark_x, 0.02, &[(ANGLE, -mark_y)]);
            let second = equations.observe(Y, y - mark_y, 0.02, &[(ANGLE, mark_x)]);
            equations.covariance(first, second, 1e-4);
        }
        match row.get(TACHOMETER) {
            Some(rate) if rate < 0.0 => equations.refuse(TACHOMETER, "the wheel cannot turn backwards"),
            Some(rate) => _ = equations.observe(TACHOMETER, rate - state[RATE], 0.005, &[(RATE, 1.0)]),
            None => {}
        }
    }

    fn expect_jump(&self, state: &mut [f64]) {
        state[SECONDS_SINCE_JUMP] = 0.0;
    }

    fn correct(&self, state: &mut [f64], correction: &[f64]) {
        rotate(state, correction[ANGLE]);
        state[RATE] += correction[RATE];
    }

    fn report(&self, state: &[f64], report: &mut Report) {
        report.quantity("direction", state[SINE].atan2(state[COSINE]), &[(ANGLE, 1.0)]);
        report.quantity("rim_speed", RADIUS * state[RATE], &[(RATE, RADIUS)]);
    }
}

pub fn rust_model() -> Case {
    let mut layout = Layout::new();
    layout.parameter(Parameter::new("angle"));
    layout.parameter(Parameter::new("rate").sd(1.0));
    layout.column(Column::observed("x").group("mark"));
    layout.column(Column::observed("y").group("mark"));
    layout.column(Column::observed("tachometer"));
    layout.column(Column::exact("torque"));
    let setup = Setup::new(Wheel(layout)).unwrap().with_window(8).unwrap().with_revision("1");
    Case::new(setup, |_| {
        each_second(100, |time, random| {
            let angle = 1.0 + 0.2 * time + 0.0005 * time * (time - 1.0) + step(time, 50.0, 0.3);
            let faults = step(time, 75.0, 0.06) + spike(time, 20.0, -5.0);
            [
                ("x", RADIUS * angle.cos() + 0.02 * random.normal() + spike(time, 12.0, 0.5)),
                ("y", RADIUS * angle.sin() + 0.02 * random.normal()),
                ("tachometer", 0.2 + 0.001 * time + 0.005 * random.normal() + faults),
                ("torque", 0.001),
            ]
        })
    })
    .through_estimator()
    .requiring(EventKind::Slip, "angle")
    .requiring(EventKind::Slip, "tachometer")
    .with_smoothing()
    .checkpoint("slip-pending", 52.0, slip_is_pending)
    .checkpoint("learnt-bias", 83.0, has_learnt_bias)
}
