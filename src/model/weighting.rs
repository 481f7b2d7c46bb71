//! The weights that a solver gives to equations beyond what the model states: variance components, values
//! that are left out, and the stiff pseudo-observations that stand for exact constraints.

use super::{Equations, is_usable_sd};

/// The factor on the standard deviation that leaves a value without influence on the adjusted observations.
const LEFT_OUT_FACTOR: f64 = 1e4;

/// A solver's changes to the stated standard deviations.
#[derive(Debug, Clone, Default)]
pub(crate) struct WeightOverrides {
    /// The row and the column of each value that is left out, sorted.
    left_out: Vec<(usize, usize)>,
    /// A factor on the standard deviations of each column. The list is empty if no column is scaled.
    pub scales: Vec<f64>,
}

impl WeightOverrides {
    /// Records which of the `equations` are not `used`.
    pub(crate) fn leave_out(&mut self, equations: &Equations, used: &[bool]) {
        let left_out = equations.headers().zip(used).filter(|(_, used)| !**used);
        self.left_out = left_out.map(|(equation, _)| equation.cell()).collect();
        self.left_out.sort_unstable();
    }

    pub(crate) fn is_left_out(&self, cell: (usize, usize)) -> bool {
        self.left_out.binary_search(&cell).is_ok()
    }

    pub(crate) fn scale(&self, column: usize) -> f64 {
        self.scales.get(column).copied().unwrap_or(1.0)
    }

    /// Returns the factor on the standard deviation of the value in this row and column.
    pub(crate) fn sd_factor(&self, cell: (usize, usize)) -> f64 {
        self.scale(cell.1) * if self.is_left_out(cell) { LEFT_OUT_FACTOR } else { 1.0 }
    }
}

impl Equations {
    /// Gives each exact constraint a small standard deviation, so that a solver can treat it as an observation.
    ///
    /// The scale is taken from the other equations, so it does not depend on units. Each term of the constraint
    /// has the standard deviation that those equations give its variable. The constraint gets `share` times
    /// the second largest of these, so that neither one vague variable nor one derivative near zero decides.
    /// The result is kept above the rounding error of the variables' `values`.
    pub(crate) fn stiffen(&mut self, share: f64, values: &[f64]) {
        if self.fixed().next().is_none() {
            return;
        }
        let mut weights = vec![0.0; values.len()];
        for index in (0..self.len()).filter(|&index| !self.is_fixed(index) && self.is_usable(index)) {
            let (equation, gradient) = self.get(index);
            for (variable, derivative) in gradient.iter().filter(|term| term.0 < values.len()) {
                weights[*variable] += (derivative / equation.sd).powi(2);
            }
        }
        for index in Vec::from_iter(self.fixed()) {
            let terms = || self.gradient(index).iter().filter(|term| term.1 != 0.0 && term.0 < values.len());
            let observed = terms().filter(|term| weights[term.0] > 0.0);
            let mut term_sds = Vec::from_iter(observed.map(|&(j, slope)| slope.abs() / weights[j].sqrt()));
            term_sds.sort_by(|a, b| b.total_cmp(a));
            let magnitude =
                |least: f64| terms().map(|&(j, slope)| slope.abs() * values[j].abs().max(least)).sum::<f64>();
            let typical_sd = term_sds.get(1).or(term_sds.first()).copied();
            let sd =
                (share * typical_sd.unwrap_or_else(|| 1e-3 * magnitude(1.0))).max(1e-14 * magnitude(0.0));
            self.set_sd(index, if is_usable_sd(sd) { sd } else { share });
        }
    }
}
