//! A network as a problem, with its groups: baselines, points and sets.

use crate::adjust::problem::{Described, Fault, Group, Problem};
use crate::equation::{Equations, Term};
use crate::network::{Datum, Net, Sight, Status, Survey, Type};

pub(super) fn describe(survey: &Survey, sight: &Sight) -> Described {
    let source = survey.sources.get(sight.source as usize).filter(|_| sight.line > 0).cloned();
    let line = source.as_ref().map(|_| sight.line.into());
    Described { id: survey.name(sight), value: Some(sight.value), source, line }
}

impl Problem for Net<'_> {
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

    fn describe(&self, _equations: &Equations, i: usize) -> Described {
        describe(self.survey, self.sight(i))
    }

    fn type_of(&self, column: usize) -> &str {
        Type::ALL[column].name()
    }

    fn groups(&self, state: &[f64], equations: &Equations) -> Vec<Group> {
        let (survey, points) = (self.survey, self.start.len());
        let (mut touching, mut weighted) = (vec![Vec::new(); points], vec![Vec::new(); points]);
        let (mut sets, mut baselines) = (vec![Vec::new(); survey.sets.len()], Vec::<Vec<usize>>::new());
        let mut shifts = vec![<[Vec<Term>; 3]>::default(); points];
        for (i, sight) in self.each_sight().enumerate() {
            match sight.of {
                Type::Coordinate(_) => weighted[sight.points[0]].push(i),
                _ if equations.constraints().contains(&i) => {}
                of => {
                    sight.points().iter().for_each(|&point| touching[point].push(i));
                    if of == Type::Direction {
                        sets[sight.set].push(i);
                    } else if let Type::Baseline(_) = of {
                        let is_mate = |&j: &usize| {
                            (self.sight(j).points, self.sight(j).line) == (sight.points, sight.line)
                                && self.sight(j).of != of
                        };
                        match baselines.last_mut().filter(|last| last.iter().all(is_mate)) {
                            Some(last) => last.push(i),
                            None => baselines.push(vec![i]),
                        }
                    }
                }
            }
            for (point, axis) in sight
                .coordinates()
                .filter(|&(point, axis)| survey.points[point].status[axis] == Status::Fixed)
            {
                let slopes = sight.compute(survey.unit, |point| self.place(state, point)).1;
                let end = sight.points().iter().position(|&end| end == point).unwrap_or(0);
                shifts[point][axis].push((i, slopes[end][axis]));
            }
        }

        let mut groups = Vec::new();
        let mut add = |name: [&str; 2], fault: Fault| groups.push(Group { id: name.concat(), fault });
        for members in baselines.into_iter().filter(|members| members.len() > 1) {
            let [from, to, _] = self.sight(members[0]).points.map(|point| survey.id(point));
            add(["baseline ", &[from, "-", to].concat()], Fault::Alike(members));
        }
        for (point, ((touching, weighted), shifts)) in
            touching.into_iter().zip(weighted).zip(shifts).enumerate()
        {
            let (id, shifts) =
                (survey.id(point), Vec::from_iter(shifts.into_iter().filter(|shift| !shift.is_empty())));
            (!shifts.is_empty()).then(|| add(["fixed point ", id], Fault::Along(shifts)));
            (!weighted.is_empty()).then(|| add(["coordinates of ", id], Fault::Alike(weighted)));
            (touching.len() > 1).then(|| add(["point ", id], Fault::Each(touching)));
        }
        for ((members, &station), suffix) in sets.into_iter().zip(&survey.sets).zip(survey.set_suffixes()) {
            (members.len() > 1)
                .then(|| add(["set ", &[survey.id(station), &suffix].concat()], Fault::Each(members)));
        }
        groups
    }
}
