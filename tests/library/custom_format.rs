//! A user's binary format, through the public reader traits.
//!
//! A frame has two sync bytes, the time in seconds and a height in millimetres as little-endian 16-bit integers,
//! and a checksum. Small values put zero bytes and line ends into the frames.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use seqadj::{Decoder, Error, FieldMap, FormatMatch, FormatReader, Input, InputFormat, RowSink, Setup, Time};

use crate::support::{Random, walk};

const SYNC: [u8; 2] = [0xA5, 0x00];
const FRAME_LEN: usize = 7;

fn checksum(payload: &[u8]) -> u8 {
    payload.iter().fold(0x5A, |sum, byte| sum.rotate_left(1) ^ byte)
}

fn frame(seconds: u16, millimetres: i16) -> Vec<u8> {
    let payload = [seconds.to_le_bytes(), millimetres.to_le_bytes()].concat();
    [&SYNC[..], &payload, &[checksum(&payload)]].concat()
}

fn is_valid(frame: &[u8]) -> bool {
    frame.starts_with(&SYNC) && checksum(&frame[2..6]) == frame[6]
}

/// The format is recognised by a valid frame anywhere in the head, because a stream may be joined in mid-frame.
struct GaugeFormat;

impl InputFormat for GaugeFormat {
    fn detect(&self, head: &[u8]) -> FormatMatch {
        if head.windows(FRAME_LEN).any(is_valid) { FormatMatch::Yes } else { FormatMatch::NeedMoreBytes }
    }

    fn open(&self, sink: &mut RowSink<'_>) -> Result<Box<dyn FormatReader>, Error> {
        let fields = sink.map_fields(&["battery", "up (mm)"])?;
        sink.notice("a gauge");
        Ok(Box::new(GaugeReader { fields, pending: Vec::new(), frames: 0 }))
    }
}

struct GaugeReader {
    fields: FieldMap,
    pending: Vec<u8>,
    /// The number of frames so far, including damaged ones.
    frames: u64,
}

impl FormatReader for GaugeReader {
    fn read(&mut self, bytes: &[u8], sink: &mut RowSink<'_>) -> Result<(), Error> {
        self.pending.extend_from_slice(bytes);
        let mut start = 0;
        while let Some(frame) = self.pending.get(start..start + FRAME_LEN) {
            self.frames += u64::from(frame.starts_with(&SYNC));
            if !is_valid(frame) {
                if frame.starts_with(&SYNC) {
                    sink.skip_row(self.frames, "its checksum is wrong");
                }
                start += 1;
                continue;
            }
            sink.add_row(&self.fields, self.frames)
                .set_time(Time::from_seconds(u16::from_le_bytes([frame[2], frame[3]]).into()))
                .set_value(0, 12.0)
                .set_value(1, i16::from_le_bytes([frame[4], frame[5]]).into());
            start += FRAME_LEN;
        }
        self.pending.drain(..start);
        Ok(())
    }

    fn finish(&mut self, sink: &mut RowSink<'_>) -> Result<(), Error> {
        if self.pending.is_empty() { Ok(()) } else { Err(sink.error("it ends in mid-frame")) }
    }
}

fn station() -> Setup {
    Setup::preset("static").unwrap()
}

