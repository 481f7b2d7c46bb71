//! The sd of a sight that states none, from the instrument's data sheet.

use nalgebra::Vector3;

use super::{Sight, Type};
use crate::equation::unit::Unit;

/// sd = constant + per_metre · length + per_root_km · √(length in km)
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Budget {
    pub constant: f64,
    pub per_metre: f64,
    pub per_root_km: f64,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Accuracy {
    /// For each of [`Type::ALL`].
    pub budgets: [Option<Budget>; Type::ALL.len()],
    /// Metres, at each end of a sight: along each level axis, and in height.
    pub centring: f64,
    pub height: f64,
}

impl Accuracy {
    /// `None` if nothing gives it one. The errors of setting up are propagated along the sight's slopes,
    /// and count as independent from sight to sight.
    pub(crate) fn sd(&self, sight: &Sight, unit: Unit, place: impl Fn(usize) -> [f64; 3]) -> Option<f64> {
        if sight.sd.is_some() {
            return sight.sd;
        }
        let budget = self.budgets[sight.of.index()]?;
        let apart = Vector3::from(place(sight.points[1])) - Vector3::from(place(sight.points[0]));
        let length = match sight.of {
            Type::Distance | Type::SlopeDistance => sight.value,
            Type::Baseline(_) => apart.norm(),
            _ => sight.length.unwrap_or(apart.xy().norm()),
        };
        let own = budget.constant + budget.per_metre * length + budget.per_root_km * (length / 1e3).sqrt();
        // A staff stands on its point.
        let is_set_up = !matches!(sight.of, Type::Coordinate(_) | Type::HeightDifference);
        let errors = Vector3::new(self.centring, self.centring, self.height) * f64::from(is_set_up);
        let of_setups =
            sight.compute(unit, place).1.map(|slopes| slopes.component_mul(&errors).norm_squared());
        Some((own * own + of_setups.iter().sum::<f64>()).sqrt()).filter(|&sd| sd > 0.0)
    }
}
