//! The columns that are read where there is no model.

use std::sync::Arc;

use super::matching::{Matching, mapped_place};
use super::names::Title;
use super::{Context, Target};
use crate::model::{Column, IMU_NAMES, fix, range};

/// Those of a fix or a pseudorange, or else all those of a table that has a time.
pub(super) fn own_columns(context: &Context, titles: &[Title<'_>]) -> Arc<[Column]> {
    let imu =
        IMU_NAMES.iter().enumerate().map(|(k, name)| Column::exact(name).unit(["rad/s", "m/s2"][k / 3]));
    let mut usual = Vec::from_iter(fix::columns().chain(range::columns(false)).chain(imu));
    let matches = Matching::new(context, &usual, titles).matches;
    let has = |wanted: usize| {
        matches
            .iter()
            .flatten()
            .any(|it| [Target::Column(wanted), Target::Label(wanted)].contains(&it.target))
    };
    let is_own = |place: usize| {
        matches[place].is_none_or(|it| matches!(it.target, Target::Column(_) | Target::Label(_)))
    };
    let is_timed = matches.iter().flatten().any(|it| matches!(it.target, Target::Time | Target::Part(_)));
    if has(range::RANGE) && has(range::SAT) {
        return usual.into();
    } else if has(fix::GLOBAL) || (has(fix::LOCAL) && has(fix::LOCAL + 1)) || !is_timed {
        usual.drain(range::SAT..range::END);
        return usual.into();
    }
    let mut names = Vec::from_iter(titles.iter().map(|title| title.text));
    for mapping in &context.dialect.mappings {
        mapped_place(mapping, titles).inspect(|&place| names[place] = &mapping.column);
    }
    let own = names.iter().enumerate().filter(|&(place, name)| is_own(place) && !name.is_empty());
    own.map(|(_, name)| Column::observed(name).typed_in_degrees()).collect()
}
