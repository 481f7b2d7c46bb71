//! The setting `axes`: three letters that say where a sensor's x, y and z axes point on the platform.
//!
//! The matrix of a setting has those three directions as its columns, in the axes forward, right and down.

use nalgebra::{Matrix3, Vector3};

/// The letters for forward, back, right, left, down and up.
const LETTERS: &str = "fbrldu";

/// Returns the direction of the letter at this position in [`LETTERS`].
fn direction(position: usize) -> Vector3<f64> {
    Vector3::ith(position / 2, if position.is_multiple_of(2) { 1.0 } else { -1.0 })
}

/// Parses a setting such as "flu", which must name three perpendicular, right-handed directions.
pub(in crate::models::ins) fn parse_axes(letters: &str) -> Result<Matrix3<f64>, &'static str> {
    let columns: Option<Vec<Vector3<f64>>> =
        letters.chars().map(|letter| LETTERS.find(letter.to_ascii_lowercase()).map(direction)).collect();
    match columns.filter(|columns| columns.len() == 3).map(|columns| Matrix3::from_columns(&columns)) {
        Some(axes) if axes.determinant() > 0.0 => Ok(axes),
        Some(axes) if axes.determinant() < 0.0 => Err(
            "these axes are left-handed, which leaves the sense of the gyros open; \"frd\", \"flu\" and \"rfu\" are right-handed",
        ),
        _ => Err(
            "axes must tell where x, y and z point, by three letters out of f, b, r, l, d and u, as in \"flu\"",
        ),
    }
}

/// Returns the matrices of all 24 settings.
fn all_axes() -> impl Iterator<Item = Matrix3<f64>> {
    let pairs = (0..6).flat_map(|x| (0..6).map(move |y| (direction(x), direction(y))));
    pairs.filter(|(x, y)| x.dot(y) == 0.0).map(|(x, y)| Matrix3::from_columns(&[x, y, x.cross(&y)]))
}

/// Returns the matrix of the setting that is nearest to a `rotation` from the sensor's axes to the platform's.
pub(in crate::models::ins) fn nearest_axes(rotation: &Matrix3<f64>) -> Matrix3<f64> {
    all_axes().max_by(|a, b| a.dot(rotation).total_cmp(&b.dot(rotation))).unwrap_or_else(Matrix3::identity)
}

/// Returns the three letters for the matrix of a setting.
pub(in crate::models::ins) fn axes_letters(axes: &Matrix3<f64>) -> String {
    let letter = |column: usize| {
        (0..6).zip(LETTERS.chars()).find(|&(position, _)| direction(position) == axes.column(column))
    };
    (0..3).filter_map(letter).map(|(_, letter)| letter).collect()
}

/// Names the four settings that fit an IMU which senses `down` in this direction of its own axes.
pub(in crate::models::ins) fn axes_advice(down: &Vector3<f64>) -> String {
    let axis = down.iamax();
    let fitting = all_axes().filter(|axes| axes[(2, axis)] * down[axis] > 0.0);
    let settings = Vec::from_iter(fitting.map(|axes| format!("\"{}\"", axes_letters(&axes))));
    format!(
        "the IMU's {} axis points {}, which the model does not expect; unless the platform itself is tilted, set axes = {} in [imu], whichever says where x, y and z point",
        ["x", "y", "z"][axis],
        if down[axis] > 0.0 { "down" } else { "up" },
        settings.join(" or ")
    )
}

#[cfg(test)]
mod tests {
    use nalgebra::Rotation3;

    use super::*;

    #[test]
    fn every_setting_is_found_again_from_a_rotation_near_it() {
        let askew = Rotation3::from_euler_angles(0.3, -0.4, 0.2).into_inner();
        assert_eq!(all_axes().count(), 24);
        for axes in all_axes() {
            assert_eq!(parse_axes(&axes_letters(&nearest_axes(&(askew * axes)))), Ok(axes));
        }
    }
}
