//! Fixes as observations, and positions as they go out.

use super::frame::Frame;
use super::settings::Weighting;
use crate::base::geodesy::Horizon;
use crate::base::sparse::Term;
use crate::model::fix::{GLOBAL, LOCAL, PAIRS};
use crate::model::{Equations, Report, Row};

/// Beyond the Moon no fix is real, and the frame would lose its digits. Metres.
const HIGHEST: f64 = 1e9;

/// The axes in the order of a fix's sds, and the columns of a local fix in that order.
pub(in crate::models) const AXES: [&str; 3] = ["north", "east", "up"];
pub(in crate::models) const LOCAL_COLUMNS: [usize; 3] = [LOCAL + 1, LOCAL, LOCAL + 2];

/// One value of a triple: its column, residual and gradient.
type Component<'a> = Option<(usize, f64, &'a [Term])>;

/// Whether the row has any of the three values from the column `first` on.
pub(in crate::models) fn is_filled(row: &Row, first: usize) -> bool {
    (first..first + 3).any(|column| row.get(column).is_some())
}

/// Whether a stream that begins with these rows has global fixes.
pub(in crate::models) fn are_global(rows: &[Row]) -> bool {
    let filled = |first: usize| rows.iter().any(|row| is_filled(row, first));
    let named = |first: usize| rows.iter().any(|row| (first..first + 3).any(|column| row.has_column(column)));
    filled(GLOBAL) || !(filled(LOCAL) || (named(LOCAL) && !named(GLOBAL)))
}

pub(in crate::models) fn refuse_other_form(row: &Row, global: bool, equations: &mut Equations) {
    let (own, other) = if global { (GLOBAL, LOCAL) } else { (LOCAL, GLOBAL) };
    if let Some(column) = (other..other + 3).find(|&column| row.get(column).is_some())
        && !is_filled(row, own)
    {
        equations.refuse(column, "global and local fixes cannot share a stream");
    }
}

/// `gradients` are those of north, east and up, in metres.
pub(in crate::models) fn report_place(
    place: &Horizon,
    height: f64,
    gradients: [&[Term]; 3],
    report: &mut Report,
) {
    let ((lat, lon), (northwards, eastwards)) = (place.degrees(), place.radii(height));
    report.push("lat", "north", lat, gradients[0]).scale = northwards.recip().to_degrees();
    let longitude = report.push("lon", "east", lon, gradients[1]);
    longitude.scale = (eastwards * place.north.z).recip().to_degrees();
    longitude.period = Some(360.0);
    report.push("height", "up", height, gradients[2]);
}

/// The row's latitude and longitude, or the column that spoils its fix.
pub(in crate::models) fn place(row: &Row) -> Result<Option<Horizon>, (usize, &'static str)> {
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

/// Puts a frame at the first global fix, unless the slots have one.
pub(in crate::models) fn seed_frame(slots: &mut [f64], rows: &[Row]) {
    if Frame::load(slots).is_none()
        && let Some(place) = rows.iter().find_map(|row| place(row).ok()?)
    {
        Frame::at(place).store(slots);
    }
}

/// Adds a position or a velocity, whose sds begin at the column `sds` and are followed by its covariances.
pub(in crate::models) fn observe_triple(
    row: &Row,
    triple: [Component<'_>; 3],
    sds: usize,
    weighting: &Weighting,
    equations: &mut Equations,
) {
    let mut added = [None; 3];
    for (k, component) in triple.into_iter().enumerate() {
        if let Some((column, residual, gradient)) = component {
            let sd = weighting.sd(row, sds, k);
            added[k] = Some(equations.observe(column, residual, sd, gradient));
        }
    }
    for (k, (a, b)) in PAIRS.into_iter().enumerate() {
        if let (Some(covariance), Some(first), Some(second)) = (row.get(sds + 3 + k), added[a], added[b]) {
            equations.covariance(first, second, covariance * weighting.scale[a] * weighting.scale[b]);
        }
    }
}
