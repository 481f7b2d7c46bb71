//! Parses a row as one satellite's pseudorange, and computes a single-point position from an epoch.
//!
//! The single-point position is only the first linearisation point of a filter that starts without a fix.
//! It is found by unweighted Gauss-Newton least squares.

use nalgebra::{Matrix3, Vector3};

use super::systems::{SYSTEM_COUNT, system_named};
use crate::base::columns::range::{RANGE, SAT, SAT_POSITION, SYSTEM};
use crate::base::geodesy::{EARTH_RATE_RAD_PER_S, LocalHorizon};
use crate::model::{ColumnId, Row};

/// The speed of light, in m/s.
pub(super) const SPEED_OF_LIGHT: f64 = 299_792_458.0;
/// The distances from the Earth's centre at which a satellite is accepted.
const ORBIT_RADII_METRES: std::ops::Range<f64> = 6.0e6..1e9;
/// The iteration starts at this distance from the Earth's centre, which is about at the surface.
const START_RADIUS_METRES: f64 = 6.37e6;

/// The limits of the single-point solution. They are judgements; the result need only be rough.
struct PointPositionOptions {
    /// A solution is accepted if the norm of its residuals is at most this many metres. Otherwise the worst
    /// range is removed. It must lie well above the errors that reflections cause.
    max_residual_norm: f64,
    /// The number of solutions that are tried, each with one range fewer. The value must be at least 1.
    max_attempts: usize,
    /// The number of Gauss-Newton steps after which a solution is abandoned. The value must be at least 1.
    max_iterations: usize,
    /// The iteration has converged when a step is shorter than this many metres. The value must be positive.
    step_tolerance: f64,
}

impl PointPositionOptions {
    const DEFAULT: Self =
        Self { max_residual_norm: 500.0, max_attempts: 4, max_iterations: 12, step_tolerance: 1e-3 };
}

const OPTIONS: PointPositionOptions = PointPositionOptions::DEFAULT;

/// One satellite's pseudorange, already corrected for the satellite's clock and the atmosphere.
#[derive(Debug, Clone, Copy)]
pub(super) struct Pseudorange {
    /// The index of the satellite's system.
    pub system: usize,
    /// The satellite's position in metres, in the Earth-fixed axes of the time of transmission.
    satellite: Vector3<f64>,
    metres: f64,
}

/// A pseudorange linearised at an antenna position, without the receiver's clock.
pub(super) struct RangeGeometry {
    /// The pseudorange minus the distance, in metres.
    pub residual: f64,
    /// The gradient of the distance with respect to the antenna's Earth-fixed position.
    pub gradient: Vector3<f64>,
}

impl Pseudorange {
    /// Parses the row's pseudorange. Returns `None` if it has none, and a message if it is invalid.
    ///
    /// The system is named by the column `system`, or else by the satellite's first letter, or else is GPS.
    pub(super) fn from_row(row: &Row) -> Option<Result<Self, &'static str>> {
        let metres = row.get(RANGE)?;
        let letter =
            || row.text(ColumnId::at(SAT))?.get(..1).filter(|letter| letter.starts_with(char::is_alphabetic));
        let system = system_named(row.text(ColumnId::at(SYSTEM)).or_else(letter).unwrap_or("G"));
        let satellite = Vector3::from_fn(|k, _| row.get(SAT_POSITION + k).unwrap_or(f64::NAN));
        Some(match system {
            None => Err("its system is none of G, R, E, C, J, I and S"),
            Some(_) if !ORBIT_RADII_METRES.contains(&satellite.norm()) => {
                Err("\"x\", \"y\" and \"z\" must give a satellite's place, in metres from the Earth's centre")
            }
            Some(_) if !(0.0..ORBIT_RADII_METRES.end).contains(&metres.abs()) || metres == 0.0 => {
                Err("it is no range in metres")
            }
            Some(system) => Ok(Self { system, satellite, metres }),
        })
    }

    /// Returns the valid pseudoranges among `rows`.
    pub(super) fn all_valid(rows: &[Row]) -> Vec<Self> {
        rows.iter().filter_map(|row| Self::from_row(row)?.ok()).collect()
    }

    /// Linearises the range at the Earth-fixed position `antenna`.
    ///
    /// The Earth rotates while the signal travels from the satellite s to the receiver r. That adds the
    /// Sagnac term (ω/c)(sₓ r_y − s_y rₓ) to the distance.
    pub(super) fn linearize(&self, antenna: &Vector3<f64>) -> RangeGeometry {
        let line_of_sight = antenna - self.satellite;
        let sagnac =
            Vector3::new(-self.satellite.y, self.satellite.x, 0.0) * (EARTH_RATE_RAD_PER_S / SPEED_OF_LIGHT);
        let distance = line_of_sight.norm();
        RangeGeometry {
            residual: self.metres - distance - sagnac.dot(antenna),
            gradient: line_of_sight / distance + sagnac,
        }
    }
}

