//! The observations of a survey network, and the numbering of a point's coordinates.
//!
//! Rows and GNU Gama files are parsed into [`SurveyObservation`]s, which a [`Survey`](super::Survey)
//! collects. Constraints use the same type, because they are linearised in the same way.

use std::ops::Range;

use super::ShapeOffset;

/// Index of the east coordinate in a [`Pose`].
pub(crate) const EAST: usize = 0;
/// Index of the north coordinate in a [`Pose`].
pub(crate) const NORTH: usize = 1;
/// Index of the height in a [`Pose`].
pub(crate) const UP: usize = 2;
/// Index of a camera's first attitude angle in a [`Pose`]. All lower indices are position axes.
pub(crate) const OMEGA: usize = 3;
/// Indices of a camera's three attitude angles in a [`Pose`].
pub(crate) const ATTITUDE: Range<usize> = OMEGA..6;
/// Names of the position axes.
pub(crate) const AXES: [&str; 3] = ["east", "north", "up"];
/// Names of all coordinates in a [`Pose`].
pub(crate) const COORDINATES: [&str; 6] = ["east", "north", "up", "omega", "phi", "kappa"];

/// Values, heights and lengths of this magnitude or more are refused as input errors.
pub(crate) const MAX_INPUT_MAGNITUDE: f64 = 1e12;
/// The standard deviations that an observation may state, in its own unit.
const VALID_SDS: Range<f64> = 1e-30..1e30;

/// The position of a point in metres, followed by its attitude in the survey's angle unit.
/// Only cameras use the attitude.
pub(crate) type Pose = [f64; COORDINATES.len()];

/// Returns the axes that are always estimated together with `axis`: the horizontal position, the
/// height, or the attitude.
pub(crate) fn axis_group(axis: usize) -> Range<usize> {
    match axis {
        EAST | NORTH => EAST..UP,
        UP => UP..OMEGA,
        _ => ATTITUDE,
    }
}

/// Returns whether the user's text `typed` spells the lower-case name `known`. Letter case is ignored,
/// and a space or a hyphen may replace an underscore.
pub(super) fn matches_name(known: &str, typed: &str) -> bool {
    let normalize = |byte: u8| if b" -".contains(&byte) { b'_' } else { byte.to_ascii_lowercase() };
    known.bytes().eq(typed.bytes().map(normalize))
}

/// The quantity that a [`SurveyObservation`] measures between its points `from`, `to` and `back`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ObservationType {
    /// The height of `to` minus the height of `from`.
    HeightDifference,
    /// The horizontal distance.
    Distance,
    /// The distance in space.
    SlopeDistance,
    /// The angle between the vertical at `from` and the line to `to`.
    Zenith,
    /// The horizontal angle from north to the line to `to`, clockwise.
    Azimuth,
    /// An azimuth minus the unknown orientation that all directions of one set share.
    Direction,
    /// The horizontal angle at `from`, clockwise from `back` to `to`.
    Angle,
    /// One coordinate of `from`, by its index in [`COORDINATES`].
    Coordinate(u8),
    /// One component of the vector from `from` to `to`, by its index in [`AXES`].
    Baseline(u8),
    /// The image coordinate u (0) or v (1) of the point `to`, as the camera `from` sees it.
    Image(u8),
    /// The offset of a point from a line or plane through other points. An offset is never observed;
    /// it is constrained to zero.
    Offset(ShapeOffset),
}

impl ObservationType {
    /// All types that can be observed. Stored records refer to this order.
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

    /// Returns the index of the type in [`ALL`](Self::ALL), or zero for an offset.
    pub(crate) fn index(self) -> usize {
        Self::ALL.iter().position(|&other| other == self).unwrap_or(0)
    }

    /// Returns the name of the type, as the column `type` spells it.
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

