//! Refines a [`ColumnBinding`] by the cells of the table's first row, where the titles did not say enough.
//!
//! A field with an unknown title may hold the date for a time of day, `AM` or `PM`, or the hemisphere of a
//! coordinate. Ignoring such a field would silently falsify the time or the coordinate.

use super::cells::looks_numeric;
use super::matching::TimePart;
use super::{ColumnBinding, FieldTarget, InputContext, is_missing};
use crate::base::error::quoted;
use crate::model::{Column, ColumnRole, RowSource};

/// What a cell looks like.
#[derive(Debug, Clone, Copy, PartialEq)]
enum CellKind {
    Date,
    /// A time of day.
    Clock,
    DateAndClock,
    /// `AM` or `PM`.
    Meridiem,
    /// `N`, `E`, `S` or `W`.
    Hemisphere,
    Number,
    Other,
}

impl CellKind {
    fn of(cell: &str) -> Self {
        let digit_groups =
            cell.split(|c: char| !c.is_ascii_digit()).filter(|group| !group.is_empty()).count();
        let has_date_form = ["-", "/", "."].iter().any(|mark| cell.matches(mark).count() == 2)
            && (6..=12).contains(&cell.len())
            && !cell.starts_with('-');
        match cell.split_once(':') {
            _ if ["AM", "PM"].iter().any(|word| word.eq_ignore_ascii_case(cell)) => Self::Meridiem,
            _ if ["N", "E", "S", "W"].contains(&cell) => Self::Hemisphere,
            _ if !looks_numeric(cell) => Self::Other,
            Some((hours, _)) if hours.parse::<u8>().is_ok_and(|hours| hours <= 24) => Self::Clock,
            Some(_) if digit_groups >= 4 => Self::DateAndClock,
            None if digit_groups >= 2 && has_date_form => Self::Date,
            _ => Self::Number,
        }
    }
}

impl ColumnBinding {
    /// Refines the binding by the `cells` of the first row.
    pub(super) fn refine_by_first_row(&mut self, context: &InputContext, cells: &[String]) {
        let kinds: Vec<CellKind> =
            cells.iter().take(self.fields.len()).map(|cell| CellKind::of(cell)).collect();
        self.ignore_geodetic_datum(cells, &kinds);
        // A user who has excluded a column has chosen what is read, and no field is added against that.
        let has_exclusions =
            context.dialect.mappings.iter().any(|mapping| mapping.title.as_deref() == Some(""));
        if !has_exclusions {
            for field in 0..kinds.len() {
                if self.fields[field].target == FieldTarget::Ignored
                    && let Some(target) = self.infer_target(field, &kinds)
                {
                    self.fields[field].target = target;
                    let title = quoted(&self.fields[field].title);
                    self.interpretations.push(format!("{title} as {}", self.name_of(target)));
                }
            }
        }
        if context.columns.is_none() {
            self.turn_text_columns_into_labels(cells, &kinds);
        }
    }

    /// Returns the index of the field that holds `part`, among the first `count` fields.
    fn field_of(&self, part: TimePart, count: usize) -> Option<usize> {
        self.fields.iter().take(count).position(|field| field.target == FieldTarget::TimePart(part))
    }

    /// Stops reading a field called `datum` if it holds a word: it is then a geodetic datum, not a German date.
    fn ignore_geodetic_datum(&mut self, cells: &[String], kinds: &[CellKind]) {
        if let Some(date) = self.field_of(TimePart::Date, kinds.len())
            && !cells[date].is_empty()
            && kinds[date] == CellKind::Other
            && self.fields[date].title.eq_ignore_ascii_case("datum")
        {
            self.fields[date].target = FieldTarget::Ignored;
            self.interpretations.retain(|phrase| !phrase.ends_with(" as date"));
            if let Some(clock) = self.field_of(TimePart::Clock, kinds.len()) {
                self.fields[clock].target = FieldTarget::Time;
            }
        }
    }

    /// Returns the target of an unread field if its cell completes the time or a coordinate. If it completes the
    /// only time field, that field becomes the other part of the time.
    fn infer_target(&mut self, field: usize, kinds: &[CellKind]) -> Option<FieldTarget> {
        match kinds[field] {
            CellKind::Number | CellKind::Other => return None,
            CellKind::Hemisphere => {
                let FieldTarget::Column(column) = self.fields[field.checked_sub(1)?].target else {
                    return None;
                };
                let is_coordinate = ["lat", "lon"].contains(&self.origin.columns[column].name());
                return is_coordinate.then_some(FieldTarget::Hemisphere(column));
            }
            _ => {}
        }
        let time_fields: Vec<usize> =
            (0..kinds.len()).filter(|&index| self.fields[index].target.is_time()).collect();
        let only_time_kind = if let [only] = time_fields[..] { Some(kinds[only]) } else { None };
        let year_month_day = TimePart::YEAR_MONTH_DAY.map(FieldTarget::TimePart);
        let has_only_year_month_day = time_fields.len() == 3
            && time_fields.iter().all(|&index| year_month_day.contains(&self.fields[index].target));
        // Data frames are saved with their index, often the time, in an untitled first field.
        let may_be_index = field == 0 && self.fields[0].title.is_empty() && time_fields.is_empty();

        let (part, other_part) = match (kinds[field], only_time_kind) {
            (CellKind::Date | CellKind::DateAndClock, _) if may_be_index => return Some(FieldTarget::Time),
            (CellKind::Date, Some(CellKind::Clock)) => (TimePart::Date, Some(TimePart::Clock)),
            (CellKind::Clock, Some(CellKind::Date)) => (TimePart::Clock, Some(TimePart::Date)),
            (CellKind::Clock, _) if has_only_year_month_day => (TimePart::Clock, None),
            (CellKind::Meridiem, _) if self.field_of(TimePart::Clock, kinds.len()).is_some() => {
                (TimePart::Meridiem, None)
            }
            (CellKind::Meridiem, Some(CellKind::Clock | CellKind::DateAndClock)) => {
                (TimePart::Meridiem, Some(TimePart::Clock))
            }
            _ => return None,
        };
        if let Some(other_part) = other_part {
            self.fields[time_fields[0]].target = FieldTarget::TimePart(other_part);
        }
        Some(FieldTarget::TimePart(part))
    }

    /// Makes a label of each inferred column whose first cell is text. Without a model, nothing else
    /// distinguishes a column of notes from one of numbers.
    fn turn_text_columns_into_labels(&mut self, cells: &[String], kinds: &[CellKind]) {
        let mut columns = self.origin.columns.to_vec();
        for ((field, cell), &kind) in self.fields.iter_mut().zip(cells).zip(kinds) {
            // A cell that begins with `#` is a spreadsheet's error value, in a column of numbers.
            let is_text = kind != CellKind::Number
                && !is_missing(cell)
                && cell.parse::<f64>().is_err()
                && !cell.starts_with('#');
            if let FieldTarget::Column(column) = field.target
                && is_text
                && columns[column].units.is_empty()
            {
                columns[column] = Column::new(columns[column].name(), ColumnRole::Label);
                field.target = FieldTarget::Label(column);
            }
        }
        if columns[..] != self.origin.columns[..] {
            self.origin =
                RowSource::new(self.origin.name.clone(), columns.into(), self.origin.places.clone());
        }
    }
}
