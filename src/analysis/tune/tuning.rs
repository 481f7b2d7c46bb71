//! What tuning has found.

use std::fmt;

use super::Whiteness;
use super::search::VAGUE;
use crate::estimator::Summary;

/// The outcome of [`Tuner::tune`](crate::Tuner::tune). Its `Display` is a report for people.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Tuning {
    /// The model file with the new values, and its comments as they were.
    pub text: String,
    /// The settings that were not held, and that have an effect on the log.
    pub settings: Vec<TunedSetting>,
    /// For each observation with enough values.
    pub residuals: Vec<Whiteness>,
    /// For each stream, what was tuned from and what was left out of it.
    pub summaries: Vec<Summary>,
    /// Whether the search came to rest.
    pub converged: bool,
}

/// One noise setting.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct TunedSetting {
    /// Its path in the file, such as `parameters.x.noise`.
    pub name: String,
    /// Its value in the file.
    pub before: f64,
    /// Its estimate.
    pub value: f64,
    /// The sd of that estimate, over the estimate.
    pub relative_sd: f64,
}

impl TunedSetting {
    /// Whether it is known to within half of itself.
    pub fn is_determined(&self) -> bool {
        self.relative_sd <= VAGUE
    }
}

impl fmt::Display for Tuning {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sum = |of: fn(&Summary) -> u64| self.summaries.iter().map(of).sum::<u64>();
        writeln!(
            out,
            "tuned from {} epochs and {} values; rejected: {}; slips and resets: {}",
            sum(|summary| summary.epochs),
            sum(|summary| summary.observations),
            sum(|summary| summary.rejected),
            sum(|summary| summary.slips + summary.resets),
        )?;
        let width = self.settings.iter().map(|setting| setting.name.chars().count()).max().unwrap_or(0);
        writeln!(out, "{:width$}  {:>10}  {:>10}", "", "before", "after")?;
        for setting in &self.settings {
            let TunedSetting { name, before, value, relative_sd } = setting;
            write!(out, "{name:width$}  {before:>10?}  {value:>10?}  ")?;
            match 100.0 * relative_sd {
                percent if setting.is_determined() => writeln!(out, "± {percent:.1} %")?,
                percent if percent < 200.0 => writeln!(out, "± {percent:.0} %: poorly determined")?,
                _ => writeln!(out, "not determined: the log cannot tell it from 0, or from another setting")?,
            }
        }
        for residuals in &self.residuals {
            let Whiteness { id, rms, lag, correlation, p_value, .. } = residuals;
            let verdict = if residuals.is_white() { "white" } else { "NOT white" };
            writeln!(
                out,
                "{id}: residuals are {verdict} (p = {p_value:.3}); rms {rms:.2}, largest correlation {correlation:.2} at lag {lag}"
            )?;
        }
        if !self.residuals.iter().all(Whiteness::is_white) {
            writeln!(
                out,
                "the log has something that these settings cannot describe, so false slips may exceed their rate"
            )?;
        }
        if !self.converged {
            writeln!(out, "the search had not come to rest; tune the new file again, or hold some settings")?;
        }
        Ok(())
    }
}
