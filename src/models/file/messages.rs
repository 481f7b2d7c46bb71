//! Turns the errors of the TOML parser and of serde into messages for the author of a model or settings file.
//!
//! Serde reports an unknown key or a wrong type only as text, which lists what it expected. This module reads that
//! text, and adds the likely remedy: the usual name of a setting, the table in which it belongs, or missing quotes.

use crate::base::error::{near_name, quoted};

/// The length at which a message of the parser is cut off, because it may repeat any amount of the file.
const MAX_MESSAGE_CHARS: usize = 400;

/// Words that other programs and textbooks use, each group with the words that seqadj has for them. Both lists are
/// separated by blanks. A suggestion is made only if it is valid where the word was typed.
const SYNONYMS: [(&str, &str); 22] = [
    ("sigma std stddev stdev std_dev standard_deviation uncertainty accuracy error", "sd"),
    ("measurement_noise observation_noise initial_sd start_sd prior_sd", "sd"),
    ("initial init value initial_value x0 guess mean prior", "start"),
    ("process_noise process_sd q", "noise"),
    ("time_constant correlation_time", "tau bias_time decay"),
    ("states state variables unknowns params", "parameters"),
    ("measurements measurement observations observation sensors", "observed"),
    ("input inputs control controls known", "inputs exact"),
    ("outputs output", "derived"),
    ("formulas formula", "equations"),
    ("equation expression", "formula"),
    ("model motion process type", "dynamics kind"),
    ("ode rate dot", "derivative"),
    ("units angle_unit unit", "unit angles"),
    ("lower", "min"),
    ("upper", "max"),
    ("date epoch", "time"),
    ("static fixed none", "constant"),
    ("brownian wiener", "random-walk"),
    ("markov ornstein_uhlenbeck ar1", "gauss-markov"),
    ("dps degrees deg", "deg/s"),
    ("vehicle", "platform car"),
];

/// Advice for keys that have no plain replacement. Each entry has the keys, separated by blanks, a key by which the
/// table that they were typed in is recognised, and the advice.
const ADVICE: [(&str, &str, &str); 8] = [
    (
        "variance var r p0",
        "sd",
        "give the standard deviation, which is the square root of the variance, as `sd`",
    ),
    (
        "noise process_noise q",
        "correlation",
        "the noise of an observed column is its `sd`, and process noise belongs to an entry of [parameters]",
    ),
    ("start dynamics tau derivative", "correlation", "it belongs to an entry of [parameters]"),
    ("unit_name", "correlation", "an observed column needs no unit, unless it is an angle"),
    ("min max", "dynamics", "a limit belongs in [limits], as in x = { max = 1.5 }"),
    ("alpha power window slip_alpha reset_after", "kind", "it belongs in the table [test]"),
    (
        "dt step",
        "kind",
        "the time step follows from the times of the rows, and only `next` formulas need a `sample_time`",
    ),
    ("equations parameters observed", "kind", "it belongs to a model with kind = \"formula\""),
];

/// Turns an error of the TOML parser into a message for users.
pub(crate) fn explain(error: &toml::de::Error) -> String {
    explain_message(error.message())
}

/// Does what [`explain`] does, for the text of an error.
pub(super) fn explain_message(message: &str) -> String {
    unknown_name(message)
        .or_else(|| wrong_type(message))
        .or_else(|| missing_key(message))
        .or_else(|| missing_quotes(message))
        .unwrap_or_else(|| message.chars().take(MAX_MESSAGE_CHARS).collect())
}

/// Rewrites "unknown field `a`, expected one of `b`, `c`", and the like for a variant.
fn unknown_name(message: &str) -> Option<String> {
    let (what, rest) = (message.strip_prefix("unknown field `").map(|rest| ("key", rest)))
        .or_else(|| message.strip_prefix("unknown variant `").map(|rest| ("value", rest)))?;
    let (typed, known) = rest.rsplit_once("`, expected ")?;
    let known = Vec::from_iter(known.split('`').skip(1).step_by(2));
    let hint = hint_for(typed, &known).map(|hint| format!("; {hint}")).unwrap_or_default();
    let listed = Vec::from_iter(known.iter().map(quoted)).join(", ");
    Some(format!("unknown {what} {}{hint} (known here: {listed})", quoted(typed)))
}

