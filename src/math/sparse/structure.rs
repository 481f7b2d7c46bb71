//! Symbolic factorisation: finds the sparsity pattern of the factor L of AᵀA before any number is computed.
//!
//! The unknowns are ordered by approximate minimum degree (AMD), which keeps the fill-in small. An unknown's
//! *position* is its index in that elimination order. The result depends only on the pattern of A, so the
//! iterations of a nonlinear adjustment share it.

use std::collections::BTreeMap;
use std::ops::Range;

use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::SupernodalThreshold;
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering,
    factorize_symbolic_cholesky,
};
use faer::{MatRef, Side};

use super::WeightedRows;
use crate::base::sparse::Term;

/// The number of multiplications up to which a problem counts as small, so that it is always solved by Givens
/// rotations. The value is a judgement of what takes too little time to notice.
const MAX_SMALL_MULTIPLICATIONS: f64 = 3e7;
/// The number of unknowns up to which a problem counts as small, however many rows it has.
const MAX_SMALL_UNKNOWNS: usize = 32;
/// The largest accepted number of entries of L. The selected inverse needs as many again, which makes 16 GiB.
const MAX_ENTRIES: usize = 1 << 30;

/// Adjacent columns of L that have the same rows below them. They form a dense block in column-major order.
pub(super) struct Supernode {
    /// The positions of the columns.
    pub columns: Range<usize>,
    /// The part of [`SymbolicFactor::patterns`] that lists the rows below the columns.
    pattern: Range<usize>,
    /// The part of the entries of L that holds the block.
    pub values: Range<usize>,
}

/// The elimination order and the supernodes for one sparsity pattern of A.
pub(crate) struct SymbolicFactor {
    /// The symbolic factorisation by faer, or `None` if there are no unknowns.
    pub(super) symbolic: Option<SymbolicCholesky<usize>>,
    pub(super) normal: NormalPattern,
    /// For each unknown, its position in the elimination order.
    pub(super) positions: Vec<usize>,
    /// For each position, the index of the supernode that has its column.
    pub(super) node_of: Vec<usize>,
    /// The supernodes. In the elimination tree, children come before their parents.
    pub(super) nodes: Vec<Supernode>,
    /// The positions of the rows below each supernode, one supernode after another.
    patterns: Vec<usize>,
    /// Whether the time for Givens rotations is negligible.
    pub(super) is_small: bool,
    /// A hash of the pattern of A.
    fingerprint: u64,
}

/// The sparsity pattern of the upper triangle of AᵀA, in compressed-column form.
pub(super) struct NormalPattern {
    /// The start of each column in `row_indices`, followed by the end of the last column.
    pub starts: Vec<usize>,
    /// The rows of each column in increasing order. The last is always the diagonal.
    pub row_indices: Vec<usize>,
}

/// The matrix A in compressed-column form.
pub(super) struct SparseColumns {
    starts: Vec<usize>,
    terms: Vec<Term>,
}

impl SparseColumns {
    /// Transposes `rows` by a counting sort.
    pub(super) fn new(unknowns: usize, rows: &WeightedRows) -> Self {
        // The counts are offset by two, so that `starts[j + 1]` can serve as the write cursor of column j,
        // and ends up as the start of column j + 1.
        let mut starts = vec![0; unknowns + 2];
        for &(j, _) in rows.terms() {
            starts[j + 2] += 1;
        }
        for j in 2..starts.len() {
            starts[j] += starts[j - 1];
        }
        let mut terms = vec![(0, 0.0); starts[unknowns + 1]];
        for (i, (_, row)) in rows.iter().enumerate() {
            for &(j, a) in row {
                terms[starts[j + 1]] = (i, a);
                starts[j + 1] += 1;
            }
        }
        Self { starts, terms }
    }

    /// Returns the row index and the coefficient of each entry in the column of `unknown`.
    pub(super) fn column(&self, unknown: usize) -> &[Term] {
        &self.terms[self.starts[unknown]..self.starts[unknown + 1]]
    }
}

impl Supernode {
    /// Returns the number of rows of the block.
    pub(super) fn height(&self) -> usize {
        self.columns.len() + self.pattern.len()
    }

    /// Returns the supernode's block within `values`, which are laid out like the entries of L.
    pub(super) fn view<'a>(&self, values: &'a [f64]) -> MatRef<'a, f64> {
        MatRef::from_column_major_slice(&values[self.values.clone()], self.height(), self.columns.len())
    }
}

/// Hashes the sparsity pattern of A.
fn fingerprint(unknowns: usize, rows: &WeightedRows) -> u64 {
    let words = rows.iter().flat_map(|(_, terms)| terms.iter().map(|term| term.0 as u64).chain([u64::MAX]));
    words
        .fold(unknowns as u64, |hash, word| (hash.rotate_left(23) ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15))
}

impl NormalPattern {
    fn new(unknowns: usize, rows: &WeightedRows) -> Self {
        let columns = SparseColumns::new(unknowns, rows);
        // For each row of AᵀA, the latest column to which it was added.
        let mut last_column = vec![usize::MAX; unknowns];
        let mut starts = vec![0];
        let mut row_indices = Vec::new();
        for j in 0..unknowns {
            for &(row, _) in columns.column(j) {
                for &(i, _) in rows.get(row).1 {
                    if i < j && last_column[i] != j {
                        last_column[i] = j;
                        row_indices.push(i);
                    }
                }
            }
            row_indices[starts[j]..].sort_unstable();
            row_indices.push(j);
            starts.push(row_indices.len());
        }
        Self { starts, row_indices }
    }
}

