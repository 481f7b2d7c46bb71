//! JSON Lines: one flat object a line, whose keys are the columns.

use serde_json::{Map, Value};

use crate::base::error::listed;
use crate::io::table::{Cells, ColumnBinding, Context, Flaw, Target};
use crate::model::{MAX_COLUMNS, Row};
use crate::record::Input;

const MAX_RECENT: usize = 8;
const MAX_REMARKS: usize = 16;
const NOT_FINITE: [&[u8]; 3] = [b"NaN", b"Infinity", b"-Infinity"];

#[derive(Debug)]
pub(super) struct JsonLines {
    /// Those of the last objects, whose keys the next is likely to share. The latest comes first.
    recent: Vec<ColumnBinding>,
    cells: Cells,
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
    pub(super) fn new(context: &Context) -> Self {
        Self {
            recent: Vec::new(),
            cells: Cells::new(&context.dialect, Some(b',')),
            timed: false,
            remarks: Vec::new(),
        }
    }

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
        if object.len() > MAX_COLUMNS {
            return Err(format!("it has more than {MAX_COLUMNS} keys"));
        }
        let names: Vec<&str> = object.keys().map(String::as_str).collect();
        let known = self.recent.iter().position(|binding| binding.titles().eq(names.iter().copied()));
        let is_new = known.is_none();
        if is_new {
            self.recent.truncate(MAX_RECENT - 1);
            self.recent.push(ColumnBinding::new(context, &names));
        }
        let place = known.unwrap_or(self.recent.len() - 1);
        self.recent[..=place].rotate_right(1);
        let binding = &mut self.recent[0];
        binding.fault()?;
        // An object with only a time asks for a prediction.
        if !binding.observes() && (names.is_empty() || binding.known() < names.len()) {
            return Err(format!(
                "it has {}, but the model observes {}",
                listed(&names),
                listed(binding.absent())
            ));
        }
        let mut remarks = if is_new { binding.remarks().collect() } else { Vec::new() };
        let row = fill(binding, &mut self.cells, &object, number).map_err(|flaw| flaw.cause().to_owned());
        remarks.extend(self.cells.remark.take());
        for remark in remarks {
            if self.remarks.len() < MAX_REMARKS && !self.remarks.contains(&remark) {
                out.push(context.notice(&remark));
                self.remarks.push(remark);
            }
        }
        let row = row?;
        self.timed |= row.time.is_some();
        if self.timed && row.time.is_none() { Err("it has no \"time\"".into()) } else { Ok(row) }
    }
}

fn fill(
    binding: &mut ColumnBinding,
    cells: &mut Cells,
    object: &Map<String, Value>,
    number: u64,
) -> Result<Row, Flaw> {
    let (mut row, mut parts) = (binding.row(number), None);
    for (place, value) in object.values().enumerate() {
        let spelled;
        let text = match value {
            Value::Null => continue,
            _ if binding.fields[place].target == Target::Ignored => continue,
            Value::String(text) => text.trim(),
            other => {
                spelled = other.to_string();
                &spelled
            }
        };
        if !text.is_empty() {
            cells.fill(&mut row, binding, place, text.as_bytes(), &mut parts)?;
        }
    }
    cells.join(&mut row, binding, parts).map(|()| row)
}
