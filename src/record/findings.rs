//! What the estimator finds, as typed values, and the [`Event`] that tells a user of each.
//!
//! The estimator builds no sentences. The wording of its events stands here.

use std::fmt;
use std::sync::Arc;

use super::{Cause, Event, EventKind};
use crate::base::error::quoted;
use crate::base::text::format_with_sd;
use crate::base::time::Time;
use crate::model::{AlignmentChange, Row};
use crate::quality::Test;

/// The estimated size of a fault in one observation, or of a jump in one quantity.
#[derive(Debug, Clone)]
pub(crate) struct SizeEstimate {
    pub name: Arc<str>,
    pub value: f64,
    pub sd: f64,
}

/// A fault that was identified in one epoch.
#[derive(Debug)]
pub(crate) struct OutlierReport {
    /// The name of the observation or the group.
    pub id: Arc<str>,
    pub test: Test,
    pub sizes: Vec<SizeEstimate>,
    /// The observations or groups whose fault would explain the residuals about as well.
    pub alternatives: Vec<Arc<str>>,
    /// Whether the values were left out. Without adaptation, they are only reported.
    pub is_rejected: bool,
}

/// A slip that the estimate has been adapted to.
#[derive(Debug)]
pub(crate) struct SlipReport {
    /// The name of the variable, the group or the sensor.
    pub id: Arc<str>,
    pub cause: Cause,
    pub onset: Option<Time>,
    pub test: Test,
    pub sizes: Vec<SizeEstimate>,
    /// The rate of each bias that grows, per second.
    pub rates: Vec<SizeEstimate>,
    /// The other slips that would explain the residuals about as well.
    pub alternatives: Vec<(Cause, Arc<str>)>,
    /// The earlier slips that this one replaces.
    pub revised: Vec<SlipName>,
}

/// What identifies a slip in a sentence, as in "growing bias of laser".
#[derive(Debug)]
pub(crate) struct SlipName {
    pub id: Arc<str>,
    pub cause: Cause,
    pub is_growing: bool,
}

impl fmt::Display for SlipName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}{} of {}", if self.is_growing { "growing " } else { "" }, self.cause, self.id)
    }
}

/// A reset to values that had been rejected.
#[derive(Debug)]
pub(crate) struct ResetReport {
    /// The name of the sensor or the observation that the estimate now follows.
    pub id: Arc<str>,
    pub rejections: u32,
    pub onset: Option<Time>,
    /// The latest residuals of the rejected observations.
    pub sizes: Vec<SizeEstimate>,
}

/// The raising or clearing of the alarm of a limit.
#[derive(Debug)]
pub(crate) struct LimitCrossing {
    pub name: Arc<str>,
    pub is_raised: bool,
    /// Whether `size` is a displacement from the baseline, as opposed to the estimate itself.
    pub is_displacement: bool,
    pub size: f64,
    pub sd: f64,
    pub bound: f64,
    /// How far the size lies beyond the bound, and how far it must for an alarm, in standard deviations.
    pub excess_sds: f64,
    pub critical: f64,
}

/// Something that kept the estimator from using an epoch, a sensor or a setting as it should.
#[derive(Debug, Clone, Copy)]
pub(crate) enum EstimatorFault<'a> {
    /// The model's equations named a variable, a column or a row that does not exist.
    UndeclaredIndex,
    UpdateNotConverged,
    /// The joint solution of the first epochs of a nonlinear model does not converge.
    StartNotConverged,
    /// The time update over `dt` seconds failed.
    Diverged {
        dt: f64,
    },
    /// A `sensor` repeats its values, while the one called `live` shows that the state changes.
    StuckSensor {
        sensor: &'a Arc<str>,
        live: &'a str,
    },
    /// The observation `id` has got no bias hypothesis, because `limit` labels already have one.
    TooManyLabels {
        id: &'a Arc<str>,
        limit: usize,
    },
    /// A limit names an estimate that the stream does not have.
    MissingEstimate {
        name: &'a str,
    },
    /// The time of a declared step cannot be compared with the stream's `time`.
    IncomparableStep {
        step: Time,
        time: Time,
    },
}

