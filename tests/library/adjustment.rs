//! The batch adjustment of formula models. Results are compared with closed forms, and test statistics with a
//! second adjustment that leaves out what is tested.

use nalgebra::{DMatrix, DVector};
use seqadj::Setup;

use crate::support::{Random, assert_near, formula, table};
use crate::survey::{adjust, adjuster};

/// The noncentrality parameter for alpha 0.001 and power 0.8.
const LAMBDA: f64 = 17.0746;

/// Returns a model of three correlated observations, and six rows of `x`, `u`, `v` and `w` for it.
fn correlated(equations: &str) -> (Setup, Vec<[f64; 4]>) {
    let setup = formula(&format!(
        "equations = {equations}\nparameters = {{ a = {{}}, b = {{ start = 1 }} }}\n[observed]
        u = {{ sd = 0.1, correlation = {{ v = 0.8, w = 0.3 }}, group = 'all' }}
        v = {{ sd = 0.2, correlation = {{ w = 0.5 }}, group = 'all' }}\nw = {{ sd = 0.3, group = 'all' }}"
    ));
    let mut random = Random::new(3);
    let row = |x: f64| [x, 2.0 + x, 2.0 * x, 2.0 - x].map(|value| value + 0.1 * random.normal());
    (setup, (1..7).map(f64::from).map(row).collect())
}

/// Formats the rows as a table. `is_empty` gets the index of each observation, and says whether to leave it
/// out.
fn text(rows: &[[f64; 4]], is_empty: impl Fn(usize) -> bool) -> String {
    let cell = |k: usize, j: usize| {
        if j > 0 && is_empty(3 * k + j - 1) { String::new() } else { rows[k][j].to_string() }
    };
    table("x,u,v,w", (0..rows.len()).map(|k| Vec::from_iter((0..4).map(|j| cell(k, j))).join(",")))
}

const OBSERVATION_EQUATIONS: &str = "['u = a + b * x', 'v = a * x', 'w = a - b * x']";

#[test]
fn correlated_observations_equal_the_dense_formulas() {
    let (setup, rows) = correlated(OBSERVATION_EQUATIONS);
    let found = adjust(&setup, &text(&rows, |_| false));
    let block = [[0.01, 0.016, 0.009], [0.016, 0.04, 0.03], [0.009, 0.03, 0.09]];
    let r = DMatrix::from_fn(18, 18, |i, j| if i / 3 == j / 3 { block[i % 3][j % 3] } else { 0.0 });
    let a = DMatrix::from_fn(18, 2, |i, j| {
        [[1.0, rows[i / 3][0]], [rows[i / 3][0], 0.0], [1.0, -rows[i / 3][0]]][i % 3][j]
    });
    let y = DVector::from_fn(18, |i, _| rows[i / 3][1 + i % 3]);
    let p = r.clone().try_inverse().unwrap();
    let adjusted = &a * (a.transpose() * &p * &a).try_inverse().unwrap() * a.transpose();
    let shares = (&r - &adjusted) * &p;
    let normal = &p * (&r - &adjusted) * &p;
    for (i, observation) in found.observations.iter().enumerate() {
        assert_near(observation.residual, (&shares * &y)[i], 1e-10);
        assert_near(observation.redundancy, shares[(i, i)], 1e-10);
        assert_near(observation.sd_adjusted, adjusted[(i, i)].sqrt(), 1e-10);
        assert_near(observation.w, (&normal * &y)[i] / normal[(i, i)].sqrt(), 1e-9);
        assert_near(observation.mdb, (LAMBDA / normal[(i, i)]).sqrt(), 1e-5);
        assert_near(observation.bnr, (LAMBDA * (p[(i, i)] / normal[(i, i)] - 1.0)).sqrt(), 1e-5);
    }
}

