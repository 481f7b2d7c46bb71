//! Matches the titles of a header to a model's columns, the time and the stream.
//!
//! Each title yields candidate matches, ranked from a mapping by the user through the target's own name
//! down to an alias. Candidates that the other titles make implausible are removed. The rest are assigned greedily by rank,
//! so that each field has at most one target, and each target at most one field.

use std::collections::HashMap;

use super::date_number::DateNumber;
use super::mapping::{ColumnMapping, MappedUnit};
use super::names::{FieldTitle, alias_meanings, names_sd, normalize_name};
use super::{InputContext, InputPurpose};
use crate::base::measure::MeasurementUnit;
use crate::model::{Column, ColumnRole};

// A match with a lower rank wins. The ranks below the first two are added up.
/// The rank of a mapping by the user.
const RANK_MAPPED: usize = 0;
/// The rank of a title that is exactly the target's name.
const RANK_EXACT: usize = 1;
/// The rank of a title that is the target's name, apart from case, blanks and punctuation.
const RANK_NORMALIZED: usize = 2;
/// The rank of a title that is the target's name with a unit at its end, as in `east_mm`.
const RANK_NAME_AND_UNIT: usize = 9;
/// The rank of a target's most likely alias. Its other aliases follow.
const RANK_ALIAS: usize = 10;
/// Added to the rank if the title is matched without any note in brackets.
const PENALTY_NAME_ONLY: usize = 1;
/// Added to the rank of an alias that has a unit at its end, as in `easting_mm`.
const PENALTY_UNIT_SUFFIX: usize = 100;

const LOCAL_AXES: [&str; 3] = ["east", "north", "up"];
/// Aliases of the [`LOCAL_AXES`] that are too short to be trusted unless both east and north are present.
const SHORT_AXIS_ALIASES: [&str; 6] = ["e", "n", "u", "de", "dn", "du"];

/// What a field is read as.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum FieldTarget {
    /// The whole time stamp.
    Time,
    /// One of several fields that together make the time stamp.
    TimePart(TimePart),
    /// The name of the row's stream.
    Stream,
    /// The letter N, S, E or W for the latitude or longitude in the model's column with this index.
    Hemisphere(usize),
    /// A number for the model's column with this index.
    Column(usize),
    /// A text for the model's column with this index.
    Label(usize),
    /// The field is not read.
    Ignored,
}

impl FieldTarget {
    /// Returns whether the field holds the time stamp or a part of it.
    pub(super) fn is_time(self) -> bool {
        matches!(self, Self::Time | Self::TimePart(_))
    }
}

/// A part of a time stamp that has a field of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum TimePart {
    Date,
    Year,
    Month,
    Day,
    /// The day of the year, from 1.
    DayOfYear,
    Hour,
    Minute,
    Second,
    /// The time of day, beside a date.
    Clock,
    /// `AM` or `PM`.
    Meridiem,
}

impl TimePart {
    pub(super) const COUNT: usize = Self::Meridiem as usize + 1;
    /// The parts that are recognised by their title. The others are inferred from the other fields.
    const TITLED: [Self; 8] = [
        Self::Date,
        Self::Year,
        Self::Month,
        Self::Day,
        Self::DayOfYear,
        Self::Hour,
        Self::Minute,
        Self::Second,
    ];
    pub(super) const YEAR_MONTH_DAY: [Self; 3] = [Self::Year, Self::Month, Self::Day];

    /// Returns the part's name in titles and messages.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Date => "date",
            Self::Year => "year",
            Self::Month => "month",
            Self::Day => "day",
            Self::DayOfYear => "doy",
            Self::Hour => "hour",
            Self::Minute => "minute",
            Self::Second => "second",
            Self::Clock => "time",
            Self::Meridiem => "AM or PM",
        }
    }
}

/// One way in which a title matches a target.
#[derive(Debug, Clone, Copy)]
pub(super) struct TitleMatch<'a> {
    pub target: FieldTarget,
    rank: usize,
    /// What the title says besides the name. It may be a unit.
    pub note: Option<&'a str>,
    /// The unit that the user has given for the field.
    pub mapped_unit: Option<MappedUnit>,
}

impl TitleMatch<'_> {
    /// Returns whether the title differs from the target's name by more than its spelling.
    pub(super) fn differs_from_name(&self) -> bool {
        self.rank >= RANK_NAME_AND_UNIT
    }

    /// Returns whether the title has another name than the target's own.
    pub(super) fn is_by_alias(&self) -> bool {
        self.rank >= RANK_ALIAS
    }
}

/// A match that has not been assigned yet.
struct CandidateMatch<'a> {
    /// The index of the field.
    field: usize,
    found: TitleMatch<'a>,
    /// The normalised part of the title that matched.
    key: String,
}

