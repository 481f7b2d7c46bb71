//! Runs a `nats-server` with JetStream on loopback, with its store in a test's folder.

use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

/// A broker process. Dropping it kills the process with SIGKILL.
pub struct NatsServer {
    child: Option<Child>,
    command: Command,
    pub port: u16,
    log: std::path::PathBuf,
}

impl NatsServer {
    /// Starts a broker on a free port. `settings` are extra lines for its configuration file.
    pub fn start(folder: &Path, settings: &str) -> Self {
        std::fs::write(folder.join("nats.conf"), format!("server_name: test\n{settings}\n")).unwrap();
        // Debian installs the server in /usr/sbin, which is only on root's PATH.
        let program = Some("/usr/sbin/nats-server").filter(|path| Path::new(path).exists());
        let mut command = Command::new(program.unwrap_or("nats-server"));
        command.args("-js -a 127.0.0.1 -sd store -c nats.conf -l nats.log -p -1".split(' '));
        command.current_dir(folder).stdin(Stdio::null());
        let mut server = Self { child: None, command, port: 0, log: folder.join("nats.log") };
        server.restart();
        // A restart must reuse the port. The last `-p` wins.
        server.command.args(["-p", &server.port.to_string()]);
        server
    }

    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }

    /// Returns the process id, or 0 if the broker is not running.
    pub fn id(&self) -> u32 {
        self.child.as_ref().map_or(0, Child::id)
    }

    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    /// Kills the broker if it is running, starts it with the same store, and waits until it is ready.
    pub fn restart(&mut self) {
        self.kill();
        let _ = std::fs::remove_file(&self.log);
        let started = Instant::now();
        self.child = Some(self.command.spawn().expect("nats-server must be installed"));
        loop {
            let log = std::fs::read_to_string(&self.log).unwrap_or_default();
            if let Some((_, rest)) =
                log.split_once("client connections on 127.0.0.1:").filter(|_| log.contains("is ready"))
            {
                self.port = rest.lines().next().unwrap().parse().unwrap();
                return;
            }
            assert!(started.elapsed() < Duration::from_secs(60), "the broker does not start:\n{log}");
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

impl Drop for NatsServer {
    fn drop(&mut self) {
        self.kill();
    }
}
