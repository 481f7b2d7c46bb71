//! The command-line grammar, as types that clap derives a parser from.
//!
//! The doc comment of a field or a command is its `--help` text, so it is a phrase without a full stop. The
//! flags of `serve` and `worker` are in `serve::settings`, because they are also keys of a settings file.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum};
use serde::Deserialize;

use super::dialect::DialectArgs;
use super::fail_on::parse_event_kind;
use super::flag_values::{
    ColumnValues, FaultArg, OutageArg, TimeRangeArg, parse_column, parse_fault, parse_outage, parse_rate,
    parse_speed, parse_time_range,
};
use super::nats::NatsArgs;
use super::serve::values::ByteSizeArg;
use super::serve::{self, ServeSettings};
use crate::base::duration::parse_duration;
use crate::{EventKind, Time};

/// Streaming estimation and sequential adjustment, with every epoch tested for outliers.
#[derive(Debug, Parser)]
#[command(
    version,
    name = "seqadj",
    after_help = "Examples:\n  seqadj demo\n  seqadj replay drive.nmea > states.csv\n\nExit status: 0 done; 1 verify disagrees, or adjust does not converge; 2 wrong usage, or input that cannot be used; 3 replay raised an event that --fail-on names."
)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// Also log every outlier and connection
    #[arg(short, long, global = true, conflicts_with = "quiet")]
    pub verbose: bool,
    /// Print no progress, warnings or summary
    #[arg(short, long, global = true)]
    pub quiet: bool,
    /// Refuse work that is estimated to need more memory than this, such as 4GB [default: what the machine, its cgroup and ulimit allow]
    #[arg(long, global = true, value_name = "SIZE")]
    pub max_memory: Option<ByteSizeArg>,
}

/// The subcommands, each with its arguments.
#[derive(Debug, Subcommand)]
pub enum Command {
    /// Simulate a drive with an IMU, a tunnel and faults, then estimate, verify and list the faults found
    Demo(DemoArgs),
    /// Run the recursive estimator over logs
    Replay(ReplayArgs),
    /// Run the estimator on live feeds, with storage, alarms and a live page, until SIGINT or SIGTERM
    Serve(Box<ServeSettings>),
    /// Share the streams of a NATS broker with other workers, until SIGINT or SIGTERM
    #[command(
        mut_args = serve::hide_from_worker,
        after_help = "Example:\n  seqadj worker --nats nats://127.0.0.1:4222 -m vehicle --http 9101"
    )]
    Worker(Box<ServeSettings>),
    /// Print a stream's stored input as CSV for replay, or its stored records
    Export(ExportArgs),
    /// Copy a daemon's database
    Backup(BackupArgs),
    /// Send logs to a socket or a broker, paced by their time stamps
    Send(SendArgs),
    /// Solve a log by recursion and in one batch, and compare the two
    Verify(VerifyArgs),
    /// Adjust all observations at once, with tests and reliability
    Adjust(AdjustArgs),
    /// Analyse a measurement plan: which faults would go unnoticed, and what to change
    Design(DesignArgs),
    /// Estimate the noise settings from logs, and print the model file with them filled in
    Tune(TuneArgs),
    /// Print a simulated log for a model, with chosen faults
    Simulate(SimulateArgs),
    /// Print what is read from logs, as CSV
    Convert(ConvertArgs),
    /// Print a commented template of a model file, or of the settings for serve
    Init(InitArgs),
    /// Print a shell completion script
    #[command(
        after_help = "Example:\n  seqadj completions bash > ~/.local/share/bash-completion/completions/seqadj"
    )]
    Completions {
        /// The shell to generate the script for
        shell: clap_complete::Shell,
    },
}

/// The arguments of `seqadj demo`.
#[derive(Debug, Args)]
#[command(after_help = "Example:\n  seqadj demo --report demo.html")]
pub struct DemoArgs {
    /// Random seed for the drive and its noise
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// Also write the simulated log to this file
    #[arg(long, value_name = "FILE")]
    pub save: Option<PathBuf>,
    /// Write an HTML report with charts and tables to this file
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
}

