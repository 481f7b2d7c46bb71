//! Logs, read to their ends and merged by time.

use std::collections::VecDeque;

use tokio::io::AsyncReadExt;

use super::link::{CHUNK, Link};
use super::source::{Bytes, Source};
use crate::engine::Input;
use crate::equation::{Row, Time};
use crate::error::Error;
use crate::format::Decoder;

/// A log's turn goes by the earliest of its next few rows, so that a wild stamp does not hold it back.
const LOOKAHEAD: usize = 4;

struct Log {
    name: String,
    bytes: Bytes,
    decoder: Decoder,
    ended: bool,
    waiting: VecDeque<Input>,
}

pub(super) async fn run(sources: Vec<Source>, link: Link) {
    if let Some(Err(error)) = link.stop.run_until_cancelled(merge(sources, &link)).await {
        link.fail(error).await;
    }
}

async fn merge(sources: Vec<Source>, link: &Link) -> Result<(), Error> {
    let mut logs = Vec::new();
    for Source { name, place, stream } in sources {
        let (bytes, decoder) = (place.open(&name).await?, link.for_stream(stream).decoder(&name));
        logs.push(Log { name, bytes, decoder, ended: false, waiting: VecDeque::new() });
    }
    let (mut buffer, mut out, mut first) = (vec![0; CHUNK], Vec::new(), true);
    while logs.len() > 1 {
        for log in &mut logs {
            while !log.ended && log.rows().nth(LOOKAHEAD - 1).is_none() && log.waiting.len() < CHUNK {
                link.send(std::mem::take(&mut out)).await;
                log.read(&mut buffer, link).await?;
            }
        }
        logs.retain(|log| !log.waiting.is_empty());
        if std::mem::take(&mut first) {
            refuse_mixed_times(&logs)?;
        }
        let turns = logs.iter_mut().map(|log| (log.turn(), log));
        let next = turns.reduce(|best, other| if precedes(other.0, best.0) { other } else { best });
        out.extend(next.and_then(|(_, log)| log.waiting.pop_front()));
    }
    link.send(out).await;
    for mut log in logs {
        while !log.ended || !log.waiting.is_empty() {
            link.send(std::mem::take(&mut log.waiting).into()).await;
            log.read(&mut buffer, link).await?;
        }
    }
    Ok(())
}

/// What has no time goes first.
fn precedes(a: Option<Time>, b: Option<Time>) -> bool {
    let (Some(a), Some(b)) = (a, b) else { return a.is_none() && b.is_some() };
    a.since(b).map_or(!a.is_calendar(), |lead| lead + a.turnover(b, |period| period / 48.0) < 0.0)
}

fn refuse_mixed_times(logs: &[Log]) -> Result<(), Error> {
    let firsts = || {
        logs.iter()
            .filter_map(|log| log.rows().next().and_then(|row| Some((&log.name, &row.stream, row.time?))))
    };
    for (name, stream, time) in firsts().filter(|first| first.2.is_calendar()) {
        if let Some((other, _, seconds)) = firsts().find(|other| other.1 == stream && !other.2.is_calendar())
        {
            return Err(Error::Input(format!(
                "{name} begins at {time} and {other} at {seconds}: calendar times and plain seconds cannot be merged"
            )));
        }
    }
    Ok(())
}

impl Log {
    fn rows(&self) -> impl Iterator<Item = &Row> {
        self.waiting.iter().filter_map(|input| if let Input::Row(row) = input { Some(row) } else { None })
    }

    fn turn(&self) -> Option<Time> {
        let Some(Input::Row(_)) = self.waiting.front() else { return None };
        let times = self.rows().take(LOOKAHEAD).map(Row::time);
        times.reduce(|earliest, time| if precedes(time, earliest) { time } else { earliest })?
    }

    async fn read(&mut self, buffer: &mut [u8], link: &Link) -> Result<(), Error> {
        if self.ended {
            return Ok(());
        }
        let length = self.bytes.read(buffer).await.map_err(|error| Error::io(&self.name, error))?;
        link.count(length);
        self.ended = length == 0;
        let mut inputs = Vec::from(std::mem::take(&mut self.waiting));
        inputs.reserve(length / 32);
        let outcome = if self.ended {
            self.decoder.finish(&mut inputs)
        } else {
            self.decoder.push(&buffer[..length], &mut inputs)
        };
        self.waiting = inputs.into();
        outcome
    }
}
