//! An antenna with simple dynamics.
//!
//! The parameters are two level axes and the vertical, in metres, each with its rates. With local
//! fixes the level axes are north and east. With global ones they are those of a [`LevelFrame`], which
//! is kept behind the parameters and is moved to the antenna after every change. Pseudoranges add clocks.

use nalgebra::{Matrix2, Vector2, Vector3};

use crate::base::sparse::{Term, dot};
use crate::model::fix::{self, GLOBAL, SD, VELOCITY, VELOCITY_SD};
use crate::model::range::RANGE;
use crate::model::{Dynamics, Equations, Layout, Model, Motion, Parameter, Report, Row};
use crate::models::receiver::fixes::{
    AXES, AxisObservation, LOCAL_COLUMNS, fix_horizon, frame_at_first_fix, has_triple, observe_triple,
    refuse_mixed_coordinates, report_position,
};
use crate::models::receiver::frame::{self, LevelFrame};
use crate::models::receiver::ranges::PseudorangeModel;
use crate::models::receiver::satellites::single_point_position;
use crate::models::receiver::settings::{FixWeighting, RangeSettings};
use crate::models::receiver::systems::{ObservedSystems, SYSTEM_COUNT};

#[derive(Debug, Clone, Copy)]
pub(super) struct Settings {
    pub horizontal: Dynamics,
    pub vertical: Dynamics,
    pub position: FixWeighting,
    /// `None` if velocities are not used.
    pub velocity: Option<FixWeighting>,
    pub ranges: RangeSettings,
}

/// What a stream holds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Form {
    Local,
    Global,
    /// With global fixes or without.
    Ranges,
}

#[derive(Debug)]
pub(super) struct Antenna {
    layout: Layout,
    settings: Settings,
    global: bool,
    ranges: Option<PseudorangeModel>,
    /// The index of each axis in the state: the two level ones, and up.
    axes: [usize; 3],
}

impl Antenna {
    pub(super) fn new(settings: Settings, form: Form) -> Self {
        let mut layout = Layout::new();
        let axes = [(0, settings.horizontal), (1, settings.horizontal), (2, settings.vertical)].map(
            |(k, dynamics)| layout.parameter(Parameter::new(AXES[k]).dynamics(dynamics).group("position")),
        );
        for column in fix::columns() {
            layout.column(column);
        }
        PseudorangeModel::declare_columns(&settings.ranges, &mut layout);
        let ranges = (form == Form::Ranges).then(|| PseudorangeModel::new(settings.ranges, &mut layout));
        Self { layout, settings, global: form != Form::Local, ranges, axes }
    }

    fn frame(&self, state: &[f64]) -> Option<LevelFrame> {
        self.global.then(|| LevelFrame::load(&state[self.layout.unknowns().len()..]))?
    }

    /// Moves the frame to where the level coordinates point, which makes them zero.
    fn recentre(&self, state: &mut [f64]) {
        let [first, second, up] = self.axes;
        if let Some(frame) = self.frame(state) {
            let step = Vector2::new(std::mem::take(&mut state[first]), std::mem::take(&mut state[second]));
            frame.moved(step, state[up]).store(&mut state[self.layout.unknowns().len()..]);
        }
    }

    fn seed(&self, state: &mut [f64], rows: &[Row], motion: &mut Motion) {
        if self.global
            && self.frame(state).is_none()
            && let Some(frame) = frame_at_first_fix(rows)
        {
            frame.store(&mut state[self.layout.unknowns().len()..]);
        }
        let Some(ranges) = &self.ranges else { return };
        let (parameters, slots) = state.split_at_mut(self.layout.unknowns().len());
        let (slots, heard) = slots.split_at_mut(frame::SLOTS);
        if LevelFrame::load(slots).is_none()
            && let Some((place, height)) = single_point_position(rows)
        {
            LevelFrame::at(place).store(slots);
            parameters[self.axes[2]] = height;
        }
        let height = parameters[self.axes[2]];
        let mut systems = ObservedSystems::load(heard);
        ranges.align_clocks(
            parameters,
            &mut systems,
            rows,
            || Some(LevelFrame::load(slots)?.horizon().point(height)),
            motion,
        );
        systems.store(heard);
    }

    /// What is kept of the satellite systems.
    fn heard(&self, state: &[f64]) -> ObservedSystems {
        ObservedSystems::load(&state[self.layout.unknowns().len() + frame::SLOTS..])
    }

    fn observe_range(&self, row: &Row, state: &[f64], equations: &mut Equations) {
        let Some(ranges) = &self.ranges else {
            return equations.refuse(RANGE, "a stream takes pseudoranges only if it begins with them");
        };
        let frame = self.frame(state);
        let slopes = |slope: Vector3<f64>| {
            let slope = frame.map_or(slope, |frame| frame.axes().tr_mul(&slope));
            self.axes.into_iter().zip([slope.x, slope.y, -slope.z]).collect()
        };
        let point = frame.map(|frame| frame.horizon().point(state[self.axes[2]]));
        ranges.observe(row, state, &self.heard(state), point, slopes, equations);
    }

