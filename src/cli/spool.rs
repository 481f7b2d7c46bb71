//! Spells numbers and writes standard output on a thread of its own, beside the estimator.

use std::io::{self, Write};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::JoinHandle;

use super::output::of_stdout;
use crate::Error;
use crate::io::format::RowBuffer;

/// Drafts that may wait. Beyond them, a slow reader holds up the estimator.
const QUEUE: usize = 4;
/// Bytes.
const FULL: usize = 256 * 1024;

pub struct Spool {
    draft: RowBuffer,
    printer: Option<(SyncSender<RowBuffer>, JoinHandle<io::Result<()>>)>,
}

impl Spool {
    pub fn start() -> Result<Self, Error> {
        let (queue, drafts) = sync_channel::<RowBuffer>(QUEUE);
        let print = move || {
            let mut text = Vec::new();
            drafts.into_iter().try_for_each(|draft| {
                text.clear();
                draft.format(&mut text);
                io::stdout().write_all(&text).and_then(|()| io::stdout().flush())
            })
        };
        let thread = std::thread::Builder::new().name("print".into()).spawn(print).map_err(of_stdout)?;
        Ok(Self { draft: RowBuffer::default(), printer: Some((queue, thread)) })
    }

    pub fn add(&mut self, write: impl FnOnce(&mut RowBuffer)) -> Result<(), Error> {
        write(&mut self.draft);
        if self.draft.max_len() < FULL { Ok(()) } else { self.send() }
    }

    /// Has what was added printed, without waiting for it.
    pub fn send(&mut self) -> Result<(), Error> {
        let next = self.draft.empty_with_same_capacity();
        let draft = std::mem::replace(&mut self.draft, next);
        let Some((queue, thread)) = &self.printer else { return Ok(()) };
        let failed = thread.is_finished() || (draft.max_len() > 0 && queue.send(draft).is_err());
        if failed { self.join() } else { Ok(()) }
    }

    /// Waits until all is printed.
    pub fn finish(&mut self) -> Result<(), Error> {
        self.send().and_then(|()| self.join())
    }

    fn join(&mut self) -> Result<(), Error> {
        let Some((queue, thread)) = self.printer.take() else { return Ok(()) };
        drop(queue);
        thread.join().unwrap_or(Err(io::ErrorKind::Other.into())).map_err(of_stdout)
    }
}

/// What was good before an error still goes out.
impl Drop for Spool {
    fn drop(&mut self) {
        let _ = self.finish();
    }
}
