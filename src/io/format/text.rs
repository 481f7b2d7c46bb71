//! The built-in text formats, as one [`InputFormat`] on top of the line splitter.
//!
//! Titles, comments or binary frames may precede the data, so a text format cannot be told from the first
//! bytes. The reader examines line after line until one shows the format, and then hands every line to the
//! parser of that format.

use super::jsonl::JsonLinesReader;
use super::lines::LineSplitter;
use super::nevada::NevadaReader;
use super::nmea::NmeaReader;
use super::rtklib::RtklibReader;
use super::{FormatMatch, FormatReader, InputFormat, RowSink};
use crate::base::error::Error;
use crate::base::text::decode;
use crate::io::table::{HeaderSearch, InputContext, InputPurpose, TableReader};
use crate::record::Input;

/// The format of every input that no other format claims.
pub(super) struct TextFormat;

impl InputFormat for TextFormat {
    fn detect(&self, _head: &[u8]) -> FormatMatch {
        FormatMatch::Yes
    }

    fn open(&self, _sink: &mut RowSink<'_>) -> Result<Box<dyn FormatReader>, Error> {
        Ok(Box::<TextReader>::default())
    }
}

#[derive(Default)]
struct TextReader {
    lines: LineSplitter,
    dispatcher: LineDispatcher,
}

/// Finds the format from the lines, and then passes them to its parser.
#[derive(Default)]
struct LineDispatcher {
    /// The parser, once a line has shown the format.
    parser: Option<LineParser>,
    /// The search for a table's header. It also counts the lines before the data of the other formats.
    header_search: HeaderSearch,
    /// Whether a pause has already warned that no data have been found.
    has_warned: bool,
    /// The error that a line has caused, until it is returned. Later lines are ignored.
    error: Option<Error>,
}

/// The parser of one of the text formats.
#[derive(Debug)]
enum LineParser {
    Table(Box<TableReader>),
    JsonLines(Box<JsonLinesReader>),
    Nmea(Box<NmeaReader>),
    Rtklib(Box<RtklibReader>),
    Nevada(Box<NevadaReader>),
}

impl FormatReader for TextReader {
    fn read(&mut self, bytes: &[u8], RowSink { context, out }: &mut RowSink<'_>) -> Result<(), Error> {
        let split =
            self.lines.push(bytes, &mut |number, line| self.dispatcher.read(context, line, number, out));
        self.dispatcher.take_error()?;
        split.map_err(|cause| context.error_at(Error::Input, self.lines.line_number(), cause))
    }

    fn finish(&mut self, RowSink { context, out }: &mut RowSink<'_>) -> Result<(), Error> {
        self.lines.finish(&mut |number, line| self.dispatcher.read(context, line, number, out));
        self.dispatcher.take_error()?;
        match &mut self.dispatcher.parser {
            Some(LineParser::Table(table)) => table.finish(context, out)?,
            Some(LineParser::Nmea(nmea)) => nmea.finish(context, out),
            Some(_) => {}
            None => return Err(self.dispatcher.header_search.failure(context)),
        }
        Ok(())
    }

    fn pause(&mut self, RowSink { context, out }: &mut RowSink<'_>) -> Result<(), Error> {
        let LineDispatcher { parser, header_search, has_warned, .. } = &mut self.dispatcher;
        match parser {
            Some(LineParser::Table(table)) => table.pause(context, out)?,
            Some(LineParser::Nmea(nmea)) => nmea.complete_fix(context, out),
            // A live input may never end, so the error that its end would bring is given as a warning.
            None if header_search.skipped_lines > 0 && !*has_warned => {
                *has_warned = true;
                out.push(Input::Notice(header_search.failure(context).to_string()));
            }
            _ => {}
        }
        Ok(())
    }

    fn cut_off(&mut self, sink: &mut RowSink<'_>) {
        self.lines.finish(&mut |number, _| sink.skip_row(number, "the line was cut off"));
    }

    fn has_own_time_scale(&self) -> bool {
        matches!(
            self.dispatcher.parser,
            Some(LineParser::Nmea(_) | LineParser::Rtklib(_) | LineParser::Nevada(_))
        )
    }

    fn position(&self) -> Option<u64> {
        Some(self.lines.line_number())
    }
}

impl LineDispatcher {
    /// Reads one line, or reports why the splitter skipped it.
    #[inline]
    fn read(
        &mut self,
        context: &InputContext,
        line: Result<&[u8], String>,
        number: u64,
        out: &mut Vec<Input>,
    ) {
        if self.error.is_some() {
            return;
        }
        let outcome = match (line, &mut self.parser) {
            (Ok(line), Some(parser)) => parser.read(context, line, number, out),
            (Ok(line), None) => self.read_before_data(context, line, number, out),
            (Err(cause), _) => return out.push(context.bad_row(number, &cause)),
        };
        if let Err(error) = outcome {
            self.error = Some(error);
        }
    }

