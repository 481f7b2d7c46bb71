//! Tests of the version-1 reader against what release 0.1.0 wrote and computed.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::fingerprint::fingerprint;
use super::format::{ContentsV1, EngineV1, HeaderV1, SectionsV1};
use crate::model::Column;
use crate::persist::codec::Reader;
use crate::persist::envelope::BlobKind;
use crate::setup::Setup;

fn samples() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples")
}

/// Decodes the sample of one kind of model, without that model. The rows get more columns than any of them uses.
fn decode_sample(name: &str) -> EngineV1 {
    let bytes = std::fs::read(samples().join(format!("checkpoint-v1-{name}.bin"))).unwrap();
    let columns: Arc<[Column]> = (0..100).map(|i| Column::exact(&format!("c{i}"))).collect();
    let sections = SectionsV1 { has_imu: name == "ins", has_shadow: name == "shadow" };
    let mut from = Reader::unseal(BlobKind::Checkpoint, &bytes).unwrap().with_context(columns);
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

#[test]
fn the_sample_models_have_the_fingerprints_of_the_release() {
    for (file, released) in [
        ("formula-v1.toml", 0xdada_479e_9784_8ac0),
        ("gnss-v1.toml", 0xca7a_afd3_bc57_ba04),
        ("station-v1.toml", 0xf96a_2c4d_8c32_4f47),
        ("ins-v1.toml", 0x195e_16c0_387d_1b07),
        ("network-v1.toml", 0x6b53_3f23_118a_1ec3),
    ] {
        assert_eq!(fingerprint(&Setup::from_file(samples().join(file)).unwrap().config), released, "{file}");
    }
}

#[test]
fn the_presets_have_the_fingerprints_of_the_release() {
    for (name, released) in [
        ("vehicle", 0xa811_90db_8e5a_6d21),
        ("static", 0x6214_ac2d_5ae8_72ad),
        ("station", 0xbb4a_3a05_cc75_9c37),
    ] {
        assert_eq!(fingerprint(&Setup::preset(name).unwrap().config), released, "{name}");
    }
}
