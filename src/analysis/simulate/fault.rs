//! Faults that can be planted in a simulated log, and what each of them acts on.

use indexmap::IndexSet;

use super::scenario::SimulatedColumn;
use crate::base::error::{Error, quoted, unknown_name_message};
use crate::base::time::Time;
use crate::model::{Channel, Column, SlipTarget, VariableTable};

/// Something that goes wrong in a simulated log, from `time` on.
///
/// `id` names a parameter or an observation as records do. A size is in the unit of its standard deviation,
/// so that of a fault in a latitude (`north`) is in metres.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Fault {
    /// A single value of an observation is wrong by `size`.
    Outlier { id: String, size: f64, time: Time },
    /// A parameter jumps by `size`. If no parameter has this name, an observation takes on a lasting bias.
    Slip { id: String, size: f64, time: Time },
    /// An observation takes on a lasting bias of `size`.
    Bias { id: String, size: f64, time: Time },
    /// A parameter, or else the bias of an observation, drifts by `rate` each second.
    Drift { id: String, rate: f64, time: Time },
    /// There are no rows until `end`.
    Gap { time: Time, end: Time },
    /// There are no observations until `end`, but control inputs go on, as an IMU does in a tunnel.
    Outage { time: Time, end: Time },
}

/// A fault within a running simulation.
pub(super) struct PlantedFault {
    pub fault: Fault,
    /// The variable or the observations that the fault acts on. Gaps and outages have no target.
    pub target: Option<SlipTarget>,
    /// The size of the fault when it was last applied, or `None` before that.
    pub last_size: Option<f64>,
}

impl Fault {
    /// Returns the time at which the fault begins.
    pub fn time(&self) -> Time {
        let (Self::Outlier { time, .. }
        | Self::Slip { time, .. }
        | Self::Bias { time, .. }
        | Self::Drift { time, .. }
        | Self::Gap { time, .. }
        | Self::Outage { time, .. }) = self;
        *time
    }

    /// Checks the fault for a log that begins at `start`, and finds its target among the model's `variables` and
    /// those of its `columns` that are `simulated`.
    pub(super) fn plant(
        &self,
        start: Time,
        variables: &VariableTable,
        columns: &[Column],
        simulated: &[Option<SimulatedColumn>],
    ) -> Result<PlantedFault, Error> {
        if self.time().since(start).is_none() {
            return Err(Error::input(format!(
                "a fault at {} cannot be placed among times like {start}",
                self.time()
            )));
        }
        let planted = |target| PlantedFault { fault: self.clone(), target, last_size: None };
        let (id, size, may_move_variable) = match self {
            Self::Outlier { id, size, .. } | Self::Bias { id, size, .. } => (id, size, false),
            Self::Slip { id, size, .. } | Self::Drift { id, rate: size, .. } => (id, size, true),
            Self::Gap { time, end } | Self::Outage { time, end } if end.since(*time) > Some(0.0) => {
                return Ok(planted(None));
            }
            Self::Gap { .. } | Self::Outage { .. } => {
                return Err(Error::input("a gap must end after it begins".into()));
            }
        };
        if !size.is_finite() {
            return Err(Error::input(format!("the size of the fault in {} must be finite", quoted(id))));
        }
        let mut targets = Vec::new();
        if may_move_variable {
            targets.extend(variables.iter().map(|(_, info)| SlipTarget::Jump(info.key.clone())));
        }
        targets.extend(observed_channels(columns, simulated).into_iter().map(SlipTarget::Bias));
        let ids = Vec::from_iter(targets.iter().map(|target| target.id(columns)));
        match ids.iter().position(|known| **known == **id) {
            Some(k) => Ok(planted(Some(targets.swap_remove(k)))),
            None => {
                let what = if may_move_variable { "parameter or observation" } else { "observation" };
                Err(Error::input(unknown_name_message(what, id, ids.iter().map(|known| &**known))))
            }
        }
    }

    /// Returns how far the fault has displaced its target, `elapsed` seconds after it began.
    /// `is_first` says that the fault has not been applied before.
    pub(super) fn size(&self, elapsed: f64, is_first: bool) -> f64 {
        match *self {
            Self::Outlier { size, .. } if is_first => size,
            Self::Slip { size, .. } | Self::Bias { size, .. } => size,
            Self::Drift { rate, .. } => rate * elapsed,
            _ => 0.0,
        }
    }
}

/// Returns each observed column of the log as a whole, and each label of a labelled one.
fn observed_channels(columns: &[Column], simulated: &[Option<SimulatedColumn>]) -> IndexSet<Channel> {
    let mut channels = IndexSet::new();
    for column in (0..columns.len()).filter(|&j| columns[j].is_observed() && simulated[j].is_some()) {
        channels.insert(Channel::whole(column));
        if let Some(SimulatedColumn::Labels(labels)) =
            columns[column].named_by.and_then(|j| simulated[j].as_ref())
        {
            channels
                .extend(labels.iter().map(|label| Channel { column, label: Some(label.as_str().into()) }));
        }
    }
    channels
}
