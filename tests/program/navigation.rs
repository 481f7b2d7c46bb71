//! Tests of the program on navigation data: an IMU and a GNSS receiver in separate files, tracks and
//! pseudoranges.

use serde_json::Value;

use crate::support::{TestFolder, assert_contains};

/// Creates a folder with the model `car.toml` and a simulated drive of one minute.
///
/// `both.csv` has all rows. They are also split into `imu.csv`, in seconds of the GPS week, and `gnss.csv`,
/// in UTC. Second 86418 of GPS week 2048 is 2019-04-08T00:00:00Z.
pub fn drive() -> TestFolder {
    let folder = TestFolder::new();
    folder.write("car.toml", &folder.output("init ins"));
    let log =
        folder.output("simulate -m car.toml --epochs 3000 --step 0.02 --start 86418 --outage 86458..86468");
    folder.write("both.csv", &log);
    let (mut imu, mut gnss) = (String::new(), String::new());
    for cells in log.lines().map(|line| Vec::from_iter(line.split(','))) {
        imu += &format!("{},{}\n", cells[0], cells[7..].join(","));
        if !cells[1].is_empty() {
            let time = cells[0]
                .parse()
                .map_or("time".into(), |time: u32| format!("2019-04-08T00:00:{:02}Z", time - 86418));
            gnss += &format!("{time},{}\n", cells[1..7].join(","));
        }
    }
    folder.write("imu.csv", &imu);
    folder.write("gnss.csv", &gnss);
    folder
}

#[test]
fn inputs_in_different_time_scales_give_the_same_states_as_one_file() {
    let folder = drive();
    let states = folder.output("replay -m car.toml both.csv");
    assert!(states.starts_with("time,lat,lon,height,vn,ve,vd,roll,pitch,yaw,gyro_bias_x,"));
    assert_eq!(states.lines().count(), 3001);
    assert!(folder.output("replay -m car.toml imu.csv@gps-week gnss.csv") == states);
    let dated = folder.output("replay -m car.toml gnss.csv imu.csv@gps-week:2048 --rate 0.1");
    assert_contains(dated.lines().nth(2).unwrap(), "2019-04-08T00:00:10Z,");
    assert_contains(&folder.output("verify -m car.toml both.csv"), "Passed");
}

#[test]
fn inputs_whose_times_do_not_overlap_are_refused_with_both_ranges() {
    let folder = drive();
    for (imu, span) in [
        ("imu.csv", "from 86418 to 86477.98"),
        ("imu.csv@gps-week:2049", "from 2019-04-15T00:00:00Z to 2019-04-15T00:00:59.980Z"),
        ("imu.csv@gps-week:2047", "from 2019-04-01T00:00:00Z to"),
    ] {
        let outcome = folder.run(&format!("replay -m car.toml {imu} gnss.csv"));
        assert_eq!(outcome.status, 2);
        assert_contains(&outcome.stderr, &format!("imu.csv runs {span}"));
        assert_contains(&outcome.stderr, "gnss.csv runs from 2019-04-08T00:00:00Z to 2019-04-08T00:00:59Z");
    }
    assert_contains(&folder.run("replay -m car.toml imu.csv@tai gnss.csv").stderr, "no time scale");
    assert_contains(&folder.run("replay -m car.toml imu.csv").stderr, "needs fixes or pseudoranges");
}

#[test]
fn the_geojson_track_has_one_position_per_second() {
    let folder = drive();
    let states = folder.output("replay -m car.toml both.csv --track track.geojson");
    let track: Value = serde_json::from_str(&folder.read("track.geojson")).unwrap();
    let points = track["features"][0]["geometry"]["coordinates"].as_array().unwrap();
    let lon: f64 = states.lines().nth(1 + 50 * 59).unwrap().split(',').nth(2).unwrap().parse().unwrap();
    assert_eq!(points.len(), 60);
    assert!((points[59][0].as_f64().unwrap() - lon).abs() < 1e-9);
}

#[test]
fn the_gpx_track_has_an_escaped_name_and_utc_times() {
    let folder = drive();
    folder.output("replay a<b&c=gnss.csv --track track.gpx");
    let gpx = folder.read("track.gpx");
    assert_contains(&gpx, "<trk><name>a&lt;b&amp;c</name>");
    assert_contains(&gpx, "<time>2019-04-08T00:00:59Z</time></trkpt>\n</trkseg></trk>\n</gpx>");
    assert_eq!(folder.run("replay gnss.csv --track gnss.csv").status, 2);
}

#[test]
fn convert_preserves_satellite_names() {
    let log =
        "time,sat,system,x,y,z,range,sd\n0,G05,G,1.0,2.0,3.0,4.0,5.0\n0,\"R,7\",R,1.0,2.0,3.0,4.0,5.0\n";
    assert_eq!(TestFolder::new().run_with_stdin(log, "convert -").stdout, log);
}
