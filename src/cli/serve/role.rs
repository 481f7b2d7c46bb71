//! Which settings are not for a gateway, or not for a worker. They may share a file, but such a flag is a mistake.

use clap::Arg;

use super::Serve;
use crate::Error;
use crate::cli::nats::Nats;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Role {
    #[default]
    Alone,
    Gateway,
    Worker,
}

/// Clears these settings, and gives their names, each with whether it was set.
macro_rules! cleared {
    ($serve:ident: $($value:ident)*; $($list:ident)*; $($switch:ident)*) => {
        vec![
            $((stringify!($value), $serve.$value.take().is_some()),)*
            $((stringify!($list), !std::mem::take(&mut $serve.$list).is_empty()),)*
            $((stringify!($switch), std::mem::take(&mut $serve.$switch)),)*
        ]
    };
}

impl Role {
    pub(super) fn of(is_worker: bool, nats: &Nats) -> Result<Self, Error> {
        match (is_worker, &nats.url) {
            (true, None) => Err(Error::input("a worker needs its broker; give --nats URL".into())),
            (true, _) => Ok(Self::Worker),
            (false, None) => Ok(Self::Alone),
            (false, _) => Ok(Self::Gateway),
        }
    }

    pub(super) fn drop_foreign(self, serve: &mut Serve) -> Vec<(&'static str, bool)> {
        match self {
            Self::Alone => Vec::new(),
            Self::Worker => cleared!(serve: data; listen connect serial follow;),
            Self::Gateway => cleared! {
                serve: reorder data keep max_size rejection_rate rejection_epochs calm_epochs webhook format rate track;
                publish;
                no_adapt restart_changed
            },
        }
    }

    pub(super) fn refuse_foreign(self, flags: &mut Serve) -> Result<(), Error> {
        let Some((flag, _)) = self.drop_foreign(flags).into_iter().find(|flag| flag.1) else { return Ok(()) };
        let why = match self {
            _ if flag == "data" => "with --nats all is stored in the broker",
            Self::Worker => {
                "a worker reads only from the broker; give it to a gateway, which is `serve --nats`"
            }
            _ => "with --nats, `serve` only passes rows on; give it to `seqadj worker`",
        };
        Err(Error::input(format!("--{} does not apply: {why}", flag.replace('_', "-"))))
    }
}

pub fn hide_from_worker(flag: Arg) -> Arg {
    let is_foreign = Role::Worker.drop_foreign(&mut Serve::default()).iter().any(|it| flag.get_id() == it.0);
    flag.hide(is_foreign)
}
