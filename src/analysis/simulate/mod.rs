//! Logs that follow a model, with their truth. It asks of a model only what the filter does.

mod fault;
mod scenario;
mod values;

use std::fmt;
use std::sync::Arc;

use crate::base::error::Error;
use crate::base::time::Time;
use crate::model::{ColumnRole, Driven, Model, Motion, Part, Report, Row, RowSource};
use crate::setup::Setup;
pub use fault::Fault;
pub use scenario::Scenario;

/// Draws one epoch after another.
///
/// ```
/// use seqadj::{Fault, Scenario, Setup, Time};
///
/// let jump = Fault::Slip { id: "east".into(), size: 5.0, time: Time::from_seconds(1.0) };
/// let mut simulator = Scenario::new(Time::from_seconds(0.0), 1.0).fault(jump).simulate(&Setup::preset("static")?)?;
/// let no_noise = || 0.0;
/// assert_eq!(simulator.next(no_noise)?.row.unwrap().value("east"), Some(0.0));
/// assert_eq!(simulator.next(no_noise)?.row.unwrap().value("east"), Some(5.0));
/// # Ok::<(), seqadj::Error>(())
/// ```
pub struct Simulator {
    model: Arc<dyn Model>,
    /// With the epochs from one fix to the next.
    driven: Option<(Arc<dyn Driven>, u64)>,
    start: Time,
    step: f64,
    epochs: u64,
    /// The latest, which seeds the next.
    row: Row,
    exact: Vec<(usize, Vec<f64>)>,
    /// Each with what it acts on, and how far it has put that off, once it has begun.
    faults: Vec<(Fault, Option<Part>, Option<f64>)>,
    state: Vec<f64>,
    report: Report,
}

/// One simulated epoch.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Sample {
    /// Its time.
    pub time: Time,
    /// What is observed; `None` in a gap.
    pub row: Option<Row>,
    /// The true value of each quantity that the model reports.
    pub truth: Vec<(Arc<str>, f64)>,
}

impl Simulator {
    fn new(setup: &Setup, scenario: &Scenario) -> Result<Self, Error> {
        let &Scenario { start, step, fix_step, .. } = scenario;
        if !(1e-6..1e12).contains(&step) {
            return Err(Error::input(format!("the step must be from 1e-6 to 1e12 seconds, not {step}")));
        }
        if setup.is_inertial() && !(step <= 0.2 && fix_step >= step) {
            return Err(Error::input(format!(
                "an IMU's step must be at most 0.2 s and at most that of its fixes, {fix_step} s, not {step}"
            )));
        }
        if setup.kind.variants[0].model.extension().is_some_and(|extension| !extension.is_explicit()) {
            return Err(Error::model(
                "only observation equations can be simulated: no conditions, constraints or networks".into(),
            ));
        }
        let driven = setup.kind.driven.clone().map(|driven| (driven, (fix_step / step).round() as u64));
        let cells = scenario.cells(setup)?;
        let places = cells.iter().enumerate().map(|(j, cell)| cell.as_ref().map(|_| j)).collect::<Vec<_>>();
        let filled: Vec<usize> = places.iter().flatten().copied().collect();
        let mut row = Row::empty(&RowSource::new("".into(), setup.shared_columns().clone(), places), 0);
        filled.iter().for_each(|&j| row.set(j, cells[j].as_ref().map(|values| values[0])));
        let model = setup.kind.variant_for(std::slice::from_ref(&row)).stated.clone();
        let plant = |fault: &Fault| match fault.time().since(start) {
            Some(_) => Ok((fault.clone(), fault.part(model.layout(), &filled)?, None)),
            None => Err(Error::input(format!(
                "a fault at {} cannot be placed among times like {start}",
                fault.time()
            ))),
        };
        let faults = scenario.faults.iter().map(plant).collect::<Result<_, _>>()?;
        let exact = cells.into_iter().enumerate().filter(|&(j, _)| !setup.columns()[j].is_observed());
        let exact = exact.filter_map(|(j, cell)| Some((j, cell?))).collect();
        Ok(Self {
            model,
            driven,
            start,
            step,
            epochs: 0,
            row,
            exact,
            faults,
            state: Vec::new(),
            report: Report::default(),
        })
    }

