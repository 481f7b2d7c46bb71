//! The command `send`: plays logs back to a socket or a NATS broker, paced by their time stamps.
//!
//! Each row is held until the next row has been read. That look-ahead shows whether the row's time stamp is
//! plausible, and whether the row is the last of its epoch.

use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpStream, ToSocketAddrs, UdpSocket};
use std::time::{Duration, Instant};

use super::args::SendArgs;
use super::commands::for_each_input;
use crate::base::number_text::counted;
use crate::io::format::RowBuffer;
use crate::{Error, Input, RowTable, Time};

/// The amount of text that is collected before a write to the socket, while no row has to wait.
const SOCKET_BATCH_BYTES: usize = 32 << 10;
/// The number of inputs that are collected before they are published to a broker.
#[cfg(feature = "nats")]
const BROKER_BATCH_INPUTS: usize = 4096;
/// The number of full batches that may pile up in order to keep the rows of one epoch together.
const MAX_BATCHES_PER_EPOCH: usize = 8;
/// The number of bad lines after which a held row is sent without knowing the next row.
const MAX_HELD_INPUTS: usize = 100;
/// If two consecutive time stamps are this far behind the latest one, the log's clock was reset, and pacing
/// continues from the new time.
const MIN_CLOCK_RESET_SECONDS: f64 = 10.0;

/// A connected TCP or UDP socket.
enum SendSocket {
    Tcp(TcpStream),
    Udp(UdpSocket),
}

impl SendSocket {
    /// Connects to `tcp://HOST:PORT` or `udp://HOST:PORT`.
    fn open(url: &str) -> io::Result<Self> {
        match url.trim_end_matches('/').split_once("://") {
            Some(("tcp", address)) => TcpStream::connect(address)
                .and_then(|socket| socket.set_nodelay(true).map(|()| Self::Tcp(socket))),
            Some(("udp", address)) => {
                let peer = address.to_socket_addrs()?.next().ok_or(io::ErrorKind::NotFound)?;
                let local_ip = match peer.ip() {
                    ip if ip.is_loopback() => ip,
                    IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
                    IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
                };
                UdpSocket::bind((local_ip, 0))
                    .and_then(|socket| socket.connect(peer).map(|()| Self::Udp(socket)))
            }
            _ => Err(io::Error::other(
                "expected tcp://HOST:PORT or udp://HOST:PORT; a broker is given with --nats",
            )),
        }
    }

    /// Sends the rows in `buffer` and empties it. Over UDP, each line is one datagram.
    fn send(&mut self, buffer: &mut RowBuffer) -> io::Result<()> {
        let rows = std::mem::take(buffer);
        let text = rows.as_bytes();
        match self {
            Self::Tcp(socket) => socket.write_all(text),
            Self::Udp(socket) => {
                text.split_inclusive(|&byte| byte == b'\n').try_for_each(|line| socket.send(line).map(drop))
            }
        }
    }
}

/// The destination of the rows, with the rows that have not been sent yet.
enum SendTarget {
    Socket {
        url: String,
        socket: SendSocket,
        table: RowTable,
        buffer: RowBuffer,
    },
    #[cfg(feature = "nats")]
    Broker(Box<crate::Publisher>, Vec<Input>),
}

impl SendTarget {
    async fn open(SendArgs { connect, logs, nats, .. }: &SendArgs) -> Result<Self, Error> {
        match nats.broker()? {
            #[cfg(feature = "nats")]
            Some(broker) => Ok(Self::Broker(broker.publisher().await?.into(), Vec::new())),
            None => {
                let url = connect.clone().unwrap_or_default();
                if url.contains('@') {
                    return Err(Error::input(
                        "--connect takes no login; a broker is given with --nats".into(),
                    ));
                }
                let socket = SendSocket::open(&url).map_err(|error| Error::io(&url, error))?;
                Ok(Self::Socket {
                    url,
                    socket,
                    table: RowTable::new(logs.names_a_stream()),
                    buffer: RowBuffer::default(),
                })
            }
        }
    }

    /// Buffers an input. A socket receives only rows, whereas a broker also receives the events of bad lines.
    fn add(&mut self, input: Input) {
        match (self, input) {
            (Self::Socket { table, buffer, .. }, Input::Row(row)) => table.append(&row, buffer),
            #[cfg(feature = "nats")]
            (Self::Broker(_, inputs), input) => inputs.push(input),
            _ => {}
        }
    }

    /// Returns the number of full batches that are buffered.
    fn full_batches(&self) -> usize {
        match self {
            Self::Socket { buffer, .. } => buffer.as_bytes().len() / SOCKET_BATCH_BYTES,
            #[cfg(feature = "nats")]
            Self::Broker(_, inputs) => inputs.len() / BROKER_BATCH_INPUTS,
        }
    }

