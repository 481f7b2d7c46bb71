//! The `seqadj` program, as a user runs it. Sockets stay on loopback.

mod commands;
mod sockets;
mod support;
