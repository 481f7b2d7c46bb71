//! Models of `kind = "gnss"` with position fixes, anywhere on the globe.

use seqadj::{EventKind, Setup, Status};

use crate::support::{Random, Run, assert_near, still_antenna, table};

/// The radius of the equator in WGS 84, in metres.
const EQUATOR_RADIUS: f64 = 6_378_137.0;
/// The radius of curvature of the WGS 84 ellipsoid at a pole, in metres.
const POLAR_CURVATURE_RADIUS: f64 = 6_399_593.625_8;
const GLOBAL_HEADER: &str = "time,lat,lon,height,sd_north,sd_east,sd_up";

fn preset(name: &str) -> Setup {
    Setup::preset(name).unwrap()
}

#[test]
fn a_still_antenna_is_the_weighted_mean_of_its_white_fixes() {
    let run = Run::verified(
        &still_antenna(),
        format!("{GLOBAL_HEADER}\n0,48,9,300,1,2,3\n1,48.00001,9.00002,305,2,2,4"),
    );
    assert_near(run.last().value("lat"), 48.000_002, 1e-10);
    assert_near(run.last().value("lon"), 9.000_01, 1e-10);
    assert_near(run.last().value("height"), 301.8, 1e-6);
    for (name, sd) in [("north", 0.8_f64.sqrt()), ("east", 2_f64.sqrt()), ("up", 2.4)] {
        assert_near(run.last().sd(name), sd, 1e-6);
    }
}

#[test]
fn a_track_crosses_longitude_180() {
    let lon = |time: f64| (179.998 + (20.0 * time / EQUATOR_RADIUS).to_degrees() + 180.0) % 360.0 - 180.0;
    let run = Run::verified(
        &preset("vehicle"),
        table(GLOBAL_HEADER, (0..30).map(|t| format!("{t},0,{},0,1,1,1", lon(t.into())))),
    );
    assert_eq!(run.events, []);
    assert!(lon(29.0) < 0.0);
    assert_near(run.last().value("lon"), lon(29.0), 1e-9);
    assert_near(run.last().value("ve"), 20.0, 1e-5);
}

#[test]
fn a_track_crosses_either_pole() {
    for (sign, miss) in [(1.0, 0.0), (1.0, 3.0), (-1.0, 0.0), (-1.0, 0.01)] {
        let place = |time: f64| {
            let along = 10.0 * (time - 15.0);
            (
                sign * (90.0 - (along.hypot(miss) / POLAR_CURVATURE_RADIUS).to_degrees()),
                along.atan2(miss).to_degrees(),
            )
        };
        let row = |time: u32| format!("{time},{},{},0,1,1,1", place(time.into()).0, place(time.into()).1);
        let run = Run::verified(&preset("vehicle"), table(GLOBAL_HEADER, (0..30).map(row)));
        for record in &run.records[2..] {
            assert_near(record.overall_test().statistic, 0.0, 1e-6);
            assert_near(record.value("vn").unwrap().hypot(record.value("ve").unwrap()), 10.0, 1e-4);
        }
        assert_near(run.last().value("lat"), place(29.0).0, 1e-9);
        assert_near(run.last().value("vn"), -10.0 * sign, 0.01);
    }
}

#[test]
fn a_static_antenna_can_stand_on_the_pole() {
    let mut random = Random::new(7);
    let row = |time: u32| {
        let (x, y) = (random.normal(), random.normal());
        format!(
            "{time},{},{},0,1,1,1",
            (x.hypot(y) / POLAR_CURVATURE_RADIUS).to_degrees() - 90.0,
            y.atan2(x).to_degrees()
        )
    };
    let run = Run::verified(&still_antenna(), table(GLOBAL_HEADER, (0..400).map(row)));
    assert_near((run.last().value("lat").unwrap() + 90.0).to_radians() * POLAR_CURVATURE_RADIUS, 0.0, 0.2);
    assert_near(run.last().sd("east"), 0.05, 0.001);
}

#[test]
fn the_iteration_converges_when_the_sd_nears_the_rounding_of_coordinates() {
    let mut random = Random::new(10);
    let row = |time: u32| {
        let [lat, lon] =
            [40.1 + 1e-4 * f64::from(time), -105.1].map(|degrees| degrees + 3e-8 * random.normal());
        format!("{time},{lat:.9},{lon:.9},1557,0.0005,0.0005,0.002")
    };
    assert_eq!(Run::verified(&preset("vehicle"), table(GLOBAL_HEADER, (0..20_000).map(row))).events, []);
}

#[test]
fn one_fix_leaves_the_velocity_undetermined() {
    let without = Run::verified(&preset("vehicle"), "time,east,north,up\n0,1,2,3");
    assert_eq!((without.last().status(), without.last().value("vn")), (Status::Undetermined, None));
    assert_eq!(without.last().value("east"), Some(1.0));
}

#[test]
fn one_fix_with_a_velocity_can_be_extrapolated() {
    let log = "time,east,north,up,vn,ve,vd\n0,1,2,3,10,20,1\n2,,,,,,";
    let predicted = Run::verified(&preset("vehicle"), log).last().clone();
    assert_eq!(predicted.status(), Status::Predicted);
    for (name, value) in [("east", 41.0), ("north", 22.0), ("up", 1.0), ("vd", 1.0)] {
        assert_near(predicted.value(name), value, 1e-9);
    }
}

#[test]
fn a_fault_rejects_only_the_coordinates_that_it_affects() {
    let row = |time: u32| match time {
        10 => "10,40,-30,50,1,1,1".into(),
        20 => "20,0,0,50,1,1,1".into(),
        _ => format!("{time},0,0,0,1,1,1"),
    };
    let log = table("time,east,north,up,sd_east,sd_north,sd_up", (0..25).map(row));
    let run = Run::verified(&preset("vehicle"), log);
    assert_eq!(
        Vec::from_iter(run.events.iter().map(|event| event.id.as_deref().unwrap())),
        ["position", "up"]
    );
    assert_eq!(run.summary().rejected, 4);
}

#[test]
fn it_recovers_from_a_first_fix_on_the_other_side_of_the_earth() {
    for (name, first) in
        [("vehicle", "0,0"), ("static", "0,0"), ("vehicle", "-48,-171"), ("static", "-48,-171")]
    {
        let row = |time: u32| match time {
            0 => format!("0,{first},0,2,2,2"),
            _ => format!("{time},{},9,300,2,2,2", 48.0 + f64::from(time % 3) * 1e-6),
        };
        let run = Run::verified(&preset(name), table(GLOBAL_HEADER, (0..40).map(row)));
        assert_near(run.records[12].value("lat"), 48.0, 1e-4);
        assert_near(run.records[12].value("lon"), 9.0, 1e-4);
    }
}

#[test]
fn impossible_fixes_are_refused_with_their_line() {
    let header = format!("{GLOBAL_HEADER},cov_north_east");
    let rows = ["0,48,9,0,1,1,1,", "1,91,9,0,1,1,1,", "2,48,,0,1,1,1,", "3,48,9,0,1,1,1,1.5"];
    let run = Run::verified(&still_antenna(), table(&header, rows.map(String::from)));
    let mut lines: Vec<_> =
        run.events_of(EventKind::BadInput).iter().map(|event| event.line.unwrap()).collect();
    lines.dedup();
    assert_eq!(lines, [3, 4, 5]);
    assert_near(run.last().sd("north"), 1.0, 1e-9);
}
