//! Geometry and normal gravity of the WGS 84 ellipsoid, for the navigation models and for plots of tracks.
//!
//! A horizontal position is represented by the unit normal of the ellipsoid (the n-vector). Unlike latitude
//! and longitude, the normal has no singularity at the poles and no discontinuity at the date line.
//! Earth-fixed means Earth-centred, Earth-fixed (ECEF) coordinates. Heights are ellipsoidal, in metres.

use nalgebra::{Matrix3, Vector3};

const SEMI_MAJOR_AXIS_M: f64 = 6_378_137.0;
const FLATTENING: f64 = 1.0 / 298.257_223_563;
const ECCENTRICITY_SQUARED: f64 = FLATTENING * (2.0 - FLATTENING);

/// The Earth's rate of rotation, in rad/s.
pub(crate) const EARTH_RATE_RAD_PER_S: f64 = 7.292_115_146_7e-5;
/// Normal gravity at the equator (NIMA TR8350.2, table 3.4).
const EQUATOR_GRAVITY_M_PER_S2: f64 = 9.780_325_335_9;
/// The constant k of Somigliana's gravity formula (NIMA TR8350.2, table 3.4).
const SOMIGLIANA_CONSTANT: f64 = 0.001_931_852_652_41;
/// The ratio m = ω²a²b/GM of centrifugal to gravitational acceleration (NIMA TR8350.2, table 3.4).
const GRAVITY_RATIO: f64 = 0.003_449_786_506_84;

/// The local horizon system at a latitude and longitude: the unit vectors north, east and up, in Earth-fixed
/// coordinates.
#[derive(Debug, Clone, Copy)]
pub(crate) struct LocalHorizon {
    pub north: Vector3<f64>,
    pub east: Vector3<f64>,
    pub up: Vector3<f64>,
}

impl LocalHorizon {
    /// Returns the axes at a latitude and longitude in degrees. At a pole, the longitude defines which way is
    /// north.
    pub(crate) fn from_degrees(lat: f64, lon: f64) -> Self {
        Self::from_sin_cos(lat.to_radians().sin_cos(), lon.to_radians().sin_cos())
    }

    /// Returns the axes where the ellipsoid has the unit normal `up`. At a pole, the longitude is taken as 0.
    pub(crate) fn from_normal(up: Vector3<f64>) -> Self {
        let cos_lat = up.xy().norm();
        let sin_cos_lon = if cos_lat > 0.0 { (up.y / cos_lat, up.x / cos_lat) } else { (0.0, 1.0) };
        Self { up, ..Self::from_sin_cos((up.z, cos_lat), sin_cos_lon) }
    }

    fn from_sin_cos((sin_lat, cos_lat): (f64, f64), (sin_lon, cos_lon): (f64, f64)) -> Self {
        Self {
            north: Vector3::new(-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat),
            east: Vector3::new(-sin_lon, cos_lon, 0.0),
            up: Vector3::new(cos_lat * cos_lon, cos_lat * sin_lon, sin_lat),
        }
    }

    /// Returns the latitude and the longitude, in degrees.
    pub(crate) fn lat_lon_degrees(&self) -> (f64, f64) {
        (self.up.z.atan2(self.north.z).to_degrees(), (-self.east.x).atan2(self.east.y).to_degrees())
    }

    /// Returns the radii of curvature at `height`, in metres: M + h in the meridian, and N + h in the prime
    /// vertical. They are the distances that turn the normal by one radian northwards and eastwards.
    pub(crate) fn radii(&self, height: f64) -> (f64, f64) {
        let w2 = 1.0 - ECCENTRICITY_SQUARED * self.up.z * self.up.z;
        let prime_vertical = SEMI_MAJOR_AXIS_M / w2.sqrt();
        // An absurd height must not make a radius zero or negative.
        let height = height.max(-SEMI_MAJOR_AXIS_M / 2.0);
        (prime_vertical * (1.0 - ECCENTRICITY_SQUARED) / w2 + height, prime_vertical + height)
    }

