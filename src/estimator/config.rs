//! The settings with which an estimator runs: the model, the sizes of the tests, limits and declared steps.

use std::sync::Arc;

use super::Limit;
use super::bias_columns::BiasColumnPlan;
use crate::base::time::Time;
use crate::math::stats::{BMethod, WindowCriticalValues};
use crate::model::{Column, ColumnRole, DynSystem, Row, SlipTarget};

/// The epochs that are searched for the onset of a slip, unless the model is too large for that many.
const DEFAULT_WINDOW_EPOCHS: usize = 20;
/// The longest window that any model may have, in major epochs.
const MAX_WINDOW_EPOCHS: usize = 10_000;

/// Each epoch of the window holds about two square matrices whose size is the number of variables plus the
/// number of observed columns. This bound on the entries of one such matrix, summed over the window, keeps
/// the window within 256 MB.
const MAX_WINDOW_ENTRIES: usize = 1 << 24;

/// The probability for each epoch of a false slip, drift or limit alarm.
const DEFAULT_SLIP_ALPHA: f64 = 1e-5;

/// The default number of consecutive rejections after which values that agree with each other are believed.
const DEFAULT_RESET_AFTER: u32 = 5;

/// A step of unknown size that the user has declared, such as a change of equipment.
#[derive(Debug, Clone)]
pub(crate) struct DeclaredStep {
    pub time: Time,
    pub targets: Vec<SlipTarget>,
}

/// What identifies a model beyond its schema. The estimator only carries it for checkpoints.
#[derive(Debug, Clone, Default)]
pub(crate) struct ModelIdentity {
    /// The name that the user gave to this edition of a model in Rust.
    pub revision: Arc<str>,
    /// The text of the model file, if the model came from one.
    pub file_text: Option<Arc<str>>,
}

/// Everything that an [`Estimator`](super::Estimator) needs to start. Clones share the model.
#[derive(Clone)]
pub(crate) struct EstimatorConfig {
    pub system: Arc<dyn DynSystem>,
    pub columns: Arc<ColumnIndex>,
    /// The critical values of the tests within one epoch.
    pub method: Arc<BMethod>,
    /// The critical values of the tests over the window, and of the limits.
    pub levels: Arc<WindowCriticalValues>,
    /// Whether faults are corrected. Otherwise they are only reported.
    pub adapt: bool,
    /// The consecutive rejections after which values that agree with each other are believed.
    pub reset_after: u32,
    /// The epochs that are searched for the onset of a slip. Zero turns the search off.
    pub window: usize,
    pub limits: Arc<[Limit]>,
    pub steps: Arc<[DeclaredStep]>,
    /// Whether records hold the covariances between their estimates.
    pub covariances: bool,
    pub bias_columns: BiasColumnPlan,
    /// Whether every epoch's equations are kept, for verification.
    pub journal: bool,
    /// Whether the input and occasional snapshots are kept, for smoothing.
    pub smoothing: bool,
    /// The number of time stamps, from the start, whose rows are kept for noise tuning.
    pub logged_epochs: usize,
    pub identity: ModelIdentity,
}

/// The model's columns, with what the estimator looks up about them in every epoch.
#[derive(Debug)]
pub(crate) struct ColumnIndex {
    pub all: Arc<[Column]>,
    /// For each column in a group, the index of the group's first column.
    first_of_group: Vec<Option<usize>>,
    pub has_groups: bool,
    pub has_pseudo_observations: bool,
    pub has_one_sided: bool,
}

impl ColumnIndex {
    fn new(all: Arc<[Column]>) -> Self {
        let first_of_group = |column: &Column| {
            column.group.as_ref()?;
            all.iter().position(|other| other.group == column.group)
        };
        Self {
            first_of_group: all.iter().map(first_of_group).collect(),
            has_groups: all.iter().any(|column| column.group.is_some()),
            has_pseudo_observations: all.iter().any(|column| column.role == ColumnRole::PseudoObservation),
            has_one_sided: all.iter().any(|column| column.is_one_sided),
            all,
        }
    }

    /// Returns a number that the columns of one group share, if the column is in a group.
    pub(crate) fn group_of(&self, column: usize) -> Option<usize> {
        self.first_of_group[column]
    }

    /// Returns a number that the columns of one sensor share. A sensor is a group, or a column in no group.
    pub(crate) fn sensor_of(&self, column: usize) -> usize {
        self.first_of_group[column].unwrap_or(column)
    }
}

impl EstimatorConfig {
    /// Returns the default settings for a model whose schema is valid.
    pub(crate) fn new(system: Arc<dyn DynSystem>) -> Self {
        let mut config = Self {
            columns: Arc::new(ColumnIndex::new(system.schema().source().columns.clone())),
            bias_columns: BiasColumnPlan::new(&*system),
            system,
            method: Arc::default(),
            levels: Arc::new(WindowCriticalValues::new(DEFAULT_SLIP_ALPHA)),
            adapt: true,
            reset_after: DEFAULT_RESET_AFTER,
            window: 0,
            limits: Arc::default(),
            steps: Arc::default(),
            covariances: false,
            journal: false,
            smoothing: false,
            logged_epochs: 0,
            identity: ModelIdentity::default(),
        };
        config.window = DEFAULT_WINDOW_EPOCHS.min(config.max_window());
        config
    }

    /// Returns these settings for an estimator that keeps nothing that grows with its stream.
    pub(crate) fn without_history(&self) -> Self {
        Self { journal: false, smoothing: false, logged_epochs: 0, ..self.clone() }
    }

    /// Returns the longest window that memory allows for this model, or zero if it allows none.
    pub(crate) fn max_window(&self) -> usize {
        let observed = self.columns.all.iter().filter(|column| column.is_observed()).count();
        let size = self.system.schema().variable_count() + observed;
        let epochs = MAX_WINDOW_EPOCHS.min(MAX_WINDOW_ENTRIES / size.saturating_mul(size).max(1));
        if epochs > 1 { epochs } else { 0 }
    }

    /// Returns the number of epochs that a slip must have lasted, including the one in which it began.
    pub(crate) fn min_slip_epochs(&self) -> usize {
        (self.reset_after as usize).min(self.window)
    }

    /// Returns whether the estimator searches for slips and corrects for them.
    pub(crate) fn adapts_to_slips(&self) -> bool {
        self.adapt && self.window > 0
    }

    /// Returns whether the model has inputs whose values hold from row to row.
    pub(crate) fn has_held_inputs(&self) -> bool {
        self.columns.all.iter().any(|column| column.is_held)
    }

    /// Returns whether the model has a high-rate control input. Held inputs do not count.
    pub(crate) fn has_control_input(&self) -> bool {
        self.system.control().is_some() && !self.has_held_inputs()
    }

    /// Returns whether `row` is arranged as this model's columns.
    pub(crate) fn can_read(&self, row: &Row) -> bool {
        Arc::ptr_eq(&row.origin.columns, &self.columns.all) || *row.columns() == *self.columns.all
    }
}
