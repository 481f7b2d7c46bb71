//! Which title stands for which of a model's columns.

use std::collections::HashMap;

use super::dialect::{Mapping, Stated};
use super::names::{Title, meanings, normalize_name};
use super::{Context, Purpose};
use crate::base::measure::Measure;
use crate::model::{Column, ColumnRole};

/// The columns that make a time together, in the order of [`Target::Part`].
pub(super) const PARTS: [&str; 9] =
    ["date", "year", "month", "day", "hour", "minute", "second", "time", "AM or PM"];
pub(super) const DATE: usize = 0;
pub(super) const YEAR: usize = 1;
pub(super) const CLOCK: usize = 7;
pub(super) const HALF: usize = 8;
const LOCAL: [&str; 3] = ["east", "north", "up"];
/// The first rank of each way in which a title can fit, from the surest on.
const MAPPED: usize = 0;
const EXACT: usize = 1;
const ALIKE: usize = 2;
const ALIAS: usize = 10;
const SUFFIXED: usize = 100;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Target {
    Time,
    /// One of several fields that make the time.
    Part(usize),
    Stream,
    /// The hemisphere of the latitude or longitude in this column.
    Side(usize),
    Column(usize),
    Label(usize),
    Ignored,
}

/// A field that is read.
#[derive(Debug, Clone, Copy)]
pub(super) struct Match<'a> {
    pub target: Target,
    rank: usize,
    /// What its title says besides the name, which may be a unit.
    pub note: Option<&'a str>,
    pub stated: Option<Stated>,
}

impl Match<'_> {
    pub(super) fn is_by_alias(&self) -> bool {
        self.rank >= ALIAS
    }
}

pub(super) struct Matching<'a> {
    /// For each field.
    pub matches: Vec<Option<Match<'a>>>,
    /// A field that fits a column as well as the one that has it.
    pub twice: Option<usize>,
    /// The fields that fit a column by another name, as does the one that has it.
    pub rivals: Vec<(usize, Target)>,
    /// The first mapping's column that the model does not have.
    pub unknown: Option<&'a str>,
    /// The mappings whose title is not there.
    pub absent: Vec<(Target, &'a str)>,
}

/// The targets by their names.
struct Slots<'a> {
    columns: &'a [Column],
    exact: HashMap<&'a str, Target>,
    keyed: HashMap<String, Target>,
}

impl<'a> Slots<'a> {
    /// A model's own names go before those of the time.
    fn new(columns: &'a [Column], purpose: Purpose) -> Self {
        let is_free = |k: &usize| !columns.iter().any(|column| column.name().eq_ignore_ascii_case(PARTS[*k]));
        let parts = (0..CLOCK).filter(is_free).map(|k| (PARTS[k], Target::Part(k)));
        let stamps = parts.chain([("time", Target::Time), ("stream", Target::Stream)]);
        let own = columns.iter().enumerate().rev().filter(|(_, it)| it.role.is_read()).map(|(j, column)| {
            (
                column.name(),
                if column.role == ColumnRole::Label { Target::Label(j) } else { Target::Column(j) },
            )
        });
        let all = stamps.filter(|_| !matches!(purpose, Purpose::List(_))).chain(own);
        Self {
            columns,
            keyed: all.clone().map(|(name, it)| (normalize_name(name), it)).collect(),
            exact: all.collect(),
        }
    }

    fn named(&self, name: &str) -> Option<Target> {
        self.exact.get(name).or_else(|| self.keyed.get(&normalize_name(name))).copied()
    }

    fn takes(&self, target: Target, unit: &str) -> bool {
        let units = match target {
            Target::Time => &[Measure::SECOND],
            Target::Column(j) => &self.columns[j].units[..],
            _ => &[],
        };
        !units.is_empty() && Measure::named(unit).and_then(|unit| unit.factor_to(units)).is_some()
    }

    /// The ways in which a title fits, each with the key that it fits by.
    fn fits<'t>(&self, title: &Title<'t>) -> Vec<(Match<'t>, String)> {
        let fit = |target, rank, note| Match { target, rank, note, stated: None };
        let mut fits = Vec::from_iter(
            self.exact.get(title.text).map(|&it| (fit(it, EXACT, None), normalize_name(title.text))),
        );
        // Only a height can still turn out to mean something else.
        if !fits.is_empty() && title.text != "height" {
            return fits;
        }
        let suffixed = title.with_units().map(|(name, unit)| (name, Some(unit), SUFFIXED));
        let whole = title.note.map(|_| (title.text, None, 0));
        for (name, note, base) in whole.into_iter().chain([(title.name, title.note, 1)]).chain(suffixed) {
            let own = normalize_name(name);
            // Taken whole, "t (s)" would be "ts".
            let aliases = if base > 0 { meanings(&own) } else { Vec::new() };
            let aliases = aliases.into_iter().map(|(meant, rank)| (meant, ALIAS + rank));
            for (meant, rank) in [(own.clone(), ALIKE)].into_iter().chain(aliases) {
                let fitting =
                    |&&target: &&Target| base < SUFFIXED || note.is_some_and(|it| self.takes(target, it));
                if let Some(&target) = self.keyed.get(&meant).filter(fitting) {
                    fits.push((fit(target, base + rank, note), own.clone()));
                }
            }
        }
        fits
    }
}

