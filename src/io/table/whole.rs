//! Reads an input that can only be a table.

use std::io::BufRead;

use super::{Context, Lines, Search, Table};
use crate::base::error::Error;
use crate::record::Input;

pub(crate) fn each_input(
    context: &Context,
    mut file: impl BufRead,
    mut take: impl FnMut(Input) -> Result<(), Error>,
) -> Result<(), Error> {
    let (mut lines, mut search, mut table) = (Lines::default(), Search::default(), None::<Table>);
    let (mut inputs, mut failure, mut has_ended) = (Vec::new(), None, false);
    while !has_ended {
        let mut read = |number: u64, line: Result<&[u8], String>| {
            let read = match (line, &mut table) {
                _ if failure.is_some() => return,
                (Ok(line), Some(table)) => table.read(context, line, number, &mut inputs),
                (Ok(line), None) => {
                    search.read(context, line, number, &mut inputs).map(|found| table = found)
                }
                (Err(cause), _) => Err(context.failure(Error::Input, number, cause)),
            };
            failure = read.err();
        };
        let mut bytes = file.fill_buf().map_err(|error| Error::io(&context.name, error))?;
        let length = bytes.len();
        has_ended = length == 0;
        let cut = if has_ended { lines.finish(&mut read) } else { lines.push(&mut bytes, &mut read) };
        let used = length - bytes.len();
        file.consume(used);
        inputs.drain(..).try_for_each(&mut take)?;
        failure
            .take()
            .map_or(cut.map_err(|cause| context.failure(Error::Input, lines.number(), cause)), Err)?;
    }
    table.ok_or_else(|| search.failure(context))?.finish(context, &mut inputs)?;
    inputs.into_iter().try_for_each(take)
}
