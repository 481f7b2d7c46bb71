//! Tests of the version-1 reader on checkpoints that the first release wrote.

use std::path::{Path, PathBuf};

use super::format::{ContentsV1, EngineV1, HeaderV1, SectionsV1};
use crate::model::Column;
use crate::persist::codec::Reader;

fn samples() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples")
}

/// Decodes the sample of one kind of model, without that model. The rows get more columns than any of them uses.
fn decode_sample(name: &str) -> EngineV1 {
    let bytes = std::fs::read(samples().join(format!("checkpoint-v1-{name}.bin"))).unwrap();
    let columns: std::sync::Arc<[Column]> = (0..100).map(|i| Column::exact(&format!("c{i}"))).collect();
    let sections = SectionsV1 { has_imu: name == "ins", has_shadow: name == "shadow" };
    let mut from = Reader::unseal(&bytes).unwrap().with_context(columns);
    assert_eq!(from.take::<HeaderV1>().unwrap().contents, ContentsV1::Engine, "{name}");
    from.whole(|from| EngineV1::load(from, sections)).unwrap()
}

#[test]
fn every_sample_decodes_to_its_last_byte() {
    for name in ["formula", "shadow", "vehicle", "station", "ins", "network"] {
        let engine = decode_sample(name);
        let [(_, stream)] = &engine.streams[..] else { panic!("{name} should have one stream") };
        let factors = &stream.estimator.body.track.snapshot.factors;
        assert!(!factors.d.is_empty(), "{name}");
        assert_eq!(factors.u.len(), factors.d.len().pow(2), "{name}");
        assert_eq!(stream.sequencer.rules.depth, if name == "ins" { 50 } else { 8 }, "{name}");
    }
}
