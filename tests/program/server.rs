//! A running `seqadj serve`.
#![cfg(unix)]

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command};
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Dropping it is a `kill -9`.
pub struct Server {
    pub child: Child,
    states: Receiver<String>,
    pub log: Receiver<String>,
}

pub fn in_background<T: Send + 'static>(
    items: impl FnOnce(&mut dyn FnMut(T)) + Send + 'static,
) -> Receiver<T> {
    let (sender, receiver) = channel();
    std::thread::spawn(move || items(&mut |item| _ = sender.send(item)));
    receiver
}

pub fn lines(pipe: impl Read + Send + 'static) -> Receiver<String> {
    in_background(|give| {
        BufReader::new(pipe).lines().map_while(Result::ok).for_each(|line| give(line + "\n"))
    })
}

#[track_caller]
pub fn eventually<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "it never came");
        std::thread::sleep(Duration::from_millis(10));
    }
}

impl Server {
    pub fn start(command: Command) -> Self {
        let mut server = Self::unread(command);
        server.states = lines(server.child.stdout.take().unwrap());
        server
    }

    /// Nobody reads its standard output.
    pub fn unread(mut command: Command) -> Self {
        let mut child = command.spawn().unwrap();
        Self { states: channel().1, log: lines(child.stderr.take().unwrap()), child }
    }

    /// The rest of the next line of the log that has `text`.
    #[track_caller]
    pub fn await_log(&self, text: &str) -> String {
        let mut passed = String::new();
        loop {
            let line =
                self.log.recv_timeout(PATIENCE).unwrap_or_else(|_| panic!("no {text:?} in:\n{passed}"));
            match line.split_once(text) {
                Some((_, rest)) => return rest.trim().into(),
                None => passed += &line,
            }
        }
    }

    pub fn await_states(&self, count: usize) -> String {
        (0..count).map(|_| self.states.recv_timeout(PATIENCE).unwrap()).collect()
    }

    pub fn signal(&self, signal: &str) {
        Command::new("sh").args(["-c", &format!("kill -{signal} {}", self.child.id())]).status().unwrap();
    }

    /// The states that were not taken yet.
    pub fn stop(mut self, signal: &str) -> String {
        self.signal(signal);
        self.await_log("model: ");
        assert!(self.child.wait().unwrap().success());
        self.states.iter().collect()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
