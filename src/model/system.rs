//! The [`System`] trait, which every model implements. The filter, the smoother, the batch solvers and
//! the simulator know a model only through this trait.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{
    Advice, Alignment, ConstraintId, Epoch, Equations, Motion, ObservationFunction, Outputs, Precision,
    Preprocessor, Row, Schema, Screening, Update, Variable, VariableEditor, Variables,
};
use crate::base::sparse::Term;

/// A value that the estimator can copy for a branch and store in a checkpoint.
///
/// Checkpoints store the value with its field names, so a field that is added later needs
/// `#[serde(default)]` for older checkpoints to open.
pub trait Storable: Clone + Send + Sync + Serialize + DeserializeOwned + 'static {}

impl<T: Clone + Send + Sync + Serialize + DeserializeOwned + 'static> Storable for T {}

/// The analysis for which [`System::with_stated_noise`] is called.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum NoisePurpose {
    /// A simulation or a design, which has no data to learn from.
    Simulation,
    /// A batch adjustment, in which no error can change with time.
    Adjustment,
    /// The search for the noise settings. Learning that makes up for a wrong setting would hide that setting.
    Tuning,
}

/// A model: how its variables move, and what each observation measures.
///
/// The point at which the model is linearised is called the *nominal state*. It has two parts. The
/// [`Variables`] are the numbers whose errors the filter estimates. [`Self::State`] is anything else that
/// the model carries from epoch to epoch, such as a quaternion or a learnt noise level.
///
/// In each epoch after the first, the estimator calls [`screen`](Self::screen), [`propagate`](Self::propagate),
/// [`restructure`](Self::restructure), [`select_mode`](Self::select_mode),
/// [`linearize`](Self::linearize), [`retract`](Self::retract), [`learn`](Self::learn) and
/// [`outputs`](Self::outputs), in that order. It runs epochs again to test hypotheses, so **every method must depend only
/// on its arguments**.
///
/// ```
/// use seqadj::model::{
///     Column, ColumnId, Epoch, Equations, NoPreprocessor, Parameter, Schema, System, Variable,
///     VariableEditor, Variables,
/// };
/// use seqadj::{Estimator, Setup, Time};
///
/// /// Estimates the side of a square from its measured area.
/// struct Square {
///     schema: Schema,
///     side: Variable,
///     area: ColumnId,
/// }
///
/// impl System for Square {
///     type State = ();
///     type Preprocessor = NoPreprocessor;
///
///     fn schema(&self) -> &Schema {
///         &self.schema
///     }
///
///     fn initialize(&self, _: &mut VariableEditor, _: &Epoch) {}
///
///     fn linearize(&self, _: &(), variables: &Variables, epoch: &Epoch, equations: &mut Equations) {
///         let side = variables[self.side];
///         equations.for_each_row(epoch, |row, equations| {
///             if let Some(area) = row.number(self.area) {
///                 equations.add(self.area, area - side * side, 0.06, &[self.side.term(2.0 * side)]);
///             }
///         });
///     }
/// }
///
/// let mut schema = Schema::new();
/// let side = schema.add_variable(Parameter::new("side").start(1.0).unit("m"));
/// let area = schema.add_column(Column::observed("area"));
/// let row = schema.row(Time::from_seconds(0.0)).with_number(area, 9.0);
///
/// let mut estimator = Estimator::new(&Setup::from_system(Square { schema, side, area })?);
/// let record = estimator.update(&[row])?;
/// assert!((record.value("side").unwrap() - 3.0).abs() < 1e-9);
/// assert!((record.sd("side").unwrap() - 0.01).abs() < 1e-9);
/// # Ok::<(), seqadj::Error>(())
/// ```
pub trait System: Sized + Send + Sync + 'static {
    /// What the model carries from epoch to epoch beside its variables, or `()` if there is nothing.
    /// It is cloned several times in each epoch, so large parts that seldom change belong in an `Arc`.
    type State: Storable;

    /// The handler of a high-rate control input, or [`NoPreprocessor`](super::NoPreprocessor).
    type Preprocessor: Preprocessor<Self>;

    /// Returns the columns that the model reads and the variables with which it starts.
    fn schema(&self) -> &Schema;

    /// Names the values of an epoch that cannot be used. They are removed from their rows before any other method
    /// sees the epoch, so they cannot set a start value or anything else. `previous` is the nominal state after the
    /// last epoch, or `None` before the first. [`Epoch::dt`] is zero here.
    ///
    /// A row that loses all its measured values is dropped. A time stamp that loses all its rows gets a predicted
    /// record, and has no effect on any other record.
    ///
    /// After a call that has removed something, the method is called again with the rows that remain. So a rule that
    /// compares rows can wait until [`Screening::is_clean`].
    ///
    /// By default, an observed value is refused if it is not finite, or if a value that it needs is not.
    fn screen(
        &self,
        _previous: Option<(&Self::State, &Variables)>,
        epoch: &Epoch<'_>,
        screening: &mut Screening,
    ) {
        screening.check_all_numbers(epoch);
    }

    /// Creates the state of a stream from its first epoch. `variables` holds the schema's variables at
    /// their start values, and may be changed.
    ///
    /// The method is also called with an epoch that has no rows, to learn the names of the outputs.
    fn initialize(&self, variables: &mut VariableEditor<'_>, epoch: &Epoch<'_>) -> Self::State;

    /// Adds an equation for each value that is observed in the epoch, and then any pseudo-observations.
    ///
    /// A nonlinear update calls this method in each iteration. It must add the same observations in the
    /// same order each time.
    fn linearize(
        &self,
        state: &Self::State,
        variables: &Variables,
        epoch: &Epoch<'_>,
        equations: &mut Equations,
    );

    /// Moves the nominal state forward by [`Epoch::dt`], and describes the step's transition matrix and
    /// process noise in `motion`. A control input that comes once for each epoch is read from its rows.
    ///
    /// By default, each variable follows the [`Dynamics`](super::Dynamics) that it was declared with.
    fn propagate(
        &self,
        _state: &mut Self::State,
        variables: &mut Variables,
        epoch: &Epoch<'_>,
        motion: &mut Motion,
    ) {
        variables.apply_dynamics(epoch.dt(), motion);
    }

    /// Adds, resets or removes variables before the epoch's observations are used. The method is called in
    /// every epoch, after [`initialize`](Self::initialize) or [`propagate`](Self::propagate).
    fn restructure(&self, _state: &mut Self::State, _variables: &mut VariableEditor<'_>, _epoch: &Epoch<'_>) {
    }

    /// Applies a correction from the filter, which has one entry for each [`Variable::index`].
    ///
    /// By default, the correction is added to the variables. A model overrides this if a variable is the
    /// error of something that cannot be added to, such as a rotation.
    ///
    /// [`Variable::index`]: super::Variable::index
    fn retract(&self, _state: &mut Self::State, variables: &mut Variables, correction: &[f64]) {
        variables.add_correction(correction);
    }

    /// Lets the model learn its noise from the epoch's finished update. What it learns takes effect in later epochs, so a
    /// value never affects its own test.
    fn learn(
        &self,
        _state: &mut Self::State,
        _variables: &Variables,
        _epoch: &Epoch<'_>,
        _update: &Update<'_>,
    ) {
    }

    /// Describes what the model has learnt about its noise, in one phrase for each line of the stream's summary.
    fn describe_learnt_noise(&self, _state: &Self::State) -> Vec<String> {
        Vec::new()
    }

    /// Returns the dotted names of the noise settings that the data so far cannot determine, although they affect the
    /// likelihood. A [`Tuner`](crate::Tuner) keeps their values.
    fn unobservable_noise(&self, _state: &Self::State) -> Vec<String> {
        Vec::new()
    }

    /// Names the lasting problems that the state shows, each with its remedy. The estimator calls this after every
    /// epoch, and reports each problem once.
    fn advise(&self, _state: &Self::State, _variables: &Variables, _advice: &mut Advice) {}

    /// Reports the quantities that go into the epoch's record. By default, these are the variables.
    fn outputs(&self, _state: &Self::State, variables: &Variables, outputs: &mut Outputs) {
        variables.report_all(outputs);
    }

    /// Returns whether one linear update is accurate enough, so that updates need not iterate. The answer
    /// must not change after [`initialize`](Self::initialize).
    fn is_linear(&self, _state: &Self::State) -> bool {
        false
    }

    /// Returns whether records get protection levels for the outputs that are tagged by
    /// [`OutputQuantity::position`](super::OutputQuantity::position). The answer must not change after
    /// [`initialize`](Self::initialize).
    fn has_protection_levels(&self, _state: &Self::State) -> bool {
        false
    }

    /// Linearises one of the model's [`Constraint`](super::Constraint)s. The method returns the misclosure
    /// (required minus computed value), and pushes the derivatives of the computed value onto `gradient`.
    fn linearize_constraint(
        &self,
        _state: &Self::State,
        _variables: &Variables,
        _constraint: ConstraintId,
        _gradient: &mut Vec<Term>,
    ) -> f64 {
        f64::NAN
    }

    /// Lets the model see how well the predicted variables are known, and choose a discrete mode for the
    /// epoch, such as "standing still". [`linearize`](Self::linearize) reads it from [`Epoch::mode`].
    ///
    /// The mode is kept apart from the state so that noise tuning can hold it fixed while the noise varies.
    fn select_mode(
        &self,
        _state: &mut Self::State,
        _variables: &Variables,
        _precision: &Precision<'_>,
    ) -> u8 {
        0
    }

    /// Called after a covariance reset (a slip, a declared step, or new variables without a prior) and before
    /// the measurement update that gives the size of the jump.
    fn on_covariance_reset(&self, _state: &mut Self::State, _variables: &mut Variables) {}

    /// Starts the nominal state afresh in the middle of a stream, after the filter has diverged. The
    /// variables are back at their start values. By default, the model is initialised again.
    fn restart(&self, state: &mut Self::State, variables: &mut VariableEditor<'_>, epoch: &Epoch<'_>) {
        variables.replace_with(self.schema());
        *state = self.initialize(variables, epoch);
    }

    /// Carries the state of an earlier version of the model over to this one, or returns `None` if that is
    /// impossible. `variables` holds this model's declared variables. Afterwards, the estimator copies the
    /// value and covariance of every variable whose key is also in `previous`.
    ///
    /// By default, the state is kept, and so are the variables that the earlier model added while it ran.
    fn migrate(
        &self,
        state: Self::State,
        previous: &Variables,
        variables: &mut VariableEditor<'_>,
    ) -> Option<Self::State> {
        variables.keep_added(previous).then_some(state)
    }

    /// Returns whether a state and variables that were read from a checkpoint are safe to go on with. A model
    /// whose state holds indices or lists should check them here, so that a damaged checkpoint is refused.
    ///
    /// By default, the method checks that the schema's variables are at their indices.
    fn is_consistent(&self, _state: &Self::State, variables: &Variables) -> bool {
        self.schema().keys().enumerate().all(|(index, key)| variables.find(key) == Some(Variable::at(index)))
    }

    /// Creates the preprocessor of one stream, if the model has a high-rate control input.
    fn preprocessor(&self) -> Option<Self::Preprocessor> {
        None
    }

    /// Returns the model's alignment, if it has a quantity that must be found by trying hypotheses.
    fn alignment(&self) -> Option<&dyn Alignment<Self::State>> {
        None
    }

    /// Returns the name of an observation in a [`Column::observation_type`](super::Column::observation_type).
    /// With `of_group`, it returns the name of the observation's group. `None` selects the column's name.
    fn observation_name(&self, _row: &Row, _column: usize, _of_group: bool) -> Option<String> {
        None
    }

    /// Returns the name of every output and standard deviation that a stream may report, so that a mistyped
    /// limit is refused. `None` selects the outputs of a state that is initialised without rows.
    fn output_names(&self) -> Option<Vec<String>> {
        None
    }

    /// Returns the unit of the output called `name`, for tables and plots.
    fn unit(&self, name: &str) -> Option<&str> {
        self.schema().unit(name)
    }

    /// Returns this model with its noise as stated, if it normally learns the noise from the data.
    /// The analysis that `purpose` names uses that version.
    fn with_stated_noise(&self, _purpose: NoisePurpose) -> Option<Self> {
        None
    }

    /// Returns the quantities that a batch adjustment of one row derives from the adjusted observations.
    /// `adjusted` holds those by column, and NaN where a column has none.
    fn functions_of_observations(
        &self,
        _variables: &Variables,
        _adjusted: &[f64],
    ) -> Vec<ObservationFunction> {
        Vec::new()
    }
}
