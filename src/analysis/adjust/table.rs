//! The rows of a table under any model whose parameters stand still.

use nalgebra::DVector;

use super::AdjustOptions;
use super::gauss_newton::AdjustmentRun;
use super::problem::{EquationDescription, FaultPattern, GroupHypothesis, LeastSquaresProblem};
use super::residuals::ResidualAnalysis;
use super::result::{AdjustedValue, Adjustment, ParameterResults};
use super::snooping::RunOutcome;
use crate::base::error::{Error, listed, quoted};
use crate::base::sparse::Term;
use crate::model::{Equations, Model, OfObservations, Report, Row};
use crate::record::{Event, EventKind};
use crate::setup::Setup;

pub(crate) struct TableProblem<'a> {
    setup: &'a Setup,
    pub model: &'a dyn Model,
    rows: &'a [Row],
    /// The parameters that have a prior, with its value and sd. They follow the model's constraints.
    priors: Vec<(usize, f64, f64)>,
}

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
    let (table, start, mut equations) = TableProblem::new(setup, rows)?;

    // What cannot be computed at the start values gets another chance at the solution of the rest.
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
        if usable.len() != run.used.len()
            || (0..usable.len()).all(|i| !usable[i] || run.used[i] || outcome.rejections.contains_key(&i))
        {
            break outcome;
        }
        run.used = usable;
    };
    let mut adjustment = run.summarise(&outcome, options)?;
    let is_used = Vec::from_iter(adjustment.observations.iter().map(|observation| !observation.unused));
    warnings.extend(table.refusals(&equations, &is_used));
    let adjusted = |i: usize| adjustment.observations[i].adjusted;
    let values = table.values(&run, &outcome.analysis, adjusted);
    let mut observations = std::mem::take(&mut adjustment.observations);
    adjustment.observations =
        table.order(&equations).into_iter().map(|i| std::mem::take(&mut observations[i])).collect();
    Ok(adjustment.with_values(values))
}

impl<'a> TableProblem<'a> {
    /// With the start values, and the equations there. There must be a row.
    pub(crate) fn new(setup: &'a Setup, rows: &'a [Row]) -> Result<(Self, Vec<f64>, Equations), Error> {
        let model = &*setup.kind.variant_for(&rows[..1]).stated;
        let start = model.layout().padded(model.start(rows));
        let priors = model
            .layout()
            .priors()
            .into_iter()
            .enumerate()
            .filter_map(|(i, sd)| Some((i, start[i], sd?)))
            .collect();
        let (table, mut equations) = (TableProblem { setup, model, rows, priors }, Equations::default());
        table.evaluate(&start, &mut equations);
        if !equations.fits(table.unknowns(), setup.columns().len().max(1)) {
            return Err(Error::model("the model gave an index that its layout does not declare".into()));
        }
        Ok((table, start, equations))
    }

    /// The observations' equations in the order of the input.
    pub(crate) fn order(&self, equations: &Equations) -> Vec<usize> {
        let (place, mut order) = (|i: usize| equations.get(i).0, Vec::from_iter(equations.observations()));
        order.sort_by_key(|&i| (place(i).row, self.rows[place(i).row].origin.places[place(i).column]));
        order
    }

    pub(crate) fn refusals(&self, equations: &Equations, used: &[bool]) -> Vec<String> {
        let (columns, indefinite) = (self.setup.columns(), equations.screen().1);
        let unusable = equations.observations().take(used.len()).filter(|&i| !used[i]).map(|i| {
            let observation = equations.get(i).0;
            let reason = equations.flaw(i, &self.rows[observation.row], indefinite.contains(&i));
            (observation.row, observation.column, reason.unwrap_or_else(|| Equations::UNEVALUABLE.into()))
        });
        let mut all = Vec::from_iter(
            equations.refusals().iter().map(|it| (it.row, it.column, it.reason.clone())).chain(unusable),
        );
        all.sort();
        let word = |(row, column, reason): (usize, usize, String)| {
            let message = columns[column].refusal(&reason);
            Event::about(&self.rows[row], EventKind::BadInput, message).to_string()
        };
        all.into_iter().map(word).collect()
    }

