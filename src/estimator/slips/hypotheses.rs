//! What may slip: each parameter or group of them, and each sensor that has been heard.

use std::sync::Arc;

use crate::equation::{Equations, Layout, Motion, Part, Term};
use crate::record::Cause;

/// Up to so many parameters that are in no group are also tested together.
const MOST_TOGETHER: usize = 6;
/// Slopes that change by less than this share from one epoch to the next count as constant.
const STEADY: f64 = 1e-3;

#[derive(Debug, Clone)]
pub(super) struct Hypothesis {
    pub id: Arc<str>,
    pub cause: Cause,
    pub parts: Vec<Part>,
    /// For a jump: a sensor whose bias would give the very same residuals, and so has no test of its own.
    pub twin: Option<Arc<str>>,
}

/// Which sensor a jump looks like, as far as the equations have shown.
#[derive(Debug, Clone, PartialEq)]
enum Likeness {
    Unseen,
    /// The first column of the only sensor that sees it, and does so with constant slopes.
    Sensor(usize),
    None,
}

#[derive(Debug)]
pub(super) struct Hypotheses {
    jumps: Vec<(Hypothesis, Likeness)>,
    /// For each parameter, its place in `jumps`.
    jump_of: Vec<Option<usize>>,
    /// For each column that has been heard: its sensor's first column, and its last gradient.
    heard: Vec<Option<(usize, Vec<Term>)>>,
}

impl Hypothesis {
    pub(super) fn name(&self) -> String {
        format!("{} of {}", self.cause, self.id)
    }

    pub(super) fn overlaps(&self, other: &Self) -> bool {
        self.parts.iter().any(|part| other.parts.contains(part))
    }
}

impl Hypotheses {
    pub(super) fn new(layout: &Layout) -> Self {
        let unknowns = layout.unknowns();
        let jump = |id: Arc<str>, parts| Hypothesis { id, cause: Cause::Jump, parts, twin: None };
        let (mut jumps, mut jump_of) = (Vec::<(Hypothesis, _)>::new(), vec![None; unknowns.len()]);
        for (i, unknown) in unknowns.iter().enumerate().filter(|(_, unknown)| !unknown.steady) {
            let id = unknown.group.as_ref().unwrap_or(&unknown.name);
            let place = jumps.iter().position(|(known, _)| known.id == *id).unwrap_or_else(|| {
                jumps.push((jump(id.clone(), Vec::new()), Likeness::Unseen));
                jumps.len() - 1
            });
            jumps[place].0.parts.push(Part::Jump(i));
            jump_of[i] = Some(place);
        }
        let loose: Vec<usize> = layout.jumping().filter(|&i| unknowns[i].group.is_none()).collect();
        if (2..=MOST_TOGETHER).contains(&loose.len()) {
            let id = Vec::from_iter(loose.iter().map(|&i| &*unknowns[i].name)).join("+");
            jumps.push((jump(id.into(), loose.into_iter().map(Part::Jump).collect()), Likeness::None));
        }
        Self { jumps, jump_of, heard: vec![None; layout.columns().len()] }
    }

    /// Takes in an epoch. Returns whether [`list`](Self::list) may have changed.
    pub(super) fn note(&mut self, layout: &Layout, motion: &Motion, equations: &Equations) -> bool {
        let Self { jumps, jump_of, heard } = self;
        let jump_of = |i: usize| jump_of.get(i).copied().flatten();
        let mut changed = false;
        let mut set = |jump: usize, sensor: Option<usize>| {
            let likeness = &mut jumps[jump].1;
            let next = match (&*likeness, sensor) {
                (Likeness::Unseen, Some(sensor)) => Likeness::Sensor(sensor),
                (&Likeness::Sensor(known), Some(sensor)) if known == sensor => return,
                _ => Likeness::None,
            };
            changed |= std::mem::replace(likeness, next.clone()) != next;
        };
        for (i, row) in motion.transitions() {
            let moved = row.iter().filter(|&&term| term != (i, 1.0));
            moved.filter_map(|term| jump_of(term.0)).for_each(|jump| set(jump, None));
        }
        let mut is_new = false;
        for (observation, gradient) in equations.iter() {
            let (sensor, last) = heard[observation.column].get_or_insert_with(|| {
                is_new = true;
                let (columns, column) = (layout.columns(), observation.column);
                let is_mate =
                    |j: &usize| columns[column].group.is_some() && columns[*j].group == columns[column].group;
                ((0..column).find(is_mate).unwrap_or(column), gradient.to_vec())
            });
            if last != gradient {
                let slope = |terms: &[Term], i: usize| {
                    terms.iter().find(|term| term.0 == i).map_or(0.0, |term| term.1)
                };
                for (i, jump) in
                    gradient.iter().chain(&*last).filter_map(|term| Some((term.0, jump_of(term.0)?)))
                {
                    let of_jump = gradient.iter().filter(|term| jump_of(term.0) == Some(jump));
                    let size = of_jump.fold(0.0, |size: f64, term| size.max(term.1.abs()));
                    if (slope(gradient, i) - slope(last, i)).abs() > STEADY * size {
                        set(jump, None);
                    }
                }
                gradient.clone_into(last);
            }
            let touched = gradient.iter().filter(|term| term.1 != 0.0).filter_map(|term| jump_of(term.0));
            touched.for_each(|jump| set(jump, Some(*sensor)));
        }
        changed || is_new
    }

    /// The jumps, and then the biases.
    pub(super) fn list(&self, layout: &Layout) -> Vec<Hypothesis> {
        let mut list: Vec<Hypothesis> = self.jumps.iter().map(|(jump, _)| jump.clone()).collect();
        let sensor_of = |j: usize| self.heard[j].as_ref().map(|heard| heard.0);
        for (sensor, column) in layout.columns().iter().enumerate() {
            let columns = (sensor..self.heard.len()).filter(|&j| sensor_of(j) == Some(sensor));
            let (id, parts) = (column.sensor().clone(), Vec::from_iter(columns.map(Part::Bias)));
            let mut is_tested = !parts.is_empty();
            for (listed, (jump, likeness)) in list.iter_mut().zip(&self.jumps) {
                if *likeness == Likeness::Sensor(sensor) && jump.parts.len() >= parts.len() {
                    (listed.twin, is_tested) = (Some(id.clone()), false);
                }
            }
            if is_tested {
                list.push(Hypothesis { id, cause: Cause::Bias, parts, twin: None });
            }
        }
        list
    }
}
