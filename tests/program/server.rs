//! Helpers for tests that run `seqadj serve` or `seqadj worker` in the background, and wait for its output.
#![cfg(unix)]

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command};
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

/// The longest that a test waits for anything. Only a failing test reaches it.
pub const TEST_TIMEOUT: Duration = Duration::from_secs(60);

/// A running daemon. Dropping it kills the process with SIGKILL, which tests use to simulate a crash.
pub struct ServerProcess {
    pub child: Child,
    /// The lines of standard output.
    states: Receiver<String>,
    /// The lines of standard error.
    pub log: Receiver<String>,
}

/// Runs `produce` on a new thread, and returns a receiver of the items that it sends.
pub fn in_background<T: Send + 'static>(
    produce: impl FnOnce(&mut dyn FnMut(T)) + Send + 'static,
) -> Receiver<T> {
    let (sender, receiver) = channel();
    std::thread::spawn(move || produce(&mut |item| _ = sender.send(item)));
    receiver
}

/// Reads `pipe` on a new thread, and returns a receiver of its lines, each with its line end.
pub fn lines(pipe: impl Read + Send + 'static) -> Receiver<String> {
    in_background(|send| {
        BufReader::new(pipe).lines().map_while(Result::ok).for_each(|line| send(line + "\n"))
    })
}

/// Polls `attempt` until it returns a value, and fails the test after [`TEST_TIMEOUT`].
#[track_caller]
pub fn eventually<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(started.elapsed() < TEST_TIMEOUT, "timed out while waiting for a condition");
        std::thread::sleep(Duration::from_millis(10));
    }
}

impl ServerProcess {
    /// Starts the process, and collects both of its outputs.
    pub fn start(command: Command) -> Self {
        let mut server = Self::start_without_reading_stdout(command);
        server.states = lines(server.child.stdout.take().unwrap());
        server
    }

    /// Starts the process without reading its standard output, so that its writes block once the pipe is
    /// full.
    pub fn start_without_reading_stdout(mut command: Command) -> Self {
        let mut child = command.spawn().unwrap();
        Self { states: channel().1, log: lines(child.stderr.take().unwrap()), child }
    }

    /// Waits for the next log line that contains `text`, and returns what follows `text` in that line.
    #[track_caller]
    pub fn await_log(&self, text: &str) -> String {
        let mut skipped = String::new();
        loop {
            let line =
                self.log.recv_timeout(TEST_TIMEOUT).unwrap_or_else(|_| panic!("no {text:?} in:\n{skipped}"));
            match line.split_once(text) {
                Some((_, rest)) => return rest.trim().into(),
                None => skipped += &line,
            }
        }
    }

    /// Waits for the next `count` lines of standard output.
    pub fn await_states(&self, count: usize) -> String {
        (0..count).map(|_| self.states.recv_timeout(TEST_TIMEOUT).unwrap()).collect()
    }

    /// Sends the process a signal, named without its prefix, such as `TERM`.
    pub fn signal(&self, signal: &str) {
        Command::new("sh").args(["-c", &format!("kill -{signal} {}", self.child.id())]).status().unwrap();
    }

    /// Sends `signal`, asserts an orderly exit, and returns the standard output that has not been read yet.
    pub fn stop(mut self, signal: &str) -> String {
        self.signal(signal);
        self.await_log("model: ");
        assert!(self.child.wait().unwrap().success());
        self.states.iter().collect()
    }
}

impl Drop for ServerProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
