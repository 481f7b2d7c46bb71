//! Estimates a model's noise settings from a log, by maximum likelihood.
//!
//! An engine keeps the epochs of the log. The tuner rebuilds the model with trial values of the settings, and
//! runs the filter over those epochs for each trial. `search` maximises the likelihood of the innovations, and
//! `alternation` alternates that with finding the log's outliers and slips. `restraint` takes back what the log does not
//! support, and `score` checks that the result predicts no worse than the start. With an IMU, `outages` checks
//! that it drifts no further without fixes. For a model file, `text` writes
//! the values into the file, both for each trial and for the result.
//!
//! A *slip* is a lasting jump in a parameter, or a lasting bias in an observation.

mod alternation;
pub(crate) mod outages;
mod restraint;
mod score;
mod search;
mod text;
mod threads;
mod tuning;
mod whiteness;

use std::fmt;
use std::sync::Arc;

use crate::base::error::{Error, quoted, quoted_list};
use crate::engine::Engine;
use crate::estimator::Innovation;
use crate::model::{Row, is_usable_sd};
use crate::models::file::{ModelFile, NoiseSetting};
use crate::record::{Event, Input};
use crate::setup::{self, Setup};
use alternation::{Alternation, AlternationOutcome};
use restraint::{RestrainedSetting, search_floors};
pub(crate) use threads::Threads;
pub use tuning::{SettingOutcome, TunedSetting, Tuning};
pub use whiteness::Whiteness;

/// The number of innovations that tuning needs in any case.
const MIN_INNOVATIONS: usize = 30;
/// The number of innovations that tuning needs for each setting.
const MIN_INNOVATIONS_PER_SETTING: usize = 10;
/// The default limit on the number of epochs that tuning uses.
const DEFAULT_MAX_EPOCHS: usize = 50_000;

/// Builds a setup from one value for each noise setting.
type SetupFactory = dyn Fn(&[f64]) -> Result<Setup, Error> + Send + Sync;

/// Finds the noise settings under which a log is most likely.
///
/// A setting that the log does not determine is not moved further than the log demands, and a result that predicts
/// the log worse than the start values is discarded. [`SettingOutcome`] lists the cases.
///
/// Use [`new`](Self::new) for a model file or a preset, and [`from_fn`](Self::from_fn) for a model written in
/// Rust. If the rows are in memory, give them to [`tune_rows`](Self::tune_rows). Otherwise, run an [`Engine`]
/// with the tuner's [`setup`](Self::setup) over the log, and give the engine to [`tune`](Self::tune).
///
/// ```
/// use seqadj::{Engine, Input, Setup, Time, Tuner};
///
/// let file = "kind = 'formula'\nequations = ['y = x']\nparameters.x = {}\nobserved.y.sd = 100 # a guess";
/// let tuner = Tuner::new(&Setup::from_toml(file)?)?;
/// let mut engine = Engine::new(&tuner.setup());
/// for k in 0..1000 {
///     let row = tuner.setup().row(Time::from_seconds(k.into()), [("y", f64::from(k % 2))])?;
///     engine.push(Input::Row(row), |_| {});
/// }
/// engine.finish(|_| {});
/// assert!(tuner.tune(&engine)?.text.contains("sd = 0.5 # a guess"));
/// # Ok::<(), seqadj::Error>(())
/// ```
#[derive(Clone)]
pub struct Tuner {
    /// The setup with the start values.
    setup: Setup,
    settings: Arc<[NoiseSetting]>,
    /// The indices of the settings that are estimated. The others are held at their start values.
    free: Vec<usize>,
    factory: Arc<SetupFactory>,
    /// The file into which the result is written, if the model came from one.
    file: Option<Arc<ModelFile>>,
    max_epochs: usize,
    threads: Threads,
}

/// A noise setting of a model written in Rust, with the value from which [`Tuner::from_fn`] starts.
///
/// A setting must be positive, and should scale a standard deviation, not a variance.
#[derive(Debug, Clone)]
pub struct TunableNoise(NoiseSetting);

impl TunableNoise {
    /// Declares a setting of the process noise. The tuner also tries much smaller values of such a setting, in
    /// case the noise has grown to absorb a slip.
    pub fn process(name: &str, start: f64) -> Self {
        Self(NoiseSetting { is_process_noise: true, ..Self::observation(name, start).0 })
    }

