//! The serde form of a [`Record`], which is one line of the JSON Lines output, in both directions.
//!
//! A record holds a list of estimates, but its JSON has two maps: `state` for the values and `sd` for their
//! standard deviations. The keys of the two can differ (`lat` has its standard deviation under `north`), so
//! the entries correspond by position. `bias` and `sd_bias` are a second such pair. `cov` has a map for
//! each estimate but the last, with its covariances with the later ones. The other parts of a record derive their
//! serde form.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use serde::de::{self, MapAccess, Visitor};
use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{
    EpochTests, Estimate, Event, GroupTest, Observation, PairCovariances, Protection, Record, Status, Window,
};
use crate::base::time::Time;
use crate::quality::Test;

impl Serialize for Record {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("time", &self.time)?;
        if let Some(stream) = &self.stream {
            map.serialize_entry("stream", stream)?;
        }
        map.serialize_entry("status", self.status.as_str())?;
        map.serialize_entry("state", &EstimateMap::values(&self.estimates))?;
        map.serialize_entry("sd", &EstimateMap::sds(&self.estimates))?;
        if let Some(covariances) = &self.covariances {
            map.serialize_entry("cov", &CovarianceMap { estimates: &self.estimates, covariances })?;
        }
        if !self.biases.is_empty() {
            map.serialize_entry("bias", &EstimateMap::values(&self.biases))?;
            map.serialize_entry("sd_bias", &EstimateMap::sds(&self.biases))?;
        }
        if let Some(protection) = &self.protection {
            map.serialize_entry("protection", protection)?;
        }
        map.serialize_entry("overall_test", &self.tests.overall)?;
        map.serialize_entry("observations", &self.tests.observations)?;
        map.serialize_entry("groups", &self.tests.groups)?;
        if let Some(window) = self.window() {
            map.serialize_entry("window", window)?;
        }
        map.serialize_entry("events", &self.events)?;
        map.end()
    }
}

/// Serialises either the values or the standard deviations of some estimates as a map.
struct EstimateMap<'a> {
    estimates: &'a [Estimate],
    /// Picks the key and the number of one entry.
    entry: fn(&Estimate) -> (&str, Option<f64>),
}

impl<'a> EstimateMap<'a> {
    fn values(estimates: &'a [Estimate]) -> Self {
        Self { estimates, entry: |estimate| (&estimate.name, estimate.value) }
    }

    fn sds(estimates: &'a [Estimate]) -> Self {
        Self { estimates, entry: |estimate| (&estimate.sd_name, estimate.sd) }
    }
}

impl Serialize for EstimateMap<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.estimates.iter().map(self.entry))
    }
}

/// Serialises the covariances of some estimates as a map of maps, under the names of the standard deviations.
#[derive(Clone, Copy)]
struct CovarianceMap<'a> {
    estimates: &'a [Estimate],
    covariances: &'a PairCovariances,
}

/// Serialises the covariances of the estimate at position `first` with the later estimates as a map.
struct CovarianceRow<'a> {
    all: CovarianceMap<'a>,
    first: usize,
}

impl Serialize for CovarianceMap<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let row = |first: usize| (&self.estimates[first].sd_name, CovarianceRow { all: *self, first });
        serializer.collect_map((0..self.estimates.len().saturating_sub(1)).map(row))
    }
}

impl Serialize for CovarianceRow<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let CovarianceMap { estimates, covariances } = self.all;
        let entry = |second: usize| (&estimates[second].sd_name, covariances.get(self.first, second));
        serializer.collect_map((self.first + 1..estimates.len()).map(entry))
    }
}

/// The fields of a serialised record. Those that the output can leave out are optional.
#[derive(Deserialize)]
#[serde(expecting = "the record of an epoch")]
struct RecordFields {
    time: Time,
    stream: Option<Arc<str>>,
    status: Status,
    state: NumberMap,
    sd: NumberMap,
    cov: Option<OrderedMap<NumberMap>>,
    #[serde(default)]
    bias: NumberMap,
    #[serde(default)]
    sd_bias: NumberMap,
    protection: Option<Protection>,
    overall_test: Test,
    observations: Vec<Observation>,
    groups: Vec<GroupTest>,
    window: Option<Window>,
    events: Vec<Event>,
}

