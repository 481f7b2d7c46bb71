//! A handle with which an estimate is read from records without a search by name.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::{Estimate, Record};

/// A handle to one estimate of a model. It comes from [`Setup::estimate_id`](crate::Setup::estimate_id), which
/// refuses a name that the model does not have.
///
/// The handle remembers the position at which it last found its estimate, and searches only if that has changed.
#[derive(Debug)]
pub struct EstimateId {
    name: Arc<str>,
    last_position: AtomicUsize,
}

impl Clone for EstimateId {
    fn clone(&self) -> Self {
        Self { name: self.name.clone(), last_position: self.last_position.load(Ordering::Relaxed).into() }
    }
}

impl EstimateId {
    pub(crate) fn new(name: &str) -> Self {
        Self { name: name.into(), last_position: AtomicUsize::new(0) }
    }

    /// Returns the name of the estimate.
    pub fn name(&self) -> &str {
        &self.name
    }
}

impl Record {
    /// Returns the estimate to which the handle refers, unless this record does not have it.
    #[inline]
    pub fn estimate(&self, id: &EstimateId) -> Option<&Estimate> {
        let is_wanted = |estimate: &Estimate| estimate.name == id.name;
        let at_last_position = self.estimates.get(id.last_position.load(Ordering::Relaxed));
        at_last_position.filter(|estimate| is_wanted(estimate)).or_else(|| {
            let position = self.estimates.iter().position(is_wanted)?;
            id.last_position.store(position, Ordering::Relaxed);
            Some(&self.estimates[position])
        })
    }
}
