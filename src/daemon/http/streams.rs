//! The streams, their latest records, and their past.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::ser::SerializeMap;
use serde::{Deserialize, Serialize, Serializer};
use tokio::sync::oneshot;

use super::Site;
use super::reply::Refusal;
use crate::base::error::quoted;
use crate::base::time::Time;
use crate::daemon::alarm::Alarm;
use crate::daemon::board::{Brief, Status};
use crate::daemon::clock;
use crate::daemon::inbox::Letter;
use crate::daemon::store::{Notes, Page, Segment};
use crate::persist::codec::Stored;
use crate::quality::Test;
use crate::record::{Event, Record};

const USUAL_PAGE: usize = 100;
const LARGEST_PAGE: usize = 1000;

type Answer = Result<Response, Refusal>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Paging {
    after: Option<u64>,
    before: Option<u64>,
    limit: Option<usize>,
    from: Option<String>,
}

impl Paging {
    fn page(&self) -> Page {
        Page {
            after: self.after,
            before: self.before,
            limit: self.limit.unwrap_or(USUAL_PAGE).clamp(1, LARGEST_PAGE),
        }
    }
}

/// A page's items under this key, and the numbers of its ends.
struct Paged<T>(&'static str, Vec<(u64, T)>);

impl<T: Serialize> Serialize for Paged<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("first", &self.1.first().map(|item| item.0))?;
        map.serialize_entry("last", &self.1.last().map(|item| item.0))?;
        map.serialize_entry(self.0, &Vec::from_iter(self.1.iter().map(|item| &item.1)))?;
        map.end()
    }
}

#[derive(Serialize)]
struct Listed<'a> {
    name: &'a str,
    health: &'static str,
    time: Option<Time>,
    status: Option<&'static str>,
    age: Option<f64>,
    records: u64,
    overall_test: Option<Test>,
    rejection_rate: f64,
    variance_factor: Option<f64>,
    alarms: &'a [Alarm],
}

fn listed<'a>((name, brief): &'a (Arc<str>, Brief)) -> Listed<'a> {
    let record = brief.latest.as_ref().and_then(|news| news.record());
    Listed {
        name,
        health: match (&brief.alarms[..], brief.used_at) {
            ([_, ..], _) => "alarm",
            (_, None) => "waiting",
            _ => "ok",
        },
        time: record.map(Record::time),
        status: record.map(|record| record.status().as_str()),
        age: brief.used_at.map(clock::seconds_since),
        records: brief.records,
        overall_test: record.map(Record::overall_test),
        rejection_rate: brief.rejection_rate,
        variance_factor: brief.counts.variance_factor(),
        alarms: &brief.alarms,
    }
}

fn unknown(name: &str) -> Refusal {
    Refusal(StatusCode::NOT_FOUND, format!("there is no stream {}", quoted(name)))
}

impl Site {
    fn status<T>(&self, name: &str, read: impl FnOnce(&Status) -> T) -> Result<T, Refusal> {
        self.board.lock().streams.get(name).map(read).ok_or_else(|| unknown(name))
    }
}

/// It needs no token, so it names no file.
pub(super) async fn health(State(site): State<Arc<Site>>) -> Result<&'static str, Refusal> {
    let trouble = site.board.lock().figures.trouble.as_ref().map(|trouble| trouble.0);
    trouble.map_or(Ok("ok\n"), |trouble| Err(Refusal::unavailable(format!("{trouble}; see the log"))))
}

pub(super) async fn list(State(site): State<Arc<Site>>) -> Answer {
    site.aside(|site| Ok(Json(Vec::from_iter(site.board.briefs().iter().map(listed))).into_response())).await
}

pub(super) async fn latest(State(site): State<Arc<Site>>, Path(name): Path<String>) -> Answer {
    let latest = site.status(&name, |status| status.brief.latest.clone())?;
    let latest = latest.ok_or_else(|| {
        Refusal(StatusCode::NOT_FOUND, format!("stream {} has no epoch yet", quoted(&name)))
    })?;
    Ok(([(header::CONTENT_TYPE, "application/json")], latest.json().to_vec()).into_response())
}

pub(super) async fn forget(
    State(site): State<Arc<Site>>,
    Path(name): Path<String>,
) -> Result<StatusCode, Refusal> {
    let (reply, answer) = oneshot::channel();
    site.check_health()?;
    site.mailbox.send(Letter::Forget(name.as_str().into(), reply)).await;
    answer
        .await
        .map_err(|_| Refusal::stopping())?
        .then_some(StatusCode::NO_CONTENT)
        .ok_or_else(|| unknown(&name))
}

pub(super) async fn history(
    State(site): State<Arc<Site>>,
    Path(name): Path<String>,
    Query(paging): Query<Paging>,
) -> Answer {
    let from = paging.from.as_deref().map(str::parse).transpose()?;
    let open = site.status(&name, |Status { brief, recent }| {
        let records = brief.records - recent.iter().map(|entry| entry.1 as u64).sum::<u64>();
        (brief.id, Segment { entries: recent.clone(), ..Segment::after(records) })
    })?;
    let read = move |site: &Site| {
        let records = site.past()?.history(open, paging.page(), from)?;
        Ok(Json(Paged("records", records)).into_response())
    };
    site.aside(read).await
}

pub(super) async fn events(
    State(site): State<Arc<Site>>,
    name: Option<Path<String>>,
    Query(paging): Query<Paging>,
) -> Answer {
    notes::<Event>(site, Notes::Events, name, paging).await
}

pub(super) async fn alarms(
    State(site): State<Arc<Site>>,
    name: Option<Path<String>>,
    Query(paging): Query<Paging>,
) -> Answer {
    notes::<Alarm>(site, Notes::Alarms, name, paging).await
}

async fn notes<T: Stored + Serialize>(
    site: Arc<Site>,
    notes: Notes,
    name: Option<Path<String>>,
    paging: Paging,
) -> Answer {
    name.iter().try_for_each(|name| site.status(name, |_| ()))?;
    if paging.from.is_some() {
        return Err(Refusal(StatusCode::BAD_REQUEST, "only a history takes `from`".into()));
    }
    let read = move |site: &Site| {
        let found = site.past()?.notes::<T>(notes, name.as_deref().map(String::as_str), paging.page())?;
        Ok(Json(Paged(notes.name(), found)).into_response())
    };
    site.aside(read).await
}
