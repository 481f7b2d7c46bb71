//! The part of a record that describes the window: the most recent epochs, in which the estimator searches
//! for slips and drift.

use std::fmt;
use std::ops::Deref;
use std::panic::RefUnwindSafe;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Cause;
use crate::quality::Test;

/// The tests of the most recent epochs taken together, after outliers and slips have been corrected for.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Window {
    /// The number of epochs in the window. It grows to the configured length after a start or a reset.
    pub epochs: usize,
    /// The sum of the overall tests of those epochs. Its false-alarm probability is the setting `slip_alpha`.
    pub overall_test: Test,
    /// The minimal detectable slips, for a slip that began with the first epoch of the window.
    pub detectable: Vec<Detectable>,
}

/// The minimal detectable slip of one parameter or observation.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Detectable {
    /// The name of the parameter or the observation.
    pub id: Arc<str>,
    /// Whether the slip is a jump of a parameter or a bias of an observation.
    pub cause: Cause,
    /// The size of slip that the tests detect with their configured power, in the unit of the parameter or
    /// the observation. It is `None` if nothing in the window would show the slip.
    pub mds: Option<f64>,
}

/// Computes the minimal detectable slips of a [`Window`] on request.
pub(crate) trait WindowSource: Send + Sync + RefUnwindSafe {
    /// Returns the `draft` with the true value in place of each `mds` that is not `None`. The result is kept, so the
    /// draft must be the same in every call.
    fn complete(&self, draft: &Window) -> &Window;
}

/// A [`Window`] whose minimal detectable slips may be left until it is read, because in a large model they cost more
/// than the whole epoch. A clone has the figures themselves, so that it does not hold on to the estimator's memory.
#[derive(Default)]
pub(crate) struct LazyWindow {
    window: Window,
    /// If this is present, `window` is only its draft.
    source: Option<Arc<dyn WindowSource>>,
}

impl LazyWindow {
    /// Returns the window so that all its figures can be written anew.
    #[inline]
    pub(crate) fn overwrite(&mut self) -> &mut Window {
        self.source = None;
        &mut self.window
    }

    /// Leaves it to `source` to complete what has been written.
    pub(crate) fn defer(&mut self, source: Arc<dyn WindowSource>) {
        self.source = Some(source);
    }
}

impl Deref for LazyWindow {
    type Target = Window;

    #[inline]
    fn deref(&self) -> &Window {
        self.source.as_ref().map_or(&self.window, |source| source.complete(&self.window))
    }
}

impl From<Window> for LazyWindow {
    fn from(window: Window) -> Self {
        Self { window, source: None }
    }
}

impl Clone for LazyWindow {
    fn clone(&self) -> Self {
        Window::clone(self).into()
    }
}

impl PartialEq for LazyWindow {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl fmt::Debug for LazyWindow {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        Window::fmt(self, out)
    }
}
