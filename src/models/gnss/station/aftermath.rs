//! Loosens the trend after slips, so that motion which goes on is followed, and is no chain of slips.
//!
//! Afterslip slows down about as A/(t + τ), with A some share of the earthquake's offset. Neither is
//! known, so the trend is loosened by as much: by A/τ at once, and then by a noise of the spectral
//! density A²/(t + τ)³. It follows the creep, and stiffens again as that dies down.
//!
//! Slips that keep going one way, as on a volcano or a landslide, are a new trend.

use nalgebra::Vector3;

use super::DAY;

/// τ, in seconds.
const ONSET: f64 = 2.0 * DAY;
/// Creep after a smaller offset hides in the noise, and is not worth the trend. Metres.
const SMALLEST: f64 = 0.02;
/// No earthquake moves a station further. Metres.
const LARGEST: f64 = 30.0;
/// A slip that leaves less than this share of those before it has undone them.
const UNDONE: f64 = 0.2;
/// The earthquakes that are remembered.
const QUAKES: usize = 4;
/// So many slips make a chain, if each is within `NEAR` usual steps of the last and goes the
/// chain's way to a cosine of `ALONG`. One that does not takes one off, so waves make no chain.
const CHAIN: f64 = 4.0;
const ALONG: f64 = 0.7;
const NEAR: f64 = 200.0;

/// The entries that it takes in the state.
pub(super) const SLOTS: usize = 5 + 2 * QUAKES;

pub(super) struct Aftermath<'a> {
    /// The slips in the latest chain, the seconds since its last, and the sum of their offsets.
    links: &'a mut f64,
    since: &'a mut f64,
    way: [&'a mut f64; 3],
    /// For each, A and t.
    quakes: &'a mut [[f64; 2]],
}

impl<'a> Aftermath<'a> {
    pub(super) fn in_slots(slots: &'a mut [f64; SLOTS]) -> Self {
        let [links, since, north, east, up, quakes @ ..] = slots;
        Self { links, since, way: [north, east, up], quakes: quakes.as_chunks_mut().0 }
    }

    /// Notes a slip's `offset` north, east and up, of which the share `creep` may follow.
    /// Returns the variance to add to each axis's rate.
    pub(super) fn note(&mut self, mut offset: Vector3<f64>, creep: f64, step: f64) -> Vector3<f64> {
        // Heights are the noisier, and are what a change of antenna shifts.
        offset.z /= 2.0;
        let is_near = *self.since < NEAR * step;
        let way = Vector3::from_fn(|k, _| f64::from(is_near) * *self.way[k]);
        if offset.norm() > LARGEST {
            return Vector3::zeros();
        }
        if (way + offset).norm() < UNDONE * way.norm() {
            let (since, quakes) = (*self.since, self.quakes.iter_mut());
            quakes.filter(|quake| quake[1] <= since).for_each(|quake| *quake = [0.0; 2]);
            self.way.iter_mut().for_each(|slot| **slot = 0.0);
            return Vector3::zeros();
        }
        let goes_on = offset.dot(&way) > ALONG * offset.norm() * way.norm();
        *self.links = (f64::from(is_near) * *self.links + if goes_on { 1.0 } else { -1.0 }).max(1.0);
        let speed = if *self.links >= CHAIN { offset.norm() / self.since.max(step) } else { 0.0 };
        self.way.iter_mut().zip(&(way + offset)).for_each(|(slot, way)| **slot = *way);
        *self.since = 0.0;

        let amplitude = creep * (offset.norm() - SMALLEST).max(0.0);
        // It takes the place of the one that will be slowest a month from now.
        let later = |[amplitude, age]: &[f64; 2]| amplitude / (age + 30.0 * DAY);
        let weakest = self.quakes.iter_mut().min_by(|a, b| later(a).total_cmp(&later(b)));
        if let Some(weakest) = weakest.filter(|weakest| later(weakest) < later(&[amplitude, 0.0])) {
            *weakest = [amplitude, 0.0];
        }
        Vector3::new(1.0, 1.0, 4.0) * speed * speed + Vector3::repeat((amplitude / ONSET).powi(2))
    }

    /// Moves on by `dt` seconds, and returns the creep's mean spectral density over that step, in m²/s³.
    pub(super) fn advance(&mut self, dt: f64) -> f64 {
        *self.since += dt;
        let density = |[amplitude, age]: &mut [f64; 2]| {
            let (from, to) = (*age + ONSET, *age + ONSET + dt);
            *age += dt;
            (*amplitude / (from * to)).powi(2) * (from + to) / 2.0
        };
        self.quakes.iter_mut().map(density).sum()
    }
}
