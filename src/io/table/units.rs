//! What titles, rows of units and the user say about a column's unit.

use super::binding::Field;
use super::dialect::Stated;
use super::fields::Split;
use super::matching::Match;
use super::names::normalize_name;
use super::{ColumnBinding, DateOrder, Target};
use crate::base::error::quoted;
use crate::base::measure::{Factor, Measure};
use crate::base::text::decode;

/// Notes on a title that change nothing, by their keys.
const PLAIN_NOTES: [&str; 8] = ["utc", "gmt", "z", "iso", "iso8601", "wgs84", "ellipsoidal", "ts"];

impl ColumnBinding {
    fn units_of(&self, target: Target) -> Option<&[Measure]> {
        match target {
            Target::Column(j) => Some(&self.origin.columns[j].units),
            Target::Time | Target::Part(_) => Some(&[Measure::SECOND]),
            _ => None,
        }
    }

    pub(super) fn adopt(&mut self, place: usize, found: &Match<'_>) {
        let (title, units) = (&self.fields[place].title, self.units_of(found.target));
        let renamed =
            found.is_by_alias().then(|| format!("{} as {}", quoted(title), self.name_of(found.target)));
        let titled = found.note.and_then(Measure::named).zip(units.filter(|units| !units.is_empty()));
        let factor = match found.stated {
            None => None,
            Some(Stated::Unit(unit)) => Some(units.and_then(|units| unit.factor_to(units))),
            // A change of sign says nothing of the unit.
            Some(Stated::Factor(Factor::Other(-1.0))) if titled.is_some() => Some(
                titled
                    .and_then(|(unit, units)| unit.factor_to(units))
                    .map(|it| Factor::Other(-it.apply(1.0))),
            ),
            Some(Stated::Factor(factor)) => Some(units.map(|_| factor)),
            Some(Stated::Serial) => Some((found.target == Target::Time).then_some(Factor::One)),
        };
        self.renamed.extend(renamed);
        match factor {
            Some(factor) => self.convert(place, factor),
            None => found.note.into_iter().for_each(|note| self.note_unit(place, note)),
        }
        let field = &mut self.fields[place];
        (field.is_stated, field.is_serial) = (field.has_unit, found.stated == Some(Stated::Serial));
        if matches!(found.target, Target::Time | Target::Part(_)) {
            self.note_scale(place);
        }
    }

    /// A title may name a zone or a scale, which is said in another way here.
    fn note_scale(&mut self, place: usize) {
        let title = self.fields[place].title.to_ascii_uppercase().replace(' ', "");
        let advice = if ["GMT+", "GMT-", "UTC+", "UTC-", "LOCAL"].iter().any(|zone| title.contains(zone)) {
            "a shift, such as @-3600 for UTC+1"
        } else if title.contains("GPS") {
            "its scale, such as @gps"
        } else {
            return;
        };
        let title = quoted(&self.fields[place].title);
        self.warnings
            .push(format!("column {title}: dates count as UTC, unless the input is followed by {advice}"));
    }

    fn convert(&mut self, place: usize, factor: Option<Factor>) {
        let Field { target, title, .. } = &self.fields[place];
        if factor.is_none() && self.fault.is_none() {
            self.fault = Some(format!(
                "the unit of {} is none that {} can have",
                quoted(title),
                self.name_of(*target)
            ));
        } else if factor != Some(Factor::One) && self.units_of(*target).is_some_and(|units| units.len() > 1) {
            self.warnings.push(format!(
                "column {}: all rows are converted alike, so they must all be lengths or all angles",
                quoted(title)
            ));
        }
        (self.fields[place].factor, self.fields[place].has_unit) = (factor.unwrap_or(Factor::One), true);
    }

    /// Takes up what a title or a row of units says. A column without a unit is read as it stands.
    fn note_unit(&mut self, place: usize, note: &str) {
        let Field { target, title, is_stated: false, .. } = &self.fields[place] else { return };
        let (key, is_time) = (normalize_name(note), matches!(target, Target::Time | Target::Part(_)));
        let is_date = is_time && key.contains("yy") && key.contains('d');
        let is_plain = note.trim_matches('-').is_empty()
            || PLAIN_NOTES.contains(&&*key)
            || (is_time && note.to_lowercase().contains("h:m"));
        match (self.units_of(*target), Measure::named(note)) {
            (None, _) => {}
            (Some([]), unit) => {
                let renamed = unit.map(|_| format!("{} as it stands, in {note}", quoted(title)));
                self.renamed.extend(renamed);
                self.fields[place].note = Some(note.into());
            }
            (Some(units), Some(unit)) => self.convert(place, unit.factor_to(units)),
            _ if is_date => {
                let orders =
                    [('d', DateOrder::DayFirst), ('m', DateOrder::MonthFirst), ('y', DateOrder::YearFirst)];
                self.order = orders.into_iter().find(|order| key.starts_with(order.0)).map(|order| order.1);
            }
            _ if is_plain => {}
            _ => self.warnings.push(format!(
                "column {}: {} is no unit that is known, and is passed over",
                quoted(title),
                quoted(note)
            )),
        }
    }

    /// Takes up a row of units, if the line is one. Otherwise it returns its cells in the columns that are read.
    pub(super) fn take_units(&mut self, split: &Split, line: &[u8]) -> Result<(), Vec<String>> {
        let mut notes = Vec::new();
        let _ = split.each(line, true, |text| {
            notes.push(decode(text).trim_matches(['(', ')', '[', ']', ' ']).to_owned())
        });
        let is_whole = self.fields.iter().skip(notes.len()).all(|field| field.target == Target::Ignored);
        let read = notes
            .into_iter()
            .enumerate()
            .filter(|it| self.fields.get(it.0).is_some_and(|it| it.target != Target::Ignored));
        let read = Vec::from_iter(read);
        let is_word = |note: &str| !super::cells::is_value(note) && note.split(' ').count() < 4;
        if !is_whole
            || !read.iter().all(|it| is_word(&it.1))
            || !read.iter().any(|it| Measure::named(&it.1).is_some())
        {
            return Err(read.into_iter().map(|it| it.1).collect());
        }
        read.iter().for_each(|(place, note)| self.note_unit(*place, note));
        Ok(())
    }

    /// A warning on an sd that names no unit beside a value that is converted.
    pub(super) fn lone_unit(&self) -> Option<String> {
        let is_sd_of = |sd: &Field, value: &Field| {
            !sd.has_unit && self.name_of(sd.target).strip_prefix("sd_") == Some(self.name_of(value.target))
        };
        let converted = self.fields.iter().filter(|it| matches!(it.factor, Factor::PowerOfTen(_))).take(100);
        let (sd, value) = converted
            .filter_map(|value| Some((self.fields.iter().find(|sd| is_sd_of(sd, value))?, value)))
            .next()?;
        let name = self.name_of(sd.target);
        Some(format!(
            "{} is converted, but {} names no unit; if it has the same, give --column {name}:UNIT",
            quoted(&value.title),
            quoted(&sd.title)
        ))
    }
}
