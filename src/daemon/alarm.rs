//! Alarms: the conditions of a stream that need an operator's attention.
//!
//! `alarm_state` derives alarms from a stream's records. They are committed together with those records, and
//! then go to the log, to live subscribers and to the alarm sinks (see `dispatcher`).

use std::fmt;
use std::sync::Arc;

use serde::{Serialize, Serializer};

use crate::base::error::quoted;
use crate::base::time::Time;
use crate::persist::codec::stored;
use crate::record::Event;

/// The condition that an [`Alarm`] reports.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AlarmKind {
    /// A slip (a lasting jump in a parameter or an observation) was detected. The alarm clears after
    /// [`Profile::calm_epochs`](crate::Profile::calm_epochs) epochs without a slip or reset.
    Slip,
    /// The estimate was reset. The alarm clears after [`Profile::calm_epochs`](crate::Profile::calm_epochs)
    /// epochs without a slip or reset.
    Reset,
    /// An estimate is beyond a limit that the model sets.
    Limit,
    /// The overall model test fails over the sliding window of epochs.
    Drift,
    /// No observation has been used for longer than the stream's timeout.
    Silent,
    /// The fraction of rejected values exceeds [`Profile::rejection_rate`](crate::Profile::rejection_rate).
    Rejections,
}
stored!(enum AlarmKind { 0: Slip, 1: Reset, 2: Limit, 3: Drift, 4: Silent, 5: Rejections });

impl AlarmKind {
    pub(super) const ALL: [Self; 6] =
        [Self::Slip, Self::Reset, Self::Limit, Self::Drift, Self::Silent, Self::Rejections];

    /// Returns the name of this kind in JSON, logs and metrics.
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

/// The raising or the clearing of an alarm.
///
/// For each combination of stream, kind and subject, raising and clearing alternate. `Display` writes a
/// sentence for a log.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Alarm {
    /// A number that increases over all streams and restarts, so that a receiver can discard duplicates.
    pub id: u64,
    /// The stream's name.
    pub stream: Arc<str>,
    /// The condition that is reported.
    pub kind: AlarmKind,
    /// The parameter, observation or group concerned.
    pub subject: Option<Arc<str>>,
    /// True if the alarm is raised, false if it is cleared.
    pub raised: bool,
    /// The time of the stream's latest epoch.
    pub time: Option<Time>,
    /// The wall-clock time at which the daemon raised or cleared the alarm.
    pub at: Time,
    /// What happened, in words.
    pub message: String,
    /// The event that caused the change, with its estimated sizes and test statistics.
    pub event: Option<Event>,
}
stored!(Alarm { id, stream, kind, subject, raised, time, at, message, event });

impl fmt::Display for Alarm {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = if self.raised { "raised" } else { "cleared" };
        write!(out, "alarm {verb}: stream {}: {}", quoted(&*self.stream), self.message)
    }
}
