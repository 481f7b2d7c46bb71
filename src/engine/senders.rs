//! How far each input of a stream has come. One that is held up while others go on has not had its
//! clock jump back, however many late rows it then sends.

use std::sync::Arc;

use crate::base::time::Time;
use crate::persist::codec::{Reader, Stored, Writer};

/// Each connection counts as an input, so the oldest are forgotten.
const REMEMBERED: usize = 8;

#[derive(Debug, Default)]
pub(super) struct Senders(Vec<(Arc<str>, Time)>);

impl Senders {
    fn place(&self, name: &Arc<str>) -> Option<usize> {
        self.0.iter().position(|(known, _)| Arc::ptr_eq(known, name) || known == name)
    }

    /// For a row that has come in time.
    pub(super) fn note(&mut self, name: &Arc<str>, time: Time) {
        match self.place(name) {
            Some(at) if time.since(self.0[at].1) < Some(0.0) => {}
            Some(at) => self.0[at].1 = time,
            None => {
                self.0.insert(0, (name.clone(), time));
                self.0.truncate(REMEMBERED);
            }
        }
    }

    /// Whether an old time follows all that its own input has sent in time.
    pub(super) fn runs_on(&self, name: &Arc<str>, time: Time) -> bool {
        self.place(name).is_some_and(|at| time.since(self.0[at].1) > Some(0.0))
    }
}

impl Stored for Senders {
    fn save(&self, out: &mut Writer) {
        out.put(&self.0);
    }

    fn load(from: &mut Reader<'_>) -> Option<Self> {
        from.take().map(Self)
    }
}
