//! The [`Model`] trait: a shorter way to write a model with a fixed set of parameters, and its adapter to
//! [`System`].

use smallvec::SmallVec;

use super::{
    Column, Epoch, Equations, Motion, NoPreprocessor, Outputs, Parameter, Row, Schema, System,
    VariableEditor, Variables,
};

/// A model with a fixed set of parameters, whose state is a slice of numbers and whose rows are independent
/// of each other. For anything more, implement [`System`].
///
/// Only [`layout`](Self::layout) and [`observe`](Self::observe) must be written.
///
/// ```
/// use seqadj::{Column, Equations, Estimator, Layout, Model, Parameter, Row, Setup, Time};
///
/// /// Estimates the side of a square from its measured area.
/// struct Square(Layout);
///
/// impl Model for Square {
///     fn layout(&self) -> &Layout {
///         &self.0
///     }
///
///     fn observe(&self, row: &Row, state: &[f64], equations: &mut Equations) {
///         if let Some(area) = row.get(0) {
///             let side = state[0];
///             equations.observe(0, area - side * side, 0.06, &[(0, 2.0 * side)]);
///         }
///     }
/// }
///
/// let mut layout = Layout::new();
/// layout.parameter(Parameter::new("side").start(1.0));
/// layout.column(Column::observed("area"));
/// let setup = Setup::new(Square(layout))?;
///
/// let mut estimator = Estimator::new(&setup);
/// let record = estimator.update(&[setup.row(Time::from_seconds(0.0), [("area", 9.0)])?])?;
/// assert!((record.value("side").unwrap() - 3.0).abs() < 1e-9);
/// assert!((record.sd("side").unwrap() - 0.01).abs() < 1e-9);
/// # Ok::<(), seqadj::Error>(())
/// ```
pub trait Model: Send + Sync {
    /// Returns the parameters and the input columns.
    fn layout(&self) -> &Layout;

    /// Adds an equation for each value that is observed in `row`, linearised at `state`.
    ///
    /// A nonlinear update calls this method in each iteration. It must add the same observations each time.
    fn observe(&self, row: &Row, state: &[f64], equations: &mut Equations);

    /// Returns whether one linear update is accurate enough, so that updates need not iterate.
    fn is_linear(&self) -> bool {
        false
    }

    /// Returns the state at the first epoch, which may be taken from its `rows`. The method is also called
    /// without rows.
    ///
    /// The state has one entry for each parameter. The model may keep further numbers behind them, such as
    /// the frame to which they refer.
    fn start(&self, rows: &[Row]) -> Vec<f64> {
        let _ = rows;
        self.layout().start()
    }

    /// Moves `state` forward by `dt` seconds to the epoch of `rows`, and describes the step's transition
    /// matrix and process noise in `motion`.
    fn advance(&self, state: &mut [f64], dt: f64, rows: &[Row], motion: &mut Motion) {
        let _ = rows;
        self.layout().advance(state, dt, motion);
    }

    /// Called after a covariance reset (a slip, a declared step or a reset) and before the measurement update
    /// that gives the size of the jump.
    fn expect_jump(&self, state: &mut [f64]) {
        let _ = state;
    }

    /// Applies a correction, which has one entry for each parameter.
    fn correct(&self, state: &mut [f64], correction: &[f64]) {
        for (value, change) in state.iter_mut().zip(correction) {
            *value += change;
        }
    }

    /// Reports the quantities that go into the epoch's record. By default, these are the parameters.
    fn report(&self, state: &[f64], report: &mut Outputs) {
        report.variables(self.layout().0.variables(), state);
    }
}

/// The parameters and columns of a [`Model`]. It is a [`Schema`] that hands out plain indices.
#[derive(Debug, Clone, Default)]
pub struct Layout(Schema);

impl Layout {
    /// Creates an empty layout.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a parameter, and returns its index in the state. If its dynamics have them, `NAME_rate` and
    /// `NAME_accel` follow at the next indices.
    pub fn parameter(&mut self, parameter: Parameter) -> usize {
        self.0.add_variable(parameter).index()
    }

    /// Adds a column, and returns its index in a [`Row`].
    pub fn column(&mut self, column: Column) -> usize {
        self.0.add_column(column).index()
    }

    /// Returns the start values of the parameters, as a state.
    pub fn start(&self) -> Vec<f64> {
        self.0.variables().start_values()
    }

