//! One observed value of a network.

use std::ops::Range;

pub(crate) const EAST: usize = 0;
pub(crate) const NORTH: usize = 1;
pub(crate) const UP: usize = 2;
pub(crate) const AXES: [&str; 3] = ["east", "north", "up"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Type {
    HeightDifference,
    Distance,
    SlopeDistance,
    Zenith,
    Azimuth,
    Direction,
    Angle,
    /// Along one axis, of the point itself.
    Coordinate(u8),
    /// One component.
    Baseline(u8),
}

impl Type {
    pub(crate) const ALL: [Self; 13] = [
        Self::HeightDifference,
        Self::Distance,
        Self::SlopeDistance,
        Self::Zenith,
        Self::Azimuth,
        Self::Direction,
        Self::Angle,
        Self::Coordinate(0),
        Self::Coordinate(1),
        Self::Coordinate(2),
        Self::Baseline(0),
        Self::Baseline(1),
        Self::Baseline(2),
    ];

    /// Its place in [`ALL`](Self::ALL).
    pub(crate) fn index(self) -> usize {
        Self::ALL.iter().position(|&other| other == self).unwrap_or(0)
    }

    /// As a row's `type` has it.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::HeightDifference => "height_difference",
            Self::Distance => "distance",
            Self::SlopeDistance => "slope_distance",
            Self::Zenith => "zenith",
            Self::Azimuth => "azimuth",
            Self::Direction => "direction",
            Self::Angle => "angle",
            Self::Coordinate(axis) => AXES[usize::from(axis)],
            Self::Baseline(_) => "baseline",
        }
    }

    /// Letter case does not matter, and a blank or a hyphen may stand for the underscore.
    pub(crate) fn named(name: &str) -> Option<Self> {
        let letter = |byte: u8| if b" -".contains(&byte) { b'_' } else { byte.to_ascii_lowercase() };
        Self::ALL.into_iter().find(|known| known.name().bytes().eq(name.bytes().map(letter)))
    }

    pub(crate) fn is_angle(self) -> bool {
        matches!(self, Self::Zenith | Self::Azimuth | Self::Direction | Self::Angle)
    }

    /// How many of `from`, `to` and `back` it has.
    pub(crate) fn points(self) -> usize {
        match self {
            Self::Coordinate(_) => 1,
            Self::Angle => 3,
            _ => 2,
        }
    }

    /// The axes of its points that it needs. East and north always go together.
    pub(crate) fn axes(self) -> Range<usize> {
        match self {
            Self::HeightDifference | Self::Coordinate(2) | Self::Baseline(2) => UP..3,
            Self::SlopeDistance | Self::Zenith => EAST..3,
            _ => EAST..UP,
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Sight {
    pub of: Type,
    /// `from`, `to` and `back`. Those that it does not have repeat the first.
    pub points: [usize; 3],
    /// The number of a direction's set.
    pub set: usize,
    /// Metres, or the survey's unit of angle.
    pub value: f64,
    /// Without one, an observation takes the survey's accuracy, and a constraint is fixed.
    pub sd: Option<f64>,
    /// Of the instrument and the target above their points.
    pub heights: [f64; 2],
    /// That of a levelled line, in metres.
    pub length: Option<f64>,
    /// Whether it counts against our axis, or anticlockwise.
    pub is_reversed: bool,
    /// The number of its input, and its line there.
    pub source: u32,
    pub line: u32,
}

impl Sight {
    pub(crate) fn new(of: Type, points: &[usize], value: f64) -> Self {
        let points = std::array::from_fn(|k| points.get(k).copied().unwrap_or(points[0]));
        let (set, sd, heights, length, is_reversed, source, line) = Default::default();
        Self { of, points, set, value, sd, heights, length, is_reversed, source, line }
    }

    pub(crate) fn points(&self) -> &[usize] {
        &self.points[..self.of.points()]
    }

    /// Each point and axis that it needs.
    pub(crate) fn coordinates(&self) -> impl Iterator<Item = (usize, usize)> {
        self.points().iter().flat_map(|&point| self.of.axes().map(move |axis| (point, axis)))
    }

    pub(crate) fn sign(&self) -> f64 {
        if self.is_reversed { -1.0 } else { 1.0 }
    }

    /// What makes it unusable whatever the points are.
    pub(crate) fn fault(&self) -> Option<&'static str> {
        let [from, to, back] = self.points;
        let is_length = matches!(self.of, Type::Distance | Type::SlopeDistance);
        if !self.heights.iter().chain([&self.value]).chain(&self.length).all(|x| x.abs() < 1e12) {
            Some("a value, height or length is no usable number")
        } else if self.sd.is_some_and(|sd| !(1e-30..1e30).contains(&sd)) {
            Some("its sd must be a positive number")
        } else if (is_length && self.value <= 0.0) || self.length.is_some_and(|length| length <= 0.0) {
            Some("a distance must be positive")
        } else if (self.of.points() > 1 && from == to)
            || (self.of == Type::Angle && [from, to].contains(&back))
        {
            Some("it names one point twice")
        } else {
            None
        }
    }
}
