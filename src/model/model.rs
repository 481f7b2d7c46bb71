//! The trait that every model implements.

use crate::model::{Equations, Extension, Layout, Motion, Report, Row};

/// A model says once how its parameters move and what each observation measures. Filtering,
/// testing, slips, smoothing and verification follow from that.
///
/// Only [`layout`](Self::layout) and [`observe`](Self::observe) must be written.
///
/// ```
/// use seqadj::{Column, Equations, Estimator, Layout, Model, Parameter, Row, Setup, Time};
///
/// /// The side of a square, from its measured area.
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
    /// The parameters and the input columns.
    fn layout(&self) -> &Layout;

    /// Adds an equation for each value observed in `row`, linearised at `state`.
    ///
    /// It is called again as the update iterates, and must then give the same observations.
    fn observe(&self, row: &Row, state: &[f64], equations: &mut Equations);

    /// Whether all equations and the motion are linear in the parameters, or as good as that within the
    /// errors that occur. Updates then do not iterate.
    fn is_linear(&self) -> bool {
        false
    }

    /// The state at the first epoch, whose `rows` may seed it. It may also be asked for with no rows.
    ///
    /// It has an entry for each parameter. A model may keep more behind them, such as the frame to
    /// which they refer.
    fn start(&self, rows: &[Row]) -> Vec<f64> {
        let _ = rows;
        self.layout().start()
    }

    /// Moves `state` on by `dt` seconds, to the epoch of `rows`, and states the step's Φ and Q in `motion`.
    fn advance(&self, state: &mut [f64], dt: f64, rows: &[Row], motion: &mut Motion) {
        let _ = rows;
        self.layout().advance(state, dt, motion);
    }

    /// Hears that parameters have been let loose, by a slip, a declared step or a reset. The update that
    /// follows gives the size of their jump. A model may note that, to allow for what comes after one.
    fn expect_jump(&self, state: &mut [f64]) {
        let _ = state;
    }

    /// Applies a correction, which has one entry for each parameter.
    fn correct(&self, state: &mut [f64], correction: &[f64]) {
        for (value, change) in state.iter_mut().zip(correction) {
            *value += change;
        }
    }

    /// The quantities that go out: the parameters, unless the model says otherwise.
    fn report(&self, state: &[f64], report: &mut Report) {
        for (i, (unknown, &value)) in self.layout().unknowns().iter().zip(state).enumerate() {
            report.quantity(&unknown.name, value, &[(i, 1.0)]);
        }
    }

    /// For the built-in models alone.
    #[doc(hidden)]
    fn extension(&self) -> Option<&dyn Extension> {
        None
    }
}
