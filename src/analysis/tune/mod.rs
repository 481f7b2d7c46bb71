//! Estimates a model file's noise settings from a log.

mod search;
mod text;
mod tuning;
mod turns;
mod whiteness;

use std::sync::Arc;

use crate::base::error::{Error, listed, quoted};
use crate::engine::Engine;
use crate::estimator::Innovation;
use crate::setup::{self, File, NoiseSetting, Setup};
pub use tuning::{TunedSetting, Tuning};
use turns::{Outcome, Turns};
pub use whiteness::Whiteness;

/// Tested values that it takes: in all, and for each setting.
const FEWEST: usize = 30;
const FEWEST_EACH: usize = 10;

/// Finds the noise settings under which a log is likeliest.
///
/// Run an [`Engine`] with its [`setup`](Self::setup) over the log, and give that to [`tune`](Self::tune).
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
#[derive(Debug, Clone)]
pub struct Tuner {
    setup: Setup,
    file: Arc<File>,
    free: Vec<NoiseSetting>,
    epochs: usize,
}

impl Tuner {
    /// For a setup that came from a model file or a preset.
    pub fn new(setup: &Setup) -> Result<Self, Error> {
        let file = setup
            .file
            .clone()
            .ok_or_else(|| Error::model("only a model file or a preset can be tuned".into()))?;
        if setup.kind.survey.is_some() {
            return Err(Error::model(
                "a network is not tuned; `seqadj adjust` gives its variance components".into(),
            ));
        }
        if let Some(constraint) = setup.layout().constraints().iter().find(|it| setup.layout().restates(it)) {
            let name = quoted(&*constraint.name);
            return Err(Error::model(format!(
                "cannot tune: {name} binds parameters that move; eliminate one by it"
            )));
        }
        Ok(Self { setup: setup.clone(), file, free: setup.kind.noise.clone(), epochs: 50_000 })
    }

    /// Keeps settings as they are. `name` is a run of keys from their path: `x.noise`, `x` or `observed`.
    pub fn hold(mut self, name: &str) -> Result<Self, Error> {
        let keys: Vec<&str> = name.split('.').collect();
        let is_named = |setting: &NoiseSetting| setting.path.windows(keys.len()).any(|run| run == keys);
        let all = &self.setup.kind.noise;
        if !all.iter().any(is_named) {
            let known = listed(all.iter().map(|setting| setting.path.join(".")));
            return Err(Error::model(format!(
                "cannot hold {}: the noise settings are {known}",
                quoted(name)
            )));
        }
        self.free.retain(|setting| !is_named(setting));
        Ok(self)
    }

    /// Tunes from the first so many epochs of each stream, which are held in memory. The default is 50,000.
    #[must_use]
    pub fn with_epochs(mut self, epochs: usize) -> Self {
        self.epochs = epochs;
        self
    }

    /// The setup whose estimators keep those epochs. It tests nothing worth reading.
    pub fn setup(&self) -> Setup {
        let mut setup = self.setup.clone().with_adaptation(false);
        (setup.window, setup.limits, setup.logged) = (0, Arc::default(), self.epochs);
        setup
    }

    /// All the engine's streams are taken to have the same noise.
    pub fn tune(&self, engine: &Engine) -> Result<Tuning, Error> {
        let turns =
            Turns { tuner: self, logs: engine.estimators().map(|(_, estimator)| &estimator.log).collect() };
        let start: Vec<f64> = self.free.iter().map(|setting| setting.value).collect();
        let held = turns.first(&start)?;
        self.check_enough(&turns.innovations(&start, &held).unwrap_or_default())?;
        self.conclude(turns.best(start, held)?)
    }

    fn setup_with(&self, values: &[f64]) -> Result<Setup, Error> {
        setup::read(
            &self.file.name,
            &text::with_values(&self.file.text, self.free.iter().zip(values.iter().copied()))?,
        )
    }

    fn check_enough(&self, innovations: &[Innovation]) -> Result<(), Error> {
        let (found, needed) = (innovations.len(), FEWEST.max(FEWEST_EACH * self.free.len()));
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

    fn conclude(&self, Outcome { optimum, held, is_steady }: Outcome) -> Result<Tuning, Error> {
        let found = self.free.iter().zip(&optimum.values).zip(&optimum.sds);
        let found: Vec<_> =
            found.filter_map(|((setting, &value), &sd)| Some((setting, text::rounded(value), sd?))).collect();
        if found.is_empty() {
            return Err(Error::input("none of the settings to tune has an effect on this log".into()));
        }
        let tuned = |&(setting, value, relative_sd): &(&NoiseSetting, f64, f64)| TunedSetting {
            name: setting.path.join("."),
            before: setting.value,
            value,
            relative_sd,
        };
        let mut whitened = vec![Vec::new(); self.setup.columns().len()];
        optimum.innovations.iter().for_each(|found| whitened[found.column].push(found.residual / found.sd));
        let columns = self.setup.columns().iter().zip(&whitened);
        Ok(Tuning {
            text: text::with_values(&self.file.text, found.iter().map(|found| (found.0, found.1)))?,
            settings: found.iter().map(tuned).collect(),
            residuals: columns.filter_map(|(column, values)| Whiteness::of(&column.id, values)).collect(),
            summaries: held.summaries,
            converged: is_steady && optimum.is_converged,
        })
    }
}
