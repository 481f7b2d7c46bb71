//! Which suspect to take up as a slip, and when.

use super::scan::{Suspect, TIE};
use super::trial::Trial;
use super::{Search, Verdict};
use crate::estimator::epoch::Epoch;
use crate::quality::ALTERNATIVE_MARGIN;
use crate::record::Cause;

/// The suspects that are tried in one epoch. That bounds its cost.
const MAX_TRIALS: usize = 8;

pub(super) enum Choice {
    /// With the trials that fit about as well.
    Slip(Trial, Vec<Trial>),
    /// The values of so many latest epochs are sound. When a prediction is off by chance, all that
    /// follow can be rejected against it, and only a reset would end that.
    Acquit(usize),
    Leave(Verdict),
}

impl Choice {
    fn suspected_if(is_likely: bool) -> Self {
        Self::Leave(if is_likely { Verdict::Suspected } else { Verdict::Quiet })
    }
}

impl Search {
    pub(super) fn choose(&mut self, epoch: &Epoch<'_>) -> Choice {
        if self.scan.is_quiet() {
            return Choice::Leave(Verdict::Quiet);
        }
        let mut suspects: Vec<Suspect> =
            (0..self.scan.tests.len()).flat_map(|test| self.scan.suspects(test)).collect();
        if !suspects
            .iter()
            .any(|suspect| suspect.margin > 0.0 && self.history.has_lasted(suspect.age, epoch.setup))
        {
            return Choice::suspected_if(suspects.iter().any(|suspect| suspect.margin > 0.0));
        }
        // Ties go by name, so that neither rounding nor the order of the columns decides.
        let tests = &self.scan.tests;
        suspects.sort_by_key(|suspect| &tests[suspect.test].hypothesis.id);
        suspects.sort_by(|a, b| (b.rank() as f32).total_cmp(&(a.rank() as f32)));
        let trial = |suspect: &Suspect| Trial::run(epoch, &self.history, &tests[suspect.test], *suspect);
        let mut trials: Vec<Trial> = suspects.iter().take(MAX_TRIALS).filter_map(trial).collect();

        let hypothesis = |trial: &Trial| &tests[trial.suspect.test].hypothesis;
        let best_of = |is_eligible: &dyn Fn(&Trial) -> bool| {
            let eligible = (0..trials.len()).filter(|&i| trials[i].is_upheld && is_eligible(&trials[i]));
            eligible.reduce(|i, j| if trials[j].score > trials[i].score + TIE { j } else { i })
        };
        let Some(best) = best_of(&|_| true) else {
            let is_rejecting = self.history.latest(1).any(|kept| kept.outcome.left_out > 0);
            let acquitting =
                trials.iter().filter(|trial| is_rejecting && trial.acquits(epoch, &self.history));
            let acquitted = acquitting.map(|trial| trial.suspect.age).max();
            return match acquitted.filter(|&age| self.history.has_lasted(age, epoch.setup)) {
                Some(age) => Choice::Acquit(age),
                None => Choice::suspected_if(trials.iter().any(|trial| trial.leaves_nothing_out)),
            };
        };
        // To overlook that a structure has moved is the worse mistake, so a jump wins a close call.
        // But enough parameters together mimic any bias, and that is no likely way to move.
        let is_close_jump = |trial: &Trial| {
            let (jump, best) = (hypothesis(trial), &trials[best]);
            let is_contrived = jump.is_joint && jump.parts.len() > hypothesis(best).parts.len() + 1;
            jump.cause == Cause::Jump
                && !is_contrived
                && trial.saving >= best.saving - ALTERNATIVE_MARGIN / 2.0
        };
        let best = trials.remove(best_of(&is_close_jump).unwrap_or(best));
        trials.retain(|other| {
            other.saving >= best.saving - ALTERNATIVE_MARGIN && !hypothesis(other).overlaps(hypothesis(&best))
        });

        let (age, reset_after) = (best.suspect.age, epoch.setup.reset_after);
        if !self.history.has_lasted(age, epoch.setup) {
            return Choice::Leave(Verdict::Suspected);
        }
        let may_part =
            self.waited < reset_after && trials.iter().any(|other| (other.saving - best.saving).abs() > TIE);
        let is_unheard = !trials.is_empty() && epoch.sensors.awaits_one(age as u32, reset_after);
        if (may_part || is_unheard) && age < epoch.setup.window {
            self.waited += 1;
            return Choice::Leave(Verdict::Suspected);
        }
        Choice::Slip(best, trials)
    }
}
