//! Observations, their sds and their covariances.

use super::Reader;
use super::xml::{Tag, number};
use crate::base::error::quoted;
use crate::base::unit::AngleUnit;
use crate::models::network::{ObservationType, SurveyObservation};

const MILLIMETRE: f64 = 1e-3;

/// The sds of those that state none.
#[derive(Default)]
pub(super) struct Defaults {
    /// a + b · kmᶜ
    distance: Option<[f64; 3]>,
    angles: Vec<(ObservationType, f64)>,
}

/// The sights within one tag.
#[derive(Default)]
pub(super) struct Cluster {
    first: usize,
    station: Option<usize>,
    height: Option<f64>,
    set: Option<usize>,
    /// For each sight, the unit of its sd.
    units: Vec<f64>,
    /// Of `<cov-mat>`: its size and band, and its entries.
    shape: Option<(usize, usize)>,
    pub entries: Vec<f64>,
}

impl Defaults {
    pub(super) fn read(tag: &mut Tag<'_>) -> Result<Self, String> {
        let mut defaults = Self::default();
        if let Some(text) = tag.text("distance-stdev") {
            defaults.distance =
                Some(match text.split_whitespace().map(number).collect::<Result<Vec<_>, _>>()?[..] {
                    [a] => [a, 0.0, 1.0],
                    [a, b] => [a, b, 1.0],
                    [a, b, c] => [a, b, c],
                    _ => return Err("distance-stdev has up to three numbers".into()),
                });
        }
        let names = ["direction-stdev", "angle-stdev", "zenith-angle-stdev", "azimuth-stdev"];
        for (of, name) in [
            ObservationType::Direction,
            ObservationType::Angle,
            ObservationType::Zenith,
            ObservationType::Azimuth,
        ]
        .into_iter()
        .zip(names)
        {
            defaults.angles.extend(tag.number(name)?.map(|sd| (of, sd)));
        }
        Ok(defaults)
    }

    fn sd(&self, sight: &SurveyObservation) -> Option<f64> {
        match sight.kind {
            ObservationType::Distance | ObservationType::SlopeDistance => {
                self.distance.map(|[a, b, c]| a + b * (sight.value / 1e3).powf(c))
            }
            of => self.angles.iter().find(|known| known.0 == of).map(|known| known.1),
        }
    }
}

/// Gon, or degrees if it is written `d-m-s`.
fn angle(text: &str) -> Result<(f64, AngleUnit), String> {
    number(text).map(|gon| (gon, AngleUnit::Gon)).or_else(|_| {
        let parts = text.strip_prefix(['-', '+']).unwrap_or(text).split('-').map(|part| number(part.trim()));
        match parts.collect::<Result<Vec<_>, _>>().as_deref() {
            Ok(&[d, m, s]) if m <= 60.0 && s <= 60.0 => Ok((
                (d + (m + s / 60.0) / 60.0) * if text.starts_with('-') { -1.0 } else { 1.0 },
                AngleUnit::Deg,
            )),
            _ => Err(format!("val: {} is neither gon nor degrees as d-m-s", quoted(text))),
        }
    })
}

impl Reader {
    pub(super) fn begin_cluster(&mut self, tag: &mut Tag<'_>) -> Result<(), String> {
        self.cluster = Cluster { first: self.survey.observations.len(), ..Cluster::default() };
        if tag.name == "obs" {
            self.cluster.station = tag.text("from").map(|id| self.survey.find_or_add_point(&id));
            self.cluster.height = tag.number("from_dh")?;
            tag.ignore(&["orientation"]);
        }
        Ok(())
    }

    fn end(&mut self, tag: &mut Tag<'_>, name: &str) -> Result<usize, String> {
        let own = tag.text(name).map(|id| self.survey.find_or_add_point(&id));
        own.or(self.cluster.station.filter(|_| name == "from")).ok_or_else(|| tag.lacks(name))
    }

    fn add(&mut self, sight: SurveyObservation, unit: f64, line: u32) -> Result<(), String> {
        sight.validate()?;
        self.survey.observations.push(SurveyObservation { line, ..sight });
        self.cluster.units.push(unit);
        Ok(())
    }

