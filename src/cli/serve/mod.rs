//! The commands `serve` and `worker`: builds a [`Daemon`] from the settings, and runs it until a signal
//! arrives.
//!
//! `settings` merges the flags with the settings file, `values` parses their values, and `role` decides which
//! settings apply to a standalone daemon, a gateway or a worker.

mod role;
mod settings;
pub mod values;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

pub use role::hide_from_worker;
pub use settings::{ServeSettings, TEMPLATE};

use super::args::OutputArgs;
use super::console::Console;
use super::inputs::{self, DEFAULT_PRESET, InputSpec};
use super::output::{ResultSink, StatePrinter};
use super::{signals, summary};
use crate::render::streams::FinishedStream;
use crate::{Daemon, DaemonBuilder, Error, Outlet, Output, Profile, Source};
use role::ServeRole;
use settings::ModelTable;
use values::{AddressArg, ByteSizeArg, DurationArg, RateArg, RetentionArg};

const DEFAULT_BAUD: u32 = 115_200;
/// The limit on file descriptors that the daemon asks for. Each connection needs one, and the usual soft
/// limit is only 1024.
const MAX_OPEN_FILES: u64 = 65_536;

/// Runs `seqadj serve` or `seqadj worker`, and prints a summary after the shutdown.
pub async fn run(mut settings: ServeSettings) -> Result<(), Error> {
    let mut in_use = Vec::from_iter(settings.config.iter().chain(&settings.token_file).cloned());
    in_use.extend(settings.nats.files().map(|file| file.clone()));
    let builder =
        settings.with_role(settings.with_models(&mut in_use)?)?.dialect(settings.tables.of_daemon()?);
    let builder = settings.with_access(settings.with_ports(builder, &mut in_use)?)?;
    // Install the handlers before any port opens, so that a signal's default action cannot cut off a sender.
    let stop = signals::stop().map_err(|error| Error::io("signals", error))?;
    let _ = rlimit::increase_nofile_limit(MAX_OPEN_FILES);

    let ServeSettings { events, rate, track, .. } = &settings;
    let outputs = OutputArgs { events: events.clone(), rate: rate.map(|rate| rate.0), track: track.clone() };
    let names_a_stream = settings.sources().any(|(spec, _)| inputs::names_a_stream(spec));
    let printer = StatePrinter::new(settings.format, names_a_stream).with_daemon_files(&outputs, &in_use)?;
    let printer = Arc::new(Mutex::new(printer));
    let (shared, mut console) = (printer.clone(), Console::without_progress());
    let print = move |outputs: &[Output<'_>]| {
        let mut printer = shared.lock().unwrap_or_else(PoisonError::into_inner);
        outputs.iter().try_for_each(|&output| console.dispatch(output, &mut *printer))?;
        printer.flush()
    };
    let daemon = settings.with_storage(builder).on_outputs(print).start().await.map_err(add_advice)?;
    settings.log_addresses(&daemon);
    let streams = daemon.run(stop).await.map_err(add_advice);
    let finished = printer.lock().unwrap_or_else(PoisonError::into_inner).finish();
    let streams = streams.and_then(|streams| finished.map(|()| streams))?;

    if settings.role == ServeRole::Gateway {
        return Ok(());
    }

    // A single stream with the default name needs no heading.
    let heading = |name| Some(name).filter(|&name| name != "default" || streams.len() > 1);
    let finished_streams = streams.iter().map(|stream| FinishedStream {
        name: heading(&*stream.name),
        summary: stream.summary.clone(),
        last_record: stream.record.as_ref(),
    });
    summary::print_streams(&settings.describe_model(), finished_streams, 0);
    Ok(())
}

/// Adds the flag that resolves it to an error about a changed model.
fn add_advice(error: Error) -> Error {
    match error {
        Error::ModelChanged(reason) => Error::ModelChanged(reason.followed_by(
            "\nGive the old model to go on. Or start once with --restart-changed: those streams then begin anew, and keep their history.",
        )),
        error => error,
    }
}

