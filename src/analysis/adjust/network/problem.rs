//! Presents a [`BatchNetwork`] to the general adjustment as a [`LeastSquaresProblem`].
//!
//! Besides the equations, this supplies the network's fault hypotheses of more than one dimension: a wrong
//! baseline or image point, a fixed or weighted point that has moved, all observations of one point, and
//! all directions of one set.

use std::collections::BTreeMap;

use indexmap::IndexMap;

use crate::analysis::adjust::problem::{
    EquationDescription, FaultPattern, GroupHypothesis, LeastSquaresProblem, ProblemState,
};
use crate::base::sparse::Term;
use crate::model::Equations;
use crate::models::network::{BatchNetwork, FreeDatum, OMEGA, ObservationType, Survey, SurveyObservation};

/// Returns the name, value and origin of an observation or constraint.
pub(super) fn describe(survey: &Survey, observation: &SurveyObservation) -> EquationDescription {
    let source = survey.source_of(observation).cloned();
    let line = source.as_ref().map(|_| observation.line.into());
    EquationDescription { id: survey.name(observation), value: Some(observation.value), source, line }
}

impl LeastSquaresProblem for BatchNetwork<'_> {
    fn unknowns(&self) -> usize {
        self.unknowns.len()
    }

    fn evaluate(&self, state: &ProblemState, equations: &mut Equations) {
        BatchNetwork::evaluate(self, state, equations);
    }

    fn datum(&self, state: &[f64], equations: &Equations, used: &[bool]) -> FreeDatum {
        if self.survey.has_free_datum() {
            BatchNetwork::datum(self, state, equations, used)
        } else {
            FreeDatum::default()
        }
    }

    fn needs_full_rank(&self) -> bool {
        true
    }

    fn describe(&self, _equations: &Equations, i: usize) -> EquationDescription {
        describe(self.survey, self.observation(i))
    }

    fn observation_type(&self, column: usize) -> &str {
        ObservationType::ALL[column].name()
    }

    fn groups(&self, state: &[f64], _equations: &Equations) -> Vec<GroupHypothesis> {
        NetworkGroups::collect(self, state).into_hypotheses(self)
    }
}

/// The equations of a network, sorted into the groups that are tested together.
struct NetworkGroups {
    /// The components of each baseline.
    baselines: Vec<Vec<usize>>,
    /// The image coordinates of each pair of camera and point.
    images: IndexMap<[usize; 4], Vec<usize>>,
    /// For each point, the observations between it and other points.
    of_point: Vec<Vec<usize>>,
    /// For each point, the direct observations and priors of its position, and those of its attitude.
    direct: Vec<[Vec<usize>; 2]>,
    /// The directions of each set.
    sets: Vec<Vec<usize>>,
    /// For each fixed coordinate, by point and axis: the effect that a unit shift has on each equation.
    fixed_shifts: BTreeMap<(usize, usize), Vec<Term>>,
}

impl NetworkGroups {
    fn collect(network: &BatchNetwork<'_>, state: &[f64]) -> Self {
        let survey = network.survey;
        let point_count = network.model.start.len();
        let mut groups = Self {
            baselines: Vec::new(),
            images: IndexMap::new(),
            of_point: vec![Vec::new(); point_count],
            direct: vec![Default::default(); point_count],
            sets: vec![Vec::new(); survey.sets.len()],
            fixed_shifts: BTreeMap::new(),
        };
        for (equation, observation) in network.observations().enumerate() {
            if let ObservationType::Coordinate(axis) = observation.kind {
                groups.direct[observation.points[0]][usize::from(axis) / OMEGA].push(equation);
            } else if network.indices[equation] < survey.observations.len() {
                groups.add_observation(network, equation);
            }
            for (point, axis) in
                observation.coordinates().filter(|&(point, axis)| survey.is_fixed(point, axis))
            {
                let (_, partials) =
                    observation.compute(survey.unit, |point| network.model.pose(state, point));
                let end = observation.points().iter().position(|&end| end == point).unwrap_or(0);
                let effect = survey.apply_axis_sign(axis, partials[end][axis]);
                groups.fixed_shifts.entry((point, axis)).or_default().push((equation, effect));
            }
        }
        groups
    }

    /// Adds an observation between two or more points to the groups that it belongs to.
    fn add_observation(&mut self, network: &BatchNetwork<'_>, equation: usize) {
        let observation = network.observation(equation);
        for &point in observation.points() {
            self.of_point[point].push(equation);
        }
        match observation.kind {
            ObservationType::Direction => self.sets[observation.set].push(equation),
            ObservationType::Image(_) => self.images.entry(observation.points).or_default().push(equation),
            ObservationType::Baseline(_) => {
                let is_other_component = |&earlier: &usize| {
                    let earlier = network.observation(earlier);
                    earlier.points == observation.points
                        && earlier.line == observation.line
                        && earlier.kind != observation.kind
                };
                match self.baselines.last_mut() {
                    Some(last) if last.iter().all(is_other_component) => last.push(equation),
                    _ => self.baselines.push(vec![equation]),
                }
            }
            _ => {}
        }
    }

    /// Names the groups. A group of one observation is left out where the single test already covers it.
    fn into_hypotheses(self, network: &BatchNetwork<'_>) -> Vec<GroupHypothesis> {
        let survey = network.survey;
        let mut hypotheses = Vec::new();
        let mut add = |name: &[&str], fault: FaultPattern| {
            hypotheses.push(GroupHypothesis { id: name.concat(), fault })
        };

        let baselines = self.baselines.into_iter().map(|members| ("baseline ", members));
        let images = self.images.into_values().map(|members| ("image ", members));
        for (prefix, members) in baselines.chain(images).filter(|(_, members)| members.len() > 1) {
            let [from, to, ..] = network.observation(members[0]).points.map(|point| survey.id(point));
            add(&[prefix, from, "-", to], FaultPattern::SharedUnknowns(members));
        }
        for (point, (observations, direct)) in self.of_point.into_iter().zip(self.direct).enumerate() {
            let id = survey.id(point);
            let (names, columns): (Vec<_>, Vec<_>) = (self.fixed_shifts.range((point, 0)..(point + 1, 0)))
                .map(|(&(_, axis), effects)| (survey.axes[axis].name, effects.clone()))
                .unzip();
            if !columns.is_empty() {
                add(&["fixed point ", id], FaultPattern::Parametric { names, columns });
            }
            for (prefix, members) in ["coordinates of ", "attitude of "].into_iter().zip(direct) {
                if !members.is_empty() {
                    add(&[prefix, id], FaultPattern::SharedUnknowns(members));
                }
            }
            if observations.len() > 1 {
                add(&["point ", id], FaultPattern::PerEquation(observations));
            }
        }
        for ((members, &station), suffix) in
            self.sets.into_iter().zip(&survey.sets).zip(survey.set_suffixes())
        {
            if members.len() > 1 {
                add(&["set ", survey.id(station), &suffix], FaultPattern::PerEquation(members));
            }
        }
        hypotheses
    }
}
