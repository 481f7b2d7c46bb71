//! The model of a wheeled robot that odometry drives, and that measures ranges to labelled beacons.
//!
//! Each beacon broadcasts its name and its roughly surveyed position. A beacon's coordinates become variables when
//! it is first heard, and are marginalised once it has been out of reach for a while, so the state stays small on a
//! route of any length.

use std::collections::BTreeMap;

use seqadj::model::{
    Column, ColumnId, Epoch, Equations, Motion, NoPreprocessor, Outputs, Parameter, Schema, System, Variable,
    VariableEditor, Variables,
};
use serde::{Deserialize, Serialize};

/// The standard deviation of a range, and of each coordinate that a beacon broadcasts, in metres.
pub const RANGE_SD: f64 = 0.05;
pub const SURVEY_SD: f64 = 0.1;

/// The random walk of the driven distance in m/√s, and that of the heading in rad/√s.
pub const DISTANCE_NOISE: f64 = 0.02;
pub const HEADING_NOISE: f64 = 0.005;

/// A beacon that has not been heard for this many seconds is dropped from the state.
const MAX_SILENCE_SECONDS: f64 = 5.0;

pub struct Robot {
    schema: Schema,
    x: Variable,
    y: Variable,
    heading: Variable,
    pub columns: RobotColumns,
}

#[derive(Clone, Copy)]
pub struct RobotColumns {
    /// The mean speed and rate of turn since the previous epoch.
    pub speed: ColumnId,
    pub turn_rate: ColumnId,
    pub beacon: ColumnId,
    pub beacon_position: [ColumnId; 2],
    pub range: ColumnId,
}

/// A beacon within reach. The model's state is a map from the beacons' names to these.
#[derive(Clone, Serialize, Deserialize)]
pub struct Beacon {
    position: [Variable; 2],
    silent_seconds: f64,
}

impl Robot {
    /// Creates the model of a robot that starts near the origin, heading along the x axis.
    pub fn new() -> Self {
        let mut schema = Schema::new();
        let [x, y] = ["x", "y"]
            .map(|name| schema.add_variable(Parameter::new(name).sd(0.2).group("position").unit("m")));
        let heading = schema.add_variable(Parameter::new("heading").sd(0.05).unit("rad"));
        let speed = schema.add_column(Column::control_input("speed").unit("m/s"));
        let turn_rate = schema.add_column(Column::control_input("turn_rate").unit("rad/s"));
        let beacon = schema.add_column(Column::label("beacon"));
        let beacon_position =
            ["beacon_x", "beacon_y"].map(|name| schema.add_column(Column::exact(name).unit("m")));
        let range = schema.add_column(Column::observed("range").unit("m").labelled_by(beacon));
        Self {
            schema,
            x,
            y,
            heading,
            columns: RobotColumns { speed, turn_rate, beacon, beacon_position, range },
        }
    }
}

impl System for Robot {
    type State = BTreeMap<String, Beacon>;
    type Preprocessor = NoPreprocessor;

    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn initialize(&self, _: &mut VariableEditor<'_>, _: &Epoch<'_>) -> Self::State {
        BTreeMap::new()
    }

    fn propagate(
        &self,
        _: &mut Self::State,
        variables: &mut Variables,
        epoch: &Epoch<'_>,
        motion: &mut Motion,
    ) {
        let input = |column| epoch.rows().iter().find_map(|row| row.number(column)).unwrap_or(0.0);
        let (distance, turn) =
            (input(self.columns.speed) * epoch.dt(), input(self.columns.turn_rate) * epoch.dt());
        let (sin, cos) = (variables[self.heading] + turn / 2.0).sin_cos();
        variables[self.x] += distance * cos;
        variables[self.y] += distance * sin;
        variables[self.heading] += turn;

        motion.transition(self.x.index(), &[self.x.term(1.0), self.heading.term(-distance * sin)]);
        motion.transition(self.y.index(), &[self.y.term(1.0), self.heading.term(distance * cos)]);
        motion.noise(DISTANCE_NOISE.powi(2) * epoch.dt(), &[self.x.term(cos), self.y.term(sin)]);
        let by_turn =
            [self.x.term(-distance * sin / 2.0), self.y.term(distance * cos / 2.0), self.heading.term(1.0)];
        motion.noise(HEADING_NOISE.powi(2) * epoch.dt(), &by_turn);
    }

    fn restructure(&self, beacons: &mut Self::State, variables: &mut VariableEditor<'_>, epoch: &Epoch<'_>) {
        let is_heard =
            |name: &str| epoch.rows().iter().any(|row| row.text(self.columns.beacon) == Some(name));
        beacons.retain(|name, beacon| {
            beacon.silent_seconds = if is_heard(name) { 0.0 } else { beacon.silent_seconds + epoch.dt() };
            let is_in_reach = beacon.silent_seconds <= MAX_SILENCE_SECONDS;
            if !is_in_reach {
                beacon.position.into_iter().for_each(|coordinate| variables.remove(coordinate));
            }
            is_in_reach
        });
        for row in epoch.rows() {
            let broadcast =
                self.columns.beacon_position.map(|column| row.number(column).filter(|it| it.is_finite()));
            if let (Some(name), [Some(x), Some(y)]) = (row.text(self.columns.beacon), broadcast)
                && !beacons.contains_key(name)
            {
                let coordinate = |axis, value| {
                    Parameter::new(format!("{name}.{axis}")).start(value).sd(SURVEY_SD).steady()
                };
                if let (Ok(x), Ok(y)) =
                    (variables.add(&coordinate("x", x)), variables.add(&coordinate("y", y)))
                {
                    beacons.insert(name.into(), Beacon { position: [x, y], silent_seconds: 0.0 });
                }
            }
        }
    }

    fn linearize(
        &self,
        beacons: &Self::State,
        variables: &Variables,
        epoch: &Epoch<'_>,
        equations: &mut Equations,
    ) {
        equations.for_each_row(epoch, |row, equations| {
            let Some(observed) = row.number(self.columns.range) else { return };
            let Some(beacon) = row.text(self.columns.beacon).and_then(|name| beacons.get(name)) else {
                return equations.refuse(self.columns.range.index(), "its beacon has no name or no position");
            };
            let [beacon_x, beacon_y] = beacon.position;
            let (dx, dy) = (variables[self.x] - variables[beacon_x], variables[self.y] - variables[beacon_y]);
            let range = dx.hypot(dy);
            let (by_x, by_y) = (dx / range, dy / range);
            let gradient = [self.x.term(by_x), self.y.term(by_y), beacon_x.term(-by_x), beacon_y.term(-by_y)];
            equations.add(self.columns.range, observed - range, RANGE_SD, &gradient);
        });
    }

    fn outputs(&self, _: &Self::State, variables: &Variables, outputs: &mut Outputs) {
        outputs.add("x", variables[self.x], &[self.x.term(1.0)]);
        outputs.add("y", variables[self.y], &[self.y.term(1.0)]);
        outputs
            .add("heading", variables[self.heading], &[self.heading.term(1.0)])
            .period(std::f64::consts::TAU);
    }

    fn is_consistent(&self, beacons: &Self::State, variables: &Variables) -> bool {
        let mut handles = beacons.values().flat_map(|beacon| beacon.position).chain([self.heading]);
        handles.all(|variable| variable.index() < variables.values().len())
    }
}
