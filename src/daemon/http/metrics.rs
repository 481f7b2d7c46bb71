//! The `/metrics` route, in Prometheus's text exposition format.
//!
//! The values live in the status cache, where the estimating threads put them after each commit. A scrape
//! copies them and hands them to `prometheus-client` as a [`Collector`], so a removed stream leaves no series
//! behind. The library adds the prefix `seqadj_` to every name and the suffix `_total` to counters, and escapes
//! label values. The names, labels and types are a stable interface, which `docs/http.md` lists.

use std::fmt;
use std::sync::Arc;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{
    DescriptorEncoder, EncodeLabelSet, EncodeMetric, NoLabelSet, prometheus_text,
};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::{MetricType, TypedMetric};
use prometheus_client::registry::Registry;

use super::HttpState;
use super::reply::HttpError;
use crate::daemon::alarm::AlarmKind;
use crate::daemon::clock;
use crate::daemon::status::{DaemonMetrics, LAG_BUCKETS_SECONDS, StreamOverview, WorkerMetrics};
use crate::record::Record;

/// A metric that has one series for each stream, with the label `stream`.
struct StreamMetric<T> {
    /// The name, without the prefix and without `_total`.
    name: &'static str,
    help: &'static str,
    value: fn(&StreamOverview) -> T,
}

/// The counters of each stream. They are part of its checkpoint, so they continue across restarts.
const STREAM_COUNTERS: [StreamMetric<u64>; 9] = [
    StreamMetric { name: "epochs", help: "Epochs estimated.", value: |stream| stream.counts.epochs },
    StreamMetric { name: "observations", help: "Values tested.", value: |stream| stream.counts.observations },
    StreamMetric { name: "rejected", help: "Values rejected.", value: |stream| stream.counts.rejected },
    StreamMetric {
        name: "refused",
        help: "Values and timestamps that could not be used.",
        value: |stream| stream.counts.refused + stream.counts.wild,
    },
    StreamMetric { name: "slips", help: "Slips detected.", value: |stream| stream.counts.slips },
    StreamMetric { name: "resets", help: "Resets of the estimate.", value: |stream| stream.counts.resets },
    StreamMetric { name: "gaps", help: "Jumps in time.", value: |stream| stream.counts.gaps },
    StreamMetric {
        name: "late_rows",
        help: "Rows that arrived after their epoch had closed.",
        value: |stream| stream.counts.late,
    },
    StreamMetric { name: "repeated_rows", help: "Duplicate rows.", value: |stream| stream.counts.repeated },
];

/// The gauges of each stream. A stream has no series while its value is unknown or not finite.
const STREAM_GAUGES: [StreamMetric<Option<f64>>; 7] = [
    StreamMetric {
        name: "test_statistic",
        help: "Overall test statistic of the latest epoch.",
        value: |stream| latest_record(stream)?.overall_test().statistic,
    },
    StreamMetric {
        name: "test_critical",
        help: "Critical value of the latest epoch's overall test.",
        value: |stream| latest_record(stream)?.overall_test().critical,
    },
    StreamMetric {
        name: "window_test_ratio",
        help: "Overall test statistic of the window divided by its critical value (above 1 fails).",
        value: |stream| {
            let test = latest_record(stream)?.window()?.overall_test;
            Some(test.statistic? / test.critical?)
        },
    },
    StreamMetric {
        name: "variance_factor",
        help: "Weighted sum of squared residuals divided by the redundancy.",
        value: |stream| stream.counts.variance_factor(),
    },
    StreamMetric {
        name: "rejection_rate",
        help: "Moving average of the fraction of values that were rejected.",
        value: |stream| Some(stream.rejection_rate),
    },
    StreamMetric {
        name: "observation_age_seconds",
        help: "Time since an observation was last used.",
        value: |stream| stream.used_at.map(clock::seconds_since),
    },
    StreamMetric {
        name: "epoch_lag_seconds",
        help: "Time since the latest epoch, for streams with calendar times.",
        value: |stream| {
            let time = latest_record(stream)?.time();
            time.is_calendar().then(|| clock::now() as f64 / 1e3 - time.seconds())
        },
    },
];

fn latest_record(stream: &StreamOverview) -> Option<&Record> {
    stream.latest.as_ref()?.record()
}

/// A copy of the status cache, taken for one scrape so that encoding holds no lock.
#[derive(Debug)]
struct MetricsSnapshot {
    daemon: DaemonMetrics,
    /// The name and the overview of each stream.
    streams: Vec<(Arc<str>, StreamOverview)>,
}

impl Collector for MetricsSnapshot {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        self.encode_daemon(&mut encoder)?;
        self.encode_lag_histogram(&mut encoder)?;
        self.encode_alarm_sinks(&mut encoder)?;
        if let Some(worker) = &self.daemon.worker {
            encode_worker(&mut encoder, worker)?;
        }
        self.encode_streams(&mut encoder)?;
        self.encode_raised_alarms(&mut encoder)
    }
}

