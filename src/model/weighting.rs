//! How far a solver trusts each value, beyond its stated sd.

use crate::model::Equations;

/// So many times its sd leaves a value no say in the adjusted observations.
const LEFT_OUT: f64 = 1e4;

/// A model needs it only to find the adjusted observations at which its conditions are linearised.
#[derive(Debug, Clone, Default)]
pub(crate) struct WeightOverrides {
    /// The row and column of each value that is left out, sorted.
    left_out: Vec<(usize, usize)>,
    /// A factor on the sds of each column, if any is scaled.
    pub scales: Vec<f64>,
}

impl WeightOverrides {
    /// Notes which of the `equations` are not `used`.
    pub(crate) fn leave_out(&mut self, equations: &Equations, used: &[bool]) {
        let left_out = equations.iter().zip(used).filter(|(_, used)| !**used);
        self.left_out = left_out.map(|((observation, _), _)| (observation.row, observation.column)).collect();
        self.left_out.sort_unstable();
    }

    pub(crate) fn is_left_out(&self, cell: (usize, usize)) -> bool {
        self.left_out.binary_search(&cell).is_ok()
    }

    pub(crate) fn scale(&self, column: usize) -> f64 {
        self.scales.get(column).copied().unwrap_or(1.0)
    }

    /// The factor on the sd of the value in this row and column.
    pub(crate) fn doubt(&self, cell: (usize, usize)) -> f64 {
        self.scale(cell.1) * if self.is_left_out(cell) { LEFT_OUT } else { 1.0 }
    }
}
