//! Defines a model in Rust: a robot that measures its ranges to four beacons.
//!
//! Outlier tests and the verification against a batch solution need no code in the model. Run it with `cargo
//! run --example own_model`.

use seqadj::{Column, Dynamics, Equations, Error, Estimator, Layout, Model, Parameter, Row, Setup, Time};

/// The name and the position of each beacon, in metres.
const BEACONS: [(&str, [f64; 2]); 4] =
    [("door", [0.0, 0.0]), ("dock", [30.0, 0.0]), ("lift", [30.0, 20.0]), ("shelf", [0.0, 20.0])];
/// The standard deviation of a range, in metres.
const RANGE_SD: f64 = 0.05;

/// The model, with the indices that its layout has assigned.
struct Robot {
    layout: Layout,
    /// The index of the x coordinate in the state vector.
    x: usize,
    /// The index of the y coordinate in the state vector.
    y: usize,
    /// The column of each beacon's range.
    ranges: [usize; 4],
}

impl Robot {
    fn new() -> Self {
        let mut layout = Layout::new();
        let dynamics = Dynamics::ConstantVelocity { noise: 0.1 };
        // A start value without a standard deviation is not a prior. It is only the first linearisation
        // point.
        let x = layout.parameter(Parameter::new("x").start(15.0).dynamics(dynamics));
        let y = layout.parameter(Parameter::new("y").start(10.0).dynamics(dynamics));
        let ranges = BEACONS.map(|(name, _)| layout.column(Column::observed(name)));
        Self { layout, x, y, ranges }
    }
}

impl Model for Robot {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn observe(&self, row: &Row, state: &[f64], equations: &mut Equations) {
        for (column, (_, beacon)) in self.ranges.into_iter().zip(BEACONS) {
            let Some(measured) = row.get(column) else { continue };
            let (dx, dy) = (state[self.x] - beacon[0], state[self.y] - beacon[1]);
            let range = dx.hypot(dy);
            // The arguments are the column, measured minus predicted, the standard deviation, and the
            // Jacobian.
            equations.observe(
                column,
                measured - range,
                RANGE_SD,
                &[(self.x, dx / range), (self.y, dy / range)],
            );
        }
    }
}

fn main() -> Result<(), Error> {
    // The journal keeps all epochs, which `verify` needs for its batch solution.
    let setup = Setup::new(Robot::new())?.with_journal(true);
    let mut estimator = Estimator::new(&setup);
    for second in (0..30).map(f64::from) {
        let (x, y) = (4.0 + 0.7 * second, 9.0 + 3.0 * (0.1 * second).sin());
        // Ranges are rounded to a decimetre. One is 1.5 m too long, as if it were reflected by a wall.
        let ranges = BEACONS.map(|(name, beacon)| {
            let detour = if (name, second) == ("lift", 17.0) { 1.5 } else { 0.0 };
            (name, ((x - beacon[0]).hypot(y - beacon[1]) * 10.0).round() / 10.0 + detour)
        });
        for event in estimator.update(&[setup.row(Time::from_seconds(second), ranges)?])?.events() {
            println!("{event}");
        }
    }
    println!("{}", estimator.verify()?);
    Ok(())
}
