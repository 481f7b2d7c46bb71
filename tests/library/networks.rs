//! The batch adjustment of survey networks.

use seqadj::{Adjuster, Adjustment};

use crate::support::{assert_near, read};
use crate::survey::{Site, adjust, adjuster, network, with_points};

/// The observation types of a two-dimensional network.
const PLANE: &[&str] = &["direction", "distance"];
/// The observation types of a three-dimensional network.
const SPACE: &[&str] = &["direction", "zenith", "slope_distance"];

fn undetermined(adjustment: &Adjustment) -> Vec<&str> {
    adjustment.undetermined.iter().map(|pair| &*pair.0).collect()
}

#[test]
fn a_loop_shares_its_misclosure_by_length() {
    let setup = network("sd.height_difference = '2 mm/sqrt(km)'", "id,up,fixed\nA,10,u");
    let found = adjust(
        &setup,
        "type,from,to,value,length\nheight_difference,A,B,1,1000\nheight_difference,B,C,2,4000\nheight_difference,C,A,-2.99,5000",
    );
    for (observation, share) in found.observations.iter().zip([0.1, 0.4, 0.5]) {
        assert_near(observation.residual, 0.01 * share, 1e-12);
        assert_near(observation.redundancy, share, 1e-12);
        assert_near(observation.w, 0.01 / (0.002 * 10f64.sqrt()), 1e-9);
    }
    assert_near(found.get("C.up").unwrap().sd, 0.002 * 2.5f64.sqrt(), 1e-12);
}

#[test]
fn the_datum_defect_follows_from_the_observation_types() {
    let cases: [(&[&str], usize); 7] = [
        (&["height_difference"], 1),
        (&["distance", "azimuth"], 2),
        (PLANE, 3),
        (&["direction"], 4),
        (SPACE, 4),
        (&["direction", "zenith"], 5),
        (&["slope_distance"], 6),
    ];
    for (types, defect) in cases {
        let mut site = Site::grid(3, &[]);
        for point in &mut site.points {
            point.1[2] *= 5.0;
        }
        for k in 0..9 {
            site.observe(
                types,
                &format!("P{k}"),
                &Vec::from_iter((1..9).map(|step| format!("P{}", (k + step) % 9))).join(" "),
            );
        }
        let points = site.listed(&[], true);
        assert_eq!(adjust(&network("datum = 'free'", &points), &site.data()).defect, defect, "{types:?}");
        let error = adjuster(&network("", &points), &site.data()).solve().unwrap_err().to_string();
        assert!(
            error.contains(&format!("no datum: it can move as a whole, with a defect of {defect}")),
            "{error}"
        );
    }
}

/// The tests do not depend on the datum, and a free datum has the smallest sum of variances. The larger grid
/// is solved through the normal equations and the selected inverse.
#[test]
fn the_datum_changes_only_the_precision_of_coordinates() {
    for k in [3, 22] {
        let site = Site::grid(k, PLANE);
        let solve = |body: &str, fixed: &[(&str, &str)]| {
            adjust(&network(body, &site.listed(fixed, true)), &site.data())
        };
        let free = solve("datum = 'free'", &[]);
        let others = [
            solve("", &[("P0", "en"), ("P2", "e")]),
            solve("datum = ['P1', 'P8']", &[]),
            solve("datum = 'free'", &[("P4", "en")]),
        ];
        let coordinates = |found: &Adjustment| {
            Vec::from_iter(
                found.parameters.iter().filter(|pair| !pair.0.contains("orientation")).map(|pair| pair.1),
            )
        };
        let trace = |found: &Adjustment| {
            coordinates(found).iter().map(|value| value.sd.unwrap().powi(2)).sum::<f64>()
        };
        for (other, defect) in others.iter().zip([0, 3, 1]) {
            assert_eq!((other.defect, other.redundancy), (defect, free.redundancy));
            assert!(trace(&free) < trace(other));
            for (ours, theirs) in other.observations.iter().zip(&free.observations) {
                assert_near(ours.w, theirs.w.unwrap(), 1e-6);
                assert_near(ours.redundancy, theirs.redundancy.unwrap(), 1e-8);
            }
        }
        let redundancies = free.observations.iter().filter_map(|observation| observation.redundancy);
        assert_near(redundancies.sum::<f64>(), free.redundancy as f64, 1e-7);
        let given: f64 = site
            .listed(&[], true)
            .lines()
            .skip(1)
            .map(|line| line.split(',').nth(1).unwrap().parse::<f64>().unwrap())
            .sum();
        assert_near(
            coordinates(&free).iter().step_by(2).filter_map(|east| east.value).sum::<f64>(),
            given,
            1e-7,
        );
    }
}

