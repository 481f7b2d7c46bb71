//! Reads and writes the gzip files in `tests/samples/golden`.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::PathBuf;

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;

const SAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples");

fn path(name: &str) -> PathBuf {
    format!("{SAMPLES}/golden/{name}.gz").into()
}

pub fn exists(name: &str) -> bool {
    path(name).exists()
}

pub fn read(name: &str) -> Vec<u8> {
    let file = File::open(path(name)).unwrap_or_else(|error| panic!("{name}: {error}"));
    let mut bytes = Vec::new();
    GzDecoder::new(file).read_to_end(&mut bytes).unwrap();
    bytes
}

pub fn write(name: &str, bytes: &[u8]) {
    let mut encoder = GzEncoder::new(File::create(path(name)).unwrap(), Compression::best());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap();
}

pub fn read_lines(name: &str) -> Vec<String> {
    String::from_utf8(read(name)).unwrap().lines().map(String::from).collect()
}

pub fn write_lines(name: &str, lines: impl IntoIterator<Item = impl Display>) {
    write(name, String::from_iter(lines.into_iter().map(|line| format!("{line}\n"))).as_bytes());
}

/// Reads an uncompressed file of `tests/samples`.
pub fn read_sample(name: &str) -> Vec<u8> {
    fs::read(format!("{SAMPLES}/{name}")).unwrap()
}
