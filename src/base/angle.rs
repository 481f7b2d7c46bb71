//! Wraps angles, and parses angles that are written in degrees, minutes and seconds.

/// Wraps `angle` into half a turn either side of zero. `turn` is a full turn in the unit of `angle`.
pub(crate) fn wrap_signed(angle: f64, turn: f64) -> f64 {
    angle - turn * (angle / turn).round()
}

/// Parses a sexagesimal angle and returns it in decimal degrees, negative for south and west.
///
/// Accepted forms include `89°59'58.3"`, `-0°30'`, `12°30.5'W`, `N 52.1`, `52 07 24.4` and `52:07:24.4`. A
/// plain number gives `None`.
pub(crate) fn parse_degrees(text: &str) -> Option<f64> {
    const HEMISPHERES: [char; 4] = ['N', 'E', 'S', 'W'];
    let text = text.trim();
    let without_hemisphere = text.strip_suffix(HEMISPHERES).or(text.strip_prefix(HEMISPHERES));
    let is_negative = text.starts_with(['-', '−', 'S', 'W']) || text.ends_with(['S', 'W']);
    let unsigned = without_hemisphere.or(text.strip_prefix(['-', '+', '−'])).unwrap_or(text).trim();

    let [degrees, minutes, seconds] = split_fields(unsigned, without_hemisphere.is_some())?;
    if degrees.contains(['.', ',']) && !minutes.trim().is_empty() {
        return None;
    }
    let degrees = parse_field(degrees, f64::INFINITY)?;
    let sixtieths = |field: &str| if field.trim().is_empty() { Some(0.0) } else { parse_field(field, 60.0) };
    let angle = degrees + (sixtieths(minutes)? + sixtieths(seconds)? / 60.0) / 60.0;
    Some(if is_negative { -angle } else { angle })
}

/// Splits an unsigned angle into the texts of its degrees, minutes and seconds. A missing field is empty.
///
/// Text with neither a degree sign nor a hemisphere letter needs all three fields to count as an angle.
fn split_fields(unsigned: &str, has_hemisphere: bool) -> Option<[&str; 3]> {
    if let Some((degrees, rest)) = unsigned.split_once(['°', 'º']) {
        let (minutes, seconds) = rest.split_once(['\'', '′', '’']).unwrap_or((rest, ""));
        return Some([degrees, minutes, seconds.trim().trim_end_matches(['"', '″', '”', '\''])]);
    }
    if unsigned.starts_with('-') {
        return None;
    }
    let fields: Vec<&str> = unsigned.split([' ', ':', '-']).filter(|field| !field.is_empty()).collect();
    match fields[..] {
        [degrees] if has_hemisphere => Some([degrees, "", ""]),
        [degrees, minutes] if has_hemisphere => Some([degrees, minutes, ""]),
        [degrees, minutes, seconds] => Some([degrees, minutes, seconds]),
        _ => None,
    }
}

/// Parses an unsigned number below `limit`. The decimal mark may be a point or a comma.
fn parse_field(field: &str, limit: f64) -> Option<f64> {
    let field = field.trim();
    if !field.starts_with(|c: char| c.is_ascii_digit()) {
        return None;
    }
    field.replace(',', ".").parse().ok().filter(|&value| value < limit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn degrees_minutes_and_seconds() {
        for (typed, degrees) in [
            ("10°30'36\"", 10.51),
            ("-0°30'", -0.5),
            ("12° 45.0′ W", -12.75),
            ("7°", 7.0),
            ("S 12.75", -12.75),
            ("-10 30 36", -10.51),
            ("10:30:36E", 10.51),
        ] {
            assert!((parse_degrees(typed).unwrap() - degrees).abs() < 1e-13, "{typed}");
        }
        for typed in ["10°61'", "°", "10°-5'", "-10°S", "10", "10°1'2\"3", "10 30", "1.5 2 3", "-5S"] {
            assert_eq!(parse_degrees(typed), None, "{typed}");
        }
    }
}
