//! The estimator's output: a [`Record`] for each epoch, [`Event`]s, and a [`Summary`] of each stream.
//!
//! These types are plain data. The estimator fills them, and the writers, the reports and the daemon read
//! them.

mod copy;
mod covariances;
mod event;
mod findings;
mod handle;
mod input;
mod json;
mod summary;
mod window;

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::time::Time;
pub use crate::quality::{Grade, Test};
pub(crate) use covariances::{MAX_ESTIMATES_WITH_COVARIANCES, PairCovariances};
pub use event::{Cause, Event, EventKind};
pub(crate) use findings::{
    EstimatorFault, LimitCrossing, OutlierReport, ResetReport, SizeEstimate, SlipName, SlipReport,
};
pub use handle::EstimateId;
pub use input::Input;
pub use summary::{Diagnosis, Summary};
pub use window::{Detectable, Window};
pub(crate) use window::{LazyWindow, WindowSource};

/// The outcome of an epoch. If several variants apply, the status is the first of them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Status {
    /// The data do not yet determine every parameter.
    Undetermined,
    /// The estimate was reset, for example to follow values that had been rejected.
    Reset,
    /// An observation was rejected, or the estimate was corrected for a slip.
    Adapted,
    /// The epoch had no observations, so the estimate is a prediction.
    Predicted,
    /// All observations were used.
    Ok,
}

impl Status {
    /// Returns the name that the status has in the output.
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

/// The estimate of one quantity after an epoch's measurement update.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Estimate {
    /// The name of the value.
    pub name: Arc<str>,
    /// The name of the standard deviation. It differs from `name` where the unit does: `lat` is in degrees,
    /// and has its standard deviation under `north`, in metres.
    pub sd_name: Arc<str>,
    /// The estimated value, or `None` while the data do not determine it.
    pub value: Option<f64>,
    /// The standard deviation of the value, or `None` while the data do not determine it.
    pub sd: Option<f64>,
}

/// A learnt sensor bias for which the state table has columns.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct BiasColumn {
    /// The name of the bias in [`Record::biases`], which is the id of the sensor's observations.
    pub id: Arc<str>,
    /// The title of the column of values, such as `bias_laser`.
    pub title: Arc<str>,
}

/// The residual and the tests of one observed value, before any outlier of its epoch was rejected.
///
/// A number that cannot be computed is `None`.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Observation {
    /// The name of the observation.
    pub id: Arc<str>,
    /// The observed value minus the predicted value (the innovation).
    pub residual: Option<f64>,
    /// The standard deviation of `residual`.
    pub sd: Option<f64>,
    /// The statistic of Baarda's w-test, which has a standard normal distribution if there is no fault.
    pub w: Option<f64>,
    /// The minimal detectable bias, in the unit of the observation.
    pub mdb: Option<f64>,
    /// The bias-to-noise ratio: the effect on the state of a fault of one `mdb`, in standard deviations.
    pub bnr: Option<f64>,
    /// Whether the value was rejected. While one-sided faults such as reflected signals are frequent, a
    /// rejected value keeps a small weight.
    pub rejected: bool,
    /// The index of the value's row in the epoch, and the index of its column in the model. JSON does not
    /// carry them, so they do not count for equality.
    #[serde(skip)]
    pub(crate) cell: (usize, usize),
}

impl Observation {
    /// Creates an observation that has a name and no results.
    pub(crate) fn new(id: &Arc<str>) -> Self {
        Self {
            id: id.clone(),
            residual: None,
            sd: None,
            w: None,
            mdb: None,
            bnr: None,
            rejected: false,
            cell: (0, 0),
        }
    }
}

impl PartialEq for Observation {
    fn eq(&self, other: &Self) -> bool {
        let Self { id, residual, sd, w, mdb, bnr, rejected, cell: _ } = self;
        *id == other.id
            && *residual == other.residual
            && *sd == other.sd
            && *w == other.w
            && *mdb == other.mdb
            && *bnr == other.bnr
            && *rejected == other.rejected
    }
}

