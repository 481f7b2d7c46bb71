//! The command `adjust`: reads all observations, adjusts them in one batch, and writes the result.

use super::args::AdjustArgs;
use super::batch::{self, BatchReader, GamaFile, TableContent};
use super::inputs;
use super::output::OutputFile;
use super::report;
use crate::{Adjuster, Adjustment, Error, Setup};

/// Runs `seqadj adjust`, and returns whether the adjustment converged.
pub fn run(args: &AdjustArgs) -> Result<bool, Error> {
    let AdjustArgs { batch, logs, .. } = args;
    let setup = batch.model.as_deref().map_or_else(|| Setup::preset("static"), inputs::load_setup)?;
    let mut reader = BatchReader::new(batch, logs);
    let mut adjustment = solve(args, &setup, &mut reader).inspect_err(|_| batch::warn(&reader.warnings))?;
    adjustment.warnings.splice(..0, reader.warnings);
    batch::warn(&adjustment.warnings);
    let mut in_use = inputs::files_in_use(batch.model.as_deref(), &setup, Some(logs));
    if let Some(path) = args.points.as_deref().filter(|_| adjustment.converged) {
        let text = adjustment.points_file().ok_or_else(|| Error::input("--points needs a network".into()))?;
        OutputFile::open("--points", path, false, &in_use)?.write_and_flush(&text)?;
        in_use.push(path.into());
    }
    report::write(batch.report.as_deref(), &in_use, || {
        adjustment.page(&report::title(batch.model.as_deref(), logs))
    })?;
    let printed = batch::print(batch, &adjustment);
    // A broken pipe ends the program with status 0, so it must not hide a failure to converge.
    if adjustment.converged { printed.map(|()| true) } else { Ok(false) }
}

/// Reads the inputs into an adjuster, applies the flags, and solves.
fn solve(args: &AdjustArgs, setup: &Setup, reader: &mut BatchReader<'_>) -> Result<Adjustment, Error> {
    let mut adjuster = Adjuster::new(setup);
    if let Some(GamaFile { name, bytes }) =
        reader.read(setup, TableContent::Observations, &mut |row| adjuster.push(row))?
    {
        adjuster = Adjuster::from_gama(&name, &bytes)?;
    }
    adjuster
        .with_tests(args.batch.alpha, args.batch.power)?
        .with_snooping(args.snoop)
        .with_reweighting(args.reweight)
        .with_unknown_variance(args.unknown_variance)
        .with_all_groups(args.batch.all)
        .solve()
}
