//! Process noise for the motion that follows a jump of a station's position.
//!
//! After an earthquake the ground keeps moving. A stiff trend would turn that motion into a long series of
//! detected slips (lasting jumps), so the station model reports each jump here, and adds the returned noise to
//! its trend.
//!
//! The speed of afterslip falls roughly as A/(t + τ), where A is some fraction of the earthquake's offset.
//! Neither A nor τ is known, so the trend is made uncertain by the same amount: by a standard deviation of A/τ
//! at once, and then by white noise with the spectral density A²/(t + τ)³. The trend follows the creep, and
//! stiffens again as the creep dies down.
//!
//! Repeated jumps in one direction, as on a volcano or a landslide, indicate a new trend. Their speed is added
//! to the uncertainty of the trend too.

use nalgebra::Vector3;
use serde::{Deserialize, Serialize};

use super::DAY_SECONDS;

/// The number of earthquakes whose afterslip is modelled at the same time. It is part of the stored state.
const MAX_EARTHQUAKES: usize = 4;

/// The thresholds of the postseismic model. All are positive, and were chosen by experiment on series of real
/// stations.
struct PostseismicOptions {
    /// τ, the time constant of afterslip, in seconds.
    time_constant_seconds: f64,
    /// Only the part of an offset above this size, in metres, causes afterslip. The creep after a smaller jump
    /// is hidden in the noise, and does not justify a less certain trend.
    min_offset_metres: f64,
    /// A larger jump, in metres, is ignored, because no earthquake moves a station that far.
    max_offset_metres: f64,
    /// Vertical offsets are divided by this number (at least 1). Heights are noisier than horizontal
    /// positions, and a change of antenna mainly shifts the height.
    vertical_divisor: f64,
    /// A jump cancels the current series if it leaves less than this fraction (below 1) of its total offset.
    cancelled_fraction: f64,
    /// A series of jumps indicates a new trend when its score reaches this number.
    min_trend_score: u32,
    /// A jump continues a series if the cosine of the angle between their directions exceeds this (below 1).
    min_direction_cosine: f64,
    /// A jump starts a new series if this many sample intervals have passed since the previous jump.
    max_gap_intervals: f64,
    /// Earthquakes compete for the available places by their speed of afterslip this many seconds ahead.
    ranking_horizon_seconds: f64,
}

impl PostseismicOptions {
    const DEFAULT: Self = Self {
        time_constant_seconds: 2.0 * DAY_SECONDS,
        min_offset_metres: 0.02,
        max_offset_metres: 30.0,
        vertical_divisor: 2.0,
        cancelled_fraction: 0.2,
        min_trend_score: 4,
        min_direction_cosine: 0.7,
        max_gap_intervals: 200.0,
        ranking_horizon_seconds: 30.0 * DAY_SECONDS,
    };
}

/// The afterslip of one earthquake. An amplitude of zero marks an unused place.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Afterslip {
    /// A, in metres.
    pub amplitude: f64,
    /// t, the time since the earthquake.
    pub age_seconds: f64,
}

/// The recent jumps of a station, as far as they affect the process noise of its trend.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Postseismic {
    /// The score of the current series of jumps. A jump in the direction of the series adds one and any other
    /// subtracts one, so that an oscillation does not count as a trend.
    pub series_score: u32,
    /// The sum of the jumps in the current series: north, east and down-weighted up, in metres.
    pub series_offset: [f64; 3],
    pub seconds_since_jump: f64,
    pub earthquakes: [Afterslip; MAX_EARTHQUAKES],
}

