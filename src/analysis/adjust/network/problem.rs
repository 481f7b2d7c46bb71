//! A network as a problem, with its groups: baselines, images, points and sets.

use std::collections::BTreeMap;

use indexmap::IndexMap;

use crate::analysis::adjust::problem::{
    EquationDescription, FaultPattern, GroupHypothesis, LeastSquaresProblem,
};
use crate::base::sparse::Term;
use crate::model::Equations;
use crate::models::network::{
    BatchNetwork, CoordinateStatus, FreeDatum, OMEGA, ObservationType, Survey, SurveyObservation,
};

pub(super) fn describe(survey: &Survey, sight: &SurveyObservation) -> EquationDescription {
    let source = survey.sources.get(sight.source as usize).filter(|_| sight.line > 0).cloned();
    let line = source.as_ref().map(|_| sight.line.into());
    EquationDescription { id: survey.name(sight), value: Some(sight.value), source, line }
}

impl LeastSquaresProblem for BatchNetwork<'_> {
    fn unknowns(&self) -> usize {
        self.unknowns.len()
    }

    fn evaluate(&self, state: &[f64], equations: &mut Equations) {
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

    fn groups(&self, state: &[f64], equations: &Equations) -> Vec<GroupHypothesis> {
        let (survey, points) = (self.survey, self.model.start.len());
        let (mut touching, mut weighted) =
            (vec![Vec::new(); points], vec![<[Vec<usize>; 2]>::default(); points]);
        let (mut sets, mut baselines) = (vec![Vec::new(); survey.sets.len()], Vec::<Vec<usize>>::new());
        let (mut shifts, mut images) =
            (BTreeMap::<(usize, usize), Vec<Term>>::new(), IndexMap::<_, Vec<usize>>::new());
        for (i, sight) in self.observations().enumerate() {
            match sight.kind {
                ObservationType::Coordinate(axis) => {
                    weighted[sight.points[0]][usize::from(axis) / OMEGA].push(i)
                }
                _ if equations.constraints().contains(&i) => {}
                of => {
                    sight.points().iter().for_each(|&point| touching[point].push(i));
                    let is_mate = |&j: &usize| {
                        (self.observation(j).points, self.observation(j).line) == (sight.points, sight.line)
                            && self.observation(j).kind != of
                    };
                    match of {
                        ObservationType::Direction => sets[sight.set].push(i),
                        ObservationType::Image(_) => images.entry(sight.points).or_default().push(i),
                        ObservationType::Baseline(_) => {
                            match baselines.last_mut().filter(|last| last.iter().all(is_mate)) {
                                Some(last) => last.push(i),
                                None => baselines.push(vec![i]),
                            }
                        }
                        _ => {}
                    }
                }
            }
            for (point, axis) in sight
                .coordinates()
                .filter(|&(point, axis)| survey.points[point].status[axis] == CoordinateStatus::Fixed)
            {
                let slopes = sight.compute(survey.unit, |point| self.model.pose(state, point)).1;
                let end = sight.points().iter().position(|&end| end == point).unwrap_or(0);
                shifts
                    .entry((point, axis))
                    .or_default()
                    .push((i, survey.apply_axis_sign(axis, slopes[end][axis])));
            }
        }

        let mut groups = Vec::new();
        let mut add =
            |name: [&str; 2], fault: FaultPattern| groups.push(GroupHypothesis { id: name.concat(), fault });
        for (name, members) in baselines
            .into_iter()
            .map(|it| ("baseline ", it))
            .chain(images.into_values().map(|it| ("image ", it)))
        {
            let [from, to, ..] = self.observation(members[0]).points.map(|point| survey.id(point));
            (members.len() > 1)
                .then(|| add([name, &[from, "-", to].concat()], FaultPattern::SharedUnknowns(members)));
        }
        for (point, (touching, weighted)) in touching.into_iter().zip(weighted).enumerate() {
            let (id, of_point) = (survey.id(point), shifts.range((point, 0)..(point + 1, 0)));
            let (axes, shifts): (Vec<_>, Vec<_>) =
                of_point.map(|(&(_, axis), shift)| (survey.axes[axis].name, shift.clone())).unzip();
            (!shifts.is_empty()).then(|| {
                add(["fixed point ", id], FaultPattern::Parametric { names: axes, columns: shifts })
            });
            for (name, members) in ["coordinates of ", "attitude of "].into_iter().zip(weighted) {
                (!members.is_empty()).then(|| add([name, id], FaultPattern::SharedUnknowns(members)));
            }
            (touching.len() > 1).then(|| add(["point ", id], FaultPattern::PerEquation(touching)));
        }
        for ((members, &station), suffix) in sets.into_iter().zip(&survey.sets).zip(survey.set_suffixes()) {
            (members.len() > 1).then(|| {
                add(["set ", &[survey.id(station), &suffix].concat()], FaultPattern::PerEquation(members))
            });
        }
        groups
    }
}
