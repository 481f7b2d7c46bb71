//! Paths with a closed form, and what an IMU and a receiver on them read. It shares no code with seqadj:
//! all is differenced numerically in Earth-fixed axes.

use nalgebra::{Matrix3, Rotation3, Vector3};
use seqadj::{Record, Row, Setup};

use crate::support::{Random, at};

type V = Vector3<f64>;

const EARTH_RATE: f64 = 7.292_115_146_7e-5;
const E2: f64 = 6.694_379_990_14e-3;
pub const MILLISECOND: f64 = 299_792.458;
const ORIGIN: [f64; 3] = [-33.4, 151.2, 80.0];
/// The degrees in a metre north and east, near the origin.
const PER_METRE: [f64; 2] = [1.0 / 110_913.0, 1.0 / 93_028.0];

/// At a time: metres north, east and down, and the IMU's roll, pitch and yaw in degrees.
pub type Path = Box<dyn Fn(f64) -> (V, V)>;

pub struct Journey {
    pub path: Path,
    pub seconds: u32,
    pub gyro_bias: V,
    pub lever_arm: V,
    pub fix_sd: f64,
    /// The seconds by which fixes are stamped late.
    pub delay: f64,
    pub seed: u64,
}

/// One pseudorange, with the satellite's Earth-fixed position, in metres.
pub struct RangeSample {
    pub time: f64,
    pub satellite: String,
    position: V,
    range: f64,
}

impl RangeSample {
    /// Returns the numeric cells of the sample's row.
    pub fn values(&self) -> [(&'static str, f64); 5] {
        let at = self.position;
        [("x", at.x), ("y", at.y), ("z", at.z), ("range", self.range), ("sd", 1.0)]
    }
}

/// A car on a winding road along `heading`, which has gone `way` metres at each time.
pub fn car(heading: f64, mounting: [f64; 2], way: fn(f64) -> f64) -> Path {
    Box::new(move |time| {
        let (way, turn) = (way(time), Rotation3::from_euler_angles(0.0, 0.0, heading.to_radians()));
        let body = turn * Rotation3::from_euler_angles(0.0, 0.0, (0.5 * (way / 40.0).sin()).atan());
        let (roll, pitch, yaw) = (body
            * Rotation3::from_euler_angles(0.0, mounting[0].to_radians(), mounting[1].to_radians()))
        .euler_angles();
        (
            turn * V::new(way, 20.0 * (1.0 - (way / 40.0).cos()), 0.0),
            V::new(roll, pitch, yaw).map(f64::to_degrees),
        )
    })
}

/// It stands for 8 s, and then gathers speed, up to about 10 m/s.
pub fn pulling_away(time: f64) -> f64 {
    let time = (time - 8.0).max(0.0);
    10.0 * (time - 5.0 * (time / 5.0).tanh()) + 2.0 * (1.0 - (time / 4.0).cos()).powi(2)
}

/// An aircraft in a banked figure of eight, in a wind of 8 m/s.
pub fn aircraft() -> Path {
    Box::new(|time| {
        let (sin, cos) = (time / 8.0).sin_cos();
        let (air, turning) = (
            V::new(30.0 * cos, 25.0 * (time / 4.0).cos(), 0.0),
            V::new(-3.75 * sin, -6.25 * (time / 4.0).sin(), 0.0),
        );
        let bank = (air.cross(&turning).z / air.norm() / 9.8).atan();
        (
            V::new(240.0 * sin, 100.0 * (time / 4.0).sin() + 8.0 * time, -5.0 * cos),
            V::new(bank, 0.05, air.y.atan2(air.x)).map(f64::to_degrees),
        )
    })
}

fn geodetic(place: V) -> [f64; 3] {
    [ORIGIN[0] + place.x * PER_METRE[0], ORIGIN[1] + place.y * PER_METRE[1], ORIGIN[2] - place.z]
}

/// The Earth-fixed point, and north, east and down there.
fn earth_fixed(place: V) -> (V, Matrix3<f64>) {
    let [lat, lon, height] = geodetic(place);
    let ((sin, cos), (sin_lon, cos_lon)) = (lat.to_radians().sin_cos(), lon.to_radians().sin_cos());
    let (radius, up) =
        (6_378_137.0 / (1.0 - E2 * sin * sin).sqrt(), V::new(cos * cos_lon, cos * sin_lon, sin));
    let east = V::new(-sin_lon, cos_lon, 0.0);
    (
        up * (radius + height) - V::z() * E2 * radius * sin,
        Matrix3::from_columns(&[up.cross(&east), east, -up]),
    )
}

impl Journey {
    pub fn new(path: Path, seconds: u32) -> Self {
        Self {
            path,
            seconds,
            gyro_bias: V::zeros(),
            lever_arm: V::zeros(),
            fix_sd: 0.05,
            delay: 0.0,
            seed: 0,
        }
    }

