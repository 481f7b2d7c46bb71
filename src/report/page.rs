//! The HTML that all reports share: the document with its verdict, lists, sortable tables and legend entries.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::render::table::{TextTable, escape_control};

/// The number of rows of a table that are shown.
pub(super) const MAX_TABLE_ROWS: usize = 2000;
/// The length at which a title, a list item or a cell is truncated.
const MAX_TEXT_CHARS: usize = 300;
/// The length above which a cell's text may wrap.
const MAX_UNWRAPPED_CELL_BYTES: usize = 60;
/// Allows the inline style sheet and script, and forbids the page to load anything.
const CONTENT_SECURITY_POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'";

/// The contents of the box at the top of a page.
pub(super) struct PageHeading<'a> {
    /// The subcommand that produced the result, such as `adjust`.
    pub command: &'static str,
    pub title: &'a str,
    /// The verdict, which sets the box's colour. `None` means that nothing could be tested.
    pub passed: Option<bool>,
    /// The headline in the first line, and one list item in each further line.
    pub verdict: &'a str,
}

/// Shortens text from the input to `limit` characters, which bounds the page's size, and escapes its control
/// characters.
pub(super) fn truncate_text(text: &str, limit: usize) -> String {
    escape_control(match text.char_indices().nth(limit) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    })
}

/// Renders the complete HTML document around `body`.
pub(super) fn render(
    PageHeading { command, title, passed, verdict }: PageHeading<'_>,
    body: Markup,
) -> String {
    let (mut lines, title) = (verdict.lines(), truncate_text(title, MAX_TEXT_CHARS));
    let header_class = passed.map_or("open", |passed| if passed { "passed" } else { "failed" });
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta http-equiv="Content-Security-Policy" content=(CONTENT_SECURITY_POLICY);
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · seqadj " (command) }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body {
                header class=(header_class) {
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

/// Renders `lines` as a bulleted list.
pub(super) fn list<'a>(lines: impl Iterator<Item = &'a str>) -> Markup {
    html! { ul { @for line in lines { li { (truncate_text(line.trim(), MAX_TEXT_CHARS)) } } } }
}

/// Renders a table without its empty columns. A table with no rows gives no markup.
pub(super) fn table(text_table: &TextTable) -> Markup {
    let (columns, rows) = (Vec::from_iter(text_table.non_empty_columns()), &text_table.rows[1..]);
    let class = |k: usize| text_table.is_text(k).then_some("text");
    html! {
        @if !rows.is_empty() {
            section {
                h2 { (text_table.title) }
                @if rows.len() > MAX_TABLE_ROWS {
                    p { "The first " (MAX_TABLE_ROWS) " of " (rows.len()) " rows. The JSON has them all." }
                }
                table {
                    thead { tr { @for &k in &columns {
                        @let name = text_table.rows[0][k].as_str();
                        th class=[class(k)] { button { (if name.is_empty() { "note" } else { name }) } }
                    } } }
                    tbody { @for row in rows.iter().take(MAX_TABLE_ROWS) {
                        tr { @for &k in &columns {
                            @let is_long = row[k].len() > MAX_UNWRAPPED_CELL_BYTES;
                            @let class = if is_long { Some("text long") } else { class(k) };
                            td class=[class] { (truncate_text(&row[k], MAX_TEXT_CHARS)) }
                        } }
                    } }
                }
            }
        }
    }
}

/// Renders a legend entry: a short line in the CSS class `class`, followed by its `meaning`.
pub(super) fn legend_entry(class: &str, meaning: &str) -> Markup {
    legend_entry_with_path(class, "M2 8h26", meaning)
}

/// Renders a legend entry whose sample is the SVG `path`, in a box of 30 × 16 pixels.
pub(super) fn legend_entry_with_path(class: &str, path: &str, meaning: &str) -> Markup {
    html! {
        span.key {
            svg viewBox="0 0 30 16" aria-hidden="true" { path class=(class) d=(path) {} }
            (meaning)
        }
        " "
    }
}