impl Postseismic {
    /// Records a jump, and returns the variance to add to the north, east and up rates, in m²/s².
    ///
    /// `offset` is the jump north, east and up, in metres. `creep` is the fraction of it that may follow as
    /// afterslip, and `interval` is the sample interval in seconds.
    pub(super) fn record_jump(
        &mut self,
        mut offset: Vector3<f64>,
        creep: f64,
        interval: f64,
    ) -> Vector3<f64> {
        let options = &PostseismicOptions::DEFAULT;
        offset.z /= options.vertical_divisor;
        if offset.norm() > options.max_offset_metres {
            return Vector3::zeros();
        }
        let is_same_series = self.seconds_since_jump < options.max_gap_intervals * interval;
        let (series, score) = if is_same_series {
            (Vector3::from(self.series_offset), self.series_score)
        } else {
            (Vector3::zeros(), 0)
        };
        if (series + offset).norm() < options.cancelled_fraction * series.norm() {
            self.cancel_series();
            return Vector3::zeros();
        }

        let is_aligned = offset.dot(&series) > options.min_direction_cosine * offset.norm() * series.norm();
        self.series_score = if is_aligned { score.saturating_add(1) } else { score.saturating_sub(1).max(1) };
        let speed = if self.series_score >= options.min_trend_score {
            offset.norm() / self.seconds_since_jump.max(interval)
        } else {
            0.0
        };
        self.series_offset = (series + offset).into();
        self.seconds_since_jump = 0.0;

        let amplitude = creep * (offset.norm() - options.min_offset_metres).max(0.0);
        self.add_earthquake(Afterslip { amplitude, age_seconds: 0.0 });
        Vector3::new(1.0, 1.0, options.vertical_divisor * options.vertical_divisor) * speed * speed
            + Vector3::repeat((amplitude / options.time_constant_seconds).powi(2))
    }

    /// Forgets the offset of the current series and the afterslip of its last jump, because the station has
    /// returned to where it was.
    fn cancel_series(&mut self) {
        for earthquake in &mut self.earthquakes {
            if earthquake.age_seconds <= self.seconds_since_jump {
                *earthquake = Afterslip::default();
            }
        }
        self.series_offset = [0.0; 3];
    }

    /// Replaces the earthquake whose afterslip will be slowest, unless that of `new` will be slower still.
    fn add_earthquake(&mut self, new: Afterslip) {
        let horizon = PostseismicOptions::DEFAULT.ranking_horizon_seconds;
        let future_speed = |earthquake: &Afterslip| earthquake.amplitude / (earthquake.age_seconds + horizon);
        let slowest = self.earthquakes.iter_mut().min_by(|a, b| future_speed(a).total_cmp(&future_speed(b)));
        if let Some(slowest) = slowest
            && future_speed(slowest) < future_speed(&new)
        {
            *slowest = new;
        }
    }

    /// Advances by `dt` seconds, and returns the mean spectral density of the afterslip noise over that step,
    /// in m²/s³.
    pub(super) fn advance(&mut self, dt: f64) -> f64 {
        self.seconds_since_jump += dt;
        let mut density = 0.0;
        for earthquake in &mut self.earthquakes {
            // The mean of A²/s³ for s from `start` to `end`.
            let start = earthquake.age_seconds + PostseismicOptions::DEFAULT.time_constant_seconds;
            let end = start + dt;
            density += (earthquake.amplitude / (start * end)).powi(2) * (start + end) / 2.0;
            earthquake.age_seconds += dt;
        }
        density
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn north(metres: f64) -> Vector3<f64> {
        Vector3::new(metres, 0.0, 0.0)
    }

    #[test]
    fn the_afterslip_noise_integrates_to_its_closed_form() {
        let mut model = Postseismic::default();
        model.record_jump(north(1.02), 0.1, DAY_SECONDS);
        let integral: f64 = (0..8).map(|_| model.advance(DAY_SECONDS) * DAY_SECONDS).sum();
        // The integral of A²/s³ from 2 to 10 days, with A = 0.1 m.
        let expected = 0.01 / 2.0 * (1.0 / 4.0 - 1.0 / 100.0) / DAY_SECONDS.powi(2);
        assert!((integral / expected - 1.0).abs() < 1e-12);
    }

    #[test]
    fn a_jump_back_cancels_the_afterslip() {
        let mut model = Postseismic::default();
        model.record_jump(north(1.0), 0.1, DAY_SECONDS);
        assert!(model.advance(DAY_SECONDS) > 0.0);
        assert_eq!(model.record_jump(north(-0.95), 0.1, DAY_SECONDS), Vector3::zeros());
        assert_eq!(model.advance(DAY_SECONDS), 0.0);
    }

    #[test]
    fn the_fourth_jump_in_one_direction_loosens_the_trend() {
        let mut model = Postseismic::default();
        let variances = [(); 4].map(|()| {
            model.advance(10.0);
            model.record_jump(north(0.01), 0.1, 1.0).x
        });
        assert_eq!(variances[..3], [0.0; 3]);
        // 10 mm in 10 s.
        assert!((variances[3].sqrt() - 0.001).abs() < 1e-15);
    }
}
