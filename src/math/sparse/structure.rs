//! Where L has entries: an order that keeps the fill small, and the supernodes.

use std::collections::BTreeMap;
use std::ops::Range;

use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::SupernodalThreshold;
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering,
    factorize_symbolic_cholesky,
};
use faer::{MatRef, Side};

use super::Rows;
use crate::base::sparse::Term;

/// Up to so many multiplications, rotating the rows costs no time that anyone would notice.
const SMALL: f64 = 3e7;
/// The entries of L, at most. It is held twice.
const MAX_ENTRIES: usize = 1 << 30;

/// Columns of L with the same rows below them. It is dense, and stored column by column.
pub(super) struct Node {
    pub columns: Range<usize>,
    pattern: Range<usize>,
    pub values: Range<usize>,
}

pub(crate) struct Structure {
    /// `None` without unknowns.
    pub(super) symbolic: Option<SymbolicCholesky<usize>>,
    /// The upper triangle of AᵀA, by columns.
    pub(super) normal: (Vec<usize>, Vec<usize>),
    /// Each unknown's place in the order of elimination, and each place's supernode.
    pub(super) places: Vec<usize>,
    pub(super) owners: Vec<usize>,
    /// Children come before their parents.
    pub(super) nodes: Vec<Node>,
    patterns: Vec<usize>,
    pub(super) is_small: bool,
    fingerprint: u64,
}

/// A by columns: for each unknown, its rows with their coefficients.
pub(super) struct Columns {
    starts: Vec<usize>,
    terms: Vec<Term>,
}

impl Columns {
    pub(super) fn new(unknowns: usize, rows: &Rows) -> Self {
        let mut starts = vec![0; unknowns + 2];
        rows.terms().iter().for_each(|term| starts[term.0 + 2] += 1);
        (2..starts.len()).for_each(|j| starts[j] += starts[j - 1]);
        let mut terms = vec![(0, 0.0); starts[unknowns + 1]];
        for (i, (_, row)) in rows.iter().enumerate() {
            for &(j, a) in row {
                terms[starts[j + 1]] = (i, a);
                starts[j + 1] += 1;
            }
        }
        Self { starts, terms }
    }

    pub(super) fn of(&self, unknown: usize) -> &[Term] {
        &self.terms[self.starts[unknown]..self.starts[unknown + 1]]
    }
}

impl Node {
    pub(super) fn height(&self) -> usize {
        self.columns.len() + self.pattern.len()
    }

    pub(super) fn view<'a>(&self, values: &'a [f64]) -> MatRef<'a, f64> {
        MatRef::from_column_major_slice(&values[self.values.clone()], self.height(), self.columns.len())
    }
}

fn fingerprint(unknowns: usize, rows: &Rows) -> u64 {
    let words = rows.iter().flat_map(|(_, terms)| terms.iter().map(|term| term.0 as u64).chain([u64::MAX]));
    words
        .fold(unknowns as u64, |hash, word| (hash.rotate_left(23) ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15))
}

fn normal_pattern(unknowns: usize, rows: &Rows) -> (Vec<usize>, Vec<usize>) {
    let (columns, mut seen) = (Columns::new(unknowns, rows), vec![usize::MAX; unknowns]);
    let (mut starts, mut entries) = (vec![0], Vec::new());
    for j in 0..unknowns {
        let neighbours = columns.of(j).iter().flat_map(|&(row, _)| rows.get(row).1).map(|term| term.0);
        entries.extend(neighbours.filter(|&i| i < j && std::mem::replace(&mut seen[i], j) != j));
        entries[starts[j]..].sort_unstable();
        entries.push(j);
        starts.push(entries.len());
    }
    (starts, entries)
}

impl Structure {
    /// A term that is zero counts too. `None` if L would not fit into memory.
    pub(crate) fn new(unknowns: usize, rows: &Rows) -> Option<Self> {
        let mut this = Self {
            symbolic: None,
            normal: normal_pattern(unknowns, rows),
            places: Vec::new(),
            owners: Vec::new(),
            nodes: Vec::new(),
            patterns: Vec::new(),
            is_small: true,
            fingerprint: fingerprint(unknowns, rows),
        };
        if unknowns == 0 {
            return Some(this);
        }
        // Even a diagonal matrix, which has no flops, is to be supernodal.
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
            this.owners.resize(columns.end, s);
            let pattern = first..this.patterns.len();
            let values = values..values + columns.len() * (columns.len() + pattern.len());
            this.nodes.push(Node { columns, pattern, values });
        }
        this.places = symbolic.perm()?.arrays().1.to_vec();
        let work = |s: usize| (this.nodes[s].height() as f64).powi(2);
        let of_rows: f64 = rows.iter().filter_map(|(_, terms)| this.first_node(terms)).map(work).sum();
        let of_nodes: f64 = this.nodes.iter().map(|node| (node.height() as f64).powi(3)).sum();
        this.is_small = of_rows + of_nodes <= SMALL || unknowns <= 32;
        (symbolic.len_val() <= MAX_ENTRIES).then_some(Self { symbolic: Some(symbolic), ..this })
    }

    /// Whether these rows name the same unknowns as those that it was made for.
    pub(crate) fn fits(&self, unknowns: usize, rows: &Rows) -> bool {
        self.fingerprint == fingerprint(unknowns, rows)
    }

    pub(super) fn normal(&self) -> SymbolicSparseColMatRef<'_, usize> {
        let n = self.normal.0.len() - 1;
        SymbolicSparseColMatRef::new_checked(n, n, &self.normal.0, None, &self.normal.1)
    }

    /// The entries of L.
    pub(super) fn size(&self) -> usize {
        self.symbolic.as_ref().map_or(0, SymbolicCholesky::len_val)
    }

    /// The places of a supernode's rows below its own columns, in rising order.
    pub(super) fn pattern(&self, node: &Node) -> &[usize] {
        &self.patterns[node.pattern.clone()]
    }

    pub(super) fn parent(&self, node: &Node) -> Option<usize> {
        self.pattern(node).first().map(|&place| self.owners[place])
    }

    /// The supernode in which a row is first needed.
    pub(super) fn first_node(&self, terms: &[Term]) -> Option<usize> {
        terms.iter().map(|term| self.places[term.0]).min().map(|place| self.owners[place])
    }

    /// Where a supernode has the row of this place, which must not be before its own.
    pub(super) fn row_in(&self, node: &Node, place: usize) -> Option<usize> {
        if place < node.columns.end {
            return Some(place - node.columns.start);
        }
        self.pattern(node).binary_search(&place).ok().map(|at| node.columns.len() + at)
    }

    /// The supernodes of some unknowns and all above them, as the keys of a map.
    pub(super) fn ancestors(&self, unknowns: impl Iterator<Item = usize>) -> BTreeMap<usize, usize> {
        let mut found = BTreeMap::new();
        for unknown in unknowns {
            let mut next = Some(self.owners[self.places[unknown]]);
            while let Some(s) = next.filter(|&s| found.insert(s, 0).is_none()) {
                next = self.parent(&self.nodes[s]);
            }
        }
        found
    }
}