    /// The next epoch. `normal` gives independent unit normals. Faults take none of them, so the
    /// same numbers give the same noise with any faults.
    pub fn next(&mut self, mut normal: impl FnMut() -> f64) -> Result<Sample, Error> {
        let time = self.start.plus(self.epochs as f64 * self.step);
        let time =
            time.ok_or_else(|| Error::input("the log would run past the last time that can be told".into()))?;
        let refuse = |cause: String| Error::input(format!("cannot simulate time {time}: {cause}"));
        let dt = self.row.time.replace(time).and_then(|last| time.since(last));
        for (j, values) in &self.exact {
            self.row.set(*j, Some(values[(self.epochs % values.len() as u64) as usize]));
        }
        let is_observed = self.driven.as_ref().is_none_or(|(_, every)| self.epochs.is_multiple_of(*every));
        let mut change = self.advance(dt, &mut normal).map_err(refuse)?;
        self.epochs += 1;
        let (mut biases, mut in_gap, mut in_outage) = (vec![0.0; self.row.columns().len()], false, false);
        for (fault, part, done) in &mut self.faults {
            let Some(since) = time.since(fault.time()).filter(|&since| since >= 0.0) else { continue };
            if !is_observed && matches!(part, Some(Part::Bias(_))) {
                continue;
            }
            let size = fault.size(since, done.is_none());
            match (*part, done.replace(size)) {
                (Some(Part::Jump(i)), before) => change[i] += size - before.unwrap_or(0.0),
                (Some(Part::Bias(j)), _) => biases[j] += size,
                (None, _) => match fault {
                    Fault::Gap { end, .. } => in_gap |= end.since(time) > Some(0.0),
                    Fault::Outage { end, .. } => in_outage |= end.since(time) > Some(0.0),
                    _ => {}
                },
            }
        }
        self.model.correct(&mut self.state, &change);
        if is_observed {
            self.observe(&biases, normal).map_err(refuse)?;
        }
        let row = if is_observed && !in_outage { Some(self.row.clone()) } else { self.driving_row() };

        self.report.clear();
        self.model.report(&self.state, &mut self.report);
        let truth =
            self.report.iter(0).map(|(quantity, _)| (quantity.name.clone(), quantity.value)).collect();
        Ok(Sample { time, row: row.filter(|_| !in_gap), truth })
    }

    /// The row with only an IMU's values, if it has those.
    fn driving_row(&self) -> Option<Row> {
        let mut row = self.driven.as_ref().map(|_| self.row.clone())?;
        let others = self
            .row
            .columns()
            .iter()
            .enumerate()
            .filter(|&(j, column)| column.role != ColumnRole::Driving && self.row.has_column(j));
        others.for_each(|(j, _)| row.set(j, None));
        Some(row)
    }

    /// Moves the state on, or starts it. Returns the noise that is still to be added.
    fn advance(&mut self, dt: Option<f64>, mut normal: impl FnMut() -> f64) -> Result<Vec<f64>, String> {
        let (layout, rows) = (self.model.layout(), std::slice::from_ref(&self.row));
        if dt.is_none() {
            self.state = layout.padded(self.model.start(rows));
        }
        if let Some((driven, _)) = &self.driven {
            driven.steer(
                &mut self.state,
                self.epochs as f64 * self.step,
                self.step,
                &mut self.row,
                &mut normal,
            );
            return Ok(vec![0.0; layout.unknowns().len()]);
        }
        let Some(dt) = dt else {
            return Ok(layout.priors().into_iter().map(|sd| sd.map_or(0.0, |sd| sd * normal())).collect());
        };
        let (mut motion, mut change) = (Motion::default(), vec![0.0; layout.unknowns().len()]);
        self.model.advance(&mut self.state, dt, rows, &mut motion);
        if !motion.fits(change.len()) {
            return Err(format!("the model cannot carry its state over a step of {dt:?} s"));
        }
        for (variance, direction) in motion.noises() {
            let size = variance.sqrt() * normal();
            direction.iter().for_each(|&(i, share)| change[i] += size * share);
        }
        Ok(change)
    }
}

impl fmt::Debug for Simulator {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Simulator").field("row", &self.row).finish_non_exhaustive()
    }
}
