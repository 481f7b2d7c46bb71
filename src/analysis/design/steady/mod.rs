//! The design study of a model with dynamics: the filter itself, run on faultless values until it settles.
//!
//! The epochs of the plan form a `cycle` that is repeated. The study notes the worst `figures` of a cycle each
//! time that the elapsed time has doubled, and compares them to see which standard deviations have settled.
//!
//! A *plan* lists the observations that are intended, and need not have their values.

mod cycle;
mod figures;

use super::DesignOptions;
use super::result::{Design, SteadyState, Trend};
use super::table::determines_nothing;
use crate::base::error::Error;
use crate::estimator::Estimator;
use crate::model::{Epoch, Outputs, Row};
use crate::record::{EventKind, Record};
use crate::setup::Setup;
use cycle::PlanCycle;
use figures::{CycleFigures, FigureHistory};

/// How long the filter runs, and when its figures count as steady. The values are choices of this
/// implementation. A *change* is the relative change of a standard deviation while the elapsed time doubles.
struct SteadyStateOptions {
    /// The number of epochs, at least 1, before which the run does not stop early.
    min_epochs: f64,
    /// The number of cycles, at least 1, before which the run does not stop unless a duration says so.
    min_cycles: f64,
    /// The number of epochs after which a run without a duration stops; at least `min_epochs`.
    max_epochs: f64,
    /// The rough number of arithmetic operations after which a run without a duration stops.
    max_operations: f64,
    /// The number of epochs that a requested duration may take.
    max_requested_epochs: f64,
    /// The number of laps, at least 2, that a simulated course is run without a duration.
    laps: f64,
    /// The change, just above 0, within which all figures must stay for the run to stop early.
    settled_change: f64,
    /// The fall, from 0 to 1, up to which a standard deviation is reported as steady.
    max_steady_fall: f64,
    /// The growth, above 0, up to which a standard deviation is reported as steady. It is stricter than the
    /// bound on a fall, because growth may go on for ever.
    max_steady_growth: f64,
    /// The fall or growth, from 0 to 1, up to which a standard deviation on a simulated course is reported
    /// as steady. It is wide because no two laps are quite alike.
    max_steady_change_on_course: f64,
}

impl SteadyStateOptions {
    const DEFAULT: Self = Self {
        min_epochs: 256.0,
        min_cycles: 4.0,
        max_epochs: 262_144.0,
        max_operations: 4e9,
        max_requested_epochs: 1e8,
        laps: 32.0,
        settled_change: 1e-9,
        max_steady_fall: 1e-3,
        max_steady_growth: 1e-6,
        max_steady_change_on_course: 0.12,
    };
}

/// Studies the steady state of the model of `setup` under the plan `rows`, of which there must be at least one.
pub(super) fn study(setup: &Setup, rows: &[Row], options: &DesignOptions) -> Result<Design, Error> {
    if !options.points.is_empty() {
        return Err(Error::input(
            "a sensitivity is for parameters that stand still, and not for a steady state".into(),
        ));
    }
    let mut setup = setup.plain();
    setup.config.method = options.method.clone();
    let is_on_course = setup.has_control_input();
    let mut cycle = if is_on_course {
        PlanCycle::on_simulated_course(&setup, &rows[0], options.rate.unwrap_or(1.0))?
    } else {
        PlanCycle::of_rows(&setup, rows, options.rate)?
    };
    // Laps differ in their headings, so the figures are the worst of the second half of the run.
    let spans_laps = is_on_course && options.duration.is_none();
    let mut estimator = Estimator::new(&setup);
    let (history, cycles) = run(&setup, &mut estimator, &mut cycle, options.duration, spans_laps)?;

    let last_events = || estimator.record().into_iter().flat_map(Record::events);
    let figures = &history.latest;
    if figures.observations.is_empty() {
        let causes = Vec::from_iter(last_events().map(ToString::to_string));
        return Err(Error::input("the plan has no usable observation".into()).with_warnings(&causes));
    }
    if !figures.sds.is_empty() && figures.sds.values().all(|sd| sd.is_infinite()) {
        return Err(determines_nothing(figures.sds.keys().map(|name| &**name)));
    }
    let mut design = history.into_design(&derived_names(&setup, rows), is_on_course);
    let is_reached =
        design.parameters.iter().all(|(_, precision)| precision.trend.is_none_or(|it| it == Trend::Steady));
    design.steady_state = Some(SteadyState {
        rate: cycle.rate_hz,
        seconds: cycles as f64 * cycle.seconds,
        cycle: cycle.seconds * if spans_laps { cycles as f64 / 2.0 } else { 1.0 },
        is_reached,
    });
    let refusals = last_events().filter(|event| event.kind == EventKind::BadInput);
    design.warnings.extend(refusals.map(ToString::to_string));
    Ok(design.with_verdict(&options.method))
}

/// Repeats the cycle for `duration` seconds, or until the figures settle. Returns them with the number of
/// cycles that were run. With `notes_every_cycle`, the figures cover all cycles since they were last noted.
fn run(
    setup: &Setup,
    estimator: &mut Estimator,
    cycle: &mut PlanCycle,
    duration: Option<f64>,
    notes_every_cycle: bool,
) -> Result<(FigureHistory, u64), Error> {
    let options = SteadyStateOptions::DEFAULT;
    let mut history = FigureHistory::default();
    cycle.run(0, setup, estimator, Some(&mut history.latest))?;
    let epochs_per_cycle = cycle.epoch_count as f64;
    let wanted_cycles = match duration {
        Some(seconds) => seconds / cycle.seconds,
        None if notes_every_cycle => options.laps,
        None => (options.max_epochs / epochs_per_cycle)
            .min(options.max_operations / history.latest.operations)
            .max(options.min_cycles),
    };
    let total = wanted_cycles.round().max(1.0);
    if total * epochs_per_cycle > options.max_requested_epochs {
        return Err(Error::input(format!(
            "that takes more than {:e} epochs; give a shorter duration or a lower rate",
            options.max_requested_epochs
        )));
    }

    // The figures are noted after all cycles, after half of them, after a quarter, and so on.
    let total = total as u64;
    let mut done = 1;
    for halvings in (0..total.ilog2()).rev() {
        history.push(CycleFigures::default());
        let target = total >> halvings;
        while done < target {
            let is_noted = notes_every_cycle || done + 1 == target;
            cycle.run(done, setup, estimator, is_noted.then_some(&mut history.latest))?;
            done += 1;
        }
        let is_long_enough =
            done as f64 >= options.min_cycles && done as f64 * epochs_per_cycle >= options.min_epochs;
        if is_long_enough && history.has_settled() {
            break;
        }
    }
    Ok((history, done))
}

/// Returns the names under which the standard deviations of the model's derived quantities are reported.
fn derived_names(setup: &Setup, rows: &[Row]) -> Vec<String> {
    let system = setup.system();
    let mut outputs = Outputs::default();
    system.outputs(&system.initialize(&Epoch::new(&rows[..1], 0.0)), &mut outputs);
    outputs.iter().filter(|(it, _)| it.is_derived).map(|(it, _)| it.sd_name.to_string()).collect()
}
