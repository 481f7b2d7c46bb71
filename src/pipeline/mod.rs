//! Asynchronous input on tokio, and estimation on several cores.
//!
//! ```text
//! Source → one task for each file or connection → Decoder → bounded queue → Feed → Engine or ParallelEngine
//! ```
//!
//! A [`Feed`] either replays logs, merged by time, or reads live sources and passes their rows on as they arrive.
//! Its queue is bounded, so a slow consumer slows down the senders and memory does not grow.

mod blocking_file;
mod connection;
mod context;
mod datagram_framing;
mod drain;
mod feed;
pub(crate) mod limiter;
pub(crate) mod memory;
mod parallel;
pub(crate) mod quota;
mod reconnect;
mod replay;
mod replayed_log;
mod reversal;
pub(crate) mod source;
mod spans;
mod tail;
pub(crate) mod tcp;
pub(crate) mod thread_pool;
mod udp;

pub use feed::{Feed, FeedBuilder};
pub use parallel::ParallelEngine;
pub use source::Source;
