//! The Ljung-Box test of whether innovations are white, which tells whether tuned settings describe the
//! log.

use std::sync::Arc;

use crate::math::stats::chi_square;

/// The test sums the autocorrelations at the lags from 1 to this number of values.
const LAGS: usize = 10;
/// The false-alarm probability of the test.
const ALPHA: f64 = 0.001;

/// The whiteness test of one observed column under the tuned settings.
///
/// It uses the normalised innovations: the observed minus the predicted values, each divided by its
/// standard deviation.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Whiteness {
    /// The name of the observation.
    pub id: Arc<str>,
    /// The number of innovations.
    pub count: usize,
    /// The root mean square of the normalised innovations, which should be 1.
    pub rms: f64,
    /// The lag, from 1 to 10, with the strongest autocorrelation.
    pub lag: usize,
    /// The autocorrelation at `lag`.
    pub correlation: f64,
    /// The probability that white noise would be at least as strongly correlated over the ten lags.
    pub p_value: f64,
}

impl Whiteness {
    /// Tests a series of normalised innovations. Returns `None` if it is too short or all zero.
    pub(super) fn of(id: &Arc<str>, values: &[f64]) -> Option<Self> {
        let (n, squares) = (values.len() as f64, values.iter().map(|e| e * e).sum::<f64>());
        if values.len() <= 2 * LAGS || squares == 0.0 {
            return None;
        }
        let autocorrelation =
            |lag: usize| (lag, values.iter().zip(&values[lag..]).map(|(a, b)| a * b).sum::<f64>() / squares);
        let correlations: Vec<(usize, f64)> = (1..=LAGS).map(autocorrelation).collect();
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

    /// Whether the innovations pass the test, whose false-alarm probability is 0.001.
    pub fn is_white(&self) -> bool {
        self.p_value > ALPHA
    }
}
