//! Computes the factor L by supernodal Cholesky factorisation of the normal equations AᵀA.
//!
//! This is the fast method. It squares the condition number, so it gives up on an ill-conditioned problem,
//! and the caller falls back to Givens rotations.

use std::rc::Rc;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::SparseColMatRef;
use faer::{Par, Side};

use super::structure::{NormalPattern, SparseColumns};
use super::{SparseFactor, SymbolicFactor, WeightedRows};

/// The smallest accepted ratio of a pivot to its diagonal entry of AᵀA. Below it, cancellation has removed 9
/// of the pivot's 16 digits, and the true pivot may be zero.
const MIN_RELATIVE_PIVOT: f64 = 1e-9;

/// Factorises AᵀA + diag(`ridge`)². Returns `None` if that matrix is singular or nearly so.
pub(super) fn factor(
    structure: &Rc<SymbolicFactor>,
    rows: &WeightedRows,
    ridge: &[f64],
) -> Option<SparseFactor> {
    let symbolic = structure.symbolic.as_ref()?;
    let NormalPattern { starts, row_indices } = &structure.normal;
    let n = ridge.len();

    // Form the upper triangle of AᵀA column by column, and Aᵀb.
    let columns = SparseColumns::new(n, rows);
    let mut sums = vec![0.0; n];
    let mut normal = Vec::with_capacity(row_indices.len());
    let mut right_side = vec![0.0; n];
    for j in 0..n {
        let pattern = &row_indices[starts[j]..starts[j + 1]];
        for &i in pattern {
            sums[i] = 0.0;
        }
        sums[j] = ridge[j] * ridge[j];
        for &(row, a) in columns.column(j) {
            let (b, terms) = rows.get(row);
            right_side[j] += a * b;
            for &(i, other) in terms {
                sums[i] += a * other;
            }
        }
        normal.extend(pattern.iter().map(|&i| sums[i]));
    }
    drop(columns);

    let mut values = vec![0.0; structure.size()];
    let mut scratch =
        MemBuffer::try_new(symbolic.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default()))
            .ok()?;
    let matrix = SparseColMatRef::new(structure.normal(), &normal);
    let stack = MemStack::new(&mut scratch);
    symbolic
        .factorize_numeric_llt(
            &mut values,
            matrix,
            Side::Upper,
            Default::default(),
            Par::Seq,
            stack,
            Default::default(),
        )
        .ok()?;
    let has_reliable_pivot = |j: usize| {
        let node = &structure.nodes[structure.node_of[structure.positions[j]]];
        let k = structure.positions[j] - node.columns.start;
        node.view(&values)[(k, k)].powi(2) > MIN_RELATIVE_PIVOT * normal[starts[j + 1] - 1]
    };
    if !(0..n).all(has_reliable_pivot) {
        return None;
    }
    // `solve_lower` needs only the length of `projected`, so `sums` stands in for it.
    let factor = SparseFactor {
        structure: structure.clone(),
        values,
        projected: sums,
        dependent_unknowns: Vec::new(),
        is_from_givens: false,
    };
    Some(SparseFactor { projected: factor.solve_lower(right_side.into_iter().enumerate()), ..factor })
}
