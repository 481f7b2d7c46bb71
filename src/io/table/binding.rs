//! Which of an input's fields fill which of the model's columns, and in which unit they come.

use std::sync::Arc;

use super::matching::{Match, Matching, PARTS};
use super::names::{Title, may_hold_time, normalize_name};
use super::own_columns::own_columns;
use super::{Context, DateOrder, Purpose, Target};
use crate::base::error::{listed, no_such, quoted};
use crate::base::measure::Factor;
use crate::base::time::Time;
use crate::model::fix::{self, Fix};
use crate::model::{Column, ColumnRole, Row, RowSource};

#[derive(Debug, Clone)]
pub(crate) struct Field {
    pub target: Target,
    pub title: String,
    /// From its unit to the column's.
    pub factor: Factor,
    /// The unit that its title or its cells have named.
    pub(super) note: Option<String>,
    /// Whether its unit is known, and not only taken to be the column's.
    pub(super) has_unit: bool,
    /// Whether its title or the user has said so, whom no row of units overrules.
    pub(super) is_stated: bool,
    /// Whether it counts a spreadsheet's days.
    pub(super) is_serial: bool,
}

#[derive(Debug)]
pub(crate) struct ColumnBinding {
    pub origin: Arc<RowSource>,
    pub fields: Vec<Field>,
    /// What may have been misunderstood.
    pub warnings: Vec<String>,
    /// The fields that are read under another name.
    pub(super) renamed: Vec<String>,
    pub(super) fault: Option<String>,
    /// The order of dates that a title states.
    pub(super) order: Option<DateOrder>,
    stream: Option<Arc<str>>,
    /// The stream that the last row named, so that a run of rows shares one name.
    named: Option<Arc<str>>,
    purpose: Purpose,
}

impl ColumnBinding {
    pub(crate) fn new(context: &Context, titles: &[&str]) -> Self {
        let titles = Vec::from_iter(titles.iter().map(|title| Title::new(title)));
        let columns = context.columns.clone().unwrap_or_else(|| own_columns(context, &titles));
        let Matching { matches, twice, rivals, unknown, absent } = Matching::new(context, &columns, &titles);
        let mut places = vec![None; columns.len()];
        let field = |(place, (title, found)): (usize, (&Title<'_>, &Option<Match<'_>>))| {
            let target = found.map_or(Target::Ignored, |found| found.target);
            if let Target::Column(j) | Target::Label(j) = target {
                places[j] = Some(place);
            }
            Field {
                target,
                title: title.text.into(),
                factor: Factor::One,
                note: None,
                has_unit: false,
                is_stated: false,
                is_serial: false,
            }
        };
        let fields = titles.iter().zip(&matches).enumerate().map(field).collect();
        let readable = columns.iter().filter(|column| column.role.is_read()).map(Column::name);
        let unknown = unknown.map(|name| no_such("column", name, readable.chain(["time", "stream"])));
        let mut binding = Self {
            origin: RowSource::new(context.name.clone(), columns.clone(), places),
            fields,
            warnings: Vec::new(),
            renamed: Vec::new(),
            fault: unknown
                .or(twice.map(|place| format!("there are two columns {}", quoted(titles[place].text)))),
            order: None,
            stream: context.stream.clone(),
            named: None,
            purpose: context.purpose,
        };
        for (place, found) in matches.iter().enumerate() {
            found.inspect(|found| binding.adopt(place, found));
        }
        for (place, target) in rivals.into_iter().filter(|rival| matches[rival.0].is_none()).take(4) {
            let name = binding.name_of(target);
            binding.warnings.push(format!(
                "{} may be {name} too, but is not read; --column {name}=TITLE chooses",
                quoted(titles[place].text)
            ));
        }
        // With several inputs, it is usual that only one has it.
        let has_unread = binding.unread_titles().next().is_some();
        for (target, title) in absent {
            if has_unread || binding.fields.iter().any(|field| field.target == target) {
                binding.warnings.push(format!(
                    "it has no column {}, which is given for {}",
                    quoted(title),
                    binding.name_of(target)
                ));
            }
        }
        binding
    }

    pub(super) fn name_of(&self, target: Target) -> &str {
        match target {
            Target::Column(j) | Target::Label(j) => self.origin.columns[j].name(),
            Target::Side(_) => "a hemisphere",
            Target::Part(k) => PARTS[k],
            Target::Stream => "stream",
            Target::Time | Target::Ignored => "time",
        }
    }

    /// For a receiver's format, whose fixes may have the columns that `has` names.
    pub(crate) fn of_fixes(context: &Context, has: impl Fn(usize) -> bool) -> Result<Self, String> {
        let names = fix::NAMES.into_iter().chain(["heading"]).enumerate();
        let names = Vec::from_iter(names.map(|(i, name)| if has(i) { name } else { "" }));
        let binding = Self::new(&Context { dialect: Default::default(), ..context.clone() }, &names);
        binding.check().map(|()| binding)
    }

