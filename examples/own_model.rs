//! A model written in Rust: a robot that measures its range to beacons. It gets the tests and the
//! batch proof with no code of its own for them. `cargo run --example own_model`

use seqadj::{Column, Dynamics, Equations, Error, Estimator, Layout, Model, Parameter, Row, Setup, Time};

const BEACONS: [(&str, [f64; 2]); 4] =
    [("door", [0.0, 0.0]), ("dock", [30.0, 0.0]), ("lift", [30.0, 20.0]), ("shelf", [0.0, 20.0])];
/// Metres.
const RANGE_SD: f64 = 0.05;

struct Robot {
    layout: Layout,
    /// Indices in the state.
    x: usize,
    y: usize,
    /// The column of each beacon's range.
    ranges: [usize; 4],
}

impl Robot {
    fn new() -> Self {
        let mut layout = Layout::new();
        let dynamics = Dynamics::ConstantVelocity { noise: 0.1 };
        // Without an sd, a start is no prior: it only seeds the linearisation.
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
    let setup = Setup::new(Robot::new())?.with_journal(true);
    let mut estimator = Estimator::new(&setup);
    for second in (0..30).map(f64::from) {
        let (x, y) = (4.0 + 0.7 * second, 9.0 + 3.0 * (0.1 * second).sin());
        // Ranges are read to a decimetre, and one comes by way of a wall.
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
