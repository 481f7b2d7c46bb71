//! `demo`: a simulated drive through the real pipeline, and what was found against what was planted.

mod drive;

use std::io::Cursor;

use super::args::Demo;
use super::console::Console;
use super::output::{self, Sink};
use super::report::Reported;
use super::run::Run;
use super::summary;
use crate::{Engine, Error, Event, EventKind, Feed, Record, Setup, Source, Summary};
use drive::{Drive, FAULTS, Fault};

#[derive(Default)]
struct Findings {
    events: Vec<Event>,
    /// Each whole second, with its estimated latitude and longitude.
    track: Vec<(usize, [f64; 2])>,
}

impl Sink for Findings {
    fn record(&mut self, record: &Record) -> Result<(), Error> {
        let second = Some(record.time().seconds()).filter(|second| second.fract() == 0.0);
        self.track.extend(
            second.and_then(|second| Some((second as usize, [record.value("lat")?, record.value("lon")?]))),
        );
        Ok(())
    }

    fn event(&mut self, event: &Event) -> Result<(), Error> {
        self.events.push(event.clone());
        Ok(())
    }
}

/// Returns whether the verification passed.
pub async fn run(Demo { seed, save, report }: Demo) -> Result<bool, Error> {
    let setup = Setup::from_toml(Setup::template("ins").unwrap_or_default())?.with_journal(true);
    let drive = drive::simulate(&setup, seed)?;
    if let Some(path) = &save {
        std::fs::write(path, &drive.log).map_err(|error| Error::io(path.display(), error))?;
    }
    let feed = Feed::builder(&setup)
        .source(Source::reader("drive", Cursor::new(drive.log.clone())))
        .replay()
        .await?;
    let mut engine = Engine::new(&setup);
    let mut findings = Reported::new(Findings::default(), report.as_deref(), &setup, save.as_slice())?;
    Run { sink: &mut findings, console: Console::without_progress(), strict: false }
        .drive(feed, &mut engine)
        .await?;
    summary::print("that of `seqadj init ins`", &engine);
    findings.write("the demo's simulated drive, with its planted faults", &engine)?;

    let mut passed = true;
    for ((_, summary), (_, estimator)) in engine.summaries().zip(engine.estimators()) {
        let verification = estimator.verify()?;
        output::print(format_args!("\n{verification}\n\n{}", findings.sink.compare(&drive, &summary)))?;
        passed &= verification.passed;
    }
    Ok(passed)
}

fn sizes<'a>(sizes: impl IntoIterator<Item = (&'a str, f64)>) -> String {
    let parts: Vec<String> =
        sizes.into_iter().filter(|size| size.1 != 0.0).map(|(id, size)| format!("{id} {size:+.1}")).collect();
    parts.join(", ") + " m"
}

fn planted(fault: Fault) -> String {
    let of = |size: [f64; 3]| sizes(["north", "east", "up"].into_iter().zip(size));
    match fault {
        Fault::Outlier(size) => format!("outlier: {}", of(size)),
        Fault::Jump(size) => format!("lasting jump: {}", of(size)),
        Fault::Tunnel(seconds) => format!("a tunnel of {seconds} s"),
        Fault::Garbled => "a garbled number".into(),
        Fault::WildTime => "a wild time stamp".into(),
        Fault::Repeated => "a row sent twice".into(),
        Fault::Swapped => "two rows swapped".into(),
    }
}

impl Findings {
    fn at(&self, kind: EventKind, second: usize) -> Option<&Event> {
        let began = |event: &Event| event.onset.or(event.time).map(|time| time.seconds() as usize);
        self.events.iter().find(|event| event.kind == kind && began(event) == Some(second))
    }

    fn found(&self, second: usize, fault: Fault, summary: &Summary) -> Option<String> {
        let size = |event: &Event| sizes(event.size.iter().map(|(id, size)| (&**id, *size)));
        let estimated = |second: usize| self.track.iter().filter(|epoch| epoch.0 == second).count();
        let skipped = |timed: bool| {
            let event = self
                .events
                .iter()
                .find(|event| event.kind == EventKind::BadInput && event.time.is_some() == timed)?;
            (estimated(second) == 0).then_some(format!("line {} skipped", event.line?))
        };
        match fault {
            Fault::Outlier(_) => {
                self.at(EventKind::Outlier, second).map(|event| format!("rejected: {}", size(event)))
            }
            Fault::Jump(_) => {
                let event = self.at(EventKind::Slip, second)?;
                Some(format!("slip, at {} s: {}", event.time?, size(event)))
            }
            Fault::Tunnel(seconds) => {
                self.at(EventKind::Gap, second + seconds).map(|event| event.message.clone())
            }
            Fault::Garbled => skipped(false),
            Fault::WildTime => skipped(true),
            Fault::Repeated => (summary.repeated == 1 && estimated(second) == 1).then(|| "used once".into()),
            Fault::Swapped => (summary.late == 0 && estimated(second) == 1).then(|| "put in order".into()),
        }
    }

    fn compare(&self, drive: &Drive, summary: &Summary) -> String {
        let mut text = format!("second  {:46}found\n", "planted");
        let mut found = 0;
        for (second, fault) in FAULTS {
            let finding = self.found(second, fault, summary);
            found += usize::from(finding.is_some());
            text +=
                &format!("{second:>6}  {:46}{}\n", planted(fault), finding.as_deref().unwrap_or("MISSED"));
        }
        // Until the slip is taken up, the fixes after the jump are rejected, and the estimate stays behind.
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
