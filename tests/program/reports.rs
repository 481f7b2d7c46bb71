//! Tests of the HTML that `--report` writes, read as text. The tests that need a browser are in `browser`.

use crate::support::{TestFolder, assert_contains};

/// Returns the pixel coordinates of each SVG path that has exactly this CSS class.
fn paths(page: &str, class: &str) -> Vec<Vec<[f64; 2]>> {
    let points = |rest: &str| {
        let numbers = Vec::from_iter(
            rest[..rest.find('"').unwrap()].split(['M', ' ']).filter_map(|word| word.parse().ok()),
        );
        numbers.chunks_exact(2).map(|pair| [pair[0], pair[1]]).collect()
    };
    page.split(&format!("class=\"{class}\" d=\"")).skip(1).map(points).collect()
}

#[test]
fn each_command_writes_a_self_contained_page_that_begins_with_its_verdict() {
    let folder = TestFolder::new();
    for (command, verdict, parts) in [
        ("replay -m cart.toml cart.csv", "PASSED", &["x_rate (m/s)", "time (s)", "outlier in laser"][..]),
        ("replay -m cart.toml cart.csv --smooth", "PASSED", &["mark outlier"]),
        ("replay -m wall.toml wall.csv", "ALARM: 1 slip, 1 limit alarm", &["W2.north (m)", "time (UTC)"]),
        (
            "adjust -m traverse.toml traverse.csv",
            "FAILED",
            &["<ellipse", "distance T2-T3, |w| 12.3", "mm of sd"],
        ),
        ("adjust -m levelling.toml levelling.csv", "PASSED", &["a sketch"]),
        ("adjust -m line.toml line.csv --json", "PASSED", &["Derived"]),
        (
            "design -m block-held.toml block.csv",
            "WEAK",
            &["class=\"constraint\"", "brought by the constraints"],
        ),
        ("design -m cart.toml --rate 10", "SOUND", &["x_rate"]),
    ] {
        // The flag must not change standard output.
        assert_eq!(folder.output(&format!("{command} --report page.html")), folder.output(command));
        let page = folder.read("page.html");
        assert!(page.split_once("<h1>").unwrap().1.starts_with(verdict), "{command}");
        parts.iter().for_each(|part| assert_contains(&page, part));
        assert!(
            ["http:", "https:", "src=", "href=", "NaN ", "inf "].iter().all(|part| !page.contains(part)),
            "{command}"
        );
    }
}

#[test]
fn a_page_is_never_written_over_an_input() {
    let folder = TestFolder::new();
    for command in [
        "replay -m cart.toml cart.csv --report cart.csv",
        "replay -m cart.toml cart.csv --events both --report both",
        "adjust -m free.toml free.csv --report free-points.csv",
        "design -m bridge.toml bridge.csv --report bridge.toml",
    ] {
        folder.assert_refused(command, "--report would write into");
    }
    folder.assert_refused("replay -m cart.toml cart.csv --report missing/page.html", "missing/page.html");
    folder.assert_refused("design -m bridge.toml bridge.csv --report -", "--report needs a file");
}

#[test]
fn a_page_reports_the_number_of_bad_rows() {
    let folder = TestFolder::new();
    folder.write("m.toml", "kind = 'formula'\nequations = ['y = c']\nparameters.c = {}\nobserved.y.sd = 1");
    for (every, verdict) in [(100, "PASSED"), (5, "DOUBTFUL: much of the input")] {
        let row = |k: u32| {
            format!("{k},{}\n", if k % every == 3 { "oops" } else { ["1", "1", "-1", "-1"][k as usize % 4] })
        };
        folder.write("log.csv", &format!("time,y\n{}", String::from_iter((0..100).map(row))));
        folder.output("replay -m m.toml log.csv --report page.html");
        assert_contains(&folder.read("page.html"), &format!("<h1>{verdict}"));
        assert_contains(&folder.read("page.html"), &format!("bad or late: {}", 100 / every));
        folder.output("adjust -m m.toml log.csv --report page.html");
        assert_contains(&folder.read("page.html"), "below the pictures");
    }
}

