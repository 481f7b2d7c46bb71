//! Smoothed records: each epoch estimated from the whole log, by the fixed-interval smoother.
//!
//! The smoother goes through the [segments](super::segments) of the stream twice, first backward and then forward.
//! Each time, the segment is run again from the input log, so only one segment's equations are in memory at once.
//!
//! The equations have no step that ends at a [skipped](super::skipped) time stamp. So if there are any, a second
//! version of the stream is smoothed too, in which each of them is a time stamp without observations. The skipped
//! time stamps take their estimates from that version.

use std::borrow::Cow;

use super::input_log::{InputLog, StampInput, StampTiming};
use super::journal::{Journal, JournalEntry};
use super::predictor::{OutputPredictor, set_predicted_values};
use super::publish::{Solution, is_determined};
use super::scheduler::ControlInput;
use super::{Estimator, RunningFilter};
use crate::base::angle::wrap_signed;
use crate::base::error::Error;
use crate::model::{NominalState, Outputs};
use crate::record::{Estimate, Record, Status};
use crate::solver::filter::{BackwardPass, Filter, Smoother};

const NO_JOURNAL: &str = "the setup keeps no journal";
const NO_EPOCH: &str = "there is no epoch";

fn refusal(cause: impl std::fmt::Display) -> Error {
    Error::input(format!("cannot smooth: {cause}"))
}

/// Computes the smoothed records of one stream, in their order.
pub(crate) struct SmoothedRecords<'a> {
    own: StreamSmoother<'a>,
    /// If time stamps were skipped, the smoother of the version in which they are run.
    unskipped: Option<Box<StreamSmoother<'a>>>,
}

/// One version of a stream, with all that is needed to run its segments again.
struct RepeatableStream<'a> {
    /// The estimator after the last time stamp.
    estimator: Cow<'a, Estimator>,
    log: &'a InputLog,
    /// Whether the skipped time stamps of the log are run like all others.
    runs_skipped: bool,
}

/// The forward pass through one version of a stream.
struct StreamSmoother<'a> {
    stream: RepeatableStream<'a>,
    /// The backward pass with the priors of the segments after the first, until that one has been run.
    backward: (BackwardPass, Vec<Option<f64>>),
    smoother: Option<Smoother>,
    next_segment: usize,
    /// The records of the current segment that have not been returned yet.
    ready: std::vec::IntoIter<RepeatedRecord>,
    /// The smoothed state and the record of the last epoch of the previous segment.
    previous: Option<(NominalState, Record)>,
}

struct RepeatedRecord {
    record: Record,
    is_skipped: bool,
}

impl SmoothedRecords<'_> {
    /// Returns the next record, or `None` after the last.
    pub(crate) fn next_record(&mut self) -> Result<Option<Record>, Error> {
        let Some(RepeatedRecord { mut record, is_skipped }) = self.own.next().map_err(refusal)? else {
            return Ok(None);
        };
        if let Some(unskipped) = &mut self.unskipped
            && let Some(RepeatedRecord { record: smoothed, .. }) = unskipped.next().map_err(refusal)?
            && is_skipped
            // The columns of a refused first row may have given the other version another kind of stream.
            && record.estimates.iter().zip(&smoothed.estimates).all(|(a, b)| a.name == b.name)
        {
            self.own.stream.estimator.copy_estimates(smoothed, &mut record);
        }
        Ok(Some(record))
    }
}

impl<'a> RepeatableStream<'a> {
    /// Runs the version of `original`'s stream in which no time stamp is skipped.
    fn unskipped(original: &'a Estimator) -> Self {
        let (mut estimator, log) =
            (Estimator::with_config(original.config.without_history()), &original.input_log);
        for (position, input) in log.since(0).enumerate() {
            estimator.repeat(unskipped(input));
            estimator.extend_segments(position + 1);
        }
        Self { estimator: Cow::Owned(estimator), log, runs_skipped: true }
    }

