//! Compares both searches with the plain recursion in dense matrices, and with each other.

use nalgebra::{DMatrix, DVector};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::super::rejected::RejectedValue;
use super::*;
use crate::record::{Cause, Detectable, Window};
use crate::solver::filter::Filter;

/// The number of onsets. A target then takes six blocks, so that targets straddle the tiles.
const SLOTS: usize = 23;
const EPOCHS: usize = 40;
/// The targets are jumps of variables 3, 0, 1 and 4, and biases of columns 1 and 2.
const JUMP_INDICES: [Option<usize>; 6] = [Some(3), None, Some(0), None, Some(1), Some(4)];
const BIAS_COLUMNS: [Option<usize>; 6] = [None, Some(1), None, Some(2), None, None];
const HYPOTHESES: [&[usize]; 5] = [&[0], &[1, 3], &[2, 4, 0], &[0, 5, 2, 4], &[3]];

/// A filter step, with its matrices in dense form.
struct Step {
    motion: Motion,
    update: MeasurementUpdate,
    rejected: Option<RejectedValues>,
    phi: DMatrix<f64>,
    h: DMatrix<f64>,
}

fn bias_of(column: usize) -> Option<usize> {
    BIAS_COLUMNS.iter().position(|&it| it == Some(column))
}

fn terms(matrix: &DMatrix<f64>, row: usize) -> Vec<(usize, f64)> {
    matrix.row(row).iter().copied().enumerate().filter(|term| term.1 != 0.0).collect()
}

/// Simulates a system of `n` variables and `m` equations, one of which is left out in most epochs. Entry (i, j) of Φ
/// and of H is zero unless `is_linked(epoch, i, j)`. Φ is triangular in every other epoch.
fn simulate(n: usize, m: usize, is_linked: impl Fn(usize, usize, usize) -> bool) -> Vec<Step> {
    let (mut rng, mut filter) = (Xoshiro256PlusPlus::seed_from_u64(1), Filter::new(&vec![Some(1.0); n]));
    let step = |epoch: usize| {
        let mut random = |i, j| f64::from(is_linked(epoch, i, j)) * rng.random_range(-1.0..1.0);
        let [phi, h] = [n, m].map(|rows| DMatrix::from_fn(rows, n, &mut random));
        let phi = if epoch.is_multiple_of(2) { phi.upper_triangle() } else { phi };
        let phi = 0.2 * phi + 0.7 * DMatrix::identity(n, n);
        let (mut motion, mut update) = (Motion::default(), MeasurementUpdate::default());
        (0..n).for_each(|i| motion.transition(i, &terms(&phi, i)));
        (0..n).for_each(|i| motion.noise(0.1, &[(i, 1.0)]));
        (0..m).for_each(|i| _ = update.prefit.observe(i, rng.random_range(-2.0..2.0), 1.0, &terms(&h, i)));
        update.used = (0..m).map(|i| i != epoch % 7).collect();
        let MeasurementUpdate { prefit, used, noise, shift, whitened, workspace, gains, .. } = &mut update;
        assert!(noise.factor(prefit, used).is_ok());
        assert!(filter.predict(&motion, workspace));
        assert!(filter.update(prefit, noise, shift, whitened, workspace));
        filter.gains(whitened, workspace, gains);
        Step { motion, update, rejected: None, phi, h }
    };
    (0..EPOCHS).map(step).collect()
}

/// Returns both searches, with this critical value for each target of a hypothesis.
fn searches(critical: f64) -> [Search; 2] {
    let tests = Vec::from(HYPOTHESES.map(|targets| SearchedTest {
        targets: targets.to_vec(),
        critical: critical * (3 + targets.len()) as f64,
        noncentrality: 1.0,
    }));
    [
        Search::Exhaustive(MatchedFilters::new(6, tests.clone(), SLOTS)),
        Search::Screened(Box::new(ScreenedSearch::new(6, tests, SLOTS))),
    ]
}

fn follow(search: &mut Search, epoch: usize, Step { motion, update, rejected, .. }: &Step) {
    let (jump_indices, rejected) = (&Arc::from(JUMP_INDICES), rejected.as_ref());
    let (new_slot, onsets) = (Some(epoch % SLOTS), SLOTS.min(epoch + 1));
    search.follow(&FilterStep { motion, update, rejected, jump_indices, new_slot, onsets }, |it| {
        bias_of(it.column)
    });
}

/// Returns each target's minimal detectable slip for the oldest onset after the last epoch.
fn detectable(search: &mut Search) -> Vec<Detectable> {
    let blank = Detectable { id: "".into(), cause: Cause::Jump, mds: Some(0.0) };
    let mut window = Window { detectable: vec![blank; 6], ..Window::default() };
    match search {
        Search::Exhaustive(filters) => filters.write_detectable(EPOCHS % SLOTS, &mut window.detectable),
        Search::Screened(search) => window = search.defer_detectable().complete(&window).clone(),
    }
    window.detectable
}

