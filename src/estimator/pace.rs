//! Which times of a driven model are epochs, and what has driven it since the last one.

use super::epoch::Epoch;
use crate::model::{Drive, Intake, Rank, Remark, Row};
use crate::persist::codec::{Reader, Writer};
use crate::setup::Setup;

/// After so many times an epoch is a major one whatever it holds. That bounds the window's memory.
const MAX_TIMES: u32 = 1024;

pub(super) struct Pace {
    intake: Box<dyn Intake>,
    pub drive: Drive,
    /// The latest time's.
    pub rank: Rank,
    pub remarks: Vec<Remark>,
    /// The times since the last major epoch.
    times: u32,
}

impl Pace {
    /// `None` unless the model is driven.
    pub(super) fn new(setup: &Setup) -> Option<Self> {
        let (intake, drive) = (setup.kind.driven.as_ref()?.intake(), Drive::default());
        Some(Self { intake, drive, rank: Rank::Major, remarks: Vec::new(), times: MAX_TIMES })
    }

    /// Takes the rows that come `dt` seconds after the last.
    pub(super) fn take(&mut self, rows: &[Row], dt: f64) -> Rank {
        if self.rank != Rank::Passing {
            self.drive.increments.clear();
        }
        self.remarks.clear();
        let (increment, rank) = self.intake.take(rows, dt, &mut self.remarks);
        self.drive.increments.push(increment);
        self.rank = if self.times >= MAX_TIMES { Rank::Major } else { rank };
        self.times = if self.rank == Rank::Major { 0 } else { self.times + 1 };
        if self.rank != Rank::Passing {
            self.drive.lately = self.intake.lately();
        }
        self.rank
    }

    pub(super) fn save(&self, out: &mut Writer) {
        let Self { intake, drive, rank, times, remarks: _ } = self;
        intake.save(out);
        out.put(drive);
        out.put(&(*rank, *times));
    }

    pub(super) fn restore(&mut self, from: &mut Reader<'_>) -> Option<()> {
        self.intake.restore(from)?;
        (self.drive, self.rank, self.times) = from.take()?;
        Some(())
    }

    pub(super) fn is_between_rows(&self) -> bool {
        self.intake.is_between_rows()
    }

    /// The epoch of the latest time, as it follows on the one before.
    pub(super) fn lead_to<'a>(&'a self, epoch: Epoch<'a>) -> Epoch<'a> {
        Epoch {
            dt: epoch.dt.map(|_| self.drive.increments.iter().map(|increment| increment.dt).sum()),
            drive: Some(&self.drive),
            is_minor: self.rank == Rank::Minor,
            ..epoch
        }
    }
}
