//! Flattens records, events and summaries into named fields, and compares these with the stored ones.
//!
//! The fields are read through accessors and not through `Serialize`, so that the stored output does not
//! depend on the JSON format, and a field that a later release adds does not disturb it.

use indexmap::IndexMap;
use seqadj::{Estimate, Estimator, Event, Record, Summary, Test};
use serde_json::{Map, Value, json};

/// The difference that counts as rounding, relative to a number's scale. The scale of an estimate or a
/// residual is its standard deviation, and that of a standard deviation or a bound is the number itself.
pub const TOLERANCE: f64 = 1e-6;
/// A jump that precedes a point's first observation cannot be detected. Its minimal detectable slip is then
/// missing, or is a quotient of rounding errors above this size, whose digits mean nothing.
const MEANINGLESS_MDS_METRES: f64 = 1e10;
/// The smallest scale, relative to the number. This leaves a number with a tiny standard deviation,
/// such as a longitude or a constrained parameter, about fifty units in its last place.
const MIN_RELATIVE_SCALE: f64 = 1e-8;
/// The length of a degree on the Earth, roughly. Latitude and longitude have standard deviations in metres.
const METRES_PER_DEGREE: f64 = 111_000.0;

/// Most records of an inertial model only carry the state on to the next IMU row. To keep the files small,
/// only one in this many of those is stored with all fields; the others keep their time and status.
const PREDICTION_STRIDE: usize = 8;
/// The number of entries after a checkpoint that are stored with all fields in any case.
const COMPLETE_AFTER_CHECKPOINT: usize = 12;
/// The number of fields that an abridged record keeps: those up to its status.
const ABRIDGED_FIELDS: usize = 4;

enum Field {
    /// A text, count, flag or missing number, which must be equal.
    Exact(Value),
    /// A number, which must agree within `TOLERANCE` times its scale.
    Number { value: f64, scale: f64 },
}

/// One record, event or summary that the code under test has put out.
pub struct Entry {
    /// The index of the input step that put it out.
    step: usize,
    /// Whether it is a record without observations or events.
    is_prediction: bool,
    fields: IndexMap<String, Field>,
}

/// An [`Entry`] as it was recorded.
pub struct StoredEntry {
    pub step: usize,
    is_abridged: bool,
    fields: Map<String, Value>,
}

impl StoredEntry {
    /// Makes the estimates of a network's `point` undetermined, if this record precedes the time `seconds`.
    pub fn clear_point_before(&mut self, point: &str, seconds: f64) {
        if self.fields["time"].as_str().unwrap().parse::<f64>().unwrap() < seconds {
            let prefixes = [format!("state.{point}."), format!("state.sd.{point}.")];
            for (name, value) in &mut self.fields {
                if prefixes.iter().any(|prefix| name.starts_with(prefix)) {
                    *value = Value::Null;
                }
            }
        }
    }
}

impl Entry {
    fn new(step: usize, kind: &str) -> Self {
        let mut entry = Self { step, is_prediction: false, fields: IndexMap::new() };
        entry.exact("entry", kind);
        entry
    }

    pub fn of_record(step: usize, record: &Record) -> Self {
        let mut entry = Self::new(step, "record");
        entry.is_prediction = record.observations().is_empty() && record.events().is_empty();
        entry.exact("time", record.time().to_string());
        entry.exact("stream", record.stream());
        entry.exact("status", record.status().as_str());
        entry.estimates("state", record.estimates());
        entry.estimates("bias", record.biases());
        if let Some(protection) = record.protection() {
            entry.positive("hpl", protection.hpl);
            entry.positive("vpl", protection.vpl);
        }
        entry.test("overall", record.overall_test());
        for observation in record.observations() {
            let id = &observation.id;
            entry.number(&format!("{id}.residual"), observation.residual, observation.sd.unwrap_or(1.0));
            entry.positive(&format!("{id}.sd"), observation.sd);
            entry.statistic(&format!("{id}.w"), observation.w);
            entry.positive(&format!("{id}.mdb"), observation.mdb);
            // The ratio is a square root, which magnifies rounding near zero, so its square is compared.
            entry.statistic(&format!("{id}.bnr²"), observation.bnr.map(|bnr| bnr * bnr));
            entry.exact(&format!("{id}.rejected"), observation.rejected);
        }
        for group in record.groups() {
            entry.test(&format!("group.{}", group.id), group.test);
        }
        if let Some(window) = record.window() {
            entry.exact("window.epochs", window.epochs);
            entry.test("window", window.overall_test);
            for slip in &window.detectable {
                entry.positive(&format!("mds.{}.{}", slip.cause, slip.id), slip.mds);
            }
        }
        for event in record.events() {
            entry.event(event);
        }
        entry
    }

