//! What `adjust` and `design` share: they read their inputs whole, and print one result.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::path::Path;

use serde::Serialize;

use super::args::{Logs, Whole};
use super::inputs::Typed;
use super::output;
use super::run::stop_at;
use crate::setup::gama;
use crate::{Decoder, Error, Input, Row, Setup};

/// The warnings that are shown. The JSON has all of them.
const SHOWN: usize = 20;
/// An input with more is taken for a mistake.
const MAX_WARNINGS: usize = 100_000;
/// Bytes.
const PIECE: usize = 1 << 16;

pub fn warn(warnings: &[String]) {
    warnings.iter().take(SHOWN).for_each(|warning| tracing::warn!("{warning}"));
    if warnings.len() > SHOWN {
        tracing::warn!("{} more warnings are not shown; --json has them all", warnings.len() - SHOWN);
    }
}

pub fn print(args: &Whole, result: &(impl Display + Serialize)) -> Result<(), Error> {
    if !args.json {
        return output::print(if args.all { format!("{result:#}") } else { result.to_string() });
    }
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    output::json_line(result, &mut out).and_then(|()| out.flush()).map_err(output::of_stdout)
}

/// An input that is read without the runtime.
pub struct Opened {
    pub name: String,
    bytes: Box<dyn Read>,
    /// What has been read, and not yet decoded.
    piece: Vec<u8>,
}

impl Opened {
    pub fn new(path: &Path) -> Result<Self, Error> {
        let (name, bytes): (_, Box<dyn Read>) = match path.as_os_str() == "-" {
            true => ("standard input".into(), Box::new(io::stdin())),
            false => (
                path.display().to_string(),
                Box::new(File::open(path).map_err(|error| Error::io(path.display(), error))?),
            ),
        };
        let mut opened = Self { name, bytes, piece: Vec::new() };
        opened.read(PIECE).map(|()| opened)
    }

    fn read(&mut self, most: usize) -> Result<(), Error> {
        let read = self.bytes.by_ref().take(most as u64).read_to_end(&mut self.piece);
        read.map(drop).map_err(|error| Error::io(&self.name, error))
    }

    pub fn decode(self, decoder: Decoder, take: impl FnMut(Input) -> Result<(), Error>) -> Result<(), Error> {
        decoder.read_to_end(self.piece.as_slice().chain(BufReader::with_capacity(PIECE, self.bytes)), take)
    }
}

/// Takes the rows of one stream.
pub struct Reader<'a> {
    args: &'a Whole,
    logs: &'a Logs,
    /// That of the first row.
    stream: Option<Option<String>>,
    pub rows: usize,
    pub warnings: Vec<String>,
}

impl<'a> Reader<'a> {
    pub fn new(args: &'a Whole, logs: &'a Logs) -> Self {
        Self { args, logs, stream: None, rows: 0, warnings: Vec::new() }
    }

    /// Hands each row to `push`. For a GNU Gama file it returns the name and the bytes instead.
    pub fn read(
        &mut self,
        (setup, is_plan): (&Setup, bool),
        push: &mut dyn FnMut(Row) -> Result<(), Error>,
    ) -> Result<Option<(String, Vec<u8>)>, Error> {
        let (logs, has_model) = (self.logs, self.args.model.is_some());
        for input in logs.each() {
            let mut opened = Opened::new(input.place)?;
            let name = opened.name.clone();
            if !gama::recognises(&opened.piece) {
                let advice = "\nWithout --model only a GNU Gama file or position fixes are read. `seqadj init network` prints a \
                    model file for a survey, and `seqadj init formula` one for other data.";
                let decoder = decoder(&name, &input, setup)?.with_dialect(logs.spelling.dialect()?);
                let decoder = if is_plan { decoder.of_plan() } else { decoder };
                opened.decode(decoder, |input| self.take(input, push)).map_err(|error| match error {
                    Error::Columns(reason) if !has_model => Error::Columns(reason.followed_by(advice)),
                    error => error,
                })?;
            } else if has_model || logs.inputs.len() > 1 {
                return Err(Error::input(format!(
                    "{name}: a GNU Gama file stands alone, with no --model and no other input"
                )));
            } else {
                return opened.read(gama::LARGEST).map(|()| Some((name, opened.piece)));
            }
        }
        if !has_model {
            tracing::info!("model: preset static, chosen for fixes");
        }
        Ok(None)
    }

    fn take(&mut self, input: Input, push: &mut dyn FnMut(Row) -> Result<(), Error>) -> Result<(), Error> {
        let strict = self.logs.strict;
        match input {
            Input::Row(row)
                if self
                    .args
                    .stream
                    .as_deref()
                    .is_some_and(|name| name != row.stream().unwrap_or("default")) => {}
            Input::Row(row) => {
                if self.stream.get_or_insert_with(|| row.stream().map(String::from)).as_deref()
                    != row.stream()
                {
                    return Err(Error::input(
                        "the input has several streams; choose one with --stream".into(),
                    ));
                }
                match push(row) {
                    Err(error) if strict => {
                        return Err(Error::input(format!("{error}; stopped by --strict")));
                    }
                    Err(error) => self.warnings.push(format!("{error}; row skipped")),
                    Ok(()) => self.rows += 1,
                }
            }
            Input::Event(event) => {
                stop_at(&event).filter(|_| strict).map_or(Ok(()), Err)?;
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

fn decoder(name: &str, input: &Typed<'_>, setup: &Setup) -> Result<Decoder, Error> {
    Ok(input
        .name
        .into_iter()
        .fold(Decoder::new(name, setup).with_time_scale(input.time_scale()?), Decoder::in_stream))
}
