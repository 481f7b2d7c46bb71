//! Tables whose fixes are Earth-fixed coordinates, or have a speed and a course. Each remedy that a message
//! names is tried.

use crate::support::{TestFolder, assert_contains};

/// Returns the numbers under the `titles` in the last row of a table.
fn last_values<const N: usize>(table: &str, titles: [&str; N]) -> [Option<f64>; N] {
    let (header, last) = (table.lines().next().unwrap(), table.lines().last().unwrap());
    titles.map(|title| header.split(',').zip(last.split(',')).find(|cell| cell.0 == title)?.1.parse().ok())
}

#[track_caller]
fn assert_last_row<const N: usize>(table: &str, expected: [(&str, f64); N], tolerance: f64) {
    for (title, expected) in expected {
        let [found] = last_values(table, [title]);
        assert!(found.is_some_and(|found| (found - expected).abs() <= tolerance), "{title} is {found:?}");
    }
}

/// Creates a folder with the file `log.csv`.
fn folder_with(log: &str) -> TestFolder {
    let folder = TestFolder::new();
    folder.write("log.csv", log);
    folder
}

/// Returns a log of 40 s on a course of 90° at 10 m/s. The speed is in a unit of `metres_per_second`. The
/// positions zigzag across the way by ±0.7 m, which stands in for noise.
fn eastward_drive(metres_per_second: f64, hertz: u32) -> String {
    let row = |k: u32| {
        let (time, north) = (f64::from(k) / f64::from(hertz), if k.is_multiple_of(2) { 0.7 } else { -0.7 });
        format!("{time},{},{north},{},90\n", 10.0 * time, 10.0 / metres_per_second)
    };
    ["time,east,north,speed,course\n".into()].into_iter().chain((0..40 * hertz).map(row)).collect()
}

/// The point is the example of EPSG Guidance Note 7-2 for method 9602: 53°48'33.820" N, 2°07'46.380" E, 73 m.
#[test]
fn earth_fixed_coordinates_become_their_published_latitude_longitude_and_height() {
    let point = "0,3771793.968,140253.342,5124304.349\n";
    for (header, command) in [
        ("time,ecef_x,ecef_y,ecef_z", "convert"),
        ("time,x-ecef(m),y-ecef(m),z-ecef(m)", "convert"),
        ("time,X,Y,Z", "replay"),
    ] {
        let table = folder_with(&format!("{header}\n{point}")).output(&format!("{command} log.csv"));
        assert_last_row(&table, [("lat", 53.809_394_444), ("lon", 2.129_55)], 2e-8);
        assert_last_row(&table, [("height", 73.0)], 0.002);
    }
}

/// On the equator at 90° east, x points west, y up and z north.
#[test]
fn earth_fixed_sds_and_velocities_are_rotated_into_local_axes() {
    let header = "time,ecef_x,ecef_y,ecef_z,sd_ecef_x,sd_ecef_y,sd_ecef_z,ecef_vx,ecef_vy,ecef_vz";
    let table = folder_with(&format!("{header}\n0,0,6378137,0,1,2,3,4,5,6\n")).output("convert log.csv");
    assert_last_row(&table, [("sd_east", 1.0), ("sd_up", 2.0), ("sd_north", 3.0)], 1e-9);
    assert_last_row(&table, [("ve", -4.0), ("vd", -5.0), ("vn", 6.0)], 1e-9);
}

#[test]
fn coordinates_that_are_not_earth_fixed_metres_are_refused_with_remedies_that_work() {
    let local = "--column east=x --column north=y --column up=z";
    let folder = folder_with("time,x,y,z\n0,3771.793968,140.253342,5124.304349\n");
    for part in ["log.csv:2: x, y and z are not Earth-fixed", local, "--column ecef_x:km"] {
        assert_contains(&folder.run("replay log.csv").stderr, part);
    }
    assert_last_row(&folder.output(&format!("replay log.csv {local}")), [("north", 140.253_342)], 1e-6);
    let in_km = folder.output("replay log.csv --column ecef_x:km --column ecef_y:km --column ecef_z:km");
    assert_last_row(&in_km, [("height", 73.0)], 0.002);
}

#[test]
fn a_speed_and_a_course_become_a_velocity_unless_they_stand_for_no_value() {
    let convert = |cells: &str| {
        folder_with(&format!("time,lat,lon,speed,course\n0,48,11,{cells}\n")).output("convert log.csv")
    };
    assert_last_row(&convert("2,150"), [("vn", -3_f64.sqrt()), ("ve", 1.0)], 1e-9);
    assert_last_row(&convert("0,"), [("vn", 0.0), ("ve", 0.0)], 0.0);
    for cells in ["2,", "2,-1", "-1,150"] {
        assert_eq!(last_values(&convert(cells), ["vn", "ve"]), [None; 2], "{cells}");
    }
}

#[test]
fn speeds_in_another_unit_are_dropped_with_a_remedy_that_works() {
    for (unit, metres_per_second) in [("km/h", 1.0 / 3.6), ("mph", 0.447_04), ("knots", 1852.0 / 3600.0)] {
        for hertz in [1, 10] {
            let folder = folder_with(&eastward_drive(metres_per_second, hertz));
            let guessed = folder.run("convert log.csv");
            assert_contains(&guessed.stderr, &format!(" speed:{unit}"));
            assert_eq!(last_values(&guessed.stdout, ["ve"]), [None]);
            let told = folder.output(&format!("convert log.csv --column speed:{unit}"));
            assert_last_row(&told, [("vn", 0.0), ("ve", 10.0)], 1e-6);
        }
    }
}

#[test]
fn speeds_in_metres_per_second_or_with_a_unit_in_their_title_give_no_warning() {
    for log in [eastward_drive(1.0, 10), eastward_drive(1.0 / 3.6, 1).replace("speed", "Speed (km/h)")] {
        let outcome = folder_with(&log).run("convert log.csv");
        assert!(!outcome.stderr.contains("WARN"), "{}", outcome.stderr);
        assert_last_row(&outcome.stdout, [("ve", 10.0)], 1e-6);
    }
}