/// The arguments of `seqadj replay`.
#[derive(Debug, Args)]
#[command(
    after_help = "Examples:\n  seqadj replay drive.nmea --events events.jsonl > states.csv\n  seqadj replay -m station pier.csv.gz --column east=dE:mm --dates dmy\n  seqadj replay -m car.toml imu.csv gnss.csv --outage +60..+75 --outage-every 60 --reference truth.csv"
)]
pub struct ReplayArgs {
    #[command(flatten)]
    pub estimation: EstimationArgs,
    #[command(flatten)]
    pub logs: InputArgs,
    /// Output format: a table of states, or one JSON record per epoch
    #[arg(long, value_enum, default_value_t = StateFormat::Csv)]
    pub format: StateFormat,
    #[command(flatten)]
    pub outputs: OutputArgs,
    /// Smooth: estimate each epoch from the whole log, which is held in memory
    #[arg(long)]
    pub smooth: bool,
    /// Also print the covariance of each pair of estimates, as the columns cov_A_B or the JSON field cov; for up to 100 estimates
    #[arg(long)]
    pub covariance: bool,
    /// Exit with status 3, after writing all output, if an event of one of these kinds was raised, such as limit,slip
    #[arg(long, value_name = "KIND", value_delimiter = ',', value_parser = parse_event_kind)]
    pub fail_on: Vec<EventKind>,
    /// Withhold the fixes between two times of the log, or between two durations after its start, as in +60..+75; repeatable
    #[arg(long, value_name = "FROM..TO", value_parser = parse_outage, allow_hyphen_values = true)]
    pub outage: Vec<OutageArg>,
    /// Repeat each outage at this interval: seconds, or with a unit such as 2min
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, requires = "outage")]
    pub outage_every: Option<f64>,
    /// Report the position's error against this true trajectory, its ratio to the stated sd, and the share within the protection levels
    #[arg(long, value_name = "FILE")]
    pub reference: Option<PathBuf>,
    /// Write an HTML report with charts and tables to this file
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
}

/// The arguments of `seqadj export`.
#[derive(Debug, Args)]
#[command(
    after_help = "Example:\n  seqadj export --data state --stream pier-3 > pier-3.csv && seqadj replay -m pier.toml pier-3.csv --report pier-3.html"
)]
pub struct ExportArgs {
    /// The daemon's data folder; the daemon may be running
    #[arg(long, value_name = "DIR", required_unless_present = "nats", conflicts_with = "nats")]
    pub data: Option<PathBuf>,
    /// The stream to export; required if several are stored
    #[arg(long, value_name = "NAME", allow_hyphen_values = true)]
    pub stream: Option<String>,
    /// Start at this time: seconds, or an ISO 8601 date or time
    #[arg(long, value_name = "TIME", allow_negative_numbers = true)]
    pub from: Option<Time>,
    /// End at this time
    #[arg(long, value_name = "TIME", allow_negative_numbers = true)]
    pub to: Option<Time>,
    /// Print the rows in order of arrival, including those with late or implausible time stamps
    #[arg(long, conflicts_with = "records")]
    pub received: bool,
    /// Print the stored records instead of the input
    #[arg(long, value_enum, value_name = "FORMAT")]
    pub records: Option<StateFormat>,
    #[command(flatten)]
    pub nats: NatsArgs,
}

/// The arguments of `seqadj backup`.
#[derive(Debug, Args)]
#[command(after_help = "Example:\n  seqadj backup --data state backups/monday")]
pub struct BackupArgs {
    /// The daemon's data folder; the daemon may be running
    #[arg(long, value_name = "DIR")]
    pub data: PathBuf,
    /// A new folder for the copy
    pub copy: PathBuf,
}

/// The arguments of `seqadj send`.
#[derive(Debug, Args)]
#[command(
    after_help = "Example:\n  seqadj send --connect tcp://127.0.0.1:9000 --speed 10 rehearsal=pier-3.csv"
)]
pub struct SendArgs {
    /// Connect to tcp://HOST:PORT, or send datagrams to udp://HOST:PORT
    #[arg(long, value_name = "URL", required_unless_present = "nats", conflicts_with = "nats")]
    pub connect: Option<String>,
    /// Playback speed relative to the time stamps; inf sends without waiting
    #[arg(long, value_name = "FACTOR", default_value_t = 1.0, value_parser = parse_speed)]
    pub speed: f64,
    /// Send this model's columns instead of the input's own
    #[arg(short, long, value_name = "M")]
    pub model: Option<PathBuf>,
    #[command(flatten)]
    pub logs: InputArgs,
    #[command(flatten)]
    pub nats: NatsArgs,
}

/// The arguments of `seqadj verify`.
#[derive(Debug, Args)]
#[command(after_help = "Example:\n  seqadj verify -m cart.toml cart.csv")]
pub struct VerifyArgs {
    #[command(flatten)]
    pub estimation: EstimationArgs,
    #[command(flatten)]
    pub logs: InputArgs,
    /// Check the last row of this stored state table instead of the recursive estimate
    #[arg(long, value_name = "FILE")]
    pub states: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}

