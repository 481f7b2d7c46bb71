//! The steady state of a model with dynamics: the recursion itself, run on faultless values until it settles.
//!
//! The plan's epochs are a cycle that comes again and again. What an IMU makes observable depends on the
//! manoeuvres, so its cycle is a lap of the simulator's course.

use std::sync::Arc;

use indexmap::IndexMap;

use super::DesignOptions;
use super::result::{Design, PlannedObservation, Precision, SteadyState, Trend, Weakness};
use super::study::MAX_WEAKEST;
use super::table::determines_nothing;
use crate::analysis::simulate::{Scenario, Simulator};
use crate::base::error::Error;
use crate::base::time::Time;
use crate::estimator::Estimator;
use crate::model::Row;
use crate::quality::Grade;
use crate::record::{Event, EventKind, Record};
use crate::setup::Setup;

/// The epochs that are run: at least, and at most for a small model, unless a duration is given.
const LEAST_EPOCHS: f64 = 256.0;
const MAX_EPOCHS: f64 = 262_144.0;
/// The cycles that are run at least, the [`work`] that more may take, and the epochs that a duration may.
const LEAST_CYCLES: f64 = 4.0;
const MAX_WORK: f64 = 4e9;
const LONGEST: f64 = 1e8;
/// The share by which the figures change while the time doubles: to stop, and to be called steady.
/// Growth is told sooner than a fall, as it may go on for ever.
const SETTLED: f64 = 1e-9;
const STEADY: [f64; 2] = [-1e-3, 1e-6];
/// The same for laps, of which no two are quite alike.
const STEADY_LAPS: [f64; 2] = [-0.12, 0.12];
const LAPS: f64 = 32.0;
/// Seconds: the course's stops are so far apart, and an IMU's rows at most so far.
const LAP: f64 = 120.0;
const IMU_STEP: f64 = 0.02;
/// Hz
const FASTEST_FIXES: f64 = 100.0;

enum Epochs {
    /// Each with its seconds from the start of the cycle.
    Planned(Vec<(f64, Vec<Row>)>),
    Driven(Box<Simulator>),
}

struct Cycle {
    epochs: Epochs,
    count: usize,
    seconds: f64,
    rate: f64,
}

/// The worst figures of one cycle.
#[derive(Default)]
struct Figures {
    /// Infinite for what is not determined.
    sds: IndexMap<Arc<str>, f64>,
    /// By epoch, row and id; with an IMU by id alone.
    observations: IndexMap<(usize, usize, Arc<str>), PlannedObservation>,
    redundancy: usize,
    work: f64,
    /// Those of `sds` that are no parameters.
    derived: Vec<Arc<str>>,
}

/// A rough count of the operations in an epoch with n parameters and m observations.
fn work(record: &Record) -> f64 {
    let (n, m) = (record.estimates().len() as f64, record.observations().len() as f64);
    (n + m).powi(2) * (n / 8.0 + 200.0)
}

impl Cycle {
    fn planned(setup: &Setup, rows: &[Row], rate: Option<f64>) -> Result<Self, Error> {
        let is_one = |a: &Row, b: &Row| a.time == b.time && (a.time.is_some() || setup.kind.survey.is_some());
        let epochs = Vec::from_iter(rows.chunk_by(is_one));
        let stated = |epoch: &&[Row]| epoch[0].time?.since(rows[0].time?);
        let offsets = epochs
            .iter()
            .map(stated)
            .collect::<Option<Vec<_>>>()
            .filter(|offsets| offsets.len() > 1 && rate.is_none());
        // Sensors that begin together meet again one first step after the last epoch.
        let count = epochs.len();
        let rate = rate
            .or(offsets.as_ref().map(|offsets| count as f64 / (offsets[count - 1] + offsets[1])))
            .unwrap_or(1.0);
        let offsets = offsets.unwrap_or_else(|| (0..count).map(|k| k as f64 / rate).collect());
        if let Some(k) = (1..count).find(|&k| offsets[k] <= offsets[k - 1]) {
            return Err(Event::refusal(&epochs[k][0], "the times of a plan must rise"));
        }
        let epochs =
            Epochs::Planned(offsets.into_iter().zip(epochs.into_iter().map(<[Row]>::to_vec)).collect());
        Ok(Self { epochs, count, seconds: count as f64 / rate, rate })
    }

