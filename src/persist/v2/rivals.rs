//! The rival explanations of a slip in a version-2 checkpoint.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::branch::BranchV2;
use super::values::TimeV2;
use super::variables::SlipTargetV2;
use super::{Checked, Loader, Saver, require, small_count};
use crate::estimator::detectors::slips::{Finding, Rival};
use crate::record::{Cause, SizeEstimate};

/// A branch with another explanation of the latest slips. The fields are those of [`Rival`].
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct RivalV2 {
    branch: BranchV2,
    finding: Option<FindingV2>,
    disputed: Vec<FindingV2>,
    mimic: Option<usize>,
    lead: f64,
    epochs: usize,
    major_epochs: usize,
}

/// One explanation of a slip. The fields follow [`Finding`].
#[derive(Debug, Serialize, Deserialize)]
struct FindingV2 {
    id: Arc<str>,
    is_jump: bool,
    targets: Vec<SlipTargetV2>,
    onset: Option<TimeV2>,
    /// The name, the value and the standard deviation of each size.
    jump_sizes: Vec<(Arc<str>, f64, f64)>,
}

impl FindingV2 {
    fn save(Finding { id, cause, targets, onset, jump_sizes }: &Finding) -> Self {
        Self {
            id: id.clone(),
            is_jump: *cause == Cause::Jump,
            targets: SlipTargetV2::save_all(targets),
            onset: onset.map(Into::into),
            jump_sizes: jump_sizes.iter().map(|size| (size.name.clone(), size.value, size.sd)).collect(),
        }
    }
}

impl Saver<'_> {
    pub(super) fn rival(&mut self, rival: &Rival) -> RivalV2 {
        let &Rival { ref branch, ref finding, ref disputed, mimic, lead, epochs, major_epochs } = rival;
        RivalV2 {
            branch: self.branch(branch),
            finding: finding.as_ref().map(FindingV2::save),
            disputed: disputed.iter().map(FindingV2::save).collect(),
            mimic,
            lead,
            epochs,
            major_epochs,
        }
    }
}

impl Loader<'_> {
    pub(super) fn rival(&self, stored: RivalV2) -> Checked<Rival> {
        require(!stored.disputed.is_empty(), "rival explanations")?;
        Ok(Rival {
            branch: self.branch(stored.branch)?,
            finding: stored.finding.map(|finding| self.finding(finding)).transpose()?,
            disputed: stored
                .disputed
                .into_iter()
                .map(|finding| self.finding(finding))
                .collect::<Checked<_>>()?,
            mimic: stored.mimic,
            lead: stored.lead,
            epochs: small_count(stored.epochs)?,
            major_epochs: small_count(stored.major_epochs)?,
        })
    }

    fn finding(&self, FindingV2 { id, is_jump, targets, onset, jump_sizes }: FindingV2) -> Checked<Finding> {
        Ok(Finding {
            id,
            cause: if is_jump { Cause::Jump } else { Cause::Bias },
            targets: SlipTargetV2::load_all(targets, self.schema())?,
            onset: onset.map(Into::into),
            jump_sizes: jump_sizes
                .into_iter()
                .map(|(name, value, sd)| SizeEstimate { name, value, sd })
                .collect(),
        })
    }
}
