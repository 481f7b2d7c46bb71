//! Words the verdict of a batch adjustment, which opens both the terminal output and the HTML page.

use std::fmt;

use crate::analysis::adjust::{Adjustment, Verdict};
use crate::base::number_text::{counted, three_digits, with_decimals};

impl Adjustment {
    /// Writes one sentence with the verdict, followed by indented lines with the counts and the global tests.
    pub(crate) fn write_verdict(&self, out: &mut dyn fmt::Write) -> fmt::Result {
        self.write_headline(out)?;
        self.write_counts(out)?;
        self.write_global_tests(out)
    }

    fn write_headline(&self, out: &mut dyn fmt::Write) -> fmt::Result {
        match self.verdict.passed {
            _ if !self.converged => {
                write!(
                    out,
                    "NOT CONVERGED after {} iterations: what follows is no solution",
                    self.iterations
                )?;
            }
            None => write!(out, "UNCHECKED: there is no redundancy, so no fault could show")?,
            Some(true) => write!(out, "PASSED: the residuals show no fault")?,
            Some(false) => write!(out, "FAILED: {}", self.reasons_for_failure().join(", and "))?,
        }
        if let Some(posterior) = self.posterior().filter(|_| self.converged) {
            let scales = self.variance_components.iter().map(|(_, component)| component.scale);
            let largest = scales.fold(0.0, f64::max) * posterior;
            write!(out, ", taking the stated sds up to {} times", three_digits(largest))?;
        }
        let rejected = self.observations.iter().filter(|observation| observation.rejected).count();
        if rejected > 0 {
            write!(out, ", with {rejected} rejected")?;
        }
        writeln!(
            out,
            ".{}",
            if self.undetermined.is_empty() { "" } else { " Some parameters are not determined." }
        )
    }

    fn reasons_for_failure(&self) -> Vec<String> {
        let mut reasons = Vec::new();
        if self.verdict.suspects > 0 {
            reasons.push(counted(self.verdict.suspects, "suspect value"));
        }
        if self.verdict.too_many_rejected {
            reasons.push("too much had to be left out to trust the rest".into());
        }
        if let Some((factor, [low, high])) = self.variance_factor.zip(self.verdict.variance_interval) {
            if factor > high {
                reasons.push("the residuals are larger than the sds allow".into());
            } else if factor < low {
                reasons.push("the residuals are smaller than the sds suggest".into());
            }
        }
        reasons
    }

    fn write_counts(&self, out: &mut dyn fmt::Write) -> fmt::Result {
        let used =
            self.observations.iter().filter(|observation| !observation.unused && !observation.rejected);
        let count = used.clone().count();
        let unchecked = used.filter(|observation| observation.is_unchecked()).count();
        let constraints = self.constraints.iter().filter(|constraint| !constraint.unused).count();
        writeln!(
            out,
            "  observations {count} ({unchecked} unchecked), constraints {constraints}, parameters {}, defect {}, redundancy {}, iterations {}",
            self.parameters.len(),
            self.defect,
            self.redundancy,
            self.iterations
        )
    }

    /// Writes the variance factor, the overall test and the limits on |w|. Without redundancy there are none.
    fn write_global_tests(&self, out: &mut dyn fmt::Write) -> fmt::Result {
        let Verdict { variance_interval, w_limit, w_critical, .. } = self.verdict;
        let Some(factor) = self.variance_factor else { return Ok(()) };
        write!(out, "  variance factor {}", three_digits(factor))?;
        if let Some([low, high]) = variance_interval {
            write!(out, " (95 % interval {} to {})", three_digits(low), three_digits(high))?;
        }
        writeln!(out)?;
        writeln!(
            out,
            "  overall test {} against {} by the B-method: {}",
            with_decimals(self.weighted_ssr, 2),
            with_decimals(self.overall_test.critical, 2),
            if self.overall_test.failed() { "fails" } else { "passes" }
        )?;
        write!(out, "  a single |w| fails above {w_critical:.2}")?;
        if let Some(limit) = w_limit.filter(|&limit| limit != w_critical) {
            write!(out, "; among so many, one is suspect above {limit:.2}")?;
        }
        writeln!(out)
    }
}