#[test]
fn a_w_test_is_the_drop_in_the_sum_of_squares_without_its_observation() {
    let (setup, rows) = correlated(OBSERVATION_EQUATIONS);
    let all = adjust(&setup, &text(&rows, |_| false));
    let one = &all.observations[4];
    let without = adjust(&setup, &text(&rows, |i| i == 4));
    let gain = all.weighted_ssr - without.weighted_ssr;
    assert_near(one.w.unwrap().powi(2), gain, 1e-9);
    assert_near(one.tau.unwrap().powi(2), gain / all.variance_factor.unwrap(), 1e-9);
    assert_near(one.t.unwrap().powi(2), gain / without.variance_factor.unwrap(), 1e-9);
}

#[test]
fn a_group_test_is_the_drop_in_the_sum_of_squares_without_its_group() {
    let (setup, rows) = correlated(OBSERVATION_EQUATIONS);
    let all = adjust(&setup, &text(&rows, |_| false));
    let group = &all.groups[2];
    let without = adjust(&setup, &text(&rows, |i| i / 3 == 2));
    assert_eq!((&*group.id, group.test.dof), ("all of row 3", 3));
    assert_near(group.test.statistic, all.weighted_ssr - without.weighted_ssr, 1e-9);
    assert_near(group.f, group.test.statistic.unwrap() / 3.0 / without.variance_factor.unwrap(), 1e-9);
}

#[test]
fn conditions_equal_the_observation_equations_that_they_combine() {
    let (plain, rows) = correlated(OBSERVATION_EQUATIONS);
    let (mixed, _) =
        correlated("['u + w = 2 * a', 'v = a * x', 'u - w = 2 * b * x', 'u + v + w = a * (2 + x)']");
    let [plain, mixed] = [plain, mixed].map(|setup| adjust(&setup, &text(&rows, |_| false)));
    assert_eq!(mixed.redundancy, 16);
    for (ours, theirs) in mixed.observations.iter().zip(&plain.observations) {
        for (a, b) in [
            (ours.residual, theirs.residual),
            (ours.w, theirs.w),
            (ours.bnr, theirs.bnr),
            (ours.redundancy, theirs.redundancy),
        ] {
            assert_near(a, b.unwrap(), 1e-9);
        }
    }
}

#[test]
fn a_misclosure_is_shared_in_proportion_to_the_variances() {
    let setup = formula(
        "equations = ['a + b + c = pi']\nderived.two = { formula = 'a + b', unit = 'deg' }\n[observed]
        a = { unit = 'deg', sd = 1 }\nb = { unit = 'deg', sd = 1 }\nc = { unit = 'deg', sd = 2 }",
    );
    let found = adjust(&setup, "c,a,b\n63,60,60");
    for (observation, (id, residual)) in found.observations.iter().zip([("c", 2.0), ("a", 0.5), ("b", 0.5)]) {
        assert_eq!(observation.id, id);
        assert_near(observation.residual, residual, 1e-10);
    }
    assert_near(found.get("two").unwrap().value, 119.0, 1e-10);
    assert_near(found.get("two").unwrap().sd, (4.0_f64 - 16.0 / 6.0).sqrt(), 1e-10);
}

/// Returns the model of a straight line, with constraints given as a TOML list.
fn line(constraints: &str) -> Setup {
    formula(&format!(
        "equations = ['y = a + b * x']\nconstraints = {constraints}\nparameters = {{ a = {{}}, b = {{}} }}\nobserved.y.sd = 0.1"
    ))
}

const LINE: &str = "x,y\n0,1.1\n1,1.9\n2,3.2\n3,3.9";

#[test]
fn the_test_of_a_constraint_is_its_rise_in_the_sum_of_squares() {
    let free = adjust(&line("[]"), LINE);
    let fixed = adjust(&line("['a = 1.2']"), LINE);
    let both = adjust(&line("['a = 1.2', { formula = 'b = 1.1', sd = 0.05 }]"), LINE);
    let a = free.get("a").unwrap();
    assert_near(fixed.constraints[0].w, (1.2 - a.value.unwrap()) / a.sd.unwrap(), 1e-9);
    assert_near(fixed.constraints[0].mdb, LAMBDA.sqrt() * a.sd.unwrap(), 1e-6);
    assert_eq!((fixed.get("a").unwrap().sd, fixed.redundancy, both.redundancy), (Some(0.0), 3, 4));
    assert_near(both.constraints[1].w.unwrap().powi(2), both.weighted_ssr - fixed.weighted_ssr, 1e-9);
    assert_near(both.constraints_test.unwrap().test.statistic, both.weighted_ssr - free.weighted_ssr, 1e-9);
}

