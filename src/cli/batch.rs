//! Input and output for the batch commands `adjust` and `design`, which read all their input with blocking
//! reads and then print one result.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::path::Path;

use serde::Serialize;

use super::args::{BatchArgs, InputArgs};
use super::batch_memory::BatchMemory;
use super::inputs::InputSpec;
use super::output;
use super::run::strict_error;
use crate::setup::gama;
use crate::{Decoder, Error, Input, Row, Setup};

/// The number of warnings that are logged. The JSON output has all of them.
const MAX_SHOWN_WARNINGS: usize = 20;
/// The number of warnings at which reading stops, because the input is probably the wrong file.
const MAX_WARNINGS: usize = 100_000;
/// The size of the read buffer, and of the prefix from which a file's format is recognised.
const CHUNK_BYTES: usize = 1 << 16;

/// Logs the first few `warnings`, and the number of the others.
pub fn warn(warnings: &[String]) {
    warnings.iter().take(MAX_SHOWN_WARNINGS).for_each(|warning| tracing::warn!("{warning}"));
    if warnings.len() > MAX_SHOWN_WARNINGS {
        tracing::warn!(
            "{} more warnings are not shown; --json has them all",
            warnings.len() - MAX_SHOWN_WARNINGS
        );
    }
}

/// Prints `result` as text, in full with `--all`, or as JSON with `--json`.
pub fn print(args: &BatchArgs, result: &(impl Display + Serialize)) -> Result<(), Error> {
    if !args.json {
        return output::print(if args.all { format!("{result:#}") } else { result.to_string() });
    }
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    output::write_json_line(result, &mut out).and_then(|()| out.flush()).map_err(output::stdout_error)
}

/// A file or standard input that is read without the async runtime.
pub struct BlockingInput {
    /// The input's name in messages.
    pub name: String,
    bytes: Box<dyn Read>,
    /// The bytes that have been read ahead and not yet decoded.
    prefix: Vec<u8>,
}

impl BlockingInput {
    /// Opens `path`, or standard input for `-`, and reads the first chunk.
    pub fn new(path: &Path) -> Result<Self, Error> {
        let (name, bytes): (_, Box<dyn Read>) = match path.as_os_str() == "-" {
            true => ("standard input".into(), Box::new(io::stdin())),
            false => (
                path.display().to_string(),
                Box::new(File::open(path).map_err(|error| Error::io(path.display(), error))?),
            ),
        };
        let mut opened = Self { name, bytes, prefix: Vec::new() };
        opened.read(CHUNK_BYTES).map(|()| opened)
    }

    /// Appends up to `max_bytes` more bytes to the prefix.
    fn read(&mut self, max_bytes: usize) -> Result<(), Error> {
        let read = self.bytes.by_ref().take(max_bytes as u64).read_to_end(&mut self.prefix);
        read.map(drop).map_err(|error| Error::io(&self.name, error))
    }

    /// Decodes the whole input, and passes each row, event and notice to `take`.
    pub fn decode(self, decoder: Decoder, take: impl FnMut(Input) -> Result<(), Error>) -> Result<(), Error> {
        decoder.read_to_end(
            self.prefix.as_slice().chain(BufReader::with_capacity(CHUNK_BYTES, self.bytes)),
            take,
        )
    }
}

/// A GNU Gama XML file, which holds both a network and its observations.
pub struct GamaFile {
    pub name: String,
    pub bytes: Vec<u8>,
}

/// What the rows of the input tables stand for.
#[derive(Clone, Copy, PartialEq)]
pub enum TableContent {
    /// Observations with measured values.
    Observations,
    /// Planned observations, which need no values.
    Plan,
}

/// Reads the rows of a single stream from all inputs, and collects warnings about unusable rows.
pub struct BatchReader<'a> {
    args: &'a BatchArgs,
    logs: &'a InputArgs,
    /// The stream of the first row, which all rows must share. The outer `None` means that no row has been
    /// read, and the inner one stands for the unnamed stream.
    stream: Option<Option<String>>,
    /// The number of rows that were accepted.
    pub rows: usize,
    pub warnings: Vec<String>,
}

