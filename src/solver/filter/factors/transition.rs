//! The first half of the time update, which applies the transition matrix to the UD factors: U ← Φ U.
//!
//! Φ is sparse and usually upper triangular, so only the panels in which it differs from the identity are
//! computed, and no new triangularisation is needed.

use std::ops::Range;

use bytemuck::{Zeroable, cast_slice_mut};

use super::UdFactors;
use super::panels::PanelMatrix;
use crate::base::buffer::scratch;
use crate::base::sparse::SparseRows;
use crate::math::simd::{Cpu, LANES, WIDE_LANES, WideLanes};

/// A diagonal entry of Φ of at most this magnitude is treated as singular, because dividing by it could
/// overflow.
const MIN_DIAGONAL: f64 = 1e-30;

/// Scratch buffers for the product Φ U.
#[derive(Debug, Default)]
pub(super) struct TransitionWorkspace {
    phi: PanelledPhi,
    /// A copy of U, for a Φ that needs rows which the product has already replaced.
    original: PanelMatrix,
    /// The columns of Φ U that do not fit an upper triangle, each labelled with its entry of D.
    pub non_triangular_columns: SparseRows<f64>,
}

/// The parts of Φ that differ from the identity, cut into panels in the same way as U.
#[derive(Debug, Default)]
struct PanelledPhi {
    panels: Vec<PhiPanel>,
    /// The columns that have off-diagonal entries, one panel after another. They do not hold the diagonal.
    columns: Vec<WideLanes>,
    /// The index in Φ of each of those columns.
    indices: Vec<usize>,
    /// For each column of the panel that is being read, its position in `columns`. An entry is valid only if
    /// `indices` confirms it, so it never has to be cleared.
    positions: Vec<usize>,
}

/// Eight rows of Φ.
#[derive(Debug, Clone, Copy, Zeroable)]
struct PhiPanel {
    index: usize,
    diagonal: [f64; WIDE_LANES],
    /// The position after that of the panel's last column.
    end: usize,
}

/// What Φ does to the shape of U.
struct ProductShape {
    /// The number of panels that change.
    panels: usize,
    /// The number of leading columns that leave the triangle.
    non_triangular: usize,
    /// The number of leading columns whose diagonal entry may differ from one.
    scaled: usize,
}

impl PanelledPhi {
    /// Takes in the `rows` of Φ, which are in ascending order. Returns `None` if an index is not below `parameters`,
    /// or an entry is not finite.
    ///
    /// This is kept out of line, because the kernel would leave too few registers for its loops.
    #[inline(never)]
    fn read(&mut self, rows: &SparseRows<usize>, parameters: usize) -> Option<ProductShape> {
        let (panels, positions) = (
            scratch(&mut self.panels, parameters.div_ceil(WIDE_LANES)),
            scratch(&mut self.positions, parameters),
        );
        let max_columns = rows.terms().len().min(panels.len() * parameters);
        let (columns, indices) =
            (scratch(&mut self.columns, max_columns), scratch(&mut self.indices, max_columns));
        let mut shape = ProductShape { panels: 0, non_triangular: 0, scaled: 0 };
        let (mut start, mut end, mut next_panel_row, mut total) = (0, 0, 0, 0.0);
        for (&i, row) in rows.iter() {
            positions.get(i)?;
            if i >= next_panel_row {
                panels[shape.panels] = PhiPanel { index: i / WIDE_LANES, diagonal: [1.0; WIDE_LANES], end };
                (start, next_panel_row) = (end, (i + 1).next_multiple_of(WIDE_LANES));
                shape.panels += 1;
            }
            let mut diagonal = 0.0;
            for &(j, entry) in row {
                total += entry;
                if j == i {
                    diagonal += entry;
                    continue;
                } else if j < i {
                    shape.non_triangular = i + 1;
                }
                let position = positions.get_mut(j)?;
                if !(start..end).contains(position) || indices[*position] != j {
                    (columns[end], indices[end], *position) = (WideLanes::ZERO, j, end);
                    end += 1;
                }
                columns[*position].0[i % WIDE_LANES] += entry;
            }
            let panel = &mut panels[shape.panels - 1];
            panel.end = end;
            if diagonal != 1.0 {
                (panel.diagonal[i % WIDE_LANES], shape.scaled) = (diagonal, i + 1);
                if diagonal.abs() <= MIN_DIAGONAL {
                    shape.non_triangular = i + 1;
                }
            }
        }
        total.is_finite().then_some(shape)
    }
}

