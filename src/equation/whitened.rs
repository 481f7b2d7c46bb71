//! What a solver hands to the tests.

/// An epoch's residuals v as independent unit normals e = W v, where WᵀW = S⁻¹.
///
/// W has one row for each degree of freedom, and one column for each observation: what a fault
/// of one unit in it would add to e. An observation that was left out has a column of zeros.
#[derive(Debug, Default)]
pub(crate) struct Whitened {
    /// Each row is [e | W].
    rows: Vec<f64>,
    /// a = S⁻¹v
    pub scores: Vec<f64>,
    /// The diagonal of S⁻¹; zero for an observation that nothing checks.
    pub informations: Vec<f64>,
    /// The diagonal of R⁻¹.
    pub weights: Vec<f64>,
    /// vᵀS⁻¹v
    pub statistic: f64,
    pub dof: usize,
    /// The observations that determined something new, and so have no row.
    pub spent: Vec<usize>,
}

impl Whitened {
    pub(crate) fn reset(&mut self, observations: usize) {
        self.rows.clear();
        self.spent.clear();
        for sums in [&mut self.scores, &mut self.informations, &mut self.weights] {
            sums.clear();
            sums.resize(observations, 0.0);
        }
        (self.statistic, self.dof) = (0.0, 0);
    }

    /// Adds one row [e | W].
    pub(crate) fn push(&mut self, row: &[f64]) {
        self.rows.extend_from_slice(row);
        for ((score, information), w) in self.scores.iter_mut().zip(&mut self.informations).zip(&row[1..]) {
            *score += w * row[0];
            *information += w * w;
        }
        self.statistic += row[0] * row[0];
        self.dof += 1;
    }

    /// Each e, with its row of W.
    pub(crate) fn rows(&self) -> impl Iterator<Item = (f64, &[f64])> {
        self.rows.chunks_exact(1 + self.scores.len()).map(|row| (row[0], &row[1..]))
    }

    /// a/√N, if anything checks the observation.
    pub(crate) fn w(&self, i: usize) -> Option<f64> {
        (self.informations[i] > 0.0).then(|| self.scores[i] / self.informations[i].sqrt())
    }

    /// One entry of S⁻¹.
    pub(crate) fn information(&self, i: usize, j: usize) -> f64 {
        self.rows().map(|(_, row)| row[i] * row[j]).sum()
    }
}
