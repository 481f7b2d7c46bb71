//! Survey networks, condition equations and constraints, estimated one epoch at a time. An epoch of a network
//! is one round of observations.

use seqadj::{EventKind, Status};

use crate::support::{Random, Run, assert_near, formula, table};
use crate::survey::{Site, adjust, assert_equal_estimates, network};

const REFERENCES: &[(&str, &str)] = &[("R1", "enu"), ("R2", "enu"), ("R3", "enu")];

/// Simulates 26 rounds of a total station that monitors a wall. W2 is first observed in round 5. `moves`
/// names a point that moves in round 14, with its displacement in metres.
///
/// Returns the points file for a fixed datum, that for a free datum, and the site with its observations.
pub fn wall(moves: Option<(&str, [f64; 3])>) -> (String, String, Site) {
    let mut site = Site::new(&[
        ("R1", [0.0, 0.0, 10.0]),
        ("R2", [120.0, 5.0, 12.0]),
        ("R3", [60.0, -90.0, 9.0]),
        ("S", [60.0, -30.0, 11.0]),
        ("W1", [35.0, 20.0, 13.0]),
        ("W2", [55.0, 21.0, 14.0]),
        ("W3", [75.0, 21.0, 14.0]),
    ]);
    let fixed = site.listed(REFERENCES, false);
    let free = site.listed(&[], true);
    for round in 0..26 {
        if let Some((id, by)) = moves.filter(|_| round == 14) {
            for (place, by) in site.place(id).iter_mut().zip(by) {
                *place += by;
            }
        }
        site.time = round;
        site.observe(
            &["direction", "zenith", "slope_distance"],
            "S",
            if round < 5 { "R1 R2 R3 W1 W3" } else { "R1 R2 R3 W1 W2 W3" },
        );
    }
    (fixed, free, site)
}

#[test]
fn the_last_round_equals_the_adjustment_of_all_rounds() {
    let (fixed, free, site) = wall(None);
    let held = "constraints = [{ type = 'distance', points = ['W1', 'W2'], value = 20.025 }]";
    for (body, points) in [("", &fixed), ("datum = ['R*']", &free), (held, &fixed)] {
        let setup = network(body, points).with_adaptation(false);
        let run = Run::verified(&setup, site.data());
        let batch = adjust(&setup, &site.data());
        assert_equal_estimates(run.last(), &batch, 0.01);
        assert_eq!(run.summary().redundancy as usize, batch.redundancy);
        assert!(run.records[4].value("W2.up").is_none());
        assert!(run.records[5].value("W2.up").is_some());
        assert!(run.records.iter().all(|record| record.status() == Status::Ok));
        assert!(run.changes().is_empty());
    }
}

#[test]
fn a_point_that_moves_is_one_slip_with_its_displacement() {
    let by = [0.006, -0.008, 0.003];
    let creeping = "[[motion]]\npoints = ['W*']\ndynamics = 'random-walk'\nnoise = 1e-5";
    for (id, body, is_free) in [
        ("W3", "", false),
        ("W2", creeping, false),
        ("S", "", false),
        ("R2", "", false),
        ("R2", "datum = ['R*']", true),
    ] {
        let (fixed, free, site) = wall(Some((id, by)));
        let run = Run::verified(&network(body, if is_free { &free } else { &fixed }), site.data());
        assert_eq!(run.changes().len(), 1, "{id}: {:?}", run.changes());
        let slip = run.events_of(EventKind::Slip)[0];
        assert_eq!((slip.id.as_deref(), slip.onset.unwrap().seconds()), (Some(id), 14.0));
        for (((name, size), (_, sd)), (axis, truth)) in
            slip.size.iter().zip(&slip.sd).zip(["east", "north", "up"].into_iter().zip(by))
        {
            assert_eq!(&**name, axis);
            assert_near(*size, truth, 4.0 * sd);
        }
        assert_eq!(run.last().status(), Status::Ok);
    }
}

#[test]
fn a_declared_step_of_a_point_raises_no_slip() {
    let (_, free, site) = wall(Some(("W3", [0.02, 0.0, 0.0])));
    let run = Run::verified(&network("datum = ['R*']\n[[steps]]\ntime = 14\nid = 'W3'", &free), site.data());
    assert!(run.changes().is_empty());
    assert!(run.summary().rejected < 3);
}

#[test]
fn a_direction_that_is_half_a_turn_off_is_rejected_alone() {
    for row in [30, 33, 42] {
        let (fixed, _, mut site) = wall(None);
        site.add_blunder(row, 180.0);
        let run = Run::verified(&network("", &fixed), site.data());
        let rejected =
            Vec::from_iter(run.records[2].observations().iter().filter(|observation| observation.rejected));
        assert_eq!(rejected.len(), 1);
        assert_eq!(*rejected[0].id, format!("direction S-{}", site.rows[row].split(',').nth(3).unwrap()));
        assert_near(rejected[0].residual.unwrap().abs(), 180.0, 2.0);
    }
}