/// Returns a target's whitened signatures over all `steps`, by the plain recursion in dense matrices.
fn plain_signature(target: usize, steps: &[Step]) -> DVector<f64> {
    let ((m, n), mut signature) = (steps[0].h.shape(), Vec::new());
    let mut y = DVector::from_fn(n, |i, _| f64::from(JUMP_INDICES[target] == Some(i)));
    for (age, Step { update, phi, h, .. }) in steps.iter().enumerate() {
        if age > 0 {
            y = phi * y;
        }
        let c = DVector::from_fn(m, |i, _| f64::from(BIAS_COLUMNS[target] == Some(i))) + h * &y;
        y -= DMatrix::from_fn(n, m, |i, j| update.gains.entry(i, j)) * &c;
        signature.extend(update.whitened.rows().map(|(_, w)| DVector::from_column_slice(w).dot(&c)));
    }
    signature.into()
}

/// Runs both searches with a critical value that lists every onset. Compares each statistic with the square of the
/// residuals' projection on the plain signatures, and each minimal detectable slip with a plain signature's length.
fn assert_plain(steps: &[Step]) -> [Search; 2] {
    searches(0.1).map(|mut search| {
        steps.iter().enumerate().for_each(|(epoch, step)| follow(&mut search, epoch, step));
        for onset in EPOCHS - SLOTS..EPOCHS {
            let since = &steps[onset..];
            let residuals = Vec::from_iter(since.iter().flat_map(|step| step.update.whitened.residuals()));
            for (test, targets) in HYPOTHESES.iter().enumerate() {
                let columns = Vec::from_iter(targets.iter().map(|&target| plain_signature(target, since)));
                let svd = DMatrix::from_columns(&columns).svd(true, false);
                let projections = svd.u.unwrap().tr_mul(&DVector::from_column_slice(&residuals));
                let spanned =
                    projections.iter().zip(&svd.singular_values).filter(|(_, value)| **value > 1e-9);
                let expected: f64 = spanned.map(|(projection, _)| projection * projection).sum();
                let found = search.near_failing(test)[onset % SLOTS].statistic;
                assert!((found - expected).abs() < 1e-6, "{onset} {targets:?}: {found} {expected}");
            }
        }
        for (target, listed) in detectable(&mut search).iter().enumerate() {
            let length = plain_signature(target, &steps[EPOCHS - SLOTS..]).norm();
            assert!((listed.mds.unwrap() * length - 1.0).abs() < 1e-10);
        }
        search
    })
}

#[test]
fn a_dense_system_gives_the_statistics_of_the_plain_recursion() {
    for (n, m) in [(5, 4), (19, 22)] {
        assert_plain(&simulate(n, m, |_, _, _| true));
    }
}

#[test]
fn independent_subsystems_share_columns() {
    let [search, _] = assert_plain(&simulate(10, 10, |_, i, j| i % 5 == j % 5));
    assert!(matches!(search, Search::Exhaustive(filters) if filters.columns() == 2));
}

/// A restored bank has seen only the window, so its subsystems may be smaller than those of the live bank. The
/// screened search takes all variables as one system.
#[test]
fn subsystems_that_merge_late_give_the_same_bits_as_one_system() {
    let is_linked = |epoch, i, j| i % 5 == j % 5 || [(25, 0, 3), (31, 1, 2)].contains(&(epoch, i, j));
    let [divided, whole] = assert_plain(&simulate(10, 10, is_linked));
    for test in 0..HYPOTHESES.len() {
        assert_eq!(divided.near_failing(test), whole.near_failing(test));
    }
}

#[test]
fn the_screen_loses_no_test_that_is_near_failing_and_skips_most_others() {
    let (mut rng, mut listed, mut tested) = (Xoshiro256PlusPlus::seed_from_u64(2), 0, 0);
    for (m, period) in [(3, 1), (8, 1), (10, 5), (6, 2)] {
        let mut steps = simulate(10, m, |_, i, j| i % period == j % period);
        for (epoch, step) in steps.iter_mut().enumerate().filter(|(epoch, _)| epoch % 6 == 5) {
            let value = |k: usize| RejectedValue {
                gradient: terms(&step.h, k % m),
                bias: bias_of(k % m),
                residual: if k == 3 { 500.0 } else { rng.random_range(3.3..5.0) },
                sd: 1.2,
            };
            let values = (0..=epoch / 6 % 5).map(value).collect();
            step.rejected = Some(RejectedValues { values, direct_effects: vec![1.0; 6], critical: 10.8 });
        }
        let [mut exhaustive, mut screened] = searches(4.0);
        for (epoch, step) in steps.iter().enumerate() {
            follow(&mut exhaustive, epoch, step);
            follow(&mut screened, epoch, step);
            for test in 0..HYPOTHESES.len() {
                let mut expected = exhaustive.near_failing(test);
                expected.retain(|outcome| outcome.slot <= epoch);
                assert_eq!(screened.near_failing(test), expected, "{m} {epoch} {test}");
                listed += expected.len();
            }
            if let Search::Screened(search) = &screened {
                tested += search.tested_pairs();
            }
        }
        assert_eq!(detectable(&mut screened), detectable(&mut exhaustive));
    }
    let pairs = 4 * HYPOTHESES.len() * (1..=EPOCHS).map(|epochs| epochs.min(SLOTS)).sum::<usize>();
    assert!(listed > 20 && tested < pairs / 2, "{listed} and {tested} of {pairs}");
}
