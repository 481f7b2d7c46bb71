//! The columns of the input, as a model declares them.

use std::sync::Arc;

use crate::base::error::quoted;
use crate::base::measure::MeasurementUnit;

/// A handle to a column of a model, with which a [`Row`](super::Row) is read and filled without a search.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct ColumnId(usize);

impl ColumnId {
    /// Returns the handle of the column with this index.
    pub const fn at(index: usize) -> Self {
        Self(index)
    }

    /// Returns the column's position among the model's columns.
    pub const fn index(self) -> usize {
        self.0
    }
}

/// What a column is for. Each role has a constructor of [`Column`] that describes it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum ColumnRole {
    Observed,
    Exact,
    ControlInput,
    Label,
    PseudoObservation,
    ObservationType,
    Constraint,
}

impl ColumnRole {
    /// Returns whether an input can have a column with this role. The other roles only name equations.
    pub(crate) fn is_read(self) -> bool {
        !matches!(self, Self::PseudoObservation | Self::ObservationType | Self::Constraint)
    }
}

/// The declaration of a column.
#[derive(Debug, Clone, PartialEq)]
pub struct Column {
    name: Arc<str>,
    /// The name of the column's observations in records and events.
    pub(crate) id: Arc<str>,
    pub(crate) group: Option<Arc<str>>,
    pub(crate) role: ColumnRole,
    /// The column of labels that names each observation of this column.
    pub(crate) named_by: Option<usize>,
    is_named_by_label_alone: bool,
    pub(crate) has_bias_hypothesis: bool,
    pub(crate) has_bias_in_table: bool,
    pub(crate) is_one_sided: bool,
    pub(crate) is_auxiliary: bool,
    /// A full turn in the unit of the residuals, if those are angles.
    pub(crate) period: Option<f64>,
    pub(crate) is_in_conditions: bool,
    /// Whether cells may be typed as degrees, minutes and seconds.
    pub(crate) degrees: bool,
    /// The units of the values, as far as they are known. A column that holds both lengths and angles has two.
    pub(crate) units: Vec<MeasurementUnit>,
    pub(crate) needs: Vec<usize>,
    /// Whether each value holds until the next, and the value that holds before the first.
    pub(crate) is_held: bool,
    pub(crate) start: Option<f64>,
    /// Whether the sensor's bias may grow steadily.
    pub(crate) may_drift: bool,
    /// Whether a table reader has added the column for a form of a fix that it converts to the model's columns.
    pub(crate) is_other_form: bool,
}

impl Column {
    /// Declares a column of observed values. Each value is tested, and may be rejected.
    pub fn observed(name: &str) -> Self {
        Self::new(name, ColumnRole::Observed)
    }

    /// Declares a column of known values, such as a standard deviation or the coordinate of a beacon.
    pub fn exact(name: &str) -> Self {
        Self::new(name, ColumnRole::Exact)
    }

    /// Declares a column whose values drive the state. An input that has only such columns is accepted.
    pub fn control_input(name: &str) -> Self {
        Self::new(name, ColumnRole::ControlInput)
    }

    /// Declares a control input whose values hold from their row until the next, such as a command or an air temperature.
    /// `start` is the value that holds before the first row, if there is one.
    ///
    /// The model keeps the current value in its state. Simulations and designs take the values from the user, and a
    /// batch adjustment copies each value into the later rows that have none.
    pub fn held_input(name: &str, start: Option<f64>) -> Self {
        Self { is_held: true, start, ..Self::control_input(name) }
    }

    /// Declares a column of text, such as the name of the beacon that a row observes.
    pub fn label(name: &str) -> Self {
        Self::new(name, ColumnRole::Label)
    }

    /// Declares the name of a pseudo-observation: an assumption of the model that is tested like an
    /// observation, but that no input holds. Its equations must follow those of all real observations.
    pub fn pseudo_observation(name: &str) -> Self {
        Self::new(name, ColumnRole::PseudoObservation)
    }

    /// Declares a type of observation whose values stand in another column. No input holds this column.
    /// [`System::observation_name`](super::System::observation_name) names each observation.
    pub fn observation_type(name: &str) -> Self {
        Self::new(name, ColumnRole::ObservationType)
    }

    /// Declares the column under which the equations of a model's constraints are filed.
    pub fn for_constraints() -> Self {
        Self::new("(constraints)", ColumnRole::Constraint)
    }

    pub(crate) fn new(name: &str, role: ColumnRole) -> Self {
        let name: Arc<str> = name.into();
        Self {
            id: name.clone(),
            name,
            group: None,
            role,
            named_by: None,
            is_named_by_label_alone: false,
            has_bias_hypothesis: role == ColumnRole::Observed,
            has_bias_in_table: false,
            is_one_sided: false,
            is_auxiliary: matches!(role, ColumnRole::PseudoObservation | ColumnRole::Constraint),
            period: None,
            is_in_conditions: false,
            degrees: false,
            units: Vec::new(),
            needs: Vec::new(),
            is_held: false,
            start: None,
            may_drift: false,
            is_other_form: false,
        }
    }

    /// Sets the name of the column's observations in records and events. The default is the column's name.
    #[must_use]
    pub fn id(mut self, id: &str) -> Self {
        self.id = id.into();
        self
    }

    /// Puts the column in a group. The observations of one group in one row are also tested, and may be
    /// rejected, as a whole.
    #[must_use]
    pub fn group(mut self, group: &str) -> Self {
        self.group = Some(group.into());
        self
    }

