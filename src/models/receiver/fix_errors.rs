//! The time-correlated errors of position fixes, for the antenna and inertial models.
//!
//! Multipath, the atmosphere and a receiver's own smoothing give a fix an error that lasts for a minute or more. A filter
//! that took it for white noise would average it down, and state a precision that it does not have. So each of north,
//! east and up gets a first-order Gauss-Markov variable in metres:
//!
//! ```text
//! fix = position + correlated error + white noise
//! ```
//!
//! The two errors share the variance that the fix states, in the proportion that `error_split` learns or that the model
//! file gives. The model that owns the position calls [`FixErrors::advance`] in each time update,
//! [`FixErrors::restructure`] after it, [`FixErrors::observe`] for each fix, and [`FixErrors::learn`] after the
//! measurement update. The variables are added with the first fix, so a stream of pseudoranges has none.

use serde::{Deserialize, Serialize};

use super::error_split::ErrorSplit;
use super::fixes::{AXES, AxisObservation, has_triple, observe_triple};
use super::ranges::WideGradient;
use super::settings::{FixErrorSettings, FixWeighting};
use crate::base::columns::fix::{GLOBAL, LOCAL, SD};
use crate::model::{Equations, Motion, Parameter, Row, Term, Update, Variable, VariableEditor, Variables};
use crate::models::noise_factor::NoiseFactorOptions;

/// The thresholds of the error model. They are judgements, and all are positive.
struct FixErrorOptions {
    /// The variance of the correlated error is raised at once when it should be this many times larger, and lowered at
    /// once when it should be `fall_factor` times smaller. Smaller changes take a correlation time. Each sudden change
    /// weakens the error's correlation, so a stated variance that flickers must not cause any.
    rise_factor: f64,
    fall_factor: f64,
    /// A correlated share that has fallen by this factor is handed over to the position at once.
    share_fall_factor: f64,
    /// The share of the stated variance that stands for no correlated error. A variance of exactly zero would make the
    /// batch problem singular.
    vanishing_share: f64,
    /// An estimated error beyond this many standard deviations shows that the receiver understates its errors.
    max_error_sds: f64,
    /// The largest factor by which the correlated variance is raised for a receiver that understates its errors.
    max_excess: f64,
    /// A raised correlated variance falls back over this many correlation times.
    excess_correlation_times: f64,
    /// How a correlation time that is shorter than the stated one is learnt. The shortest is a thirtieth of it. The
    /// allowance is low for its window, because a time that is too long causes false slips.
    speed: NoiseFactorOptions,
    /// An interval between two fixes that is this many times the previous one is a gap.
    gap_factor: f64,
}

const OPTIONS: FixErrorOptions = FixErrorOptions {
    rise_factor: 1.2,
    fall_factor: 4.0,
    share_fall_factor: 2.0,
    vanishing_share: 1e-8,
    max_error_sds: 2.0,
    max_excess: 100.0,
    excess_correlation_times: 5.0,
    speed: NoiseFactorOptions { window_seconds: 2.0, allowance: 4.0, max_factor: 30.0 },
    gap_factor: 2.5,
};

/// The state of the error model of one stream. Arrays of three are in the order north, east, up.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct FixErrors {
    /// The correlated errors, once the stream has had a fix.
    variables: Option<[Variable; 3]>,
    axes: [AxisError; 3],
    /// What has been learnt about the horizontal axes, and about the height.
    splits: [ErrorSplit; 2],
    /// Whether the position rests on fixes that were used without a correlated error.
    has_used_white_fixes: bool,
    seconds_since_fix: f64,
    last_interval_seconds: f64,
}

/// The errors of one axis. Variances are in m².
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
struct AxisError {
    /// The variance that the latest fix states.
    stated_variance: f64,
    /// The variance of the correlated error without any observations, and the share of the stated variance for which
    /// that stands.
    variance: f64,
    share: f64,
    /// The residual of the last fix after its update, in metres.
    last_residual: Option<f64>,
    /// The change of the error from the fix before the last to the last, in metres.
    last_step: Option<f64>,
}

/// Returns the position in [`FixErrors::splits`] for an axis.
const fn split_of(axis: usize) -> usize {
    axis / 2
}

fn parameter(axis: usize, variance: f64) -> Parameter {
    Parameter::new(format!("fix_error_{}", AXES[axis])).sd(variance.sqrt()).steady().lasting_prior()
}

