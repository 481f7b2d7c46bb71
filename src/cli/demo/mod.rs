//! The command `demo`: runs a simulated drive through the same pipeline as `replay`, verifies the result, and
//! compares the faults that were detected with those that were planted.

mod drive;

use std::io::Cursor;

use super::args::DemoArgs;
use super::console::Console;
use super::files_in_use::FilesInUse;
use super::output::{self, ResultSink};
use super::report::ReportingSink;
use super::run::EngineDriver;
use super::summary;
use crate::{Engine, Error, Event, EventKind, Feed, Record, Setup, Source, Summary};
use drive::{DemoFault, FAULTS, SimulatedDrive};

/// A sink that keeps the events and the estimated track.
#[derive(Default)]
struct DemoResults {
    events: Vec<Event>,
    /// Each whole second, with the estimated latitude and longitude in degrees.
    track: Vec<(usize, [f64; 2])>,
}

impl ResultSink for DemoResults {
    fn record(&mut self, record: &Record) -> Result<(), Error> {
        let second = record.time().seconds();
        if second.fract() == 0.0
            && let (Some(lat), Some(lon)) = (record.value("lat"), record.value("lon"))
        {
            self.track.push((second as usize, [lat, lon]));
        }
        Ok(())
    }

    fn event(&mut self, event: &Event) -> Result<(), Error> {
        self.events.push(event.clone());
        Ok(())
    }
}

/// Runs `seqadj demo`, and returns whether the verification passed.
pub async fn run(DemoArgs { seed, save, report }: DemoArgs) -> Result<bool, Error> {
    let setup = Setup::from_toml(Setup::template("ins").unwrap_or_default())?.with_journal(true);
    let mut files = FilesInUse::new(&[], true)?;
    let saved_log = files.open_optional("--save", save.as_deref())?;
    let report = files.open_optional("--report", report.as_deref())?;
    let drive = drive::simulate(&setup, seed)?;
    if let Some(mut file) = saved_log {
        file.write_and_flush(drive.log.as_ref())?;
        file.commit()?;
    }
    let feed = Feed::builder(&setup)
        .source(Source::reader("drive", Cursor::new(drive.log.clone())))
        .replay()
        .await?;
    let mut engine = Engine::new(&setup);
    let mut results = ReportingSink::new(DemoResults::default(), report, &setup);
    EngineDriver {
        sink: &mut results,
        console: Console::without_progress(),
        strict: false,
        input_bytes: None,
        outages: None,
    }
    .drive(feed, &mut engine)
    .await?;
    summary::print("that of `seqadj init ins`", &engine);
    results.write_page("the demo's simulated drive, with its planted faults", &engine, None)?;

    let mut passed = true;
    for ((_, summary), (_, estimator)) in engine.summaries().zip(engine.estimators()) {
        let verification = estimator.verify()?;
        output::print(format_args!("\n{verification}\n\n{}", results.sink.compare(&drive, &summary)))?;
        passed &= verification.passed;
    }
    Ok(passed)
}

/// Formats the non-zero offsets, as in `north +12.0, up -3.0 m`.
fn describe_offsets<'a>(sizes: impl IntoIterator<Item = (&'a str, f64)>) -> String {
    let parts: Vec<String> =
        sizes.into_iter().filter(|size| size.1 != 0.0).map(|(id, size)| format!("{id} {size:+.1}")).collect();
    parts.join(", ") + " m"
}

/// Describes a fault for the column "planted".
fn describe_fault(fault: DemoFault) -> String {
    let of = |size: [f64; 3]| describe_offsets(["north", "east", "up"].into_iter().zip(size));
    match fault {
        DemoFault::Outlier(size) => format!("outlier: {}", of(size)),
        DemoFault::Jump(size) => format!("lasting jump: {}", of(size)),
        DemoFault::Tunnel(seconds) => format!("a tunnel of {seconds} s"),
        DemoFault::GarbledNumber => "a garbled number".into(),
        DemoFault::ImplausibleTime => "a wild time stamp".into(),
        DemoFault::RepeatedRow => "a row sent twice".into(),
        DemoFault::SwappedRows => "two rows swapped".into(),
    }
}

impl DemoResults {
    /// Finds an event of this kind whose onset, or else whose time, is in the given second.
    fn event_starting_at(&self, kind: EventKind, second: usize) -> Option<&Event> {
        let onset_second = |event: &Event| event.onset.or(event.time).map(|time| time.seconds() as usize);
        self.events.iter().find(|event| event.kind == kind && onset_second(event) == Some(second))
    }