/// The result of matching a whole header. Fields are given by their index.
pub(super) struct HeaderMatches<'a> {
    /// For each field, its match, or `None` if it is not read.
    pub matches: Vec<Option<TitleMatch<'a>>>,
    /// The first field that matches a target exactly as well as the field that got it.
    pub duplicate: Option<usize>,
    /// The fields that match a column that another field got by an alias, each with that column.
    pub competitors: Vec<(usize, FieldTarget)>,
    /// The fields that the user has mapped to a second target, each with that target, which it does not fill.
    pub mapped_twice: Vec<(usize, FieldTarget)>,
    /// The first name in the user's mappings that the model does not have.
    pub unknown_column: Option<&'a str>,
    /// The target and the title of each mapping whose title is not in the header.
    pub missing_titles: Vec<(FieldTarget, &'a str)>,
}

impl<'a> HeaderMatches<'a> {
    pub(super) fn new(context: &'a InputContext, columns: &[Column], titles: &[FieldTitle<'a>]) -> Self {
        let index = TargetIndex::new(columns, context.purpose);
        let mut candidates = Vec::new();
        for (field, title) in titles.iter().enumerate() {
            index.add_candidates(field, title, &mut candidates);
        }
        index.remove_implausible(&mut candidates);

        let mut header = Self {
            matches: vec![None; titles.len()],
            duplicate: None,
            competitors: Vec::new(),
            mapped_twice: Vec::new(),
            unknown_column: None,
            missing_titles: Vec::new(),
        };
        // The units of the mappings that have no title, which apply to whichever field gets their target.
        let mut units = Vec::new();
        for mapping in &context.dialect.mappings {
            let Some(target) = index.target_named(&mapping.column) else {
                header.unknown_column.get_or_insert(&mapping.column);
                continue;
            };
            match (mapped_field(mapping, titles), mapping.title.as_deref()) {
                (Some(field), _) => {
                    let found = TitleMatch {
                        target,
                        rank: RANK_MAPPED,
                        note: titles[field].note,
                        mapped_unit: mapping.unit,
                    };
                    candidates.push(CandidateMatch { field, found, key: String::new() });
                }
                // The user does not want the target read. For the time, that includes its parts.
                (None, Some("")) if target == FieldTarget::Time => {
                    candidates.retain(|candidate| !candidate.found.target.is_time());
                }
                (None, Some("")) => candidates.retain(|candidate| candidate.found.target != target),
                (None, Some(title)) => header.missing_titles.push((target, title)),
                (None, None) => units.push((target, mapping.unit)),
            }
        }
        header.assign(candidates, &units);
        let time_unit = units.iter().find(|(target, _)| *target == FieldTarget::Time);
        resolve_time_fields(&mut header.matches, time_unit.and_then(|(_, unit)| *unit));
        header
    }

    /// Assigns the candidates in the order of their ranks, and notes the conflicts.
    fn assign(
        &mut self,
        mut candidates: Vec<CandidateMatch<'a>>,
        units: &[(FieldTarget, Option<MappedUnit>)],
    ) {
        candidates.sort_by_key(|candidate| (candidate.found.rank, candidate.field));
        let mut winning_ranks = HashMap::new();
        for CandidateMatch { field, mut found, .. } in candidates {
            if let Some(winner) = &self.matches[field] {
                if found.rank == RANK_MAPPED && found.target != winner.target {
                    self.mapped_twice.push((field, found.target));
                }
                continue;
            }
            if let Some(&winning_rank) = winning_ranks.get(&found.target) {
                if winning_rank == found.rank && !matches!(found.target, FieldTarget::TimePart(_)) {
                    self.duplicate.get_or_insert(field);
                }
                if winning_rank >= RANK_NAME_AND_UNIT && matches!(found.target, FieldTarget::Column(_)) {
                    self.competitors.push((field, found.target));
                }
                continue;
            }
            let unit = units.iter().find(|(target, _)| *target == found.target).and_then(|(_, unit)| *unit);
            found.mapped_unit = found.mapped_unit.or(unit);
            winning_ranks.insert(found.target, found.rank);
            self.matches[field] = Some(found);
        }
    }
}

/// Returns the index of the field whose title a mapping gives. An exact match is preferred.
pub(super) fn mapped_field(mapping: &ColumnMapping, titles: &[FieldTitle<'_>]) -> Option<usize> {
    let wanted = mapping.title.as_deref().filter(|title| !title.is_empty())?;
    let wanted_key = normalize_name(wanted);
    let is_similar = |name: &str| !wanted_key.is_empty() && normalize_name(name) == wanted_key;
    (titles.iter().position(|title| title.text == wanted))
        .or_else(|| titles.iter().position(|title| is_similar(title.text)))
        .or_else(|| titles.iter().position(|title| is_similar(title.name)))
}

/// Looks up targets by name.
struct TargetIndex<'a> {
    columns: &'a [Column],
    by_name: HashMap<&'a str, FieldTarget>,
    by_normalized_name: HashMap<String, FieldTarget>,
}

