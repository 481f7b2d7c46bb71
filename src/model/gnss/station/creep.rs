//! Room for the motion that follows a large earthquake.
//!
//! Afterslip slows down about as A/(t + τ), with A some share of the earthquake's offset. Neither is
//! known, so the trend is loosened by as much: by A/τ at once, and then by a noise of the spectral
//! density A²/(t + τ)³. The trend follows the creep, and stiffens again as that dies down.

use super::DAY;

/// τ, in seconds.
const ONSET: f64 = 2.0 * DAY;
/// Creep after a smaller horizontal offset hides in the noise, and is not worth the trend. Metres.
const SMALLEST: f64 = 0.02;
const REMEMBERED: usize = 4;

/// The entries that it takes in the state: for each earthquake, A and t.
pub(super) const SLOTS: usize = 2 * REMEMBERED;

/// Notes a horizontal `offset`, of which the `share` may follow. Returns the variance to add to each rate.
pub(super) fn begin(slots: &mut [f64], offset: f64, share: f64) -> f64 {
    let amplitude = share * (offset - SMALLEST).max(0.0);
    // Against what a new one is compared: the speed that each will have a month from now.
    let speed = |[amplitude, age]: &[f64; 2]| amplitude / (age + 30.0 * DAY);
    let weakest = slots.as_chunks_mut().0.iter_mut().min_by(|a, b| speed(a).total_cmp(&speed(b)));
    if let Some(weakest) = weakest.filter(|weakest| speed(weakest) < speed(&[amplitude, 0.0])) {
        *weakest = [amplitude, 0.0];
    }
    (amplitude / ONSET).powi(2)
}

/// Moves on by `dt` seconds, and returns the mean spectral density over that step, in m²/s³.
pub(super) fn advance(slots: &mut [f64], dt: f64) -> f64 {
    let density = |[amplitude, age]: &mut [f64; 2]| {
        let (from, to) = (*age + ONSET, *age + ONSET + dt);
        *age += dt;
        (*amplitude / (from * to)).powi(2) * (from + to) / 2.0
    };
    slots.as_chunks_mut().0.iter_mut().map(density).sum()
}
