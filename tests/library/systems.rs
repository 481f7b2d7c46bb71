//! The `System` interface and the estimator's queries, against closed forms.

use seqadj::model::{
    Column, ColumnId, Constraint, ConstraintId, Epoch, Equations, InputNotices, Motion, NoPreprocessor,
    Parameter, Preprocessor, Schema, StepKind, System, Term, Variable, VariableEditor, VariableError,
    Variables,
};
use seqadj::{Error, Estimator, EventKind, Limit, Record, Setup, Status};

use crate::support::{at, formula};

#[track_caller]
fn assert_estimate(record: &Record, name: &str, value: f64, variance: f64) {
    let found = (record.value(name), record.sd(name));
    assert!(found.0.is_some_and(|found| (found - value).abs() < 1e-6), "{name}: {found:?} is not {value}");
    assert!(
        found.1.is_some_and(|sd| (sd * sd - variance).abs() < 1e-6),
        "{name}: {found:?} has not the variance {variance}"
    );
}

type Edit = fn(f64, &mut VariableEditor<'_>);

/// Observes a constant `x`, and the sum of `x` and a variable `b` that `edit` adds, resets and removes by the time.
/// Both observations have unit variance. A constraint, if there is one, says that `x` and `b` are equal.
struct Edited {
    schema: Schema,
    edit: Edit,
}

const X: Variable = Variable::at(0);

fn edited(edit: Edit) -> Setup {
    let mut schema = Schema::new();
    schema.add_variable(Parameter::new("x"));
    for column in [Column::observed("direct"), Column::observed("sum"), Column::for_constraints()] {
        schema.add_column(column);
    }
    Setup::from_system(Edited { schema, edit }).unwrap().with_journal(true)
}

impl System for Edited {
    type State = ();
    type Preprocessor = NoPreprocessor;

    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn initialize(&self, _: &mut VariableEditor<'_>, _: &Epoch<'_>) {}

    fn is_linear(&self, _: &()) -> bool {
        true
    }

    fn restructure(&self, _: &mut (), variables: &mut VariableEditor<'_>, epoch: &Epoch<'_>) {
        (self.edit)(epoch.time().map_or(-1.0, |time| time.seconds()), variables);
    }

    fn linearize(&self, _: &(), variables: &Variables, epoch: &Epoch<'_>, equations: &mut Equations) {
        equations.for_each_row(epoch, |row, equations| {
            if let Some(direct) = row.get(0) {
                equations.observe(0, direct - variables[X], 1.0, &[X.term(1.0)]);
            }
            if let (Some(sum), Some(b)) = (row.get(1), variables.find("b")) {
                equations.observe(1, sum - variables[X] - variables[b], 1.0, &[X.term(1.0), b.term(1.0)]);
            }
        });
    }

    fn linearize_constraint(
        &self,
        _: &(),
        variables: &Variables,
        _: ConstraintId,
        gradient: &mut Vec<Term>,
    ) -> f64 {
        let b = variables.find("b").unwrap();
        gradient.extend([X.term(1.0), b.term(-1.0)]);
        variables[b] - variables[X]
    }
}

/// Runs one epoch for each list of values, a second apart, and checks the result against the batch solver.
fn run_verified(setup: &Setup, epochs: &[&[(&str, f64)]]) -> Record {
    let mut estimator = Estimator::new(setup);
    for (second, values) in epochs.iter().enumerate() {
        estimator.update(&[setup.row(at(second as f64), values.iter().copied()).unwrap()]).unwrap();
    }
    let verification = estimator.verify().unwrap();
    assert!(verification.passed, "{verification}");
    estimator.record().unwrap().clone()
}

fn add_b(variables: &mut VariableEditor<'_>, sd: Option<f64>) -> Variable {
    variables.add(&sd.into_iter().fold(Parameter::new("b"), Parameter::sd)).unwrap()
}

#[test]
fn a_removed_variable_leaves_what_it_told_about_the_others() {
    let setup = edited(|second, variables| match second {
        1.0 => _ = add_b(variables, Some(1.0)),
        2.0 => variables.remove(variables.find("b").unwrap()),
        _ => {}
    });
    let record = run_verified(&setup, &[&[("direct", 3.0)], &[("sum", 6.0)], &[]]);
    // The sum observes x with a variance of 2, so the weights are 1 and 1/2.
    assert_estimate(&record, "x", 4.0, 2.0 / 3.0);
    assert_eq!(record.estimates().len(), 1);
}

#[test]
fn a_variable_that_reuses_an_index_knows_nothing_of_its_predecessor() {
    let setup = edited(|second, variables| {
        if let Some(b) = variables.find("b").filter(|_| second == 2.0) {
            variables.remove(b);
        }
        if second == 1.0 || second == 2.0 {
            assert_eq!(add_b(variables, Some(1.0)).index(), 1);
        }
    });
    let record = run_verified(&setup, &[&[("direct", 3.0)], &[("sum", 6.0)], &[("sum", 0.0)]]);
    assert_estimate(&record, "x", 3.0, 0.5);
}

#[test]
fn a_reset_without_a_prior_forgets_the_variable() {
    let setup = edited(|second, variables| match second {
        0.0 => _ = add_b(variables, None),
        1.0 => variables.reset(variables.find("b").unwrap(), 0.0, None).unwrap(),
        _ => {}
    });
    let record = run_verified(&setup, &[&[("direct", 3.0), ("sum", 5.0)], &[("sum", 103.0)]]);
    assert_estimate(&record, "b", 100.0, 2.0);
    assert!(record.events().is_empty());
}

#[test]
fn removing_an_undetermined_variable_makes_the_state_determined() {
    let setup = edited(|second, variables| match second {
        1.0 => _ = add_b(variables, None),
        3.0 => variables.remove(variables.find("b").unwrap()),
        _ => {}
    });
    let direct: &[(&str, f64)] = &[("direct", 3.0)];
    assert_eq!(run_verified(&setup, &[direct; 3]).status(), Status::Undetermined);
    let record = run_verified(&setup, &[direct; 5]);
    assert_eq!(record.status(), Status::Ok);
    assert_estimate(&record, "x", 3.0, 0.2);
}

#[test]
fn a_constraint_can_be_added_with_its_variable() {
    let setup = edited(|second, variables| {
        if second == 1.0 {
            let b = add_b(variables, None);
            variables.add_constraint(Constraint::new("equal", None, [X, b])).unwrap();
        }
    });
    // With b = x the sum observes 2x, so it has four times the weight.
    assert_estimate(&run_verified(&setup, &[&[("direct", 1.0)], &[("sum", 4.5)]]), "x", 2.0, 0.2);
}

#[test]
fn a_key_cannot_be_added_twice() {
    let setup = edited(|_, variables| {
        assert_eq!(variables.add(&Parameter::new("x")), Err(VariableError::DuplicateKey("x".into())));
    });
    assert_estimate(&run_verified(&setup, &[&[("direct", 1.0)]]), "x", 1.0, 1.0);
}

/// A position that a high-rate speed drives, with a random walk of 1 m/√s, and that fixes of 1 m observe.
struct Cart(Schema);

const SPEED: ColumnId = ColumnId::at(0);
const FIX: ColumnId = ColumnId::at(1);

#[derive(Clone, serde::Serialize, serde::Deserialize)]
struct Odometer;

impl Preprocessor<Cart> for Odometer {
    /// The distance driven.
    type Sample = f64;

    fn process(&mut self, _: &Cart, rows: &Epoch<'_>, _: &mut InputNotices) -> (f64, StepKind) {
        let row = &rows.rows()[0];
        let kind = if row.number(FIX).is_some() { StepKind::Measurement } else { StepKind::Propagate };
        (row.number(SPEED).unwrap_or(0.0) * rows.dt(), kind)
    }

    fn integrate(_: &Cart, _: &mut (), variables: &mut Variables, distance: &f64) {
        variables[X] += distance;
    }
}

impl System for Cart {
    type State = ();
    type Preprocessor = Odometer;

    fn schema(&self) -> &Schema {
        &self.0
    }

    fn initialize(&self, _: &mut VariableEditor<'_>, _: &Epoch<'_>) {}

    fn preprocessor(&self) -> Option<Odometer> {
        Some(Odometer)
    }

    fn propagate(&self, _: &mut (), _: &mut Variables, epoch: &Epoch<'_>, motion: &mut Motion) {
        motion.noise(epoch.dt(), &[X.term(1.0)]);
    }

    fn linearize(&self, _: &(), variables: &Variables, epoch: &Epoch<'_>, equations: &mut Equations) {
        if let Some(fix) = epoch.rows()[0].number(FIX) {
            equations.add(FIX, fix - variables[X], 1.0, &[X.term(1.0)]);
        }
    }
}

#[test]
fn a_high_rate_input_moves_the_estimate_between_epochs() {
    let mut schema = Schema::new();
    schema.add_variable(Parameter::new("x"));
    schema.add_column(Column::control_input("speed"));
    schema.add_column(Column::observed("fix"));
    let setup = Setup::from_system(Cart(schema)).unwrap();
    let driving = |second: f64| setup.empty_row(at(second)).with_number(SPEED, 4.0);
    let mut estimator = Estimator::new(&setup);
    estimator.update(&[driving(0.0).with_number(FIX, 10.0)]).unwrap();
    assert_estimate(estimator.update(&[driving(0.5)]).unwrap(), "x", 12.0, 1.0);
    assert_estimate(&estimator.predict(at(0.75)).unwrap(), "x", 12.0, 1.75);

    let mut restored = Estimator::restore(&setup, &estimator.save()).unwrap();
    assert_estimate(restored.update(&[driving(0.75)]).unwrap(), "x", 13.0, 1.0);
    // The prediction is 14 with a variance of 2, so the fix gets two thirds of the weight.
    assert_estimate(restored.update(&[driving(1.0).with_number(FIX, 17.0)]).unwrap(), "x", 16.0, 2.0 / 3.0);
}

/// Returns an estimator that has fitted the line y = a + b·t through (0, 1) and (1, 3), with unit variances.
fn fitted_line(setup: &Setup) -> Estimator {
    let mut estimator = Estimator::new(setup);
    for (t, y) in [(0.0, 1.0), (1.0, 3.0)] {
        estimator.update(&[setup.row(at(t), [("t", t), ("y", y)]).unwrap()]).unwrap();
    }
    estimator
}

fn line() -> Setup {
    formula("equations = ['y = a + b * t']\nparameters = { a = {}, b = {} }\nobserved.y.sd = 1")
}

#[test]
fn the_covariance_matrix_is_the_inverse_of_the_normal_matrix() {
    let matrix = fitted_line(&line()).covariance_matrix().unwrap();
    for (found, expected) in matrix.as_slice().iter().zip([1.0, -1.0, -1.0, 2.0]) {
        assert!((found - expected).abs() < 1e-12, "{matrix:?}");
    }
    assert_eq!((matrix.names().len(), matrix.get(2, 0)), (2, None));
}

#[test]
fn a_prediction_follows_the_dynamics_and_changes_nothing() {
    let setup = formula(
        "equations = ['y = x']\nparameters.x = { dynamics = 'random-walk', noise = 2 }\nobserved.y.sd = 1",
    );
    let mut estimator = Estimator::new(&setup);
    assert!(estimator.predict(at(0.0)).is_err());
    estimator.update(&[setup.row(at(1.0), [("y", 5.0)]).unwrap()]).unwrap();
    let before = estimator.save();
    let ahead = estimator.predict(at(4.0)).unwrap();
    assert_estimate(&ahead, "x", 5.0, 1.0 + 4.0 * 3.0);
    assert_eq!(ahead.status(), Status::Predicted);
    assert_eq!(estimator.save(), before);
    assert!(estimator.predict(at(0.5)).is_err());
}

#[test]
fn migration_follows_keys_to_other_indices() {
    let changed = formula(
        "equations = ['y = a + b * t + c * t^2']\nparameters = { c = {}, b = {}, a = {} }\nobserved.y.sd = 1",
    );
    let mut migrated = fitted_line(&line()).migrate(&changed).unwrap();
    assert_estimate(migrated.record().unwrap(), "b", 2.0, 2.0);
    assert!((migrated.covariance("a", "b").unwrap() + 1.0).abs() < 1e-12);
    assert_eq!(migrated.record().unwrap().value("c"), None);
    // At t = 2 the line gives 5 with a variance of 5, so 4c = 13 − 5 has a variance of 6.
    let record = migrated.update(&[changed.row(at(2.0), [("t", 2.0), ("y", 13.0)]).unwrap()]).unwrap();
    assert_estimate(record, "c", 2.0, 6.0 / 16.0);
}

#[test]
fn migration_marginalises_a_variable_that_is_gone() {
    let changed = formula("equations = ['y = b']\nparameters.b = {}\nobserved.y.sd = 1");
    let migrated = fitted_line(&line()).migrate(&changed).unwrap();
    let mut restored = Estimator::restore(&changed, &migrated.save()).unwrap();
    let record = restored.update(&[changed.row(at(2.0), [("y", 5.0)]).unwrap()]).unwrap();
    assert_estimate(record, "b", 4.0, 2.0 / 3.0);
}

#[test]
fn migration_keeps_the_baseline_and_the_alarm_of_a_widened_limit() {
    let model =
        "equations = ['y = x']\nparameters.x = { dynamics = 'random-walk', noise = 1 }\nobserved.y.sd = 0.01";
    let limited = |bound| formula(model).with_limit(Limit::on("x").displacement(bound).baseline(1)).unwrap();
    let changes = |estimator: &mut Estimator, setup: &Setup, second: f64, y: f64| {
        let record = estimator.update(&[setup.row(at(second), [("y", y)]).unwrap()]).unwrap();
        Vec::from_iter(
            record.events().iter().filter(|it| it.kind == EventKind::Limit).filter_map(|it| it.raised),
        )
    };
    let (narrow, wide) = (limited(1.0), limited(1.5));
    let mut estimator = Estimator::new(&narrow);
    assert!(changes(&mut estimator, &narrow, 0.0, 10.0).is_empty());
    assert_eq!(changes(&mut estimator, &narrow, 1.0, 12.0), [true]);
    let mut migrated = estimator.migrate(&wide).unwrap();
    assert!(changes(&mut migrated, &wide, 2.0, 12.0).is_empty());
    assert_eq!(changes(&mut migrated, &wide, 3.0, 11.2), [false]);
    assert_eq!(migrated.summary().epochs, 4);
}

#[test]
fn migration_to_another_kind_of_model_is_refused() {
    let migrated = fitted_line(&line()).migrate(&Setup::preset("vehicle").unwrap());
    assert!(matches!(migrated, Err(Error::ModelChanged(_))));
}

#[test]
fn a_mistyped_name_gives_no_handle() {
    let setup = line();
    assert!(setup.column_id("yy").unwrap_err().to_string().contains("the nearest is \"y\""));
    assert!(setup.estimate_id("c").is_err());
    let b = setup.estimate_id("b").unwrap();
    assert_eq!(&*fitted_line(&setup).record().unwrap().estimate(&b).unwrap().name, "b");
}
