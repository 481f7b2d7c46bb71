//! Tells the format from the content, and skips what stands before the data.

use super::jsonl::JsonLines;
use super::nevada::Nevada;
use super::nmea::Nmea;
use super::pos::Pos;
use crate::base::error::Error;
use crate::base::text::decode;
use crate::io::table::{Context, Purpose, Search, Table};
use crate::record::Input;

#[derive(Debug)]
pub(super) enum Reader {
    Table(Box<Table>),
    JsonLines(Box<JsonLines>),
    Nmea(Box<Nmea>),
    Pos(Pos),
    Nevada(Nevada),
}

#[derive(Debug, Default)]
pub(super) struct Sniffer {
    pub search: Search,
    warned: bool,
}

impl Sniffer {
    /// The reader, once a line shows the format. It has then read that line.
    pub(super) fn read(
        &mut self,
        context: &Context,
        line: &[u8],
        number: u64,
        out: &mut Vec<Input>,
    ) -> Result<Option<Reader>, Error> {
        if let Purpose::List(_) = context.purpose {
            return self.as_table(context, line, number, out);
        }
        let unfit = |cause: String| context.failure(Error::Columns, number, cause);
        let text = decode(line);
        let is_comment = text.trim_start().starts_with(['#', '%']);
        let mut reader =
            if let Some(pos) = Pos::from_header(context, &text) {
                Reader::Pos(pos.map_err(unfit)?)
            } else if is_comment && text.contains("lat/lon/height=") {
                if !text.contains("WGS84/ellipsoidal") {
                    out.push(context.notice(
                        "its datum or heights are not WGS 84 ellipsoidal, and are taken as they stand",
                    ));
                }
                return Ok(None);
            } else if is_comment {
                return self.as_table(context, line, number, out);
            } else if text.trim_start().starts_with("<gama-local") {
                return Err(context.failure(
                    Error::Input,
                    number,
                    "a GNU Gama file has no epochs; give it to `seqadj adjust`",
                ));
            } else if text.trim() == "[" || text.trim_start().starts_with("[{") {
                return Err(context.failure(
                    Error::Input,
                    number,
                    "it is a JSON list; give one object a line, as `jq -c '.[]'` prints them",
                ));
            } else if Nmea::recognises(line) {
                Reader::Nmea(Box::new(Nmea::open(context).map_err(unfit)?))
            } else if JsonLines::recognises(line) {
                Reader::JsonLines(Box::new(JsonLines::new(context)))
            } else if let Some(nevada) = Nevada::open(context, &text) {
                Reader::Nevada(nevada.map_err(unfit)?)
            } else if let Some(pos) =
                Pos::from_row(context, &text).filter(|_| !self.search.has_commented_header())
            {
                let pos = pos.map_err(unfit)?;
                let guess = format!(
                    "an RTKLIB solution without its header; it is taken as {}, in GPS time",
                    pos.content()
                );
                out.push(context.notice(&guess));
                Reader::Pos(pos)
            } else if text.starts_with(['$', '!']) {
                // A maker's own sentence may well list the names of its fields.
                return self.search.skip(context).map(|()| None);
            } else {
                return self.as_table(context, line, number, out);
            };
        reader.read(context, line, number, out)?;
        Ok(Some(self.found(reader, context, out)))
    }

    fn as_table(
        &mut self,
        context: &Context,
        line: &[u8],
        number: u64,
        out: &mut Vec<Input>,
    ) -> Result<Option<Reader>, Error> {
        let table = self.search.read(context, line, number, out)?;
        Ok(table.map(|table| self.found(Reader::Table(Box::new(table)), context, out)))
    }

    fn found(&self, reader: Reader, context: &Context, out: &mut Vec<Input>) -> Reader {
        // Receivers put binary frames before their sentences as a matter of course.
        if self.search.skipped > 0 && !matches!(reader, Reader::Nmea(_)) {
            out.push(
                context.notice(&format!("lines skipped before the data begin: {}", self.search.skipped)),
            );
        }
        reader
    }

    /// Once, if lines have come and none could be read. A live sender may never end.
    pub(super) fn warning(&mut self, context: &Context) -> Option<Input> {
        (self.search.skipped > 0 && !std::mem::replace(&mut self.warned, true))
            .then(|| Input::Notice(self.search.failure(context).to_string()))
    }
}

impl Reader {
    #[inline]
    pub(super) fn read(
        &mut self,
        context: &Context,
        line: &[u8],
        number: u64,
        out: &mut Vec<Input>,
    ) -> Result<(), Error> {
        match self {
            Self::Table(table) => return table.read(context, line, number, out),
            Self::JsonLines(json) => json.read(context, line, number, out),
            Self::Nmea(nmea) => nmea.read(context, line, number, out),
            Self::Pos(pos) => pos.read(context, &decode(line), number, out),
            Self::Nevada(nevada) => nevada.read(context, &decode(line), number, out),
        }
        Ok(())
    }
}
