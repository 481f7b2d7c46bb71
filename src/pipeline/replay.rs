//! Logs, read to their ends and merged by time.

use std::collections::VecDeque;

use tokio::io::{AsyncBufReadExt, BufReader};

use super::link::{CHUNK, Link};
use super::source::{Bytes, Source};
use super::spans::{Span, earliest, mismatch, precedes};
use crate::base::error::Error;
use crate::base::time::Time;
use crate::io::format::Decoder;
use crate::model::Row;
use crate::record::Input;

/// A log's turn goes by the earliest of its next few rows, so that a wild stamp does not hold it back.
const LOOKAHEAD: usize = 4;
/// Bytes. Each read of a file is a trip to another thread.
const BUFFER: usize = 256 * 1024;

struct Log {
    span: Span,
    bytes: BufReader<Bytes>,
    decoder: Decoder,
    waiting: VecDeque<Input>,
}

pub(super) async fn run(sources: Vec<Source>, link: Link) {
    if let Some(Err(error)) = link.stop.run_until_cancelled(merge(sources, &link)).await {
        link.fail(error).await;
    }
}

async fn merge(sources: Vec<Source>, link: &Link) -> Result<(), Error> {
    let mut logs = Vec::new();
    for source in sources {
        let (decoder, Source { name, place, .. }) = (link.for_source(&source).decoder(&source.name), source);
        let bytes = BufReader::with_capacity(BUFFER, place.open(&name).await?);
        logs.push(Log { span: Span::new(name), bytes, decoder, waiting: VecDeque::new() });
    }
    let (mut out, is_alone) = (Vec::new(), logs.len() == 1);
    loop {
        let mut has_read = false;
        for log in &mut logs {
            while !log.span.is_whole && log.rows().nth(LOOKAHEAD - 1).is_none() && log.waiting.len() < CHUNK {
                link.send(std::mem::take(&mut out)).await;
                if let Err(error) = log.read(link).await {
                    // What a lone log gave before its end was damaged is still good.
                    link.send(if is_alone { std::mem::take(&mut log.waiting).into() } else { Vec::new() })
                        .await;
                    return Err(error);
                }
                has_read = true;
            }
        }
        if has_read && let Some((pair, cause)) = mismatch(&Vec::from_iter(logs.iter().map(|log| &log.span))) {
            return Err(refusal(&mut logs, pair, cause, link).await);
        }
        let mut turns = logs.iter_mut().filter(|log| !log.waiting.is_empty()).map(|log| (log.turn(), log));
        let Some((mut turn, mut log)) = turns.next() else { break };
        // The log whose turn it is goes on until that of the next.
        let mut next = None;
        for mut other in turns {
            if precedes(other.0, turn) {
                (turn, log, other) = (other.0, other.1, (turn, log));
            }
            next = next.filter(|&next| precedes(next, other.0)).or(Some(other.0));
        }
        let Some(next) = next else {
            link.send(std::mem::take(&mut out)).await;
            link.send(std::mem::take(&mut log.waiting).into()).await;
            continue;
        };
        out.extend(log.waiting.pop_front());
        while log.waiting.len() > LOOKAHEAD
            && matches!(log.waiting.front(), Some(Input::Row(row)) if precedes(row.time, next))
        {
            out.extend(log.waiting.pop_front());
        }
    }
    link.send(out).await;
    Ok(())
}

/// Reads the two logs to their ends, to show both spans.
async fn refusal(logs: &mut [Log], pair: [usize; 2], cause: &str, link: &Link) -> Error {
    for at in pair {
        while !logs[at].span.is_whole && logs[at].read(link).await.is_ok() {
            logs[at].waiting.clear();
        }
    }
    let [first, second] = pair.map(|at| &logs[at].span);
    Error::input(format!(
        "{first}, and {second}: {cause}. An input can declare its time scale, as in {}@gps-week",
        first.name
    ))
}

fn as_row(input: &Input) -> Option<&Row> {
    if let Input::Row(row) = input { Some(row) } else { None }
}

impl Log {
    fn rows(&self) -> impl Iterator<Item = &Row> {
        self.waiting.iter().filter_map(as_row)
    }

    fn turn(&self) -> Option<Time> {
        let Some(Input::Row(_)) = self.waiting.front() else { return None };
        earliest(self.rows().take(LOOKAHEAD))
    }

    async fn read(&mut self, link: &Link) -> Result<(), Error> {
        let mut bytes = self.bytes.fill_buf().await.map_err(|error| Error::io(&self.span.name, error))?;
        let length = bytes.len();
        self.span.is_whole = length == 0;
        let mut inputs = Vec::from(std::mem::take(&mut self.waiting));
        inputs.reserve(length.min(CHUNK) / 32);
        let outcome = if self.span.is_whole {
            self.decoder.finish(&mut inputs)
        } else {
            self.decoder.push_some(&mut bytes, &mut inputs)
        };
        let used = length - bytes.len();
        self.bytes.consume(used);
        link.count(used);
        self.span.extend(inputs.iter().filter_map(as_row), LOOKAHEAD);
        self.waiting = inputs.into();
        outcome
    }
}
