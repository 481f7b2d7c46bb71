//! Reads a model file into a [`Setup`]: the keys that all kinds share (`version`, `kind`, `[test]`, `[limits]` and
//! `[[steps]]`), around the tables that the kind's own module reads.

use std::sync::Arc;

use indexmap::IndexMap;
use serde::Deserialize;
use toml::{Spanned, Value};

use super::Setup;
use crate::base::error::{Error, quoted, quoted_list};
use crate::estimator::Limit;
use crate::io::table::ExpectedPace;
use crate::model::{DynSystem, erase, is_usable_sd};
use crate::models::file::numbers::Days;
use crate::models::file::{KnownStep, ModelFile, NoiseSetting};
use crate::models::gnss::GnssModel;
use crate::models::{formula, gnss, ins, network};

/// The newest version of the file format. A file without `version` has version 1.
const VERSION: u32 = 1;

/// The most limits of a model, and the most declared steps. Each is looked at in every epoch.
const MAX_LIMITS: usize = 10_000;

const KINDS: [&str; 4] = ["formula", "gnss", "ins", "network"];

#[derive(Deserialize)]
struct SharedTables {
    version: Option<Spanned<u32>>,
    kind: Option<Spanned<String>>,
    test: Option<Spanned<TestTable>>,
    #[serde(default)]
    limits: IndexMap<Spanned<String>, LimitTable>,
    #[serde(default)]
    steps: Vec<StepTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table of test settings")]
struct TestTable {
    alpha: Option<f64>,
    power: Option<f64>,
    reset_after: Option<Spanned<u32>>,
    window: Option<Spanned<usize>>,
    slip_alpha: Option<Spanned<f64>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { max = 1.5 } or { displacement = 0.02 }")]
struct LimitTable {
    min: Option<f64>,
    max: Option<f64>,
    displacement: Option<f64>,
    baseline: Option<u32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { time = 2015-09-16 }")]
struct StepTable {
    time: Spanned<Value>,
    id: Option<String>,
    decay: Option<Spanned<Days>>,
}

/// What the module of one kind makes of a model file.
struct BuiltModel {
    system: Arc<dyn DynSystem>,
    noise: Vec<NoiseSetting>,
    /// Whether the model describes the motion after a step, so that a step may have a `decay`.
    takes_decay: bool,
    pace: ExpectedPace,
}

/// Reads the text of a model file. `name` stands in its messages, and paths in it are relative to `name`.
pub(crate) fn read(name: &str, text: &str) -> Result<Setup, Error> {
    read_file(ModelFile { name: name.into(), text: text.into(), is_plan: false })
}

pub(super) fn read_file(file: ModelFile) -> Result<Setup, Error> {
    let shared: SharedTables = file.parse_all()?;
    if let Some(version) = shared.version.filter(|version| !(1..=VERSION).contains(version.get_ref())) {
        let cause = format!("version {} is not known; this seqadj reads up to {VERSION}", version.get_ref());
        return Err(file.error(version.span(), cause));
    }
    let kind = shared.kind.ok_or_else(|| {
        file.error(
            0..0,
            format!("`kind` is missing: one of {}, before the first [table]", quoted_list(KINDS)),
        )
    })?;
    if shared.steps.len().max(shared.limits.len()) > MAX_LIMITS {
        return Err(
            file.error(0..0, format!("a model can have at most {MAX_LIMITS} limits, and as many steps"))
        );
    }
    let steps = shared.steps.iter().map(|step| step.read(&file)).collect::<Result<Vec<_>, _>>()?;
    let BuiltModel { system, noise, takes_decay, pace } = build_model(&kind, &file, &steps)?;
    let mut setup = Setup::from_erased(system).map_err(|error| file.error(0..0, error))?;
    if let Some(test) = shared.test {
        setup = apply_tests(&file, test, setup)?;
    }
    for (table, step) in shared.steps.iter().zip(steps) {
        if let Some(decay) = table.decay.as_ref().filter(|_| !takes_decay) {
            return Err(file.error(decay.span(), "only a model with a [station] table takes a `decay`"));
        }
        setup = setup
            .with_step(step.time, table.id.as_deref())
            .map_err(|error| file.error(table.time.span(), error))?;
    }
    // The limits follow the steps, because a limit may name a bias that only a declared step brings.
    for (name, LimitTable { min, max, displacement, baseline }) in shared.limits {
        let limit = Limit { min, max, displacement, baseline, ..Limit::on(name.get_ref()) };
        setup = setup.with_limit(limit).map_err(|error| file.error(name.span(), error))?;
    }
    setup.noise = noise.into();
    setup.pace = pace;
    setup.config.identity.file_text = Some(file.text.as_str().into());
    setup.file = Some(Arc::new(file));
    Ok(setup)
}

fn build_model(kind: &Spanned<String>, file: &ModelFile, steps: &[KnownStep]) -> Result<BuiltModel, Error> {
    let built = |system, noise, pace| BuiltModel { system, noise, takes_decay: false, pace };
    Ok(match kind.get_ref().as_str() {
        "formula" => {
            formula::read(file).map(|(system, noise)| built(erase(system), noise, ExpectedPace::Unknown))?
        }
        "gnss" => match gnss::read(file, steps)? {
            (GnssModel::Antenna(system), noise) => {
                let pace = if system.is_kinematic() { ExpectedPace::Fast } else { ExpectedPace::Unknown };
                built(erase(system), noise, pace)
            }
            (GnssModel::Station(system), noise) => {
                BuiltModel { takes_decay: true, ..built(erase(system), noise, ExpectedPace::Slow) }
            }
        },
        "ins" => ins::read(file).map(|(system, noise)| built(erase(system), noise, ExpectedPace::Fast))?,
        "network" => built(erase(network::read(file, super::points::read)?), Vec::new(), ExpectedPace::Slow),
        other => {
            return Err(file
                .error(kind.span(), format!("kind {} is not one of {}", quoted(other), quoted_list(KINDS))));
        }
    })
}

fn apply_tests(file: &ModelFile, test: Spanned<TestTable>, mut setup: Setup) -> Result<Setup, Error> {
    let (span, test) = (test.span(), test.into_inner());
    if let Some(epochs) = test.reset_after {
        if *epochs.get_ref() < 2 {
            return Err(file.error(epochs.span(), "reset_after must be 2 or more"));
        }
        setup = setup.with_reset_after(epochs.into_inner());
    }
    if let Some(epochs) = test.window {
        setup = setup.with_window(*epochs.get_ref()).map_err(|error| file.error(epochs.span(), error))?;
    }
    if let Some(alpha) = test.slip_alpha {
        setup = setup.with_slip_alpha(*alpha.get_ref()).map_err(|error| file.error(alpha.span(), error))?;
    }
    let defaults = &setup.config.method;
    let (alpha, power) = (test.alpha.unwrap_or(defaults.alpha), test.power.unwrap_or(defaults.power));
    setup.with_tests(alpha, power).map_err(|error| file.error(span, error))
}

impl StepTable {
    fn read(&self, file: &ModelFile) -> Result<KnownStep, Error> {
        let text = match self.time.get_ref() {
            Value::String(text) => text.clone(),
            Value::Datetime(time) => time.to_string(),
            Value::Integer(seconds) => seconds.to_string(),
            Value::Float(seconds) => seconds.to_string(),
            other => other.type_str().into(),
        };
        if let Some(decay) = self.decay.as_ref().filter(|decay| !is_usable_sd(decay.get_ref().0)) {
            return Err(file.error(
                decay.span(),
                "decay must be a positive number of days, or a positive duration such as \"36h\"",
            ));
        }
        let time = text.parse().map_err(|error: Error| file.error(self.time.span(), error))?;
        Ok(KnownStep { time, decay: self.decay.as_ref().map(|decay| decay.get_ref().0) })
    }
}

/// Reads the program's settings file, with the encodings and the error messages of a model file.
#[cfg(feature = "cli")]
pub(crate) fn read_toml<T: serde::de::DeserializeOwned>(path: &std::path::Path) -> Result<T, Error> {
    ModelFile::open(path, "settings")?.parse_all()
}
