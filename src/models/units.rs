//! The units of the outputs of the built-in navigation and network models, which follow from their names.

/// Units by the end of a name. The first entry that fits applies.
const UNITS_BY_SUFFIX: [(&str, &str); 5] =
    [("_per_year", "m/year"), ("_rate", "m/s"), ("_accel", "m/s²"), ("_drift", "m/s"), ("_delay", "s")];

/// Units of a navigation model by the start of a name. The first entry that fits applies.
const NAVIGATION_UNITS_BY_PREFIX: [(&[&str], &str); 7] = [
    (&["vn", "ve", "vd"], "m/s"),
    (&["roll", "pitch", "yaw", "mounting_", "heading", "lat", "lon", "mag_declination"], "deg"),
    (&["gyro_bias_"], "rad/s"),
    (&["accel_bias_"], "m/s²"),
    (&["wheel_scale"], "1"),
    (&["wheel"], "m/s"),
    // A magnetometer's readings may have any unit.
    (&["mx", "my", "mz", "mag_"], ""),
];

fn unit_by_suffix(name: &str) -> Option<&'static str> {
    UNITS_BY_SUFFIX.iter().find(|(suffix, _)| name.ends_with(suffix)).map(|&(_, unit)| unit)
}

/// Returns the unit of an output of the `gnss` or `ins` model.
pub(crate) fn navigation_unit(name: &str) -> &'static str {
    let mut by_prefix = NAVIGATION_UNITS_BY_PREFIX.iter();
    let by_prefix = by_prefix.find(|(prefixes, _)| prefixes.iter().any(|prefix| name.starts_with(prefix)));
    unit_by_suffix(name).or(by_prefix.map(|&(_, unit)| unit)).unwrap_or("m")
}

/// Returns the unit of an output of a network whose angles are in `angle_unit`.
pub(crate) fn network_unit(name: &str, angle_unit: &'static str) -> &'static str {
    let is_angle = [".omega", ".phi", ".kappa"].iter().any(|suffix| name.ends_with(suffix));
    unit_by_suffix(name).unwrap_or(if is_angle { angle_unit } else { "m" })
}
