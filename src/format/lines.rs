//! Cuts bytes into lines, however they arrive, in bounded memory.

use encoding_rs::{Decoder, UTF_16BE, UTF_16LE};

/// Bytes.
pub(super) const LONGEST: usize = 256 * 1024;

/// A line's number and its text, or `None` for one that is too long.
pub(super) type Take<'a> = dyn FnMut(u64, Option<&[u8]>) + 'a;

#[derive(Default)]
pub(super) struct Lines {
    /// The first bytes, until it is clear whether they are a byte order mark.
    head: Vec<u8>,
    begun: bool,
    utf16: Option<Decoder>,
    partial: Vec<u8>,
    overlong: bool,
    line_feeds: u64,
    /// They count as line ends only in an input without line feeds.
    carriage_returns: u64,
}

impl Lines {
    pub(super) fn push(&mut self, bytes: &[u8], take: &mut Take<'_>) {
        if self.begun {
            return self.transcode(bytes, take);
        }
        self.head.extend_from_slice(bytes);
        if self.head.len() >= 3 {
            self.begin(take);
        }
    }

    fn begin(&mut self, take: &mut Take<'_>) {
        let head = std::mem::take(&mut self.head);
        self.begun = true;
        self.utf16 = match head[..] {
            [0xFF, 0xFE, ..] => Some(UTF_16LE.new_decoder()),
            [0xFE, 0xFF, ..] => Some(UTF_16BE.new_decoder()),
            _ => None,
        };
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
            if self.partial.is_empty() && !self.overlong && piece.len() <= LONGEST {
                give(self.number(), piece, take);
            } else {
                self.keep(piece, take);
                give(self.number(), &self.partial, take);
                self.partial.clear();
                self.overlong = false;
            }
            *if bytes[end] == b'\n' { &mut self.line_feeds } else { &mut self.carriage_returns } += 1;
            start = end + 1;
        }
        self.keep(&bytes[start..], take);
    }

    fn keep(&mut self, piece: &[u8], take: &mut Take<'_>) {
        if self.overlong {
            return;
        }
        if self.partial.len() + piece.len() > LONGEST {
            (self.partial, self.overlong) = (Vec::new(), true);
            return take(self.number(), None);
        }
        self.partial.extend_from_slice(piece);
    }

    fn number(&self) -> u64 {
        1 + if self.line_feeds > 0 { self.line_feeds } else { self.carriage_returns }
    }

    /// Ends the input, and hands a last line that has no line end to `unended`.
    pub(super) fn finish(&mut self, unended: &mut Take<'_>) {
        if !self.begun {
            self.begin(unended);
        }
        give(self.number(), &std::mem::take(&mut self.partial), unended);
    }
}

/// Files that were joined have a byte order mark in the middle too, and DOS ends a file with Ctrl-Z.
fn give(number: u64, line: &[u8], take: &mut Take<'_>) {
    let line = line.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(line);
    if !line.iter().all(|&byte| byte.is_ascii_whitespace() || byte == 0x1A || byte == 0) {
        take(number, Some(line));
    }
}
