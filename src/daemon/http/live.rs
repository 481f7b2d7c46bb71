//! Records, events and alarms as server-sent events.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;

use super::Site;
use super::reply::Refusal;
use crate::daemon::news::{Item, MAX_FOLLOWERS, News};
use crate::daemon::outlet::{AT_ONCE, PATIENCE};
use crate::pipeline::gate::Guest;

/// A comment goes out this often in a silence, so that proxies keep the connection.
const KEEP_ALIVE: Duration = Duration::from_secs(10);

pub(super) async fn follow(
    State(site): State<Arc<Site>>,
    Extension(guest): Extension<Arc<Guest>>,
    name: Option<Path<String>>,
) -> Result<Response, Refusal> {
    let seat = site.seats.clone().try_acquire_owned();
    let seat = seat.map_err(|_| Refusal::unavailable(format!("{MAX_FOLLOWERS} clients follow already")))?;
    let (news, (out, body)) = (site.followers.follow(name.map(|name| name.0.into())), mpsc::channel(1));
    tokio::spawn(async move {
        guest.keep_for(Duration::MAX);
        pass_on(news, out).await;
        guest.keep_for(Duration::ZERO);
        drop(seat);
    });
    let headers = [(header::CONTENT_TYPE.as_str(), "text/event-stream"), ("x-accel-buffering", "no")];
    Ok((headers, Body::from_stream(ReceiverStream::new(body))).into_response())
}

/// It lets go of the news when the client stalls, which a body that only waits to be polled would not.
async fn pass_on(mut news: mpsc::Receiver<Arc<News>>, out: mpsc::Sender<Result<Vec<u8>, Infallible>>) {
    let (mut text, mut taken) = (Vec::new(), Vec::new());
    loop {
        if text.is_empty() {
            text.extend(b":\n\n");
        }
        if out.send_timeout(Ok(std::mem::take(&mut text)), PATIENCE).await.is_err() {
            return;
        }
        tokio::select! {
            () = out.closed() => return,
            count = timeout(KEEP_ALIVE, news.recv_many(&mut taken, AT_ONCE)) => if count == Ok(0) { return },
        }
        for news in taken.drain(..) {
            let kind: &[u8] = match news.item {
                Item::Record(_) => b"record",
                Item::Event(_) => b"event",
                Item::Alarm(_) => b"alarm",
                Item::Notice(_) => continue,
            };
            [b"event: ", kind, b"\ndata: ", news.json(), b"\n\n"]
                .into_iter()
                .for_each(|part| text.extend_from_slice(part));
        }
    }
}
