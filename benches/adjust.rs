//! Benchmarks `adjust`, `design` and `replay` on survey networks, in that order.
//!
//! `adjust --json` solves plane grids of stations 200 m apart, each with directions and distances to its
//! eight neighbours. Its output has every standard deviation, ellipse, redundancy number and minimal
//! detectable bias. `design --json` analyses the same grid without its values. `replay` processes repeated
//! rounds of a total station.
//!
//! The time of `adjust` is compared with a baseline, called the yardstick in the output, which only reads the
//! same file and formats ten numbers per row with the standard library.
//!
//! `cargo bench --bench adjust -- design` runs only the second part, and `-- large` adds 300,000 unknowns.

mod usage;

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::process::Stdio;
use std::time::Instant;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use usage::{BenchResult, RUNS, ResourceUsage, measure, median_of_runs, program};

const MODEL: &str = "kind = 'network'\npoints = 'points.csv'\nsd = { distance = 0.002, direction = 0.0005, zenith = 0.0005 }\n";

/// What the points file of a grid provides.
#[derive(Debug, Clone, Copy, PartialEq)]
enum KnownCoordinates {
    /// Fixed corners, and approximate coordinates for all other points.
    FixedCorners,
    /// Approximate coordinates for all points, with a free datum.
    Free,
    /// Only the fixed corners, so the program has to compute approximate coordinates.
    CornersAlone,
}

/// Returns a seeded generator of standard normal numbers.
fn normals() -> impl FnMut() -> f64 {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    move || random.sample(StandardNormal)
}

/// Writes the model, the points and the observations of a grid of `k` × `k` stations.
fn write_grid(folder: &Path, k: usize, given: KnownCoordinates) -> BenchResult<()> {
    let mut normal = normals();
    let truth = Vec::from_iter(
        (0..k * k).map(|at| [at / k, at % k].map(|step| 200.0 * step as f64 + 15.0 * normal())),
    );
    let (mut points, mut rows) =
        (String::from("id,east,north,fixed\n"), String::from("type,from,to,value\n"));
    for (at, [east, north]) in truth.iter().enumerate() {
        if given != KnownCoordinates::Free && [at / k, at % k].iter().all(|step| step % (k - 1) == 0) {
            writeln!(points, "P{at},{east:.5},{north:.5},en")?;
        } else if given != KnownCoordinates::CornersAlone {
            writeln!(points, "P{at},{:.3},{:.3},", east + 0.035 * normal(), north + 0.035 * normal())?;
        }
        let near = |step: usize| step.saturating_sub(1)..k.min(step + 2);
        let orientation = 360.0 * normal();
        for to in near(at / k).flat_map(|i| near(at % k).map(move |j| i * k + j)).filter(|&to| to != at) {
            let (east, north) = (truth[to][0] - east, truth[to][1] - north);
            let direction =
                (east.atan2(north).to_degrees() - orientation + 0.0005 * normal()).rem_euclid(360.0);
            writeln!(
                rows,
                "direction,P{at},P{to},{direction:.6}\ndistance,P{at},P{to},{:.5}",
                east.hypot(north) + 0.002 * normal()
            )?;
        }
    }
    write(folder, if given == KnownCoordinates::Free { "datum = 'free'" } else { "" }, &points, &rows)
}

/// Writes the files for one total station that measures all `prisms` in each round. Three prisms are fixed.
fn write_rounds(folder: &Path, prisms: usize, rounds: usize) -> BenchResult<()> {
    let (mut normal, mut points) = (normals(), String::from("id,east,north,up,fixed\n"));
    let truth = Vec::from_iter((0..prisms).map(|_| [80.0 * normal(), 80.0 * normal(), 5.0 * normal()]));
    for (k, [east, north, up]) in truth.iter().enumerate() {
        writeln!(points, "P{k},{east},{north},{up},{}", if k < 3 { "enu" } else { "" })?;
    }
    let mut rows = String::from("time,type,from,to,value\n");
    for (time, (k, [east, north, up])) in
        (0..rounds).flat_map(|time| truth.iter().enumerate().map(move |prism| (time, prism)))
    {
        let horizontal = east.hypot(*north);
        writeln!(
            rows,
            "{time},direction,S,P{k},{}",
            east.atan2(*north).to_degrees() + time as f64 + 0.0005 * normal()
        )?;
        writeln!(rows, "{time},zenith,S,P{k},{}", horizontal.atan2(*up).to_degrees() + 0.0005 * normal())?;
        writeln!(rows, "{time},slope_distance,S,P{k},{}", horizontal.hypot(*up) + 0.002 * normal())?;
    }
    write(folder, "", &points, &rows)
}

/// Writes `model.toml`, with `datum` as an extra line, `points.csv` and `rows.csv`.
fn write(folder: &Path, datum: &str, points: &str, rows: &str) -> BenchResult<()> {
    let files = [("model.toml", &*format!("{MODEL}{datum}")), ("points.csv", points), ("rows.csv", rows)];
    Ok(files.into_iter().try_for_each(|(name, text)| fs::write(folder.join(name), text))?)
}

