//! A [`Setup`] combines a model with the settings of its tests. This layer reads model files and the files that
//! they name, and hands the result to estimators, decoders and analyses.

pub(crate) mod covariances;
mod decoder;
mod estimator;
pub(crate) mod file;
pub(crate) mod gama;
mod points;
mod rows;
mod settings;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use crate::base::error::{Error, quoted, quoted_list};
use crate::estimator::EstimatorConfig;
use crate::io::table::ExpectedPace;
use crate::model::{DynSystem, Epoch, Model, ModelAdapter, Motion, NoisePurpose, Row, Schema, System, erase};
use crate::models::file::{ModelFile, NoiseSetting};
use crate::models::network::{StreamingNetwork, Survey};
use crate::models::{formula, gnss, ins, network};
#[cfg(feature = "cli")]
pub(crate) use file::read_toml;

/// A model with the settings of its tests: all that it takes to start an [`Estimator`](crate::Estimator). Clones
/// share the model.
///
/// ```
/// use seqadj::{Limit, Setup};
///
/// let setup = Setup::preset("station")?.with_window(30)?.with_limit(Limit::on("east").displacement(0.02))?;
/// assert!(setup.columns().iter().any(|column| column.name() == "east"));
/// # Ok::<(), seqadj::Error>(())
/// ```
#[derive(Clone)]
pub struct Setup {
    pub(crate) config: EstimatorConfig,
    /// The model file, if the model came from one.
    pub(crate) file: Option<Arc<ModelFile>>,
    /// The numbers in that file that describe noise.
    pub(crate) noise: Arc<[NoiseSetting]>,
    /// How quickly the model expects its rows to follow each other.
    pub(crate) pace: ExpectedPace,
}

impl Setup {
    /// The names that [`preset`](Self::preset) knows.
    pub const PRESETS: &[&str] = &["vehicle", "static", "station"];

    /// Creates a setup for a [`Model`] written in Rust, with the default settings of a model file.
    pub fn new(model: impl Model + 'static) -> Result<Self, Error> {
        Self::from_system(ModelAdapter(model))
    }

    /// Creates a setup for a [`System`] written in Rust, with the default settings of a model file.
    pub fn from_system(system: impl System) -> Result<Self, Error> {
        Self::from_erased(erase(system))
    }

    fn from_erased(system: Arc<dyn DynSystem>) -> Result<Self, Error> {
        system.schema().validate().map_err(Error::model)?;
        Ok(Self {
            config: EstimatorConfig::new(system),
            file: None,
            noise: Arc::default(),
            pace: ExpectedPace::Unknown,
        })
    }

    /// Returns a ready-made model for position fixes: `vehicle`, `static` or `station`.
    pub fn preset(name: &str) -> Result<Self, Error> {
        let text = gnss::preset(name).ok_or_else(|| {
            Error::model(format!(
                "there is no preset {}; the presets are {}",
                quoted(name),
                quoted_list(Self::PRESETS)
            ))
        })?;
        file::read(name, text)
    }

    /// Returns a commented model file to start from: `formula`, `gnss`, `ins`, `network`, or that of a preset.
    pub fn template(kind: &str) -> Option<&'static str> {
        match kind {
            "formula" => Some(formula::TEMPLATE),
            "gnss" => gnss::preset("vehicle"),
            "ins" => Some(ins::TEMPLATE),
            "network" => Some(network::TEMPLATE),
            preset => gnss::preset(preset),
        }
    }

    /// Reads a model file.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        file::read_file(ModelFile::open(path.as_ref(), "model")?)
    }

    /// Reads a model file for a [`Designer`](crate::Designer). A constraint without a value gets the value that
    /// its points' coordinates give.
    pub fn from_file_for_design(path: impl AsRef<Path>) -> Result<Self, Error> {
        file::read_file(ModelFile { is_plan: true, ..ModelFile::open(path.as_ref(), "model")? })
    }

    /// Reads the text of a model file. Paths in it are relative to the working directory.
    pub fn from_toml(text: &str) -> Result<Self, Error> {
        file::read("model", text)
    }

    pub(crate) fn system(&self) -> &dyn DynSystem {
        &*self.config.system
    }

    /// Returns the model with its noise as stated, where it would otherwise learn the noise from the data.
    pub(crate) fn stated_system(&self, purpose: NoisePurpose) -> Arc<dyn DynSystem> {
        self.system().with_stated_noise(purpose).unwrap_or_else(|| self.config.system.clone())
    }

    pub(crate) fn schema(&self) -> &Schema {
        self.system().schema()
    }

    /// Returns the unit of the estimate called `name`, if the model states one.
    pub(crate) fn unit(&self, name: &str) -> Option<&str> {
        self.system().unit(name)
    }

    /// Returns a network's points and settings, without observations, if the model is a network.
    pub(crate) fn survey(&self) -> Option<&Survey> {
        self.config.system.downcast::<StreamingNetwork>().map(StreamingNetwork::survey)
    }

    /// Returns the warnings about the files that the model file names.
    pub(crate) fn warnings(&self) -> &[String] {
        self.survey().map_or(&[], |survey| &survey.warnings)
    }

    /// Returns the files that the model file names, such as a network's points.
    #[cfg(feature = "cli")]
    pub(crate) fn named_files(&self) -> impl Iterator<Item = &Path> {
        self.survey().into_iter().flat_map(|survey| &survey.sources).map(|name| Path::new(&**name))
    }

    /// Returns whether the model has a high-rate control input, such as an IMU. Held inputs do not count.
    pub(crate) fn has_control_input(&self) -> bool {
        self.config.has_control_input()
    }

    /// Returns whether the variables move between epochs in a stream that begins with this row.
    pub(crate) fn moves(&self, first: &Row) -> bool {
        let (system, rows) = (self.stated_system(NoisePurpose::Adjustment), std::slice::from_ref(first));
        let (mut state, mut motion) = (system.initialize(&Epoch::new(rows, 0.0)), Motion::default());
        system.propagate(&mut state, &Epoch::new(rows, 1.0), &mut motion);
        !motion.is_empty() || self.has_control_input()
    }

    /// Returns the setup of the plain recursion: with the noise as stated, and without adaptation, slip search,
    /// limits or declared steps.
    pub(crate) fn plain(&self) -> Self {
        let config = EstimatorConfig {
            system: self.stated_system(NoisePurpose::Simulation),
            adapt: false,
            window: 0,
            limits: Arc::default(),
            steps: Arc::default(),
            covariances: false,
            ..self.config.without_history()
        };
        Self { config, ..self.clone() }
    }
}

impl fmt::Debug for Setup {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Setup").field("columns", &self.columns()).finish_non_exhaustive()
    }
}
