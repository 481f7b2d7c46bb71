//! The closing summary.

use std::fmt::Display;
use std::io::{self, Write};

use super::logging;
use crate::{Engine, Record, Summary};

/// With more streams, the rest are only added up.
const MAX_STREAMS: usize = 10;

/// "1 epoch", "2 epochs".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

fn is_quiet() -> bool {
    !tracing::enabled!(tracing::Level::INFO)
}

/// To standard error, unless the run is quiet.
pub fn tell(text: impl Display) {
    if logging::is_json() {
        tracing::info!("{}", text.to_string().trim_end());
    } else if !is_quiet() {
        let _ = write!(io::stderr(), "{text}");
    }
}

pub fn print(model: &str, engine: &Engine) {
    let streams = engine.summaries().zip(engine.estimators());
    print_streams(
        model,
        streams.map(|((name, summary), (_, it))| (name, summary, it.record())),
        engine.bad_rows(),
    );
}

/// Each stream has its name, its summary and its last record.
pub fn print_streams<'a>(
    model: &str,
    mut streams: impl Iterator<Item = (Option<&'a str>, Summary, Option<&'a Record>)>,
    bad_rows: u64,
) {
    if is_quiet() {
        return;
    }
    let mut lines = vec![format!("model: {model}")];
    for (name, summary, record) in streams.by_ref().take(MAX_STREAMS) {
        let indent = if name.is_some() { "  " } else { "" };
        lines.extend(name.map(|name| format!("stream {name:?}:")));
        lines.extend(describe(&summary, record).iter().map(|line| format!("{indent}{line}")));
    }
    let rest: Vec<Summary> = streams.map(|stream| stream.1).collect();
    if !rest.is_empty() {
        let sum = |of: fn(&Summary) -> u64| rest.iter().map(of).sum::<u64>();
        lines.push(format!(
            "{}: {}, {}, {} rejected, {}, {}, {}, {} skipped or refused; the noise does not fit in {}",
            count(rest.len() as u64, "more stream"),
            count(sum(|summary| summary.epochs), "epoch"),
            count(sum(|summary| summary.observations), "observation"),
            sum(|summary| summary.rejected),
            count(sum(|summary| summary.slips), "slip"),
            count(sum(|summary| summary.resets), "reset"),
            count(sum(|summary| summary.limits + summary.drifts), "limit or drift alarm"),
            sum(|summary| summary.late + summary.wild + summary.refused),
            sum(|summary| u64::from(!summary.diagnoses.is_empty())),
        ));
    }
    if bad_rows > 0 {
        lines.push(format!("{} skipped", count(bad_rows, "bad row")));
    }
    tell(lines.join("\n") + "\n");
}

/// Two digits.
fn rounded(number: f64) -> String {
    if (1e-5..1e6).contains(&number) {
        format!("{number:.*}", (1.0 - number.log10().floor()).max(0.0) as usize)
    } else {
        format!("{number:.1e}")
    }
}

/// What the last window could have found, and the biases that slips have left.
fn describe_slips(record: &Record) -> Vec<String> {
    let detectable = record.window().into_iter().flat_map(|window| &window.detectable);
    let sizes =
        detectable.filter_map(|slip| Some(format!("{} of {} {}", slip.cause, slip.id, rounded(slip.mds?))));
    let biases = record.biases().iter().filter_map(|bias| {
        let value = bias.value?;
        Some(format!(
            "{} {}{} ± {}",
            bias.name,
            if value < 0.0 { "-" } else { "" },
            rounded(value.abs()),
            rounded(bias.sd?)
        ))
    });
    let lists = [
        ("minimal detectable slips", Vec::from_iter(sizes.take(12))),
        ("sensor biases", biases.take(12).collect()),
    ];
    lists
        .iter()
        .filter(|list| !list.1.is_empty())
        .map(|(title, list)| format!("{title}: {}", list.join(", ")))
        .collect()
}

fn describe(summary: &Summary, record: Option<&Record>) -> Vec<String> {
    let mut lines = Vec::from_iter(summary.to_string().lines().map(String::from));
    let Some(record) = record else { return lines };
    let open = record.estimates().iter().filter(|estimate| estimate.value.is_none());
    let open = Vec::from_iter(open.map(|estimate| &*estimate.name).take(20));
    lines.extend((!open.is_empty()).then(|| format!("not determined by the data: {}", open.join(", "))));
    lines.extend(describe_slips(record));
    lines
}
