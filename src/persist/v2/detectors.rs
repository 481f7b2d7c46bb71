//! The detectors of slips, resets and alignments in a version-2 checkpoint.

use serde::{Deserialize, Serialize};

use super::branch::{BranchV2, FilterStateV2, LoggedEpochV2};
use super::rivals::RivalV2;
use super::values::{TimeV2, is_default};
use super::variables::ChannelV2;
use super::{Checked, Inconsistency, Loader, Saver, require, small_count};
use crate::estimator::branch::FilterState;
use crate::estimator::detectors::alignment::{AlignmentDetector, AlignmentLoss, HypothesisBranch};
use crate::estimator::detectors::reset::{CandidateScore, RejectionStreak, ResetDetector};
use crate::estimator::detectors::slips::{DriftMonitor, LabelledChannel, Resemblance, SlipDetector};
use crate::estimator::log::EpochLog;
use crate::quality::Test;

/// The slip detector with its window. The recursive slip tests are recomputed by running the window again.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct SlipDetectorV2 {
    /// `None` while the window is empty.
    pub window: Option<SlipWindowV2>,
    /// Whether any epoch has been seen that starts the tests.
    pub is_testing: bool,
    /// For each variable, which sensor's bias its jump resembles.
    pub resemblances: Vec<ResemblanceV2>,
    /// The index and the latest gradient of each unlabelled column with a bias hypothesis.
    pub gradients: Vec<(usize, Vec<(usize, f64)>)>,
    /// Each label that has a bias hypothesis, with the major epochs since it was last observed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub labels: Vec<(ChannelV2, usize)>,
    /// Whether a label has been reported for being beyond the limit on bias hypotheses.
    #[serde(default, skip_serializing_if = "is_default")]
    pub has_too_many_labels: bool,
    pub drift: DriftMonitorV2,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rivals: Vec<RivalV2>,
    /// The epochs that a confirmed slip has waited for its cause to become clear.
    pub waited_epochs: u32,
    /// The major epochs since the start or the last declared step.
    pub epochs_since_start: usize,
}

/// The epochs that are searched for the onset of a slip.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct SlipWindowV2 {
    /// The state before the oldest epoch.
    pub before: FilterStateV2,
    pub epochs: Vec<LoggedEpochV2>,
    /// The number of major epochs, counted from the latest, that are tested as onsets.
    pub onsets: usize,
}

/// Which sensor's bias a jump resembles. The variants are those of [`Resemblance`].
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::persist) enum ResemblanceV2 {
    Unobserved,
    Sensor(usize),
    Distinct,
}

/// The overall test over the window, and its alarm. The fields follow [`DriftMonitor`].
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct DriftMonitorV2 {
    pub statistic: Option<f64>,
    pub dof: usize,
    pub critical: Option<f64>,
    pub epochs_since_failure: Option<usize>,
    pub consecutive_failures: u32,
}

/// The detector of persistent rejection. The fields follow [`ResetDetector`].
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct ResetDetectorV2 {
    pub streaks: Vec<RejectionStreakV2>,
    pub candidate: Option<Box<ResetCandidateV2>>,
    pub attempts: usize,
}

/// The consecutive rejections of one column. The fields are those of [`RejectionStreak`].
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct RejectionStreakV2 {
    pub column: usize,
    pub length: u32,
    pub onset: Option<TimeV2>,
    pub gradient: Vec<(usize, f64)>,
    pub other_values: u32,
    pub corroborated_at: Option<u32>,
}

/// A branch that supposes a jump. Its other fields are those of [`CandidateScore`].
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct ResetCandidateV2 {
    pub branch: BranchV2,
    pub columns: Vec<usize>,
    pub winning_epochs: u32,
    pub has_passed_test: bool,
    pub idle_epochs: u32,
    pub epochs: u32,
}

/// The search for a model's alignment. The fields are those of [`AlignmentDetector`].
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct AlignmentDetectorV2 {
    pub hypotheses: Vec<HypothesisBranchV2>,
    pub round_epochs: u32,
    pub round_seconds: f64,
    pub failed_rounds: u32,
    pub was_contradicted: bool,
    pub incidents: f64,
    pub contradicted_share: f64,
    pub seconds_since_major: f64,
    pub loss: Option<AlignmentLossV2>,
}

/// One hypothesis of an alignment as it runs. The fields are those of [`HypothesisBranch`].
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct HypothesisBranchV2 {
    pub branch: BranchV2,
    pub pending_id: Option<u32>,
    pub cost: f64,
    pub dof: usize,
    pub contradicted_epochs: u32,
}

