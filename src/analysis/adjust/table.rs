//! Batch adjustment of a table of rows, under any model whose variables have no dynamics.
//!
//! All rows are given to the model as one epoch. The equations are the model's observations, then its
//! constraints, and then one stochastic constraint for each variable that has a prior.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use nalgebra::DVector;

use super::AdjustOptions;
use super::gauss_newton::AdjustmentRun;
use super::problem::{EquationDescription, FaultPattern, GroupHypothesis, LeastSquaresProblem, ProblemState};
use super::residuals::{ResidualAnalysis, WhitenedFault};
use super::result::{AdjustedValue, Adjustment, ParameterResults};
use super::snooping::RunOutcome;
use crate::analysis::held_inputs::fill_held_inputs;
use crate::base::error::{Error, quoted, quoted_list};
use crate::base::sparse::Term;
use crate::model::{
    ConstraintId, DynSystem, Epoch, Equations, NoisePurpose, NominalState, ObservationFunction, Outputs,
    RefusedValue, Row, ScreenedRows, VariableTable, Variables,
};
use crate::record::Event;
use crate::setup::Setup;

/// A cause that refuses more values of one column than this is taken for a problem of the whole input.
const MAX_WARNINGS_FOR_ONE_CAUSE: usize = 10;

/// The least-squares problem of a table of rows under a model.
pub(crate) struct TableProblem<'a> {
    setup: &'a Setup,
    /// The model, with its noise as stated.
    system: Arc<dyn DynSystem>,
    rows: &'a [Row],
    /// The screening from which the rows remain, if they were screened.
    screened: Option<&'a ScreenedRows>,
    /// The model's variables at their start values.
    variables: Variables,
    priors: Vec<VariablePrior>,
}

/// The prior of one variable, which the adjustment treats as an observation of that variable.
struct VariablePrior {
    variable: usize,
    id: String,
    value: f64,
    sd: f64,
}

/// Adjusts `rows` under the model of `setup`. Values that cannot be used are reported in `warnings`.
pub(super) fn adjust(
    setup: &Setup,
    rows: &[Row],
    options: &AdjustOptions,
    warnings: &mut Vec<String>,
) -> Result<Adjustment, Error> {
    let first = rows.first().ok_or_else(|| Error::input("the input has no row to adjust".into()))?;
    if setup.moves(first) {
        let cause = "an adjustment has one value for each parameter, but these have dynamics";
        return Err(Error::model(format!(
            "{cause}; `seqadj replay --smooth` gives their values from the whole log"
        )));
    }
    let mut rows = Cow::Borrowed(rows);
    if setup.config.has_held_inputs() {
        fill_held_inputs(setup.columns(), rows.to_mut());
    }
    let rows = &*rows;
    let screened = ScreenedRows::new(&*setup.stated_system(NoisePurpose::Adjustment), None, rows);
    warnings.extend(refusal_warnings(rows, &screened.refusals));
    let (mut table, start, mut equations) = TableProblem::new(setup, screened.rows(rows))?;
    table.screened = Some(&screened);

    // An observation that cannot be computed at the start values is retried at the solution of the others.
    let mut run = AdjustmentRun::new(&table, start, equations.screen().0);
    let outcome = loop {
        run.weighting.leave_out(&equations, &run.used);
        if !run.used[equations.observations()].contains(&true) {
            warnings.extend(table.refusals(&equations, &run.used));
            return Err(Error::input("the input has no usable observation".into()));
        }
        run.used[equations.constraints()].fill(true);
        let RunOutcome::Adjusted(outcome) = run.adjust(options)? else {
            return Err(Error::input("the system is singular".into()));
        };
        table.evaluate(&run.state, &mut equations);
        let usable = equations.screen().0;
        let has_become_usable = |i: usize| usable[i] && !run.used[i] && !outcome.rejections.contains_key(&i);
        if usable.len() != run.used.len() || !(0..usable.len()).any(has_become_usable) {
            break outcome;
        }
        run.used = usable;
    };
    let mut adjustment = run.summarise(&outcome, options)?;
    let took_part = Vec::from_iter(adjustment.observations.iter().map(|observation| !observation.unused));
    warnings.extend(table.refusals(&equations, &took_part));
    let results = table.parameter_results(&run, &outcome.analysis, |i| adjustment.observations[i].adjusted);
    let mut by_equation = std::mem::take(&mut adjustment.observations);
    let input_order = table.input_order(&outcome.analysis.linear().equations);
    adjustment.observations = input_order.into_iter().map(|i| std::mem::take(&mut by_equation[i])).collect();
    Ok(adjustment.with_values(results))
}

