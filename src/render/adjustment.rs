//! An adjustment for people: the verdict first, then the worst observations, then the results.

use std::fmt;

use crate::analysis::adjust::{AdjustedGroup, AdjustedObservation, AdjustedValue, Adjustment};
use crate::base::number_text::{three_digits, with_decimals, with_precision_of};
use crate::quality::Grade;
use crate::render::table::{LineLabels, TextTable};

const WORST: usize = 10;
/// A longer list is shown only when all is asked for.
pub(crate) const LONG: usize = 200;

impl fmt::Display for Adjustment {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (most, count) = (if out.alternate() { usize::MAX } else { LONG }, self.observations.len());
        self.write_verdict(out)?;
        self.tables(most, out.alternate()).iter().try_for_each(|grid| write!(out, "{grid}"))?;
        if count > most {
            return writeln!(out, "\nLong lists are left out; --all or --json has all {count} observations.");
        }
        write!(out, "{}", self.observation_table("All observations", self.observations.iter()))
    }
}

impl Adjustment {
    /// Those that were tested and are in use, the largest |w| first.
    pub(crate) fn worst(&self) -> Vec<&AdjustedObservation> {
        let mut worst = Vec::from_iter(
            self.observations.iter().filter(|observation| observation.w.is_some() && !observation.rejected),
        );
        worst.sort_by(|a, b| b.w.unwrap_or(0.0).abs().total_cmp(&a.w.unwrap_or(0.0).abs()));
        worst
    }

    pub(crate) fn is_suspect(&self, observation: &AdjustedObservation) -> bool {
        !observation.rejected && observation.w.map(f64::abs) > self.verdict.w_limit.or(Some(f64::INFINITY))
    }

    /// The estimated sd of unit weight, if the stated sds are only weights.
    pub(crate) fn posterior(&self) -> Option<f64> {
        self.variance_factor.filter(|_| self.verdict.variance_interval.is_none()).map(f64::sqrt)
    }

    /// All but that of all observations. Lists of pairs and orientations are left out if they are longer than `most`.
    pub(crate) fn tables(&self, most: usize, all_groups: bool) -> Vec<TextTable> {
        let worst = self.worst().into_iter().take(if self.observations.len() <= WORST { 3 } else { WORST });
        let mut tables = vec![
            self.observation_table("Worst observations", worst),
            self.observation_table(
                "Rejected observations",
                self.observations.iter().filter(|observation| observation.rejected),
            ),
            self.group_table(all_groups),
            self.observation_table("Constraints", self.constraints.iter()),
            self.component_table(),
            reasons(&self.undetermined),
        ];
        match &self.site {
            Some(site) => {
                let orientations = site.orientations(&self.parameters);
                tables.extend(site.tables(&self.ellipses, self.posterior(), most));
                tables.extend(
                    (orientations.len() <= most)
                        .then(|| value_table(&format!("Orientations ({})", site.unit.name()), orientations)),
                );
            }
            None => tables
                .extend([value_table("Parameters", &self.parameters), value_table("Derived", &self.derived)]),
        }
        tables
    }
}

impl AdjustedObservation {
    /// A fixed constraint has no redundancy of its own, and may still be tested.
    pub(super) fn is_unchecked(&self) -> bool {
        self.w.is_none() || (self.sd != Some(0.0) && self.grade() == Some(Grade::Unchecked))
    }

    pub(crate) fn grade(&self) -> Option<Grade> {
        self.redundancy.filter(|_| !self.rejected).map(|redundancy| Grade::of(redundancy.abs()))
    }
}

pub(crate) fn reasons(undetermined: &[(String, String)]) -> TextTable {
    let mut grid = TextTable::new("Not determined", ["name", "reason"]);
    undetermined.iter().for_each(|(name, reason)| grid.row([name.clone(), reason.clone()]));
    grid
}

