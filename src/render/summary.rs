//! Renders the summary of a stream, and its diagnoses of the stated noise, as text.

use std::fmt;

use crate::base::number_text::counted;
use crate::record::{Diagnosis, Summary};

/// The number of diagnoses that a summary prints.
const MAX_PRINTED_DIAGNOSES: usize = 20;

impl fmt::Display for Summary {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            out,
            "{}, {}, {} rejected ({:.2} %), {}, {}, {}",
            counted(self.epochs, "epoch"),
            counted(self.observations, "observation"),
            self.rejected,
            100.0 * self.rejected as f64 / self.observations.max(1) as f64,
            counted(self.outliers, "outlier event"),
            counted(self.slips, "slip"),
            counted(self.resets, "reset"),
        )?;
        let counters = [
            (self.limits, "limit alarm"),
            (self.drifts, "drift alarm"),
            (self.refused, "refused value"),
            (self.wild, "wild time stamp"),
            (self.late, "late row"),
            (self.repeated, "repeated row"),
            (self.stale, "repeated IMU reading"),
            (self.gaps, "time gap"),
        ];
        let nonzero = counters.into_iter().filter(|&(count, _)| count > 0);
        let incidents = Vec::from_iter(nonzero.map(|(count, noun)| counted(count, noun)));
        if !incidents.is_empty() {
            writeln!(out, "{}", incidents.join(", "))?;
        }
        if self.unused > 0 {
            writeln!(
                out,
                "{} not used: too few satellites to start, no alignment yet, a faulty IMU, or a repeated fix",
                counted(self.unused, "reading")
            )?;
        }
        if let Some(factor) = self.variance_factor() {
            let factor =
                if (1e-3..1e5).contains(&factor) { format!("{factor:.3}") } else { format!("{factor:.2e}") };
            let misfit = self.misfit().map(|misfit| format!("; {misfit}")).unwrap_or_default();
            let colon = if self.diagnoses.is_empty() { "" } else { ":" };
            writeln!(out, "variance factor {factor}, redundancy {}{misfit}{colon}", self.redundancy)?;
        }
        for diagnosis in self.diagnoses.iter().take(MAX_PRINTED_DIAGNOSES) {
            writeln!(out, "  {diagnosis}")?;
        }
        for phrase in &self.learnt_noise {
            writeln!(out, "learnt: {phrase}")?;
        }
        Ok(())
    }
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: residuals are ", self.id)?;
        match self.scale {
            // The histogram of the residuals ends near these factors.
            Some(1e3..) => out.write_str("over 1000 times larger than expected")?,
            Some(..1e-3) => out.write_str("over 1000 times smaller than expected")?,
            Some(scale) if scale > 1.0 => write!(out, "{scale:.1} times larger than expected")?,
            Some(scale) => write!(out, "{:.1} times smaller than expected", scale.recip())?,
            None => out.write_str("of the expected size")?,
        }
        if let Some(correlation) = self.correlation {
            write!(out, ", and correlate by {correlation:.2} from one to the next")?;
        }
        // Each is `None` if the residuals are as expected in that respect.
        let are_too_large = self.scale.map(|scale| scale > 1.0);
        let correlate_positively = self.correlation.map(|correlation| correlation > 0.0);
        out.write_str(match (are_too_large, correlate_positively) {
            (Some(true), Some(true)) => {
                "; a sensor has a lasting fault or drifts, or there is more motion than the model allows"
            }
            (Some(true), _) => "; the stated sd is too small",
            (Some(false), Some(true)) => {
                "; the values are smoother than their sd says, as after a receiver's own filter"
            }
            (Some(false), None) => "; the stated sd and the motion's noise are too large",
            (_, Some(false)) => "; the motion's noise is too large against the sd",
            (None, _) => "; the errors drift, or there is more motion than the model allows",
        })
    }
}
