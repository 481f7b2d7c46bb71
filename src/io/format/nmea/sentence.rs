//! Finds NMEA 0183 sentences in a line, which may also hold binary frames.

/// The text between `$` and `*`.
pub(super) struct Sentence<'a> {
    /// The three letters after the talker; empty for a maker's own sentence.
    pub kind: &'a str,
    /// The fields after the address.
    pub body: &'a [u8],
    /// Whether the checksum is right; `None` if there is none.
    pub sound: Option<bool>,
}

pub(super) fn sentences(line: &[u8]) -> impl Iterator<Item = Sentence<'_>> {
    line.split(|&byte| byte == b'$').skip(1).filter_map(|text| {
        let (address, _) = text.split_at_checked(5).filter(|(_, rest)| rest.starts_with(b","))?;
        let address = str::from_utf8(address).ok()?;
        if !address.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit()) {
            return None;
        }
        let end = memchr::memchr(b'*', text);
        let sound = end.map(|end| {
            let stated = text
                .get(end + 1..end + 3)
                .and_then(|hex| u8::from_str_radix(str::from_utf8(hex).ok()?, 16).ok());
            stated == Some(checksum(&text[..end]))
        });
        let kind = if address.starts_with('P') { "" } else { &address[2..] };
        Some(Sentence { kind, body: text[6..end.unwrap_or(text.len())].trim_ascii_end(), sound })
    })
}

pub(super) fn checksum(text: &[u8]) -> u8 {
    text.iter().fold(0, |sum, byte| sum ^ byte)
}