    /// Runs a segment again. See [`Estimator::rerun_segment`].
    fn rerun(&self, segment: usize, visit: impl FnMut(StampInput<'a>, &Record)) -> Result<Journal, String> {
        let in_version = |input| if self.runs_skipped { unskipped(input) } else { input };
        self.estimator.rerun_segment(segment, |first| self.log.since(first).map(in_version), visit)
    }
}

/// Returns the input of a time stamp as it would be if none were skipped.
fn unskipped(input: StampInput<'_>) -> StampInput<'_> {
    StampInput {
        timing: StampTiming { seconds: input.timing.dt, is_skipped: false, ..input.timing },
        ..input
    }
}

/// Returns the priors of a journal's epochs together with the `later` ones. An index gets its prior from the first
/// epoch that has it.
fn joint_priors(journal: &Journal, later: &[Option<f64>]) -> Vec<Option<f64>> {
    let mut priors = journal.priors();
    priors.extend(later.iter().skip(priors.len()));
    priors
}

impl<'a> StreamSmoother<'a> {
    /// Makes the backward pass.
    fn new(stream: RepeatableStream<'a>) -> Result<Self, String> {
        let (mut pass, mut priors) = (BackwardPass::default(), Vec::new());
        for segment in (1..stream.estimator.segment_count()).rev() {
            let journal = stream.rerun(segment, |_, _| {})?;
            pass.add_segment(&journal.steps(), journal.epochs() - journal.entries.len())?;
            priors = joint_priors(&journal, &priors);
        }
        let ready = Vec::new().into_iter();
        Ok(Self { stream, backward: (pass, priors), smoother: None, next_segment: 0, ready, previous: None })
    }

    fn next(&mut self) -> Result<Option<RepeatedRecord>, String> {
        if self.ready.as_slice().is_empty() && self.next_segment < self.stream.estimator.segment_count() {
            let mut records = Vec::new();
            let journal = self.stream.rerun(self.next_segment, |input, record| {
                records.push(RepeatedRecord { record: record.clone(), is_skipped: input.timing.is_skipped });
            })?;
            self.next_segment += 1;
            if !journal.entries.is_empty() {
                self.smooth_segment(
                    &journal,
                    records.iter_mut().filter(|it| !it.is_skipped).map(|it| &mut it.record),
                )?;
            }
            self.ready = records.into_iter();
        }
        Ok(self.ready.next())
    }

    /// Replaces the estimates in the records of a segment's time stamps that were not skipped.
    fn smooth_segment<'r>(
        &mut self,
        journal: &Journal,
        records: impl Iterator<Item = &'r mut Record>,
    ) -> Result<(), String> {
        let (stream, estimator) = (&self.stream, &*self.stream.estimator);
        let is_last = self.next_segment == estimator.segment_count();
        let (mut previous_state, mut previous_record) = self.previous.take().unzip();
        let mut stamps = usize::from(previous_record.is_some());
        let mut records =
            Vec::from_iter(previous_record.iter_mut().chain(records.map(|record| &mut *record)));

        // With a control input, each epoch is preceded by the records of the time stamps between epochs.
        let entries = &journal.entries[..journal.entries.len() - usize::from(!is_last)];
        let record_of_epoch = Vec::from_iter(entries.iter().map(|entry| {
            stamps += entry.control.as_ref().map_or(1, |input| input.len());
            stamps - 1
        }));
        let after_last_epoch =
            estimator.scheduler.as_ref().and_then(|it| it.pending_input()).filter(|_| is_last);
        let expected = stamps + after_last_epoch.map_or(0, ControlInput::len);
        if records.len() != expected {
            return Err(format!("there are {} records for {expected} epochs", records.len()));
        }

        let system = &*estimator.config.system;
        let first_estimate =
            estimator.running.as_ref().and_then(|it| it.timeline.branch.state.first_estimate.as_ref());
        let (mut outputs, mut sd_buffer) = (Outputs::default(), Vec::new());
        let write = |epoch: usize, error: &[f64], filter: &Filter| {
            let JournalEntry { step, nominal, control, .. } = &entries[epoch];
            let mut state = nominal.clone();
            system.retract(
                &mut state,
                &Vec::from_iter(error.iter().zip(&step.shift).map(|(error, shift)| error - shift)),
            );
            let position = record_of_epoch[epoch];
            let record = &mut *records[position];
            Solution { system, state: &state, filter, first_estimate }.publish(
                &estimator.config,
                &mut outputs,
                &mut sd_buffer,
                record,
            );
            estimator.add_later_estimates(record);
            estimator.restate(record, (0..step.shift.len()).all(|index| filter.determines(index)));
            if let (Some(start), Some(input)) = (previous_state.replace(state), control) {
                let between = &mut records[position - input.len()..=position];
                estimator.fill_between_epochs(&start, input, Some(&outputs), between);
            }
        };
        let later_steps = |segment: usize| {
            Ok(stream.rerun(segment, |_, _| {})?.entries.into_iter().map(|entry| entry.step).collect())
        };
        let smoother = self.smoother.get_or_insert_with(|| {
            let (pass, later_priors) = std::mem::take(&mut self.backward);
            Smoother::new(&joint_priors(journal, &later_priors), pass)
        });
        smoother.smooth_segment(&journal.steps(), later_steps, write)?;
        if let (Some(start), Some(input)) = (&previous_state, after_last_epoch) {
            estimator.fill_between_epochs(start, input, None, &mut records[stamps - 1..]);
        }
        self.previous = previous_state.filter(|_| !is_last).map(|state| (state, records[stamps - 1].clone()));
        Ok(())
    }
}

impl Estimator {
    /// Replaces the estimates in this stream's `records` by those from all its epochs, earlier and later. Their
    /// tests and events stay.
    ///
    /// The setup needs [`Setup::with_journal`](crate::Setup::with_journal), and `records` must hold every record
    /// from the first on. Smoothing runs the model through the stream again.
    pub fn smooth<'a>(&self, records: impl IntoIterator<Item = &'a mut Record>) -> Result<(), Error> {
        let records: Vec<&mut Record> = records.into_iter().collect();
        let (found, expected) = (records.len(), self.input_log.len());
        let mut smoothed = self.smoothed_records()?;
        if found != expected {
            return Err(refusal(format!("there are {found} records for {expected} epochs")));
        }
        for record in records {
            if let Some(smoothed) = smoothed.next_record()? {
                self.copy_estimates(smoothed, record);
            }
        }
        Ok(())
    }