impl<'a> TargetIndex<'a> {
    /// Builds the index. A model's column takes precedence over the time or the stream, and over a later column,
    /// if they share a name.
    fn new(columns: &'a [Column], purpose: InputPurpose) -> Self {
        // Later entries replace earlier ones when they are collected into the maps.
        let mut targets = Vec::new();
        if !matches!(purpose, InputPurpose::List(_)) {
            for part in TimePart::TITLED {
                if !columns.iter().any(|column| column.name().eq_ignore_ascii_case(part.name())) {
                    targets.push((part.name(), FieldTarget::TimePart(part)));
                }
            }
            targets.extend([("time", FieldTarget::Time), ("stream", FieldTarget::Stream)]);
        }
        for (index, column) in columns.iter().enumerate().rev().filter(|(_, column)| column.role.is_read()) {
            let is_label = column.role == ColumnRole::Label;
            targets.push((
                column.name(),
                if is_label { FieldTarget::Label(index) } else { FieldTarget::Column(index) },
            ));
        }
        let by_normalized_name =
            targets.iter().map(|&(name, target)| (normalize_name(name), target)).collect();
        Self { columns, by_name: targets.into_iter().collect(), by_normalized_name }
    }

    fn target_named(&self, name: &str) -> Option<FieldTarget> {
        self.by_name.get(name).or_else(|| self.by_normalized_name.get(&normalize_name(name))).copied()
    }

    /// Returns whether values in the unit called `unit` can be converted to the unit of `target`.
    fn accepts_unit(&self, target: FieldTarget, unit: &str) -> bool {
        let (units, is_sd) = match target {
            FieldTarget::Time if DateNumber::named(unit).is_some() => return true,
            FieldTarget::Time => (&[MeasurementUnit::SECOND][..], false),
            FieldTarget::Column(column) => {
                (&self.columns[column].units[..], names_sd(self.columns[column].name()))
            }
            _ => return false,
        };
        let Some(unit) = MeasurementUnit::named(unit).filter(|_| !units.is_empty()) else { return false };
        let root = unit.square_root().filter(|_| is_sd);
        root.unwrap_or(unit).factor_to(units).is_some()
    }

    /// Appends every way in which the title of `field` matches a target.
    fn add_candidates<'t>(
        &self,
        field: usize,
        title: &FieldTitle<'t>,
        candidates: &mut Vec<CandidateMatch<'t>>,
    ) {
        let mut add = |target, rank, note, key: &str| {
            let found = TitleMatch { target, rank, note, mapped_unit: None };
            candidates.push(CandidateMatch { field, found, key: key.into() });
        };
        if let Some(&target) = self.by_name.get(title.text) {
            add(target, RANK_EXACT, None, &normalize_name(title.text));
            // An exact match is final, except that a height without a latitude turns out to mean `up`.
            if title.text != "height" {
                return;
            }
        }
        if title.note.is_some() {
            // The brackets may be part of the name. Aliases are not tried, or "t (s)" would match "ts".
            let key = normalize_name(title.text);
            if let Some(&target) = self.by_normalized_name.get(&key) {
                add(target, RANK_NORMALIZED, None, &key);
            }
        }
        let key = normalize_name(title.name);
        for (target, rank) in self.targets_for(&key) {
            add(target, PENALTY_NAME_ONLY + rank, title.note, &key);
        }
        for (name, unit) in title.unit_suffix_splits() {
            let key = normalize_name(name);
            for (target, rank) in
                self.targets_for(&key).filter(|&(target, _)| self.accepts_unit(target, unit))
            {
                let rank = if rank < RANK_ALIAS { RANK_NAME_AND_UNIT } else { PENALTY_UNIT_SUFFIX + rank };
                add(target, rank, Some(unit), &key);
            }
        }
    }

    /// Returns the targets of which `key` is the normalised name or an alias, each with its rank.
    fn targets_for(&self, key: &str) -> impl Iterator<Item = (FieldTarget, usize)> {
        let aliased = alias_meanings(key).into_iter().map(|(name, order)| (name, RANK_ALIAS + order));
        let names = [(key.to_owned(), RANK_NORMALIZED)].into_iter().chain(aliased);
        names.filter_map(|(name, rank)| Some((*self.by_normalized_name.get(&name)?, rank)))
    }

    /// Removes the candidates that the rest of the header makes implausible.
    fn remove_implausible(&self, candidates: &mut Vec<CandidateMatch<'_>>) {
        let has = |name: &str| {
            let target = self.by_normalized_name.get(name);
            candidates.iter().any(|candidate| Some(&candidate.found.target) == target)
        };
        let is_geodetic = has("lat");
        let is_local = has("east") && has("north");
        let has_time = candidates.iter().any(|it| {
            it.found.target == FieldTarget::Time && it.key != "hhmmss" && (it.key != "t" || it.field == 0)
        });
        candidates.retain(|CandidateMatch { field, found, key }| match found.target {
            // A decimal year or a Julian date only repeats the time.
            FieldTarget::TimePart(TimePart::Date) if has_time => {
                DateNumber::named(key).is_none_or(|form| form == DateNumber::Compact)
            }
            FieldTarget::Column(column)
                if LOCAL_AXES.contains(&self.columns[column].name()) && found.differs_from_name() =>
            {
                !is_geodetic && (is_local || !SHORT_AXIS_ALIASES.contains(&key.as_str()))
            }
            // Without a latitude, the height of a fix is the local coordinate `up`.
            FieldTarget::Column(column)
                if self.columns[column].name() == "height" && &*self.columns[column].id == "up" =>
            {
                is_geodetic
            }
            // Anywhere but in the first field, "t" is as likely to be a temperature.
            FieldTarget::Time if key == "t" => *field == 0,
            _ => true,
        });
    }
}

