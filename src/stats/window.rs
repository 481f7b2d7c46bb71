//! Critical values for the tests over a window, which share one false-alarm rate.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use super::chi_square::{critical, noncentrality};

#[derive(Debug)]
pub(crate) struct WindowLevels {
    /// False alarms for each epoch.
    pub alpha: f64,
    /// What has been computed, for all the streams of a setup.
    remembered: Mutex<HashMap<Key, f64>>,
}

#[derive(Debug, PartialEq, Eq, Hash)]
enum Key {
    Critical { tests: usize, dof: usize },
    Lambda { tests: usize, dof: usize, power: u64 },
}

impl WindowLevels {
    pub(crate) fn new(alpha: f64) -> Self {
        Self { alpha, remembered: Mutex::default() }
    }

    fn remember(&self, key: Key, compute: impl FnOnce() -> f64) -> f64 {
        *self.remembered.lock().unwrap_or_else(PoisonError::into_inner).entry(key).or_insert_with(compute)
    }

    /// For one of so many tests in an epoch. By Bonferroni's bound, however they correlate, all
    /// together fail with a probability of at most alpha.
    pub(crate) fn critical(&self, tests: usize, dof: usize) -> f64 {
        self.remember(Key::Critical { tests, dof }, || critical(self.alpha / tests as f64, dof))
    }

    /// The noncentrality at which such a test has this power.
    pub(crate) fn lambda(&self, tests: usize, dof: usize, power: f64) -> f64 {
        let critical = self.critical(tests, dof);
        self.remember(Key::Lambda { tests, dof, power: power.to_bits() }, || {
            noncentrality(critical, dof, power)
        })
    }
}
