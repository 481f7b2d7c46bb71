//! The [`ColumnBinding`]: which of an input's fields fills which of the model's columns, and in which unit.
//!
//! A binding is made once for each header, from the result of [`matching`](super::matching). Every input format
//! then creates its rows through it. It also checks that the model can work with the fields, and words the
//! notices that tell the user how they were understood.

use std::sync::Arc;

use super::date_number::DateNumber;
use super::fix_forms::with_other_forms;
use super::inferred_columns::infer_columns;
use super::matching::HeaderMatches;
use super::names::{FieldTitle, may_hold_time, normalize_name};
use super::{DateOrder, Dialect, ExpectedPace, FieldTarget, InputContext, InputPurpose};
use crate::base::columns::fix::{self, Fix};
use crate::base::error::{quoted, quoted_list, unknown_name_message};
use crate::base::measure::UnitConversion;
use crate::base::time::Time;
use crate::model::{Column, ColumnRole, Row, RowSource};
use crate::record::Input;

/// The number of warnings that one header may cause about fields that compete for a column.
const MAX_COMPETITOR_WARNINGS: usize = 4;
/// The number of warnings that are shown for one header.
const MAX_WARNINGS: usize = 8;

/// One of an input's fields, and how it is read.
#[derive(Debug, Clone)]
pub(crate) struct BoundField {
    pub target: FieldTarget,
    pub title: String,
    /// The conversion from the field's unit to the column's.
    pub factor: UnitConversion,
    /// For a column that has no unit, the unit that the field's title or cells name. All cells must agree on it.
    pub(super) unconverted_unit: Option<String>,
    /// Whether the field's unit is known, and not merely assumed to be the column's.
    pub(super) has_unit: bool,
    /// Whether the unit comes from the title or from the user. A row of units cannot override it then.
    pub(super) is_unit_fixed: bool,
    /// For a time, the form of date that its numbers have. Unless `has_unit` is set, the title only suggests it.
    pub(super) date_form: Option<DateNumber>,
    /// For a time, how quickly the rows are expected to follow each other.
    pub(super) pace: ExpectedPace,
    /// Whether the field holds variances, whose square roots `factor` converts to the column's unit.
    pub(super) is_variance: bool,
    /// Whether the title is not the target's own name, but another that usually means the same.
    pub(super) is_by_alias: bool,
}

/// The assignment of an input's fields to the model's columns.
#[derive(Debug)]
pub(crate) struct ColumnBinding {
    /// The source that the rows of this binding share.
    pub origin: Arc<RowSource>,
    /// The fields, in the input's order.
    pub fields: Vec<BoundField>,
    /// Messages about what may have been misunderstood.
    pub warnings: Vec<String>,
    /// Phrases such as `"Easting" as east`, for the fields that are not read under their own title.
    pub(super) interpretations: Vec<String>,
    /// Why the titles are unusable, if they are: a duplicate, a wrong unit, or a mapping to an unknown column.
    pub(super) error: Option<String>,
    /// The order of dates that a title or a row of units states, until the cell parser has been told.
    pub(super) date_order: Option<DateOrder>,
    /// The stream of rows that do not name one.
    default_stream: Option<Arc<str>>,
    /// The stream that a row named last. Consecutive rows of one stream share this allocation.
    last_stream: Option<Arc<str>>,
    purpose: InputPurpose,
}

impl ColumnBinding {
    /// Matches `titles` to the model's columns. Use [`check`](Self::check) to see whether the result is usable.
    pub(crate) fn new(context: &InputContext, titles: &[&str]) -> Self {
        let titles: Vec<FieldTitle<'_>> = titles.iter().map(|title| FieldTitle::new(title)).collect();
        let columns = context.columns.clone().unwrap_or_else(|| infer_columns(context, &titles));
        let is_converted = context.converts_fixes && matches!(context.purpose, InputPurpose::Log);
        let columns =
            is_converted.then(|| with_other_forms(context, &columns, &titles)).flatten().unwrap_or(columns);
        let header = HeaderMatches::new(context, &columns, &titles);

        let filled_columns = header.matches.iter().flatten().filter_map(|found| match found.target {
            FieldTarget::Column(column) => Some(columns[column].name()),
            _ => None,
        });
        let pace = context.pace.of_table(filled_columns);

        let mut places = vec![None; columns.len()];
        let mut fields = Vec::with_capacity(titles.len());
        for (index, (title, found)) in titles.iter().zip(&header.matches).enumerate() {
            let target = found.map_or(FieldTarget::Ignored, |found| found.target);
            if let FieldTarget::Column(column) | FieldTarget::Label(column) = target {
                places[column] = Some(index);
            }
            fields.push(BoundField {
                target,
                title: title.text.into(),
                factor: UnitConversion::One,
                unconverted_unit: None,
                has_unit: false,
                is_unit_fixed: false,
                date_form: None,
                pace,
                is_variance: false,
                is_by_alias: false,
            });
        }
        let error = if let Some(name) = header.unknown_column {
            let readable = columns.iter().filter(|column| column.role.is_read()).map(Column::name);
            Some(unknown_name_message("column", name, readable.chain(["time", "stream"])))
        } else {
            header.duplicate.map(|index| format!("there are two columns {}", quoted(titles[index].text)))
        };
        let mut binding = Self {
            origin: RowSource::new(context.name.clone(), columns, places),
            fields,
            warnings: Vec::new(),
            interpretations: Vec::new(),
            error,
            date_order: None,
            default_stream: context.stream.clone(),
            last_stream: None,
            purpose: context.purpose,
        };
        for (index, found) in header.matches.iter().enumerate() {
            if let Some(found) = found {
                binding.apply_match(index, found);
            }
        }
        binding.warn_of_unmatched(&header);
        binding
    }

