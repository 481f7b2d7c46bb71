//! Renders the comparison with a reference trajectory, for the summary and the report of a replay.

use std::fmt;

use super::table::TextTable;
use crate::analysis::accuracy::{Accuracy, ReferenceMismatch};
use crate::base::number_text::{three_digits, with_decimals};

impl Accuracy {
    /// Returns the figures as a table, which has no rows if nothing could be compared.
    pub(crate) fn table(&self) -> TextTable {
        let header = [
            "positions",
            "direction",
            "count",
            "RMS error (m)",
            "largest (m)",
            "error ÷ stated sd",
            "within hpl or vpl",
        ];
        let mut table = TextTable::new(format!("Error against {}", self.reference), header);
        for (situation, both) in
            ["with fixes", "in outages", "at outage ends"].into_iter().zip(self.statistics())
        {
            for (direction, figures) in
                ["horizontal", "vertical"].into_iter().zip(both).filter(|(_, it)| it.count > 0)
            {
                // The share is rounded down, so that 100 % means that every error was within its level.
                let within = figures
                    .share_within_level()
                    .map(|share| format!("{:.1} %", (1000.0 * share).floor() / 10.0));
                table.row([
                    situation.into(),
                    direction.into(),
                    figures.count.to_string(),
                    three_digits(figures.rms()),
                    three_digits(figures.largest),
                    with_decimals(figures.ratio_to_sd(), 2),
                    within.unwrap_or_default(),
                ]);
            }
        }
        table
    }

    /// Explains why there are no figures, if there are none.
    pub(crate) fn failure(&self) -> Option<String> {
        let name = &self.reference;
        let kind = |is_global| if is_global { "lat and lon" } else { "east and north" };
        let cause = match self.mismatch()? {
            ReferenceMismatch::NoEstimate => {
                "the states hold no position; check the model, and any stream name before the file's name"
                    .into()
            }
            ReferenceMismatch::Coordinates { is_reference_global } => format!(
                "it has {}, but the states have {}; give a reference in the coordinates of the states",
                kind(is_reference_global),
                kind(!is_reference_global)
            ),
            ReferenceMismatch::Times { estimates, reference } => format!(
                "its times start at {reference}, and those of the states at {estimates}. They must overlap, with the same time stamps unless either has steps of at most 0.25 s; give a time scale or a shift as in {name}@gps or {name}@-0.5"
            ),
        };
        Some(format!("no estimate could be compared with {name}: {cause}"))
    }
}

impl fmt::Display for Accuracy {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.failure() {
            Some(failure) => writeln!(out, "{failure}"),
            None => write!(out, "{}", self.table()),
        }
    }
}
