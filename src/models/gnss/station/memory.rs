//! What a station keeps behind its parameters. It is all in the state, so that a window can be run again.

use super::aftermath::{self, Aftermath};
use super::scatter::{self, Scatter};
use crate::models::receiver::frame;

/// The steps that the usual one is a mean of.
const STEP_MEMORY: f64 = 20.0;
/// The entries that only `advance` needs. They come first.
const PRIVATE: usize = 6 + 3 + aftermath::SLOTS + 3 * scatter::SLOTS;
/// All entries but the last, which hold each term's value.
pub(super) const SLOTS: usize = PRIVATE + frame::SLOTS + 3;

pub(super) struct Memory<'a> {
    /// Seconds since the first epoch.
    pub elapsed: &'a mut f64,
    /// The usual step in seconds, and the steps so far.
    step: &'a mut f64,
    steps: &'a mut f64,
    /// The epochs, this one included, that a declared step still holds for; and whether it has a decay.
    pub declared: &'a mut f64,
    pub has_decay: &'a mut f64,
    /// Whether the last update was a jump, and the position before it.
    pub has_jumped: &'a mut f64,
    pub before: &'a mut [f64],
    pub aftermath: Aftermath<'a>,
    scatters: &'a mut [[f64; scatter::SLOTS]],
    pub frame: &'a mut [f64],
    pub scales: &'a mut [f64],
    pub terms: &'a mut [f64],
}

/// What the equations and the report need.
pub(super) struct Slopes<'a> {
    pub frame: &'a [f64],
    /// Each multiplies the stated sds of an axis.
    pub scales: &'a [f64],
    pub terms: &'a [f64],
}

impl<'a> Slopes<'a> {
    pub(super) fn in_slots(slots: &'a [f64]) -> Self {
        let (frame, rest) = slots[PRIVATE..].split_at(frame::SLOTS);
        let (scales, terms) = rest.split_at(3);
        Self { frame, scales, terms }
    }
}

impl<'a> Memory<'a> {
    pub(super) fn in_slots(mut slots: &'a mut [f64]) -> Self {
        let mut take = |length: usize| slots.split_off_mut(..length).unwrap_or_default();
        let [elapsed, step, steps, declared, has_decay, has_jumped] = [(); 6].map(|()| &mut take(1)[0]);
        let (before, aftermath) =
            (take(3), Aftermath::in_slots(&mut take(aftermath::SLOTS).as_chunks_mut().0[0]));
        let scatters = take(3 * scatter::SLOTS).as_chunks_mut().0;
        let (frame, scales) = (take(frame::SLOTS), take(3));
        Self {
            elapsed,
            step,
            steps,
            declared,
            has_decay,
            has_jumped,
            before,
            aftermath,
            scatters,
            frame,
            scales,
            terms: slots,
        }
    }

    pub(super) fn slopes(&self) -> Slopes<'_> {
        Slopes { frame: self.frame, scales: self.scales, terms: self.terms }
    }

    pub(super) fn scatter(&mut self, axis: usize) -> Scatter<'_> {
        Scatter::in_slots(&mut self.scatters[axis])
    }

    /// Lets `dt` seconds pass, and returns the usual step. A gap counts like a step of twice that.
    pub(super) fn pass(&mut self, dt: f64) -> f64 {
        *self.elapsed += dt;
        if dt > 0.0 {
            *self.steps += 1.0;
            let share = self.steps.min(STEP_MEMORY).recip();
            *self.step = if *self.steps == 1.0 {
                dt
            } else {
                *self.step * (dt / *self.step).clamp(0.1, 2.0).powf(share)
            };
        }
        self.step.max(f64::MIN_POSITIVE)
    }
}
