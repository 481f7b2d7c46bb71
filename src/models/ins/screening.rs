//! Finds the values of IMU rows and of aiding sensors that cannot be used, before the preprocessor sees them.

use super::InertialModel;
use super::columns::{
    BARO_HEIGHT, BARO_PRESSURE, END, HEADING, HEADING_SD, IMU, MAGNETOMETER, WHEEL, WHEEL_SD, has_aid,
};
use super::state::InsState;
use crate::base::columns::fix::{GLOBAL, LOCAL, VELOCITY_SD};
use crate::model::{Row, Screening};
use crate::models::receiver::fixes::has_triple;
use crate::models::receiver::screening::{ReceiverScreen, is_placeholder_fix};

const LOCAL_WITHOUT_LATITUDE: &str = "with an IMU, local fixes need the latitude of their origin; add a line such as latitude = 52.0 at the top of the model";
const GLOBAL_WITH_LATITUDE: &str = "the model's `latitude` says that the fixes are local; remove that setting for global fixes or pseudoranges";

fn screen_barometer_and_magnetometer(index: usize, row: &Row, screening: &mut Screening) {
    let mut is_usable = [false; END - BARO_HEIGHT];
    for column in (BARO_HEIGHT..END).filter(|&column| row.get(column).is_some()) {
        is_usable[column - BARO_HEIGHT] = screening.check_number(index, row, column);
    }
    if is_usable[BARO_PRESSURE - BARO_HEIGHT] && row.get(BARO_PRESSURE) <= Some(0.0) {
        screening.refuse(index, BARO_PRESSURE, "a pressure must be above 0");
    }
    let axes = &is_usable[MAGNETOMETER - BARO_HEIGHT..];
    if let Some(axis) = axes.iter().position(|&is_usable| is_usable).filter(|_| axes.contains(&false)) {
        screening.refuse(index, MAGNETOMETER + axis, "a magnetometer needs all of mx, my and mz in one row");
        screening.discard(index, MAGNETOMETER..END);
    }
}

impl InertialModel {
    /// Screens the rows of one time stamp. `state` is that of the last epoch, if there was one.
    pub(super) fn screen_rows(&self, state: Option<&InsState>, rows: &[Row], screening: &mut Screening) {
        let settings = &self.settings;
        let receiver = ReceiverScreen {
            position: &settings.position.weighting,
            velocity: settings.velocity.as_ref(),
            ranges: if settings.origin.is_some() { Err(GLOBAL_WITH_LATITUDE) } else { Ok(&settings.ranges) },
            is_global: Some(settings.origin.is_none()),
        };
        for (index, row) in rows.iter().enumerate() {
            self.screen_imu(index, row, screening);
            if !has_aid(row) {
                continue;
            }
            let (own, other, reason) = match settings.origin {
                Some(_) => (LOCAL, GLOBAL, GLOBAL_WITH_LATITUDE),
                None => (GLOBAL, LOCAL, LOCAL_WITHOUT_LATITUDE),
            };
            if let Some(column) =
                (other..other + 3).find(|&it| row.get(it).is_some()).filter(|_| !has_triple(row, own))
            {
                screening.refuse_for_setting(index, column, reason);
                screening.discard(index, GLOBAL..VELOCITY_SD + 6);
                continue;
            }
            screen_barometer_and_magnetometer(index, row, screening);
            receiver.screen_row(index, row, screening);
            if row.get(HEADING) == Some(0.0) && is_placeholder_fix(row) {
                screening.discard(index, [HEADING]);
            }
            for (column, sd_column) in [(WHEEL, WHEEL_SD), (HEADING, HEADING_SD)] {
                let is_usable = row.get(column).is_some()
                    && screening.check_number(index, row, column)
                    && row.get(sd_column).is_none_or(|sd| screening.check_sd(index, column, sd));
                // Without an attitude, such a value only serves the hypotheses of the alignment.
                let is_used = |state: &InsState| {
                    if column == WHEEL { state.uses_wheel_speed() } else { state.is_aligned }
                };
                if is_usable && !state.is_some_and(is_used) {
                    screening.count_unused();
                }
            }
        }
        if screening.is_clean()
            && settings.origin.is_none()
            && state.is_none_or(|state| state.strapdown.frame.is_none())
        {
            receiver.screen_before_first_position(rows, screening);
        }
    }

    #[inline]
    fn screen_imu(&self, index: usize, row: &Row, screening: &mut Screening) {
        let Some(Err(fault)) = self.settings.format.check(row) else { return };
        match fault.is_of_unit {
            true => screening.refuse_for_setting(index, fault.column, fault.reason),
            false => screening.refuse(index, fault.column, fault.reason),
        }
        screening.discard(index, IMU..WHEEL);
    }
}
