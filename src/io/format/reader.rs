//! The traits by which an input format, text or binary, plugs into the [`Decoder`](super::Decoder).

use super::RowSink;
use crate::base::error::Error;

/// An input format: it recognises an input by its first bytes, and opens a [`FormatReader`] for it.
///
/// Add one with [`Decoder::with_format`](crate::Decoder::with_format), or with `Source::with_format` for a
/// feed. The decoder decompresses gzip first, so a format sees only uncompressed bytes.
///
/// This format has the signature `LVL1`, followed by records of a time and a height:
///
/// ```
/// use seqadj::{Decoder, Error, FieldMap, FormatMatch, FormatReader, Input, InputFormat, RowSink, Setup, Time};
///
/// struct LevelFormat;
///
/// impl InputFormat for LevelFormat {
///     fn detect(&self, head: &[u8]) -> FormatMatch {
///         FormatMatch::by_signature(head, b"LVL1")
///     }
///
///     fn open(&self, sink: &mut RowSink<'_>) -> Result<Box<dyn FormatReader>, Error> {
///         Ok(Box::new(LevelReader { fields: sink.map_fields(&["up"])?, pending: Vec::new(), words: 0 }))
///     }
/// }
///
/// struct LevelReader {
///     fields: FieldMap,
///     /// The bytes of the current record.
///     pending: Vec<u8>,
///     /// The number of 4-byte words so far. The first is the signature.
///     words: u64,
/// }
///
/// impl FormatReader for LevelReader {
///     fn read(&mut self, bytes: &[u8], sink: &mut RowSink<'_>) -> Result<(), Error> {
///         for &byte in bytes {
///             self.pending.push(byte);
///             let [t0, t1, h0, h1] = self.pending[..] else { continue };
///             if self.words > 0 {
///                 sink.add_row(&self.fields, self.words)
///                     .set_time(Time::from_seconds(u16::from_le_bytes([t0, t1]).into()))
///                     .set_value(0, f64::from(i16::from_le_bytes([h0, h1])) / 1000.0);
///             }
///             self.pending.clear();
///             self.words += 1;
///         }
///         Ok(())
///     }
///
///     fn finish(&mut self, sink: &mut RowSink<'_>) -> Result<(), Error> {
///         if !self.pending.is_empty() {
///             sink.skip_row(self.words, "the record is incomplete");
///         }
///         Ok(())
///     }
/// }
///
/// let mut decoder = Decoder::new("level.bin", &Setup::preset("static")?).with_format(LevelFormat);
/// let mut inputs = Vec::new();
/// decoder.push(b"LVL1\x0A\x00\xFA\x00", &mut inputs)?;
/// let [Input::Row(row)] = &inputs[..] else { panic!() };
/// assert_eq!((row.time(), row.value("up")), (Some(Time::from_seconds(10.0)), Some(0.25)));
/// # Ok::<(), Error>(())
/// ```
pub trait InputFormat: Send + Sync + 'static {
    /// Decides whether an input that begins with `head` is in this format.
    ///
    /// While the answer is [`FormatMatch::NeedMoreBytes`], the decoder asks again with a longer `head`. That
    /// answer counts as [`FormatMatch::No`] once `head` has 16 KiB, when the input ends, and when a live input
    /// pauses after a line end. Any other answer should hold for every longer `head` too, so that the result
    /// does not depend on how the bytes arrive.
    fn detect(&self, head: &[u8]) -> FormatMatch;

    /// Opens a reader for one input. The reader then gets the input from its first byte, `head` included.
    fn open(&self, sink: &mut RowSink<'_>) -> Result<Box<dyn FormatReader>, Error>;
}

/// The answer of [`InputFormat::detect`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum FormatMatch {
    /// The input is in this format.
    Yes,
    /// The input is not in this format.
    No,
    /// The bytes so far do not decide it.
    NeedMoreBytes,
}

impl FormatMatch {
    /// Returns the answer for a format whose inputs all begin with `signature`.
    pub fn by_signature(head: &[u8], signature: &[u8]) -> Self {
        if head.starts_with(signature) {
            Self::Yes
        } else if signature.starts_with(head) {
            Self::NeedMoreBytes
        } else {
            Self::No
        }
    }
}

/// An incremental parser of one input. See [`InputFormat`] for an example.
///
/// A reader reports a damaged record with [`RowSink::skip_row`] and resynchronises at the next one. It returns
/// an error only if the input as a whole is unusable, and is not called again after that. To keep memory
/// bounded, it should limit any length that the input declares.
pub trait FormatReader: Send + Sync {
    /// Parses the next bytes, which may begin and end in the middle of a record.
    fn read(&mut self, bytes: &[u8], sink: &mut RowSink<'_>) -> Result<(), Error>;

    /// Called at the end of the input. The reader emits the rows that it still holds, and reports an
    /// incomplete last record.
    fn finish(&mut self, sink: &mut RowSink<'_>) -> Result<(), Error>;

    /// Called, perhaps repeatedly, while a live input is silent. A reader that merges several messages into
    /// one row should emit that row, as no further message may come for a long time.
    fn pause(&mut self, _sink: &mut RowSink<'_>) -> Result<(), Error> {
        Ok(())
    }

    /// Called before [`finish`](Self::finish) if the connection broke. This matters only to a format in which
    /// a truncated record could pass for a complete one, such as a line of text.
    fn cut_off(&mut self, _sink: &mut RowSink<'_>) {}

    /// Returns whether the format defines the scale of its times. If so, the decoder applies only the shift of
    /// the user's [`TimeScale`](crate::TimeScale) to them.
    fn has_own_time_scale(&self) -> bool {
        false
    }

    /// Returns the number of the line or record that is being read, for the decoder's own error messages.
    fn position(&self) -> Option<u64> {
        None
    }
}