/// Describes the refused values of `rows`, each with its place in the input. A cause that is very frequent in a
/// column is described once, with its count.
fn refusal_warnings(rows: &[Row], refusals: &[RefusedValue]) -> Vec<String> {
    let mut counts = HashMap::new();
    for refusal in refusals {
        *counts.entry((refusal.column, &refusal.reason)).or_insert(0) += 1;
    }
    let describe = |RefusedValue { row, column, reason, .. }: &RefusedValue| {
        Event::refused_value(&rows[*row], *column, reason).to_string()
    };
    let mut warnings = Vec::new();
    for refusal in refusals {
        let cause = (refusal.column, &refusal.reason);
        match counts.get(&cause).copied() {
            Some(..=MAX_WARNINGS_FOR_ONE_CAUSE) => warnings.push(describe(refusal)),
            Some(count) => {
                warnings.push(format!("{}, here and in {} more rows", describe(refusal), count - 1));
                counts.remove(&cause);
            }
            None => {}
        }
    }
    warnings
}

impl<'a> TableProblem<'a> {
    /// Returns the problem, its start state, and its equations at that state.
    pub(crate) fn new(setup: &'a Setup, rows: &'a [Row]) -> Result<(Self, ProblemState, Equations), Error> {
        let system = setup.stated_system(NoisePurpose::Adjustment);
        let NominalState { variables, data } = system.initialize(&Epoch::new(rows, 0.0));
        let start = ProblemState { values: variables.values().to_vec(), model_data: data };
        let mut priors = Vec::new();
        for (variable, info) in variables.table().iter() {
            if let Some(sd) = info.prior_sd {
                let id = format!("prior of {}", info.key);
                priors.push(VariablePrior { variable, id, value: start[variable], sd });
            }
        }
        let table = TableProblem { setup, system, rows, screened: None, variables, priors };
        let mut equations = Equations::default();
        if !table.linearize(&start, &mut equations) {
            return Err(Error::model("the model gave an index that its layout does not declare".into()));
        }
        Ok((table, start, equations))
    }

    /// Returns the model's variables and constraints.
    pub(crate) fn variable_table(&self) -> &VariableTable {
        self.variables.table()
    }

    /// Returns the prior that constraint equation `i` stands for, or `None` if the model declares the constraint.
    fn prior_of(&self, equations: &Equations, i: usize) -> Option<&VariablePrior> {
        self.priors.get(equations.constraint_number(i).checked_sub(self.first_prior_number())?)
    }

    /// Whether constraint equation `i` is one that the model declares, and not a prior.
    pub(crate) fn is_declared_constraint(&self, equations: &Equations, i: usize) -> bool {
        self.prior_of(equations, i).is_none()
    }

    /// Returns the constraint number of the first prior. Priors are numbered after the model's constraints.
    fn first_prior_number(&self) -> usize {
        self.variable_table().constraint_slots().len()
    }

    fn nominal_state(&self, state: &ProblemState) -> NominalState {
        let mut variables = self.variables.clone();
        variables.values_mut().copy_from_slice(state);
        NominalState { variables, data: state.model_data.clone() }
    }

    /// Replaces `equations` by those at `state`. Returns `false` if the model used an index that does not exist.
    fn linearize(&self, state: &ProblemState, equations: &mut Equations) -> bool {
        if !self.system.linearize(&self.nominal_state(state), &Epoch::new(self.rows, 0.0), equations) {
            return false;
        }
        let column = self.system.schema().constraint_column().unwrap_or(0);
        for (prior, number) in self.priors.iter().zip(self.first_prior_number()..) {
            let misclosure = prior.value - state[prior.variable];
            let gradient = [(prior.variable, 1.0)];
            equations.add_constraint(ConstraintId::at(number), column, misclosure, Some(prior.sd), &gradient);
        }
        true
    }

