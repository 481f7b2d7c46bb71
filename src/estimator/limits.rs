//! Tests estimates against their limits.
//!
//! A limit is raised when the estimate is beyond it by a significant number of its sds, and cleared
//! when it is within by as many. Noise alone does not cross that band, so each happens once.

use crate::equation::{Quantity, Row, wrap_signed};
use crate::error::quoted;
use crate::model::Limit;
use crate::record::{Estimate, Event, EventKind};
use crate::text::with_sd;

#[derive(Debug)]
pub(super) struct Watch {
    limit: Limit,
    /// Its place among the estimates.
    place: usize,
    /// The epochs in which it was determined, up to the baseline's.
    epochs: u32,
    /// That estimate's value and sd.
    baseline: Option<(f64, f64)>,
    /// For `min`, `max`, and the displacement down and up.
    raised: [bool; 4],
}

impl Watch {
    /// Fails with an event if this stream, unlike others of the setup, has no such estimate.
    pub(super) fn new(limit: &Limit, estimates: &[Estimate], row: &Row) -> Result<Self, Box<Event>> {
        let place =
            estimates.iter().position(|estimate| [&estimate.name, &estimate.sd_name].contains(&&limit.name));
        let place = place.ok_or_else(|| {
            let cause =
                format!("these rows give no estimate {}; its limit is not watched", quoted(&*limit.name));
            Event::about(row, EventKind::BadInput, cause)
        })?;
        Ok(Self { limit: limit.clone(), place, epochs: 0, baseline: None, raised: [false; 4] })
    }

    pub(super) fn place(&self) -> usize {
        self.place
    }

    /// `critical` is in sds.
    pub(super) fn judge(
        &mut self,
        (quantity, estimate): (&Quantity, &Estimate),
        critical: f64,
        row: &Row,
        events: &mut Vec<Event>,
    ) {
        let (Some(value), Some(sd), limit) = (estimate.value, estimate.sd, &self.limit) else { return };
        if self.baseline.is_none() {
            self.epochs += 1;
            self.baseline = (self.epochs == limit.baseline).then_some((value, sd));
        }
        // In the unit of the sd. The two errors correlate positively if at all, so this sd is a bound.
        let moved = self.baseline.map(|(baseline, baseline_sd)| {
            let way = quantity.period.map_or(value - baseline, |turn| wrap_signed(value - baseline, turn));
            (way / quantity.scale, sd.hypot(baseline_sd))
        });
        // Global fixes have no origin for `north`, `east` and `up` but the baseline.
        let level = if quantity.name == limit.name { Some((value, sd * quantity.scale)) } else { moved };
        let sides = [
            (level, limit.min, -1.0, "is"),
            (level, limit.max, 1.0, "is"),
            (moved, limit.displacement.map(|bound| -bound), -1.0, "has moved by"),
            (moved, limit.displacement, 1.0, "has moved by"),
        ];
        for ((found, bound, sign, verb), raised) in sides.into_iter().zip(&mut self.raised) {
            let (Some((size, sd)), Some(bound)) = (found, bound) else { continue };
            let beyond = sign * (size - bound) / sd;
            if if *raised { beyond < -critical } else { beyond > critical } {
                *raised = !*raised;
                let (title, side) = if *raised { ("limit", "beyond") } else { ("limit cleared", "within") };
                let message = format!("{title}: {} {verb} {}, {side} {bound}", limit.name, with_sd(size, sd));
                let mut event = Event::at(row, EventKind::Limit, limit.name.clone(), message);
                event.add_size(&limit.name, size, sd);
                (event.raised, event.statistic, event.critical) =
                    (Some(*raised), Some(beyond), Some(critical));
                events.push(event);
            }
        }
    }
}
