//! The pages of an adjustment and of a design.

use maud::{Markup, html};

use super::map::{Flag, Line, Map};
use super::page::{self, Heading, MAX_ROWS, table};
use super::strips;
use crate::analysis::adjust::{AdjustedObservation, Adjustment};
use crate::analysis::design::{Design, PlannedObservation};
use crate::base::number_text::counted;
use crate::render::table::TextTable;

const MAX_WARNINGS: usize = 200;

/// All in their order, or else as many as a table shows, the lowest `by` first.
fn all_or_first<'a, T>(
    all: &'a [T],
    (word, by): (&str, fn(&T) -> f64),
) -> (String, impl Iterator<Item = &'a T> + use<'a, T>) {
    let (mut shown, mut title) = (Vec::from_iter(all), "All observations".into());
    if all.len() > MAX_ROWS {
        shown.sort_by(|a, b| by(a).total_cmp(&by(b)));
        title = format!("The {MAX_ROWS} {word} of {} observations", all.len());
    }
    (title, shown.into_iter().take(MAX_ROWS))
}

fn tables_and_warnings(tables: &[TextTable], all: &TextTable, warnings: &[String]) -> Markup {
    html! {
        @if !warnings.is_empty() {
            h2 { "Warnings" }
            (page::list(warnings.iter().take(MAX_WARNINGS).map(String::as_str)))
            @if warnings.len() > MAX_WARNINGS { p { "The JSON has all " (warnings.len()) "." } }
        }
        @for grid in tables.iter().chain([all]) { (table(grid)) }
    }
}

/// The verdict's last line. A skipped row shows nowhere else.
fn mention(warnings: &[String]) -> String {
    if warnings.is_empty() {
        String::new()
    } else {
        format!("{}, below the pictures", counted(warnings.len(), "warning"))
    }
}

impl Adjustment {
    /// An HTML page that needs no other file: the verdict, the network, the tests, and the tables.
    pub fn page(&self, title: &str) -> String {
        let mut verdict = String::new();
        _ = self.write_verdict(&mut verdict);
        verdict += &mention(&self.warnings);
        let map = self.site.as_ref().map(|site| {
            let line = |it: &'_ AdjustedObservation| Line {
                grade: it.grade(),
                flag: if it.rejected {
                    Some(Flag::Rejected)
                } else {
                    self.is_suspect(it).then_some(Flag::Suspect)
                }
                .map(|flag| (flag, it.id.clone(), it.w.map_or(0.0, f64::abs))),
            };
            let lines = self.observations.iter().chain(&self.constraints).map(line).collect();
            Map {
                site,
                lines,
                observations: self.observations.len(),
                proposals: &[],
                posterior: self.posterior(),
            }
            .draw()
        });
        let (name, listed) = all_or_first(&self.observations, ("worst", |it| it.w.map_or(1.0, |w| -w.abs())));
        let body = html! {
            (map.unwrap_or_default())
            (strips::tests(self))
            (strips::redundancy(self.observations.iter().map(|it| Some((it.grade()?, it.redundancy?, 0.0)))))
            (tables_and_warnings(&self.tables(MAX_ROWS, false), &self.observation_table(&name, listed), &self.warnings))
        };
        let passed = if self.converged { self.verdict.passed } else { Some(false) };
        page::write(Heading { command: "adjust", title, passed, verdict: &verdict }, body)
    }
}

impl Design {
    /// An HTML page that needs no other file: the verdict, the planned network, and the tables.
    pub fn page(&self, title: &str) -> String {
        let mut verdict = String::new();
        _ = self.write_verdict(&mut verdict);
        verdict += &mention(&self.warnings);
        let map = self.site.as_ref().map(|site| {
            let all = self.observations.iter().chain(&self.constraints);
            let lines = all.map(|it| Line { grade: it.grade, flag: None }).collect();
            Map {
                site,
                lines,
                observations: self.observations.len(),
                proposals: &self.proposals,
                posterior: None,
            }
            .draw()
        });
        let shares =
            |it: &PlannedObservation| Some((it.grade?, it.redundancy?, it.redundancy_gain.unwrap_or(0.0)));
        let (name, listed) = all_or_first(&self.observations, ("weakest", |it| it.redundancy.unwrap_or(2.0)));
        let body = html! {
            (map.unwrap_or_default())
            (strips::redundancy(self.observations.iter().map(shares)))
            (tables_and_warnings(&self.tables(MAX_ROWS, false), &self.observation_table(&name, listed), &self.warnings))
        };
        page::write(
            Heading { command: "design", title, passed: Some(self.verdict.passed), verdict: &verdict },
            body,
        )
    }
}
