//! Simulates what an IMU and a GNSS receiver measure along a path that is given in closed form.
//!
//! The simulation shares no code with seqadj. Angular rates and specific forces come from numerical
//! differences in Earth-fixed axes, so that they check the navigation equations independently.

use nalgebra::{Matrix3, Rotation3, Vector3};
use seqadj::{Record, Row, Setup};

use crate::support::{Random, at};

type Vec3 = Vector3<f64>;

const EARTH_RATE_RAD_PER_S: f64 = 7.292_115_146_7e-5;
/// The square of the first eccentricity of the WGS 84 ellipsoid.
const ECCENTRICITY_SQUARED: f64 = 6.694_379_990_14e-3;
/// The range error, in metres, that a clock error of one millisecond causes.
pub const MILLISECOND: f64 = 299_792.458;
/// The latitude and longitude in degrees, and the height in metres, at which every path begins.
pub const ORIGIN: [f64; 3] = [-33.4, 151.2, 80.0];
/// The degrees of latitude in a metre north, and of longitude in a metre east, near the origin.
const DEGREES_PER_METRE: [f64; 2] = [1.0 / 110_913.0, 1.0 / 93_028.0];

/// A function from the time in seconds to the IMU's position (metres north, east and down from the origin)
/// and its attitude (roll, pitch and yaw in degrees).
pub type Path = Box<dyn Fn(f64) -> (Vec3, Vec3)>;

/// A path, with the errors of the sensors that travel along it.
pub struct Journey {
    pub path: Path,
    /// The length of the log.
    pub seconds: u32,
    /// The constant bias of the gyros, in degrees a second.
    pub gyro_bias: Vec3,
    /// The antenna's position in the IMU's axes, in metres.
    pub lever_arm: Vec3,
    /// The sd of each coordinate of a fix, in metres.
    pub fix_sd: f64,
    /// The seconds by which fixes are stamped late.
    pub delay: f64,
    /// The seed of the noise of the IMU and the fixes.
    pub seed: u64,
}

/// One pseudorange, with the satellite's Earth-fixed position, in metres.
pub struct RangeSample {
    pub time: f64,
    pub satellite: String,
    position: Vec3,
    range: f64,
}

impl RangeSample {
    /// Returns the numeric cells of the sample's row.
    pub fn values(&self) -> [(&'static str, f64); 5] {
        let at = self.position;
        [("x", at.x), ("y", at.y), ("z", at.z), ("range", self.range), ("sd", 1.0)]
    }
}

/// Returns the path of a car on a winding road whose mean direction is `heading`, in degrees. `mounting` is
/// the IMU's pitch and yaw relative to the car, in degrees. `progress` gives the metres travelled along the
/// mean direction at each time.
pub fn car(heading: f64, mounting: [f64; 2], progress: fn(f64) -> f64) -> Path {
    Box::new(move |time| {
        let progress = progress(time);
        let turn = Rotation3::from_euler_angles(0.0, 0.0, heading.to_radians());
        let body = turn * Rotation3::from_euler_angles(0.0, 0.0, (0.5 * (progress / 40.0).sin()).atan());
        let (roll, pitch, yaw) = (body
            * Rotation3::from_euler_angles(0.0, mounting[0].to_radians(), mounting[1].to_radians()))
        .euler_angles();
        (
            turn * Vec3::new(progress, 20.0 * (1.0 - (progress / 40.0).cos()), 0.0),
            Vec3::new(roll, pitch, yaw).map(f64::to_degrees),
        )
    })
}

/// Returns the metres travelled by a car that stands for 8 s, and then accelerates to about 10 m/s.
pub fn pulling_away(time: f64) -> f64 {
    let time = (time - 8.0).max(0.0);
    10.0 * (time - 5.0 * (time / 5.0).tanh()) + 2.0 * (1.0 - (time / 4.0).cos()).powi(2)
}

/// Returns the path of an aircraft that flies a banked figure of eight in a wind of 8 m/s.
pub fn aircraft() -> Path {
    Box::new(|time| {
        let (sin, cos) = (time / 8.0).sin_cos();
        let air = Vec3::new(30.0 * cos, 25.0 * (time / 4.0).cos(), 0.0);
        let turning = Vec3::new(-3.75 * sin, -6.25 * (time / 4.0).sin(), 0.0);
        let bank = (air.cross(&turning).z / air.norm() / 9.8).atan();
        (
            Vec3::new(240.0 * sin, 100.0 * (time / 4.0).sin() + 8.0 * time, -5.0 * cos),
            Vec3::new(bank, 0.05, air.y.atan2(air.x)).map(f64::to_degrees),
        )
    })
}

/// Returns the path of a robot that creeps north at 0.3 m/s, too gently for the fixes to show its heading.
/// That is 130° for the first 6 s. The robot then rocks a little, and turns by `swing` degrees to the right
/// and back, in 20 s each way.
pub fn creeping_robot(swing: f64) -> Path {
    Box::new(move |time| {
        let wave = |period: f64| (std::f64::consts::PI * (time - 6.0).max(0.0) / period).sin().powi(2);
        (
            Vec3::new(0.3 * time, 0.0, 0.0),
            Vec3::new(4.0 * wave(17.0), 4.0 * wave(23.0), 130.0 + swing * wave(40.0)),
        )
    })
}

/// Converts metres north, east and down from the origin to latitude, longitude and height.
fn geodetic(place: Vec3) -> [f64; 3] {
    [
        ORIGIN[0] + place.x * DEGREES_PER_METRE[0],
        ORIGIN[1] + place.y * DEGREES_PER_METRE[1],
        ORIGIN[2] - place.z,
    ]
}

/// Returns the Earth-fixed coordinates of a position, and a matrix whose columns are north, east and down
/// there.
fn earth_fixed(place: Vec3) -> (Vec3, Matrix3<f64>) {
    let [lat, lon, height] = geodetic(place);
    let (sin, cos) = lat.to_radians().sin_cos();
    let (sin_lon, cos_lon) = lon.to_radians().sin_cos();
    let radius = 6_378_137.0 / (1.0 - ECCENTRICITY_SQUARED * sin * sin).sqrt();
    let up = Vec3::new(cos * cos_lon, cos * sin_lon, sin);
    let east = Vec3::new(-sin_lon, cos_lon, 0.0);
    (
        up * (radius + height) - Vec3::z() * ECCENTRICITY_SQUARED * radius * sin,
        Matrix3::from_columns(&[up.cross(&east), east, -up]),
    )
}

impl Journey {
    pub fn new(path: Path, seconds: u32) -> Self {
        Self {
            path,
            seconds,
            gyro_bias: Vec3::zeros(),
            lever_arm: Vec3::zeros(),
            fix_sd: 0.05,
            delay: 0.0,
            seed: 0,
        }
    }

