//! Knows a row that a sender repeats by the stored input, however far back that lies.

use std::sync::Arc;

use super::store::{Found, Segment};
use crate::base::error::Error;
use crate::engine::Placing;
use crate::model::Row;
use crate::persist::codec::{Digest, stored};
use crate::record::Event;

/// The inputs whose first rows are remembered.
const MAX_STARTS: usize = 8;

#[derive(Debug, Default)]
pub(super) struct Repeats {
    /// The latest first.
    starts: Vec<Start>,
    /// Whether the last row was a repeat. The next may then be one, whatever its time.
    is_resending: bool,
    /// The stored segment that had the last one.
    found: Option<Found>,
}
stored!(Repeats { starts } except { is_resending, found });

/// How an input began. One that begins the same way again, such as a file that is followed anew,
/// repeats itself even where the stored input has expired.
#[derive(Debug)]
struct Start {
    source: Arc<str>,
    first: u64,
    /// That of its latest row.
    line: u64,
    /// Whether it has begun again, and has not yet reached a row that is stored or new.
    is_in_the_past: bool,
}
stored!(Start { source, first, line, is_in_the_past });

/// That of a line that could not be read.
pub(super) fn fingerprint(event: &Event) -> Option<u64> {
    Some(Digest::NEW.word(event.line?).bytes(event.message.as_bytes()).0)
}

impl Repeats {
    /// Notes a row's place in its input, which is then the first of the `starts`.
    pub(super) fn follow(&mut self, row: &Row, print: u64) {
        let source = &row.origin.name;
        match self.starts.iter().position(|start| start.source == *source) {
            Some(at) if row.line > self.starts[at].line => self.starts[..=at].rotate_right(1),
            _ => {
                let is_in_the_past =
                    row.time.is_some() && self.starts.iter().any(|start| start.first == print);
                self.starts.retain(|start| start.source != *source && start.first != print);
                self.starts.truncate(MAX_STARTS - 1);
                self.starts
                    .insert(0, Start { source: source.clone(), first: print, line: 0, is_in_the_past });
            }
        }
        self.starts[0].line = row.line;
    }

    /// Repeats are not stored, so a change in this needs a checkpoint.
    pub(super) fn in_the_past(&self) -> usize {
        self.starts.iter().filter(|start| start.is_in_the_past).count()
    }

    pub(super) fn source(&self) -> Option<&str> {
        self.starts.first().map(|start| &*start.source)
    }

    /// For the row that was last followed. `search` looks among the stored segments, and first after the one given.
    pub(super) fn has(
        &mut self,
        (print, placing): (u64, Placing),
        open: &Segment,
        search: impl FnOnce(Option<&Found>) -> Result<Option<Found>, Error>,
    ) -> Result<bool, Error> {
        let mut is_stored = false;
        if placing != Placing::Expected || self.is_resending {
            is_stored = self.has_near(print, open);
            if !is_stored {
                self.found = search(self.found.as_ref())?;
                is_stored = self.found.is_some();
            }
        }
        let start = &mut self.starts[0];
        start.is_in_the_past &= !is_stored && placing == Placing::Old;
        self.is_resending = is_stored || start.is_in_the_past;
        Ok(self.is_resending)
    }

    /// Whether a bad line comes again among repeated rows.
    pub(super) fn has_event(&self, event: &Event, open: &Segment) -> bool {
        let is_past = |start: &Start| start.is_in_the_past && event.source.as_ref() == Some(&start.source);
        fingerprint(event).is_some_and(|print| {
            self.starts.iter().any(is_past) || self.is_resending && self.has_near(print, open)
        })
    }

    fn has_near(&self, print: u64, open: &Segment) -> bool {
        self.found.as_ref().is_some_and(|found| found.prints.contains(&print)) || open.prints.contains(&print)
    }
}