    /// Describes how the fault planted at `second` was handled, or returns `None` if it was missed.
    fn describe_detection(&self, second: usize, fault: DemoFault, summary: &Summary) -> Option<String> {
        let size = |event: &Event| describe_offsets(event.size.iter().map(|(id, size)| (&**id, *size)));
        let epochs_at = |second: usize| self.track.iter().filter(|epoch| epoch.0 == second).count();
        // The event for a garbled row has no time, whereas that for an implausible time stamp has one.
        let skipped = |timed: bool| {
            let event = self
                .events
                .iter()
                .find(|event| event.kind == EventKind::BadInput && event.time.is_some() == timed)?;
            (epochs_at(second) == 0).then_some(format!("line {} skipped", event.line?))
        };
        match fault {
            DemoFault::Outlier(_) => self
                .event_starting_at(EventKind::Outlier, second)
                .map(|event| format!("rejected: {}", size(event))),
            DemoFault::Jump(_) => {
                let event = self.event_starting_at(EventKind::Slip, second)?;
                Some(format!("slip, at {} s: {}", event.time?, size(event)))
            }
            DemoFault::Tunnel(seconds) => {
                self.event_starting_at(EventKind::Gap, second + seconds).map(|event| event.message.clone())
            }
            DemoFault::GarbledNumber => skipped(false),
            DemoFault::ImplausibleTime => skipped(true),
            DemoFault::RepeatedRow => {
                (summary.repeated == 1 && epochs_at(second) == 1).then(|| "used once".into())
            }
            DemoFault::SwappedRows => {
                (summary.late == 0 && epochs_at(second) == 1).then(|| "put in order".into())
            }
        }
    }

    /// Renders the table of planted and detected faults, the false alarms, and the horizontal errors.
    fn compare(&self, drive: &SimulatedDrive, summary: &Summary) -> String {
        let mut text = format!("second  {:46}found\n", "planted");
        let mut found = 0;
        for (second, fault) in FAULTS {
            let finding = self.describe_detection(second, fault, summary);
            found += usize::from(finding.is_some());
            text += &format!(
                "{second:>6}  {:46}{}\n",
                describe_fault(fault),
                finding.as_deref().unwrap_or("MISSED")
            );
        }
        // Between a jump's onset and its detection, the fixes are rejected and the estimate does not follow
        // them. Those seconds count neither as false alarms nor towards the errors.
        let slips = || {
            self.events
                .iter()
                .filter_map(|event| event.onset.zip(event.time).filter(|_| event.kind == EventKind::Slip))
        };
        let in_jump =
            |second: f64| slips().any(|(onset, time)| (onset.seconds()..time.seconds()).contains(&second));
        let is_planted = |second: f64| in_jump(second) || FAULTS.iter().any(|fault| fault.0 as f64 == second);
        let outliers = self
            .events
            .iter()
            .filter(|event| event.kind == EventKind::Outlier)
            .filter_map(|event| event.time);
        let false_alarms = outliers.filter(|time| !is_planted(time.seconds())).count();

        // `place` chooses the position to judge, given the second and the estimate.
        let errors = |has_fix: bool, place: &dyn Fn(usize, [f64; 2]) -> [f64; 2]| {
            let epochs = self
                .track
                .iter()
                .filter(|epoch| !in_jump(epoch.0 as f64) && drive.fixes[epoch.0].is_some() == has_fix);
            let errors: Vec<f64> = epochs
                .map(|&(second, estimate)| drive::distance(place(second, estimate), drive.truth[second]))
                .collect();
            let rms = (errors.iter().map(|error| error * error).sum::<f64>() / errors.len() as f64).sqrt();
            format!("{rms:.2} m RMS, {:.1} m at worst", errors.into_iter().fold(0.0, f64::max))
        };
        text + &format!(
            "\nFound {found} of {} planted faults. False alarms: {false_alarms} in {} observations, tested at alpha 0.001.\n\
             Horizontal error, but for the seconds until the jump is taken up:\n  fixes    {}\n  states   {}\n  tunnel   {}\n",
            FAULTS.len(),
            summary.observations,
            errors(true, &|second, estimate| drive.fixes[second].unwrap_or(estimate)),
            errors(true, &|_, estimate| estimate),
            errors(false, &|_, estimate| estimate),
        )
    }
}