    /// Moves `state` forward by `dt` seconds under the parameters' dynamics, and describes the step in `motion`.
    pub fn advance(&self, state: &mut [f64], dt: f64, motion: &mut Motion) {
        self.0.variables().apply_dynamics(state, dt, motion);
    }
}

/// Makes a [`System`] of a [`Model`]. Its state holds the numbers that the model keeps behind its parameters.
#[derive(Debug, Clone)]
pub struct ModelAdapter<M>(pub M);

/// The parameters of a [`Model`] followed by its other numbers.
type JoinedState = SmallVec<[f64; 32]>;

impl<M: Model> ModelAdapter<M> {
    fn parameter_count(&self) -> usize {
        self.0.layout().0.variable_count()
    }

    /// Calls `read` with the state as the model knows it.
    #[inline]
    fn read(&self, extra: &[f64], variables: &Variables, read: impl FnOnce(&[f64])) {
        let parameters = &variables.values()[..self.parameter_count()];
        if extra.is_empty() {
            read(parameters);
        } else {
            read(&parameters.iter().chain(extra).copied().collect::<JoinedState>());
        }
    }

    /// Calls `change` with the state as the model knows it, and keeps the changes.
    #[inline]
    fn change(&self, extra: &mut [f64], variables: &mut Variables, change: impl FnOnce(&mut [f64])) {
        let parameters = &mut variables.values_mut()[..self.parameter_count()];
        if extra.is_empty() {
            return change(parameters);
        }
        let mut joined: JoinedState = parameters.iter().chain(&*extra).copied().collect();
        change(&mut joined);
        let (new_parameters, new_extra) = joined.split_at(parameters.len());
        parameters.copy_from_slice(new_parameters);
        extra.copy_from_slice(new_extra);
    }
}

impl<M: Model + 'static> System for ModelAdapter<M> {
    type State = Vec<f64>;
    type Preprocessor = NoPreprocessor;

    fn schema(&self) -> &Schema {
        &self.0.layout().0
    }

    fn initialize(&self, variables: &mut VariableEditor<'_>, epoch: &Epoch<'_>) -> Vec<f64> {
        let count = self.parameter_count();
        let mut state = self.0.start(epoch.rows());
        state.resize(state.len().max(count), 0.0);
        variables.values_mut().copy_from_slice(&state[..count]);
        state.split_off(count)
    }

    fn linearize(
        &self,
        extra: &Vec<f64>,
        variables: &Variables,
        epoch: &Epoch<'_>,
        equations: &mut Equations,
    ) {
        self.read(extra, variables, |state| {
            equations.for_each_row(epoch, |row, equations| self.0.observe(row, state, equations));
        });
    }

    fn propagate(
        &self,
        extra: &mut Vec<f64>,
        variables: &mut Variables,
        epoch: &Epoch<'_>,
        motion: &mut Motion,
    ) {
        self.change(extra, variables, |state| self.0.advance(state, epoch.dt(), epoch.rows(), motion));
    }

    fn retract(&self, extra: &mut Vec<f64>, variables: &mut Variables, correction: &[f64]) {
        self.change(extra, variables, |state| self.0.correct(state, &correction[..self.parameter_count()]));
    }

    fn outputs(&self, extra: &Vec<f64>, variables: &Variables, outputs: &mut Outputs) {
        self.read(extra, variables, |state| self.0.report(state, outputs));
    }

    fn is_linear(&self, _: &Vec<f64>) -> bool {
        self.0.is_linear()
    }

    fn on_covariance_reset(&self, extra: &mut Vec<f64>, variables: &mut Variables) {
        self.change(extra, variables, |state| self.0.expect_jump(state));
    }

    /// Requires the declared variables, and all the other numbers that the model starts with.
    fn is_consistent(&self, extra: &Vec<f64>, variables: &Variables) -> bool {
        let mut keys = self.schema().keys().enumerate();
        keys.all(|(index, key)| variables.find(key).is_some_and(|variable| variable.index() == index))
            && self.parameter_count() + extra.len() >= self.0.start(&[]).len()
    }

    /// Keeps the model's other numbers, unless this version has another count of them.
    fn migrate(&self, extra: Vec<f64>, _: &Variables, _: &mut VariableEditor<'_>) -> Option<Vec<f64>> {
        let expected = self.0.start(&[]).len().saturating_sub(self.parameter_count());
        (extra.len() == expected).then_some(extra)
    }
}
