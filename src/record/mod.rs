//! What comes out: a record for each epoch, and events.

#[cfg(feature = "pipeline")]
mod copy;
mod event;
mod input;
mod window;

use std::fmt;
use std::sync::Arc;

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use crate::base::time::Time;
use crate::quality::Test;
pub use event::{Cause, Event, EventKind};
pub use input::Input;
pub use window::{Detectable, Window};

/// How an epoch went: the first of these that applies.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Status {
    /// The data do not yet determine every parameter.
    Undetermined,
    /// The estimate now follows values that it had been rejecting.
    Reset,
    /// Something was rejected, or a slip was taken up.
    Adapted,
    /// Nothing was observed.
    Predicted,
    /// Everything observed was used.
    Ok,
}

impl Status {
    /// Its name in the output.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Undetermined => "undetermined",
            Self::Reset => "reset",
            Self::Adapted => "adapted",
            Self::Predicted => "predicted",
            Self::Ok => "ok",
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(self.as_str())
    }
}

/// One quantity after the update.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Estimate {
    /// The name of the value.
    pub name: Arc<str>,
    /// The name of its sd, which differs where the unit does: `lat` has its sd under `north`, in metres.
    pub sd_name: Arc<str>,
    /// `None` while the data do not determine it.
    pub value: Option<f64>,
    /// Its standard deviation.
    pub sd: Option<f64>,
}

/// One observed value as it arrived. What cannot be computed is `None`.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Observation {
    /// Its name.
    pub id: Arc<str>,
    /// Observed minus predicted.
    pub residual: Option<f64>,
    /// The sd of that residual.
    pub sd: Option<f64>,
    /// The w-test statistic, a unit normal if there is no fault.
    pub w: Option<f64>,
    /// The minimal detectable bias.
    pub mdb: Option<f64>,
    /// The bias-to-noise ratio: the effect of a fault of one mdb on the state, in sds.
    pub bnr: Option<f64>,
    /// Whether it was left out. Among many reflections, a rejected range keeps a small weight.
    pub rejected: bool,
    /// The index of its row in the epoch, and of its column in the model.
    #[serde(skip)]
    pub(crate) cell: (usize, usize),
}

impl Observation {
    /// With nothing computed yet.
    pub(crate) fn called(id: &Arc<str>) -> Self {
        let (residual, sd, w, mdb, bnr) = Default::default();
        Self { id: id.clone(), residual, sd, w, mdb, bnr, rejected: false, cell: (0, 0) }
    }
}

/// The test of a group of observations, such as a whole fix.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct GroupTest {
    /// The group's name.
    pub id: Arc<str>,
    /// The outcome.
    #[serde(flatten)]
    pub test: Test,
}

/// How far the position may be off, in metres, through noise and one fault that the tests may miss.
/// A level is `None` while the position rests on a value that nothing checks.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Protection {
    /// The horizontal protection level.
    pub hpl: Option<f64>,
    /// The vertical one.
    pub vpl: Option<f64>,
}

/// The result of one epoch. It serialises as the epoch record of the JSON Lines output.
#[derive(Debug, Clone, PartialEq)]
pub struct Record {
    pub(crate) time: Time,
    pub(crate) stream: Option<Arc<str>>,
    pub(crate) status: Status,
    pub(crate) estimates: Vec<Estimate>,
    pub(crate) biases: Vec<Estimate>,
    pub(crate) tests: Tests,
    pub(crate) window: Option<Window>,
    pub(crate) protection: Option<Protection>,
    pub(crate) events: Vec<Event>,
    /// Whether its time lies between two rows of an IMU.
    pub(crate) is_between_rows: bool,
}

/// The tests of an epoch as it arrived.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Tests {
    pub overall: Test,
    pub observations: Vec<Observation>,
    pub groups: Vec<GroupTest>,
}

