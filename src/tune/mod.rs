//! Estimates a model file's noise settings from a log.
//!
//! Two steps take turns. The likelihood is maximised with the outliers and slips held; then the
//! estimator finds those anew. The first turn takes everything for noise, so the noise is approached
//! from above, and a wrong start never has sound data rejected.

mod search;
mod text;
mod tuning;
mod whiteness;

use std::sync::Arc;

use crate::engine::Engine;
use crate::error::{Error, listed, quoted};
use crate::estimator::{Decisions, Innovation, Log, Summary};
use crate::model::{self, File, NoiseSetting, Setup};
use search::{Optimum, Search};
pub use tuning::{TunedSetting, Tuning};
pub use whiteness::Whiteness;

/// The sds beyond which a value has no more say, in each turn. The last holds for all later turns.
const CLIPS: [f64; 3] = [2.0, 2.0, 4.0];
const MOST_TURNS: usize = 12;
/// The turns end when no setting has moved by this many of its sds.
const STEADY: f64 = 0.3;
/// Rejections at this size cut the tails off a normal so little that an sd comes out 0.1 % too small.
const ALPHA: f64 = 1e-4;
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
            .ok_or_else(|| Error::Model("only a model file or a preset can be tuned".into()))?;
        Ok(Self { setup: setup.clone(), file, free: setup.kind.noise.clone(), epochs: 50_000 })
    }

    /// Keeps settings as they are. `name` is a run of keys from their path: `x.noise`, `x` or `observed`.
    pub fn hold(mut self, name: &str) -> Result<Self, Error> {
        let keys: Vec<&str> = name.split('.').collect();
        let is_named = |setting: &NoiseSetting| setting.path.windows(keys.len()).any(|run| run == keys);
        let all = &self.setup.kind.noise;
        if !all.iter().any(is_named) {
            let known = listed(all.iter().map(|setting| setting.path.join(".")));
            return Err(Error::Model(format!(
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
        let logs: Vec<&Log> = engine.estimators().map(|(_, estimator)| &estimator.log).collect();
        let mut decisions: Vec<Decisions> = logs.iter().map(|_| Decisions::default()).collect();
        let mut values: Vec<f64> = self.free.iter().map(|setting| setting.value).collect();
        let (mut summaries, mut turn) = (Vec::new(), 0);
        loop {
            let innovations = |values: &[f64]| {
                let (mut setup, mut innovations) = (self.setup_with(values).ok()?, Vec::new());
                setup.window = 0;
                logs.iter()
                    .zip(&decisions)
                    .for_each(|(log, held)| log.innovations(&setup, held, &mut innovations));
                Some(innovations)
            };
            if turn == 0 {
                self.check_enough(&innovations(&values).unwrap_or_default())?;
            }
            let optimum = Search { innovations, clip: CLIPS[turn.min(CLIPS.len() - 1)] }.maximise(&values);
            let optimum = optimum.ok_or_else(|| {
                Error::Input("the log's likelihood overflows; is it for this model?".into())
            })?;
            let has_moved = |k: usize| {
                optimum.sds[k].is_some_and(|sd| (optimum.values[k] / values[k]).ln().abs() > STEADY * sd)
            };
            let is_steady = turn >= CLIPS.len() && !(0..values.len()).any(has_moved);
            if is_steady || turn == MOST_TURNS {
                return self.conclude(&optimum, summaries, is_steady);
            }
            values = optimum.values;
            let setup = self.setup_with(&values)?.with_tests(ALPHA, 0.8)?;
            (decisions, summaries) = logs.iter().map(|log| log.decide(&setup)).unzip();
            turn += 1;
        }
    }

    fn setup_with(&self, values: &[f64]) -> Result<Setup, Error> {
        model::read(
            &self.file.name,
            &text::with_values(&self.file.text, self.free.iter().zip(values.iter().copied()))?,
        )
    }

    fn check_enough(&self, innovations: &[Innovation]) -> Result<(), Error> {
        let (found, needed) = (innovations.len(), FEWEST.max(FEWEST_EACH * self.free.len()));
        if self.free.is_empty() {
            Err(Error::Model("there is no noise setting left to tune".into()))
        } else if found < needed {
            Err(Error::Input(format!(
                "too little data to tune from: the log has {found} values that earlier ones predict, and it takes at least {needed}"
            )))
        } else if innovations.iter().all(|innovation| innovation.residual.abs() <= 1e-12 * innovation.sd) {
            Err(Error::Input("the log fits the model exactly, so it has no noise to tune to".into()))
        } else {
            Ok(())
        }
    }

    fn conclude(&self, optimum: &Optimum, summaries: Vec<Summary>, is_steady: bool) -> Result<Tuning, Error> {
        let found = self.free.iter().zip(&optimum.values).zip(&optimum.sds);
        let found: Vec<_> =
            found.filter_map(|((setting, &value), &sd)| Some((setting, text::rounded(value), sd?))).collect();
        if found.is_empty() {
            return Err(Error::Input("none of the settings to tune has an effect on this log".into()));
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
            summaries,
            converged: is_steady && optimum.is_converged,
        })
    }
}