#[test]
fn a_polar_point_has_the_ellipse_of_its_two_sds() {
    let setup = network("angles = 'gon'", "id,east,north,fixed\nA,0,0,en");
    let data = "type,from,to,value,sd\nazimuth,A,B,50,0.001\ndistance,A,B,100,0.005\nazimuth,B,C,150,0.01\ndistance,B,C,200,0.002";
    let ellipses = adjust(&setup, data).ellipses;
    let per_gon = std::f64::consts::PI / 200.0;
    for (name, a, b, bearing) in [("B", 0.005, 0.1 * per_gon, 50.0), ("B-C", 2.0 * per_gon, 0.002, 50.0)] {
        let found = ellipses.iter().find(|pair| pair.0 == name).unwrap().1;
        for (ours, theirs) in [(found.a, a), (found.b, b), (found.bearing, bearing)] {
            assert_near(ours, theirs, 1e-9);
        }
    }
}

/// The reductions are the heights of instrument and target, a zenith angle in the second face, and sds from
/// the instrument's data sheet.
#[test]
fn a_polar_point_honours_every_reduction_of_its_observations() {
    let body = "[sd]\nazimuth = '3.6 arcsec'\nzenith = 0.001\ndistance = '2 mm + 2 ppm'\ncentring = '1 mm'";
    let zenith = 360.0 - 400f64.atan2(300.0).to_degrees();
    let data = format!(
        "type,from,to,value,instrument_height,target_height\nazimuth,A,B,90,,\nzenith,A,B,{zenith},1.5,2\nSlope Distance,A,B,500,1.5,2"
    );
    let found = adjust(&network(body, "id,east,north,up,fixed\nA,0,0,0,enu"), &data);
    assert_near(found.get("B.east").unwrap().value, 400.0, 1e-9);
    assert_near(found.get("B.up").unwrap().value, 299.5, 1e-9);
    assert_near(found.observations[0].sd, 0.001_f64.hypot((2f64.sqrt() * 0.001 / 400.0).to_degrees()), 1e-9);
    assert_near(found.observations[2].sd, 0.003_f64.hypot(2f64.sqrt() * 0.001 * 0.8), 1e-9);
}

#[test]
fn baselines_carry_the_uncertainty_of_a_weighted_point() {
    let setup = network("", "id,east,north,up,sd_east,sd_north,sd_up\nA,0,0,0,0.03,0.03,0.03");
    let data = "type,from,to,d_east,d_north,d_up,sd,cov_north_east\nbaseline,A,B,10,20,5,0.02,0.0002\nbaseline,B,A,-10.04,-20,-5,0.02,0.0002";
    let found = adjust(&setup, data);
    assert_near(found.get("B.east").unwrap().value, 10.02, 1e-10);
    assert_near(found.get("B.up").unwrap().sd, (0.0009_f64 + 0.0002).sqrt(), 1e-10);
    // The difference has twice the covariance, whose inverse begins with 1 / (0.0004 · (1 − 0.5²)).
    let group = found.groups.iter().find(|group| group.id == "baseline B-A").unwrap();
    assert_eq!((group.test.dof, found.constraints.len()), (3, 3));
    assert_near(group.test.statistic, 0.0016 / (2.0 * 0.0004 * 0.75), 1e-9);
}

