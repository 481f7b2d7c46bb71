//! The verdict in words.

use std::fmt;

use crate::analysis::adjust::{Adjustment, Verdict};
use crate::base::number_text::{counted, three_digits, with_decimals};

impl Adjustment {
    /// A sentence, and then a line for each group of facts.
    pub(crate) fn write_verdict(&self, out: &mut dyn fmt::Write) -> fmt::Result {
        let Verdict { passed, variance_interval, w_limit, suspects, w_critical, .. } = self.verdict;
        let rejected = self.observations.iter().filter(|observation| observation.rejected).count();
        let mut findings = Vec::new();
        if suspects > 0 {
            findings.push(counted(suspects, "suspect value"));
        }
        if self.verdict.too_many_rejected {
            findings.push("too much had to be left out to trust the rest".into());
        }
        match self.variance_factor.zip(variance_interval) {
            Some((factor, [_, high])) if factor > high => {
                findings.push("the residuals are larger than the sds allow".into())
            }
            Some((factor, [low, _])) if factor < low => {
                findings.push("the residuals are smaller than the sds suggest".into())
            }
            _ => {}
        }
        match passed {
            _ if !self.converged => write!(
                out,
                "NOT CONVERGED after {} iterations: what follows is no solution",
                self.iterations
            )?,
            None => write!(out, "UNCHECKED: there is no redundancy, so no fault could show")?,
            Some(true) => write!(out, "PASSED: the residuals show no fault")?,
            Some(false) => write!(out, "FAILED: {}", findings.join(", and "))?,
        }
        if let Some(factor) = self.variance_factor.filter(|_| self.converged && variance_interval.is_none()) {
            let largest =
                self.variance_components.iter().map(|pair| pair.1.scale).fold(0.0, f64::max) * factor.sqrt();
            write!(out, ", taking the stated sds up to {} times", three_digits(largest))?;
        }
        if rejected > 0 {
            write!(out, ", with {rejected} rejected")?;
        }
        writeln!(
            out,
            ".{}",
            if self.undetermined.is_empty() { "" } else { " Some parameters are not determined." }
        )?;

        let used =
            self.observations.iter().filter(|observation| !observation.unused && !observation.rejected);
        let (count, unchecked) =
            (used.clone().count(), used.filter(|observation| observation.is_unchecked()).count());
        let constraints = self.constraints.iter().filter(|constraint| !constraint.unused).count();
        writeln!(
            out,
            "  observations {count} ({unchecked} unchecked), constraints {constraints}, parameters {}, defect {}, redundancy {}, iterations {}",
            self.parameters.len(),
            self.defect,
            self.redundancy,
            self.iterations
        )?;
        let Some(factor) = self.variance_factor else { return Ok(()) };

        let interval = variance_interval
            .map(|[low, high]| format!(" (95 % interval {} to {})", three_digits(low), three_digits(high)));
        writeln!(out, "  variance factor {}{}", three_digits(factor), interval.unwrap_or_default())?;
        let (critical, outcome) = (
            with_decimals(self.overall_test.critical, 2),
            if self.overall_test.failed() { "fails" } else { "passes" },
        );
        writeln!(
            out,
            "  overall test {} against {critical} by the B-method: {outcome}",
            with_decimals(self.weighted_ssr, 2)
        )?;
        let limit = w_limit.map(|limit| format!("; among so many, one is suspect above {limit:.2}"));
        writeln!(
            out,
            "  a single |w| fails above {w_critical:.2}{}",
            limit.filter(|_| w_limit != Some(w_critical)).unwrap_or_default()
        )
    }
}