    /// `adjusted` gives the value of an observation's equation.
    pub(crate) fn values(
        &self,
        run: &AdjustmentRun<'_>,
        analysis: &ResidualAnalysis,
        adjusted: impl Fn(usize) -> Option<f64>,
    ) -> ParameterResults {
        let (mut report, factor) = (Report::default(), analysis.variance_factor());
        self.model.report(&run.state, &mut report);
        let derived = self.model.extension().map_or(0, |extension| extension.derived());
        let mut parameters = Vec::from_iter(report.iter(self.unknowns()).map(|(quantity, gradient)| {
            let variance = gradient.and_then(|gradient| analysis.covariance.variance(gradient));
            (quantity.name.to_string(), AdjustedValue::new(quantity.value, variance, factor))
        }));
        let mut values = ParameterResults {
            derived: parameters.split_off(parameters.len() - derived),
            parameters,
            ..ParameterResults::default()
        };

        let equations = &analysis.linear().equations;
        let mut by_column = vec![f64::NAN; self.setup.columns().len()];
        for i in equations.observations().filter(|_| self.rows.len() == 1) {
            by_column[equations.get(i).0.column] = adjusted(i).unwrap_or(f64::NAN);
        }
        for quantity in self
            .model
            .extension()
            .iter()
            .flat_map(|extension| extension.of_observations(&run.state, &by_column))
        {
            let variance =
                quantity.value.is_finite().then(|| variance_of(&quantity, analysis, &run.used)).flatten();
            if self.rows.len() > 1 {
                values.warnings.push(format!(
                    "{} is derived from observations, which takes a table of one row",
                    quoted(&quantity.name)
                ));
            }
            values.derived.push((quantity.name, AdjustedValue::new(quantity.value, variance, factor)));
        }

        let open = values.parameters.iter().filter(|(_, found)| found.value.is_none() && analysis.defect > 0);
        let reason = "it can change, alone or with others, and leave every observation as it is";
        values.undetermined = open.map(|(name, _)| (name.clone(), reason.into())).collect();
        if !values.undetermined.is_empty() {
            let names = listed(values.undetermined.iter().map(|pair| &pair.0));
            values.warnings.push(format!(
                "the data do not determine {names}; add observations or constraints, or try another `start`"
            ));
        }
        values
    }
}

/// With ŷ = (I − R P) y + R P A x̂, whose parts are independent, gᵀx̂ + hᵀŷ has the variance
/// hᵀ(R − R P R) h + (g + AᵀP R h)ᵀ Q (g + AᵀP R h).
fn variance_of(quantity: &OfObservations, analysis: &ResidualAnalysis, used: &[bool]) -> Option<f64> {
    let (equations, (by_parameters, by_columns)) = (&analysis.linear().equations, &quantity.gradients);
    let count = equations.observations().len();
    let slope = |i: usize| {
        by_columns.iter().filter(|term| term.0 == equations.get(i).0.column).map(|term| term.1).sum::<f64>()
    };
    // A rejected value follows from the others, which this form does not cover.
    (0..count).all(|i| used[i] || slope(i) == 0.0).then_some(())?;
    let h = DVector::from_fn(count, |i, _| slope(i));
    let spread = analysis.observation_covariance(0..count, equations.covariances(), used) * &h;
    let super::residuals::WhitenedFault { rows, normal_side: mut gradient } =
        analysis.whiten_fault(&Vec::<Term>::from_iter(spread.iter().copied().enumerate()));
    gradient.extend(by_parameters);
    let own = h.dot(&spread) - rows.iter().map(|term| term.1 * term.1).sum::<f64>();
    Some((own + analysis.covariance.variance(&gradient)?).max(0.0))
}

impl LeastSquaresProblem for TableProblem<'_> {
    fn unknowns(&self) -> usize {
        self.model.layout().unknowns().len()
    }

    fn evaluate(&self, state: &[f64], equations: &mut Equations) {
        equations.gather(self.model, self.rows, state);
        equations.gather_constraints(self.model, state, |_| true);
        let (layout, column) = (self.model.layout(), self.model.layout().column_of_constraints());
        for (&(i, value, sd), number) in self.priors.iter().zip(layout.constraints().len()..) {
            equations.constrain((number, column), value - state[i], Some(sd), &[(i, 1.0)]);
        }
    }

    fn correct(&self, state: &mut [f64], step: &[f64]) {
        self.model.correct(state, step);
    }

    fn describe(&self, equations: &Equations, i: usize) -> EquationDescription {
        let layout = self.model.layout();
        if equations.constraints().contains(&i) {
            let number = equations.constraint_number(i);
            let (id, value) = match number.checked_sub(layout.constraints().len()).map(|k| self.priors[k]) {
                Some((parameter, value, _)) => {
                    (format!("prior of {}", layout.unknowns()[parameter].name), Some(value))
                }
                None => (layout.constraints()[number].name.to_string(), None),
            };
            return EquationDescription { id, value, ..EquationDescription::default() };
        }
        let observation = equations.get(i).0;
        let (row, column) = (&self.rows[observation.row], &self.setup.columns()[observation.column]);
        EquationDescription {
            id: column.named_by.and_then(|by| row.label(by)).unwrap_or(&column.id).into(),
            value: row.get(observation.column).filter(|_| *column.id == *column.name()),
            source: (row.line > 0).then(|| row.origin.name.clone()),
            line: (row.line > 0).then_some(row.line),
        }
    }

    fn observation_type(&self, column: usize) -> &str {
        &self.setup.columns()[column].id
    }

    fn groups(&self, _state: &[f64], equations: &Equations) -> Vec<GroupHypothesis> {
        let key = |i: usize| (equations.get(i).0.row, self.setup.group_of(equations.get(i).0.column));
        let mut grouped = Vec::from_iter(equations.observations().filter(|&i| key(i).1.is_some()));
        grouped.sort_by_key(|&i| key(i));
        let group = |members: &[usize]| {
            let (row, column) = (key(members[0]).0, equations.get(members[0]).0.column);
            GroupHypothesis {
                id: format!("{} of row {}", self.setup.columns()[column].sensor(), row + 1),
                fault: FaultPattern::SharedUnknowns(members.into()),
            }
        };
        grouped.chunk_by(|&a, &b| key(a) == key(b)).filter(|members| members.len() > 1).map(group).collect()
    }
}
