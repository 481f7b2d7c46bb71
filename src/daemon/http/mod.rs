//! HTTP: its connections and its routes.

mod access;
mod live;
mod metrics;
mod observations;
mod reply;
mod streams;

use std::sync::Arc;
use std::time::Duration;

use axum::http::{Request, StatusCode, header};
use axum::routing::{get, post};
use axum::{Router, middleware};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

pub(super) use access::Access;

use super::audience::Audience;
use super::board::Board;
use super::inbox::Mailbox;
use super::news::{Followers, MAX_FOLLOWERS};
use super::profile::Reading;
use super::store::{Database, Location};
use crate::pipeline::gate::Gate;
use crate::pipeline::tcp::{ACCEPT_AGAIN, probed};
use reply::Refusal;

const MAX_CONNECTIONS: usize = 512;
/// For a request's head, in time and in bytes.
const HEAD_TIME: Duration = Duration::from_secs(10);
const HEAD_BYTES: usize = 64 << 10;
/// The answers that are worked out at once. More would take the estimator's core.
const MAX_JOBS: usize = 2;

/// What the routes share.
pub(super) struct Site {
    access: Access,
    board: Arc<Board>,
    followers: Arc<Followers>,
    mailbox: Mailbox,
    /// A gateway and a worker have none.
    store: Option<Location>,
    /// A worker takes no rows.
    reading: Option<Reading>,
    jobs: Arc<Semaphore>,
    seats: Arc<Semaphore>,
}

impl Site {
    pub(super) fn new(
        access: Access,
        Audience { board, followers, .. }: Audience,
        mailbox: Mailbox,
        store: Option<Location>,
        reading: Option<Reading>,
    ) -> Self {
        let [jobs, seats] = [MAX_JOBS, MAX_FOLLOWERS].map(|places| Arc::new(Semaphore::new(places)));
        Self { access, board, followers, mailbox, store, reading, jobs, seats }
    }

    /// For what would hold up the sockets.
    async fn aside<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Self) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let (site, place) = (self.clone(), self.jobs.clone().acquire_owned().await);
        let done = spawn_blocking(move || (job(&site), place).0).await;
        done.unwrap_or_else(|error| Err(Refusal(StatusCode::INTERNAL_SERVER_ERROR, error.to_string())))
    }

    fn check_health(&self) -> Result<(), Refusal> {
        self.board
            .lock()
            .figures
            .trouble
            .clone()
            .map_or(Ok(()), |(_, cause)| Err(Refusal::unavailable(cause)))
    }

    fn past(&self) -> Result<Database, Refusal> {
        Ok(self.store.as_ref().ok_or_else(|| Refusal::elsewhere("the past is kept in the broker"))?.read()?)
    }
}

fn router(site: Arc<Site>) -> Router {
    let file = |kind: &'static str, text: &'static str| {
        get(move || async move { ([(header::CONTENT_TYPE, kind)], text) })
    };
    Router::new()
        .route("/streams", get(streams::list))
        .route("/streams/{name}", get(streams::latest).delete(streams::forget))
        .route("/streams/{name}/history", get(streams::history))
        .route("/streams/{name}/events", get(streams::events))
        .route("/streams/{name}/alarms", get(streams::alarms))
        .route("/streams/{name}/live", get(live::follow))
        .route("/streams/{name}/observations", post(observations::take))
        .route("/events", get(streams::events))
        .route("/alarms", get(streams::alarms))
        .route("/live", get(live::follow))
        .route("/observations", post(observations::take))
        .route("/metrics", get(metrics::show))
        .route_layer(middleware::from_fn_with_state(site.clone(), access::guard))
        .route("/healthz", get(streams::health))
        .route("/", file("text/html; charset=utf-8", include_str!("../page/index.html")))
        .route("/page.css", file("text/css; charset=utf-8", include_str!("../page/page.css")))
        .route("/page.js", file("text/javascript; charset=utf-8", include_str!("../page/page.js")))
        .route("/plot.js", file("text/javascript; charset=utf-8", include_str!("../page/plot.js")))
        .fallback(async || Refusal(StatusCode::NOT_FOUND, "there is no such route".into()))
        .layer(middleware::map_response(reply::secure))
        .with_state(site)
}

/// Ends once `stop` has come, and the requests under way have their answers.
pub(super) async fn serve(listener: TcpListener, site: Site, stop: CancellationToken) {
    let (router, gate, mut connections) =
        (router(Arc::new(site)), Gate::new(MAX_CONNECTIONS), JoinSet::new());
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        let Ok((socket, _)) = accepted else {
            sleep(ACCEPT_AGAIN).await;
            continue;
        };
        let Some(guest) = stop.run_until_cancelled(gate.admit()).await else { break };
        let _ = socket.set_nodelay(true);
        let (routes, own) = (TowerToHyperService::new(router.clone()), guest.clone());
        let service = service_fn(move |mut request: Request<Incoming>| {
            request.extensions_mut().insert(own.clone());
            routes.call(request)
        });
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIME)
            .max_buf_size(HEAD_BYTES)
            .serve_connection(TokioIo::new(probed(socket)), service);
        let stop = stop.clone();
        connections.spawn(async move {
            let mut connection = std::pin::pin!(connection);
            if stop.run_until_cancelled(guest.stay(connection.as_mut())).await.is_none() {
                connection.as_mut().graceful_shutdown();
                let _ = tokio::time::timeout(HEAD_TIME, connection).await;
            }
        });
        while connections.try_join_next().is_some() {}
    }
    drop(listener);
    connections.join_all().await;
}
