//! The HTTP server: its connection handling and its table of routes.
//!
//! Handlers read current state from the status cache, and history from read-only database connections. They
//! send rows and removals to the estimating thread as commands. `docs/http.md` documents the routes.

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

pub(super) use access::AccessPolicy;

use super::broadcaster::Broadcaster;
use super::command::CommandSender;
use super::notification::{MAX_SUBSCRIBERS, Subscribers};
use super::profile::DecoderSettings;
use super::status::StatusCache;
use super::store::{Database, DatabaseLocation};
use crate::pipeline::limiter::ConnectionLimiter;
use crate::pipeline::tcp::{ACCEPT_RETRY_DELAY, with_keepalive};
use reply::HttpError;

/// The maximum number of open connections.
const MAX_CONNECTIONS: usize = 512;
/// How long a client may take to send a request's headers. This also limits a connection's graceful shutdown.
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// The size limit of a request's headers.
const MAX_HEADER_BYTES: usize = 64 << 10;
/// The number of expensive responses that are computed at once. More would take CPU time from estimation.
const MAX_BLOCKING_JOBS: usize = 2;

/// The state that all handlers share.
pub(super) struct HttpState {
    access: AccessPolicy,
    status_cache: Arc<StatusCache>,
    subscribers: Arc<Subscribers>,
    command_sender: CommandSender,
    /// Where the history is stored, or `None` for a gateway or a worker, whose history is in the broker.
    store: Option<DatabaseLocation>,
    /// How posted rows are decoded, or `None` for a worker, which accepts no rows.
    decoding: Option<DecoderSettings>,
    /// Limits the concurrent calls of `run_blocking`.
    job_slots: Arc<Semaphore>,
    /// Limits the clients of the `/live` routes.
    subscriber_slots: Arc<Semaphore>,
}

impl HttpState {
    pub(super) fn new(
        access: AccessPolicy,
        Broadcaster { status_cache, subscribers, .. }: Broadcaster,
        command_sender: CommandSender,
        store: Option<DatabaseLocation>,
        decoding: Option<DecoderSettings>,
    ) -> Self {
        let job_slots = Arc::new(Semaphore::new(MAX_BLOCKING_JOBS));
        let subscriber_slots = Arc::new(Semaphore::new(MAX_SUBSCRIBERS));
        Self {
            access,
            status_cache,
            subscribers,
            command_sender,
            store,
            decoding,
            job_slots,
            subscriber_slots,
        }
    }

    /// Runs a slow job, such as a database query, on a blocking thread, so that it does not stall other
    /// sockets.
    async fn run_blocking<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Self) -> Result<T, HttpError> + Send + 'static,
    ) -> Result<T, HttpError> {
        let state = self.clone();
        let permit = self.job_slots.clone().acquire_owned().await;
        let done = spawn_blocking(move || {
            // The job owns the permit, because it keeps running even if the request is cancelled.
            let _permit = permit;
            job(&state)
        })
        .await;
        done.unwrap_or_else(|error| Err(HttpError::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string())))
    }

    /// Fails with status 503 while the daemon cannot store anything.
    fn check_health(&self) -> Result<(), HttpError> {
        match &self.status_cache.lock().metrics.problem {
            Some(problem) => Err(HttpError::unavailable(&problem.detail)),
            None => Ok(()),
        }
    }

    /// Opens a read-only connection to the database. This blocks, so call it inside `run_blocking`.
    fn database(&self) -> Result<Database, HttpError> {
        match &self.store {
            Some(location) => Ok(location.read()?),
            None => Err(HttpError::not_available_here("the history is stored in the broker")),
        }
    }
}

/// Builds the routes. Those above `route_layer` require authorisation; the health check and the page's static
/// files do not.
fn router(state: Arc<HttpState>) -> Router {
    let file = |kind: &'static str, text: &'static str| {
        get(move || async move { ([(header::CONTENT_TYPE, kind)], text) })
    };
    Router::new()
        .route("/streams", get(streams::list))
        .route("/streams/{name}", get(streams::latest).delete(streams::remove_stream))
        .route("/streams/{name}/history", get(streams::history))
        .route("/streams/{name}/events", get(streams::events))
        .route("/streams/{name}/alarms", get(streams::alarms))
        .route("/streams/{name}/live", get(live::subscribe))
        .route("/streams/{name}/observations", post(observations::ingest))
        .route("/events", get(streams::events))
        .route("/alarms", get(streams::alarms))
        .route("/live", get(live::subscribe))
        .route("/observations", post(observations::ingest))
        .route("/metrics", get(metrics::scrape))
        .route_layer(middleware::from_fn_with_state(state.clone(), access::authorize))
        .route("/healthz", get(streams::health))
        .route("/", file("text/html; charset=utf-8", include_str!("../page/index.html")))
        .route("/page.css", file("text/css; charset=utf-8", include_str!("../page/page.css")))
        .route("/page.js", file("text/javascript; charset=utf-8", include_str!("../page/page.js")))
        .route("/plot.js", file("text/javascript; charset=utf-8", include_str!("../page/plot.js")))
        .fallback(async || HttpError::new(StatusCode::NOT_FOUND, "there is no such route".into()))
        .layer(middleware::map_response(reply::add_security_headers))
        .with_state(state)
}

/// Accepts connections until `stop` is cancelled, and then waits for the requests in progress.
pub(super) async fn serve(listener: TcpListener, state: HttpState, stop: CancellationToken) {
    let router = router(Arc::new(state));
    let limiter = ConnectionLimiter::new(MAX_CONNECTIONS);
    let mut connections = JoinSet::new();
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        let Ok((socket, _)) = accepted else {
            sleep(ACCEPT_RETRY_DELAY).await;
            continue;
        };
        let Some(permit) = stop.run_until_cancelled(limiter.acquire()).await else { break };
        let _ = socket.set_nodelay(true);
        let routes = TowerToHyperService::new(router.clone());
        let own = permit.clone();
        let service = service_fn(move |mut request: Request<Incoming>| {
            request.extensions_mut().insert(own.clone());
            routes.call(request)
        });
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
            .max_buf_size(MAX_HEADER_BYTES)
            .serve_connection(TokioIo::new(with_keepalive(socket)), service);
        let stop = stop.clone();
        connections.spawn(async move {
            let mut connection = std::pin::pin!(connection);
            if stop.run_until_cancelled(permit.run_until_evicted(connection.as_mut())).await.is_none() {
                connection.as_mut().graceful_shutdown();
                let _ = tokio::time::timeout(HEADER_TIMEOUT, connection).await;
            }
        });
        // Remove finished tasks, so that the set does not grow.
        while connections.try_join_next().is_some() {}
    }
    drop(listener);
    connections.join_all().await;
}
