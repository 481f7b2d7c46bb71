//! Compares the solvers with closed forms.

use nalgebra::dmatrix;

use super::*;

#[track_caller]
fn assert_close(found: f64, expected: f64, share: f64) {
    assert!((found - expected).abs() <= share * expected.abs(), "{found:e} is not {expected:e}");
}

#[track_caller]
fn assert_all_close(found: &DMatrix<f64>, expected: &DMatrix<f64>, share: f64) {
    found.iter().zip(expected).for_each(|(&found, &expected)| assert_close(found, expected, share));
}

#[test]
fn a_triple_integrator_has_the_textbook_matrices_at_any_step() {
    let mut solver = LinearSolver::new(3);
    for h in [1e-4_f64, 0.3, 86_400.0] {
        solver.solve(&dmatrix![0.0, 1.0, 0.0; 0.0, 0.0, 1.0; 0.0, 0.0, 0.0], &[0.0, 0.0, 1.0], h);
        assert_all_close(
            &solver.step.transition,
            &dmatrix![1.0, h, h * h / 2.0; 0.0, 1.0, h; 0.0, 0.0, 1.0],
            1e-14,
        );
        let [h2, h3, h4, h5] = [2, 3, 4, 5].map(|power| h.powi(power));
        let noise =
            dmatrix![h5 / 20.0, h4 / 8.0, h3 / 6.0; h4 / 8.0, h3 / 3.0, h2 / 2.0; h3 / 6.0, h2 / 2.0, h];
        assert_all_close(&solver.step.noise, &noise, 1e-14);

        let mut sum = DMatrix::zeros(3, 3);
        solver.step.take_independent_noises(|variance, direction| {
            sum += DMatrix::from_fn(3, 3, |i, j| variance * direction[i] * direction[j]);
        });
        assert_all_close(&sum, &noise, 1e-14);
    }
}

#[test]
fn a_slow_decay_is_exact_beside_one_that_is_a_trillion_times_faster() {
    let (mut solver, fast, slow, h) = (LinearSolver::new(2), 1e6, 1e-6, 3600.0);
    solver.solve(&dmatrix![-fast, 0.0; 0.0, -slow], &[2.0, 2.0], h);
    assert!(solver.step.transition[(0, 0)].abs() < 1e-15);
    assert_close(solver.step.transition[(1, 1)], (-slow * h).exp(), 1e-15);
    assert_close(solver.integral[(0, 0)], 1.0 / fast, 1e-14);
    assert_close(solver.step.noise[(0, 0)], 1.0 / fast, 1e-14);
    assert_close(solver.step.noise[(1, 1)], -(-2.0 * slow * h).exp_m1() / slow, 1e-13);
}

#[test]
fn a_singular_covariance_has_one_noise() {
    let (mut step, mut count) = (ErrorPropagation::new(3), 0);
    let direction = [1e-9, 0.0, 3e7];
    step.noise = DMatrix::from_fn(3, 3, |i, j| 0.7 * direction[i] * direction[j]);
    step.take_independent_noises(|_, _| count += 1);
    assert_eq!(count, 1);
}

#[test]
fn logistic_growth_follows_its_closed_form() {
    let field = |_: f64, x: &[f64], rates: &mut [f64], jacobian: &mut DMatrix<f64>| {
        (rates[0], jacobian[(0, 0)]) = (x[0] * (1.0 - x[0]), 1.0 - 2.0 * x[0]);
    };
    for h in [0.0, 0.01, 1.0, 7.0] {
        let (mut solver, start) = (NonlinearSolver::new(1, 1), 0.01);
        let mut x = [start];
        assert!(solver.solve(&field, &mut x, &[0.0], h));
        let denominator = 1.0 + start * h.exp_m1();
        assert_close(x[0], start * h.exp() / denominator, 1e-8);
        assert_close(solver.step.transition[(0, 0)], h.exp() / denominator.powi(2), 1e-6);
    }
}

/// The state never moves, so only the control of Φ can make the steps short enough.
#[test]
fn a_pendulum_at_rest_has_the_matrices_of_an_oscillator() {
    let field = |_: f64, x: &[f64], rates: &mut [f64], jacobian: &mut DMatrix<f64>| {
        rates.copy_from_slice(&[x[1], -x[0].sin()]);
        (jacobian[(0, 1)], jacobian[(1, 0)]) = (1.0, -x[0].cos());
    };
    let (mut solver, h) = (NonlinearSolver::new(2, 2), 40.0_f64);
    assert!(solver.solve(&field, &mut [0.0, 0.0], &[0.0, 1.0], h));
    assert_all_close(&solver.step.transition, &dmatrix![h.cos(), h.sin(); -h.sin(), h.cos()], 1e-4);
    assert_close(solver.step.noise[(0, 0)], h / 2.0 - (2.0 * h).sin() / 4.0, 1e-4);
}

/// The variables are x and the rate k of ẋ = k (20 − x).
#[test]
fn a_lag_with_an_unknown_rate_is_right_however_stiff_it_is() {
    let field = |_: f64, x: &[f64], rates: &mut [f64], jacobian: &mut DMatrix<f64>| {
        (rates[0], jacobian[(0, 0)], jacobian[(0, 1)]) = (x[1] * (20.0 - x[0]), -x[1], 20.0 - x[0]);
    };
    for rate in [1e-4, 1e-3, 0.5, 1e6] {
        let (mut solver, mut x, h) = (NonlinearSolver::new(1, 2), [5.0, rate], 3600.0);
        assert!(solver.solve(&field, &mut x, &[3.0], h));
        let decay = (-rate * h).exp();
        assert_close(x[0], 20.0 - 15.0 * decay, 1e-8);
        assert!((solver.step.transition[(0, 1)] - 15.0 * h * decay).abs() < 1e-5 * 15.0 / rate);
        assert_close(solver.step.noise[(0, 0)], 3.0 * (1.0 - decay * decay) / (2.0 * rate), 1e-5);
    }
}

#[test]
fn a_rate_that_switches_within_the_step_is_followed() {
    for percent in 0..100 {
        let switch = f64::from(percent) / 100.0 + 0.001;
        let field = |time: f64, _: &[f64], rates: &mut [f64], _: &mut DMatrix<f64>| {
            rates[0] = if time < switch { 0.0 } else { 2.0 };
        };
        let mut x = [0.0];
        assert!(NonlinearSolver::new(1, 1).solve(&field, &mut x, &[0.0], 1.0));
        assert_close(x[0], 2.0 * (1.0 - switch), 1e-6);
    }
}

#[test]
fn a_solution_that_escapes_to_infinity_is_reported() {
    let field = |_: f64, x: &[f64], rates: &mut [f64], jacobian: &mut DMatrix<f64>| {
        (rates[0], jacobian[(0, 0)]) = (x[0] * x[0], 2.0 * x[0]);
    };
    assert!(!NonlinearSolver::new(1, 1).solve(&field, &mut [1.0], &[0.0], 2.0));
}