pub(super) fn mapped_place(mapping: &Mapping, titles: &[Title<'_>]) -> Option<usize> {
    let wanted = mapping.title.as_deref().filter(|title| !title.is_empty())?;
    let is_alike =
        |name: &str| normalize_name(name) == normalize_name(wanted) && !normalize_name(name).is_empty();
    (titles.iter().position(|title| title.text == wanted))
        .or_else(|| titles.iter().position(|title| is_alike(title.text)))
        .or_else(|| titles.iter().position(|title| is_alike(title.name)))
}

impl<'a> Matching<'a> {
    pub(super) fn new(context: &'a Context, columns: &[Column], titles: &[Title<'a>]) -> Self {
        let slots = Slots::new(columns, context.purpose);
        let mut fits = Vec::new();
        for (place, title) in titles.iter().enumerate() {
            fits.extend(slots.fits(title).into_iter().map(|(fit, key)| (place, fit, key)));
        }
        drop_unlikely(&mut fits, &slots);
        let mappings =
            || context.dialect.mappings.iter().filter_map(|it| Some((slots.named(&it.column)?, it)));
        let (mut absent, mut rivals) = (Vec::new(), Vec::new());
        for (target, mapping) in mappings() {
            match (mapped_place(mapping, titles), mapping.title.as_deref()) {
                (Some(place), _) => {
                    let fit = Match { target, rank: MAPPED, note: titles[place].note, stated: mapping.unit };
                    fits.push((place, fit, String::new()));
                }
                (_, Some("")) => fits.retain(|fit| match fit.1.target {
                    Target::Part(_) if target == Target::Time => false,
                    other => other != target,
                }),
                (_, title) => absent.extend(title.map(|title| (target, title))),
            }
        }
        fits.sort_by_key(|fit| (fit.1.rank, fit.0));
        let (mut matches, mut taken, mut twice) = (vec![None; titles.len()], HashMap::new(), None);
        for (place, mut fit, _) in fits {
            if matches[place].is_some() {
                continue;
            }
            if let Some(&rank) = taken.get(&fit.target) {
                twice =
                    twice.or((rank == fit.rank && !matches!(fit.target, Target::Part(_))).then_some(place));
                rivals.extend(
                    (rank >= ALIAS && matches!(fit.target, Target::Column(_))).then_some((place, fit.target)),
                );
                continue;
            }
            let for_any_title = mappings().find(|it| it.0 == fit.target && it.1.title.is_none());
            fit.stated = fit.stated.or(for_any_title.and_then(|it| it.1.unit));
            taken.insert(fit.target, fit.rank);
            matches[place] = Some(fit);
        }
        settle_time(&mut matches);
        let unknown =
            context.dialect.mappings.iter().map(|it| &*it.column).find(|name| slots.named(name).is_none());
        Self { matches, twice, rivals, unknown, absent }
    }
}

/// A name can mean several things, which the other names tell apart.
fn drop_unlikely(fits: &mut Vec<(usize, Match<'_>, String)>, slots: &Slots<'_>) {
    let has = |name: &str| fits.iter().any(|fit| Some(&fit.1.target) == slots.keyed.get(name));
    let (is_global, is_local) = (has("lat"), has("east") && has("north"));
    fits.retain(|(place, fit, key)| match fit.target {
        Target::Column(j) if LOCAL.contains(&slots.columns[j].name()) && fit.is_by_alias() => {
            !is_global && (is_local || !["e", "n", "u", "de", "dn", "du"].contains(&&**key))
        }
        // Without a latitude, a fix's height is that of a local one.
        Target::Column(j) if slots.columns[j].name() == "height" && slots.columns[j].id.as_ref() == "up" => {
            is_global
        }
        // Further on it is as likely a temperature.
        Target::Time if key == "t" => *place == 0,
        _ => true,
    });
}

/// A date stands for the time if there is none, and else gives the day to a `time` that is a clock.
fn settle_time(matches: &mut [Option<Match<'_>>]) {
    let find = |target| matches.iter().flatten().find(|it| it.target == target);
    let has_day = (YEAR..YEAR + 3).all(|k| find(Target::Part(k)).is_some());
    let has_date = find(Target::Part(DATE)).is_some();
    let time = find(Target::Time).copied();
    let is_counted = |time: Match<'_>| time.stated.is_some() || time.note.and_then(Measure::named).is_some();
    let is_whole = time.is_some_and(is_counted);
    for slot in matches {
        let Some(it) = slot else { continue };
        match it.target {
            Target::Time if !is_whole && (has_date || has_day) => it.target = Target::Part(CLOCK),
            Target::Part(DATE) if time.is_none() && it.stated.is_some() => it.target = Target::Time,
            Target::Part(k) => {
                let is_of_day = k != DATE && k < YEAR + 3;
                let is_needed = match k {
                    DATE => true,
                    _ if is_of_day => has_day && !has_date,
                    _ => (has_day || has_date) && time.is_none(),
                };
                slot.take_if(|_| is_whole || !is_needed);
            }
            _ => {}
        }
    }
}
