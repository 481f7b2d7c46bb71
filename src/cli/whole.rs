//! What `adjust` and `design` share: they read their inputs whole, and print one result.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::Path;

use seqadj::{Adjuster, Decoder, Error, Input, Row, Setup};
use serde::Serialize;

use super::args::{Logs, Whole};
use super::inputs::Typed;
use super::output;
use super::run::stop_at;

/// The warnings that are shown. The JSON has all of them.
const SHOWN: usize = 20;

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

/// An input's name and bytes.
fn bytes_of(path: &Path) -> Result<(String, Vec<u8>), Error> {
    let (is_stdin, mut bytes) = (path.as_os_str() == "-", Vec::new());
    let name = if is_stdin { "standard input".into() } else { path.display().to_string() };
    let read = if is_stdin {
        io::stdin().read_to_end(&mut bytes)
    } else {
        File::open(path).and_then(|mut file| file.read_to_end(&mut bytes))
    };
    read.map_err(|error| Error::io(&name, error)).map(|_| (name, bytes))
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
            let (name, bytes) = bytes_of(input.place)?;
            if !Adjuster::is_gama(&bytes) {
                let advice = "Without --model only a GNU Gama file or position fixes are read. `seqadj init network` prints a \
                    model file for a survey, and `seqadj init formula` one for other data.";
                let decoder = decoder(&name, &input, setup)?;
                self.add(if is_plan { decoder.of_plan() } else { decoder }, &bytes, push).map_err(
                    |error| match error {
                        Error::Input(cause) if !has_model && cause.contains("the model") => {
                            Error::Input(format!("{cause}\n{advice}"))
                        }
                        error => error,
                    },
                )?;
            } else if has_model || logs.inputs.len() > 1 {
                return Err(Error::Input(format!(
                    "{name}: a GNU Gama file stands alone, with no --model and no other input"
                )));
            } else {
                return Ok(Some((name, bytes)));
            }
        }
        if !has_model {
            tracing::info!("model: preset static, chosen for fixes");
        }
        Ok(None)
    }

    fn add(
        &mut self,
        mut decoder: Decoder,
        bytes: &[u8],
        push: &mut dyn FnMut(Row) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut inputs = Vec::new();
        for piece in bytes.chunks(1 << 16) {
            decoder.push(piece, &mut inputs)?;
            inputs.drain(..).try_for_each(|input| self.take(input, push))?;
        }
        decoder.finish(&mut inputs)?;
        inputs.into_iter().try_for_each(|input| self.take(input, push))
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
                    return Err(Error::Input(
                        "the input has several streams; choose one with --stream".into(),
                    ));
                }
                match push(row) {
                    Err(error) if strict => {
                        return Err(Error::Input(format!("{error}; stopped by --strict")));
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
        Ok(())
    }
}

fn decoder(name: &str, input: &Typed<'_>, setup: &Setup) -> Result<Decoder, Error> {
    Ok(input
        .name
        .into_iter()
        .fold(Decoder::new(name, setup).with_time_scale(input.time_scale()?), Decoder::in_stream))
}
