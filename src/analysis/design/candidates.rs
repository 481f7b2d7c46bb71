//! The changes of a network that are tried, around each point of its weakest observations.
//!
//! New observations are of the types that the plan has nearby, since those are the instruments at hand.
//! Whether the line of sight is clear, the plan does not say.

use std::collections::HashSet;

use indexmap::{IndexMap, IndexSet};
use nalgebra::Vector3;

use super::proposals::{PlanChange, ReplacedRow};
use super::result::{Addition, ProposalKind};
use super::study::DesignStudy;
use crate::base::number_text::{round_down_to_1_2_5, three_digits};
use crate::base::sparse::Term;
use crate::models::network::{
    BatchNetwork, ConstraintShape, CoordinateStatus, EAST, NORTH, OMEGA, ObservationType, Pose,
    SurveyObservation, UP,
};

/// The points that are looked around, and the neighbours and cameras of each.
const CENTRES: usize = 12;
const NEIGHBOURS: usize = 8;
const CAMERAS: usize = 4;
/// Points that miss a line, a plane or a level by less than this share of their distance may well lie on it.
const NEARLY: f64 = 1e-3;
/// A move is about this share of the point's shortest sight. One with more observations is not moved.
const STRIDE: f64 = 0.2;
const MAX_MOVED: usize = 64;

pub(super) struct CandidateGenerator<'a> {
    study: &'a DesignStudy<'a>,
    net: &'a BatchNetwork<'a>,
    /// For each point, the equations that name it.
    touching: Vec<Vec<usize>>,
    /// The largest image coordinate of the plan, in focal lengths.
    field: f64,
    tried: HashSet<String>,
}

/// Types whose values are taken together.
fn family(of: ObservationType) -> ObservationType {
    match of {
        ObservationType::Baseline(_) => ObservationType::Baseline(0),
        ObservationType::Image(_) => ObservationType::Image(0),
        ObservationType::Coordinate(..3) => ObservationType::Coordinate(0),
        other => other,
    }
}

impl<'a> CandidateGenerator<'a> {
    pub(super) fn batches(
        study: &'a DesignStudy<'a>,
        net: &'a BatchNetwork<'a>,
    ) -> impl Iterator<Item = Vec<PlanChange>> {
        let mut touching = vec![Vec::new(); net.model.start.len()];
        net.observations()
            .enumerate()
            .for_each(|(i, sight)| sight.points().iter().for_each(|&point| touching[point].push(i)));
        let images = net.observations().filter(|sight| matches!(sight.kind, ObservationType::Image(_)));
        let field = images.filter_map(|sight| Some(sight.value.abs() / sight.length?)).fold(0.0, f64::max);
        let centres = IndexSet::<usize>::from_iter(
            study.weakest.iter().flat_map(|&i| net.observation(i).points().iter().rev().copied()),
        );
        let mut this = Self { study, net, touching, field, tried: HashSet::new() };
        centres.into_iter().take(CENTRES).map(move |point| {
            let near = this.near(point);
            let mut all = this.observations(point, &near);
            all.extend(this.constraints(point, &near).into_iter().chain(this.moves(point)));
            all.retain(|change| this.tried.insert(change.proposal.text.clone()));
            all
        })
    }

    fn place(&self, point: usize) -> Vector3<f64> {
        Vector3::from_column_slice(&self.net.model.start[point][..OMEGA])
    }

    fn knows(&self, (point, axis): (usize, usize)) -> bool {
        self.net.model.variables[point][axis].is_some()
            || self.net.survey.points[point].status[axis] == CoordinateStatus::Fixed
    }

    fn is_camera(&self, point: usize) -> bool {
        self.knows((point, OMEGA))
    }

    fn ids(&self, points: &[usize]) -> Vec<String> {
        points.iter().map(|&point| self.net.survey.id(point).into()).collect()
    }

