//! `adjust`.

use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::Path;

use seqadj::{Adjuster, Adjustment, Decoder, Error, Input, Setup};

use super::args::Adjust;
use super::inputs::{self, Typed};
use super::output::{self, SideFile};
use super::run::stop_at;

/// The warnings that are shown. The JSON has all of them.
const SHOWN: usize = 20;

/// Returns whether it converged.
pub fn run(args: &Adjust) -> Result<bool, Error> {
    let setup = args.model.as_deref().map_or_else(|| Setup::preset("static"), inputs::setup)?;
    let mut warnings = Vec::new();
    let solved = read(args, &setup, &mut warnings).and_then(|adjuster| {
        let tested = adjuster.with_tests(args.alpha, args.power)?;
        let set = tested.with_snooping(args.snoop).with_reweighting(args.reweight);
        set.with_unknown_variance(args.unknown_variance).with_all_groups(args.all).solve()
    });
    let mut adjustment = solved.inspect_err(|_| warn(&warnings))?;
    adjustment.warnings.splice(..0, warnings);
    warn(&adjustment.warnings);
    if let Some(path) = args.points.as_deref().filter(|_| adjustment.converged) {
        let text = adjustment.points_file().ok_or_else(|| Error::Input("--points needs a network".into()))?;
        let in_use = inputs::in_use(args.model.as_deref(), &setup, Some(&args.logs));
        SideFile::open("--points", path, false, &in_use)?
            .write(|file| file.write_all(&text).and_then(|()| file.flush()))?;
    }
    // A reader that has left must not turn a failure into exit status 0.
    print(args, &adjustment).or_else(|error| if adjustment.converged { Err(error) } else { Ok(()) })?;
    Ok(adjustment.converged)
}

fn warn(warnings: &[String]) {
    warnings.iter().take(SHOWN).for_each(|warning| tracing::warn!("{warning}"));
    if warnings.len() > SHOWN {
        tracing::warn!("{} more warnings are not shown; --json has them all", warnings.len() - SHOWN);
    }
}

fn print(args: &Adjust, adjustment: &Adjustment) -> Result<(), Error> {
    if !args.json {
        return output::print(if args.all { format!("{adjustment:#}") } else { adjustment.to_string() });
    }
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    output::json_line(adjustment, &mut out).and_then(|()| out.flush()).map_err(output::of_stdout)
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

fn read(args: &Adjust, setup: &Setup, warnings: &mut Vec<String>) -> Result<Adjuster, Error> {
    let mut table = Table { args, adjuster: Adjuster::new(setup), stream: None, warnings };
    for input in args.logs.each() {
        let (name, bytes) = bytes_of(input.place)?;
        if !Adjuster::is_gama(&bytes) {
            let advice = "Without --model only a GNU Gama file or position fixes are read. `seqadj init network` prints a \
                model file for a survey, and `seqadj init formula` one for other data.";
            table.add(decoder(&name, &input, setup)?, &bytes).map_err(|error| match error {
                Error::Input(cause) if args.model.is_none() && cause.contains("the model") => {
                    Error::Input(format!("{cause}\n{advice}"))
                }
                error => error,
            })?;
        } else if args.model.is_some() || args.logs.inputs.len() > 1 {
            return Err(Error::Input(format!(
                "{name}: a GNU Gama file stands alone, with no --model and no other input"
            )));
        } else {
            return Adjuster::from_gama(&name, &bytes);
        }
    }
    if args.model.is_none() {
        tracing::info!("model: preset static, chosen for fixes");
    }
    Ok(table.adjuster)
}

fn decoder(name: &str, input: &Typed<'_>, setup: &Setup) -> Result<Decoder, Error> {
    Ok(input
        .name
        .into_iter()
        .fold(Decoder::new(name, setup).with_time_scale(input.time_scale()?), Decoder::in_stream))
}

/// Takes the rows of one stream.
struct Table<'a> {
    args: &'a Adjust,
    adjuster: Adjuster,
    /// That of the first row.
    stream: Option<Option<String>>,
    warnings: &'a mut Vec<String>,
}

impl Table<'_> {
    fn add(&mut self, mut decoder: Decoder, bytes: &[u8]) -> Result<(), Error> {
        let mut inputs = Vec::new();
        for piece in bytes.chunks(1 << 16) {
            decoder.push(piece, &mut inputs)?;
            inputs.drain(..).try_for_each(|input| self.take(input))?;
        }
        decoder.finish(&mut inputs)?;
        inputs.into_iter().try_for_each(|input| self.take(input))
    }

    fn take(&mut self, input: Input) -> Result<(), Error> {
        let strict = self.args.logs.strict;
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
                match self.adjuster.push(row) {
                    Err(error) if strict => {
                        return Err(Error::Input(format!("{error}; stopped by --strict")));
                    }
                    Err(error) => self.warnings.push(format!("{error}; row skipped")),
                    Ok(()) => {}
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
