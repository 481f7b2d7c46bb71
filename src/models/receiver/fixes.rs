//! Turns the position and velocity columns of a row into observations, and reports estimated positions.
//!
//! A *global* fix has latitude, longitude and height. A *local* fix has east, north and up in metres.
//! A *triple* is three adjacent columns, such as a position or a velocity.

use super::frame::LevelFrame;
use super::settings::FixWeighting;
use crate::base::columns::fix::{GLOBAL, LOCAL, MAX_HEIGHT_METRES, PAIRS};
use crate::base::geodesy::LocalHorizon;
use crate::model::{Equations, Outputs, PositionAxis, Row, Term};

/// The names of the axes, in the order of a fix's standard deviations.
pub(in crate::models) const AXES: [&str; 3] = ["north", "east", "up"];
/// The columns of a global fix, in the order of [`AXES`].
pub(in crate::models) const GLOBAL_COLUMNS: [usize; 3] = [GLOBAL, GLOBAL + 1, GLOBAL + 2];
/// The columns of a local fix, in the order of [`AXES`].
pub(in crate::models) const LOCAL_COLUMNS: [usize; 3] = [LOCAL + 1, LOCAL, LOCAL + 2];

/// The linearised observation of one axis of a position or a velocity.
#[derive(Debug, Clone, Copy)]
pub(in crate::models) struct AxisObservation<'a> {
    pub column: usize,
    /// The observed value minus the computed one.
    pub residual: f64,
    /// The partial derivatives of the computed value with respect to the parameters.
    pub gradient: &'a [Term],
    /// The standard deviation of an error in the computed value that the model leaves out.
    pub model_sd: f64,
}

impl<'a> AxisObservation<'a> {
    /// Creates the observation of a value that the model computes exactly.
    pub(in crate::models) fn new(column: usize, residual: f64, gradient: &'a [Term]) -> Self {
        Self { column, residual, gradient, model_sd: 0.0 }
    }
}

/// Explains why a global fix cannot be used.
#[derive(Debug, Clone, Copy)]
pub(in crate::models) struct InvalidFix {
    /// The column that holds the offending value.
    pub column: usize,
    /// The message for the user.
    pub reason: &'static str,
}

/// Returns whether the row has a value in any of the three columns that start at `first`.
pub(in crate::models) fn has_triple(row: &Row, first: usize) -> bool {
    (first..first + 3).any(|column| row.get(column).is_some())
}

/// Returns whether a stream that begins with `rows` has global fixes rather than local ones.
///
/// Values decide first, then the columns that the input declares. The default is global.
pub(in crate::models) fn has_global_fixes(rows: &[Row]) -> bool {
    let has_values = |first: usize| rows.iter().any(|row| has_triple(row, first));
    let has_columns =
        |first: usize| rows.iter().any(|row| (first..first + 3).any(|column| row.has_column(column)));
    let seems_local = has_values(LOCAL) || (has_columns(LOCAL) && !has_columns(GLOBAL));
    has_values(GLOBAL) || !seems_local
}

/// Reports a position as `lat` and `lon` in degrees and `height` in metres, tagged for protection levels. The
/// coordinates for which `is_known` is false stay undetermined, even after smoothing.
///
/// `gradients` are those of north, east and up in metres, so the standard deviations are in metres too.
pub(in crate::models) fn report_known_position(
    horizon: &LocalHorizon,
    height: f64,
    is_known: [bool; 3],
    gradients: [&[Term]; 3],
    outputs: &mut Outputs,
) {
    let (lat, lon) = horizon.lat_lon_degrees();
    let coordinates = [lat, lon, height];
    let [lat, lon, height_or_nan] = [0, 1, 2].map(|k| if is_known[k] { coordinates[k] } else { f64::NAN });
    let (north_radius, east_radius) = horizon.radii(height);
    let lat_per_metre = north_radius.recip().to_degrees();
    let lon_per_metre = (east_radius * horizon.north.z).recip().to_degrees();
    outputs.add("lat", lat, gradients[0]).sd_as("north", lat_per_metre).position(PositionAxis::North);
    outputs
        .add("lon", lon, gradients[1])
        .sd_as("east", lon_per_metre)
        .position(PositionAxis::East)
        .period(360.0);
    outputs.add("height", height_or_nan, gradients[2]).sd_as("up", 1.0).position(PositionAxis::Up);
}

