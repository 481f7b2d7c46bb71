//! Residual analysis of a solved adjustment: the quantities behind every test and reliability figure.
//!
//! A fault ∇ enters the equations as C ∇. Its normal equations have the right side a = CᵀP ê, called the
//! score, and the matrix N = Cᵀ P Q_ê P C, called the information. Here ê holds the residuals, Q_ê is their
//! covariance, and P is the weight matrix after nuisance parameters have been eliminated. With the Jacobian A
//! and the covariance Q of the unknowns, P Q_ê P = P − P A Q Aᵀ P. For a fault in one equation, C is a unit
//! vector and Baarda's w-test statistic is a/√N.

use std::collections::BTreeMap;
use std::ops::Range;

use nalgebra::{DMatrix, DVector};

use super::covariance::ParameterCovariance;
use super::problem::FaultPattern;
use super::whitening::WhitenedSystem;
use crate::base::sparse::{Term, dot};
use crate::math::stats::BMethod;
use crate::quality::Reliability;

/// An observation with a smaller redundancy number is not checked by any other, and is not tested.
const MIN_REDUNDANCY_NUMBER: f64 = 1e-8;

/// The residual of one equation, and the normal equation of a fault in that equation alone.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct EquationTest {
    /// The observed value minus the adjusted value.
    pub residual: f64,
    /// The variance of the adjusted value.
    pub variance: f64,
    /// The redundancy number: the fraction of a fault that shows in the equation's own residual.
    pub redundancy: f64,
    /// The score a = cᵀP ê.
    pub score: f64,
    /// The information N = cᵀP Q_ê P c. It is zero if no other equation checks this one.
    pub information: f64,
    /// The weight cᵀP c.
    pub weight: f64,
}

impl EquationTest {
    /// Returns w, the minimal detectable bias and the bias-to-noise ratio, if the equation is checked.
    pub(crate) fn reliability(&self, method: &BMethod) -> Option<Reliability> {
        Reliability::new(self.score, self.information, self.weight, method)
    }

    /// Returns w², or zero if the equation is not checked.
    pub(crate) fn statistic(&self) -> f64 {
        if self.information > 0.0 { self.score / self.information * self.score } else { 0.0 }
    }
}

/// The normal equations of a fault with several dimensions.
pub(crate) struct FaultNormals {
    /// The right side a = CᵀP ê.
    pub scores: DVector<f64>,
    /// The matrix N = CᵀP Q_ê P C.
    pub normal: DMatrix<f64>,
    /// The matrix CᵀP C, which N would equal if the unknowns absorbed none of the fault.
    pub weight: DMatrix<f64>,
}

/// How a fault c in the equations enters the least-squares system.
pub(crate) struct WhitenedFault {
    /// What the fault adds to the right side of each whitened row.
    pub rows: Vec<Term>,
    /// What the fault adds to the right side of the normal equations: AᵀP c.
    pub normal_side: Vec<Term>,
}

/// A solved adjustment with its residuals and the test of each equation.
pub(crate) struct ResidualAnalysis {
    pub covariance: ParameterCovariance,
    /// The residual of each whitened row. The row of a fixed constraint holds its Lagrange multiplier.
    row_residuals: Vec<f64>,
    /// One entry for each equation, in use or not.
    pub tests: Vec<EquationTest>,
    /// The weighted sum of squared residuals, êᵀP ê.
    pub weighted_ssr: f64,
    /// The degrees of freedom of the adjustment.
    pub redundancy: usize,
    /// The rank deficiency of the equations.
    pub defect: usize,
}

/// Adds up the terms that have the same index, and returns them sorted by index.
pub(crate) fn sum_terms(terms: impl Iterator<Item = Term>) -> Vec<Term> {
    let mut sums = BTreeMap::new();
    for (i, term) in terms {
        *sums.entry(i).or_default() += term;
    }
    sums.into_iter().collect()
}

