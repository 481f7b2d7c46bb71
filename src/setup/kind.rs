//! What a kind of model hands to a [`Setup`](crate::setup::Setup).

use std::sync::Arc;

use crate::model::{Driven, Model, Report, Row};
use crate::models::network::Survey;
use crate::setup::units::Units;

#[derive(Clone)]
pub(crate) struct Kind {
    /// They have the same columns, and their parameters begin with those of the first.
    pub variants: Vec<Variant>,
    /// Picks a stream's variant from the rows of its first epoch.
    pub choose: fn(&[Row]) -> usize,
    /// The filled cells of a simulated row, if they are not all the observed columns.
    pub sample: Vec<(usize, f64)>,
    pub noise: Vec<NoiseSetting>,
    /// The only variant again, if an IMU drives it.
    pub driven: Option<Arc<dyn Driven>>,
    /// A network's points and settings, still without sights.
    pub survey: Option<Arc<Survey>>,
    pub units: Units,
}

#[derive(Clone)]
pub(crate) struct Variant {
    pub model: Arc<dyn Model>,
    /// The same with its noise as stated, where the model would learn it from the data.
    pub stated: Arc<dyn Model>,
    /// Whether its position gets protection levels.
    pub is_protected: bool,
}

/// A number in the model file that `tune` can estimate.
#[derive(Debug, Clone)]
pub(crate) struct NoiseSetting {
    /// Its tables, and its key.
    pub path: Vec<String>,
    pub value: f64,
}

impl Variant {
    pub(crate) fn of(model: impl Model + 'static) -> Self {
        let model = Arc::new(model);
        Self { stated: model.clone(), model, is_protected: false }
    }
}

impl NoiseSetting {
    /// The last key of a setting in a list of three.
    pub(crate) const AXES: [&str; 3] = ["x", "y", "z"];

    /// Whether it drives the parameters, and is no error of the observations.
    pub(crate) fn is_of_motion(&self) -> bool {
        self.path[0] == "imu" || self.path.last().is_some_and(|key| key.ends_with("noise"))
    }

    /// `None` for a setting that is absent, or turned off by a zero.
    pub(crate) fn at(path: &[&str], value: impl Into<Option<f64>>) -> Option<Self> {
        let value = value.into().filter(|&value| value > 0.0)?;
        Some(Self { path: path.iter().map(|&key| key.into()).collect(), value })
    }
}

impl Kind {
    pub(crate) fn of(model: impl Model + 'static) -> Self {
        let variants = vec![Variant::of(model)];
        Self {
            variants,
            choose: |_| 0,
            sample: Vec::new(),
            noise: Vec::new(),
            driven: None,
            survey: None,
            units: Units::Stated(Default::default()),
        }
    }

    pub(crate) fn variant_for(&self, rows: &[Row]) -> &Variant {
        &self.variants[(self.choose)(rows)]
    }

    /// The names of the values and sds that any variant reports.
    pub(crate) fn reported(&self) -> Vec<Arc<str>> {
        let mut names = Vec::new();
        for Variant { model, .. } in &self.variants {
            let mut report = Report::default();
            model.report(&model.layout().padded(model.start(&[])), &mut report);
            names.extend(
                report.iter(0).flat_map(|(quantity, _)| [quantity.name.clone(), quantity.sd_name.clone()]),
            );
        }
        names
    }
}
