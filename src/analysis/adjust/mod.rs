//! Batch adjustment: all observations at once, with their tests and reliability.
//!
//! A `table` under a model and a `network` are both a `problem`. It is made `linear`, solved by
//! `iterate` with its fixed constraints in a `binding`, and tested by `analysis` from its `covariance`.

mod covariance;
mod exact_constraints;
mod gauss_newton;
mod groups;
pub(crate) mod network;
mod problem;
mod residuals;
mod result;
mod site;
mod snooping;
mod summary;
mod table;
mod trust_region;
mod whitening;

use std::fmt;
use std::sync::Arc;

use crate::base::error::Error;
use crate::math::stats::BMethod;
use crate::model::Row;
use crate::models::network::Survey;
use crate::models::network::SurveyBuilder;
use crate::record::Event;
use crate::setup::Setup;
use crate::setup::gama;
pub use result::{
    AdjustedGroup, AdjustedObservation, AdjustedValue, Adjustment, Ellipse, VarianceComponent, Verdict,
};
pub(crate) use {
    gauss_newton::{AdjustmentRun, LinearSolution},
    groups::select_groups,
    problem::{EquationDescription, FaultPattern, GroupHypothesis, LeastSquaresProblem},
    residuals::{FaultNormals, ResidualAnalysis, sum_terms},
    result::{ParameterResults, by_name},
    site::{SitePoint, SurveySite},
    table::TableProblem,
};

/// Collects observations, and adjusts them all at once.
///
/// ```
/// use seqadj::{Adjuster, Setup, Time};
///
/// let setup = Setup::from_toml(
///     r#"
///     kind = "formula"
///     equations = ["a + b + c = pi"]
///     observed.a = { unit = "deg", sd = 0.01 }
///     observed.b = { unit = "deg", sd = 0.01 }
///     observed.c = { unit = "deg", sd = 0.01 }
///     "#,
/// )?;
/// let mut adjuster = Adjuster::new(&setup);
/// adjuster.push(setup.row(Time::from_seconds(0.0), [("a", 50.01), ("b", 60.01), ("c", 70.01)])?)?;
/// let adjustment = adjuster.solve()?;
/// assert!((adjustment.observations[0].adjusted.unwrap() - 50.0).abs() < 1e-9);
/// println!("{adjustment}");
/// # Ok::<(), seqadj::Error>(())
/// ```
pub struct Adjuster {
    data: AdjustInput,
    options: AdjustOptions,
    warnings: Vec<String>,
}

enum AdjustInput {
    Table(Setup, Vec<Row>),
    Network(Setup, Box<SurveyBuilder>),
    Gama(Box<Survey>),
}

struct AdjustOptions {
    method: Arc<BMethod>,
    snoops: bool,
    reweights: bool,
    variance_is_unknown: bool,
    tests_all_groups: bool,
}

impl Adjuster {
    /// For a network, or for any other model whose parameters have no dynamics.
    pub fn new(setup: &Setup) -> Self {
        let data = match &setup.kind.survey {
            Some(survey) => {
                AdjustInput::Network(setup.clone(), Box::new(SurveyBuilder::new(Survey::clone(survey))))
            }
            None => AdjustInput::Table(setup.clone(), Vec::new()),
        };
        let moves = !setup.steps.is_empty() || (setup.kind.survey.is_some() && setup.layout().has_dynamics());
        let warning =
            "an adjustment takes everything to stand still; [[motion]] and [[steps]] are for `replay`";
        Self::of(data, setup.method.clone(), Vec::from_iter(moves.then(|| warning.into())))
    }

    /// Reads the bytes of a GNU Gama file, which has both points and observations. Messages call it `name`.
    pub fn from_gama(name: &str, bytes: &[u8]) -> Result<Self, Error> {
        let (survey, warnings) = gama::read(name, bytes)?;
        Ok(Self::of(AdjustInput::Gama(Box::new(survey)), Arc::default(), warnings))
    }

    fn of(data: AdjustInput, method: Arc<BMethod>, warnings: Vec<String>) -> Self {
        let (snoops, reweights, variance_is_unknown, tests_all_groups) = Default::default();
        Self {
            data,
            options: AdjustOptions { method, snoops, reweights, variance_is_unknown, tests_all_groups },
            warnings,
        }
    }

    /// Sets the size of a one-dimensional test, and its power at the minimal detectable bias. What is `None` stays.
    pub fn with_tests(mut self, alpha: Option<f64>, power: Option<f64>) -> Result<Self, Error> {
        self.options.method = Arc::new(self.options.method.changed(alpha, power)?);
        Ok(self)
    }

    /// With `true`, the worst observation that fails its test is left out, again and again.
    #[must_use]
    pub fn with_snooping(mut self, snoop: bool) -> Self {
        self.options.snoops = snoop;
        self
    }

    /// With `true`, the sds of each type of observation are scaled until they fit the residuals.
    #[must_use]
    pub fn with_reweighting(mut self, reweight: bool) -> Self {
        self.options.reweights = reweight;
        self
    }

    /// With `true`, the sds count as relative weights only, and snooping and the verdict use the t-test.
    #[must_use]
    pub fn with_unknown_variance(mut self, is_unknown: bool) -> Self {
        self.options.variance_is_unknown = is_unknown;
        self
    }

    /// With `true`, all points and sets of a large network are tested, and not only the most suspect.
    #[must_use]
    pub fn with_all_groups(mut self, all: bool) -> Self {
        self.options.tests_all_groups = all;
        self
    }

    /// Adds a row. After an error, which says what is wrong with it, more may be added.
    pub fn push(&mut self, row: Row) -> Result<(), Error> {
        match &mut self.data {
            AdjustInput::Table(setup, rows) if setup.can_read(&row) => rows.push(row),
            AdjustInput::Network(setup, collector) if setup.can_read(&row) => {
                collector.add(&row).map_err(|cause| Event::refusal(&row, &cause))?
            }
            _ => return Err(Event::refusal(&row, "it was read for another model")),
        }
        Ok(())
    }

    /// Adjusts all that has been added. A failed test, or an iteration that does not converge, is no error.
    pub fn solve(&self) -> Result<Adjustment, Error> {
        let mut warnings = self.warnings.clone();
        let solved = match &self.data {
            AdjustInput::Table(setup, rows) => table::adjust(setup, rows, &self.options, &mut warnings),
            AdjustInput::Network(_, collector) => {
                network::adjust(&collector.survey, &self.options, &mut warnings)
            }
            AdjustInput::Gama(survey) => network::adjust(survey, &self.options, &mut warnings),
        };
        match solved {
            Ok(adjustment) => {
                Ok(Adjustment { warnings: [warnings, adjustment.warnings].concat(), ..adjustment })
            }
            Err(error) => Err(error.with_warnings(&warnings)),
        }
    }
}

impl fmt::Debug for Adjuster {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Adjuster").finish_non_exhaustive()
    }
}