impl MetricsSnapshot {
    fn encode_daemon(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let daemon = &self.daemon;
        let healthy = ConstGauge::new(u64::from(daemon.problem.is_none()));
        encode_single(encoder, "healthy", "1 while the daemon can store its input, otherwise 0.", healthy)?;
        encode_single(encoder, "streams", "Number of streams.", ConstGauge::new(self.streams.len()))?;
        encode_single(
            encoder,
            "rows",
            "Rows accepted, including duplicates.",
            ConstCounter::new(daemon.rows),
        )?;
        let help = "Rows that could not be parsed or were refused.";
        encode_single(encoder, "bad_rows", help, ConstCounter::new(daemon.bad_rows))?;
        let help = "Bytes in use in the database, or in a worker's journals.";
        encode_single(encoder, "stored_bytes", help, ConstGauge::new(daemon.stored_bytes))
    }

    fn encode_lag_histogram(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let DaemonMetrics { lag_counts, lag_sum_seconds, .. } = self.daemon;
        let upper_bounds = LAG_BUCKETS_SECONDS.into_iter().chain([f64::INFINITY]);
        let buckets = Vec::from_iter(upper_bounds.zip(lag_counts));
        let help = "Time from the decoding of a row until it is stored and published.";
        let mut histogram = encoder.encode_descriptor("lag_seconds", help, None, MetricType::Histogram)?;
        histogram.encode_histogram::<NoLabelSet>(lag_sum_seconds, lag_counts.iter().sum(), &buckets, None)
    }

    /// Encodes the delivery metrics of the webhook and the alarm handler, which the label `taker` names.
    fn encode_alarm_sinks(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let sinks = &self.daemon.sinks;
        let waiting = sinks.iter().map(|sink| ([("taker", sink.name)], ConstGauge::new(sink.waiting)));
        encode_labelled(encoder, "alarms_waiting", "Alarms that are not yet delivered.", waiting)?;
        let failures = sinks.iter().map(|sink| ([("taker", sink.name)], ConstCounter::new(sink.failures)));
        encode_labelled(encoder, "alarm_failures", "Failed attempts to deliver an alarm.", failures)
    }

    fn encode_streams(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let streams = || self.streams.iter().map(|(name, stream)| ([("stream", &**name)], stream));
        for StreamMetric { name, help, value } in STREAM_COUNTERS {
            let series = streams().map(|(labels, stream)| (labels, ConstCounter::new(value(stream))));
            encode_labelled(encoder, name, help, series)?;
        }
        for StreamMetric { name, help, value } in STREAM_GAUGES {
            let series = streams().filter_map(|(labels, stream)| {
                let value = value(stream).filter(|value| value.is_finite())?;
                Some((labels, ConstGauge::new(value)))
            });
            encode_labelled(encoder, name, help, series)?;
        }
        Ok(())
    }

    fn encode_raised_alarms(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let mut series = Vec::new();
        for (name, stream) in &self.streams {
            for kind in AlarmKind::ALL {
                let raised = stream.alarms.iter().filter(|alarm| alarm.kind == kind).count();
                if raised > 0 {
                    series.push(([("stream", &**name), ("kind", kind.as_str())], ConstGauge::new(raised)));
                }
            }
        }
        encode_labelled(
            encoder,
            "alarms",
            "Alarms that are raised. A series is absent if there are none.",
            series,
        )
    }
}

/// Encodes the metrics that only a worker on a broker has.
fn encode_worker(encoder: &mut DescriptorEncoder<'_>, worker: &WorkerMetrics) -> fmt::Result {
    let help = "Messages that were copied to the dead-letter queue.";
    encode_single(encoder, "set_aside", help, ConstCounter::new(worker.dead_letters))?;
    let help = "Unprocessed messages in each partition that this worker owns.";
    let series = worker
        .waiting
        .iter()
        .map(|(&partition, &messages)| ([("partition", partition)], ConstGauge::new(messages)));
    encode_labelled(encoder, "messages_waiting", help, series)
}

/// Encodes a metric that has one series and no labels.
fn encode_single(
    encoder: &mut DescriptorEncoder<'_>,
    name: &str,
    help: &str,
    metric: impl EncodeMetric,
) -> fmt::Result {
    metric.encode(encoder.encode_descriptor(name, help, None, metric.metric_type())?)
}

/// Encodes a metric from the labels and the value of each of its series. Its help and type are written even
/// if there is no series.
fn encode_labelled<Labels: EncodeLabelSet, Metric: EncodeMetric + TypedMetric>(
    encoder: &mut DescriptorEncoder<'_>,
    name: &str,
    help: &str,
    series: impl IntoIterator<Item = (Labels, Metric)>,
) -> fmt::Result {
    let mut family = encoder.encode_descriptor(name, help, None, Metric::TYPE)?;
    for (labels, metric) in series {
        metric.encode(family.encode_family(&labels)?)?;
    }
    Ok(())
}

/// Handles `GET /metrics`.
pub(super) async fn scrape(State(state): State<Arc<HttpState>>) -> Result<Response, HttpError> {
    let encode = |state: &HttpState| {
        let streams = state.status_cache.overviews();
        let daemon = state.status_cache.lock().metrics.clone();
        let mut registry = Registry::with_prefix("seqadj");
        registry.register_collector(Box::new(MetricsSnapshot { daemon, streams }));
        let mut text = String::new();
        prometheus_text::encode(&mut text, &registry)
            .map_err(|error| HttpError::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
        Ok(([(header::CONTENT_TYPE, prometheus_text::CONTENT_TYPE)], text).into_response())
    };
    state.run_blocking(encode).await
}
