//! What an estimator tells without changing: its record, covariances, predictions and summary.

use std::sync::Arc;

use super::monitors::residuals::ResidualHistogram;
use super::{Estimator, RunningFilter};
use crate::base::error::Error;
use crate::base::sparse::Term;
use crate::base::time::Time;
use crate::model::{Column, OutputQuantity};
use crate::record::{Record, Summary};

/// The covariance matrix of the estimates of one record, in the units of their standard deviations.
#[derive(Debug, Clone, PartialEq)]
pub struct CovarianceMatrix {
    names: Vec<Arc<str>>,
    entries: Vec<f64>,
}

impl CovarianceMatrix {
    /// Returns the name of each row and column, which is that of the estimate's standard deviation. The order is
    /// that of [`Record::estimates`].
    pub fn names(&self) -> &[Arc<str>] {
        &self.names
    }

    /// Returns the covariance of the estimates at two positions, if both exist and are determined.
    pub fn get(&self, row: usize, column: usize) -> Option<f64> {
        let size = self.names.len();
        (row < size && column < size)
            .then(|| self.entries[row * size + column])
            .filter(|entry| !entry.is_nan())
    }

    /// Returns all entries, row by row. The row and the column of an undetermined estimate hold NaN.
    pub fn as_slice(&self) -> &[f64] {
        &self.entries
    }
}

impl Estimator {
    /// Returns the record of the last epoch, or `None` before the first.
    pub fn record(&self) -> Option<&Record> {
        self.latest().map(|(_, record)| record)
    }

    /// Returns the latest record, with the filter from which it comes.
    fn latest(&self) -> Option<(&RunningFilter, &Record)> {
        match &self.skipped {
            Some(skipped) => Some((&skipped.filter, &skipped.record)),
            None => Some((self.running.as_deref()?, &self.record)),
        }
    }

    /// Returns the covariance of two estimates, in the units of their standard deviations, if both are determined.
    pub fn covariance(&self, first: &str, second: &str) -> Option<f64> {
        let gradient =
            |name: &str| self.outputs().find(|(it, _)| &*it.name == name || &*it.sd_name == name)?.1;
        self.latest()?.0.timeline.branch.state.filter.covariance(gradient(first)?, gradient(second)?)
    }

    /// Returns the covariance matrix of all estimates of the last record, or `None` before the first epoch.
    ///
    /// ```
    /// use seqadj::{Estimator, Setup, Time};
    ///
    /// // The parameter b is not observed, so it stays undetermined.
    /// let model = "kind = 'formula'
    ///     equations = ['y = a', 'z = b']
    ///     parameters = { a = {}, b = {} }
    ///     observed = { y.sd = 0.5, z.sd = 0.5 }";
    /// let setup = Setup::from_toml(model)?;
    /// let mut estimator = Estimator::new(&setup);
    /// estimator.update(&[setup.row(Time::from_seconds(0.0), [("y", 1.0)])?])?;
    /// let matrix = estimator.covariance_matrix().unwrap();
    /// assert_eq!(&*matrix.names()[0], "a");
    /// assert_eq!((matrix.get(0, 0), matrix.get(0, 1)), (Some(0.25), None));
    /// # Ok::<(), seqadj::Error>(())
    /// ```
    pub fn covariance_matrix(&self) -> Option<CovarianceMatrix> {
        let filter = &self.latest()?.0.timeline.branch.state.filter;
        let (names, gradients): (Vec<_>, Vec<_>) =
            self.outputs().map(|(it, gradient)| (it.sd_name.clone(), gradient)).unzip();
        let size = names.len();
        let mut entries = vec![f64::NAN; size * size];
        for row in 0..size {
            for column in 0..=row {
                let covariance =
                    gradients[row].zip(gradients[column]).and_then(|(a, b)| filter.covariance(a, b));
                entries[row * size + column] = covariance.unwrap_or(f64::NAN);
                entries[column * size + row] = entries[row * size + column];
            }
        }
        Some(CovarianceMatrix { names, entries })
    }

    /// Returns each output of the last record, with its gradient if it is determined.
    fn outputs(&self) -> impl Iterator<Item = (&OutputQuantity, Option<&[Term]>)> {
        let estimates = self.latest().into_iter().flat_map(|(running, record)| {
            running.outputs.checked(running.timeline.branch.state.filter.len()).zip(&record.estimates)
        });
        estimates
            .map(|((quantity, gradient), estimate)| (quantity, gradient.filter(|_| estimate.sd.is_some())))
    }

    /// Returns the estimates that an epoch without observations at `time` would give. The estimator does not
    /// change. The record has no tests, events, window or protection levels.
    ///
    /// ```
    /// use seqadj::{Estimator, Setup, Time};
    ///
    /// let setup = Setup::preset("vehicle")?;
    /// let mut estimator = Estimator::new(&setup);
    /// for (second, east) in [(0.0, 0.0), (1.0, 2.0)] {
    ///     estimator.update(&[setup.row(Time::from_seconds(second), [("east", east)])?])?;
    /// }
    /// let ahead = estimator.predict(Time::from_seconds(5.0))?;
    /// assert!((ahead.value("east").unwrap() - 10.0).abs() < 1e-9);
    /// # Ok::<(), seqadj::Error>(())
    /// ```
    pub fn predict(&self, time: Time) -> Result<Record, Error> {
        let Some(last) = self.record() else {
            return Err(Error::input("there is no epoch to predict from".into()));
        };
        let seconds = self.seconds_since_epoch(time, self.seconds_until(time)?);
        let (_, record) = self.look_ahead(self.config.system.schema().row(time), time, seconds, false);
        let stream = last.stream.clone();
        Ok(Record { stream, window: None, protection: None, is_between_samples: false, ..record })
    }

    /// Returns the counts so far, the variance factor, and what the residuals say about the stated noise.
    pub fn summary(&self) -> Summary {
        // A pseudo-observation is meant to be cautious, so it is named only if its residuals are too large.
        let diagnose = |(histogram, column): (&Option<Box<ResidualHistogram>>, &Column)| {
            histogram
                .as_ref()?
                .diagnose(&column.id)
                .filter(|found| column.is_observed() || found.scale > Some(1.0))
        };
        let diagnoses = self.histograms.iter().zip(self.config.columns.all.iter()).filter_map(diagnose);
        let state = self.running.as_ref().map(|running| &running.timeline.branch.state.nominal);
        let learnt_noise =
            state.map(|state| self.config.system.describe_learnt_noise(state)).unwrap_or_default();
        Summary { diagnoses: diagnoses.collect(), learnt_noise, ..self.counts() }
    }

    /// Returns the summary without its diagnoses and its learnt noise, which is faster.
    pub(crate) fn counts(&self) -> Summary {
        let mut summary = self.counts.clone();
        if let Some(running) = &self.running {
            let state = &running.timeline.branch.state;
            summary.sum_of_squares = (state.residuals.squares - state.pseudo_residuals.squares).max(0.0);
            summary.redundancy = state.residuals.redundancy.saturating_sub(state.pseudo_residuals.redundancy);
        }
        summary
    }
}
