//! The routes that list streams, remove them, and return their latest record, history, events and alarms.
//!
//! Current state comes from the status cache. History comes from the database, one page per request.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::ser::SerializeMap;
use serde::{Deserialize, Serialize, Serializer};
use tokio::sync::oneshot;

use super::HttpState;
use super::reply::HttpError;
use crate::base::error::quoted;
use crate::base::time::Time;
use crate::daemon::alarm::Alarm;
use crate::daemon::clock;
use crate::daemon::command::DaemonCommand;
use crate::daemon::numbered::Numbered;
use crate::daemon::status::{StreamOverview, StreamStatus};
use crate::daemon::store::{EventTable, HistorySegment, PageRequest};
use crate::persist::codec::Stored;
use crate::quality::Test;
use crate::record::{Event, Record};

/// The number of items in a page if the request gives no `limit`.
const DEFAULT_PAGE_ITEMS: usize = 100;
/// The most items in a page. A larger `limit` is reduced to this.
const MAX_PAGE_ITEMS: usize = 1000;

type HttpResult = Result<Response, HttpError>;

/// The query parameters that select a page of records, events or alarms.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct PageQuery {
    /// Selects the first items whose number is greater than this.
    after: Option<u64>,
    /// Selects only items whose number is less than this.
    before: Option<u64>,
    limit: Option<usize>,
    /// Selects the first records at or after this time. Only the history accepts it.
    from: Option<String>,
}

impl PageQuery {
    fn page(&self) -> PageRequest {
        PageRequest {
            after: self.after,
            before: self.before,
            limit: self.limit.unwrap_or(DEFAULT_PAGE_ITEMS).clamp(1, MAX_PAGE_ITEMS),
        }
    }
}

/// A page of items, serialised as `{"first": number, "last": number, key: [items]}`. A client passes `first`
/// or `last` back to get the adjacent page.
struct PageResponse<T> {
    key: &'static str,
    items: Vec<Numbered<T>>,
}

impl<T: Serialize> Serialize for PageResponse<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("first", &self.items.first().map(|item| item.number))?;
        map.serialize_entry("last", &self.items.last().map(|item| item.number))?;
        map.serialize_entry(self.key, &Vec::from_iter(self.items.iter().map(|item| &item.value)))?;
        map.end()
    }
}

/// One element of the response to `GET /streams`. The field names are the JSON keys.
#[derive(Serialize)]
struct StreamListItem<'a> {
    name: &'a str,
    /// One of `alarm`, `waiting` (no observation has been used yet) and `ok`.
    health: &'static str,
    time: Option<Time>,
    status: Option<&'static str>,
    /// The seconds since an observation was last used.
    age: Option<f64>,
    records: u64,
    overall_test: Option<Test>,
    rejection_rate: f64,
    variance_factor: Option<f64>,
    alarms: &'a [Alarm],
}

fn list_item<'a>((name, overview): &'a (Arc<str>, StreamOverview)) -> StreamListItem<'a> {
    let record = overview.latest.as_ref().and_then(|notification| notification.record());
    StreamListItem {
        name,
        health: match (&overview.alarms[..], overview.used_at) {
            ([_, ..], _) => "alarm",
            (_, None) => "waiting",
            _ => "ok",
        },
        time: record.map(Record::time),
        status: record.map(|record| record.status().as_str()),
        age: overview.used_at.map(clock::seconds_since),
        records: overview.records,
        overall_test: record.map(Record::overall_test),
        rejection_rate: overview.rejection_rate,
        variance_factor: overview.counts.variance_factor(),
        alarms: &overview.alarms,
    }
}

fn unknown_stream(name: &str) -> HttpError {
    HttpError::new(StatusCode::NOT_FOUND, format!("there is no stream {}", quoted(name)))
}

impl HttpState {
    /// Calls `read` on the named stream's status under the cache's lock, or fails with status 404.
    fn status<T>(&self, name: &str, read: impl FnOnce(&StreamStatus) -> T) -> Result<T, HttpError> {
        self.status_cache.lock().streams.get(name).map(read).ok_or_else(|| unknown_stream(name))
    }
}