impl<'de> Deserialize<'de> for Record {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let fields = RecordFields::deserialize(deserializer)?;
        let estimates = pair_estimates(fields.state, fields.sd)
            .ok_or_else(|| de::Error::custom("`state` and `sd` have different numbers of entries"))?;
        let biases = pair_estimates(fields.bias, fields.sd_bias)
            .ok_or_else(|| de::Error::custom("`bias` and `sd_bias` have different numbers of entries"))?;
        let incomplete =
            || de::Error::custom("`cov` must have each pair of the names in `sd`, in their order");
        let covariances =
            fields.cov.map(|rows| pair_covariances(&rows, &estimates).ok_or_else(incomplete)).transpose()?;
        Ok(Self {
            time: fields.time,
            stream: fields.stream,
            status: fields.status,
            estimates,
            covariances,
            biases,
            bias_columns: None,
            tests: EpochTests {
                overall: fields.overall_test,
                observations: fields.observations,
                groups: fields.groups,
            },
            window: fields.window.map(Into::into),
            protection: fields.protection,
            events: fields.events,
            is_between_samples: false,
        })
    }
}

/// Pairs values and standard deviations by position. Returns `None` if their numbers differ.
fn pair_estimates(values: NumberMap, sds: NumberMap) -> Option<Vec<Estimate>> {
    if values.0.len() != sds.0.len() {
        return None;
    }
    let pairs = values.0.into_iter().zip(sds.0);
    Some(pairs.map(|((name, value), (sd_name, sd))| Estimate { name, sd_name, value, sd }).collect())
}

/// Reads the `rows` of `cov`. Returns `None` unless they hold each pair of the `estimates`, in their order.
fn pair_covariances(rows: &OrderedMap<NumberMap>, estimates: &[Estimate]) -> Option<PairCovariances> {
    let is_complete = rows.0.len() == estimates.len().saturating_sub(1)
        && rows.0.iter().enumerate().all(|(first, (name, row))| {
            let later = estimates[first + 1..].iter().map(|estimate| &estimate.sd_name);
            *name == estimates[first].sd_name && row.0.iter().map(|(name, _)| name).eq(later)
        });
    is_complete.then(|| {
        let mut covariances = PairCovariances::default();
        covariances.fill(estimates.len(), |first, second| {
            let (_, row) = &rows.0[first];
            row.0[second - first - 1].1
        });
        covariances
    })
}

/// A map from names to numbers or nulls.
type NumberMap = OrderedMap<Option<f64>>;

/// The entries of a map from names to values, in the order of the input.
///
/// A repeated name is kept, because an epoch can have several observations of the same name.
#[derive(Default)]
struct OrderedMap<T>(Vec<(Arc<str>, T)>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for OrderedMap<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(OrderedMapVisitor(PhantomData))
    }
}

struct OrderedMapVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for OrderedMapVisitor<T> {
    type Value = OrderedMap<T>;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a map from names to numbers")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<OrderedMap<T>, A::Error> {
        let mut entries = Vec::new();
        while let Some(entry) = map.next_entry()? {
            entries.push(entry);
        }
        Ok(OrderedMap(entries))
    }
}

/// Serialises [`Event::size`] or [`Event::sd`] as a map.
pub(super) fn serialize_sizes<S: Serializer>(
    sizes: &[(Arc<str>, f64)],
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_map(sizes.iter().map(|(name, size)| (name, size)))
}

/// Deserialises [`Event::size`] or [`Event::sd`]. A null, which is how JSON writes any number that is not
/// finite, becomes NaN.
pub(super) fn deserialize_sizes<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Vec<(Arc<str>, f64)>, D::Error> {
    let OrderedMap(entries) = NumberMap::deserialize(deserializer)?;
    Ok(entries.into_iter().map(|(name, size)| (name, size.unwrap_or(f64::NAN))).collect())
}
