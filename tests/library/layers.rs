//! Enforces the architecture: which folder of `src` may import which, and what the estimator may know.
//!
//! That the built-in models use only the public model interface is checked by `tests/layers/public_models.rs`.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

/// Each layer with the layers that it may import. A layer lists only earlier ones, so there is no cycle.
const LAYERS: [(&str, &str); 18] = [
    ("base", ""),
    ("math", "base"),
    ("model", "base"),
    ("solver", "base math model"),
    ("quality", "math"),
    ("record", "base model quality"),
    ("estimator", "base math model solver quality record"),
    ("models", "base math model"),
    ("io", "base model record"),
    ("setup", "base math model record estimator models io"),
    ("engine", "base model record estimator setup"),
    ("analysis", "base math model solver quality record estimator models io setup engine"),
    ("persist", "base math model solver quality record estimator models setup engine"),
    ("render", "base quality record models io analysis"),
    ("report", "base model quality record models setup analysis render"),
    ("pipeline", "base model record io setup engine"),
    ("daemon", "base model quality record estimator io setup engine persist pipeline"),
    (
        "cli",
        "base model record estimator models io setup engine analysis persist render report pipeline daemon",
    ),
];

fn source_folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

/// Returns the path and the text of every Rust file under `folder`.
fn sources(folder: &Path) -> Vec<(PathBuf, String)> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            found.extend(sources(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            found.push((path.clone(), fs::read_to_string(path).unwrap()));
        }
    }
    found
}

/// Returns the first name after each `crate::` outside comments. A list in braces gives an empty name.
fn imported_names(text: &str) -> BTreeSet<&str> {
    let code = text.lines().filter_map(|line| line.split("//").next());
    let paths = code.flat_map(|line| line.split("crate::").skip(1));
    paths.filter_map(|path| path.split(|c: char| !c.is_alphanumeric() && c != '_').next()).collect()
}

#[test]
fn every_folder_is_a_layer_that_lists_only_earlier_layers() {
    let folders =
        fs::read_dir(source_folder()).unwrap().map(|entry| entry.unwrap().path()).filter(|it| it.is_dir());
    let folders =
        BTreeSet::from_iter(folders.map(|path| path.file_name().unwrap().to_str().unwrap().to_owned()));
    assert_eq!(folders, LAYERS.iter().map(|layer| layer.0.to_owned()).collect());
    for (position, (layer, allowed)) in LAYERS.iter().enumerate() {
        for import in allowed.split_whitespace() {
            assert!(LAYERS[..position].iter().any(|earlier| earlier.0 == import), "{layer} lists {import}");
        }
    }
}

#[test]
fn a_layer_imports_only_the_layers_that_it_lists() {
    let mut violations = Vec::new();
    // The program is the top layer, so it may also import names from the crate's root.
    for (layer, allowed) in LAYERS {
        for (path, text) in sources(&source_folder().join(layer)) {
            for name in imported_names(&text) {
                let is_layer = LAYERS.iter().any(|other| other.0 == name);
                let is_allowed = name == layer || allowed.split_whitespace().any(|it| it == name);
                if !is_allowed && (is_layer || layer != "cli") {
                    violations.push(format!("{} imports crate::{name}", path.display()));
                }
            }
        }
    }
    assert!(violations.is_empty(), "{violations:#?}");
}

#[test]
fn the_estimator_has_no_word_of_any_particular_model() {
    const STEMS: [&str; 14] = [
        "imu",
        "gyro",
        "inertial",
        "attitude",
        "gnss",
        "satellite",
        "pseudorange",
        "receiver",
        "antenna",
        "survey",
        "prism",
        "network",
        "strapdown",
        "nlos",
    ];
    let files = sources(&source_folder().join("estimator"));
    assert!(files.len() > 20);
    for (path, text) in files {
        let words = text.to_lowercase();
        for word in words.split(|c: char| !c.is_alphabetic()) {
            assert!(
                !STEMS.iter().any(|stem| word.starts_with(stem)),
                "{} has the word {word}",
                path.display()
            );
        }
    }
}
