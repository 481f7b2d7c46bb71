//! The command line.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum};
use serde::Deserialize;

use super::nats::Nats;
use super::serve::{self, Serve};
use super::spelling::Spelling;
use crate::Time;

/// Streaming estimation and sequential adjustment, with every epoch tested for outliers.
#[derive(Debug, Parser)]
#[command(
    version,
    name = "seqadj",
    after_help = "Examples:\n  seqadj demo\n  seqadj replay drive.nmea > states.csv\n\nExit status: 0 done; 1 verify disagrees, or adjust does not converge; 2 wrong usage, or input that cannot be used."
)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// Log every outlier and connection too
    #[arg(short, long, global = true, conflicts_with = "quiet")]
    pub verbose: bool,
    /// No progress, warnings or summary
    #[arg(short, long, global = true)]
    pub quiet: bool,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Simulate a drive with an IMU, a tunnel and faults, estimate, verify, and say what was found
    Demo(Demo),
    /// Run the recursive estimator over logs
    Replay(Replay),
    /// Run it on live feeds, with storage, alarms and a live page, until SIGINT or SIGTERM
    Serve(Box<Serve>),
    /// Share the streams of a NATS broker with other workers, until SIGINT or SIGTERM
    #[command(
        mut_args = serve::hide_from_worker,
        after_help = "Example:\n  seqadj worker --nats nats://127.0.0.1:4222 -m vehicle --http 9101"
    )]
    Worker(Box<Serve>),
    /// Print a stream's stored input as CSV, to replay it, or its records
    Export(Export),
    /// Copy a daemon's database
    Backup(Backup),
    /// Send logs to a socket or a broker, at their own pace
    Send(Send),
    /// Solve a log by recursion and in one batch, and compare the two
    Verify(Verify),
    /// Adjust all observations at once, with tests and reliability
    Adjust(Adjust),
    /// Say from a plan, before measuring, which faults would go unnoticed and what to change
    Design(Design),
    /// Estimate the noise settings from logs, and print the model file with them filled in
    Tune(Tune),
    /// Print a seeded log that follows a model, with chosen faults
    Simulate(Simulate),
    /// Print what is read from logs, as CSV
    Convert(Convert),
    /// Print a commented model file, or settings for serve, to start from
    Init(Init),
    /// Print a script with which a shell completes commands and flags
    #[command(
        after_help = "Example:\n  seqadj completions bash > ~/.local/share/bash-completion/completions/seqadj"
    )]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Debug, Args)]
#[command(after_help = "Example:\n  seqadj demo --report demo.html")]
pub struct Demo {
    /// Seeds the drive and its noise
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// Also write the simulated log to this file
    #[arg(long, value_name = "FILE")]
    pub save: Option<PathBuf>,
    /// Write the run in pictures and tables to this HTML file
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
}

#[derive(Debug, Args)]
#[command(
    after_help = "Examples:\n  seqadj replay drive.nmea --events events.jsonl > states.csv\n  seqadj replay -m station pier.csv.gz --column east=dE:mm --dates dmy"
)]
pub struct Replay {
    #[command(flatten)]
    pub estimation: Estimation,
    #[command(flatten)]
    pub logs: Logs,
    /// The state table, or one JSON record an epoch
    #[arg(long, value_enum, default_value_t = Format::Csv)]
    pub format: Format,
    #[command(flatten)]
    pub outputs: Outputs,
    /// Estimate each epoch from the whole log, which is then held in memory
    #[arg(long)]
    pub smooth: bool,
    /// Write the run in pictures and tables to this HTML file
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
}

