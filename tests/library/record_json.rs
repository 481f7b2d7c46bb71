//! Tests that records and events can be read back from their JSON.

use seqadj::{Cause, Event, EventKind, Input, Limit, Record, Scenario, Setup, Status, Time};
use serde_json::{Value, json};

use crate::journey::ins;
use crate::rounds::wall;
use crate::support::{Run, at, decode, formula, outlier, scenario, simulated, slip, table, walk};
use crate::survey::network;

/// Asserts that every record and event of a run is read back as an equal value, which gives the same text
/// again.
#[track_caller]
fn assert_round_trip(run: &Run) {
    assert!(!run.records.is_empty());
    for record in &run.records {
        let text = serde_json::to_string(record).unwrap();
        let read: Record = serde_json::from_str(&text).unwrap();
        assert_eq!(&read, record);
        assert_eq!(serde_json::to_string(&read).unwrap(), text);
    }
    for event in &run.events {
        let text = serde_json::to_string(event).unwrap();
        assert_eq!(&serde_json::from_str::<Event>(&text).unwrap(), event);
    }
}

fn run_simulated(setup: &Setup, scenario: &Scenario, epochs: usize) -> Run {
    Run::of_inputs(setup, simulated(setup, scenario, epochs, 1).into_iter().map(Input::Row))
}

fn run_log(setup: &Setup, log: &str) -> Run {
    Run::of_inputs(setup, decode(setup, log.as_bytes(), 4096).unwrap())
}

/// Returns a record with every optional field, written as the manual describes the output.
fn example() -> Value {
    json!({
        "time": "2024-03-01T12:00:00.250Z",
        "stream": "pier",
        "status": "adapted",
        "state": {"lat": 52.1, "lon": 4.3, "height": null},
        "sd": {"north": 0.5, "east": 0.25, "up": null},
        "bias": {"vn": 0.3},
        "sd_bias": {"vn": 0.1},
        "protection": {"hpl": 4.5, "vpl": null},
        "overall_test": {"statistic": 81.0, "dof": 2, "critical": 11.73},
        "observations": [
            {"id": "north", "residual": 9.0, "sd": 1.0, "w": 9.0, "mdb": 4.13, "bnr": null, "rejected": true}
        ],
        "groups": [{"id": "position", "statistic": 81.0, "dof": 2, "critical": 11.73}],
        "window": {
            "epochs": 7,
            "overall_test": {"statistic": 12.0, "dof": 14, "critical": 54.6},
            "detectable": [{"id": "north", "cause": "jump", "mds": 2.5}]
        },
        "events": [{"time": 3, "kind": "outlier", "id": "north", "size": {"north": 9.0}, "message": "outlier"}]
    })
}

fn parse(value: &Value) -> serde_json::Result<Record> {
    serde_json::from_str(&value.to_string())
}

#[test]
fn a_formula_model_with_outliers_slips_and_limits_round_trips() {
    let setup = walk().with_limit(Limit::on("x").displacement(4.0)).unwrap();
    let run = run_simulated(&setup, &scenario([outlier("y", 9.0, 20.0), slip("x", 9.0, 49.0)]), 80);
    for kind in [EventKind::Outlier, EventKind::Slip, EventKind::Limit] {
        assert!(!run.events_of(kind).is_empty(), "{kind:?}");
    }
    assert!(!run.last().window().unwrap().detectable.is_empty());
    assert_round_trip(&run);
}

#[test]
fn a_learnt_bias_round_trips() {
    let setup = formula(
        "equations = ['a = x', 'b = x', 'c = x']
        parameters.x = { dynamics = 'random-walk', noise = 0.1 }
        observed = { a.sd = 1, b.sd = 1, c.sd = 1 }",
    );
    let run = run_simulated(&setup, &scenario([slip("b", 8.0, 30.0)]), 60);
    assert_eq!(&*run.last().biases()[0].name, "b");
    assert_round_trip(&run);
}

#[test]
fn global_fixes_with_calendar_times_round_trip() {
    // The log has a leap second, an outlier, an unreadable line and a named stream.
    let rows = (30..=60).map(|second| {
        let lat = if second == 50 { 52.01 } else { 52.0 + 1e-5 * f64::from(second) };
        format!("2016-12-31T23:59:{second}.250Z,boat,{lat},4.3,10")
    });
    let log = table("time,stream,lat,lon,height", rows) + "soon,boat,52,4.3,10\n";
    let run = run_log(&Setup::preset("vehicle").unwrap(), &log);

    let last = run.last();
    assert_eq!(last.time().to_string(), "2016-12-31T23:59:60.250Z");
    assert_eq!(last.stream(), Some("boat"));
    assert_eq!(&*last.estimates()[0].sd_name, "north");
    assert!(last.protection().unwrap().hpl.is_some());
    assert!(!last.groups().is_empty());
    assert!(!run.events_of(EventKind::Outlier).is_empty());
    assert!(run.events_of(EventKind::BadInput)[0].line.is_some());
    assert_round_trip(&run);
}