    pub fn of_event(step: usize, event: &Event) -> Self {
        let mut entry = Self::new(step, "event");
        entry.exact("time", event.time.map(|time| time.to_string()));
        entry.event(event);
        entry
    }

    /// Returns the final summary, with the covariances of neighbouring estimates, which no record holds.
    pub fn of_summary(step: usize, summary: &Summary, estimator: &Estimator) -> Self {
        let mut entry = Self::new(step, "summary");
        let record = estimator.record().unwrap();
        entry.exact("time", record.time().to_string());
        for (name, count) in [
            ("epochs", summary.epochs),
            ("observations", summary.observations),
            ("rejected", summary.rejected),
            ("outliers", summary.outliers),
            ("slips", summary.slips),
            ("drifts", summary.drifts),
            ("limits", summary.limits),
            ("resets", summary.resets),
            ("refused", summary.refused),
            ("wild", summary.wild),
            ("late", summary.late),
            ("repeated", summary.repeated),
            ("stale", summary.stale),
            ("gaps", summary.gaps),
            ("redundancy", summary.redundancy),
        ] {
            entry.exact(name, count);
        }
        entry.statistic("sum_of_squares", Some(summary.sum_of_squares));
        for diagnosis in &summary.diagnoses {
            entry.positive(&format!("diagnosis.{}.scale", diagnosis.id), diagnosis.scale);
            entry.statistic(&format!("diagnosis.{}.correlation", diagnosis.id), diagnosis.correlation);
        }
        for pair in record.estimates().windows(2) {
            let (first, second) = (&pair[0].name, &pair[1].name);
            let scale = pair[0].sd.unwrap_or(1.0) * pair[1].sd.unwrap_or(1.0);
            entry.number(&format!("covariance.{first}.{second}"), estimator.covariance(first, second), scale);
        }
        entry
    }

    fn estimates(&mut self, prefix: &str, estimates: &[Estimate]) {
        for estimate in estimates {
            let sd_per_unit = if matches!(&*estimate.name, "lat" | "lon") { METRES_PER_DEGREE } else { 1.0 };
            let scale = estimate.sd.unwrap_or(1.0) / sd_per_unit;
            self.number(&format!("{prefix}.{}", estimate.name), estimate.value, scale);
            self.positive(&format!("{prefix}.sd.{}", estimate.sd_name), estimate.sd);
        }
    }

    fn test(&mut self, prefix: &str, test: Test) {
        self.statistic(&format!("{prefix}.statistic"), test.statistic);
        self.exact(&format!("{prefix}.dof"), test.dof);
        self.positive(&format!("{prefix}.critical"), test.critical);
    }

    /// Adds every field of an event except its message, whose wording may change.
    fn event(&mut self, event: &Event) {
        self.exact("event.kind", json!(event.kind));
        self.exact("event.time", event.time.map(|time| time.to_string()));
        self.exact("event.stream", event.stream.as_deref());
        self.exact("event.id", event.id.as_deref());
        self.exact("event.cause", json!(event.cause));
        self.exact("event.raised", event.raised);
        self.exact("event.onset", event.onset.map(|time| time.to_string()));
        for (index, (id, size)) in event.size.iter().enumerate() {
            self.number(&format!("event.size.{id}"), Some(*size), event.sd.get(index).map_or(1.0, |sd| sd.1));
        }
        for (id, sd) in &event.sd {
            self.positive(&format!("event.sd.{id}"), Some(*sd));
        }
        self.statistic("event.statistic", event.statistic);
        self.positive("event.critical", event.critical);
        self.exact("event.alternatives", Vec::from_iter(event.alternatives.iter().map(|name| &**name)));
        self.exact("event.source", event.source.as_deref());
        self.exact("event.line", event.line);
    }

