//! Renders the HTML report of an [`Adjustment`] and of a [`Design`]: the verdict, a map if the model is a
//! network, charts of the observations, the warnings and the tables.

use maud::{Markup, html};

use super::network_map::{MapObservation, MapOutlier, NetworkMap, OutlierStatus};
use super::observation_charts::{self, RedundancyMark};
use super::page::{self, MAX_TABLE_ROWS, PageHeading, table};
use crate::analysis::adjust::{AdjustedObservation, Adjustment};
use crate::analysis::design::Design;
use crate::base::number_text::counted;
use crate::render::table::TextTable;

/// The number of warnings that a page lists.
const MAX_LISTED_WARNINGS: usize = 200;

/// Chooses the observations for the table, and returns them with the table's title.
///
/// If all fit, they keep their order. Otherwise those with the lowest `rank` are chosen, and the title
/// describes them by `adjective`.
fn select_for_table<'a, T>(
    all: &'a [T],
    adjective: &str,
    rank: fn(&T) -> f64,
) -> (String, impl Iterator<Item = &'a T> + use<'a, T>) {
    let (mut shown, mut title) = (Vec::from_iter(all), "All observations".into());
    if all.len() > MAX_TABLE_ROWS {
        shown.sort_by(|a, b| rank(a).total_cmp(&rank(b)));
        title = format!("The {MAX_TABLE_ROWS} {adjective} of {} observations", all.len());
    }
    (title, shown.into_iter().take(MAX_TABLE_ROWS))
}

/// Renders the warnings, the result's `tables`, and finally the table of `all` observations.
fn tables_and_warnings(tables: &[TextTable], all: &TextTable, warnings: &[String]) -> Markup {
    html! {
        @if !warnings.is_empty() {
            h2 { "Warnings" }
            (page::list(warnings.iter().take(MAX_LISTED_WARNINGS).map(String::as_str)))
            @if warnings.len() > MAX_LISTED_WARNINGS { p { "The JSON has all " (warnings.len()) "." } }
        }
        @for text_table in tables.iter().chain([all]) { (table(text_table)) }
    }
}

/// Returns the last line of the verdict, which counts the warnings, because a skipped row would otherwise go
/// unnoticed.
fn warning_count_line(warnings: &[String]) -> String {
    if warnings.is_empty() {
        String::new()
    } else {
        format!("{}, below the pictures", counted(warnings.len(), "warning"))
    }
}

impl Adjustment {
    /// Renders a self-contained HTML page with the verdict, the network, the tests and the tables.
    pub fn page(&self, title: &str) -> String {
        let mut verdict = String::new();
        _ = self.write_verdict(&mut verdict);
        verdict += &warning_count_line(&self.warnings);
        let map = self.site.as_ref().map(|site| {
            let line = |observation: &AdjustedObservation| {
                let status = if observation.rejected {
                    Some(OutlierStatus::Rejected)
                } else {
                    self.is_suspect(observation).then_some(OutlierStatus::Suspect)
                };
                let outlier = status.map(|status| MapOutlier {
                    status,
                    id: observation.id.clone(),
                    abs_w: observation.w.map_or(0.0, f64::abs),
                });
                MapObservation { grade: observation.grade(), outlier }
            };
            let lines = self.observations.iter().chain(&self.constraints).map(line).collect();
            NetworkMap {
                site,
                lines,
                observations: self.observations.len(),
                proposals: &[],
                posterior: self.posterior(),
            }
            .draw()
        });
        let (table_title, listed) = select_for_table(&self.observations, "worst", |observation| {
            observation.w.map_or(1.0, |w| -w.abs())
        });
        let observation_table = self.observation_table(&table_title, listed);
        let marks = self.observations.iter().map(|observation| {
            Some(RedundancyMark {
                grade: observation.grade()?,
                redundancy: observation.redundancy?,
                gain: 0.0,
            })
        });
        let body = html! {
            (map.unwrap_or_default())
            (observation_charts::w_tests(self))
            (observation_charts::redundancy(marks))
            (tables_and_warnings(&self.tables(MAX_TABLE_ROWS, false), &observation_table, &self.warnings))
        };
        let passed = if self.converged { self.verdict.passed } else { Some(false) };
        page::render(PageHeading { command: "adjust", title, passed, verdict: &verdict }, body)
    }
}

impl Design {
    /// Renders a self-contained HTML page with the verdict, the planned network and the tables.
    pub fn page(&self, title: &str) -> String {
        let mut verdict = String::new();
        _ = self.write_verdict(&mut verdict);
        verdict += &warning_count_line(&self.warnings);
        let map = self.site.as_ref().map(|site| {
            let all = self.observations.iter().chain(&self.constraints);
            let lines =
                all.map(|observation| MapObservation { grade: observation.grade, outlier: None }).collect();
            NetworkMap {
                site,
                lines,
                observations: self.observations.len(),
                proposals: &self.proposals,
                posterior: None,
            }
            .draw()
        });
        let marks = self.observations.iter().map(|observation| {
            Some(RedundancyMark {
                grade: observation.grade?,
                redundancy: observation.redundancy?,
                gain: observation.redundancy_gain.unwrap_or(0.0),
            })
        });
        let (table_title, listed) = select_for_table(&self.observations, "weakest", |observation| {
            observation.redundancy.unwrap_or(2.0)
        });
        let observation_table = self.observation_table(&table_title, listed);
        let body = html! {
            (map.unwrap_or_default())
            (observation_charts::redundancy(marks))
            (tables_and_warnings(&self.tables(MAX_TABLE_ROWS, false), &observation_table, &self.warnings))
        };
        page::render(
            PageHeading { command: "design", title, passed: Some(self.verdict.passed), verdict: &verdict },
            body,
        )
    }
}
