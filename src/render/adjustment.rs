//! Renders a batch adjustment: the verdict first, then the worst observations, then the estimates.
//!
//! The HTML page of an adjustment shows the same tables.

use std::fmt;

use super::table::{LineLabels, MAX_LISTED_ROWS, TextTable, undetermined_table, write_all_observations};
use crate::analysis::adjust::{AdjustedGroup, AdjustedObservation, AdjustedValue, Adjustment};
use crate::base::number_text::{three_digits, with_decimals, with_precision_of};
use crate::quality::Grade;

/// The number of rows in the tables of the worst observations and of the failed groups.
const MAX_WORST_ROWS: usize = 10;
/// The number of worst observations that are shown if there are no more than [`MAX_WORST_ROWS`] in all.
const MAX_WORST_ROWS_OF_FEW: usize = 3;

impl fmt::Display for Adjustment {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let max_rows = if out.alternate() { usize::MAX } else { MAX_LISTED_ROWS };
        self.write_verdict(out)?;
        for table in self.tables(max_rows, out.alternate()) {
            write!(out, "{table}")?;
        }
        write_all_observations(out, self.observations.len(), |title| {
            self.observation_table(title, self.observations.iter())
        })
    }
}

impl Adjustment {
    /// Returns the observations that were tested and not rejected, with the largest |w| first.
    pub(crate) fn worst(&self) -> Vec<&AdjustedObservation> {
        let mut worst = Vec::from_iter(
            self.observations.iter().filter(|observation| observation.w.is_some() && !observation.rejected),
        );
        worst.sort_by(|a, b| b.w.unwrap_or(0.0).abs().total_cmp(&a.w.unwrap_or(0.0).abs()));
        worst
    }

    /// Whether an observation is still in use although its |w| exceeds the limit of the verdict.
    pub(crate) fn is_suspect(&self, observation: &AdjustedObservation) -> bool {
        !observation.rejected
            && observation.w.zip(self.verdict.w_limit).is_some_and(|(w, limit)| w.abs() > limit)
    }

    /// Returns the a posteriori standard deviation of unit weight, if the stated standard deviations are only
    /// relative weights. Displayed precisions are then multiplied by it.
    pub(crate) fn posterior(&self) -> Option<f64> {
        self.variance_factor.filter(|_| self.verdict.variance_interval.is_none()).map(f64::sqrt)
    }

    /// Builds every table except that of all observations. The tables of relative ellipses and of orientations
    /// are left out if they have more than `max_rows` rows. With `all_groups`, groups that pass are listed too.
    pub(crate) fn tables(&self, max_rows: usize, all_groups: bool) -> Vec<TextTable> {
        let worst_rows =
            if self.observations.len() <= MAX_WORST_ROWS { MAX_WORST_ROWS_OF_FEW } else { MAX_WORST_ROWS };
        let rejected = self.observations.iter().filter(|observation| observation.rejected);
        let mut tables = vec![
            self.observation_table("Worst observations", self.worst().into_iter().take(worst_rows)),
            self.observation_table("Rejected observations", rejected),
            self.group_table(all_groups),
            self.observation_table("Constraints", self.constraints.iter()),
            self.component_table(),
            undetermined_table(&self.undetermined),
        ];
        if let Some(site) = &self.site {
            tables.extend(site.tables(&self.ellipses, self.posterior(), max_rows));
            let orientations = site.orientations(&self.parameters);
            if orientations.len() <= max_rows {
                tables.push(value_table(&format!("Orientations ({})", site.unit.name()), orientations));
            }
        } else {
            tables.push(value_table("Parameters", &self.parameters));
            tables.push(value_table("Derived", &self.derived));
        }
        tables
    }

