//! An adjustment for people: the verdict first, then the worst observations, then the results.

mod grid;
mod points;
mod verdict;

use std::fmt;

use super::result::{AdjustedGroup, AdjustedObservation, AdjustedValue, Adjustment};
use grid::{Grid, fixed, like};

const WORST: usize = 10;
/// A longer list is shown only when all is asked for.
const LONG: usize = 200;

impl fmt::Display for Adjustment {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let most = if out.alternate() { usize::MAX } else { LONG };
        self.write_verdict(out)?;
        let mut worst = Vec::from_iter(
            self.observations.iter().filter(|observation| observation.w.is_some() && !observation.rejected),
        );
        worst.sort_by(|a, b| b.w.unwrap_or(0.0).abs().total_cmp(&a.w.unwrap_or(0.0).abs()));
        let is_short = self.observations.len() <= WORST;
        let shown = worst.into_iter().take(if is_short { 3 } else { WORST });
        write!(out, "{}", self.observation_table("Worst observations", shown))?;
        write!(
            out,
            "{}",
            self.observation_table(
                "Rejected observations",
                self.observations.iter().filter(|observation| observation.rejected)
            )
        )?;
        write!(out, "{}", self.group_table(most))?;
        write!(out, "{}", self.observation_table("Constraints", self.constraints.iter()))?;
        write!(out, "{}", self.component_table())?;
        let mut open = Grid::new("Not determined", ["name", "reason"]);
        self.undetermined.iter().for_each(|(name, reason)| open.row([name.clone(), reason.clone()]));
        write!(out, "{open}")?;
        match &self.site {
            Some(site) => {
                // Without an interval for the variance factor, the stated sds are only weights.
                let posterior =
                    self.variance_factor.filter(|_| self.verdict.variance_interval.is_none()).map(f64::sqrt);
                let is_shown = |count: usize| usize::from(count <= most) * count;
                let pairs =
                    &self.ellipses[site.points.iter().filter(|point| point.ellipse.is_some()).count()..];
                let coordinates =
                    site.points.iter().flat_map(|point| point.coordinates).filter(|found| found.sd.is_some());
                let orientations = self.parameters.get(coordinates.count()..).unwrap_or_default();
                write!(out, "{}", site.point_table(posterior))?;
                write!(out, "{}", site.pair_table(&pairs[..is_shown(pairs.len())], posterior))?;
                write!(
                    out,
                    "{}",
                    value_table(
                        &format!("Orientations ({})", site.unit),
                        &orientations[..is_shown(orientations.len())]
                    )
                )?;
            }
            None => write!(
                out,
                "{}{}",
                value_table("Parameters", &self.parameters),
                value_table("Derived", &self.derived)
            )?,
        }
        match self.observations.len() {
            count if count > most => {
                writeln!(out, "\nLong lists are left out; --all or --json has all {count} observations.")
            }
            _ => write!(out, "{}", self.observation_table("All observations", self.observations.iter())),
        }
    }
}

fn value_table(title: &str, values: &[(String, AdjustedValue)]) -> Grid {
    let mut grid = Grid::new(title, ["name", "value", "sd", "sd posterior", ""]);
    for (name, AdjustedValue { value, sd, sd_posterior }) in values {
        let finest = sd
            .zip(sd_posterior.filter(|&sd| sd > 0.0))
            .map(|(sd, posterior)| sd.min(posterior.max(1e-6 * sd)))
            .or(*sd);
        let note = if value.is_none() { "not determined" } else { "" };
        grid.row([
            name.clone(),
            like(*value, finest),
            like(*sd, *sd),
            like(*sd_posterior, finest),
            note.into(),
        ]);
    }
    grid
}

impl Adjustment {
    fn observation_table<'a>(
        &self,
        title: &str,
        observations: impl Iterator<Item = &'a AdjustedObservation>,
    ) -> Grid {
        let header = ["observation", "line", "value", "sd", "residual", "r", "w", "t", "mdb", "bnr", ""];
        let first_source = self.observations.first().map(|first| &first.source);
        let has_several =
            self.observations.iter().any(|observation| Some(&observation.source) != first_source);
        let units = self.site.as_ref().map(|site| format!(" (m and {})", site.unit));
        let mut grid = Grid::new(title.to_owned() + &units.unwrap_or_default(), header);
        for it in observations {
            let note = match it.w.map(f64::abs) {
                _ if it.unused => "unused".into(),
                _ if it.rejected && !it.alternatives.is_empty() => {
                    format!("rejected; cannot be told from {}", it.alternatives.join(" or "))
                }
                _ if it.rejected => "rejected".into(),
                None => "unchecked".into(),
                w if w > self.verdict.w_limit.or(Some(f64::INFINITY)) => "SUSPECT".into(),
                _ => String::new(),
            };
            let source = it
                .source
                .as_ref()
                .filter(|_| has_several)
                .map(|source| format!("{source}:"))
                .unwrap_or_default();
            let line = it.line.map(|line| format!("{source}{line}")).unwrap_or_default();
            let in_unit = [it.value, it.sd, it.residual].map(|value| like(value, it.sd));
            let tests = [
                fixed(it.redundancy.filter(|_| !it.rejected), 2),
                fixed(it.w, 2),
                fixed(it.t, 2),
                like(it.mdb, it.sd),
                fixed(it.bnr, 1),
                note,
            ];
            grid.row([it.id.clone(), line].into_iter().chain(in_unit).chain(tests));
        }
        grid
    }

    fn group_table(&self, most: usize) -> Grid {
        let strain =
            |group: &AdjustedGroup| group.test.statistic.zip(group.test.critical).map_or(0.0, |(a, b)| a / b);
        let mut groups =
            Vec::from_iter(self.groups.iter().filter(|group| group.test.failed() || most > LONG));
        groups.sort_by(|a, b| strain(b).total_cmp(&strain(a)));
        groups.truncate(if most > LONG { most } else { WORST });
        let failed = self.groups.iter().filter(|group| group.test.failed()).count();
        let title = format!("Tests of groups: {failed} of {} fail", self.groups.len());
        let mut grid = Grid::new(
            if self.groups.is_empty() { "Test of the constraints" } else { &title },
            ["group", "dof", "statistic", "critical", "F", "critical", ""],
        );
        for AdjustedGroup { id, test, f, f_critical } in self.constraints_test.iter().chain(groups) {
            let numbers = [test.statistic, test.critical, *f, *f_critical].map(|number| fixed(number, 2));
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

    fn component_table(&self) -> Grid {
        let mut grid = Grid::new(
            "Variance components",
            ["type", "count", "redundancy", "factor", "its root", "applied", ""],
        );
        let is_scaled = self.variance_components.iter().any(|(_, component)| component.scale != 1.0);
        for (name, it) in self.variance_components.iter().filter(|_| self.redundancy > 0) {
            let factors =
                [it.variance_factor, it.variance_factor.map(f64::sqrt), is_scaled.then_some(it.scale)]
                    .map(|factor| like(factor, factor));
            grid.row(
                [name.clone(), it.observations.to_string(), fixed(it.redundancy, 1)]
                    .into_iter()
                    .chain(factors)
                    .chain([String::new()]),
            );
        }
        grid
    }
}
