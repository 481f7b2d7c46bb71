//! Gateways and workers on NATS JetStream. `docs/workers.md` says what is promised.
//!
//! Each partition has three of the broker's streams: its input, its journal and its results. The last two
//! are written only at a position that the writer names, which is what shuts a stalled worker out.

mod alarms;
mod aside;
mod broker;
mod cluster;
mod commit;
mod gateway;
mod health;
mod intake;
mod journal;
mod leases;
mod message;
mod node;
mod partition;
mod parts;
mod publisher;
mod pull;
mod replica;
mod results;
mod streams;
mod tenure;

pub use broker::Broker;
pub(super) use gateway::Gateway;
pub(super) use node::{Node, Terms};
pub use publisher::Publisher;

/// The inputs in one published message, and in one commit. An engine knows repeats by as many rows.
pub(super) const MAX_INPUTS: usize = 2048;