#[test]
fn constraints_that_repeat_or_contradict_are_named() {
    for second in ["2 * a = 2", "a = 3"] {
        let error = adjuster(&line(&format!("['a = 1', '{second}']")), LINE).solve().unwrap_err().to_string();
        assert!(error.contains(second), "{error}");
        assert!(error.contains("repeats or contradicts"), "{error}");
    }
}

#[test]
fn a_curved_constraint_is_met_from_any_side() {
    for (a, b) in [(-20.0, 1.0), (0.1, 0.1), (1.0, 1.0), (0.0, 0.0)] {
        let setup = formula(&format!(
            "equations = ['x = a', 'y = b']\nconstraints = ['a^2 + b^2 = 25']\nobserved = {{ x.sd = 1, y.sd = 1 }}
            parameters = {{ a.start = {a}, b.start = {b} }}"
        ));
        let found = adjust(&setup, "x,y\n4.5,6");
        assert_near(found.get("a").unwrap().value, 3.0, 1e-6);
        assert_near(found.get("b").unwrap().value, 4.0, 1e-6);
    }
}

#[test]
fn a_rank_defect_affects_only_the_parameters_that_it_names() {
    let setup = formula(
        "equations = ['y = a + c + b * x']\nparameters = { a = {}, b = {}, c = {} }\nobserved.y.sd = 0.1\nderived.sum = 'a + c'",
    );
    let found = adjust(&setup, LINE);
    let plain = adjust(&line("[]"), LINE);
    assert_eq!((found.defect, found.redundancy), (1, 2));
    assert_eq!(Vec::from_iter(found.undetermined.iter().map(|pair| &pair.0)), ["a", "c"]);
    assert_near(found.get("b").unwrap().value, plain.get("b").unwrap().value.unwrap(), 1e-12);
    assert_near(found.get("sum").unwrap().sd, plain.get("a").unwrap().sd.unwrap(), 1e-12);
}

/// The normal equations of this polynomial have a condition beyond 10¹⁸.
#[test]
fn an_ill_conditioned_fit_keeps_the_digits_of_qr() {
    let terms = Vec::from_iter((0..9).map(|k| format!("c{k} * x^{k}"))).join(" + ");
    let parameters = String::from_iter((0..9).map(|k| format!("c{k} = {{}}\n")));
    let setup =
        formula(&format!("equations = ['y = {terms}']\nobserved.y.sd = 1\n[parameters]\n{parameters}"));
    let rows = (12..40)
        .map(|k| f64::from(k) / 8.0)
        .map(|x| format!("{x},{}", (0..9).map(|k| x.powi(k)).sum::<f64>()));
    let found = adjust(&setup, &table("x,y", rows));
    for (_, coefficient) in &found.parameters {
        assert_near(coefficient.value, 1.0, 1e-5);
    }
    assert_near(
        found.observations.iter().filter_map(|observation| observation.redundancy).sum::<f64>(),
        19.0,
        1e-7,
    );
}

#[test]
fn a_poor_start_is_damped() {
    let setup = formula(
        "equations = ['y = a * exp(-b * x)']\nparameters = { a.start = 1, b.start = 8 }\nobserved.y.sd = 1",
    );
    let found = adjust(
        &setup,
        &table("x,y", (0..12).map(|x| format!("{x},{}", 500.0 * (-0.3 * f64::from(x)).exp()))),
    );
    assert_near(found.get("b").unwrap().value, 0.3, 1e-10);
}

