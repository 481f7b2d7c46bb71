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
    enum EventKind { 0: Outlier, 1: Slip, 2: Drift, 3: Limit, 4: Reset, 5: Aligned, 6: Gap, 7: Late, 8:
    BadInput, 9: Silent }
}
stored!(enum Cause { 0: Jump, 1: Bias });

/// An event's optional time begins with the tag 0 or 1. This tag comes before that in an event that has a rate or revises
/// others, and those fields then follow the rest. So all other events are stored as release 0.1.0 stored them.
const EXTENDED_EVENT_TAG: u8 = 2;

impl Stored for Event {
    fn save(&self, out: &mut Writer) {
        let is_extended = !(self.rate.is_empty() && self.sd_rate.is_empty() && self.revises.is_empty());
        if is_extended {
            out.put(&EXTENDED_EVENT_TAG);
        }
        self.save_basic_fields(out);
        if is_extended {
            out.put(&self.rate);
            out.put(&self.sd_rate);
            out.put(&self.revises);
        }
    }

    fn load(from: &mut Reader<'_>) -> Option<Self> {
        let is_extended = from.take_tag(EXTENDED_EVENT_TAG);
        let basic = Self::load_basic_fields(from)?;
        Some(match is_extended {
            true => Self { rate: from.take()?, sd_rate: from.take()?, revises: from.take()?, ..basic },
            false => basic,
        })
    }
}

/// Defines the encoding of the fields that every event has, in the order given.
macro_rules! basic_event_fields {
    ($($field:ident),*) => {
        impl Event {
            fn save_basic_fields(&self, out: &mut Writer) {
                $(out.put(&self.$field);)*
            }

            fn load_basic_fields(from: &mut Reader<'_>) -> Option<Self> {
                Some(Self { $($field: from.take()?,)* rate: Vec::new(), sd_rate: Vec::new(), revises: Vec::new() })
            }
        }
    };
}
basic_event_fields! {
    time, stream, kind, id, cause, raised, onset, size, sd, statistic, critical, alternatives, source, line, message
}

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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::persist::envelope::BlobKind;

    #[test]
    fn events_with_and_without_a_rate_are_read_back() {
        let plain = Event::new(EventKind::Slip, "a bias");
        let (rate, sd_rate) = (vec![("a".into(), 0.5)], vec![("a".into(), 0.1)]);
        let growing = Event { rate, sd_rate, revises: vec!["bias of b".into()], ..plain.clone() };
        let (events, mut out) = (vec![plain.clone(), growing, plain], Writer::new(BlobKind::Event));
        out.put(&events);
        assert_eq!(Reader::new(&out.bytes[1..]).take::<Vec<Event>>(), Some(events));
    }
}