    /// Declares a setting of the observation noise.
    pub fn observation(name: &str, start: f64) -> Self {
        Self(NoiseSetting {
            path: name.split('.').map(String::from).collect(),
            value: start,
            is_process_noise: false,
        })
    }
}

impl Tuner {
    /// Creates a tuner for the noise settings of a model file or a preset.
    pub fn new(setup: &Setup) -> Result<Self, Error> {
        let Some(file) = setup.file.clone() else {
            return Err(Error::model(
                "only a model file or a preset can be tuned this way; use `Tuner::from_fn` for a model in Rust".into(),
            ));
        };
        let settings = setup.noise.clone();
        let factory = {
            let (file, settings) = (file.clone(), settings.clone());
            move |values: &[f64]| {
                setup::file::read(
                    &file.name,
                    &text::with_values(&file.text, settings.iter().zip(values.iter().copied()))?,
                )
            }
        };
        Self::with_factory(setup.clone(), settings, Arc::new(factory), Some(file))
    }

    /// Creates a tuner for a model written in Rust.
    ///
    /// `build` gets one value for each of the `settings`, in their order, and returns the model with that noise.
    /// It is called for every trial, and must return the same columns and variables each time.
    ///
    /// ```
    /// use seqadj::{Column, Equations, Layout, Model, Parameter, Row, Setup, Time, TunableNoise, Tuner};
    ///
    /// struct Gauge {
    ///     layout: Layout,
    ///     sd: f64,
    /// }
    ///
    /// impl Model for Gauge {
    ///     fn layout(&self) -> &Layout {
    ///         &self.layout
    ///     }
    ///
    ///     fn observe(&self, row: &Row, state: &[f64], equations: &mut Equations) {
    ///         if let Some(reading) = row.get(0) {
    ///             equations.observe(0, reading - state[0], self.sd, &[(0, 1.0)]);
    ///         }
    ///     }
    /// }
    ///
    /// let tuner = Tuner::from_fn([TunableNoise::observation("sd", 100.0)], |values| {
    ///     let mut layout = Layout::new();
    ///     layout.parameter(Parameter::new("level"));
    ///     layout.column(Column::observed("reading"));
    ///     Setup::new(Gauge { layout, sd: values[0] })
    /// })?;
    /// let setup = tuner.setup();
    /// let row = |k: i32| setup.row(Time::from_seconds(k.into()), [("reading", f64::from(k % 2))]);
    /// let tuning = tuner.tune_rows(&(0..1000).map(row).collect::<Result<Vec<_>, _>>()?)?;
    /// assert_eq!(tuning.settings[0].value, 0.5);
    /// # Ok::<(), seqadj::Error>(())
    /// ```
    pub fn from_fn(
        settings: impl IntoIterator<Item = TunableNoise>,
        build: impl Fn(&[f64]) -> Result<Setup, Error> + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let settings: Arc<[NoiseSetting]> = settings.into_iter().map(|setting| setting.0).collect();
        for (k, setting) in settings.iter().enumerate() {
            let name = quoted(name_of(setting));
            if !is_usable_sd(setting.value) {
                return Err(Error::model(format!("the start value of {name} must be from 1e-60 to 1e60")));
            }
            if settings[..k].iter().any(|earlier| earlier.path == setting.path) {
                return Err(Error::model(format!("the noise setting {name} is declared twice")));
            }
        }
        let setup = build(&Vec::from_iter(settings.iter().map(|setting| setting.value)))?;
        Self::with_factory(setup, settings, Arc::new(build), None)
    }

    fn with_factory(
        setup: Setup,
        settings: Arc<[NoiseSetting]>,
        factory: Arc<SetupFactory>,
        file: Option<Arc<ModelFile>>,
    ) -> Result<Self, Error> {
        if setup.survey().is_some() {
            return Err(Error::model(
                "a network is not tuned; `seqadj adjust` gives its variance components".into(),
            ));
        }
        // A constraint that is applied again in every epoch would add innovations that are no data.
        let variables = setup.schema().variables();
        if let Some((_, constraint)) = variables.constraints().find(|(_, it)| variables.reapplies(it)) {
            let name = quoted(&*constraint.name);
            return Err(Error::model(format!(
                "cannot tune: {name} binds parameters that move; eliminate one by it"
            )));
        }
        let free = (0..settings.len()).collect();
        Ok(Self {
            setup,
            settings,
            free,
            factory,
            file,
            max_epochs: DEFAULT_MAX_EPOCHS,
            threads: Threads::CALLER,
        })
    }