    /// Returns the quantities that the model reports at `state`.
    pub(crate) fn outputs(&self, state: &ProblemState) -> Outputs {
        let mut outputs = Outputs::default();
        self.system.outputs(&self.nominal_state(state), &mut outputs);
        outputs
    }

    /// Returns the equation indices of the observations, sorted by their row and their position in the input.
    pub(crate) fn input_order(&self, equations: &Equations) -> Vec<usize> {
        let mut order = Vec::from_iter(equations.observations());
        order.sort_by_key(|&i| {
            let (row, column) = equations.get(i).0.cell();
            (row, self.rows[row].origin.places[column])
        });
        order
    }

    /// Returns a warning for each value that the model refused, and for each observation that is not `used`.
    pub(crate) fn refusals(&self, equations: &Equations, used: &[bool]) -> Vec<String> {
        let indefinite = equations.screen().1;
        let mut refusals = equations.refusals().to_vec();
        for i in equations.observations().take(used.len()).filter(|&i| !used[i]) {
            let (row, column) = equations.get(i).0.cell();
            let reason = equations.flaw(i, &self.rows[row], indefinite.contains(&i));
            let reason = reason.unwrap_or_else(|| Equations::UNEVALUABLE.into());
            refusals.push(RefusedValue { row, column, reason, is_of_setting: false });
        }
        refusals.sort_by_key(|refusal| (refusal.row, refusal.column));
        refusal_warnings(self.rows, &refusals)
    }

    /// Builds the results for the model's outputs. `adjusted` gives an observation's adjusted value by its
    /// equation index.
    pub(crate) fn parameter_results(
        &self,
        run: &AdjustmentRun<'_>,
        analysis: &ResidualAnalysis,
        adjusted: impl Fn(usize) -> Option<f64>,
    ) -> ParameterResults {
        let variance_factor = analysis.variance_factor();
        let mut results = ParameterResults::default();
        for (quantity, gradient) in self.outputs(&run.state).checked(self.unknowns()) {
            let variance = gradient.and_then(|gradient| analysis.covariance.variance(gradient));
            let list = if quantity.is_derived { &mut results.derived } else { &mut results.parameters };
            list.push((
                quantity.name.to_string(),
                AdjustedValue::new(quantity.value, variance, variance_factor),
            ));
        }

        // A function of observations names them by their column, which is unambiguous only with one row.
        let equations = &analysis.linear().equations;
        let mut adjusted_by_column = vec![f64::NAN; self.setup.columns().len()];
        if self.rows.len() == 1 {
            for i in equations.observations() {
                adjusted_by_column[equations.get(i).0.column] = adjusted(i).unwrap_or(f64::NAN);
            }
        }
        for function in
            self.system.functions_of_observations(&self.nominal_state(&run.state), &adjusted_by_column)
        {
            if self.rows.len() > 1 {
                results.warnings.push(format!(
                    "{} is derived from observations, which takes a table of one row",
                    quoted(&function.name)
                ));
            }
            let is_usable =
                function.value.is_finite() && function.by_variables.iter().all(|it| it.0 < self.unknowns());
            let variance = if is_usable { function_variance(&function, analysis, &run.used) } else { None };
            results
                .derived
                .push((function.name, AdjustedValue::new(function.value, variance, variance_factor)));
        }

        if analysis.defect > 0 {
            let reason = "it can change, alone or with others, and leave every observation as it is";
            let undetermined = results.parameters.iter().filter(|(_, estimate)| estimate.value.is_none());
            results.undetermined = undetermined.map(|(name, _)| (name.clone(), reason.into())).collect();
        }
        if !results.undetermined.is_empty() {
            let names = quoted_list(results.undetermined.iter().map(|(name, _)| name));
            results.warnings.push(format!(
                "the data do not determine {names}; add observations or constraints, or try another `start`"
            ));
        }
        results
    }
}