fn value_table(title: &str, values: &[(String, AdjustedValue)]) -> TextTable {
    let mut grid = TextTable::new(title, ["name", "value", "sd", "sd posterior", ""]);
    for (name, AdjustedValue { value, sd, sd_posterior }) in values {
        let finest = sd
            .zip(sd_posterior.filter(|&sd| sd > 0.0))
            .map(|(sd, posterior)| sd.min(posterior.max(1e-6 * sd)))
            .or(*sd);
        let note = if value.is_none() { "not determined" } else { "" };
        grid.row([
            name.clone(),
            with_precision_of(*value, finest),
            with_precision_of(*sd, *sd),
            with_precision_of(*sd_posterior, finest),
            note.into(),
        ]);
    }
    grid
}

impl Adjustment {
    pub(crate) fn observation_table<'a>(
        &self,
        title: &str,
        observations: impl Iterator<Item = &'a AdjustedObservation>,
    ) -> TextTable {
        let header = ["observation", "line", "value", "sd", "residual", "r", "w", "t", "mdb", "bnr", ""];
        let lines = LineLabels::new(self.observations.iter().map(|observation| &observation.source));
        let units = self.site.as_ref().map(|site| format!(" (m and {})", site.unit.name()));
        let mut grid = TextTable::new(title.to_owned() + &units.unwrap_or_default(), header);
        for it in observations {
            let note = match () {
                _ if it.unused => "unused".into(),
                _ if it.rejected && !it.alternatives.is_empty() => {
                    format!("rejected; cannot be told from {}", it.alternatives.join(" or "))
                }
                _ if it.rejected => "rejected".into(),
                _ if self.is_suspect(it) => "SUSPECT".into(),
                _ if it.is_unchecked() => "unchecked".into(),
                _ => String::new(),
            };
            let in_unit = [it.value, it.sd, it.residual].map(|value| with_precision_of(value, it.sd));
            let tests = [
                with_decimals(it.redundancy.filter(|_| !it.rejected), 2),
                with_decimals(it.w, 2),
                with_decimals(it.t, 2),
                with_precision_of(it.mdb, it.sd),
                with_decimals(it.bnr, 1),
                note,
            ];
            grid.row([it.id.clone(), lines.of(&it.source, it.line)].into_iter().chain(in_unit).chain(tests));
        }
        grid
    }

    fn group_table(&self, all: bool) -> TextTable {
        let strain =
            |group: &AdjustedGroup| group.test.statistic.zip(group.test.critical).map_or(0.0, |(a, b)| a / b);
        let mut groups = Vec::from_iter(self.groups.iter().filter(|group| group.test.failed() || all));
        groups.sort_by(|a, b| strain(b).total_cmp(&strain(a)));
        groups.truncate(if all { groups.len() } else { WORST });
        let failed = self.groups.iter().filter(|group| group.test.failed()).count();
        let title = format!("Tests of groups: {failed} of {} fail", self.groups.len());
        let mut grid = TextTable::new(
            if self.groups.is_empty() { "Test of the constraints" } else { &title },
            ["group", "dof", "statistic", "critical", "F", "critical", ""],
        );
        for AdjustedGroup { id, test, f, f_critical } in self.constraints_test.iter().chain(groups) {
            let numbers =
                [test.statistic, test.critical, *f, *f_critical].map(|number| with_decimals(number, 2));
            grid.row(
                [id.clone(), test.dof.to_string()].into_iter().chain(numbers).chain([if test.failed() {
                    "fails"
                } else {
                    ""
                }
                .into()]),
            );
        }
        grid
    }

    fn component_table(&self) -> TextTable {
        let mut grid = TextTable::new(
            "Variance components",
            ["type", "count", "redundancy", "factor", "its root", "applied", ""],
        );
        let is_scaled = self.variance_components.iter().any(|(_, component)| component.scale != 1.0);
        for (name, it) in self.variance_components.iter().filter(|_| self.redundancy > 0) {
            let factors =
                [it.variance_factor, it.variance_factor.map(f64::sqrt), is_scaled.then_some(it.scale)]
                    .map(three_digits);
            grid.row(
                [name.clone(), it.observations.to_string(), with_decimals(it.redundancy, 1)]
                    .into_iter()
                    .chain(factors)
                    .chain([String::new()]),
            );
        }
        grid
    }
}