#[test]
fn a_circle_is_found_from_a_start_far_outside_it() {
    let setup = formula(
        "equations = ['(x - a)^2 + (y - b)^2 = r^2']\nparameters = { a = {}, b = {}, r.start = 1 }\nobserved = { x.sd = 1, y.sd = 1 }",
    );
    let rows = (0..9)
        .map(f64::from)
        .map(|k| format!("{},{}", 40.0 + 10.0 * (0.7 * k).cos(), 25.0 + 10.0 * (0.7 * k).sin()));
    let found = adjust(&setup, &table("x,y", rows));
    assert_near(found.get("a").unwrap().value, 40.0, 1e-8);
    assert_near(found.get("r").unwrap().value.map(f64::abs), 10.0, 1e-8);
}

#[test]
fn data_snooping_gives_the_fit_without_the_blunder() {
    let setup = formula(
        "equations = ['y = a + b * x']\nparameters = { a = {}, b = {} }\nobserved = { x.sd = 0.1, y.sd = 0.1 }",
    );
    let clean = adjust(&setup, "x,y\n0,1.1\n1,2.9\n2,5.2\n4,8.9\n5,11");
    let snooped =
        adjuster(&setup, "x,y\n0,1.1\n1,2.9\n2,5.2\n3,9.5\n4,8.9\n5,11").with_snooping(true).solve().unwrap();
    let rejected = Vec::from_iter(snooped.observations.iter().filter(|observation| observation.rejected));
    assert_eq!(
        (rejected.len(), rejected[0].line, &rejected[0].alternatives[..]),
        (1, Some(5), &["y".to_owned()][..])
    );
    assert_near(snooped.weighted_ssr, clean.weighted_ssr, 1e-9);
    assert_eq!(snooped.verdict.passed, Some(true));
}

#[test]
fn with_an_unknown_variance_only_the_ratios_of_the_sds_matter() {
    let mut random = Random::new(2);
    let data = table(
        "x,y",
        (0..40).map(|x| format!("{x},{}", 5.0 * random.normal() + if x == 7 { 60.0 } else { 0.0 })),
    );
    let found = adjuster(&line("[]"), &data).with_snooping(true).with_unknown_variance(true).solve().unwrap();
    assert_eq!(Vec::from_iter((0..40).filter(|&i| found.observations[i].rejected)), [7]);
    assert_eq!(found.verdict.passed, Some(true));
}

#[test]
fn reweighting_finds_the_sd_of_each_observation_type() {
    let setup =
        formula("equations = ['p = a', 'q = a']\nparameters.a = {}\nobserved = { p.sd = 1, q.sd = 1 }");
    let mut random = Random::new(5);
    let data = table("p,q", (0..800).map(|_| format!("{},{}", 0.2 * random.normal(), 3.0 * random.normal())));
    let found = adjuster(&setup, &data).with_reweighting(true).solve().unwrap();
    for ((_, component), truth) in found.variance_components.iter().zip([0.2, 3.0]) {
        assert_near(component.scale, truth, 0.08 * truth);
    }
    assert_near(found.variance_factor, 1.0, 2e-3);
}

#[test]
fn unusable_values_are_skipped_with_a_warning() {
    let found = adjust(&line("[]"), &format!("{LINE}\n4,NaN\n,5"));
    assert_eq!(found.weighted_ssr, adjust(&line("[]"), LINE).weighted_ssr);
    assert!(found.warnings[0].starts_with("log:6: column \"y\": NaN"));
    assert!(found.warnings[1].starts_with("log:7: "));
}

#[test]
fn a_model_with_dynamics_is_refused_with_advice_to_smooth() {
    assert!(adjuster(&crate::support::walk(), "y\n1").solve().unwrap_err().to_string().contains("--smooth"));
}

#[test]
fn reweighting_does_not_drive_the_sd_of_values_that_agree_to_zero() {
    let setup =
        formula("equations = ['y = a', 'z = a']\nparameters.a = {}\nobserved = { y.sd = 1, z.sd = 1 }");
    let found = adjuster(&setup, "y,z\n5,4\n5,7\n5,3\n5,8\n").with_reweighting(true).solve().unwrap();
    let [y, z] = [0, 1].map(|k| found.variance_components[k].1.scale);
    assert!(found.converged);
    assert_near(z, 4.5_f64.sqrt(), 0.05);
    assert_near(y / z, 1e-4, 1e-5);
}
