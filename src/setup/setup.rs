//! A model together with the settings of its tests.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use crate::base::error::{Error, listed, no_such, quoted};
use crate::base::time::Time;
use crate::math::stats::{BMethod, WindowLevels, check_alpha};
use crate::model::{Column, ColumnRole, Layout, Model, Motion, Part, Row, RowSource};
use crate::models::gnss;
use crate::setup::Limit;
use crate::setup::file::{self, File};
use crate::setup::kind::Kind;

const DEFAULT_WINDOW: usize = 20;
const DEFAULT_SLIP_ALPHA: f64 = 1e-5;
const LONGEST_WINDOW: usize = 10_000;
/// Each epoch of the window holds about two squares of (parameters + sensors) numbers. This many
/// squares' entries come to 256 MB.
const WINDOW_ENTRIES: usize = 1 << 24;

/// A model with the settings of its tests: all that it takes to start an [`Estimator`](crate::Estimator).
/// Clones share the model.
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
    pub(crate) kind: Arc<Kind>,
    /// The file that it was read from.
    pub(crate) file: Option<Arc<File>>,
    origin: Arc<RowSource>,
    /// For each column in a group, the first column of that group.
    groups: Arc<[Option<usize>]>,
    pub(crate) has_groups: bool,
    pub(crate) method: Arc<BMethod>,
    pub(crate) adapt: bool,
    pub(crate) reset_after: u32,
    pub(crate) window: usize,
    pub(crate) levels: Arc<WindowLevels>,
    pub(crate) limits: Arc<[Limit]>,
    /// Slips that are known, each with its time.
    pub(crate) steps: Arc<[(Time, Vec<Part>)]>,
    pub(crate) journal: bool,
    /// The epochs whose rows each estimator keeps, to tune from.
    pub(crate) logged: usize,
    /// Which edition of a model in Rust it is.
    pub(super) revision: Arc<str>,
}

impl Setup {
    /// The names that [`preset`](Self::preset) knows.
    pub const PRESETS: &[&str] = &["vehicle", "static", "station"];

    /// A model written in Rust, with the default settings of a model file.
    pub fn new(model: impl Model + 'static) -> Result<Self, Error> {
        Self::of_kind(Kind::of(model))
    }

    pub(super) fn of_kind(kind: Kind) -> Result<Self, Error> {
        let layout = kind.variants[0].model.layout();
        if let Some(fault) = layout.fault() {
            return Err(Error::model(fault));
        }
        let columns: Arc<[Column]> = layout.columns().into();
        let places = (0..columns.len()).map(Some).collect();
        let first = |column: &Column| {
            column.group.as_ref().and_then(|_| columns.iter().position(|other| other.group == column.group))
        };
        Ok(Self {
            groups: columns.iter().map(first).collect(),
            has_groups: columns.iter().any(|column| column.group.is_some()),
            window: DEFAULT_WINDOW.min(longest_window(layout)),
            kind: Arc::new(kind),
            file: None,
            origin: RowSource::with_id(0, "".into(), columns, places),
            method: Arc::default(),
            adapt: true,
            reset_after: 5,
            levels: Arc::new(WindowLevels::new(DEFAULT_SLIP_ALPHA)),
            limits: Arc::default(),
            steps: Arc::default(),
            journal: false,
            logged: 0,
            revision: Arc::default(),
        })
    }

    /// A ready-made model for position fixes: `vehicle`, `static` or `station`.
    pub fn preset(name: &str) -> Result<Self, Error> {
        let text = gnss::preset(name).ok_or_else(|| {
            Error::model(format!(
                "there is no preset {}; the presets are {}",
                quoted(name),
                listed(Self::PRESETS)
            ))
        })?;
        file::read(name, text)
    }

