//! `send`: logs to a socket, at their own pace.

use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpStream, ToSocketAddrs, UdpSocket};
use std::time::{Duration, Instant};

use seqadj::{Draft, Error, Row, RowTable, Time};

use super::args::Send;
use super::commands::each_row;
use super::summary::count;

/// Bytes that are gathered while nothing is waited for.
const FULL: usize = 32 << 10;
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
            _ => Err(io::Error::other("expected tcp://HOST:PORT or udp://HOST:PORT")),
        }
    }

    fn send(&mut self, draft: &mut Draft) -> io::Result<()> {
        let mut text = Vec::new();
        std::mem::take(draft).spell(&mut text);
        match self {
            Self::Tcp(socket) => socket.write_all(&text),
            Self::Udp(socket) => {
                text.split_inclusive(|&byte| byte == b'\n').try_for_each(|line| socket.send(line).map(drop))
            }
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

pub async fn run(Send { to, speed, model, logs }: Send) -> Result<(), Error> {
    let failed = |error| Error::io(&to, error);
    let mut socket = Socket::dial(&to).map_err(failed)?;
    let (mut table, mut draft, mut pace) =
        (RowTable::new(logs.names_a_stream()), Draft::default(), Pace::default());
    let began = Instant::now();
    let mut send = |row: &Row, next: Option<Time>| {
        let due = pace.due(row.time(), next) / speed;
        let wait = Duration::try_from_secs_f64(due).unwrap_or(Duration::MAX).saturating_sub(began.elapsed());
        if !wait.is_zero() || draft.size() > FULL {
            socket.send(&mut draft).map_err(failed)?;
            std::thread::sleep(wait);
        }
        table.write(row, &mut draft);
        Ok(())
    };
    let mut held: Option<Row> = None;
    let hold = |row: Option<Row>| {
        let next = row.as_ref().and_then(Row::time);
        row.and_then(|row| held.replace(row)).map_or(Ok(()), |last| send(&last, next))
    };
    let (rows, _) = each_row(model.as_deref(), &logs, false, hold).await?;
    held.map_or(Ok(()), |last| send(&last, None))?;
    socket.send(&mut draft).map_err(failed)?;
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