#[test]
fn a_group_test_is_the_drop_in_the_sum_of_squares_without_its_group() {
    let mut site = Site::grid(4, PLANE);
    site.place("P0")[0] += 0.02;
    let fixed = [("P0", "en"), ("P3", "en"), ("P12", "en"), ("P15", "en")];
    let all = adjust(&network("", &site.listed(&fixed, true)), &site.data());
    let without = |fixed: &[(&str, &str)], part: &str| {
        let rest = Vec::from_iter(site.data().lines().filter(|line| !line.contains(part)).map(String::from));
        adjust(&network("", &site.listed(fixed, true)), &rest.join("\n"))
    };
    for (id, less) in [
        ("fixed point P0", without(&fixed[1..], "?")),
        ("point P5", without(&fixed, ",P5,")),
        ("set P6", without(&fixed, "direction,P6,")),
    ] {
        let test = all.groups.iter().find(|group| group.id == id).unwrap().test;
        assert_eq!(test.dof, all.redundancy - less.redundancy, "{id}");
        assert_near(test.statistic, all.weighted_ssr - less.weighted_ssr, 0.05);
    }
}

#[test]
fn an_exact_distance_gives_a_direction_network_its_scale() {
    let site = Site::grid(3, &["direction"]);
    let body = "datum = 'free'\nconstraints = [{ type = 'distance', points = ['P0', 'P8'], value = 300 }]";
    let found = adjust(&network(body, &site.listed(&[], true)), &site.data());
    let apart = |axis: &str| {
        found.get(&format!("P8.{axis}")).unwrap().value.unwrap()
            - found.get(&format!("P0.{axis}")).unwrap().value.unwrap()
    };
    assert_near(apart("east").hypot(apart("north")), 300.0, 1e-9);
    assert_eq!((found.defect, found.constraints[0].w), (3, None));
}

#[test]
fn approximate_coordinates_are_computed_for_the_classical_tasks() {
    let points = [
        ("A", [0.0, 0.0, 5.0]),
        ("B", [400.0, 30.0, 60.0]),
        ("C", [180.0, 390.0, -20.0]),
        ("D", [-90.0, 250.0, 90.0]),
    ];
    let new = [("N", [150.0, 120.0, 30.0]), ("M", [270.0, 170.0, 12.0])];
    let tasks: [&[(&[&str], &str, &str)]; 8] = [
        &[(&["direction"], "N", "A B C")],
        &[(&["slope_distance"], "N", "A B D"), (&["height_difference"], "N", "C")],
        &[(&["direction"], "A", "B N"), (&["direction"], "B", "C N")],
        &[(PLANE, "N", "A B")],
        // A traverse with no orientation at either end, and Hansen's problem.
        &[(PLANE, "N", "A M"), (PLANE, "M", "N B")],
        &[(&["direction"], "N", "A B M"), (&["direction"], "M", "A B N")],
        // Each point has two possible positions until the other is located.
        &[(&["distance"], "N", "A B M"), (&["distance"], "M", "C D")],
        &[(&["slope_distance"], "N", "A B C D"), (SPACE, "N", "A M")],
    ];
    for task in tasks {
        let mut site = Site::new(&[&points[..], &new].concat());
        for &(types, from, targets) in task {
            site.observe(types, from, targets);
        }
        let found =
            adjust(&network("", &site.listed(&points.map(|point| (point.0, "enu")), false)), &site.data());
        assert!(found.warnings.is_empty(), "{task:?}: {:?}", found.warnings);
        assert!(found.get("N.east").is_some(), "{task:?}: {:?}", found.warnings);
        site.assert_found(&found);
    }
}