    /// The nearest points and cameras. Without a place in plan, those that are two observations away at most.
    fn near(&self, centre: usize) -> Vec<usize> {
        let is_placed =
            |point: usize| self.knows((point, EAST)) || self.net.survey.points[point].given[EAST].is_some();
        if !is_placed(centre) {
            let joined = |point: usize| {
                self.touching[point].iter().flat_map(|&i| self.net.observation(i).points()).copied()
            };
            let near = IndexSet::<usize>::from_iter(
                joined(centre).chain(joined(centre).flat_map(joined).take(1000)),
            );
            return near.into_iter().filter(|&point| point != centre).take(NEIGHBOURS).collect();
        }
        let apart = |point: usize| ((self.place(point) - self.place(centre)).norm().to_bits(), point);
        let others = (0..self.touching.len()).filter(|&point| {
            point != centre && is_placed(point) && (EAST..OMEGA).any(|axis| self.knows((point, axis)))
        });
        let (cameras, points): (Vec<_>, Vec<_>) = others.map(apart).partition(|pair| self.is_camera(pair.1));
        let nearest = |(mut all, most): (Vec<(u64, usize)>, usize)| {
            all.sort_unstable();
            all.into_iter().take(most).map(|pair| pair.1)
        };
        [(points, NEIGHBOURS), (cameras, CAMERAS)].into_iter().flat_map(nearest).collect()
    }

    /// The sight's slopes over `sd`, with its points at `place`. `None` if it cannot be, or would change the datum.
    fn row(&self, sight: &SurveyObservation, sd: f64, place: impl Fn(usize) -> Pose) -> Option<Vec<Term>> {
        let (net, mut row) = (self.net, Vec::new());
        let (value, slopes) = sight.compute(net.survey.unit, &place);
        sight.for_each_partial(
            slopes,
            |point, axis| net.model.variables[point][axis],
            |j, slope| row.push((j, slope / sd)),
        );
        row.extend(net.orientation_of(sight).map(|j| (j, -1.0 / sd)));
        let is_unseen = matches!(sight.kind, ObservationType::Image(_))
            && (sight.is_behind_camera(net.survey.unit, place)
                || Some(value.abs() / self.field) > sight.length);
        let is_sound = sight.coordinates().all(|coordinate| self.knows(coordinate))
            && row.iter().all(|term| term.1.is_finite());
        (is_sound && !is_unseen && sight.validate().is_ok() && !row.is_empty()).then_some(row)
    }

    fn keeps_the_datum(&self, change: &PlanChange) -> bool {
        !change.added.iter().any(|row| self.study.analysis.covariance.solution.datum.is_seen_by(row))
    }

    fn observations(&self, centre: usize, near: &[usize]) -> Vec<PlanChange> {
        // A direction, an angle or an image needs its station. Any other type can be taken anywhere.
        let mut patterns = IndexMap::new();
        let equations =
            [centre].into_iter().chain(near.iter().copied()).flat_map(|point| &self.touching[point]);
        for &i in equations.filter(|&&i| i < self.study.places.len()) {
            let sight = self.net.observation(i);
            let station = matches!(
                sight.kind,
                ObservationType::Direction | ObservationType::Angle | ObservationType::Image(_)
            )
            .then_some(sight.points[0]);
            patterns.entry((family(sight.kind).index(), station)).or_insert(i);
        }
        let mut changes = Vec::new();
        for ((_, station), i) in patterns {
            let ends = match station {
                Some(station) if station == centre => near.iter().map(|&to| [centre, to]).collect(),
                Some(station) => Vec::from_iter(near.contains(&station).then_some([station, centre])),
                None if self.net.observation(i).kind.point_count() == 1 => vec![[centre; 2]],
                None => near.iter().map(|&to| [centre.min(to), centre.max(to)]).collect(),
            };
            let is_possible = |&[from, to]: &[usize; 2]| {
                !self.is_camera(to) && (station.is_some() || !self.is_camera(from))
            };
            changes.extend(ends.into_iter().filter(is_possible).filter_map(|ends| self.like(i, ends)));
        }
        changes
    }

