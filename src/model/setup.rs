//! A model together with the settings of its tests.

use std::fmt;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use super::{file, gnss};
use crate::equation::{Column, Model, Origin, Row, Time};
use crate::error::{Error, listed, nearest, quoted};
use crate::stats::BMethod;

/// A longer file is surely data that was given in the model's place. Bytes.
const LARGEST_FILE: u64 = 4 << 20;

pub(super) const DEFAULT_ALPHA: f64 = 0.001;
pub(super) const DEFAULT_POWER: f64 = 0.8;

/// Gives a stream its model, from the rows of its first epoch. All choices have the same columns.
type Choice = dyn Fn(&[Row]) -> Arc<dyn Model> + Send + Sync;

/// A model with the settings of its tests: all that it takes to start an [`Estimator`](crate::Estimator).
/// Clones share the model.
#[derive(Clone)]
pub struct Setup {
    choice: Arc<Choice>,
    origin: Arc<Origin>,
    /// For each column in a group, the first column of that group.
    groups: Arc<[Option<usize>]>,
    pub(crate) method: Arc<BMethod>,
    pub(crate) adapt: bool,
    pub(crate) reset_after: u32,
    pub(crate) verifiable: bool,
}

impl Setup {
    /// The names that [`preset`](Self::preset) knows.
    pub const PRESETS: &[&str] = &["vehicle", "static"];

    /// A model written in Rust, tested with alpha 0.001 and power 0.8.
    pub fn new(model: impl Model + 'static) -> Result<Self, Error> {
        if let Some(fault) = model.layout().fault() {
            return Err(Error::Model(fault));
        }
        let model: Arc<dyn Model> = Arc::new(model);
        Ok(Self::choosing(move |_| model.clone()))
    }

    pub(super) fn choosing(choice: impl Fn(&[Row]) -> Arc<dyn Model> + Send + Sync + 'static) -> Self {
        let columns: Arc<[Column]> = choice(&[]).layout().columns().into();
        let places = (0..columns.len()).map(Some).collect();
        let first = |column: &Column| {
            column.group.as_ref().and_then(|_| columns.iter().position(|other| other.group == column.group))
        };
        Self {
            groups: columns.iter().map(first).collect(),
            choice: Arc::new(choice),
            origin: Arc::new(Origin { name: "".into(), columns, places }),
            method: Arc::new(BMethod::new(DEFAULT_ALPHA, DEFAULT_POWER)),
            adapt: true,
            reset_after: 5,
            verifiable: false,
        }
    }

    /// A ready-made model for position fixes: `vehicle` or `static`.
    pub fn preset(name: &str) -> Result<Self, Error> {
        let text = gnss::preset(name).ok_or_else(|| {
            Error::Model(format!(
                "there is no preset {}; the presets are {}",
                quoted(name),
                listed(Self::PRESETS)
            ))
        })?;
        file::read(name, text)
    }

    /// A commented model file to start from: `formula`, `gnss`, or the one behind a preset.
    pub fn template(kind: &str) -> Option<&'static str> {
        match kind {
            "formula" => Some(include_str!("formula/template.toml")),
            "gnss" => gnss::preset("vehicle"),
            preset => gnss::preset(preset),
        }
    }

    /// Reads a model file.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        let (name, mut bytes) = (path.as_ref().display().to_string(), Vec::new());
        std::fs::File::open(path)
            .and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes))
            .map_err(|error| Error::io(&name, error))?;
        if bytes.len() as u64 > LARGEST_FILE {
            return Err(Error::Model(format!("{name}: too large for a model file; is it the data?")));
        }
        file::read(&name, &crate::text::decode(&bytes))
    }

    /// Reads the text of a model file.
    pub fn from_toml(text: &str) -> Result<Self, Error> {
        file::read("model", text)
    }

    /// Sets the size of a one-dimensional test, and its power at the minimal detectable bias.
    pub fn with_tests(mut self, alpha: f64, power: f64) -> Result<Self, Error> {
        if !(1e-100..=0.5).contains(&alpha) {
            return Err(Error::Model(format!("alpha must lie above 0 and at most at 0.5, not at {alpha}")));
        }
        if !(power > alpha && power < 1.0) {
            return Err(Error::Model(format!("power must lie between alpha and 1, not at {power}")));
        }
        self.method = Arc::new(BMethod::new(alpha, power));
        Ok(self)
    }

    /// With `false`, faults are still tested for and reported, but every observation is used.
    #[must_use]
    pub fn with_adaptation(mut self, adapt: bool) -> Self {
        self.adapt = adapt;
        self
    }

    /// The number of rejections in a row, at least 2, after which values that agree among themselves
    /// are believed. The default is 5.
    #[must_use]
    pub fn with_reset_after(mut self, epochs: u32) -> Self {
        self.reset_after = epochs.max(2);
        self
    }

    /// With `true`, estimators keep every equation for [`verify`](crate::Estimator::verify). Their
    /// memory then grows with the log.
    #[must_use]
    pub fn with_verification(mut self, verifiable: bool) -> Self {
        self.verifiable = verifiable;
        self
    }

    /// The columns that the model reads.
    pub fn columns(&self) -> &[Column] {
        &self.origin.columns
    }

    /// A row of values by their columns' names. Columns that are not named are not observed.
    pub fn row<'a>(
        &self,
        time: Time,
        values: impl IntoIterator<Item = (&'a str, f64)>,
    ) -> Result<Row, Error> {
        let mut row = Row::empty(&self.origin, 0);
        row.time = Some(time);
        let names = || self.columns().iter().map(Column::name);
        for (name, value) in values {
            let column = names().position(|known| known == name).ok_or_else(|| {
                let hint = quoted(nearest(name, names()).unwrap_or_default());
                Error::Input(format!("the model has no column {}; the nearest is {hint}", quoted(name)))
            })?;
            row.set(column, Some(value));
        }
        Ok(row)
    }

    /// A number that the columns of one group share.
    pub(crate) fn group_of(&self, column: usize) -> Option<usize> {
        self.groups[column]
    }

    pub(crate) fn shared_columns(&self) -> &Arc<[Column]> {
        &self.origin.columns
    }

    /// Whether `row` is arranged as this model's columns.
    pub(crate) fn can_read(&self, row: &Row) -> bool {
        Arc::ptr_eq(&row.origin.columns, &self.origin.columns) || row.columns() == self.columns()
    }

    pub(crate) fn model_for(&self, rows: &[Row]) -> Arc<dyn Model> {
        (self.choice)(rows)
    }
}

impl fmt::Debug for Setup {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Setup").field("columns", &self.columns()).finish_non_exhaustive()
    }
}