/// The joint test of a group of observations, such as the three coordinates of a position.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GroupTest {
    /// The group's name.
    pub id: Arc<str>,
    /// The outcome of the test for a fault in all members of the group.
    #[serde(flatten)]
    pub test: Test,
}

/// Protection levels: bounds on the position error that noise and one undetected fault can cause.
///
/// A level is `None` while the position depends on an observation that has no redundancy.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Protection {
    /// The horizontal protection level, in metres.
    pub hpl: Option<f64>,
    /// The vertical protection level, in metres.
    pub vpl: Option<f64>,
}

/// The result of one epoch: the estimates, the tests and the events.
///
/// A record serialises as one line of the JSON Lines output, and deserialises from that form to an equal
/// record. The exception is a number that is not finite, which JSON can only write as `null`. Deserialisation
/// ignores unknown fields. It pairs the entries of `state` and `sd` by position, so their order must be kept.
///
/// ```
/// use seqadj::Record;
///
/// let line = r#"{"time": 12.5, "status": "undetermined",
///     "state": {"lat": 52.1, "height": null}, "sd": {"north": 0.8, "up": null},
///     "overall_test": {"statistic": null, "dof": 0, "critical": null},
///     "observations": [], "groups": [], "events": []}"#;
/// let record: Record = serde_json::from_str(line)?;
/// assert_eq!(record.value("lat"), Some(52.1));
/// assert_eq!(record.sd("north"), Some(0.8));
/// assert_eq!(record.value("height"), None);
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Record {
    pub(crate) time: Time,
    pub(crate) stream: Option<Arc<str>>,
    pub(crate) status: Status,
    pub(crate) estimates: Vec<Estimate>,
    /// The covariances between the estimates, if the setup asks for them. The daemon does not store them.
    pub(crate) covariances: Option<PairCovariances>,
    pub(crate) biases: Vec<Estimate>,
    /// The biases that the state table must have columns for, learnt or not. Neither JSON nor the daemon's storage
    /// carries this list, so it does not count for equality.
    pub(crate) bias_columns: Option<Arc<[BiasColumn]>>,
    pub(crate) tests: EpochTests,
    pub(crate) window: Option<LazyWindow>,
    pub(crate) protection: Option<Protection>,
    pub(crate) events: Vec<Event>,
    /// Whether the epoch's time lies between two samples of a high-rate control input. Output at the rate of
    /// that input leaves such records out. JSON does not carry this flag, so it does not count for equality.
    pub(crate) is_between_samples: bool,
}

impl PartialEq for Record {
    fn eq(&self, other: &Self) -> bool {
        let Self {
            time,
            stream,
            status,
            estimates,
            covariances,
            biases,
            bias_columns: _,
            tests,
            window,
            protection,
            events,
            is_between_samples: _,
        } = self;
        *time == other.time
            && *stream == other.stream
            && *status == other.status
            && *estimates == other.estimates
            && *covariances == other.covariances
            && *biases == other.biases
            && *tests == other.tests
            && *window == other.window
            && *protection == other.protection
            && *events == other.events
    }
}

/// The tests of an epoch with all its observations, before any outlier was rejected.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct EpochTests {
    pub overall: Test,
    pub observations: Vec<Observation>,
    pub groups: Vec<GroupTest>,
}

impl EpochTests {
    /// Empties the tests for a time stamp at which nothing was tested.
    pub(crate) fn clear(&mut self) {
        self.overall = Test::default();
        self.observations.clear();
        self.groups.clear();
    }
}

impl Record {
    /// Sets the status after smoothing has replaced the estimates, and removes the protection levels, which
    /// hold only for the estimates of the recursion. `is_adapted` tells whether slips were corrected for.
    pub(crate) fn mark_smoothed(&mut self, is_determined: bool, is_adapted: bool) {
        let has_slipped = is_adapted && self.events.iter().any(|event| event.kind == EventKind::Slip);
        self.set_status(is_determined, has_slipped);
        self.protection = self.protection.map(|_| Protection::default());
    }