#[derive(Debug, Args)]
#[command(
    after_help = "Example:\n  seqadj export --data state --stream pier-3 > pier-3.csv && seqadj replay -m pier.toml pier-3.csv --report pier-3.html"
)]
pub struct Export {
    /// The daemon's folder; it may be running
    #[arg(long, value_name = "DIR", required_unless_present = "nats", conflicts_with = "nats")]
    pub data: Option<PathBuf>,
    /// The stream, if there are several
    #[arg(long, value_name = "NAME", allow_hyphen_values = true)]
    pub stream: Option<String>,
    /// Nothing before this time: seconds, or an ISO 8601 date or time
    #[arg(long, value_name = "TIME", allow_negative_numbers = true)]
    pub from: Option<Time>,
    /// Nothing after this time
    #[arg(long, value_name = "TIME", allow_negative_numbers = true)]
    pub to: Option<Time>,
    /// Print the rows as they came, with the late and the wild ones
    #[arg(long, conflicts_with = "records")]
    pub received: bool,
    /// Print the stored records, and not the input
    #[arg(long, value_enum, value_name = "FORMAT")]
    pub records: Option<Format>,
    #[command(flatten)]
    pub nats: Nats,
}

#[derive(Debug, Args)]
#[command(after_help = "Example:\n  seqadj backup --data state backups/monday")]
pub struct Backup {
    /// The daemon's folder; it may be running
    #[arg(long, value_name = "DIR")]
    pub data: PathBuf,
    /// A new folder for the copy
    pub copy: PathBuf,
}

#[derive(Debug, Args)]
#[command(
    after_help = "Example:\n  seqadj send --connect tcp://127.0.0.1:9000 --speed 10 rehearsal=pier-3.csv"
)]
pub struct Send {
    /// Dial tcp://HOST:PORT, or send to udp://HOST:PORT
    #[arg(long, value_name = "URL", required_unless_present = "nats", conflicts_with = "nats")]
    pub connect: Option<String>,
    /// Go this many times as fast as the time stamps; inf does not wait
    #[arg(long, value_name = "FACTOR", default_value_t = 1.0, value_parser = speed)]
    pub speed: f64,
    /// Send the columns of this model, and not those of the input
    #[arg(short, long, value_name = "M")]
    pub model: Option<PathBuf>,
    #[command(flatten)]
    pub logs: Logs,
    #[command(flatten)]
    pub nats: Nats,
}

#[derive(Debug, Args)]
#[command(after_help = "Example:\n  seqadj verify -m cart.toml cart.csv")]
pub struct Verify {
    #[command(flatten)]
    pub estimation: Estimation,
    #[command(flatten)]
    pub logs: Logs,
    /// Check the last row of this stored state table instead of the recursion's
    #[arg(long, value_name = "FILE")]
    pub states: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}

#[derive(Debug, Args)]
#[command(mut_arg("inputs", |arg| arg.help("Tables of observations, or one GNU Gama file; - is standard input")))]
#[command(
    after_help = "Examples:\n  seqadj adjust -m traverse.toml traverse.csv --snoop --report traverse.html\n  seqadj adjust net.gkf --json"
)]
pub struct Adjust {
    #[command(flatten)]
    pub whole: Whole,
    #[command(flatten)]
    pub logs: Logs,
    /// Leave out the worst observation that fails its test, again and again
    #[arg(long)]
    pub snoop: bool,
    /// Scale the sds of each type of observation until they fit the residuals
    #[arg(long)]
    pub reweight: bool,
    /// Take the sds as relative weights only: snoop and judge by the t-test
    #[arg(long)]
    pub unknown_variance: bool,
    /// Write the adjusted coordinates to this points file
    #[arg(long, value_name = "FILE")]
    pub points: Option<PathBuf>,
}

#[derive(Debug, Args)]
#[command(
    mut_arg("inputs", |arg| {
        let help = "Tables of planned observations, which need no values, or one GNU Gama file [default: one epoch of all that the model observes]";
        arg.value_name("PLAN").help(help).required(false).required_unless_present("model")
    }),
    after_help = "Examples:\n  seqadj design -m net.toml plan.csv --sensitivity 13 --report plan.html\n  seqadj design -m vehicle --rate 10"
)]
pub struct Design {
    #[command(flatten)]
    pub whole: Whole,
    #[command(flatten)]
    pub logs: Logs,
    /// Give the derivatives of the redundancy numbers to this point's coordinates, or to a parameter; may be given again
    #[arg(long, value_name = "POINT", allow_hyphen_values = true)]
    pub sensitivity: Vec<String>,
    /// Give the steady state at so many epochs, or fixes of an IMU, a second [default: the plan's, or 1]
    #[arg(long, value_name = "HZ", value_parser = rate)]
    pub rate: Option<f64>,
    /// Run the recursion this long, and not until it is steady
    #[arg(long, value_name = "SECONDS")]
    pub duration: Option<f64>,
}

