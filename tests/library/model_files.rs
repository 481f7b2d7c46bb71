//! What all kinds of model file share: durations with units, and the messages for common mistakes.

use seqadj::{Scenario, Setup};

use crate::support::{Run, at, scenario, simulated, slip};

/// Asserts that two model files give the same estimates on a log that each simulates.
#[track_caller]
fn assert_same_model(in_numbers: &str, with_units: &str, scenario: &Scenario) {
    let [first, second] = [in_numbers, with_units].map(|text| {
        let setup = Setup::from_toml(text).unwrap();
        Run::of_rows(&setup, simulated(&setup, scenario, 200, 1)).records
    });
    assert_eq!(first, second);
}

#[test]
fn the_durations_of_an_inertial_model_may_have_units() {
    assert_same_model(
        "kind = 'ins'\ncovariance_step = 0.5\nimu.bias_time = [7200, 90, 60]
        delays = { position = -0.009, velocity = { start = 0.02, sd = 0.05 } }",
        "kind = 'ins'\ncovariance_step = '500ms'\nimu.bias_time = ['2h', '1.5 min', 60]
        delays = { position = '-9 ms', velocity = { start = '20ms', sd = '0.05 s' } }",
        &Scenario::new(at(0.0), 0.1),
    );
}

#[test]
fn a_decay_is_in_days_unless_it_has_a_unit() {
    let station = |decay: &str| format!("kind = 'gnss'\n[station]\n[[steps]]\ntime = 20\ndecay = {decay}");
    assert_same_model(&station("1.5"), &station("'36h'"), &scenario([slip("east", 0.1, 20.0)]));
}

#[test]
fn a_common_mistake_in_a_formula_file_gets_its_remedy() {
    let sound = "kind = 'formula'\nequations = ['y = x']\n[parameters]\nx = {}\n[observed]\ny = { sd = 1 }\n";
    for (from, to, line, cause) in [
        ("{}", "{ unit = 'm' }", 4, "`unit` is only for angles"),
        ("{}", "{ unit = 'deg/s' }", 4, "as in unit = \"deg\""),
        ("{}", "{ unit = 'degrees' }", 4, "write \"deg\" instead"),
        ("{}", "{ unit = 'grad' }", 4, "write \"gon\" instead"),
        ("{}", "{ unit = deg }", 4, "needs quotes"),
        ("{}", "{ sigma = 1 }", 4, "write \"sd\" instead"),
        ("{}", "{ rate_std = 1 }", 4, "write \"rate_sd\" instead"),
        ("{}", "{ variance = 1 }", 4, "square root of the variance"),
        ("{}", "{ initial = 1 }", 4, "write \"start\" instead"),
        ("{}", "{ Q = 1 }", 4, "write \"noise\" instead"),
        ("{}", "{ start = '1' }", 4, "expected a number, but found the text \"1\"; remove the quotes"),
        ("{}", "{ group = 1 }", 4, "expected a text in quotes, but found the number 1"),
        ("{}", "{ dynamics = 1 }", 4, "expected a name in quotes"),
        ("{}", "[1, 2]", 4, "but found a list"),
        ("sd = 1", "noise = 1", 6, "the noise of an observed column is its `sd`"),
        ("sd = 1", "", 6, "the key `sd` is missing"),
        ("[parameters]", "[states]", 3, "write \"parameters\" instead"),
        ("[observed]", "[measurements]", 5, "write \"observed\" instead"),
        ("[parameters]", "alpha = 0.01\n[parameters]", 3, "in the table [test]"),
        ("x = {}", "constraints = ['x = 1']", 4, "move it before the first [table]"),
        ("['y = x']", "'y = x'", 2, "square brackets"),
        ("'formula'", "formula", 1, "needs quotes"),
    ] {
        let message = Setup::from_toml(&sound.replace(from, to)).unwrap_err().to_string();
        assert!(message.starts_with(&format!("model:{line}: ")), "{message}");
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_name_that_resembles_none_gets_a_list_and_no_suggestion() {
    for (text, listed) in [
        ("kind = 'network'\nangles = 'm'", "\"gon\""),
        ("kind = 'network'\nangles = 'mrad'", "\"gon\""),
        ("kind = 'network'\nsd.banana = 1", "\"distance\""),
        ("kind = 'gnss'\nmotion.banana = 1", "\"dynamics\""),
        ("kind = 'ins'\nplatform = 'boat'", "\"car\""),
    ] {
        let message = Setup::from_toml(text).unwrap_err().to_string();
        assert!(message.starts_with("model:2: ") && message.contains(listed), "{message}");
        assert!(!["nearest", "instead", "unit_name"].iter().any(|hint| message.contains(hint)), "{message}");
    }
}
