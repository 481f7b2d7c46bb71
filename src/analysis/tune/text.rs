//! Writes tuned settings back into a model file, keeping its comments, layout and line endings.

use toml_edit::{DocumentMut, Item, Table, Value};

use crate::base::error::Error;
use crate::models::file::NoiseSetting;

/// Returns the model file `text` with each setting changed to the value that is paired with it.
pub(super) fn with_values<'a>(
    text: &str,
    values: impl Iterator<Item = (&'a NoiseSetting, f64)>,
) -> Result<String, Error> {
    let mut document: DocumentMut = text.parse().map_err(|error| Error::model(format!("{error}")))?;
    for (setting, value) in values.filter(|(setting, value)| *value != setting.value) {
        document.entry(&setting.path[0]).or_insert_with(|| Item::Table(Table::new()));
        let item =
            setting.path.iter().try_fold(document.as_item_mut(), |item, key| {
                match NoiseSetting::AXES.iter().position(|axis| axis == key).filter(|_| item.is_array()) {
                    Some(place) => item.get_mut(place),
                    None => item.get_mut(key),
                }
            });
        let item =
            item.ok_or_else(|| Error::model(format!("{} is not in a table", setting.path.join("."))))?;
        // The `Debug` format uses an exponent for very small and very large values.
        let mut value = format!("{value:?}").parse().unwrap_or_else(|_| Value::from(value));
        if let Some(old) = item.as_value() {
            *value.decor_mut() = old.decor().clone();
        }
        *item = Item::Value(value);
    }
    let edited = document.to_string();
    Ok(if text.contains("\r\n") { edited.replace("\r\n", "\n").replace('\n', "\r\n") } else { edited })
}

/// Rounds to three significant digits. Only a very long log determines a setting better than that.
pub(super) fn rounded(value: f64) -> f64 {
    format!("{value:.2e}").parse().unwrap_or(value)
}