/// Decides how the fields for the time and its parts fit together, and drops those that are redundant.
///
/// Beside a date, a `time` is the time of day, unless it has a unit and so counts the whole time. A year without
/// other parts is a date. A date is the whole time if it is alone and the user has given a unit for it, or has given
/// `time_unit` for the time.
fn resolve_time_fields(matches: &mut [Option<TitleMatch<'_>>], time_unit: Option<MappedUnit>) {
    drop_aliases_beside_parts(matches);
    let find = |target| matches.iter().flatten().find(|found| found.target == target).copied();
    let has_part = |part| find(FieldTarget::TimePart(part)).is_some();
    let has_year_month_day = TimePart::YEAR_MONTH_DAY.into_iter().all(has_part);
    let has_year_and_day = has_part(TimePart::Year) && has_part(TimePart::DayOfYear) && !has_year_month_day;
    let has_date = has_part(TimePart::Date);
    let has_day = has_date || has_year_month_day || has_year_and_day;
    let has_hour = has_part(TimePart::Hour);
    let is_only_time_field = matches.iter().flatten().filter(|found| found.target.is_time()).count() == 1;
    let time = find(FieldTarget::Time);
    let is_time_complete = time.is_some_and(|time| {
        let titled = time.note.and_then(MeasurementUnit::named).map(MappedUnit::Named);
        match time.mapped_unit.or(titled) {
            Some(MappedUnit::Named(unit)) => !(unit.is_clock() && has_day),
            unit => unit.is_some() || time.note.and_then(DateNumber::named).is_some(),
        }
    });
    for slot in matches {
        let Some(found) = slot else { continue };
        if found.target == FieldTarget::TimePart(TimePart::Year) && is_only_time_field {
            found.target = FieldTarget::TimePart(TimePart::Date);
        }
        match found.target {
            FieldTarget::Time if !is_time_complete && has_day => {
                found.target = FieldTarget::TimePart(TimePart::Clock)
            }
            FieldTarget::TimePart(TimePart::Date)
                if time.is_none() && !has_hour && found.mapped_unit.or(time_unit).is_some() =>
            {
                found.target = FieldTarget::Time;
                found.mapped_unit = found.mapped_unit.or(time_unit);
            }
            FieldTarget::TimePart(part) => {
                let is_needed = match part {
                    TimePart::Date => true,
                    TimePart::Year => has_day && !has_date,
                    TimePart::Month | TimePart::Day => has_year_month_day && !has_date,
                    TimePart::DayOfYear => has_year_and_day && !has_date,
                    _ => has_day && time.is_none(),
                };
                if is_time_complete || !is_needed {
                    *slot = None;
                }
            }
            _ => {}
        }
    }
}

/// Drops a field that is the date or the time only by an alias, if the fields for its parts are there as well.
fn drop_aliases_beside_parts(matches: &mut [Option<TitleMatch<'_>>]) {
    let has_part = |part| matches.iter().flatten().any(|found| found.target == FieldTarget::TimePart(part));
    let has_year_month_day = TimePart::YEAR_MONTH_DAY.into_iter().all(has_part);
    let has_clock_parts = (has_year_month_day || has_part(TimePart::Date))
        && [TimePart::Hour, TimePart::Minute, TimePart::Second].into_iter().all(has_part);
    for slot in matches {
        slot.take_if(|found| {
            let is_redundant = match found.target {
                FieldTarget::TimePart(TimePart::Date) => has_year_month_day,
                FieldTarget::Time => has_clock_parts,
                _ => false,
            };
            is_redundant && found.is_by_alias() && found.mapped_unit.is_none()
        });
    }
}