    /// Keeps settings at their start values. `name` is any part of a setting's dotted name, such as `x.noise`,
    /// `x` or `observed`, and selects every setting that has this part.
    pub fn hold(mut self, name: &str) -> Result<Self, Error> {
        let keys: Vec<&str> = name.split('.').collect();
        let is_named = |setting: &NoiseSetting| setting.path.windows(keys.len()).any(|part| part == keys);
        if !self.settings.iter().any(is_named) {
            let known = quoted_list(self.settings.iter().map(name_of));
            return Err(Error::model(format!(
                "cannot hold {}: the noise settings are {known}",
                quoted(name)
            )));
        }
        self.free.retain(|&k| !is_named(&self.settings[k]));
        Ok(self)
    }

    /// Sets how many epochs at the start of each stream are used. They are held in memory. The default is 50,000.
    #[must_use]
    pub fn with_epochs(mut self, epochs: usize) -> Self {
        self.max_epochs = epochs;
        self
    }

    /// Lets the tuner try several values at once on these threads. The result stays the same.
    #[cfg(feature = "cli")]
    pub(crate) fn with_threads(self, threads: Threads) -> Self {
        Self { threads, ..self }
    }

    /// Returns the setup whose estimators keep their epochs for [`tune`](Self::tune). It uses the start values
    /// and corrects for no faults, so its records are of little use.
    pub fn setup(&self) -> Setup {
        let mut setup = self.setup.clone().with_adaptation(false);
        setup.config.window = 0;
        setup.config.limits = Default::default();
        setup.config.logged_epochs = self.max_epochs;
        setup
    }

    /// Estimates the settings from an engine that has run over the log with [`setup`](Self::setup).
    /// All of its streams are assumed to have the same noise.
    pub fn tune(&self, engine: &Engine) -> Result<Tuning, Error> {
        let logs = engine.estimators().map(|(_, estimator)| estimator.tuning_log()).collect();
        let names =
            Vec::from_iter(engine.estimators().flat_map(|(_, estimator)| estimator.unobservable_noise()));
        let unobservable =
            self.free_settings().enumerate().filter(|(_, setting)| names.contains(&name_of(setting)));
        let kept = unobservable.map(|(index, _)| (index, SettingOutcome::Unobservable)).collect();
        let mut alternation = Alternation { tuner: self, logs, floors: Vec::new(), kept };
        let start: Vec<f64> = self.free_settings().map(|setting| setting.value).collect();
        let decisions = alternation.first_decisions(&start)?;
        let innovations = alternation.innovations(&start, &decisions).unwrap_or_default();
        self.check_enough(&innovations)?;
        alternation.floors = search_floors(&start, &innovations);
        drop(innovations);
        let (outcome, restrained) = alternation.estimate(&start, decisions)?;
        self.conclude(&alternation, &start, outcome, &restrained)
    }

    /// Estimates the settings from rows in memory, which are sorted into streams and epochs as by an [`Engine`].
    pub fn tune_rows(&self, rows: &[Row]) -> Result<Tuning, Error> {
        let mut engine = Engine::new(&self.setup());
        for row in rows {
            if !self.setup.can_read(row) {
                return Err(Event::row_error(row, "it was read for another model"));
            }
            engine.push(Input::Row(row.clone()), |_| {});
        }
        engine.finish(|_| {});
        self.tune(&engine)
    }

    /// Builds the model with the values that `tuning` found. Settings that it does not list keep their start values.
    ///
    /// For a model file, the result is the setup of [`Tuning::text`].
    pub fn tuned_setup(&self, tuning: &Tuning) -> Result<Setup, Error> {
        let value_of = |setting: &NoiseSetting| {
            let name = name_of(setting);
            tuning.settings.iter().find(|tuned| tuned.name == name).map_or(setting.value, |tuned| tuned.value)
        };
        (self.factory)(&Vec::from_iter(self.settings.iter().map(value_of)))
    }

    fn free_settings(&self) -> impl Iterator<Item = &NoiseSetting> {
        self.free.iter().map(|&k| &self.settings[k])
    }

