//! Runs the daemon on several machines, as gateways and workers connected by NATS JetStream.
//!
//! Gateways publish rows. Each data stream is hashed to a *partition*, and each partition is processed by the
//! one worker that holds its lease. A partition has three JetStream streams: its *input*, its *journal* of
//! commits, and its *results*.
//!
//! A worker commits to the journal, then publishes the results, and then acknowledges the input (see
//! `partition`). Every write to the journal or the results states the sequence number that it must follow, so
//! a stalled worker that has been replaced can neither commit nor publish anything twice. `docs/workers.md`
//! lists the guarantees.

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

/// The maximum number of inputs in one published message and in one commit. A worker's engines detect
/// duplicates among this many recent rows.
pub(super) const MAX_INPUTS: usize = 2048;
