//! `kind = "gnss"`: one antenna, from global or local fixes.
//!
//! The parameters are two level axes and the vertical, in metres, each with its rates. With local
//! fixes the level axes are north and east. With global ones they are those of a [`Frame`], which
//! is kept behind the parameters and is moved to the antenna after every change.

mod frame;
mod settings;

use std::sync::Arc;

use nalgebra::{Matrix2, Vector2};

use super::Setup;
use super::file::File;
use crate::earth::Horizon;
use crate::equation::fix::{self, GLOBAL, LOCAL, PAIRS, SD, VELOCITY, VELOCITY_SD};
use crate::equation::{Equations, Layout, Model, Motion, Parameter, Report, Row, Term, dot};
use crate::error::Error;
use frame::Frame;
use settings::{Settings, Weighting};

/// Beyond the Moon no fix is real, and the frame would lose its digits. Metres.
const HIGHEST: f64 = 1e9;

pub(super) fn preset(name: &str) -> Option<&'static str> {
    match name {
        "vehicle" => Some(include_str!("vehicle.toml")),
        "static" => Some(include_str!("static.toml")),
        _ => None,
    }
}

pub(super) fn read(file: &File<'_>) -> Result<Setup, Error> {
    let settings = Settings::read(file)?;
    let [local, global] = [false, true].map(|global| Arc::new(Gnss::new(settings, global)));
    Ok(Setup::choosing(move |rows| {
        let filled =
            |first: usize| rows.iter().any(|row| (first..first + 3).any(|column| row.get(column).is_some()));
        let named =
            |first: usize| rows.iter().any(|row| (first..first + 3).any(|column| row.has_column(column)));
        let is_local = !filled(GLOBAL) && (filled(LOCAL) || (named(LOCAL) && !named(GLOBAL)));
        if is_local { local.clone() } else { global.clone() }
    }))
}

#[derive(Debug)]
struct Gnss {
    layout: Layout,
    settings: Settings,
    global: bool,
    /// The index of each axis in the state: the two level ones, and up.
    axes: [usize; 3],
}

/// One value of a triple: its column, residual and gradient.
type Component<'a> = Option<(usize, f64, &'a [Term])>;

impl Gnss {
    fn new(settings: Settings, global: bool) -> Self {
        let mut layout = Layout::new();
        let axes = [("north", settings.horizontal), ("east", settings.horizontal), ("up", settings.vertical)]
            .map(|(name, dynamics)| layout.parameter(Parameter::new(name).dynamics(dynamics)));
        for column in fix::columns() {
            layout.column(column);
        }
        Self { layout, settings, global, axes }
    }

    fn frame(&self, state: &[f64]) -> Option<Frame> {
        self.global.then(|| Frame::load(&state[self.layout.unknowns().len()..]))?
    }

    /// Moves the frame to where the level coordinates point, which makes them zero.
    fn recentre(&self, state: &mut [f64]) {
        let [first, second, up] = self.axes;
        if let Some(frame) = self.frame(state) {
            let step = Vector2::new(std::mem::take(&mut state[first]), std::mem::take(&mut state[second]));
            frame.moved(step, state[up]).store(&mut state[self.layout.unknowns().len()..]);
        }
    }

    /// Puts the frame at the first global fix.
    fn seed(&self, state: &mut [f64], rows: &[Row]) {
        if self.global
            && self.frame(state).is_none()
            && let Some(place) = rows.iter().find_map(|row| place(row).ok()?)
        {
            Frame::at(place).store(&mut state[self.layout.unknowns().len()..]);
        }
    }

    /// The gradients of north and east, or of their rates, given the turn from the level axes.
    fn level(&self, turn: &Matrix2<f64>, rate: usize) -> [[Term; 2]; 2] {
        [0, 1].map(|i| [0, 1].map(|j| (self.axes[j] + rate, turn[(i, j)])))
    }

    fn observe_local(&self, row: &Row, state: &[f64], equations: &mut Equations) {
        let gradients = self.axes.map(|axis| [(axis, 1.0)]);
        let component =
            |k: usize, column| Some((column, row.get(column)? - state[self.axes[k]], &gradients[k][..]));
        let position = [component(0, LOCAL + 1), component(1, LOCAL), component(2, LOCAL + 2)];
        observe_triple(row, position, SD, &self.settings.position, equations);
    }

    /// Returns the turn from the level axes to the row's north and east, once there is a frame.
    fn observe_global(&self, row: &Row, state: &[f64], equations: &mut Equations) -> Option<Matrix2<f64>> {
        let place = place(row).map_err(|(column, reason)| equations.refuse(column, reason)).ok()?;
        let frame = self.frame(state)?;
        let up = self.axes[2];
        let turn = frame.to_north_east(place.as_ref().unwrap_or(&frame.horizon));
        let way = place.map(|place| frame.way_to(&place, state[up]));
        let (level, vertical) = (self.level(&turn, 0), [(up, 1.0)]);
        let position = [
            way.map(|way| (GLOBAL, way.x, &level[0][..])),
            way.map(|way| (GLOBAL + 1, way.y, &level[1][..])),
            row.get(GLOBAL + 2).map(|height| (GLOBAL + 2, height - state[up], &vertical[..])),
        ];
        observe_triple(row, position, SD, &self.settings.position, equations);
        Some(turn)
    }
}

