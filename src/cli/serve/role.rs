//! Decides whether the daemon is standalone, a gateway or a worker, and which settings do not apply to it.
//!
//! Gateways and workers may share one settings file, so a key that does not apply is ignored. A flag that
//! does not apply is an error.

use clap::Arg;

use super::ServeSettings;
use crate::Error;
use crate::cli::nats::NatsArgs;

/// The part that a daemon plays.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum ServeRole {
    /// `serve` without a broker: receives rows, estimates, and stores the results.
    #[default]
    Standalone,
    /// `serve --nats`: receives rows and forwards them to the broker.
    Gateway,
    /// `worker`: estimates from the rows in the broker.
    Worker,
}

/// Resets the named settings, and lists each name with whether the setting was set. The three groups of names
/// are options, lists and switches.
macro_rules! clear_settings {
    ($serve:ident: $($value:ident)*; $($list:ident)*; $($switch:ident)*) => {
        vec![
            $((stringify!($value), $serve.$value.take().is_some()),)*
            $((stringify!($list), !std::mem::take(&mut $serve.$list).is_empty()),)*
            $((stringify!($switch), std::mem::take(&mut $serve.$switch)),)*
        ]
    };
}

impl ServeRole {
    pub(super) fn of(is_worker: bool, nats: &NatsArgs) -> Result<Self, Error> {
        match (is_worker, &nats.url) {
            (true, None) => Err(Error::input("a worker needs its broker; give --nats URL".into())),
            (true, _) => Ok(Self::Worker),
            (false, None) => Ok(Self::Standalone),
            (false, _) => Ok(Self::Gateway),
        }
    }

    /// Resets the settings that do not apply to this role. Returns each one's name and whether it was set.
    pub(super) fn clear_inapplicable(self, serve: &mut ServeSettings) -> Vec<(&'static str, bool)> {
        match self {
            Self::Standalone => Vec::new(),
            Self::Worker => clear_settings!(serve: data; listen connect serial follow;),
            Self::Gateway => clear_settings! {
                serve: reorder data keep max_size rejection_rate rejection_epochs calm_epochs webhook format rate track;
                publish;
                no_adapt restart_changed
            },
        }
    }

    /// Fails, with the reason, if one of `flags` does not apply to this role.
    pub(super) fn reject_inapplicable(self, flags: &mut ServeSettings) -> Result<(), Error> {
        let Some((flag, _)) = self.clear_inapplicable(flags).into_iter().find(|&(_, was_set)| was_set) else {
            return Ok(());
        };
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

/// Hides `flag` from `worker --help` if it does not apply to a worker.
pub fn hide_from_worker(flag: Arg) -> Arg {
    let is_inapplicable = ServeRole::Worker
        .clear_inapplicable(&mut ServeSettings::default())
        .iter()
        .any(|&(name, _)| flag.get_id() == name);
    flag.hide(is_inapplicable)
}