    /// The observation of equation `i`, with those that are taken together with it, between other points.
    fn like(&self, i: usize, [from, to]: [usize; 2]) -> Option<PlanChange> {
        let (net, survey, pattern) = (self.net, self.net.survey, self.net.observation(i));
        let points =
            [from, to, if pattern.kind == ObservationType::Angle { pattern.points[2] } else { from }, from];
        let of_family = |point: usize| {
            let all = self.touching[point]
                .iter()
                .filter(|&&j| j < self.study.places.len())
                .map(|&j| (j, net.observation(j)));
            all.filter(|(_, other)| family(other.kind) == family(pattern.kind))
        };
        let mut mates = Vec::from_iter(
            of_family(pattern.points[0]).filter(|(j, other)| other.points == pattern.points && *j >= i),
        );
        mates.sort_by_key(|(_, other)| other.kind.index());
        mates.dedup_by_key(|(_, other)| other.kind);

        let (mut change, mut names) = (PlanChange::new(ProposalKind::Observation, String::new()), Vec::new());
        let is_one_way = matches!(
            pattern.kind,
            ObservationType::Direction | ObservationType::Angle | ObservationType::Image(_)
        );
        change.is_repetition = of_family(from)
            .any(|(_, other)| other.points == points || (!is_one_way && other.points[..2] == [to, from]));
        for (j, mate) in mates {
            let mut sight = SurveyObservation { points, ..mate.clone() };
            sight.sd = Some(self.study.equations().get(j).0.sd)
                .filter(|_| mate.sd.is_some() || mate.kind.is_linear());
            let sd = survey.accuracy.sd(&sight, survey.unit, |point| net.model.start[point])?;
            change.added.push(self.row(&sight, sd, |point| net.model.start[point])?);
            let like = Some(self.study.places[j]);
            change.proposal.add.push(Addition {
                of: sight.kind.name().into(),
                points: self.ids(sight.points()),
                sd: Some(sd),
                like,
            });
            names.push(format!("{} (sd {})", survey.name(&sight), three_digits(sd)));
        }
        let shared = match pattern.kind {
            ObservationType::Direction => Some("in the set"),
            // The plan does not say how long the new line is.
            ObservationType::HeightDifference => (!change.is_repetition).then_some("with the precision"),
            _ => (pattern.heights != [0.0; 2] && !change.is_repetition)
                .then_some("with the instrument and target heights"),
        };
        let set = shared.map(|shared| format!(", {shared} of {}", survey.name(pattern)));
        let again = if change.is_repetition { " again" } else { "" };
        change.proposal.text = format!("measure {}{again}{}", names.join(" and "), set.unwrap_or_default());
        // A point that is matched wrongly is matched so again.
        let is_idle = change.is_repetition && matches!(pattern.kind, ObservationType::Image(_));
        (self.keeps_the_datum(&change) && !is_idle).then_some(change)
    }

    fn constraints(&self, centre: usize, near: &[usize]) -> Vec<PlanChange> {
        let near = Vec::from_iter(
            near.iter().copied().filter(|&point| !self.is_camera(point) && !self.is_camera(centre)),
        );
        let (mut changes, count) = (Vec::new(), near.len());
        let mut hold =
            |name: &str, others: &[usize], sights: &dyn Fn(&[usize]) -> Option<Vec<SurveyObservation>>| {
                let mut points = [&[centre], others].concat();
                points.sort_unstable();
                changes.extend(sights(&points).and_then(|sights| self.constraint(name, &points, &sights)));
            };
        let shape = |shape: ConstraintShape| {
            move |points: &[usize]| {
                let sights = shape.constraints(points, |point| Some(self.place(point)))?;
                sights.iter().all(|sight| self.net.relative_offset(sight) <= NEARLY).then_some(sights)
            }
        };
        for (k, &other) in near.iter().enumerate() {
            let apart = self.place(other) - self.place(centre);
            let is_level = !self.knows((centre, EAST)) || apart.z.abs() <= NEARLY * apart.norm();
            for of in [ObservationType::Distance]
                .into_iter()
                .chain(is_level.then_some(ObservationType::HeightDifference))
            {
                hold(of.name(), &[other], &|points| Some(vec![SurveyObservation::new(of, points, 1.0)]));
            }
            for l in k + 1..count {
                [ConstraintShape::LineInPlan, ConstraintShape::Line]
                    .into_iter()
                    .for_each(|it| hold(it.name(), &[other, near[l]], &shape(it)));
                (l + 1..count).for_each(|m| {
                    hold(
                        ConstraintShape::Plane.name(),
                        &[other, near[l], near[m]],
                        &shape(ConstraintShape::Plane),
                    )
                });
            }
        }
        changes
    }

