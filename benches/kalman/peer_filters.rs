//! The filters that seqadj is compared with: the crates `kfilter` and `adskalman`, and a textbook filter.
//!
//! Each is used in its fastest form: constant matrices are built once, and the covariance update is the short
//! form P = (I − K H) P.

use std::hint::black_box;

use adskalman::{
    CovarianceUpdateMethod, ObservationModel, StateAndCovariance, TransitionModelLinearNoControl,
};
use kfilter::measurement::{LinearMeasurement, Measurement};
use kfilter::{KalmanFilter, KalmanLinearNoInput, KalmanPredict, KalmanUpdate};
use nalgebra::{Const, DMatrix, DVector, DimMin, SMatrix, SVector};

use super::workload::{OBSERVATION_SD, PRIOR_SD, Workload};
use super::{Filter, Solution};

/// Copies a matrix into an array of columns. `kfilter` uses another version of nalgebra, so matrices have to
/// be passed to it as arrays.
fn columns<const R: usize, const C: usize>(matrix: &DMatrix<f64>) -> [[f64; R]; C] {
    std::array::from_fn(|j| std::array::from_fn(|i| matrix[(i, j)]))
}

/// Returns the diagonal covariance matrix of `size` values with the standard deviation `sd`.
fn variances(size: usize, sd: f64) -> DMatrix<f64> {
    DMatrix::from_diagonal_element(size, size, sd * sd)
}

/// Copies the observations of each epoch into a fixed-size array.
fn values<const M: usize>(work: &Workload) -> Vec<[f64; M]> {
    work.values.iter().map(|values| std::array::from_fn(|k| values[k])).collect()
}

/// Builds a solution from a state vector and the elements of its full covariance matrix.
fn solution(state: &[f64], covariance: &[f64]) -> Solution {
    let sds = covariance.iter().step_by(state.len() + 1).map(|variance| variance.sqrt());
    Solution(state.iter().copied().zip(sds).collect())
}

/// The filter of the crate `kfilter`, with `N` states and `M` observations per epoch.
pub struct Kfilter<const N: usize, const M: usize> {
    start: KalmanLinearNoInput<f64, N>,
    designs: Vec<LinearMeasurement<f64, N, M>>,
    values: Vec<[f64; M]>,
}

impl<const N: usize, const M: usize> Kfilter<N, M> {
    pub fn new(work: &Workload) -> Self {
        let [transition, noise, prior] =
            [work.transition(), work.noise(), variances(N, PRIOR_SD)].map(|it| columns(&it).into());
        let design = |h| {
            LinearMeasurement::new(
                columns(&h).into(),
                columns(&variances(M, OBSERVATION_SD)).into(),
                [0.0; M].into(),
            )
        };
        Self {
            start: KalmanLinearNoInput::new(transition, noise, [0.0; N].into(), prior),
            designs: work.design_matrices().map(design).collect(),
            values: values(work),
        }
    }
}

impl<const N: usize, const M: usize> Filter for Kfilter<N, M> {
    fn name(&self) -> &'static str {
        "kfilter"
    }

    fn run(&self) -> Solution {
        let (mut filter, mut designs) = (self.start.clone(), self.designs.clone());
        for (epoch, (values, turn)) in self.values.iter().zip((0..designs.len()).cycle()).enumerate() {
            if epoch > 0 {
                filter.predict().unwrap();
            }
            designs[turn].set_measurement((*values).into());
            black_box(filter.update(&designs[turn]).unwrap());
        }
        solution(filter.state().as_slice(), filter.covariance().as_slice())
    }
}

/// The filter of the crate `adskalman`, with `N` states and `M` observations per epoch.
pub struct Adskalman<const N: usize, const M: usize> {
    /// Φ, Φᵀ and Q.
    motion: [SMatrix<f64, N, N>; 3],
    designs: Vec<AdskalmanSensor<N, M>>,
    values: Vec<[f64; M]>,
}

/// The observation model for `adskalman`: H, Hᵀ and R.
struct AdskalmanSensor<const N: usize, const M: usize>(
    SMatrix<f64, M, N>,
    SMatrix<f64, N, M>,
    SMatrix<f64, M, M>,
);

impl<const N: usize, const M: usize> Adskalman<N, M> {
    pub fn new(work: &Workload) -> Self {
        let sensor = |h: DMatrix<f64>| {
            AdskalmanSensor(
                columns(&h).into(),
                columns(&h.transpose()).into(),
                columns(&variances(M, OBSERVATION_SD)).into(),
            )
        };
        Self {
            motion: [work.transition(), work.transition().transpose(), work.noise()]
                .map(|it| columns(&it).into()),
            designs: work.design_matrices().map(sensor).collect(),
            values: values(work),
        }
    }
}