#[test]
fn an_inertial_model_with_fixes_between_imu_samples_round_trips() {
    let rows = (0..300).flat_map(|k| {
        let time = f64::from(k) / 50.0;
        let fix = (k % 50 == 0).then(|| format!("{},,,,,,,52,4.3,10", time + 0.007));
        [format!("{time},0,0,0,{},0,-9.81,,,", 1e-3 * f64::from(k % 7))].into_iter().chain(fix)
    });
    let run = run_log(&ins(""), &table("time,gx,gy,gz,ax,ay,az,lat,lon,height", rows));
    assert!(run.records.iter().any(|record| record.status() == Status::Undetermined));
    assert!(run.records.iter().any(|record| !record.observations().is_empty()));
    assert_round_trip(&run);
}

#[test]
fn a_network_with_a_moved_point_round_trips() {
    let (fixed_points, _, site) = wall(Some(("W3", [0.006, -0.008, 0.003])));
    let run = run_log(&network("", &fixed_points), &site.data());
    assert!(!run.events_of(EventKind::Slip).is_empty());
    assert_round_trip(&run);
}

#[test]
fn every_field_is_read_into_its_place() {
    let record = parse(&example()).unwrap();
    assert_eq!(record.time().seconds(), 1_709_294_400.25);
    assert_eq!(record.stream(), Some("pier"));
    assert_eq!(record.status(), Status::Adapted);
    let lon = &record.estimates()[1];
    assert_eq!((&*lon.name, lon.value, &*lon.sd_name, lon.sd), ("lon", Some(4.3), "east", Some(0.25)));
    assert_eq!(record.estimates()[2].value, None);
    assert_eq!((record.biases()[0].value, record.biases()[0].sd), (Some(0.3), Some(0.1)));
    assert_eq!(record.protection().unwrap().hpl, Some(4.5));
    assert!(record.overall_test().failed());
    assert!(record.observations()[0].rejected);
    assert_eq!(record.groups()[0].test.dof, 2);
    assert_eq!(record.window().unwrap().detectable[0].cause, Cause::Jump);
    assert_eq!(record.events()[0].time, Some(at(3.0)));
    assert_eq!(serde_json::to_string(&record).unwrap(), example().to_string());
}

#[test]
fn unknown_fields_are_ignored() {
    let mut extended = example();
    for pointer in
        ["", "/overall_test", "/observations/0", "/groups/0", "/window", "/protection", "/events/0"]
    {
        extended.pointer_mut(pointer).unwrap()["extra"] = json!({"nested": [1, null]});
    }
    assert_eq!(parse(&extended).unwrap(), parse(&example()).unwrap());
}

#[test]
fn records_that_differ_in_one_field_are_not_equal() {
    let changes = [
        ("/time", json!(1)),
        ("/stream", json!("dam")),
        ("/status", json!("ok")),
        ("/state/lat", json!(1)),
        ("/bias/vn", json!(1)),
        ("/protection/vpl", json!(1)),
        ("/window/epochs", json!(1)),
        ("/events/0/kind", json!("slip")),
        ("/observations/0/id", json!("east")),
        ("/observations/0/residual", json!(2)),
        ("/observations/0/sd", json!(2)),
        ("/observations/0/w", json!(2)),
        ("/observations/0/mdb", json!(2)),
        ("/observations/0/bnr", json!(2)),
        ("/observations/0/rejected", json!(false)),
    ];
    for (pointer, value) in changes {
        let mut changed = example();
        *changed.pointer_mut(pointer).unwrap() = value;
        assert_ne!(parse(&changed).unwrap(), parse(&example()).unwrap(), "{pointer}");
    }
}

#[test]
fn malformed_records_are_errors() {
    let cases = [
        ("sd", json!({"north": 0.5}), "`state` and `sd` have different numbers"),
        ("state", json!({}), "`state` and `sd` have different numbers"),
        ("sd_bias", json!({}), "`bias` and `sd_bias` have different numbers"),
        ("state", json!([1, 2, 3]), "a map from names to numbers"),
        ("status", json!("fine"), "unknown variant"),
        ("time", json!("soon"), "neither seconds nor an ISO 8601 time"),
        ("time", Value::Null, "a finite number of seconds"),
    ];
    for (field, value, expected) in cases {
        let mut malformed = example();
        malformed[field] = value;
        let message = parse(&malformed).unwrap_err().to_string();
        assert!(message.contains(expected), "{field}: {message}");
    }
}

#[test]
fn the_sizes_of_an_event_keep_repeated_names_and_nulls() {
    let text = r#"{"time":null,"kind":"outlier","size":{"y":2.0,"a":null,"y":3.0},"message":""}"#;
    let event: Event = serde_json::from_str(text).unwrap();
    assert!(event.size[1].1.is_nan());
    assert_eq!(serde_json::to_string(&event).unwrap(), text);
}

#[test]
fn times_are_read_from_numbers_and_from_text() {
    let read = |text: &str| serde_json::from_str::<Time>(text).unwrap();
    assert_eq!(read("12"), at(12.0));
    assert_eq!(read("-12"), at(-12.0));
    assert_eq!(read("243258.499"), at(243_258.499));
    assert_eq!(read("1e300"), at(1e300));
    let calendar = read(r#""2001-09-09T01:46:40Z""#);
    assert!(calendar.is_calendar());
    assert_eq!(calendar.seconds(), 1e9);
}
