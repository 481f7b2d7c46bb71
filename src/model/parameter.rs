//! The declaration of an unknown: its start value, prior, dynamics, and how it may slip.
//!
//! A *slip* of a parameter is a lasting jump that its dynamics do not allow for. The estimator searches for slips.

use super::{Dynamics, VariableInfo, VariableRole, is_usable_sd};

/// The suffixes of the keys of a parameter's variables: its value, its rate and its acceleration.
pub const RATE_SUFFIXES: [&str; 3] = ["", "_rate", "_accel"];

/// The declaration of an unknown. By default it is constant, and nothing is known of it beforehand.
#[derive(Debug, Clone)]
pub struct Parameter {
    pub(crate) name: String,
    pub(crate) start: f64,
    /// The prior standard deviations of the value, the rate and the acceleration.
    pub(crate) sds: [Option<f64>; 3],
    pub(crate) dynamics: Dynamics,
    pub(crate) group: Option<String>,
    /// The lowest derivative that never jumps: 0 for the value, 1 for the rate, 3 if all may jump.
    pub(crate) steady_from: usize,
    pub(crate) keeps_prior: bool,
    pub(crate) is_weakly_coupled: bool,
    pub(crate) is_reference: bool,
    unit: Option<String>,
}

impl Parameter {
    /// Declares a constant without a prior. The name is the key of its variable.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            start: 0.0,
            sds: [None; 3],
            dynamics: Dynamics::Constant,
            group: None,
            steady_from: RATE_SUFFIXES.len(),
            keeps_prior: false,
            is_weakly_coupled: false,
            is_reference: false,
            unit: None,
        }
    }

    /// Sets the value at which the model is first linearised. With [`sd`](Self::sd), it is the prior mean.
    #[must_use]
    pub fn start(mut self, start: f64) -> Self {
        self.start = start;
        self
    }

    /// Sets the prior standard deviation of the value.
    #[must_use]
    pub fn sd(mut self, sd: f64) -> Self {
        self.sds[0] = Some(sd);
        self
    }

    /// Gives the rate a prior of zero with this standard deviation.
    #[must_use]
    pub fn rate_sd(mut self, sd: f64) -> Self {
        self.sds[1] = Some(sd);
        self
    }

    /// Gives the acceleration a prior of zero with this standard deviation.
    #[must_use]
    pub fn accel_sd(mut self, sd: f64) -> Self {
        self.sds[2] = Some(sd);
        self
    }

    /// Sets how the parameter moves between epochs.
    #[must_use]
    pub fn dynamics(mut self, dynamics: Dynamics) -> Self {
        self.dynamics = dynamics;
        self
    }

    /// Sets the unit that tables and plots show. It applies to parameters that a schema declares.
    #[must_use]
    pub fn unit(mut self, unit: &str) -> Self {
        self.unit = Some(unit.into());
        self
    }

    /// Puts the parameter in a group. The parameters of a group, such as a point's coordinates, slip together.
    #[must_use]
    pub fn group(mut self, group: &str) -> Self {
        self.group = Some(group.into());
        self
    }

    /// Declares that neither the parameter nor its rates ever jump, so that no slip is sought in them.
    #[must_use]
    pub fn steady(mut self) -> Self {
        self.steady_from = 0;
        self
    }

    /// Declares that the parameter may jump, but that its rates never do.
    #[must_use]
    pub fn steady_rates(mut self) -> Self {
        self.steady_from = self.steady_from.min(1);
        self
    }

    /// Declares that the prior describes the equipment, and so holds at all times. The prior is applied again
    /// after a restart, and a jump far beyond it is not believed.
    #[must_use]
    pub fn lasting_prior(mut self) -> Self {
        self.keeps_prior = true;
        self
    }

    /// Declares that the parameter's effect on other variables is too weak to tell a jump of the parameter
    /// from a bias of the only sensor that observes it.
    #[must_use]
    pub fn weakly_coupled(mut self) -> Self {
        self.is_weakly_coupled = true;
        self
    }

    /// Declares a reference that is meant to stand still. A slip is sought in it only as the last
    /// explanation, and a reset never moves it.
    #[must_use]
    pub fn reference(mut self) -> Self {
        self.is_reference = true;
        self
    }

    /// Checks the settings, and returns the first reason for which they cannot be used.
    pub fn validate(&self) -> Result<(), &'static str> {
        if !self.start.is_finite() {
            Err("start must be a finite number")
        } else if !self.sds.iter().flatten().all(|&sd| is_usable_sd(sd)) {
            Err("an sd must be a positive number")
        } else if self.sds[self.dynamics.order()..].iter().any(Option::is_some) {
            Err("its dynamics have no such rate or acceleration to take a prior")
        } else {
            self.dynamics.validate()
        }
    }

    /// Describes the variables of this parameter: the value, followed by the rates that its dynamics have.
    pub(super) fn variables(&self, is_declared: bool) -> Vec<VariableInfo> {
        let stationary_sd = match self.dynamics {
            Dynamics::GaussMarkov { sd, .. } => Some(sd),
            _ => None,
        };
        let is_stationary = stationary_sd.is_some();
        let variable = |derivative: usize| {
            let suffix = RATE_SUFFIXES[derivative];
            VariableInfo {
                key: format!("{}{suffix}", self.name).into(),
                role: if is_declared { VariableRole::Declared } else { VariableRole::Added },
                start: if derivative == 0 { self.start } else { 0.0 },
                prior_sd: self.sds[derivative].or(stationary_sd),
                dynamics: self.dynamics,
                derivative,
                keeps_prior: is_stationary || self.keeps_prior,
                is_weakly_coupled: self.is_weakly_coupled,
                is_reference: self.is_reference,
                is_steady: is_stationary || derivative >= self.steady_from,
                group: self.group.as_ref().map(|group| format!("{group}{suffix}").into()),
            }
        };
        (0..self.dynamics.order()).map(variable).collect()
    }

    /// Returns the key and the unit of each of this parameter's variables, if it has a unit.
    pub(super) fn units(&self) -> impl Iterator<Item = (String, String)> {
        let suffixes = RATE_SUFFIXES.into_iter().zip(["", "/s", "/s²"]).take(self.dynamics.order());
        suffixes.filter_map(|(suffix, per_time)| {
            Some((format!("{}{suffix}", self.name), format!("{}{per_time}", self.unit.as_ref()?)))
        })
    }
}
