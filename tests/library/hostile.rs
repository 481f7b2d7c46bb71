//! No input makes it panic, or gives a number that is not one.

use seqadj::{Adjuster, Input, RowTable, Setup};

use crate::journey::{Journey, car, merged, pulling_away};
use crate::receivers::nmea;
use crate::support::{Random, Run, decode, table};
use crate::survey::with_points;

const CASES: u64 = 300;
const WORDS: [&str; 20] = [
    "",
    "0",
    "-0",
    "1e308",
    "-1e308",
    "5e-324",
    "1e59",
    "1e-59",
    "1e18",
    "NaN",
    "inf",
    "90",
    "-180",
    "\"",
    "\n",
    "é",
    "\0",
    "99999999999999999999",
    "0001-01-01",
    "2016-12-31T23:59:60Z",
];

/// Puts extreme words in the place of some numbers, and changes a few bytes.
fn mangle(text: &str, random: &mut Random) -> Vec<u8> {
    let share = 10f64.powf(random.between(-2.5, -0.7));
    let mut mangled = Vec::new();
    for piece in text.split_inclusive([',', ' ', '\n']) {
        let (word, end) = piece.split_at(piece.len() - 1);
        let replace = word.starts_with(|c: char| c.is_ascii_digit() || c == '-') && random.chance(share);
        mangled.extend([if replace { WORDS[random.below(WORDS.len())] } else { word }, end].concat().bytes());
    }
    for _ in 0..random.below(4).saturating_sub(1) {
        let place = random.below(mangled.len());
        mangled[place] = random.below(256) as u8;
    }
    mangled
}

fn survives(model: &str, log: &str) {
    survives_with(model, "", log);
}

/// Returns whether there was a result.
fn survives_adjusting(adjuster: Adjuster, seed: u64) -> bool {
    let solved =
        adjuster.with_snooping(seed.is_multiple_of(3)).with_reweighting(seed.is_multiple_of(5)).solve();
    solved.is_ok_and(|found| {
        assert!(
            found.parameters.iter().flat_map(|(_, it)| [it.value, it.sd]).flatten().all(f64::is_finite),
            "seed {seed}"
        );
        drop((format!("{found:#}"), found.points_file()));
        true
    })
}

fn survives_with(model: &str, points: &str, log: &str) {
    let (mut epochs, cases) = (0, CASES.min(3_000_000 / log.len() as u64));
    for seed in 0..cases {
        let mut random = Random::new(seed);
        let model = if seed % 2 == 0 { model.into() } else { mangle(model, &mut random) };
        let points =
            if seed % 4 == 2 && !points.is_empty() { mangle(points, &mut random) } else { points.into() };
        let Ok(setup) = with_points(&String::from_utf8_lossy(&model), &String::from_utf8_lossy(&points))
        else {
            continue;
        };
        let Ok(inputs) = decode(&setup, &mangle(log, &mut random), 1 + random.below(200)) else { continue };
        let mut adjuster = Adjuster::new(&setup);
        inputs
            .iter()
            .filter_map(|input| if let Input::Row(row) = input { Some(row) } else { None })
            .for_each(|row| drop(adjuster.push(row.clone())));
        survives_adjusting(adjuster, seed);
        let run = Run::of_inputs(&setup, inputs);
        for estimate in run.records.iter().flat_map(|record| record.estimates()) {
            assert!([estimate.value, estimate.sd].into_iter().flatten().all(f64::is_finite), "seed {seed}");
        }
        for (_, estimator) in run.engine.estimators() {
            drop(estimator.verify().map(|found| found.to_string()));
            drop(estimator.smooth(&mut run.records.clone()));
        }
        epochs += run.records.len() as u64;
    }
    assert!(epochs > cases / 3, "the logs were mangled beyond reading");
}

fn vehicle() -> &'static str {
    Setup::template("vehicle").unwrap()
}

#[test]
fn formula_models() {
    let start = |log: &str| table("", log.lines().take(25).map(String::from));
    survives(
        include_str!("../../examples/data/cart.toml"),
        &start(include_str!("../../examples/data/cart.csv")),
    );
    survives(
        include_str!("../../examples/data/boat.toml"),
        &start(include_str!("../../examples/data/boat.csv")),
    );
    survives(include_str!("../../examples/data/bar.toml"), include_str!("../../examples/data/bar.csv"));
}