impl UdFactors {
    /// Replaces P by Φ P Φᵀ, except for a remainder that the caller must add.
    ///
    /// Where Φ is upper triangular and invertible, Φ U is so too, and its diagonal is moved into D. The leading
    /// columns for which that fails are removed from U and stored in `workspace.non_triangular_columns`; the
    /// caller adds them back in the same way as process noise. The `rows` of Φ must be in ascending order.
    ///
    /// Returns false if an index is out of range or an entry is not finite.
    #[inline(always)]
    pub(super) fn transform(
        &mut self,
        cpu: impl Cpu,
        rows: &SparseRows<usize>,
        workspace: &mut TransitionWorkspace,
    ) -> bool {
        let TransitionWorkspace { phi, original, non_triangular_columns } = workspace;
        non_triangular_columns.clear();
        let Some(shape) = phi.read(rows, self.len) else { return false };
        let needs_original = shape.non_triangular > WIDE_LANES;
        if needs_original {
            original.copy_from(&self.u);
        }
        let mut start = 0;
        for &PhiPanel { index: p, diagonal, end } in &phi.panels[..shape.panels] {
            let (columns, indices) = (&phi.columns[start..end], &phi.indices[start..end]);
            start = end;
            for b in if needs_original { 0 } else { 2 * p }..self.d.len() {
                let u = if needs_original { &*original } else { &self.u };
                let mut sums = *u.block(p, b);
                for sum in &mut sums {
                    *sum = cpu.wide_mul(*sum, WideLanes(diagonal));
                }
                for (&column, &j) in columns.iter().zip(indices) {
                    // To the left of its diagonal U is zero.
                    if j < (b + 1) * LANES {
                        for (sum, source) in sums.iter_mut().zip(u.block(j / WIDE_LANES, b)) {
                            *sum = cpu.wide_add_scaled(*sum, source.0[j % WIDE_LANES], column);
                        }
                    }
                }
                *self.u.block_mut(p, b) = sums;
            }
        }
        if shape.non_triangular > 0 {
            self.remove_leading_columns(shape.non_triangular, non_triangular_columns);
        }
        self.restore_unit_diagonal(cpu, shape.non_triangular..shape.scaled);
        true
    }

    /// Moves the first `count` columns of U, with their entries of D, into `removed`. These columns are zero below
    /// row `count`.
    fn remove_leading_columns(&mut self, count: usize, removed: &mut SparseRows<f64>) {
        for (j, d) in cast_slice_mut::<_, f64>(&mut self.d)[..count].iter_mut().enumerate() {
            removed.push(std::mem::take(d), &[]);
            for p in 0..count.div_ceil(WIDE_LANES) {
                let identity = if p == j / WIDE_LANES { WideLanes::unit(j) } else { WideLanes::ZERO };
                let entries = std::mem::replace(self.u.column_mut(p, j), identity).0;
                removed.extend_last((p * WIDE_LANES..count).zip(entries));
            }
        }
    }

    /// Divides each of these `columns` of U by its diagonal entry, and moves that scale into D.
    #[inline(always)]
    fn restore_unit_diagonal(&mut self, cpu: impl Cpu, columns: Range<usize>) {
        for j in columns {
            let scale = self.u.entry(j, j);
            if scale != 1.0 {
                self.d[j / LANES].0[j % LANES] *= scale * scale;
                for p in 0..j / WIDE_LANES + 1 {
                    let column = self.u.column_mut(p, j);
                    let ([upper, lower], scale) = (*column.halves(), cpu.splat(scale));
                    *column = WideLanes::from_halves([cpu.div(upper, scale), cpu.div(lower, scale)]);
                }
            }
        }
    }
}
