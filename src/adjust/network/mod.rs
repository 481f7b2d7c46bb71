//! A survey network, without the points that it does not determine.

mod problem;
mod remarks;
mod results;
mod selection;

use super::Options;
use super::iterate::Run;
use super::result::Adjustment;
use crate::error::Error;
use crate::network::{Net, Survey};
use selection::Selection;

/// If the adjusted coordinates change some sd by more than this share, it is all done once more.
const SDS_STAND: f64 = 1e-4;

pub(super) fn adjust(
    survey: &Survey,
    options: &Options,
    warnings: &mut Vec<String>,
) -> Result<Adjustment, Error> {
    let mut selection = Selection::new(survey, warnings);
    let (mut start, mut is_again) = (selection.locate(), false);
    loop {
        let sights = selection.sights();
        if sights.first().is_none_or(|&k| k >= survey.sights.len()) {
            return Err(selection.nothing_left());
        }
        let net = Net::new(survey, &start, sights);
        remarks::check_apart(&net)?;
        let mut run = Run::new(&net, net.start_state(), vec![true; net.sights.len()]);
        if selection.drop_loose(&net, &run.state) {
            continue;
        }
        let outcome = match run.adjust(options)? {
            Ok(outcome) => outcome,
            Err(singular) => {
                selection.drop_singular(&net, &run, &singular)?;
                continue;
            }
        };
        let adjusted = Vec::from_iter((0..start.len()).map(|point| net.place(&run.state, point)));
        let may_differ = !is_again && survey.sights.iter().any(|sight| sight.sd.is_none());
        if may_differ
            && outcome.analysis.covariance.solution.converged
            && net.sds_differ(&Net::new(survey, &adjusted, net.sights.clone())) > SDS_STAND
        {
            (start, is_again) = (adjusted, true);
            continue;
        }
        let mut adjustment = run.summarise(&outcome, options)?;
        results::add(&net, &run.state, &outcome.analysis, &mut adjustment);
        let datum = &outcome.analysis.covariance.solution.datum;
        adjustment.warnings.extend(remarks::remarks(&net, &run.state, datum, &adjustment));
        adjustment.undetermined = selection.finish(&net, datum);
        return Ok(adjustment);
    }
}
