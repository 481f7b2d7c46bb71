//! What needs a person's attention.

use std::fmt;
use std::sync::Arc;

use serde::{Serialize, Serializer};

use crate::base::error::quoted;
use crate::base::time::Time;
use crate::persist::codec::stored;
use crate::record::Event;

/// What an [`Alarm`] is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AlarmKind {
    /// A slip was found. It clears after some calm epochs.
    Slip,
    /// The estimate was reset. It clears likewise.
    Reset,
    /// An estimate is beyond a limit.
    Limit,
    /// The overall test over the window fails.
    Drift,
    /// No observation has been used for too long.
    Silent,
    /// Too many values are being rejected.
    Rejections,
}
stored!(enum AlarmKind { 0: Slip, 1: Reset, 2: Limit, 3: Drift, 4: Silent, 5: Rejections });

impl AlarmKind {
    pub(super) const ALL: [Self; 6] =
        [Self::Slip, Self::Reset, Self::Limit, Self::Drift, Self::Silent, Self::Rejections];

    /// Its name in the output.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Slip => "slip",
            Self::Reset => "reset",
            Self::Limit => "limit",
            Self::Drift => "drift",
            Self::Silent => "silent",
            Self::Rejections => "rejections",
        }
    }
}

impl Serialize for AlarmKind {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

/// The raising or the clearing of an alarm. For one stream, kind and subject the two take turns.
/// Its `Display` is a sentence for a log.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Alarm {
    /// It counts up over all streams and restarts, so a receiver can drop one that it gets twice.
    pub id: u64,
    /// The stream's name.
    pub stream: Arc<str>,
    /// What it is about.
    pub kind: AlarmKind,
    /// The parameter, observation or group concerned.
    pub subject: Option<Arc<str>>,
    /// False when it is cleared.
    pub raised: bool,
    /// The time of the stream's latest epoch.
    pub time: Option<Time>,
    /// When the daemon noted it.
    pub at: Time,
    /// What happened, in words.
    pub message: String,
    /// The event behind it, with its sizes and tests.
    pub event: Option<Event>,
}
stored!(Alarm { id, stream, kind, subject, raised, time, at, message, event });

impl fmt::Display for Alarm {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = if self.raised { "raised" } else { "cleared" };
        write!(out, "alarm {verb}: stream {}: {}", quoted(&*self.stream), self.message)
    }
}
