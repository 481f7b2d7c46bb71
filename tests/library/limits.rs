//! Limits on the size of models and inputs. The error for an input beyond a limit must name that limit.

use seqadj::{Adjuster, Engine, Input, Output, Setup};

use crate::support::{at, decode, walk};

/// Concatenates the texts for the indices `0..count`.
fn repeated(count: usize, each: impl Fn(usize) -> String) -> String {
    (0..count).map(each).collect()
}

#[test]
fn a_model_beyond_a_size_limit_is_refused() {
    let model = |formula: &str, rest: &str| {
        format!(
            "kind = 'formula'\nequations = ['y = {formula}']\nobserved.y.sd = 1\nparameters.x = {{}}\n{rest}"
        )
    };
    assert!(Setup::from_toml(&model(&format!("{}x{}", "(".repeat(90), ")".repeat(90)), "")).is_ok());
    assert!(Setup::from_toml(&model(&["x"; 40_000].join("+"), "")).is_ok());
    for (text, limit) in [
        (model(&format!("{}x{}", "(".repeat(200), ")".repeat(200)), ""), "100"),
        (model(&format!("{}x", "-".repeat(20_000)), ""), "100"),
        (model(&["x"; 60_000].join("+"), ""), "100000 bytes"),
        (model(&format!("x{}", repeated(4100, |k| format!("+c{k}"))), ""), "4096 columns"),
        (model("x", &repeated(4100, |k| format!("derived.d{k} = 'x'\n"))), "4096 each"),
        (model("x", &repeated(2000, |k| format!("parameters.p{k} = {{}}\n"))), "2000 parameters"),
        (model("x", &repeated(10_001, |k| format!("[[steps]]\ntime = {k}\n"))), "10000 limits"),
    ] {
        let error = Setup::from_toml(&text).unwrap_err().to_string();
        assert!(error.contains(limit), "{error}");
        assert!(error.len() < 300, "{error}");
    }
}

#[test]
fn xml_with_entities_or_deep_nesting_is_refused() {
    let entities = "<!DOCTYPE g [<!ENTITY a \"x\"><!ENTITY b \"&a;&a;\">]><gama-local>&b;</gama-local>";
    let deep = format!("<gama-local><network><description>{}", "<a>".repeat(100));
    for (text, cause) in [(entities, "entities"), (&deep, "has no place")] {
        let error = Adjuster::from_gama("net.gkf", text.as_bytes()).unwrap_err().to_string();
        assert!(error.starts_with("net.gkf:1: "), "{error}");
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_table_with_too_many_columns_is_refused() {
    let wide = format!("time,y{}\n1,2", repeated(4100, |k| format!(",c{k}")));
    assert!(decode(&walk(), wide.as_bytes(), 4096).unwrap_err().to_string().contains("4096 columns"));
}

#[test]
fn a_header_must_follow_within_500_lines() {
    let late = format!("{}time,y\n1,2", "A title\n".repeat(501));
    assert!(decode(&walk(), late.as_bytes(), 4096).is_err());
    assert!(decode(&walk(), &late.as_bytes()[8..], 4096).is_ok());
}

#[test]
fn a_stream_beyond_the_limit_is_refused() {
    let (setup, mut messages) = (walk(), Vec::new());
    let mut engine = Engine::new(&setup);
    for k in 0..10_001 {
        let row = setup.row(at(0.0), [("y", 1.0)]).unwrap().in_stream(k.to_string());
        engine.push(Input::Row(row), |output| {
            if let Output::Event(event) = output {
                messages.push(event.message.clone());
            }
        });
    }
    assert!(matches!(&messages[..], [message] if message.contains("10000")), "{messages:?}");
}
