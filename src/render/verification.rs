//! Renders a verification as a table with a verdict.

use std::fmt;

use crate::analysis::verify::{Comparison, Verification};

impl fmt::Display for Verification {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width =
            self.comparisons.iter().map(|comparison| comparison.name.chars().count()).max().unwrap_or(0);
        let number = |value: Option<f64>| match value {
            None => "undetermined".into(),
            Some(value) if value.fract() == 0.0 && value.abs() < 1e12 => value.to_string(),
            Some(value) if (1e-3..1e7).contains(&value.abs()) => format!("{value:.10}"),
            Some(value) => format!("{value:.10e}"),
        };
        writeln!(out, "{:width$}  {:>19}  {:>19}  difference  tolerance", "", "recursive", "batch")?;
        for Comparison { name, recursive, batch, difference, tolerance, passed } in &self.comparisons {
            let (recursive, batch, verdict) =
                (number(*recursive), number(*batch), if *passed { "ok" } else { "FAILED" });
            let difference = difference.map_or("-".into(), |difference| format!("{difference:.1e}"));
            writeln!(
                out,
                "{name:width$}  {recursive:>19}  {batch:>19}  {difference:>10}  {tolerance:>9.1e}  {verdict}"
            )?;
        }
        let verdict =
            if self.passed { "Passed: the recursion equals" } else { "FAILED: these numbers differ from" };
        write!(
            out,
            "{verdict} the batch solution of {} epochs and {} observations.",
            self.epochs, self.observations
        )
    }
}
