//! The letters whose inputs are still being worked on.

use std::collections::BTreeMap;
use std::time::Instant;

use super::board::Figures;
use super::inbox::{Parcel, Receipt};
use super::turn::{Fate, Task};
use crate::record::Input;

#[derive(Debug, Default)]
pub(super) struct Parcels {
    /// By the number of the first input.
    open: BTreeMap<u64, Open>,
    next: u64,
    /// The inputs that have no fate yet.
    pub backlog: usize,
}

#[derive(Debug)]
struct Open {
    parcel: Parcel,
    left: usize,
    receipt: Receipt,
}

impl Parcels {
    /// Numbers its inputs, each of which must then get one fate.
    pub(super) fn add(&mut self, inputs: Vec<Input>, parcel: Parcel) -> impl Iterator<Item = Task> + use<> {
        let (first, left) = (self.next, inputs.len());
        self.open.insert(first, Open { parcel, left, receipt: Receipt::default() });
        (self.next, self.backlog) = (first + left.max(1) as u64, self.backlog + left);
        (first..).zip(inputs)
    }

    /// For fates that are stored. A parcel that has all of its own is answered, and its sender may go on.
    pub(super) fn settle(&mut self, mut fates: Vec<(u64, Fate)>, figures: &mut Figures) {
        self.backlog -= fates.len();
        fates.sort_unstable_by_key(|fate| fate.0);
        for (number, fate) in fates {
            if let Some((_, open)) = self.open.range_mut(..=number).next_back() {
                open.left -= 1;
                open.receipt.note(&fate);
            }
        }
        let (open, done): (_, BTreeMap<_, _>) =
            std::mem::take(&mut self.open).into_iter().partition(|open| open.1.left > 0);
        let now = Instant::now();
        for Open { parcel, receipt, .. } in done.into_values() {
            figures.add_rows(receipt.stored + receipt.repeated, (now - parcel.sent).as_secs_f64());
            parcel.reply.map(|reply| reply.send(receipt));
        }
        self.open = open;
    }
}
