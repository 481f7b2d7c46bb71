//! Renders the result of noise tuning: the settings before and after, and the whiteness tests.

use std::fmt;

use crate::analysis::tune::outages::OUTAGE_SECONDS;
use crate::analysis::tune::{SettingOutcome, TunedSetting, Tuning, Whiteness};
use crate::base::number_text::three_digits;
use crate::record::Summary;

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
            let TunedSetting { name, before, value, relative_sd, outcome } = setting;
            write!(out, "{name:width$}  {before:>10?}  {value:>10?}  ")?;
            match outcome {
                SettingOutcome::Estimated => writeln!(out, "± {:.1} %", 100.0 * relative_sd)?,
                SettingOutcome::Undetermined => {
                    writeln!(out, "kept: not determined, and the log allows the start value")?;
                }
                SettingOutcome::Bounded if value < before => writeln!(
                    out,
                    "at its floor: the log rules out the start value, and cannot tell smaller values apart"
                )?,
                SettingOutcome::Bounded => writeln!(
                    out,
                    "at least this: the log rules out the start value, and cannot tell larger values apart"
                )?,
                SettingOutcome::Collapsed => writeln!(
                    out,
                    "kept: the log shows no such noise, down to a millionth of the start value; if it is even smaller, start lower"
                )?,
                SettingOutcome::Discarded => writeln!(out, "kept: the tuned model predicts worse")?,
                SettingOutcome::Unobservable => {
                    writeln!(
                        out,
                        "kept: errors that last do not show in a log; if they are white, set correlated_share = 0"
                    )?;
                }
                SettingOutcome::KeptForOutages => {
                    writeln!(out, "kept: the estimate would increase the error in outages")?
                }
            }
        }
        let gain = self.prediction_gain;
        if gain < 0.0 {
            writeln!(
                out,
                "the model is unchanged, because the tuned settings predict this log worse than the start values (log score {} per value)",
                three_digits(gain)
            )?;
        } else if gain > 0.0 {
            writeln!(
                out,
                "the new settings predict this log better (log score +{} per value)",
                three_digits(gain)
            )?;
        }
        if let Some([before, after]) = self.outage_errors.map(|errors| errors.map(three_digits)) {
            writeln!(
                out,
                "after {OUTAGE_SECONDS} s without fixes, the horizontal RMS error was {before} m, and is now {after} m"
            )?;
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
