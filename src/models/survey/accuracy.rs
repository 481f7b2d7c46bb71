//! The sd of a sight that states none, from the instrument's data sheet.

use nalgebra::{Vector3, convert};

use super::geometry::position;
use super::{Real, Sight, Type};
use crate::base::unit::AngleUnit;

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
    /// Whether a distance is as long as its coordinates say, and not as its value.
    pub is_planned: bool,
}

impl Accuracy {
    /// `None` if nothing gives it one. The errors of setting up are propagated along the sight's slopes,
    /// and count as independent from sight to sight.
    pub(crate) fn sd<T: Real>(
        &self,
        sight: &Sight,
        unit: AngleUnit,
        place: impl Fn(usize) -> [T; 6],
    ) -> Option<T> {
        let real = convert::<f64, T>;
        if let Some(sd) = sight.sd {
            return Some(real(sd));
        }
        let (budget, (value, slopes)) = (self.budgets[sight.of.index()]?, sight.compute(unit, &place));
        let apart = position(place(sight.points[1])) - position(place(sight.points[0]));
        let length = match sight.of {
            Type::Distance | Type::SlopeDistance => {
                if self.is_planned {
                    value
                } else {
                    real(sight.value)
                }
            }
            Type::Baseline(_) => apart.norm(),
            _ => sight.length.map_or_else(|| apart.xy().norm(), real),
        };
        let mut own = real(budget.constant);
        // A length of zero has no derivative.
        if length > T::zero() {
            own = own
                + real(budget.per_metre) * length
                + real(budget.per_root_km) * (length / real(1e3)).sqrt();
        }
        // A staff stands on its point, and a camera on none.
        let is_set_up = !matches!(sight.of, Type::Coordinate(_) | Type::HeightDifference | Type::Image(_));
        let errors =
            (Vector3::new(self.centring, self.centring, self.height) * f64::from(is_set_up)).map(real);
        let of_setups = slopes
            .iter()
            .fold(T::zero(), |sum, slopes| sum + slopes.xyz().component_mul(&errors).norm_squared());
        Some((own * own + of_setups).sqrt()).filter(|&sd| sd > T::zero())
    }
}