/// The row's latitude and longitude, or the column that spoils its fix.
fn place(row: &Row) -> Result<Option<Horizon>, (usize, &'static str)> {
    match (row.get(GLOBAL), row.get(GLOBAL + 1)) {
        _ if row.get(GLOBAL + 2).is_some_and(|height| height.is_finite() && height.abs() > HIGHEST) => {
            Err((GLOBAL + 2, "it is no height in metres, so the whole fix is in doubt"))
        }
        (None, None) => Ok(None),
        (Some(lat), _) if !(-90.0..=90.0).contains(&lat) => {
            Err((GLOBAL, "a latitude lies from -90 to 90 degrees"))
        }
        (_, Some(lon)) if !(-360.0..=360.0).contains(&lon) => {
            Err((GLOBAL + 1, "a longitude lies from -360 to 360 degrees"))
        }
        (Some(lat), Some(lon)) => Ok(Some(Horizon::at(lat, lon))),
        (Some(_), None) => Err((GLOBAL, "it needs \"lon\", which is empty")),
        (None, Some(_)) => Err((GLOBAL + 1, "it needs \"lat\", which is empty")),
    }
}

/// Adds a position or a velocity, whose sds begin at the column `sds` and are followed by its covariances.
fn observe_triple(
    row: &Row,
    triple: [Component<'_>; 3],
    sds: usize,
    weighting: &Weighting,
    equations: &mut Equations,
) {
    let mut added = [None; 3];
    for (k, component) in triple.into_iter().enumerate() {
        if let Some((column, residual, gradient)) = component {
            let sd = row.get(sds + k).map_or(weighting.assumed[k], |sd| sd * weighting.scale);
            added[k] = Some(equations.observe(column, residual, sd, gradient));
        }
    }
    for (k, (a, b)) in PAIRS.into_iter().enumerate() {
        if let (Some(covariance), Some(a), Some(b)) = (row.get(sds + 3 + k), added[a], added[b]) {
            equations.covariance(a, b, covariance * weighting.scale * weighting.scale);
        }
    }
}

impl Model for Gnss {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn is_linear(&self) -> bool {
        !self.global
    }

    fn observe(&self, row: &Row, state: &[f64], equations: &mut Equations) {
        let (own, other) = if self.global { (GLOBAL, LOCAL) } else { (LOCAL, GLOBAL) };
        let filled = |first: usize| (first..first + 3).find(|&column| row.get(column).is_some());
        if let (Some(column), None) = (filled(other), filled(own)) {
            equations.refuse(column, "global and local fixes cannot share a stream");
        }
        let turn = if self.global {
            self.observe_global(row, state, equations)
        } else {
            self.observe_local(row, state, equations);
            Some(Matrix2::identity())
        };
        if let (Some(turn), Some(weighting), Some(_)) = (turn, &self.settings.velocity, filled(VELOCITY)) {
            let ([north, east], down) = (self.level(&turn, 1), [(self.axes[2] + 1, -1.0)]);
            let gradients: [&[Term]; 3] = [&north, &east, &down];
            let velocity = [0, 1, 2].map(|k| {
                Some((VELOCITY + k, row.get(VELOCITY + k)? - dot(gradients[k], state), gradients[k]))
            });
            observe_triple(row, velocity, VELOCITY_SD, weighting, equations);
        }
    }

    fn start(&self, rows: &[Row]) -> Vec<f64> {
        let mut state = self.layout.start();
        state.resize(state.len() + if self.global { frame::SLOTS } else { 0 }, 0.0);
        self.seed(&mut state, rows);
        state
    }

    fn advance(&self, state: &mut [f64], dt: f64, rows: &[Row], motion: &mut Motion) {
        self.layout.advance(state, dt, motion);
        self.recentre(state);
        self.seed(state, rows);
    }

    fn correct(&self, state: &mut [f64], correction: &[f64]) {
        state.iter_mut().zip(correction).for_each(|(value, change)| *value += change);
        self.recentre(state);
    }

    fn report(&self, state: &[f64], report: &mut Report) {
        let [north, east, up] = self.axes;
        let mut turn = Matrix2::identity();
        if self.global {
            let frame = self.frame(state).unwrap_or(Frame::at(Horizon::at(0.0, 0.0)));
            turn = frame.to_north_east(&frame.horizon);
            let ((lat, lon), (northwards, eastwards)) =
                (frame.horizon.degrees(), frame.horizon.radii(state[up]));
            let level = self.level(&turn, 0);
            report.push("lat", "north", lat, &level[0]).scale = northwards.recip().to_degrees();
            let longitude = report.push("lon", "east", lon, &level[1]);
            longitude.scale = (eastwards * frame.horizon.north.z).recip().to_degrees();
            longitude.period = Some(360.0);
            report.push("height", "up", state[up], &[(up, 1.0)]);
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
    }
}