impl Event {
    fn with_test(self, test: Test) -> Self {
        Self { statistic: test.statistic, critical: test.critical, ..self }
    }

    fn with_sizes(mut self, sizes: impl IntoIterator<Item = SizeEstimate>) -> Self {
        for SizeEstimate { name, value, sd } in sizes {
            self.size.push((name.clone(), value));
            self.sd.push((name, sd));
        }
        self
    }

    pub(crate) fn outlier(row: &Row, report: OutlierReport) -> Self {
        let OutlierReport { id, test, sizes, alternatives, is_rejected } = report;
        let mut message = format!("outlier in {id}");
        for size in &sizes {
            message += &format!(", {} off by {}", size.name, format_with_sd(size.value, size.sd));
        }
        if !alternatives.is_empty() {
            message += &format!("; it cannot be told from a fault in {}", alternatives.join(" or "));
        }
        message += if is_rejected { "; rejected" } else { "; used all the same" };
        Self { alternatives, ..Self::for_epoch(row, EventKind::Outlier, id, message) }
            .with_test(test)
            .with_sizes(sizes)
    }

    pub(crate) fn slip(row: &Row, report: SlipReport) -> Self {
        let SlipReport { id, cause, onset, test, mut sizes, rates, alternatives, revised } = report;
        let mut message =
            format!("slip: a {}", SlipName { id: id.clone(), cause, is_growing: !rates.is_empty() });
        if let Some(onset) = onset {
            message += &format!(" from {onset} on");
        }
        for size in &mut sizes {
            // In the slip of a point P, the size of `P.east` is called `east`.
            if let Some(short) = size.name.strip_prefix(&*id).and_then(|rest| rest.strip_prefix('.')) {
                size.name = short.into();
            }
            message += &format!(", {} by {}", size.name, format_with_sd(size.value, size.sd));
            if let Some(rate) = rates.iter().find(|rate| rate.name == size.name) {
                message +=
                    &format!(" so far and by {} more each second", format_with_sd(rate.value, rate.sd));
            }
        }
        let alternatives: Vec<Arc<str>> =
            alternatives.iter().map(|(cause, id)| format!("{cause} of {id}").into()).collect();
        if !alternatives.is_empty() {
            message += &format!("; it cannot be told from a {}", alternatives.join(" or a "));
        }
        let mut revises: Vec<Arc<str>> = revised.iter().map(|name| name.to_string().into()).collect();
        revises.dedup();
        if !revises.is_empty() {
            message += &format!("; this replaces the earlier finding of a {}", revises.join(" and a "));
        }
        let event = Self {
            rate: rates.iter().map(|rate| (rate.name.clone(), rate.value)).collect(),
            sd_rate: rates.iter().map(|rate| (rate.name.clone(), rate.sd)).collect(),
            revises,
            cause: Some(cause),
            onset,
            alternatives,
            ..Self::for_epoch(row, EventKind::Slip, id, message)
        };
        event.with_test(test).with_sizes(sizes)
    }

    /// Returns the event for a slip so soon after a start that the values before it may as well have been blunders.
    pub(crate) fn startup_error(row: &Row, report: SlipReport) -> Self {
        let message = format!(
            "the first values of {} since the start, or since a declared step, do not fit those that follow; the estimate now leaves them out",
            report.id
        );
        Self {
            kind: EventKind::Reset,
            cause: None,
            alternatives: Vec::new(),
            message,
            ..Self::slip(row, report)
        }
    }

    pub(crate) fn reset(row: &Row, report: ResetReport) -> Self {
        let ResetReport { id, rejections, onset, sizes } = report;
        let message = format!("{id} was rejected {rejections} times in a row; the estimate now follows it");
        Self { onset, ..Self::for_epoch(row, EventKind::Reset, id, message) }.with_sizes(sizes)
    }

