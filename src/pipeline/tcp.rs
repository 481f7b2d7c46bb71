//! TCP, in both directions.

use std::io;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::sleep;

use super::connection::{Drain, Kind, converse};
use super::limiter::ConnectionLimiter;
use super::link::{CHUNK, Link};
use super::quota::InputQuota;
use crate::record::Input;

const MAX_CONNECTIONS: usize = 4096;
/// After a failure to accept, such as for want of file descriptors.
pub(crate) const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// Probes end a connection whose peer has vanished without a word.
pub(crate) fn with_keepalive(socket: TcpStream) -> TcpStream {
    let _ = SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(30)));
    socket
}

/// After a restart all senders call at once, so as many may wait as may be connected.
pub(super) async fn bind(address: String) -> io::Result<TcpListener> {
    let listener = TcpListener::bind(address).await?;
    let _ = SockRef::from(&listener).listen(MAX_CONNECTIONS as i32);
    Ok(listener)
}

pub(super) async fn listen(listener: TcpListener, link: Link) {
    let (gate, mut drain) = (ConnectionLimiter::new(MAX_CONNECTIONS), Drain::new());
    loop {
        let (socket, peer) = match link.stop.run_until_cancelled(listener.accept()).await {
            Some(Ok(accepted)) => accepted,
            Some(Err(error)) => {
                link.send(vec![Input::Notice(format!("cannot accept a connection: {error}"))]).await;
                sleep(ACCEPT_RETRY_DELAY).await;
                continue;
            }
            None => match drain.take(listener.accept(), |_| CHUNK).await {
                Some(accepted) => accepted,
                None => return,
            },
        };
        let guest = gate.acquire().await;
        let link = Link { guest: Some(guest.clone()), allowance: InputQuota::new(), ..link.clone() };
        tokio::spawn(async move {
            let name = format!("tcp://{peer}");
            if guest
                .run_until_evicted(converse(with_keepalive(socket), &name, Kind::Accepted, &link))
                .await
                .is_none()
            {
                let notice =
                    format!("{name}: closed as idle, as all {MAX_CONNECTIONS} connections are taken");
                link.send(vec![Input::Notice(notice)]).await;
            }
        });
    }
}

pub(super) async fn dial(address: String) -> io::Result<TcpStream> {
    TcpStream::connect(address).await.map(with_keepalive)
}
