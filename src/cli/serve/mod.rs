//! `serve` and `worker`: from their settings to a daemon.

mod role;
mod settings;
pub mod values;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

pub use role::hide_from_worker;
pub use settings::{Serve, TEMPLATE};

use super::args::Outputs;
use super::console::Console;
use super::inputs::{self, DEFAULT_PRESET, Typed};
use super::output::{Printer, Sink};
use super::{signals, summary};
use crate::{Daemon, DaemonBuilder, Error, Outlet, Output, Profile, Source};
use role::Role;
use settings::StreamModel;

const DEFAULT_BAUD: u32 = 115_200;
/// Each connection takes one, and the usual soft limit is 1024.
const OPEN_FILES: u64 = 65_536;

pub async fn run(mut settings: Serve) -> Result<(), Error> {
    let mut in_use = Vec::from_iter(settings.config.iter().chain(&settings.token_file).cloned());
    in_use.extend(settings.nats.files().map(|file| file.clone()));
    let builder = settings.with_role(settings.with_models(&mut in_use)?)?.dialect(settings.tables.dialect()?);
    let builder = settings.with_access(settings.with_ports(builder, &mut in_use)?)?;
    // Before a port opens, so that no sender can be cut off by a signal's default action.
    let stop = signals::stop().map_err(|error| Error::io("signals", error))?;
    let _ = rlimit::increase_nofile_limit(OPEN_FILES);

    let Serve { events, rate, track, .. } = &settings;
    let outputs = Outputs { events: events.clone(), rate: rate.map(|rate| rate.0), track: track.clone() };
    let names_a_stream = settings.sources().any(|(typed, _)| inputs::names_a_stream(typed));
    let printer = Printer::new(settings.format, names_a_stream)?.with_outputs(&outputs, true, &in_use)?;
    let printer = Arc::new(Mutex::new(printer));
    let (shared, mut console) = (printer.clone(), Console::without_progress());
    let print = move |outputs: &[Output<'_>]| {
        let mut printer = shared.lock().unwrap_or_else(PoisonError::into_inner);
        outputs.iter().try_for_each(|&output| console.pass_on(output, &mut *printer))?;
        printer.flush()
    };
    let daemon = settings.with_storage(builder).on_outputs(print).start().await.map_err(advise)?;
    settings.log_addresses(&daemon);
    let streams = daemon.run(stop).await.map_err(advise);
    let finished = printer.lock().unwrap_or_else(PoisonError::into_inner).finish();
    let streams = streams.and_then(|streams| finished.map(|()| streams))?;

    if settings.role == Role::Gateway {
        return Ok(());
    }

    let named = |name| Some(name).filter(|&name| name != "default" || streams.len() > 1);
    let each =
        streams.iter().map(|stream| (named(&*stream.name), stream.summary.clone(), stream.record.as_ref()));
    summary::print_streams(&settings.describe(), each, 0);
    Ok(())
}

/// Adds the way on, in the program's terms.
fn advise(error: Error) -> Error {
    match error {
        Error::ModelChanged(reason) => Error::ModelChanged(reason.followed_by(
            "\nGive the old model to go on. Or start once with --restart-changed: those streams then begin anew, and keep their history.",
        )),
        error => error,
    }
}

fn serial(port: &str) -> Result<Source, Error> {
    let with_baud = port.rsplit_once(':').and_then(|(path, baud)| Some((path, baud.parse().ok()?)));
    let (path, baud) = with_baud.filter(|_| !Path::new(port).exists()).unwrap_or((port, DEFAULT_BAUD));
    if baud == 0 {
        Err(Error::input(format!("{port}: the baud rate cannot be 0")))
    } else {
        Ok(Source::serial(path, baud))
    }
}

type Open = fn(&str) -> Result<Source, Error>;

impl Serve {
    fn describe(&self) -> String {
        let models = self.models.iter().map(|table| &table.model).chain(&self.model);
        let models = Vec::from_iter(models.map(|model| model.display().to_string()));
        if models.is_empty() { inputs::describe(None) } else { models.join(", ") }
    }

    fn profile(&self, table: &StreamModel, in_use: &mut Vec<PathBuf>) -> Result<Profile, Error> {
        let setup = inputs::setup(&table.model)?.with_adaptation(!table.no_adapt.unwrap_or(self.no_adapt));
        in_use.extend(inputs::in_use(Some(&table.model), &setup, None));
        let mut profile =
            table.streams.iter().map(String::as_str).fold(Profile::new(&setup), Profile::streams);
        profile =
            table.reorder.or(self.reorder).map(usize::from).into_iter().fold(profile, Profile::reordering);
        profile = table.timeout.map(|span| span.0).into_iter().fold(profile, Profile::timeout);
        profile =
            table.rejection_rate.or(self.rejection_rate).into_iter().fold(profile, Profile::rejection_rate);
        profile = table
            .rejection_epochs
            .or(self.rejection_epochs)
            .into_iter()
            .fold(profile, Profile::rejection_epochs);
        Ok(table.calm_epochs.or(self.calm_epochs).into_iter().fold(profile, Profile::calm_epochs))
    }

