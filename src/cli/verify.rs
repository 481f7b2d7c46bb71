//! `verify`.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

use seqadj::{Error, Estimator, Time, Verification};
use serde_json::json;

use super::args::Verify;
use super::{output, summary};

/// Returns whether it passed.
pub async fn run(Verify { estimation, logs, states, json }: Verify) -> Result<bool, Error> {
    let setup = estimation.setup()?.with_journal(true);
    let stored = states.as_deref().map(StoredTable::read).transpose()?;
    let engine = estimation.run(&setup, &logs, &mut (), false).await?;
    summary::print(&estimation.describe(), &engine);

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
    rows: HashMap<String, StoredRow>,
}

struct StoredRow {
    line: u64,
    header: std::rc::Rc<csv::ByteRecord>,
    cells: csv::ByteRecord,
}

impl StoredRow {
    fn cell(&self, column: &str) -> Option<String> {
        let exact = self.header.iter().position(|name| name == column.as_bytes());
        let place = exact
            .or_else(|| self.header.iter().position(|name| name.eq_ignore_ascii_case(column.as_bytes())))?;
        Some(String::from_utf8_lossy(self.cells.get(place)?).into_owned())
    }
}

impl StoredTable {
    fn read(path: &Path) -> Result<Self, Error> {
        let name = path.display().to_string();
        let mut file = BufReader::new(File::open(path).map_err(|error| Error::io(&name, error))?);
        let start = file.fill_buf().map_err(|error| Error::io(&name, error))?;
        let delimiter = start.iter().copied().find(|byte| b",;\t".contains(byte)).unwrap_or(b',');
        let mut builder = csv::ReaderBuilder::new();
        let reader = builder
            .delimiter(delimiter)
            .has_headers(false)
            .flexible(true)
            .trim(csv::Trim::All)
            .from_reader(file);
        let (mut header, mut rows) = (None, HashMap::new());
        for cells in reader.into_byte_records() {
            let cells = cells.map_err(|error| Error::Input(format!("{name}: {error}")))?;
            if cells.iter().any(|cell| cell.eq_ignore_ascii_case(b"time"))
                && cells.iter().any(|cell| cell.to_ascii_lowercase().starts_with(b"sd_"))
            {
                header = Some(std::rc::Rc::new(cells));
            } else if let Some(header) =
                header.as_ref().filter(|_| cells.iter().skip(1).any(|cell| !cell.is_empty()))
            {
                let row = StoredRow {
                    line: cells.position().map_or(0, csv::Position::line),
                    header: header.clone(),
                    cells,
                };
                rows.insert(row.cell("stream").unwrap_or_default(), row);
            }
        }
        if rows.is_empty() {
            return Err(Error::Input(format!(
                "{name}: it is no state table in UTF-8, as `seqadj replay` writes it"
            )));
        }
        Ok(Self { name, rows })
    }

    fn verify(&self, stream: Option<&str>, estimator: &Estimator) -> Result<Verification, Error> {
        let stream = stream.unwrap_or_default();
        // The table guards a name that begins like a spreadsheet's formula.
        let row = (self.rows.get(stream).or_else(|| self.rows.get(&format!("'{stream}"))))
            .ok_or_else(|| Error::Input(format!("{}: it has no row of stream {stream:?}", self.name)))?;
        let refuse = |cause: String| Error::Input(format!("{}:{}: {cause}", self.name, row.line));
        let cell = |column: &str| {
            let text = row.cell(column).ok_or_else(|| {
                refuse(format!("there is no column {column:?}; was it made with this model?"))
            })?;
            Ok::<_, Error>(text.replace(',', "."))
        };
        let Some(record) = estimator.record() else { return estimator.verify() };
        let time: Time = cell("time")?.parse().map_err(|error: Error| refuse(error.to_string()))?;
        if time != record.time() {
            return Err(refuse(format!("the table ends at time {time}, but the log at {}", record.time())));
        }
        let mut numbers = HashMap::new();
        for column in record
            .estimates()
            .iter()
            .flat_map(|estimate| [estimate.name.to_string(), format!("sd_{}", estimate.sd_name)])
        {
            let text = cell(&column)?;
            if !text.is_empty() {
                let number =
                    text.parse::<f64>().map_err(|_| refuse(format!("column {column:?} holds no number")))?;
                numbers.insert(column, number);
            }
        }
        estimator.verify_stored(|column| numbers.get(column).copied())
    }
}
