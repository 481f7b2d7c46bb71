//! Turns SIGINT and SIGTERM into a future that tells the daemon to shut down.

use std::io;

/// The exit status that shells report for a program ended by SIGINT: 128 + 2.
const EXIT_INTERRUPTED: i32 = 130;

/// Installs the handlers, and returns a future that completes at the first signal. A second signal ends the
/// process at once, because an orderly shutdown can hang on blocked output.
pub fn stop() -> io::Result<impl Future<Output = ()>> {
    let mut signals = StopSignals::new()?;
    let (sender, first) = tokio::sync::oneshot::channel();
    tokio::spawn(async move {
        signals.next().await;
        let _ = sender.send(());
        tracing::info!("stopping; a second signal ends it at once");
        signals.next().await;
        std::process::exit(EXIT_INTERRUPTED)
    });
    Ok(async { _ = first.await })
}

/// Listeners for SIGINT and SIGTERM.
#[cfg(unix)]
struct StopSignals([tokio::signal::unix::Signal; 2]);

#[cfg(unix)]
impl StopSignals {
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

/// A listener for Ctrl-C, on systems without Unix signals.
#[cfg(not(unix))]
struct StopSignals;

#[cfg(not(unix))]
impl StopSignals {
    fn new() -> io::Result<Self> {
        Ok(Self)
    }

    async fn next(&mut self) {
        let _ = tokio::signal::ctrl_c().await;
    }
}
