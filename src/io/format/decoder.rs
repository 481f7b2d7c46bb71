//! The [`Decoder`], which turns the bytes of one input into rows, events and notices.
//!
//! It chains four stages: decompression, format detection, the format's reader, and the conversion of
//! fixes and time stamps. The caller supplies the bytes. [`Decoder::read_to_end`] does so with blocking reads, and the
//! `pipeline` module with asynchronous ones.

use std::fmt;
use std::io::{self, BufRead};
use std::sync::Arc;

use super::compression::Decompressor;
use super::detection::{DetectedFormat, FormatList};
use super::text::{KnownFormat, TextReader};
use super::time_scale::{TimeConverter, TimeScale};
use super::{FormatReader, InputFormat, RowSink};
use crate::base::error::{Error, Reason};
use crate::io::table::{Dialect, ExpectedPace, FixConverter, HeaderValidator, InputContext, InputPurpose};
use crate::model::{Column, Row};
use crate::record::Input;

/// Reads one input: a table, JSON Lines, NMEA 0183, an RTKLIB solution, a station series of PBO or the Nevada
/// Geodetic Laboratory, or an [`InputFormat`] of your own. The content decides the format, and may be compressed
/// with gzip.
///
/// The bytes may be split anywhere. A line that cannot be read becomes an event. An error means that
/// the input as a whole cannot be used; after one, nothing more is read.
///
/// ```
/// use seqadj::{Decoder, Input, Setup};
///
/// let (mut decoder, mut inputs) = (Decoder::new("pier.csv", &Setup::preset("static")?), Vec::new());
/// decoder.push(b"time,east,north\n1,0.25,0.5\n2,0.2", &mut inputs)?;
/// decoder.push(b"6,oops", &mut inputs)?;
/// decoder.finish(&mut inputs)?;
/// let [Input::Row(row), Input::Event(event)] = &inputs[..] else { panic!() };
/// assert_eq!((row.value("east"), event.line), (Some(0.25), Some(3)));
/// # Ok::<(), seqadj::Error>(())
/// ```
pub struct Decoder {
    decompressor: Decompressor,
    content: ContentDecoder,
}

/// The stages of a [`Decoder`] that follow decompression.
struct ContentDecoder {
    context: InputContext,
    formats: FormatList,
    state: DecoderState,
    /// The text format of the content before a restart, until the next text reader takes it over.
    known_format: Option<KnownFormat>,
    fixes: FixConverter,
    times: TimeConverter,
}

enum DecoderState {
    /// The format is not known yet. `head` holds all uncompressed bytes so far.
    Detecting {
        head: Vec<u8>,
    },
    Reading(ContentReader),
    /// The input is unusable. The error is kept until it has been returned once.
    Failed(Option<Error>),
}

/// The reader of the detected format.
enum ContentReader {
    Text(Box<TextReader>),
    /// The reader of an [`InputFormat`].
    Other(Box<dyn FormatReader>),
}

impl ContentReader {
    fn as_dyn(&mut self) -> &mut dyn FormatReader {
        match self {
            Self::Text(text) => &mut **text,
            Self::Other(other) => &mut **other,
        }
    }
}

impl Decoder {
    /// Creates a decoder that reads position fixes, or else every column of a table that has a `time`.
    /// Messages call the input `name`.
    pub fn without_model(name: &str) -> Self {
        Self::of_columns(name, None).with_pace(ExpectedPace::WITHOUT_MODEL)
    }

    /// Creates a decoder for a model's `columns`, or with `None` for the input's own.
    pub(crate) fn of_columns(name: &str, columns: Option<Arc<[Column]>>) -> Self {
        let content = ContentDecoder {
            context: InputContext { converts_fixes: true, ..InputContext::new(name, columns) },
            formats: FormatList::default(),
            state: DecoderState::Detecting { head: Vec::new() },
            known_format: None,
            fixes: FixConverter::default(),
            times: TimeConverter::default(),
        };
        Self { decompressor: Decompressor::default(), content }
    }

    /// Creates a decoder for a table without times that has one row for each name in the first of `columns`,
    /// such as a points file. `validate` decides whether a header is acceptable.
    pub(crate) fn for_list(name: &str, columns: Arc<[Column]>, validate: HeaderValidator) -> Self {
        let mut decoder = Self::of_columns(name, Some(columns));
        decoder.content.context.purpose = InputPurpose::List(validate);
        decoder
    }

    /// Sets how quickly the model expects its rows to follow each other.
    pub(crate) fn with_pace(mut self, pace: ExpectedPace) -> Self {
        self.content.context.pace = pace;
        self
    }

    /// Refuses gzip. The rows of a datagram or a broker's message are all held in memory at once, so a small
    /// compressed message could exhaust it.
    #[cfg(feature = "pipeline")]
    pub(crate) fn without_gzip(mut self) -> Self {
        self.decompressor.refuses_gzip = true;
        self
    }

