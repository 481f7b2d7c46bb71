//! Renders the results of a run over one or more streams: the closing summary and the verifications.
//!
//! Each [`Summary`] and [`Verification`] has its own `Display`. This module adds the stream headings, what
//! the last record of each stream shows, and the totals of the streams that are not listed.

use crate::analysis::Verification;
use crate::base::number_text::counted;
use crate::record::Record;
use crate::record::Summary;

/// The number of streams that are described one by one. Further streams share one line of totals.
const MAX_DESCRIBED_STREAMS: usize = 10;
/// The number of undetermined quantities that are named for each stream.
const MAX_LISTED_UNDETERMINED: usize = 20;
/// The number of minimal detectable slips, and of sensor biases, that are listed for each stream.
const MAX_LISTED_SIZES: usize = 12;

/// What the closing summary needs to know of one stream.
pub(crate) struct FinishedStream<'a> {
    /// The stream's name, or `None` if it needs no heading.
    pub name: Option<&'a str>,
    pub summary: Summary,
    pub last_record: Option<&'a Record>,
}

/// Renders the closing summary of a run. `bad_rows` counts the input rows that could not be parsed.
pub(crate) fn run_summary<'a>(
    model: &str,
    mut streams: impl Iterator<Item = FinishedStream<'a>>,
    bad_rows: u64,
) -> String {
    let mut lines = vec![format!("model: {model}")];
    for stream in streams.by_ref().take(MAX_DESCRIBED_STREAMS) {
        let indent = if stream.name.is_some() { "  " } else { "" };
        lines.extend(stream.name.map(|name| format!("stream {name:?}:")));
        lines.extend(stream_lines(&stream).iter().map(|line| format!("{indent}{line}")));
    }
    let remaining: Vec<Summary> = streams.map(|stream| stream.summary).collect();
    if !remaining.is_empty() {
        lines.push(totals_line(&remaining));
    }
    if bad_rows > 0 {
        lines.push(format!("{} skipped", counted(bad_rows, "bad row")));
    }
    lines.join("\n") + "\n"
}

/// Renders the verification of each stream, under a heading if the stream has a name.
pub(crate) fn verifications(streams: &[(Option<&str>, Verification)]) -> String {
    let heading = |name: &Option<&str>| name.map(|name| format!("stream {name:?}\n")).unwrap_or_default();
    streams.iter().map(|(name, verification)| format!("{}{verification}\n", heading(name))).collect()
}

/// Adds up the counters of the streams that are not described one by one.
fn totals_line(summaries: &[Summary]) -> String {
    let sum = |counter: fn(&Summary) -> u64| summaries.iter().map(counter).sum::<u64>();
    format!(
        "{}: {}, {}, {} rejected, {}, {}, {}, {} skipped or refused; the noise does not fit in {}",
        counted(summaries.len(), "more stream"),
        counted(sum(|summary| summary.epochs), "epoch"),
        counted(sum(|summary| summary.observations), "observation"),
        sum(|summary| summary.rejected),
        counted(sum(|summary| summary.slips), "slip"),
        counted(sum(|summary| summary.resets), "reset"),
        counted(sum(|summary| summary.limits + summary.drifts), "limit or drift alarm"),
        sum(|summary| summary.late + summary.wild + summary.refused),
        summaries.iter().filter(|summary| !summary.diagnoses.is_empty()).count(),
    )
}

/// Describes one stream: its summary and then, from its last record, the undetermined quantities, the
/// smallest slips that the last test window could have detected, and the estimated sensor biases.
fn stream_lines(stream: &FinishedStream<'_>) -> Vec<String> {
    let mut lines = Vec::from_iter(stream.summary.to_string().lines().map(String::from));
    let Some(record) = stream.last_record else { return lines };

    let undetermined = record.estimates().iter().filter(|estimate| estimate.value.is_none());
    let names = undetermined.map(|estimate| estimate.name.to_string());
    lines.extend(list_line("not determined by the data", names.take(MAX_LISTED_UNDETERMINED)));

    let detectable = record.window().into_iter().flat_map(|window| &window.detectable);
    let slips = detectable
        .filter_map(|slip| Some(format!("{} of {} {}", slip.cause, slip.id, two_digits(slip.mds?))));
    lines.extend(list_line("minimal detectable slips", slips.take(MAX_LISTED_SIZES)));

    let biases = record.biases().iter().filter_map(|bias| {
        let (value, sd) = bias.value.zip(bias.sd)?;
        let sign = if value < 0.0 { "-" } else { "" };
        Some(format!("{} {sign}{} ± {}", bias.name, two_digits(value.abs()), two_digits(sd)))
    });
    lines.extend(list_line("sensor biases", biases.take(MAX_LISTED_SIZES)));
    lines
}

/// Formats `title: a, b, c`, or returns `None` if there are no items.
fn list_line(title: &str, items: impl Iterator<Item = String>) -> Option<String> {
    let items = Vec::from_iter(items);
    (!items.is_empty()).then(|| format!("{title}: {}", items.join(", ")))
}

/// Formats a positive number with at least two significant digits, and with an exponent if it is extreme.
fn two_digits(number: f64) -> String {
    if (1e-5..1e6).contains(&number) {
        format!("{number:.*}", (1.0 - number.log10().floor()).max(0.0) as usize)
    } else {
        format!("{number:.1e}")
    }
}
