//! The `seqadj` program, as a user runs it. Sockets stay on loopback.

mod adjust;
mod browser;
mod commands;
mod daemon;
mod design;
mod manual;
mod monitoring;
mod navigation;
mod reports;
mod server;
mod sockets;
mod support;
mod web;
