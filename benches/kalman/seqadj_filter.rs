//! Runs a workload with seqadj, as a user-defined [`Model`] that uses only the public API.

use std::hint::black_box;

use seqadj::{
    Column, Dynamics, Equations, Estimator, Layout, Model, Motion, Parameter, Row, Setup, Term, Time,
};

use super::workload::{OBSERVATION_SD, PRIOR_SD, STEP_SECONDS, SparseDesign, Workload, dot};
use super::{Filter, Solution};

/// A linear model that supplies Φ, Q and H again in every epoch, as a model with varying time steps would
/// have to.
struct LinearModel {
    layout: Layout,
    /// The rows of Φ. This and `noises` are empty if the layout's built-in dynamics describe the workload.
    transitions: Vec<(usize, Vec<Term>)>,
    noises: Vec<(f64, Vec<Term>)>,
    designs: Vec<SparseDesign>,
}

impl Model for LinearModel {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn is_linear(&self) -> bool {
        true
    }

    fn advance(&self, state: &mut [f64], dt: f64, _: &[Row], motion: &mut Motion) {
        if self.noises.is_empty() {
            return self.layout.advance(state, dt, motion);
        }
        // The state can be updated in place: Φ is upper triangular, so no row reads an entry that has already
        // changed.
        for (i, row) in &self.transitions {
            state[*i] = dot(row, state);
            motion.transition(*i, row);
        }
        self.noises.iter().for_each(|(variance, direction)| motion.noise(*variance, direction));
    }

    fn observe(&self, row: &Row, state: &[f64], equations: &mut Equations) {
        // The column after the observations says which H this epoch uses.
        let design = row.get(self.designs[0].len()).unwrap_or(0.0);
        for (column, gradient) in self.designs[design as usize].iter().enumerate() {
            if let Some(value) = row.get(column) {
                equations.observe(column, value - dot(gradient, state), OBSERVATION_SD, gradient);
            }
        }
    }
}

/// The model of a workload, with one prepared row per epoch.
pub struct SeqadjFilter {
    setup: Setup,
    rows: Vec<Row>,
    /// Whether the w-test, the minimal detectable bias and the bias-to-noise ratio of every value are read.
    reads_reliability: bool,
}

impl SeqadjFilter {
    /// Builds the model. The slip test's window is switched off, so only the one-epoch tests run.
    pub fn new(work: &Workload) -> Self {
        let mut layout = Layout::new();
        let (dynamics, order) = work.dynamics.unwrap_or((Dynamics::Constant, 1));
        for i in 0..work.states() / order {
            let parameter = Parameter::new(format!("x{i}")).dynamics(dynamics).sd(PRIOR_SD);
            layout.parameter(if order > 1 { parameter.rate_sd(PRIOR_SD) } else { parameter });
        }
        let names = Vec::from_iter((0..work.designs[0].len()).map(|k| format!("y{k}")));
        names.iter().for_each(|name| _ = layout.column(Column::observed(name)));
        layout.column(Column::exact("design"));
        let own = work.dynamics.is_none().then(|| (work.transitions.clone(), work.noises.clone()));
        let ((transitions, noises), designs) = (own.unwrap_or_default(), work.designs.clone());
        let setup =
            Setup::new(LinearModel { layout, transitions, noises, designs }).unwrap().with_window(0).unwrap();
        let row = |(epoch, values): (usize, &Vec<f64>)| {
            let design = ("design", (epoch % work.designs.len()) as f64);
            let values = names.iter().map(String::as_str).zip(values.iter().copied()).chain([design]);
            setup.row(Time::from_seconds(epoch as f64 * STEP_SECONDS), values).unwrap()
        };
        Self { rows: work.values.iter().enumerate().map(row).collect(), setup, reads_reliability: false }
    }

    /// Returns this filter with a consumer that reads all figures of every observation in each epoch.
    pub fn reading_reliability(self) -> Self {
        Self { reads_reliability: true, ..self }
    }
}

impl Filter for SeqadjFilter {
    fn name(&self) -> &'static str {
        "seqadj"
    }

    fn run(&self) -> Solution {
        let mut estimator = Estimator::new(&self.setup);
        for epoch in self.rows.chunks(1) {
            let record = black_box(estimator.update(epoch).unwrap());
            if self.reads_reliability {
                for value in record.observations() {
                    black_box([value.w, value.mdb, value.bnr]);
                }
            }
        }
        let record = estimator.record().unwrap();
        assert!(record.observations().iter().all(|value| value.w.is_some() && value.mdb.is_some()));
        Solution(record.estimates().iter().map(|it| (it.value.unwrap(), it.sd.unwrap())).collect())
    }
}