    fn attitude(&self, time: f64) -> Rotation3<f64> {
        let angles = (self.path)(time).1.map(f64::to_radians);
        Rotation3::from_euler_angles(angles.x, angles.y, angles.z)
    }

    fn sensed(&self, time: f64) -> [V; 2] {
        const STEP: f64 = 0.01;
        let [before, now, after] = [-STEP, 0.0, STEP].map(|dt| {
            let (point, axes) = earth_fixed((self.path)(time + dt).0);
            (point, axes * self.attitude(time + dt), axes)
        });
        let (earth, turn) = (V::z() * EARTH_RATE, now.1.transpose() * (after.1 - before.1) / (2.0 * STEP));
        let [lat, _, height] = geodetic((self.path)(time).0);
        let gravity = 9.780_327 * (1.0 + 0.005_302_4 * lat.to_radians().sin().powi(2)) - 3.086e-6 * height;
        let force = (after.0 - 2.0 * now.0 + before.0) / (STEP * STEP)
            + earth.cross(&(after.0 - before.0)) / STEP
            - now.2.column(2) * gravity;
        [V::new(turn.m32, turn.m13, turn.m21) + now.1.tr_mul(&earth), now.1.tr_mul(&force)]
    }

    /// At 50 Hz, with the noise of the default settings.
    pub fn imu(&self) -> Vec<(f64, [f64; 6])> {
        let mut random = Random::new(self.seed + 700);
        let row = |k: u32| {
            let (time, mut noise) = (f64::from(k) / 50.0, |sd: f64| V::from_fn(|_, _| sd * random.normal()));
            let [rate, force] = self.sensed(time);
            let [rate, force] = [
                rate + self.gyro_bias.map(f64::to_radians) + noise(0.002),
                force + V::new(0.1, -0.05, 0.08) + noise(0.059),
            ];
            (time, [rate.x, rate.y, rate.z, force.x, force.y, force.z])
        };
        (0..50 * self.seconds).map(row).collect()
    }

    /// Twice a second, between the IMU's rows.
    pub fn times(&self) -> impl Iterator<Item = f64> + use<> {
        (0..2 * self.seconds).map(|k| f64::from(k) / 2.0 + 0.007)
    }

    fn antenna(&self, time: f64) -> V {
        (self.path)(time - self.delay).0 + self.attitude(time - self.delay) * self.lever_arm
    }

    pub fn fixes(&self) -> Vec<(f64, [f64; 3])> {
        let mut random = Random::new(self.seed + 800);
        self.times()
            .map(|time| {
                (time, geodetic(self.antenna(time).map(|metres| metres + self.fix_sd * random.normal())))
            })
            .collect()
    }

    pub fn fix_rows(&self, setup: &Setup, fixes: &[(f64, [f64; 3])]) -> Vec<Row> {
        let sds = ["sd_north", "sd_east", "sd_up"].map(|name| (name, self.fix_sd));
        let row = |&(time, fix): &(f64, [f64; 3])| {
            setup.row(at(time), ["lat", "lon", "height"].into_iter().zip(fix).chain(sds)).unwrap()
        };
        fixes.iter().map(row).collect()
    }

    pub fn rows(&self, setup: &Setup) -> Vec<Row> {
        merged([imu_rows(setup, &self.imu()), self.fix_rows(setup, &self.fixes())])
    }