    /// Makes the smoother's backward pass, and returns the source of the smoothed records.
    pub(crate) fn smoothed_records(&self) -> Result<SmoothedRecords<'_>, Error> {
        if !self.config.smoothing {
            return Err(refusal(NO_JOURNAL));
        } else if self.record().is_none() {
            return Err(refusal(NO_EPOCH));
        }
        let own =
            RepeatableStream { estimator: Cow::Borrowed(self), log: &self.input_log, runs_skipped: false };
        let unskipped = || StreamSmoother::new(RepeatableStream::unskipped(self)).map(Box::new);
        Ok(SmoothedRecords {
            own: StreamSmoother::new(own).map_err(refusal)?,
            unskipped: self.input_log.has_skipped().then(unskipped).transpose().map_err(refusal)?,
        })
    }

    /// Gives `record` the estimates of the `smoothed` record of the same time stamp.
    fn copy_estimates(&self, smoothed: Record, record: &mut Record) {
        (record.estimates, record.biases) = (smoothed.estimates, smoothed.biases);
        (record.covariances, record.bias_columns) = (smoothed.covariances, smoothed.bias_columns);
        record.mark_smoothed(smoothed.status != Status::Undetermined, self.config.adapt);
    }

    /// Returns the filter and its journal, or the reason for which there is none.
    pub(crate) fn journal(&self) -> Result<(&RunningFilter, &Journal), String> {
        match &self.running {
            _ if !self.config.journal => Err(NO_JOURNAL.into()),
            None => Err(NO_EPOCH.into()),
            Some(running) => Ok((running, &running.timeline.branch.journal)),
        }
    }

    /// Lists the estimates that the stream gained after this record as undetermined, so that a table which takes
    /// its columns from the first record has them.
    fn add_later_estimates(&self, record: &mut Record) {
        let (own, last) = (&mut record.estimates, &self.record.estimates);
        if own.len() < last.len() && own.iter().zip(last).all(|(own, last)| own.name == last.name) {
            own.extend(last[own.len()..].iter().map(|later| Estimate {
                value: None,
                sd: None,
                ..later.clone()
            }));
            if let Some(covariances) = &mut record.covariances {
                covariances.extend_to(own.len());
            }
        }
    }

    fn restate(&self, record: &mut Record, is_filter_determined: bool) {
        record.mark_smoothed(
            is_determined(&*self.config.system, is_filter_determined, record),
            self.config.adapt,
        );
    }

    /// Fills the records of the time stamps between two epochs, by integrating `input` from the smoothed `start`.
    ///
    /// `records` begins with the epoch of `start`. If it ends with the next epoch, `end_outputs` are that epoch's.
    /// The amount by which the integration misses that epoch is then spread evenly over the time between, and the
    /// standard deviations are interpolated. The correlations stay those of the first epoch.
    fn fill_between_epochs(
        &self,
        start: &NominalState,
        input: &ControlInput,
        end_outputs: Option<&Outputs>,
        records: &mut [&mut Record],
    ) {
        let (Some(control), [first, rest @ ..]) = (self.config.system.control(), records) else { return };
        let mut predictor = OutputPredictor::default();
        predictor.begin(start, false);
        let mut elapsed = 0.0;
        let integrated = Vec::from_iter(input.durations.iter().enumerate().map(|(position, duration)| {
            elapsed += duration;
            predictor.integrate(control, input, position);
            (elapsed, predictor.outputs(control, &|_| true).to_vec())
        }));
        let Some(((span, arrived), end)) =
            integrated.last().zip(rest.last().map(|end| end.estimates.clone()))
        else {
            return;
        };
        let between = rest.len() - usize::from(end_outputs.is_some());
        for (record, (elapsed, values)) in rest[..between].iter_mut().zip(&integrated) {
            record.estimates.clone_from(&first.estimates);
            record.biases.clone_from(&first.biases);
            record.bias_columns.clone_from(&first.bias_columns);
            set_predicted_values(values, record);
            let fraction = elapsed / span.max(f64::MIN_POSITIVE);
            let targets = end_outputs.into_iter().flat_map(Outputs::iter).zip(&end);
            for (position, (estimate, ((quantity, _), target))) in
                record.estimates.iter_mut().zip(targets).enumerate()
            {
                if let (Some(value), Some(sd), Some(end_value), Some(end_sd)) =
                    (&mut estimate.value, &mut estimate.sd, target.value, target.sd)
                    && estimate.name == target.name
                {
                    let miss = end_value - arrived.get(position).unwrap_or(value);
                    *value += fraction * quantity.period.map_or(miss, |turn| wrap_signed(miss, turn));
                    *sd += fraction * (end_sd - *sd);
                }
            }
            record.covariances =
                first.covariances.as_ref().map(|it| it.rescaled(&first.estimates, &record.estimates));
            self.restate(record, true);
        }
    }
}
