//! Keeps tuning from writing values that the log does not support.
//!
//! The maximum of the likelihood is a poor choice in two cases. If a column has no noise, there is no maximum: a
//! setting *collapses* towards zero, and is stopped at the search's [floor](search_floors). If the likelihood is
//! flat, the maximum lies anywhere, often near zero. Such a setting is [restrained](restrain): it goes back to its
//! start value, or as far back as the log allows.

use nalgebra::DMatrix;

use super::SettingOutcome;
use super::search::{
    LikelihoodOptimum, LikelihoodSearch, MAX_DETERMINED_RELATIVE_SD, SearchMemory, inverse,
    standard_deviations,
};
use crate::estimator::Innovation;

/// The thresholds of the restraint. Those without a stated origin are choices of this implementation.
struct RestraintOptions {
    /// The fraction of its start value, from 0 to 1, below which the search takes no setting.
    floor_fraction: f64,
    /// The loss in ln L, above 0, up to which the log is taken to allow a start value. The default is the
    /// likelihood-ratio test at the 5 % level.
    max_start_loss: f64,
    /// The range of the loss in ln L at which a bound is placed. It surrounds 0.5, the loss at one standard
    /// deviation. It must end well below `max_start_loss`, so that tuning the result again keeps the bound.
    bound_loss: [f64; 2],
    /// The number of values that are tried to find a bound.
    max_bound_trials: usize,
    /// The smallest factor, from 0 to 1, on the square of a setting that makes up for the change of another.
    min_compensation_factor: f64,
}

impl RestraintOptions {
    const DEFAULT: Self = Self {
        floor_fraction: 1e-6,
        max_start_loss: 1.92,
        bound_loss: [0.25, 1.0],
        max_bound_trials: 10,
        min_compensation_factor: 0.01,
    };
}

/// A setting that has been taken out of the search.
#[derive(Debug, Clone, Copy)]
pub(super) struct RestrainedSetting {
    /// The position among the free settings.
    pub index: usize,
    pub outcome: SettingOutcome,
    /// The standard deviation of its logarithm at the maximum of the likelihood. It may be infinite.
    pub relative_sd: f64,
}

/// Returns the lowest value that the search may give to each setting.
///
/// A floor is a fraction of the `start` value, so it does not depend on units. If the `innovations` at the start are
/// much smaller than their standard deviations, the start is too large by that ratio, and the floors are lowered by it.
pub(super) fn search_floors(start: &[f64], innovations: &[Innovation]) -> Vec<f64> {
    let squares: f64 = innovations.iter().map(|it| (it.residual / it.sd).powi(2).min(1.0)).sum();
    let ratio = (squares / innovations.len() as f64).sqrt();
    start.iter().map(|value| value * ratio * RestraintOptions::DEFAULT.floor_fraction).collect()
}

/// Returns the settings that must keep their start values because the search has collapsed, or none if it has not.
///
/// The search has collapsed if the likelihood still depends on a setting at its floor. A column without noise drags
/// the process noise down along with its own. So the settings of the observations are returned first, and those for
/// which `is_process_noise` holds only if they collapse on their own.
pub(super) fn collapsed_settings(
    optimum: &LikelihoodOptimum,
    floors: &[f64],
    is_process_noise: impl Fn(usize) -> bool,
) -> Vec<usize> {
    let is_at_floor = |k: usize| optimum.values[k] <= 2.0 * floors[k];
    // The information of one setting alone is used, because collapsing settings may be inseparable.
    let has_effect = |k: usize| optimum.information[(k, k)] >= MAX_DETERMINED_RELATIVE_SD.powi(-2);
    let collapsed = Vec::from_iter((0..floors.len()).filter(|&k| is_at_floor(k) && has_effect(k)));
    if collapsed.is_empty() {
        return collapsed;
    }
    let of_observations =
        Vec::from_iter((0..floors.len()).filter(|&k| is_at_floor(k) && !is_process_noise(k)));
    if of_observations.is_empty() { collapsed } else { of_observations }
}

/// Moves each poorly determined setting from the `optimum` back towards its `start` value, holds it there, and
/// maximises the likelihood over the others. Returns the new optimum and the settings that were held, or `None` if the
/// likelihood cannot be computed.
pub(super) fn restrain<F: Fn(&[f64]) -> Option<Vec<Innovation>> + Sync>(
    mut search: LikelihoodSearch<'_, F>,
    mut optimum: LikelihoodOptimum,
    start: &[f64],
) -> Option<(LikelihoodOptimum, Vec<RestrainedSetting>)> {
    let mut restrained = Vec::new();
    loop {
        // A setting that has never had an effect needs no more runs of the filter.
        search
            .held
            .extend((0..start.len()).filter(|&k| optimum.sds[k].is_none() && optimum.values[k] == start[k]));
        let mut profile = LikelihoodProfile {
            search: &search,
            reference: &optimum.values,
            information: optimum.information.clone(),
            held: search.held.clone(),
            here: ProfilePoint { values: optimum.values.clone(), cost: optimum.cost },
        };
        let earlier_count = restrained.len();
        let mut refused_starts = Vec::new();
        while let Some(setting) = profile.restrain_one(start, &mut refused_starts) {
            restrained.push(setting);
        }
        if restrained.len() == earlier_count {
            return Some((optimum, restrained));
        }
        let LikelihoodProfile { held, here, .. } = profile;
        search.held = held;
        optimum = search.maximise(&here.values, &mut SearchMemory::default(), |_| false)?;
    }
}

