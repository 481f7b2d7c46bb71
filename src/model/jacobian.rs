//! Checks a model's analytic derivatives against central differences.
//!
//! `verify` cannot find a wrong Jacobian, because both of its solvers use the same linearised equations.

use std::fmt;

use super::erased::{add_due_constraints, initial_state};
use super::{
    Epoch, Equations, Motion, Outputs, Preprocessor, Row, System, Variable, VariableEditor, Variables,
};
use crate::base::angle::wrap_signed;
use crate::base::sparse::{Term, dot};

/// A derivative that differs from its central difference.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error(
    "the derivative of {quantity} with respect to {variable} is given as {analytic}, but differences give {numeric}"
)]
#[non_exhaustive]
pub struct JacobianMismatch {
    /// The observation, constraint or output whose derivative is wrong.
    pub quantity: String,
    /// The key of the variable.
    pub variable: String,
    /// The derivative that the model gave.
    pub analytic: f64,
    /// The central difference.
    pub numeric: f64,
}

/// One computed quantity with its analytic gradient.
struct Evaluated {
    name: String,
    value: f64,
    gradient: Vec<Term>,
    /// The change of the value for one unit of its gradient.
    scale: f64,
    period: Option<f64>,
}

/// Compares the derivatives that a [`System`] gives with central differences, at a state of your choice.
///
/// The differences go through [`System::retract`], so the check also holds for rotations and other states
/// that are not vectors. Wrap a [`Model`](super::Model) in a [`ModelAdapter`](super::ModelAdapter). Each check
/// returns the number of quantities that it compared, so that a test can assert that it checked something.
///
/// ```
/// use seqadj::model::{JacobianChecker, ModelAdapter, System};
/// use seqadj::{Column, Equations, Layout, Model, Parameter, Row, Time};
///
/// struct Square(Layout);
///
/// impl Model for Square {
///     fn layout(&self) -> &Layout {
///         &self.0
///     }
///
///     fn observe(&self, row: &Row, state: &[f64], equations: &mut Equations) {
///         let (area, side) = (row.get(0).unwrap(), state[0]);
///         equations.observe(0, area - side * side, 0.06, &[(0, side)]); // The factor 2 is missing.
///     }
/// }
///
/// let mut layout = Layout::new();
/// layout.parameter(Parameter::new("side").start(3.0));
/// let area = seqadj::model::ColumnId::at(layout.column(Column::observed("area")));
/// let system = ModelAdapter(Square(layout));
/// let rows = [system.schema().row(Time::from_seconds(0.0)).with_number(area, 9.1)];
///
/// let mismatch = JacobianChecker::new(&system, &rows).check_observations(&rows, 0).unwrap_err();
/// assert_eq!(mismatch.analytic, 3.0);
/// assert!((mismatch.numeric - 6.0).abs() < 1e-6);
/// ```
pub struct JacobianChecker<'a, S: System> {
    system: &'a S,
    /// The model's state at the point of the check. A test may set it freely.
    pub state: S::State,
    /// The variables at the point of the check. A test may set their values freely.
    pub variables: Variables,
    step: Box<dyn Fn(Variable) -> f64 + 'a>,
    tolerance: f64,
}

impl<'a, S: System> JacobianChecker<'a, S> {
    /// Starts at the state that `system` initialises from `rows`, with a step and a tolerance of 1e-5.
    pub fn new(system: &'a S, rows: &[Row]) -> Self {
        let (state, variables) = initial_state(system, &Epoch::new(rows, 0.0));
        Self { system, state, variables, step: Box::new(|_| 1e-5), tolerance: 1e-5 }
    }

    /// Sets the step of the differences for each variable, in the variable's unit.
    #[must_use]
    pub fn with_steps(self, step: impl Fn(Variable) -> f64 + 'a) -> Self {
        Self { step: Box::new(step), ..self }
    }

    /// Sets the tolerance. A derivative d passes if it is within `tolerance` · (1 + |d|) of its difference.
    #[must_use]
    pub fn with_tolerance(self, tolerance: f64) -> Self {
        Self { tolerance, ..self }
    }

    /// Moves the point of the check by `size` along one variable, through [`System::retract`].
    pub fn shift(&mut self, variable: Variable, size: f64) {
        (self.state, self.variables) = self.shifted(variable, size);
    }

    /// Moves the point of the check forward to the next epoch, and restructures it for that epoch.
    pub fn advance(&mut self, epoch: &Epoch<'_>) {
        self.system.propagate(&mut self.state, &mut self.variables, epoch, &mut Motion::default());
        let mut resets = Vec::new();
        let mut editor = VariableEditor::new(&mut self.variables, &mut resets);
        self.system.restructure(&mut self.state, &mut editor, epoch);
    }

