//! Which equations are fit to compute with, and why the others are not.

use super::ObservationNoise;
use crate::base::error::quoted;
use crate::model::{Equations, MAX_MAGNITUDE, Row, is_usable_sd};

impl ObservationNoise {
    /// Marks the equations that are fit for use. Returns those that only their covariances spoil.
    pub(crate) fn screen(&mut self, equations: &Equations, used: &mut Vec<bool>) -> Vec<usize> {
        equations.mark_usable(used);
        let mut indefinite = Vec::new();
        while !equations.covariances().is_empty()
            && let Err(block) = self.factor(equations, used)
        {
            indefinite.extend(block.filter(|&i| std::mem::take(&mut used[i])));
        }
        indefinite
    }
}

impl Equations {
    /// The reason for an equation whose row is sound.
    pub(crate) const UNEVALUABLE: &str =
        "its equation has no finite value or slope at the current estimate (try another `start`)";

    /// The marks and the result of [`ObservationNoise::screen`].
    pub(crate) fn screen(&self) -> (Vec<bool>, Vec<usize>) {
        let mut used = Vec::new();
        let indefinite = ObservationNoise::default().screen(self, &mut used);
        (used, indefinite)
    }

    /// What in its `row` makes equation `i` unusable, if anything does.
    pub(crate) fn flaw(&self, i: usize, row: &Row, is_indefinite: bool) -> Option<String> {
        let (observation, columns) = (self.get(i).0, row.columns());
        if is_indefinite {
            return Some("its sds and covariances are not positive definite".into());
        }
        if !is_usable_sd(observation.sd) {
            return Some(format!("its sd is {:?}, and must be positive, from 1e-60 to 1e60", observation.sd));
        }
        let inputs = std::iter::once(&observation.column).chain(&columns[observation.column].needs);
        let mut values = inputs.filter_map(|&column| Some((column, row.get(column)?)));
        let (column, value) = values.find(|(_, value)| value.is_nan() || value.abs() > MAX_MAGNITUDE)?;
        Some(if column == observation.column {
            format!("{value:?} is no usable number")
        } else {
            format!("it needs {}, which is {value:?}", quoted(columns[column].name()))
        })
    }
}
