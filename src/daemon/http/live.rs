//! The `/live` routes, which stream committed records, events and alarms as server-sent events (SSE).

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

use super::HttpState;
use super::reply::HttpError;
use crate::daemon::notification::{MAX_SUBSCRIBERS, Notification, NotificationPayload};
use crate::daemon::outlet::{MAX_NOTIFICATIONS_PER_WRITE, WRITE_TIMEOUT};
use crate::pipeline::limiter::ConnectionPermit;

/// How often an SSE comment is sent while there is no data, so that proxies keep the connection open.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(10);

/// Handles `GET /live` and `GET /streams/{name}/live`.
pub(super) async fn subscribe(
    State(state): State<Arc<HttpState>>,
    Extension(connection): Extension<Arc<ConnectionPermit>>,
    name: Option<Path<String>>,
) -> Result<Response, HttpError> {
    let permit = state.subscriber_slots.clone().try_acquire_owned();
    let permit = permit
        .map_err(|_| HttpError::unavailable(format!("there are already {MAX_SUBSCRIBERS} live clients")))?;
    let notifications = state.subscribers.subscribe(name.map(|name| name.0.into()));
    let (out, body) = mpsc::channel(1);
    tokio::spawn(async move {
        connection.protect_for(Duration::MAX);
        write_events(notifications, out).await;
        connection.protect_for(Duration::ZERO);
        drop(permit);
    });
    let headers = [(header::CONTENT_TYPE.as_str(), "text/event-stream"), ("x-accel-buffering", "no")];
    Ok((headers, Body::from_stream(ReceiverStream::new(body))).into_response())
}

/// Formats notifications as SSE and sends them to the response body, until either side closes.
///
/// This runs as a separate task so that it can time out and drop the subscription when the client stalls. A
/// body that is merely polled would hold the queued notifications for as long as the connection lasts.
async fn write_events(
    mut notifications: mpsc::Receiver<Arc<Notification>>,
    out: mpsc::Sender<Result<Vec<u8>, Infallible>>,
) {
    let mut text = Vec::new();
    let mut received = Vec::new();
    loop {
        if text.is_empty() {
            // An empty SSE comment starts the response and serves as the keep-alive.
            text.extend(b":\n\n");
        }
        if out.send_timeout(Ok(std::mem::take(&mut text)), WRITE_TIMEOUT).await.is_err() {
            return;
        }
        let receive = notifications.recv_many(&mut received, MAX_NOTIFICATIONS_PER_WRITE);
        let count = tokio::select! {
            () = out.closed() => return,
            count = timeout(KEEP_ALIVE_INTERVAL, receive) => count,
        };
        if count == Ok(0) {
            return;
        }
        for notification in received.drain(..) {
            let kind: &[u8] = match notification.payload {
                NotificationPayload::Record(_) => b"record",
                NotificationPayload::Event(_) => b"event",
                NotificationPayload::Alarm(_) => b"alarm",
                NotificationPayload::Notice(_) => continue,
            };
            for part in [b"event: ", kind, b"\ndata: ", notification.json(), b"\n\n"] {
                text.extend_from_slice(part);
            }
        }
    }
}
