//! The flags that say what a table does not show itself.

use clap::Args;
use serde::Deserialize;

use crate::{Dialect, Error};

#[derive(Debug, Default, Args, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Spelling {
    /// Read a column under another title or in another unit, as in east=dE:mm, time:ms or lat=Breite; may be given again
    #[arg(long = "column", value_name = "NAME=TITLE[:UNIT]", help_heading = "Tables")]
    columns: Vec<String>,
    /// The order of dates such as 03/04/2024
    #[arg(long, value_name = "ORDER", value_parser = ["dmy", "mdy", "ymd"], ignore_case = true, help_heading = "Tables")]
    dates: Option<String>,
    /// The decimal mark, where a number such as 1,234 leaves it open
    #[arg(long, value_name = "MARK", value_parser = ["point", "comma"], ignore_case = true, help_heading = "Tables")]
    decimal: Option<String>,
    /// Take this for no value, such as -9999; may be given again
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true, help_heading = "Tables")]
    missing: Vec<String>,
}

impl Spelling {
    /// What no flag has given comes from the settings `file`.
    pub fn or(self, file: Self) -> Self {
        let list = |own: Vec<String>, other| if own.is_empty() { other } else { own };
        Self {
            columns: list(self.columns, file.columns),
            dates: self.dates.or(file.dates),
            decimal: self.decimal.or(file.decimal),
            missing: list(self.missing, file.missing),
        }
    }

    pub fn dialect(&self) -> Result<Dialect, Error> {
        Dialect::of_settings(&self.columns, &self.missing, self.dates.as_deref(), self.decimal.as_deref())
    }
}
