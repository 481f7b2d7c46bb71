//! Renders a design study: the verdict, the weakest observations, the proposals, and then the figures.
//!
//! The HTML page of a design shows the same tables. In them, r is the redundancy number, mdb the minimal
//! detectable bias and bnr the bias-to-noise ratio.

use std::fmt;

use super::table::{LineLabels, MAX_LISTED_ROWS, TextTable, undetermined_table, write_all_observations};
use crate::analysis::design::{
    Design, DesignVerdict, MIN_USEFUL_GAIN, PlannedGroup, PlannedObservation, Precision, Trend,
};
use crate::base::number_text::{counted, duration_text, three_digits, with_decimals, with_precision_of};
use crate::quality::Grade;

/// The number of rows in the tables of sensitivities and of groups, unless they are printed in full.
const MAX_SHORT_TABLE_ROWS: usize = 10;
/// The number of items that a list within one cell names.
const MAX_ITEMS_IN_CELL: usize = 4;

impl fmt::Display for Design {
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

/// Joins the first few `parts` with commas, and says how many more there are.
fn abbreviated_list(parts: Vec<String>) -> String {
    let more =
        (parts.len() > MAX_ITEMS_IN_CELL).then(|| format!("and {} more", parts.len() - MAX_ITEMS_IN_CELL));
    Vec::from_iter(parts.into_iter().take(MAX_ITEMS_IN_CELL).chain(more)).join(", ")
}

impl Design {
    /// Writes one sentence with the verdict, followed by indented lines with the counts and the
    /// assumptions.
    pub(crate) fn write_verdict(&self, out: &mut dyn fmt::Write) -> fmt::Result {
        let DesignVerdict { passed, unchecked, weak, alpha, power } = self.verdict;
        let [unchecked_below, weak_below, _] = Grade::BOUNDS;
        let used = || self.observations.iter().filter(|observation| !observation.unused);
        if passed {
            let least =
                with_decimals(used().filter_map(|observation| observation.redundancy).reduce(f64::min), 2);
            writeln!(out, "SOUND: every observation is checked, the weakest with r = {least}.")?;
        } else {
            let mut findings = Vec::new();
            if unchecked > 0 {
                let count = counted(unchecked, "observation");
                findings.push(format!("a fault would go unnoticed in {count} (r < {unchecked_below})"));
            }
            if weak > 0 {
                let count = counted(weak, "observation");
                findings.push(format!("only a large fault would show in {count} (r < {weak_below})"));
            }
            if !self.undetermined.is_empty() {
                findings
                    .push(format!("the plan leaves {} open", counted(self.undetermined.len(), "parameter")));
            }
            writeln!(out, "WEAK: {}.", findings.join(", and "))?;
        }
        let (count, parameters) = (used().count(), self.parameters.len());
        match self.steady_state {
            Some(run) => {
                let state = if run.is_reached { "steady" } else { "not all steady" };
                let (rate, seconds) = (three_digits(run.rate), duration_text(run.seconds));
                let cycle = (run.cycle * run.rate > 1.5)
                    .then(|| format!("; the worst of a cycle of {}", duration_text(run.cycle)));
                writeln!(out, "  at {rate} Hz, {state} after {seconds}{}", cycle.unwrap_or_default())?;
            }
            None => {
                let constraints = self.constraints.iter().filter(|it| !it.unused).count();
                let (defect, redundancy) = (self.defect, self.redundancy);
                writeln!(
                    out,
                    "  observations {count}, constraints {constraints}, parameters {parameters}, defect {defect}, redundancy {redundancy}"
                )?;
            }
        }
        let gain: f64 = used().filter_map(|it| it.redundancy_gain).sum();
        if gain != 0.0 {
            let is_checked = |it: &&PlannedObservation| {
                it.redundancy
                    .zip(it.redundancy_gain)
                    .is_some_and(|(r, gain)| r >= unchecked_below && r - gain < unchecked_below)
            };
            let checked = used().filter(is_checked).count();
            writeln!(
                out,
                "  the constraints add {} to the observations' redundancy, and make {checked} checkable",
                with_decimals(gain, 2)
            )?;
        }
        writeln!(out, "  an mdb is found with a power of {power} by a test of size {alpha}")
    }

    /// Builds every table except that of all observations. The table of relative ellipses is left out if it
    /// has more than `max_rows` rows. With `in_full`, all sensitivities and all groups are listed.
    pub(crate) fn tables(&self, max_rows: usize, in_full: bool) -> Vec<TextTable> {
        let mut tables = Vec::new();
        // For a short plan, the table would only repeat that of all observations unless it names an effect.
        let is_long = self.observations.len() > MAX_SHORT_TABLE_ROWS;
        if self.weakest.iter().any(|weakness| is_long || weakness.parameter.is_some()) {
            tables.push(self.weakest_table());
        }
        let short_rows = if in_full { usize::MAX } else { MAX_SHORT_TABLE_ROWS };
        tables.extend([
            self.proposal_table(),
            self.sensitivity_table(short_rows),
            self.group_table(short_rows),
            self.observation_table("Constraints", self.constraints.iter()),
            undetermined_table(&self.undetermined),
        ]);
        match &self.site {
            Some(site) => tables.extend(site.tables(&self.ellipses, None, max_rows)),
            None => tables.extend([
                precision_table("Parameters", &self.parameters),
                precision_table("Derived", &self.derived),
            ]),
        }
        tables
    }

    fn title_with_units(&self, title: &str) -> String {
        self.site.as_ref().map_or(title.into(), |site| format!("{title} (m and {})", site.unit.name()))
    }

