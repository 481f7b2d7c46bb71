//! L from the normal equations.

use std::rc::Rc;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::SparseColMatRef;
use faer::{Par, Side};

use super::structure::Columns;
use super::{Factor, Rows, Structure};

/// A pivot below this share of its diagonal entry has too few digits left, and may be no pivot at all.
const DOUBTFUL: f64 = 1e-9;

/// `None` if they are singular, or nearly so.
pub(super) fn factor(structure: &Rc<Structure>, rows: &Rows, ridge: &[f64]) -> Option<Factor> {
    let (symbolic, (starts, entries), n) = (structure.symbolic.as_ref()?, &structure.normal, ridge.len());
    let (columns, mut sums) = (Columns::new(n, rows), vec![0.0; n]);
    let (mut normal, mut side) = (Vec::with_capacity(entries.len()), vec![0.0; n]);
    for j in 0..n {
        let pattern = &entries[starts[j]..starts[j + 1]];
        pattern.iter().for_each(|&i| sums[i] = 0.0);
        sums[j] = ridge[j] * ridge[j];
        for &(row, a) in columns.of(j) {
            let (b, terms) = rows.get(row);
            side[j] += a * b;
            terms.iter().for_each(|&(i, other)| sums[i] += a * other);
        }
        normal.extend(pattern.iter().map(|&i| sums[i]));
    }
    drop(columns);

    let mut values = vec![0.0; structure.size()];
    let mut scratch =
        MemBuffer::try_new(symbolic.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default()))
            .ok()?;
    let (matrix, stack) = (SparseColMatRef::new(structure.normal(), &normal), MemStack::new(&mut scratch));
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
    let is_sound = |j: usize| {
        let node = &structure.nodes[structure.owners[structure.places[j]]];
        let k = structure.places[j] - node.columns.start;
        node.view(&values)[(k, k)].powi(2) > DOUBTFUL * normal[starts[j + 1] - 1]
    };
    (0..n).all(is_sound).then_some(())?;
    let factor =
        Factor { structure: structure.clone(), values, projected: sums, dead: Vec::new(), is_rotated: false };
    Some(Factor { projected: factor.forward(side.into_iter().enumerate()), ..factor })
}