    fn with_models(&self, in_use: &mut Vec<PathBuf>) -> Result<DaemonBuilder, Error> {
        let rest = StreamModel {
            model: self.model.clone().unwrap_or(DEFAULT_PRESET.into()),
            ..StreamModel::default()
        };
        let mut tables = self.models.iter().chain(self.model.as_ref().map(|_| &rest));
        let first = Daemon::builder(self.profile(tables.next().unwrap_or(&rest), in_use)?);
        tables.try_fold(first, |builder, table| Ok(builder.profile(self.profile(table, in_use)?)))
    }

    fn with_role(&self, builder: DaemonBuilder) -> Result<DaemonBuilder, Error> {
        Ok(match self.nats.broker()? {
            #[cfg(feature = "nats")]
            Some(broker) if self.role == Role::Worker => builder.worker(broker),
            #[cfg(feature = "nats")]
            Some(broker) => builder.gateway(broker),
            None => builder,
        })
    }

    /// Each as it was typed, with what opens it.
    fn sources(&self) -> impl Iterator<Item = (&String, Open)> {
        let kinds: [(_, Open); 4] = [
            (&self.listen, Source::listen),
            (&self.connect, Source::connect),
            (&self.serial, serial),
            (&self.follow, |path| Ok(Source::follow(path))),
        ];
        kinds.into_iter().flat_map(|(all, open)| all.iter().map(move |typed| (typed, open)))
    }

    fn with_ports(
        &self,
        mut builder: DaemonBuilder,
        in_use: &mut Vec<PathBuf>,
    ) -> Result<DaemonBuilder, Error> {
        if self.sources().next().is_none() && self.http.is_none() && self.role != Role::Worker {
            return Err(Error::input(
                "there is no source; give --listen, --connect, --serial, --follow or --http".into(),
            ));
        }
        in_use.extend(self.follow.iter().map(|typed| Typed::new(Path::new(typed)).place.into()));
        for (typed, open) in self.sources() {
            builder = builder.source(inputs::live(typed, open)?);
        }
        for typed in &self.publish {
            let name = Typed::new(Path::new(typed)).name;
            let outlet = Outlet::new(&typed[name.map_or(0, |name| name.len() + 1)..])?;
            let outlet = self.rate.iter().fold(outlet, |outlet, rate| outlet.with_rate(rate.0));
            builder = builder.publish(name.into_iter().fold(outlet, Outlet::of_stream));
        }
        builder = self.silence.iter().fold(builder, |builder, span| builder.silence(span.0));
        Ok(self
            .timeout
            .iter()
            .fold(builder, |builder, span| builder.timeout(Some(span.0).filter(|it| !it.is_zero()))))
    }

    fn with_storage(&self, mut builder: DaemonBuilder) -> DaemonBuilder {
        builder = self.data.iter().fold(builder, DaemonBuilder::data);
        builder = self.keep.iter().fold(builder, |builder, span| builder.keep(span.0));
        builder = self.max_size.iter().fold(builder, |builder, size| builder.max_size(size.0));
        builder.restart_changed(self.restart_changed)
    }

    /// A token that is given is always asked for, whatever else is set.
    fn with_access(&self, mut builder: DaemonBuilder) -> Result<DaemonBuilder, Error> {
        let variable = |name| std::env::var_os(name).map(|value| value.to_string_lossy().into_owned());
        let read =
            |path: &PathBuf| std::fs::read_to_string(path).map_err(|error| Error::io(path.display(), error));
        builder = match self.token_file.as_ref().map(read).transpose()?.or_else(|| variable("SEQADJ_TOKEN")) {
            Some(token) => builder.token(token.trim_start_matches('\u{feff}').trim()),
            None if self.no_token => builder.without_token(),
            None => builder,
        };
        let webhook = self
            .webhook
            .clone()
            .or_else(|| variable("SEQADJ_WEBHOOK"))
            .filter(|url| !url.is_empty() && self.role != Role::Gateway);
        builder = webhook.into_iter().fold(builder, DaemonBuilder::webhook);
        Ok(self.http.iter().fold(builder, |builder, address| builder.http(address.0)))
    }

    fn log_addresses(&self, daemon: &Daemon) {
        for (url, address) in self.listen.iter().zip(daemon.source_addresses()) {
            tracing::info!("listening at {}://{address}", url.split("://").next().unwrap_or_default());
        }
        daemon.outlet_addresses().iter().for_each(|address| tracing::info!("publishing at tcp://{address}"));
        let what = if self.role == Role::Gateway { "HTTP" } else { "the live page" };
        daemon.http_address().inspect(|address| tracing::info!("{what} is at http://{address}"));
        for address in daemon.source_addresses().iter().chain(daemon.outlet_addresses()) {
            if !address.ip().is_loopback() {
                tracing::warn!(
                    "{address} is a raw socket without authentication, and other machines may reach it"
                );
            }
        }
    }
}