    /// Returns the true rotation from the IMU's axes to north, east and down.
    pub fn attitude(&self, time: f64) -> Rotation3<f64> {
        let angles = (self.path)(time).1.map(f64::to_radians);
        Rotation3::from_euler_angles(angles.x, angles.y, angles.z)
    }

    /// Returns the true angular rate in rad/s and the true specific force in m/s², in the axes of the IMU.
    fn sensed(&self, time: f64) -> [Vec3; 2] {
        const STEP_SECONDS: f64 = 0.01;
        let [before, now, after] = [-STEP_SECONDS, 0.0, STEP_SECONDS].map(|dt| {
            let (point, axes) = earth_fixed((self.path)(time + dt).0);
            (point, axes * self.attitude(time + dt), axes)
        });
        let earth = Vec3::z() * EARTH_RATE_RAD_PER_S;
        let turn = now.1.transpose() * (after.1 - before.1) / (2.0 * STEP_SECONDS);
        let [lat, _, height] = geodetic((self.path)(time).0);
        let gravity = 9.780_327 * (1.0 + 0.005_302_4 * lat.to_radians().sin().powi(2)) - 3.086e-6 * height;
        let force = (after.0 - 2.0 * now.0 + before.0) / (STEP_SECONDS * STEP_SECONDS)
            + earth.cross(&(after.0 - before.0)) / STEP_SECONDS
            - now.2.column(2) * gravity;
        [Vec3::new(turn.m32, turn.m13, turn.m21) + now.1.tr_mul(&earth), now.1.tr_mul(&force)]
    }

    /// Returns the IMU's samples at 50 Hz: the time, then three angular rates and three specific forces.
    /// Their noise is that of the default settings of `kind = "ins"`.
    pub fn imu(&self) -> Vec<(f64, [f64; 6])> {
        let mut random = Random::new(self.seed + 700);
        let row = |k: u32| {
            let time = f64::from(k) / 50.0;
            let mut noise = |sd: f64| Vec3::from_fn(|_, _| sd * random.normal());
            let [rate, force] = self.sensed(time);
            let [rate, force] = [
                rate + self.gyro_bias.map(f64::to_radians) + noise(0.002),
                force + Vec3::new(0.1, -0.05, 0.08) + noise(0.059),
            ];
            (time, [rate.x, rate.y, rate.z, force.x, force.y, force.z])
        };
        (0..50 * self.seconds).map(row).collect()
    }

    /// Returns the times of the fixes: twice a second, and between two samples of the IMU.
    pub fn times(&self) -> impl Iterator<Item = f64> + use<> {
        (0..2 * self.seconds).map(|k| f64::from(k) / 2.0 + 0.007)
    }