/// Why an alignment is about to be abandoned. The variants are those of [`AlignmentLoss`].
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::persist) enum AlignmentLossV2 {
    Diverged,
    Contradicted,
}

impl Saver<'_> {
    /// Converts a slip detector, together with the `log` of its window and the state `before` that.
    pub(super) fn slip_detector(
        &mut self,
        detector: &SlipDetector,
        log: &EpochLog,
        before: Option<&FilterState>,
    ) -> SlipDetectorV2 {
        let SlipDetector { catalog, bank, drift, rivals, waited_epochs, epochs_since_start } = detector;
        let resemblance = |resemblance: &Resemblance| match *resemblance {
            Resemblance::Unobserved => ResemblanceV2::Unobserved,
            Resemblance::Sensor(column) => ResemblanceV2::Sensor(column),
            Resemblance::Distinct => ResemblanceV2::Distinct,
        };
        let gradients = catalog.gradients.iter().enumerate();
        let DriftMonitor {
            test: Test { statistic, dof, critical },
            epochs_since_failure,
            consecutive_failures,
        } = *drift;
        SlipDetectorV2 {
            window: before.map(|before| SlipWindowV2 {
                before: self.filter_state(before),
                epochs: self.logged_epochs(log),
                onsets: bank.onsets(),
            }),
            is_testing: catalog.is_in_use,
            resemblances: catalog.resemblances.iter().map(resemblance).collect(),
            gradients: gradients.filter_map(|(column, gradient)| Some((column, gradient.clone()?))).collect(),
            labels: catalog
                .labelled
                .iter()
                .map(|it| (ChannelV2::save(&it.channel), it.idle_epochs))
                .collect(),
            drift: DriftMonitorV2 { statistic, dof, critical, epochs_since_failure, consecutive_failures },
            has_too_many_labels: catalog.has_overflowed,
            rivals: rivals.list.iter().map(|rival| self.rival(rival)).collect(),
            waited_epochs: *waited_epochs,
            epochs_since_start: *epochs_since_start,
        }
    }

    pub(super) fn reset_detector(&mut self, detector: &ResetDetector) -> ResetDetectorV2 {
        let ResetDetector { streaks, candidate, score, attempts } = detector;
        let streak = |streak: &RejectionStreak| {
            let RejectionStreak { column, length, onset, gradient, other_values, corroborated_at } =
                streak.clone();
            RejectionStreakV2 {
                column,
                length,
                onset: onset.map(Into::into),
                gradient,
                other_values,
                corroborated_at,
            }
        };
        // Without a score, the candidate's branch is forked anew before it is used.
        let candidate = score.clone().zip(candidate.as_deref()).map(|(score, candidate)| {
            let CandidateScore { columns, winning_epochs, has_passed_test, idle_epochs, epochs } = score;
            let branch = self.branch(candidate);
            Box::new(ResetCandidateV2 {
                branch,
                columns,
                winning_epochs,
                has_passed_test,
                idle_epochs,
                epochs,
            })
        });
        ResetDetectorV2 { streaks: streaks.iter().map(streak).collect(), candidate, attempts: *attempts }
    }

    pub(super) fn alignment_detector(&mut self, detector: &AlignmentDetector) -> AlignmentDetectorV2 {
        let &AlignmentDetector {
            ref hypotheses,
            round_epochs,
            round_seconds,
            failed_rounds,
            was_contradicted,
            incidents,
            contradicted_share,
            seconds_since_major,
            loss,
        } = detector;
        let hypothesis =
            |&HypothesisBranch { ref branch, pending_id, cost, dof, contradicted_epochs }: &_| {
                HypothesisBranchV2 { branch: self.branch(branch), pending_id, cost, dof, contradicted_epochs }
            };
        AlignmentDetectorV2 {
            hypotheses: hypotheses.iter().map(hypothesis).collect(),
            round_epochs,
            round_seconds,
            failed_rounds,
            was_contradicted,
            incidents,
            contradicted_share,
            seconds_since_major,
            loss: loss.map(|loss| match loss {
                AlignmentLoss::Diverged => AlignmentLossV2::Diverged,
                AlignmentLoss::Contradicted => AlignmentLossV2::Contradicted,
            }),
        }
    }
}

/// The window of a slip detector, before it has been run again.
#[derive(Default)]
pub(super) struct LoadedWindow {
    /// The epochs, of which only the oldest has its snapshot.
    pub log: EpochLog,
    pub onsets: usize,
}

