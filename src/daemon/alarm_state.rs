//! Decides from a stream's records when its alarms are raised and cleared.

use std::sync::Arc;

use super::alarm::{Alarm, AlarmKind};
use super::clock::{self, UnixMillis};
use super::profile::Profile;
use super::store::IdCounter;
use crate::base::time::Time;
use crate::persist::codec::stored;
use crate::record::{Event, EventKind, Record};

#[derive(Debug, Default)]
pub(super) struct AlarmState {
    pub raised: Vec<Alarm>,
    /// When an observation was last used.
    pub used_at: Option<UnixMillis>,
    /// The fading mean of the share of values that were rejected.
    pub rejection_rate: f64,
    /// The observed epochs since the last slip or reset.
    calm_epochs: u32,
    /// The name of each limit, once for each of its bounds that is passed.
    exceeded_limits: Vec<Arc<str>>,
}
stored!(AlarmState { raised, used_at, rejection_rate, calm_epochs, exceeded_limits });

/// Where a stream's new alarms go.
pub(super) struct AlarmEmitter<'a> {
    pub stream: &'a Arc<str>,
    pub time: Option<Time>,
    pub now: UnixMillis,
    pub ids: &'a IdCounter,
    pub emitted: &'a mut Vec<Alarm>,
}

type AlarmKey = (AlarmKind, Option<Arc<str>>);

impl AlarmState {
    /// Keeps count, and returns whether the epoch used an observation. Recovery does only this, as
    /// the alarms that followed are stored.
    pub(super) fn update_counts(&mut self, record: &Record, profile: &Profile, now: UnixMillis) -> bool {
        // What a model assumes of a car must not hide that its fixes have stopped.
        let observed =
            record.observations().iter().filter(|it| !profile.setup.columns()[it.cell.1].is_auxiliary);
        let (all, rejected) =
            observed.fold((0, 0), |(all, rejected), it| (all + 1, rejected + u32::from(it.rejected)));
        if all > 0 {
            self.rejection_rate += (f64::from(rejected) / f64::from(all) - self.rejection_rate)
                / f64::from(profile.rejection_epochs);
            self.calm_epochs = self.calm_epochs.saturating_add(1);
        }
        for event in record.events() {
            match (event.kind, &event.id, event.raised) {
                (EventKind::Slip | EventKind::Reset, ..) => self.calm_epochs = 0,
                (EventKind::Limit, Some(id), Some(true)) => self.exceeded_limits.push(id.clone()),
                (EventKind::Limit, Some(id), _) => {
                    self.exceeded_limits
                        .iter()
                        .position(|name| name == id)
                        .map(|at| self.exceeded_limits.remove(at));
                }
                _ => {}
            }
        }
        self.used_at = if rejected < all { Some(now) } else { self.used_at };
        rejected < all
    }

    pub(super) fn evaluate(&mut self, record: &Record, profile: &Profile, emitter: &mut AlarmEmitter<'_>) {
        if self.update_counts(record, profile, emitter.now) {
            self.set((AlarmKind::Silent, None), false, emitter, || {
                ("observations are used again".into(), None)
            });
        }
        for event in record.events() {
            let (kind, raised) = match event.kind {
                EventKind::Slip => (AlarmKind::Slip, true),
                EventKind::Reset => (AlarmKind::Reset, true),
                EventKind::Drift => (AlarmKind::Drift, event.raised == Some(true)),
                EventKind::Limit => {
                    (AlarmKind::Limit, event.id.as_ref().is_some_and(|id| self.exceeded_limits.contains(id)))
                }
                _ => continue,
            };
            if event.raised.is_none_or(|own| own == raised) {
                self.set((kind, event.id.clone()), raised, emitter, || {
                    (event.message.clone(), Some(event.clone()))
                });
            }
        }
        if self.calm_epochs >= profile.calm_epochs {
            let message = || format!("no slip or reset for {} epochs", profile.calm_epochs);
            self.clear(|kind| matches!(kind, AlarmKind::Slip | AlarmKind::Reset), emitter, message);
        }
        let (rate, limit) = (self.rejection_rate, profile.rejection_rate);
        if rate > limit || rate < limit / 2.0 {
            let message = || format!("{:.0} % of the values are being rejected", 100.0 * rate);
            self.set((AlarmKind::Rejections, None), rate > limit, emitter, || (message(), None));
        }
    }

    pub(super) fn raise_silence(&mut self, seconds: f64, emitter: &mut AlarmEmitter<'_>) {
        let message = || format!("no observation has been used for {seconds} s");
        self.set((AlarmKind::Silent, None), true, emitter, || (message(), None));
    }

    pub(super) fn clear(
        &mut self,
        is_cleared: fn(AlarmKind) -> bool,
        emitter: &mut AlarmEmitter<'_>,
        reason: impl Fn() -> String,
    ) {
        while let Some(alarm) = self.raised.iter().find(|alarm| is_cleared(alarm.kind)) {
            self.set((alarm.kind, alarm.subject.clone()), false, emitter, || (reason(), None));
        }
    }

    /// Rings only if that is a change.
    fn set(
        &mut self,
        key: AlarmKey,
        raised: bool,
        emitter: &mut AlarmEmitter<'_>,
        describe: impl FnOnce() -> (String, Option<Event>),
    ) {
        let (kind, subject) = key;
        if self.raised.iter().any(|alarm| alarm.kind == kind && alarm.subject == subject) != raised {
            let ((message, event), id, stream) = (describe(), emitter.ids.next(), emitter.stream.clone());
            let (time, at) = (emitter.time, clock::calendar(emitter.now));
            let alarm = Alarm { id, stream, kind, subject, raised, time, at, message, event };
            self.apply(&alarm);
            emitter.emitted.push(alarm);
        }
    }

    pub(super) fn apply(&mut self, alarm: &Alarm) {
        self.raised.retain(|other| other.kind != alarm.kind || other.subject != alarm.subject);
        self.raised.extend(alarm.raised.then(|| alarm.clone()));
    }
}