/// Returns what to do about the unknown name `typed`, if anything suggests itself among the `known` names.
fn hint_for(typed: &str, known: &[&str]) -> Option<String> {
    let name = typed.to_lowercase().replace(['-', ' '], "_");
    let is_advised = |(keys, marker, _): &&(&str, &str, &str)| {
        keys.split(' ').any(|key| key == name) && known.contains(marker) && !known.contains(&&*name)
    };
    if let Some((.., advice)) = ADVICE.iter().find(is_advised) {
        return Some((*advice).into());
    }
    // The last word is also replaced on its own, which turns `rate_sigma` into `rate_sd`.
    let (stem, last_word) = name.split_at(name.rfind('_').map_or(0, |position| position + 1));
    let mut replacements = synonyms_of(&name)
        .map(String::from)
        .chain(synonyms_of(last_word).map(|word| format!("{stem}{word}")));
    match replacements.find(|replacement| known.contains(&&**replacement)) {
        Some(replacement) => Some(format!("write {} instead", quoted(replacement))),
        None => {
            near_name(typed, known.iter().copied()).map(|name| format!("the nearest is {}", quoted(name)))
        }
    }
}

fn synonyms_of(word: &str) -> impl Iterator<Item = &'static str> {
    let groups = SYNONYMS.iter().filter(move |(others, _)| others.split(' ').any(|other| other == word));
    groups.flat_map(|(_, own)| own.split(' '))
}

/// Rewrites "invalid type: string "1", expected f64", and the like for an invalid value.
fn wrong_type(message: &str) -> Option<String> {
    if message == "wanted string or table" {
        return Some("expected a name in quotes".into());
    }
    if let Some(rest) = message.strip_prefix("invalid length ") {
        let (_, table) = rest.split_once(", expected a table")?;
        return Some(format!("expected a table{table}, but found a list"));
    }
    let rest = message.strip_prefix("invalid type: ").or_else(|| message.strip_prefix("invalid value: "))?;
    let (found, expected) = rest.rsplit_once(", expected ")?;
    let expected = match expected {
        "f64" => "a number",
        "u8" | "u16" | "u32" | "u64" | "usize" => return Some(wrong_count(found, expected)),
        "a string" | "path string" | "string only" => "a text in quotes",
        "a boolean" => "true or false",
        "a sequence" => "a list",
        "a map" => "a table",
        other if other.starts_with("struct ") => "a table",
        other => other,
    };
    let remedy = match (expected, text_in(found)) {
        ("a list", _) if found == "map" => {
            return Some("expected a list; a table in a list has two brackets, as in [[steps]]".into());
        }
        ("a list", _) => "; put it in square brackets",
        ("a number", Some(text)) if text.trim().parse::<f64>().is_ok() => "; remove the quotes",
        ("a number", Some(_)) => "; this setting takes neither a unit nor a formula",
        ("true or false", Some("true" | "false")) => "; remove the quotes",
        _ => "",
    };
    Some(format!("expected {expected}, but found {}{remedy}", describe(found)))
}

/// Returns the message for a value that does not fit the unsigned integer type with this name.
fn wrong_count(found: &str, type_name: &str) -> String {
    let range = match type_name {
        "u8" => "from 0 to 255",
        "u16" => "from 0 to 65535",
        "u32" => "from 0 to 4294967295",
        _ => "of 0 or more",
    };
    let is_quoted_count = text_in(found).is_some_and(|text| text.trim().parse::<u64>().is_ok());
    let remedy = if is_quoted_count { "; remove the quotes" } else { "" };
    format!("expected a whole number {range}, but found {}{remedy}", describe(found))
}

/// Returns the text that serde describes as `found`, if it is a text.
fn text_in(found: &str) -> Option<&str> {
    found.strip_prefix("string \"")?.strip_suffix('"')
}

/// Translates serde's description of a value, such as "integer `5`".
fn describe(found: &str) -> String {
    match (text_in(found), found.split('`').nth(1)) {
        (Some(text), _) => format!("the text {}", quoted(text)),
        (None, Some(truth @ ("true" | "false"))) => truth.into(),
        (None, Some(number)) => format!("the number {number}"),
        (None, None) if found == "sequence" => "a list".into(),
        (None, None) if found == "map" => "a table or a date".into(),
        (None, None) => found.into(),
    }
}

/// Rewrites "missing field `a`".
fn missing_key(message: &str) -> Option<String> {
    message.strip_prefix("missing field ").map(|key| format!("the key {key} is missing"))
}

/// Rewrites the parser's errors for a value that is neither a number nor in quotes. The parser takes a word such as
/// `formula` or `ins` for a misspelt `false` or `inf`.
fn missing_quotes(message: &str) -> Option<String> {
    let beginnings = [
        "string values must be quoted",
        "invalid boolean",
        "invalid float, expected `inf`",
        "invalid float, expected `nan`",
    ];
    beginnings.iter().any(|beginning| message.starts_with(beginning)).then(|| {
        "expected a number, true or false; a text, or a number with a unit, needs quotes, as in \"deg\" or \"6h\"".into()
    })
}
