//! Gateways and workers on NATS JetStream. `docs/workers.md` says what is promised.
//!
//! Each partition has three of the broker's streams: its input, its journal and its results. The last two
//! are written only at a position that the writer names, which is what shuts a stalled worker out.

mod alarms;
mod broker;
mod cluster;
mod commit;
mod dead_letter;
mod gateway;
mod health;
mod input;
mod journal;
mod journal_state;
mod leases;
mod message;
mod partition;
mod partition_task;
mod parts;
mod publisher;
mod pull;
mod results;
mod streams;
mod worker;

pub use broker::Broker;
pub(super) use gateway::Gateway;
pub use publisher::Publisher;
pub(super) use worker::{BrokerWorker, WorkerSettings};

/// The inputs in one published message, and in one commit. An engine knows repeats by as many rows.
pub(super) const MAX_INPUTS: usize = 2048;
