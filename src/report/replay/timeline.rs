//! Downsamples the epochs of one stream into a bounded number of time buckets, for the charts against time.
//!
//! This is min-max decimation: each bucket keeps the extremes of its epochs, so no spike is lost. Whenever
//! there are too many buckets, their width doubles and neighbours are merged.

use std::sync::Arc;

use indexmap::IndexMap;

use crate::base::time::Time;
use crate::quality::Test;
use crate::record::EventKind;
use crate::report::axis::{ValueRange, clamp_magnitude};

/// The number of buckets above which their width is doubled. It is about one per pixel of a wide chart.
const MAX_BUCKETS: usize = 800;
/// The half-width of the band that is drawn around an estimate, in standard deviations.
pub(super) const BAND_SDS: f64 = 2.0;

/// The outcome of one epoch's overall test.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct PlottedTest {
    pub statistic: f64,
    pub critical: f64,
}

impl PlottedTest {
    fn ratio(&self) -> f64 {
        self.statistic / self.critical
    }
}

/// The tests and events of the epochs in one interval of time.
#[derive(Clone, Copy)]
pub(super) struct TimeBucket {
    /// The times of the first and the last epoch, in seconds on the chart's axis.
    pub times: ValueRange,
    /// The overall test of the epoch with the largest ratio of statistic to critical value.
    pub test: Option<PlottedTest>,
    /// The kinds of event that occurred, as a bit set indexed by [`EventKind`].
    event_kinds: u32,
}

/// The extremes of one estimated quantity within one time bucket.
#[derive(Clone, Copy)]
pub(super) struct SeriesBucket {
    pub values: ValueRange,
    /// The range of the estimates, each widened by [`BAND_SDS`] standard deviations.
    pub band: ValueRange,
    /// The largest standard deviation.
    pub sd: f64,
}

/// The downsampled history of one stream.
#[derive(Default)]
pub(super) struct BucketedTimeline {
    /// The width of a bucket. It is zero as long as each epoch has a bucket of its own.
    pub bucket_seconds: f64,
    pub buckets: Vec<TimeBucket>,
    /// The history of each quantity, parallel to `buckets`. A series ends at its last value, so it may be
    /// shorter.
    pub series: IndexMap<Arc<str>, Vec<SeriesBucket>>,
    /// The time of the latest epoch, and the seconds from the epoch before it.
    last: Option<(Time, f64)>,
    /// The seconds that are added to time stamps, so that the axis runs on after the clock has jumped back.
    pub clock_offset: f64,
    /// Whether the times are dates, as opposed to plain seconds.
    pub is_calendar: bool,
    /// The number of epochs that had an overall test.
    pub tested: u64,
    /// The number of epochs that failed the overall test.
    pub failed: u64,
}

impl TimeBucket {
    fn merge(self, other: Self) -> Self {
        let test = self.test.into_iter().chain(other.test).max_by(|a, b| a.ratio().total_cmp(&b.ratio()));
        Self { times: self.times.merge(other.times), test, event_kinds: self.event_kinds | other.event_kinds }
    }

    /// Returns whether an event of this kind occurred in the bucket.
    pub(super) fn has(&self, kind: EventKind) -> bool {
        self.event_kinds & 1 << kind as u32 != 0
    }
}

impl SeriesBucket {
    const EMPTY: Self = Self { values: ValueRange::EMPTY, band: ValueRange::EMPTY, sd: 0.0 };

    fn merge(self, other: Self) -> Self {
        Self {
            values: self.values.merge(other.values),
            band: self.band.merge(other.band),
            sd: self.sd.max(other.sd),
        }
    }
}

impl BucketedTimeline {
    /// Adds an epoch with its overall test and its kinds of event. [`Self::add_value`] then adds the
    /// estimates.
    pub(super) fn begin_epoch(
        &mut self,
        time: Time,
        test: Test,
        event_kinds: impl Iterator<Item = EventKind>,
    ) {
        let step = match self.last {
            Some((last, last_step)) => match time.since(last) {
                Some(step) if step >= 0.0 => step,
                // The clock has jumped back. Draw this epoch one step after the previous epoch.
                _ => {
                    self.clock_offset +=
                        clamp_magnitude(last.seconds()) + last_step - clamp_magnitude(time.seconds());
                    last_step
                }
            },
            None => {
                self.is_calendar = time.is_calendar();
                0.0
            }
        };
        self.last = Some((time, clamp_magnitude(step)));
        self.tested += u64::from(test.statistic.is_some());
        self.failed += u64::from(test.failed());
        let bucket = TimeBucket {
            times: ValueRange::covering([time.seconds() + self.clock_offset]),
            test: test.statistic.zip(test.critical).map(|(statistic, critical)| PlottedTest {
                statistic: clamp_magnitude(statistic),
                critical: clamp_magnitude(critical),
            }),
            event_kinds: event_kinds.fold(0, |bits, kind| bits | 1 << kind as u32),
        };
        match self
            .buckets
            .last()
            .filter(|last| self.bucket_seconds > 0.0 && self.share_a_bucket(last, &bucket))
        {
            Some(&last) => {
                let index = self.buckets.len() - 1;
                self.buckets[index] = last.merge(bucket);
            }
            None => self.buckets.push(bucket),
        }
        if self.buckets.len() > MAX_BUCKETS {
            self.widen_buckets();
        }
    }