/// Returns the first of `rows` that has a position.
#[inline]
fn find_fix(rows: &[Row]) -> Option<&Row> {
    rows.iter().find(|row| has_triple(row, GLOBAL) || has_triple(row, LOCAL))
}

impl FixErrors {
    /// Returns the state of a stream whose fixes have so far been taken to have white errors.
    pub(crate) fn after_white_fixes() -> Self {
        Self { has_used_white_fixes: true, ..Self::default() }
    }

    /// Returns the state for a restart, which keeps what has been learnt about the receiver.
    pub(in crate::models) fn restarted(&self) -> Self {
        Self { splits: self.splits, ..Self::default() }
    }

    /// Removes the variables before a restart.
    pub(in crate::models) fn remove_variables(&mut self, variables: &mut VariableEditor<'_>) {
        self.variables.take().into_iter().flatten().for_each(|variable| variables.remove(variable));
    }

    /// Returns each variable with the standard deviation that it has without any observations, in metres.
    pub(in crate::models) fn prior_sds(&self) -> impl Iterator<Item = (Variable, f64)> {
        self.variables.into_iter().flatten().zip(self.axes.map(|error| error.variance.sqrt()))
    }

    /// Returns whether the variables exist, as they may not in a damaged checkpoint.
    pub(in crate::models) fn is_consistent(&self, variables: &Variables) -> bool {
        self.variables.iter().flatten().all(|variable| variable.index() < variables.values().len())
    }

    /// Adds the variables to those of a changed model, in which they may get other indices. They stay even if that model
    /// has no correlated error, so that the next time update can hand their estimates over to the position.
    pub(in crate::models) fn migrate(&mut self, variables: &mut VariableEditor<'_>) {
        if self.variables.is_some() {
            self.add_variables(variables);
        }
    }

    fn add_variables(&mut self, variables: &mut VariableEditor<'_>) {
        let added = [0, 1, 2].map(|axis| variables.add(&parameter(axis, self.axes[axis].variance)).ok());
        self.variables = match added {
            [Some(north), Some(east), Some(up)] => Some([north, east, up]),
            _ => None,
        };
    }

    /// Adds the variables if `rows` have the stream's first fix.
    #[inline]
    pub(in crate::models) fn restructure(
        &mut self,
        settings: &FixErrorSettings,
        variables: &mut VariableEditor<'_>,
        rows: &[Row],
    ) {
        if self.variables.is_none()
            && settings.correlated_share != Some(0.0)
            && let Some(fix) = find_fix(rows)
        {
            self.read_stated_variances(&settings.weighting, fix);
            for axis in 0..3 {
                // An error that earlier fixes shared is in the position by now. The next time update takes it out.
                let share = match self.has_used_white_fixes {
                    true => OPTIONS.vanishing_share,
                    false => self.correlated_share(settings, axis),
                };
                let error = &mut self.axes[axis];
                (error.share, error.variance) = (share, share * error.stated_variance);
            }
            self.add_variables(variables);
        }
    }

    #[inline]
    fn read_stated_variances(&mut self, weighting: &FixWeighting, fix: &Row) {
        for (axis, error) in self.axes.iter_mut().enumerate() {
            // The standard deviation of an axis without a value has not been screened, and may be anything.
            let sd = weighting.sd(fix, SD, axis);
            error.stated_variance = if sd.is_nan() { 1e-40 } else { sd.clamp(1e-20, 1e20).powi(2) };
        }
        self.splits[0].follow_mode(self.axes[0].stated_variance + self.axes[1].stated_variance);
        self.splits[1].follow_mode(self.axes[2].stated_variance);
    }

    #[inline]
    fn correlated_share(&self, settings: &FixErrorSettings, axis: usize) -> f64 {
        let learnt = || self.splits[split_of(axis)].correlated_share();
        settings.correlated_share.unwrap_or_else(learnt).max(OPTIONS.vanishing_share)
    }