    /// Builds the model with one value for each free setting.
    fn setup_with(&self, free_values: &[f64]) -> Result<Setup, Error> {
        let mut values = Vec::from_iter(self.settings.iter().map(|setting| setting.value));
        for (&k, &value) in self.free.iter().zip(free_values) {
            values[k] = value;
        }
        let setup = (self.factory)(&values)?;
        if setup.columns() != self.setup.columns() {
            return Err(Error::model("the model's columns must not depend on its noise settings".into()));
        }
        Ok(setup)
    }

    /// Fails unless there is something to tune, and the `innovations` at the start values suffice for it.
    fn check_enough(&self, innovations: &[Innovation]) -> Result<(), Error> {
        let found = innovations.len();
        let needed = MIN_INNOVATIONS.max(MIN_INNOVATIONS_PER_SETTING * self.free.len());
        if self.free.is_empty() {
            Err(Error::model("there is no noise setting left to tune".into()))
        } else if found < needed {
            Err(Error::input(format!(
                "too little data to tune from: the log has {found} values that earlier ones predict, and it takes at least {needed}"
            )))
        } else if innovations.iter().all(|innovation| innovation.residual.abs() <= 1e-12 * innovation.sd) {
            Err(Error::input("the log fits the model exactly, so it has no noise to tune to".into()))
        } else {
            Ok(())
        }
    }

    /// Checks the outcome against the `start` values, and builds the public result.
    fn conclude(
        &self,
        alternation: &Alternation<'_>,
        start: &[f64],
        outcome: AlternationOutcome,
        restrained: &[RestrainedSetting],
    ) -> Result<Tuning, Error> {
        let AlternationOutcome { optimum, mut decisions, is_settled } = outcome;
        let mut settings = Vec::new();
        let mut values = start.to_vec();
        for (k, setting) in self.free_settings().enumerate() {
            let (outcome, relative_sd) = match (restrained.iter().find(|it| it.index == k), optimum.sds[k]) {
                (Some(restrained), _) => (restrained.outcome, restrained.relative_sd),
                (None, Some(sd)) => (SettingOutcome::Estimated, sd),
                (None, None) => continue,
            };
            if outcome.takes_estimate() {
                values[k] = text::rounded(optimum.values[k]);
            }
            let name = name_of(setting);
            settings.push(TunedSetting { name, before: start[k], value: values[k], relative_sd, outcome });
        }
        if settings.is_empty() {
            return Err(Error::input("none of the settings to tune has an effect on this log".into()));
        }
        let estimated = values.clone();
        let mut outage_errors = None;
        if let Some(check) = alternation.check_outages(start, &values)? {
            (values, outage_errors) = (check.values, Some(check.errors));
        }
        let prediction_gain = alternation.prediction_gain(start, &values)?;
        if prediction_gain < 0.0 {
            (values, outage_errors) = (start.to_vec(), None);
        }
        for (k, free) in self.free_settings().enumerate().filter(|&(k, _)| values[k] != estimated[k]) {
            if let Some(setting) = settings.iter_mut().find(|setting| setting.name == name_of(free)) {
                let outcome = if prediction_gain < 0.0 {
                    SettingOutcome::Discarded
                } else {
                    SettingOutcome::KeptForOutages
                };
                (setting.value, setting.outcome) = (values[k], outcome);
            }
        }
        let mut innovations = optimum.innovations;
        if values != estimated {
            decisions = alternation.decide(&values)?;
            innovations = alternation.innovations(&values, &decisions).unwrap_or_default();
        }
        let text = match &self.file {
            Some(file) if values == start => file.text.clone(),
            Some(file) => text::with_values(&file.text, self.free_settings().zip(values))?,
            None => String::new(),
        };
        let mut normalised = vec![Vec::new(); self.setup.columns().len()];
        for innovation in &innovations {
            normalised[innovation.column].push(innovation.residual / innovation.sd);
        }
        let columns = self.setup.columns().iter().zip(&normalised);
        Ok(Tuning {
            text,
            settings,
            residuals: columns.filter_map(|(column, values)| Whiteness::of(&column.id, values)).collect(),
            summaries: decisions.summaries,
            converged: is_settled && optimum.is_converged,
            prediction_gain,
            outage_errors,
        })
    }
}

/// Returns a setting's dotted name.
fn name_of(setting: &NoiseSetting) -> String {
    setting.path.join(".")
}

impl fmt::Debug for Tuner {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Tuner")
            .field("setup", &self.setup)
            .field("free", &Vec::from_iter(self.free_settings()))
            .field("epochs", &self.max_epochs)
            .finish_non_exhaustive()
    }
}
