//! The command `simulate`: prints a synthetic log for a model, with seeded noise and the requested faults.

use std::io::{self, Write};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use super::args::SimulateArgs;
use super::files_in_use::FilesInUse;
use super::flag_values::{ColumnValues, FaultArg};
use super::inputs;
use super::output_file::OutputFile;
use super::stdout_writer::StdoutWriter;
use crate::base::error::quoted;
use crate::model::ColumnRole;
use crate::{Error, Fault, RowTable, Sample, Scenario, Setup, Time};

/// Runs `seqadj simulate`.
pub fn run(args: SimulateArgs) -> Result<(), Error> {
    let setup = inputs::load_setup(&args.model)?;
    let faults = faults(&args);
    let (epochs, step) = if setup.has_control_input() { (30_000, 0.01) } else { (1000, 1.0) };
    let scenario = Scenario::new(args.start, args.step.unwrap_or(step)).fix_step(args.fix_step);
    let scenario = faults.iter().cloned().fold(scenario, Scenario::fault);
    let scenario =
        args.set.iter().try_fold(scenario, |scenario, column| with_column(scenario, column, &setup))?;
    let mut simulator = scenario.simulate(&setup).map_err(|error| {
        Error::input(format!(
            "{error}\n`seqadj simulate --help` tells how to give columns (--set) and faults."
        ))
    })?;
    let mut files = FilesInUse::new(&inputs::files_in_use(Some(&args.model), &setup, None), true)?;
    let mut truth = files.open_optional("--truth", args.truth.as_deref())?;
    let mut random = Xoshiro256PlusPlus::seed_from_u64(args.seed);
    let mut table = RowTable::new(false);
    let mut out = StdoutWriter::default();
    out.outlives_reader = truth.is_some();
    let mut end = args.start;
    for epoch in 0..args.epochs.unwrap_or(epochs) {
        let sample = simulator.next(|| random.sample(StandardNormal))?;
        if let Some(row) = &sample.row {
            out.add(|buffer| table.append(row, buffer))?;
        }
        if let Some(truth) = &mut truth {
            truth.write(|file| write_truth(&sample, epoch == 0, file))?;
        }
        end = sample.time;
    }
    for fault in faults.iter().filter(|fault| fault.time().since(end) > Some(0.0)) {
        tracing::warn!("the log ends at {end}, before the fault at {}; give more --epochs", fault.time());
    }
    out.flush()?;
    truth.map_or(Ok(()), OutputFile::commit)
}

/// Adds the cells of one `--set` to the scenario, as labels or as numbers, according to the model's column.
fn with_column(
    scenario: Scenario,
    ColumnValues { name, cells }: &ColumnValues,
    setup: &Setup,
) -> Result<Scenario, Error> {
    if setup.columns().iter().any(|column| column.name() == name && column.role == ColumnRole::Label) {
        return Ok(scenario.labels(name, cells));
    }
    let number = |cell: &String| {
        cell.parse().map_err(|_| {
            Error::input(format!(
                "--set {name}: {} is not a number, and the column holds no labels",
                quoted(cell)
            ))
        })
    };
    Ok(scenario.column(name, cells.iter().map(number).collect::<Result<Vec<f64>, _>>()?))
}

/// Collects the faults that the flags request.
fn faults(args: &SimulateArgs) -> Vec<Fault> {
    let mut faults = Vec::new();
    let mut add = |list: &[FaultArg], make: fn(String, f64, Time) -> Fault| {
        faults.extend(list.iter().map(|fault| make(fault.name.clone(), fault.size, fault.time)));
    };
    add(&args.outlier, |id, size, time| Fault::Outlier { id, size, time });
    add(&args.slip, |id, size, time| Fault::Slip { id, size, time });
    add(&args.bias, |id, size, time| Fault::Bias { id, size, time });
    add(&args.drift, |id, rate, time| Fault::Drift { id, rate, time });
    faults.extend(args.gap.iter().map(|range| Fault::Gap { time: range.start, end: range.end }));
    faults.extend(args.outage.iter().map(|range| Fault::Outage { time: range.start, end: range.end }));
    faults
}

/// Writes the true state of `sample` as a CSV row. The names come from a model file, so they need no quoting.
fn write_truth(sample: &Sample, with_header: bool, out: &mut impl Write) -> io::Result<()> {
    if with_header {
        writeln!(out, "time,{}", Vec::from_iter(sample.truth.iter().map(|(name, _)| &**name)).join(","))?;
    }
    write!(out, "{}", sample.time)?;
    sample.truth.iter().try_for_each(|(_, value)| write!(out, ",{value:?}"))?;
    writeln!(out)
}
