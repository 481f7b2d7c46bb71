//! The flags that say how to read an input where detection cannot tell: column titles and units, the order of
//! dates, the decimal mark, markers of missing values, and the geoid separation.

use clap::Args;
use serde::Deserialize;

use crate::base::error::quoted;
use crate::io::table::SharedTitle;
use crate::{Dialect, Error};

/// The flags for the dialect of inputs. Those for tables are also the table `[tables]` of the daemon's settings file.
#[derive(Debug, Default, Args, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DialectArgs {
    /// Read a column under another title or in another unit, as in east=dE:mm, time:ms, time:year or sd_up=var_z:m2; with N: before it, only in the N-th input (not in serve or worker); may be given again
    #[arg(long = "column", value_name = "[N:]NAME=TITLE[:UNIT]", help_heading = "Tables")]
    columns: Vec<String>,
    /// The order of dates such as 03/04/2024
    #[arg(long, value_name = "ORDER", value_parser = ["dmy", "mdy", "ymd"], ignore_case = true, help_heading = "Tables")]
    dates: Option<String>,
    /// The decimal mark, for ambiguous numbers such as 1,234
    #[arg(long, value_name = "MARK", value_parser = ["point", "comma"], ignore_case = true, help_heading = "Tables")]
    decimal: Option<String>,
    /// Treat this text as a missing value, such as -9999; may be given again
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true, help_heading = "Tables")]
    missing: Vec<String>,
    /// The height of the geoid above the ellipsoid, for NMEA fixes that leave it empty
    #[arg(long, value_name = "METRES", allow_negative_numbers = true, help_heading = "NMEA")]
    #[serde(skip)]
    pub geoid_separation: Option<f64>,
}

impl DialectArgs {
    /// Fills in each setting that no flag has given from the settings `file`.
    pub fn or(self, file: Self) -> Self {
        let list = |own: Vec<String>, other| if own.is_empty() { other } else { own };
        Self {
            columns: list(self.columns, file.columns),
            dates: self.dates.or(file.dates),
            decimal: self.decimal.or(file.decimal),
            missing: list(self.missing, file.missing),
            geoid_separation: self.geoid_separation.or(file.geoid_separation),
        }
    }

    /// Returns the dialect of each of a command's `count` inputs, in their order.
    pub fn of_inputs(&self, count: usize) -> Result<Vec<Dialect>, Error> {
        let mut dialects = vec![self.common()?; count];
        for argument in &self.columns {
            let Some((number, mapping)) = split_input_number(argument) else { continue };
            let index = number.parse::<usize>().ok().and_then(|number| number.checked_sub(1));
            let dialect = index.and_then(|index| dialects.get_mut(index)).ok_or_else(|| {
                Error::input(format!(
                    "column {}: there is no input {number}; inputs are counted from 1, and the command has {count}",
                    quoted(argument)
                ))
            })?;
            dialect.override_column(mapping)?;
        }
        for dialect in &dialects {
            refuse_shared_title(dialect, |SharedTitle { title, names: [first, second] }| {
                let flag = |number, name| shell_word(&format!("{number}:{name}={title}"));
                format!(
                    "to read it under one name in each input, put the input's number first, as in --column {} --column {}",
                    flag(1, first),
                    flag(2, second)
                )
            })?;
        }
        Ok(dialects)
    }

    /// Returns the one dialect of all senders of a daemon. They come and go, so they have no numbers.
    pub fn of_daemon(&self) -> Result<Dialect, Error> {
        if let Some(argument) = self.columns.iter().find(|it| split_input_number(it).is_some()) {
            return Err(Error::input(format!(
                "column {}: a daemon's senders have no numbers, so a mapping applies to all of them; \
                 remove the number, and let senders use different titles for different quantities",
                quoted(argument)
            )));
        }
        let dialect = self.common()?;
        refuse_shared_title(&dialect, |_| {
            "let senders use different titles for different quantities".into()
        })?;
        Ok(dialect)
    }

    /// Parses and validates the settings that apply to every input.
    fn common(&self) -> Result<Dialect, Error> {
        let columns =
            Vec::from_iter(self.columns.iter().filter(|it| split_input_number(it).is_none()).cloned());
        let dialect =
            Dialect::of_settings(&columns, &self.missing, self.dates.as_deref(), self.decimal.as_deref())?;
        match self.geoid_separation {
            Some(metres) => dialect.with_geoid_separation(metres),
            None => Ok(dialect),
        }
    }
}

/// Splits `N:MAPPING` into the digits of an input's number and the mapping. `1:mm` is not split, because it gives
/// the unit of a column that is called `1`.
fn split_input_number(argument: &str) -> Option<(&str, &str)> {
    let (number, mapping) = argument.trim_start().split_once(':')?;
    let is_number = !number.is_empty() && number.bytes().all(|byte| byte.is_ascii_digit());
    (is_number && mapping.contains(['=', ':'])).then_some((number, mapping))
}

/// Fails if `dialect` maps one title to two names. The error ends with the `remedy`.
fn refuse_shared_title(dialect: &Dialect, remedy: impl Fn(SharedTitle<'_>) -> String) -> Result<(), Error> {
    let Some(shared @ SharedTitle { title, names: [first, second] }) = dialect.shared_title() else {
        return Ok(());
    };
    Err(Error::input(format!(
        "the title {} is mapped to both {} and {}, but a column of an input can be read under only one name; {}",
        quoted(title),
        quoted(first),
        quoted(second),
        remedy(shared)
    )))
}

/// Quotes `text` if a shell would not take it as one word.
fn shell_word(text: &str) -> String {
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || "_-.:=/".contains(c));
    if is_plain { text.into() } else { quoted(text) }
}