    fn constraint(&self, name: &str, points: &[usize], sights: &[SurveyObservation]) -> Option<PlanChange> {
        // A stochastic constraint on the same points would have to make way for it.
        let held =
            points.iter().flat_map(|&point| &self.touching[point]).filter(|&&i| i >= self.study.places.len());
        let held = Vec::from_iter(
            held.map(|&i| self.net.observation(i)).filter(|it| it.sd.is_some() && it.kind.point_count() > 1),
        );
        let covers = |set: usize| {
            points.iter().all(|point| held.iter().any(|it| it.set == set && it.points().contains(point)))
        };
        if held.iter().any(|it| it.kind.is_offset() == sights[0].kind.is_offset() && covers(it.set)) {
            return None;
        }
        let points = self.ids(points);
        let mut change =
            PlanChange::new(ProposalKind::Constraint, format!("hold {name} {} fixed", points.join("-")));
        change.added = sights
            .iter()
            .map(|sight| self.row(sight, 1.0, |point| self.net.model.start[point]))
            .collect::<Option<_>>()?;
        change.proposal.add.push(Addition { of: name.into(), points, sd: None, like: None });
        self.keeps_the_datum(&change).then_some(change)
    }

    /// To the eight sides. A point that is fixed, constrained or in correlated observations stays.
    fn moves(&self, point: usize) -> Vec<PlanChange> {
        let (net, equations, linear) = (self.net, &self.touching[point], self.study.analysis.linear());
        let is_plain = |&i: &usize| i < self.study.places.len() && linear.block_of(i).len() == 1;
        let is_free = [EAST, NORTH].iter().all(|&axis| net.model.variables[point][axis].is_some());
        let ends = equations.iter().flat_map(|&i| net.observation(i).points()).filter(|&&end| end != point);
        let shortest = ends
            .map(|&end| (self.place(end) - self.place(point)).norm())
            .reduce(f64::min)
            .filter(|&length| length > 0.0);
        let may_move = is_free
            && !self.is_camera(point)
            && equations.len() <= MAX_MOVED
            && equations.iter().all(is_plain);
        let Some(stride) = shortest.filter(|_| may_move).map(|length| round_down_to_1_2_5(STRIDE * length))
        else {
            return Vec::new();
        };
        let sides = (0..9)
            .filter(|&side| side != 4)
            .map(|side| [side / 3 - 1, side % 3 - 1].map(|step| f64::from(step) * stride));
        sides.filter_map(|shift| self.moved(point, shift)).collect()
    }

    fn moved(&self, point: usize, shift: [f64; 2]) -> Option<PlanChange> {
        let (net, survey) = (self.net, self.net.survey);
        let place = |end: usize| {
            std::array::from_fn(|axis| {
                net.model.start[end][axis] + if end == point && axis < UP { shift[axis] } else { 0.0 }
            })
        };
        let axes = || {
            (EAST..UP)
                .filter(|&axis| shift[axis] != 0.0)
                .map(|axis| (axis, survey.apply_axis_sign(axis, shift[axis])))
        };
        let words = Vec::from_iter(
            axes().map(|(axis, metres)| format!("{metres:+} m in {}", survey.axes[axis].name)),
        );
        let mut change = PlanChange::new(
            ProposalKind::Move,
            format!("move point {} by {}", survey.id(point), words.join(" and ")),
        );
        change.proposal.shift =
            axes().map(|(axis, metres)| (survey.coordinate_name(point, axis), metres)).collect();
        for &equation in &self.touching[point] {
            let sd = survey.sd(net.indices[equation], place)?;
            change.replaced.push(ReplacedRow {
                equation,
                row: self.row(net.observation(equation), sd, place)?,
                sd,
            });
        }
        Some(change)
    }
}
