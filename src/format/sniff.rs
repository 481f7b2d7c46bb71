//! Tells the format from the content, and skips what stands before the data.

use super::binding::Context;
use super::csv::Csv;
use super::jsonl::JsonLines;
use super::nmea::Nmea;
use super::pos::Pos;
use crate::engine::Input;
use crate::table::Header;
use crate::text::decode;

/// Lines, other than comments, that may come before the format shows.
const LONGEST_PREAMBLE: u64 = 500;

#[derive(Debug)]
pub(super) enum Reader {
    Csv(Csv),
    JsonLines(JsonLines),
    Nmea(Box<Nmea>),
    Pos(Pos),
}

#[derive(Debug, Default)]
pub(super) struct Sniffer {
    skipped: u64,
    warned: bool,
    /// The line most like a header so far: its likeness, its number, and why the model cannot use it.
    nearest: Option<(usize, u64, String)>,
}

impl Sniffer {
    /// The reader, once a line shows the format. It has then read that line.
    pub(super) fn read(
        &mut self,
        context: &Context,
        line: &[u8],
        number: u64,
        out: &mut Vec<Input>,
    ) -> Result<Option<Reader>, String> {
        let at_line = |cause: String| format!("{}:{number}: {cause}", context.name);
        let text = decode(line);
        let mut reader = if let Some(pos) = Pos::from_header(context, &text) {
            Reader::Pos(pos.map_err(at_line)?)
        } else if text.trim_start().starts_with(['#', '%']) {
            if text.contains("lat/lon/height=") && !text.contains("WGS84/ellipsoidal") {
                out.push(
                    context.notice(
                        "its datum or heights are not WGS 84 ellipsoidal, and are taken as they stand",
                    ),
                );
            }
            return Ok(None);
        } else if text.trim_start().starts_with("<gama-local") {
            return Err(at_line("a GNU Gama file has no epochs; give it to `seqadj adjust`".into()));
        } else if Nmea::recognises(line) {
            Reader::Nmea(Box::new(Nmea::open(context).map_err(at_line)?))
        } else if JsonLines::recognises(line) {
            Reader::JsonLines(JsonLines::default())
        } else if let Some(pos) = Pos::from_row(context, &text) {
            let pos = pos.map_err(at_line)?;
            let guess = format!(
                "an RTKLIB solution without its header; it is taken as {}, in GPS time",
                pos.content()
            );
            out.push(context.notice(&guess));
            Reader::Pos(pos)
        } else if text.starts_with(['$', '!']) {
            // A maker's own sentence may well list the names of its fields.
            return self.skip(context, (0, number, String::new())).map(|()| None);
        } else {
            let header = Header::new(line);
            return match Csv::open(&header, context, out) {
                Ok(csv) => Ok(Some(self.found(Reader::Csv(csv), context, out))),
                Err((cause, true)) => Err(at_line(cause)),
                Err((cause, false)) => self.skip(context, (header.likeness(), number, cause)).map(|()| None),
            };
        };
        reader.read(context, line, number, out);
        Ok(Some(self.found(reader, context, out)))
    }

    fn found(&self, reader: Reader, context: &Context, out: &mut Vec<Input>) -> Reader {
        // Receivers put binary frames before their sentences as a matter of course.
        if self.skipped > 0 && !matches!(reader, Reader::Nmea(_)) {
            out.push(context.notice(&format!("lines skipped before the data begin: {}", self.skipped)));
        }
        reader
    }

    fn skip(&mut self, context: &Context, candidate: (usize, u64, String)) -> Result<(), String> {
        self.skipped += 1;
        if candidate.0 > self.nearest.as_ref().map_or(0, |nearest| nearest.0) {
            self.nearest = Some(candidate);
        }
        if self.skipped > LONGEST_PREAMBLE { Err(self.failure(context)) } else { Ok(()) }
    }

    /// Once, if lines have come and none could be read. A live sender may never end.
    pub(super) fn warning(&mut self, context: &Context) -> Option<Input> {
        (self.skipped > 0 && !std::mem::replace(&mut self.warned, true))
            .then(|| Input::Notice(self.failure(context)))
    }

    /// Why nothing could be read.
    pub(super) fn failure(&self, context: &Context) -> String {
        match &self.nearest {
            Some((_, number, cause)) => format!("{}:{number}: {cause}", context.name),
            None => format!(
                "{}: no data found; give CSV with a header line, JSON Lines, NMEA 0183 or an RTKLIB solution",
                context.name
            ),
        }
    }
}

impl Reader {
    pub(super) fn read(&mut self, context: &Context, line: &[u8], number: u64, out: &mut Vec<Input>) {
        match self {
            Self::Csv(csv) => csv.read(context, line, number, out),
            Self::JsonLines(json) => json.read(context, line, number, out),
            Self::Nmea(nmea) => nmea.read(context, line, number, out),
            Self::Pos(pos) => pos.read(context, &decode(line), number, out),
        }
    }
}
