//! `--track`: the positions as GeoJSON (RFC 7946) or GPX 1.1, for a map.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde_json::json;

use super::output::SideFile;
use crate::{Cadence, Error, Record, Time};

/// The points that are held in memory. Beyond them, each stream's line is written, and a new one begun.
const MAX_POINTS: usize = 100_000;

#[derive(Clone, Copy, PartialEq)]
enum Form {
    GeoJson,
    Gpx,
}

#[derive(Clone, Copy)]
struct Point {
    time: Time,
    lat: f64,
    lon: f64,
    height: Option<f64>,
}

pub struct TrackFile {
    file: SideFile,
    form: Form,
    cadence: Cadence,
    streams: BTreeMap<String, Vec<Point>>,
    points: usize,
    lines: usize,
}

impl TrackFile {
    pub fn create(path: &Path, rate: f64, in_use: &[PathBuf]) -> Result<Self, Error> {
        let (form, head) = match path.extension().map(|end| end.to_string_lossy().to_lowercase()).as_deref() {
            Some("geojson" | "json") => (Form::GeoJson, r#"{"type":"FeatureCollection","features":["#),
            Some("gpx") => (Form::Gpx, GPX_HEAD),
            _ => {
                return Err(Error::input(format!(
                    "{}: the name of a track must end in .geojson or .gpx",
                    path.display()
                )));
            }
        };
        let mut file = SideFile::open("--track", path, false, in_use)?;
        file.write(|out| writeln!(out, "{head}"))?;
        Ok(Self {
            file,
            form,
            cadence: Cadence::new().with_rate(rate),
            streams: BTreeMap::new(),
            points: 0,
            lines: 0,
        })
    }

    pub fn add(&mut self, record: &Record) -> Result<(), Error> {
        self.cadence.push(record, |record| {
            if let Some((lat, lon)) = record.value("lat").zip(record.value("lon")) {
                let point = Point { time: record.time(), lat, lon, height: record.value("height") };
                self.streams.entry(record.stream().unwrap_or("track").into()).or_default().push(point);
                self.points += 1;
            }
        });
        if self.points < MAX_POINTS { Ok(()) } else { self.write_lines() }
    }

    fn write_lines(&mut self) -> Result<(), Error> {
        for (name, points) in &mut self.streams {
            // A map would draw a line across the date line round the Earth.
            for line in points.chunk_by(|a, b| (a.lon - b.lon).abs() < 180.0) {
                self.file.write(|out| match self.form {
                    Form::GeoJson => feature(name, line, self.lines > 0, out),
                    Form::Gpx => track(name, line, out),
                })?;
                self.lines += 1;
            }
            *points = Vec::from_iter(points.last().copied());
        }
        self.points = 0;
        Ok(())
    }

    pub fn finish(mut self) -> Result<(), Error> {
        if self.points > 0 {
            self.write_lines()?;
        } else if self.lines == 0 {
            tracing::warn!("the track is empty, as no state has a \"lat\" and a \"lon\"");
        }
        let tail = if self.form == Form::Gpx { "</gpx>" } else { "]}" };
        self.file.write(|out| writeln!(out, "{tail}").and_then(|()| out.flush()))
    }
}

const GPX_HEAD: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<gpx version="1.1" creator="seqadj" xmlns="http://www.topografix.com/GPX/1/1">"#;

fn feature(name: &str, line: &[Point], follows: bool, out: &mut impl Write) -> io::Result<()> {
    let properties = json!({ "name": name, "start": line[0].time, "end": line[line.len() - 1].time });
    let (shape, open, close) = if line.len() > 1 { ("LineString", "[", "]") } else { ("Point", "", "") };
    write!(out, r#"{}{{"type":"Feature","properties":{properties},"#, if follows { "," } else { "" })?;
    writeln!(out, r#""geometry":{{"type":"{shape}","coordinates":{open}"#)?;
    for (k, Point { lat, lon, height, .. }) in line.iter().enumerate() {
        let height = height.map(|height| format!(",{height:.3}")).unwrap_or_default();
        writeln!(out, "{}[{lon:.9},{lat:.9}{height}]", if k > 0 { "," } else { "" })?;
    }
    writeln!(out, "{close}}}}}")
}

fn track(name: &str, line: &[Point], out: &mut impl Write) -> io::Result<()> {
    let is_barred = |letter: char| letter.is_control() || matches!(letter, '\u{fffe}' | '\u{ffff}');
    let name = name.replace(is_barred, " ").replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    writeln!(out, "<trk><name>{name}</name><trkseg>")?;
    for Point { time, lat, lon, height } in line {
        let height = height.map(|height| format!("<ele>{height:.3}</ele>")).unwrap_or_default();
        let time = if time.is_calendar() { format!("<time>{time}</time>") } else { String::new() };
        writeln!(out, r#"<trkpt lat="{lat:.9}" lon="{lon:.9}">{height}{time}</trkpt>"#)?;
    }
    writeln!(out, "</trkseg></trk>")
}
