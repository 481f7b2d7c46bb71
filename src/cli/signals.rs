//! SIGINT and SIGTERM.

use std::io;

/// As a shell reports a program that was interrupted.
const INTERRUPTED: i32 = 130;

/// Ready at the first signal. A second ends the process at once, as its output may be blocked.
pub fn stop() -> io::Result<impl Future<Output = ()>> {
    let (mut signals, (sender, first)) = (Signals::new()?, tokio::sync::oneshot::channel());
    tokio::spawn(async move {
        signals.next().await;
        let _ = sender.send(());
        tracing::info!("stopping; a second signal ends it at once");
        signals.next().await;
        std::process::exit(INTERRUPTED)
    });
    Ok(async { _ = first.await })
}

#[cfg(unix)]
struct Signals([tokio::signal::unix::Signal; 2]);

#[cfg(unix)]
impl Signals {
    fn new() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}

#[cfg(not(unix))]
struct Signals;

#[cfg(not(unix))]
impl Signals {
    fn new() -> io::Result<Self> {
        Ok(Self)
    }

    async fn next(&mut self) {
        let _ = tokio::signal::ctrl_c().await;
    }
}
