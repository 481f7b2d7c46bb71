//! Renders the result of noise tuning: the settings before and after, and the whiteness tests.

use std::fmt;

use crate::analysis::tune::{TunedSetting, Tuning, Whiteness};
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