#[test]
fn approximate_coordinates_are_computed_for_a_whole_grid() {
    for types in [PLANE, SPACE, &["direction"], &["distance"]] {
        let site = Site::grid(7, types);
        let found = adjust(
            &network("", &site.listed(&[("P0", "enu"), ("P6", "enu"), ("P48", "enu")], false)),
            &site.data(),
        );
        assert!(found.undetermined.is_empty(), "{types:?}");
        site.assert_found(&found);
        assert!(
            adjust(&network("datum = 'free'", "id"), &site.data()).variance_factor < Some(1.3),
            "{types:?}"
        );
    }
}

#[test]
fn a_point_with_two_mirror_solutions_stays_undetermined() {
    let mut site = Site::grid(2, PLANE);
    site.points.push(("N".into(), [250.0, 40.0, 0.0]));
    site.observe(&["distance"], "N", "P2 P3");
    let found = adjust(&network("", &site.listed(&[("P0", "en"), ("P1", "en")], false)), &site.data());
    assert_eq!(undetermined(&found), ["N.east", "N.north"]);
    assert!(found.warnings[0].contains("two places"));
}

#[test]
fn undetermined_points_do_not_affect_the_others() {
    for (k, body, fixed) in
        [(3, "", &[("P0", "en"), ("P2", "en")][..]), (3, "datum = 'free'", &[]), (20, "datum = 'free'", &[])]
    {
        let mut site = Site::grid(k, PLANE);
        let plain = adjust(&network(body, &site.listed(fixed, true)), &site.data());
        site.points.extend(
            [("L", [-900.0, 50.0, 0.0]), ("H1", [-3000.0, 10.0, 0.0]), ("H2", [-80.0, 7000.0, 0.0])]
                .map(|(id, at)| (id.into(), at)),
        );
        site.observe(&["distance"], "L", "P1");
        site.observe(PLANE, "H1", "P1 H2");
        site.observe(PLANE, "H2", "P1 H1");
        let found = adjust(&network(body, &site.listed(fixed, true)), &site.data());
        assert_eq!(undetermined(&found), ["L.east", "L.north", "H1.east", "H1.north", "H2.east", "H2.north"]);
        assert!(
            found.warnings[0].contains("\"L\" has one distance and nothing else"),
            "{:?}",
            found.warnings
        );
        assert_eq!(
            (found.parameters, found.observations.iter().filter(|it| it.unused).count()),
            (plain.parameters, 9)
        );
    }
}

#[test]
fn many_blunders_in_a_large_network_are_all_found() {
    let mut site = Site::grid(22, PLANE);
    let faulty_rows = Vec::from_iter((100..site.rows.len()).step_by(397));
    for &row in &faulty_rows {
        site.add_blunder(row, if row == 100 { 90.0 } else { 0.02 });
    }
    let adjuster = adjuster(&network("datum = 'free'", &site.listed(&[], true)), &site.data());
    let found = adjuster.with_tests(Some(1e-6), None).unwrap().with_snooping(true).solve().unwrap();
    assert_eq!(
        Vec::from_iter((0..site.rows.len()).filter(|&row| found.observations[row].rejected)),
        faulty_rows
    );
}

/// From a start that is centimetres off, the second iteration reuses the first one's factorisation. From
/// metres off it does not.
#[test]
fn a_large_network_converges_to_one_solution_from_any_start() {
    let found = [0.0, 0.05, 8.0].map(|off| {
        let mut site = Site::grid(22, PLANE);
        let data = site.data();
        for (k, (_, place)) in site.points.iter_mut().enumerate().take(483).skip(1) {
            (place[0], place[1]) = (place[0] + off * (k as f64).sin(), place[1] + off * (k as f64).cos());
        }
        adjust(&network("", &site.listed(&[("P0", "en"), ("P483", "en")], true)), &data)
    });
    for name in (1..483).flat_map(|k| [format!("P{k}.east"), format!("P{k}.north")]) {
        let [exact, near, far] = found.each_ref().map(|adjustment| adjustment.get(&name).unwrap());
        for other in [near, far] {
            assert_near(other.value, exact.value.unwrap(), 1e-6 * exact.sd.unwrap());
            assert_near(other.sd, exact.sd.unwrap(), 1e-6 * exact.sd.unwrap());
        }
    }
}

