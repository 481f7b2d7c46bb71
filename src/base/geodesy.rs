//! The WGS 84 ellipsoid. A place is held as its unit normal, which has no pole and no date line.

use nalgebra::{Matrix3, Vector3};

/// Metres.
const SEMI_MAJOR_AXIS: f64 = 6_378_137.0;
const FLATTENING: f64 = 1.0 / 298.257_223_563;
const ECCENTRICITY_SQUARED: f64 = FLATTENING * (2.0 - FLATTENING);

/// rad/s
pub(crate) const EARTH_RATE: f64 = 7.292_115_146_7e-5;
/// Normal gravity at the equator in m/s², Somigliana's constant, and ω²a²b/GM (NIMA TR8350.2, table 3.4).
const EQUATOR_GRAVITY: f64 = 9.780_325_335_9;
const SOMIGLIANA: f64 = 0.001_931_852_652_41;
const GRAVITY_RATIO: f64 = 0.003_449_786_506_84;

/// A latitude and longitude, as the directions north, east and up in Earth-fixed axes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Horizon {
    pub north: Vector3<f64>,
    pub east: Vector3<f64>,
    pub up: Vector3<f64>,
}

impl Horizon {
    /// From degrees. At a pole, the longitude still says which way is north.
    pub(crate) fn at(lat: f64, lon: f64) -> Self {
        Self::new(lat.to_radians().sin_cos(), lon.to_radians().sin_cos())
    }

    pub(crate) fn under(up: Vector3<f64>) -> Self {
        let cos_lat = up.xy().norm();
        Self {
            up,
            ..Self::new(
                (up.z, cos_lat),
                if cos_lat > 0.0 { (up.y / cos_lat, up.x / cos_lat) } else { (0.0, 1.0) },
            )
        }
    }

    fn new((sin_lat, cos_lat): (f64, f64), (sin_lon, cos_lon): (f64, f64)) -> Self {
        Self {
            north: Vector3::new(-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat),
            east: Vector3::new(-sin_lon, cos_lon, 0.0),
            up: Vector3::new(cos_lat * cos_lon, cos_lat * sin_lon, sin_lat),
        }
    }

    /// Latitude and longitude in degrees.
    pub(crate) fn degrees(&self) -> (f64, f64) {
        (self.up.z.atan2(self.north.z).to_degrees(), (-self.east.x).atan2(self.east.y).to_degrees())
    }

    /// Metres for each radian that the normal turns northwards and eastwards: M + h and N + h.
    pub(crate) fn radii(&self, height: f64) -> (f64, f64) {
        let w2 = 1.0 - ECCENTRICITY_SQUARED * self.up.z * self.up.z;
        let prime_vertical = SEMI_MAJOR_AXIS / w2.sqrt();
        // A wild height must not turn a radius to zero or round.
        let height = height.max(-SEMI_MAJOR_AXIS / 2.0);
        (prime_vertical * (1.0 - ECCENTRICITY_SQUARED) / w2 + height, prime_vertical + height)
    }

    /// Normal gravity in m/s²: Somigliana's formula, and its series in the height.
    pub(crate) fn gravity(&self, height: f64) -> f64 {
        let (sin2, height) = (self.up.z * self.up.z, (height / SEMI_MAJOR_AXIS).clamp(-0.1, 0.1));
        let level = EQUATOR_GRAVITY * (1.0 + SOMIGLIANA * sin2) / (1.0 - ECCENTRICITY_SQUARED * sin2).sqrt();
        let slope = 2.0 * (1.0 + FLATTENING + GRAVITY_RATIO - 2.0 * FLATTENING * sin2);
        level * (1.0 - slope * height + 3.0 * height * height)
    }

    /// The Earth-fixed point at this height, in metres.
    pub(crate) fn point(&self, height: f64) -> Vector3<f64> {
        let prime_vertical = self.radii(0.0).1;
        self.up * (prime_vertical + height) - Vector3::z() * ECCENTRICITY_SQUARED * prime_vertical * self.up.z
    }

    /// Turns Earth-fixed vectors into north, east, up.
    pub(crate) fn rotation(&self) -> Matrix3<f64> {
        Matrix3::from_columns(&[self.north, self.east, self.up]).transpose()
    }

    /// The horizon and the ellipsoidal height of an Earth-fixed point, in metres.
    pub(crate) fn of_point(point: Vector3<f64>) -> (Self, f64) {
        // The normal meets the axis at z = −e² N sin(lat). Each pass gains a factor e².
        let mut up = point.normalize();
        let mut height = 0.0;
        for _ in 0..8 {
            let prime_vertical = SEMI_MAJOR_AXIS / (1.0 - ECCENTRICITY_SQUARED * up.z * up.z).sqrt();
            let from_axis = point + Vector3::z() * ECCENTRICITY_SQUARED * prime_vertical * up.z;
            (up, height) = (from_axis.normalize(), from_axis.norm() - prime_vertical);
        }
        (Self::under(up), height)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// NIMA TR8350.2, table 3.4, and the free-air gradient of 0.3086 mGal a metre.
    #[test]
    fn gravity_has_its_published_values() {
        assert!((Horizon::at(90.0, 0.0).gravity(0.0) - 9.832_184_937_8).abs() < 1e-9);
        let middle = Horizon::at(45.0, 0.0);
        assert!((middle.gravity(0.0) - middle.gravity(100.0) - 3.086e-4).abs() < 1e-7);
    }

    #[test]
    fn points_come_back_from_the_closed_form_at_any_height() {
        for (lat, lon, height) in
            [(35.2, 139.6, 70.0), (-89.9999, -20.0, 2800.0), (55.0, 179.9, 2.02e7), (0.0, 0.0, -90.0)]
        {
            let up = Horizon::at(lat, lon).up;
            let n = 6378137.0 / (1.0 - 6.69437999014e-3 * up.z * up.z).sqrt();
            let point = Vector3::new(
                (n + height) * up.x,
                (n + height) * up.y,
                (n * (1.0 - 6.69437999014e-3) + height) * up.z,
            );
            assert!((Horizon::at(lat, lon).point(height) - point).norm() < 1e-7);
            let (horizon, found) = Horizon::of_point(point);
            let (found_lat, found_lon) = horizon.degrees();
            assert!(
                (found_lat - lat).abs() < 1e-12
                    && (found_lon - lon).abs() < 1e-12
                    && (found - height).abs() < 1e-7
            );
        }
    }
}
