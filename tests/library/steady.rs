//! Design studies of dynamic models: steady states, against closed-form solutions of the Riccati equation.

use seqadj::{Design, Designer, Error, Setup, Trend};

use crate::plan::{LAMBDA, designer};
use crate::support::{assert_near, formula, walk};

#[test]
fn a_random_walk_settles_at_the_root_of_its_quadratic() {
    for rate in [0.01, 1.0, 50.0] {
        let design = Designer::new(&walk()).with_rate(rate).unwrap().solve().unwrap();
        let q = 0.01 / rate;
        let predicted = q / 2.0 + f64::sqrt(q * q / 4.0 + q);
        assert!(design.steady_state.unwrap().is_reached);
        assert_near(design.sd("x"), (predicted - q).sqrt(), 1e-8);
        assert_near(design.observations[0].redundancy, 1.0 / (1.0 + predicted), 1e-8);
        assert_near(design.observations[0].mdb, (LAMBDA * (1.0 + predicted)).sqrt(), 1e-6);
    }
}

/// Kalman and Bucy's filter has the variances √2 q^¼ r^¾ and √2 q^¾ r^¼, with r = sd² dt.
#[test]
fn a_fast_sensor_approaches_the_continuous_filter() {
    let setup = formula(
        "equations = ['y = x']\nparameters.x = { dynamics = 'constant-velocity', noise = 2 }\nobserved.y.sd = 10",
    );
    let design = Designer::new(&setup).with_rate(1000.0).unwrap().solve().unwrap();
    let q = 4_f64;
    let r = 0.1_f64;
    assert_near(design.sd("x").unwrap().powi(2) / (q.powf(0.25) * r.powf(0.75)), 2_f64.sqrt(), 5e-3);
    assert_near(design.sd("x_rate").unwrap().powi(2) / (q.powf(0.75) * r.powf(0.25)), 2_f64.sqrt(), 5e-3);
}

#[test]
fn the_trend_of_each_sd_is_classified() {
    let setup = formula(
        "equations = ['y = c', 'z = seen']\nobserved = { y.sd = 2, z.sd = 1 }\n[parameters]\nc = {}\n\
         seen = { dynamics = 'random-walk', noise = 1 }\nunseen = { dynamics = 'random-walk', noise = 1, sd = 1 }\nopen = {}",
    );
    let design = Designer::new(&setup).with_duration(400.0).unwrap().solve().unwrap();
    let trends = Vec::from_iter(design.parameters.iter().map(|pair| pair.1.trend));
    assert_eq!(trends, [Some(Trend::Falling), Some(Trend::Steady), Some(Trend::Growing), None]);
    assert_near(design.sd("c"), 0.1, 1e-9);
    assert_near(design.sd("unseen"), 20.0, 1e-9);
    assert_eq!((design.steady_state.unwrap().is_reached, &*design.undetermined[0].0), (false, "open"));
}

#[test]
fn a_plan_supplies_the_schedule_of_the_observations() {
    let setup = formula(
        "equations = ['y = x']\nparameters.x = { dynamics = 'random-walk', noise = 0.1 }\nobserved.y.sd = 's'",
    );
    let design = designer(&setup, "time,s\n0,1\n4,1\n").unwrap().solve().unwrap();
    assert_near(
        design.sd("x"),
        Designer::new(&walk()).with_rate(0.25).unwrap().solve().unwrap().sd("x").unwrap(),
        1e-8,
    );
    let mixed = designer(&setup, "time,s\n0,0.1\n4,3\n").unwrap().solve().unwrap();
    assert_eq!(mixed.weakest[0].observation, 0);
    let two_rates = designer(&setup, "time,s\n0,1\n2,1\n3,1\n4,1\n").unwrap().solve().unwrap();
    assert_near(two_rates.steady_state.unwrap().cycle, 6.0, 1e-12);
    let error = Designer::new(&setup).solve().unwrap_err().to_string();
    assert!(error.contains("needs numbers for \"s\""), "{error}");
}

#[test]
fn a_better_gyro_gives_a_better_attitude() {
    let study = |walk: f64| {
        let setup = Setup::from_toml(&format!(
            "kind = 'ins'\nfixes.correlated_share = 0\nimu.angle_random_walk = {walk}"
        ))
        .unwrap();
        Designer::new(&setup).with_duration(360.0).unwrap().solve().unwrap()
    };
    let [fine, coarse] = [0.1, 30.0].map(study);
    assert!(fine.sd("roll").unwrap() < 0.5 * coarse.sd("roll").unwrap());
    // Even between two fixes, the position is more precise than a single fix.
    assert!(fine.sd("north").unwrap() < 3.0);
    assert!(fine.observations[0].mdb.unwrap() > 3.0 * LAMBDA.sqrt());
}

/// Studies two slow random walks of which only the sum is observed.
fn study_sum(constraints: &str) -> Result<Design, Error> {
    let walk = "{ dynamics = 'random-walk', noise = 2e-4, sd = 1 }";
    let model = format!(
        "equations = ['y = a + b']\nconstraints = [{constraints}]\nparameters = {{ a = {walk}, b = {walk} }}\nobserved.y.sd = 0.01"
    );
    Designer::new(&formula(&model)).with_duration(20_000.0).unwrap().solve()
}

#[test]
fn a_slowly_growing_sd_is_not_steady() {
    assert_eq!(study_sum("").unwrap().parameters[0].1.trend, Some(Trend::Growing));
}

#[test]
fn only_contradictory_constraints_are_refused() {
    assert!(study_sum("'a = b'").is_ok());
    let error = study_sum("'a = b', 'a = b + 1'").unwrap_err().to_string();
    assert!(error.contains("\"a = b + 1\""), "{error}");
    assert!(error.contains("contradicts \"a = b\""), "{error}");
}

#[test]
fn a_derived_quantity_without_a_derivative_does_not_fail_the_plan() {
    let setup = formula(
        "equations = ['y = x']\nparameters.x = { dynamics = 'constant-velocity', noise = 0.1 }\nobserved.y.sd = 1\n\
         derived = { speed = 'sqrt(x_rate^2)', twice = '2 * x' }",
    );
    let design = Designer::new(&setup).solve().unwrap();
    assert!(design.verdict.passed);
    assert!(design.undetermined.is_empty());
    assert_eq!((design.parameters.len(), design.derived.len()), (2, 2));
    assert_near(design.sd("twice"), 2.0 * design.sd("x").unwrap(), 1e-9);
}

#[test]
fn an_sd_that_has_hardly_left_its_prior_is_not_steady() {
    let setup = formula("equations = ['y = c']\nparameters.c.sd = 1e-3\nobserved.y.sd = 1");
    let design = Designer::new(&setup).with_duration(400.0).unwrap().solve().unwrap();
    assert_near(design.sd("c"), 1_000_400_f64.powf(-0.5), 1e-12);
    assert_eq!(design.parameters[0].1.trend, Some(Trend::Falling));
}
