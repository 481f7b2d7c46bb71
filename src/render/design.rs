//! A design for people: the verdict, the weakest observations, what to change, and then the figures.

use std::fmt;

use super::adjustment::{LONG, reasons};
use crate::analysis::design::{
    Design, DesignVerdict, MIN_USEFUL_GAIN, PlannedGroup, PlannedObservation, Precision, Trend,
};
use crate::base::number_text::{counted, duration_text, three_digits, with_decimals, with_precision_of};
use crate::quality::Grade;
use crate::render::table::{LineLabels, TextTable};

/// The rows of a list that is cut short, and the members that are named in a cell.
const FEW: usize = 10;
const NAMED: usize = 4;

impl fmt::Display for Design {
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

/// The first few, and how many more there are.
fn some_of(parts: Vec<String>) -> String {
    let more = (parts.len() > NAMED).then(|| format!("and {} more", parts.len() - NAMED));
    Vec::from_iter(parts.into_iter().take(NAMED).chain(more)).join(", ")
}

impl Design {
    /// A sentence, and then a line for each group of facts.
    pub(crate) fn write_verdict(&self, out: &mut dyn fmt::Write) -> fmt::Result {
        let DesignVerdict { passed, unchecked, weak, alpha, power } = self.verdict;
        let ([blind, poor, _], used) = (Grade::BOUNDS, || self.observations.iter().filter(|it| !it.unused));
        let findings = [
            (
                unchecked,
                format!("a fault would go unnoticed in {} (r < {blind})", counted(unchecked, "observation")),
            ),
            (weak, format!("only a large fault would show in {} (r < {poor})", counted(weak, "observation"))),
            (
                self.undetermined.len(),
                format!("the plan leaves {} open", counted(self.undetermined.len(), "parameter")),
            ),
        ];
        let findings =
            Vec::from_iter(findings.into_iter().filter(|finding| finding.0 > 0).map(|finding| finding.1));
        let least = used().filter_map(|it| it.redundancy).reduce(f64::min);
        match passed {
            true => writeln!(
                out,
                "SOUND: every observation is checked, the weakest with r = {}.",
                with_decimals(least, 2)
            )?,
            false => writeln!(out, "WEAK: {}.", findings.join(", and "))?,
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
                it.redundancy.zip(it.redundancy_gain).is_some_and(|(r, gain)| r >= blind && r - gain < blind)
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

    /// All but that of all observations. Lists of pairs are left out if they are longer than `most`.
    pub(crate) fn tables(&self, most: usize, whole: bool) -> Vec<TextTable> {
        let mut tables = Vec::from_iter(
            self.weakest
                .iter()
                .any(|it| it.parameter.is_some() || self.observations.len() > FEW)
                .then(|| self.weakest_table()),
        );
        let few = if whole { usize::MAX } else { FEW };
        tables.extend([
            self.proposal_table(),
            self.sensitivity_table(few),
            self.group_table(few),
            self.observation_table("Constraints", self.constraints.iter()),
            reasons(&self.undetermined),
        ]);
        match &self.site {
            Some(site) => tables.extend(site.tables(&self.ellipses, None, most)),
            None => tables.extend([
                precision_table("Parameters", &self.parameters),
                precision_table("Derived", &self.derived),
            ]),
        }
        tables
    }

    fn titled(&self, title: &str) -> String {
        self.site.as_ref().map_or(title.into(), |site| format!("{title} (m and {})", site.unit.name()))
    }

    pub(crate) fn observation_table<'a>(
        &self,
        title: &str,
        observations: impl Iterator<Item = &'a PlannedObservation>,
    ) -> TextTable {
        let header = ["observation", "line", "sd", "r", "from constraints", "mdb", "bnr", ""];
        let (mut grid, lines) = (
            TextTable::new(self.titled(title), header),
            LineLabels::new(self.observations.iter().map(|it| &it.source)),
        );
        for it in observations {
            let note = if it.unused {
                "unused"
            } else {
                it.grade.filter(|&grade| grade < Grade::Fair).map_or("", Grade::name)
            };
            grid.row([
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
        grid
    }

    fn weakest_table(&self) -> TextTable {
        let mut grid = self.observation_table(
            "Weakest observations",
            self.weakest.iter().map(|it| &self.observations[it.observation]),
        );
        let effects = self.weakest.iter().map(|it| match (&it.parameter, it.shift) {
            (Some(name), Some(shift)) => format!("{name} by {}", three_digits(shift)),
            (Some(name), None) => format!("{name} without bound"),
            (None, _) => String::new(),
        });
        grid.replace_last("an mdb moves", effects);
        grid
    }

    fn proposal_table(&self) -> TextTable {
        let mut grid = TextTable::new("Proposals, each for the plan as it stands", ["change", "raises r of"]);
        for proposal in &self.proposals {
            let gains = proposal.gains.iter().filter(|it| it.gain >= MIN_USEFUL_GAIN).map(|it| {
                // A formula's observations share their names.
                let line = self.observations[it.observation].line.filter(|_| self.site.is_none());
                let name = line.map_or(it.id.clone(), |line| format!("{} of line {line}", it.id));
                format!(
                    "{name} from {} to {}",
                    with_decimals(it.redundancy - it.gain, 2),
                    with_decimals(it.redundancy, 2)
                )
            });
            grid.row([proposal.text.clone(), some_of(gains.collect())]);
        }
        grid
    }

    fn sensitivity_table(&self, most: usize) -> TextTable {
        let size =
            |it: &PlannedObservation| it.redundancy_gradient.iter().map(|term| term.1 * term.1).sum::<f64>();
        let mut ranked =
            Vec::from_iter(self.observations.iter().filter(|it| !it.redundancy_gradient.is_empty()));
        ranked.sort_by(|a, b| size(b).total_cmp(&size(a)));
        let names = ranked.first().into_iter().flat_map(|it| {
            let without =
                it.redundancy_gradient_unconstrained.iter().map(|term| format!("{} unconstrained", term.0));
            it.redundancy_gradient.iter().map(|term| term.0.to_string()).chain(without)
        });
        let title = format!(
            "The most sensitive: change of r for one {}",
            if self.site.is_some() { "metre" } else { "unit" }
        );
        let mut grid = TextTable::new(
            title,
            ["observation".into(), "r".into()].into_iter().chain(names).chain([String::new()]),
        );
        let largest = ranked.first().map(|it| size(it).sqrt().max(1e-9));
        for it in ranked.into_iter().take(most) {
            let slopes = it
                .redundancy_gradient
                .iter()
                .chain(&it.redundancy_gradient_unconstrained)
                .map(|term| with_precision_of(Some(term.1), largest));
            grid.row(
                [it.id.clone(), with_decimals(it.redundancy, 3)]
                    .into_iter()
                    .chain(slopes)
                    .chain([String::new()]),
            );
        }
        grid
    }

    fn group_table(&self, most: usize) -> TextTable {
        let mut groups = Vec::from_iter(&self.groups);
        groups.sort_by_key(|group| (group.redundancy * 1e9) as u64);
        let title = format!("Weakest groups, of {}", groups.len());
        let mut grid = TextTable::new(title, ["group", "dof", "least r", "mdb", "bnr", "hides best along"]);
        for PlannedGroup { id, dof, redundancy, mdb, bnr, direction, .. } in groups.into_iter().take(most) {
            let mut parts = Vec::from_iter(direction.iter().filter(|part| part.1.abs() >= 0.005));
            parts.sort_by(|a, b| b.1.abs().total_cmp(&a.1.abs()));
            let along =
                some_of(parts.into_iter().map(|(name, share)| format!("{name} {share:+.2}")).collect());
            grid.row([
                id.clone(),
                dof.to_string(),
                with_decimals(*redundancy, 3),
                three_digits(*mdb),
                with_decimals(*bnr, 1),
                along,
            ]);
        }
        grid
    }
}

fn precision_table(title: &str, precisions: &[(String, Precision)]) -> TextTable {
    let mut grid = TextTable::new(title, ["name", "sd", "unit", ""]);
    for (name, Precision { sd, trend, unit }) in precisions {
        let note = match trend {
            _ if sd.is_none() => "not determined",
            Some(Trend::Falling) => "still falling",
            Some(Trend::Growing) => "still growing",
            _ => "",
        };
        grid.row([name.clone(), three_digits(*sd), unit.clone().unwrap_or_default(), note.into()]);
    }
    grid
}
