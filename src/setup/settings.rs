//! The methods of [`Setup`] that set the tests, limits and declared steps.

use std::sync::Arc;

use super::Setup;
use crate::base::error::{Error, quoted, unknown_name_message};
use crate::base::time::Time;
use crate::estimator::{DeclaredStep, Limit};
use crate::math::stats::{BMethod, WindowCriticalValues, check_alpha};
use crate::model::SlipTarget;

impl Setup {
    /// Sets the false-alarm probability `alpha` of the test of one value, and the `power` with which that test
    /// finds a fault of one minimal detectable bias.
    pub fn with_tests(mut self, alpha: f64, power: f64) -> Result<Self, Error> {
        self.config.method = Arc::new(BMethod::checked(alpha, power)?);
        self.config.levels = Arc::new(self.config.levels.with_empty_caches());
        Ok(self)
    }

    /// With `false`, outliers and slips are still tested for and reported, but are not corrected for.
    #[must_use]
    pub fn with_adaptation(mut self, adapt: bool) -> Self {
        self.config.adapt = adapt;
        self
    }

    /// Sets the number of consecutive rejections after which values that agree with each other are believed. A
    /// slip must last as many epochs. The default is 5, and a number below 2 counts as 2.
    #[must_use]
    pub fn with_reset_after(mut self, epochs: u32) -> Self {
        self.config.reset_after = epochs.max(2);
        self
    }

    /// Sets the number of epochs that are searched for the onset of a slip. Zero turns the search off. The default
    /// is 20.
    pub fn with_window(mut self, epochs: usize) -> Result<Self, Error> {
        let longest = self.config.max_window();
        if epochs > longest {
            return Err(Error::model(format!("the window of this model can be at most {longest} epochs")));
        }
        if epochs == 1 {
            return Err(Error::model(
                "a window of one epoch shows no slip; give 0 to turn it off, or more".into(),
            ));
        }
        self.config.window = epochs;
        Ok(self)
    }

    /// Sets the probability for each epoch of a false slip, and likewise of a false drift or limit alarm. The
    /// default is 1e-5.
    pub fn with_slip_alpha(mut self, alpha: f64) -> Result<Self, Error> {
        check_alpha("slip_alpha", alpha)?;
        self.config.levels = Arc::new(WindowCriticalValues::new(alpha));
        Ok(self)
    }

    /// Adds a limit. An estimate that goes significantly beyond it raises one event, and another when it returns.
    ///
    /// A limit on a learnt bias gives that bias columns in the state table from the first line. If only a declared
    /// step can give the sensor a bias, declare that step first.
    pub fn with_limit(mut self, mut limit: Limit) -> Result<Self, Error> {
        let names = self.system().output_names();
        if !names.iter().any(|name| **name == *limit.name) {
            let mut biases = self.config.bias_columns.avoiding(&names);
            let Some(id) = biases.find(&limit.name, &self.config) else {
                let titles = biases.example_titles(&self.config);
                let known = names.iter().chain(&titles).map(String::as_str);
                let cause = unknown_name_message("estimate", &limit.name, known);
                return Err(Error::model(format!("cannot set a limit: {cause}")));
            };
            biases.reserve([id.clone()]);
            (self.config.bias_columns, limit.bias) = (biases, Some(id));
        }
        limit
            .validate()
            .map_err(|cause| Error::model(format!("the limit on {}: {cause}", quoted(&*limit.name))))?;
        self.config.limits = self.config.limits.iter().cloned().chain([limit]).collect();
        Ok(self)
    }

    /// Declares a step of unknown size, such as a change of antenna, that shows in the first epoch from `time` on
    /// or in the next. The estimate follows it untested and without an event, and a limit does not count it as a
    /// displacement.
    ///
    /// `id` names a parameter, a group of parameters or a sensor. Without it, the step applies to all parameters
    /// that can jump, except rates.
    pub fn with_step(mut self, time: Time, id: Option<&str>) -> Result<Self, Error> {
        let table = self.schema().variables();
        let targets = match id {
            Some(id) => SlipTarget::named(id, table, self.columns()).map_err(Error::model)?,
            None => {
                let jumping = table.iter().filter(|(_, info)| info.jumps_by_default());
                jumping.map(|(_, info)| SlipTarget::Jump(info.key.clone())).collect()
            }
        };
        if targets.is_empty() {
            return Err(Error::model("no parameter of this model can jump; give the step an `id`".into()));
        }
        self.config.steps =
            self.config.steps.iter().cloned().chain([DeclaredStep { time, targets }]).collect();
        Ok(self)
    }

    /// With `true`, estimators keep every equation and all input, which [`verify`](crate::Estimator::verify) and
    /// [`smooth`](crate::Estimator::smooth) need. Their memory then grows with the log.
    #[must_use]
    pub fn with_journal(mut self, journal: bool) -> Self {
        self.config.journal = journal;
        self.config.smoothing = journal;
        self
    }

    /// Names the edition of a model in Rust. A checkpoint's fingerprint covers the model's schema, but cannot cover
    /// its code. Give another name whenever the equations change, so that older checkpoints are refused.
    #[must_use]
    pub fn with_revision(mut self, revision: &str) -> Self {
        self.config.identity.revision = revision.into();
        self
    }
}