/// The arguments of `seqadj adjust`.
#[derive(Debug, Args)]
#[command(mut_arg("inputs", |arg| arg.help("Tables of observations, or one GNU Gama file; - is standard input")))]
#[command(
    after_help = "Examples:\n  seqadj adjust -m traverse.toml traverse.csv --snoop --report traverse.html\n  seqadj adjust net.gkf --json"
)]
pub struct AdjustArgs {
    #[command(flatten)]
    pub batch: BatchArgs,
    #[command(flatten)]
    pub logs: InputArgs,
    /// Data snooping: reject the worst failing observation and adjust again, until none fails
    #[arg(long)]
    pub snoop: bool,
    /// Scale the standard deviations of each observation type until they fit the residuals
    #[arg(long)]
    pub reweight: bool,
    /// Treat the standard deviations as relative weights, and use the t-test for snooping and the verdict
    #[arg(long)]
    pub unknown_variance: bool,
    /// Write the adjusted coordinates to this points file
    #[arg(long, value_name = "FILE")]
    pub points: Option<PathBuf>,
}

/// The arguments of `seqadj design`.
#[derive(Debug, Args)]
#[command(
    mut_arg("inputs", |arg| {
        let help = "Tables of planned observations, which need no values, or one GNU Gama file [default: one epoch of all that the model observes]";
        arg.value_name("PLAN").help(help).required(false).required_unless_present("model")
    }),
    after_help = "Examples:\n  seqadj design -m net.toml plan.csv --sensitivity 13 --report plan.html\n  seqadj design -m vehicle --rate 10"
)]
pub struct DesignArgs {
    #[command(flatten)]
    pub batch: BatchArgs,
    #[command(flatten)]
    pub logs: InputArgs,
    /// Print the derivatives of the redundancy numbers with respect to this point's coordinates, or to a parameter; repeatable
    #[arg(long, value_name = "POINT", allow_hyphen_values = true)]
    pub sensitivity: Vec<String>,
    /// Compute the steady state at this epoch rate (with an IMU, the fix rate) [default: the plan's, or 1]
    #[arg(long, value_name = "HZ", value_parser = parse_rate)]
    pub rate: Option<f64>,
    /// Run the filter for this long instead of until its steady state: seconds, or with a unit such as 10min
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    pub duration: Option<f64>,
}

/// The flags that the batch commands `adjust` and `design` share.
#[derive(Debug, Args)]
pub struct BatchArgs {
    /// A model file, or a preset; a GNU Gama file needs none
    #[arg(short, long, value_name = "M")]
    pub model: Option<PathBuf>,
    /// False-alarm probability for each value [default: the model's, or 0.001]
    #[arg(long)]
    pub alpha: Option<f64>,
    /// Probability of detecting the minimal detectable bias [default: the model's, or 0.8]
    #[arg(long)]
    pub power: Option<f64>,
    /// Use only the rows of this stream
    #[arg(long, value_name = "NAME")]
    pub stream: Option<String>,
    /// Print full tables and test all groups (slow on large networks)
    #[arg(long)]
    pub all: bool,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
    /// Write an HTML report with charts and tables to this file
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
}

/// The arguments of `seqadj tune`.
#[derive(Debug, Args)]
#[command(mut_arg("no_adapt", |arg| arg.hide(true)))]
#[command(after_help = "Example:\n  seqadj tune -m cart.toml cart.csv > fitted.toml")]
pub struct TuneArgs {
    #[command(flatten)]
    pub estimation: EstimationArgs,
    #[command(flatten)]
    pub logs: InputArgs,
    /// Keep these settings fixed, such as x.noise, or x for all settings of x
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub hold: Vec<String>,
    /// Use at most this many epochs from the start of each stream
    #[arg(long, default_value_t = 50_000)]
    pub epochs: usize,
}

