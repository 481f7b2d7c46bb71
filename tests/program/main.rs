//! The `seqadj` program, as a user runs it. Sockets stay on loopback.

mod adjust;
mod commands;
mod monitoring;
mod navigation;
mod sockets;
mod support;