/// Creates the source for `DEVICE[:BAUD]`. The path of an existing device is not split, even at a colon.
fn serial_source(port: &str) -> Result<Source, Error> {
    let with_baud = port.rsplit_once(':').and_then(|(path, baud)| Some((path, baud.parse().ok()?)));
    let (path, baud) = with_baud.filter(|_| !Path::new(port).exists()).unwrap_or((port, DEFAULT_BAUD));
    if baud == 0 {
        Err(Error::input(format!("{port}: the baud rate cannot be 0")))
    } else {
        Ok(Source::serial(path, baud))
    }
}

/// A function that creates a source from its location: a URL, a device or a path.
type OpenSource = fn(&str) -> Result<Source, Error>;

impl ServeSettings {
    /// Lists the models in use, for the closing summary.
    fn describe_model(&self) -> String {
        let models = self.models.iter().map(|table| &table.model).chain(&self.model);
        let models = Vec::from_iter(models.map(|model| model.display().to_string()));
        if models.is_empty() { inputs::describe_model(None) } else { models.join(", ") }
    }

    /// Builds the profile for one `[[models]]` table, with the top-level settings as defaults, and adds the
    /// model's files to `in_use`.
    fn profile(&self, table: &ModelTable, in_use: &mut Vec<PathBuf>) -> Result<Profile, Error> {
        let setup =
            inputs::load_setup(&table.model)?.with_adaptation(!table.no_adapt.unwrap_or(self.no_adapt));
        in_use.extend(inputs::files_in_use(Some(&table.model), &setup, None));
        let mut profile =
            table.streams.iter().map(String::as_str).fold(Profile::new(&setup), Profile::streams);
        if let Some(epochs) = table.reorder.or(self.reorder) {
            profile = profile.reordering(epochs.into());
        }
        if let Some(DurationArg(timeout)) = table.timeout {
            profile = profile.timeout(timeout);
        }
        if let Some(rate) = table.rejection_rate.or(self.rejection_rate) {
            profile = profile.rejection_rate(rate);
        }
        if let Some(epochs) = table.rejection_epochs.or(self.rejection_epochs) {
            profile = profile.rejection_epochs(epochs);
        }
        if let Some(epochs) = table.calm_epochs.or(self.calm_epochs) {
            profile = profile.calm_epochs(epochs);
        }
        Ok(profile)
    }

    /// Starts a builder with one profile per `[[models]]` table, followed by `model` for all other streams.
    /// The default preset is used only if no model is given at all.
    fn with_models(&self, in_use: &mut Vec<PathBuf>) -> Result<DaemonBuilder, Error> {
        let fallback = ModelTable {
            model: self.model.clone().unwrap_or(DEFAULT_PRESET.into()),
            ..ModelTable::default()
        };
        let mut tables = self.models.iter().chain(self.model.as_ref().map(|_| &fallback));
        let first = Daemon::builder(self.profile(tables.next().unwrap_or(&fallback), in_use)?);
        tables.try_fold(first, |builder, table| Ok(builder.profile(self.profile(table, in_use)?)))
    }

    /// Makes the daemon a worker or a gateway if a broker is configured.
    fn with_role(&self, builder: DaemonBuilder) -> Result<DaemonBuilder, Error> {
        Ok(match self.nats.broker()? {
            #[cfg(feature = "nats")]
            Some(broker) if self.role == ServeRole::Worker => builder.worker(broker),
            #[cfg(feature = "nats")]
            Some(broker) => builder.gateway(broker),
            None => builder,
        })
    }

    /// Lists the argument of each source, with the function that opens that kind of source.
    fn sources(&self) -> impl Iterator<Item = (&String, OpenSource)> {
        let kinds: [(_, OpenSource); 4] = [
            (&self.listen, Source::listen),
            (&self.connect, Source::connect),
            (&self.serial, serial_source),
            (&self.follow, |path| Ok(Source::follow(path))),
        ];
        kinds.into_iter().flat_map(|(all, open)| all.iter().map(move |spec| (spec, open)))
    }

