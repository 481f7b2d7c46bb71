//! `verify`.

use std::collections::HashMap;

use indexmap::IndexSet;

use super::whole::Opened;
use serde_json::json;

use super::args::Verify;
use super::{output, summary};
use crate::engine::MAX_STREAMS;
use crate::{Column, Decoder, Engine, Error, Estimator, Input, Reason, Record, Row, Verification};

/// Returns whether it passed.
pub async fn run(Verify { estimation, logs, states, json }: Verify) -> Result<bool, Error> {
    let setup = estimation.setup()?.with_journal(true);
    let stored = states.as_deref().map(Opened::new).transpose()?;
    let engine = estimation.run(&setup, &logs, &mut (), false).await?;
    summary::print(&estimation.describe(), &engine);

    let stored = stored.map(|file| StoredTable::read(file, &engine)).transpose()?;
    let mut streams = Vec::new();
    for (name, estimator) in engine.estimators() {
        streams.push((
            name,
            stored.as_ref().map_or_else(|| estimator.verify(), |table| table.verify(name, estimator))?,
        ));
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
        let heading = |name: &Option<&str>| name.map(|name| format!("stream {name:?}\n")).unwrap_or_default();
        streams.iter().map(|(name, verification)| format!("{}{verification}\n", heading(name))).collect()
    };
    // A reader that has left must not turn a failure into exit status 0.
    output::print(text).or_else(|error| if passed { Err(error) } else { Ok(()) })?;
    Ok(passed)
}

/// The last row of each stream in a stored state table.
struct StoredTable {
    name: String,
    rows: HashMap<String, Row>,
}

fn columns(record: &Record) -> impl Iterator<Item = String> {
    record
        .estimates()
        .iter()
        .flat_map(|estimate| [estimate.name.to_string(), format!("sd_{}", estimate.sd_name)])
}

impl StoredTable {
    fn read(file: Opened, engine: &Engine) -> Result<Self, Error> {
        let records = engine.estimators().filter_map(|(_, estimator)| estimator.record());
        let names: IndexSet<String> = records.flat_map(columns).collect();
        let decoder =
            Decoder::of_columns(&file.name, Some(names.iter().map(|name| Column::observed(name)).collect()));
        let (name, mut rows) = (file.name.clone(), HashMap::new());
        let take = |input: Input| {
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
        file.decode(decoder, take).map_err(|error| match error {
            Error::Columns(_) => Error::Columns(Reason::of(
                &name,
                "it is no state table of this model, as `seqadj replay` writes it",
            )),
            error => error,
        })?;
        Ok(Self { name, rows })
    }

    fn verify(&self, stream: Option<&str>, estimator: &Estimator) -> Result<Verification, Error> {
        let stream = stream.unwrap_or_default();
        let row = (self.rows.get(stream)).ok_or_else(|| {
            Error::Input(Reason::of(&self.name, format!("it has no row of stream {stream:?}")))
        })?;
        let refuse = |cause: String| Err(Error::Input(Reason::at(&self.name, row.line, cause)));
        let Some(record) = estimator.record() else { return estimator.verify() };
        let has = |name: &String| {
            row.columns().iter().position(|it| it.name() == name).is_some_and(|j| row.has_column(j))
        };
        match (row.time(), columns(record).find(|name| !has(name))) {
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
