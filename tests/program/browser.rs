//! Tests of the HTML reports in headless Chromium, which must be on the `PATH` or named by the variable
//! `CHROMIUM`.

use std::process::Command;

use serde_json::Value;

use crate::support::{TestFolder, assert_contains};

/// A name for a point or a stream that would add elements to a page if it were not escaped.
pub const MARKUP_NAME: &str = "<img/src=x/onerror=document.title=1></svg></script>&amp;";

/// Opens the file `page` with one extra flag, and returns what the browser prints.
fn chromium(folder: &TestFolder, page: &str, flag: &str) -> String {
    browse(&format!("file://{}", folder.path(page).display()), &[flag])
}

/// Opens `url` with a fresh profile and the extra `flags`, and returns what the browser prints.
pub fn browse(url: &str, flags: &[&str]) -> String {
    let profile = tempfile::tempdir().unwrap();
    let mut command = Command::new(std::env::var("CHROMIUM").unwrap_or("chromium".into()));
    command.args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]);
    command.args([
        "--disable-background-networking",
        "--disable-component-update",
        "--window-size=1000,1400",
    ]);
    // Chromium does not start with its sandbox when it runs as root.
    #[cfg(unix)]
    command.args(
        (std::os::unix::fs::MetadataExt::uid(&profile.path().metadata().unwrap()) == 0)
            .then_some("--no-sandbox"),
    );
    command.arg(format!("--user-data-dir={}", profile.path().display())).args(flags);
    let output = command.arg(url).output().expect("Chromium should be installed");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Writes the report of `command`, and evaluates a JavaScript expression on it in the browser.
///
/// The expression may call `all(selector, root)` to list elements. Its value comes back through the dumped
/// DOM, as JSON that is encoded in decimal bytes to avoid HTML escaping.
fn evaluate_on_report(folder: &TestFolder, command: &str, expression: &str) -> Value {
    folder.output(&format!("{command} --report page.html"));
    let script = format!(
        "<script>const all = (what, where = document) => [...where.querySelectorAll(what)];
         document.body.dataset.found = [...new TextEncoder().encode(JSON.stringify({expression}))].join(' ')</script></body>"
    );
    folder.write("probed.html", &folder.read("page.html").replace("</body>", &script));
    let dom = chromium(folder, "probed.html", "--dump-dom");
    let found = dom.split("data-found=\"").nth(1).expect("the probe should run").split('"').next().unwrap();
    serde_json::from_slice(&Vec::from_iter(found.split(' ').map(|byte| byte.parse().unwrap()))).unwrap()
}

#[test]
#[ignore = "needs Chromium"]
fn pages_render_completely_without_any_request() {
    let folder = TestFolder::new();
    for (command, pictures) in
        [("demo", 40), ("adjust -m block-held.toml block.csv", 3), ("design -m bridge.toml bridge.csv", 2)]
    {
        let found = evaluate_on_report(
            &folder,
            command,
            "{ first: document.body.innerText.split(':')[0], pictures: all('figure > svg').length,
               fetched: performance.getEntriesByType('resource').length,
               isWide: document.documentElement.scrollWidth > innerWidth,
               broken: all('path').filter(path => !(path.getBBox().x > 0)).length,
               cut: all('figure > svg').flatMap(svg => all('text', svg).filter(text => {
                   const [own, whole] = [text, svg].map(it => it.getBoundingClientRect());
                   return text.textContent && (own.left < whole.left - 1 || own.right > whole.right + 1);
               })).map(text => text.textContent),
               bare: all('text.title').map(text => text.textContent).filter(title => !/\\(.+\\)|^events$/.test(title)) }",
        );
        assert!(["ALARM", "FAILED", "WEAK"].contains(&found["first"].as_str().unwrap()), "{found}");
        assert!(found["pictures"].as_u64() >= Some(pictures), "{found}");
        assert_eq!(found["fetched"], 0, "{found}");
        assert_eq!(found["broken"], 0, "{found}");
        assert_eq!(found["isWide"], false, "{found}");
        assert_eq!(format!("{}{}", found["cut"], found["bare"]), "[][]");
    }
    chromium(&folder, "page.html", &format!("--print-to-pdf={}", folder.path("page.pdf").display()));
    let pdf = String::from_utf8_lossy(&std::fs::read(folder.path("page.pdf")).unwrap()).into_owned();
    assert!((2..=4).contains(&pdf.matches("/MediaBox").count()));
}