/// The arguments of `seqadj simulate`.
#[derive(Debug, Args)]
#[command(
    after_help = "A fault is NAME=SIZE@TIME, such as --slip east=0.01@300. Each flag may be given again.\n\nExample:\n  seqadj simulate -m vehicle --outlier north=40@200 --truth truth.csv > drive.csv"
)]
pub struct SimulateArgs {
    /// A model file, or a preset: vehicle, static or station
    #[arg(short, long, value_name = "M")]
    pub model: PathBuf,
    /// Number of epochs, gaps included [default: 1000, or 30000 with an IMU]
    #[arg(long)]
    pub epochs: Option<u64>,
    /// Time of the first epoch: seconds, or an ISO 8601 date or time
    #[arg(long, value_name = "TIME", default_value = "0", allow_negative_numbers = true)]
    pub start: Time,
    /// The time between epochs: seconds, or with a unit such as 1h [default: 1, or 0.01 with an IMU]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    pub step: Option<f64>,
    /// With an IMU, the time between fixes: seconds, or with a unit such as 200ms
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value_t = 1.0)]
    pub fix_step: f64,
    /// Random seed for the noise; adding faults does not change the noise
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// Write the true states to this file, as CSV
    #[arg(long, value_name = "FILE")]
    pub truth: Option<PathBuf>,
    /// Values of a known input or labels of sensors, used cyclically; if observed columns are named, only those are simulated
    #[arg(long, value_name = "COLUMN=A,B,…", value_parser = parse_column)]
    pub set: Vec<ColumnValues>,
    /// Add an error to one value of an observation
    #[arg(long, value_name = "FAULT", value_parser = parse_fault)]
    pub outlier: Vec<FaultArg>,
    /// Make a parameter jump; if NAME is not a parameter, add a lasting bias to that observation
    #[arg(long, value_name = "FAULT", value_parser = parse_fault)]
    pub slip: Vec<FaultArg>,
    /// Add a lasting bias to an observation
    #[arg(long, value_name = "FAULT", value_parser = parse_fault)]
    pub bias: Vec<FaultArg>,
    /// Add a slip that grows by SIZE per second
    #[arg(long, value_name = "FAULT", value_parser = parse_fault)]
    pub drift: Vec<FaultArg>,
    /// Omit all rows between these times
    #[arg(long, value_name = "TIME..TIME", value_parser = parse_time_range)]
    pub gap: Vec<TimeRangeArg>,
    /// Omit all data except the IMU's between these times
    #[arg(long, value_name = "TIME..TIME", value_parser = parse_time_range)]
    pub outage: Vec<TimeRangeArg>,
}

/// The arguments of `seqadj convert`.
#[derive(Debug, Args)]
#[command(after_help = "Example:\n  seqadj convert drive.nmea > drive.csv")]
pub struct ConvertArgs {
    /// Read this model's columns instead of the input's own
    #[arg(short, long, value_name = "M")]
    pub model: Option<PathBuf>,
    #[command(flatten)]
    pub logs: InputArgs,
}

/// The arguments of `seqadj init`.
#[derive(Debug, Args)]
#[command(after_help = "Example:\n  seqadj init formula > model.toml")]
pub struct InitArgs {
    /// A kind of model, a preset, or daemon for the settings of serve
    #[arg(value_parser = ["formula", "gnss", "ins", "network", "vehicle", "static", "station", "daemon"])]
    pub kind: String,
}

/// The flags for the output rate, and for the files that are written beside standard output.
#[derive(Debug, Args)]
pub struct OutputArgs {
    /// Write every event to this file, as JSON Lines
    #[arg(long, value_name = "FILE")]
    pub events: Option<PathBuf>,
    /// Limit the output rate, in Hz
    #[arg(long, value_name = "HZ", value_parser = parse_rate)]
    pub rate: Option<f64>,
    /// Write the track to this .geojson or .gpx file, at --rate or else 1 Hz
    #[arg(long, value_name = "FILE")]
    pub track: Option<PathBuf>,
}

/// The input logs of a command, and the flags that say how to read them.
#[derive(Debug, Args)]
pub struct InputArgs {
    /// Tables, JSON Lines, NMEA 0183, RTKLIB solutions or station series, merged by time; - is standard input, NAME=INPUT names the stream, and INPUT@SCALE gives its time scale (utc, unix, gps, gps-week[:N], or a shift such as -0.2)
    #[arg(value_name = "INPUT", required = true)]
    pub inputs: Vec<PathBuf>,
    /// Stop at the first row or value that cannot be used
    #[arg(long)]
    pub strict: bool,
    #[command(flatten)]
    pub dialect_args: DialectArgs,
}

/// The flags of every command that runs the recursive estimator over logs.
#[derive(Debug, Args)]
pub struct EstimationArgs {
    /// A model file, or a preset: vehicle (the default, for fixes and pseudoranges), static or station
    #[arg(short, long, value_name = "M")]
    pub model: Option<PathBuf>,
    /// Report outliers and slips without correcting for them
    #[arg(long)]
    pub no_adapt: bool,
    /// Number of epochs kept open for rows that arrive out of order [default: 8, or 50 with an IMU]
    #[arg(long, value_name = "EPOCHS", value_parser = clap::value_parser!(u16).range(2..))]
    pub reorder: Option<u16>,
}

/// The format in which states are printed.
#[derive(Debug, Clone, Copy, ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum StateFormat {
    Csv,
    Jsonl,
}
