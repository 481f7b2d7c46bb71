//! `tune`.

use super::args::Tune;
use super::{output, summary};
use crate::{Error, Tuner};

pub async fn run(Tune { estimation, logs, hold, epochs }: Tune) -> Result<(), Error> {
    if estimation.no_adapt {
        return Err(Error::input("tune always leaves outliers out, and takes no --no-adapt".into()));
    }
    let tuner = Tuner::new(&estimation.setup()?)?.with_epochs(epochs);
    let tuner = hold.iter().try_fold(tuner, |tuner, name| tuner.hold(name))?;
    let engine = estimation.run(&tuner.setup(), &logs, &mut (), false).await?;
    if engine.summaries().any(|(_, summary)| summary.epochs > epochs as u64) {
        tracing::warn!("only the first {epochs} epochs are used; --epochs changes that");
    }
    let tuning = tuner.tune(&engine)?;
    summary::tell(format_args!("model: {}\n{tuning}", estimation.describe()));
    output::print(&tuning.text)
}