    /// Creates a record at time 0 with no content, for the estimator to fill.
    pub(crate) fn empty() -> Self {
        Self {
            time: Time::from_seconds(0.0),
            stream: None,
            status: Status::Undetermined,
            estimates: Vec::new(),
            covariances: None,
            biases: Vec::new(),
            bias_columns: None,
            tests: EpochTests::default(),
            window: None,
            protection: None,
            is_between_samples: false,
            events: Vec::new(),
        }
    }

    /// Takes the parts that a stored record lacks from `recomputed`, which has the same estimates.
    pub(crate) fn restore_unstored(&mut self, recomputed: Self) {
        (self.covariances, self.bias_columns) = (recomputed.covariances, recomputed.bias_columns);
    }

    /// Derives the status. Call it after the tests and the events have been filled in.
    pub(crate) fn set_status(&mut self, is_determined: bool, has_slipped: bool) {
        let observations = &self.tests.observations;
        self.status = if !is_determined {
            Status::Undetermined
        } else if self.events.iter().any(|event| event.kind == EventKind::Reset) {
            Status::Reset
        } else if has_slipped || observations.iter().any(|observation| observation.rejected) {
            Status::Adapted
        } else if observations.is_empty() {
            Status::Predicted
        } else {
            Status::Ok
        };
    }

    /// Returns the time of the epoch.
    pub fn time(&self) -> Time {
        self.time
    }

    /// Returns the name of the stream, if it has one.
    pub fn stream(&self) -> Option<&str> {
        self.stream.as_deref()
    }

    /// Returns the outcome of the epoch.
    pub fn status(&self) -> Status {
        self.status
    }

    /// Returns the estimate of every quantity that the model reports.
    pub fn estimates(&self) -> &[Estimate] {
        &self.estimates
    }

    /// Returns the value of the estimate `name`, or `None` if it does not exist or is undetermined.
    pub fn value(&self, name: &str) -> Option<f64> {
        self.estimates.iter().find(|estimate| &*estimate.name == name)?.value
    }

    /// Returns the standard deviation whose [`Estimate::sd_name`] is `name`, or `None` if it does not exist
    /// or is undetermined.
    pub fn sd(&self, name: &str) -> Option<f64> {
        self.estimates.iter().find(|estimate| &*estimate.sd_name == name)?.sd
    }

    /// Returns the estimated sensor errors: the clock offsets, delays and scale factors that the model
    /// estimates for the sensors seen so far, and the biases that were learnt from slips, named by
    /// observation.
    pub fn biases(&self) -> &[Estimate] {
        &self.biases
    }

    /// Returns the bias of the observations called `id`, if one has been learnt.
    pub(crate) fn learnt_bias(&self, id: &str) -> Option<&Estimate> {
        self.biases.iter().rfind(|bias| &*bias.name == id)
    }

    /// Returns the tests over the window of recent epochs, unless they are turned off.
    pub fn window(&self) -> Option<&Window> {
        self.window.as_deref()
    }

    /// Returns the protection levels, if the model reports a position on the Earth.
    pub fn protection(&self) -> Option<Protection> {
        self.protection
    }

    /// Returns the overall χ² test of the epoch, before any outlier was rejected.
    pub fn overall_test(&self) -> Test {
        self.tests.overall
    }

    /// Returns the residual and the tests of each observed value, in the order of the input.
    pub fn observations(&self) -> &[Observation] {
        &self.tests.observations
    }

    /// Returns the test of each group of observations, before any outlier was rejected.
    pub fn groups(&self) -> &[GroupTest] {
        &self.tests.groups
    }

    /// Returns the events of this epoch, and those that occurred since the previous record.
    pub fn events(&self) -> &[Event] {
        &self.events
    }
}
