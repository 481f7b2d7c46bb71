//! The numbers of a model file, checked as they are read.

use toml::Spanned;

use super::NoiseSetting;
use super::file::File;
use crate::equation::is_usable_sd;
use crate::error::Error;

pub(super) type Number = Option<Spanned<f64>>;

/// It also notes the numbers that describe noise.
pub(super) struct Reader<'a> {
    pub file: &'a File,
    pub noise: Vec<NoiseSetting>,
}

impl Reader<'_> {
    pub(super) fn positive(&self, number: &Number, default: f64) -> Result<f64, Error> {
        match number {
            Some(number) if !is_usable_sd(*number.get_ref()) => {
                Err(self.file.error(number.span(), "expected a positive number"))
            }
            number => Ok(number.as_ref().map_or(default, |number| *number.get_ref())),
        }
    }

    pub(super) fn positive_or_zero(&self, number: &Number, default: f64) -> Result<f64, Error> {
        let is_zero = number.as_ref().is_some_and(|number| *number.get_ref() == 0.0);
        if is_zero { Ok(0.0) } else { self.positive(number, default) }
    }

    pub(super) fn note(&mut self, table: &str, settings: &[(&str, f64)]) {
        self.noise.extend(settings.iter().filter_map(|&(key, value)| NoiseSetting::at(&[table, key], value)));
    }
}
