//! The stored form of an input row, and helpers that generate logs for the recorder.
//!
//! A row is stored as a line such as `12.5 sat=G1 range=21000000.25`: the time in seconds, then the cells.
//! The tests parse these lines themselves, so that their input does not depend on the crate's readers.

use std::fmt;

use seqadj::{Row, Setup};

use crate::journey::{Journey, RangeSample};
use crate::support::{Random, at};
use crate::survey::Site;

/// One input row. The label `stream` names the row's stream.
#[derive(Clone)]
pub struct InputRow {
    pub seconds: f64,
    labels: Vec<(String, String)>,
    values: Vec<(String, f64)>,
}

impl InputRow {
    pub fn new<'a>(seconds: f64, values: impl IntoIterator<Item = (&'a str, f64)>) -> Self {
        let values = values.into_iter().map(|(name, value)| (name.into(), value)).collect();
        Self { seconds, labels: Vec::new(), values }
    }

    /// Copies a row that has no labels.
    pub fn from_row(row: &Row) -> Self {
        let columns = row.columns().iter().enumerate();
        let values = columns.filter_map(|(index, column)| Some((column.name(), row.get(index)?)));
        Self::new(row.time().unwrap().seconds(), values)
    }

    /// Parses a stored line. A cell that is not a number is a label.
    pub fn parse(line: &str) -> Self {
        let mut words = line.split(' ');
        let mut row = Self::new(words.next().unwrap().parse().unwrap(), []);
        for (name, text) in words.map(|word| word.split_once('=').unwrap()) {
            match text.parse() {
                Ok(value) => row.values.push((name.into(), value)),
                Err(_) => row.labels.push((name.into(), text.into())),
            }
        }
        row
    }

    pub fn with_label(mut self, name: &str, text: &str) -> Self {
        self.labels.push((name.into(), text.into()));
        self
    }

    /// Rounds the values, which makes the stored file smaller.
    pub fn rounded(mut self, decimals: usize) -> Self {
        for (_, value) in &mut self.values {
            *value = format!("{value:.decimals$}").parse().unwrap();
        }
        self
    }

    pub fn to_row(&self, setup: &Setup) -> Row {
        let labels = self.labels.iter().map(|(name, text)| (name.as_str(), text.as_str()));
        let (stream, labels): (Vec<_>, Vec<_>) = labels.partition(|(name, _)| *name == "stream");
        let values = self.values.iter().map(|(name, value)| (name.as_str(), *value));
        let row = setup.labelled_row(at(self.seconds), labels, values).unwrap();
        match stream.first() {
            Some(&(_, name)) => row.in_stream(name),
            None => row,
        }
    }
}

impl fmt::Display for InputRow {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.seconds)?;
        self.labels.iter().try_for_each(|(name, text)| write!(out, " {name}={text}"))?;
        self.values.iter().try_for_each(|(name, value)| write!(out, " {name}={value}"))
    }
}

/// Generates one row a second from time 0. `values` gets the time and a source of noise.
pub fn each_second<const N: usize>(
    epochs: u32,
    mut values: impl FnMut(f64, &mut Random) -> [(&'static str, f64); N],
) -> Vec<InputRow> {
    let mut random = Random::new(21);
    (0..epochs).map(f64::from).map(|time| InputRow::new(time, values(time, &mut random)).rounded(5)).collect()
}

/// Returns `size` from `onset` on, and 0 before.
pub fn step(time: f64, onset: f64, size: f64) -> f64 {
    if time >= onset { size } else { 0.0 }
}

/// Returns `size` at the time `moment`, and 0 otherwise.
pub fn spike(time: f64, moment: f64, size: f64) -> f64 {
    if time == moment { size } else { 0.0 }
}

/// Merges logs in the order of time.
pub fn merged(logs: impl IntoIterator<Item = Vec<InputRow>>) -> Vec<InputRow> {
    let mut rows = Vec::from_iter(logs.into_iter().flatten());
    rows.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
    rows
}

pub fn imu_row((time, values): (f64, [f64; 6])) -> InputRow {
    InputRow::new(time, ["gx", "gy", "gz", "ax", "ay", "az"].into_iter().zip(values))
}

/// Returns a journey's IMU samples at 10 Hz, each the mean of five samples at 50 Hz.
pub fn imu_at_10_hz(journey: &Journey) -> Vec<(f64, [f64; 6])> {
    let mean = |five: &[(f64, [f64; 6])]| {
        (five[2].0, std::array::from_fn(|axis| five.iter().map(|sample| sample.1[axis]).sum::<f64>() / 5.0))
    };
    journey.imu().chunks_exact(5).map(mean).collect()
}

pub fn imu_log(samples: Vec<(f64, [f64; 6])>) -> Vec<InputRow> {
    samples.into_iter().map(|sample| imu_row(sample).rounded(4)).collect()
}

/// Returns a journey's fixes at 1 Hz, as latitude, longitude and height.
pub fn fixes_at_1_hz(journey: &Journey) -> Vec<(f64, [f64; 3])> {
    journey.fixes().into_iter().skip(1).step_by(2).collect()
}

pub fn fix_log(fixes: Vec<(f64, [f64; 3])>, sd: f64) -> Vec<InputRow> {
    let row = |(time, [lat, lon, height]): (f64, [f64; 3])| {
        let sds = ["sd_north", "sd_east", "sd_up"].map(|name| (name, sd));
        InputRow::new(time, [("lat", lat), ("lon", lon), ("height", height)].into_iter().chain(sds))
            .rounded(9)
    };
    fixes.into_iter().map(row).collect()
}

pub fn range_row(sample: RangeSample) -> InputRow {
    InputRow::new(sample.time, sample.values()).with_label("sat", &sample.satellite)
}

/// Returns a journey's pseudoranges at 1 Hz. `fault` is as for [`Journey::range_samples`].
pub fn range_log(journey: &Journey, fault: impl FnMut(f64, usize) -> Option<f64>) -> Vec<InputRow> {
    let samples = journey.range_samples(fault).into_iter().filter(|sample| sample.time.fract() > 0.5);
    samples.map(|sample| range_row(sample).rounded(2)).collect()
}

/// Returns the observations of a survey, without rounding.
pub fn survey_log(site: &Site) -> Vec<InputRow> {
    let row = |line: &String| {
        let [time, kind, from, to, sd, value] = Vec::from_iter(line.split(','))[..] else { panic!("{line}") };
        InputRow::parse(&format!("{time} type={kind} from={from} to={to} sd={sd} value={value}"))
    };
    site.rows.iter().map(row).collect()
}