    /// Builds a table of some of this design's observations or constraints.
    pub(crate) fn observation_table<'a>(
        &self,
        title: &str,
        observations: impl Iterator<Item = &'a PlannedObservation>,
    ) -> TextTable {
        let header = ["observation", "line", "sd", "r", "from constraints", "mdb", "bnr", ""];
        let mut table = TextTable::new(self.title_with_units(title), header);
        let lines = LineLabels::new(self.observations.iter().map(|it| &it.source));
        for it in observations {
            let note = if it.unused {
                "unused"
            } else {
                it.grade.filter(|&grade| grade < Grade::Fair).map_or("", Grade::name)
            };
            table.row([
                it.id.clone(),
                lines.of(&it.source, it.line),
                three_digits(it.sd),
                with_decimals(it.redundancy, 3),
                with_decimals(it.redundancy_gain.filter(|&gain| gain != 0.0), 3),
                three_digits(it.mdb),
                with_decimals(it.bnr, 1),
                note.into(),
            ]);
        }
        table
    }

    /// Builds the table of the weakest observations, with the parameter that a fault in each would move
    /// most.
    fn weakest_table(&self) -> TextTable {
        let mut table = self.observation_table(
            "Weakest observations",
            self.weakest.iter().map(|it| &self.observations[it.observation]),
        );
        let effects = self.weakest.iter().map(|it| match (&it.parameter, it.shift) {
            (Some(name), Some(shift)) => format!("{name} by {}", three_digits(shift)),
            (Some(name), None) => format!("{name} without bound"),
            (None, _) => String::new(),
        });
        table.replace_last("an mdb moves", effects);
        table
    }

    fn proposal_table(&self) -> TextTable {
        let mut table =
            TextTable::new("Proposals, each for the plan as it stands", ["change", "raises r of"]);
        for proposal in &self.proposals {
            let gains = proposal.gains.iter().filter(|it| it.gain >= MIN_USEFUL_GAIN).map(|it| {
                // Outside a network, observations are named after their column, so the line tells them apart.
                let line = self.observations[it.observation].line.filter(|_| self.site.is_none());
                let name = line.map_or(it.id.clone(), |line| format!("{} of line {line}", it.id));
                format!(
                    "{name} from {} to {}",
                    with_decimals(it.redundancy - it.gain, 2),
                    with_decimals(it.redundancy, 2)
                )
            });
            table.row([proposal.text.clone(), abbreviated_list(gains.collect())]);
        }
        table
    }

    /// Builds the table of the derivatives of the redundancy numbers, with the largest gradient first.
    fn sensitivity_table(&self, max_rows: usize) -> TextTable {
        let squared_norm =
            |it: &PlannedObservation| it.redundancy_gradient.iter().map(|term| term.1 * term.1).sum::<f64>();
        let mut ranked =
            Vec::from_iter(self.observations.iter().filter(|it| !it.redundancy_gradient.is_empty()));
        ranked.sort_by(|a, b| squared_norm(b).total_cmp(&squared_norm(a)));
        let names = ranked.first().into_iter().flat_map(|it| {
            let without =
                it.redundancy_gradient_unconstrained.iter().map(|term| format!("{} unconstrained", term.0));
            it.redundancy_gradient.iter().map(|term| term.0.to_string()).chain(without)
        });
        let title = format!(
            "The most sensitive: change of r for one {}",
            if self.site.is_some() { "metre" } else { "unit" }
        );
        let mut table = TextTable::new(
            title,
            ["observation".into(), "r".into()].into_iter().chain(names).chain([String::new()]),
        );
        let largest = ranked.first().map(|it| squared_norm(it).sqrt().max(1e-9));
        for it in ranked.into_iter().take(max_rows) {
            let derivatives = it
                .redundancy_gradient
                .iter()
                .chain(&it.redundancy_gradient_unconstrained)
                .map(|term| with_precision_of(Some(term.1), largest));
            table.row(
                [it.id.clone(), with_decimals(it.redundancy, 3)]
                    .into_iter()
                    .chain(derivatives)
                    .chain([String::new()]),
            );
        }
        table
    }

    /// Builds the table of groups, with the weakest first.
    fn group_table(&self, max_rows: usize) -> TextTable {
        let mut groups = Vec::from_iter(&self.groups);
        groups.sort_by_key(|group| (group.redundancy * 1e9) as u64);
        let title = format!("Weakest groups, of {}", groups.len());
        let mut table = TextTable::new(title, ["group", "dof", "least r", "mdb", "bnr", "hides best along"]);
        for PlannedGroup { id, dof, redundancy, mdb, bnr, direction, .. } in groups.into_iter().take(max_rows)
        {
            let mut parts = Vec::from_iter(direction.iter().filter(|part| part.1.abs() >= 0.005));
            parts.sort_by(|a, b| b.1.abs().total_cmp(&a.1.abs()));
            let along = abbreviated_list(
                parts.into_iter().map(|(name, share)| format!("{name} {share:+.2}")).collect(),
            );
            table.row([
                id.clone(),
                dof.to_string(),
                with_decimals(*redundancy, 3),
                three_digits(*mdb),
                with_decimals(*bnr, 1),
                along,
            ]);
        }
        table
    }
}

fn precision_table(title: &str, precisions: &[(String, Precision)]) -> TextTable {
    let mut table = TextTable::new(title, ["name", "sd", "unit", ""]);
    for (name, Precision { sd, trend, unit }) in precisions {
        let note = match trend {
            _ if sd.is_none() => "not determined",
            Some(Trend::Falling) => "still falling",
            Some(Trend::Growing) => "still growing",
            _ => "",
        };
        table.row([name.clone(), three_digits(*sd), unit.clone().unwrap_or_default(), note.into()]);
    }
    table
}
