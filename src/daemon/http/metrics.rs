//! `/metrics`, in Prometheus's text format.

use std::fmt::{Display, Write};
use std::sync::Arc;

use axum::extract::State;
use axum::http::header;
use axum::response::{IntoResponse, Response};

use super::HttpState;
use super::reply::HttpError;
use crate::daemon::alarm::AlarmKind;
use crate::daemon::clock;
use crate::daemon::status::{DaemonMetrics, LAG_BUCKETS_SECONDS, StreamOverview, WorkerMetrics};
use crate::quality::Test;
use crate::record::Record;

/// A name, which ends in `_total` if it is a counter; its help; and its value for a stream.
type Metric = (&'static str, &'static str, fn(&StreamOverview) -> Option<f64>);

#[rustfmt::skip]
const OF_STREAMS: [Metric; 16] = [
    ("epochs_total", "Epochs estimated.", |it| Some(it.counts.epochs as f64)),
    ("observations_total", "Values tested.", |it| Some(it.counts.observations as f64)),
    ("rejected_total", "Values rejected.", |it| Some(it.counts.rejected as f64)),
    ("refused_total", "Values and time stamps that could not be used.", |it| Some((it.counts.refused + it.counts.wild) as f64)),
    ("slips_total", "Slips found.", |it| Some(it.counts.slips as f64)),
    ("resets_total", "Resets.", |it| Some(it.counts.resets as f64)),
    ("gaps_total", "Jumps of time.", |it| Some(it.counts.gaps as f64)),
    ("late_rows_total", "Rows that came after their epoch had closed.", |it| Some(it.counts.late as f64)),
    ("repeated_rows_total", "Rows that came again.", |it| Some(it.counts.repeated as f64)),
    ("test_statistic", "The overall test of the latest epoch.", |it| test(it)?.statistic),
    ("test_critical", "Its critical value.", |it| test(it)?.critical),
    ("window_test_ratio", "The overall test of the window over its critical value.", |it| {
        let test = record(it)?.window()?.overall_test;
        Some(test.statistic? / test.critical?)
    }),
    ("variance_factor", "The sum of squares over the redundancy.", |it| it.counts.variance_factor()),
    ("rejection_rate", "The share of values that were rejected lately.", |it| Some(it.rejection_rate)),
    ("observation_age_seconds", "Since an observation was last used.", |it| it.used_at.map(clock::seconds_since)),
    ("epoch_lag_seconds", "From the latest epoch's calendar time until now.", |it| {
        let time = Some(record(it)?.time()).filter(|time| time.is_calendar())?;
        Some(clock::now() as f64 / 1e3 - time.seconds())
    }),
];

fn record(overview: &StreamOverview) -> Option<&Record> {
    overview.latest.as_ref()?.record()
}

fn test(overview: &StreamOverview) -> Option<Test> {
    record(overview).map(Record::overall_test)
}

/// Writing to it cannot fail.
struct Text(String);

impl Text {
    fn head(&mut self, name: &str, help: &str) {
        let kind = match name {
            "lag_seconds" => "histogram",
            name if name.ends_with("_total") => "counter",
            _ => "gauge",
        };
        let _ = writeln!(self.0, "# HELP seqadj_{name} {help}\n# TYPE seqadj_{name} {kind}");
    }

    fn sample(&mut self, name: &str, labels: &[(&str, &str)], value: impl Display) {
        let _ = write!(self.0, "seqadj_{name}");
        for (k, (label, text)) in labels.iter().enumerate() {
            let text = text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
            let _ = write!(self.0, "{}{label}=\"{text}\"", if k == 0 { '{' } else { ',' });
        }
        let _ = writeln!(self.0, "{} {value}", if labels.is_empty() { "" } else { "}" });
    }

    fn of_daemon(&mut self, metrics: &DaemonMetrics, streams: usize) {
        for (name, help, value) in [
            ("healthy", "1 while it can store.", u64::from(metrics.problem.is_none())),
            ("streams", "Streams.", streams as u64),
            ("rows_total", "Rows taken, repeats included.", metrics.rows),
            ("bad_rows_total", "Rows that could not be read or were refused.", metrics.bad_rows),
            (
                "stored_bytes",
                "The part of the database that is in use, or a worker's journals.",
                metrics.stored_bytes,
            ),
        ] {
            self.head(name, help);
            self.sample(name, &[], value);
        }
        self.head("lag_seconds", "From a row's decoding until it is stored and shown.");
        let mut rows = 0;
        for (end, count) in
            LAG_BUCKETS_SECONDS.iter().map(f64::to_string).chain(["+Inf".into()]).zip(metrics.lag_counts)
        {
            rows += count;
            self.sample("lag_seconds_bucket", &[("le", &end)], rows);
        }
        self.sample("lag_seconds_sum", &[], metrics.lag_sum_seconds);
        self.sample("lag_seconds_count", &[], rows);
        self.head("alarms_waiting", "Alarms that are still to be delivered.");
        metrics.dispatchers.iter().for_each(|it| self.sample("alarms_waiting", &[("taker", it.0)], it.1));
        self.head("alarm_failures_total", "Deliveries that failed.");
        metrics
            .dispatchers
            .iter()
            .for_each(|it| self.sample("alarm_failures_total", &[("taker", it.0)], it.2));
    }

    fn of_worker(&mut self, WorkerMetrics { waiting, dead_letters }: &WorkerMetrics) {
        self.head("set_aside_total", "Messages that could not be used in full.");
        self.sample("set_aside_total", &[], dead_letters);
        self.head("messages_waiting", "Messages in the broker, for each partition that is worked on here.");
        waiting
            .iter()
            .for_each(|it| self.sample("messages_waiting", &[("partition", &it.0.to_string())], it.1));
    }

    fn of_streams(&mut self, streams: &[(Arc<str>, StreamOverview)]) {
        for (name, help, read) in OF_STREAMS {
            self.head(name, help);
            for (stream, overview) in streams {
                if let Some(value) = read(overview).filter(|value| value.is_finite()) {
                    self.sample(name, &[("stream", stream)], zmij::Buffer::new().format(value));
                }
            }
        }
        self.head("alarms", "Alarms that are raised; absent where there is none.");
        for ((stream, overview), kind) in
            streams.iter().flat_map(|stream| AlarmKind::ALL.map(|kind| (stream, kind)))
        {
            let raised = overview.alarms.iter().filter(|alarm| alarm.kind == kind).count();
            if raised > 0 {
                self.sample("alarms", &[("stream", stream), ("kind", kind.as_str())], raised);
            }
        }
    }
}

pub(super) async fn scrape(State(state): State<Arc<HttpState>>) -> Result<Response, HttpError> {
    let write = |state: &HttpState| {
        let (streams, mut text) = (state.status_cache.overviews(), Text(String::new()));
        let metrics = state.status_cache.lock().metrics.clone();
        text.of_daemon(&metrics, streams.len());
        metrics.worker.iter().for_each(|worker| text.of_worker(worker));
        text.of_streams(&streams);
        Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text.0).into_response())
    };
    state.run_blocking(write).await
}
