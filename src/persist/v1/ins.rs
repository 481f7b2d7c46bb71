//! Converts the inertial model's parts of a version-1 checkpoint to the present types.
//!
//! Version 1 stores the model's state as one vector: the values of its variables, followed by [`SLOT_COUNT`]
//! numbers that are the memory image of a struct. [`typed_state`] reads those in their frozen order.

use nalgebra::{Quaternion, SMatrix, UnitQuaternion, Vector3};

use super::format::{
    HeadingHypothesisV1, ImuAxisV1, ImuBatchV1, ImuHealthV1, ImuIncrementV1, ImuPlausibilityV1,
    ImuPreprocessorV1, ImuRecentV1, ImuSampleV1, ImuStatisticsV1, ManoeuvreV1, SampleIntervalV1,
};
use crate::model::{NominalState, Opaque, System};
use crate::models::ins::InertialModel;
use crate::models::ins::alignment::{HeadingHypothesis, Manoeuvre};
use crate::models::ins::imu::health::{AxisExtreme, AxisHistory, ImuHealth};
use crate::models::ins::imu::plausibility::{PlausibilityCheck, PlausibilityWindow};
use crate::models::ins::imu::statistics::ImuAverager;
use crate::models::ins::imu::timing::SensorTiming;
use crate::models::ins::imu::{ImuIncrement, ImuPreprocessor, ImuStatistics, ImuVectors};
use crate::models::ins::state::{AppliedCorrection, ErrorSds, InsState, LeverArmHistory, ObservedSensors};
use crate::models::ins::strapdown::{LocalEarth, Strapdown, TransitionIntegrals};
use crate::models::receiver::fix_errors::FixErrors;
use crate::models::receiver::frame::LevelFrameAxes;
use crate::models::receiver::systems::{ClockRole, ObservedSystems};

/// The number of entries that follow the variables in a version-1 state vector.
const SLOT_COUNT: usize = 136;

/// Converts a version-1 state vector. Returns `None` if its length does not fit the model.
pub(super) fn state(system: &InertialModel, own: &[f64]) -> Option<NominalState> {
    let (values, slots) = own.split_at_checked(system.schema().variable_count())?;
    if slots.len() != SLOT_COUNT {
        return None;
    }
    let variables = super::declared_variables(system.schema(), values)?;
    let state = typed_state(&mut InsSlots(slots.iter()), system.lever_arm(values));
    Some(NominalState { variables, data: Opaque::new(state) })
}

/// Reads the entries behind the variables, one after another.
struct InsSlots<'a>(std::slice::Iter<'a, f64>);

impl InsSlots<'_> {
    fn number(&mut self) -> f64 {
        self.0.next().copied().unwrap_or_default()
    }

    /// Reads a vector, or a matrix column by column.
    fn matrix<const ROWS: usize, const COLUMNS: usize>(&mut self) -> SMatrix<f64, ROWS, COLUMNS> {
        SMatrix::from_iterator(std::iter::repeat_with(|| self.number()).take(ROWS * COLUMNS))
    }

    fn imu_vectors(&mut self) -> ImuVectors {
        ImuVectors { gyro: self.matrix(), accel: self.matrix() }
    }
}

/// Reads the state. The fields below are evaluated, and so must stand, in the order of the slots.
fn typed_state(slots: &mut InsSlots<'_>, lever_arm: Vector3<f64>) -> InsState {
    let mut state = InsState {
        strapdown: strapdown(slots),
        imu: ImuStatistics {
            fast: slots.imu_vectors(),
            slow: slots.imu_vectors(),
            mean: slots.imu_vectors(),
            continuous_seconds: slots.number(),
            steady_seconds: slots.number(),
        },
        extra_variance: slots.imu_vectors(),
        step_seconds: slots.number(),
        mean_rate: slots.matrix(),
        correction: AppliedCorrection { velocity: slots.matrix(), attitude: slots.matrix() },
        lever_arm: LeverArmHistory {
            predicted: slots.matrix(),
            corrected: slots.matrix(),
            in_imu_axes: lever_arm,
        },
        error_sds: ErrorSds {
            velocity: slots.number(),
            tilt: slots.number(),
            heading: slots.number(),
            gyro_bias: slots.number(),
            lever_arm: slots.number(),
        },
        seconds_since_position: slots.number(),
        mean_velocity: slots.matrix(),
        satellite_systems: ObservedSystems { roles: std::array::from_fn(|_| clock_role(slots.number())) },
        fix_errors: FixErrors::after_white_fixes(),
        ..InsState::default()
    };
    // From its lowest bit on, the last slot has 32 bits of flags, 16 for the pending hypothesis's manoeuvre
    // (zero if there is none), and 16 for its heading.
    let bits = slots.number().to_bits();
    let flag = |bit: u32| bits >> bit & 1 == 1;
    state.is_aligned = flag(0);
    state.observed = ObservedSensors { height: flag(1), velocity: flag(2), wheel: flag(3), heading: flag(4) };
    let manoeuvre = match (bits >> 32) as u16 {
        1 => Some(Manoeuvre::Resting),
        2 => Some(Manoeuvre::Cruising),
        3 => Some(Manoeuvre::Accelerating),
        _ => None,
    };
    state.pending_hypothesis = manoeuvre.map(|manoeuvre| HeadingHypothesis {
        manoeuvre,
        eighths_from_course: (bits >> 48) as u8,
        frees_delay: false,
    });
    state
}

