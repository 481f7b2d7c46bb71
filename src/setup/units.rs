//! The units of the estimates, for tables and plots.

use std::collections::HashMap;

/// By how a name ends, or else by how it begins. The first that fits holds.
const ENDINGS: [(&str, &str); 5] =
    [("_per_year", "m/year"), ("_rate", "m/s"), ("_accel", "m/s²"), ("_drift", "m/s"), ("_delay", "s")];
const BEGINNINGS: [(&[&str], &str); 6] = [
    (&["vn", "ve", "vd"], "m/s"),
    (&["roll", "pitch", "yaw", "mounting_", "heading", "lat", "lon"], "deg"),
    (&["gyro_bias_"], "rad/s"),
    (&["accel_bias_"], "m/s²"),
    (&["wheel_scale"], "1"),
    (&["wheel"], "m/s"),
];

#[derive(Clone)]
pub(crate) enum Units {
    /// A receiver's or an IMU's names tell them.
    OfNavigation,
    /// Metres, and this unit for angles.
    OfNetwork(&'static str),
    Stated(HashMap<String, String>),
}

impl Units {
    pub(crate) fn of(&self, name: &str) -> Option<&str> {
        let ending = ENDINGS.iter().find(|pair| name.ends_with(pair.0)).map(|pair| pair.1);
        let otherwise = match self {
            Self::Stated(units) => return units.get(name).map(String::as_str),
            Self::OfNetwork(angles) => {
                [".omega", ".phi", ".kappa"].iter().any(|end| name.ends_with(end)).then_some(*angles)
            }
            Self::OfNavigation => BEGINNINGS
                .iter()
                .find(|pair| pair.0.iter().any(|start| name.starts_with(start)))
                .map(|pair| pair.1),
        };
        ending.or(otherwise).or(Some("m"))
    }
}
