//! A column of the input, as a model declares it.

use std::sync::Arc;

use crate::base::error::quoted;
use crate::base::measure::Measure;
use crate::base::unit::AngleUnit;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum ColumnRole {
    Observed,
    Exact,
    /// Its values drive the state, as those of an IMU do.
    Driving,
    /// Its cells are text.
    Label,
    /// No input has it. It names what the model assumes, which is tested like an observation.
    Assumed,
    /// No input has it. It stands for the observations of one type, whose values are in another column.
    Typed,
    /// No input has it. It stands for the model's constraints, which are never rejected.
    Constraint,
}

impl ColumnRole {
    /// Whether an input can have such a column.
    pub(crate) fn is_read(self) -> bool {
        !matches!(self, Self::Assumed | Self::Typed | Self::Constraint)
    }
}

/// A column of the input.
#[derive(Debug, Clone, PartialEq)]
pub struct Column {
    name: Arc<str>,
    pub(crate) id: Arc<str>,
    pub(crate) group: Option<Arc<str>>,
    pub(crate) role: ColumnRole,
    /// The column of labels that names each of its observations. They share no lasting bias.
    pub(crate) named_by: Option<usize>,
    /// Whether its usual fault makes a value too large, as a reflection does to a range.
    pub(crate) errs_long: bool,
    /// Whether it only helps other sensors. No reset follows it, and it stands in the way of none.
    pub(crate) is_auxiliary: bool,
    /// Whether its cells may be typed as degrees, minutes and seconds.
    pub(crate) degrees: bool,
    /// The unit of its values, if that is known. A survey's column has one for lengths and one for angles.
    pub(crate) units: Vec<Measure>,
    pub(crate) needs: Vec<usize>,
}

impl Column {
    /// A column of observed values. Each is tested, and may be rejected.
    pub fn observed(name: &str) -> Self {
        Self::new(name, ColumnRole::Observed)
    }

    /// A column of exact numbers, such as an sd or a beacon's coordinate.
    pub fn exact(name: &str) -> Self {
        Self::new(name, ColumnRole::Exact)
    }

    pub(crate) fn new(name: &str, role: ColumnRole) -> Self {
        let name: Arc<str> = name.into();
        let (group, named_by, needs) = Default::default();
        Self {
            id: name.clone(),
            name,
            group,
            role,
            named_by,
            errs_long: false,
            is_auxiliary: matches!(role, ColumnRole::Assumed | ColumnRole::Constraint),
            degrees: false,
            units: Vec::new(),
            needs,
        }
    }

    pub(crate) fn auxiliary(mut self) -> Self {
        self.is_auxiliary = true;
        self
    }

    pub(crate) fn of_constraints() -> Self {
        Self::new("(constraints)", ColumnRole::Constraint)
    }

    /// The message for one of its values that cannot be used.
    pub(crate) fn refusal(&self, reason: &str) -> String {
        format!("column {}: {reason}; value refused", quoted(self.name()))
    }

    pub(crate) fn is_observed(&self) -> bool {
        matches!(self.role, ColumnRole::Observed | ColumnRole::Typed)
    }

    /// Whether all its values may take on one lasting bias.
    pub(crate) fn may_be_biased(&self) -> bool {
        self.role == ColumnRole::Observed && self.named_by.is_none()
    }

    /// Whether a table is of use with this column alone.
    pub(crate) fn is_measured(&self) -> bool {
        matches!(self.role, ColumnRole::Observed | ColumnRole::Driving)
    }

    /// The name of its observations in records and events, if not the column's own.
    #[must_use]
    pub fn id(mut self, id: &str) -> Self {
        self.id = id.into();
        self
    }

    /// The observations of one group in one row are also tested, and may be rejected, as a whole.
    #[must_use]
    pub fn group(mut self, group: &str) -> Self {
        self.group = Some(group.into());
        self
    }

    /// Its cells are degrees, which may be typed as `89°59'58.3"`.
    #[must_use]
    pub fn degrees(self) -> Self {
        self.typed_in_degrees().unit("deg")
    }

    pub(crate) fn typed_in_degrees(mut self) -> Self {
        self.degrees = true;
        self
    }

    pub(crate) fn unit(mut self, name: &str) -> Self {
        self.units.extend(Measure::named(name));
        self
    }

    /// Its cells are angles in this unit.
    pub(crate) fn angular(self, unit: AngleUnit) -> Self {
        if unit == AngleUnit::Deg { self.degrees() } else { self.unit(unit.name()) }
    }

    /// A table that has this column is refused unless it also has `other`.
    #[must_use]
    pub fn needs(mut self, other: usize) -> Self {
        self.needs.push(other);
        self
    }

    /// The name of its group, or else its own: the sensor that a bias belongs to.
    pub(crate) fn sensor(&self) -> &Arc<str> {
        self.group.as_ref().unwrap_or(&self.id)
    }

    /// Whether it is observed, and `name` is its own, its observations' or its group's.
    pub(crate) fn is_called(&self, name: &str) -> bool {
        self.is_observed() && [&self.name, &self.id, self.sensor()].iter().any(|known| &***known == name)
    }

    /// Its name in the input.
    pub fn name(&self) -> &str {
        &self.name
    }
}
