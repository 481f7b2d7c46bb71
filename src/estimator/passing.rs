//! The times of a driven model that are no epochs: the estimate is only carried through them.

use bytemuck::cast_slice;

use super::slips::Verdict;
use super::state::State;
use super::{Estimator, estimates};
use crate::base::angle::wrap_signed;
use crate::model::{CARRIED, Increment, Remark, Report, Row};
use crate::persist::codec::stored;
use crate::record::{Event, EventKind, Record};

/// The track's whole estimate, as it is driven on between epochs.
#[derive(Debug, Default)]
pub(super) struct Carried {
    state: State,
    /// What it was at the last epoch.
    start: Vec<f64>,
}
stored!(Carried { state } except { start });

impl Carried {
    pub(super) fn begin(&mut self, state: &State) {
        self.state.copy_from(state);
        self.start.clone_from(&state.own);
    }

    /// If it began as `state`, it brings that up to date, which spares driving it the same way again.
    pub(super) fn overtake(&self, state: &mut [f64]) -> bool {
        let is_same = cast_slice::<_, u64>(&self.start) == cast_slice::<_, u64>(state);
        if is_same {
            state.copy_from_slice(&self.state.own);
        }
        is_same
    }
}

impl Estimator {
    /// Drives the estimate on to a time that is no epoch.
    pub(super) fn pass(&mut self) -> Verdict {
        if let (Some(driven), Some(pace)) = (&self.setup.kind.driven, &self.pace) {
            let (increments, mut values) = (&pace.drive.increments, [0.0; CARRIED]);
            driven.drive(&mut self.carried.state.own, &increments[increments.len() - 1..]);
            let count = driven.values(&self.carried.state.own, &mut values);
            // Without a velocity, a position holds only at its own time.
            if self.record.estimates[3].sd.is_none() {
                values.fill(f64::NAN);
            }
            estimates::carry(&values[..count], &mut self.record);
            (0..count)
                .for_each(|k| self.report.set_value(k, self.record.estimates[k].value.unwrap_or(f64::NAN)));
        }
        Verdict::Quiet
    }

    pub(super) fn pass_on_remarks(&mut self, rows: &[Row]) {
        let Some(pace) = &mut self.pace else { return };
        self.record.is_between_rows = pace.is_between_rows();
        for remark in pace.remarks.drain(..) {
            match remark {
                Remark::BadInput(row, cause) => {
                    self.track.events.push(Event::about(&rows[row], EventKind::BadInput, cause))
                }
                Remark::Gap(id, cause) => {
                    self.track.events.push(Event::at(&rows[0], EventKind::Gap, id.into(), cause))
                }
                Remark::Repeat => self.counts.stale += 1,
            }
        }
    }

    /// Drives the smoothed `state` of the first record through the others. If the last is an epoch, with
    /// this `report`, what the drive misses it by is spread evenly, and the sds run linearly towards its own.
    pub(super) fn fill_in(
        &self,
        mut state: State,
        increments: &[Increment],
        report: &Report,
        records: &mut [&mut Record],
    ) {
        let (Some(driven), [first, rest @ ..]) = (&self.setup.kind.driven, records) else { return };
        let (mut count, mut elapsed) = (0, 0.0);
        let drive = |increment: &Increment| {
            let mut values = [0.0; CARRIED];
            driven.drive(&mut state.own, std::slice::from_ref(increment));
            (count, elapsed) = (driven.values(&state.own, &mut values), elapsed + increment.dt);
            (elapsed, values)
        };
        let driven: Vec<(f64, [f64; CARRIED])> = increments.iter().map(drive).collect();
        let Some(((span, arrived), end)) = driven.last().zip(rest.last().map(|end| end.estimates.clone()))
        else {
            return;
        };
        let periods: Vec<Option<f64>> = report.iter(0).map(|(quantity, _)| quantity.period).collect();
        let between = rest.len() - usize::from(!periods.is_empty());
        for (record, (elapsed, values)) in rest[..between].iter_mut().zip(&driven) {
            record.estimates.clone_from(&first.estimates);
            record.biases.clone_from(&first.biases);
            estimates::carry(&values[..count], record);
            let share = elapsed / span.max(f64::MIN_POSITIVE);
            for (k, (estimate, period)) in record.estimates.iter_mut().zip(&periods).enumerate() {
                let (Some(value), Some(sd), Some(to), Some(sd_to)) =
                    (&mut estimate.value, &mut estimate.sd, end[k].value, end[k].sd)
                else {
                    continue;
                };
                let miss = to - if k < count { arrived[k] } else { *value };
                *value += share * period.map_or(miss, |turn| wrap_signed(miss, turn));
                *sd += share * (sd_to - *sd);
            }
            self.restate(record, true);
        }
    }
}
