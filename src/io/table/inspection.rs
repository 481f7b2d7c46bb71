//! What a table's first row shows about columns whose titles did not.

use super::cells::is_value;
use super::matching::{CLOCK, DATE, HALF};
use super::{ColumnBinding, Context, Target, is_missing};
use crate::base::error::quoted;
use crate::model::{Column, ColumnRole, RowSource};

#[derive(Debug, Clone, Copy, PartialEq)]
enum Shape {
    Date,
    Clock,
    DateAndClock,
    HalfDay,
    Hemisphere,
    Number,
    Other,
}

fn shape(cell: &str) -> Shape {
    let figures = cell.split(|c: char| !c.is_ascii_digit()).filter(|run| !run.is_empty()).count();
    let is_date = |text: &str| {
        ["-", "/", "."].iter().any(|mark| text.matches(mark).count() == 2) && (6..=12).contains(&text.len())
    };
    match cell.split_once(':') {
        _ if ["AM", "PM"].iter().any(|half| half.eq_ignore_ascii_case(cell)) => Shape::HalfDay,
        _ if ["N", "E", "S", "W"].contains(&cell) => Shape::Hemisphere,
        _ if !is_value(cell) => Shape::Other,
        Some((hours, _)) if hours.parse::<u8>().is_ok_and(|hours| hours <= 24) => Shape::Clock,
        Some(_) if figures >= 4 => Shape::DateAndClock,
        None if figures >= 2 && is_date(cell) && !cell.starts_with('-') => Shape::Date,
        _ => Shape::Number,
    }
}

impl ColumnBinding {
    /// Takes in the columns that complete the time or a coordinate. Left out, they would falsify it without a word.
    pub(super) fn inspect(&mut self, context: &Context, cells: &[String]) {
        let shapes = Vec::from_iter(cells.iter().take(self.fields.len()).map(|cell| shape(cell)));
        let place_of =
            |it: &Self, target| it.fields.iter().take(shapes.len()).position(|field| field.target == target);
        // A geodetic datum is no date.
        if let Some(place) = place_of(self, Target::Part(DATE)).filter(|&it| {
            !cells[it].is_empty()
                && shapes[it] == Shape::Other
                && self.fields[it].title.eq_ignore_ascii_case("datum")
        }) {
            self.fields[place].target = Target::Ignored;
            self.renamed.retain(|it| !it.ends_with(" as date"));
            place_of(self, Target::Part(CLOCK)).inspect(|&place| self.fields[place].target = Target::Time);
        }
        let is_chosen = context.dialect.mappings.iter().any(|it| it.title.as_deref() == Some(""));
        for (place, &found) in shapes.iter().enumerate().filter(|_| !is_chosen) {
            let timed = Vec::from_iter((0..shapes.len()).filter(|&it| {
                found != Shape::Number
                    && found != Shape::Other
                    && matches!(self.fields[it].target, Target::Time | Target::Part(_))
            }));
            let lone =
                |wanted: Shape| timed.first().copied().filter(|&it| timed.len() == 1 && shapes[it] == wanted);
            let is_day = || {
                timed.len() == 3
                    && timed.iter().all(|&it| matches!(self.fields[it].target, Target::Part(1..=3)))
            };
            let coordinate = place.checked_sub(1).map(|before| self.fields[before].target);
            let (target, other) = match (found, coordinate) {
                _ if self.fields[place].target != Target::Ignored => continue,
                (Shape::Date | Shape::DateAndClock, _)
                    if place == 0 && self.fields[0].title.is_empty() && timed.is_empty() =>
                {
                    (Target::Time, None)
                }
                (Shape::Date, _) if lone(Shape::Clock).is_some() => (Target::Part(DATE), Some(CLOCK)),
                (Shape::Clock, _) if lone(Shape::Date).is_some() => (Target::Part(CLOCK), Some(DATE)),
                (Shape::Clock, _) if is_day() => (Target::Part(CLOCK), None),
                (Shape::HalfDay, _) if place_of(self, Target::Part(CLOCK)).is_some() => {
                    (Target::Part(HALF), None)
                }
                (Shape::HalfDay, _) if lone(Shape::Clock).or(lone(Shape::DateAndClock)).is_some() => {
                    (Target::Part(HALF), Some(CLOCK))
                }
                (Shape::Hemisphere, Some(Target::Column(j)))
                    if ["lat", "lon"].contains(&self.origin.columns[j].name()) =>
                {
                    (Target::Side(j), None)
                }
                _ => continue,
            };
            other.inspect(|&part| self.fields[timed[0]].target = Target::Part(part));
            self.fields[place].target = target;
            self.renamed.push(format!("{} as {}", quoted(&self.fields[place].title), self.name_of(target)));
        }
        if context.columns.is_none() {
            self.keep_words_as_text(cells, &shapes);
        }
    }

    /// Without a model, nothing else tells a column of notes from one of numbers.
    fn keep_words_as_text(&mut self, cells: &[String], shapes: &[Shape]) {
        let mut columns = self.origin.columns.to_vec();
        for ((field, cell), &shape) in self.fields.iter_mut().zip(cells).zip(shapes) {
            let is_text = shape != Shape::Number
                && !is_missing(cell)
                && cell.parse::<f64>().is_err()
                && !cell.starts_with('#');
            if let Target::Column(j) = field.target
                && is_text
                && columns[j].units.is_empty()
            {
                (columns[j], field.target) =
                    (Column::new(columns[j].name(), ColumnRole::Label), Target::Label(j));
            }
        }
        if columns[..] != self.origin.columns[..] {
            self.origin =
                RowSource::new(self.origin.name.clone(), columns.into(), self.origin.places.clone());
        }
    }
}
