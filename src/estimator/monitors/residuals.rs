//! Judges whether the stated noise fits the data, from the w-statistics (standardised residuals) of each column and
//! in constant memory.
//!
//! The judgement uses the median of |w| and the signs of neighbouring values, so outliers do not sway it.

use std::sync::Arc;

use crate::estimator::step::StepOutcome;
use crate::record::Diagnosis;

/// |w| is counted in bins of a quarter of an octave, from 2⁻¹² to 2¹².
pub(crate) const HISTOGRAM_BINS: usize = 96;

/// The bits of an `f64` below its exponent and the first two bits of its mantissa, which together name a bin.
const BITS_BELOW_BIN: u32 = 50;

/// The bits that name the first bin, which begins at 2⁻¹².
const FIRST_BIN: u64 = (1023 - 12) << 2;

/// The median of |w| for a standard normal w.
const NORMAL_MEDIAN: f64 = 0.674_489_75;

/// The standard deviation of the logarithm of that median, times the square root of the number of values.
const MEDIAN_RELATIVE_SD: f64 = 1.17;

/// When a misfit is reported. The values are judgements of what is worth a user's attention.
struct DiagnosisOptions {
    min_values: f64,
    /// A finding must lie this many of its own standard deviations from what is expected.
    min_significance_sds: f64,
    /// The least factor, above 1, by which the residuals must be too large or too small.
    min_scale_factor: f64,
    /// The least mean product of neighbouring signs, from 0 to 1.
    min_sign_correlation: f64,
}

const OPTIONS: DiagnosisOptions = DiagnosisOptions {
    min_values: 30.0,
    min_significance_sds: 4.0,
    min_scale_factor: 1.4,
    min_sign_correlation: 0.2,
};

/// The w-statistics of one column so far.
#[derive(Debug, Clone)]
pub(crate) struct ResidualHistogram {
    pub counts: [u32; HISTOGRAM_BINS],
    pub was_last_positive: bool,
    /// The number of neighbours with equal signs minus the number with opposite signs.
    pub sign_agreement: i64,
    pub total: u64,
}

impl Default for ResidualHistogram {
    fn default() -> Self {
        Self { counts: [0; HISTOGRAM_BINS], was_last_positive: false, sign_agreement: 0, total: 0 }
    }
}

/// Adds the w-statistics of a step to the `histograms`, of which there is one for each column that was tested.
pub(in crate::estimator) fn add_step(
    histograms: &mut [Option<Box<ResidualHistogram>>],
    outcome: &StepOutcome,
) {
    let mut add = |column: usize, w: Option<f64>| {
        if let Some(w) = w {
            histograms[column].get_or_insert_default().add(w);
        }
    };
    // A value that was used is judged after the adaptation, when another value's fault no longer shows in it.
    let update = &outcome.update;
    for (index, (equation, &is_used)) in update.prefit.headers().zip(&update.used).enumerate() {
        if is_used && !outcome.outliers.downweighted.contains(&index) {
            add(equation.column, update.whitened.w(index));
        }
    }
    for rejected in outcome.tests.observations.iter().filter(|observation| observation.rejected) {
        add(rejected.cell.1, rejected.w);
    }
}

impl ResidualHistogram {
    fn add(&mut self, w: f64) {
        let bin = (w.abs().to_bits() >> BITS_BELOW_BIN)
            .saturating_sub(FIRST_BIN)
            .min(HISTOGRAM_BINS as u64 - 1) as usize;
        if self.counts[bin] == u32::MAX {
            self.counts = self.counts.map(|count| count / 2);
        }
        self.counts[bin] += 1;
        self.sign_agreement =
            self.sign_agreement.wrapping_add(2 * i64::from((w > 0.0) == self.was_last_positive) - 1);
        self.was_last_positive = w > 0.0;
        self.total = self.total.saturating_add(1);
    }

    /// Returns the median of |w|, interpolated within its bin.
    fn median(&self) -> f64 {
        let lower_edge = |bin: usize| f64::from_bits((FIRST_BIN + bin as u64) << BITS_BELOW_BIN);
        let mut remaining = self.counts.iter().copied().map(f64::from).sum::<f64>() / 2.0;
        for (bin, count) in self.counts.iter().copied().map(f64::from).enumerate() {
            if remaining <= count {
                return lower_edge(bin) + (lower_edge(bin + 1) - lower_edge(bin)) * remaining / count;
            }
            remaining -= count;
        }
        lower_edge(HISTOGRAM_BINS)
    }

    /// Returns how the residuals of the observation called `id` differ from white noise of the stated size, if
    /// the difference is both significant and large enough to matter.
    pub(in crate::estimator) fn diagnose(&self, id: &Arc<str>) -> Option<Diagnosis> {
        let count = Some(self.total as f64).filter(|&count| count >= OPTIONS.min_values)?;
        let scale = self.median() / NORMAL_MEDIAN;
        let significant_log_scale = OPTIONS.min_significance_sds * MEDIAN_RELATIVE_SD / count.sqrt();
        let scale =
            (scale.ln().abs() > significant_log_scale.max(OPTIONS.min_scale_factor.ln())).then_some(scale);
        // For normal pairs with the correlation ρ, the mean product of the signs is (2/π) · asin(ρ).
        let signs = self.sign_agreement as f64 / count;
        let is_correlated =
            signs.abs() > (OPTIONS.min_significance_sds / count.sqrt()).max(OPTIONS.min_sign_correlation);
        let correlation = is_correlated.then(|| (signs * std::f64::consts::FRAC_PI_2).sin());
        (scale.is_some() || correlation.is_some()).then(|| Diagnosis { id: id.clone(), scale, correlation })
    }
}
