//! The method of [`Setup`] that adds covariances to records, with the checks of the columns that they make.

use std::collections::HashSet;

use indexmap::IndexSet;

use super::Setup;
use crate::base::error::{Error, quoted};
use crate::record::{MAX_ESTIMATES_WITH_COVARIANCES, PairCovariances};

impl Setup {
    /// With `true`, every record holds the covariance of each pair of its estimates. Read them with
    /// [`Record::covariance`](crate::Record::covariance). The [`StateTable`](crate::StateTable) then has the columns
    /// `cov_A_B`, and JSON has the field `cov`. The setting does not affect checkpoints, and a daemon does
    /// not store the covariances.
    ///
    /// # Errors
    /// Returns [`Error::Model`] if the model has more than 100 estimates, or if two columns would get the same title.
    /// If a model grows beyond 100 estimates while it runs, its records have no covariances from then on.
    ///
    /// ```
    /// use seqadj::{Estimator, Setup, Time};
    ///
    /// let setup = Setup::from_toml(
    ///     "kind = 'formula'\nequations = ['y = a + b']\nparameters = { a.sd = 1, b.sd = 1 }\nobserved.y.sd = 1",
    /// )?
    /// .with_covariances(true)?;
    /// let mut estimator = Estimator::new(&setup);
    /// let record = estimator.update(&[setup.row(Time::from_seconds(0.0), [("y", 1.0)])?])?;
    /// assert!((record.covariance("a", "b").unwrap() + 1.0 / 3.0).abs() < 1e-12);
    /// # Ok::<(), seqadj::Error>(())
    /// ```
    pub fn with_covariances(mut self, covariances: bool) -> Result<Self, Error> {
        if covariances {
            let names: IndexSet<String> = self.system().output_names().into_iter().collect();
            check_covariance_size(names.len())?;
            check_titles(&names)?;
        }
        self.config.covariances = covariances;
        Ok(self)
    }
}

/// Fails if there are too many `estimates` for a record to hold their covariances.
pub(crate) fn check_covariance_size(estimates: usize) -> Result<(), Error> {
    if estimates <= MAX_ESTIMATES_WITH_COVARIANCES {
        return Ok(());
    }
    Err(Error::model(format!(
        "covariances can be given for at most {MAX_ESTIMATES_WITH_COVARIANCES} estimates, but the model has {estimates}, \
         which would make {} columns; run it without covariances, or use a smaller model",
        estimates * (estimates - 1) / 2
    )))
}

/// Fails if the title of a covariance is also that of another covariance, or of an estimate.
fn check_titles(names: &IndexSet<String>) -> Result<(), Error> {
    let mut titles: HashSet<String> = names.iter().cloned().collect();
    for (first, second) in PairCovariances::pairs(names.len()).map(|(a, b)| (&names[a], &names[b])) {
        if let Some(title) = titles.replace(PairCovariances::title(first, second)) {
            return Err(Error::model(format!(
                "the covariance of {} and {} would share the title {} with another column; rename one of the two",
                quoted(first),
                quoted(second),
                quoted(title)
            )));
        }
    }
    Ok(())
}