#[test]
#[ignore = "needs Chromium and pdftotext"]
fn a_printed_table_repeats_its_header_on_every_page() {
    let folder = TestFolder::new();
    folder.output("design -m block-held.toml block.csv --report page.html");
    chromium(&folder, "page.html", &format!("--print-to-pdf={}", folder.path("page.pdf").display()));
    let text = Command::new("pdftotext").arg(folder.path("page.pdf")).arg("-").output().unwrap().stdout;
    let text = String::from_utf8(text).unwrap();
    let sheets = Vec::from_iter(text.split_once("All observations").unwrap().1.split_terminator('\u{c}'));
    assert!(sheets.len() > 1, "{sheets:?}");
    assert!(sheets.iter().all(|sheet| sheet.contains("bnr")), "{sheets:?}");
}

#[test]
#[ignore = "needs Chromium"]
fn a_click_sorts_a_table_by_number_with_empty_cells_last() {
    let found = evaluate_on_report(
        &TestFolder::new(),
        "design -m bridge.toml bridge.csv",
        "[1, 2].map(() => {
            const table = all('table').pop(), header = all('th', table).find(th => th.textContent == 'bnr');
            header.firstChild.click();
            return all('tbody tr', table).map(row => row.cells[header.cellIndex].textContent);
        })",
    );
    let [up, down]: [Vec<String>; 2] = serde_json::from_value(found).unwrap();
    let numbers = |cells: &[String]| Vec::from_iter(cells.iter().map_while(|cell| cell.parse::<f64>().ok()));
    assert_eq!((up.len(), numbers(&up).len(), numbers(&down).len()), (19, 17, 17));
    assert!(numbers(&up).is_sorted());
    assert!(numbers(&down).iter().rev().is_sorted());
    assert!(numbers(&down)[0] > 10.0);
}

#[test]
#[ignore = "needs Chromium"]
fn an_error_ellipse_is_drawn_to_scale_and_with_its_bearing() {
    let folder = TestFolder::new();
    folder.write("m.toml", "kind = 'network'\npoints = 'p.csv'");
    folder.write("p.csv", "id,east,north,fixed\nA,0,0,en\nP,300,300,\n");
    // The standard deviation is 4 mm along the line, which points north-east, and 1 mm across it.
    folder.write("plan.csv", "type,from,to,sd\ndistance,A,P,0.004\nazimuth,A,P,0.00013505\n");
    let found = evaluate_on_report(
        &folder,
        "design -m m.toml plan.csv",
        "(([ellipse], [metres, millimetres], [line]) => {
            const scale = bar => bar.previousSibling.getBBox().width / parseFloat(bar.textContent);
            const tip = new DOMPoint(0, -ellipse.ry.baseVal.value, 0, 0).matrixTransform(ellipse.transform.baseVal.consolidate().matrix);
            return [tip.x / scale(millimetres), -tip.y / scale(millimetres), ellipse.rx.baseVal.value / scale(millimetres),
                    line.getBBox().width / scale(metres) / 300, line.getBBox().height / scale(metres) / 300];
        })(all('ellipse'), all('text').filter(text => / (m|sd)$/.test(text.textContent)).reverse(), all('figure > svg .unchecked'))",
    );
    let expected = [8_f64.sqrt(), 8_f64.sqrt(), 1.0, 1.0, 1.0];
    assert!((0..5).all(|k| (found[k].as_f64().unwrap() / expected[k] - 1.0).abs() < 0.01), "{found}");
}

#[test]
#[ignore = "needs Chromium"]
fn markup_in_names_is_shown_as_text() {
    let folder = TestFolder::new();
    for file in [
        "traverse.csv",
        "traverse-points.csv",
        "bridge.csv",
        "bridge-points.csv",
        "wall.csv",
        "wall-points.csv",
    ] {
        folder.write(
            file,
            &["T2", "P2", "W1"].iter().fold(folder.read(file), |text, id| text.replace(id, MARKUP_NAME)),
        );
    }
    folder.write(
        "streams.csv",
        &format!("time,stream,laser\n0,a,1\n0,{MARKUP_NAME},1\n1,{MARKUP_NAME},{MARKUP_NAME}\n"),
    );
    for command in [
        "adjust -m traverse.toml traverse.csv",
        "design -m bridge.toml bridge.csv",
        "replay -m wall.toml wall.csv",
        "replay -m cart.toml streams.csv",
    ] {
        let found = evaluate_on_report(
            &folder,
            command,
            "[all('img').length, all('script').length, document.title, document.querySelector('main').textContent]",
        );
        assert_eq!(found[0], 0, "{command}");
        assert_eq!(found[1], 2, "{command}");
        assert!(found[2] != "1", "{command}");
        assert_contains(found[3].as_str().unwrap(), MARKUP_NAME);
    }
}