    /// Parses the name of a type. The name `baseline` gives the east component.
    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|known| matches_name(known.name(), name))
    }

    /// Returns whether values of this type are in the survey's angle unit. All others are in metres.
    pub(crate) fn is_angle(self) -> bool {
        matches!(self, Self::Zenith | Self::Azimuth | Self::Direction | Self::Angle | Self::Coordinate(3..))
    }

    pub(crate) fn is_distance(self) -> bool {
        matches!(self, Self::Distance | Self::SlopeDistance)
    }

    pub(crate) fn is_offset(self) -> bool {
        matches!(self, Self::Offset(_))
    }

    /// Returns whether the partial derivatives are independent of the coordinates.
    pub(crate) fn is_linear(self) -> bool {
        matches!(self, Self::HeightDifference | Self::Coordinate(_) | Self::Baseline(_))
    }

    /// Returns the number of points that an observation of this type involves.
    pub(crate) fn point_count(self) -> usize {
        match self {
            Self::Coordinate(_) => 1,
            Self::Angle => 3,
            Self::Offset(offset) => 1 + offset.shape().base_point_count(),
            _ => 2,
        }
    }

    /// Returns the axes that this type needs of its point number `end`, where `from` is number 0.
    /// The range always consists of whole [axis groups](axis_group).
    pub(crate) fn axes(self, end: usize) -> Range<usize> {
        match self {
            Self::Coordinate(3..) => ATTITUDE,
            Self::Image(_) if end == 0 => EAST..ATTITUDE.end,
            Self::Offset(ShapeOffset::Horizontal) => EAST..UP,
            Self::HeightDifference | Self::Coordinate(2) | Self::Baseline(2) => UP..OMEGA,
            Self::SlopeDistance | Self::Zenith | Self::Image(_) | Self::Offset(_) => EAST..OMEGA,
            _ => EAST..UP,
        }
    }
}

/// One observed value of a network, or one constraint.
#[derive(Debug, Clone)]
pub(crate) struct SurveyObservation {
    pub kind: ObservationType,
    /// Indices of the points `from`, `to` and `back`. For an offset, the constrained point is followed
    /// by the base points of its shape. Unused entries repeat the first.
    pub points: [usize; 4],
    /// The number of the set that a direction belongs to, or of the declaration that a constraint
    /// came from.
    pub set: usize,
    /// The observed value, in metres or in the survey's angle unit.
    pub value: f64,
    /// The stated standard deviation. Without one, an observation gets it from the instrument
    /// accuracy, and a constraint holds exactly.
    pub sd: Option<f64>,
    /// Heights of the instrument and of the target above their points, in metres.
    pub heights: [f64; 2],
    /// The length of a levelled line, or the focal length of an image, in metres.
    pub length: Option<f64>,
    /// Whether the value counts against the internal axis or, for an angle, anticlockwise.
    pub is_reversed: bool,
    /// Index in [`Survey::sources`](super::Survey::sources) of the input that the value came from.
    pub source: u32,
    /// The line in that input, or zero if the value came from no line.
    pub line: u32,
}

impl SurveyObservation {
    /// Creates an observation without a standard deviation, heights or origin. `points` must not be empty.
    pub(crate) fn new(kind: ObservationType, points: &[usize], value: f64) -> Self {
        Self {
            kind,
            points: std::array::from_fn(|k| points.get(k).copied().unwrap_or(points[0])),
            set: 0,
            value,
            sd: None,
            heights: [0.0; 2],
            length: None,
            is_reversed: false,
            source: 0,
            line: 0,
        }
    }

    /// Returns the points that the observation involves.
    pub(crate) fn points(&self) -> &[usize] {
        &self.points[..self.kind.point_count()]
    }

    /// Returns every coordinate that the observation needs, as a point and an axis.
    pub(crate) fn coordinates(&self) -> impl Iterator<Item = (usize, usize)> {
        self.points()
            .iter()
            .enumerate()
            .flat_map(|(end, &point)| self.kind.axes(end).map(move |axis| (point, axis)))
    }

    /// Returns −1 for a reversed observation, and otherwise 1.
    pub(crate) fn sign(&self) -> f64 {
        if self.is_reversed { -1.0 } else { 1.0 }
    }

    /// Checks what can be checked without coordinates. The error is the reason for the user.
    pub(crate) fn validate(&self) -> Result<(), &'static str> {
        let points = self.points();
        let mut numbers = self.heights.iter().chain([&self.value]).chain(&self.length);
        if !numbers.all(|number| number.abs() < MAX_INPUT_MAGNITUDE) {
            Err("a value, height or length is no usable number")
        } else if self.sd.is_some_and(|sd| !VALID_SDS.contains(&sd)) {
            Err("its sd must be a positive number")
        } else if (self.kind.is_distance() && self.value <= 0.0)
            || self.length.is_some_and(|length| length <= 0.0)
        {
            Err("a distance must be positive")
        } else if (1..points.len()).any(|k| points[..k].contains(&points[k])) {
            Err("it names one point twice")
        } else {
            Ok(())
        }
    }
}
