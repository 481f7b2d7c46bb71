//! Candidate observations for a network plan.
//!
//! Each candidate copies a *template*, an observation that the plan has nearby, to other points. So only the
//! instruments that are at hand get proposed, with the precision that they have.

use indexmap::IndexMap;

use super::CandidateGenerator;
use crate::analysis::design::proposals::PlanChange;
use crate::analysis::design::result::{Addition, ProposalKind};
use crate::base::number_text::three_digits;
use crate::models::network::{ObservationType, SurveyObservation};

/// Maps the components of one measurement, such as the three of a baseline, to the same type.
fn measurement_type(kind: ObservationType) -> ObservationType {
    match kind {
        ObservationType::Baseline(_) => ObservationType::Baseline(0),
        ObservationType::Image(_) => ObservationType::Image(0),
        ObservationType::Coordinate(..3) => ObservationType::Coordinate(0),
        other => other,
    }
}

/// Whether a type depends on how the instrument was set up, so that a copy must use the same station.
fn is_tied_to_station(kind: ObservationType) -> bool {
    matches!(kind, ObservationType::Direction | ObservationType::Angle | ObservationType::Image(_))
}

impl CandidateGenerator<'_> {
    /// Returns the observations that could join `centre` to its `neighbours`.
    pub(super) fn new_observations(&self, centre: usize, neighbours: &[usize]) -> Vec<PlanChange> {
        // One template for each type of measurement, and for each station if the type is tied to one.
        let mut templates = IndexMap::new();
        let nearby = [centre].into_iter().chain(neighbours.iter().copied());
        for &i in nearby.flat_map(|point| &self.equations_of_point[point]) {
            if self.study.is_observation(i) {
                let observation = self.network.observation(i);
                let station = is_tied_to_station(observation.kind).then_some(observation.points[0]);
                templates.entry((measurement_type(observation.kind).index(), station)).or_insert(i);
            }
        }
        let mut changes = Vec::new();
        for ((_, station), template) in templates {
            let lines: Vec<(usize, usize)> = match station {
                Some(station) if station == centre => neighbours.iter().map(|&to| (centre, to)).collect(),
                Some(station) if neighbours.contains(&station) => vec![(station, centre)],
                Some(_) => Vec::new(),
                None if self.network.observation(template).kind.point_count() == 1 => vec![(centre, centre)],
                None => neighbours.iter().map(|&other| (centre.min(other), centre.max(other))).collect(),
            };
            for (from, to) in lines {
                if !self.is_camera(to) && (station.is_some() || !self.is_camera(from)) {
                    changes.extend(self.copy_measurement(template, from, to));
                }
            }
        }
        changes
    }

    /// Copies the observation of equation `i`, with the other components of its measurement, to a new line.
    fn copy_measurement(&self, i: usize, from: usize, to: usize) -> Option<PlanChange> {
        let (survey, template) = (self.network.survey, self.network.observation(i));
        let back = if template.kind == ObservationType::Angle { template.points[2] } else { from };
        let points = [from, to, back, from];
        let same_type_at = |point: usize| {
            let equations = self.equations_of_point[point].iter().filter(|&&j| self.study.is_observation(j));
            equations
                .map(|&j| (j, self.network.observation(j)))
                .filter(|(_, other)| measurement_type(other.kind) == measurement_type(template.kind))
        };
        let mut components = Vec::from_iter(
            same_type_at(template.points[0]).filter(|(j, other)| other.points == template.points && *j >= i),
        );
        components.sort_by_key(|(_, component)| component.kind.index());
        components.dedup_by_key(|(_, component)| component.kind);

        let is_reversible = !is_tied_to_station(template.kind);
        let is_repetition = same_type_at(from)
            .any(|(_, other)| other.points == points || (is_reversible && other.points[..2] == [to, from]));
        // A point that was mismatched in an image would be mismatched again.
        if is_repetition && matches!(template.kind, ObservationType::Image(_)) {
            return None;
        }
        let mut change = PlanChange::new(ProposalKind::Observation, String::new());
        change.is_repetition = is_repetition;
        let mut names = Vec::new();
        for (j, component) in components {
            // The accuracy model gives the standard deviation for the new line, unless the template states its
            // own or is of a linear type.
            let keeps_sd = component.sd.is_some() || component.kind.is_linear();
            let sd = keeps_sd.then(|| self.study.equations().get(j).0.sd);
            let observation = SurveyObservation { points, sd, ..component.clone() };
            let sd = survey.accuracy.sd(&observation, survey.unit, |point| self.pose(point))?;
            change.added.push(self.whitened_row(&observation, sd, |point| self.pose(point))?);
            change.proposal.add.push(Addition {
                of: observation.kind.name().into(),
                points: self.ids(observation.points()),
                sd: Some(sd),
                like: Some(self.study.plan_indices[j]),
            });
            names.push(format!("{} (sd {})", survey.name(&observation), three_digits(sd)));
        }
        let inherited = match template.kind {
            ObservationType::Direction => Some("in the set"),
            _ if is_repetition => None,
            // The plan does not say how long the new levelling line is.
            ObservationType::HeightDifference => Some("with the precision"),
            _ if template.heights != [0.0; 2] => Some("with the instrument and target heights"),
            _ => None,
        };
        let inherited =
            inherited.map(|what| format!(", {what} of {}", survey.name(template))).unwrap_or_default();
        let again = if is_repetition { " again" } else { "" };
        change.proposal.text = format!("measure {}{again}{inherited}", names.join(" and "));
        self.keeps_the_datum(&change).then_some(change)
    }
}