/// Returns the variance of a function gᵀx̂ + hᵀŷ of the estimates x̂ and the adjusted observations ŷ.
///
/// R is the covariance of the observations y, P their weight matrix, A the Jacobian and Q the covariance of x̂.
/// The two terms of ŷ = (I − R P) y + R P A x̂ are independent, so the variance is
/// hᵀ(R − R P R) h + (g + AᵀP R h)ᵀ Q (g + AᵀP R h).
fn function_variance(
    function: &ObservationFunction,
    analysis: &ResidualAnalysis,
    used: &[bool],
) -> Option<f64> {
    let equations = &analysis.linear().equations;
    let count = equations.observations().len();
    let h = DVector::from_fn(count, |i, _| {
        let column = equations.get(i).0.column;
        function.by_columns.iter().filter(|term| term.0 == column).map(|term| term.1).sum::<f64>()
    });
    // The adjusted value of a rejected observation follows from the others, which the formula does not cover.
    if (0..count).any(|i| !used[i] && h[i] != 0.0) {
        return None;
    }
    let r_h = analysis.observation_covariance(0..count, equations.covariances(), used) * &h;
    let WhitenedFault { rows, normal_side: mut gradient } =
        analysis.whiten_fault(&Vec::<Term>::from_iter(r_h.iter().copied().enumerate()));
    gradient.extend(&function.by_variables);
    let of_observations = h.dot(&r_h) - rows.iter().map(|term| term.1 * term.1).sum::<f64>();
    Some((of_observations + analysis.covariance.variance(&gradient)?).max(0.0))
}

impl LeastSquaresProblem for TableProblem<'_> {
    fn unknowns(&self) -> usize {
        self.variables.len()
    }

    fn evaluate(&self, state: &ProblemState, equations: &mut Equations) {
        // The solver notices that the number of equations has changed, and avoids this state.
        if !self.linearize(state, equations) {
            equations.clear();
        }
    }

    fn correct(&self, state: &mut ProblemState, step: &[f64]) {
        let mut nominal = self.nominal_state(state);
        self.system.retract(&mut nominal, step);
        state.values.copy_from_slice(nominal.variables.values());
        state.model_data = nominal.data;
    }

    fn describe(&self, equations: &Equations, i: usize) -> EquationDescription {
        if equations.constraints().contains(&i) {
            let (id, value) = match self.prior_of(equations, i) {
                Some(prior) => (prior.id.clone(), Some(prior.value)),
                None => {
                    let constraint = self.variable_table().constraint(equations.constraint_number(i));
                    (constraint.map(|constraint| constraint.name.to_string()).unwrap_or_default(), None)
                }
            };
            return EquationDescription { id, value, ..EquationDescription::default() };
        }
        let (row_index, j) = equations.get(i).0.cell();
        let (row, column) = (&self.rows[row_index], &self.setup.columns()[j]);
        let id = self.system.observation_name(row, j, false);
        EquationDescription {
            id: id.unwrap_or_else(|| column.observation_id(row.label_of(j)).to_string()),
            // A column whose observations have another name, as `lat` has `north`, is in another unit too.
            value: row.get(j).filter(|_| *column.id == *column.name()),
            source: row.line().map(|_| row.source().clone()),
            line: row.line(),
        }
    }

    fn observation_type(&self, column: usize) -> &str {
        &self.setup.columns()[column].id
    }

    /// Returns one hypothesis for each group of columns in each row, if it has at least two observations.
    fn groups(&self, _state: &[f64], equations: &Equations) -> Vec<GroupHypothesis> {
        let row_and_group = |i: usize| {
            let (row, column) = equations.get(i).0.cell();
            (row, self.setup.group_of(column))
        };
        let mut grouped = Vec::from_iter(equations.observations().filter(|&i| row_and_group(i).1.is_some()));
        grouped.sort_by_key(|&i| row_and_group(i));
        let hypothesis = |members: &[usize]| {
            let (row, column) = equations.get(members[0]).0.cell();
            let row = self.screened.map_or(row, |screened| screened.original_index(row));
            GroupHypothesis {
                id: format!("{} of row {}", self.setup.columns()[column].sensor(), row + 1),
                fault: FaultPattern::SharedUnknowns(members.into()),
            }
        };
        let groups = grouped.chunk_by(|&a, &b| row_and_group(a) == row_and_group(b));
        groups.filter(|members| members.len() > 1).map(hypothesis).collect()
    }
}
