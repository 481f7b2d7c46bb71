//! Datagrams. Each sender's address has a decoder of its own.

use std::net::SocketAddr;

use indexmap::IndexMap;
use tokio::net::UdpSocket;
use tokio::time::{Instant, MissedTickBehavior, interval};

use super::connection::Drain;
use super::link::Link;
use crate::io::format::Decoder;
use crate::record::Input;

/// Beyond this, the sender that has been silent longest is forgotten.
const MAX_SENDERS: usize = 4096;

struct Sender {
    decoder: Decoder,
    heard: Instant,
    /// Once a sender has ended a datagram with a line end, one without is taken to stop in mid-line.
    ends_lines: bool,
}

struct Senders {
    link: Link,
    known: IndexMap<SocketAddr, Sender>,
}

pub(super) async fn listen(socket: UdpSocket, name: String, link: Link) {
    // Datagrams cannot be slowed down, so a burst needs room. The system may grant less.
    let _ = socket2::SockRef::from(&socket).set_recv_buffer_size(8 << 20);
    let (mut buffer, mut senders) =
        (vec![0; 1 << 16], Senders { link: link.clone(), known: IndexMap::new() });
    let (mut heard, mut alarm_due) = (Instant::now(), link.timeout);
    let mut looks = interval(link.silence / 2);
    looks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let mut inputs = Vec::new();
        tokio::select! {
            biased;
            () = link.stop.cancelled() => break,
            received = socket.recv_from(&mut buffer) => match received {
                Ok((length, peer)) => {
                    (heard, alarm_due) = (Instant::now(), link.timeout);
                    senders.receive(peer, &buffer[..length], &mut inputs);
                }
                Err(error) => inputs.push(Input::Notice(format!("{name}: {error}"))),
            },
            _ = looks.tick() => {
                let quiet = senders.known.values_mut().filter(|sender| sender.heard.elapsed() >= link.silence);
                quiet.for_each(|sender| sender.decoder.pause(&mut inputs));
                inputs.extend(alarm_due.take_if(|limit| heard.elapsed() >= *limit).map(|limit| link.silent(&name, limit)));
            }
        }
        link.send(inputs).await;
    }
    let mut drain = Drain::new();
    while let Some((length, peer)) =
        drain.take(socket.recv_from(&mut buffer), |received| received.0.max(1024)).await
    {
        let mut inputs = Vec::new();
        senders.receive(peer, &buffer[..length], &mut inputs);
        link.send(inputs).await;
    }
    let mut inputs = Vec::new();
    senders.known.into_values().for_each(|sender| sender.finish(&link, &mut inputs));
    link.send(inputs).await;
}

impl Senders {
    fn receive(&mut self, peer: SocketAddr, datagram: &[u8], inputs: &mut Vec<Input>) {
        let link = &self.link;
        link.count(datagram.len());
        if self.known.len() >= MAX_SENDERS && !self.known.contains_key(&peer) {
            let oldest = (0..self.known.len()).min_by_key(|&index| self.known[index].heard);
            if let Some((_, sender)) = oldest.and_then(|index| self.known.swap_remove_index(index)) {
                sender.finish(link, inputs);
            }
        }
        let new = || Sender {
            decoder: link.decoder(&format!("udp://{peer}")).without_gzip(),
            heard: Instant::now(),
            ends_lines: false,
        };
        let sender = self.known.entry(peer).or_insert_with(new);
        sender.heard = Instant::now();
        sender.ends_lines |= matches!(datagram.last(), Some(b'\n' | b'\r'));
        let ending: &[u8] = if sender.ends_lines { b"" } else { b"\n" };
        if let Err(error) =
            sender.decoder.push(datagram, inputs).and_then(|()| sender.decoder.push(ending, inputs))
        {
            inputs.push(link.refusal(&error));
            self.known.swap_remove(&peer);
        }
    }
}

impl Sender {
    fn finish(mut self, link: &Link, inputs: &mut Vec<Input>) {
        self.decoder.cut_off(inputs);
        if let Err(error) = self.decoder.finish(inputs) {
            inputs.push(link.refusal(&error));
        }
    }
}