impl Record {
    pub(crate) fn empty() -> Self {
        Self {
            time: Time::from_seconds(0.0),
            stream: None,
            status: Status::Undetermined,
            estimates: Vec::new(),
            biases: Vec::new(),
            tests: Tests::default(),
            window: None,
            protection: None,
            is_between_rows: false,
            events: Vec::new(),
        }
    }

    /// To be called once the tests and events are in.
    pub(crate) fn set_status(&mut self, is_determined: bool, has_slipped: bool) {
        self.status = match &self.tests.observations[..] {
            _ if !is_determined => Status::Undetermined,
            _ if self.events.iter().any(|event| event.kind == EventKind::Reset) => Status::Reset,
            observations if has_slipped || observations.iter().any(|observation| observation.rejected) => {
                Status::Adapted
            }
            [] => Status::Predicted,
            _ => Status::Ok,
        };
    }

    /// The epoch's time.
    pub fn time(&self) -> Time {
        self.time
    }

    /// The name of the feed, if it has one.
    pub fn stream(&self) -> Option<&str> {
        self.stream.as_deref()
    }

    /// How the epoch went.
    pub fn status(&self) -> Status {
        self.status
    }

    /// Every quantity that the model reports.
    pub fn estimates(&self) -> &[Estimate] {
        &self.estimates
    }

    /// The estimate called `name`, if there is one and it is determined.
    pub fn value(&self, name: &str) -> Option<f64> {
        self.estimates.iter().find(|estimate| &*estimate.name == name)?.value
    }

    /// The sd called `name`, likewise.
    pub fn sd(&self, name: &str) -> Option<f64> {
        self.estimates.iter().find(|estimate| &*estimate.sd_name == name)?.sd
    }

    /// The biases that slips have left in sensors, by observation; and the clocks, delays and scales
    /// that the model estimates for the sensors that it has heard.
    pub fn biases(&self) -> &[Estimate] {
        &self.biases
    }

    /// The tests over the window, unless they are turned off.
    pub fn window(&self) -> Option<&Window> {
        self.window.as_ref()
    }

    /// The protection levels, if the model navigates on the globe.
    pub fn protection(&self) -> Option<Protection> {
        self.protection
    }

    /// The overall test of the epoch as it arrived.
    pub fn overall_test(&self) -> Test {
        self.tests.overall
    }

    /// Each observed value, in the order of the input.
    pub fn observations(&self) -> &[Observation] {
        &self.tests.observations
    }

    /// The test of each group, as it arrived.
    pub fn groups(&self) -> &[GroupTest] {
        &self.tests.groups
    }

    /// What happened in this epoch, or since the last.
    pub fn events(&self) -> &[Event] {
        &self.events
    }
}

/// One side of the estimates, as a map.
struct ByName<'a>(&'a [Estimate], fn(&Estimate) -> (&str, Option<f64>));

impl Serialize for ByName<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(self.1))
    }
}

impl Serialize for Record {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("time", &self.time)?;
        if let Some(stream) = &self.stream {
            map.serialize_entry("stream", stream)?;
        }
        map.serialize_entry("status", self.status.as_str())?;
        map.serialize_entry("state", &ByName(&self.estimates, |estimate| (&estimate.name, estimate.value)))?;
        map.serialize_entry("sd", &ByName(&self.estimates, |estimate| (&estimate.sd_name, estimate.sd)))?;
        if !self.biases.is_empty() {
            map.serialize_entry("bias", &ByName(&self.biases, |bias| (&bias.name, bias.value)))?;
            map.serialize_entry("sd_bias", &ByName(&self.biases, |bias| (&bias.name, bias.sd)))?;
        }
        if let Some(protection) = &self.protection {
            map.serialize_entry("protection", protection)?;
        }
        map.serialize_entry("overall_test", &self.tests.overall)?;
        map.serialize_entry("observations", &self.tests.observations)?;
        map.serialize_entry("groups", &self.tests.groups)?;
        if let Some(window) = &self.window {
            map.serialize_entry("window", window)?;
        }
        map.serialize_entry("events", &self.events)?;
        map.end()
    }
}
