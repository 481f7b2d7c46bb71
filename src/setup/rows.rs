//! The methods of [`Setup`] with which a program makes rows and finds its way in them and in records.

use std::sync::Arc;

use super::Setup;
use crate::base::error::{Error, unknown_name_message};
use crate::base::time::Time;
use crate::model::{Column, ColumnId, ColumnRole, Row};
use crate::record::EstimateId;

impl Setup {
    /// Returns the columns that the model reads.
    pub fn columns(&self) -> &[Column] {
        self.shared_columns()
    }

    /// Creates a row from values and the names of their columns. Columns that are not named are not observed.
    pub fn row<'a>(
        &self,
        time: Time,
        values: impl IntoIterator<Item = (&'a str, f64)>,
    ) -> Result<Row, Error> {
        let mut row = self.empty_row(time);
        for (name, value) in values {
            row.set(self.column_named(name)?, Some(value));
        }
        Ok(row)
    }

    /// Creates a row as [`row`](Self::row) does, with text in some columns, such as a pseudorange's `sat`.
    pub fn labelled_row<'a>(
        &self,
        time: Time,
        labels: impl IntoIterator<Item = (&'a str, &'a str)>,
        values: impl IntoIterator<Item = (&'a str, f64)>,
    ) -> Result<Row, Error> {
        let mut row = self.row(time, values)?;
        for (name, label) in labels {
            row.set_label(self.find_column(name, |role| role == ColumnRole::Label)?, label);
        }
        Ok(row)
    }

    /// Creates a row in which every cell is empty. Fill it through [`column_id`](Self::column_id).
    pub fn empty_row(&self, time: Time) -> Row {
        self.schema().row(time)
    }

    /// Returns the handle of the input column called `name`, with which rows are filled without a search by name.
    ///
    /// ```
    /// use seqadj::{Estimator, Setup, Time};
    ///
    /// let setup = Setup::preset("static")?;
    /// let (column, east) = (setup.column_id("east")?, setup.estimate_id("east")?);
    /// assert!(setup.estimate_id("eats").is_err());
    ///
    /// let mut estimator = Estimator::new(&setup);
    /// for (second, value) in [(0.0, 1.0), (1.0, 2.0)] {
    ///     estimator.update(&[setup.empty_row(Time::from_seconds(second)).with_number(column, value)])?;
    /// }
    /// let estimate = estimator.record().unwrap().estimate(&east).unwrap();
    /// assert!((estimate.value.unwrap() - 1.5).abs() < 1e-12);
    /// # Ok::<(), seqadj::Error>(())
    /// ```
    pub fn column_id(&self, name: &str) -> Result<ColumnId, Error> {
        self.find_column(name, ColumnRole::is_read).map(ColumnId::at)
    }

    /// Returns the handle of the estimate called `name`, for [`Record::estimate`](crate::Record::estimate).
    pub fn estimate_id(&self, name: &str) -> Result<EstimateId, Error> {
        let names = self.system().output_names();
        if !names.iter().any(|known| known == name) {
            return Err(Error::model(unknown_name_message(
                "estimate",
                name,
                names.iter().map(String::as_str),
            )));
        }
        Ok(EstimateId::new(name))
    }

    /// Returns the index of the column of numbers called `name`.
    pub(crate) fn column_named(&self, name: &str) -> Result<usize, Error> {
        self.find_column(name, |role| role != ColumnRole::Label && role.is_read())
    }

    fn find_column(&self, name: &str, is_eligible: fn(ColumnRole) -> bool) -> Result<usize, Error> {
        let eligible = || self.columns().iter().enumerate().filter(|(_, column)| is_eligible(column.role));
        let found = eligible().find(|(_, column)| column.name() == name).map(|(index, _)| index);
        found.ok_or_else(|| {
            Error::input(unknown_name_message("column", name, eligible().map(|(_, column)| column.name())))
        })
    }

    pub(crate) fn shared_columns(&self) -> &Arc<[Column]> {
        &self.config.columns.all
    }

    /// Returns a number that the columns of one group share, if the column is in a group.
    pub(crate) fn group_of(&self, column: usize) -> Option<usize> {
        self.config.columns.group_of(column)
    }

    /// Returns whether `row` is arranged as this model's columns.
    pub(crate) fn can_read(&self, row: &Row) -> bool {
        self.config.can_read(row)
    }
}
