//! TCP, in both directions.

use std::sync::Arc;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use super::connection::{Drain, Kind, follow};
use super::link::{CHUNK, Link};
use crate::engine::Input;
use crate::error::Error;

/// Further senders wait to be accepted.
const MOST_CONNECTIONS: usize = 4096;
const FIRST_DELAY: Duration = Duration::from_millis(100);
const LONGEST_DELAY: Duration = Duration::from_secs(30);
const DIAL_TIMEOUT: Duration = Duration::from_secs(10);

/// Returns whether any row came.
async fn converse(socket: TcpStream, name: &str, kind: Kind, link: &Link) -> bool {
    // Probes end a connection whose peer has vanished without a word.
    let _ = SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(30)));
    tracing::debug!("{name}: connected");
    let outcome = follow(socket, name, kind, link).await;
    tracing::debug!("{name}: closed");
    match &outcome {
        Err(error @ Error::Io { .. }) => link.send(vec![Input::Notice(error.to_string())]).await,
        Err(error) => link.send(vec![link.refusal(error)]).await,
        Ok(_) => {}
    }
    outcome.unwrap_or(false)
}

pub(super) async fn listen(listener: TcpListener, link: Link) {
    let (room, mut drain) = (Arc::new(Semaphore::new(MOST_CONNECTIONS)), Drain::new());
    while let Ok(permit) = room.clone().acquire_owned().await {
        let (socket, peer) = match link.stop.run_until_cancelled(listener.accept()).await {
            Some(Ok(accepted)) => accepted,
            Some(Err(error)) => {
                link.send(vec![Input::Notice(format!("cannot accept a connection: {error}"))]).await;
                sleep(FIRST_DELAY).await;
                continue;
            }
            None => match drain.take(listener.accept(), |_| CHUNK).await {
                Some(accepted) => accepted,
                None => return,
            },
        };
        let link = link.clone();
        tokio::spawn(async move {
            converse(socket, &format!("tcp://{peer}"), Kind::Accepted, &link).await;
            drop(permit);
        });
    }
}

pub(super) async fn dial(name: String, address: String, link: Link) {
    let (mut delay, mut failing_since, mut alarm_due) = (FIRST_DELAY, None, link.timeout);
    while let Some(dialled) =
        link.stop.run_until_cancelled(timeout(DIAL_TIMEOUT, TcpStream::connect(&address))).await
    {
        match dialled.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            Ok(socket) => {
                (failing_since, alarm_due) = (None, link.timeout);
                // A peer that accepts and hangs up is backed off from like one that refuses.
                if converse(socket, &name, Kind::Dialled, &link).await {
                    delay = FIRST_DELAY;
                }
            }
            Err(error) => {
                if failing_since.is_none() {
                    link.send(vec![Input::Notice(format!("{name}: {error}; dialling until it answers"))])
                        .await;
                }
                let down = failing_since.get_or_insert_with(Instant::now).elapsed();
                link.send(Vec::from_iter(
                    alarm_due.take_if(|limit| down >= *limit).map(|limit| link.silent(&name, limit)),
                ))
                .await;
            }
        }
        link.stop.run_until_cancelled(sleep(delay)).await;
        delay = (2 * delay).min(LONGEST_DELAY);
    }
}