impl SymbolicFactor {
    /// Analyses the pattern of `rows`, including terms whose coefficient is zero. Returns `None` if L would
    /// have more than [`MAX_ENTRIES`] entries, or if the analysis runs out of memory.
    pub(crate) fn new(unknowns: usize, rows: &WeightedRows) -> Option<Self> {
        let mut this = Self {
            symbolic: None,
            normal: NormalPattern::new(unknowns, rows),
            positions: Vec::new(),
            node_of: Vec::new(),
            nodes: Vec::new(),
            patterns: Vec::new(),
            is_small: true,
            fingerprint: fingerprint(unknowns, rows),
        };
        if unknowns == 0 {
            return Some(this);
        }
        // A negative threshold makes faer choose the supernodal form even for a diagonal matrix.
        let threshold = SupernodalThreshold(-1.0);
        let settings =
            CholeskySymbolicParams { supernodal_flop_ratio_threshold: threshold, ..Default::default() };
        let symbolic =
            factorize_symbolic_cholesky(this.normal(), Side::Upper, SymmetricOrdering::Amd, settings).ok()?;
        let SymbolicCholeskyRaw::Supernodal(supernodal) = symbolic.raw() else { return None };
        for s in 0..supernodal.n_supernodes() {
            let columns = supernodal.supernode_begin()[s]..supernodal.supernode_end()[s];
            let (first, values) = (this.patterns.len(), supernodal.col_ptr_for_val()[s]);
            this.patterns.extend_from_slice(supernodal.supernode(s).pattern());
            this.node_of.resize(columns.end, s);
            let pattern = first..this.patterns.len();
            let values = values..values + columns.len() * (columns.len() + pattern.len());
            this.nodes.push(Supernode { columns, pattern, values });
        }
        this.positions = symbolic.perm()?.arrays().1.to_vec();
        // Rotating a row into a supernode costs about height², and passing the block to its parent height³.
        let work = |s: usize| (this.nodes[s].height() as f64).powi(2);
        let row_cost: f64 = rows.iter().filter_map(|(_, terms)| this.first_node(terms)).map(work).sum();
        let node_cost: f64 = this.nodes.iter().map(|node| (node.height() as f64).powi(3)).sum();
        this.is_small = row_cost + node_cost <= MAX_SMALL_MULTIPLICATIONS || unknowns <= MAX_SMALL_UNKNOWNS;
        (symbolic.len_val() <= MAX_ENTRIES).then_some(Self { symbolic: Some(symbolic), ..this })
    }

    /// Returns whether `rows` have the sparsity pattern for which this structure was made.
    pub(crate) fn fits(&self, unknowns: usize, rows: &WeightedRows) -> bool {
        self.fingerprint == fingerprint(unknowns, rows)
    }

    /// Returns the pattern of the upper triangle of AᵀA as a faer matrix.
    pub(super) fn normal(&self) -> SymbolicSparseColMatRef<'_, usize> {
        let NormalPattern { starts, row_indices } = &self.normal;
        let n = starts.len() - 1;
        SymbolicSparseColMatRef::new_checked(n, n, starts, None, row_indices)
    }

    /// Returns the number of stored entries of L.
    pub(super) fn size(&self) -> usize {
        self.symbolic.as_ref().map_or(0, SymbolicCholesky::len_val)
    }

    /// Returns the positions of a supernode's rows below its own columns, in increasing order.
    pub(super) fn pattern(&self, node: &Supernode) -> &[usize] {
        &self.patterns[node.pattern.clone()]
    }

    /// Returns the index of a supernode's parent in the elimination tree, or `None` for a root.
    pub(super) fn parent(&self, node: &Supernode) -> Option<usize> {
        self.pattern(node).first().map(|&position| self.node_of[position])
    }

    /// Returns the supernode that eliminates the first of a row's unknowns, or `None` for an empty row.
    pub(super) fn first_node(&self, terms: &[Term]) -> Option<usize> {
        terms.iter().map(|term| self.positions[term.0]).min().map(|position| self.node_of[position])
    }

    /// Returns the row of a supernode's block that belongs to `position`, if the block has such a row. The
    /// position must not precede the supernode's columns.
    pub(super) fn row_in(&self, node: &Supernode, position: usize) -> Option<usize> {
        if position < node.columns.end {
            return Some(position - node.columns.start);
        }
        self.pattern(node).binary_search(&position).ok().map(|at| node.columns.len() + at)
    }

    /// Returns the supernodes of `unknowns` and all their ancestors, as the keys of a map. The values are
    /// zero, for the caller to fill.
    pub(super) fn ancestors(&self, unknowns: impl Iterator<Item = usize>) -> BTreeMap<usize, usize> {
        let mut found = BTreeMap::new();
        for unknown in unknowns {
            let mut next = Some(self.node_of[self.positions[unknown]]);
            while let Some(s) = next.filter(|&s| found.insert(s, 0).is_none()) {
                next = self.parent(&self.nodes[s]);
            }
        }
        found
    }
}
