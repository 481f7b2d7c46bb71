//! The columns that the readers of receivers' formats fill, for any model that wants to read those formats.

use super::{Column, ColumnId, Row};
use crate::base::columns::fix::{COVARIANCE, LOCAL, NAMES, SD, VELOCITY, VELOCITY_SD};
use crate::base::columns::range::{self, SAT, SAT_POSITION};

/// Returns the columns of a position fix. They must be a model's first columns, in this order:
///
/// | Indices | Columns |
/// |---|---|
/// | 0 to 5 | `lat`, `lon`, `height`; `east`, `north`, `up` |
/// | 6 to 11 | `sd_north`, `sd_east`, `sd_up`; `cov_north_east`, `cov_north_up`, `cov_east_up` |
/// | 12 to 20 | `vn`, `ve`, `vd`; `sd_vn`, `sd_ve`, `sd_vd`; `cov_vn_ve`, `cov_vn_vd`, `cov_ve_vd` |
pub fn fix_columns() -> impl Iterator<Item = Column> {
    NAMES.iter().enumerate().map(|(index, name)| match index {
        0 => Column::observed(name).group("position").id("north").degrees().needs(1),
        1 => Column::observed(name).group("position").id("east").degrees().needs(0),
        2 => Column::observed(name).group("position").id("up").unit("m").needs(0),
        LOCAL..SD => Column::observed(name).unit("m").group("position"),
        VELOCITY..VELOCITY_SD => Column::observed(name).unit("m/s").group("velocity"),
        SD..VELOCITY => Column::exact(name).unit(if index < COVARIANCE { "m" } else { "m2" }),
        _ => Column::exact(name).unit(if index < VELOCITY_SD + 3 { "m/s" } else { "m2/s2" }),
    })
}

/// Returns the columns of a pseudorange: `sat`, `system`, `x`, `y`, `z`, `range` and `sd`. They must directly
/// follow the [`fix_columns`]. With `one_sided`, the range is declared [`Column::one_sided`].
pub fn pseudorange_columns(one_sided: bool) -> impl Iterator<Item = Column> {
    let length = |name| Column::exact(name).unit("m");
    // The error of a range changes with the satellite's place in the sky, so it is no lasting bias.
    let range = Column::observed("range")
        .unit("m")
        .labelled_by(ColumnId::at(SAT))
        .named_by_label_alone()
        .without_bias_hypothesis();
    let range = (SAT_POSITION..SAT_POSITION + 3)
        .fold(if one_sided { range.one_sided() } else { range }, Column::needs);
    let labels = ["sat", "system"].map(Column::label);
    labels.into_iter().chain(["x", "y", "z"].map(length)).chain([range, length("sd")])
}

/// Returns whether a model's `columns` begin with the [`fix_columns`].
pub(crate) fn has_fix_columns(columns: &[Column]) -> bool {
    columns.iter().map(Column::name).take(NAMES.len()).eq(NAMES)
}

/// Empties all that a receiver has put into a row: its fix, its pseudorange and its heading from two antennas. The model
/// must [have the columns of a fix](has_fix_columns). Returns whether there was any such value.
pub(crate) fn withhold_receiver_values(row: &mut Row) -> bool {
    let has_ranges = row.columns().get(range::RANGE).is_some_and(|column| column.name() == "range");
    let end = if has_ranges { range::END } else { NAMES.len() };
    let is_of_receiver =
        |column: &usize| *column < end || ["heading", "sd_heading"].contains(&row.columns()[*column].name());
    let columns = Vec::from_iter(row.filled_columns().filter(is_of_receiver));
    for &column in &columns {
        row.set(column, None);
    }
    !columns.is_empty()
}
