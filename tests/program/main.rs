//! The `seqadj` program, as a user runs it. Sockets stay on loopback.

mod adjust;
mod browser;
mod commands;
mod design;
mod monitoring;
mod navigation;
mod reports;
mod sockets;
mod support;
