//! A row as one satellite's pseudorange, and a first position from the rows of an epoch.

use nalgebra::{Matrix3, Vector3};

use crate::base::geodesy::{EARTH_RATE, Horizon};
use crate::model::Row;
use crate::model::range::{PLACE, RANGE, SAT, SYSTEM};

/// m/s
pub(super) const LIGHT: f64 = 299_792_458.0;
/// Each system's names, its RINEX letter first.
pub(super) const SYSTEMS: [&[&str]; 7] = [
    &["G", "GPS"],
    &["R", "GLO", "GLONASS"],
    &["E", "GAL", "Galileo"],
    &["C", "B", "BDS", "BeiDou"],
    &["J", "QZS", "QZSS"],
    &["I", "IRNSS", "NavIC"],
    &["S", "SBS", "SBAS"],
];
/// A satellite's distance from the Earth's centre, in metres.
const ORBITS: std::ops::Range<f64> = 6.0e6..1e9;
/// A range that misses a first position by more than this many metres takes no part in it.
const GROSS: f64 = 500.0;
const MAX_GROSS: usize = 4;

#[derive(Debug, Clone, Copy)]
pub(super) struct Satellite {
    pub system: usize,
    /// Earth-fixed at the time of sending.
    place: Vector3<f64>,
    pub range: f64,
}

impl Satellite {
    /// `None` if the row has no range. An error is why its range cannot be used.
    pub(super) fn of(row: &Row) -> Option<Result<Self, &'static str>> {
        let range = row.get(RANGE)?;
        let letter = || row.label(SAT)?.get(..1).filter(|letter| letter.starts_with(char::is_alphabetic));
        let name = row.label(SYSTEM).or_else(letter).unwrap_or("G");
        let system =
            SYSTEMS.iter().position(|names| names.iter().any(|known| known.eq_ignore_ascii_case(name)));
        let place = Vector3::from_fn(|k, _| row.get(PLACE + k).unwrap_or(f64::NAN));
        Some(match system {
            None => Err("its system is none of G, R, E, C, J, I and S"),
            Some(_) if !ORBITS.contains(&place.norm()) => {
                Err("\"x\", \"y\" and \"z\" must give a satellite's place, in metres from the Earth's centre")
            }
            Some(_) if !(0.0..ORBITS.end).contains(&range.abs()) || range == 0.0 => {
                Err("it is no range in metres")
            }
            Some(system) => Ok(Self { system, place, range }),
        })
    }

    pub(super) fn all(rows: &[Row]) -> Vec<Self> {
        rows.iter().filter_map(|row| Self::of(row)?.ok()).collect()
    }

    /// The range less the distance from `point`, and that distance's gradient. The Earth turns while
    /// the signal travels, which adds (ω/c)(sₓ r_y − s_y rₓ).
    pub(super) fn excess(&self, point: &Vector3<f64>) -> (f64, Vector3<f64>) {
        let (line, turn) =
            (point - self.place, Vector3::new(-self.place.y, self.place.x, 0.0) * (EARTH_RATE / LIGHT));
        let length = line.norm();
        (self.range - length - turn.dot(point), line / length + turn)
    }
}

/// Where to linearise first: the horizon and height that these rows' ranges give alone, if they do.
pub(in crate::models) fn locate(rows: &[Row]) -> Option<(Horizon, f64)> {
    let mut satellites = Satellite::all(rows);
    for _ in 0..MAX_GROSS {
        let (point, miss) = fit(&satellites)?;
        if miss <= GROSS {
            return Some(Horizon::of_point(point));
        }
        let without =
            |k: usize| fit(&[&satellites[..k], &satellites[k + 1..]].concat()).map(|fit| (k, fit.1));
        let worst = (0..satellites.len()).filter_map(without).min_by(|a, b| a.1.total_cmp(&b.1))?;
        satellites.remove(worst.0);
    }
    None
}

/// Gauss-Newton from below the satellites. Each system's clock drops out with its mean. Also returns
/// the root of the sum of squares.
fn fit(satellites: &[Satellite]) -> Option<(Vector3<f64>, f64)> {
    let mut point =
        satellites.iter().map(|satellite| satellite.place).sum::<Vector3<f64>>().try_normalize(1.0)? * 6.37e6;
    for _ in 0..12 {
        let (mut normal, mut side, mut squares, mut rank) = (Matrix3::zeros(), Vector3::zeros(), 0.0, 0);
        for system in 0..SYSTEMS.len() {
            let own = satellites.iter().filter(|satellite| satellite.system == system);
            let own: Vec<_> = own.map(|satellite| satellite.excess(&point)).collect();
            let mean = own.iter().fold((0.0, Vector3::zeros()), |sum, one| (sum.0 + one.0, sum.1 + one.1));
            rank += own.len().saturating_sub(1);
            for (excess, slope) in &own {
                let (excess, slope) = (excess - mean.0 / own.len() as f64, slope - mean.1 / own.len() as f64);
                (normal, side, squares) =
                    (normal + slope * slope.transpose(), side + slope * excess, squares + excess * excess);
            }
        }
        let step = normal.cholesky().filter(|_| rank >= 3)?.solve(&side);
        point += step;
        if step.norm() < 1e-3 {
            return Some((point, squares.sqrt()));
        }
    }
    None
}