    /// A commented model file to start from: `formula`, `gnss`, `ins`, `network`, or the one behind a preset.
    pub fn template(kind: &str) -> Option<&'static str> {
        match kind {
            "formula" => Some(include_str!("../models/formula/template.toml")),
            "gnss" => gnss::preset("vehicle"),
            "ins" => Some(include_str!("../models/ins/template.toml")),
            "network" => Some(include_str!("../models/network/template.toml")),
            preset => gnss::preset(preset),
        }
    }

    /// Reads a model file.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::read(path.as_ref(), false)
    }

    /// The same for a [`Designer`](crate::Designer): a constraint without a value gets that of its points' coordinates.
    pub fn from_file_for_design(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::read(path.as_ref(), true)
    }

    fn read(path: &Path, is_plan: bool) -> Result<Self, Error> {
        file::read_file(File { is_plan, ..File::open(path, "model")? })
    }

    /// Reads the text of a model file. Its paths count from the working directory.
    pub fn from_toml(text: &str) -> Result<Self, Error> {
        file::read("model", text)
    }

    /// Sets the size of a one-dimensional test, and its power at the minimal detectable bias.
    pub fn with_tests(mut self, alpha: f64, power: f64) -> Result<Self, Error> {
        (self.method, self.levels) =
            (Arc::new(BMethod::checked(alpha, power)?), Arc::new(self.levels.afresh()));
        Ok(self)
    }

    /// With `false`, faults and slips are still tested for and reported, but every observation is
    /// used and no slip is taken up.
    #[must_use]
    pub fn with_adaptation(mut self, adapt: bool) -> Self {
        self.adapt = adapt;
        self
    }

    /// The number of rejections in a row, at least 2, after which values that agree among themselves
    /// are believed. A slip must last as many epochs. The default is 5.
    #[must_use]
    pub fn with_reset_after(mut self, epochs: u32) -> Self {
        self.reset_after = epochs.max(2);
        self
    }

    /// The epochs that are searched for the onset of a slip; 0 turns that search off. The default is 20.
    pub fn with_window(mut self, epochs: usize) -> Result<Self, Error> {
        let longest = longest_window(self.layout());
        if epochs > longest {
            return Err(Error::model(format!("the window of this model can be at most {longest} epochs")));
        }
        if epochs == 1 {
            return Err(Error::model(
                "a window of one epoch shows no slip; give 0 to turn it off, or more".into(),
            ));
        }
        self.window = epochs;
        Ok(self)
    }

    /// The false slips for each epoch, at most; and likewise the false drift and limit alarms.
    /// The default is 1e-5.
    pub fn with_slip_alpha(mut self, alpha: f64) -> Result<Self, Error> {
        check_alpha("slip_alpha", alpha)?;
        self.levels = Arc::new(WindowLevels::new(alpha));
        Ok(self)
    }

    /// Adds a limit. An estimate that is significantly beyond it raises an event, once.
    pub fn with_limit(mut self, limit: Limit) -> Result<Self, Error> {
        let reported = self.kind.reported();
        if !reported.contains(&limit.name) {
            let cause = no_such("estimate", &limit.name, reported.iter().map(|name| &**name));
            return Err(Error::model(format!("cannot set a limit: {cause}")));
        }
        if let Some(fault) = limit.fault() {
            return Err(Error::model(format!("the limit on {}: {fault}", quoted(&*limit.name))));
        }
        self.limits = self.limits.iter().cloned().chain([limit]).collect();
        Ok(self)
    }

    /// Declares a step of unknown size, such as a change of antenna, that shows in the first epoch from
    /// `time` on, or in the next. It is taken up untested, with no event, and is no displacement for a limit.
    ///
    /// `id` names a parameter, a group or a sensor. Without it, all parameters that can jump do, rates apart.
    pub fn with_step(mut self, time: Time, id: Option<&str>) -> Result<Self, Error> {
        let parts = match id {
            Some(id) => self.layout().parts_named(id).map_err(Error::model)?,
            None => self.layout().jumping().map(Part::Jump).collect(),
        };
        if parts.is_empty() {
            return Err(Error::model("no parameter of this model can jump; give the step an `id`".into()));
        }
        self.steps = self.steps.iter().cloned().chain([(time, parts)]).collect();
        Ok(self)
    }

    /// With `true`, estimators keep every equation, for [`verify`](crate::Estimator::verify) and
    /// [`smooth`](crate::Estimator::smooth). Their memory then grows with the log.
    #[must_use]
    pub fn with_journal(mut self, journal: bool) -> Self {
        self.journal = journal;
        self
    }

    /// Names the edition of a model in Rust. Its fingerprint has its layout, but cannot have its code:
    /// give another name whenever the equations change, and what was saved before is refused.
    #[must_use]
    pub fn with_revision(mut self, revision: &str) -> Self {
        self.revision = revision.into();
        self
    }

    /// The files that the model file names, such as a network's points.
    #[cfg(feature = "cli")]
    pub(crate) fn named_files(&self) -> impl Iterator<Item = &Path> {
        self.kind.survey.iter().flat_map(|survey| &survey.sources).map(|name| Path::new(&**name))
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
        for (name, value) in values {
            row.set(self.column_named(name)?, Some(value));
        }
        Ok(row)
    }

    /// The same with the text of some columns, such as a pseudorange's `sat` and `system`.
    pub fn labelled_row<'a>(
        &self,
        time: Time,
        labels: impl IntoIterator<Item = (&'a str, &'a str)>,
        values: impl IntoIterator<Item = (&'a str, f64)>,
    ) -> Result<Row, Error> {
        let mut row = self.row(time, values)?;
        for (name, label) in labels {
            row.set_label(self.column_of(name, |role| role == ColumnRole::Label)?, label);
        }
        Ok(row)
    }

    /// Among the columns that take numbers.
    pub(crate) fn column_named(&self, name: &str) -> Result<usize, Error> {
        self.column_of(name, |role| role != ColumnRole::Label && role.is_read())
    }

    fn column_of(&self, name: &str, fits: fn(ColumnRole) -> bool) -> Result<usize, Error> {
        let fitting = || self.columns().iter().enumerate().filter(|(_, column)| fits(column.role));
        let found = fitting().find(|(_, column)| column.name() == name).map(|(j, _)| j);
        found.ok_or_else(|| Error::input(no_such("column", name, fitting().map(|(_, column)| column.name()))))
    }

    /// Whether an IMU drives the model.
    pub(crate) fn is_inertial(&self) -> bool {
        self.kind.driven.is_some()
    }

    /// Whether the parameters move, in the model that this first row chooses.
    pub(crate) fn moves(&self, first: &Row) -> bool {
        let (rows, mut motion) = (std::slice::from_ref(first), Motion::default());
        let model = &self.kind.variant_for(rows).stated;
        model.advance(&mut model.layout().padded(model.start(rows)), 1.0, rows, &mut motion);
        !motion.is_empty() || self.is_inertial()
    }

    /// Its plain recursion: with the noise as stated, and with no adaptation, slips, limits or steps.
    pub(crate) fn plain(&self) -> Self {
        let mut kind = Kind::clone(&self.kind);
        kind.variants.iter_mut().for_each(|variant| variant.model = variant.stated.clone());
        let (limits, steps) = Default::default();
        Self {
            kind: Arc::new(kind),
            adapt: false,
            window: 0,
            journal: false,
            logged: 0,
            limits,
            steps,
            ..self.clone()
        }
    }

    /// A number that the columns of one group share.
    pub(crate) fn group_of(&self, column: usize) -> Option<usize> {
        self.groups[column]
    }

    /// The same, or for a column in no group its own index.
    pub(crate) fn sensor_of(&self, column: usize) -> usize {
        self.groups[column].unwrap_or(column)
    }

    pub(crate) fn shared_columns(&self) -> &Arc<[Column]> {
        &self.origin.columns
    }

    /// Whether `row` is arranged as this model's columns.
    pub(crate) fn can_read(&self, row: &Row) -> bool {
        Arc::ptr_eq(&row.origin.columns, &self.origin.columns) || row.columns() == self.columns()
    }

    pub(crate) fn layout(&self) -> &Layout {
        self.kind.variants[0].model.layout()
    }

    /// The epochs that a slip must have lasted, the one in which it began included.
    pub(crate) fn lasting(&self) -> usize {
        (self.reset_after as usize).min(self.window)
    }
}

fn longest_window(layout: &Layout) -> usize {
    let size =
        layout.unknowns().len() + layout.columns().iter().filter(|column| column.is_observed()).count();
    Some(LONGEST_WINDOW.min(WINDOW_ENTRIES / size.saturating_mul(size).max(1)))
        .filter(|&epochs| epochs > 1)
        .unwrap_or(0)
}

impl fmt::Debug for Setup {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Setup").field("columns", &self.columns()).finish_non_exhaustive()
    }
}