    /// Adds the sources, the `--publish` outlets and the timeouts, and adds followed files to `in_use`.
    fn with_ports(
        &self,
        mut builder: DaemonBuilder,
        in_use: &mut Vec<PathBuf>,
    ) -> Result<DaemonBuilder, Error> {
        if self.sources().next().is_none() && self.http.is_none() && self.role != ServeRole::Worker {
            return Err(Error::input(
                "there is no source; give --listen, --connect, --serial, --follow or --http".into(),
            ));
        }
        in_use.extend(self.follow.iter().map(|spec| InputSpec::new(Path::new(spec)).location.into()));
        for (spec, open) in self.sources() {
            builder = builder.source(inputs::live(spec, open)?);
        }
        for spec in &self.publish {
            let name = InputSpec::new(Path::new(spec)).name;
            let mut outlet = Outlet::new(&spec[name.map_or(0, |name| name.len() + 1)..])?;
            if let Some(RateArg(rate)) = self.rate {
                outlet = outlet.with_rate(rate);
            }
            if let Some(name) = name {
                outlet = outlet.of_stream(name);
            }
            builder = builder.publish(outlet);
        }
        if let Some(DurationArg(silence)) = self.silence {
            builder = builder.silence(silence);
        }
        if let Some(DurationArg(timeout)) = self.timeout {
            // A timeout of zero means none.
            builder = builder.timeout((!timeout.is_zero()).then_some(timeout));
        }
        Ok(builder)
    }

    /// Applies the data folder and the retention limits.
    fn with_storage(&self, mut builder: DaemonBuilder) -> DaemonBuilder {
        if let Some(folder) = &self.data {
            builder = builder.data(folder);
        }
        if let Some(RetentionArg(age)) = self.keep {
            builder = builder.keep(age);
        }
        if let Some(ByteSizeArg(bytes)) = self.max_size {
            builder = builder.max_size(bytes);
        }
        builder.restart_changed(self.restart_changed)
    }

    /// Applies the bearer token, the webhook and the HTTP address. A token from the file or the environment
    /// is always required of clients, even with `--no-token`.
    fn with_access(&self, mut builder: DaemonBuilder) -> Result<DaemonBuilder, Error> {
        let env_var = |name| std::env::var_os(name).map(|value| value.to_string_lossy().into_owned());
        let read =
            |path: &PathBuf| std::fs::read_to_string(path).map_err(|error| Error::io(path.display(), error));
        builder = match self.token_file.as_ref().map(read).transpose()?.or_else(|| env_var("SEQADJ_TOKEN")) {
            Some(token) => builder.token(token.trim_start_matches('\u{feff}').trim()),
            None if self.no_token => builder.without_token(),
            None => builder,
        };
        let webhook = self
            .webhook
            .clone()
            .or_else(|| env_var("SEQADJ_WEBHOOK"))
            .filter(|url| !url.is_empty() && self.role != ServeRole::Gateway);
        if let Some(url) = webhook {
            builder = builder.webhook(url);
        }
        if let Some(AddressArg(address)) = self.http {
            builder = builder.http(address);
        }
        Ok(builder)
    }

    /// Logs the addresses that the daemon has bound, and warns of raw sockets that other machines can reach.
    fn log_addresses(&self, daemon: &Daemon) {
        for (url, address) in self.listen.iter().zip(daemon.source_addresses()) {
            tracing::info!("listening at {}://{address}", url.split("://").next().unwrap_or_default());
        }
        for address in daemon.outlet_addresses() {
            tracing::info!("publishing at tcp://{address}");
        }
        let what = if self.role == ServeRole::Gateway { "HTTP" } else { "the live page" };
        if let Some(address) = daemon.http_address() {
            tracing::info!("{what} is at http://{address}");
        }
        for address in daemon.source_addresses().iter().chain(daemon.outlet_addresses()) {
            if !address.ip().is_loopback() {
                tracing::warn!(
                    "{address} is a raw socket without authentication, and other machines may reach it"
                );
            }
        }
    }
}