#[test]
fn logs_with_slips() {
    let model = "kind = 'formula'
        equations = ['laser = x', 'radar = sqrt(x * x + 9)', 'wheel = x_rate']
        parameters.x = { start = 5, dynamics = 'constant-velocity', noise = 0.01 }
        observed = { laser.sd = 0.1, radar.sd = 0.1, wheel.sd = 0.1 }
        limits.x.displacement = 3
        steps = [{ time = 30, id = 'wheel' }]
        test.window = 12";
    let row = |k: u32| {
        let x = if k < 20 { 4.0 } else { 9.0 } + f64::from(k % 3) / 50.0;
        format!("{k},{},{},0.0{}", x + f64::from(k >= 10) * 7.0, x.hypot(3.0), k % 5)
    };
    survives(model, &table("time,laser,radar,wheel", (0..45).map(row)));
}

#[test]
fn tables_of_fixes() {
    let header = "time,lat,lon,height,sd_north,sd_east,sd_up,cov_north_east,vn,ve,vd";
    let log = table(header, (0..20).map(|time| format!("{time},48.0000{time:02},9,300,1,1,2,0.5,0.1,0,0")));
    survives(vehicle(), &log);
    survives(Setup::template("station").unwrap(), &log);
    survives(include_str!("../samples/station-v1.toml"), &log.replacen("lat,lon,height", "east,north,up", 1));
    survives(vehicle(), &log.replacen("lat,lon,height", "east,north,up", 1));
    survives(
        vehicle(),
        &table("", (0..20).map(|time| format!("{{\"time\": {time}, \"east\": 1, \"up\": 2 }}"))),
    );
}

#[test]
fn receivers_formats() {
    let sentences = (10..20).map(|second| {
        let place = "4800.000,N,00900.000,E";
        nmea(&[
            &format!("GPGGA,1200{second},{place},1,09,1.5,520.0,M,28.5,M,,"),
            &format!("GPRMC,1200{second},A,{place},0.1,90.0,290224,,,A"),
            &format!("GPGST,1200{second},1.0,4.0,3.0,45.0,3.5,3.5,6.0"),
            &format!("GPZDA,1200{second},29,02,2024,,"),
        ])
    });
    // Without checksums, the damage reaches the fields.
    let log: String = sentences.collect();
    survives(vehicle(), &table("", log.lines().map(|line| line[..line.len() - 3].into())));
    let solution = |second| format!("2000 {second} 6378197 0 0 1 9 0.3 0.2 0.5 0.1 -0.2 0 0 9.9");
    survives(vehicle(), &table("% GPST x-ecef(m)", (0..20).map(solution)));
}

#[test]
fn an_imu_and_pseudoranges() {
    let model = Setup::template("ins").unwrap();
    let (setup, journey) = (
        Setup::from_toml(model).unwrap(),
        Journey::new(car(0.0, [0.0; 2], |time| pulling_away(time + 30.0)), 8),
    );
    let spelled = |rows: Vec<_>| {
        let (mut table, mut text) = (RowTable::new(false), Vec::new());
        rows.iter().for_each(|row| table.write(row, &mut text).unwrap());
        String::from_utf8(text).unwrap()
    };
    let ranges = journey.ranges(&setup, |_, k| (k % 2 == 0).then_some(0.0));
    survives(vehicle(), &spelled(ranges[..60].to_vec()));
    let rows = journey
        .rows(&setup)
        .into_iter()
        .enumerate()
        .filter(|(k, row)| k % 5 == 0 || row.value("lat").is_some());
    survives(model, &spelled(merged([rows.map(|row| row.1).collect(), ranges])));
}

#[test]
fn conditions_and_networks() {
    for name in ["levelling", "traverse", "free", "line", "transformation", "wall"] {
        let read = |ending: &str| {
            let path = format!("{}/examples/adjust/{name}{ending}", env!("CARGO_MANIFEST_DIR"));
            std::fs::read_to_string(path).unwrap_or_default()
        };
        let log = Vec::from_iter(read(".csv").lines().take(56).map(String::from)).join("\n");
        survives_with(
            &read(".toml").replace(&format!("{name}-points"), "points"),
            &read("-points.csv"),
            &log,
        );
    }
}

#[test]
fn gama_files() {
    let text = crate::gama::file("", crate::gama::MIXED).replace('\'', " ' ");
    let solves = |seed: &u64| {
        let read = Adjuster::from_gama("net.gkf", &mangle(&text, &mut Random::new(*seed)));
        read.is_ok_and(|adjuster| survives_adjusting(adjuster, *seed))
    };
    assert!((0..3000).filter(solves).count() > 300, "the files were mangled beyond reading");
}
