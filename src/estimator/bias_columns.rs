//! Decides which learnt sensor biases have columns in the state table, and under which titles. A limit names a
//! bias by that title.
//!
//! A *reserved* column is in the table from the first line, and is empty until its bias is learnt. Any other bias of
//! a column that is declared [`with_bias_in_table`](Column::with_bias_in_table) gets its column when it is learnt.

use std::sync::Arc;

use super::EstimatorConfig;
use crate::model::{Channel, Column, DynSystem, SlipTarget, VariableTable};
use crate::record::{BiasColumn, Record};

/// A bias's title is this prefix followed by the id of its observations.
const TITLE_PREFIX: &str = "bias_";
/// This is put before a bias's title for as long as an estimate of the model has that title.
const DISTINGUISHING_PREFIX: &str = "learnt_";

/// The bias columns that a model's settings give to the state table.
#[derive(Debug, Clone, Default)]
pub(crate) struct BiasColumnPlan {
    /// The reserved columns, or `None` if there are none.
    reserved: Option<Arc<[BiasColumn]>>,
    /// The names of the model's estimates that could be mistaken for the title of a bias.
    taken_titles: Arc<[String]>,
}

impl BiasColumnPlan {
    /// Reserves the columns of the unlabelled sensors, if there are several sensors. A bias of the only sensor can
    /// rarely be told from a jump of the state, so its column would nearly always stay empty.
    pub(super) fn new(system: &dyn DynSystem) -> Self {
        let columns = system.schema().columns();
        if !columns.iter().any(|column| column.has_bias_in_table) {
            return Self::default();
        }
        let mut plan = Self::default().avoiding(&system.output_names());
        let shown =
            Vec::from_iter(columns.iter().filter(|it| it.has_bias_in_table && it.has_bias_hypothesis));
        if shown.len() > 1 {
            plan.reserve(shown.iter().filter(|it| it.named_by.is_none()).map(|it| it.id.clone()));
        }
        plan
    }

    /// Returns this plan with titles that differ from the `estimates`' names.
    pub(crate) fn avoiding(&self, estimates: &[String]) -> Self {
        let taken_titles = estimates.iter().filter(|name| name.contains(TITLE_PREFIX)).cloned().collect();
        Self { taken_titles, ..self.clone() }
    }

    /// Reserves a column for the bias of each of the observations `ids` that has none yet.
    pub(crate) fn reserve(&mut self, ids: impl IntoIterator<Item = Arc<str>>) {
        self.reserved = self.reserved_and(ids);
    }

    /// Returns the reserved columns followed by those of the other `ids`, or `None` if there are no columns.
    fn reserved_and(&self, ids: impl IntoIterator<Item = Arc<str>>) -> Option<Arc<[BiasColumn]>> {
        let mut columns = self.reserved.as_deref().unwrap_or_default().to_vec();
        for id in ids {
            if !columns.iter().any(|column| column.id == id) {
                columns.push(BiasColumn { title: self.title(&id).into(), id });
            }
        }
        (!columns.is_empty()).then(|| columns.into())
    }

    /// Returns the title of the bias of the observations called `id`.
    fn title(&self, id: &str) -> String {
        let mut title = format!("{TITLE_PREFIX}{id}");
        while self.taken_titles.iter().any(|name| name.strip_prefix("sd_").unwrap_or(name) == title) {
            title.insert_str(0, DISTINGUISHING_PREFIX);
        }
        title
    }

    /// Returns the id of the observations whose bias has this title, if the model can learn that bias.
    pub(crate) fn find(&self, title: &str, config: &EstimatorConfig) -> Option<Arc<str>> {
        let id = title.trim_start_matches(DISTINGUISHING_PREFIX).strip_prefix(TITLE_PREFIX)?;
        let columns = &config.columns.all;
        let is_sought = columns.iter().any(|column| column.has_bias_hypothesis && column.can_have_id(id));
        let is_declared = declared_biases(config).any(|channel| &*channel.id(columns) == id);
        ((is_sought || is_declared) && self.title(id) == title).then(|| id.into())
    }

    /// Returns the title of each bias that the model can learn, for messages. `LABEL` stands for any label.
    pub(crate) fn example_titles(&self, config: &EstimatorConfig) -> Vec<String> {
        let columns = &config.columns.all;
        let sought = columns.iter().filter(|column| column.has_bias_hypothesis);
        let ids = sought.map(|column| column.observation_id(column.named_by.map(|_| "LABEL")));
        ids.chain(declared_biases(config).map(|it| it.id(columns))).map(|id| self.title(&id)).collect()
    }

    /// Gives `record` the reserved columns, and those of the biases that it holds. Its biases must end with the
    /// learnt ones of `table`. Nothing is allocated unless a bias is new.
    #[inline]
    pub(super) fn assign(&self, table: &VariableTable, columns: &[Column], record: &mut Record) {
        if record.bias_columns.is_none() && self.reserved.is_some() {
            record.bias_columns.clone_from(&self.reserved);
        }
        if !record.biases.is_empty() {
            self.assign_learnt(table, columns, record);
        }
    }

    fn assign_learnt(&self, table: &VariableTable, columns: &[Column], record: &mut Record) {
        let learnt = &record.biases[record.biases.len() - table.biases().count()..];
        let shown_ids = || {
            let shown =
                table.biases().zip(learnt).filter(|((_, it), _)| columns[it.column].has_bias_in_table);
            shown.map(|(_, bias)| &bias.name)
        };
        let assigned = record.bias_columns.as_deref().unwrap_or_default();
        if !shown_ids().all(|id| assigned.iter().any(|column| column.id == *id)) {
            record.bias_columns = self.reserved_and(shown_ids().cloned());
        }
    }
}

/// Returns the channels that a declared step gives a bias.
fn declared_biases(config: &EstimatorConfig) -> impl Iterator<Item = &Channel> {
    config.steps.iter().flat_map(|step| &step.targets).filter_map(|target| match target {
        SlipTarget::Bias(channel) => Some(channel),
        _ => None,
    })
}
