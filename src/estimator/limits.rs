//! Tests estimates against their limits.
//!
//! A limit is raised when the estimate is beyond it by a significant number of its sds, and cleared
//! when it is within by as many. Noise alone does not cross that band, so each happens once.

use crate::base::angle::wrap_signed;
use crate::base::error::quoted;
use crate::base::text::with_sd;
use crate::model::{Quantity, Row};
use crate::persist::codec::stored;
use crate::record::{Estimate, Event, EventKind};
use crate::setup::Limit;

/// Unless the limit says when, the baseline is taken between these epochs, once its sd is below
/// `PRECISE` times the displacement.
const EARLIEST: u32 = 10;
const LATEST: u32 = 100;
const PRECISE: f64 = 0.1;

#[derive(Debug)]
pub(super) struct Watch {
    limit: Limit,
    /// Its place among the estimates.
    pub place: usize,
    /// The epochs in which it was determined, and its latest value, until that has become the baseline.
    epochs: u32,
    baseline: f64,
    has_baseline: bool,
    /// The latest displacement, and that from before the last declared step.
    moved: f64,
    carried: f64,
    /// For `min`, `max`, and the displacement down and up.
    raised: [bool; 4],
}
stored!(Watch { limit, place, epochs, baseline, has_baseline, moved, carried, raised });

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
        Ok(Self {
            limit: limit.clone(),
            place,
            epochs: 0,
            baseline: 0.0,
            has_baseline: false,
            moved: 0.0,
            carried: 0.0,
            raised: [false; 4],
        })
    }

    /// A declared step is no displacement. That goes on from where it was, with a new baseline.
    pub(super) fn pass_over_step(&mut self) {
        (self.carried, self.epochs, self.has_baseline) = (self.moved, 0, false);
    }

    fn follow_baseline(&mut self, value: f64, sd: f64, events: &[Event]) {
        // A slip is a displacement, so the estimate before it stands.
        self.has_baseline |= self.limit.baseline.is_none()
            && self.epochs > 0
            && events.iter().any(|event| event.kind == EventKind::Slip);
        if !self.has_baseline {
            (self.epochs, self.baseline) = (self.epochs + 1, value);
            let is_precise = self.limit.displacement.is_none_or(|bound| sd <= PRECISE * bound);
            self.has_baseline =
                self.epochs >= self.limit.baseline.unwrap_or(if is_precise { EARLIEST } else { LATEST });
        }
    }

    /// `critical` is in sds.
    pub(super) fn judge(
        &mut self,
        (quantity, estimate): (&Quantity, &Estimate),
        critical: f64,
        row: &Row,
        events: &mut Vec<Event>,
    ) {
        let (Some(value), Some(sd)) = (estimate.value, estimate.sd) else { return };
        self.follow_baseline(value, sd, events);
        let Limit { ref name, min, max, displacement, .. } = self.limit;
        let from =
            |origin: f64| quantity.period.map_or(value - origin, |turn| wrap_signed(value - origin, turn));
        // In the unit of the sd.
        let moved = self.has_baseline.then(|| (self.carried + from(self.baseline) / quantity.scale, sd));
        self.moved = moved.map_or(self.moved, |moved| moved.0);
        let width = min.zip(max).map_or(f64::INFINITY, |(min, max)| max - min);
        // An angle is taken on the turn that its bounds are on.
        let middle = min.map(|min| min + width / 2.0).filter(|_| Some(width) < quantity.period);
        let level = (middle.map_or(value, |middle| middle + from(middle)), sd * quantity.scale);
        // Global fixes have no origin for `north`, `east` and `up` but the baseline.
        let level = if quantity.name == *name { Some(level) } else { moved };
        let both_ways = 2.0 * displacement.unwrap_or(0.0);
        let sides = [
            (level, min, -1.0, width, "is"),
            (level, max, 1.0, width, "is"),
            (moved, displacement.map(|bound| -bound), -1.0, both_ways, "has moved by"),
            (moved, displacement, 1.0, both_ways, "has moved by"),
        ];
        for ((found, bound, sign, width, verb), raised) in sides.into_iter().zip(&mut self.raised) {
            let (Some((size, sd)), Some(bound)) = (found, bound) else { continue };
            let beyond = sign * (size - bound) / sd;
            // The middle half between two bounds always counts as within, however large the sd.
            let has_crossed =
                if *raised { beyond < -critical.min(width / 4.0 / sd) } else { beyond > critical };
            if has_crossed {
                *raised = !*raised;
                let (title, side) =
                    if *raised { ("limit", "beyond") } else { ("limit cleared", "no longer beyond") };
                let message = format!("{title}: {name} {verb} {}, {side} {bound}", with_sd(size, sd));
                let mut event = Event::at(row, EventKind::Limit, name.clone(), message);
                event.add_size(name, size, sd);
                (event.raised, event.statistic, event.critical) =
                    (Some(*raised), Some(beyond), Some(critical));
                events.push(event);
            }
        }
    }
}