    /// Returns normal gravity at `height`, in m/s², from Somigliana's formula and a second-order series in
    /// the height.
    pub(crate) fn gravity(&self, height: f64) -> f64 {
        let sin2 = self.up.z * self.up.z;
        // The series is in h/a, and holds only near the Earth.
        let ratio = (height / SEMI_MAJOR_AXIS_M).clamp(-0.1, 0.1);
        let on_ellipsoid = EQUATOR_GRAVITY_M_PER_S2 * (1.0 + SOMIGLIANA_CONSTANT * sin2)
            / (1.0 - ECCENTRICITY_SQUARED * sin2).sqrt();
        let linear_coefficient = 2.0 * (1.0 + FLATTENING + GRAVITY_RATIO - 2.0 * FLATTENING * sin2);
        on_ellipsoid * (1.0 - linear_coefficient * ratio + 3.0 * ratio * ratio)
    }

    /// Returns the Earth-fixed coordinates of the point at `height`, in metres.
    pub(crate) fn ecef_at(&self, height: f64) -> Vector3<f64> {
        let prime_vertical = self.radii(0.0).1;
        self.up * (prime_vertical + height) - Vector3::z() * ECCENTRICITY_SQUARED * prime_vertical * self.up.z
    }

    /// Returns the matrix that converts Earth-fixed vectors to north, east and up.
    pub(crate) fn rotation(&self) -> Matrix3<f64> {
        Matrix3::from_columns(&[self.north, self.east, self.up]).transpose()
    }

    /// Returns the local axes and the ellipsoidal height of an Earth-fixed point. Lengths are in metres.
    pub(crate) fn from_ecef(point: Vector3<f64>) -> (Self, f64) {
        // The normal meets the polar axis at z = −e² N sin(lat). Each step of this fixed-point iteration
        // reduces the error by a factor of e², which is about 1/150.
        const ITERATIONS: usize = 8;
        let mut up = point.normalize();
        let mut height = 0.0;
        for _ in 0..ITERATIONS {
            let prime_vertical = SEMI_MAJOR_AXIS_M / (1.0 - ECCENTRICITY_SQUARED * up.z * up.z).sqrt();
            let from_axis = point + Vector3::z() * ECCENTRICITY_SQUARED * prime_vertical * up.z;
            up = from_axis.normalize();
            height = from_axis.norm() - prime_vertical;
        }
        (Self::from_normal(up), height)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected values are from NIMA TR8350.2, table 3.4, and the free-air gradient of 0.3086 mGal/m.
    #[test]
    fn gravity_has_its_published_values() {
        assert!((LocalHorizon::from_degrees(90.0, 0.0).gravity(0.0) - 9.832_184_937_8).abs() < 1e-9);
        let middle = LocalHorizon::from_degrees(45.0, 0.0);
        assert!((middle.gravity(0.0) - middle.gravity(100.0) - 3.086e-4).abs() < 1e-7);
    }

    #[test]
    fn points_come_back_from_the_closed_form_at_any_height() {
        for (lat, lon, height) in
            [(35.2, 139.6, 70.0), (-89.9999, -20.0, 2800.0), (55.0, 179.9, 2.02e7), (0.0, 0.0, -90.0)]
        {
            let up = LocalHorizon::from_degrees(lat, lon).up;
            let n = 6378137.0 / (1.0 - 6.69437999014e-3 * up.z * up.z).sqrt();
            let point = Vector3::new(
                (n + height) * up.x,
                (n + height) * up.y,
                (n * (1.0 - 6.69437999014e-3) + height) * up.z,
            );
            assert!((LocalHorizon::from_degrees(lat, lon).ecef_at(height) - point).norm() < 1e-7);
            let (horizon, found) = LocalHorizon::from_ecef(point);
            let (found_lat, found_lon) = horizon.lat_lon_degrees();
            assert!(
                (found_lat - lat).abs() < 1e-12
                    && (found_lon - lon).abs() < 1e-12
                    && (found - height).abs() < 1e-7
            );
        }
    }
}