    /// Checks the equations of `rows` in the given [`Epoch::mode`], and those of all constraints.
    pub fn check_observations(&self, rows: &[Row], mode: u8) -> Result<usize, JacobianMismatch> {
        self.compare(|state, variables| {
            let mut equations = Equations::default();
            self.system.linearize(&state, &variables, &Epoch::new(rows, 0.0).in_mode(mode), &mut equations);
            add_due_constraints(self.system, &state, &variables, &mut equations);
            let columns = self.system.schema().columns();
            let evaluated = equations.iter().enumerate().map(|(index, (equation, gradient))| Evaluated {
                name: format!(
                    "equation {index} ({})",
                    columns.get(equation.column).map_or("?", |it| it.name())
                ),
                // The computed value is the observed one minus the residual.
                value: -equation.residual,
                gradient: gradient.to_vec(),
                scale: 1.0,
                period: None,
            });
            evaluated.collect()
        })
    }

    /// Checks the gradients of the outputs. Outputs without a finite value are skipped.
    pub fn check_outputs(&self) -> Result<usize, JacobianMismatch> {
        self.compare(|state, variables| self.outputs(&state, &variables))
    }

    /// Checks the transition matrix of the step to `epoch`, which first integrates the control `samples`.
    ///
    /// The check compares the derivatives of the outputs after the step with respect to the variables before
    /// it. So it covers the rows of the matrix on which some output depends.
    pub fn check_transition(
        &self,
        epoch: &Epoch<'_>,
        samples: &[<S::Preprocessor as Preprocessor<S>>::Sample],
    ) -> Result<usize, JacobianMismatch> {
        self.compare(|mut state, mut variables| {
            for sample in samples {
                S::Preprocessor::integrate(self.system, &mut state, &mut variables, sample);
            }
            let mut motion = Motion::default();
            self.system.propagate(&mut state, &mut variables, epoch, &mut motion);
            let mut outputs = self.outputs(&state, &variables);
            for output in &mut outputs {
                output.name += " after the step";
                output.gradient = motion.pull_back(&output.gradient);
            }
            outputs
        })
    }

    fn outputs(&self, state: &S::State, variables: &Variables) -> Vec<Evaluated> {
        let mut outputs = Outputs::default();
        self.system.outputs(state, variables, &mut outputs);
        let all = outputs.iter().chain(outputs.sensor_errors()).filter(|(it, _)| it.value.is_finite());
        all.map(|(quantity, gradient)| Evaluated {
            name: format!("output {}", quantity.name),
            value: quantity.value,
            gradient: gradient.to_vec(),
            scale: quantity.scale,
            period: quantity.period,
        })
        .collect()
    }

    fn unit_correction(&self, variable: Variable, size: f64) -> Vec<f64> {
        let mut correction = vec![0.0; self.variables.len()];
        correction[variable.index()] = size;
        correction
    }

    fn shifted(&self, variable: Variable, size: f64) -> (S::State, Variables) {
        let (mut state, mut variables) = (self.state.clone(), self.variables.clone());
        self.system.retract(&mut state, &mut variables, &self.unit_correction(variable, size));
        (state, variables)
    }

    fn compare(
        &self,
        evaluate: impl Fn(S::State, Variables) -> Vec<Evaluated>,
    ) -> Result<usize, JacobianMismatch> {
        let centre = evaluate(self.state.clone(), self.variables.clone());
        for (variable, key) in self.variables.iter() {
            let step = (self.step)(variable);
            let [above, below] = [step, -step].map(|size| {
                let (state, variables) = self.shifted(variable, size);
                evaluate(state, variables)
            });
            let direction = self.unit_correction(variable, 1.0);
            for (position, quantity) in centre.iter().enumerate() {
                let value = |side: &[Evaluated]| side.get(position).map_or(f64::NAN, |it| it.value);
                let change = value(&above) - value(&below);
                let change = quantity.period.map_or(change, |period| wrap_signed(change, period));
                let numeric = change / (2.0 * step * quantity.scale);
                let is_in_range = quantity.gradient.iter().all(|term| term.0 < direction.len());
                let analytic = if is_in_range { dot(&quantity.gradient, &direction) } else { f64::NAN };
                let agrees = (numeric - analytic).abs() <= self.tolerance * (1.0 + analytic.abs());
                if !agrees {
                    let quantity = quantity.name.clone();
                    return Err(JacobianMismatch { quantity, variable: key.into(), analytic, numeric });
                }
            }
        }
        Ok(centre.len())
    }
}

impl<S: System> fmt::Debug for JacobianChecker<'_, S> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("JacobianChecker").field("variables", &self.variables).finish_non_exhaustive()
    }
}
