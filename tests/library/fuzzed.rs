//! The fuzzers' targets on inputs that have gone wrong, and on the ends of their ranges.

use crate::fuzz_targets::TARGETS;

const CASES: [(&str, &[u8]); 4] = [
    // A lone sign was read as a number with its sign behind it, without end.
    ("table", b"\x0btime,east\n1,-"),
    ("time", b"gps-week:65535\n1e10\n9999-12-31 24:00\n0000-01-01T00:00+23:59"),
    ("formula", b"z = 0^0 / (x - x)"),
    // More streams than there can be.
    ("checkpoint", b"\0\x08\x80\x80\x02\x66\x01\0\0\0\0\0\0\0\0\0\xff\xff\xff\xff\x0f"),
];

#[test]
fn each_target_survives_them() {
    for (name, target) in TARGETS {
        target(b"");
        CASES.iter().filter(|case| case.0 == name).for_each(|case| target(case.1));
    }
}
