//! Decides from a stream's records when its alarms are raised and cleared.

use std::sync::Arc;

use super::alarm::{Alarm, AlarmKind};
use super::clock::{self, Millis};
use super::profile::Profile;
use super::store::Id;
use crate::base::time::Time;
use crate::persist::codec::stored;
use crate::record::{Event, EventKind, Record};

#[derive(Debug, Default)]
pub(super) struct Watch {
    pub raised: Vec<Alarm>,
    /// When an observation was last used.
    pub used_at: Option<Millis>,
    /// The fading mean of the share of values that were rejected.
    pub rejected: f64,
    /// The observed epochs since the last slip or reset.
    calm: u32,
    /// The name of each limit, once for each of its bounds that is passed.
    beyond: Vec<Arc<str>>,
}
stored!(Watch { raised, used_at, rejected, calm, beyond });

/// Where a stream's new alarms go.
pub(super) struct Bell<'a> {
    pub stream: &'a Arc<str>,
    pub time: Option<Time>,
    pub now: Millis,
    pub ids: &'a Id,
    pub rung: &'a mut Vec<Alarm>,
}

type Key = (AlarmKind, Option<Arc<str>>);

impl Watch {
    /// Keeps count, and returns whether the epoch used an observation. Recovery does only this, as
    /// the alarms that followed are stored.
    pub(super) fn note(&mut self, record: &Record, profile: &Profile, now: Millis) -> bool {
        // What a model assumes of a car must not hide that its fixes have stopped.
        let observed =
            record.observations().iter().filter(|it| !profile.setup.columns()[it.cell.1].is_auxiliary);
        let (all, rejected) =
            observed.fold((0, 0), |(all, rejected), it| (all + 1, rejected + u32::from(it.rejected)));
        if all > 0 {
            self.rejected +=
                (f64::from(rejected) / f64::from(all) - self.rejected) / f64::from(profile.rejection_epochs);
            self.calm = self.calm.saturating_add(1);
        }
        for event in record.events() {
            match (event.kind, &event.id, event.raised) {
                (EventKind::Slip | EventKind::Reset, ..) => self.calm = 0,
                (EventKind::Limit, Some(id), Some(true)) => self.beyond.push(id.clone()),
                (EventKind::Limit, Some(id), _) => {
                    self.beyond.iter().position(|name| name == id).map(|at| self.beyond.remove(at));
                }
                _ => {}
            }
        }
        self.used_at = if rejected < all { Some(now) } else { self.used_at };
        rejected < all
    }

    pub(super) fn judge(&mut self, record: &Record, profile: &Profile, bell: &mut Bell<'_>) {
        if self.note(record, profile, bell.now) {
            self.set((AlarmKind::Silent, None), false, bell, || ("observations are used again".into(), None));
        }
        for event in record.events() {
            let (kind, raised) = match event.kind {
                EventKind::Slip => (AlarmKind::Slip, true),
                EventKind::Reset => (AlarmKind::Reset, true),
                EventKind::Drift => (AlarmKind::Drift, event.raised == Some(true)),
                EventKind::Limit => {
                    (AlarmKind::Limit, event.id.as_ref().is_some_and(|id| self.beyond.contains(id)))
                }
                _ => continue,
            };
            if event.raised.is_none_or(|own| own == raised) {
                self.set((kind, event.id.clone()), raised, bell, || {
                    (event.message.clone(), Some(event.clone()))
                });
            }
        }
        if self.calm >= profile.calm_epochs {
            let message = || format!("no slip or reset for {} epochs", profile.calm_epochs);
            self.clear(|kind| matches!(kind, AlarmKind::Slip | AlarmKind::Reset), bell, message);
        }
        let (share, limit) = (self.rejected, profile.rejection_rate);
        if share > limit || share < limit / 2.0 {
            let message = || format!("{:.0} % of the values are being rejected", 100.0 * share);
            self.set((AlarmKind::Rejections, None), share > limit, bell, || (message(), None));
        }
    }

    pub(super) fn raise_silence(&mut self, seconds: f64, bell: &mut Bell<'_>) {
        let message = || format!("no observation has been used for {seconds} s");
        self.set((AlarmKind::Silent, None), true, bell, || (message(), None));
    }

    pub(super) fn clear(
        &mut self,
        is_over: fn(AlarmKind) -> bool,
        bell: &mut Bell<'_>,
        why: impl Fn() -> String,
    ) {
        while let Some(alarm) = self.raised.iter().find(|alarm| is_over(alarm.kind)) {
            self.set((alarm.kind, alarm.subject.clone()), false, bell, || (why(), None));
        }
    }

    /// Rings only if that is a change.
    fn set(
        &mut self,
        key: Key,
        raised: bool,
        bell: &mut Bell<'_>,
        tell: impl FnOnce() -> (String, Option<Event>),
    ) {
        let (kind, subject) = key;
        if self.raised.iter().any(|alarm| alarm.kind == kind && alarm.subject == subject) != raised {
            let ((message, event), id, stream) = (tell(), bell.ids.next(), bell.stream.clone());
            let (time, at) = (bell.time, clock::calendar(bell.now));
            let alarm = Alarm { id, stream, kind, subject, raised, time, at, message, event };
            self.apply(&alarm);
            bell.rung.push(alarm);
        }
    }

    pub(super) fn apply(&mut self, alarm: &Alarm) {
        self.raised.retain(|other| other.kind != alarm.kind || other.subject != alarm.subject);
        self.raised.extend(alarm.raised.then(|| alarm.clone()));
    }
}
