//! Protection levels: how far the position may be off while the tests see nothing.
//!
//! A level is the largest effect on the position of a fault of one mdb, K·mdb, plus a multiple of the
//! position's sd that noise exceeds with the probability alpha. The effect of each sensor's latest
//! value is carried on, by Φ and by I − K H, until that sensor gives another. Where
//! reflections abound, as many of the largest effects are added up as faults are likely to be hidden.

use smallvec::SmallVec;

use super::epoch::Epoch;
use super::track::Track;
use crate::base::sparse::{Term, dot};
use crate::model::Report;
use crate::persist::codec::stored;
use crate::record::Protection;

#[derive(Debug, Default)]
pub(super) struct Guard {
    /// For each fault that is followed: its column, and its effect on all parameters.
    columns: Vec<usize>,
    effects: Vec<f64>,
    work: Vec<f64>,
}
stored!(Guard { columns, effects } except { work });

impl Guard {
    /// Takes the epoch that the track has just run, and the report of its state.
    pub(super) fn follow(&mut self, epoch: &Epoch<'_>, track: &Track, report: &Report) -> Protection {
        self.carry(track);
        let (update, n) = (&track.update, track.filter.len());
        for (i, gain) in update.gains.columns().enumerate().filter(|&(i, _)| update.used[i]) {
            // A value that nothing checks has no mdb, and leaves what depends on it unprotected.
            let mdb = (epoch.setup.method.lambda() / update.whitened.information(i)).sqrt();
            self.columns.push(update.arrived.get(i).0.column);
            self.effects.extend(gain.iter().map(|&k| if k == 0.0 { 0.0 } else { k * mdb }));
        }

        let gradient = |name: &str| {
            let (quantity, gradient) = report.given().find(|(quantity, _)| &*quantity.sd_name == name)?;
            quantity.usable(gradient, n)
        };
        let covariance = |a: &[Term], b: &[Term]| track.filter.covariance(a, b);
        let faults = 1 + track.long_faults.hidden(epoch, update);
        let worst = |size: &dyn Fn(&[f64]) -> f64| {
            let mut sizes: SmallVec<[f64; 16]> = self.effects.chunks_exact(n).map(size).collect();
            if faults < sizes.len() {
                sizes.select_nth_unstable_by(faults - 1, |a, b| b.total_cmp(a));
            }
            sizes.iter().all(|size| size.is_finite()).then(|| sizes.iter().take(faults).sum::<f64>())
        };
        let method = &epoch.setup.method;
        let horizontal = || {
            let (north, east) = (gradient("north")?, gradient("east")?);
            let (nn, ee, ne) =
                (track.filter.variance(north)?, track.filter.variance(east)?, covariance(north, east)?);
            let major = (nn + ee) / 2.0 + ((nn - ee).powi(2) / 4.0 + ne * ne).sqrt();
            // χ² with two degrees of freedom exceeds −2 ln alpha with the probability alpha.
            let fault = worst(&|effect| (dot(north, effect).powi(2) + dot(east, effect).powi(2)).sqrt())?;
            Some(fault + (-2.0 * method.alpha.ln() * major).sqrt())
        };
        let vertical = || {
            let up = gradient("up")?;
            Some(
                worst(&|effect| dot(up, effect).abs())?
                    + (method.critical(1) * track.filter.variance(up)?).sqrt(),
            )
        };
        Protection { hpl: horizontal(), vpl: vertical() }
    }

    fn carry(&mut self, track: &Track) {
        let (update, n) = (&track.update, track.filter.len());
        let used = || (0..update.used.len()).filter(|&i| update.used[i]);
        let heard: SmallVec<[usize; 16]> = used().map(|i| update.arrived.get(i).0.column).collect();
        // A slip or a reset has changed the parameters.
        if self.effects.len() != n * self.columns.len() {
            self.columns.clear();
        }
        let mut kept = 0;
        for k in 0..self.columns.len() {
            if heard.contains(&self.columns[k]) {
                continue;
            }
            self.work.clear();
            self.work.extend_from_slice(&self.effects[k * n..][..n]);
            let effect = &mut self.effects[kept * n..][..n];
            effect.copy_from_slice(&self.work);
            track.motion.transitions().for_each(|(i, row)| effect[i] = dot(row, &self.work));
            self.work.copy_from_slice(effect);
            for i in used() {
                let (seen, gain) = (dot(update.arrived.get(i).1, &self.work), update.gains.column(i));
                effect.iter_mut().zip(gain).for_each(|(effect, k)| *effect -= k * seen);
            }
            self.columns[kept] = self.columns[k];
            kept += usize::from(effect.iter().all(|entry| entry.is_finite()));
        }
        self.columns.truncate(kept);
        self.effects.truncate(kept * n);
    }
}
