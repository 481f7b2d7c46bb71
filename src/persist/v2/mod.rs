//! Version 2 of the checkpoint format: MessagePack with field names.
//!
//! A checkpoint describes what an estimator knows, and not how it lays that out in memory. Variables have keys,
//! matrices have no padding, and whatever can be recomputed from the logged epochs is left out. The structs of
//! this module are the format. A field may be added with `#[serde(default)]`, and must come last in one of the few
//! structs that are stored as arrays. Any other change needs a new version.
//!
//! [`Saver`] converts the running state to these structs. [`Loader`] converts them back, and checks every size
//! and index against the model, so that no checkpoint can cause a panic later.

mod branch;
mod detectors;
mod estimator;
mod monitors;
mod rivals;
mod rows;
mod stream;
mod timing;
mod values;
mod variables;

use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::fingerprint::ModelFingerprint;
use crate::base::error::Error;
use crate::model::{DynSystem, Row, Schema, VariableTable};
use crate::setup::Setup;
pub(super) use branch::*;
pub(super) use detectors::*;
pub(super) use estimator::*;
pub(super) use monitors::*;
use rows::SourceV2;
pub(super) use stream::*;
pub(super) use values::*;
use variables::VariableTableV2;
pub(super) use variables::*;

/// The deepest nesting of arrays and maps that is decoded. The format needs about half of it, and the bound
/// keeps a damaged checkpoint from overflowing the stack.
const MAX_NESTING: usize = 32;

/// The largest count that is accepted. No stream reaches it, and counting on from it cannot overflow.
const MAX_COUNT: u64 = 1 << 62;

/// A whole checkpoint.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct CheckpointV2 {
    pub fingerprint: ModelFingerprint,
    pub shared: SharedListsV2,
    pub contents: ContentsV2,
}

/// What a checkpoint is of.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[allow(clippy::large_enum_variant, reason = "only one value exists at a time")]
pub(super) enum ContentsV2 {
    Estimator(EstimatorV2),
    Engine(EngineV2),
    /// One stream of the daemon.
    Stream(StreamV2),
}

/// The lists to which the contents refer by index.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct SharedListsV2 {
    /// The names of the model's columns.
    columns: Vec<String>,
    sources: Vec<SourceV2>,
    variable_tables: Vec<VariableTableV2>,
}

impl CheckpointV2 {
    /// Appends the checkpoint's encoding to `out`.
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        rmp_serde::encode::write_named(out, self)
            .expect("these structs always encode, and a Vec takes any bytes");
    }

    pub(super) fn decode(payload: &[u8]) -> Result<Self, Error> {
        let mut deserializer = rmp_serde::Deserializer::from_read_ref(payload);
        deserializer.set_max_depth(MAX_NESTING);
        Self::deserialize(&mut deserializer)
            .map_err(|_| Error::checkpoint("it does not hold what was asked for".into()))
    }
}

/// The part of a checkpoint whose sizes or indices do not agree with the rest, or with the model.
#[derive(Debug, Clone, Copy)]
pub(super) struct Inconsistency(pub &'static str);

/// The result of converting a part of a checkpoint.
pub(super) type Checked<T> = Result<T, Inconsistency>;

impl From<Inconsistency> for Error {
    fn from(Inconsistency(part): Inconsistency) -> Self {
        Self::checkpoint(format!("it is damaged: there is an inconsistency in its {part}"))
    }
}

/// Fails with an inconsistency in `part` unless `condition` holds.
pub(super) fn require(condition: bool, part: &'static str) -> Checked<()> {
    if condition { Ok(()) } else { Err(Inconsistency(part)) }
}

/// Returns a counter's value if it is far from overflowing.
fn count(value: u64) -> Checked<u64> {
    require(value <= MAX_COUNT, "counters").map(|()| value)
}

/// Returns the value of a counter that stays small in any stream, if it is below 2³¹.
fn small_count<T: Copy + TryInto<i32>>(value: T) -> Checked<T> {
    require(value.try_into().is_ok(), "counters").map(|()| value)
}

/// Converts running state to the structs of the format, and collects what they share.
pub(super) struct Saver<'a> {
    schema: &'a Schema,
    shared: SharedListsV2,
    /// The index in `shared.sources` of each pair of an input's id and a stream's name.
    source_indices: HashMap<(u64, Option<Arc<str>>), usize>,
    /// The tables from which `shared.variable_tables` were made.
    tables: Vec<Arc<VariableTable>>,
}

impl<'a> Saver<'a> {
    pub(super) fn new(schema: &'a Schema) -> Self {
        let columns = schema.columns().iter().map(|column| column.name().to_owned()).collect();
        let shared = SharedListsV2 { columns, sources: Vec::new(), variable_tables: Vec::new() };
        Self { schema, shared, source_indices: HashMap::new(), tables: Vec::new() }
    }

    /// Completes the checkpoint whose `contents` this saver has converted.
    pub(super) fn finish(self, fingerprint: ModelFingerprint, contents: ContentsV2) -> CheckpointV2 {
        CheckpointV2 { fingerprint, shared: self.shared, contents }
    }
}

/// Validates the structs of the format, and converts them to running state.
pub(super) struct Loader<'a> {
    setup: &'a Setup,
    /// For each of the checkpoint's sources, a row in which every cell is empty.
    blank_rows: Vec<Row>,
    tables: Vec<Arc<VariableTable>>,
}

impl<'a> Loader<'a> {
    pub(super) fn new(setup: &'a Setup, shared: SharedListsV2) -> Checked<Self> {
        let (schema, columns) = (setup.schema(), setup.shared_columns());
        require(shared.columns.iter().eq(columns.iter().map(|column| column.name())), "columns")?;
        Ok(Self {
            setup,
            blank_rows: shared
                .sources
                .into_iter()
                .map(|source| source.load(columns))
                .collect::<Checked<_>>()?,
            tables: shared
                .variable_tables
                .into_iter()
                .map(|table| table.load(schema))
                .collect::<Checked<_>>()?,
        })
    }

    fn system(&self) -> &'a dyn DynSystem {
        &*self.setup.config.system
    }

    fn schema(&self) -> &'a Schema {
        self.setup.schema()
    }

    /// Returns the index of a column if the model has that column.
    fn column(&self, index: usize) -> Checked<usize> {
        require(index < self.schema().columns().len(), "columns").map(|()| index)
    }
}
