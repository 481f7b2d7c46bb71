//! Decides from a stream's records when its alarms are raised and cleared.
//!
//! The stream's monitor passes each new record to [`AlarmState::evaluate`]. Alarms are edge-triggered: one is
//! emitted only when a condition starts or ends. The state is part of the stream's checkpoint.

use std::sync::Arc;

use super::alarm::{Alarm, AlarmKind};
use super::clock::{self, UnixMillis};
use super::profile::Profile;
use super::store::IdCounter;
use crate::base::time::Time;
use crate::persist::codec::stored;
use crate::record::{Event, EventKind, Record};

/// The raised alarms of one stream, and the statistics from which they are decided.
#[derive(Debug, Default)]
pub(super) struct AlarmState {
    /// The alarms that are currently raised, at most one for each kind and subject.
    pub raised: Vec<Alarm>,
    /// When an observation was last used, if ever.
    pub used_at: Option<UnixMillis>,
    /// The exponential moving average of the fraction of values that were rejected, from 0 to 1.
    pub rejection_rate: f64,
    /// The number of epochs with observations since the last slip or reset.
    calm_epochs: u32,
    /// The names of the limits that are exceeded. A name appears once for each of its bounds that is
    /// exceeded.
    exceeded_limits: Vec<Arc<str>>,
}
stored!(AlarmState { raised, used_at, rejection_rate, calm_epochs, exceeded_limits });

/// Collects a stream's new alarms, and supplies their ids and times.
pub(super) struct AlarmEmitter<'a> {
    pub stream: &'a Arc<str>,
    /// The time of the stream's latest epoch.
    pub time: Option<Time>,
    pub now: UnixMillis,
    pub ids: &'a IdCounter,
    pub emitted: &'a mut Vec<Alarm>,
}

/// Identifies an alarm within a stream: its kind, and the parameter, observation or group that it concerns.
type AlarmKey = (AlarmKind, Option<Arc<str>>);

impl AlarmState {
    /// Updates the statistics from a record without emitting alarms, and returns whether the epoch used an
    /// observation. Recovery calls this in place of `evaluate`, because it reads the alarms from storage.
    pub(super) fn update_counts(&mut self, record: &Record, profile: &Profile, now: UnixMillis) -> bool {
        // Skip the model's own pseudo-observations, such as a car's motion constraints. They continue when
        // the sensor has stopped, and would hide its silence.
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

    /// Updates the statistics from a new record, and raises or clears alarms accordingly.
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

    /// Raises the `silent` alarm, unless it is already raised. `seconds` is the timeout, for the message.
    pub(super) fn raise_silence(&mut self, seconds: f64, emitter: &mut AlarmEmitter<'_>) {
        let message = || format!("no observation has been used for {seconds} s");
        self.set((AlarmKind::Silent, None), true, emitter, || (message(), None));
    }

    /// Clears every raised alarm whose kind satisfies `is_cleared`, with `reason` as the message.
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

    /// Raises or clears one alarm. Nothing is emitted if the alarm is already in that state. `describe`
    /// supplies the message and the causing event.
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

    /// Updates the list of raised alarms from an alarm that was just emitted or was read from storage.
    pub(super) fn apply(&mut self, alarm: &Alarm) {
        self.raised.retain(|other| other.kind != alarm.kind || other.subject != alarm.subject);
        self.raised.extend(alarm.raised.then(|| alarm.clone()));
    }
}
