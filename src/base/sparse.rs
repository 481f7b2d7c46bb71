//! Sparse row vectors and matrices. Models write their Jacobians in this form, and the solvers read them.

use std::ops::Range;

/// One entry of a sparse row: a parameter's index and its coefficient.
pub type Term = (usize, f64);

/// The partial derivatives of one quantity with respect to the parameters. Short gradients need no
/// allocation.
pub(crate) type Gradient = smallvec::SmallVec<[Term; 8]>;

/// Returns the dot product of a sparse row and a dense vector.
#[inline(always)]
pub(crate) fn dot(terms: &[Term], dense: &[f64]) -> f64 {
    terms.iter().fold(0.0, |sum, &(i, coefficient)| sum + coefficient * dense[i])
}

/// A sparse matrix in compressed-row form, with a label of type `L` on each row.
///
/// The label is whatever the user of the matrix needs beside a row, such as its right side or its variance.
/// The matrix has two allocations, which are reused from epoch to epoch.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct SparseRows<L> {
    rows: Vec<RowSpan<L>>,
    /// The terms of all rows, one row after another.
    terms: Vec<Term>,
}

/// The label of one row of a [`SparseRows`], and the position of the row's terms.
#[derive(Debug, Clone, PartialEq)]
struct RowSpan<L> {
    label: L,
    start: u32,
    end: u32,
}

impl<L> RowSpan<L> {
    #[inline(always)]
    fn range(&self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    #[inline(always)]
    fn len(&self) -> usize {
        (self.end - self.start) as usize
    }
}

impl<L> Default for SparseRows<L> {
    fn default() -> Self {
        Self { rows: Vec::new(), terms: Vec::new() }
    }
}

impl<L> SparseRows<L> {
    /// Reserves exactly this much additional space. Growing step by step would copy the rows of a large
    /// problem, and could double their memory.
    pub(crate) fn reserve(&mut self, rows: usize, terms: usize) {
        self.rows.reserve_exact(rows);
        self.terms.reserve_exact(terms);
    }

    pub(crate) fn clear(&mut self) {
        self.rows.clear();
        self.terms.clear();
    }

    /// Makes this matrix a copy of `other`, reusing its allocations.
    pub(crate) fn copy_from(&mut self, other: &Self)
    where
        L: Clone,
    {
        self.rows.clone_from(&other.rows);
        self.terms.clone_from(&other.terms);
    }

    /// Returns the number of rows.
    pub(crate) fn len(&self) -> usize {
        self.rows.len()
    }

    /// Appends a row.
    #[inline(always)]
    pub(crate) fn push(&mut self, label: L, terms: &[Term]) {
        let start = self.terms.len();
        // For the shortest rows, a call of `memcpy` would cost more than the copy.
        match *terms {
            [only] => self.terms.push(only),
            [first, second] => self.terms.extend([first, second]),
            _ => self.terms.extend_from_slice(terms),
        }
        self.rows.push(RowSpan { label, start: start as u32, end: (start + terms.len()) as u32 });
    }

    /// Appends a term to a new row, which [`end_row_unless_empty`](Self::end_row_unless_empty) must then end.
    #[inline(always)]
    pub(crate) fn push_term(&mut self, term: Term) {
        self.terms.push(term);
    }

    /// Makes a row of the terms that were pushed since the last row, if there are any.
    #[inline(always)]
    pub(crate) fn end_row_unless_empty(&mut self, label: L) {
        let (start, end) = (self.rows.last().map_or(0, |last| last.end), self.terms.len() as u32);
        if end > start {
            self.rows.push(RowSpan { label, start, end });
        }
    }

    /// Appends terms to the last row. It does nothing if there are no rows.
    pub(crate) fn extend_last(&mut self, terms: impl Iterator<Item = Term>) {
        if let Some(last) = self.rows.last_mut() {
            self.terms.extend(terms);
            last.end = self.terms.len() as u32;
        }
    }

    #[inline(always)]
    pub(crate) fn labels(&self) -> impl DoubleEndedIterator<Item = &L> {
        self.rows.iter().map(|row| &row.label)
    }

    /// Appends a term to row `i`, and returns that row's label. The terms of all later rows have to move.
    pub(crate) fn extend_row(&mut self, i: usize, term: Term) -> &mut L {
        self.terms.insert(self.rows[i].end as usize, term);
        for later in &mut self.rows[i + 1..] {
            later.start += 1;
            later.end += 1;
        }
        self.rows[i].end += 1;
        &mut self.rows[i].label
    }

    pub(crate) fn label_mut(&mut self, i: usize) -> &mut L {
        &mut self.rows[i].label
    }

    /// Returns the label and the terms of row `i`.
    pub(crate) fn get(&self, i: usize) -> (&L, &[Term]) {
        let row = &self.rows[i];
        (&row.label, &self.terms[row.range()])
    }

    /// Returns the label of row `i`, and the position of its terms in [`terms`](Self::terms).
    #[inline(always)]
    pub(crate) fn locate(&self, i: usize) -> (&L, Range<usize>) {
        (&self.rows[i].label, self.rows[i].range())
    }

    /// Iterates over the label and the terms of each row.
    #[inline(always)]
    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = (&L, &[Term])> {
        self.iter_from(0)
    }

    /// Iterates over the label and the terms of each row from `first` on.
    #[inline(always)]
    pub(crate) fn iter_from(&self, first: usize) -> impl ExactSizeIterator<Item = (&L, &[Term])> {
        let terms = &self.terms[..];
        self.rows[first..].iter().map(move |row| (&row.label, &terms[row.range()]))
    }

    /// Iterates over the rows, with mutable access to their labels.
    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = (&mut L, &[Term])> {
        self.rows.iter_mut().map(|row| {
            let terms = &self.terms[row.range()];
            (&mut row.label, terms)
        })
    }

    /// Iterates over the rows, with mutable access to their terms.
    pub(crate) fn terms_mut(&mut self) -> impl Iterator<Item = &mut [Term]> {
        let mut rest = &mut self.terms[..];
        self.rows.iter().filter_map(move |row| rest.split_off_mut(..row.len()))
    }

    /// Returns whether any row has a term for this parameter, even one with a coefficient of zero.
    pub(crate) fn has_term_for(&self, parameter: usize) -> bool {
        self.terms.iter().any(|&(index, _)| index == parameter)
    }

    /// Returns the terms of all rows, one row after another.
    #[inline(always)]
    pub(crate) fn terms(&self) -> &[Term] {
        &self.terms
    }

    /// Returns whether every term has a finite coefficient and an index below `parameters`.
    pub(crate) fn fits(&self, parameters: usize) -> bool {
        self.terms.iter().all(|&(index, coefficient)| index < parameters && coefficient.is_finite())
    }
}
