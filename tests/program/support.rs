use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

pub const CART: &str = include_str!("../../examples/data/cart.csv");

pub const LEVEL: &str = "kind = 'formula'
equations = ['y = x']
parameters.x = { dynamics = 'random-walk', noise = 0.01 }
observed.y.sd = 0.1
";

/// A log for that model, with a ripple on the `level` at each time.
pub fn readings(times: std::ops::Range<usize>, level: impl Fn(usize) -> f64) -> String {
    let row = |time: usize| format!("{time},{:.4}\n", level(time) + 0.1 * (time as f64 * 2.1).sin());
    ["time,y\n".into()].into_iter().chain(times.map(row)).collect()
}

/// A folder to work in, with the examples' models and data.
pub struct Folder(TempDir);

pub struct Outcome {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Folder {
    pub fn new() -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        folder.copy_examples(|_| "");
        folder
    }

    /// Copies the examples again, in their own folders.
    pub fn add_examples(&self) {
        self.copy_examples(|own| own);
    }

    fn copy_examples(&self, place: fn(&str) -> &str) {
        for name in ["examples/data", "examples/adjust", "examples/design"] {
            let target = self.path(place(name));
            std::fs::create_dir_all(&target).unwrap();
            for file in std::fs::read_dir(format!("{}/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap().flatten()
            {
                std::fs::copy(file.path(), target.join(file.file_name())).unwrap();
            }
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, text: &str) {
        std::fs::write(self.path(name), text).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_seqadj"));
        command.args(arguments.split_whitespace()).current_dir(self.0.path());
        command.env_remove("SEQADJ_TOKEN").env_remove("SEQADJ_WEBHOOK");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn pipe(&self, input: &str, arguments: &str) -> Outcome {
        let mut child = self.command(arguments).spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        let output = std::thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(input.as_bytes()));
            child.wait_with_output().unwrap()
        });
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Outcome { status: output.status.code().unwrap(), stdout, stderr }
    }

    pub fn run(&self, arguments: &str) -> Outcome {
        self.pipe("", arguments)
    }

    /// A run that must stop with an error that has `cause`, and print nothing else.
    #[track_caller]
    pub fn assert_refused(&self, arguments: &str, cause: &str) {
        let outcome = self.run(arguments);
        assert_eq!((outcome.status, &*outcome.stdout), (2, ""), "{arguments}");
        assert_has(&outcome.stderr, cause);
    }

    /// The standard output of a run that must succeed.
    #[track_caller]
    pub fn output(&self, arguments: &str) -> String {
        let outcome = self.run(arguments);
        assert_eq!(outcome.status, 0, "{}{}", outcome.stdout, outcome.stderr);
        outcome.stdout
    }
}

pub fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}
