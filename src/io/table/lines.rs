//! Cuts bytes into lines, however they arrive, in bounded memory.

use encoding_rs::Decoder;

use super::packing::{FOREIGN, GZIP, Gzip};
use crate::base::text::{UTF16_SIGN, utf16};

/// Bytes. A longer line is skipped.
const LONGEST: usize = 256 * 1024;
/// An input that goes on for so many bytes without a line end is no text.
const ENDLESS: usize = 64 << 20;
/// Bytes of text that one call hands on, about.
const PORTION: usize = 32 * 1024;

/// A line's number, and its text or why it has none.
pub(crate) type Take<'a> = dyn FnMut(u64, Result<&[u8], String>) + 'a;

#[derive(Default)]
enum Packing {
    #[default]
    Unknown,
    Plain,
    Gzip(Gzip),
}

#[derive(Default)]
pub(crate) struct Lines {
    /// The first bytes, until they show the packing.
    head: Vec<u8>,
    packing: Packing,
    pub refuses_gzip: bool,
    text: Text,
}

#[derive(Default)]
struct Text {
    /// The first bytes, until they show the encoding.
    head: Vec<u8>,
    begun: bool,
    utf16: Option<Decoder>,
    partial: Vec<u8>,
    /// The bytes of the line so far, whether they were kept or not.
    length: usize,
    line_feeds: u64,
    /// They count as line ends only in an input without line feeds.
    carriage_returns: u64,
}

impl Lines {
    /// Takes a portion from the front of `bytes`. It fails with the cause if the input is no text.
    pub(crate) fn push(&mut self, bytes: &mut &[u8], take: &mut Take<'_>) -> Result<(), String> {
        while let Packing::Unknown = self.packing {
            let Some(&byte) = bytes.split_off_first() else { return Ok(()) };
            self.head.push(byte);
            self.choose_packing(take)?;
        }
        let unpacked = match &mut self.packing {
            Packing::Gzip(gzip) => {
                let outcome = gzip.take(bytes, PORTION);
                self.text.push(&gzip.unpacked(), take);
                outcome
            }
            _ => {
                self.text.push(bytes.split_off(..bytes.len().min(PORTION)).unwrap_or_default(), take);
                Ok(())
            }
        };
        if self.text.length > ENDLESS {
            return Err(format!("it is no text: {} MiB have come without a line end", ENDLESS >> 20));
        }
        unpacked
    }

    fn choose_packing(&mut self, take: &mut Take<'_>) -> Result<(), String> {
        let head = &self.head[..];
        if let Some((_, what)) = FOREIGN.iter().find(|foreign| foreign.0 == head) {
            return Err(format!("it is {what}"));
        } else if head == GZIP && self.refuses_gzip {
            return Err("gzip is read from files and connections, but not from single messages".into());
        } else if head == GZIP {
            let mut gzip = Gzip::new();
            gzip.take(&mut &*head, PORTION)?;
            self.packing = Packing::Gzip(gzip);
        } else if !GZIP.starts_with(head) && !FOREIGN.iter().any(|foreign| foreign.0.starts_with(head)) {
            self.packing = Packing::Plain;
            self.text.push(head, take);
        }
        Ok(())
    }

    /// The line that is being read.
    pub(crate) fn number(&self) -> u64 {
        self.text.number()
    }

    /// Ends the input, and hands a last line that has no line end to `unended`.
    pub(crate) fn finish(&mut self, unended: &mut Take<'_>) -> Result<(), String> {
        match std::mem::replace(&mut self.packing, Packing::Plain) {
            Packing::Unknown => self.text.push(&self.head, unended),
            Packing::Gzip(mut gzip) => gzip.finish().map(|()| self.text.push(&gzip.unpacked(), unended))?,
            Packing::Plain => {}
        }
        if !self.text.begun {
            self.text.begin(unended);
        }
        give(self.number(), &std::mem::take(&mut self.text.partial), unended);
        Ok(())
    }
}

impl Text {
    fn push(&mut self, bytes: &[u8], take: &mut Take<'_>) {
        if self.begun {
            return self.transcode(bytes, take);
        }
        self.head.extend_from_slice(bytes);
        // Without a zero among its first bytes, only a mark makes it UTF-16.
        if self.head.len() >= UTF16_SIGN || (self.head.len() >= 2 && !self.head[..2].contains(&0)) {
            self.begin(take);
        }
    }

    fn begin(&mut self, take: &mut Take<'_>) {
        let head = std::mem::take(&mut self.head);
        (self.begun, self.utf16) = (true, utf16(&head).map(|encoding| encoding.new_decoder()));
        self.transcode(&head, take);
    }

    fn transcode(&mut self, bytes: &[u8], take: &mut Take<'_>) {
        let Some(decoder) = &mut self.utf16 else { return self.split(bytes, take) };
        let mut text = String::with_capacity(decoder.max_utf8_buffer_length(bytes.len()).unwrap_or(0));
        let _ = decoder.decode_to_string(bytes, &mut text, false);
        self.split(text.as_bytes(), take);
    }

    fn split(&mut self, bytes: &[u8], take: &mut Take<'_>) {
        let mut start = 0;
        for end in memchr::memchr2_iter(b'\n', b'\r', bytes) {
            let piece = &bytes[start..end];
            if self.length == 0 && piece.len() <= LONGEST {
                give(self.number(), piece, take);
            } else {
                self.keep(piece, take);
                give(self.number(), &self.partial, take);
                self.partial.clear();
                self.length = 0;
            }
            *if bytes[end] == b'\n' { &mut self.line_feeds } else { &mut self.carriage_returns } += 1;
            start = end + 1;
        }
        self.keep(&bytes[start..], take);
    }

    fn keep(&mut self, piece: &[u8], take: &mut Take<'_>) {
        let before = self.length;
        self.length = before.saturating_add(piece.len());
        if self.length <= LONGEST {
            self.partial.extend_from_slice(piece);
        } else if before <= LONGEST {
            self.partial = Vec::new();
            take(self.number(), Err(format!("the line is longer than {LONGEST} bytes")));
        }
    }

    fn number(&self) -> u64 {
        1 + if self.line_feeds > 0 { self.line_feeds } else { self.carriage_returns }
    }
}

/// Files that were joined have a byte order mark in the middle too, and DOS ends a file with Ctrl-Z.
fn give(number: u64, line: &[u8], take: &mut Take<'_>) {
    let line = line.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(line);
    if !line.iter().all(|&byte| byte.is_ascii_whitespace() || byte == 0x1A || byte == 0) {
        take(number, Ok(line));
    }
}