#[test]
fn a_slip_in_levelling_is_attributed_to_the_point_before_its_benchmark() {
    let mut site = Site::new(&[("A", [0.0; 3]), ("B", [0.0, 0.0, 1.0])]);
    for round in 0..20 {
        (site.time, site.place("B")[2]) = (round, if round < 10 { 1.0 } else { 0.99 });
        site.observe(&["height_difference"], "A", "B");
    }
    let run = Run::verified(&network("", &site.listed(&[("A", "u")], false)), site.data());
    let slip = run.events_of(EventKind::Slip)[0];
    assert_eq!((slip.id.as_deref(), &*slip.alternatives[0]), (Some("B"), "jump of A"));
}

#[test]
fn a_point_joins_once_it_can_be_located() {
    let setup = network("", "id,east,north,fixed\nA,0,0,en");
    let data = "time,type,from,to,value,sd\n0,distance,A,B,5,0.01\n1,distance,A,B,5,0.01\n1,distance,A,B,5,0.01\n1,azimuth,A,B,0,0.01";
    let run = Run::verified(&setup, data);
    assert!(run.events[0].to_string().starts_with("log:2: "));
    assert!(run.events[0].message.contains("\"B\" cannot be located"));
    assert_near(run.last().sd("B.north"), 0.01 / 2f64.sqrt(), 1e-9);
}

#[test]
fn the_misclosures_of_conditions_are_tested() {
    let setup = formula("equations = ['a + b = c']\nobserved = { a.sd = 1, b.sd = 2, c.sd = 2 }");
    let run = Run::verified(&setup, "a,b,c\n1,2,4.5\n1,2,33\n1,2,");
    let c = &run.records[0].observations()[2];
    for (ours, theirs) in [(c.residual, 1.5), (c.sd, 3.0), (c.w, 0.5), (c.bnr, 0.0)] {
        assert_near(ours, theirs, 1e-7);
    }
    assert_eq!((run.records[1].status(), run.events[0].alternatives.len()), (Status::Adapted, 2));
    assert_eq!(run.last().overall_test().dof, 0);
}

#[test]
fn a_mixed_model_with_dynamics_is_tested_like_any_other() {
    let setup = formula(
        "equations = ['y = a + b * x']\nobserved = { x.sd = 0.01, y.sd = 0.01 }\ntest.alpha = 0.01
        parameters = { a = { dynamics = 'random-walk', noise = 0.001 }, b = { start = 1, steady = true } }",
    );
    let (mut random, mut a) = (Random::new(8), 1.0);
    let row = |k: usize| {
        a += 0.001 * random.normal() + if k == 1500 { 0.2 } else { 0.0 };
        let x = random.between(-3.0, 3.0);
        format!("{},{}", x + 0.01 * random.normal(), a + 2.0 * x + 0.01 * random.normal())
    };
    let run = Run::verified(&setup, table("x,y", (0..2000).map(row)));
    assert!((10..40).contains(&run.summary().outliers), "{:?}", run.summary());
    assert_eq!(run.events_of(EventKind::Slip)[0].onset.unwrap().seconds(), 1500.0);
    assert_near(run.last().value("b"), 2.0, 4.0 * run.last().sd("b").unwrap());
}

#[test]
fn a_constraint_on_what_moves_holds_in_every_epoch() {
    let walk = "{ dynamics = 'random-walk', noise = 0.02, start = 1 }";
    let setup = formula(&format!(
        "equations = ['u = x', 'v = y']\nconstraints = ['hypot(x, y) = 5']\nobserved = {{ u.sd = 0.05, v.sd = 0.05 }}\nparameters = {{ x = {walk}, y = {walk} }}"
    ));
    let mut random = Random::new(6);
    let row = |k: i32| {
        Vec::from_iter(
            [f64::cos, f64::sin]
                .map(|of| (5.0 * of(0.002 * f64::from(k)) + 0.05 * random.normal()).to_string()),
        )
        .join(",")
    };
    for record in &Run::verified(&setup, table("u,v", (0..300).map(row))).records {
        assert_near(record.value("x").unwrap().hypot(record.value("y").unwrap()), 5.0, 1e-6);
    }
}