impl Loader<'_> {
    /// Fills in `detector`, which is new and belongs to the main branch's variables. Returns its window.
    pub(super) fn slip_detector(
        &self,
        stored: SlipDetectorV2,
        detector: &mut SlipDetector,
    ) -> Checked<LoadedWindow> {
        let catalog = &mut detector.catalog;
        require(stored.resemblances.len() == catalog.resemblances.len(), "slip hypotheses")?;
        for (resemblance, stored) in catalog.resemblances.iter_mut().zip(stored.resemblances) {
            *resemblance = match stored {
                ResemblanceV2::Unobserved => Resemblance::Unobserved,
                ResemblanceV2::Sensor(column) => Resemblance::Sensor(self.column(column)?),
                ResemblanceV2::Distinct => Resemblance::Distinct,
            };
        }
        for (column, gradient) in stored.gradients {
            catalog.gradients[self.column(column)?] = Some(gradient);
        }
        for (channel, idle_epochs) in stored.labels {
            catalog.labelled.push(LabelledChannel { channel: channel.load(self.schema())?, idle_epochs });
        }
        catalog.is_in_use = stored.is_testing;
        catalog.has_overflowed = stored.has_too_many_labels;
        detector.rivals.list = stored.rivals.into_iter().map(|it| self.rival(it)).collect::<Checked<_>>()?;
        let DriftMonitorV2 { statistic, dof, critical, epochs_since_failure, consecutive_failures } =
            stored.drift;
        detector.drift = DriftMonitor {
            test: Test { statistic, dof, critical },
            epochs_since_failure,
            consecutive_failures,
        };
        detector.waited_epochs = small_count(stored.waited_epochs)?;
        detector.epochs_since_start = stored.epochs_since_start;
        stored.window.map_or(Ok(LoadedWindow::default()), |window| self.slip_window(window))
    }

    fn slip_window(&self, stored: SlipWindowV2) -> Checked<LoadedWindow> {
        let mut epochs = self.logged_epochs(stored.epochs)?;
        let oldest =
            epochs.first_mut().filter(|oldest| oldest.is_major).ok_or(Inconsistency("slip window"))?;
        oldest.before = Some(Box::new(self.filter_state(stored.before)?));
        let log: EpochLog = epochs.into_iter().collect();
        let fits = stored.onsets <= log.major_epochs() && log.major_epochs() <= self.setup.config.window;
        require(fits && log.iter().all(|epoch| epoch.dt.is_some()), "slip window")?;
        Ok(LoadedWindow { log, onsets: stored.onsets })
    }

    pub(super) fn reset_detector(&self, stored: ResetDetectorV2) -> Checked<ResetDetector> {
        let mut detector =
            ResetDetector { attempts: small_count(stored.attempts)?, ..ResetDetector::default() };
        for RejectionStreakV2 { column, length, onset, gradient, other_values, corroborated_at } in
            stored.streaks
        {
            let (column, onset) = (self.column(column)?, onset.map(Into::into));
            detector.streaks.push(RejectionStreak {
                column,
                length,
                onset,
                gradient,
                other_values,
                corroborated_at,
            });
        }
        if let Some(candidate) = stored.candidate {
            let ResetCandidateV2 { branch, columns, winning_epochs, has_passed_test, idle_epochs, epochs } =
                *candidate;
            detector.candidate = Some(Box::new(self.branch(branch)?));
            detector.score =
                Some(CandidateScore { columns, winning_epochs, has_passed_test, idle_epochs, epochs });
        }
        Ok(detector)
    }

    pub(super) fn alignment_detector(&self, stored: AlignmentDetectorV2) -> Checked<AlignmentDetector> {
        require(self.system().alignment().is_some(), "alignment")?;
        let hypothesis = |HypothesisBranchV2 { branch, pending_id, cost, dof, contradicted_epochs }| {
            Ok(HypothesisBranch { branch: self.branch(branch)?, pending_id, cost, dof, contradicted_epochs })
        };
        Ok(AlignmentDetector {
            hypotheses: stored.hypotheses.into_iter().map(hypothesis).collect::<Checked<_>>()?,
            round_epochs: stored.round_epochs,
            round_seconds: stored.round_seconds,
            failed_rounds: stored.failed_rounds,
            was_contradicted: stored.was_contradicted,
            incidents: stored.incidents,
            contradicted_share: stored.contradicted_share,
            seconds_since_major: stored.seconds_since_major,
            loss: stored.loss.map(|loss| match loss {
                AlignmentLossV2::Diverged => AlignmentLoss::Diverged,
                AlignmentLossV2::Contradicted => AlignmentLoss::Contradicted,
            }),
        })
    }
}
