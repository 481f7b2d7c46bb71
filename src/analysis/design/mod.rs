//! Precision and reliability of a plan, before anything is measured.
//!
//! A `network`, or a `table` whose parameters stand still, is a `study` of the adjustment's equations at
//! the planned coordinates. A model with dynamics runs the recursion until it is `steady`.

mod candidates;
mod constraints;
mod groups;
mod network;
mod proposals;
mod result;
mod sensitivity;
mod steady;
mod study;
mod table;
mod values;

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
pub(crate) use proposals::MIN_USEFUL_GAIN;
pub use result::{
    Addition, Design, DesignVerdict, Gain, PlannedGroup, PlannedObservation, Precision, Proposal,
    ProposalKind, SteadyState, Trend, Weakness,
};

/// Collects the rows of a plan, and says how well they would determine and check each other.
///
/// A row needs no values. One that has some plans those alone.
///
/// ```
/// use seqadj::{Designer, Setup, Time};
///
/// let setup = Setup::from_toml(
///     r#"
///     kind = "formula"
///     equations = ["y = a + b * x"]
///     parameters = { a = {}, b = {} }
///     observed.y = { sd = 0.01 }
///     "#,
/// )?;
/// let mut designer = Designer::new(&setup);
/// for x in [0.0, 1.0, 2.0, 10.0] {
///     designer.push(setup.row(Time::from_seconds(0.0), [("x", x)])?)?;
/// }
/// let design = designer.solve()?;
/// assert_eq!(design.weakest[0].observation, 3); // the far point would pull the line with it
/// println!("{design}");
/// # Ok::<(), seqadj::Error>(())
/// ```
pub struct Designer {
    plan: DesignInput,
    options: DesignOptions,
    warnings: Vec<String>,
}

enum DesignInput {
    Table(Setup, Vec<Row>),
    /// With its rows, if its points move.
    Network(Setup, Box<SurveyBuilder>, Option<Vec<Row>>),
    Gama(Box<Survey>),
}

#[derive(Default)]
struct DesignOptions {
    method: Arc<BMethod>,
    /// Those whose sensitivity is wanted.
    points: Vec<String>,
    examines_all_groups: bool,
    /// Epochs a second, and seconds.
    rate: Option<f64>,
    duration: Option<f64>,
}

fn positive(name: &str, value: f64) -> Result<Option<f64>, Error> {
    let is_usable = (1e-9..=1e12).contains(&value);
    is_usable
        .then_some(Some(value))
        .ok_or_else(|| Error::input(format!("the {name} must be from 1e-9 to 1e12, not {value}")))
}

impl Designer {
    /// For any model.
    pub fn new(setup: &Setup) -> Self {
        let plan = match setup.kind.survey.as_deref().cloned() {
            Some(mut survey) => {
                survey.accuracy.is_planned = true;
                DesignInput::Network(
                    setup.clone(),
                    Box::new(SurveyBuilder::new(survey)),
                    setup.layout().has_dynamics().then(Vec::new),
                )
            }
            None => DesignInput::Table(setup.clone(), Vec::new()),
        };
        Self {
            plan,
            options: DesignOptions { method: setup.method.clone(), ..DesignOptions::default() },
            warnings: Vec::new(),
        }
    }

    /// Takes the observations of a GNU Gama file as the plan. Messages call it `name`.
    pub fn from_gama(name: &str, bytes: &[u8]) -> Result<Self, Error> {
        let (survey, warnings) = gama::read(name, bytes)?;
        Ok(Self { plan: DesignInput::Gama(Box::new(survey)), options: DesignOptions::default(), warnings })
    }

    /// Sets the size of a one-dimensional test, and its power at the minimal detectable bias. What is `None` stays.
    pub fn with_tests(mut self, alpha: Option<f64>, power: Option<f64>) -> Result<Self, Error> {
        self.options.method = Arc::new(self.options.method.changed(alpha, power)?);
        Ok(self)
    }

    /// Asks for the derivatives of the redundancy numbers to a point's coordinates. In a model without
    /// points, name a parameter or a group of them. It may be called again.
    #[must_use]
    pub fn with_sensitivity(mut self, point: &str) -> Self {
        if !self.options.points.iter().any(|known| known == point) {
            self.options.points.push(point.into());
        }
        self
    }

