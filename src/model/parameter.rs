//! An unknown, as a model declares it.

use crate::model::Dynamics;
use crate::persist::codec::stored;

/// An unknown. Unless told otherwise it is constant, and nothing is known of it.
#[derive(Debug, Clone)]
pub struct Parameter {
    pub(super) name: String,
    pub(super) start: f64,
    /// Prior sds of the value, its rate and its acceleration.
    pub(super) sds: [Option<f64>; 3],
    pub(super) dynamics: Dynamics,
    pub(super) group: Option<String>,
    /// The first of the value, its rate and its acceleration that never jumps.
    pub(super) steady_from: usize,
    pub(super) keeps_prior: bool,
    pub(super) drives_nothing: bool,
    pub(super) is_reference: bool,
}
stored! {
    Parameter { name, start, sds, dynamics, group, steady_from, keeps_prior, drives_nothing, is_reference }
}

impl Parameter {
    /// A constant without a prior.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            start: 0.0,
            sds: [None; 3],
            dynamics: Dynamics::Constant,
            group: None,
            steady_from: 3,
            keeps_prior: false,
            drives_nothing: false,
            is_reference: false,
        }
    }

    /// Where the first linearisation is made. With [`sd`](Self::sd) it is a prior.
    #[must_use]
    pub fn start(mut self, start: f64) -> Self {
        self.start = start;
        self
    }

    /// The prior sd at the first epoch.
    #[must_use]
    pub fn sd(mut self, sd: f64) -> Self {
        self.sds[0] = Some(sd);
        self
    }

    /// A prior of zero, with this sd, on the rate.
    #[must_use]
    pub fn rate_sd(mut self, sd: f64) -> Self {
        self.sds[1] = Some(sd);
        self
    }

    /// A prior of zero, with this sd, on the acceleration.
    #[must_use]
    pub fn accel_sd(mut self, sd: f64) -> Self {
        self.sds[2] = Some(sd);
        self
    }

    /// How it moves between epochs.
    #[must_use]
    pub fn dynamics(mut self, dynamics: Dynamics) -> Self {
        self.dynamics = dynamics;
        self
    }

    /// The parameters of one group, such as a point's coordinates, slip together.
    #[must_use]
    pub fn group(mut self, group: &str) -> Self {
        self.group = Some(group.into());
        self
    }

    /// It never jumps, so no slip is sought in it, or in its rates.
    #[must_use]
    pub fn steady(mut self) -> Self {
        self.steady_from = 0;
        self
    }

    /// It may jump, but its rates never do.
    #[must_use]
    pub fn steady_rates(mut self) -> Self {
        self.steady_from = self.steady_from.min(1);
        self
    }

    /// Its prior describes the equipment, and so holds after a restart too.
    pub(crate) fn of_equipment(mut self) -> Self {
        self.keeps_prior = true;
        self
    }

    /// What it does to other parameters is too faint to tell its jump from a sensor's bias.
    pub(crate) fn driving_nothing(mut self) -> Self {
        self.drives_nothing = true;
        self
    }

    /// It is meant to stand still. A slip is sought in it, but is the last explanation, and no reset moves it.
    pub(crate) fn of_reference(mut self) -> Self {
        self.is_reference = true;
        self
    }

    /// What is wrong with the settings, if anything.
    pub(crate) fn fault(&self) -> Option<&'static str> {
        let order = self.dynamics.order();
        if !self.start.is_finite() {
            Some("start must be a finite number")
        } else if !self.sds.iter().flatten().all(|&sd| crate::model::observations::is_usable_sd(sd)) {
            Some("an sd must be a positive number")
        } else if self.sds[order..].iter().any(Option::is_some) {
            Some("its dynamics have no such rate or acceleration to take a prior")
        } else {
            self.dynamics.fault()
        }
    }
}
