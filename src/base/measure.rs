//! The units in which a column may come, and the factors between them.

use std::collections::HashMap;
use std::f64::consts::PI;
use std::sync::LazyLock;

/// m/s².
pub(crate) const STANDARD_GRAVITY: f64 = 9.806_65;

/// The powers of length, angle and time.
type Dimension = [i8; 3];
const LENGTH: Dimension = [1, 0, 0];
const ANGLE: Dimension = [0, 1, 0];
const TIME: Dimension = [0, 0, 1];
const SPEED: Dimension = [1, 0, -1];
const ACCELERATION: Dimension = [1, 0, -2];
const TURN_RATE: Dimension = [0, 1, -1];

/// The spellings of each, and its size in metres, radians and seconds.
const KNOWN: [(&str, Dimension, f64); 31] = [
    ("m metre metres meter meters", LENGTH, 1.0),
    ("km", LENGTH, 1e3),
    ("dm", LENGTH, 0.1),
    ("cm ㎝", LENGTH, 1e-2),
    ("mm ㎜ millimetres millimeters", LENGTH, 1e-3),
    ("um µm μm", LENGTH, 1e-6),
    ("ft feet", LENGTH, 0.3048),
    ("usft ftus", LENGTH, 1200.0 / 3937.0),
    ("inch inches", LENGTH, 0.0254),
    ("rad radian radians", ANGLE, 1.0),
    ("mrad", ANGLE, 1e-3),
    ("deg degree degrees ° º", ANGLE, PI / 180.0),
    ("arcmin", ANGLE, PI / 10_800.0),
    ("arcsec", ANGLE, PI / 648_000.0),
    ("gon", ANGLE, PI / 200.0),
    ("mgon", ANGLE, PI / 200e3),
    ("cc", ANGLE, PI / 200e4),
    ("s sec secs second seconds", TIME, 1.0),
    ("ms millis milliseconds", TIME, 1e-3),
    ("us µs μs micros microseconds", TIME, 1e-6),
    ("ns nanos nanoseconds", TIME, 1e-9),
    ("min minutes", TIME, 60.0),
    ("h hr hours", TIME, 3600.0),
    ("d day days", TIME, 86_400.0),
    ("mps", SPEED, 1.0),
    ("kmh kph", SPEED, 1.0 / 3.6),
    ("mph", SPEED, 0.447_04),
    ("kn kt knots", SPEED, 1852.0 / 3600.0),
    ("g", ACCELERATION, STANDARD_GRAVITY),
    ("mg", ACCELERATION, STANDARD_GRAVITY / 1e3),
    ("dps", TURN_RATE, PI / 180.0),
];

static NAMED: LazyLock<HashMap<&str, (Dimension, f64)>> = LazyLock::new(|| {
    KNOWN
        .iter()
        .flat_map(|&(names, dimension, size)| names.split(' ').map(move |name| (name, (dimension, size))))
        .collect()
});

/// A unit of measure.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Measure {
    dimension: Dimension,
    size: f64,
    /// For sexagesimal figures that are run together, what moves the point behind the degrees or hours, and their fields.
    packing: Option<(i32, u8)>,
}

impl Measure {
    pub(crate) const SECOND: Self = Self { dimension: TIME, size: 1.0, packing: None };

    /// Such as `mm`, `m²`, `deg/s` or `m/s^2`, in any case.
    pub(crate) fn named(text: &str) -> Option<Self> {
        let text = text.to_lowercase().replace([' ', '^'], "").replace('²', "2");
        let packed = |unit: &str, packing| Some(Self { packing: Some(packing), ..Self::named(unit)? });
        match &*text {
            "dms" | "dd.mmss" | "ddd.mmss" => return packed("deg", (0, 3)),
            "ddmm" | "ddmm.mmmm" | "dddmm.mmmm" => return packed("deg", (-2, 2)),
            "hhmmss" => return packed("h", (-4, 3)),
            _ => {}
        }
        let power = |text: &str| {
            let (name, power) = text.strip_suffix('2').map_or((text, 1), |name| (name, 2));
            let (dimension, size) = NAMED.get(name)?;
            Some(Self {
                dimension: dimension.map(|of| of * power),
                size: size.powi(power.into()),
                packing: None,
            })
        };
        let mut parts = text.splitn(3, '/').map(power);
        let first = parts.next()??;
        parts.try_fold(first, |above, below| {
            let below = below?;
            let dimension = std::array::from_fn(|k| above.dimension[k] - below.dimension[k]);
            Some(Self { dimension, size: above.size / below.size, packing: None })
        })
    }

    /// What takes a value from this unit to the one of `targets` that measures the same. With no
    /// targets, it goes to metres, radians and seconds.
    pub(crate) fn factor_to(self, targets: &[Self]) -> Option<Factor> {
        let target = targets.iter().find(|target| target.dimension == self.dimension).map(|it| it.size);
        target.or(targets.is_empty().then_some(1.0)).map(|size| match self.packing {
            Some((shift, fields)) => Factor::Sexagesimal { shift, fields, times: self.size / size },
            None => Factor::new(self.size / size),
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Factor {
    One,
    /// It moves the decimal point, so that 2.39 mm has the very bits of 0.00239 m.
    PowerOfTen(i32),
    Sexagesimal {
        shift: i32,
        fields: u8,
        times: f64,
    },
    Other(f64),
}

impl Factor {
    pub(crate) fn new(factor: f64) -> Self {
        let exponent = factor.log10();
        match exponent.round() {
            whole if (exponent - whole).abs() < 1e-14 && whole == 0.0 => Self::One,
            whole if (exponent - whole).abs() < 1e-14 => Self::PowerOfTen(whole as i32),
            _ => Self::Other(factor),
        }
    }

    #[inline]
    pub(crate) fn apply(self, value: f64) -> f64 {
        match self {
            Self::One => value,
            Self::PowerOfTen(exponent) => shifted(value, exponent).unwrap_or(value),
            Self::Sexagesimal { shift, fields, times } => {
                unpacked(value, shift, fields, times).unwrap_or(f64::NAN)
            }
            Self::Other(factor) => value * factor,
        }
    }
}

/// `None` for a value that is not finite.
#[inline(never)]
fn shifted(value: f64, by: i32) -> Option<f64> {
    let text = format!("{value:e}");
    let (digits, exponent) = text.split_once('e')?;
    fast_float2::parse(format!("{digits}e{}", exponent.parse::<i32>().ok()? + by)).ok()
}

/// 52.3036 is 52°30'36" in three fields, and 52°30.36' in two. `None` if a field is 60 or more.
#[inline(never)]
fn unpacked(value: f64, shift: i32, fields: u8, times: f64) -> Option<f64> {
    let (mut sum, mut above) = (0.0, 0.0);
    for k in 0..i32::from(fields) {
        let so_far = shifted(value.abs(), shift + 2 * k)?;
        let so_far = if k + 1 < fields.into() { so_far.floor() } else { so_far };
        sum +=
            Some(so_far - 100.0 * above).filter(|&field| k == 0 || field < 60.0)? * (times / 60_f64.powi(k));
        above = so_far;
    }
    Some(sum.copysign(value))
}