    /// Adds a number that is its own scale, such as a standard deviation.
    fn positive(&mut self, name: &str, value: Option<f64>) {
        self.number(name, value, value.unwrap_or(0.0).abs());
    }

    /// Adds a dimensionless number, whose scale is at least 1.
    fn statistic(&mut self, name: &str, value: Option<f64>) {
        self.number(name, value, value.unwrap_or(0.0).abs().max(1.0));
    }

    fn number(&mut self, name: &str, value: Option<f64>, scale: f64) {
        match value {
            Some(value) if value.is_finite() && scale.is_finite() => {
                self.push(name, Field::Number { value, scale: scale.max(MIN_RELATIVE_SCALE * value.abs()) });
            }
            other => self.exact(name, other.map(|value| value.to_string())),
        }
    }

    fn exact(&mut self, name: &str, value: impl Into<Value>) {
        self.push(name, Field::Exact(value.into()));
    }

    /// Adds a field. A name that is taken, as by a second event in one record, gets primes to make it unique.
    fn push(&mut self, name: &str, field: Field) {
        let mut name = name.to_owned();
        while self.fields.contains_key(&name) {
            name.push('\'');
        }
        self.fields.insert(name, field);
    }
}

impl Field {
    /// Returns the value to store. A number is rounded, with an error of at most 5 % of its tolerance.
    fn to_stored(&self) -> Value {
        match *self {
            Self::Exact(ref value) => value.clone(),
            Self::Number { value, scale: 0.0 } => value.into(),
            Self::Number { value, scale } => {
                let decimals = (-(0.1 * TOLERANCE * scale).log10()).ceil().max(0.0) as usize;
                format!("{value:.decimals$}").parse::<f64>().unwrap().into()
            }
        }
    }

    /// Returns whether this field, as a minimal detectable slip, says that no slip can be detected.
    fn is_undetectable(&self) -> bool {
        match *self {
            Self::Exact(ref value) => value.is_null(),
            Self::Number { value, .. } => value > MEANINGLESS_MDS_METRES,
        }
    }

    /// Returns this field's value as text if it differs from the stored value by more than rounding.
    fn mismatch(&self, stored: &Value, tolerance: f64) -> Option<String> {
        match *self {
            Self::Exact(ref value) => (value != stored).then(|| value.to_string()),
            Self::Number { value, scale } => {
                let tolerance = tolerance * scale;
                let agrees = stored.as_f64().is_some_and(|stored| (value - stored).abs() <= tolerance);
                (!agrees).then(|| format!("{value:?} (tolerance {tolerance:.1e})"))
            }
        }
    }
}

/// Formats entries as JSON lines. `checkpoints` holds the number of input steps before each checkpoint.
pub fn to_lines(entries: &[Entry], checkpoints: &[usize]) -> Vec<Value> {
    let firsts = Vec::from_iter(checkpoints.iter().map(|&cut| entries.partition_point(|it| it.step < cut)));
    let line = |(index, entry): (usize, &Entry)| {
        let follows_checkpoint =
            firsts.iter().any(|&first| (first..first + COMPLETE_AFTER_CHECKPOINT).contains(&index));
        let is_abridged =
            entry.is_prediction && !follows_checkpoint && !index.is_multiple_of(PREDICTION_STRIDE);
        let kept = if is_abridged { &entry.fields[..ABRIDGED_FIELDS] } else { &entry.fields[..] };
        let fields = Map::from_iter(kept.iter().map(|(name, field)| (name.clone(), field.to_stored())));
        json!({ "step": entry.step, "abridged": is_abridged, "fields": fields })
    };
    entries.iter().enumerate().map(line).collect()
}

