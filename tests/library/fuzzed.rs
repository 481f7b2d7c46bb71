//! What fuzzing has found, by the target that found it.

use crate::fuzz_targets::TARGETS;

const FINDINGS: &[(&str, &[u8])] = &[];

#[test]
fn no_finding_comes_back() {
    for (name, bytes) in FINDINGS {
        TARGETS.iter().find(|target| target.0 == *name).unwrap().1(bytes);
    }
}