    /// Moves the errors forward by `dt` seconds to the epoch of `rows`. The model must have set the position's rows of
    /// `motion` already. `direction` gives the terms that move the position by a metre along an axis.
    ///
    /// Returns the metres by which the model must move its position along each axis, if there are any.
    #[inline]
    pub(in crate::models) fn advance(
        &mut self,
        settings: &FixErrorSettings,
        (rows, dt): (&[Row], f64),
        direction: impl Fn(usize) -> WideGradient,
        values: &mut [f64],
        motion: &mut Motion,
    ) -> Option<[f64; 3]> {
        let variables = self.variables?;
        self.seconds_since_fix += dt;
        if let Some(fix) = find_fix(rows) {
            self.read_stated_variances(&settings.weighting, fix);
        }
        let mut shift = None;
        let (mut speed, mut decay) = (0.0, 1.0);
        for (axis, variable) in variables.into_iter().enumerate() {
            let (index, share) = (variable.index(), self.correlated_share(settings, axis));
            let error = &mut self.axes[axis];
            if share > OPTIONS.rise_factor * error.share || error.share > OPTIONS.share_fall_factor * share {
                // The split has been revised. The fixes have determined the sum of the position and the error, so
                // what the error gains or loses, the position loses or gains.
                let (kept, added) = error.resize(error.variance * share / error.share);
                error.share = share;
                let mut noise = direction(axis);
                for (position, part) in &mut noise {
                    if kept < 1.0 {
                        motion.extend_transition(*position, (index, *part * (1.0 - kept)));
                    }
                    *part = -*part;
                }
                noise.push((index, 1.0));
                motion.noise(added, &noise);
                motion.transition(index, &[(index, kept)]);
                shift.get_or_insert([0.0; 3])[axis] = (1.0 - kept) * values[index];
                values[index] *= kept;
                continue;
            }
            let target = share * error.stated_variance;
            let is_sudden = target > OPTIONS.rise_factor.powi(2) * error.variance
                || error.variance > OPTIONS.fall_factor * target;
            let (kept, added) = if is_sudden {
                error.resize(target)
            } else if share > OPTIONS.vanishing_share {
                let own_speed = self.splits[split_of(axis)].speed.get();
                if own_speed != speed {
                    (speed, decay) = (own_speed, (-dt * own_speed / settings.correlation_seconds).exp());
                }
                let added = target * (1.0 - decay * decay);
                error.variance = decay * decay * error.variance + added;
                (decay, added)
            } else {
                continue;
            };
            values[index] *= kept;
            motion.transition(index, &[(index, kept)]);
            motion.noise(added, &[(index, 1.0)]);
        }
        shift
    }