#[test]
fn the_stream_with_an_alarm_is_drawn_first() {
    let folder = TestFolder::new();
    folder.write("m.toml", "kind = 'formula'\nequations = ['y = c']\nparameters.c = {}\nobserved.y.sd = 1");
    let row =
        |k: u32| format!("{},s{},{}\n", k / 9, k % 9, k % 2 + if k % 9 == 8 && k > 400 { 9 } else { 0 });
    folder.write("log.csv", &format!("time,stream,y\n{}", String::from_iter((0..900).map(row))));
    folder.output("replay -m m.toml log.csv --report page.html");
    let page = folder.read("page.html");
    let (top, streams) = page.split_once(">Stream s").unwrap();
    assert_contains(top, "Slips, resets and alarms");
    assert!(streams.starts_with('8'));
}

#[test]
fn one_spike_among_many_epochs_shows_in_the_state_the_track_and_the_test() {
    let folder = TestFolder::new();
    folder.write("m.toml", "kind = 'gnss'\ntest.window = 0");
    let row = |k: u32| format!("{k},{k},{},0,1,1,1\n", if k == 30_001 { 500 } else { k % 2 });
    folder.write(
        "log.csv",
        &String::from_iter(
            ["time,east,north,up,sd_east,sd_north,sd_up\n".into()].into_iter().chain((0..40_000).map(row)),
        ),
    );
    folder.output("replay -m m.toml log.csv --no-adapt --rate 0.001 --report page.html");
    let page = folder.read("page.html");
    // A chart's frame begins 20 pixels from the top, and the spike is three quarters along the time axis.
    let highest = |path: &[[f64; 2]]| *path.iter().min_by(|a, b| a[1].total_cmp(&b[1])).unwrap();
    let (north, track) = (&paths(&page, "line")[1], &paths(&page, "line track")[0]);
    assert!(highest(north)[1] < 30.0, "{:?}", highest(north));
    assert!((highest(north)[0] - 345.0).abs() < 2.0, "{:?}", highest(north));
    assert!(track[0][1] - highest(track)[1] > 2.0);
    assert_contains(&page, "class=\"beyond\" d=\"M693.");
    assert!(page.len() < 400_000);
}

#[test]
fn many_streams_states_and_events_still_give_a_small_page() {
    let folder = TestFolder::new();
    let each = |text: fn(usize) -> String| Vec::from_iter((0..10).map(text)).join(", ");
    let (equations, observed) = (each(|k| format!("'y{k} = x{k}'")), each(|k| format!("y{k}.sd = 1")));
    let parameters = each(|k| format!("x{k} = {{ dynamics = 'random-walk', noise = 1 }}"));
    folder.write("m.toml", &format!("kind = 'formula'\nequations = [{equations}]\nparameters = {{ {parameters} }}\nobserved = {{ {observed} }}\ntest.window = 0"));
    let mut log = format!("time,stream,{}\n", each(|k| format!("y{k}")));
    for (time, stream) in (0..3190_usize).flat_map(|time| (0..7).map(move |stream| (time, stream))) {
        let values = Vec::from_iter(
            (0..10).map(|k| (((time * 7919 + k * 31 + stream) % 101) as f64 / 50.0).powi(5).to_string()),
        );
        log += &format!("{time},s{stream},{}\n", values.join(","));
    }
    folder.write("log.csv", &log);
    folder.output("replay -q -m m.toml log.csv --rate 0.001 --report page.html");
    let page = folder.read("page.html");
    ["7 streams, of which 6 are drawn", "2 more are not drawn", "the 200 largest are listed"]
        .iter()
        .for_each(|part| assert_contains(&page, part));
    assert!(page.len() < 5_000_000, "{}", page.len());
}
