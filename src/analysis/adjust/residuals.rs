//! What the residuals say of each observation, and of any fault C: a = CᵀP ê and N = Cᵀ P Q_ê P C.
//!
//! P is the weight that is left once the local unknowns are eliminated, and P Q_ê P = P − P A Q Aᵀ P.

use std::collections::BTreeMap;
use std::ops::Range;

use nalgebra::{DMatrix, DVector};

use super::covariance::ParameterCovariance;
use super::problem::FaultPattern;
use super::whitening::WhitenedSystem;
use crate::base::sparse::{Term, dot};
use crate::math::stats::BMethod;
use crate::quality::Reliability;

/// With a redundancy number below this, nothing checks an observation.
const UNCHECKED: f64 = 1e-8;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct EquationTest {
    pub residual: f64,
    /// That of the adjusted value.
    pub variance: f64,
    pub redundancy: f64,
    /// a, N and cᵀP c for a fault in it alone. N is zero if nothing checks it.
    pub score: f64,
    pub information: f64,
    pub weight: f64,
}

impl EquationTest {
    pub(crate) fn reliability(&self, method: &BMethod) -> Option<Reliability> {
        Reliability::new(self.score, self.information, self.weight, method)
    }

    /// w², or zero.
    pub(crate) fn statistic(&self) -> f64 {
        if self.information > 0.0 { self.score / self.information * self.score } else { 0.0 }
    }
}

/// The normal equations of a fault, with CᵀP C.
pub(crate) struct FaultNormals {
    pub scores: DVector<f64>,
    pub normal: DMatrix<f64>,
    pub weight: DMatrix<f64>,
}

pub(crate) struct ResidualAnalysis {
    pub covariance: ParameterCovariance,
    /// Each row's residual; for a fixed constraint, its multiplier.
    residuals: Vec<f64>,
    pub tested: Vec<EquationTest>,
    pub squares: f64,
    pub redundancy: usize,
    pub defect: usize,
}

/// Adds up terms with the same index.
pub(crate) fn sum_terms(terms: impl Iterator<Item = Term>) -> Vec<Term> {
    let mut sums = BTreeMap::new();
    terms.for_each(|(i, term)| *sums.entry(i).or_default() += term);
    sums.into_iter().collect()
}

impl ResidualAnalysis {
    pub(crate) fn new(covariance: ParameterCovariance, used: &[bool]) -> Self {
        let solution = &covariance.solution;
        let linear = &solution.linear;
        let mut residuals =
            Vec::from_iter(linear.rows.iter().map(|(side, terms)| side - dot(terms, &solution.step)));
        let row_of = |i: usize| linear.row_of(i);
        linear.equations.fixed().filter_map(row_of).for_each(|row| residuals[row] = 0.0);
        let squares = residuals.iter().fold(0.0, |sum, e| sum + e * e);
        for (row, multiplier) in
            solution.binding.held.iter().filter_map(|&i| row_of(i)).zip(&solution.multipliers)
        {
            residuals[row] = *multiplier;
        }
        let defect = solution.datum.motions.len() + solution.factor.dead.len();
        let redundancy =
            (residuals.len() + defect).saturating_sub(solution.factor.len() + solution.binding.implied.len());
        let mut this = Self { covariance, residuals, tested: Vec::new(), squares, redundancy, defect };
        this.tested = this.test_all(used);
        this
    }

    pub(crate) fn linear(&self) -> &WhitenedSystem {
        &self.covariance.solution.linear
    }

    pub(crate) fn variance_factor(&self) -> Option<f64> {
        (self.redundancy > 0).then(|| self.squares / self.redundancy as f64)
    }

    /// The share of a fault's weight up to which its information is rounding.
    pub(crate) fn floor(&self) -> f64 {
        UNCHECKED.max(self.covariance.blur)
    }

    fn test_all(&self, used: &[bool]) -> Vec<EquationTest> {
        let (linear, mut tested) = (self.linear(), Vec::with_capacity(used.len()));
        let mut covariances = linear.equations.covariances().to_vec();
        covariances.sort_unstable_by_key(|covariance| covariance.0);
        for block in linear.blocks() {
            match linear.row_of(block.start) {
                Some(row) if block.len() == 1 && !linear.equations.is_fixed(block.start) => {
                    tested.push(self.test_one(block.start, row));
                }
                _ => {
                    let within = |end: usize| covariances.partition_point(|covariance| covariance.0 < end);
                    tested.extend(self.test_block(
                        block.clone(),
                        &covariances[within(block.start)..within(block.end)],
                        used,
                    ));
                }
            }
        }
        for (i, tested) in tested.iter_mut().enumerate() {
            tested.information *= f64::from(tested.information > self.floor() * tested.weight);
            if !used[i] {
                let gradient = linear.equations.get(i).1;
                let residual = linear.residual_after(i, &self.covariance.solution.step);
                *tested = EquationTest {
                    residual,
                    variance: self.covariance.between(gradient, gradient),
                    ..EquationTest::default()
                };
            }
        }
        tested
    }