#[derive(Debug, Args)]
pub struct Whole {
    /// A model file, or a preset; a GNU Gama file needs none
    #[arg(short, long, value_name = "M")]
    pub model: Option<PathBuf>,
    /// The size of a one-dimensional test [default: the model's, or 0.001]
    #[arg(long)]
    pub alpha: Option<f64>,
    /// Its power at the minimal detectable bias [default: the model's, or 0.8]
    #[arg(long)]
    pub power: Option<f64>,
    /// Take the rows of this stream alone
    #[arg(long, value_name = "NAME")]
    pub stream: Option<String>,
    /// Print long lists too, and take every group of a large network
    #[arg(long)]
    pub all: bool,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
    /// Write the result in pictures and tables to this HTML file
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
}

#[derive(Debug, Args)]
#[command(mut_arg("no_adapt", |arg| arg.hide(true)))]
#[command(after_help = "Example:\n  seqadj tune -m cart.toml cart.csv > fitted.toml")]
pub struct Tune {
    #[command(flatten)]
    pub estimation: Estimation,
    #[command(flatten)]
    pub logs: Logs,
    /// Keep these settings as they are, such as x.noise, or all of x
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub hold: Vec<String>,
    /// Tune from the first so many epochs of each stream
    #[arg(long, default_value_t = 50_000)]
    pub epochs: usize,
}

#[derive(Debug, Args)]
#[command(
    after_help = "A fault is NAME=SIZE@TIME, such as --slip east=0.01@300. Each flag may be given again.\n\nExample:\n  seqadj simulate -m vehicle --outlier north=40@200 --truth truth.csv > drive.csv"
)]
pub struct Simulate {
    /// A model file, or a preset: vehicle, static or station
    #[arg(short, long, value_name = "M")]
    pub model: PathBuf,
    /// The length of the log, gaps included [default: 1000, or 30000 with an IMU]
    #[arg(long)]
    pub epochs: Option<u64>,
    /// The first time: seconds, or an ISO 8601 date or time
    #[arg(long, value_name = "TIME", default_value = "0", allow_negative_numbers = true)]
    pub start: Time,
    /// The time between epochs [default: 1, or 0.01 with an IMU]
    #[arg(long, value_name = "SECONDS")]
    pub step: Option<f64>,
    /// With an IMU, the time between fixes
    #[arg(long, value_name = "SECONDS", default_value_t = 1.0)]
    pub fix_step: f64,
    /// Seeds the noise, which is the same with any faults
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// Write the true states to this file, as CSV
    #[arg(long, value_name = "FILE")]
    pub truth: Option<PathBuf>,
    /// The values of a column of exact numbers, taken in turn; naming observed columns leaves the others out
    #[arg(long, value_name = "COLUMN=A,B,…", value_parser = column)]
    pub set: Vec<(String, Vec<f64>)>,
    /// One value of an observation is off
    #[arg(long, value_name = "FAULT", value_parser = fault)]
    pub outlier: Vec<(String, f64, Time)>,
    /// A parameter jumps, or else an observation takes on a bias
    #[arg(long, value_name = "FAULT", value_parser = fault)]
    pub slip: Vec<(String, f64, Time)>,
    /// An observation takes on a bias
    #[arg(long, value_name = "FAULT", value_parser = fault)]
    pub bias: Vec<(String, f64, Time)>,
    /// A slip that grows by SIZE in each second
    #[arg(long, value_name = "FAULT", value_parser = fault)]
    pub drift: Vec<(String, f64, Time)>,
    /// No rows from the first time until the second
    #[arg(long, value_name = "TIME..TIME", value_parser = span)]
    pub gap: Vec<(Time, Time)>,
    /// The same, but an IMU goes on
    #[arg(long, value_name = "TIME..TIME", value_parser = span)]
    pub outage: Vec<(Time, Time)>,
}