    /// The plan's first row gives the sds of the fixes, and further sensors.
    fn driven(setup: &Setup, row: &Row, rate: f64) -> Result<Self, Error> {
        if !(1.0 / LAP..=FASTEST_FIXES).contains(&rate) {
            return Err(Error::input(format!(
                "an IMU takes from one fix in {LAP} s to {FASTEST_FIXES} a second"
            )));
        }
        let step = 1.0 / (rate * (1.0 / (rate * IMU_STEP) - 1e-9).ceil());
        let mut scenario = Scenario::new(Time::from_seconds(0.0), step).fix_step(1.0 / rate);
        let is_sampled =
            |j: usize| setup.columns()[j].is_measured() && setup.kind.sample.iter().any(|cell| cell.0 == j);
        for (j, value) in
            (0..setup.columns().len()).filter(|&j| !is_sampled(j)).filter_map(|j| Some((j, row.get(j)?)))
        {
            scenario = scenario.column(setup.columns()[j].name(), [value]);
        }
        Ok(Self {
            epochs: Epochs::Driven(Box::new(scenario.simulate(setup)?)),
            count: (LAP / step).round() as usize,
            seconds: LAP,
            rate,
        })
    }

    /// Runs cycle `number`, and notes its figures if they are wanted.
    fn run(
        &mut self,
        number: u64,
        (setup, estimator): (&Setup, &mut Estimator),
        mut figures: Option<&mut Figures>,
    ) -> Result<(), Error> {
        for k in 0..self.count {
            let simulated;
            let (place, rows) = match &mut self.epochs {
                Epochs::Planned(epochs) => {
                    let time = Some(Time::from_seconds(number as f64 * self.seconds + epochs[k].0));
                    epochs[k].1.iter_mut().for_each(|row| row.time = time);
                    (k, &epochs[k].1[..])
                }
                Epochs::Driven(simulator) => {
                    simulated = simulator.next(|| 0.0)?.row;
                    (0, simulated.as_slice())
                }
            };
            let record = estimator.update(rows)?;
            figures.iter_mut().for_each(|figures| figures.note(setup, record, (place, rows)));
        }
        Ok(())
    }
}

impl Figures {
    fn note(&mut self, setup: &Setup, record: &Record, (place, rows): (usize, &[Row])) {
        for estimate in record.estimates().iter().chain(record.biases()) {
            let worst = self.sds.entry(estimate.sd_name.clone()).or_default();
            *worst = worst.max(estimate.sd.unwrap_or(f64::INFINITY));
        }
        self.redundancy += record.overall_test().dof;
        self.work += work(record);
        let derived = setup.kind.variant_for(rows).stated.extension().map_or(0, |it| it.derived());
        self.derived = record.estimates().iter().rev().take(derived).map(|it| it.sd_name.clone()).collect();
        for it in record.observations().iter().filter(|it| setup.columns()[it.cell.1].is_observed()) {
            let row = &rows[it.cell.0];
            let redundancy = it.bnr.map_or(0.0, |bnr| (1.0 + bnr * bnr / setup.method.lambda()).recip());
            let planned = PlannedObservation {
                id: it.id.to_string(),
                source: (row.line > 0).then(|| row.origin.name.clone()),
                line: (row.line > 0).then_some(row.line),
                redundancy: Some(redundancy),
                mdb: it.mdb,
                bnr: it.bnr,
                grade: Some(Grade::of(redundancy)),
                ..PlannedObservation::default()
            };
            let worst = self.observations.entry((place, it.cell.0, it.id.clone())).or_insert(planned.clone());
            if planned.redundancy < worst.redundancy {
                *worst = planned;
            }
        }
    }

    /// The share by which an sd has grown since `earlier`.
    fn growth(&self, earlier: &Self, name: &str) -> f64 {
        let [now, then] = [self, earlier].map(|it| it.sds.get(name).copied().unwrap_or(f64::INFINITY));
        if now == then { 0.0 } else { now / then - 1.0 }
    }
}