    fn take_error(&mut self) -> Result<(), Error> {
        self.error.take().map_or(Ok(()), Err)
    }

    /// Examines a line while the format is unknown. If the line shows the format, the new parser reads it.
    #[inline(never)]
    fn read_before_data(
        &mut self,
        context: &InputContext,
        line: &[u8],
        number: u64,
        out: &mut Vec<Input>,
    ) -> Result<(), Error> {
        if let InputPurpose::List(_) = context.purpose {
            return self.search_for_header(context, line, number, out);
        }
        let wrong_columns = |cause: String| context.error_at(Error::Columns, number, cause);
        let unsupported = |cause: &str| Err(context.error_at(Error::Input, number, cause));
        let text = decode(line);
        let trimmed = text.trim();
        let is_comment = trimmed.starts_with(['#', '%']);

        let mut parser = if let Some(rtklib) = RtklibReader::from_header(context, &text) {
            LineParser::Rtklib(Box::new(rtklib.map_err(wrong_columns)?))
        } else if is_comment && text.contains("lat/lon/height=") {
            // RTKLIB states its datum in a comment above the header.
            if !text.contains("WGS84/ellipsoidal") {
                let warning = "its datum or heights are not WGS 84 ellipsoidal, and are taken as they stand";
                out.push(context.notice(warning));
            }
            return Ok(());
        } else if is_comment {
            return self.search_for_header(context, line, number, out);
        } else if trimmed.starts_with("<gama-local") {
            return unsupported("a GNU Gama file has no epochs; give it to `seqadj adjust`");
        } else if trimmed == "[" || trimmed.starts_with("[{") {
            return unsupported("it is a JSON list; give one object a line, as `jq -c '.[]'` prints them");
        } else if NmeaReader::recognises(line) {
            LineParser::Nmea(Box::new(NmeaReader::new(context).map_err(wrong_columns)?))
        } else if JsonLinesReader::recognises(line) {
            LineParser::JsonLines(Box::new(JsonLinesReader::new(context)))
        } else if let Some(nevada) = NevadaReader::from_line(context, &text) {
            LineParser::Nevada(Box::new(nevada.map_err(wrong_columns)?))
        } else if !self.header_search.has_commented_header()
            && let Some(rtklib) = RtklibReader::from_row(context, &text)
        {
            let rtklib = rtklib.map_err(wrong_columns)?;
            out.push(context.notice(&format!(
                "an RTKLIB solution without its header; it is taken as {}, in GPS time",
                rtklib.describe_coordinates()
            )));
            LineParser::Rtklib(Box::new(rtklib))
        } else if text.starts_with(['$', '!']) {
            // A proprietary NMEA sentence may list the names of its fields, and must not pass for a header.
            return self.header_search.skip_line(context);
        } else {
            return self.search_for_header(context, line, number, out);
        };
        parser.read(context, line, number, out)?;
        self.set_parser(parser, context, out);
        Ok(())
    }

    fn search_for_header(
        &mut self,
        context: &InputContext,
        line: &[u8],
        number: u64,
        out: &mut Vec<Input>,
    ) -> Result<(), Error> {
        if let Some(table) = self.header_search.read(context, line, number, out)? {
            self.set_parser(LineParser::Table(Box::new(table)), context, out);
        }
        Ok(())
    }

    fn set_parser(&mut self, parser: LineParser, context: &InputContext, out: &mut Vec<Input>) {
        let skipped = self.header_search.skipped_lines;
        // Receivers routinely send binary frames before their NMEA sentences, which deserves no notice.
        if skipped > 0 && !matches!(parser, LineParser::Nmea(_)) {
            out.push(context.notice(&format!("lines skipped before the data begin: {skipped}")));
        }
        self.parser = Some(parser);
    }
}

impl LineParser {
    #[inline]
    fn read(
        &mut self,
        context: &InputContext,
        line: &[u8],
        number: u64,
        out: &mut Vec<Input>,
    ) -> Result<(), Error> {
        match self {
            Self::Table(table) => return table.read(context, line, number, out),
            Self::JsonLines(json) => json.read(context, line, number, out),
            Self::Nmea(nmea) => nmea.read(context, line, number, out),
            Self::Rtklib(rtklib) => rtklib.read(context, &decode(line), number, out),
            Self::Nevada(nevada) => nevada.read(context, &decode(line), number, out),
        }
        Ok(())
    }
}
