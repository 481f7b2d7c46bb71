//! Ties a checkpoint to the model that it was made with.

use toml::Value;

use crate::base::error::Error;
use crate::persist::codec::{Digest, Reader, Writer, stored};
use crate::setup::Setup;

/// The keys of a model file that count by their effect, and not as they are written.
const RESOLVED: [&str; 4] = ["version", "test", "limits", "points"];

/// What a checkpoint is of.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Contents {
    Estimator,
    Engine,
    /// One stream of a daemon.
    Stream,
}
stored!(enum Contents { 0: Estimator, 1: Engine, 2: Stream });

impl Contents {
    pub(crate) fn checkpoint(self, fingerprint: u64, write: impl FnOnce(&mut Writer)) -> Vec<u8> {
        let mut out = Writer::default();
        out.put(&(self, fingerprint));
        write(&mut out);
        out.seal()
    }
}

impl Setup {
    /// A hash of all that bears on the results. A model file's comments, spacing and place do not.
    pub(crate) fn fingerprint(&self) -> u64 {
        let mut out = Writer::default();
        out.put(&[self.method.alpha, self.method.power, self.levels.alpha]);
        out.put(&(self.adapt, self.reset_after, self.window));
        out.put_all(self.limits.iter());
        out.put_all(self.steps.iter());
        out.put(&self.revision);
        out.put(self.layout());
        self.columns().iter().for_each(|column| out.put(&(column.name().to_owned(), column.group.clone())));
        self.kind.survey.iter().for_each(|survey| out.put(&Vec::from_iter(survey.points.clone())));
        if let Some(mut table) = self.file.as_ref().and_then(|file| file.text.parse::<toml::Table>().ok()) {
            table.retain(|key, _| !RESOLVED.contains(&key));
            write_value(&Value::Table(table), &mut out);
        }
        Digest::NEW.bytes(out.written()).0
    }

    pub(crate) fn read_checkpoint<T>(
        &self,
        contents: Contents,
        bytes: &[u8],
        read: impl FnOnce(&mut Reader<'_>) -> Option<T>,
    ) -> Result<T, Error> {
        let mut from = Reader::unseal(bytes)?.with_context(self.shared_columns().clone());
        match from.take::<(Contents, u64)>().filter(|head| head.0 == contents) {
            None => Err(Error::checkpoint(format!("it is not the checkpoint of one {contents:?}"))),
            Some((_, saved)) if saved != self.fingerprint() => Err(Error::ModelChanged(format!(
                "it was saved with another model or other test settings (fingerprint {saved:016x}, now {:016x})",
                self.fingerprint()
            ).into())),
            Some(_) if self.journal => {
                Err(Error::checkpoint("a journal must begin with the first epoch".into()))
            }
            Some(_) => from.whole(read),
        }
    }
}

fn write_value(value: &Value, out: &mut Writer) {
    match value {
        Value::String(text) => out.put(text),
        Value::Integer(number) => out.put(&(*number as f64)),
        Value::Float(number) => out.put(number),
        Value::Boolean(flag) => out.put(flag),
        Value::Datetime(time) => out.put(&time.to_string()),
        Value::Array(items) => {
            out.put(&items.len());
            items.iter().for_each(|item| write_value(item, out));
        }
        Value::Table(table) => {
            let mut entries = Vec::from_iter(table);
            entries.sort_by_key(|entry| entry.0);
            out.put(&entries.len());
            for (key, value) in entries {
                out.put(key);
                write_value(value, out);
            }
        }
    }
}