    /// Adds the equations of a position fix in `row`. The residuals and gradients in `position` lack the errors.
    #[inline]
    pub(in crate::models) fn observe(
        &self,
        settings: &FixErrorSettings,
        row: &Row,
        position: [Option<AxisObservation<'_>>; 3],
        values: &[f64],
        equations: &mut Equations,
    ) {
        let Some(variables) = self.variables else {
            return observe_triple(row, position, SD, &settings.weighting, equations);
        };
        let mut gradients: [WideGradient; 3] = Default::default();
        for (axis, observation) in position.iter().enumerate() {
            let terms: &[Term] = observation.map_or(&[], |observation| observation.gradient);
            gradients[axis].extend_from_slice(terms);
            gradients[axis].push(variables[axis].term(1.0));
        }
        let with_errors = std::array::from_fn(|axis| {
            let AxisObservation { column, residual, model_sd, .. } = position[axis]?;
            let residual = residual - values[variables[axis].index()];
            Some(AxisObservation { column, residual, gradient: &gradients[axis], model_sd })
        });
        let white_share =
            |split: &ErrorSplit| settings.correlated_share.map_or_else(|| split.white_share(), |it| 1.0 - it);
        let [horizontal, vertical] = self.splits.each_ref().map(|split| white_share(split).sqrt());
        observe_triple(
            row,
            with_errors,
            SD,
            &settings.weighting.times([horizontal, horizontal, vertical]),
            equations,
        );
    }

    /// Learns from the measurement update of an epoch that came `dt` seconds after the previous one. `columns` are those
    /// of the fix's axes. Returns whether the update has used a fix.
    #[inline]
    pub(in crate::models) fn learn(
        &mut self,
        settings: &FixErrorSettings,
        columns: [usize; 3],
        (update, dt): (&Update<'_>, f64),
        values: &[f64],
    ) -> bool {
        let residuals = columns.map(|column| update.residuals(column));
        let has_fix = residuals.iter().any(Option::is_some);
        let Some(variables) = self.variables.filter(|_| settings.correlated_share.is_none()) else {
            self.has_used_white_fixes |= has_fix && self.variables.is_none();
            return has_fix;
        };
        for (split, axes) in self.splits.iter_mut().zip([0..2, 2..3]) {
            if split.scatter().is_some() && !update.is_hypothesis() {
                split.speed.add(variables[axes].iter().map(|&variable| update.correction(variable)), dt);
            }
        }
        if !has_fix {
            return false;
        }
        let interval = std::mem::take(&mut self.seconds_since_fix);
        let follows_gap =
            interval > OPTIONS.gap_factor * self.last_interval_seconds && self.last_interval_seconds > 0.0;
        self.last_interval_seconds = interval;
        let has_slipped = update.has_determined_more() && !update.is_hypothesis() && interval > 0.0;
        for split in &mut self.splits {
            split.speed.close_window(&OPTIONS.speed);
            if has_slipped && split.scatter().is_some() {
                split.speed.note_slip(&OPTIONS.speed);
            }
            if split.excess > 1.0 {
                split.excess = (split.excess
                    * (-interval / (OPTIONS.excess_correlation_times * settings.correlation_seconds)).exp())
                .max(1.0);
            }
        }
        for (axis, (error, residuals)) in self.axes.iter_mut().zip(residuals).enumerate() {
            let split = &mut self.splits[split_of(axis)];
            // The motion that the model has predicted drops out of this step, and a steady error of the predicted
            // velocity drops out of the difference of two steps.
            let is_usable = !follows_gap && !update.has_determined_more();
            let step =
                residuals.zip(error.last_residual).filter(|_| is_usable).map(|(now, last)| now.before - last);
            if let (Some(step), Some(last_step), Some(residuals)) = (step, error.last_step, residuals) {
                split.observe(step - last_step, residuals, error.stated_variance);
            }
            (error.last_residual, error.last_step) = (residuals.map(|it| it.after), step);
            let squared_sds = values[variables[axis].index()].powi(2) / error.stated_variance;
            if !update.is_hypothesis() {
                split.excess =
                    split.excess.max((squared_sds / OPTIONS.max_error_sds.powi(2)).min(OPTIONS.max_excess));
            }
        }
        true
    }

    /// Returns the settings of errors that have turned out to be correlated. The fixes of a log hardly show how large such
    /// errors are or how long they last, so its likelihood would shrink them to the white part, or make them constant.
    pub(in crate::models) fn unobservable_settings(&self) -> Vec<String> {
        let correlated = self
            .splits
            .iter()
            .zip(["horizontal_sd", "vertical_sd"])
            .filter(|(split, _)| split.scatter().is_some());
        correlated
            .flat_map(|(_, key)| [key, "position_scale", "correlation_time"])
            .map(|key| format!("fixes.{key}"))
            .collect()
    }

    /// Describes what has been learnt, for the summary.
    pub(in crate::models) fn describe(&self, settings: &FixErrorSettings) -> Option<String> {
        self.variables.filter(|_| settings.correlated_share.is_none())?;
        let describe = |split: &ErrorSplit| match split.scatter() {
            None => "white".to_string(),
            Some(scatter) => {
                let seconds = settings.correlation_seconds / split.speed.get();
                let share = format!("{:.0} % correlated over {seconds:.0} s", 100.0 * (1.0 - scatter));
                match split.excess.sqrt() {
                    1.1.. => format!("{share}, and {:.1} times as large as stated", split.excess.sqrt()),
                    _ => share,
                }
            }
        };
        let [horizontal, vertical] = self.splits.each_ref().map(describe);
        Some(format!("horizontal fix errors are {horizontal}; vertical ones are {vertical}"))
    }
}

impl AxisError {
    /// Gives the correlated error a new `variance` at once. Returns the factor by which the old error stays, and the
    /// variance that is added to it.
    ///
    /// The smaller of the two errors is taken to be an independent part of the larger. Scaling the error instead would
    /// let the filter measure it from the change, although real fixes do not change in that way.
    fn resize(&mut self, variance: f64) -> (f64, f64) {
        let kept = (variance / self.variance).min(1.0);
        let added = variance - kept * kept * self.variance;
        self.variance = variance;
        (kept, added.max(0.0))
    }
}
