//! Angles as people type them, and as they wrap.

/// `angle`, less the whole turns that bring it nearest to zero.
pub(crate) fn wrap_signed(angle: f64, turn: f64) -> f64 {
    angle - turn * (angle / turn).round()
}

/// Reads degrees typed as `89°59'58.3"`, `-0°30'` or `12°30.5'W`.
pub(crate) fn parse_degrees(text: &str) -> Option<f64> {
    let text = text.trim();
    let southern = text.strip_suffix(['S', 'W']);
    let unsigned = southern.or(text.strip_suffix(['N', 'E'])).or(text.strip_prefix(['-', '+', '−']));
    let negative = southern.is_some() || text.starts_with(['-', '−']);
    let (degrees, rest) = unsigned.unwrap_or(text).split_once(['°', 'º'])?;
    let (minutes, seconds) = rest.split_once(['\'', '′', '’']).unwrap_or((rest, ""));
    let seconds = seconds.trim().trim_end_matches(['"', '″', '”', '\'']);
    let part = |text: &str, limit: f64| match text.trim() {
        "" if limit.is_finite() => Some(0.0),
        text if text.starts_with(|c: char| c.is_ascii_digit()) => {
            text.replace(',', ".").parse().ok().filter(|&value| value < limit)
        }
        _ => None,
    };
    let angle = part(degrees, f64::INFINITY)? + (part(minutes, 60.0)? + part(seconds, 60.0)? / 60.0) / 60.0;
    Some(if negative { -angle } else { angle })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn degrees_minutes_and_seconds() {
        for (typed, degrees) in
            [("10°30'36\"", 10.51), ("-0°30'", -0.5), ("12° 45.0′ W", -12.75), ("7°", 7.0)]
        {
            assert!((parse_degrees(typed).unwrap() - degrees).abs() < 1e-13, "{typed}");
        }
        for typed in ["10°61'", "°", "10°-5'", "-10°S", "10", "10°1'2\"3"] {
            assert_eq!(parse_degrees(typed), None, "{typed}");
        }
    }
}
