//! Divides a bank's targets and the model's variables into independent *subsystems*, such as three coordinates
//! that each have their own dynamics and their own sensor.
//!
//! A *target* is a variable that may jump, or a series of values that may be biased. Its slip never reaches the
//! variables or residuals of another subsystem. So targets of different subsystems can share one *column* of the
//! [matched filters](super::matched_filters), whose rows are only as wide as the largest subsystem needs.
//!
//! Nothing is declared. Each target and each variable begins as a subsystem of its own, and two subsystems are merged
//! when an epoch links them. The division only leaves out terms that are exactly zero, so no result depends on it.

use crate::base::disjoint_sets::DisjointSets;

/// Two nodes that belong to one subsystem. A *node* is the position of a target, or the number of targets plus the
/// index of a variable.
pub(super) type Link = (usize, usize);

/// The subsystem of each target and variable.
#[derive(Debug, Clone, Default)]
pub(super) struct Subsystems {
    /// For each node, the number of its subsystem.
    of_nodes: Vec<u32>,
    /// For each target, its position among the targets of its subsystem.
    columns: Vec<u32>,
    count: usize,
}

impl Subsystems {
    /// Creates a subsystem for each of this number of targets.
    pub(super) fn new(targets: usize) -> Self {
        Self { of_nodes: (0..targets as u32).collect(), columns: vec![0; targets], count: targets }
    }

    /// Creates one subsystem of all `targets` and `variables`.
    pub(super) fn whole(targets: usize, variables: usize) -> Self {
        Self { of_nodes: vec![0; targets + variables], columns: (0..targets as u32).collect(), count: 1 }
    }

    /// Gives a subsystem of its own to each variable, of this number, that has none yet.
    #[inline]
    pub(super) fn include_variables(&mut self, variables: usize) {
        while self.of_nodes.len() < self.targets() + variables {
            self.of_nodes.push(self.count as u32);
            self.count += 1;
        }
    }

    #[inline]
    pub(super) fn count(&self) -> usize {
        self.count
    }

    #[inline]
    pub(super) fn targets(&self) -> usize {
        self.columns.len()
    }

    /// Returns the number of a node's subsystem.
    #[inline]
    pub(super) fn of(&self, node: usize) -> usize {
        self.of_nodes[node] as usize
    }

    /// Returns the number of each variable's subsystem.
    #[inline]
    pub(super) fn of_variables(&self) -> &[u32] {
        &self.of_nodes[self.targets()..]
    }

    #[inline]
    pub(super) fn column(&self, target: usize) -> usize {
        self.columns[target] as usize
    }

    /// Returns the number of targets in the largest subsystem.
    pub(super) fn columns(&self) -> usize {
        self.columns.iter().max().map_or(0, |&last| last as usize + 1)
    }

    /// Returns the subsystems that result from the `links`.
    ///
    /// Each of the `hypotheses` is a list of targets. Its targets in one subsystem must be neighbours in that list,
    /// so that its statistic is summed in the same order however it is divided. Further subsystems are merged for that.
    pub(super) fn merged(&self, links: &[Link], hypotheses: &[&[usize]]) -> Self {
        let mut sets = DisjointSets::new(self.count);
        for &(a, b) in links {
            sets.join(self.of(a), self.of(b));
        }
        let mut has_changed = true;
        while std::mem::take(&mut has_changed) {
            for targets in hypotheses {
                let roots = Vec::from_iter(targets.iter().map(|&target| sets.root(self.of(target))));
                for (position, root) in roots.iter().enumerate() {
                    if let Some(next) = roots.get(position + 1).filter(|&next| next != root)
                        && roots[position + 1..].contains(root)
                    {
                        has_changed |= sets.join(*root, *next);
                    }
                }
            }
        }
        let (mut merged, mut numbers) = (Self::default(), vec![None; self.count]);
        let mut sizes = vec![0; self.count];
        for node in 0..self.of_nodes.len() {
            let root = sets.root(self.of(node));
            let number = *numbers[root].get_or_insert(merged.count);
            merged.count = merged.count.max(number + 1);
            merged.of_nodes.push(number as u32);
            if node < self.targets() {
                merged.columns.push(sizes[root]);
                sizes[root] += 1;
            }
        }
        merged
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn targets_of_different_subsystems_share_columns() {
        let mut separate = Subsystems::new(4);
        separate.include_variables(2);
        let merged = separate.merged(&[(0, 4), (2, 4), (1, 5), (5, 3)], &[&[0, 1], &[2, 3]]);
        assert_eq!((merged.count(), merged.columns()), (2, 2));
        assert_eq!([0, 1, 2, 3].map(|target| merged.column(target)), [0, 0, 1, 1]);
        assert_eq!(merged.of_variables(), [0, 1]);
    }

    #[test]
    fn a_target_between_two_linked_ones_of_its_hypothesis_joins_them() {
        let merged = Subsystems::new(4).merged(&[(0, 2)], &[&[0, 1, 2, 3]]);
        assert_eq!([0, 1, 2, 3].map(|target| merged.of(target)), [0, 0, 0, 1]);
    }
}