impl ResidualAnalysis {
    /// Computes the residuals and tests. `used` says for each equation whether it took part in the solution.
    pub(crate) fn new(covariance: ParameterCovariance, used: &[bool]) -> Self {
        let solution = &covariance.solution;
        let (linear, constraints) = (&solution.linear, &solution.constraints);
        let mut row_residuals =
            Vec::from_iter(linear.rows.iter().map(|(side, terms)| side - dot(terms, &solution.step)));
        for row in linear.equations.fixed().filter_map(|i| linear.row_of(i)) {
            row_residuals[row] = 0.0;
        }
        let weighted_ssr = row_residuals.iter().fold(0.0, |sum, e| sum + e * e);
        let constraint_rows = constraints.enforced.iter().filter_map(|&i| linear.row_of(i));
        for (row, multiplier) in constraint_rows.zip(&solution.multipliers) {
            row_residuals[row] = *multiplier;
        }
        let defect = solution.datum.motions.len() + solution.factor.dependent_unknowns.len();
        let redundancy =
            (row_residuals.len() + defect).saturating_sub(solution.factor.len() + constraints.implied.len());
        let mut analysis =
            Self { covariance, row_residuals, tests: Vec::new(), weighted_ssr, redundancy, defect };
        analysis.tests = analysis.test_all(used);
        analysis
    }

    /// Returns the linearised equations that were solved.
    pub(crate) fn linear(&self) -> &WhitenedSystem {
        &self.covariance.solution.linear
    }

    /// Returns the a posteriori variance factor, if there is any redundancy.
    pub(crate) fn variance_factor(&self) -> Option<f64> {
        (self.redundancy > 0).then(|| self.weighted_ssr / self.redundancy as f64)
    }

    /// Returns the fraction of a fault's weight up to which its information is only rounding error.
    pub(crate) fn information_floor(&self) -> f64 {
        MIN_REDUNDANCY_NUMBER.max(self.covariance.redundancy_rounding)
    }

    fn test_all(&self, used: &[bool]) -> Vec<EquationTest> {
        let linear = self.linear();
        let mut tests = Vec::with_capacity(used.len());
        let mut covariances = linear.equations.covariances().to_vec();
        covariances.sort_unstable_by_key(|covariance| covariance.0);
        for block in linear.blocks() {
            match linear.row_of(block.start) {
                Some(row) if block.len() == 1 && !linear.equations.is_fixed(block.start) => {
                    tests.push(self.test_uncorrelated(block.start, row));
                }
                _ => {
                    let first_from = |i: usize| covariances.partition_point(|covariance| covariance.0 < i);
                    let within = &covariances[first_from(block.start)..first_from(block.end)];
                    tests.extend(self.test_block(block, within, used));
                }
            }
        }
        for (i, test) in tests.iter_mut().enumerate() {
            if !used[i] {
                let gradient = linear.equations.get(i).1;
                *test = EquationTest {
                    residual: linear.residual_after(i, &self.covariance.solution.step),
                    variance: self.covariance.between(gradient, gradient),
                    ..EquationTest::default()
                };
            } else if test.information <= self.information_floor() * test.weight {
                test.information = 0.0;
            }
        }
        tests
    }

