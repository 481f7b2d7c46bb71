//! The settings of `serve` and `worker`. Each is a flag, and a key of the settings file.

use std::path::{Path, PathBuf};

use clap::Args;
use serde::Deserialize;

use super::role::Role;
use super::values::{Address, Age, Level, Rate, Size, Span};
use crate::cli::args::Format;
use crate::cli::inputs::Typed;
use crate::cli::logging::LogFormat;
use crate::cli::nats::Nats;
use crate::cli::spelling::Spelling;
use crate::{Error, Reason};

/// That of the settings file.
const VERSION: u32 = 1;
pub const TEMPLATE: &str = include_str!("template.toml");

#[derive(Debug, Default, Args, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[command(
    after_help = "A TIME is seconds, or has a unit: ms, s, min, h, d or y. The environment may give SEQADJ_TOKEN and SEQADJ_WEBHOOK.

Examples:
  seqadj serve -m static --listen tcp://127.0.0.1:9000 --http 127.0.0.1:9100 --data state
  seqadj init daemon > seqadj.toml && seqadj serve --config seqadj.toml"
)]
pub struct Serve {
    /// Read settings from this TOML file; a flag replaces its key
    #[arg(short, long, value_name = "FILE")]
    #[serde(skip)]
    pub config: Option<PathBuf>,
    #[arg(skip)]
    version: Option<u32>,
    /// A model file, or a preset: vehicle (the default, for fixes and pseudoranges), static or station
    #[arg(short, long, value_name = "M")]
    pub model: Option<PathBuf>,
    #[arg(skip)]
    pub models: Vec<StreamModel>,
    /// Test and report, but use every observation and take up no slip
    #[arg(long)]
    pub no_adapt: bool,
    /// Hold this many epochs open for rows that come out of order [default: 8, or 50 with an IMU]
    #[arg(long, value_name = "EPOCHS", value_parser = clap::value_parser!(u16).range(2..))]
    pub reorder: Option<u16>,
    /// Close a stream's open epochs when it has been quiet this long [default: 0.25]
    #[arg(long, value_name = "TIME")]
    pub silence: Option<Span>,

    /// Take data at tcp://HOST:PORT or udp://HOST:PORT; NAME=URL names the stream, and URL@SCALE gives its time scale
    #[arg(long, value_name = "URL", num_args = 1.., help_heading = "Sources")]
    pub listen: Vec<String>,
    /// Dial tcp://HOST:PORT, and again when it drops; NAME= and @SCALE as for --listen
    #[arg(long, value_name = "URL", num_args = 1.., help_heading = "Sources")]
    pub connect: Vec<String>,
    /// Read a serial port, at 115200 baud unless that is given; NAME= and @SCALE likewise
    #[arg(long, value_name = "DEVICE[:BAUD]", num_args = 1.., help_heading = "Sources")]
    pub serial: Vec<String>,
    /// Follow a file as it grows and is rotated; NAME= and @SCALE likewise
    #[arg(long, value_name = "FILE", num_args = 1.., help_heading = "Sources")]
    pub follow: Vec<String>,

    /// Store checkpoints, input, records and events in this folder, and go on from there
    #[arg(long, value_name = "DIR", help_heading = "Storage")]
    pub data: Option<PathBuf>,
    /// Keep history this long; it needs its unit [default: 30d]
    #[arg(long, value_name = "TIME", help_heading = "Storage")]
    pub keep: Option<Age>,
    /// Delete the oldest history beyond this size [default: 10GB, or 32MB without --data]
    #[arg(long, value_name = "SIZE", help_heading = "Storage")]
    pub max_size: Option<Size>,
    /// Let stored streams whose model has changed begin anew; their history stays
    #[arg(long, help_heading = "Storage")]
    pub restart_changed: bool,

    /// Raise an alarm when no observation of a stream is used for this long, and dial a silent source again; 0 for never [default: 60]
    #[arg(long, value_name = "TIME", help_heading = "Alarms")]
    pub timeout: Option<Span>,
    /// Raise one when this share of the values is being rejected [default: 0.1]
    #[arg(long, value_name = "SHARE", help_heading = "Alarms")]
    pub rejection_rate: Option<f64>,
    /// Average that share over so many epochs [default: 100]
    #[arg(long, value_name = "EPOCHS", help_heading = "Alarms")]
    pub rejection_epochs: Option<u32>,
    /// Clear the alarm of a slip or reset after so many epochs without another [default: 30]
    #[arg(long, value_name = "EPOCHS", help_heading = "Alarms")]
    pub calm_epochs: Option<u32>,
    /// Post each alarm to this URL, as JSON
    #[arg(long, value_name = "URL", help_heading = "Alarms")]
    pub webhook: Option<String>,

