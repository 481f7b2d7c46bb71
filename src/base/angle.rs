//! Angles as people type them, and as they wrap.

/// `angle`, less the whole turns that bring it nearest to zero.
pub(crate) fn wrap_signed(angle: f64, turn: f64) -> f64 {
    angle - turn * (angle / turn).round()
}

/// Reads degrees typed as `89°59'58.3"`, `-0°30'`, `12°30.5'W`, `N 52.1`, `52 07 24.4` or `52:07:24.4`.
pub(crate) fn parse_degrees(text: &str) -> Option<f64> {
    const SIDES: [char; 4] = ['N', 'E', 'S', 'W'];
    let text = text.trim();
    let sided = text.strip_suffix(SIDES).or(text.strip_prefix(SIDES));
    let negative = text.starts_with(['-', '−', 'S', 'W']) || text.ends_with(['S', 'W']);
    let unsigned = sided.or(text.strip_prefix(['-', '+', '−'])).unwrap_or(text).trim();
    let (degrees, minutes, seconds) = match unsigned.split_once(['°', 'º']) {
        Some((degrees, rest)) => {
            let (minutes, seconds) = rest.split_once(['\'', '′', '’']).unwrap_or((rest, ""));
            (degrees, minutes, seconds.trim().trim_end_matches(['"', '″', '”', '\'']))
        }
        None => match Vec::from_iter(unsigned.split([' ', ':', '-']).filter(|part| !part.is_empty()))[..] {
            _ if unsigned.starts_with('-') => return None,
            [degrees] if sided.is_some() => (degrees, "", ""),
            [degrees, minutes] if sided.is_some() => (degrees, minutes, ""),
            [degrees, minutes, seconds] => (degrees, minutes, seconds),
            _ => return None,
        },
    };
    if degrees.contains(['.', ',']) && !minutes.trim().is_empty() {
        return None;
    }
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
