//! A workload as a model of one's own, through seqadj's public API.

use std::hint::black_box;

use seqadj::{
    Column, Dynamics, Equations, Estimator, Layout, Model, Motion, Parameter, Row, Setup, Term, Time,
};

use super::workload::{Design, PRIOR_SD, SD, STEP, Workload, dot};
use super::{Filter, Solution};

/// It states Φ, Q and H anew in every epoch, as a model whose steps vary would have to.
struct Linear {
    layout: Layout,
    /// Those that the layout does not state.
    transitions: Vec<(usize, Vec<Term>)>,
    noises: Vec<(f64, Vec<Term>)>,
    designs: Vec<Design>,
}

impl Model for Linear {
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
        // Φ is upper triangular, so no row needs an entry that has been changed.
        for (i, row) in &self.transitions {
            state[*i] = dot(row, state);
            motion.transition(*i, row);
        }
        self.noises.iter().for_each(|(variance, direction)| motion.noise(*variance, direction));
    }

    fn observe(&self, row: &Row, state: &[f64], equations: &mut Equations) {
        let design = row.get(self.designs[0].len()).unwrap_or(0.0);
        for (column, gradient) in self.designs[design as usize].iter().enumerate() {
            if let Some(value) = row.get(column) {
                equations.observe(column, value - dot(gradient, state), SD, gradient);
            }
        }
    }
}

pub struct Ours {
    setup: Setup,
    rows: Vec<Row>,
}

impl Ours {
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
            Setup::new(Linear { layout, transitions, noises, designs }).unwrap().with_window(0).unwrap();
        let row = |(epoch, values): (usize, &Vec<f64>)| {
            let design = ("design", (epoch % work.designs.len()) as f64);
            let values = names.iter().map(String::as_str).zip(values.iter().copied()).chain([design]);
            setup.row(Time::from_seconds(epoch as f64 * STEP), values).unwrap()
        };
        Self { rows: work.values.iter().enumerate().map(row).collect(), setup }
    }
}

impl Filter for Ours {
    fn name(&self) -> &'static str {
        "seqadj"
    }

    fn run(&self) -> Solution {
        let mut estimator = Estimator::new(&self.setup);
        for epoch in self.rows.chunks(1) {
            black_box(estimator.update(epoch).unwrap());
        }
        let record = estimator.record().unwrap();
        assert!(record.observations().iter().all(|value| value.w.is_some() && value.mdb.is_some()));
        Solution(record.estimates().iter().map(|it| (it.value.unwrap(), it.sd.unwrap())).collect())
    }
}
