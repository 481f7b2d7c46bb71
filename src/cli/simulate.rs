//! `simulate`.

use std::io::{self, Write};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use super::args::Simulate;
use super::inputs;
use super::output::SideFile;
use super::spool::Spool;
use crate::{Error, Fault, RowTable, Sample, Scenario, Time};

pub fn run(args: Simulate) -> Result<(), Error> {
    let setup = inputs::setup(&args.model)?;
    let faults = faults(&args);
    let (epochs, step) = if setup.is_inertial() { (30_000, 0.01) } else { (1000, 1.0) };
    let scenario = Scenario::new(args.start, args.step.unwrap_or(step)).fix_step(args.fix_step);
    let scenario = faults.iter().cloned().fold(scenario, Scenario::fault);
    let scenario =
        args.set.iter().fold(scenario, |scenario, (name, values)| scenario.column(name, values.clone()));
    let mut simulator = scenario.simulate(&setup).map_err(|error| {
        Error::input(format!(
            "{error}\n`seqadj simulate --help` tells how to give columns (--set) and faults."
        ))
    })?;
    let open = |path| SideFile::open("--truth", path, false, std::slice::from_ref(&args.model));
    let mut truth = args.truth.as_deref().map(open).transpose()?;
    let mut random = Xoshiro256PlusPlus::seed_from_u64(args.seed);
    let (mut table, mut out, mut end) = (RowTable::new(false), Spool::start()?, args.start);
    for epoch in 0..args.epochs.unwrap_or(epochs) {
        let sample = simulator.next(|| random.sample(StandardNormal))?;
        sample.row.iter().try_for_each(|row| out.add(|draft| table.append(row, draft)))?;
        truth.iter_mut().try_for_each(|truth| truth.write(|file| write_truth(&sample, epoch == 0, file)))?;
        end = sample.time;
    }
    for fault in faults.iter().filter(|fault| fault.time().since(end) > Some(0.0)) {
        tracing::warn!("the log ends at {end}, before the fault at {}; give more --epochs", fault.time());
    }
    truth.iter_mut().try_for_each(|truth| truth.write(Write::flush))?;
    out.finish()
}

fn faults(args: &Simulate) -> Vec<Fault> {
    type Make = fn(String, f64, Time) -> Fault;
    let kinds: [(_, Make); 4] = [
        (&args.outlier, |id, size, time| Fault::Outlier { id, size, time }),
        (&args.slip, |id, size, time| Fault::Slip { id, size, time }),
        (&args.bias, |id, size, time| Fault::Bias { id, size, time }),
        (&args.drift, |id, rate, time| Fault::Drift { id, rate, time }),
    ];
    let sized = kinds
        .into_iter()
        .flat_map(|(list, make)| list.iter().cloned().map(move |(id, size, time)| make(id, size, time)));
    let gaps = args.gap.iter().map(|&(time, end)| Fault::Gap { time, end });
    sized.chain(gaps).chain(args.outage.iter().map(|&(time, end)| Fault::Outage { time, end })).collect()
}

/// The names are a model file's, so they need no quotes.
fn write_truth(sample: &Sample, with_header: bool, out: &mut impl Write) -> io::Result<()> {
    if with_header {
        writeln!(out, "time,{}", Vec::from_iter(sample.truth.iter().map(|(name, _)| &**name)).join(","))?;
    }
    write!(out, "{}", sample.time)?;
    sample.truth.iter().try_for_each(|(_, value)| write!(out, ",{value:?}"))?;
    writeln!(out)
}