    /// Sends everything that is buffered, and blocks until that is done.
    fn flush(&mut self) -> Result<(), Error> {
        match self {
            Self::Socket { url, socket, buffer, .. } => {
                socket.send(buffer).map_err(|error| Error::io(url, error))
            }
            #[cfg(feature = "nats")]
            Self::Broker(publisher, inputs) => tokio::task::block_in_place(|| {
                tokio::runtime::Handle::current().block_on(publisher.publish(inputs.drain(..)))
            }),
        }
    }
}

/// Converts the time stamps of a log into a playback time that never runs backwards.
#[derive(Default)]
struct PlaybackClock {
    /// The time stamp that corresponds to `seconds`.
    latest: Option<Time>,
    /// The playback time: seconds of log time since the first row.
    seconds: f64,
}

impl PlaybackClock {
    /// Returns the playback time, in seconds, of the row stamped `time`.
    ///
    /// A row is due no later than the `next` row, so that a single stamp far in the future causes no delay. A
    /// row without a stamp is due one second after the previous row.
    fn due(&mut self, time: Option<Time>, next: Option<Time>) -> f64 {
        let is_earlier = |next: &Time| time.and_then(|time| time.since(*next)) > Some(0.0);
        let time = next
            .filter(is_earlier)
            .filter(|next| self.latest.is_none_or(|latest| next.since(latest) >= Some(0.0)))
            .or(time);
        let lead = |time: Option<Time>| time.zip(self.latest).and_then(|(time, latest)| time.since(latest));
        let has_jumped = [time, next]
            .into_iter()
            .all(|time| lead(time).is_none_or(|lead| lead < -MIN_CLOCK_RESET_SECONDS));
        match lead(time) {
            Some(lead) if lead > 0.0 => {
                self.latest = time;
                self.seconds += lead;
            }
            _ if time.is_none() => self.seconds += 1.0,
            _ if has_jumped => self.latest = time,
            _ => {}
        }
        self.seconds
    }
}

fn time_of(input: &Input) -> Option<Time> {
    if let Input::Row(row) = input { row.time() } else { None }
}

/// Runs `seqadj send`.
pub async fn run(args: SendArgs) -> Result<(), Error> {
    let mut target = SendTarget::open(&args).await?;
    let mut clock = PlaybackClock::default();
    let started = Instant::now();
    // `held` has the latest row, which waits for the next row's time stamp, and the bad lines that follow it.
    let mut held = Vec::new();
    let mut send = |held: &mut Vec<Input>, next: Option<Time>| {
        if let Some(Input::Row(row)) = held.first() {
            let due = Duration::try_from_secs_f64(clock.due(row.time(), next) / args.speed)
                .unwrap_or(Duration::MAX);
            if due > started.elapsed() {
                target.flush()?;
                std::thread::sleep(due.saturating_sub(started.elapsed()));
            }
        }
        // Avoid flushing in the middle of an epoch: after a pause, the receiver would close the epoch too
        // early.
        let is_within_an_epoch = next.is_some() && held.first().and_then(time_of) == next;
        held.drain(..).for_each(|input| target.add(input));
        let max_batches = if is_within_an_epoch { MAX_BATCHES_PER_EPOCH } else { 0 };
        if target.full_batches() > max_batches { target.flush() } else { Ok(()) }
    };
    let hold = |input: Option<Input>| {
        let Some(input) = input else { return Ok(()) };
        if matches!(input, Input::Row(_)) || held.len() > MAX_HELD_INPUTS {
            send(&mut held, time_of(&input))?;
        }
        held.push(input);
        Ok(())
    };
    let rows = for_each_input(args.model.as_deref(), &args.logs, false, hold).await?.rows;
    send(&mut held, None)?;
    target.flush()?;
    tracing::info!("{} sent in {:.1} s", counted(rows, "row"), started.elapsed().as_secs_f64());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn playback_time_ignores_disorder_implausible_stamps_and_a_clock_reset() {
        let stamps =
            [100.0, 101.0, 103.0, 102.0, 1e9, 104.0, -1e9, 105.0, 5.0, 6.0, 66.0].map(Time::from_seconds);
        let mut clock = PlaybackClock::default();
        let due =
            Vec::from_iter((0..stamps.len()).map(|k| clock.due(Some(stamps[k]), stamps.get(k + 1).copied())));
        assert_eq!(due, [0.0, 1.0, 2.0, 2.0, 4.0, 4.0, 4.0, 5.0, 5.0, 6.0, 66.0]);
    }
}