#[derive(Debug, Args)]
#[command(after_help = "Example:\n  seqadj convert drive.nmea > drive.csv")]
pub struct Convert {
    /// Read the columns of this model, and not those of the input
    #[arg(short, long, value_name = "M")]
    pub model: Option<PathBuf>,
    #[command(flatten)]
    pub logs: Logs,
}

#[derive(Debug, Args)]
#[command(after_help = "Example:\n  seqadj init formula > model.toml")]
pub struct Init {
    /// A kind of model, a preset, or daemon for the settings of serve
    #[arg(value_parser = ["formula", "gnss", "ins", "network", "vehicle", "static", "station", "daemon"])]
    pub kind: String,
}

#[derive(Debug, Args)]
pub struct Outputs {
    /// Write every event to this file, as JSON Lines
    #[arg(long, value_name = "FILE")]
    pub events: Option<PathBuf>,
    /// Print so many states a second, at most
    #[arg(long, value_name = "HZ", value_parser = rate)]
    pub rate: Option<f64>,
    /// Write the track to this .geojson or .gpx file, at --rate or else 1 Hz
    #[arg(long, value_name = "FILE")]
    pub track: Option<PathBuf>,
}

#[derive(Debug, Args)]
pub struct Logs {
    /// Tables, JSON Lines, NMEA 0183, RTKLIB solutions or station series, merged by time; - is standard input, NAME=INPUT names the stream, and INPUT@SCALE gives its time scale (utc, unix, gps, gps-week[:N], or a shift such as -0.2)
    #[arg(value_name = "INPUT", required = true)]
    pub inputs: Vec<PathBuf>,
    /// Stop at the first row or value that cannot be used
    #[arg(long)]
    pub strict: bool,
    #[command(flatten)]
    pub spelling: Spelling,
}

#[derive(Debug, Args)]
pub struct Estimation {
    /// A model file, or a preset: vehicle (the default, for fixes and pseudoranges), static or station
    #[arg(short, long, value_name = "M")]
    pub model: Option<PathBuf>,
    /// Test and report, but use every observation and take up no slip
    #[arg(long)]
    pub no_adapt: bool,
    /// Hold this many epochs open for rows that come out of order [default: 8, or 50 with an IMU]
    #[arg(long, value_name = "EPOCHS", value_parser = clap::value_parser!(u16).range(2..))]
    pub reorder: Option<u16>,
}

#[derive(Debug, Clone, Copy, ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Csv,
    Jsonl,
}

fn speed(text: &str) -> Result<f64, &'static str> {
    if text == "inf" { Ok(f64::INFINITY) } else { rate(text) }
}

pub fn rate(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|rate| (1e-9..=1e9).contains(rate)).ok_or("expected a positive number")
}

fn fault(text: &str) -> Result<(String, f64, Time), &'static str> {
    let read = || {
        let (name, (size, time)) =
            text.split_once('=').and_then(|(name, rest)| Some((name, rest.split_once('@')?)))?;
        Some((name.trim().into(), size.trim().parse().ok()?, time.parse().ok()?))
    };
    read().ok_or("expected NAME=SIZE@TIME, such as x=0.5@300")
}

fn column(text: &str) -> Result<(String, Vec<f64>), &'static str> {
    let values = |text: &str| text.split(',').map(|value| value.trim().parse().ok()).collect::<Option<_>>();
    let read = text.split_once('=').and_then(|(name, rest)| Some((name.trim().into(), values(rest)?)));
    read.ok_or("expected COLUMN=NUMBER, or several numbers with commas between")
}

fn span(text: &str) -> Result<(Time, Time), &'static str> {
    let read = text.split_once("..").and_then(|(from, to)| from.parse().ok().zip(to.parse().ok()));
    read.ok_or("expected two times, such as 300..360")
}