/// Times reading the observations and formatting ten numbers per row, without any adjustment.
fn baseline(folder: &Path) -> BenchResult<ResourceUsage> {
    let (started, mut line) = (Instant::now(), String::new());
    for row in fs::read_to_string(folder.join("rows.csv"))?.lines().skip(1) {
        let value: f64 = row.rsplit(',').next().unwrap_or_default().parse()?;
        line.clear();
        (1..=10).try_for_each(|k| write!(line, "{},", value / (f64::from(k) + 0.3)))?;
        std::hint::black_box(&line);
    }
    Ok(ResourceUsage { seconds: started.elapsed().as_secs_f64(), megabytes: f64::NAN })
}

/// Measures `command` on the files in `folder`.
fn run(folder: &Path, command: &[&str]) -> BenchResult<ResourceUsage> {
    median_of_runs(|| {
        measure(
            program()
                .args(command)
                .args(["-q", "-m", "model.toml", "rows.csv"])
                .current_dir(folder)
                .stdout(Stdio::null()),
        )
    })
}

/// Fails unless the network is adjusted correctly, because the time of a wrong solution would be meaningless.
fn check(folder: &Path, unknowns: usize) -> BenchResult<()> {
    let output =
        program().args(["adjust", "--json", "-m", "model.toml", "rows.csv"]).current_dir(folder).output()?;
    let found: serde_json::Value = serde_json::from_slice(&output.stdout)?;
    let is_solved = found["parameters"].as_object().is_some_and(|all| all.len() + 8 >= unknowns)
        && found["variance_factor"].as_f64().is_some_and(|factor| (factor - 1.0).abs() < 0.03)
        && found["observations"]
            .as_array()
            .is_some_and(|all| all.iter().all(|observation| observation["mdb"].is_f64()));
    if is_solved { Ok(()) } else { Err("the grid is not adjusted right".into()) }
}

/// Compares `design` with `adjust`. The commands are interleaved, and each time is divided by that of
/// `adjust` in the same turn, so that changes in the machine's load cancel.
fn design(folder: &Path) -> BenchResult<()> {
    const TURNS: usize = 3 * RUNS;
    println!(
        "30000 unknowns  command                     peak MB  time against adjust (median and range of {TURNS} turns)"
    );
    for given in [KnownCoordinates::FixedCorners, KnownCoordinates::Free] {
        write_grid(folder, 100, given)?;
        let rows = fs::read_to_string(folder.join("rows.csv"))?;
        let plan = rows.lines().filter_map(|row| Some(format!("{}\n", row.rsplit_once(',')?.0)));
        fs::write(folder.join("plan.csv"), String::from_iter(plan))?;
        let commands =
            [("adjust", "rows.csv"), ("design", "plan.csv"), ("design --sensitivity P5050", "plan.csv")];
        let mut usages = commands.map(|_| Vec::new());
        for (k, (command, input)) in commands.into_iter().enumerate().cycle().take(commands.len() * TURNS) {
            let mut program = program();
            program.args(command.split(' ')).args(["--json", "-m", "model.toml", input]);
            usages[k].push(measure(program.current_dir(folder).stdout(Stdio::null()))?);
        }
        for ((command, _), turns) in commands.into_iter().zip(&usages) {
            let mut ratios = Vec::from_iter(
                turns.iter().zip(&usages[0]).map(|(own, adjust)| own.seconds / adjust.seconds),
            );
            ratios.sort_by(f64::total_cmp);
            let [least, middle, most] = [0, TURNS / 2, TURNS - 1].map(|k| ratios[k]);
            let megabytes = turns.iter().map(|usage| usage.megabytes).fold(f64::NAN, f64::max);
            let given = format!("{given:?}");
            println!("{given:15} {command:26} {megabytes:>8.0}  {middle:.2}  ({least:.2} to {most:.2})");
        }
    }
    Ok(())
}

fn main() -> BenchResult<()> {
    let folder = tempfile::tempdir()?;
    if std::env::args().any(|argument| argument == "design") {
        return design(folder.path());
    }
    let mut cases = vec![
        (50, KnownCoordinates::FixedCorners),
        (100, KnownCoordinates::FixedCorners),
        (100, KnownCoordinates::Free),
        (100, KnownCoordinates::CornersAlone),
    ];
    cases.extend(
        std::env::args().any(|argument| argument == "large").then_some((316, KnownCoordinates::FixedCorners)),
    );
    println!("unknowns  given          seconds  peak MB  time against the yardstick (median of {RUNS})");
    for (k, given) in cases {
        write_grid(folder.path(), k, given)?;
        if k <= 100 {
            check(folder.path(), 3 * k * k)?;
        }
        let (ResourceUsage { seconds, megabytes }, baseline_usage) =
            (run(folder.path(), &["adjust", "--json"])?, median_of_runs(|| baseline(folder.path()))?);
        println!(
            "{:>8}  {:13} {seconds:>8.2} {megabytes:>8.0}  {:.1}",
            3 * k * k,
            format!("{given:?}"),
            seconds / baseline_usage.seconds
        );
    }
    design(folder.path())?;
    println!("prisms  ms for a round  peak MB");
    for (prisms, rounds) in [(10, 400), (10, 4000), (30, 100), (100, 25)] {
        write_rounds(folder.path(), prisms, rounds)?;
        let ResourceUsage { seconds, megabytes } = run(folder.path(), &["replay"])?;
        println!("{prisms:>6} {:>15.1} {megabytes:>8.0}  ({rounds} rounds)", 1e3 * seconds / rounds as f64);
    }
    Ok(())
}
