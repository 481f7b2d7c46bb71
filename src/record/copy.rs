//! Copies a record into the allocations of another, for the stages that hold records back or pass them
//! between threads.
//!
//! A name that is already equal is not replaced. Names are shared `Arc`s, and cloning them for every record
//! would make the threads contend for their reference counts.

use std::sync::Arc;

use super::{Detectable, EpochTests, Estimate, GroupTest, Observation, Record, Window};

fn copy_name(name: &mut Arc<str>, new: &Arc<str>) {
    if !Arc::ptr_eq(name, new) && name != new {
        *name = new.clone();
    }
}

/// Makes `list` equal to `new`, using `copy` for the entries that exist already.
fn copy_list<T: Clone>(list: &mut Vec<T>, new: &[T], copy: impl Fn(&mut T, &T)) {
    list.truncate(new.len());
    for (old, new) in list.iter_mut().zip(new) {
        copy(old, new);
    }
    list.extend_from_slice(&new[list.len()..]);
}

fn copy_estimate(old: &mut Estimate, Estimate { name, sd_name, value, sd }: &Estimate) {
    copy_name(&mut old.name, name);
    copy_name(&mut old.sd_name, sd_name);
    old.value = *value;
    old.sd = *sd;
}

impl Record {
    /// Makes this record a copy of `other`.
    pub(crate) fn copy_from(&mut self, other: &Self) {
        // Destructuring makes the compiler point out a field that is not copied.
        let Self {
            time,
            stream,
            status,
            estimates,
            covariances,
            biases,
            bias_columns,
            tests,
            window,
            protection,
            events,
            is_between_samples,
        } = other;
        self.time = *time;
        self.status = *status;
        self.protection = *protection;
        self.is_between_samples = *is_between_samples;
        self.stream.clone_from(stream);
        self.events.clone_from(events);
        copy_list(&mut self.estimates, estimates, copy_estimate);
        copy_list(&mut self.biases, biases, copy_estimate);
        match (&mut self.covariances, covariances) {
            (Some(old), Some(new)) => old.copy_from(new),
            (old, new) => old.clone_from(new),
        }
        if self.bias_columns.as_ref().map(Arc::as_ptr) != bias_columns.as_ref().map(Arc::as_ptr) {
            self.bias_columns.clone_from(bias_columns);
        }
        self.tests.copy_from(tests);
        match (&mut self.window, window) {
            (Some(old), Some(new)) => old.overwrite().copy_from(new),
            (old, new) => old.clone_from(new),
        }
    }
}

impl EpochTests {
    fn copy_from(&mut self, Self { overall, observations, groups }: &Self) {
        self.overall = *overall;
        copy_list(&mut self.observations, observations, |old, new| {
            let Observation { ref id, residual, sd, w, mdb, bnr, rejected, cell } = *new;
            copy_name(&mut old.id, id);
            old.residual = residual;
            old.sd = sd;
            old.w = w;
            old.mdb = mdb;
            old.bnr = bnr;
            old.rejected = rejected;
            old.cell = cell;
        });
        copy_list(&mut self.groups, groups, |old, GroupTest { id, test }| {
            copy_name(&mut old.id, id);
            old.test = *test;
        });
    }
}

impl Window {
    fn copy_from(&mut self, Self { epochs, overall_test, detectable }: &Self) {
        self.epochs = *epochs;
        self.overall_test = *overall_test;
        copy_list(&mut self.detectable, detectable, |old, Detectable { id, cause, mds }| {
            copy_name(&mut old.id, id);
            old.cause = *cause;
            old.mds = *mds;
        });
    }
}