    /// Returns whether `b`, which follows `a`, begins in the same interval of the current width.
    fn share_a_bucket(&self, a: &TimeBucket, b: &TimeBucket) -> bool {
        let number = |bucket: &TimeBucket| {
            ((bucket.times.low - self.buckets[0].times.low) / self.bucket_seconds).floor()
        };
        number(a) >= number(b)
    }

    /// Doubles the bucket width until the buckets are few enough, and merges the buckets and all series.
    fn widen_buckets(&mut self) {
        let lengths = loop {
            self.bucket_seconds = (2.0 * self.bucket_seconds).max(1e-9);
            let lengths = Vec::from_iter(
                self.buckets.chunk_by(|a, b| self.share_a_bucket(a, b)).map(<[TimeBucket]>::len),
            );
            if lengths.len() <= MAX_BUCKETS {
                break lengths;
            }
        };
        /// Replaces each run of consecutive items by their merger. `lengths` has the length of each run.
        fn merge_runs<T: Copy>(all: &mut Vec<T>, lengths: &[usize], merge: fn(T, T) -> T) {
            let mut rest = all.iter().copied();
            *all = lengths.iter().map_while(|&length| rest.by_ref().take(length).reduce(merge)).collect();
        }
        merge_runs(&mut self.buckets, &lengths, TimeBucket::merge);
        self.series.values_mut().for_each(|cells| merge_runs(cells, &lengths, SeriesBucket::merge));
    }

    /// Adds an estimate of the current epoch to the series `name`, unless it is not finite.
    ///
    /// `index_hint` is the series' likely index, which saves a lookup by name. Starting a new series uses up
    /// one of `series_budget`; if none is left, the estimate is dropped.
    pub(super) fn add_value(
        &mut self,
        name: &Arc<str>,
        index_hint: usize,
        value: f64,
        sd: f64,
        series_budget: &mut usize,
    ) {
        let known =
            self.series.get_index(index_hint).is_some_and(|known| known.0 == name).then_some(index_hint);
        let index = match known.or_else(|| self.series.get_index_of(name)) {
            Some(index) => index,
            None if *series_budget == 0 => return,
            None => {
                *series_budget -= 1;
                self.series.insert_full(name.clone(), Vec::new()).0
            }
        };
        if value.is_finite() && sd.is_finite() {
            let (cells, last) = (&mut self.series[index], self.buckets.len() - 1);
            cells.resize(last + 1, SeriesBucket::EMPTY);
            let band = ValueRange::covering([value - BAND_SDS * sd, value + BAND_SDS * sd]);
            cells[last] = cells[last].merge(SeriesBucket {
                values: ValueRange::covering([value]),
                band,
                sd: clamp_magnitude(sd),
            });
        }
    }

    /// Returns the range of times that the buckets cover.
    pub(super) fn span(&self) -> ValueRange {
        self.buckets.iter().fold(ValueRange::EMPTY, |span, bucket| span.merge(bucket.times))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_number_of_buckets_is_bounded_and_a_spike_keeps_its_time_and_size() {
        let (mut timeline, name) = (BucketedTimeline::default(), Arc::from("x"));
        for k in 0..100_000 {
            // The clock starts again half-way.
            let (time, is_spike) = (Time::from_seconds(f64::from(k % 50_000) / 10.0), k == 77_777);
            let test =
                Test { statistic: Some(if is_spike { 99.0 } else { 1.0 }), dof: 1, critical: Some(10.0) };
            timeline.begin_epoch(time, test, is_spike.then_some(EventKind::Slip).into_iter());
            timeline.add_value(&name, 0, if is_spike { -5.0 } else { 1.0 }, 0.5, &mut 1);
        }
        assert!((MAX_BUCKETS / 2..=MAX_BUCKETS).contains(&timeline.buckets.len()));
        let k = timeline.buckets.iter().position(|bucket| bucket.has(EventKind::Slip)).unwrap();
        let (bucket, cell) = (timeline.buckets[k], timeline.series[0][k]);
        assert!(bucket.times.low <= 7777.71);
        assert!(bucket.times.high >= 7777.69);
        assert!(bucket.times.length() < 25.0);
        assert_eq!(bucket.test, Some(PlottedTest { statistic: 99.0, critical: 10.0 }));
        assert_eq!(cell.values, ValueRange::covering([-5.0, 1.0]));
        assert_eq!(cell.band, ValueRange::covering([-6.0, 2.0]));
    }
}