    /// An observation that is its own row.
    fn test_one(&self, i: usize, row: usize) -> EquationTest {
        let (sd, terms, residual) =
            (self.linear().equations.get(i).0.sd, self.linear().rows.get(row).1, self.residuals[row]);
        let held: f64 =
            self.covariance.solution.binding.spreads.iter().map(|spread| dot(terms, spread).powi(2)).sum();
        let leverage = (self.covariance.product(terms, terms) - held).clamp(0.0, 1.0);
        let (redundancy, weight) = (1.0 - leverage, (sd * sd).recip());
        EquationTest {
            residual: residual * sd,
            variance: leverage * sd * sd,
            redundancy,
            score: residual / sd,
            information: redundancy * weight,
            weight,
        }
    }

    /// ê = R a, Q_ê = R N R, and the redundancy numbers are the diagonal of R N.
    fn test_block(
        &self,
        block: Range<usize>,
        covariances: &[(usize, usize, f64)],
        used: &[bool],
    ) -> Vec<EquationTest> {
        let equations = &self.linear().equations;
        let FaultNormals { scores, normal, weight } = self.of_each(block.clone());
        let stated = self.stated(block.clone(), covariances, used);
        let (residuals, shares) = (&stated * &scores, &stated * &normal);
        let test = |(k, i): (usize, usize)| EquationTest {
            residual: residuals[k],
            variance: (stated[(k, k)] - shares.row(k).tr_dot(&stated.column(k))).max(0.0),
            redundancy: if equations.is_fixed(i) { 0.0 } else { shares[(k, k)] },
            score: scores[k],
            information: normal[(k, k)],
            weight: weight[(k, k)],
        };
        block.enumerate().map(test).collect()
    }

    /// R for a range of equations, with zeros for those that are fixed or not in use.
    pub(crate) fn stated(
        &self,
        range: Range<usize>,
        covariances: &[(usize, usize, f64)],
        used: &[bool],
    ) -> DMatrix<f64> {
        let (equations, mut stated) = (&self.linear().equations, DMatrix::zeros(range.len(), range.len()));
        let variances =
            range.clone().filter(|&i| !equations.is_fixed(i)).map(|i| (i, i, equations.get(i).0.sd.powi(2)));
        for (i, j, covariance) in
            variances.chain(covariances.iter().copied()).filter(|&(i, j, _)| used[i] && used[j])
        {
            let (i, j) = (i - range.start, j - range.start);
            (stated[(i, j)], stated[(j, i)]) = (covariance, covariance);
        }
        stated
    }

    /// What a fault with these factors on the equations adds to each row, and Aᵀ times that.
    pub(crate) fn effects(&self, fault: &[Term]) -> (Vec<Term>, Vec<Term>) {
        let linear = self.linear();
        let rows = sum_terms(
            fault.iter().flat_map(|&(i, c)| linear.effects(i).map(move |(row, effect)| (row, c * effect))),
        );
        let pulls = sum_terms(
            rows.iter().flat_map(|&(row, u)| linear.rows.get(row).1.iter().map(move |&(j, a)| (j, u * a))),
        );
        (rows, pulls)
    }

    /// What a unit fault in equation `i` does to the unknowns, in the datum of the pins.
    pub(crate) fn response(&self, i: usize) -> Vec<f64> {
        let solution = &self.covariance.solution;
        let mut change = solution.times(&self.effects(&[(i, 1.0)]).1);
        solution
            .binding
            .follow(&solution.binding.way_back(&solution.linear, |j| f64::from(j == i)), &mut change);
        change
    }

    /// For a fault of its own in each of these equations.
    pub(crate) fn of_each(&self, members: impl Iterator<Item = usize>) -> FaultNormals {
        self.of_fault(&Vec::from_iter(members.map(|i| vec![(i, 1.0)])))
    }

    pub(crate) fn of_group(&self, fault: &FaultPattern) -> FaultNormals {
        match fault {
            FaultPattern::PerEquation(members) | FaultPattern::SharedUnknowns(members) => {
                self.of_each(members.iter().copied())
            }
            FaultPattern::Parametric { columns, .. } => self.of_fault(columns),
        }
    }

    /// `columns` are those of C.
    fn of_fault(&self, columns: &[Vec<Term>]) -> FaultNormals {
        let (solution, k) = (&self.covariance.solution, columns.len());
        let (effects, pulls): (Vec<_>, Vec<_>) = columns.iter().map(|column| self.effects(column)).unzip();
        let pulls = Vec::from_iter(pulls.iter().map(Vec::as_slice));
        let explained =
            self.covariance.selected_products(&pulls).unwrap_or_else(|| solution.factor.products(&pulls));

        let rows = sum_terms(effects.iter().flatten().copied());
        let (mut whitened, mut held) =
            (DMatrix::zeros(rows.len(), k), DMatrix::zeros(solution.binding.held.len(), k));
        for (c, column) in columns.iter().enumerate() {
            effects[c]
                .iter()
                .for_each(|&(row, u)| whitened[(rows.partition_point(|known| known.0 < row), c)] = u);
            // A fixed constraint passes its whole fault on to the unknowns, not only the share of its row.
            let own = |i: usize| column.iter().filter(|term| term.0 == i).map(|term| term.1).sum();
            held.set_column(
                c,
                &(solution.binding.along(pulls[c]) - solution.binding.way_back(&solution.linear, own)),
            );
        }
        let weight = whitened.transpose() * &whitened;
        FaultNormals {
            scores: DVector::from_fn(k, |c, _| dot(&effects[c], &self.residuals)),
            normal: &weight - explained + held.tr_mul(&held),
            weight,
        }
    }
}