    /// Binds the fields of a format that names them itself, so that the user's dialect does not apply.
    /// The error says why the model cannot use them.
    pub(crate) fn of_fixed_names(context: &InputContext, names: &[&str]) -> Result<Self, String> {
        let binding = Self::new(&InputContext { dialect: Dialect::default(), ..context.clone() }, names);
        binding.check()?;
        Ok(binding)
    }

    /// Binds a receiver's format. `has_column` says which of the values of a [`Fix`] the format can have.
    pub(crate) fn of_fixes(
        context: &InputContext,
        has_column: impl Fn(usize) -> bool,
    ) -> Result<Self, String> {
        let all = fix::NAMES.into_iter().chain(["heading"]).enumerate();
        let names: Vec<&str> = all.map(|(index, name)| if has_column(index) { name } else { "" }).collect();
        Self::of_fixed_names(context, &names)
    }

    /// Warns of fields that lost a column to another field, and of mappings whose title is missing or taken.
    fn warn_of_unmatched(&mut self, header: &HeaderMatches<'_>) {
        let unread_competitors =
            header.competitors.iter().filter(|(index, _)| header.matches[*index].is_none());
        for &(index, target) in unread_competitors.take(MAX_COMPETITOR_WARNINGS) {
            let name = self.name_of(target);
            let title = quoted(&self.fields[index].title);
            self.warnings
                .push(format!("{title} may be {name} too, but is not read; --column {name}=TITLE chooses"));
        }
        // Two mappings can reach one field by different spellings of its title.
        for &(index, target) in &header.mapped_twice {
            let (title, name) = (quoted(&self.fields[index].title), self.name_of(target));
            self.warnings.push(format!("{title} is mapped to two names, and is not read as {name}"));
        }
        // With several inputs, a mapping often applies to only one. A missing title is suspicious only if some
        // field is left unread, or if another field fills the mapped column.
        let has_unread = self.unread_titles().next().is_some();
        for &(target, title) in &header.missing_titles {
            if has_unread || self.fields.iter().any(|field| field.target == target) {
                let name = self.name_of(target);
                self.warnings.push(format!("it has no column {}, which is given for {name}", quoted(title)));
            }
        }
    }

    /// Returns the name of a target, for a message.
    pub(super) fn name_of(&self, target: FieldTarget) -> &str {
        match target {
            FieldTarget::Column(column) | FieldTarget::Label(column) => self.origin.columns[column].name(),
            FieldTarget::Hemisphere(_) => "a hemisphere",
            FieldTarget::TimePart(part) => part.name(),
            FieldTarget::Stream => "stream",
            FieldTarget::Time | FieldTarget::Ignored => "time",
        }
    }

    /// Returns each of the model's columns, and whether the input has it.
    fn columns(&self) -> impl Iterator<Item = (&Column, bool)> {
        self.origin.columns.iter().zip(self.origin.places.iter().map(Option::is_some))
    }

    /// Returns whether any field holds the time or a part of it.
    pub(crate) fn has_time(&self) -> bool {
        self.fields.iter().any(|field| field.target.is_time())
    }

    /// Returns the number of fields that are read.
    pub(crate) fn read_count(&self) -> usize {
        self.fields.iter().filter(|field| field.target != FieldTarget::Ignored).count()
    }

    pub(crate) fn titles(&self) -> impl Iterator<Item = &str> {
        self.fields.iter().map(|field| &*field.title)
    }

    /// Returns the titles of the fields that are not read, apart from empty ones.
    pub(crate) fn unread_titles(&self) -> impl Iterator<Item = &str> {
        let unread = self.fields.iter().filter(|field| field.target == FieldTarget::Ignored);
        unread.map(|field| &*field.title).filter(|title| !title.is_empty())
    }

    /// Returns whether the input has at least one column that makes it useful for its [`InputPurpose`].
    pub(crate) fn has_usable_column(&self) -> bool {
        match self.purpose {
            InputPurpose::Log => {
                self.columns().any(|(column, is_present)| column.is_measured() && is_present)
            }
            InputPurpose::Plan => self.read_count() > 0,
            InputPurpose::List(_) => self.origin.places[0].is_some(),
        }
    }