pub(super) fn study(setup: &Setup, rows: &[Row], options: &DesignOptions) -> Result<Design, Error> {
    if !options.points.is_empty() {
        return Err(Error::input(
            "a sensitivity is for parameters that stand still, and not for a steady state".into(),
        ));
    }
    let mut setup = setup.plain();
    setup.method = options.method.clone();
    let mut cycle = match setup.is_inertial() {
        true => Cycle::driven(&setup, &rows[0], options.rate.unwrap_or(1.0))?,
        false => Cycle::planned(&setup, rows, options.rate)?,
    };
    let (mut estimator, mut figures) = (Estimator::new(&setup), Figures::default());
    cycle.run(0, (&setup, &mut estimator), Some(&mut figures))?;
    let count = cycle.count as f64;
    let select_groups = (MAX_EPOCHS / count).min(MAX_WORK / figures.work).max(LEAST_CYCLES);
    // Laps differ in their headings, so the figures are the worst of many.
    let spans_laps = setup.is_inertial() && options.duration.is_none();
    let cycles = options
        .duration
        .map_or(if spans_laps { LAPS } else { select_groups }, |seconds| seconds / cycle.seconds)
        .round()
        .max(1.0);
    if cycles * count > LONGEST {
        return Err(Error::input(format!(
            "that takes more than {LONGEST:e} epochs; give a shorter duration or a lower rate"
        )));
    }

    // The figures are noted at half the last cycle's number, at half of that, and so on.
    let (mut earlier, mut done) = (<[Figures; 2]>::default(), 1);
    for halvings in (0..(cycles as u64).ilog2()).rev() {
        earlier.swap(0, 1);
        earlier[0] = std::mem::take(&mut figures);
        while done < cycles as u64 >> halvings {
            let is_noted = spans_laps || done + 1 == cycles as u64 >> halvings;
            cycle.run(done, (&setup, &mut estimator), is_noted.then_some(&mut figures))?;
            done += 1;
        }
        if done as f64 >= LEAST_CYCLES
            && done as f64 * count >= LEAST_EPOCHS
            && figures.sds.keys().all(|name| figures.growth(&earlier[0], name).abs() <= SETTLED)
        {
            break;
        }
    }
    if figures.observations.is_empty() {
        let causes = estimator.record().into_iter().flat_map(Record::events).map(ToString::to_string);
        return Err(
            Error::input("the plan has no usable observation".into()).with_warnings(&Vec::from_iter(causes))
        );
    } else if !figures.sds.is_empty() && figures.sds.values().all(|sd| sd.is_infinite()) {
        return Err(determines_nothing(figures.sds.keys().map(|name| &**name)));
    }
    let mut design = figures.design(&earlier, setup.is_inertial());
    let is_reached = design
        .parameters
        .iter()
        .all(|(_, precision)| precision.trend.is_none_or(|trend| trend == Trend::Steady));
    design.steady_state = Some(SteadyState {
        rate: cycle.rate,
        seconds: done as f64 * cycle.seconds,
        cycle: cycle.seconds * if spans_laps { done as f64 / 2.0 } else { 1.0 },
        is_reached,
    });
    let refused = estimator
        .record()
        .into_iter()
        .flat_map(Record::events)
        .filter(|event| event.kind == EventKind::BadInput);
    design.warnings.extend(refused.map(ToString::to_string));
    Ok(design.with_verdict(&options.method))
}

impl Figures {
    /// `earlier` are those at half the time, and at a quarter.
    fn trend(&self, [half, quarter]: &[Self; 2], name: &str, has_laps: bool) -> Trend {
        let [least, most] = if has_laps { STEADY_LAPS } else { STEADY };
        match self.growth(half, name) {
            growth if growth > most => Trend::Growing,
            growth if growth < least => Trend::Falling,
            // A fall that gathers pace has only begun: the data are yet to outweigh the prior.
            growth if !has_laps && growth < half.growth(quarter, name).min(-SETTLED) => Trend::Falling,
            _ => Trend::Steady,
        }
    }

    fn design(self, earlier: &[Self; 2], has_laps: bool) -> Design {
        let precision = |(name, &sd): (&Arc<str>, &f64)| {
            let sd = sd.is_finite().then_some(sd);
            (
                name.to_string(),
                Precision { sd, trend: sd.map(|_| self.trend(earlier, name, has_laps)), unit: None },
            )
        };
        let (derived, parameters): (Vec<_>, Vec<_>) = self
            .sds
            .iter()
            .map(precision)
            .partition(|(name, _)| self.derived.iter().any(|it| **it == **name));
        let open = parameters.iter().filter(|(_, precision)| precision.sd.is_none());
        let undetermined =
            open.map(|(name, _)| (name.clone(), "it has no prior, and no epoch tells it".into())).collect();
        let observations = Vec::from_iter(self.observations.into_values());
        let mut ranked = Vec::from_iter(observations.iter().enumerate());
        ranked.sort_by_key(|(_, it)| (it.redundancy.unwrap_or(0.0) * 1e9) as u64);
        let weakness = |(observation, it): (usize, &PlannedObservation)| Weakness {
            observation,
            id: it.id.clone(),
            parameter: None,
            shift: None,
        };
        let weakest = ranked.into_iter().take(MAX_WEAKEST).map(weakness).collect();
        Design {
            redundancy: self.redundancy,
            parameters,
            derived,
            undetermined,
            observations,
            weakest,
            ..Design::default()
        }
    }
}