    /// Returns the antenna's true position for a fix with this time stamp.
    pub fn antenna(&self, time: f64) -> Vec3 {
        (self.path)(time - self.delay).0 + self.attitude(time - self.delay) * self.lever_arm
    }

    /// Returns the fixes: the time, then latitude, longitude and height.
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

    /// Returns the rows of the IMU and the fixes, in the order of time.
    pub fn rows(&self, setup: &Setup) -> Vec<Row> {
        merged([imu_rows(setup, &self.imu()), self.fix_rows(setup, &self.fixes())])
    }

    /// Returns pseudoranges to seven GPS satellites, G0 to G6, and five Galileo satellites, E7 to E11, with
    /// an sd of 1 m. The receiver's clock drifts by 60 m/s, and its Galileo time is 25 m ahead. `fault` gets
    /// the time and the satellite's number, and returns the metres to add to the range, or `None` to hide the
    /// satellite.
    pub fn range_samples(&self, mut fault: impl FnMut(f64, usize) -> Option<f64>) -> Vec<RangeSample> {
        let mut random = Random::new(9);
        let (origin, axes) = earth_fixed(Vec3::zeros());
        let mut row = |time: f64, k: usize| {
            let azimuth = 2.4 * k as f64 + time / 7000.0;
            let elevation = 0.25 + 0.11 * (5 * k % 12) as f64;
            let sat =
                origin + axes * Vec3::new(azimuth.cos(), azimuth.sin(), -elevation.tan()).normalize() * 2.2e7;
            let point = earth_fixed(self.antenna(time)).0;
            let sagnac = EARTH_RATE_RAD_PER_S / 299_792_458.0 * (sat.x * point.y - sat.y * point.x);
            let range = (sat - point).norm()
                + sagnac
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

    /// Returns the IMU's true height in metres.
    pub fn height(&self, time: f64) -> f64 {
        geodetic((self.path)(time).0)[2]
    }

    /// Returns the speed along the path in m/s, which is negative in reverse.
    pub fn speed(&self, time: f64) -> f64 {
        let velocity = ((self.path)(time + 1e-3).0 - (self.path)(time - 1e-3).0) / 2e-3;
        velocity.norm().copysign(velocity.dot(&(self.attitude(time) * Vec3::x())))
    }

    /// Returns a record's horizontal error in metres, or `None` if it has no position.
    pub fn horizontal_error(&self, record: &Record) -> Option<f64> {
        let [lat, lon, _] = geodetic((self.path)(record.time().seconds()).0);
        Some(
            ((record.value("lat")? - lat) / DEGREES_PER_METRE[0])
                .hypot((record.value("lon")? - lon) / DEGREES_PER_METRE[1]),
        )
    }

    /// Returns the largest horizontal error in a span of time, in which every record must have a position.
    pub fn max_horizontal_error(&self, records: &[Record], span: std::ops::Range<f64>) -> f64 {
        let within = records.iter().filter(|record| span.contains(&record.time().seconds()));
        within.map(|record| self.horizontal_error(record).unwrap()).reduce(f64::max).unwrap()
    }

    /// Returns the absolute error, in degrees, of a record's roll (axis 0), pitch (1) or yaw (2).
    pub fn attitude_error(&self, record: &Record, axis: usize) -> Option<f64> {
        let off =
            record.value(["roll", "pitch", "yaw"][axis])? - (self.path)(record.time().seconds()).1[axis];
        Some(((off + 540.0).rem_euclid(360.0) - 180.0).abs())
    }
}

pub fn imu_rows(setup: &Setup, samples: &[(f64, [f64; 6])]) -> Vec<Row> {
    let row = |&(time, values): &(f64, [f64; 6])| {
        setup.row(at(time), ["gx", "gy", "gz", "ax", "ay", "az"].into_iter().zip(values)).unwrap()
    };
    samples.iter().map(row).collect()
}

/// Merges logs in the order of time.
pub fn merged(inputs: impl IntoIterator<Item = Vec<Row>>) -> Vec<Row> {
    let mut rows: Vec<Row> = inputs.into_iter().flatten().collect();
    rows.sort_by(|a, b| a.time().unwrap().seconds().total_cmp(&b.time().unwrap().seconds()));
    rows
}

/// Parses a model file of `kind = "ins"` from its other keys.
pub fn ins(settings: &str) -> Setup {
    Setup::from_toml(&format!("kind = 'ins'\n{settings}")).unwrap()
}

/// Returns the value of one of a record's biases, such as a clock or a delay.
pub fn bias(record: &Record, name: &str) -> Option<f64> {
    record.biases().iter().find(|bias| &*bias.name == name)?.value
}