    pub(super) fn sight(&mut self, tag: &mut Tag<'_>, line: u32) -> Result<(), String> {
        let of = match tag.name {
            "s-distance" => ObservationType::SlopeDistance,
            "z-angle" => ObservationType::Zenith,
            name => ObservationType::named(name).unwrap_or(ObservationType::HeightDifference),
        };
        let from = self.end(tag, "from")?;
        let ends = if of == ObservationType::Angle {
            [self.end(tag, "fs")?, self.end(tag, "bs")?]
        } else {
            [self.end(tag, "to")?, from]
        };
        let text = tag.text("val").ok_or_else(|| tag.lacks("val"))?;
        let (value, unit) = if of.is_angle() {
            let (value, stated) = angle(&text)?;
            if !std::mem::replace(&mut self.has_angle, true) {
                self.survey.unit = stated;
            }
            let factor = self.survey.unit.turn() / stated.turn();
            (value * factor, factor / if stated == AngleUnit::Deg { 3600.0 } else { 1e4 })
        } else {
            (number(&text).map_err(|cause| format!("val: {cause}"))?, MILLIMETRE)
        };
        let mut sight = SurveyObservation::new(of, &[from, ends[0], ends[1]], value);
        sight.sd = tag.number("stdev")?.or(self.defaults.sd(&sight)).map(|sd| sd * unit);
        sight.is_reversed = self.is_anticlockwise && of.is_angle() && of != ObservationType::Zenith;
        let heights = [tag.number("from_dh")?.or(self.cluster.height), tag.number("to_dh")?];
        tag.ignore(&["bs_dh", "fs_dh"]);
        match of {
            ObservationType::SlopeDistance | ObservationType::Zenith => {
                sight.heights = heights.map(Option::unwrap_or_default)
            }
            ObservationType::HeightDifference => {
                sight.length = tag.number("dist")?.filter(|_| sight.sd.is_none()).map(|km| km * 1e3)
            }
            ObservationType::Direction => {
                sight.set = *self.cluster.set.get_or_insert(self.survey.sets.len());
                self.survey.sets.resize(sight.set + 1, from);
                if self.survey.sets[sight.set] != from {
                    return Err("the directions of one <obs> must have one station".into());
                }
            }
            _ => {}
        }
        self.add(sight, unit, line)
    }

    /// One of x, y and z.
    fn component(
        &mut self,
        k: usize,
        of: fn(u8) -> ObservationType,
        (points, value): (&[usize], f64),
        line: u32,
    ) -> Result<(), String> {
        let axis = self.axes[k];
        self.add(
            SurveyObservation {
                is_reversed: self.survey.axes[axis].is_reversed,
                ..SurveyObservation::new(of(axis as u8), points, value)
            },
            MILLIMETRE,
            line,
        )
    }

    pub(super) fn vector(&mut self, tag: &mut Tag<'_>, line: u32) -> Result<(), String> {
        let ends = [self.end(tag, "from")?, self.end(tag, "to")?];
        tag.ignore(&["from_dh", "to_dh"]);
        ["dx", "dy", "dz"].into_iter().enumerate().try_for_each(|(k, name)| {
            self.component(
                k,
                ObservationType::Baseline,
                (&ends, tag.number(name)?.ok_or_else(|| tag.lacks(name))?),
                line,
            )
        })
    }

    pub(super) fn observed_point(&mut self, tag: &mut Tag<'_>, line: u32) -> Result<(), String> {
        let (point, values) = self.point(tag, line)?;
        (0..3).try_for_each(|k| {
            values[k].map_or(Ok(()), |value| {
                self.component(k, ObservationType::Coordinate, (&[point], value), line)
            })
        })
    }

    pub(super) fn begin_covariances(&mut self, tag: &mut Tag<'_>) -> Result<(), String> {
        let mut count = |name: &str| {
            let text = tag.text(name).ok_or_else(|| tag.lacks(name))?;
            text.parse::<usize>().map_err(|_| format!("{name}: {} is no whole number", quoted(&*text)))
        };
        self.cluster.shape = Some((count("dim")?, count("band")?));
        Ok(())
    }

    pub(super) fn end_cluster(&mut self) -> Result<(), String> {
        let Cluster { first, units, shape, entries, .. } = std::mem::take(&mut self.cluster);
        let Some((size, band)) = shape else {
            let lacking = self.survey.observations[first..]
                .iter()
                .find(|sight| sight.sd.is_none() && sight.length.is_none());
            let cause = |sight: &SurveyObservation| {
                format!(
                    "the {} in line {} has no stdev, no default and no <cov-mat>",
                    sight.kind.name(),
                    sight.line
                )
            };
            return lacking.map_or(Ok(()), |sight| Err(cause(sight)));
        };
        if size != units.len() {
            return Err(format!("it has {} observations, but its <cov-mat> has dim=\"{size}\"", units.len()));
        }
        let row = |i: usize| i..size.min(band.saturating_add(i + 1));
        let needed: usize = (0..size).map(|i| row(i).len()).sum();
        if entries.len() != needed {
            return Err(format!(
                "its <cov-mat> has {} numbers, but that dim and band take {needed}",
                entries.len()
            ));
        }
        for ((i, j), entry) in (0..size).flat_map(|i| row(i).map(move |j| (i, j))).zip(entries) {
            if i == j {
                let sight = &mut self.survey.observations[first + i];
                sight.sd = Some(entry.sqrt() * units[i]);
                sight.validate().or_else(|_| Err("its <cov-mat> has a variance that is not positive"))?;
            } else if entry != 0.0 {
                self.survey.covariances.push((first + i, first + j, entry * units[i] * units[j]));
            }
        }
        Ok(())
    }
}
