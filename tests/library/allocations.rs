//! A sound epoch of a stream that has settled allocates no memory. The allocations of the test's own thread are counted.

use seqadj::{Estimator, Row, Scenario, Setup};

use crate::inertial::drive;
use crate::journey::ins;
use crate::support::{Random, at, formula, read, table};

/// The errors of the logs are this fraction of the stated ones, so that no test comes near to failing.
const ERROR_SCALE: f64 = 0.3;

/// Runs the first half of the `rows` to let the buffers grow, and asserts that no epoch of the second half allocates.
#[track_caller]
fn assert_settles_without_allocations(setup: &Setup, rows: &[Row]) {
    let epochs = Vec::from_iter(rows.chunk_by(|a, b| a.time() == b.time()));
    let (mut estimator, mut tested_values) = (Estimator::new(setup), 0);
    let mut allocating_epochs = Vec::new();
    for (index, epoch) in epochs.iter().enumerate() {
        let counts = allocation_counter::measure(|| _ = estimator.update(epoch).unwrap());
        if index >= epochs.len() / 2 {
            let record = estimator.record().unwrap();
            assert!(record.events().is_empty(), "{:?}", record.events());
            tested_values += record.observations().iter().filter(|value| value.w.is_some()).count();
            allocating_epochs.extend((counts.count_total > 0).then_some((index, counts.count_total)));
        }
    }
    assert!(tested_values > 100);
    assert_eq!(allocating_epochs[..allocating_epochs.len().min(10)], []);
}

fn simulated(setup: &Setup) -> Vec<Row> {
    let (mut simulator, mut random) = (Scenario::new(at(0.0), 1.0).simulate(setup).unwrap(), Random::new(1));
    (0..400).flat_map(|_| simulator.next(|| ERROR_SCALE * random.normal()).unwrap().row).collect()
}

#[test]
fn the_presets_allocate_nothing_for_local_fixes() {
    for preset in ["vehicle", "static"] {
        let setup = Setup::preset(preset).unwrap();
        assert_settles_without_allocations(&setup, &simulated(&setup));
        assert_settles_without_allocations(&setup.clone().with_window(0).unwrap(), &simulated(&setup));
    }
}

#[test]
fn a_vehicle_allocates_nothing_for_correlated_global_fixes_with_velocities() {
    let (setup, mut random) = (Setup::preset("vehicle").unwrap(), Random::new(1));
    let fixes = (0..400).map(|second| {
        let [north, east, up, vn, ve, vd] = [(); 6].map(|()| ERROR_SCALE * random.normal());
        let (lat, lon) = (48.0 + 1e-5 * north, 9.0 + 1e-5 * east);
        format!("{second},{lat},{lon},{up},2,2,3,0.5,{vn},{ve},{vd},1,1,1")
    });
    let header = "time,lat,lon,height,sd_north,sd_east,sd_up,cov_north_east,vn,ve,vd,sd_vn,sd_ve,sd_vd";
    assert_settles_without_allocations(&setup, &read(&setup, table(header, fixes)).0);
}

#[test]
fn a_nonlinear_formula_allocates_nothing() {
    let setup = formula(
        "equations = ['range = hypot(x, y)', 'bearing = atan2(x, y)']
         parameters.x = { start = 300, sd = 10, dynamics = 'random-walk', noise = 0.1 }
         parameters.y = { start = 400, sd = 10, dynamics = 'random-walk', noise = 0.1 }
         observed = { range.sd = 1, bearing.sd = 0.002 }",
    );
    assert_settles_without_allocations(&setup, &simulated(&setup));
}

#[test]
fn equations_of_motion_with_inputs_allocate_nothing() {
    for motion in
        ["derivative = 'u - x'", "derivative = '-u * x'", "derivative = 'u - x^3'", "next = 'x / 2 + u'"]
    {
        let sample_time = if motion.starts_with("next") { "sample_time = 1" } else { "" };
        let setup = formula(&format!(
            "{sample_time}\nequations = ['y = x + level']\ninputs.u = {{ start = 0.5, sd = 0.1 }}\nobserved.y.sd = 1
             parameters = {{ x = {{ sd = 1, {motion} }}, level = {{ sd = 1, derivative = 0, noise = 0.1 }} }}"
        ));
        assert_settles_without_allocations(&setup, &simulated(&setup));
    }
}

#[test]
fn a_model_of_forty_coupled_parameters_allocates_nothing() {
    let equations = Vec::from_iter((0..40).map(|k| format!("y{k} = x{k} + 0.5 * x{}", (k + 1) % 40)));
    let declare =
        |k| format!("parameters.x{k} = {{ dynamics = 'random-walk', noise = 0.1 }}\nobserved.y{k}.sd = 1\n");
    let setup = formula(&format!("equations = {equations:?}\n{}", String::from_iter((0..40).map(declare))));
    assert_settles_without_allocations(&setup, &simulated(&setup));
}

#[test]
fn an_aligned_inertial_filter_allocates_nothing() {
    let setup = ins("platform = 'car'\n");
    assert_settles_without_allocations(&setup, &drive(100).rows(&setup));
}