    /// Assigns rows that have no `stream` of their own to the stream called `name`.
    #[must_use]
    pub fn in_stream(mut self, name: impl Into<Arc<str>>) -> Self {
        self.content.context.stream = Some(name.into());
        self
    }

    /// Reads a plan for a [`Designer`](crate::Designer), which needs no column of observed values.
    #[must_use]
    pub fn of_plan(mut self) -> Self {
        self.content.context.purpose = InputPurpose::Plan;
        self
    }

    /// Sets the time scale of the input's time stamps.
    #[must_use]
    pub fn with_time_scale(mut self, scale: TimeScale) -> Self {
        self.content.times.scale = scale;
        self
    }

    /// Sets the column mappings and the conventions for dates and numbers of a table or of JSON Lines, and
    /// the geoid separation for NMEA.
    #[must_use]
    pub fn with_dialect(mut self, dialect: Dialect) -> Self {
        self.content.context.dialect = dialect;
        self
    }

    /// Adds an input format. Added formats are tried in order, before the built-in ones.
    #[must_use]
    pub fn with_format(mut self, format: impl InputFormat) -> Self {
        self.content.formats.push(format);
        self
    }

    /// Replaces the list of added formats.
    #[cfg(feature = "pipeline")]
    pub(crate) fn with_formats(mut self, formats: FormatList) -> Self {
        self.content.formats = formats;
        self
    }

    /// Returns whether the input is known to be read as lines of text.
    #[cfg(feature = "pipeline")]
    pub(crate) fn reads_lines(&self) -> bool {
        match self.content.state {
            DecoderState::Detecting { .. } => self.content.formats.is_empty(),
            DecoderState::Reading(ref reader) => matches!(reader, ContentReader::Text(_)),
            DecoderState::Failed(_) => false,
        }
    }

    /// Decodes the next bytes, and appends the inputs that they complete to `out`.
    pub fn push(&mut self, mut bytes: &[u8], out: &mut Vec<Input>) -> Result<(), Error> {
        while !bytes.is_empty() {
            self.push_some(&mut bytes, out)?;
        }
        Ok(())
    }

    /// Decodes about 32 KiB of uncompressed data from the front of `bytes`, and leaves the rest in `bytes`.
    ///
    /// Compressed bytes may expand a thousandfold. To read untrusted input in bounded memory, use this method
    /// in place of [`push`](Self::push), and empty `out` between calls.
    pub fn push_some(&mut self, bytes: &mut &[u8], out: &mut Vec<Input>) -> Result<(), Error> {
        if !matches!(self.content.state, DecoderState::Failed(_))
            && let Err(cause) = self.decompressor.push(bytes, |bytes| self.content.read(bytes, out))
        {
            self.content.fail_decompression(cause);
        }
        self.content.take_error()
    }

    /// Reports that a live input is silent. This completes an NMEA fix, and skips ambiguous rows of a table
    /// that were waiting for a later row to resolve them.
    pub fn pause(&mut self, out: &mut Vec<Input>) {
        // Complete lines must not be held back for a format that is still looking for its first frame.
        if matches!(&self.content.state, DecoderState::Detecting { head } if matches!(head.last(), Some(b'\n' | b'\r')))
        {
            self.content.detect_format(false, out);
        }
        self.content.with_reader(out, |reader, sink| reader.as_dyn().pause(sink));
    }

    /// Reports that the connection broke. A last line without a line end is then skipped with an event,
    /// because its last number may be truncated.
    pub fn cut_off(&mut self, out: &mut Vec<Input>) {
        self.flush(out);
        self.content.with_reader(out, |reader, sink| {
            reader.as_dyn().cut_off(sink);
            Ok(())
        });
    }

    /// Ends the input. Its last line needs no line end.
    pub fn finish(&mut self, out: &mut Vec<Input>) -> Result<(), Error> {
        self.flush(out);
        self.content.with_reader(out, |reader, sink| reader.as_dyn().finish(sink));
        self.content.take_error()
    }

    /// Ends the content so far as [`cut_off`](Self::cut_off) does, and prepares for new content from the same
    /// source, such as a rotated file or a new connection. Rows that come without a new header are read under the
    /// old one, unless the old content had failed. An error concerns only the old content.
    #[cfg_attr(not(feature = "pipeline"), expect(dead_code, reason = "only live sources restart"))]
    pub(crate) fn restart(&mut self, out: &mut Vec<Input>) -> Result<(), Error> {
        self.cut_off(out);
        let mut outcome = Ok(());
        self.content.with_reader(out, |reader, sink| {
            outcome = match reader {
                ContentReader::Text(text) => text.interrupt(sink),
                ContentReader::Other(other) => other.finish(sink),
            };
            Ok(())
        });
        self.decompressor.reset();
        match std::mem::replace(&mut self.content.state, DecoderState::Detecting { head: Vec::new() }) {
            DecoderState::Reading(ContentReader::Text(text)) => {
                self.content.known_format = text.into_known_format()
            }
            DecoderState::Failed(Some(error)) => return Err(error),
            _ => {}
        }
        outcome
    }

