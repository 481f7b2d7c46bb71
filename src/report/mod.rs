//! Results as HTML pages: one file each, with its pictures in SVG, that fetches nothing.
//!
//! All markup is made by `maud`, which escapes every text.

mod axis;
mod map;
mod page;
mod plot;
mod replay;
mod sheet;
mod strips;
mod whole;

pub use replay::ReplayPage;