/// Handles `GET /healthz`. This route needs no token, so it shows only a problem's summary, never a path.
pub(super) async fn health(State(state): State<Arc<HttpState>>) -> Result<&'static str, HttpError> {
    match &state.status_cache.lock().metrics.problem {
        Some(problem) => Err(HttpError::unavailable(format!("{}; see the log", problem.summary))),
        None => Ok("ok\n"),
    }
}

/// Handles `GET /streams`.
pub(super) async fn list(State(state): State<Arc<HttpState>>) -> HttpResult {
    state
        .run_blocking(|state| {
            Ok(Json(Vec::from_iter(state.status_cache.overviews().iter().map(list_item))).into_response())
        })
        .await
}

/// Handles `GET /streams/{name}`, which returns the stream's latest record.
pub(super) async fn latest(State(state): State<Arc<HttpState>>, Path(name): Path<String>) -> HttpResult {
    let latest = state.status(&name, |status| status.overview.latest.clone())?;
    let latest = latest.ok_or_else(|| {
        HttpError::new(StatusCode::NOT_FOUND, format!("stream {} has no epoch yet", quoted(&name)))
    })?;
    Ok(([(header::CONTENT_TYPE, "application/json")], latest.json().to_vec()).into_response())
}

/// Handles `DELETE /streams/{name}`. The response is sent after the removal has been committed.
pub(super) async fn remove_stream(
    State(state): State<Arc<HttpState>>,
    Path(name): Path<String>,
) -> Result<StatusCode, HttpError> {
    let (reply, answer) = oneshot::channel();
    state.check_health()?;
    state.command_sender.send(DaemonCommand::RemoveStream(name.as_str().into(), reply)).await;
    let existed = answer.await.map_err(|_| HttpError::stopping())?;
    if existed { Ok(StatusCode::NO_CONTENT) } else { Err(unknown_stream(&name)) }
}

/// Handles `GET /streams/{name}/history`.
pub(super) async fn history(
    State(state): State<Arc<HttpState>>,
    Path(name): Path<String>,
    Query(paging): Query<PageQuery>,
) -> HttpResult {
    let from = paging.from.as_deref().map(str::parse).transpose()?;
    let (stream, open) = state.status(&name, |StreamStatus { overview, unindexed_entries }| {
        let records =
            overview.records - unindexed_entries.iter().map(|entry| entry.records as u64).sum::<u64>();
        (overview.id, HistorySegment { entries: unindexed_entries.clone(), ..HistorySegment::after(records) })
    })?;
    let read = move |state: &HttpState| {
        let records = state.database()?.history(stream, open, paging.page(), from)?;
        Ok(Json(PageResponse { key: "records", items: records }).into_response())
    };
    state.run_blocking(read).await
}

/// Handles `GET /events` and `GET /streams/{name}/events`.
pub(super) async fn events(
    State(state): State<Arc<HttpState>>,
    name: Option<Path<String>>,
    Query(paging): Query<PageQuery>,
) -> HttpResult {
    table_page::<Event>(state, EventTable::Events, name, paging).await
}

/// Handles `GET /alarms` and `GET /streams/{name}/alarms`.
pub(super) async fn alarms(
    State(state): State<Arc<HttpState>>,
    name: Option<Path<String>>,
    Query(paging): Query<PageQuery>,
) -> HttpResult {
    table_page::<Alarm>(state, EventTable::Alarms, name, paging).await
}

/// Returns one page of events or alarms, of the named stream or of all streams.
async fn table_page<T: Stored + Serialize>(
    state: Arc<HttpState>,
    table: EventTable,
    name: Option<Path<String>>,
    paging: PageQuery,
) -> HttpResult {
    if let Some(name) = &name {
        // An unknown stream is an error, not an empty page.
        state.status(name, |_| ())?;
    }
    if paging.from.is_some() {
        return Err(HttpError::new(StatusCode::BAD_REQUEST, "only a history takes `from`".into()));
    }
    let read = move |state: &HttpState| {
        let found =
            state.database()?.read_page::<T>(table, name.as_deref().map(String::as_str), paging.page())?;
        Ok(Json(PageResponse { key: table.name(), items: found }).into_response())
    };
    state.run_blocking(read).await
}
