//! Copies a record into another's allocations. Names that are there already stay, as threads would
//! otherwise fight over their counts.

use std::sync::Arc;

use super::{Detectable, Estimate, GroupTest, Observation, Record, Tests, Window};

fn rename(name: &mut Arc<str>, new: &Arc<str>) {
    if !Arc::ptr_eq(name, new) && name != new {
        *name = new.clone();
    }
}

fn copy_list<T: Clone>(list: &mut Vec<T>, new: &[T], copy: impl Fn(&mut T, &T)) {
    list.truncate(new.len());
    list.iter_mut().zip(new).for_each(|(old, new)| copy(old, new));
    list.extend_from_slice(&new[list.len()..]);
}

fn copy_estimate(old: &mut Estimate, Estimate { name, sd_name, value, sd }: &Estimate) {
    rename(&mut old.name, name);
    rename(&mut old.sd_name, sd_name);
    (old.value, old.sd) = (*value, *sd);
}

impl Record {
    pub(crate) fn copy_from(&mut self, other: &Self) {
        let Self {
            time,
            stream,
            status,
            estimates,
            biases,
            tests,
            window,
            protection,
            events,
            is_between_rows,
        } = other;
        (self.time, self.status, self.protection, self.is_between_rows) =
            (*time, *status, *protection, *is_between_rows);
        self.stream.clone_from(stream);
        self.events.clone_from(events);
        copy_list(&mut self.estimates, estimates, copy_estimate);
        copy_list(&mut self.biases, biases, copy_estimate);
        self.tests.copy_from(tests);
        match (&mut self.window, window) {
            (Some(old), Some(new)) => old.copy_from(new),
            (old, new) => old.clone_from(new),
        }
    }
}

impl Tests {
    fn copy_from(&mut self, Self { overall, observations, groups }: &Self) {
        self.overall = *overall;
        copy_list(&mut self.observations, observations, |old, new| {
            let Observation { ref id, residual, sd, w, mdb, bnr, rejected, cell } = *new;
            rename(&mut old.id, id);
            (old.residual, old.sd, old.w, old.mdb, old.bnr) = (residual, sd, w, mdb, bnr);
            (old.rejected, old.cell) = (rejected, cell);
        });
        copy_list(&mut self.groups, groups, |old, GroupTest { id, test }| {
            rename(&mut old.id, id);
            old.test = *test;
        });
    }
}

impl Window {
    fn copy_from(&mut self, Self { epochs, overall_test, detectable }: &Self) {
        (self.epochs, self.overall_test) = (*epochs, *overall_test);
        copy_list(&mut self.detectable, detectable, |old, Detectable { id, cause, mds }| {
            rename(&mut old.id, id);
            (old.cause, old.mds) = (*cause, *mds);
        });
    }
}
