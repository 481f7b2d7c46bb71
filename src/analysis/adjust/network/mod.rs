//! A survey network, without the points that it does not determine.

mod problem;
mod remarks;
mod results;
mod selection;

use super::AdjustOptions;
use super::gauss_newton::AdjustmentRun;
use super::result::{AdjustedObservation, Adjustment};
use super::snooping::RunOutcome;
use crate::base::error::Error;
use crate::models::network::{BatchNetwork, Survey};
pub(crate) use results::with_unused;
pub(crate) use selection::Selection;

/// If the adjusted coordinates change some sd by more than this share, it is all done once more.
const SDS_STAND: f64 = 1e-4;

pub(super) fn adjust(
    survey: &Survey,
    options: &AdjustOptions,
    warnings: &mut Vec<String>,
) -> Result<Adjustment, Error> {
    let mut selection = Selection::new(survey, warnings);
    let (mut start, mut is_again) = (selection.locate(), false);
    loop {
        let net = selection.net(&start)?;
        let mut run = AdjustmentRun::new(&net, net.start_state(), vec![true; net.indices.len()]);
        let outcome = match run.adjust(options)? {
            RunOutcome::Adjusted(outcome) => outcome,
            RunOutcome::Singular(singular) => {
                selection.drop_singular(&net, &run, &singular)?;
                continue;
            }
        };
        let adjusted = Vec::from_iter((0..start.len()).map(|point| net.model.pose(&run.state, point)));
        let may_differ = !is_again && survey.observations.iter().any(|sight| sight.sd.is_none());
        if may_differ
            && outcome.analysis.covariance.solution.converged
            && net.max_relative_sd_change(&BatchNetwork::new(survey, &adjusted, net.indices.clone()))
                > SDS_STAND
        {
            (start, is_again) = (adjusted, true);
            continue;
        }
        let mut adjustment = run.summarise(&outcome, options)?;
        adjustment.observations.append(&mut adjustment.constraints);
        (adjustment.observations, adjustment.constraints) =
            with_unused(&net, adjustment.observations, AdjustedObservation::unused);
        adjustment.warnings.extend(remarks::on_fit(&net, &run.state, &outcome.analysis, &adjustment));
        return Ok(adjustment.with_values(selection.values(&net, &run.state, &outcome.analysis)));
    }
}
