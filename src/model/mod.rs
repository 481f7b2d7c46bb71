//! The interface through which a model describes itself to the solvers.
//!
//! A model says once how its variables move and what each observation measures. Filtering, outlier tests,
//! slip detection, smoothing, verification and checkpoints follow from that. The built-in models use only
//! what this module exports, so a model of your own can do all that they do.
//!
//! | To write | Implement or use |
//! |---|---|
//! | A model with fixed parameters and independent rows | [`Model`], with a [`Layout`] |
//! | Any other model | [`System`], with a [`Schema`] |
//! | Rules for values that must be refused | [`System::screen`] and [`Screening`] |
//! | Variables that come and go | [`System::restructure`] and [`VariableEditor`] |
//! | Observations that are named by a label | [`Column::labelled_by`] |
//! | Constraints, and unknowns that last for one epoch | [`Constraint`], [`Equations::nuisance`] |
//! | A known input that holds from row to row; a bias that may grow | [`Column::held_input`]; [`Column::may_drift`] |
//! | A control input that comes faster than the observations | [`Preprocessor`] |
//! | A heading or another quantity that must be searched for | [`Alignment`] |
//! | Noise that is learnt from the data; advice about a wrong setting | [`System::learn`]; [`System::advise`] |
//! | A test of the model's derivatives | [`JacobianChecker`] |
//!
//! A *stream* is one series of epochs with its own filter. A *slip* is a lasting jump of variables or a lasting
//! bias of a sensor, and the *window* is the series of recent epochs that is searched for its beginning. A
//! *declared step* is a slip whose time the user has given. In a *reset*, the estimator forgets some variables so
//! as to follow values that it kept rejecting. A *record* is the estimator's output for one time stamp.

mod alignment;
mod column;
mod constraint;
mod epoch;
mod equations;
mod erased;
mod jacobian;
mod motion;
mod opaque;
mod outputs;
mod parameter;
mod preprocessor;
mod row;
mod schema;
mod screening;
mod simple;
mod standard_columns;
mod system;
mod table;
mod target;
mod update;
mod variables;
mod weighting;

pub use alignment::{Alignment, AlignmentChange, AlignmentHypothesis, AlignmentThresholds};
pub(crate) use column::ColumnRole;
pub use column::{Column, ColumnId};
pub use constraint::{Constraint, ConstraintId};
pub use epoch::{Epoch, Precision};
pub(crate) use equations::Equation;
pub use equations::{Equations, MAX_MAGNITUDE, is_usable_sd};
pub(crate) use erased::{DynAlignment, DynControl, DynSystem, NominalState, erase};
pub use jacobian::{JacobianChecker, JacobianMismatch};
pub use motion::{Dynamics, Motion};
pub(crate) use opaque::Opaque;
pub use outputs::{ObservationFunction, OutputQuantity, Outputs, PositionAxis};
pub use parameter::{Parameter, RATE_SUFFIXES};
pub(crate) use preprocessor::InputNotice;
pub use preprocessor::{
    InputNotices, NoPreprocessor, PredictedOutputs, Preprocessor, SimulationStep, StepKind,
};
pub use row::Row;
pub(crate) use row::RowSource;
pub use schema::{MAX_COLUMNS, MAX_VARIABLES, Schema};
pub use screening::Screening;
pub(crate) use screening::{RefusedValue, ScreenedRows, number_flaw, sd_flaw};
pub use simple::{Layout, Model, ModelAdapter};
pub use standard_columns::{fix_columns, pseudorange_columns};
pub(crate) use standard_columns::{has_fix_columns, withhold_receiver_values};
pub use system::{NoisePurpose, Storable, System};
pub(crate) use table::{Channel, VariableInfo, VariableRole, VariableTable};
pub(crate) use target::SlipTarget;
pub use update::{Advice, Correction, Residuals, Update};
pub(crate) use variables::VariableResets;
pub use variables::{Variable, VariableEditor, VariableError, Variables};
pub(crate) use weighting::WeightOverrides;

pub use crate::base::sparse::Term;
