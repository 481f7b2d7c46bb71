//! Variance component estimation by Förstner's method.
//!
//! The variance factor of one type of observation is that type's part of the weighted sum of squared
//! residuals, divided by its part of the redundancy. Reweighting multiplies the type's standard deviations
//! by the root of this factor and adjusts again, until every factor is 1.

use std::collections::BTreeMap;

use indexmap::IndexMap;

use super::gauss_newton::AdjustmentRun;
use super::residuals::ResidualAnalysis;

/// The thresholds of reweighting. All values are dimensionless, and are choices of this implementation.
pub(super) struct ReweightingOptions {
    /// The number of times, at least 1, that the weights may change for one set of observations.
    pub max_iterations: usize,
    /// The distance from 1, just above 0, within which a type's variance factor has converged.
    tolerance: f64,
    /// The redundancy, above 0, that a type needs for its weights to be changed.
    min_redundancy: f64,
    /// The lower bound, from 0 to 1, on a type's scale divided by the largest scale. Without it,
    /// observations that can be fitted exactly would drive their standard deviations to zero.
    min_relative_scale: f64,
}

impl ReweightingOptions {
    pub(super) const DEFAULT: Self =
        Self { max_iterations: 50, tolerance: 1e-3, min_redundancy: 1.0, min_relative_scale: 1e-4 };
}

/// Sums over the observations of one type that are in use.
#[derive(Default)]
pub(super) struct VarianceSums {
    /// The columns that hold observations of this type. They all have the same scale.
    pub columns: Vec<usize>,
    pub count: usize,
    /// The type's part of the weighted sum of squared residuals.
    pub weighted_ssr: f64,
    /// The sum of the redundancy numbers.
    pub redundancy: f64,
}

/// A factor by which to multiply the standard deviations of one column.
pub(super) struct ScaleUpdate {
    column: usize,
    factor: f64,
}

impl<'a> AdjustmentRun<'a> {
    /// Returns the sums for each type of observation, by the name of the type.
    pub(super) fn variance_sums(&self, analysis: &ResidualAnalysis) -> IndexMap<&'a str, VarianceSums> {
        let equations = &analysis.linear().equations;
        let mut by_column = BTreeMap::<usize, VarianceSums>::new();
        for i in equations.observations().filter(|&i| self.used[i]) {
            let test = &analysis.tests[i];
            let sums = by_column.entry(equations.get(i).0.column).or_default();
            sums.count += 1;
            sums.weighted_ssr += test.residual * test.score;
            sums.redundancy += test.redundancy;
        }
        let mut by_type = IndexMap::<_, VarianceSums>::new();
        for (column, part) in by_column {
            let sums = by_type.entry(self.problem.observation_type(column)).or_default();
            sums.columns.push(column);
            sums.count += part.count;
            sums.weighted_ssr += part.weighted_ssr;
            sums.redundancy += part.redundancy;
        }
        by_type
    }

    /// Returns the changes of weight that the residuals call for. There are none once the weights fit.
    pub(super) fn scale_updates(&self, analysis: &ResidualAnalysis) -> Vec<ScaleUpdate> {
        let options = ReweightingOptions::DEFAULT;
        let by_type = self.variance_sums(analysis);
        let largest_scale =
            by_type.values().map(|sums| self.weighting.scale(sums.columns[0])).fold(0.0, f64::max);
        let mut updates = Vec::new();
        for VarianceSums { columns, weighted_ssr, redundancy, .. } in by_type.into_values() {
            let min_factor =
                (options.min_relative_scale * largest_scale / self.weighting.scale(columns[0])).powi(2);
            let variance_factor = (weighted_ssr / redundancy).max(min_factor);
            let is_estimable = redundancy >= options.min_redundancy && weighted_ssr > 1e-12 * redundancy;
            if is_estimable && (variance_factor - 1.0).abs() > options.tolerance {
                let factor = variance_factor.sqrt();
                updates.extend(columns.into_iter().map(|column| ScaleUpdate { column, factor }));
            }
        }
        updates
    }

    /// Rescales the standard deviations that the next adjustment uses.
    pub(super) fn apply_scale_updates(&mut self, updates: &[ScaleUpdate]) {
        let scales = &mut self.weighting.scales;
        for &ScaleUpdate { column, factor } in updates {
            scales.resize(scales.len().max(column + 1), 1.0);
            scales[column] *= factor;
        }
    }
}
