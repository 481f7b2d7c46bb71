//! Calls the estimator from your own loop, without tokio. Two gauges measure the level of a tank.
//!
//! Run it with `cargo run --example embed --no-default-features`.

use seqadj::{Error, Estimator, Setup, Time};

const MODEL: &str = r#"
kind = "formula"
equations = ["float = level", "sonar = 6.5 - level"]
parameters.level = { dynamics = "random-walk", noise = 0.002 }
observed.float = { sd = 0.01 }
observed.sonar = { sd = 0.02 }
"#;

/// The time in seconds, and the readings of the float and of the sonar in metres. The sonar's reading at 120
/// s is a false echo, which the estimator rejects.
const READINGS: [(f64, f64, f64); 5] =
    [(0.0, 2.41, 4.10), (60.0, 2.42, 4.07), (120.0, 2.44, 3.31), (180.0, 2.45, 4.06), (300.0, 2.48, 4.01)];

fn main() -> Result<(), Error> {
    let setup = Setup::from_toml(MODEL)?;
    let mut estimator = Estimator::new(&setup);
    for (seconds, float, sonar) in READINGS {
        let row = setup.row(Time::from_seconds(seconds), [("float", float), ("sonar", sonar)])?;
        let record = estimator.update(&[row])?;
        if let (Some(level), Some(sd)) = (record.value("level"), record.sd("level")) {
            println!("{seconds:>4} s  {level:.3} ± {sd:.3} m  {}", record.status());
        }
        for event in record.events() {
            println!("        {event}");
        }
    }
    Ok(())
}
