//! Unpacks gzip as it comes, and names the packings that are not read.

use std::borrow::Cow;
use std::io::Write;

use flate2::write::MultiGzDecoder;

pub(super) const GZIP: &[u8] = b"\x1F\x8B\x08";
/// Deflate packs at most 1032 to 1, so these bytes come to 66 KB or less.
const STEP: usize = 64;
const WORKBOOK: &str = "a spreadsheet or a zip archive; save or unpack the table as CSV";
const ARCHIVE: &str = "packed, but not with gzip; unpack it";
pub(super) const FOREIGN: [(&[u8], &str); 6] = [
    (b"PK\x03\x04", WORKBOOK),
    (b"\xD0\xCF\x11\xE0", WORKBOOK),
    (b"\x28\xB5\x2F\xFD", ARCHIVE),
    (b"\xFD7zXZ", ARCHIVE),
    (b"BZh91AY", ARCHIVE),
    (b"\x1F\x9D\x90", ARCHIVE),
];

pub(super) struct Gzip(Box<MultiGzDecoder<Vec<u8>>>);

fn damage(error: std::io::Error) -> String {
    format!("its gzip data are damaged or cut short ({error})")
}

impl Gzip {
    pub(super) fn new() -> Self {
        Self(Box::new(MultiGzDecoder::new(Vec::new())))
    }

    /// Takes some of `bytes`, until about `enough` are unpacked.
    pub(super) fn take(&mut self, bytes: &mut &[u8], enough: usize) -> Result<(), String> {
        while self.0.get_ref().len() < enough
            && let Some(step) = bytes.split_off(..bytes.len().min(STEP)).filter(|step| !step.is_empty())
        {
            self.0.write_all(step).map_err(damage)?;
        }
        self.0.flush().map_err(damage)
    }

    pub(super) fn finish(&mut self) -> Result<(), String> {
        self.0.try_finish().map_err(damage)
    }

    pub(super) fn unpacked(&mut self) -> Vec<u8> {
        std::mem::take(self.0.get_mut())
    }
}

/// A file's content, packed or not. If it is longer than `most` bytes, somewhat more than those.
pub(crate) fn decompress(mut bytes: &[u8], most: usize) -> Result<Cow<'_, [u8]>, String> {
    if !bytes.starts_with(GZIP) {
        return Ok(bytes.into());
    }
    let mut gzip = Gzip::new();
    gzip.take(&mut bytes, most + 1)?;
    if gzip.0.get_ref().len() <= most {
        gzip.finish()?;
    }
    Ok(gzip.unpacked().into())
}
