//! What may slip: each parameter or group of them, and each sensor that has been heard.

use std::cell::Cell;
use std::sync::Arc;

use crate::base::sparse::Term;
use crate::model::{ColumnRole, Equations, Layout, Motion, Part};
use crate::persist::codec::stored;
use crate::record::Cause;
use crate::setup::Setup;

/// Up to so many parameters that are in no group are also tested together.
const MAX_TOGETHER: usize = 6;
/// Slopes that change by less than this share from one epoch to the next count as constant.
const STEADY: f64 = 1e-3;

#[derive(Debug, Clone)]
pub(super) struct Hypothesis {
    pub id: Arc<str>,
    pub cause: Cause,
    pub parts: Vec<Part>,
    /// For a jump: the sensors whose bias it would mimic exactly, and which so have no test of their own.
    pub twins: Vec<Arc<str>>,
    /// Whether it joins parameters that the model does not say belong together.
    pub is_joint: bool,
}
stored!(Hypothesis { id, cause, parts, twins, is_joint });

/// Which sensor's bias a parameter's jump looks like, as far as the equations have shown.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Likeness {
    Unseen,
    /// The first column of the only sensor that sees it, and does so with constant slopes.
    Sensor(usize),
    None,
}
stored!(enum Likeness { 0: Unseen, 1: Sensor(it), 2: None });

#[derive(Debug)]
pub(super) struct Hypotheses {
    jumps: Vec<Hypothesis>,
    /// For each parameter: its place in `jumps`, and its likeness.
    jump_of: Vec<Option<usize>>,
    likenesses: Vec<Likeness>,
    /// For each column that has been heard, its last gradient.
    heard: Vec<Option<Vec<Term>>>,
}
stored!(Hypotheses { jumps, jump_of, likenesses, heard });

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
        let jump = |id: Arc<str>, parts| Hypothesis {
            id,
            cause: Cause::Jump,
            parts,
            twins: Vec::new(),
            is_joint: false,
        };
        let (mut jumps, mut jump_of) = (Vec::<Hypothesis>::new(), vec![None; unknowns.len()]);
        for (i, unknown) in unknowns.iter().enumerate().filter(|(_, unknown)| !unknown.steady) {
            let id = unknown.group.as_ref().unwrap_or(&unknown.name);
            let place = jumps.iter().position(|known| known.id == *id).unwrap_or_else(|| {
                jumps.push(jump(id.clone(), Vec::new()));
                jumps.len() - 1
            });
            jumps[place].parts.push(Part::Jump(i));
            jump_of[i] = Some(place);
        }
        let loose: Vec<usize> = layout.jumping().filter(|&i| unknowns[i].group.is_none()).collect();
        if (2..=MAX_TOGETHER).contains(&loose.len()) {
            let id = Vec::from_iter(loose.iter().map(|&i| &*unknowns[i].name)).join("+");
            jumps.push(Hypothesis {
                is_joint: true,
                ..jump(id.into(), loose.into_iter().map(Part::Jump).collect())
            });
        }
        let likenesses =
            jump_of.iter().map(|jump| jump.map_or(Likeness::None, |_| Likeness::Unseen)).collect();
        Self { jumps, jump_of, likenesses, heard: vec![None; layout.columns().len()] }
    }

    /// Takes in an epoch. Returns whether [`list`](Self::list) may have changed.
    pub(super) fn note(&mut self, setup: &Setup, motion: &Motion, equations: &Equations) -> bool {
        let Self { jump_of, likenesses, heard, .. } = self;
        let (unknowns, mut changed, mut is_new) = (setup.layout().unknowns(), false, false);
        // Most are soon like no sensor, and stay so.
        let likenesses = Cell::from_mut(&mut likenesses[..]).as_slice_of_cells();
        let is_open =
            |i: usize| likenesses.get(i).is_some_and(|known| !matches!(known.get(), Likeness::None));
        let mut see = |i: usize, seen: Likeness| {
            if is_open(i) && likenesses[i].get() != seen {
                likenesses[i].set(if likenesses[i].get() == Likeness::Unseen {
                    seen
                } else {
                    Likeness::None
                });
                changed = true;
            }
        };
        for (i, row) in motion.transitions() {
            for &term in row {
                let drives = || term != (i, 1.0) && unknowns.get(term.0).is_none_or(|it| !it.drives_nothing);
                if is_open(term.0) && drives() {
                    see(term.0, Likeness::None);
                }
            }
        }
        for (observation, gradient) in equations.iter() {
            if !setup.columns()[observation.column].may_be_biased() {
                let is_seen = |term: &&Term| {
                    term.1 != 0.0 && setup.columns()[observation.column].role != ColumnRole::Assumed
                };
                gradient.iter().filter(is_seen).for_each(|term| see(term.0, Likeness::None));
                continue;
            }
            is_new |= heard[observation.column].is_none();
            let last = heard[observation.column].get_or_insert_with(|| gradient.to_vec());
            if last != gradient {
                let slope = |terms: &[Term], i: usize| {
                    terms.iter().find(|term| term.0 == i).map_or(0.0, |term| term.1)
                };
                let is_gone = |term: &&Term| gradient.iter().all(|now| now.0 != term.0);
                let named = gradient.iter().chain(last.iter().filter(is_gone));
                for &(i, _) in named.filter(|term| is_open(term.0)) {
                    let change = (slope(gradient, i) - slope(last, i)).abs();
                    let is_near = |mate: &Term| {
                        change <= STEADY * mate.1.abs() && jump_of.get(mate.0) == jump_of.get(i)
                    };
                    if change > 0.0 && !gradient.iter().any(is_near) {
                        see(i, Likeness::None);
                    }
                }
                gradient.clone_into(last);
            }
            let sensor = Likeness::Sensor(setup.sensor_of(observation.column));
            gradient.iter().filter(|term| term.1 != 0.0).for_each(|term| see(term.0, sensor));
        }
        changed || is_new
    }

    /// The jumps, and then the biases.
    pub(super) fn list(&self, setup: &Setup) -> Vec<Hypothesis> {
        let mut list = self.jumps.clone();
        for (sensor, column) in setup.columns().iter().enumerate() {
            let columns = (sensor..self.heard.len())
                .filter(|&j| self.heard[j].is_some() && setup.sensor_of(j) == sensor);
            let (id, parts) = (column.sensor().clone(), Vec::from_iter(columns.map(Part::Bias)));
            let alike = self
                .jump_of
                .iter()
                .zip(&self.likenesses)
                .filter(|found| *found.1 == Likeness::Sensor(sensor));
            let mut jumps: Vec<usize> = alike.filter_map(|(jump, _)| *jump).collect();
            jumps.sort_unstable();
            let mut is_tested = !parts.is_empty();
            for twin in jumps.chunk_by(|a, b| a == b).filter(|parameters| parameters.len() >= parts.len()) {
                list[twin[0]].twins.push(id.clone());
                is_tested = false;
            }
            if is_tested {
                list.push(Hypothesis { id, cause: Cause::Bias, parts, twins: Vec::new(), is_joint: false });
            }
        }
        list
    }
}
