//! Renders results as self-contained HTML pages: one file each, with charts in inline SVG and no requests.
//!
//! `batch_pages` renders an adjustment or a design, and `replay` collects and renders a recursive run. Both
//! build on `page` (the document and its tables), `plot` (SVG charts) and `axis` (ticks). All markup is
//! generated with `maud`, which escapes every text, so names from the input cannot inject HTML.

mod axis;
mod batch_pages;
mod map_layout;
mod network_map;
mod observation_charts;
mod page;
mod plot;
mod replay;

pub use replay::ReplayPage;
