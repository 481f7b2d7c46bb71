//! Tests that work which does not fit in memory is refused with a message, and that work which fits is done.

use crate::support::{LEVEL_MODEL, TestFolder, assert_contains, readings};

/// Returns a folder with `wide.toml`, whose 205 parameters take about 5 MB for each stream.
fn with_wide_model() -> TestFolder {
    let folder = TestFolder::new();
    let names = Vec::from_iter((0..205).map(|i| format!("x{i}")));
    let parameters = String::from_iter(names.iter().map(|name| format!("parameters.{name}.sd = 1\n")));
    let sum = names.join(" + ");
    folder.write(
        "wide.toml",
        &format!("kind = 'formula'\nequations = ['y = {sum}']\nobserved.y.sd = 1\n{parameters}"),
    );
    folder
}

/// Returns a log with one row for each of `count` streams.
fn streams(count: usize) -> String {
    (0..count).fold("time,stream,y\n".into(), |log: String, k| log + &format!("0,s{k},1\n"))
}

#[test]
fn a_log_that_is_held_in_memory_is_refused_beyond_the_limit() {
    let folder = TestFolder::new();
    folder.write("level.toml", LEVEL_MODEL);
    folder.write(
        "fixed.toml",
        "kind = 'formula'\nequations = ['y = x']\nparameters.x = {}\nobserved.y.sd = 0.1",
    );
    folder.write("long.csv", &readings(0..5000, |_| 0.0));
    folder.write("short.csv", &readings(0..200, |_| 0.0));
    for command in [
        "replay --smooth -m level.toml",
        "verify -m level.toml",
        "tune -m level.toml",
        "adjust -m fixed.toml",
        "design -m fixed.toml",
    ] {
        folder
            .assert_refused(&format!("{command} long.csv --max-memory 2MB"), "more than the 2 MB of memory");
        folder.output(&format!("{command} short.csv --max-memory 2MB"));
    }
    // A plain replay holds no history.
    folder.output("replay -m level.toml long.csv --max-memory 1MB");
}

/// The first segment takes most of a small budget at once. That must not be taken for the rate at which memory grows.
#[test]
fn a_long_log_is_smoothed_in_under_a_kilobyte_for_each_epoch() {
    let folder = TestFolder::new();
    folder.write("level.toml", LEVEL_MODEL);
    folder.write("long.csv", &readings(0..30_000, |_| 0.0));
    let states = folder.output("replay --smooth -m level.toml long.csv --max-memory 25MB");
    assert_eq!(states.lines().count(), 30_001);
}

#[test]
fn a_gama_file_is_refused_beyond_the_limit() {
    let folder = TestFolder::new();
    let levelling = "<dh from='A' to='B' val='1' stdev='1'/>".repeat(2000);
    let body = format!(
        "<point id='A' z='0' fix='z'/><point id='B' adj='z'/><height-differences>{levelling}</height-differences>"
    );
    folder.write(
        "net.gkf",
        &format!(
            "<gama-local><network><points-observations>{body}</points-observations></network></gama-local>"
        ),
    );
    folder.assert_refused("adjust net.gkf --max-memory 1MB", "net.gkf: all observations are held in memory");
    folder.output("adjust net.gkf --max-memory 10MB");
}

#[test]
fn a_replay_of_too_many_streams_is_refused() {
    let folder = with_wide_model();
    folder.write("few.csv", &streams(3));
    folder.write("many.csv", &streams(10));
    assert_eq!(folder.output("replay -m wide.toml few.csv --max-memory 25MB").lines().count(), 4);
    folder.assert_refused("replay -m wide.toml many.csv --max-memory 25MB", "streams of up to 5 MB each");
}

#[cfg(target_os = "linux")]
#[test]
fn the_limits_of_ulimit_are_heeded() {
    let folder = with_wide_model();
    folder.write("many.csv", &streams(5000));
    for flag in ["-v", "-d"] {
        let outcome = folder.shell(&format!("ulimit {flag} 1000000; seqadj replay -m wide.toml many.csv"));
        assert_eq!(outcome.status, 2, "{}", outcome.stderr);
        assert_contains(&outcome.stderr, &format!("`ulimit {flag}` of 1024 MB"));
    }
}

#[cfg(unix)]
#[test]
fn the_daemon_refuses_a_new_stream_until_there_is_room() {
    use crate::server::ServerProcess;
    use crate::web::request;

    let folder = with_wide_model();
    let server = ServerProcess::start(folder.command("serve -m wide.toml --http 0 --max-memory 18MB"));
    let line = server.await_log("the live page is at");
    let address = line.trim().rsplit("http://").next().unwrap();
    let post = |name: &str, time: u32| {
        request(address, "POST /observations", "", &format!("time,stream,y\n{time},{name},1\n")).1
    };
    for name in ["a", "b"] {
        assert_contains(&post(name, 0), "\"refused\":0");
    }
    assert_contains(&post("c", 0), "3 streams of up to 5 MB each would need more than the 18 MB");
    assert_contains(&post("b", 1), "\"refused\":0");
    request(address, "DELETE /streams/a", "", "");
    assert_contains(&post("c", 1), "\"refused\":0");
}