    /// Returns the event for a change of the drift alarm, whose `test` covers this many `epochs`.
    pub(crate) fn drift(row: &Row, test: Test, epochs: usize, is_raised: bool) -> Self {
        let message = match test.statistic.filter(|_| is_raised) {
            Some(statistic) => format!(
                "drift: the residuals of the last {epochs} epochs are {:.1} times as large as expected; something drifts, or the stated noise is too small",
                (statistic / test.dof as f64).sqrt()
            ),
            None => "drift cleared: the residuals are of the expected size again".into(),
        };
        Self { raised: Some(is_raised), ..Self::for_epoch(row, EventKind::Drift, "window".into(), message) }
            .with_test(test)
    }

    pub(crate) fn limit(row: &Row, crossing: LimitCrossing) -> Self {
        let LimitCrossing { name, is_raised, is_displacement, size, sd, bound, excess_sds, critical } =
            crossing;
        let (title, side) =
            if is_raised { ("limit", "beyond") } else { ("limit cleared", "no longer beyond") };
        let verb = if is_displacement { "has moved by" } else { "is" };
        let message = format!("{title}: {name} {verb} {}, {side} {bound}", format_with_sd(size, sd));
        let event = Self {
            raised: Some(is_raised),
            statistic: Some(excess_sds),
            critical: Some(critical),
            ..Self::for_epoch(row, EventKind::Limit, name.clone(), message)
        };
        event.with_sizes([SizeEstimate { name, value: size, sd }])
    }

    /// Returns the event for a change in the alignment of `subject`. The model supplies the message.
    pub(crate) fn alignment(row: &Row, subject: &str, change: AlignmentChange, message: String) -> Self {
        let kind = match change {
            AlignmentChange::Aligned { .. } => EventKind::Aligned,
            AlignmentChange::Diverged | AlignmentChange::Contradicted => EventKind::Reset,
            AlignmentChange::NothingFits => EventKind::BadInput,
        };
        Self::for_epoch(row, kind, subject.into(), message)
    }

    /// Returns the event for a value in this row and column that cannot be used.
    pub(crate) fn refused_value(row: &Row, column: usize, reason: &str) -> Self {
        let column = &row.columns()[column];
        Self {
            id: Some(column.id.clone()),
            ..Self::for_row(row, EventKind::BadInput, column.refusal(reason))
        }
    }

    pub(crate) fn fault(row: &Row, fault: EstimatorFault<'_>) -> Self {
        let bad_input = |message: &str| Self::for_row(row, EventKind::BadInput, message);
        match fault {
            EstimatorFault::UndeclaredIndex => {
                bad_input("the model gave an index that its layout does not declare; epoch skipped")
            }
            EstimatorFault::UpdateNotConverged => {
                bad_input("the update does not converge (check the values, and each `start`); epoch left out")
            }
            EstimatorFault::StartNotConverged => {
                bad_input("the adjustment does not converge yet; this estimate is a single linear step")
            }
            EstimatorFault::Diverged { dt } => {
                let message = format!(
                    "the model cannot carry its state over a step of {dt:?} s, because the numbers overflow or its equations of motion cannot be solved there; it starts afresh"
                );
                Self::for_row(row, EventKind::Reset, message)
            }
            EstimatorFault::StuckSensor { sensor, live } => {
                let message = format!(
                    "{sensor} is stuck: it repeats its values while {live} moves on; left out until they change"
                );
                Self { id: Some(sensor.clone()), ..bad_input(&message) }
            }
            EstimatorFault::TooManyLabels { id, limit } => {
                let message = format!(
                    "no bias is sought in {id} or in further labels, because at most {limit} labelled observations can be searched at one time, or have a bias; their values are still used and tested for outliers"
                );
                Self { id: Some(id.clone()), ..bad_input(&message) }
            }
            EstimatorFault::MissingEstimate { name } => {
                bad_input(&format!("these rows give no estimate {}; its limit is not watched", quoted(name)))
            }
            EstimatorFault::IncomparableStep { step, time } => bad_input(&format!(
                "the step declared for {step} cannot be placed among times like {time}; it is ignored"
            )),
        }
    }
}