    /// With `true`, all points and sets of a large network are examined, and not only the weakest.
    #[must_use]
    pub fn with_all_groups(mut self, all: bool) -> Self {
        self.options.examines_all_groups = all;
        self
    }

    /// Asks for the steady state at so many epochs a second; with an IMU, fixes a second.
    pub fn with_rate(mut self, rate: f64) -> Result<Self, Error> {
        self.options.rate = positive("rate", rate)?;
        Ok(self)
    }

    /// Asks for the state of the recursion after so many seconds, steady or not.
    pub fn with_duration(mut self, seconds: f64) -> Result<Self, Error> {
        self.options.duration = positive("duration", seconds)?;
        Ok(self)
    }

    /// Adds a row. After an error, which says what is wrong with it, more may be added.
    pub fn push(&mut self, row: Row) -> Result<(), Error> {
        match &mut self.plan {
            DesignInput::Table(setup, rows) if setup.can_read(&row) => rows.push(
                values::mark(setup, &row, &mut self.warnings)
                    .map_err(|cause| Event::refusal(&row, &cause))?,
            ),
            DesignInput::Network(setup, collector, rows) if setup.can_read(&row) => {
                let planned = collector.add_planned(&row).map_err(|cause| Event::refusal(&row, &cause))?;
                if let Some(rows) = rows {
                    rows.push(planned);
                }
            }
            _ => return Err(Event::refusal(&row, "it was read for another model")),
        }
        Ok(())
    }

    /// Studies all that has been added. Without a row, the plan is one epoch of all that the model observes.
    /// A weak plan is no error, but one that determines nothing is.
    pub fn solve(&self) -> Result<Design, Error> {
        let mut warnings = self.warnings.clone();
        match self.study(&mut warnings) {
            Ok(design) => Ok(Design { warnings: [warnings, design.warnings].concat(), ..design }),
            Err(error) => Err(error.with_warnings(&warnings)),
        }
    }

    fn study(&self, warnings: &mut Vec<String>) -> Result<Design, Error> {
        let options = &self.options;
        let is_timed = options.rate.or(options.duration).is_some();
        match &self.plan {
            DesignInput::Table(setup, rows) => {
                let rows = values::fill(setup, rows, warnings)?;
                let mut design = if is_timed || setup.moves(&rows[0]) {
                    check_constraints(setup, || {
                        table::study(setup, &rows, &DesignOptions::default(), &mut Vec::new())
                    })?;
                    steady::study(setup, &rows, options)?
                } else {
                    table::study(setup, &rows, options, warnings)?
                };
                for (name, precision) in design.parameters.iter_mut().chain(&mut design.derived) {
                    precision.unit = setup.kind.units.of(name).map(String::from);
                }
                Ok(design)
            }
            DesignInput::Network(setup, collector, Some(rows)) if is_timed && !rows.is_empty() => {
                check_constraints(setup, || {
                    network::study(&collector.survey, &DesignOptions::default(), &mut Vec::new())
                })?;
                steady::study(setup, rows, options)
            }
            DesignInput::Network(_, collector, _) if collector.survey.observations.is_empty() => Err(Error::input(
                "a network needs a plan: a table with the columns type, from and to".into(),
            )),
            _ if is_timed => Err(Error::input(
                "all points stand still, so there is no steady state; give some a [[motion]], or leave out the rate and the duration".into(),
            )),
            DesignInput::Network(_, collector, rows) => {
                warnings.extend(rows.is_some().then(|| {
                    "this is one round alone; a rate gives the steady state under [[motion]]".into()
                }));
                network::study(&collector.survey, options, warnings)
            }
            DesignInput::Gama(survey) => network::study(survey, options, warnings),
        }
    }
}

/// The recursion takes any constraints. The study of the plan at rest finds those that repeat or contradict others.
fn check_constraints(setup: &Setup, at_rest: impl FnOnce() -> Result<Design, Error>) -> Result<(), Error> {
    match (!setup.layout().constraints().is_empty()).then(at_rest) {
        Some(Err(error @ Error::Model(_))) => Err(error),
        _ => Ok(()),
    }
}

impl fmt::Debug for Designer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Designer").finish_non_exhaustive()
    }
}
