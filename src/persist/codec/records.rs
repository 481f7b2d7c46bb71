//! The positional encoding of records and events, as the daemon stores and publishes them.
//!
//! The order of the fields and the tags of the variants in this file are the stored format.

use std::sync::Arc;

use super::{Reader, Stored, Writer, stored};
use crate::quality::Test;
use crate::record::{
    Cause, Detectable, EpochTests, Estimate, Event, EventKind, GroupTest, LazyWindow, Observation,
    Protection, Record, Status, Window,
};

stored! {
    Record { time, stream, status, estimates, biases, tests, window, protection, events, is_between_samples }
    except { covariances, bias_columns }
}
stored!(enum Status { 0: Undetermined, 1: Reset, 2: Adapted, 3: Predicted, 4: Ok });
stored!(EpochTests { overall, observations, groups });
stored!(Test { statistic, dof, critical });
stored!(Observation { id, residual, sd, w, mdb, bnr, rejected, cell });
stored!(GroupTest { id, test });
stored!(Window { epochs, overall_test, detectable });
stored!(Detectable { id, cause, mds });
stored!(Protection { hpl, vpl });

stored! {
    Event { time, stream, kind, id, cause, raised, onset, size, sd, statistic, critical, alternatives,
    source, line, message }
}
stored! {
    enum EventKind { 0: Outlier, 1: Slip, 2: Drift, 3: Limit, 4: Reset, 5: Aligned, 6: Gap, 7: Late, 8:
    BadInput, 9: Silent }
}
stored!(enum Cause { 0: Jump, 1: Bias });

impl Stored for LazyWindow {
    fn save(&self, out: &mut Writer) {
        out.put(&**self);
    }

    fn load(from: &mut Reader<'_>) -> Option<Self> {
        from.take::<Window>().map(Self::from)
    }
}

/// The name of an estimate's standard deviation is stored only if it differs from the name of the value.
impl Stored for Estimate {
    fn save(&self, out: &mut Writer) {
        out.put(&self.name);
        out.put(&(self.sd_name != self.name).then(|| self.sd_name.clone()));
        out.put(&self.value);
        out.put(&self.sd);
    }

    fn load(from: &mut Reader<'_>) -> Option<Self> {
        let name: Arc<str> = from.take()?;
        let sd_name = from.take::<Option<Arc<str>>>()?.unwrap_or_else(|| name.clone());
        Some(Self { name, sd_name, value: from.take()?, sd: from.take()? })
    }
}
