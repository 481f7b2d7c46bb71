//! Turns the position and velocity columns of a row into observations, and reports estimated positions.
//!
//! A *global* fix has latitude, longitude and height. A *local* fix has east, north and up in metres.
//! A *triple* is three adjacent columns, such as a position or a velocity.

use super::frame::LevelFrame;
use super::settings::FixWeighting;
use crate::base::geodesy::Horizon;
use crate::base::sparse::Term;
use crate::model::fix::{GLOBAL, LOCAL, PAIRS};
use crate::model::{Equations, Report, Row};

/// The largest height that is accepted. No real fix lies this far beyond the Moon, and the level frame
/// would lose its precision there.
const MAX_HEIGHT_METRES: f64 = 1e9;

/// The names of the axes, in the order of a fix's standard deviations.
pub(in crate::models) const AXES: [&str; 3] = ["north", "east", "up"];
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

/// Refuses a row that has only a local fix in a global stream, or only a global fix in a local stream.
pub(in crate::models) fn refuse_mixed_coordinates(row: &Row, is_global: bool, equations: &mut Equations) {
    let (own, other) = if is_global { (GLOBAL, LOCAL) } else { (LOCAL, GLOBAL) };
    if let Some(column) = (other..other + 3).find(|&column| row.get(column).is_some())
        && !has_triple(row, own)
    {
        equations.refuse(column, "global and local fixes cannot share a stream");
    }
}

/// Reports a position as `lat` and `lon` in degrees and `height` in metres.
///
/// `gradients` are those of north, east and up in metres, so the standard deviations are in metres too.
pub(in crate::models) fn report_position(
    horizon: &Horizon,
    height: f64,
    gradients: [&[Term]; 3],
    report: &mut Report,
) {
    let (lat, lon) = horizon.degrees();
    let (north_radius, east_radius) = horizon.radii(height);
    report.push("lat", "north", lat, gradients[0]).scale = north_radius.recip().to_degrees();
    let longitude = report.push("lon", "east", lon, gradients[1]);
    longitude.scale = (east_radius * horizon.north.z).recip().to_degrees();
    longitude.period = Some(360.0);
    report.push("height", "up", height, gradients[2]);
}

/// Returns the local horizon at the row's latitude and longitude, or `None` if the row has neither.
pub(in crate::models) fn fix_horizon(row: &Row) -> Result<Option<Horizon>, InvalidFix> {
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
        (Some(lat), Some(lon)) => Ok(Some(Horizon::at(lat, lon))),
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
        if let Some(AxisObservation { column, residual, gradient }) = observation {
            let sd = weighting.sd(row, first_sd, axis);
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