#[test]
fn a_weak_datum_under_precise_observations_keeps_its_digits() {
    let mut site = Site::grid(22, &["height_difference"]);
    let hard = adjust(&network("", &site.listed(&[("P0", "u")], false)), &site.data());
    let up = site.place("P0")[2];
    let soft = adjust(&network("", &format!("id,up,sd_up\nP0,{up},1000")), &site.data());
    assert_near(soft.get("P400.up").unwrap().sd, 1000.0, 1e-4);
    for (ours, theirs) in soft.observations.iter().zip(&hard.observations) {
        assert_near(ours.mdb, theirs.mdb.unwrap(), 1e-9);
    }
}

#[test]
fn a_points_file_from_a_spreadsheet_survives_a_round_trip() {
    let data = "type,from,to,value,sd\nheight_difference,=A;1,Ö,1.5,0.001";
    let first = adjust(
        &network("", "\u{feff}Benchmarks\r\nID; Up ;Fixed;note\r\n\"=A;1\";10,25;U;old\r\n;;;\r\n# none\r\n"),
        data,
    );
    let written = String::from_utf8(first.points_file().unwrap()).unwrap();
    assert_eq!(written, "id,up,fixed\n\"'=A;1\",10.25,u\nÖ,11.75,\n");
    assert_eq!(adjust(&network("", &written), data).parameters, first.parameters);
}

