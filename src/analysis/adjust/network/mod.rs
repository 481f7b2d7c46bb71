//! The least-squares adjustment of a survey network.
//!
//! This module drives the general adjustment for a [`Survey`]. It finds approximate coordinates, leaves
//! out the points that the observations do not determine, adjusts the rest, and adds coordinates,
//! orientations and error ellipses to the result.

mod diagnostics;
mod problem;
mod results;
mod selection;

use super::AdjustOptions;
use super::gauss_newton::AdjustmentRun;
use super::result::{AdjustedObservation, Adjustment};
use super::snooping::RunOutcome;
use crate::base::error::Error;
use crate::models::network::{BatchNetwork, Survey};
pub(crate) use results::with_unused;
pub(crate) use selection::ObservationSelection;

/// Standard deviations from the instrument accuracy depend on the start coordinates. The adjustment is
/// repeated once if the adjusted coordinates change one of them by more than this fraction. The value is a
/// judgement: a smaller change does not show in the printed digits.
const MAX_RELATIVE_SD_CHANGE: f64 = 1e-4;

/// Adjusts a survey. Warnings about observations and points that are left out are added to `warnings`.
pub(super) fn adjust(
    survey: &Survey,
    options: &AdjustOptions,
    warnings: &mut Vec<String>,
) -> Result<Adjustment, Error> {
    let mut selection = ObservationSelection::new(survey, warnings);
    let mut start = selection.approximate_coordinates();
    let mut may_reweight = survey.observations.iter().any(|observation| observation.sd.is_none());
    loop {
        let network = selection.network(&start)?;
        let mut run = AdjustmentRun::new(&network, network.start_state(), vec![true; network.indices.len()]);
        let outcome = match run.adjust(options)? {
            RunOutcome::Adjusted(outcome) => outcome,
            RunOutcome::Singular(singular) => {
                selection.drop_singular(&network, &run, &singular)?;
                continue;
            }
        };
        if may_reweight && outcome.analysis.covariance.solution.converged {
            let adjusted =
                Vec::from_iter((0..start.len()).map(|point| network.model.pose(&run.state, point)));
            let sd_change = network.max_relative_sd_change(&BatchNetwork::new(
                survey,
                &adjusted,
                network.indices.clone(),
            ));
            if sd_change > MAX_RELATIVE_SD_CHANGE {
                start = adjusted;
                may_reweight = false;
                continue;
            }
        }
        let mut adjustment = run.summarise(&outcome, options)?;
        adjustment.observations.append(&mut adjustment.constraints);
        (adjustment.observations, adjustment.constraints) =
            with_unused(&network, adjustment.observations, AdjustedObservation::unused);
        let fit_warnings = diagnostics::fit_warnings(&network, &run.state, &outcome.analysis, &adjustment);
        adjustment.warnings.extend(fit_warnings);
        return Ok(adjustment.with_values(selection.into_results(&network, &run.state, &outcome.analysis)));
    }
}