#[test]
fn a_point_that_keeps_sliding_is_followed() {
    let (fixed, _, mut site) = wall(None);
    for round in 26..41 {
        site.time = round;
        site.place("W3")[1] -= 0.05;
        site.observe(&["direction", "zenith", "slope_distance"], "S", "R1 R2 R3 W1 W2 W3");
    }
    let run = Run::verified(&network("", &fixed), site.data());
    let slips = run.events_of(EventKind::Slip);
    assert_eq!(
        Vec::from_iter(slips.iter().map(|slip| (slip.id.as_deref().unwrap(), slip.onset.unwrap().seconds()))),
        [("W3", 26.0), ("W3", 31.0), ("W3", 36.0)]
    );
    assert_near(run.last().value("W3.north"), 21.0 - 0.75, 0.005);
}

#[test]
fn a_reading_in_the_second_face_is_reduced_only_if_it_is_marked() {
    let setup = network("angles = 'gon'", "id,east,north,fixed\nA,0,0,en\nB,0,100,en");
    let data = |face: &str| {
        format!(
            "type,from,to,value,sd,face\ndistance,A,N,50,0.001,\ndirection,A,B,10,0.001,\ndirection,A,N,110.001,0.001,\ndirection,A,N,309.999,0.001,{face}\ndirection,A,B,210,0.001,{face}"
        )
    };
    let reduced = Run::verified(&setup, data("2"));
    let refused = Run::verified(&setup, data(""));
    assert_near(reduced.last().value("N.north"), 0.0, 1e-9);
    assert_equal_estimates(reduced.last(), &adjust(&setup, &data("2")), 1e-3);
    assert_near(refused.last().value("N.east"), 50.0, 1e-6);
    assert_eq!(refused.events.len(), 2);
    assert!(refused.events[0].message.contains("`face`"));
}

#[test]
fn a_constraint_reveals_the_bias_of_a_sensor() {
    let walk = "{ dynamics = 'random-walk', noise = 0.01 }";
    let setup = formula(&format!(
        "equations = ['u = a', 'v = b']\nconstraints = ['a + b = 3']\nobserved = {{ u.sd = 0.05, v.sd = 0.05 }}\nparameters = {{ a = {walk}, b = {walk} }}"
    ));
    let (mut random, mut a) = (Random::new(7), 1.0);
    let row = |k: i32| {
        a += 0.007 * random.normal();
        format!(
            "{},{}",
            a + 0.05 * random.normal() + if k < 600 { 0.0 } else { 1.5 },
            3.0 - a + 0.05 * random.normal()
        )
    };
    let run = Run::verified(&setup, table("u,v", (0..700).map(row)));
    assert_eq!(
        Vec::from_iter(run.events_of(EventKind::Slip).iter().map(|slip| slip.id.as_deref())),
        [Some("u")]
    );
    assert_near(run.summary().variance_factor(), 1.0, 0.15);
    assert!(seqadj::Tuner::new(&setup).is_err());
}

/// The line that the first row defines just misses the constraint's parabola, and where they are nearest they
/// are parallel.
#[test]
fn an_iteration_does_not_converge_on_a_step_that_is_small_only_against_huge_sds() {
    let setup = formula(
        "equations = ['y = a + b * x']\nconstraints = [{ formula = 'a + b^2 = 1.49', sd = 0.02 }]
        parameters = { a.start = 1.1, b.start = 0.77 }\nobserved = { x.sd = 0.05, y.sd = 0.05 }",
    );
    let run = Run::verified(&setup, "x,y\n1.8308,2.3286\n-0.385,0.73\n3.951,3.768\n1,1.7");
    assert!(run.records.iter().all(|record| record.value("a").is_none_or(|a| a.abs() < 10.0)));
    assert_near(run.last().value("b"), 0.71, 0.03);
}

/// With values missing, some points stay undetermined for several rounds while others are determined.
#[test]
fn missing_values_in_rounds_cause_no_false_events() {
    for seed in 0..24 {
        let (fixed, free, mut site) = wall(None);
        let mut random = Random::new(seed);
        site.rows.truncate(200);
        site.rows.retain(|_| !random.chance(0.15));
        let motion =
            ["", "[[motion]]\npoints = ['W*']\ndynamics = 'random-walk'\nnoise = 1e-5"][seed as usize % 2];
        let (datum, points) = [("", site.listed(REFERENCES, true)), ("datum = 'free'", free), ("", fixed)]
            [seed as usize % 3]
            .clone();
        let run = Run::verified(&network(&format!("{datum}\n{motion}"), &points), site.data());
        assert!(run.changes().is_empty(), "seed {seed}");
        assert!(run.events.iter().all(|event| !event.message.contains("converge")), "seed {seed}");
        assert_near(run.last().value("W2.east"), 55.0, 0.05);
    }
}
