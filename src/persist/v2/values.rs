//! The small values of a version-2 checkpoint: byte strings, times, and records and events.

use std::fmt;

use serde::de::Visitor;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Checked, Inconsistency};
use crate::base::time::Time;
use crate::persist::codec::{Reader, Stored, sealed};
use crate::persist::envelope::BlobKind;
use crate::record::{Event, Record};

/// Bytes that are stored as one MessagePack `bin` value, and not as an array of integers.
#[derive(Debug, Clone, Default, PartialEq)]
pub(in crate::persist) struct BytesV2(pub Vec<u8>);

impl Serialize for BytesV2 {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for BytesV2 {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct BytesVisitor;

        impl Visitor<'_> for BytesVisitor {
            type Value = BytesV2;

            fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.write_str("bytes")
            }

            fn visit_bytes<E>(self, bytes: &[u8]) -> Result<BytesV2, E> {
                Ok(BytesV2(bytes.to_vec()))
            }
        }
        deserializer.deserialize_bytes(BytesVisitor)
    }
}

/// A time stamp. An integer is a calendar time, and a floating-point number is plain seconds.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(untagged)]
pub(in crate::persist) enum TimeV2 {
    /// Nanoseconds since 1970, with every leap second counted.
    Calendar(i64),
    Seconds(f64),
}

impl From<Time> for TimeV2 {
    fn from(time: Time) -> Self {
        if time.is_calendar() { Self::Calendar(time.bits() as i64) } else { Self::Seconds(time.seconds()) }
    }
}

impl From<TimeV2> for Time {
    fn from(time: TimeV2) -> Self {
        match time {
            TimeV2::Calendar(nanoseconds) => Self::from_bits(true, nanoseconds as u64),
            TimeV2::Seconds(seconds) => Self::from_seconds(seconds),
        }
    }
}

/// A record, as a blob of the kind [`BlobKind::Records`]. That format has a version of its own.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct RecordV2(BytesV2);

impl RecordV2 {
    pub(in crate::persist) fn save(record: &Record) -> Self {
        Self(BytesV2(sealed(BlobKind::Records, record)))
    }

    pub(super) fn load(&self) -> Checked<Record> {
        unseal(BlobKind::Records, &self.0).ok_or(Inconsistency("last record"))
    }
}

/// An event, as a blob of the kind [`BlobKind::Event`]. That format has a version of its own.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct EventV2(BytesV2);

impl EventV2 {
    pub(in crate::persist) fn save_all(events: &[Event]) -> Vec<Self> {
        events.iter().map(|event| Self(BytesV2(sealed(BlobKind::Event, event)))).collect()
    }

    pub(super) fn load_all(events: &[Self]) -> Checked<Vec<Event>> {
        events.iter().map(|event| unseal(BlobKind::Event, &event.0).ok_or(Inconsistency("events"))).collect()
    }
}

fn unseal<T: Stored>(kind: BlobKind, bytes: &BytesV2) -> Option<T> {
    Reader::unseal(kind, &bytes.0).ok()?.whole(Reader::take).ok()
}

/// Tells serde to leave out a field that has its default value.
pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
