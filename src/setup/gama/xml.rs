//! XML as a run of tags, each with its line.

use std::borrow::Cow;

use encoding_rs::Encoding;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};
use smallvec::SmallVec;

use crate::base::error::quoted;

/// The text in the encoding that its mark or its declaration names.
pub(super) fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let head = String::from_utf8_lossy(&bytes[..bytes.len().min(200)]);
    let declared =
        head.split("?>").next().and_then(|head| head.split_once("encoding")?.1.split(['"', '\'']).nth(1));
    // An editor may have saved it as UTF-8 since.
    let encoding = declared
        .and_then(|label| Encoding::for_label(label.as_bytes()))
        .filter(|_| str::from_utf8(bytes).is_err());
    match encoding.filter(|encoding| encoding.is_single_byte()) {
        Some(encoding) => encoding.decode(bytes).0,
        None => crate::base::text::decode_file(bytes),
    }
}

pub(super) struct Tag<'a> {
    pub name: &'a str,
    /// Those that nobody has asked for yet.
    pub attributes: SmallVec<[(&'a str, Cow<'a, str>); 8]>,
}

impl<'a> Tag<'a> {
    fn new(start: &'a BytesStart<'_>) -> Result<Self, String> {
        let mut attributes = SmallVec::<[(&str, Cow<'_, str>); 8]>::new();
        for attribute in start.attributes().with_checks(false) {
            let attribute = attribute.map_err(|_| "an attribute must read name=\"value\"")?;
            let name = attribute.key.into_inner();
            if attributes.len() > 100 || attributes.iter().any(|known| known.0 == name) {
                return Err(format!("the attribute {} comes twice, or there are too many", quoted(name)));
            } else if attribute.value.contains('<') {
                return Err(format!("the attribute {} lacks its closing quote", quoted(name)));
            }
            attributes.push((
                name,
                attribute.normalized_value(XmlVersion::Implicit1_0).map_err(|error| error.to_string())?,
            ));
        }
        Ok(Self { name: start.local_name().into_inner(), attributes })
    }

    /// An attribute without the blanks around it. An empty one counts as absent.
    pub(super) fn text(&mut self, name: &str) -> Option<Cow<'a, str>> {
        let at = self.attributes.iter().position(|known| known.0 == name)?;
        let trimmed = match self.attributes.swap_remove(at).1 {
            Cow::Borrowed(text) => Cow::Borrowed(text.trim()),
            Cow::Owned(text) => Cow::Owned(text.trim().into()),
        };
        Some(trimmed).filter(|text| !text.is_empty())
    }

    pub(super) fn number(&mut self, name: &str) -> Result<Option<f64>, String> {
        self.text(name).map(|text| number(&text).map_err(|cause| format!("{name}: {cause}"))).transpose()
    }

    /// The cause for an attribute that must be there.
    pub(super) fn lacks(&self, name: &str) -> String {
        format!("<{}> needs the attribute {}", self.name, quoted(name))
    }

    /// Passes over attributes that have no bearing on the result.
    pub(super) fn ignore(&mut self, names: &[&str]) {
        self.attributes.retain(|known| !names.contains(&known.0));
    }
}

pub(super) fn number(text: &str) -> Result<f64, String> {
    fast_float2::parse(text)
        .ok()
        .filter(|x: &f64| x.is_finite())
        .ok_or_else(|| format!("{} is not a number", quoted(text)))
}

pub(super) trait Handler {
    /// `parent` is empty for the root.
    fn open(&mut self, parent: &str, tag: &mut Tag<'_>, line: u32) -> Result<(), String>;

    fn text(&mut self, parent: &str, text: &str) -> Result<(), String>;

    fn close(&mut self, name: &str) -> Result<(), String>;
}

/// Fails with the line and the cause. A file that declares entities is refused.
pub(super) fn read(text: &str, handler: &mut impl Handler) -> Result<(), (u32, String)> {
    let (mut reader, mut open) = (Reader::from_str(text), Vec::<(String, u32)>::new());
    let ending = if text.contains('\n') { b'\n' } else { b'\r' };
    let (mut counted, mut line) = (0, 1);
    let mut line_at = |position: u64| {
        let end = (position as usize).clamp(counted, text.len());
        let passed = &text.as_bytes()[std::mem::replace(&mut counted, end)..end];
        line += memchr::memchr_iter(ending, passed).count() as u32;
        line
    };
    loop {
        let position = reader.buffer_position();
        let event =
            reader.read_event().map_err(|error| (line_at(reader.error_position()), error.to_string()))?;
        let parent = open.last().map_or("", |tag| &*tag.0);
        match &event {
            Event::Start(start) | Event::Empty(start) => {
                let line = line_at(position);
                let mut tag = Tag::new(start).map_err(|cause| (line, cause))?;
                handler.open(parent, &mut tag, line).map_err(|cause| (line, cause))?;
                match event {
                    Event::Empty(_) => handler.close(tag.name).map_err(|cause| (line, cause))?,
                    _ => open.push((tag.name.into(), line)),
                }
            }
            Event::End(_) => open
                .pop()
                .into_iter()
                .try_for_each(|(name, line)| handler.close(&name).map_err(|cause| (line, cause)))?,
            Event::Text(content) if content.trim_ascii().is_empty() => {}
            Event::Text(_) | Event::CData(_) => {
                let blanks = (event.len() - event.trim_start().len()) as u64;
                handler.text(parent, &event).map_err(|cause| (line_at(position + blanks), cause))?;
            }
            Event::DocType(declaration) if declaration.contains("<!ENTITY") => {
                return Err((
                    line_at(position),
                    "it declares entities, which are not read; write them out".into(),
                ));
            }
            Event::Eof => {
                let cause = |(name, since): (String, u32)| {
                    format!("the file ends, but <{name}> of line {since} is still open")
                };
                return open.pop().map_or(Ok(()), |tag| Err((line_at(position), cause(tag))));
            }
            _ => {}
        }
    }
}
