//! Measures estimated positions against true ones: their error, its ratio to the stated standard deviation,
//! and how often the protection levels hold. `replay --reference` supplies the pairs. Memory is bounded.

use nalgebra::{Vector2, Vector3};

use crate::base::columns::fix::{GLOBAL, LOCAL};
use crate::base::geodesy::LocalHorizon;
use crate::base::time::Time;
use crate::model::Row;
use crate::record::Record;

/// The most points that are kept for a chart. Beyond that, neighbours are merged.
const MAX_CHART_POINTS: usize = 1000;
/// The largest coordinate of a true position. It leaves room for any map grid, and for a satellite's orbit.
const MAX_COORDINATE_METRES: f64 = 1e8;

/// A horizontal position: a point of the ellipsoid in Earth-fixed metres, or local north, east and zero.
#[derive(Debug, Clone, Copy)]
struct Place {
    point: Vector3<f64>,
    is_global: bool,
}

impl Place {
    fn new(lat_lon: Option<(f64, f64)>, north_east: Option<(f64, f64)>) -> Option<Self> {
        let global = lat_lon.map(|(lat, lon)| Self {
            point: LocalHorizon::from_degrees(lat, lon).ecef_at(0.0),
            is_global: true,
        });
        let local =
            north_east.map(|(north, east)| Self { point: Vector3::new(north, east, 0.0), is_global: false });
        global.or(local).filter(|place| place.point.sum().is_finite())
    }

    /// Returns the metres north and east by which this place lies from `other`, if both are of one kind.
    fn minus(&self, other: &Self) -> Option<Vector2<f64>> {
        let difference = self.point - other.point;
        match (self.is_global, other.is_global) {
            (true, true) => {
                // The direction is that of the level part, and the length that of the chord, however far
                // apart they are.
                let level = (LocalHorizon::from_ecef(other.point).0.rotation() * difference).xy();
                Some(level.try_normalize(0.0).unwrap_or(Vector2::x()) * difference.norm())
            }
            (false, false) => Some(difference.xy()),
            _ => None,
        }
    }
}

/// One position of a reference trajectory.
#[derive(Debug, Clone, Copy)]
pub(crate) struct TruePosition {
    pub time: Option<Time>,
    place: Place,
    height: Option<f64>,
}

impl TruePosition {
    /// Reads a row that has the standard columns of a fix. Returns `None` if the row has no position, and the
    /// cause if its position is impossible.
    pub(crate) fn of_row(row: &Row) -> Result<Option<Self>, &'static str> {
        let lat_lon = row.get(GLOBAL).zip(row.get(GLOBAL + 1)).filter(|&lat_lon| lat_lon != (0.0, 0.0));
        if lat_lon.is_some_and(|(lat, lon)| lat.abs() > 90.0 || lon.abs() > 360.0) {
            return Err("lat must lie within ±90 degrees, and lon within ±360");
        }
        let Some(place) = Place::new(lat_lon, row.get(LOCAL + 1).zip(row.get(LOCAL))) else {
            return Ok(None);
        };
        let height =
            row.get(if place.is_global { GLOBAL + 2 } else { LOCAL + 2 }).filter(|height| height.is_finite());
        if place.point.amax().max(height.map_or(0.0, f64::abs)) > MAX_COORDINATE_METRES {
            return Err("a coordinate is too large to be in metres");
        }
        Ok(Some(Self { time: row.time(), place, height }))
    }

    /// Interpolates between this position and the `next` to `time`, if they are at most `max_seconds` apart.
    pub(crate) fn towards(&self, next: &Self, time: Time, max_seconds: f64) -> Option<Self> {
        let step = next.time?.since(self.time?).filter(|&step| step <= max_seconds)?;
        let part = Some(time.since(self.time?)? / step).filter(|part| (0.0..=1.0).contains(part))?;
        let point = self.place.point.lerp(&next.place.point, part);
        let height = self.height.zip(next.height).map(|(own, next)| own + (next - own) * part);
        Some(Self { time: Some(time), place: Place { point, ..self.place }, height })
    }
}

