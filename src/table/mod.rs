//! Lines and cells of tables as people save them, be they logs or points files.

pub(crate) mod cell;
mod fields;

pub(crate) use fields::{Header, each_field};
