//! An sd as a data sheet states it, such as "2 mm + 2 ppm".

use toml::Value;

use crate::base::error::quoted;
use crate::base::unit::AngleUnit;
use crate::model::is_usable_sd;
use crate::models::network::ErrorBudget;
use crate::setup::numbers::number_in;

/// For an angle in this `unit`, or else for a length. A bare number is in that unit, or in metres.
pub(super) fn budget(value: &Value, unit: Option<AngleUnit>) -> Result<ErrorBudget, String> {
    let mut budget = ErrorBudget::default();
    match value.as_str().filter(|_| unit.is_none()) {
        None => {
            budget.constant =
                number_in(value, unit)?.ok_or("expected a number, or a text such as \"2 arcsec\"")?
        }
        Some(text) => {
            for term in text.split('+').map(str::trim) {
                let (number, length) = fast_float2::parse_partial::<f64, _>(term).unwrap_or((f64::NAN, 0));
                let (part, factor) = match term[length..].trim() {
                    "" | "m" => (&mut budget.constant, 1.0),
                    "cm" => (&mut budget.constant, 1e-2),
                    "mm" => (&mut budget.constant, 1e-3),
                    "um" | "µm" | "μm" => (&mut budget.constant, 1e-6),
                    "ppm" => (&mut budget.per_metre, 1e-6),
                    "mm/sqrt(km)" | "mm/√km" => (&mut budget.per_root_km, 1e-3),
                    _ => {
                        return Err(format!(
                            "{} is no number with the unit m, cm, mm, um, ppm or mm/sqrt(km)",
                            quoted(term)
                        ));
                    }
                };
                *part += number * factor;
            }
        }
    }
    let parts = [budget.constant, budget.per_metre, budget.per_root_km];
    parts
        .iter()
        .all(|&part| part == 0.0 || is_usable_sd(part))
        .then_some(budget)
        .ok_or_else(|| "an sd must be a positive number".into())
}
