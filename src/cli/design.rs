//! `design`.

use super::args::Design;
use super::inputs;
use super::report;
use super::whole::{self, Reader};
use crate::{Designer, Error, Setup};

pub fn run(args: &Design) -> Result<(), Error> {
    let Design { whole, logs, .. } = args;
    let read = |model| inputs::setup_by(model, |path| Setup::from_file_for_design(path));
    let setup = whole.model.as_deref().map_or_else(|| Setup::preset("static"), read)?;
    let mut reader = Reader::new(whole, logs);
    let mut design = solve(args, &setup, &mut reader).inspect_err(|_| whole::warn(&reader.warnings))?;
    design.warnings.splice(..0, reader.warnings);
    whole::warn(&design.warnings);
    let in_use = inputs::in_use(whole.model.as_deref(), &setup, Some(logs));
    report::write(whole.report.as_deref(), &in_use, || {
        design.page(&report::title(whole.model.as_deref(), logs))
    })?;
    whole::print(whole, &design)
}

fn solve(args: &Design, setup: &Setup, reader: &mut Reader<'_>) -> Result<crate::Design, Error> {
    let mut designer = Designer::new(setup);
    match reader.read((setup, true), &mut |row| designer.push(row))? {
        Some((name, bytes)) => designer = Designer::from_gama(&name, &bytes)?,
        None if reader.rows == 0 && !args.logs.inputs.is_empty() => {
            return Err(Error::input("the plan has no usable row".into()));
        }
        None => {}
    }
    designer = args.sensitivity.iter().fold(designer, |designer, point| designer.with_sensitivity(point));
    designer = args.rate.into_iter().try_fold(designer, Designer::with_rate)?;
    designer = args.duration.into_iter().try_fold(designer, Designer::with_duration)?;
    designer.with_tests(args.whole.alpha, args.whole.power)?.with_all_groups(args.whole.all).solve()
}
