//! Whether innovations are white, by Ljung and Box's test.

use std::sync::Arc;

use crate::math::stats::chi_square;

const LAGS: usize = 10;
/// The size of the test.
const ALPHA: f64 = 0.001;

/// The predicted residuals of one observation, each over its sd, under the tuned settings.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Whiteness {
    /// The observation.
    pub id: Arc<str>,
    /// Their number.
    pub count: usize,
    /// Their root mean square, which should be 1.
    pub rms: f64,
    /// The lag, of 1 to 10, at which they correlate most.
    pub lag: usize,
    /// That correlation.
    pub correlation: f64,
    /// How often white noise would correlate as much over the ten lags.
    pub p_value: f64,
}

impl Whiteness {
    /// `None` for too few to tell.
    pub(super) fn of(id: &Arc<str>, values: &[f64]) -> Option<Self> {
        let (n, squares) = (values.len() as f64, values.iter().map(|e| e * e).sum::<f64>());
        if values.len() <= 2 * LAGS || squares == 0.0 {
            return None;
        }
        let at =
            |lag: usize| (lag, values.iter().zip(&values[lag..]).map(|(a, b)| a * b).sum::<f64>() / squares);
        let correlations: Vec<(usize, f64)> = (1..=LAGS).map(at).collect();
        // Q = n(n + 2) Σ rₖ²/(n − k)
        let statistic =
            n * (n + 2.0) * correlations.iter().map(|&(lag, r)| r * r / (n - lag as f64)).sum::<f64>();
        let (lag, correlation) = correlations.into_iter().max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()))?;
        let p_value = chi_square::ln_tail(statistic, LAGS).exp();
        Some(Self {
            id: id.clone(),
            count: values.len(),
            rms: (squares / n).sqrt(),
            lag,
            correlation,
            p_value,
        })
    }

    /// Whether they pass the test, whose size is 0.001.
    pub fn is_white(&self) -> bool {
        self.p_value > ALPHA
    }
}
