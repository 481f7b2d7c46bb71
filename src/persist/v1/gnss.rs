//! Converts the version-1 state of an antenna or a station.
//!
//! The stored vector holds the parameters, and then the model's other data as further numbers, flags and
//! counters included. The order in which the functions here read those numbers is the version-1 format.

use super::declared_variables;
use crate::model::{DynSystem, NominalState, Opaque, System, VariableEditor};
use crate::models::gnss::GnssInput;
use crate::models::gnss::antenna::{AntennaState, AntennaSystem, add_clocks};
use crate::models::gnss::station::StationSystem;
use crate::models::gnss::station::interval::TypicalInterval;
use crate::models::gnss::station::noise_estimator::NoiseEstimator;
use crate::models::gnss::station::postseismic::{Afterslip, Postseismic};
use crate::models::gnss::station::state::{RecentStep, StationState};
use crate::models::receiver::fix_errors::FixErrors;
use crate::models::receiver::frame::{LevelFrame, LevelFrameAxes};
use crate::models::receiver::systems::{ClockRole, ObservedSystems};

/// The part of a stored vector that has not been read yet.
struct GnssSlots<'a>(&'a [f64]);

impl<'a> GnssSlots<'a> {
    fn slice(&mut self, length: usize) -> Option<&'a [f64]> {
        self.0.split_off(..length)
    }

    fn array<const N: usize>(&mut self) -> Option<[f64; N]> {
        self.slice(N)?.try_into().ok()
    }

    fn pairs<const N: usize>(&mut self) -> Option<[[f64; 2]; N]> {
        self.slice(2 * N)?.as_chunks().0.try_into().ok()
    }
}

/// Converts the stored vector `own`. `variant` is the stored kind of input: 0 for local fixes, 1 for global
/// fixes and 2 for pseudoranges. Returns `None` if `system` is no GNSS model, or if the vector does not fit it.
pub(super) fn state(system: &dyn DynSystem, variant: usize, own: &[f64]) -> Option<NominalState> {
    let input = *[GnssInput::LocalFixes, GnssInput::GlobalFixes, GnssInput::Pseudoranges].get(variant)?;
    let mut slots = GnssSlots(own);
    let state = match system.downcast::<AntennaSystem>() {
        Some(system) => antenna(system, input, &mut slots)?,
        None => station(system.downcast()?, input, &mut slots)?,
    };
    slots.0.is_empty().then_some(state)
}

/// Builds a frame from its vertical and its first axis. A vertical of zero means that there is no frame.
fn frame(up: [f64; 3], first_axis: [f64; 3]) -> Option<LevelFrame> {
    (up != [0.0; 3]).then(|| LevelFrameAxes { up, first_axis }.into())
}

fn antenna(system: &AntennaSystem, input: GnssInput, slots: &mut GnssSlots<'_>) -> Option<NominalState> {
    let declared = system.schema().variable_count();
    let mut variables = declared_variables(system.schema(), slots.slice(declared)?)?;
    let mut state = AntennaState {
        input,
        frame: None,
        satellite_systems: ObservedSystems::default(),
        fix_errors: FixErrors::after_white_fixes(),
    };
    if input == GnssInput::Pseudoranges {
        if !add_clocks(&mut VariableEditor::new(&mut variables, &mut Vec::new())) {
            return None;
        }
        let clocks = &mut variables.values_mut()[declared..];
        clocks.copy_from_slice(slots.slice(clocks.len())?);
    }
    if input != GnssInput::LocalFixes {
        state.frame = frame(slots.array()?, slots.array()?);
    }
    if input == GnssInput::Pseudoranges {
        state.satellite_systems.roles = slots.array::<7>()?.map(|role| match role {
            1.0 => ClockRole::Reference,
            2.0 => ClockRole::Offset,
            _ => ClockRole::Unobserved,
        });
    }
    Some(NominalState { variables, data: Opaque::new(state) })
}

fn station(system: &StationSystem, input: GnssInput, slots: &mut GnssSlots<'_>) -> Option<NominalState> {
    let variables = declared_variables(system.schema(), slots.slice(system.schema().variable_count())?)?;
    let [elapsed_seconds, interval_seconds, steps, epochs_left, has_decay, has_jumped] = slots.array()?;
    let position_before_jump = slots.array()?;
    let postseismic = postseismic(slots)?;
    let noise = [noise_estimator(slots)?, noise_estimator(slots)?, noise_estimator(slots)?];
    let origin = frame(slots.array()?, slots.array()?);
    let sd_scales = slots.array()?;
    let mut basis = system.zero_basis();
    for function in &mut basis {
        [function.value] = slots.array()?;
    }
    let declared_step = RecentStep { epochs_left: epochs_left as u8, has_decay: has_decay > 0.0 };
    let state = StationState {
        input,
        origin,
        elapsed_seconds,
        interval: TypicalInterval { seconds: interval_seconds, steps: steps as u64 },
        declared_step: (epochs_left > 0.0).then_some(declared_step),
        position_before_jump: (has_jumped != 0.0).then_some(position_before_jump),
        postseismic,
        noise,
        sd_scales,
        basis,
    };
    Some(NominalState { variables, data: Opaque::new(state) })
}

fn postseismic(slots: &mut GnssSlots<'_>) -> Option<Postseismic> {
    let [series_score, seconds_since_jump] = slots.array()?;
    let series_offset = slots.array()?;
    let earthquakes =
        slots.pairs::<4>()?.map(|[amplitude, age_seconds]| Afterslip { amplitude, age_seconds });
    Some(Postseismic { series_score: series_score as u32, series_offset, seconds_since_jump, earthquakes })
}

fn noise_estimator(slots: &mut GnssSlots<'_>) -> Option<NoiseEstimator> {
    let [samples, variogram, lag_4, lag_16, shaking_variance, typical_sd, is_pending] = slots.array()?;
    let history = slots.pairs::<17>()?;
    Some(NoiseEstimator {
        samples: samples as u64,
        variogram,
        variogram_ratios: [lag_4, lag_16],
        shaking_variance,
        typical_sd,
        has_pending_sample: is_pending != 0.0,
        residuals: history.map(|[residual, _]| residual),
        variances: history.map(|[_, variance]| variance),
    })
}