impl<const N: usize, const M: usize> TransitionModelLinearNoControl<f64, Const<N>> for Adskalman<N, M> {
    fn F(&self) -> &SMatrix<f64, N, N> {
        &self.motion[0]
    }

    fn FT(&self) -> &SMatrix<f64, N, N> {
        &self.motion[1]
    }

    fn Q(&self) -> &SMatrix<f64, N, N> {
        &self.motion[2]
    }
}

impl<const N: usize, const M: usize> ObservationModel<f64, Const<N>, Const<M>> for AdskalmanSensor<N, M>
where
    Const<M>: DimMin<Const<M>, Output = Const<M>>,
{
    fn H(&self) -> &SMatrix<f64, M, N> {
        &self.0
    }

    fn HT(&self) -> &SMatrix<f64, N, M> {
        &self.1
    }

    fn R(&self) -> &SMatrix<f64, M, M> {
        &self.2
    }
}

impl<const N: usize, const M: usize> Filter for Adskalman<N, M>
where
    Const<M>: DimMin<Const<M>, Output = Const<M>>,
{
    fn name(&self) -> &'static str {
        "adskalman"
    }

    fn run(&self) -> Solution {
        let method = CovarianceUpdateMethod::OptimalKalman;
        let prior = SMatrix::<f64, N, N>::identity() * PRIOR_SD.powi(2);
        let mut estimate = StateAndCovariance::<f64, Const<N>>::new(SVector::zeros(), prior);
        for (epoch, (values, sensor)) in self.values.iter().zip(self.designs.iter().cycle()).enumerate() {
            if epoch > 0 {
                estimate = TransitionModelLinearNoControl::<f64, Const<N>>::predict(self, &estimate);
            }
            estimate = sensor.update(&estimate, &(*values).into(), method).unwrap();
            black_box(&estimate);
        }
        solution(estimate.state().as_slice(), estimate.covariance().as_slice())
    }
}

/// The textbook filter on dynamically sized matrices: P = Φ P Φᵀ + Q, S = H P Hᵀ + R, K = P Hᵀ S⁻¹, P −= K H
/// P. The large products are written into preallocated matrices.
pub struct Textbook {
    /// Φ, Φᵀ and Q.
    motion: [DMatrix<f64>; 3],
    /// H and Hᵀ.
    designs: Vec<[DMatrix<f64>; 2]>,
    values: Vec<DVector<f64>>,
    skips_phi: bool,
}

impl Textbook {
    pub fn new(work: &Workload) -> Self {
        Self {
            motion: [work.transition(), work.transition().transpose(), work.noise()],
            designs: work.design_matrices().map(|h| [h.clone(), h.transpose()]).collect(),
            values: work.values.iter().map(|values| DVector::from_column_slice(values)).collect(),
            skips_phi: false,
        }
    }

    /// Creates a filter that skips the multiplication by Φ, or returns `None` unless Φ is the identity.
    pub fn without_phi(work: &Workload) -> Option<Self> {
        work.transitions.is_empty().then(|| Self { skips_phi: true, ..Self::new(work) })
    }
}

impl Filter for Textbook {
    fn name(&self) -> &'static str {
        if self.skips_phi { "without Φ" } else { "textbook" }
    }

    fn run(&self) -> Solution {
        let ([phi, phi_t, q], (m, n)) = (&self.motion, self.designs[0][0].shape());
        let (mut x, mut p, r) = (DVector::zeros(n), variances(n, PRIOR_SD), variances(m, OBSERVATION_SD));
        let (mut phi_p, mut p_ht, mut hp, mut k) =
            (p.clone(), DMatrix::zeros(n, m), DMatrix::zeros(m, n), DMatrix::zeros(n, m));
        for (epoch, (y, [h, h_t])) in self.values.iter().zip(self.designs.iter().cycle()).enumerate() {
            if epoch > 0 && self.skips_phi {
                p += q;
            } else if epoch > 0 {
                x = phi * x;
                phi.mul_to(&p, &mut phi_p);
                p.copy_from(q);
                p.gemm(1.0, &phi_p, phi_t, 1.0);
            }
            p.mul_to(h_t, &mut p_ht);
            p_ht.transpose_to(&mut hp);
            p_ht.mul_to(&(h * &p_ht + &r).cholesky().unwrap().inverse(), &mut k);
            x.gemv(1.0, &k, &(y - h * &x), 1.0);
            p.gemm(-1.0, &k, &hp, 1.0);
            p.fill_upper_triangle_with_lower_triangle();
            black_box(&x);
        }
        solution(x.as_slice(), p.as_slice())
    }
}