/// Returns the horizon and the height in metres that the pseudoranges in `rows` give on their own.
///
/// Ranges with gross errors are removed one at a time. Returns `None` if no consistent solution remains.
pub(in crate::models) fn single_point_position(rows: &[Row]) -> Option<(LocalHorizon, f64)> {
    let mut ranges = Pseudorange::all_valid(rows);
    for _ in 0..OPTIONS.max_attempts {
        let solution = solve(&ranges)?;
        if solution.residual_norm <= OPTIONS.max_residual_norm {
            return Some(LocalHorizon::from_ecef(solution.position));
        }
        let norm_without = |k: usize| {
            let others = [&ranges[..k], &ranges[k + 1..]].concat();
            Some((k, solve(&others)?.residual_norm))
        };
        let (worst, _) = (0..ranges.len()).filter_map(norm_without).min_by(|a, b| a.1.total_cmp(&b.1))?;
        ranges.remove(worst);
    }
    None
}

/// A converged least-squares position.
struct PointSolution {
    /// Earth-fixed coordinates, in metres.
    position: Vector3<f64>,
    /// The root of the sum of the squared residuals, in metres.
    residual_norm: f64,
}

/// Solves for the position by Gauss-Newton, starting on the ground below the satellites.
///
/// Each system's clock is eliminated by subtracting the mean of that system's equations.
fn solve(ranges: &[Pseudorange]) -> Option<PointSolution> {
    let overhead = ranges.iter().map(|range| range.satellite).sum::<Vector3<f64>>().try_normalize(1.0)?;
    let mut position = overhead * START_RADIUS_METRES;
    for _ in 0..OPTIONS.max_iterations {
        let mut normal = Matrix3::zeros();
        let mut right_side = Vector3::zeros();
        let mut sum_of_squares = 0.0;
        let mut independent_equations = 0;
        for system in 0..SYSTEM_COUNT {
            let of_system = ranges.iter().filter(|range| range.system == system);
            let equations: Vec<RangeGeometry> = of_system.map(|range| range.linearize(&position)).collect();
            let count = equations.len() as f64;
            let residual_sum = equations.iter().fold(0.0, |sum, one| sum + one.residual);
            let gradient_sum = equations.iter().fold(Vector3::zeros(), |sum, one| sum + one.gradient);
            independent_equations += equations.len().saturating_sub(1);
            for equation in &equations {
                let residual = equation.residual - residual_sum / count;
                let gradient = equation.gradient - gradient_sum / count;
                normal += gradient * gradient.transpose();
                right_side += gradient * residual;
                sum_of_squares += residual * residual;
            }
        }
        if independent_equations < 3 {
            return None;
        }
        let step = normal.cholesky()?.solve(&right_side);
        position += step;
        if step.norm() < OPTIONS.step_tolerance {
            return Some(PointSolution { position, residual_norm: sum_of_squares.sqrt() });
        }
    }
    None
}
