//! Tests of the `seqadj` program, which run its binary as a user would. All sockets are on loopback.
//!
//! `support`, `server` and `web` hold the shared helpers. Tests that need Chromium are ignored by default.

mod adjust;
mod browser;
mod commands;
mod daemon;
mod design;
mod fix_forms;
mod manual;
mod memory;
mod monitoring;
mod navigation;
mod outages;
mod output_files;
mod reference;
mod replay_flags;
mod reports;
mod server;
mod sockets;
mod support;
mod web;
