//! Decides from a stream's records when its alarms are raised and cleared.
//!
//! The stream's monitor passes each new record to [`AlarmState::evaluate`]. Alarms are edge-triggered: one is
//! emitted only when a condition starts or ends. The state is part of the stream's checkpoint.
//!
//! A *slip* is a lasting jump in a parameter, or a lasting bias in an observation. In a *reset*, the estimator
//! follows values that it had been rejecting, or the model starts again. Neither has an event that ends it, so
//! their alarms clear after a number of epochs without either.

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

/// A request to raise or clear one alarm. The kind and the subject identify the alarm within its stream.
struct AlarmChange {
    kind: AlarmKind,
    /// The parameter, observation or group that the alarm concerns.
    subject: Option<Arc<str>>,
    raised: bool,
    /// The event that causes the change, if there is one.
    event: Option<Event>,
}

impl AlarmChange {
    /// Creates a change of an alarm that concerns the whole stream.
    fn of_stream(kind: AlarmKind, raised: bool) -> Self {
        Self { kind, subject: None, raised, event: None }
    }
}

impl AlarmState {
    /// Updates the statistics from a record without emitting alarms, and returns whether the epoch used an
    /// observation. Recovery calls this in place of `evaluate`, because it reads the alarms from storage.
    pub(super) fn update_counts(&mut self, record: &Record, profile: &Profile, now: UnixMillis) -> bool {
        // Skip the model's own pseudo-observations, such as a car's motion constraints. They continue when
        // the sensor has stopped, and would hide its silence.
        let mut all = 0_u32;
        let mut rejected = 0_u32;
        for observation in record.observations() {
            if !profile.setup.columns()[observation.cell.1].is_auxiliary {
                all += 1;
                rejected += u32::from(observation.rejected);
            }
        }
        if all > 0 {
            let fraction = f64::from(rejected) / f64::from(all);
            self.rejection_rate +=
                (fraction - self.rejection_rate) / f64::from(profile.alarms.rejection_epochs);
            self.calm_epochs = self.calm_epochs.saturating_add(1);
        }
        for event in record.events() {
            match (event.kind, &event.id, event.raised) {
                (EventKind::Slip | EventKind::Reset, ..) => self.calm_epochs = 0,
                (EventKind::Limit, Some(id), Some(true)) => self.exceeded_limits.push(id.clone()),
                (EventKind::Limit, Some(id), _) => {
                    if let Some(index) = self.exceeded_limits.iter().position(|name| name == id) {
                        self.exceeded_limits.remove(index);
                    }
                }
                _ => {}
            }
        }
        let has_used_observation = rejected < all;
        if has_used_observation {
            self.used_at = Some(now);
        }
        has_used_observation
    }

    /// Updates the statistics from a new record, and raises or clears alarms accordingly.
    pub(super) fn evaluate(&mut self, record: &Record, profile: &Profile, emitter: &mut AlarmEmitter<'_>) {
        if self.update_counts(record, profile, emitter.now) {
            self.set(AlarmChange::of_stream(AlarmKind::Silent, false), emitter, || {
                "observations are used again".into()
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
            // An event that clears one bound of a limit does not clear the alarm while another bound is exceeded.
            if event.raised.is_none_or(|event_raised| event_raised == raised) {
                let change =
                    AlarmChange { kind, subject: event.id.clone(), raised, event: Some(event.clone()) };
                self.set(change, emitter, || event.message.clone());
            }
        }
        if self.calm_epochs >= profile.alarms.calm_epochs {
            let message = || format!("no slip or reset for {} epochs", profile.alarms.calm_epochs);
            self.clear(|kind| matches!(kind, AlarmKind::Slip | AlarmKind::Reset), emitter, message);
        }
        let rate = self.rejection_rate;
        let limit = profile.alarms.rejection_rate;
        // Hysteresis: between half the limit and the limit, the alarm keeps its state.
        if rate > limit || rate < limit / 2.0 {
            let message = || format!("{:.0} % of the values are being rejected", 100.0 * rate);
            self.set(AlarmChange::of_stream(AlarmKind::Rejections, rate > limit), emitter, message);
        }
    }

    /// Raises the `silent` alarm, unless it is already raised. `seconds` is the timeout, for the message.
    pub(super) fn raise_silence(&mut self, seconds: f64, emitter: &mut AlarmEmitter<'_>) {
        let message = || format!("no observation has been used for {seconds} s");
        self.set(AlarmChange::of_stream(AlarmKind::Silent, true), emitter, message);
    }

    /// Clears every raised alarm whose kind satisfies `is_cleared`, with `reason` as the message.
    pub(super) fn clear(
        &mut self,
        is_cleared: fn(AlarmKind) -> bool,
        emitter: &mut AlarmEmitter<'_>,
        reason: impl Fn() -> String,
    ) {
        while let Some(alarm) = self.raised.iter().find(|alarm| is_cleared(alarm.kind)) {
            let change =
                AlarmChange { kind: alarm.kind, subject: alarm.subject.clone(), raised: false, event: None };
            self.set(change, emitter, &reason);
        }
    }

    /// Raises or clears one alarm. Nothing is emitted if the alarm is already in the requested state.
    fn set(&mut self, change: AlarmChange, emitter: &mut AlarmEmitter<'_>, message: impl FnOnce() -> String) {
        let AlarmChange { kind, subject, raised, event } = change;
        let is_raised = self.raised.iter().any(|alarm| alarm.kind == kind && alarm.subject == subject);
        if is_raised == raised {
            return;
        }
        let alarm = Alarm {
            id: emitter.ids.next(),
            stream: emitter.stream.clone(),
            kind,
            subject,
            raised,
            time: emitter.time,
            at: clock::calendar(emitter.now),
            message: message(),
            event,
        };
        self.apply(&alarm);
        emitter.emitted.push(alarm);
    }

    /// Updates the list of raised alarms from an alarm that was just emitted or was read from storage.
    pub(super) fn apply(&mut self, alarm: &Alarm) {
        self.raised.retain(|other| other.kind != alarm.kind || other.subject != alarm.subject);
        if alarm.raised {
            self.raised.push(alarm.clone());
        }
    }
}