    /// Seven satellites G0 to G6 and five E7 to E11, with an sd of 1 m. The clock runs off by 60 m/s, and
    /// Galileo's is 25 m ahead. `fault` gives what to add to a satellite's range, or `None` to hide it.
    pub fn range_samples(&self, mut fault: impl FnMut(f64, usize) -> Option<f64>) -> Vec<RangeSample> {
        let (mut random, (origin, axes)) = (Random::new(9), earth_fixed(V::zeros()));
        let mut row = |time: f64, k: usize| {
            let (azimuth, elevation) = (2.4 * k as f64 + time / 7000.0, 0.25 + 0.11 * (5 * k % 12) as f64);
            let sat =
                origin + axes * V::new(azimuth.cos(), azimuth.sin(), -elevation.tan()).normalize() * 2.2e7;
            let point = earth_fixed(self.antenna(time)).0;
            let turn = EARTH_RATE / 299_792_458.0 * (sat.x * point.y - sat.y * point.x);
            let range = (sat - point).norm()
                + turn
                + 5e4
                + 60.0 * time
                + if k < 7 { 0.0 } else { 25.0 }
                + random.normal()
                + fault(time, k)?;
            let satellite = format!("{}{k}", if k < 7 { 'G' } else { 'E' });
            Some(RangeSample { time, satellite, position: sat, range })
        };
        self.times()
            .flat_map(|time| (0..12).map(move |k| (time, k)))
            .filter_map(|(time, k)| row(time, k))
            .collect()
    }

    /// Returns [`Self::range_samples`] as rows.
    pub fn ranges(&self, setup: &Setup, fault: impl FnMut(f64, usize) -> Option<f64>) -> Vec<Row> {
        let row = |sample: &RangeSample| {
            setup.labelled_row(at(sample.time), [("sat", &*sample.satellite)], sample.values()).unwrap()
        };
        self.range_samples(fault).iter().map(row).collect()
    }

    /// The speed along the path, negative in reverse.
    pub fn speed(&self, time: f64) -> f64 {
        let velocity = ((self.path)(time + 1e-3).0 - (self.path)(time - 1e-3).0) / 2e-3;
        velocity.norm().copysign(velocity.dot(&(self.attitude(time) * V::x())))
    }

    /// The horizontal error in metres.
    pub fn miss(&self, record: &Record) -> Option<f64> {
        let [lat, lon, _] = geodetic((self.path)(record.time().seconds()).0);
        Some(((record.value("lat")? - lat) / PER_METRE[0]).hypot((record.value("lon")? - lon) / PER_METRE[1]))
    }

    /// The largest of that in a span of time, in which every record must have a position.
    pub fn worst(&self, records: &[Record], span: std::ops::Range<f64>) -> f64 {
        let within = records.iter().filter(|record| span.contains(&record.time().seconds()));
        within.map(|record| self.miss(record).unwrap()).reduce(f64::max).unwrap()
    }

    /// The error of roll, pitch or yaw, in degrees.
    pub fn twist(&self, record: &Record, k: usize) -> Option<f64> {
        let off = record.value(["roll", "pitch", "yaw"][k])? - (self.path)(record.time().seconds()).1[k];
        Some(((off + 540.0).rem_euclid(360.0) - 180.0).abs())
    }
}

pub fn imu_rows(setup: &Setup, samples: &[(f64, [f64; 6])]) -> Vec<Row> {
    let row = |&(time, values): &(f64, [f64; 6])| {
        setup.row(at(time), ["gx", "gy", "gz", "ax", "ay", "az"].into_iter().zip(values)).unwrap()
    };
    samples.iter().map(row).collect()
}

pub fn merged(inputs: impl IntoIterator<Item = Vec<Row>>) -> Vec<Row> {
    let mut rows: Vec<Row> = inputs.into_iter().flatten().collect();
    rows.sort_by(|a, b| a.time().unwrap().seconds().total_cmp(&b.time().unwrap().seconds()));
    rows
}

pub fn ins(settings: &str) -> Setup {
    Setup::from_toml(&format!("kind = 'ins'\n{settings}")).unwrap()
}

pub fn bias(record: &Record, name: &str) -> Option<f64> {
    record.biases().iter().find(|bias| &*bias.name == name)?.value
}
