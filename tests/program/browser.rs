//! The pages in headless Chromium, which must be on the path, or named by `CHROMIUM`.

use std::process::Command;

use serde_json::Value;

use crate::support::{Folder, assert_has};

pub const NAME: &str = "<img/src=x/onerror=document.title=1></svg></script>&amp;";

/// What the browser prints for the page with this flag.
fn chromium(folder: &Folder, page: &str, flag: &str) -> String {
    browse(&format!("file://{}", folder.path(page).display()), &[flag])
}

pub fn browse(url: &str, flags: &[&str]) -> String {
    let profile = tempfile::tempdir().unwrap();
    let mut command = Command::new(std::env::var("CHROMIUM").unwrap_or("chromium".into()));
    command.args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]);
    command.args([
        "--disable-background-networking",
        "--disable-component-update",
        "--window-size=1000,1400",
    ]);
    // As root it does not start with its sandbox.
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

/// The value of a JavaScript expression on the page of this command. `all` lists what a selector finds.
fn probe(folder: &Folder, command: &str, expression: &str) -> Value {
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
fn pages_show_their_pictures_whole_fetch_nothing_and_print() {
    let folder = Folder::new();
    for (command, pictures) in
        [("demo", 40), ("adjust -m block-held.toml block.csv", 3), ("design -m bridge.toml bridge.csv", 2)]
    {
        let found = probe(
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
        assert!(found["fetched"] == 0 && found["broken"] == 0 && found["isWide"] == false, "{found}");
        assert_eq!(format!("{}{}", found["cut"], found["bare"]), "[][]");
    }
    chromium(&folder, "page.html", &format!("--print-to-pdf={}", folder.path("page.pdf").display()));
    let pdf = String::from_utf8_lossy(&std::fs::read(folder.path("page.pdf")).unwrap()).into_owned();
    assert!((2..=4).contains(&pdf.matches("/MediaBox").count()));
}

#[test]
#[ignore = "needs Chromium and pdftotext"]
fn a_table_has_its_header_on_every_sheet() {
    let folder = Folder::new();
    folder.output("design -m block-held.toml block.csv --report page.html");
    chromium(&folder, "page.html", &format!("--print-to-pdf={}", folder.path("page.pdf").display()));
    let text = Command::new("pdftotext").arg(folder.path("page.pdf")).arg("-").output().unwrap().stdout;
    let text = String::from_utf8(text).unwrap();
    let sheets = Vec::from_iter(text.split_once("All observations").unwrap().1.split_terminator('\u{c}'));
    assert!(sheets.len() > 1 && sheets.iter().all(|sheet| sheet.contains("bnr")), "{sheets:?}");
}

#[test]
#[ignore = "needs Chromium"]
fn a_click_sorts_a_table_by_number_with_empty_cells_last() {
    let found = probe(
        &Folder::new(),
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
    assert!(numbers(&up).is_sorted() && numbers(&down).iter().rev().is_sorted() && numbers(&down)[0] > 10.0);
}

#[test]
#[ignore = "needs Chromium"]
fn an_ellipse_has_its_bearing_and_the_size_that_its_scale_tells() {
    let folder = Folder::new();
    folder.write("m.toml", "kind = 'network'\npoints = 'p.csv'");
    folder.write("p.csv", "id,east,north,fixed\nA,0,0,en\nP,300,300,\n");
    // Along the line to the north-east 4 mm, and across it 1 mm.
    folder.write("plan.csv", "type,from,to,sd\ndistance,A,P,0.004\nazimuth,A,P,0.00013505\n");
    let found = probe(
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
fn names_stay_text() {
    let folder = Folder::new();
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
            &["T2", "P2", "W1"].iter().fold(folder.read(file), |text, id| text.replace(id, NAME)),
        );
    }
    folder.write("streams.csv", &format!("time,stream,laser\n0,a,1\n0,{NAME},1\n1,{NAME},{NAME}\n"));
    for command in [
        "adjust -m traverse.toml traverse.csv",
        "design -m bridge.toml bridge.csv",
        "replay -m wall.toml wall.csv",
        "replay -m cart.toml streams.csv",
    ] {
        let found = probe(
            &folder,
            command,
            "[all('img').length, all('script').length, document.title, document.querySelector('main').textContent]",
        );
        assert!(found[0] == 0 && found[1] == 2 && found[2] != "1", "{command}");
        assert_has(found[3].as_str().unwrap(), NAME);
    }
}