pub fn from_lines(lines: &[String]) -> Vec<StoredEntry> {
    let parse = |line: &String| {
        let mut line: Value = serde_json::from_str(line).unwrap();
        StoredEntry {
            step: line["step"].as_u64().unwrap() as usize,
            is_abridged: line["abridged"].as_bool().unwrap(),
            fields: std::mem::take(line["fields"].as_object_mut().unwrap()),
        }
    };
    lines.iter().map(parse).collect()
}

/// Panics at the first entry that differs from the stored one, and lists that entry's differences.
pub fn assert_agree(context: &str, found: &[Entry], expected: &[StoredEntry]) {
    assert_agree_within(TOLERANCE, context, found, expected);
}

/// Does the same as [`assert_agree`], with another tolerance.
pub fn assert_agree_within(tolerance: f64, context: &str, found: &[Entry], expected: &[StoredEntry]) {
    for (found, expected) in found.iter().zip(expected) {
        let differences = differences(found, expected, tolerance);
        assert!(
            differences.is_empty(),
            "{context}: the {} at time {} (input step {}) has {} differences:\n  {}",
            expected.fields["entry"],
            expected.fields["time"],
            expected.step,
            differences.len(),
            differences[..differences.len().min(15)].join("\n  ")
        );
    }
    assert_eq!(found.len(), expected.len(), "{context}: the number of records, events and summaries");
}

/// Returns whether `name` is the minimal detectable slip of a coordinate, or of its rate, for an onset at which
/// the point had not joined.
fn is_meaningless_mds(name: &str, expected: &StoredEntry) -> bool {
    let of_coordinate = expected.fields.get(name.trim_end_matches("_rate")).and_then(Value::as_f64);
    name.starts_with("mds.") && of_coordinate > Some(MEANINGLESS_MDS_METRES)
}

fn differences(found: &Entry, expected: &StoredEntry, tolerance: f64) -> Vec<String> {
    let mut differences = Vec::new();
    if found.step != expected.step {
        differences.push(format!("input step: found {}, expected {}", found.step, expected.step));
    }
    if expected.is_abridged && !found.is_prediction {
        differences.push("expected a record without observations or events".into());
    }
    let fields = if expected.is_abridged { &found.fields[..ABRIDGED_FIELDS] } else { &found.fields[..] };
    for (name, field) in fields {
        match expected.fields.get(name) {
            Some(_) if is_meaningless_mds(name, expected) && field.is_undetectable() => {}
            Some(stored) => {
                let mismatch = field.mismatch(stored, tolerance);
                differences.extend(mismatch.map(|value| format!("{name}: found {value}, expected {stored}")));
            }
            None => differences.push(format!("{name}: found {}, expected no such field", field.to_stored())),
        }
    }
    let names = Vec::from_iter(fields.iter().map(|(name, _)| name));
    if !names.iter().copied().eq(expected.fields.keys()) {
        for (name, stored) in expected.fields.iter().filter(|(name, _)| !names.contains(name)) {
            differences.push(format!("{name}: found no such field, expected {stored}"));
        }
        if differences.is_empty() {
            let order = Vec::from_iter(expected.fields.keys());
            differences.push(format!("order of the fields: found {names:?}, expected {order:?}"));
        }
    }
    differences
}

#[test]
fn a_difference_beyond_rounding_is_reported_with_its_field() {
    let entry = |value: f64, status: &str| {
        let mut entry = Entry::new(3, "record");
        entry.exact("status", status);
        entry.number("state.x", Some(value), 0.5);
        entry
    };
    let stored = from_lines(&[to_lines(&[entry(10.0, "ok")], &[])[0].to_string()]);
    assert_eq!(differences(&entry(10.000_000_4, "ok"), &stored[0], TOLERANCE), [""; 0]);
    assert_eq!(
        differences(&entry(10.000_000_6, "reset"), &stored[0], TOLERANCE),
        [
            "status: found \"reset\", expected \"ok\"",
            "state.x: found 10.0000006 (tolerance 5.0e-7), expected 10.0"
        ]
    );
    assert_eq!(differences(&Entry::new(4, "record"), &stored[0], TOLERANCE).len(), 3);
}
