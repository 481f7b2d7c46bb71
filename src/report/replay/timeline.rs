//! A stream's epochs in a bounded number of slots of time. Each slot keeps its extremes, so no spike is lost.

use std::sync::Arc;

use indexmap::IndexMap;

use crate::base::time::Time;
use crate::quality::Test;
use crate::record::EventKind;
use crate::report::axis::{Span, bounded};

/// With more, the slots' width doubles.
const MAX_SLOTS: usize = 800;
/// The sds that a band reaches to either side.
pub(super) const BAND: f64 = 2.0;

#[derive(Clone, Copy)]
pub(super) struct Slot {
    pub times: Span,
    /// The statistic and the critical value of the epoch in which their ratio is largest.
    pub test: Option<[f64; 2]>,
    /// A bit for each kind of event.
    kinds: u32,
}

/// One quantity in one slot.
#[derive(Clone, Copy)]
pub(super) struct Cell {
    pub values: Span,
    pub band: Span,
    /// The largest.
    pub sd: f64,
}

#[derive(Default)]
pub(super) struct Timeline {
    /// Seconds. It is zero while each epoch has a slot of its own.
    pub width: f64,
    pub slots: Vec<Slot>,
    /// Each ends with its last value.
    pub series: IndexMap<Arc<str>, Vec<Cell>>,
    /// That of the latest epoch, and the step that led to it.
    last: Option<(Time, f64)>,
    /// What is added to the stamps, since they have jumped back.
    pub offset: f64,
    pub is_calendar: bool,
    /// The epochs that were tested, and those that failed.
    pub tested: u64,
    pub failed: u64,
}

impl Slot {
    fn with(self, other: Self) -> Self {
        let test =
            self.test.into_iter().chain(other.test).max_by(|a, b| (a[0] / a[1]).total_cmp(&(b[0] / b[1])));
        Self { times: self.times.with(other.times), test, kinds: self.kinds | other.kinds }
    }

    pub(super) fn has(&self, kind: EventKind) -> bool {
        self.kinds & 1 << kind as u32 != 0
    }
}

impl Cell {
    const EMPTY: Self = Self { values: Span::EMPTY, band: Span::EMPTY, sd: 0.0 };

    fn with(self, other: Self) -> Self {
        Self {
            values: self.values.with(other.values),
            band: self.band.with(other.band),
            sd: self.sd.max(other.sd),
        }
    }
}

impl Timeline {
    /// Begins an epoch.
    pub(super) fn open(&mut self, time: Time, test: Test, kinds: impl Iterator<Item = EventKind>) {
        let step = match self.last {
            Some((last, step)) => time.since(last).filter(|&dt| dt >= 0.0).unwrap_or_else(|| {
                self.offset += bounded(last.seconds()) + step - bounded(time.seconds());
                step
            }),
            None => {
                self.is_calendar = time.is_calendar();
                0.0
            }
        };
        self.last = Some((time, bounded(step)));
        self.tested += u64::from(test.statistic.is_some());
        self.failed += u64::from(test.failed());
        let slot = Slot {
            times: Span::of([time.seconds() + self.offset]),
            test: test.statistic.zip(test.critical).map(|pair| <[f64; 2]>::from(pair).map(bounded)),
            kinds: kinds.fold(0, |bits, kind| bits | 1 << kind as u32),
        };
        match self.slots.last().filter(|last| self.width > 0.0 && self.share_a_slot(last, &slot)) {
            Some(&last) => self.slots.last_mut().into_iter().for_each(|it| *it = last.with(slot)),
            None => self.slots.push(slot),
        }
        if self.slots.len() > MAX_SLOTS {
            self.coarsen();
        }
    }

    fn share_a_slot(&self, a: &Slot, b: &Slot) -> bool {
        let number = |slot: &Slot| ((slot.times.low - self.slots[0].times.low) / self.width).floor();
        number(a) >= number(b)
    }

    fn coarsen(&mut self) {
        let lengths = loop {
            self.width = (2.0 * self.width).max(1e-9);
            let lengths =
                Vec::from_iter(self.slots.chunk_by(|a, b| self.share_a_slot(a, b)).map(<[Slot]>::len));
            if lengths.len() <= MAX_SLOTS {
                break lengths;
            }
        };
        fn merge<T: Copy>(all: &mut Vec<T>, lengths: &[usize], with: fn(T, T) -> T) {
            let mut rest = all.iter().copied();
            *all = lengths.iter().map_while(|&length| rest.by_ref().take(length).reduce(with)).collect();
        }
        merge(&mut self.slots, &lengths, Slot::with);
        self.series.values_mut().for_each(|cells| merge(cells, &lengths, Cell::with));
    }

    /// Adds to the epoch. The series is most likely at `guess`. A new one takes one from `room`, if that has any.
    pub(super) fn add(&mut self, (name, guess): (&Arc<str>, usize), [value, sd]: [f64; 2], room: &mut usize) {
        let known = self.series.get_index(guess).is_some_and(|known| known.0 == name).then_some(guess);
        let place = match known.or_else(|| self.series.get_index_of(name)) {
            Some(place) => place,
            None if *room == 0 => return,
            None => {
                *room -= 1;
                self.series.insert_full(name.clone(), Vec::new()).0
            }
        };
        if value.is_finite() && sd.is_finite() {
            let (cells, last) = (&mut self.series[place], self.slots.len() - 1);
            cells.resize(last + 1, Cell::EMPTY);
            let band = Span::of([value - BAND * sd, value + BAND * sd]);
            cells[last] = cells[last].with(Cell { values: Span::of([value]), band, sd: bounded(sd) });
        }
    }

    pub(super) fn span(&self) -> Span {
        self.slots.iter().fold(Span::EMPTY, |span, slot| span.with(slot.times))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_stay_few_and_keep_every_extreme_in_its_place() {
        let (mut timeline, name) = (Timeline::default(), Arc::from("x"));
        for k in 0..100_000 {
            // The clock starts again half-way.
            let (time, is_spike) = (Time::from_seconds(f64::from(k % 50_000) / 10.0), k == 77_777);
            let test =
                Test { statistic: Some(if is_spike { 99.0 } else { 1.0 }), dof: 1, critical: Some(10.0) };
            timeline.open(time, test, is_spike.then_some(EventKind::Slip).into_iter());
            timeline.add((&name, 0), [if is_spike { -5.0 } else { 1.0 }, 0.5], &mut 1);
        }
        assert!((MAX_SLOTS / 2..=MAX_SLOTS).contains(&timeline.slots.len()));
        let k = timeline.slots.iter().position(|slot| slot.has(EventKind::Slip)).unwrap();
        let (slot, cell) = (timeline.slots[k], timeline.series[0][k]);
        assert!(slot.times.low <= 7777.71 && 7777.69 <= slot.times.high && slot.times.length() < 25.0);
        assert_eq!(
            (slot.test, cell.values, cell.band),
            (Some([99.0, 10.0]), Span::of([-5.0, 1.0]), Span::of([-6.0, 2.0]))
        );
    }
}
