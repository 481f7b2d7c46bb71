//! Runs the commands that the README, the tutorial and the recipes show, and checks the examples in `--help`.
#![cfg(unix)]

use std::path::Path;
use std::process::Command;

use crate::navigation::drive;
use crate::server::ServerProcess;
use crate::support::{TestFolder, assert_contains};

/// Runs the shell blocks of a Markdown page in order, and returns all that they print. A `serve` command is
/// given free ports, and is stopped as soon as it listens.
fn run_commands_of(page: &str, folder: &TestFolder) -> String {
    folder.add_examples();
    let program = Path::new(env!("CARGO_BIN_EXE_seqadj"));
    let path = format!("{}:{}", program.parent().unwrap().display(), std::env::var("PATH").unwrap());
    let blocks =
        String::from_iter(page.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap()));
    let (mut printed, mut working_folder) = (String::new(), folder.path(""));
    for line in blocks.replace("\\\n", " ").replace("cargo run --release --", "seqadj").lines() {
        let line = line.split(" #").next().unwrap().trim();
        if let Some(arguments) = line.strip_prefix("seqadj serve") {
            let server = ServerProcess::start(
                folder.command(&format!("serve{arguments}").replace("9000", "0").replace("9100", "0")),
            );
            server.await_log("listening at");
            server.stop("INT");
        } else if let Some(within) = line.strip_prefix("cd ") {
            working_folder.push(within);
        } else if !line.starts_with("cargo ") {
            let output = Command::new("sh")
                .args(["-c", line])
                .env("PATH", &path)
                .current_dir(&working_folder)
                .output()
                .unwrap();
            let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
            assert!(output.status.success(), "{line}\n{text}");
            assert!(!text.contains("error:"), "{line}\n{text}");
            printed += &text;
        }
    }
    printed
}

#[test]
fn the_commands_in_the_readme_work() {
    let folder = drive();
    folder.write("pier.csv", "Datum;dE;north;up\n01/04/2024;1,5;0;0\n02/04/2024;2,5;0;0\n");
    run_commands_of(include_str!("../../README.md"), &folder);
    assert_contains(&folder.read("gnss.html"), "<svg");
    assert_contains(&folder.read("pier-states.csv"), "\n2024-04-01T00:00:00Z,0.0015,");
    assert_contains(&folder.read("drive.gpx"), "<trkpt");
}

/// Runs the commands of a page, and asserts that they print the lines of its text blocks.
#[track_caller]
fn assert_shows_actual_output(page: &str, folder: &TestFolder) {
    let printed = run_commands_of(page, folder);
    let shown = page.split("```text\n").skip(1).flat_map(|rest| rest.split("```").next().unwrap().lines());
    shown.for_each(|line| assert_contains(&printed, line.trim_end_matches('…')));
}

#[test]
fn the_tutorial_shows_the_actual_output() {
    assert_shows_actual_output(include_str!("../../docs/tutorial.md"), &TestFolder::new());
}

#[test]
fn the_recipes_show_the_actual_output() {
    let folder = TestFolder::new();
    assert_shows_actual_output(include_str!("../../docs/recipes.md"), &folder);
    assert_contains(&folder.read("climb-states.csv"), ",cov_h_v");
    assert_contains(&folder.read("radar-states.csv"), ",bias_bearing[B],");
}

#[test]
fn every_command_has_a_valid_help_example_and_a_completion() {
    let folder = TestFolder::new();
    let (overview, completions) = (folder.output("--help"), folder.output("completions bash"));
    let listed =
        overview.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let commands = Vec::from_iter(
        listed.filter_map(|line| line.split_whitespace().next()).filter(|name| *name != "help"),
    );
    assert!(commands.len() >= 15, "{overview}");
    for command in commands {
        let help = folder.output(&format!("{command} --help"));
        let (flags, examples) = help.split_once("\nExample").expect(command);
        let own = examples.split(&format!("seqadj {command} ")).nth(1).expect(command);
        let words = own.split(['&', '\n']).next().unwrap().split(' ');
        words.filter(|word| word.starts_with('-')).for_each(|flag| assert_contains(flags, flag));
        assert_contains(&completions, command);
    }
}
