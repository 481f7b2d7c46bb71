//! The direction in which a group's fault hides best.
//!
//! Of a fault z, the share zᵀN z / zᵀ(CᵀP C) z shows in the residuals. Its least value is a generalised
//! eigenvalue, and does not depend on the members' units. There the bnr is largest too.

use std::collections::HashMap;

use nalgebra::{DMatrix, DVector};

use super::result::PlannedGroup;
use super::study::DesignStudy;
use crate::analysis::adjust::{FaultNormals, FaultPattern, GroupHypothesis, select_groups};
use crate::quality::{DEPENDENT, Reliability};

/// The eigenvalues of a symmetric matrix with their vectors, the least first.
fn eigenpairs(matrix: DMatrix<f64>) -> Option<Vec<(f64, DVector<f64>)>> {
    let eigen = (!matrix.is_empty() && matrix.iter().all(|entry| entry.is_finite()))
        .then(|| matrix.try_symmetric_eigen(f64::EPSILON, 10_000))??;
    let mut pairs = Vec::from_iter(
        eigen.eigenvalues.iter().copied().zip(eigen.eigenvectors.column_iter().map(|it| it.into_owned())),
    );
    pairs.sort_by(|a, b| a.0.total_cmp(&b.0));
    Some(pairs)
}

/// Columns B with Bᵀ weight B = I. Faults that change no equation have none.
fn unit_faults(weight: &DMatrix<f64>) -> Option<DMatrix<f64>> {
    let scales = weight.diagonal().map(|weight| if weight > 0.0 { weight.sqrt().recip() } else { 0.0 });
    let pairs = eigenpairs(weight.component_mul(&(&scales * scales.transpose())))?;
    let columns = pairs
        .into_iter()
        .filter(|pair| pair.0 > DEPENDENT)
        .map(|(value, vector)| vector.component_mul(&scales) / value.sqrt());
    Some(Vec::from_iter(columns))
        .filter(|columns| !columns.is_empty())
        .map(|columns| DMatrix::from_columns(&columns))
}

impl DesignStudy<'_> {
    /// Those that are examined, and the number of those that are passed over.
    pub(super) fn groups(&self) -> (Vec<PlannedGroup>, usize) {
        let weakness = |fault: &FaultPattern| {
            let controls = match fault {
                FaultPattern::PerEquation(members) | FaultPattern::SharedUnknowns(members) => {
                    Vec::from_iter(members.iter().map(|&i| self.control(i)))
                }
                FaultPattern::Parametric { columns, .. } => {
                    columns.iter().flatten().map(|&(i, _)| self.control(i)).collect()
                }
            };
            -controls.iter().sum::<f64>() / controls.len() as f64
        };
        let all = self.run.problem.groups(&self.run.state, self.equations());
        let (chosen, passed_over) =
            select_groups(all, &self.analysis, self.options.examines_all_groups, weakness);
        (chosen.into_iter().filter_map(|group| self.examine(group)).collect(), passed_over)
    }

    fn examine(&self, GroupHypothesis { id, fault }: GroupHypothesis) -> Option<PlannedGroup> {
        let FaultNormals { normal, weight, .. } = self.analysis.of_group(&fault);
        let basis = unit_faults(&weight)?;
        let pairs = eigenpairs(basis.tr_mul(&(normal * &basis)))?;
        let unchecked =
            pairs.partition_point(|pair| pair.0 <= self.analysis.floor().max(self.strain.powi(2)));
        let skipped = if matches!(fault, FaultPattern::PerEquation(_)) && unchecked < pairs.len() {
            unchecked
        } else {
            0
        };
        let (share, worst) =
            (if skipped < unchecked { 0.0 } else { pairs[skipped].0.min(1.0) }, basis * &pairs[skipped].1);
        let length = worst.norm().copysign(worst[worst.iamax()]);
        let reliability =
            Reliability::new(0.0, share / (length * length), length.powi(-2), &self.options.method);
        let names = match &fault {
            FaultPattern::PerEquation(members) | FaultPattern::SharedUnknowns(members) => {
                self.distinct_ids(members)
            }
            FaultPattern::Parametric { names, .. } => names.iter().map(|&name| name.into()).collect(),
        };
        Some(PlannedGroup {
            id,
            dof: pairs.len() - unchecked,
            unchecked,
            redundancy: share,
            mdb: reliability.map(|found| found.mdb),
            bnr: reliability.map(|found| found.bnr),
            direction: names.into_iter().zip(worst.iter().map(|part| part / length)).collect(),
        })
    }

    /// One that comes again gets its number, as in `distance 1-2 (2)`.
    fn distinct_ids(&self, members: &[usize]) -> Vec<String> {
        let mut counts = HashMap::<String, usize>::new();
        let distinct = |id: String| {
            let count = counts.entry(id.clone()).and_modify(|count| *count += 1).or_insert(1);
            if *count > 1 { format!("{id} ({count})") } else { id }
        };
        members.iter().map(|&i| self.id(i)).map(distinct).collect()
    }
}