    /// Serve the live page and the HTTP routes at this address; any but loopback needs a token
    #[arg(long, value_name = "[IP:]PORT", help_heading = "HTTP")]
    pub http: Option<Address>,
    /// Ask for the bearer token that is in this file
    #[arg(long, value_name = "FILE", help_heading = "HTTP")]
    pub token_file: Option<PathBuf>,
    /// Let anyone who reaches that address read, send and remove streams
    #[arg(long, conflicts_with = "token_file", help_heading = "HTTP")]
    pub no_token: bool,

    /// Give live states to whoever connects to tcp://HOST:PORT/jsonl, /csv or /nmea; NAME=URL picks one stream
    #[arg(long, value_name = "URL", num_args = 1.., help_heading = "Output")]
    pub publish: Vec<String>,
    /// Print states: the state table, or one JSON record an epoch
    #[arg(long, value_enum, help_heading = "Output")]
    pub format: Option<Format>,
    /// Print and publish so many states a second, at most
    #[arg(long, value_name = "HZ", help_heading = "Output")]
    pub rate: Option<Rate>,
    /// Append every event to this file, as JSON Lines
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub events: Option<PathBuf>,
    /// Write the track to this .geojson or .gpx file, at --rate or else 1 Hz
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub track: Option<PathBuf>,
    /// Log sentences, or one JSON object a line [default: text]
    #[arg(long, value_enum, value_name = "FORM", help_heading = "Output")]
    pub log_format: Option<LogFormat>,
    /// Log from this level on: error, warn, info or debug [default: info]
    #[arg(long, value_name = "LEVEL", help_heading = "Output")]
    pub log_level: Option<Level>,

    #[command(flatten)]
    pub tables: Spelling,
    #[command(flatten)]
    #[serde(deserialize_with = "crate::cli::nats::from_file")]
    pub nats: Nats,
    #[arg(skip)]
    #[serde(skip)]
    pub role: Role,
}

/// A `[[models]]` table. What it leaves out is taken from the settings above it.
#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StreamModel {
    pub streams: Vec<String>,
    pub model: PathBuf,
    pub no_adapt: Option<bool>,
    pub reorder: Option<u16>,
    pub timeout: Option<Span>,
    pub rejection_rate: Option<f64>,
    pub rejection_epochs: Option<u32>,
    pub calm_epochs: Option<u32>,
}

impl Serve {
    /// Settles the role, and fills in from the settings file what no flag has given.
    pub fn complete(&mut self, is_worker: bool) -> Result<(), Error> {
        let mut file = self.config.as_deref().map_or(Ok(Self::default()), Self::read)?;
        self.nats = std::mem::take(&mut self.nats).or(std::mem::take(&mut file.nats));
        self.role = Role::of(is_worker, &self.nats)?;
        self.role.refuse_foreign(self)?;
        self.role.drop_foreign(&mut file);
        self.fill_in(file);
        Ok(())
    }

    fn read(path: &Path) -> Result<Self, Error> {
        let mut file: Self = crate::setup::read_toml(path)?;
        let refuse = |cause: String| Err(Error::Input(Reason::of(path.display(), cause)));
        if let Some(version) = file.version.filter(|version| !(1..=VERSION).contains(version)) {
            return refuse(format!("version {version} is not known; this seqadj reads up to {VERSION}"));
        }
        if let Some(table) = file.models.iter().find(|table| table.streams.is_empty()) {
            return refuse(format!("the model {} has no `streams`", table.model.display()));
        }
        file.count_paths_from(path.parent().unwrap_or(Path::new("")));
        Ok(file)
    }

    fn fill_in(&mut self, file: Self) {
        macro_rules! fill_in {
            ($($value:ident)*; $($list:ident)*; $($switch:ident)*) => {
                let Self { config: _, version: _, nats: _, role: _, tables, $($value,)* $($list,)* $($switch,)* } = file;
                self.tables = std::mem::take(&mut self.tables).or(tables);
                $(self.$value = self.$value.take().or($value);)*
                $(if self.$list.is_empty() { self.$list = $list })*
                $(self.$switch |= $switch;)*
            };
        }
        fill_in! {
            model reorder silence data keep max_size timeout rejection_rate rejection_epochs calm_epochs webhook
            http token_file format rate events track log_format log_level;
            models listen connect serial follow publish;
            no_adapt restart_changed no_token
        }
    }

    fn count_paths_from(&mut self, folder: &Path) {
        let is_preset = |model: &Path| crate::Setup::PRESETS.iter().any(|name| model == Path::new(name));
        let models = self.model.iter_mut().chain(self.models.iter_mut().map(|table| &mut table.model));
        let files =
            [&mut self.data, &mut self.token_file, &mut self.events, &mut self.track].into_iter().flatten();
        models
            .filter(|model| !is_preset(model))
            .chain(files)
            .chain(self.nats.files())
            .for_each(|path| *path = folder.join(&path));
        for typed in &mut self.follow {
            let start = Typed::new(Path::new(typed)).name.map_or(0, |name| name.len() + 1);
            *typed = format!("{}{}", &typed[..start], folder.join(&typed[start..]).display());
        }
    }
}
