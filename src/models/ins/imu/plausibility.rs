//! Units and axes that are plainly wrong.

use super::Sample;
use crate::base::measure::STANDARD_GRAVITY;
use crate::persist::codec::stored;

/// Each verdict is on the means of this many seconds.
const SPAN: f64 = 0.5;
/// The mean specific force that a platform may have at its start, in g.
const FORCES: std::ops::Range<f64> = 0.4..4.0;
/// The mean rad/s that a car does not reach, and that little else does.
const FASTEST: [f64; 2] = [1.5, 8.0];

#[derive(Debug, Default)]
pub(super) struct Plausibility {
    /// Whether the accelerometers have been seen to sense gravity. Until then the IMU is not used.
    pub is_trusted: bool,
    /// The sums of |rate|, |force| and the force downwards, over so many rows and seconds.
    sums: [f64; 3],
    rows: f64,
    span: f64,
    /// Whether the gyros, and the accelerometers, have had their message.
    told: [bool; 2],
}
stored!(Plausibility { is_trusted, sums, rows, span, told });

impl Plausibility {
    /// Takes a sample `step` seconds after the last.
    pub(super) fn take(&mut self, [rate, force]: &Sample, step: f64, is_car: bool) -> [Option<String>; 2] {
        self.sums = [self.sums[0] + rate.norm(), self.sums[1] + force.norm(), self.sums[2] + force.z];
        (self.rows, self.span) = (self.rows + 1.0, self.span + step);
        if self.span < SPAN {
            return [None, None];
        }
        let [rate, force, down] = self.sums.map(|sum| sum / self.rows);
        let of_gyros = (rate > FASTEST[usize::from(!is_car)]).then(|| {
            format!("the gyros read {rate:.1} rad/s for half a second, so their unit is likely deg/s; set gyro_unit = \"deg/s\" in [imu]")
        });
        let of_force = (!self.is_trusted).then(|| doubt(force, down, self.span / self.rows)).flatten();
        self.is_trusted |= FORCES.contains(&(force / STANDARD_GRAVITY));
        (self.sums, self.rows, self.span) = Default::default();
        let mut told = self.told.iter_mut();
        [of_gyros, of_force]
            .map(|doubt| told.next().and_then(|told| doubt.filter(|_| !std::mem::replace(told, true))))
    }
}

fn doubt(force: f64, down: f64, step: f64) -> Option<String> {
    if FORCES.contains(&(force / STANDARD_GRAVITY)) {
        let cause = "the IMU's z axis points up, where down is expected; unless it is upside down, set axes = \"flu\" or \"rfu\" in [imu]";
        return (down > force / 2.0).then(|| cause.into());
    }
    let mix_ups = [
        (1.0, "their unit is likely g; set accel_unit = \"g\" in [imu]"),
        (1000.0, "their unit is likely mg; set accel_unit = \"mg\" in [imu]"),
        (
            STANDARD_GRAVITY * step,
            "they likely give increments; set the units in [imu] to accel_unit = \"m/s\", and perhaps gyro_unit = \"rad\"",
        ),
    ];
    let likely =
        mix_ups.iter().filter(|(reads, _)| (0.7..1.5).contains(&(force / reads))).map(|mix_up| mix_up.1);
    let likely = Some(Vec::from_iter(likely).join("; or ")).filter(|text| !text.is_empty());
    let likely = likely
        .as_deref()
        .unwrap_or("their unit is not the model's `accel_unit`, or gravity has been taken out");
    Some(format!(
        "the accelerometers read {force:.3} m/s² where gravity gives 9.8, so {likely}. The IMU is not used"
    ))
}
