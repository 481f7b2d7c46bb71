//! Whether the stated noise fits the data, judged from the w-statistics in constant memory.

use std::fmt;
use std::sync::Arc;

use crate::persist::codec::stored;

/// |w| is counted in quarters of an octave, from 2⁻¹² to 2¹².
const BINS: usize = 96;
const FIRST_BIN: u64 = (1023 - 12) << 2;
/// The median of |w| for a unit normal.
const MEDIAN: f64 = 0.674_489_75;
const FEWEST: f64 = 30.0;

/// The residuals of one observed column. Medians and signs are used, so outliers do not sway them.
#[derive(Debug, Clone)]
pub(super) struct Fit {
    counts: [u32; BINS],
    last_sign: bool,
    /// Neighbours of equal sign, less neighbours of opposite sign.
    agreement: i64,
    total: u64,
}
stored!(Fit { counts, last_sign, agreement, total });

/// A sign that the noise stated for an observation, or for the motion, does not fit the data.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Diagnosis {
    /// The observation.
    pub id: Arc<str>,
    /// The spread of its residuals over the spread that the model expects, if that is clearly not 1.
    pub scale: Option<f64>,
    /// The correlation of each residual with the next, if that is clearly not 0.
    pub correlation: Option<f64>,
}

impl Fit {
    pub(super) fn new() -> Self {
        Self { counts: [0; BINS], last_sign: false, agreement: 0, total: 0 }
    }

    pub(super) fn add(&mut self, w: f64) {
        // The exponent and the first two bits of the mantissa.
        let bin = (w.abs().to_bits() >> 50).saturating_sub(FIRST_BIN).min(BINS as u64 - 1) as usize;
        if self.counts[bin] == u32::MAX {
            self.counts.iter_mut().for_each(|count| *count /= 2);
        }
        self.counts[bin] += 1;
        self.agreement += if (w > 0.0) == self.last_sign { 1 } else { -1 };
        (self.last_sign, self.total) = (w > 0.0, self.total + 1);
    }

    fn median(&self) -> f64 {
        let edge = |bin: usize| f64::from_bits((FIRST_BIN + bin as u64) << 50);
        let mut left = self.counts.iter().copied().map(f64::from).sum::<f64>() / 2.0;
        for (bin, count) in self.counts.iter().copied().map(f64::from).enumerate() {
            if left <= count {
                return edge(bin) + (edge(bin + 1) - edge(bin)) * left / count;
            }
            left -= count;
        }
        edge(BINS)
    }

    /// Each finding must be large enough to matter, and four of its own sds from what is expected.
    pub(super) fn diagnose(&self, id: &Arc<str>) -> Option<Diagnosis> {
        let n = Some(self.total as f64).filter(|&n| n >= FEWEST)?;
        let scale = self.median() / MEDIAN;
        let scale = (scale.ln().abs() > (4.0 * 1.17 / n.sqrt()).max(1.4_f64.ln())).then_some(scale);
        // For normal pairs, the mean product of the signs is (2/π)·asin(ρ).
        let signs = self.agreement as f64 / n;
        let correlation =
            (signs.abs() > (4.0 / n.sqrt()).max(0.2)).then(|| (signs * std::f64::consts::FRAC_PI_2).sin());
        (scale.is_some() || correlation.is_some()).then(|| Diagnosis { id: id.clone(), scale, correlation })
    }
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: residuals are ", self.id)?;
        match self.scale {
            // The histogram's ends.
            Some(1e3..) => out.write_str("over 1000 times larger than expected")?,
            Some(..1e-3) => out.write_str("over 1000 times smaller than expected")?,
            Some(scale) if scale > 1.0 => write!(out, "{scale:.1} times larger than expected")?,
            Some(scale) => write!(out, "{:.1} times smaller than expected", scale.recip())?,
            None => out.write_str("of the expected size")?,
        }
        if let Some(correlation) = self.correlation {
            write!(out, ", and correlate by {correlation:.2} from one to the next")?;
        }
        out.write_str(match (self.scale.map(|scale| scale > 1.0), self.correlation.map(|rho| rho > 0.0)) {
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
