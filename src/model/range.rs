//! The columns of a pseudorange. They follow those of a [fix](crate::model::fix).

use crate::model::{Column, ColumnRole, fix};

pub(crate) const SAT: usize = fix::NAMES.len();
pub(crate) const SYSTEM: usize = SAT + 1;
/// The first of x, y and z.
pub(crate) const PLACE: usize = SAT + 2;
pub(crate) const RANGE: usize = SAT + 5;
pub(crate) const SD: usize = SAT + 6;
/// The first column after them.
pub(crate) const END: usize = SAT + 7;

/// With `one_sided`, ranges that are too long are suspected first.
pub(crate) fn columns(one_sided: bool) -> impl Iterator<Item = Column> {
    let mut range = Column::observed("range").unit("m").needs(PLACE).needs(PLACE + 1).needs(PLACE + 2);
    (range.named_by, range.errs_long) = (Some(SAT), one_sided);
    let labels = ["sat", "system"].map(|name| Column::new(name, ColumnRole::Label));
    let length = |name| Column::exact(name).unit("m");
    labels.into_iter().chain(["x", "y", "z"].map(length)).chain([range, length("sd")])
}