fn decoder() -> Decoder {
    Decoder::new("gauge", &station()).with_format(GaugeFormat)
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn describe(input: &Input) -> String {
    match input {
        Input::Row(row) => format!("{} {}", row.time().unwrap().seconds(), row.value("up").unwrap()),
        Input::Event(event) => format!("line {}: {}", event.line.unwrap(), event.message),
        Input::Notice(notice) => notice.clone(),
        other => panic!("{other:?}"),
    }
}

/// Decodes `bytes` in chunks of random lengths up to `max_chunk`, and describes each input.
fn decode(mut decoder: Decoder, mut bytes: &[u8], max_chunk: usize) -> Result<Vec<String>, Error> {
    let mut random = Random::new(max_chunk as u64);
    let mut inputs = Vec::new();
    while !bytes.is_empty() {
        let (chunk, rest) = bytes.split_at(bytes.len().min(1 + random.below(max_chunk)));
        decoder.push(chunk, &mut inputs)?;
        bytes = rest;
    }
    decoder.finish(&mut inputs)?;
    Ok(inputs.iter().map(describe).collect())
}

#[test]
fn frames_decode_alike_in_any_chunks_plain_or_gzipped() {
    // The start would pass for UTF-16 text, and the last frame is all zeros.
    let mut log = b"a\0b\0c\0\n\0".to_vec();
    let mut damaged = frame(11, 500);
    damaged[4] ^= 1;
    log.extend([frame(10, 0x0A0D), damaged, frame(13, -250), frame(0, 0)].concat());
    let expected =
        ["gauge: a gauge", "10 2.573", "line 2: its checksum is wrong; row skipped", "13 -0.25", "0 0"];
    for bytes in [gzip(&log), log] {
        for max_chunk in [1, 2, 3, 8, 1000] {
            assert_eq!(decode(decoder(), &bytes, max_chunk).unwrap(), expected, "chunks of {max_chunk}");
        }
    }
}

#[test]
fn a_long_compressed_log_comes_in_portions() {
    let compressed = gzip(&frame(10, 10).repeat(100_000));
    let mut decoder = decoder();
    let mut rest = &compressed[..];
    let mut counts = Vec::new();
    while !rest.is_empty() {
        let mut inputs = Vec::new();
        decoder.push_some(&mut rest, &mut inputs).unwrap();
        counts.push(inputs.iter().filter(|input| matches!(input, Input::Row(_))).count());
    }
    assert_eq!(counts.iter().sum::<usize>(), 100_000);
    assert!(counts.iter().all(|&count| count < 25_000), "{counts:?}");
}

#[test]
fn text_is_still_read_if_the_added_format_stays_undecided() {
    assert_eq!(decode(decoder(), b"time,up\n1,2", 3).unwrap(), ["1 2"]);

    let mut inputs = Vec::new();
    let mut live = decoder();
    live.push(b"time,up\n1,2\n", &mut inputs).unwrap();
    live.pause(&mut inputs);
    assert_eq!(Vec::from_iter(inputs.iter().map(describe)), ["1 2"]);

    let mut inputs = Vec::new();
    decoder().push(format!("time,up\n{}", "1,2\n".repeat(5000)).as_bytes(), &mut inputs).unwrap();
    assert_eq!(inputs.len(), 5000);
}

#[test]
fn the_stream_and_the_time_scale_apply_to_an_added_format() {
    let mut decoder = decoder().in_stream("pier").with_time_scale("gps-week:2250".parse().unwrap());
    let mut inputs = Vec::new();
    decoder.push(&frame(20, 1), &mut inputs).unwrap();
    let [_, Input::Row(row)] = &inputs[..] else { panic!("{inputs:?}") };
    assert_eq!(row.stream(), Some("pier"));
    // GPS week 2250 began on 2023-02-19, when GPS time was 18 s ahead of UTC.
    assert_eq!(row.time(), "2023-02-19T00:00:02Z".parse().ok());
}

#[test]
fn without_a_model_every_field_is_a_column() {
    let mut inputs = Vec::new();
    Decoder::without_model("gauge").with_format(GaugeFormat).push(&frame(1, 7), &mut inputs).unwrap();
    let [_, Input::Row(row)] = &inputs[..] else { panic!("{inputs:?}") };
    assert_eq!((row.value("battery"), row.value("up (mm)")), (Some(12.0), Some(7.0)));
}

#[test]
fn errors_name_the_input() {
    let wrong_model = decode(Decoder::new("gauge", &walk()).with_format(GaugeFormat), &frame(1, 1), 7);
    let Err(Error::Columns(reason)) = wrong_model else { panic!("{wrong_model:?}") };
    assert_eq!(reason.file(), Some("gauge"));
    assert!(reason.cause().contains("the model observes \"y\""), "{reason}");

    let truncated = decode(decoder(), &frame(1, 1).repeat(2)[..10], 7);
    assert_eq!(truncated.unwrap_err().to_string(), "gauge: it ends in mid-frame");
}

#[cfg(feature = "pipeline")]
#[tokio::test]
async fn a_frame_may_span_datagrams() {
    use std::time::Duration;

    use seqadj::{Feed, Source};
    use tokio_stream::StreamExt;

    let source = Source::listen("udp://127.0.0.1:0").unwrap().with_format(GaugeFormat);
    let mut feed = Feed::builder(&station()).source(source).live().await.unwrap();
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    for datagram in [frame(1, 250), frame(2, 500)].concat().chunks(5) {
        socket.send_to(datagram, feed.local_addresses()[0]).unwrap();
    }
    let mut rows = Vec::new();
    let receive = async {
        while rows.len() < 2 {
            let batch = feed.next().await.unwrap().unwrap();
            rows.extend(batch.iter().filter(|input| matches!(input, Input::Row(_))).map(describe));
        }
    };
    tokio::time::timeout(Duration::from_secs(30), receive).await.unwrap();
    assert_eq!(rows, ["1 0.25", "2 0.5"]);
}
