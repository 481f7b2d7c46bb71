//! Runs the fuzz targets on inputs that once exposed a bug, and on extreme values.

use crate::fuzz_targets::TARGETS;

const CASES: [(&str, &[u8]); 4] = [
    // A lone sign must not be parsed as a number with a trailing sign, which would never end.
    ("table", b"\x0btime,east\n1,-"),
    ("time", b"gps-week:65535\n1e10\n9999-12-31 24:00\n0000-01-01T00:00+23:59"),
    ("formula", b"z = 0^0 / (x - x)"),
    // The number of streams exceeds the limit.
    ("checkpoint", b"\0\x08\x80\x80\x02\x66\x01\0\0\0\0\0\0\0\0\0\xff\xff\xff\xff\x0f"),
];

#[test]
fn each_fuzz_target_survives_its_regression_inputs() {
    for (name, target) in TARGETS {
        target(b"");
        for case in CASES.iter().filter(|case| case.0 == name) {
            target(case.1);
        }
    }
}