    fn columns(&self) -> impl Iterator<Item = (&Column, bool)> {
        self.origin.columns.iter().zip(self.origin.places.iter().map(Option::is_some))
    }

    pub(crate) fn has_time(&self) -> bool {
        self.fields.iter().any(|field| matches!(field.target, Target::Time | Target::Part(_)))
    }

    /// The number of fields that are read.
    pub(crate) fn known(&self) -> usize {
        self.fields.iter().filter(|field| field.target != Target::Ignored).count()
    }

    pub(crate) fn titles(&self) -> impl Iterator<Item = &str> {
        self.fields.iter().map(|field| &*field.title)
    }

    pub(crate) fn unread_titles(&self) -> impl Iterator<Item = &str> {
        let fields = self.fields.iter().filter(|field| field.target == Target::Ignored);
        fields.map(|field| &*field.title).filter(|title| !title.is_empty())
    }

    pub(crate) fn observes(&self) -> bool {
        match self.purpose {
            Purpose::Log => self.columns().any(|(column, present)| column.is_measured() && present),
            Purpose::Plan => self.known() > 0,
            Purpose::List(_) => self.origin.places[0].is_some(),
        }
    }

    /// The model's observed columns that the input lacks.
    pub(crate) fn absent(&self) -> impl Iterator<Item = &str> {
        self.columns()
            .filter(|(column, present)| column.is_measured() && !present)
            .map(|(column, _)| column.name())
    }

    pub(crate) fn fault(&self) -> Result<(), String> {
        self.fault.clone().map_or(Ok(()), Err)
    }

    /// Whether the model can work with these fields, and if not, why.
    pub(crate) fn check(&self) -> Result<(), String> {
        self.fault()?;
        let has = || listed(self.titles().filter(|title| !title.is_empty()));
        let read = self.origin.columns.iter().filter(|column| column.role.is_read()).map(Column::name);
        let (verb, wanted) = match self.purpose {
            Purpose::List(vet) => return vet(self),
            Purpose::Plan => ("reads", listed(read)),
            Purpose::Log => ("observes", listed(self.absent())),
        };
        if !self.observes() {
            return Err(format!(
                "it has {}, but the model {verb} {wanted}; map the columns with --column NAME=TITLE, or choose another model",
                has()
            ));
        }
        for (column, _) in self.columns().filter(|(_, present)| *present) {
            if let Some(&other) = column.needs.iter().find(|&&other| self.origin.places[other].is_none()) {
                let (column, other) = (quoted(column.name()), self.origin.columns[other].name());
                return Err(format!(
                    "for {column} the model needs a column {}, but there are only {}; name it with --column {other}=TITLE",
                    quoted(other),
                    has()
                ));
            }
        }
        Ok(())
    }

    /// How it was understood, and the fields that are not read where one may be a misnamed time or observation.
    pub(crate) fn remarks(&self) -> impl Iterator<Item = String> {
        // The rows of a survey need no time.
        let has_time = self.has_time() || self.columns().any(|(column, _)| column.role == ColumnRole::Typed);
        let untimed = "; with no \"time\" column, each row is an epoch one second after the last";
        let unread = (self.unread_titles().next().is_some()
            && (!has_time
                || self.absent().next().is_some()
                || self.unread_titles().any(|it| may_hold_time(&normalize_name(it)))))
        .then(|| {
            format!(
                "the model does not read {}{}",
                listed(self.unread_titles()),
                if has_time { "" } else { untimed }
            )
        });
        let renamed = (!self.renamed.is_empty()).then(|| format!("reading {}", self.renamed.join(", ")));
        renamed.into_iter().chain(unread).chain(self.warnings.iter().take(8).cloned()).chain(self.lone_unit())
    }

    #[inline(always)]
    pub(crate) fn row(&self, line: u64) -> Row {
        let mut row = Row::empty(&self.origin, line);
        row.stream.clone_from(&self.stream);
        row
    }

    pub(crate) fn row_of_fix(&self, time: Time, fix: &Fix, line: u64) -> Row {
        let mut row = self.row(line);
        row.time = Some(time);
        for (field, &value) in self.fields.iter().zip(fix) {
            if let Target::Column(column) = field.target {
                row.set(column, value);
            }
        }
        row
    }

    pub(crate) fn name_stream(&mut self, row: &mut Row, name: &str) {
        if !name.is_empty() {
            self.named.take_if(|last| **last != *name);
            row.stream = Some(self.named.get_or_insert_with(|| name.into()).clone());
        }
    }
}
