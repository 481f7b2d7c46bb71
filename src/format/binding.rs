//! Which of an input's fields fill which of the model's columns.

use std::sync::Arc;

use crate::engine::Input;
use crate::equation::fix::{self, Fix};
use crate::equation::{Column, IMU_NAMES, Origin, Role, Row, Time, range};
use crate::error::{listed, quoted};
use crate::record::{Event, EventKind};

/// Bytes. Each stream's name is kept for the whole run.
pub(crate) const LONGEST_STREAM_NAME: usize = 256;

/// What all readers of one input share.
#[derive(Debug, Clone)]
pub(super) struct Context {
    pub name: Arc<str>,
    /// The model's columns; `None` to take the input's own.
    pub columns: Option<Arc<[Column]>>,
    /// The stream of rows that name none.
    pub stream: Option<Arc<str>>,
    /// Whether it is a plan, which needs no column of observed values.
    pub is_plan: bool,
}

impl Context {
    pub(super) fn bad_row(&self, line: u64, cause: &str) -> Input {
        let event = Event::new(EventKind::BadInput, format!("{cause}; row skipped"));
        Input::Event(Box::new(Event {
            source: Some(self.name.clone()),
            line: Some(line),
            stream: self.stream.clone(),
            ..event
        }))
    }

    pub(super) fn notice(&self, remark: &str) -> Input {
        Input::Notice(format!("{}: {remark}", self.name))
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Target {
    Time,
    Stream,
    Column(usize),
    Label(usize),
    Ignored,
}

#[derive(Debug)]
pub(super) struct Binding {
    pub origin: Arc<Origin>,
    /// For each field of the input.
    pub targets: Vec<Target>,
    stream: Option<Arc<str>>,
    /// The stream that the last row named, so that a run of rows shares one name.
    named: Option<Arc<str>>,
    is_plan: bool,
}

impl Binding {
    /// Names match exactly, or else without regard to case.
    pub(super) fn new(context: &Context, names: &[&str]) -> Self {
        let columns = context.columns.clone().unwrap_or_else(|| own_columns(names));
        let target = |name: &&str| {
            let exact = columns.iter().position(|column| column.name() == *name);
            let alike = || {
                columns
                    .iter()
                    .position(|column| same_letters(column.name(), name) && !names.contains(&column.name()))
            };
            match exact.or_else(alike).filter(|&column| columns[column].role.is_read()) {
                Some(column) if columns[column].role == Role::Label => Target::Label(column),
                Some(column) => Target::Column(column),
                None if name.eq_ignore_ascii_case("time") => Target::Time,
                None if name.eq_ignore_ascii_case("stream") => Target::Stream,
                None => Target::Ignored,
            }
        };
        let targets: Vec<Target> = names.iter().map(target).collect();
        let places = (0..columns.len())
            .map(|i| targets.iter().position(|target| [Target::Column(i), Target::Label(i)].contains(target)))
            .collect();
        let origin = Origin::new(context.name.clone(), columns, places);
        Self { origin, targets, stream: context.stream.clone(), named: None, is_plan: context.is_plan }
    }

    /// For a receiver's format, whose fixes may have the columns that `has` names.
    pub(super) fn of_fixes(context: &Context, has: impl Fn(usize) -> bool) -> Result<Self, String> {
        let names: Vec<&str> = fix::NAMES
            .into_iter()
            .chain(["heading"])
            .enumerate()
            .map(|(i, name)| if has(i) { name } else { "" })
            .collect();
        let binding = Self::new(context, &names);
        binding.check(&names).map(|()| binding)
    }

    fn columns(&self) -> impl Iterator<Item = (&Column, bool)> {
        self.origin.columns.iter().zip(self.origin.places.iter().map(Option::is_some))
    }

    pub(super) fn has_time(&self) -> bool {
        self.targets.contains(&Target::Time)
    }

    pub(super) fn observes(&self) -> bool {
        if self.is_plan {
            return self.targets.iter().any(|&target| target != Target::Ignored);
        }
        self.columns().any(|(column, present)| column.is_measured() && present)
    }

    /// The model's observed columns that the input lacks.
    pub(super) fn absent(&self) -> impl Iterator<Item = &str> {
        self.columns()
            .filter(|(column, present)| column.is_measured() && !present)
            .map(|(column, _)| column.name())
    }

    /// Whether the model can work with these fields, and if not, why.
    pub(super) fn check(&self, names: &[&str]) -> Result<(), String> {
        let has = || listed(names.iter().filter(|name| !name.is_empty()));
        if !self.observes() {
            let read = self.origin.columns.iter().filter(|column| column.role.is_read()).map(Column::name);
            let (verb, wanted) =
                if self.is_plan { ("reads", listed(read)) } else { ("observes", listed(self.absent())) };
            return Err(format!(
                "it has {}, but the model {verb} {wanted}; rename the columns, or choose another model",
                has()
            ));
        }
        for (column, _) in self.columns().filter(|(_, present)| *present) {
            if let Some(&other) = column.needs.iter().find(|&&other| self.origin.places[other].is_none()) {
                let (column, other) = (quoted(column.name()), quoted(self.origin.columns[other].name()));
                return Err(format!(
                    "for {column} the model needs a column {other}, but there are only {}; is a name misspelt?",
                    has()
                ));
            }
        }
        let is_twice =
            |&i: &usize| self.targets[i] != Target::Ignored && self.targets[..i].contains(&self.targets[i]);
        (0..names.len())
            .find(is_twice)
            .map_or(Ok(()), |i| Err(format!("there are two columns {}", quoted(names[i]))))
    }

    /// A warning on fields that are not read, where one may be a misnamed time or observation.
    pub(super) fn remark(&self, names: &[&str]) -> Option<String> {
        // The rows of a survey need no time.
        let has_time = self.has_time() || self.columns().any(|(column, _)| column.role == Role::Typed);
        let fields = names.iter().zip(&self.targets);
        let ignored: Vec<_> = fields
            .filter(|(name, target)| **target == Target::Ignored && !name.is_empty())
            .map(|field| field.0)
            .collect();
        let untimed = "; with no \"time\" column, each row is an epoch one second after the last";
        (!ignored.is_empty() && (!has_time || self.absent().next().is_some())).then(|| {
            format!("the model does not read {}{}", listed(ignored), if has_time { "" } else { untimed })
        })
    }

    #[inline(always)]
    pub(super) fn row(&self, line: u64) -> Row {
        let mut row = Row::empty(&self.origin, line);
        row.stream.clone_from(&self.stream);
        row
    }

    pub(super) fn row_of_fix(&self, time: Time, fix: &Fix, line: u64) -> Input {
        let mut row = self.row(line);
        row.time = Some(time);
        for (target, &value) in self.targets.iter().zip(fix) {
            if let &Target::Column(column) = target {
                row.set(column, value);
            }
        }
        Input::Row(row)
    }

    pub(super) fn name_stream(&mut self, row: &mut Row, name: &str) -> Result<(), String> {
        if name.len() > LONGEST_STREAM_NAME {
            return Err(format!("column \"stream\": a name has at most {LONGEST_STREAM_NAME} bytes"));
        }
        if !name.is_empty() {
            self.named.take_if(|last| **last != *name);
            row.stream = Some(self.named.get_or_insert_with(|| name.into()).clone());
        }
        Ok(())
    }
}

fn same_letters(a: &str, b: &str) -> bool {
    a.chars().flat_map(char::to_lowercase).eq(b.chars().flat_map(char::to_lowercase))
}

/// With no model: the columns of a fix or a pseudorange, or else all those of a table that has a time.
fn own_columns(names: &[&str]) -> Arc<[Column]> {
    const MOST: usize = 1000;
    let has = |wanted: &str| names.iter().any(|name| name.eq_ignore_ascii_case(wanted));
    if has("lat") || (has("east") && has("north")) || (has("range") && has("sat")) || !has("time") {
        let ranges = range::columns(false).filter(|_| has("range") && has("sat"));
        let imu = IMU_NAMES.into_iter().filter(|name| has(name) && has("time")).map(Column::exact);
        return fix::columns().chain(ranges).chain(imu).collect();
    }
    let is_value =
        |name: &&&str| !["", "time", "stream"].iter().any(|other| name.eq_ignore_ascii_case(other));
    names.iter().filter(is_value).take(MOST).map(|name| Column::observed(name).degrees()).collect()
}
