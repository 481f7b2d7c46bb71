//! Parses a standard deviation in the `[sd]` table of a model file, written as on a data sheet: "2 mm + 2 ppm".

use toml::Value;

use crate::base::error::quoted;
use crate::base::unit::AngleUnit;
use crate::model::is_usable_sd;
use crate::models::file::numbers::number_in;
use crate::models::network::ErrorBudget;

/// Parses the budget of an angle in `angle_unit`, or of a length if that is `None`. A bare number is in that
/// unit, or in metres. Only a length may be a sum of terms.
pub(super) fn parse_budget(value: &Value, angle_unit: Option<AngleUnit>) -> Result<ErrorBudget, String> {
    let budget = match value {
        Value::String(text) if angle_unit.is_none() => parse_length_terms(text)?,
        _ => {
            let constant =
                number_in(value, angle_unit)?.ok_or("expected a number, or a text such as \"2 arcsec\"")?;
            ErrorBudget { constant, ..ErrorBudget::default() }
        }
    };
    let terms = [budget.constant, budget.per_metre, budget.per_root_km];
    if terms.iter().any(|&term| term != 0.0 && !is_usable_sd(term)) {
        return Err("an sd must be a positive number".into());
    }
    Ok(budget)
}

fn parse_length_terms(text: &str) -> Result<ErrorBudget, String> {
    let mut budget = ErrorBudget::default();
    for term in text.split('+').map(str::trim) {
        let (number, length) = fast_float2::parse_partial::<f64, _>(term).unwrap_or((f64::NAN, 0));
        let (sum, factor) = match term[length..].trim() {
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
        *sum += number * factor;
    }
    Ok(budget)
}
