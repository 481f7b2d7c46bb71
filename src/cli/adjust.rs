//! `adjust`.

use super::args::Adjust;
use super::inputs;
use super::output::SideFile;
use super::report;
use super::whole::{self, Reader};
use crate::{Adjuster, Adjustment, Error, Setup};

/// Returns whether it converged.
pub fn run(args: &Adjust) -> Result<bool, Error> {
    let Adjust { whole, logs, .. } = args;
    let setup = whole.model.as_deref().map_or_else(|| Setup::preset("static"), inputs::setup)?;
    let mut reader = Reader::new(whole, logs);
    let mut adjustment = solve(args, &setup, &mut reader).inspect_err(|_| whole::warn(&reader.warnings))?;
    adjustment.warnings.splice(..0, reader.warnings);
    whole::warn(&adjustment.warnings);
    let mut in_use = inputs::in_use(whole.model.as_deref(), &setup, Some(logs));
    if let Some(path) = args.points.as_deref().filter(|_| adjustment.converged) {
        let text = adjustment.points_file().ok_or_else(|| Error::input("--points needs a network".into()))?;
        SideFile::open("--points", path, false, &in_use)?.write_whole(&text)?;
        in_use.push(path.into());
    }
    report::write(whole.report.as_deref(), &in_use, || {
        adjustment.page(&report::title(whole.model.as_deref(), logs))
    })?;
    // A reader that has left must not turn a failure into exit status 0.
    whole::print(whole, &adjustment)
        .or_else(|error| if adjustment.converged { Err(error) } else { Ok(()) })?;
    Ok(adjustment.converged)
}

fn solve(args: &Adjust, setup: &Setup, reader: &mut Reader<'_>) -> Result<Adjustment, Error> {
    let mut adjuster = Adjuster::new(setup);
    if let Some((name, bytes)) = reader.read((setup, false), &mut |row| adjuster.push(row))? {
        adjuster = Adjuster::from_gama(&name, &bytes)?;
    }
    let set = adjuster
        .with_tests(args.whole.alpha, args.whole.power)?
        .with_snooping(args.snoop)
        .with_reweighting(args.reweight);
    set.with_unknown_variance(args.unknown_variance).with_all_groups(args.whole.all).solve()
}
