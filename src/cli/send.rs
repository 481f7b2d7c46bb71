//! `send`: logs to a socket or a broker, at their own pace.

use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpStream, ToSocketAddrs, UdpSocket};
use std::time::{Duration, Instant};

use super::args::Send;
use super::commands::each_input;
use super::summary::count;
use crate::io::format::RowBuffer;
use crate::{Error, Input, RowTable, Time};

/// Bytes that are gathered while nothing is waited for.
const FULL: usize = 32 << 10;
const MAX_HELD: usize = 100;
/// Stamps that stay this many seconds behind have jumped back, and are paced anew.
const JUMP: f64 = 10.0;

enum Socket {
    Tcp(TcpStream),
    Udp(UdpSocket),
}

impl Socket {
    fn dial(url: &str) -> io::Result<Self> {
        match url.trim_end_matches('/').split_once("://") {
            Some(("tcp", address)) => {
                TcpStream::connect(address).and_then(|it| it.set_nodelay(true).map(|()| Self::Tcp(it)))
            }
            Some(("udp", address)) => {
                let peer = address.to_socket_addrs()?.next().ok_or(io::ErrorKind::NotFound)?;
                let own = match peer.ip() {
                    ip if ip.is_loopback() => ip,
                    IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
                    IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
                };
                UdpSocket::bind((own, 0)).and_then(|it| it.connect(peer).map(|()| Self::Udp(it)))
            }
            _ => Err(io::Error::other(
                "expected tcp://HOST:PORT or udp://HOST:PORT; a broker is given with --nats",
            )),
        }
    }

    fn send(&mut self, draft: &mut RowBuffer) -> io::Result<()> {
        let mut text = Vec::new();
        std::mem::take(draft).format(&mut text);
        match self {
            Self::Tcp(socket) => socket.write_all(&text),
            Self::Udp(socket) => {
                text.split_inclusive(|&byte| byte == b'\n').try_for_each(|line| socket.send(line).map(drop))
            }
        }
    }
}

/// Where the rows go, with those that are gathered for it.
enum Outlet {
    Socket {
        url: String,
        socket: Socket,
        table: RowTable,
        draft: RowBuffer,
    },
    #[cfg(feature = "nats")]
    Broker(Box<crate::Publisher>, Vec<Input>),
}

impl Outlet {
    async fn open(Send { connect, logs, nats, .. }: &Send) -> Result<Self, Error> {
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
                let socket = Socket::dial(&url).map_err(|error| Error::io(&url, error))?;
                Ok(Self::Socket {
                    url,
                    socket,
                    table: RowTable::new(logs.names_a_stream()),
                    draft: RowBuffer::default(),
                })
            }
        }
    }

    fn add(&mut self, input: Input) {
        match (self, input) {
            (Self::Socket { table, draft, .. }, Input::Row(row)) => table.append(&row, draft),
            #[cfg(feature = "nats")]
            (Self::Broker(_, inputs), input) => inputs.push(input),
            _ => {}
        }
    }

    /// How many times over it has gathered enough.
    fn fullness(&self) -> usize {
        match self {
            Self::Socket { draft, .. } => draft.max_len() / FULL,
            #[cfg(feature = "nats")]
            Self::Broker(_, inputs) => inputs.len() / 4096,
        }
    }

    fn flush(&mut self) -> Result<(), Error> {
        match self {
            Self::Socket { url, socket, draft, .. } => {
                socket.send(draft).map_err(|error| Error::io(url, error))
            }
            #[cfg(feature = "nats")]
            Self::Broker(publisher, inputs) => tokio::task::block_in_place(|| {
                tokio::runtime::Handle::current().block_on(publisher.publish(inputs.drain(..)))
            }),
        }
    }
}

/// How far into the log each row is due.
#[derive(Default)]
struct Pace {
    latest: Option<Time>,
    seconds: f64,
}

impl Pace {
    /// A row is due no later than the `next`, so that one wild stamp holds nothing up.
    fn due(&mut self, time: Option<Time>, next: Option<Time>) -> f64 {
        let is_earlier = |next: &Time| time.and_then(|time| time.since(*next)) > Some(0.0);
        let time = next
            .filter(is_earlier)
            .filter(|next| self.latest.is_none_or(|it| next.since(it) >= Some(0.0)))
            .or(time);
        let lead = |time: Option<Time>| time.zip(self.latest).and_then(|(time, latest)| time.since(latest));
        let has_jumped = [time, next].into_iter().all(|time| lead(time).is_none_or(|lead| lead < -JUMP));
        match lead(time) {
            Some(lead) if lead > 0.0 => (self.latest, self.seconds) = (time, self.seconds + lead),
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

pub async fn run(args: Send) -> Result<(), Error> {
    let (mut outlet, mut pace, began) = (Outlet::open(&args).await?, Pace::default(), Instant::now());
    // The last row, which waits for the next one's time, and the bad lines behind it.
    let mut held = Vec::new();
    let mut send = |held: &mut Vec<Input>, next: Option<Time>| {
        if let Some(Input::Row(row)) = held.first() {
            let due =
                Duration::try_from_secs_f64(pace.due(row.time(), next) / args.speed).unwrap_or(Duration::MAX);
            if due > began.elapsed() {
                outlet.flush()?;
                std::thread::sleep(due.saturating_sub(began.elapsed()));
            }
        }
        // A stall in the middle of an epoch would close it too early.
        let is_within_an_epoch = next.is_some() && held.first().and_then(time_of) == next;
        held.drain(..).for_each(|input| outlet.add(input));
        if outlet.fullness() > 8 * usize::from(is_within_an_epoch) { outlet.flush() } else { Ok(()) }
    };
    let hold = |input: Option<Input>| {
        let Some(input) = input else { return Ok(()) };
        if matches!(input, Input::Row(_)) || held.len() > MAX_HELD {
            send(&mut held, time_of(&input))?;
        }
        held.push(input);
        Ok(())
    };
    let (rows, _) = each_input(args.model.as_deref(), &args.logs, false, hold).await?;
    send(&mut held, None)?;
    outlet.flush()?;
    tracing::info!("{} sent in {:.1} s", count(rows, "row"), began.elapsed().as_secs_f64());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_keeps_its_pace_through_disorder_wild_stamps_and_a_jump_back() {
        let stamps =
            [100.0, 101.0, 103.0, 102.0, 1e9, 104.0, -1e9, 105.0, 5.0, 6.0, 66.0].map(Time::from_seconds);
        let mut pace = Pace::default();
        let due =
            Vec::from_iter((0..stamps.len()).map(|k| pace.due(Some(stamps[k]), stamps.get(k + 1).copied())));
        assert_eq!(due, [0.0, 1.0, 2.0, 2.0, 4.0, 4.0, 4.0, 5.0, 5.0, 6.0, 66.0]);
    }
}
