//! A network as a problem, with its groups: baselines, images, points and sets.

use std::collections::BTreeMap;

use indexmap::IndexMap;

use crate::analysis::adjust::problem::{
    EquationDescription, FaultPattern, GroupHypothesis, LeastSquaresProblem,
};
use crate::base::sparse::Term;
use crate::model::Equations;
use crate::models::survey::{Datum, Net, OMEGA, Sight, Status, Survey, Type};

pub(super) fn describe(survey: &Survey, sight: &Sight) -> EquationDescription {
    let source = survey.sources.get(sight.source as usize).filter(|_| sight.line > 0).cloned();
    let line = source.as_ref().map(|_| sight.line.into());
    EquationDescription { id: survey.name(sight), value: Some(sight.value), source, line }
}

impl LeastSquaresProblem for Net<'_> {
    fn unknowns(&self) -> usize {
        self.unknowns.len()
    }

    fn evaluate(&self, state: &[f64], equations: &mut Equations) {
        Net::evaluate(self, state, equations);
    }

    fn datum(&self, state: &[f64], equations: &Equations, used: &[bool]) -> Datum {
        if self.survey.is_free() { Net::datum(self, state, equations, used) } else { Datum::default() }
    }

    fn needs_full_rank(&self) -> bool {
        true
    }

    fn describe(&self, _equations: &Equations, i: usize) -> EquationDescription {
        describe(self.survey, self.sight(i))
    }

    fn observation_type(&self, column: usize) -> &str {
        Type::ALL[column].name()
    }

    fn groups(&self, state: &[f64], equations: &Equations) -> Vec<GroupHypothesis> {
        let (survey, points) = (self.survey, self.start.len());
        let (mut touching, mut weighted) =
            (vec![Vec::new(); points], vec![<[Vec<usize>; 2]>::default(); points]);
        let (mut sets, mut baselines) = (vec![Vec::new(); survey.sets.len()], Vec::<Vec<usize>>::new());
        let (mut shifts, mut images) =
            (BTreeMap::<(usize, usize), Vec<Term>>::new(), IndexMap::<_, Vec<usize>>::new());
        for (i, sight) in self.each_sight().enumerate() {
            match sight.of {
                Type::Coordinate(axis) => weighted[sight.points[0]][usize::from(axis) / OMEGA].push(i),
                _ if equations.constraints().contains(&i) => {}
                of => {
                    sight.points().iter().for_each(|&point| touching[point].push(i));
                    let is_mate = |&j: &usize| {
                        (self.sight(j).points, self.sight(j).line) == (sight.points, sight.line)
                            && self.sight(j).of != of
                    };
                    match of {
                        Type::Direction => sets[sight.set].push(i),
                        Type::Image(_) => images.entry(sight.points).or_default().push(i),
                        Type::Baseline(_) => {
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
                .filter(|&(point, axis)| survey.points[point].status[axis] == Status::Fixed)
            {
                let slopes = sight.compute(survey.unit, |point| self.place(state, point)).1;
                let end = sight.points().iter().position(|&end| end == point).unwrap_or(0);
                shifts.entry((point, axis)).or_default().push((i, survey.along(axis, slopes[end][axis])));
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
            let [from, to, ..] = self.sight(members[0]).points.map(|point| survey.id(point));
            (members.len() > 1)
                .then(|| add([name, &[from, "-", to].concat()], FaultPattern::SharedUnknowns(members)));
        }
        for (point, (touching, weighted)) in touching.into_iter().zip(weighted).enumerate() {
            let (id, of_point) = (survey.id(point), shifts.range((point, 0)..(point + 1, 0)));
            let (axes, shifts): (Vec<_>, Vec<_>) =
                of_point.map(|(&(_, axis), shift)| (survey.axes[axis].0, shift.clone())).unzip();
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