#[test]
fn a_mistake_in_a_model_or_points_file_is_reported_with_its_line() {
    for (body, points, expected) in [
        ("", "id,east,north\nA,1,2\nA,3,4", "points.csv:3: point \"A\" is listed twice"),
        ("", "id,east,north,fixed\nA,1,2,yes", "points.csv:2: column \"fixed\""),
        ("", "id,east,north,fixed\nA,1,2,u", "points.csv:2: point \"A\" is fixed or weighted in up"),
        ("", "id,x,y\nA,1,2", "points.csv:1: the column \"x\" would not be read"),
        ("", "id\tup\nA\t1,234", "points.csv:2: column \"up\": \"1,234\" may have decimals or thousands"),
        ("", "id,up (furlong)\nA,1", "\"furlong\" is no unit"),
        ("[[motion]]\npoints = ['w*']\ndynamics = 'constant'", "id\nW1", "no point \"w*\""),
        ("datum = ['B']", "id\nA", "model.toml:3: the model has no point \"B\""),
        ("angels = 'gon'", "id", "model.toml:3: unknown key \"angels\"; the nearest is \"angles\""),
        ("limit = 1", "id", "the nearest is \"limits\""),
        ("sd.distance = '2 cubits'", "id", "model.toml:3: \"2 cubits\""),
        (
            "constraints = [{ type = 'distance', points = ['A'], value = 1 }]",
            "id",
            "model.toml:3: the type distance takes 2",
        ),
    ] {
        let error = with_points(&format!("kind = 'network'\npoints = 'points.csv'\n{body}"), points)
            .unwrap_err()
            .to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn a_mistake_in_an_observation_is_reported_with_its_line() {
    let setup = network("", "id");
    for (row, expected) in [
        ("distanse,A,B,1,1", "\"distance\""),
        ("angle,A,B,1,1", "\"back\""),
        ("distance,A,A,1,1", "twice"),
        ("distance,A,B,1,", "no sd"),
        ("distance,A,B,-1,1", "positive"),
    ] {
        let error = Adjuster::new(&setup)
            .push(read(&setup, format!("type,from,to,value,sd\n{row}")).0.remove(0))
            .unwrap_err()
            .to_string();
        assert!(error.starts_with("log:2: "), "{error}");
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn a_network_file_of_version_1_keeps_its_meaning() {
    let setup =
        seqadj::Setup::from_file(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/network-v1.toml"))
            .unwrap();
    let data = "time,type,from,to,value,length\n0,azimuth,A,M1,100,\n0,distance,A,M1,1000,\n0,height_difference,A,M1,2,4000\n100,azimuth,A,M1,,";
    let found = adjust(&setup, data);
    assert_near(found.get("M1.east").unwrap().value, 1010.0, 1e-9);
    assert_near(found.get("M1.east").unwrap().sd, (1.0 / (0.003_f64.powi(2) + 2e-6) + 1e4).powf(-0.5), 1e-9);
    assert_near(found.get("M1.up").unwrap().sd, 0.005, 1e-9);
    let run = crate::support::Run::verified(&setup, data);
    assert_near(run.last().sd("M1.up"), 0.005_f64.hypot(0.012), 1e-8);
}

#[test]
fn data_snooping_finds_a_gross_blunder() {
    for row in (0..80).step_by(3) {
        let mut site = Site::grid(3, PLANE);
        site.add_blunder(row, [180.0, 1000.0][row % 2]);
        let adjuster =
            adjuster(&network("", &site.listed(&[("P0", "en"), ("P8", "en")], true)), &site.data());
        let found = adjuster.with_tests(Some(1e-5), None).unwrap().with_snooping(true).solve().unwrap();
        assert_eq!(Vec::from_iter((0..80).filter(|&row| found.observations[row].rejected)), [row]);
        site.assert_found(&found);
    }
}

#[test]
fn a_mistake_that_affects_the_whole_input_gets_a_warning_or_an_error() {
    let site = Site::grid(3, SPACE);
    let points = site.listed(&[("P0", "enu"), ("P8", "enu")], true);
    let data = site.data();
    let in_gon = adjuster(&network("angles = 'gon'", &points), &data).with_snooping(true).solve().unwrap();
    assert_eq!(in_gon.verdict.passed, Some(false));
    assert!(in_gon.warnings.iter().any(|warning| warning.contains("unit of angles")));

    let no_height = adjust(&network("", &points.replace("enu", "en")), &data);
    assert!(no_height.warnings[0].contains("has no datum"));
    let placeholders =
        adjuster(&network("datum = 'free'", "id,east,north\nP0,0,0\nP1,0,0"), &data).solve().unwrap_err();
    assert!(placeholders.to_string().starts_with("log:2: the points \"P0\" and \"P1\" start in one place"));
    let far = adjust(&network("datum = 'free'", "id,east,north\nP0,0,0\nP8,300,300"), &data);
    assert!(far.warnings[0].contains("from its given coordinates"));
}

#[test]
fn an_sd_per_kilometre_needs_the_length_of_the_line() {
    let setup = network("sd.height_difference = '1 mm/sqrt(km)'", "id");
    let error =
        Adjuster::new(&setup).push(read(&setup, "type,from,to,value\nheight_difference,A,B,1").0.remove(0));
    assert!(error.unwrap_err().to_string().contains("`length`"));
}

#[test]
fn a_points_file_is_read_like_any_table() {
    let observed = "type,from,to,value (mm),sd (mm)\nheight_difference,A,B,1500,2";
    for (settings, points) in [
        (
            "",
            "Benchmarks\nPoint  Elevation (cm)  Fixed\nA      123.4           u\nB      0               none",
        ),
        (", columns = ['id=Nr', 'up=H'], decimal = 'comma'", "Nr\tH\tfixed\nA\t1,234\tU\nB\n```"),
    ] {
        let model = format!("kind = 'network'\npoints = {{ file = 'points.csv'{settings} }}");
        let found = adjust(&with_points(&model, points).unwrap(), observed).get("B.up").unwrap();
        assert_near(found.value, 2.734, 1e-12);
        assert_near(found.sd, 0.002, 1e-12);
    }
}
