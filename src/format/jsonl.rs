//! JSON Lines: one flat object a line, whose keys are the columns.

use serde_json::{Map, Value};

use super::binding::{Binding, Context, Target};
use crate::engine::Input;
use crate::equation::{Row, Time};
use crate::error::{listed, quoted};
use crate::table::cell;

const MOST_KEYS: usize = 4096;
const MOST_REMARKS: usize = 16;
const NOT_FINITE: [&[u8]; 3] = [b"NaN", b"Infinity", b"-Infinity"];

#[derive(Debug, Default)]
pub(super) struct JsonLines {
    /// The keys of the last object, which the next is likely to share.
    last: Option<(Vec<String>, Binding)>,
    timed: bool,
    /// Each is made once.
    remarks: Vec<String>,
}

/// Python writes a bare `NaN` or `Infinity`, which is no JSON. In quotes it spoils only its own value.
fn object(line: &[u8]) -> serde_json::Result<Map<String, Value>> {
    serde_json::from_slice(line).or_else(|error| {
        let (mut mended, mut rest, mut in_text) = (Vec::new(), line, false);
        while let Some(&byte) = rest.first() {
            let word = NOT_FINITE.into_iter().find(|word| !in_text && rest.starts_with(word));
            let length = word.map_or(1 + usize::from(byte == b'\\' && rest.len() > 1), <[u8]>::len);
            let quote = word.map(|_| b'"');
            mended.extend(quote.iter().chain(&rest[..length]).chain(&quote));
            (rest, in_text) = (&rest[length..], in_text != (byte == b'"'));
        }
        serde_json::from_slice(&mended).map_err(|_| error)
    })
}

impl JsonLines {
    pub(super) fn recognises(line: &[u8]) -> bool {
        line.trim_ascii_start().starts_with(b"{") && object(line).is_ok()
    }

    pub(super) fn read(&mut self, context: &Context, line: &[u8], number: u64, out: &mut Vec<Input>) {
        if !line.trim_ascii_start().starts_with(b"#") {
            let row = self.row(context, line, number, out);
            out.push(row.map_or_else(|cause| context.bad_row(number, &cause), Input::Row));
        }
    }

    fn row(
        &mut self,
        context: &Context,
        line: &[u8],
        number: u64,
        out: &mut Vec<Input>,
    ) -> Result<Row, String> {
        let object = object(line)
            .map_err(|error| format!("it is no JSON object (see character {})", error.column()))?;
        if object.len() > MOST_KEYS {
            return Err(format!("it has more than {MOST_KEYS} keys"));
        }
        let names: Vec<&str> = object.keys().map(String::as_str).collect();
        self.last.take_if(|(keys, _)| *keys != names);
        let is_new = self.last.is_none();
        let (_, binding) = self
            .last
            .get_or_insert_with(|| (object.keys().cloned().collect(), Binding::new(context, &names)));
        // An object with only a time asks for a prediction.
        if !binding.observes() && (names.is_empty() || binding.targets.contains(&Target::Ignored)) {
            return Err(format!(
                "it has {}, but the model observes {}",
                listed(&names),
                listed(binding.absent())
            ));
        }
        if is_new
            && self.remarks.len() < MOST_REMARKS
            && let Some(remark) = binding.remark(&names).filter(|remark| !self.remarks.contains(remark))
        {
            out.push(context.notice(&remark));
            self.remarks.push(remark);
        }
        let mut row = binding.row(number);
        for (place, (name, value)) in object.iter().enumerate() {
            match (binding.targets[place], value) {
                (Target::Ignored, _) | (_, Value::Null) => {}
                (Target::Column(i), Value::Number(value)) => row.set(i, value.as_f64()),
                (Target::Column(i), Value::String(text)) => {
                    row.set(i, cell::number(text.trim().as_bytes(), &binding.origin.columns[i], false)?);
                }
                (Target::Label(i), Value::String(text)) => row.set_label(i, &cell::label(text.as_bytes())?),
                (Target::Label(i), Value::Number(number)) => row.set_label(i, &number.to_string()),
                (Target::Time, Value::Number(seconds)) => row.time = seconds.as_f64().map(Time::from_seconds),
                (Target::Time, Value::String(text)) => row.time = Some(cell::time(text.as_bytes(), false)?),
                (Target::Stream, Value::String(name)) => binding.name_stream(&mut row, name)?,
                (Target::Stream, Value::Number(name)) => binding.name_stream(&mut row, &name.to_string())?,
                _ => {
                    return Err(format!(
                        "column {}: {} is not a number",
                        quoted(name),
                        quoted(value.to_string())
                    ));
                }
            }
        }
        self.timed |= row.time.is_some();
        if self.timed && row.time.is_none() { Err("it has no \"time\"".into()) } else { Ok(row) }
    }
}