/// Values of the settings with their cost −ln L.
struct ProfilePoint {
    values: Vec<f64>,
    cost: f64,
}

/// Approximates the profile likelihood: the likelihood as a function of one setting, with the others at their best.
struct LikelihoodProfile<'a, F> {
    search: &'a LikelihoodSearch<'a, F>,
    /// The values at which `information` was computed.
    reference: &'a [f64],
    /// The Fisher information of the settings' logarithms. The rows and columns of those that are `held` are zero.
    information: DMatrix<f64>,
    held: Vec<usize>,
    here: ProfilePoint,
}

impl<F: Fn(&[f64]) -> Option<Vec<Innovation>> + Sync> LikelihoodProfile<'_, F> {
    /// Restrains one poorly determined setting, or returns `None` if none is left.
    ///
    /// Settings that can keep their `start` values come first, because holding them may determine the others.
    /// `refused_starts` collects the settings that cannot, so that none is tried twice.
    fn restrain_one(&mut self, start: &[f64], refused_starts: &mut Vec<usize>) -> Option<RestrainedSetting> {
        let max_loss = RestraintOptions::DEFAULT.max_start_loss;
        let sds = standard_deviations(&self.information).into_iter().map(|sd| sd.unwrap_or(f64::INFINITY));
        let mut poor = Vec::from_iter(
            sds.enumerate().filter(|(k, sd)| *sd > MAX_DETERMINED_RELATIVE_SD && !self.held.contains(k)),
        );
        poor.sort_by(|a, b| b.1.total_cmp(&a.1));
        for &(index, relative_sd) in &poor {
            if refused_starts.contains(&index) {
                continue;
            }
            let at_start = self.point_at(index, start[index]);
            if at_start.cost - self.here.cost <= max_loss {
                self.hold(index, at_start);
                return Some(RestrainedSetting { index, outcome: SettingOutcome::Undetermined, relative_sd });
            }
            refused_starts.push(index);
        }
        let &(index, relative_sd) = poor.first()?;
        self.hold(index, self.bound(index, start[index], relative_sd));
        Some(RestrainedSetting { index, outcome: SettingOutcome::Bounded, relative_sd })
    }

    fn hold(&mut self, k: usize, point: ProfilePoint) {
        self.information.fill_row(k, 0.0);
        self.information.fill_column(k, 0.0);
        self.held.push(k);
        self.here = point;
    }

    /// Finds the value of setting `k`, on the way to its `start` value, that is one standard deviation less likely
    /// than the present one. It bisects the logarithm, after a first guess from the `relative_sd`.
    fn bound(&self, k: usize, start: f64, relative_sd: f64) -> ProfilePoint {
        let RestraintOptions { bound_loss: [min_loss, max_loss], max_bound_trials, .. } =
            RestraintOptions::DEFAULT;
        let mut allowed = ProfilePoint { values: self.here.values.clone(), cost: self.here.cost };
        let mut refused = start;
        let mut guess =
            Some(allowed.values[k] * (1.0 + 2.0 * relative_sd).sqrt()).filter(|guess| *guess < start);
        for _ in 0..max_bound_trials {
            let value = guess.take().unwrap_or_else(|| (allowed.values[k] * refused).sqrt());
            let point = self.point_at(k, value);
            let loss = point.cost - self.here.cost;
            if loss > max_loss {
                refused = value;
                continue;
            }
            allowed = point;
            if loss >= min_loss {
                break;
            }
        }
        allowed
    }

    /// Gives setting `k` this `value`, and returns the likelier of two points: with the other settings unchanged, and
    /// with them making up for the change as their covariance predicts. That prediction is linear in their squares.
    fn point_at(&self, k: usize, value: f64) -> ProfilePoint {
        let mut alone = self.here.values.clone();
        alone[k] = value;
        let covariance = inverse(&self.information, |_| true);
        let change = (value.powi(2) - self.here.values[k].powi(2)) / self.reference[k].powi(2);
        let mut compensated = alone.clone();
        for j in (0..alone.len()).filter(|&j| j != k && covariance[(j, k)] != 0.0) {
            let added = covariance[(j, k)] / covariance[(k, k)] * change * self.reference[j].powi(2);
            let factor =
                (1.0 + added / alone[j].powi(2)).max(RestraintOptions::DEFAULT.min_compensation_factor);
            compensated[j] = (alone[j] * factor.sqrt()).max(self.search.floors[j]);
        }
        let candidates = [alone, compensated];
        let costs = self.search.threads.map(&candidates, |values| self.search.cost(values));
        let best = usize::from(costs[1] < costs[0]);
        ProfilePoint { values: candidates[best].clone(), cost: costs[best] }
    }
}
