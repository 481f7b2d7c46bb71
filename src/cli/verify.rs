//! The command `verify`: solves a log both recursively and in one batch, and compares the two solutions.
//!
//! With `--states`, the batch solution is compared with the last row of a stored state table instead.

use std::collections::HashMap;

use indexmap::IndexSet;

use serde_json::json;

use super::args::VerifyArgs;
use super::batch::BlockingInput;
use super::files_in_use::FilesInUse;
use super::{inputs, output, summary};
use crate::engine::{LogAnalysis, MAX_STREAMS};
use crate::render::streams::verifications;
use crate::{Column, Decoder, Engine, Error, Estimator, Input, Reason, Record, Row, Verification};

/// Runs `seqadj verify`, and returns whether every stream passed.
pub async fn run(VerifyArgs { estimation, logs, states, json }: VerifyArgs) -> Result<bool, Error> {
    let mut setup = estimation.setup()?;
    setup.config.journal = true;
    let mut in_use = inputs::files_in_use(estimation.model.as_deref(), &setup, Some(&logs));
    in_use.extend(states.clone());
    FilesInUse::new(&in_use, true)?;
    // The table is opened before the run, so that a wrong path is reported at once.
    let stored = states.as_deref().map(BlockingInput::new).transpose()?;
    let engine = estimation.run(&setup, &logs, &mut (), Some(LogAnalysis::Verification)).await?;
    summary::print(&estimation.describe_model(), &engine);

    let stored = stored.map(|file| StoredTable::read(file, &engine)).transpose()?;
    let mut streams = Vec::new();
    for (name, estimator) in engine.estimators() {
        let verification = match &stored {
            Some(table) => table.verify(name, estimator)?,
            None => estimator.verify()?,
        };
        streams.push((name, verification));
    }
    let passed = streams.iter().all(|(_, verification)| verification.passed);
    let text: String = if json {
        let stream = |(name, verification): &(Option<&str>, Verification)| {
            let mut object = json!(verification);
            object["stream"] = json!(name);
            object
        };
        format!("{:#}\n", json!({ "passed": passed, "streams": Vec::from_iter(streams.iter().map(stream)) }))
    } else {
        verifications(&streams)
    };
    let printed = output::print(text);
    // A broken pipe ends the program with status 0, so it must not hide a failed verification.
    if passed { printed.map(|()| true) } else { Ok(false) }
}

/// The last row of each stream in a stored state table.
struct StoredTable {
    /// The table's name in error messages.
    name: String,
    /// The last row by stream name. The unnamed stream has the empty string as its key.
    rows: HashMap<String, Row>,
}

/// Lists the state table's columns for `record`: each estimate and its standard deviation.
fn columns(record: &Record) -> impl Iterator<Item = String> {
    record
        .estimates()
        .iter()
        .flat_map(|estimate| [estimate.name.to_string(), format!("sd_{}", estimate.sd_name)])
}

impl StoredTable {
    /// Reads the table, expecting the columns that the streams of `engine` would write.
    fn read(file: BlockingInput, engine: &Engine) -> Result<Self, Error> {
        let records = engine.estimators().filter_map(|(_, estimator)| estimator.record());
        let names: IndexSet<String> = records.flat_map(columns).collect();
        let decoder =
            Decoder::of_columns(&file.name, Some(names.iter().map(|name| Column::observed(name)).collect()));
        let (name, mut rows) = (file.name.clone(), HashMap::new());
        let keep_last_row = |input: Input| {
            match input {
                Input::Row(row) if rows.len() <= MAX_STREAMS => {
                    _ = rows.insert(row.stream().unwrap_or_default().to_owned(), row)
                }
                Input::Event(event) => {
                    return Err(Error::input(event.to_string().trim_end_matches("; row skipped").into()));
                }
                _ => {}
            }
            Ok(())
        };
        file.decode(decoder, keep_last_row).map_err(|error| match error {
            Error::Columns(_) => Error::Columns(Reason::in_file(
                &name,
                "it is no state table of this model, as `seqadj replay` writes it",
            )),
            error => error,
        })?;
        Ok(Self { name, rows })
    }

    /// Compares the stored row of `stream` with the batch solution, after checking that the row has all
    /// columns and belongs to the last epoch.
    fn verify(&self, stream: Option<&str>, estimator: &Estimator) -> Result<Verification, Error> {
        let stream = stream.unwrap_or_default();
        let row = (self.rows.get(stream)).ok_or_else(|| {
            Error::Input(Reason::in_file(&self.name, format!("it has no row of stream {stream:?}")))
        })?;
        let refuse = |cause: String| Err(Error::Input(Reason::at_line(&self.name, row.line, cause)));
        let Some(record) = estimator.record() else { return estimator.verify() };
        let has_column = |name: &String| {
            row.columns().iter().position(|column| column.name() == name).is_some_and(|j| row.has_column(j))
        };
        match (row.time(), columns(record).find(|name| !has_column(name))) {
            (_, Some(column)) => {
                refuse(format!("there is no column {column:?}; was it made with this model?"))
            }
            (None, _) => refuse("there is no column \"time\"".into()),
            (Some(time), _) if time != record.time() => {
                refuse(format!("the table ends at time {time}, but the log at {}", record.time()))
            }
            _ => estimator.verify_stored(|column| row.value(column)),
        }
    }
}