/// Reads the strapdown solution. The fields below stand in the order of the slots.
fn strapdown(slots: &mut InsSlots<'_>) -> Strapdown {
    let axes =
        LevelFrameAxes { up: slots.matrix::<3, 1>().into(), first_axis: slots.matrix::<3, 1>().into() };
    Strapdown {
        frame: (axes.up != [0.0; 3]).then(|| axes.into()),
        height: slots.number(),
        offset: slots.matrix(),
        velocity: slots.matrix(),
        attitude: UnitQuaternion::new_unchecked(Quaternion::from_vector(slots.matrix())),
        earth: LocalEarth {
            rate: slots.matrix(),
            curvature: slots.matrix(),
            gravity: slots.number(),
            lat_lon: slots.matrix(),
            to_north_east: slots.matrix(),
            degrees_per_metre: slots.matrix(),
        },
        integrals: TransitionIntegrals {
            force: slots.matrix(),
            force_twice: slots.matrix(),
            attitude: slots.matrix(),
            attitude_twice: slots.matrix(),
            gyro_coupling: slots.matrix(),
            gyro_coupling_twice: slots.matrix(),
            rotation: slots.matrix(),
        },
    }
}

fn clock_role(slot: f64) -> ClockRole {
    match slot {
        1.0 => ClockRole::Reference,
        2.0 => ClockRole::Offset,
        _ => ClockRole::Unobserved,
    }
}

/// Returns the id under which the model knows a stored hypothesis.
pub(super) fn hypothesis(stored: &HeadingHypothesisV1) -> u32 {
    let manoeuvre = match stored.manoeuvre {
        ManoeuvreV1::Resting => Manoeuvre::Resting,
        ManoeuvreV1::Cruising => Manoeuvre::Cruising,
        ManoeuvreV1::Banking => Manoeuvre::Accelerating,
    };
    HeadingHypothesis { manoeuvre, eighths_from_course: stored.heading, frees_delay: false }.id()
}

/// Converts the increments since an epoch. `is_finished` says that they end at the next epoch, in which
/// case the last one carries the batch's statistics.
pub(super) fn samples(batch: &ImuBatchV1, is_finished: bool) -> Opaque {
    let mut increments: Vec<ImuIncrement> = batch.increments.iter().map(increment).collect();
    if is_finished && let Some(last) = increments.last_mut() {
        last.statistics = Some(statistics(&batch.statistics));
    }
    Opaque::new(increments)
}

/// Converts the state of the IMU's preprocessor.
pub(super) fn preprocessor(stored: &ImuPreprocessorV1) -> Opaque {
    Opaque::new(ImuPreprocessor {
        imu_timing: timing(&stored.rows),
        fix_timing: timing(&stored.fixes),
        last_sample: vectors(stored.last),
        extrapolated: vectors(stored.given),
        has_imu_row: stored.has_row,
        seconds_since_epoch: stored.since_epoch,
        plausibility: plausibility(&stored.plausibility),
        health: health(&stored.health),
        averager: averager(&stored.recent),
        ..ImuPreprocessor::default()
    })
}

fn vectors([gyro, accel]: ImuSampleV1) -> ImuVectors {
    ImuVectors { gyro: gyro.into(), accel: accel.into() }
}

fn increment(stored: &ImuIncrementV1) -> ImuIncrement {
    ImuIncrement {
        dt: stored.dt,
        delta: stored.sensed.map(vectors),
        extra_variance: vectors(stored.extra_variance),
        ..ImuIncrement::default()
    }
}

fn statistics(stored: &ImuStatisticsV1) -> ImuStatistics {
    ImuStatistics {
        fast: vectors(stored.now),
        slow: vectors(stored.earlier),
        mean: vectors(stored.mean),
        continuous_seconds: stored.sensing,
        steady_seconds: stored.quiet,
    }
}

fn timing(stored: &SampleIntervalV1) -> SensorTiming {
    SensorTiming { seconds_since_row: stored.age, nominal_seconds: stored.usual }
}

fn plausibility(stored: &ImuPlausibilityV1) -> PlausibilityCheck {
    let [rate, force, force_z] = stored.sums;
    let [_, is_accel_reported] = stored.told;
    PlausibilityCheck {
        is_trusted: stored.is_trusted,
        window: PlausibilityWindow {
            rate,
            force,
            force_vector: Vector3::z() * force_z,
            rows: stored.rows,
            seconds: stored.span,
        },
        is_accel_reported,
        ..PlausibilityCheck::default()
    }
}

fn health(stored: &ImuHealthV1) -> ImuHealth {
    let (repeated_rows, repeated_seconds) = stored.repeats;
    ImuHealth {
        last_values: stored.last,
        axes: stored.axes.each_ref().map(axis_history),
        repeated_rows,
        repeated_seconds,
        reversal_rate: stored.jitter,
        is_noisy: stored.is_noisy,
        last_change: stored.change,
        rows_in_mean: stored.rows,
    }
}

fn axis_history(stored: &ImuAxisV1) -> AxisHistory {
    let [lowest, highest] = stored.extremes.map(|(value, hits)| AxisExtreme { value, hits });
    AxisHistory {
        lowest,
        highest,
        mean: stored.mean,
        smallest_step: stored.finest,
        is_reported: stored.is_told,
    }
}

/// Converts the averages. The stored bound on their scatter is dropped, because the model's settings give it.
fn averager(stored: &ImuRecentV1) -> ImuAverager {
    let (open_block, open_block_seconds) = stored.filling;
    ImuAverager {
        averages: statistics(&stored.statistics),
        blocks: stored.blocks.map(vectors),
        open_block: vectors(open_block),
        open_block_seconds,
        steady_mean: stored.steady.map(vectors),
    }
}