    /// The gradients of north and east, or of their rates, given the turn from the level axes.
    fn level(&self, turn: &Matrix2<f64>, rate: usize) -> [[Term; 2]; 2] {
        [0, 1].map(|i| [0, 1].map(|j| (self.axes[j] + rate, turn[(i, j)])))
    }

    fn observe_local(&self, row: &Row, state: &[f64], equations: &mut Equations) {
        let gradients = self.axes.map(|axis| [(axis, 1.0)]);
        let component = |k: usize, column| {
            Some(AxisObservation {
                column,
                residual: row.get(column)? - state[self.axes[k]],
                gradient: &gradients[k],
            })
        };
        let position = [0, 1, 2].map(|k| component(k, LOCAL_COLUMNS[k]));
        observe_triple(row, position, SD, &self.settings.position, equations);
    }

    /// Returns the turn from the level axes to the row's north and east, once there is a frame.
    fn observe_global(&self, row: &Row, state: &[f64], equations: &mut Equations) -> Option<Matrix2<f64>> {
        let place = fix_horizon(row).map_err(|fault| equations.refuse(fault.column, fault.reason)).ok()?;
        let frame = self.frame(state)?;
        let up = self.axes[2];
        let turn = frame.to_north_east(place.as_ref().unwrap_or(frame.horizon()));
        let way = place.map(|place| frame.offset_to(&place, state[up]));
        let (level, vertical) = (self.level(&turn, 0), [(up, 1.0)]);
        let position = [
            way.map(|way| AxisObservation { column: GLOBAL, residual: way.x, gradient: &level[0] }),
            way.map(|way| AxisObservation { column: GLOBAL + 1, residual: way.y, gradient: &level[1] }),
            row.get(GLOBAL + 2).map(|height| AxisObservation {
                column: GLOBAL + 2,
                residual: height - state[up],
                gradient: &vertical,
            }),
        ];
        observe_triple(row, position, SD, &self.settings.position, equations);
        Some(turn)
    }
}

impl Model for Antenna {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn is_linear(&self) -> bool {
        !self.global
    }

    fn observe(&self, row: &Row, state: &[f64], equations: &mut Equations) {
        refuse_mixed_coordinates(row, self.global, equations);
        if row.get(RANGE).is_some() {
            self.observe_range(row, state, equations);
        }
        let turn = if self.global {
            self.observe_global(row, state, equations)
        } else {
            self.observe_local(row, state, equations);
            Some(Matrix2::identity())
        };
        if let (Some(turn), Some(weighting), true) =
            (turn, &self.settings.velocity, has_triple(row, VELOCITY))
        {
            let ([north, east], down) = (self.level(&turn, 1), [(self.axes[2] + 1, -1.0)]);
            let gradients: [&[Term]; 3] = [&north, &east, &down];
            let velocity = [0, 1, 2].map(|k| {
                let residual = row.get(VELOCITY + k)? - dot(gradients[k], state);
                Some(AxisObservation { column: VELOCITY + k, residual, gradient: gradients[k] })
            });
            observe_triple(row, velocity, VELOCITY_SD, weighting, equations);
        }
    }

    fn start(&self, rows: &[Row]) -> Vec<f64> {
        let mut state = self.layout.start();
        let slots = usize::from(self.global) * frame::SLOTS + self.ranges.map_or(0, |_| SYSTEM_COUNT);
        state.resize(state.len() + slots, 0.0);
        self.seed(&mut state, rows, &mut Motion::default());
        state
    }

    fn advance(&self, state: &mut [f64], dt: f64, rows: &[Row], motion: &mut Motion) {
        self.layout.advance(state, dt, motion);
        if let Some(ranges) = &self.ranges {
            let (parameters, slots) = state.split_at_mut(self.layout.unknowns().len());
            ranges.advance(parameters, &ObservedSystems::load(&slots[frame::SLOTS..]), dt, motion);
        }
        self.recentre(state);
        self.seed(state, rows, motion);
    }

    fn correct(&self, state: &mut [f64], correction: &[f64]) {
        state.iter_mut().zip(correction).for_each(|(value, change)| *value += change);
        self.recentre(state);
    }

    fn report(&self, state: &[f64], report: &mut Report) {
        let [north, east, up] = self.axes;
        let mut turn = Matrix2::identity();
        if self.global {
            let frame = LevelFrame::load(&state[self.layout.unknowns().len()..])
                .unwrap_or_else(LevelFrame::placeholder);
            turn = frame.to_north_east(frame.horizon());
            let level = self.level(&turn, 0);
            report_position(frame.horizon(), state[up], [&level[0], &level[1], &[(up, 1.0)]], report);
        } else {
            for (name, axis) in [("east", east), ("north", north), ("up", up)] {
                report.quantity(name, state[axis], &[(axis, 1.0)]);
            }
        }
        if self.settings.horizontal.order() > 1 {
            for (k, (name, gradient)) in ["vn", "ve"].into_iter().zip(self.level(&turn, 1)).enumerate() {
                let gradient = if self.global { &gradient[..] } else { &gradient[k..=k] };
                report.quantity(name, dot(gradient, state), gradient);
            }
            report.quantity("vd", 0.0 - state[up + 1], &[(up + 1, -1.0)]);
        }
        self.ranges.inspect(|ranges| ranges.report(state, &self.heard(state), true, report));
    }
}
