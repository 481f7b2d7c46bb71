//! The methods of [`Estimator`] that take a [`Setup`]. They stand here because the estimator knows nothing of
//! model files.

use super::Setup;
use crate::base::error::Error;
use crate::estimator::Estimator;

impl Estimator {
    /// Creates an estimator that has seen nothing yet.
    pub fn new(setup: &Setup) -> Self {
        Self::with_config(setup.config.clone())
    }

    /// Returns an estimator for a changed model or changed settings that goes on from this one's estimate.
    ///
    /// Variables are matched by their keys. Shared variables keep their values and covariances, variables that the
    /// new model lacks are marginalised, and new ones start from their priors. Learnt biases, the baselines and
    /// alarms of limits, and the counts are kept. The slip window begins anew.
    ///
    /// The method fails with [`Error::ModelChanged`] if the new model cannot take over the old one's state, as
    /// when it is of another kind. It cannot tell whether a key still means the same thing, or has the same unit.
    ///
    /// ```
    /// use seqadj::{Estimator, Setup, Time};
    ///
    /// let old = Setup::from_toml("kind = 'formula'\nequations = ['y = x']\nparameters.x = {}\nobserved.y.sd = 2")?;
    /// let new = Setup::from_toml(
    ///     "kind = 'formula'\nequations = ['y = x + b']\nparameters = { b = { sd = 0.1 }, x = {} }\nobserved.y.sd = 1",
    /// )?;
    /// let mut estimator = Estimator::new(&old);
    /// estimator.update(&[old.row(Time::from_seconds(0.0), [("y", 7.0)])?])?;
    ///
    /// let migrated = estimator.migrate(&new)?;
    /// let record = migrated.record().unwrap();
    /// assert!((record.value("x").unwrap() - 7.0).abs() < 1e-12);
    /// assert!((record.sd("x").unwrap() - 2.0).abs() < 1e-12);
    /// assert!((record.sd("b").unwrap() - 0.1).abs() < 1e-12);
    /// # Ok::<(), seqadj::Error>(())
    /// ```
    pub fn migrate(&self, setup: &Setup) -> Result<Self, Error> {
        self.migrate_to(setup.config.clone())
    }
}
