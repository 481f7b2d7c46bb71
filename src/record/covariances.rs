//! The covariances between the estimates of one record, which [`Setup::with_covariances`](crate::Setup::with_covariances)
//! turns on. The estimator fills them, and the state table and the JSON output read them.

use super::{Estimate, Record};

/// The most estimates for which a record holds covariances. The value is a judgement: that many estimates have 4950
/// pairs, so one line of the state table takes about 100 kB.
pub(crate) const MAX_ESTIMATES_WITH_COVARIANCES: usize = 100;

/// The covariance of each pair of estimates, in the units of their standard deviations.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct PairCovariances {
    /// The entries below the diagonal, row by row, so that a further estimate only appends entries. An entry is
    /// `None` unless both estimates are determined.
    entries: Vec<Option<f64>>,
}

impl PairCovariances {
    /// Returns the positions of each pair among `count` estimates, in the order of the output.
    pub(crate) fn pairs(count: usize) -> impl Iterator<Item = (usize, usize)> {
        (0..count).flat_map(move |first| (first + 1..count).map(move |second| (first, second)))
    }

    /// Returns the title of a pair's column in the state table, given the names of its standard deviations.
    pub(crate) fn title(first: &str, second: &str) -> String {
        format!("cov_{first}_{second}")
    }

    /// Replaces the entries by those of `count` estimates. `covariance` gets the lower position first.
    pub(crate) fn fill(&mut self, count: usize, mut covariance: impl FnMut(usize, usize) -> Option<f64>) {
        self.entries.clear();
        for second in 0..count {
            self.entries.extend((0..second).map(|first| covariance(first, second)));
        }
    }

    /// Returns the covariance of the estimates at two different positions, if both are determined.
    pub(crate) fn get(&self, first: usize, second: usize) -> Option<f64> {
        let (lower, higher) = (first.min(second), first.max(second));
        *self.entries.get(entry_count(higher) + lower)?
    }

    /// Appends undetermined entries until there are those of `count` estimates.
    pub(crate) fn extend_to(&mut self, count: usize) {
        self.entries.resize(entry_count(count), None);
    }

    /// Returns the covariances for the standard deviations of the `new` estimates that have the same correlations
    /// as these have for the `old` ones. Unlike a plain copy, they form a valid covariance matrix.
    pub(crate) fn rescaled(&self, old: &[Estimate], new: &[Estimate]) -> Self {
        let factor = |position: usize| {
            let (old, new) = (old.get(position)?.sd?, new[position].sd?);
            Some(if old > 0.0 { new / old } else { 1.0 })
        };
        let mut rescaled = Self::default();
        rescaled.fill(new.len(), |a, b| Some(self.get(a, b)? * factor(a)? * factor(b)?));
        rescaled
    }

    /// Makes these covariances equal to `other`, reusing their allocation.
    pub(super) fn copy_from(&mut self, other: &Self) {
        self.entries.clone_from(&other.entries);
    }

    /// Returns the memory that the entries take, in bytes.
    pub(crate) fn bytes(&self) -> usize {
        size_of_val(&self.entries[..])
    }
}

/// Returns the number of pairs among `count` estimates.
fn entry_count(count: usize) -> usize {
    count * count.saturating_sub(1) / 2
}

impl Record {
    /// Returns the covariance of two estimates, in the units of their standard deviations. An estimate is named by
    /// its [`Estimate::name`] or its [`Estimate::sd_name`], and the same name twice gives its variance.
    ///
    /// The result is `None` if either estimate does not exist or is undetermined, or if the record was made without
    /// [`Setup::with_covariances`](crate::Setup::with_covariances).
    pub fn covariance(&self, first: &str, second: &str) -> Option<f64> {
        let covariances = self.covariances.as_ref()?;
        let position =
            |name: &str| self.estimates.iter().position(|it| &*it.name == name || &*it.sd_name == name);
        let (first, second) = (position(first)?, position(second)?);
        if first == second {
            self.estimates[first].sd.map(|sd| sd * sd)
        } else {
            covariances.get(first, second)
        }
    }
}