    /// Declares that the values are in degrees, and may be typed as `89°59'58.3"`.
    #[must_use]
    pub fn degrees(self) -> Self {
        self.typed_in_degrees().unit("deg")
    }

    /// Declares the unit in which the model takes the values, such as `m` or `rad/s`. Readers convert from
    /// the unit that an input states. A unit that is not made of lengths, angles and times is not converted.
    #[must_use]
    pub fn unit(mut self, name: &str) -> Self {
        self.units.extend(MeasurementUnit::named(name));
        self
    }

    /// Declares that an input with this column is refused unless it also has the column with index `other`.
    #[must_use]
    pub fn needs(mut self, other: usize) -> Self {
        self.needs.push(other);
        self
    }

    /// Makes each text in a column of labels a sensor of its own, in which a lasting bias is sought. The
    /// observations are called `ID[LABEL]`.
    #[must_use]
    pub fn labelled_by(mut self, labels: ColumnId) -> Self {
        self.named_by = Some(labels.index());
        self
    }

    /// Calls the observations of a [labelled](Self::labelled_by) column by their labels alone.
    #[must_use]
    pub fn named_by_label_alone(mut self) -> Self {
        self.is_named_by_label_alone = true;
        self
    }

    /// Turns off the search for a lasting bias in this column.
    #[must_use]
    pub fn without_bias_hypothesis(mut self) -> Self {
        self.has_bias_hypothesis = false;
        self
    }

    /// Declares that the sensor's bias may grow steadily. A bias is then tested as a ramp as well as a step, and the
    /// estimator revises its choice among such sensors if later data contradict it.
    #[must_use]
    pub fn may_drift(mut self) -> Self {
        self.may_drift = true;
        self
    }

    /// Shows a bias that is learnt for this column in the state table, under `bias_ID` and `sd_bias_ID`.
    ///
    /// If a model seeks a bias in several such columns, the unlabelled ones have their titles in the first header
    /// line, and are empty until a bias is learnt. Any other bias brings a new header line when it is learnt.
    #[must_use]
    pub fn with_bias_in_table(mut self) -> Self {
        self.has_bias_in_table = true;
        self
    }

    /// Declares that a fault usually makes a value too large, as a reflection does to a range. Values that are
    /// too large are then suspected first, and get a robust loss while such faults are frequent.
    #[must_use]
    pub fn one_sided(mut self) -> Self {
        self.is_one_sided = true;
        self
    }

    /// Declares that the sensor only supports others. Its values neither cause nor prevent a reset, in which the
    /// estimator forgets some variables so as to follow values that it kept rejecting.
    #[must_use]
    pub fn auxiliary(mut self) -> Self {
        self.is_auxiliary = true;
        self
    }

    /// Declares that the residuals are angles, of which `period` is a full turn. A residual then stays within half a turn
    /// after a learnt bias has been taken from it, as it must for a sensor that is off by half a turn.
    #[must_use]
    pub fn periodic(mut self, period: f64) -> Self {
        self.period = Some(period).filter(|period| period.is_finite() && *period > 0.0);
        self
    }

    /// Declares that the values stand in condition equations, so that the state alone does not give them.
    /// Such a column cannot be simulated.
    #[must_use]
    pub fn in_conditions(mut self) -> Self {
        self.is_in_conditions = true;
        self
    }

    /// Returns the column's name in the input.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Returns the indices of the columns that this column [`needs`](Self::needs).
    pub fn needed_columns(&self) -> &[usize] {
        &self.needs
    }

    pub(crate) fn typed_in_degrees(mut self) -> Self {
        self.degrees = true;
        self
    }

    /// Returns the name of an observation of this column that has this label.
    pub(crate) fn observation_id(&self, label: Option<&str>) -> Arc<str> {
        match label {
            None => self.id.clone(),
            Some(label) if self.is_named_by_label_alone => label.into(),
            Some(label) => format!("{}[{label}]", self.id).into(),
        }
    }

    /// Returns whether `id` names the observations of this column, or those of any one label if it is labelled.
    pub(crate) fn can_have_id(&self, id: &str) -> bool {
        let label = match self.named_by {
            None => return id == &*self.id,
            Some(_) if self.is_named_by_label_alone => Some(id),
            Some(_) => id.strip_prefix(&*self.id).and_then(|rest| rest.strip_prefix('[')?.strip_suffix(']')),
        };
        label.is_some_and(|label| !label.is_empty())
    }

    /// Returns the message for a value of this column that cannot be used.
    pub(crate) fn refusal(&self, reason: &str) -> String {
        format!("column {}: {reason}; value refused", quoted(self.name()))
    }

    /// Returns whether the column's equations are those of real observations.
    pub(crate) fn is_observed(&self) -> bool {
        matches!(self.role, ColumnRole::Observed | ColumnRole::ObservationType)
    }

    /// Returns whether an input is of use if it has only this column.
    pub(crate) fn is_measured(&self) -> bool {
        matches!(self.role, ColumnRole::Observed | ColumnRole::ControlInput)
    }

    /// Returns the name of the sensor to which the column belongs: its group, or else its own id.
    pub(crate) fn sensor(&self) -> &Arc<str> {
        self.group.as_ref().unwrap_or(&self.id)
    }

    /// Returns whether the column is observed, and `name` is its name, its id or its group.
    pub(crate) fn is_called(&self, name: &str) -> bool {
        self.is_observed() && [&self.name, &self.id, self.sensor()].iter().any(|known| &***known == name)
    }
}