    /// Passes on the bytes that decompression and format detection still hold.
    fn flush(&mut self, out: &mut Vec<Input>) {
        if let Err(cause) = self.decompressor.finish(|bytes| self.content.read(bytes, out)) {
            self.content.fail_decompression(cause);
        }
        self.content.detect_format(false, out);
    }

    /// Decodes all of `source` with blocking reads and in bounded memory, and passes each input to `take`.
    /// It stops at the first error. The inputs that precede a decoding error are still passed on.
    pub(crate) fn read_to_end(
        mut self,
        mut source: impl BufRead,
        mut take: impl FnMut(Input) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut inputs = Vec::new();
        loop {
            let mut bytes = match source.fill_buf() {
                Ok(bytes) => bytes,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => return Err(Error::io(&self.content.context.name, error)),
            };
            let available = bytes.len();
            let is_at_end = available == 0;
            let outcome =
                if is_at_end { self.finish(&mut inputs) } else { self.push_some(&mut bytes, &mut inputs) };
            let consumed = available - bytes.len();
            source.consume(consumed);
            inputs.drain(..).try_for_each(&mut take)?;
            if is_at_end || outcome.is_err() {
                return outcome;
            }
        }
    }
}

impl ContentDecoder {
    /// Decodes uncompressed bytes. An error is kept for [`Self::take_error`].
    fn read(&mut self, bytes: &[u8], out: &mut Vec<Input>) {
        if bytes.is_empty() {
            return;
        }
        if let DecoderState::Detecting { head } = &mut self.state {
            head.extend_from_slice(bytes);
            self.detect_format(true, out);
        } else {
            self.with_reader(out, |reader, sink| reader.as_dyn().read(bytes, sink));
        }
    }

    /// Tries to choose the format, if that is still open, and then gives its reader the bytes so far.
    /// `can_wait` says whether more bytes may be awaited.
    fn detect_format(&mut self, can_wait: bool, out: &mut Vec<Input>) {
        let DecoderState::Detecting { head } = &mut self.state else { return };
        let Some(detected) = self.formats.detect(head, can_wait) else { return };
        let head = std::mem::take(head);
        let known_format = self.known_format.take();
        let opened = match detected {
            DetectedFormat::Text => Ok(ContentReader::Text(Box::new(TextReader::new(known_format)))),
            DetectedFormat::Recognised(format) => {
                format.open(&mut RowSink { context: &self.context, out }).map(ContentReader::Other)
            }
        };
        self.state = opened.map_or_else(|error| DecoderState::Failed(Some(error)), DecoderState::Reading);
        self.read(&head, out);
    }

    /// Runs `step` on the reader, if there is one, and converts the fixes and the times of the rows that it emits.
    fn with_reader(
        &mut self,
        out: &mut Vec<Input>,
        step: impl FnOnce(&mut ContentReader, &mut RowSink<'_>) -> Result<(), Error>,
    ) {
        let DecoderState::Reading(reader) = &mut self.state else { return };
        let first_new = out.len();
        let outcome = step(reader, &mut RowSink { context: &self.context, out });
        let has_own_scale = reader.as_dyn().has_own_time_scale();
        self.fixes.convert_all(&self.context, out, first_new);
        self.convert_times(&mut out[first_new..], has_own_scale);
        if let Err(error) = outcome {
            self.state = DecoderState::Failed(Some(error));
        }
    }

    /// Converts each row's time to the common scale. A row whose time is out of range becomes an event.
    fn convert_times(&mut self, inputs: &mut [Input], has_own_scale: bool) {
        if self.times.scale == TimeScale::default() {
            return;
        }
        for input in inputs {
            let Input::Row(Row { time: Some(time), line, .. }) = input else { continue };
            match self.times.convert(*time, has_own_scale) {
                Some(converted) => *time = converted,
                None => {
                    let cause = format!("time {time} is out of range for its scale");
                    *input = self.context.bad_row(*line, &cause);
                }
            }
        }
    }

    /// Records an error of the decompressor, unless an earlier error has been recorded.
    fn fail_decompression(&mut self, cause: String) {
        let position = match &mut self.state {
            DecoderState::Detecting { .. } => Some(1),
            DecoderState::Reading(reader) => reader.as_dyn().position(),
            DecoderState::Failed(_) => return,
        };
        let reason = match position {
            Some(position) => Reason::at_line(&self.context.name, position, cause),
            None => Reason::in_file(&self.context.name, cause),
        };
        self.state = DecoderState::Failed(Some(Error::Input(reason)));
    }

    /// Returns the recorded error the first time, and a general one on every later call.
    fn take_error(&mut self) -> Result<(), Error> {
        let DecoderState::Failed(error) = &mut self.state else { return Ok(()) };
        let repeated = || Error::input(format!("{}: it has failed before", self.context.name));
        Err(error.take().unwrap_or_else(repeated))
    }
}

impl fmt::Debug for Decoder {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Decoder").field("name", &self.content.context.name).finish_non_exhaustive()
    }
}