/// The position in one record. Pairs are horizontal and vertical, in metres.
#[derive(Debug, Clone, Copy)]
pub(crate) struct EstimatedPosition {
    pub time: Time,
    place: Place,
    height: Option<f64>,
    /// The velocity north, east and down, or zero where the record has none.
    velocity: Vector3<f64>,
    sds: [Option<f64>; 2],
    levels: [Option<f64>; 2],
}

impl EstimatedPosition {
    pub(crate) fn of_record(record: &Record) -> Option<Self> {
        let pair = |first: &str, second: &str| record.value(first).zip(record.value(second));
        let place = Place::new(pair("lat", "lon"), pair("north", "east"))?;
        Some(Self {
            time: record.time(),
            place,
            height: record.value(if place.is_global { "height" } else { "up" }),
            velocity: ["vn", "ve", "vd"].map(|name| record.value(name).unwrap_or(0.0)).into(),
            sds: [
                record.sd("north").zip(record.sd("east")).map(|(north, east)| north.hypot(east)),
                record.sd("up"),
            ],
            levels: record.protection.map_or([None; 2], |levels| [levels.hpl, levels.vpl]),
        })
    }
}

/// The error of one position in one direction, with what the estimator stated for it. All are in metres.
#[derive(Debug, Clone, Copy)]
pub(crate) struct PositionError {
    pub size: f64,
    pub sd: f64,
    pub level: Option<f64>,
}

/// The figures of many errors in one direction.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct ErrorStatistics {
    pub count: u64,
    squares: f64,
    variances: f64,
    pub largest: f64,
    /// The number of errors that had a protection level, and of those that were within it.
    protected: u64,
    within: u64,
}

impl ErrorStatistics {
    fn add(&mut self, error: &PositionError) {
        self.count += 1;
        self.squares += error.size * error.size;
        self.variances += error.sd * error.sd;
        self.largest = self.largest.max(error.size);
        self.protected += u64::from(error.level.is_some());
        self.within += u64::from(error.level >= Some(error.size));
    }

    pub(crate) fn rms(&self) -> f64 {
        (self.squares / self.count as f64).sqrt()
    }

    /// Returns the RMS of the errors divided by the RMS of the stated standard deviations.
    pub(crate) fn ratio_to_sd(&self) -> f64 {
        (self.squares / self.variances).sqrt()
    }

    /// Returns the share of the errors with a protection level that were within it.
    pub(crate) fn share_within_level(&self) -> Option<f64> {
        (self.protected > 0).then(|| self.within as f64 / self.protected as f64)
    }
}

/// The horizontal and the vertical error of one position.
pub(crate) type PositionErrors = [Option<PositionError>; 2];

fn add_errors(statistics: &mut [ErrorStatistics; 2], errors: &PositionErrors) {
    for (statistics, error) in statistics.iter_mut().zip(errors) {
        error.inspect(|error| statistics.add(error));
    }
}

/// The reason for which no estimate has been compared with a reference.
#[derive(Debug, Clone, Copy)]
pub(crate) enum ReferenceMismatch {
    /// No record of the stream has a position.
    NoEstimate,
    /// One side has global coordinates, and the other local ones.
    Coordinates { is_reference_global: bool },
    /// The times do not match. The fields hold the first time of each side.
    Times { estimates: Time, reference: Time },
}

/// The comparison of a stream's positions with a reference.
#[derive(Debug, Default)]
pub(crate) struct Accuracy {
    /// The name of the reference, for messages.
    pub reference: String,
    /// The first position of each side, for the case that nothing can be compared.
    pub first_estimate: Option<EstimatedPosition>,
    pub first_truth: Option<TruePosition>,
    with_fixes: [ErrorStatistics; 2],
    in_outages: [ErrorStatistics; 2],
    /// The last error of each finished outage, and the latest outage with its last error so far.
    at_outage_ends: [ErrorStatistics; 2],
    open_outage: Option<((usize, u64), PositionErrors)>,
    /// The errors over time. Each point is the largest of `pairs_per_point` pairs.
    pub chart: Vec<(Time, PositionErrors)>,
    pairs_per_point: u64,
    pairs: u64,
}