    /// Builds a table of some of this adjustment's observations or constraints.
    pub(crate) fn observation_table<'a>(
        &self,
        title: &str,
        observations: impl Iterator<Item = &'a AdjustedObservation>,
    ) -> TextTable {
        let header = ["observation", "line", "value", "sd", "residual", "r", "w", "t", "mdb", "bnr", ""];
        let lines = LineLabels::new(self.observations.iter().map(|observation| &observation.source));
        let units = self.site.as_ref().map(|site| format!(" (m and {})", site.unit.name()));
        let mut table = TextTable::new(title.to_owned() + &units.unwrap_or_default(), header);
        for observation in observations {
            let in_own_unit = |value: Option<f64>| with_precision_of(value, observation.sd);
            table.row([
                observation.id.clone(),
                lines.of(&observation.source, observation.line),
                in_own_unit(observation.value),
                in_own_unit(observation.sd),
                in_own_unit(observation.residual),
                with_decimals(observation.redundancy.filter(|_| !observation.rejected), 2),
                with_decimals(observation.w, 2),
                with_decimals(observation.t, 2),
                in_own_unit(observation.mdb),
                with_decimals(observation.bnr, 1),
                self.note(observation),
            ]);
        }
        table
    }

    /// Returns the remark in the last column of an observation's row.
    fn note(&self, observation: &AdjustedObservation) -> String {
        if observation.unused {
            "unused".into()
        } else if observation.rejected && !observation.alternatives.is_empty() {
            format!("rejected; cannot be told from {}", observation.alternatives.join(" or "))
        } else if observation.rejected {
            "rejected".into()
        } else if self.is_suspect(observation) {
            "SUSPECT".into()
        } else if observation.is_unchecked() {
            "unchecked".into()
        } else {
            String::new()
        }
    }

    /// Builds the table of the joint test of the constraints and of the worst failed groups, or of `all` groups.
    fn group_table(&self, all: bool) -> TextTable {
        let test_ratio = |group: &AdjustedGroup| {
            group
                .test
                .statistic
                .zip(group.test.critical)
                .map_or(0.0, |(statistic, critical)| statistic / critical)
        };
        let mut groups = Vec::from_iter(self.groups.iter().filter(|group| group.test.failed() || all));
        groups.sort_by(|a, b| test_ratio(b).total_cmp(&test_ratio(a)));
        if !all {
            groups.truncate(MAX_WORST_ROWS);
        }
        let title = if self.groups.is_empty() {
            "Test of the constraints".into()
        } else {
            let failed = self.groups.iter().filter(|group| group.test.failed()).count();
            format!("Tests of groups: {failed} of {} fail", self.groups.len())
        };
        let mut table = TextTable::new(title, ["group", "dof", "statistic", "critical", "F", "critical", ""]);
        for AdjustedGroup { id, test, f, f_critical } in self.constraints_test.iter().chain(groups) {
            table.row([
                id.clone(),
                test.dof.to_string(),
                with_decimals(test.statistic, 2),
                with_decimals(test.critical, 2),
                with_decimals(*f, 2),
                with_decimals(*f_critical, 2),
                if test.failed() { "fails".into() } else { String::new() },
            ]);
        }
        table
    }

    fn component_table(&self) -> TextTable {
        let header = ["type", "count", "redundancy", "factor", "its root", "applied", ""];
        let mut table = TextTable::new("Variance components", header);
        if self.redundancy == 0 {
            return table;
        }
        let is_reweighted = self.variance_components.iter().any(|(_, component)| component.scale != 1.0);
        for (name, component) in &self.variance_components {
            table.row([
                name.clone(),
                component.observations.to_string(),
                with_decimals(component.redundancy, 1),
                three_digits(component.variance_factor),
                three_digits(component.variance_factor.map(f64::sqrt)),
                three_digits(is_reweighted.then_some(component.scale)),
                String::new(),
            ]);
        }
        table
    }
}

impl AdjustedObservation {
    /// Whether a fault in this observation would go unnoticed. A fixed constraint has the redundancy number
    /// zero and can still be tested, so for it only the presence of a test counts.
    pub(super) fn is_unchecked(&self) -> bool {
        self.w.is_none() || (self.sd != Some(0.0) && self.grade() == Some(Grade::Unchecked))
    }

    /// Grades the redundancy number of an observation that is in use.
    pub(crate) fn grade(&self) -> Option<Grade> {
        self.redundancy.filter(|_| !self.rejected).map(|redundancy| Grade::of(redundancy.abs()))
    }
}

fn value_table(title: &str, values: &[(String, AdjustedValue)]) -> TextTable {
    let mut table = TextTable::new(title, ["name", "value", "sd", "sd posterior", ""]);
    for &(ref name, AdjustedValue { value, sd, sd_posterior }) in values {
        // The smaller standard deviation sets the digits, but a perfect fit adds no more than six.
        let precision = match (sd, sd_posterior) {
            (Some(sd), Some(posterior)) if posterior > 0.0 => Some(sd.min(posterior.max(1e-6 * sd))),
            _ => sd,
        };
        table.row([
            name.clone(),
            with_precision_of(value, precision),
            with_precision_of(sd, sd),
            with_precision_of(sd_posterior, precision),
            if value.is_none() { "not determined".into() } else { String::new() },
        ]);
    }
    table
}
