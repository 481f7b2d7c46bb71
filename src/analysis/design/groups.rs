//! The reliability of groups of observations: the direction in which a group's fault is hardest to detect.
//!
//! Of a fault z, the fraction zᵀN z / zᵀW z shows in the residuals, where N and W are the `normal` and `weight`
//! matrices of [`FaultNormals`]. The minimum of this fraction is a generalised eigenvalue, so it does not depend
//! on the units of the members. The bias-to-noise ratio is largest in the same direction.

use std::collections::HashMap;

use nalgebra::{DMatrix, DVector};

use super::result::PlannedGroup;
use super::study::DesignStudy;
use crate::analysis::adjust::{FaultNormals, FaultPattern, GroupHypothesis, select_groups};
use crate::quality::{MIN_INDEPENDENT_FRACTION, Reliability};

/// The number of iterations after which an eigendecomposition is abandoned, and gives no result.
const MAX_EIGENSOLVER_ITERATIONS: usize = 10_000;

/// An eigenvalue with its eigenvector.
struct Eigenpair {
    value: f64,
    vector: DVector<f64>,
}

/// Decomposes a symmetric matrix, and sorts the eigenvalues in ascending order.
/// Returns `None` if the matrix is empty or not finite.
fn eigenpairs(matrix: DMatrix<f64>) -> Option<Vec<Eigenpair>> {
    if matrix.is_empty() || matrix.iter().any(|entry| !entry.is_finite()) {
        return None;
    }
    let eigen = matrix.try_symmetric_eigen(f64::EPSILON, MAX_EIGENSOLVER_ITERATIONS)?;
    let pairs = eigen.eigenvalues.iter().zip(eigen.eigenvectors.column_iter());
    let mut pairs =
        Vec::from_iter(pairs.map(|(&value, vector)| Eigenpair { value, vector: vector.into_owned() }));
    pairs.sort_by(|a, b| a.value.total_cmp(&b.value));
    Some(pairs)
}

/// Returns a basis B of the faults that change any equation, with BᵀW B = I for the `weight` matrix W.
fn orthonormal_faults(weight: &DMatrix<f64>) -> Option<DMatrix<f64>> {
    let scales = weight.diagonal().map(|weight| if weight > 0.0 { weight.sqrt().recip() } else { 0.0 });
    let pairs = eigenpairs(weight.component_mul(&(&scales * scales.transpose())))?;
    let significant = pairs.into_iter().filter(|pair| pair.value > MIN_INDEPENDENT_FRACTION);
    let columns =
        Vec::from_iter(significant.map(|pair| pair.vector.component_mul(&scales) / pair.value.sqrt()));
    (!columns.is_empty()).then(|| DMatrix::from_columns(&columns))
}

impl DesignStudy<'_> {
    /// Returns the results of the groups that were examined, and the number skipped to save time.
    pub(super) fn groups(&self) -> (Vec<PlannedGroup>, usize) {
        // The group whose members have the lowest mean redundancy has the highest priority.
        let priority = |fault: &FaultPattern| {
            let redundancies: Vec<f64> = match fault {
                FaultPattern::PerEquation(members) | FaultPattern::SharedUnknowns(members) => {
                    members.iter().map(|&i| self.effective_redundancy(i)).collect()
                }
                FaultPattern::Parametric { columns, .. } => {
                    columns.iter().flatten().map(|&(i, _)| self.effective_redundancy(i)).collect()
                }
            };
            -redundancies.iter().sum::<f64>() / redundancies.len() as f64
        };
        let all = self.run.problem.groups(&self.run.state, self.equations());
        let (selected, skipped) =
            select_groups(all, &self.analysis, self.options.examines_all_groups, priority);
        (selected.into_iter().filter_map(|group| self.examine(group)).collect(), skipped)
    }

    fn examine(&self, GroupHypothesis { id, fault }: GroupHypothesis) -> Option<PlannedGroup> {
        let FaultNormals { normal, weight, .. } = self.analysis.normals_of_pattern(&fault);
        let basis = orthonormal_faults(&weight)?;
        let pairs = eigenpairs(basis.tr_mul(&(normal * &basis)))?;
        let floor = self.analysis.information_floor().max(self.constraint_tolerance.powi(2));
        let unchecked = pairs.partition_point(|pair| pair.value <= floor);
        // The unknowns of a point or a direction set always absorb some faults of its observations.
        // That is no weakness of the plan, so the weakest of the other directions is reported.
        let skips_unchecked = matches!(fault, FaultPattern::PerEquation(_)) && unchecked < pairs.len();
        let weakest = if skips_unchecked { unchecked } else { 0 };
        let redundancy = if weakest < unchecked { 0.0 } else { pairs[weakest].value.min(1.0) };
        let direction = basis * &pairs[weakest].vector;
        // The sign makes the largest component positive.
        let length = direction.norm().copysign(direction[direction.iamax()]);
        let reliability =
            Reliability::new(0.0, redundancy / (length * length), length.powi(-2), &self.options.method);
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
            redundancy,
            mdb: reliability.map(|reliability| reliability.mdb),
            bnr: reliability.map(|reliability| reliability.bnr),
            direction: names.into_iter().zip(direction.iter().map(|component| component / length)).collect(),
        })
    }

    /// Names the equations `members`. A name that occurs again gets a number, as in `distance 1-2 (2)`.
    fn distinct_ids(&self, members: &[usize]) -> Vec<String> {
        let mut counts = HashMap::<String, usize>::new();
        let distinct = |id: String| {
            let count = counts.entry(id.clone()).or_default();
            *count += 1;
            if *count > 1 { format!("{id} ({count})") } else { id }
        };
        members.iter().map(|&i| self.id(i)).map(distinct).collect()
    }
}
