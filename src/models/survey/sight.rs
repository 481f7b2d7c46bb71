//! One observed value of a network.

use std::ops::Range;

use super::Offset;

pub(crate) const EAST: usize = 0;
pub(crate) const NORTH: usize = 1;
pub(crate) const UP: usize = 2;
pub(crate) const OMEGA: usize = 3;
pub(crate) const ATTITUDE: Range<usize> = OMEGA..6;
pub(crate) const AXES: [&str; 3] = ["east", "north", "up"];
/// Those of a camera go on with its attitude, in the survey's unit of angle.
pub(crate) const COORDINATES: [&str; 6] = ["east", "north", "up", "omega", "phi", "kappa"];

pub(crate) type Pose = [f64; COORDINATES.len()];

/// The axes that go together with this one: the place in plan, the height, or the attitude.
pub(crate) fn part_of(axis: usize) -> Range<usize> {
    match axis {
        EAST | NORTH => EAST..UP,
        UP => UP..OMEGA,
        _ => ATTITUDE,
    }
}

/// Letter case does not matter, and a blank or a hyphen may stand for the underscore.
pub(super) fn is_spelt(known: &str, typed: &str) -> bool {
    let letter = |byte: u8| if b" -".contains(&byte) { b'_' } else { byte.to_ascii_lowercase() };
    known.bytes().eq(typed.bytes().map(letter))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Type {
    HeightDifference,
    Distance,
    SlopeDistance,
    Zenith,
    Azimuth,
    Direction,
    Angle,
    /// One of the [`COORDINATES`] of the point itself.
    Coordinate(u8),
    /// One component.
    Baseline(u8),
    /// u or v of the point `to`, in the image of the camera `from`.
    Image(u8),
    /// Of a point from a line or plane through others. It is never observed, but constrained to zero.
    Offset(Offset),
}

impl Type {
    /// Those that can be observed.
    pub(crate) const ALL: [Self; 18] = [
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
        Self::Coordinate(3),
        Self::Coordinate(4),
        Self::Coordinate(5),
        Self::Image(0),
        Self::Image(1),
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
            Self::Coordinate(axis) => COORDINATES[usize::from(axis)],
            Self::Baseline(_) => "baseline",
            Self::Image(axis) => ["image_u", "image_v"][usize::from(axis)],
            Self::Offset(offset) => offset.shape().name(),
        }
    }

    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|known| is_spelt(known.name(), name))
    }

    pub(crate) fn is_angle(self) -> bool {
        matches!(self, Self::Zenith | Self::Azimuth | Self::Direction | Self::Angle | Self::Coordinate(3..))
    }

    pub(crate) fn is_offset(self) -> bool {
        matches!(self, Self::Offset(_))
    }

    /// Whether its slopes are the same wherever its points are.
    pub(crate) fn is_linear(self) -> bool {
        matches!(self, Self::HeightDifference | Self::Coordinate(_) | Self::Baseline(_))
    }

    /// How many points it names.
    pub(crate) fn points(self) -> usize {
        match self {
            Self::Coordinate(_) => 1,
            Self::Angle => 3,
            Self::Offset(offset) => 1 + offset.shape().bases(),
            _ => 2,
        }
    }

    /// The axes that it needs of its point number `end`. They are whole [parts](part_of).
    pub(crate) fn axes(self, end: usize) -> Range<usize> {
        match self {
            Self::Coordinate(3..) => ATTITUDE,
            Self::Image(_) if end == 0 => EAST..ATTITUDE.end,
            Self::Offset(Offset::InPlan) => EAST..UP,
            Self::HeightDifference | Self::Coordinate(2) | Self::Baseline(2) => UP..3,
            Self::SlopeDistance | Self::Zenith | Self::Image(_) | Self::Offset(_) => EAST..3,
            _ => EAST..UP,
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Sight {
    pub of: Type,
    /// `from`, `to` and `back`; or a point and the bases of its shape. Those that it does not have repeat the first.
    pub points: [usize; 4],
    /// The number of a direction's set, or of an offset's shape.
    pub set: usize,
    /// Metres, or the survey's unit of angle.
    pub value: f64,
    /// Without one, an observation takes the survey's accuracy, and a constraint is fixed.
    pub sd: Option<f64>,
    /// Of the instrument and the target above their points.
    pub heights: [f64; 2],
    /// That of a levelled line, or the focal length of an image, in metres.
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
        self.points()
            .iter()
            .enumerate()
            .flat_map(|(end, &point)| self.of.axes(end).map(move |axis| (point, axis)))
    }

    pub(crate) fn sign(&self) -> f64 {
        if self.is_reversed { -1.0 } else { 1.0 }
    }

    /// What makes it unusable whatever the points are.
    pub(crate) fn fault(&self) -> Option<&'static str> {
        let points = self.points();
        let is_length = matches!(self.of, Type::Distance | Type::SlopeDistance);
        if !self.heights.iter().chain([&self.value]).chain(&self.length).all(|x| x.abs() < 1e12) {
            Some("a value, height or length is no usable number")
        } else if self.sd.is_some_and(|sd| !(1e-30..1e30).contains(&sd)) {
            Some("its sd must be a positive number")
        } else if (is_length && self.value <= 0.0) || self.length.is_some_and(|length| length <= 0.0) {
            Some("a distance must be positive")
        } else if (1..points.len()).any(|k| points[..k].contains(&points[k])) {
            Some("it names one point twice")
        } else {
            None
        }
    }
}