    /// Returns the names of the model's observed columns that the input lacks.
    pub(crate) fn missing_observed_columns(&self) -> impl Iterator<Item = &str> {
        self.columns()
            .filter(|(column, is_present)| column.is_measured() && !is_present)
            .map(|(column, _)| column.name())
    }

    /// Checks only that the titles are consistent, whichever columns are missing.
    pub(crate) fn check_titles(&self) -> Result<(), String> {
        self.error.clone().map_or(Ok(()), Err)
    }

    /// Checks that the model can work with these fields. The error is the cause, for a message.
    pub(crate) fn check(&self) -> Result<(), String> {
        self.check_titles()?;
        let titles = || quoted_list(self.titles().filter(|title| !title.is_empty()));
        let readable = self.origin.columns.iter().filter(|column| column.role.is_read()).map(Column::name);
        let (verb, wanted) = match self.purpose {
            InputPurpose::List(validate) => return validate(self),
            InputPurpose::Plan => ("reads", quoted_list(readable)),
            InputPurpose::Log => ("observes", quoted_list(self.missing_observed_columns())),
        };
        if !self.has_usable_column() {
            return Err(format!(
                "it has {}, but the model {verb} {wanted}; map the columns with --column NAME=TITLE, or choose another model",
                titles()
            ));
        }
        for (column, _) in self.columns().filter(|(_, is_present)| *is_present) {
            if let Some(&missing) = column.needs.iter().find(|&&needed| self.origin.places[needed].is_none())
            {
                let missing = self.origin.columns[missing].name();
                return Err(format!(
                    "for {} the model needs a column {}, but there are only {}; name it with --column {missing}=TITLE",
                    quoted(column.name()),
                    quoted(missing),
                    titles()
                ));
            }
        }
        Ok(())
    }

    /// Returns the messages that tell the user how the titles were understood, and what may be wrong with them.
    pub(crate) fn notices(&self) -> Vec<String> {
        let mut notices = Vec::new();
        // The validator of a list has refused every header that may be misunderstood.
        if let InputPurpose::List(_) = self.purpose {
            return notices;
        }
        if !self.interpretations.is_empty() {
            notices.push(format!("reading {}", self.interpretations.join(", ")));
        }
        notices.extend(self.unread_notice());
        notices.extend(self.warnings.iter().take(MAX_WARNINGS).cloned());
        notices.extend(self.sd_unit_warning());
        notices
    }

    /// Lists the fields that are not read, if one of them may be a misnamed time or observation.
    fn unread_notice(&self) -> Option<String> {
        self.unread_titles().next()?;
        // The rows of a survey need no time. Only a survey's model has columns for types of observation.
        let is_survey = self.columns().any(|(column, _)| column.role == ColumnRole::ObservationType);
        let lacks_time = !self.has_time() && !is_survey;
        let is_suspicious = lacks_time
            || self.missing_observed_columns().next().is_some()
            || self.unread_titles().any(|title| may_hold_time(&normalize_name(title)));
        let consequence = if lacks_time {
            "; with no \"time\" column, each row is an epoch one second after the last; \
             --column time=TITLE names the time"
        } else {
            ""
        };
        is_suspicious
            .then(|| format!("the model does not read {}{consequence}", quoted_list(self.unread_titles())))
    }

    /// Returns a row without values, in the default stream, for the input's line `line`.
    #[inline(always)]
    pub(crate) fn empty_row(&self, line: u64) -> Row {
        let mut row = Row::empty(&self.origin, line);
        row.stream.clone_from(&self.default_stream);
        row
    }

    /// Appends an [empty row](Self::empty_row) to `out`, and returns it. It is built in place, because a row is large
    /// to move.
    #[inline(always)]
    pub(crate) fn push_empty_row<'a>(&self, line: u64, out: &'a mut Vec<Input>) -> &'a mut Row {
        out.extend(std::iter::once_with(|| Input::Row(Row::without_cells(&self.origin, line))));
        let Some(Input::Row(row)) = out.last_mut() else { unreachable!("a row has just been pushed") };
        row.add_empty_cells();
        row.stream.clone_from(&self.default_stream);
        row
    }

    /// Returns the row for a fix. The binding must come from [`of_fixes`](Self::of_fixes).
    pub(crate) fn row_of_fix(&self, time: Time, fix: &Fix, line: u64) -> Row {
        let mut row = self.empty_row(line);
        row.time = Some(time);
        for (field, &value) in self.fields.iter().zip(fix) {
            if let FieldTarget::Column(column) = field.target {
                row.set(column, value);
            }
        }
        row
    }

    /// Puts `row` into the stream called `name`, unless the name is empty.
    pub(crate) fn set_stream(&mut self, row: &mut Row, name: &str) {
        if name.is_empty() {
            return;
        }
        if self.last_stream.as_deref() != Some(name) {
            self.last_stream = Some(name.into());
        }
        row.stream.clone_from(&self.last_stream);
    }
}