    /// Tests observation `i`, which is correlated with no other and so has the whitened `row` to itself.
    fn test_uncorrelated(&self, i: usize, row: usize) -> EquationTest {
        let sd = self.linear().equations.get(i).0.sd;
        let (terms, residual) = (self.linear().rows.get(row).1, self.row_residuals[row]);
        let directions = &self.covariance.solution.constraints.directions;
        let removed_by_constraints: f64 = directions.iter().map(|v| dot(terms, v).powi(2)).sum();
        let leverage =
            (self.covariance.inverse_product(terms, terms) - removed_by_constraints).clamp(0.0, 1.0);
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

    /// Tests a block of correlated equations with the covariance R. For a fault in each of them, ê = R a,
    /// Q_ê = R N R, and the redundancy numbers are the diagonal of R N.
    fn test_block(
        &self,
        block: Range<usize>,
        covariances: &[(usize, usize, f64)],
        used: &[bool],
    ) -> Vec<EquationTest> {
        let equations = &self.linear().equations;
        let FaultNormals { scores, normal, weight } = self.normals_of_each(block.clone());
        let stated = self.observation_covariance(block.clone(), covariances, used);
        let (residuals, redundancies) = (&stated * &scores, &stated * &normal);
        let test = |(k, i): (usize, usize)| EquationTest {
            residual: residuals[k],
            variance: (stated[(k, k)] - redundancies.row(k).tr_dot(&stated.column(k))).max(0.0),
            redundancy: if equations.is_fixed(i) { 0.0 } else { redundancies[(k, k)] },
            score: scores[k],
            information: normal[(k, k)],
            weight: weight[(k, k)],
        };
        block.enumerate().map(test).collect()
    }

    /// Returns the stated covariance R of a range of equations, whose off-diagonal entries are `covariances`.
    /// Fixed constraints and equations that are not in use get zeros.
    pub(crate) fn observation_covariance(
        &self,
        range: Range<usize>,
        covariances: &[(usize, usize, f64)],
        used: &[bool],
    ) -> DMatrix<f64> {
        let equations = &self.linear().equations;
        let mut matrix = DMatrix::zeros(range.len(), range.len());
        let variances =
            range.clone().filter(|&i| !equations.is_fixed(i)).map(|i| (i, i, equations.get(i).0.sd.powi(2)));
        for (i, j, covariance) in variances.chain(covariances.iter().copied()) {
            if used[i] && used[j] {
                matrix[(i - range.start, j - range.start)] = covariance;
                matrix[(j - range.start, i - range.start)] = covariance;
            }
        }
        matrix
    }

    /// Carries a fault, given as a bias for each of some equations, into the least-squares system.
    pub(crate) fn whiten_fault(&self, fault: &[Term]) -> WhitenedFault {
        let linear = self.linear();
        let rows = sum_terms(
            fault
                .iter()
                .flat_map(|&(i, c)| linear.row_effects(i).map(move |(row, effect)| (row, c * effect))),
        );
        let normal_side = sum_terms(
            rows.iter().flat_map(|&(row, u)| linear.rows.get(row).1.iter().map(move |&(j, a)| (j, u * a))),
        );
        WhitenedFault { rows, normal_side }
    }

    /// Returns the change of the unknowns that a unit fault in equation `i` causes. In a free network, the
    /// change is in the provisional datum of the pinned unknowns.
    pub(crate) fn response_to_fault(&self, i: usize) -> Vec<f64> {
        let solution = &self.covariance.solution;
        let mut change = solution.covariance_times(&self.whiten_fault(&[(i, 1.0)]).normal_side);
        let misclosure = |j: usize| if j == i { 1.0 } else { 0.0 };
        solution
            .constraints
            .apply(&solution.constraints.correction(&solution.linear, misclosure), &mut change);
        change
    }

    /// Returns the normal equations of a separate bias in each of the equations `members`.
    pub(crate) fn normals_of_each(&self, members: impl Iterator<Item = usize>) -> FaultNormals {
        self.normals_of_columns(&Vec::from_iter(members.map(|i| vec![(i, 1.0)])))
    }

    /// Returns the normal equations of a group's fault.
    pub(crate) fn normals_of_pattern(&self, fault: &FaultPattern) -> FaultNormals {
        match fault {
            FaultPattern::PerEquation(members) | FaultPattern::SharedUnknowns(members) => {
                self.normals_of_each(members.iter().copied())
            }
            FaultPattern::Parametric { columns, .. } => self.normals_of_columns(columns),
        }
    }

    /// Returns the normal equations of the fault whose matrix C has these sparse columns.
    fn normals_of_columns(&self, columns: &[Vec<Term>]) -> FaultNormals {
        let solution = &self.covariance.solution;
        let constraints = &solution.constraints;
        let faults = Vec::from_iter(columns.iter().map(|column| self.whiten_fault(column)));
        let sides = Vec::from_iter(faults.iter().map(|fault| fault.normal_side.as_slice()));
        let absorbed =
            self.covariance.selected_products(&sides).unwrap_or_else(|| solution.factor.products(&sides));

        let affected_rows = sum_terms(faults.iter().flat_map(|fault| &fault.rows).copied());
        let mut whitened = DMatrix::zeros(affected_rows.len(), columns.len());
        let mut constrained = DMatrix::zeros(constraints.enforced.len(), columns.len());
        for (c, column) in columns.iter().enumerate() {
            for &(row, effect) in &faults[c].rows {
                whitened[(affected_rows.partition_point(|known| known.0 < row), c)] = effect;
            }
            // A fixed constraint passes its whole fault on to the unknowns, whatever the weight of its row.
            let bias_of = |i: usize| column.iter().filter(|term| term.0 == i).map(|term| term.1).sum();
            let difference =
                constraints.project(sides[c]) - constraints.correction(&solution.linear, bias_of);
            constrained.set_column(c, &difference);
        }
        let weight = whitened.transpose() * &whitened;
        FaultNormals {
            scores: DVector::from_fn(columns.len(), |c, _| dot(&faults[c].rows, &self.row_residuals)),
            normal: &weight - absorbed + constrained.tr_mul(&constrained),
            weight,
        }
    }
}
