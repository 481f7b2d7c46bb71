//! Chooses the columns of an input that is read without a model, as it is for conversion to a clean table.

use std::sync::Arc;

use super::fix_forms::titles_name_ecef;
use super::matching::{HeaderMatches, mapped_field};
use super::names::FieldTitle;
use super::{FieldTarget, InputContext};
use crate::base::columns::{IMU_NAMES, fix, range};
use crate::model::Column;

/// Returns the columns for an input with these `titles`.
///
/// An input with pseudoranges or position fixes, or without a time, gets the standard columns of the navigation
/// models, so that aliases and units are resolved. Any other input gets one column for each of its fields.
pub(super) fn infer_columns(context: &InputContext, titles: &[FieldTitle<'_>]) -> Arc<[Column]> {
    // The IMU's columns are three angular rates and three specific forces.
    let imu = (IMU_NAMES.iter().enumerate())
        .map(|(index, name)| Column::exact(name).unit(if index < 3 { "rad/s" } else { "m/s2" }));
    let mut standard: Vec<Column> =
        crate::model::fix_columns().chain(crate::model::pseudorange_columns(false)).chain(imu).collect();
    let matches = HeaderMatches::new(context, &standard, titles).matches;
    let targets = || matches.iter().flatten().map(|found| found.target);
    let has = |column: usize| {
        targets().any(|it| it == FieldTarget::Column(column) || it == FieldTarget::Label(column))
    };

    if has(range::RANGE) && has(range::SAT) {
        return standard.into();
    }
    let has_fixes =
        has(fix::GLOBAL) || (has(fix::LOCAL) && has(fix::LOCAL + 1)) || titles_name_ecef(context, titles);
    if has_fixes || !targets().any(FieldTarget::is_time) {
        standard.drain(range::SAT..range::END);
        return standard.into();
    }

    let mut names: Vec<&str> = titles.iter().map(|title| title.text).collect();
    for mapping in &context.dialect.mappings {
        if let Some(field) = mapped_field(mapping, titles) {
            names[field] = &mapping.column;
        }
    }
    // The fields for the time and the stream are not columns.
    let is_value = |field: usize| {
        matches[field]
            .is_none_or(|found| matches!(found.target, FieldTarget::Column(_) | FieldTarget::Label(_)))
    };
    (names.iter().enumerate())
        .filter(|&(field, name)| is_value(field) && !name.is_empty())
        .map(|(field, name)| {
            let mut column = Column::observed(name).typed_in_degrees();
            // A field that the user has mapped to a standard column is converted to that column's unit.
            if *name != titles[field].text
                && let Some(standard) = standard.iter().find(|it| it.name() == *name)
            {
                column.units.clone_from(&standard.units);
                column.degrees = standard.degrees;
            }
            column
        })
        .collect()
}