impl Accuracy {
    pub(crate) fn new(reference: &str) -> Self {
        Self { reference: reference.into(), pairs_per_point: 1, ..Self::default() }
    }

    /// Compares an `estimate`, carried forward to `time`, with the `truth`. `outage` identifies the outage
    /// that the time lies in, if there is one.
    pub(crate) fn add(
        &mut self,
        estimate: &EstimatedPosition,
        truth: &TruePosition,
        time: Time,
        outage: Option<(usize, u64)>,
    ) {
        let Some(offset) = estimate.place.minus(&truth.place) else { return };
        let moved = estimate.velocity * time.since(estimate.time).unwrap_or(0.0);
        let vertical =
            estimate.height.zip(truth.height).map(|(height, truth)| (height - moved.z - truth).abs());
        let sizes = [Some((offset + moved.xy()).norm()), vertical];
        let errors = [0, 1].map(|k| {
            Some(PositionError { size: sizes[k]?, sd: estimate.sds[k]?, level: estimate.levels[k] })
        });

        if let Some((_, last)) = self.open_outage.take().filter(|&(open, _)| Some(open) != outage) {
            add_errors(&mut self.at_outage_ends, &last);
        }
        self.open_outage = outage.map(|outage| (outage, errors));
        add_errors(if outage.is_some() { &mut self.in_outages } else { &mut self.with_fixes }, &errors);
        self.add_to_chart(time, errors);
    }

    fn add_to_chart(&mut self, time: Time, errors: PositionErrors) {
        let keep_larger = |kept: &mut PositionErrors, other: &PositionErrors| {
            for (kept, other) in kept.iter_mut().zip(other) {
                if other.map(|it| it.size) > kept.map(|it| it.size) {
                    *kept = *other;
                }
            }
        };
        if self.chart.len() == MAX_CHART_POINTS && self.pairs.is_multiple_of(self.pairs_per_point) {
            for k in 0..MAX_CHART_POINTS / 2 {
                let (mut first, second) = (self.chart[2 * k], self.chart[2 * k + 1]);
                keep_larger(&mut first.1, &second.1);
                self.chart[k] = first;
            }
            self.chart.truncate(MAX_CHART_POINTS / 2);
            self.pairs_per_point *= 2;
        }
        match self.chart.last_mut().filter(|_| !self.pairs.is_multiple_of(self.pairs_per_point)) {
            Some((_, kept)) => keep_larger(kept, &errors),
            None => self.chart.push((time, errors)),
        }
        self.pairs += 1;
    }

    /// Returns the reason for which nothing has been compared, or `None` if something has.
    pub(crate) fn mismatch(&self) -> Option<ReferenceMismatch> {
        self.chart.is_empty().then(|| match self.first_estimate.zip(self.first_truth) {
            None => ReferenceMismatch::NoEstimate,
            Some((estimate, truth)) if estimate.place.is_global != truth.place.is_global => {
                ReferenceMismatch::Coordinates { is_reference_global: truth.place.is_global }
            }
            Some((estimate, truth)) => ReferenceMismatch::Times {
                estimates: estimate.time,
                reference: truth.time.unwrap_or(estimate.time),
            },
        })
    }

    /// Returns the horizontal and the vertical figures with fixes, within outages, and at the ends of
    /// outages.
    pub(crate) fn statistics(&self) -> [[ErrorStatistics; 2]; 3] {
        let mut at_ends = self.at_outage_ends;
        self.open_outage.inspect(|(_, last)| add_errors(&mut at_ends, last));
        [self.with_fixes, self.in_outages, at_ends]
    }
}
