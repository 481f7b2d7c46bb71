//! Converts the version-1 detectors of slips, resets and alignments to version 2.

use super::estimator::sensors;
use super::filter::{Upgrader, control_input, transition};
use super::format::{
    AlignmentV1, AttitudeLossV1, LikenessV1, RejectionRunV1, ResetDetectorV1, SlipDetectorV1, TransitionV1,
    WindowEpochV1,
};
use super::ins;
use crate::model::VariableTable;
use crate::persist::v2::{
    AlignmentDetectorV2, AlignmentLossV2, Checked, DriftMonitorV2, HypothesisBranchV2, LoggedEpochV2,
    RejectionStreakV2, ResemblanceV2, ResetCandidateV2, ResetDetectorV2, SelectionV2, SlipDetectorV2,
    SlipWindowV2,
};

impl Upgrader<'_, '_> {
    /// Converts the slip detector of a main branch that has the variables of `table`.
    pub(super) fn slip_detector(
        &mut self,
        stored: SlipDetectorV1,
        table: &VariableTable,
    ) -> Checked<SlipDetectorV2> {
        let resemblance = |likeness| match likeness {
            LikenessV1::Unseen => ResemblanceV2::Unobserved,
            LikenessV1::Sensor(column) => ResemblanceV2::Sensor(column),
            LikenessV1::None => ResemblanceV2::Distinct,
        };
        let mut resemblances: Vec<_> = stored.hypotheses.likenesses.into_iter().map(resemblance).collect();
        // Version 1 has no entries for learnt biases, which never jump.
        resemblances.extend(table.auxiliary().iter().map(|_| ResemblanceV2::Distinct));
        let gradients = stored.hypotheses.heard.into_iter().enumerate();
        Ok(SlipDetectorV2 {
            window: self.slip_window(stored.window, stored.bank.onsets, table)?,
            is_testing: !stored.bank.tests.is_empty(),
            resemblances,
            gradients: gradients.filter_map(|(column, gradient)| Some((column, gradient?))).collect(),
            labels: Vec::new(),
            drift: DriftMonitorV2 {
                statistic: stored.drift.test.statistic,
                dof: stored.drift.test.dof,
                critical: stored.drift.test.critical,
                epochs_since_failure: stored.drift.calm,
                consecutive_failures: stored.drift.failures,
            },
            has_too_many_labels: false,
            rivals: Vec::new(),
            waited_epochs: stored.waited,
            epochs_since_start: stored.age,
        })
    }

    fn slip_window(
        &mut self,
        stored: Vec<WindowEpochV1>,
        onsets: usize,
        table: &VariableTable,
    ) -> Checked<Option<SlipWindowV2>> {
        let Some(oldest) = stored.first() else { return Ok(None) };
        let before = self.filter_state(oldest.before.clone())?;
        let mut epochs = Vec::new();
        for epoch in stored {
            epochs.push(LoggedEpochV2 {
                rows: self.saver.rows(&epoch.rows),
                dt: epoch.dt,
                control: self.system.control().map(|_| control_input(&epoch.imu, true)),
                is_minor: epoch.is_minor,
                sensors: Some(sensors(&epoch.sensors)),
                transition: transition(epoch.transition, table)?,
                selection: if epoch.is_reinstated { SelectionV2::Reinstated } else { SelectionV2::Tested },
            });
        }
        Ok(Some(SlipWindowV2 { before, epochs, onsets }))
    }

    pub(super) fn reset_detector(&mut self, stored: ResetDetectorV1) -> Checked<ResetDetectorV2> {
        let streak = |run: RejectionRunV1| RejectionStreakV2 {
            column: run.column,
            length: run.length,
            onset: run.onset.map(Into::into),
            gradient: run.gradient,
            other_values: run.passed,
            corroborated_at: run.corroborated_at,
        };
        let candidate = match stored.challenge {
            None => None,
            Some(challenge) => Some(Box::new(ResetCandidateV2 {
                branch: self.branch(stored.candidate)?,
                columns: challenge.columns,
                winning_epochs: challenge.gains,
                has_passed_test: challenge.tested,
                idle_epochs: challenge.waited,
                epochs: challenge.epochs,
            })),
        };
        Ok(ResetDetectorV2 {
            streaks: stored.runs.into_iter().map(streak).collect(),
            candidate,
            attempts: stored.attempts,
        })
    }

    pub(super) fn alignment_detector(&mut self, stored: AlignmentV1) -> Checked<AlignmentDetectorV2> {
        let mut hypotheses = Vec::new();
        for candidate in stored.candidates {
            hypotheses.push(HypothesisBranchV2 {
                branch: self.branch(candidate.track)?,
                pending_id: match candidate.transition {
                    Some(TransitionV1::Align(Some(hypothesis))) => Some(ins::hypothesis(&hypothesis)),
                    _ => None,
                },
                cost: candidate.cost,
                dof: candidate.dof,
                contradicted_epochs: candidate.rejections,
            });
        }
        Ok(AlignmentDetectorV2 {
            hypotheses,
            round_epochs: stored.epochs,
            round_seconds: stored.age,
            failed_rounds: stored.failures,
            was_contradicted: stored.was_wrong,
            incidents: stored.troubles,
            contradicted_share: stored.dissent,
            seconds_since_major: stored.since_major,
            loss: stored.loss.map(|loss| match loss {
                AttitudeLossV1::Faded => AlignmentLossV2::Diverged,
                AttitudeLossV1::Contradicted => AlignmentLossV2::Contradicted,
            }),
        })
    }
}
