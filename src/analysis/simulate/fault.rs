//! Faults to plant in a simulated log.

use crate::base::error::{Error, no_such, quoted};
use crate::base::time::Time;
use crate::model::{Layout, Part};

/// Something that goes wrong in a simulated log, from a time on. Sizes are in the unit of the sd.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Fault {
    /// One value of an observation is off.
    Outlier { id: String, size: f64, time: Time },
    /// A parameter jumps, or if there is none of this name, an observation takes on a bias.
    Slip { id: String, size: f64, time: Time },
    /// An observation takes on a bias.
    Bias { id: String, size: f64, time: Time },
    /// A slip that grows by `rate` in each second.
    Drift { id: String, rate: f64, time: Time },
    /// There are no rows from `time` on, until `end`.
    Gap { time: Time, end: Time },
    /// Likewise, but an IMU goes on, as in a tunnel.
    Outage { time: Time, end: Time },
}

impl Fault {
    /// When it begins.
    pub fn time(&self) -> Time {
        let (Self::Outlier { time, .. }
        | Self::Slip { time, .. }
        | Self::Bias { time, .. }
        | Self::Drift { time, .. }
        | Self::Gap { time, .. }
        | Self::Outage { time, .. }) = self;
        *time
    }

    /// What it acts on, among the parameters and the `columns` of a row.
    pub(super) fn part(&self, layout: &Layout, columns: &[usize]) -> Result<Option<Part>, Error> {
        let (id, size, is_of_sensor) = match self {
            Self::Outlier { id, size, .. } | Self::Bias { id, size, .. } => (id, size, true),
            Self::Slip { id, size, .. } | Self::Drift { id, rate: size, .. } => (id, size, false),
            Self::Gap { time, end } | Self::Outage { time, end } if end.since(*time) > Some(0.0) => {
                return Ok(None);
            }
            Self::Gap { .. } | Self::Outage { .. } => {
                return Err(Error::input("a gap must end after it begins".into()));
            }
        };
        if !size.is_finite() {
            return Err(Error::input(format!("the size of the fault in {} must be finite", quoted(id))));
        }
        let jumps = (0..layout.unknowns().len()).filter(|_| !is_of_sensor).map(Part::Jump);
        let parts = jumps
            .chain(columns.iter().filter(|&&j| layout.columns()[j].is_observed()).map(|&j| Part::Bias(j)));
        let what = if is_of_sensor { "observation" } else { "parameter or observation" };
        let found = parts.clone().find(|&part| **layout.name_of(part) == **id);
        found
            .map(Some)
            .ok_or_else(|| Error::input(no_such(what, id, parts.map(|part| &**layout.name_of(part)))))
    }

    /// How far it has put its part off, `since` seconds after its time. `is_first` holds in the first epoch that has.
    pub(super) fn size(&self, since: f64, is_first: bool) -> f64 {
        match *self {
            Self::Outlier { size, .. } if is_first => size,
            Self::Slip { size, .. } | Self::Bias { size, .. } => size,
            Self::Drift { rate, .. } => rate * since,
            _ => 0.0,
        }
    }
}
