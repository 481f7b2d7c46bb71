//! What all pages share: the frame, the verdict, tables and legends.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::render::table::{TextTable, escape_control};

/// The rows of a table that are shown, and the characters of a text and of a cell that is kept on one line.
pub(super) const MAX_ROWS: usize = 2000;
const LONGEST: usize = 300;
const LONGEST_LINE: usize = 60;
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'";

pub(super) struct Heading<'a> {
    pub command: &'static str,
    pub title: &'a str,
    pub passed: Option<bool>,
    /// A sentence, and then a fact on each line.
    pub verdict: &'a str,
}

/// A user's text, at a length that keeps the page small.
pub(super) fn clipped(text: &str, most: usize) -> String {
    escape_control(match text.char_indices().nth(most) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    })
}

pub(super) fn write(Heading { command, title, passed, verdict }: Heading<'_>, body: Markup) -> String {
    let (mut lines, title) = (verdict.lines(), clipped(title, LONGEST));
    let tone = passed.map_or("open", |passed| if passed { "passed" } else { "failed" });
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta http-equiv="Content-Security-Policy" content=(POLICY);
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · seqadj " (command) }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body {
                header class=(tone) {
                    h1 { (lines.next().unwrap_or_default()) }
                    (list(lines))
                    p { "seqadj " (env!("CARGO_PKG_VERSION")) " " (command) ": " bdi { (title) } }
                }
                main { (body) }
                script { (PreEscaped(include_str!("sort.js"))) }
            }
        }
    };
    page.into_string()
}

pub(super) fn list<'a>(lines: impl Iterator<Item = &'a str>) -> Markup {
    html! { ul { @for line in lines { li { (clipped(line.trim(), LONGEST)) } } } }
}

/// Nothing without a row.
pub(super) fn table(grid: &TextTable) -> Markup {
    let (columns, rows) = (Vec::from_iter(grid.non_empty_columns()), &grid.rows[1..]);
    let class = |k: usize| grid.is_text(k).then_some("text");
    html! {
        @if !rows.is_empty() {
            section {
                h2 { (grid.title) }
                @if rows.len() > MAX_ROWS {
                    p { "The first " (MAX_ROWS) " of " (rows.len()) " rows. The JSON has them all." }
                }
                table {
                    thead { tr { @for &k in &columns {
                        @let name = grid.rows[0][k].as_str();
                        th class=[class(k)] { button { (if name.is_empty() { "note" } else { name }) } }
                    } } }
                    tbody { @for row in rows.iter().take(MAX_ROWS) {
                        tr { @for &k in &columns {
                            @let class = if row[k].len() > LONGEST_LINE { Some("text long") } else { class(k) };
                            td class=[class] { (clipped(&row[k], LONGEST)) }
                        } }
                    } }
                }
            }
        }
    }
}

/// A sample of the stroke with this class, and its meaning.
pub(super) fn key(class: &str, meaning: &str) -> Markup {
    symbol_key(class, "M2 8h26", meaning)
}

/// The same for any path around (15, 8).
pub(super) fn symbol_key(class: &str, path: &str, meaning: &str) -> Markup {
    html! { span.key { svg viewBox="0 0 30 16" aria-hidden="true" { path class=(class) d=(path) {} } (meaning) } " " }
}