/// Reports a position in local coordinates. `metres` and `gradients` are in the order north, east, up.
pub(in crate::models) fn report_local_position(
    metres: [f64; 3],
    gradients: [&[Term]; 3],
    outputs: &mut Outputs,
) {
    outputs.add("east", metres[1], gradients[1]).position(PositionAxis::East);
    outputs.add("north", metres[0], gradients[0]).position(PositionAxis::North);
    outputs.add("up", metres[2], gradients[2]).position(PositionAxis::Up);
}

/// Returns the local horizon at the row's latitude and longitude, or `None` if the row has neither.
pub(in crate::models) fn fix_horizon(row: &Row) -> Result<Option<LocalHorizon>, InvalidFix> {
    Ok(check_global_fix(row)?.map(|(lat, lon)| LocalHorizon::from_degrees(lat, lon)))
}

/// Returns the row's latitude and longitude in degrees, or `None` if the row has neither.
#[inline]
pub(super) fn check_global_fix(row: &Row) -> Result<Option<(f64, f64)>, InvalidFix> {
    let invalid = |column, reason| Err(InvalidFix { column, reason });
    if row.get(GLOBAL + 2).is_some_and(|height| height.is_finite() && height.abs() > MAX_HEIGHT_METRES) {
        return invalid(GLOBAL + 2, "it is no height in metres, so the whole fix is in doubt");
    }
    match (row.get(GLOBAL), row.get(GLOBAL + 1)) {
        (None, None) => Ok(None),
        (Some(lat), _) if !(-90.0..=90.0).contains(&lat) => {
            invalid(GLOBAL, "a latitude lies from -90 to 90 degrees")
        }
        (_, Some(lon)) if !(-360.0..=360.0).contains(&lon) => {
            invalid(GLOBAL + 1, "a longitude lies from -360 to 360 degrees")
        }
        (Some(lat), Some(lon)) => Ok(Some((lat, lon))),
        (Some(_), None) => invalid(GLOBAL, "it needs \"lon\", which is empty"),
        (None, Some(_)) => invalid(GLOBAL + 1, "it needs \"lat\", which is empty"),
    }
}

/// Returns a north-aligned level frame at the first valid global fix in `rows`, if there is one.
pub(in crate::models) fn frame_at_first_fix(rows: &[Row]) -> Option<LevelFrame> {
    rows.iter().find_map(|row| fix_horizon(row).ok().flatten()).map(LevelFrame::at)
}

/// Adds the observed axes of a position or a velocity to `equations`, with their stated covariances.
///
/// The row's three standard deviations start at the column `first_sd`, and its three covariances follow.
pub(in crate::models) fn observe_triple(
    row: &Row,
    triple: [Option<AxisObservation<'_>>; 3],
    first_sd: usize,
    weighting: &FixWeighting,
    equations: &mut Equations,
) {
    let mut added = [None; 3];
    for (axis, observation) in triple.into_iter().enumerate() {
        if let Some(AxisObservation { column, residual, gradient, model_sd }) = observation {
            let sd = weighting.sd(row, first_sd, axis);
            let sd = if model_sd > 0.0 { sd.hypot(model_sd) } else { sd };
            added[axis] = Some(equations.observe(column, residual, sd, gradient));
        }
    }
    for (k, (a, b)) in PAIRS.into_iter().enumerate() {
        if let (Some(covariance), Some(first), Some(second)) = (row.get(first_sd + 3 + k), added[a], added[b])
        {
            equations.covariance(first, second, covariance * weighting.scale[a] * weighting.scale[b]);
        }
    }
}