impl<'a> BatchReader<'a> {
    pub fn new(args: &'a BatchArgs, logs: &'a InputArgs) -> Self {
        Self { args, logs, stream: None, rows: 0, warnings: Vec::new() }
    }

    /// Passes each row of the inputs to `push`. If the input is a GNU Gama file, returns that file instead.
    pub fn read(
        &mut self,
        setup: &Setup,
        content: TableContent,
        push: &mut dyn FnMut(Row) -> Result<(), Error>,
    ) -> Result<Option<GamaFile>, Error> {
        let (logs, has_model) = (self.logs, self.args.model.is_some());
        let mut memory = BatchMemory::new(setup);
        for (input, dialect) in logs.specs().zip(logs.dialects()?) {
            let mut opened = BlockingInput::new(input.location)?;
            let name = opened.name.clone();
            if !gama::recognises(&opened.prefix) {
                let advice = "\nWithout --model only a GNU Gama file or position fixes are read. `seqadj init network` prints a \
                    model file for a survey, and `seqadj init formula` one for other data.";
                let decoder = decoder(&name, &input, setup)?.with_dialect(dialect);
                let decoder = if content == TableContent::Plan { decoder.of_plan() } else { decoder };
                opened.decode(decoder, |input| self.accept(input, &mut memory, push)).map_err(|error| {
                    match error {
                        Error::Columns(reason) if !has_model => Error::Columns(reason.followed_by(advice)),
                        error => error,
                    }
                })?;
            } else if has_model || logs.inputs.len() > 1 {
                return Err(Error::input(format!(
                    "{name}: a GNU Gama file stands alone, with no --model and no other input"
                )));
            } else {
                opened.read(gama::MAX_FILE_BYTES)?;
                memory.add_gama_file(&name, &opened.prefix)?;
                return Ok(Some(GamaFile { name, bytes: opened.prefix }));
            }
        }
        if !has_model {
            tracing::info!("model: preset static, chosen for fixes");
        }
        Ok(None)
    }

    /// Passes a row of the selected stream to `push`. Anything unusable becomes a warning or, with `--strict`,
    /// an error.
    fn accept(
        &mut self,
        input: Input,
        memory: &mut BatchMemory,
        push: &mut dyn FnMut(Row) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let strict = self.logs.strict;
        let is_selected = |row: &Row| {
            self.args.stream.as_deref().is_none_or(|name| name == row.stream().unwrap_or("default"))
        };
        match input {
            Input::Row(row) if !is_selected(&row) => {}
            Input::Row(row) => {
                if self.stream.get_or_insert_with(|| row.stream().map(String::from)).as_deref()
                    != row.stream()
                {
                    return Err(Error::input(
                        "the input has several streams; choose one with --stream".into(),
                    ));
                }
                memory.add_row(&row)?;
                match push(row) {
                    Err(error) if strict => {
                        return Err(Error::input(format!("{error}; stopped by --strict")));
                    }
                    Err(error) => self.warnings.push(format!("{error}; row skipped")),
                    Ok(()) => self.rows += 1,
                }
            }
            Input::Event(event) => {
                if strict && let Some(error) = strict_error(&event) {
                    return Err(error);
                }
                self.warnings.push(event.to_string());
            }
            Input::Notice(notice) => self.warnings.push(notice),
            _ => {}
        }
        if self.warnings.len() > MAX_WARNINGS {
            return Err(Error::input(format!("more than {MAX_WARNINGS} rows cannot be read")));
        }
        Ok(())
    }
}

/// Creates the decoder for one input, with that input's time scale and stream name.
fn decoder(name: &str, input: &InputSpec<'_>, setup: &Setup) -> Result<Decoder, Error> {
    let decoder = Decoder::new(name, setup).with_time_scale(input.time_scale()?);
    Ok(match input.name {
        Some(stream) => decoder.in_stream(stream),
        None => decoder,
    })
}
