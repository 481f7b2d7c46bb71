//! Sparse rows over the parameters.

use crate::persist::codec::{Reader, Stored, Writer};

/// One entry of a sparse row: a parameter's index and its coefficient.
pub type Term = (usize, f64);

pub(crate) type Gradient = smallvec::SmallVec<[Term; 8]>;

#[inline(always)]
pub(crate) fn dot(terms: &[Term], dense: &[f64]) -> f64 {
    terms.iter().fold(0.0, |sum, &(i, coefficient)| sum + coefficient * dense[i])
}

/// Sparse rows, each with a label, in two allocations that are reused from epoch to epoch.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct SparseRows<L> {
    /// Each label with the range of its terms.
    rows: Vec<(L, u32, u32)>,
    terms: Vec<Term>,
}

impl<L> Default for SparseRows<L> {
    fn default() -> Self {
        Self { rows: Vec::new(), terms: Vec::new() }
    }
}

impl<L> SparseRows<L> {
    /// Growing would copy a large problem's rows, and leave as much memory again behind.
    pub(crate) fn reserve(&mut self, rows: usize, terms: usize) {
        self.rows.reserve_exact(rows);
        self.terms.reserve_exact(terms);
    }

    pub(crate) fn clear(&mut self) {
        self.rows.clear();
        self.terms.clear();
    }

    pub(crate) fn copy_from(&mut self, other: &Self)
    where
        L: Clone,
    {
        self.rows.clone_from(&other.rows);
        self.terms.clone_from(&other.terms);
    }

    pub(crate) fn len(&self) -> usize {
        self.rows.len()
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, label: L, terms: &[Term]) {
        let start = self.terms.len();
        // For the shortest rows, a call of `memcpy` would cost more than the copy.
        match *terms {
            [only] => self.terms.push(only),
            [first, second] => self.terms.extend([first, second]),
            _ => self.terms.extend_from_slice(terms),
        }
        self.rows.push((label, start as u32, (start + terms.len()) as u32));
    }

    /// Adds a dense row without its zeros.
    #[inline(always)]
    pub(crate) fn push_nonzero(&mut self, label: L, dense: impl Iterator<Item = f64>) {
        let start = self.terms.len() as u32;
        for term in dense.enumerate() {
            if term.1 != 0.0 {
                self.terms.push(term);
            }
        }
        self.rows.push((label, start, self.terms.len() as u32));
    }

    /// Adds terms to the last row.
    pub(crate) fn extend_last(&mut self, terms: impl Iterator<Item = Term>) {
        if let Some(last) = self.rows.last_mut() {
            self.terms.extend(terms);
            last.2 = self.terms.len() as u32;
        }
    }

    #[inline(always)]
    pub(crate) fn labels(&self) -> impl Iterator<Item = &L> {
        self.rows.iter().map(|row| &row.0)
    }

    /// Adds a term to row `i`, and returns that row's label.
    pub(crate) fn extend_row(&mut self, i: usize, term: Term) -> &mut L {
        self.terms.insert(self.rows[i].2 as usize, term);
        self.rows[i + 1..].iter_mut().for_each(|row| (row.1, row.2) = (row.1 + 1, row.2 + 1));
        self.rows[i].2 += 1;
        &mut self.rows[i].0
    }

    pub(crate) fn label_mut(&mut self, i: usize) -> &mut L {
        &mut self.rows[i].0
    }

    pub(crate) fn get(&self, i: usize) -> (&L, &[Term]) {
        let (label, start, end) = &self.rows[i];
        (label, &self.terms[*start as usize..*end as usize])
    }

    #[inline(always)]
    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = (&L, &[Term])> {
        let mut rest = &self.terms[..];
        self.rows.iter().map(move |(label, start, end)| {
            (label, rest.split_off(..(end - start) as usize).unwrap_or_default())
        })
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = (&mut L, &[Term])> {
        self.rows.iter_mut().map(|(label, start, end)| (label, &self.terms[*start as usize..*end as usize]))
    }

    pub(crate) fn terms_mut(&mut self) -> impl Iterator<Item = &mut [Term]> {
        let mut rest = &mut self.terms[..];
        self.rows.iter().filter_map(move |(_, start, end)| rest.split_off_mut(..(end - start) as usize))
    }

    pub(crate) fn names(&self, parameter: usize) -> bool {
        self.terms.iter().any(|term| term.0 == parameter)
    }

    /// Those of all rows.
    #[inline(always)]
    pub(crate) fn terms(&self) -> &[Term] {
        &self.terms
    }

    /// Whether every term is finite and names one of `parameters`.
    pub(crate) fn fits(&self, parameters: usize) -> bool {
        self.terms.iter().all(|&(i, coefficient)| i < parameters && coefficient.is_finite())
    }
}

impl<L: Stored> Stored for SparseRows<L> {
    fn save(&self, out: &mut Writer) {
        out.put(&self.rows);
        out.put(&self.terms);
    }

    fn load(from: &mut Reader<'_>) -> Option<Self> {
        Some(Self { rows: from.take()?, terms: from.take()? })
    }
}
