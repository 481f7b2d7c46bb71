//! `kind = "ins"`: strapdown navigation, with a filter on its errors.

mod aiding;
mod car;
mod columns;
mod course;
mod driven;
mod errors;
mod guesses;
mod imu;
mod report;
mod settings;
mod state;
mod strapdown;
mod tables;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytemuck::Zeroable;
use nalgebra::Vector3;

use crate::base::error::Error;
use crate::model::fix::{self, GLOBAL, SD};
use crate::model::range::RANGE;
use crate::model::{Equations, Layout, Model, Motion, Parameter, Report, Row};
use crate::models::receiver::fixes::{fix_horizon, has_triple, refuse_mixed_coordinates};
use crate::models::receiver::ranges::PseudorangeModel;
use crate::models::receiver::satellites::single_point_position;
use crate::models::receiver::systems::ObservedSystems;
use crate::setup::file::File;
use crate::setup::kind::{Kind, Variant};
use car::Car;
use columns::{HEADING, IMU, WHEEL};
use settings::Settings;
use state::{
    ATTITUDE, Calibration, GYRO_BIAS, Kept, NAMES, POSITION, VELOCITY, biases, flag, split, split_mut, three,
};
use strapdown::{Strapdown, rotation};

#[derive(Debug)]
struct Ins {
    layout: Layout,
    settings: Settings,
    lever_arm: [Calibration; 3],
    /// Of positions and ranges, velocities, wheel speeds and headings.
    delays: [Calibration; 4],
    wheel_scale: Calibration,
    heading_offset: Calibration,
    car: Option<Car>,
    /// The number of parameters before the clocks.
    calibrated: usize,
    ranges: PseudorangeModel,
}

pub(crate) fn read(file: &File) -> Result<Kind, Error> {
    let (settings, noise) = Settings::read(file)?;
    let position = settings.position;
    let fix = [52.0, 4.4, 45.0].into_iter().enumerate();
    let fix = fix
        .flat_map(|(k, value)| [(GLOBAL + k, value), (SD + k, position.default_sd[k] / position.scale[k])]);
    let model = Arc::new(Ins::new(settings));
    Ok(Kind {
        units: crate::setup::units::Units::OfNavigation,
        survey: None,
        variants: vec![Variant { model: model.clone(), stated: model.clone(), is_protected: true }],
        choose: |_| 0,
        sample: fix.chain((IMU..WHEEL).map(|column| (column, 0.0))).collect(),
        noise,
        driven: Some(model),
    })
}

impl Ins {
    /// Parameters that most logs leave idle come last, where they cost the filter least.
    fn new(settings: Settings) -> Self {
        let mut layout = Layout::new();
        for (i, parameter) in NAMES.map(Parameter::new).into_iter().enumerate() {
            let (k, at_start) = (i % 3, &settings.noise.at_start);
            layout.parameter(match i - k {
                POSITION => parameter.group("position").driving_nothing(),
                VELOCITY => parameter.group("velocity"),
                ATTITUDE => parameter.sd(guesses::SDS[k].to_radians()).steady().of_equipment(),
                GYRO_BIAS => parameter.sd(at_start[0][k]).group("gyro_bias").of_equipment(),
                _ => parameter.sd(at_start[1][k]).group("accel_bias").of_equipment(),
            });
        }
        let car = settings.car.map(|car| Car::new(car, &mut layout));
        let mut declare = |name, constant| Calibration::declare(name, constant, &mut layout);
        let lever_arm = [0, 1, 2]
            .map(|k| declare(["lever_arm_x", "lever_arm_y", "lever_arm_z"][k], settings.lever_arm[k]));
        let delays = [0, 1, 2, 3].map(|k| {
            declare(
                ["position_delay", "velocity_delay", "wheel_delay", "heading_delay"][k],
                settings.delays[k],
            )
        });
        let (wheel_scale, heading_offset) = (
            declare("wheel_scale", settings.wheel_scale),
            declare("heading_offset", settings.heading_offset),
        );
        columns::declare(&settings.ranges, settings.reading.unit_names, &mut layout);
        let (calibrated, ranges) =
            (layout.unknowns().len(), PseudorangeModel::new(settings.ranges, &mut layout));
        Self { layout, settings, lever_arm, delays, wheel_scale, heading_offset, car, calibrated, ranges }
    }

    fn lever_arm(&self, parameters: &[f64]) -> Vector3<f64> {
        self.lever_arm.map(|part| part.value(parameters)).into()
    }

    /// Notes what the rows hold, and takes a first place and first clocks from them.
    fn meet(&self, parameters: &mut [f64], kept: &mut Kept, rows: &[Row], motion: &mut Motion) {
        let height = |row: &Row| row.get(GLOBAL + 2).filter(|height| height.is_finite());
        if kept.strapdown.frame().is_none() {
            let fix = rows.iter().find_map(|row| Some((fix_horizon(row).ok()??, height(row).unwrap_or(0.0))));
            fix.or_else(|| single_point_position(rows))
                .into_iter()
                .for_each(|(place, height)| kept.strapdown.place_at(place, height));
        }
        for row in rows {
            let heard = [
                (height(row).or(row.get(RANGE)).is_some(), flag::HEARD_HEIGHT),
                (has_triple(row, fix::VELOCITY) && self.settings.velocity.is_some(), flag::HEARD_VELOCITY),
                (row.get(WHEEL).is_some(), flag::HEARD_WHEEL),
                (row.get(HEADING).is_some(), flag::HEARD_HEADING),
            ];
            heard.iter().filter(|heard| heard.0).for_each(|heard| kept.flags |= heard.1);
        }
        if rows.iter().any(|row| row.get(RANGE).is_some()) {
            let point =
                kept.strapdown.frame().map(|frame| self.antenna_point(&self.now(parameters, kept), &frame));
            let mut systems = ObservedSystems::load(&kept.systems);
            self.ranges.align_clocks(parameters, &mut systems, rows, || point, motion);
            systems.store(&mut kept.systems);
        }
    }
}

impl Model for Ins {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    /// Its errors stay small enough for one linear step, as an attitude with large ones is given up.
    fn is_linear(&self) -> bool {
        true
    }

    fn observe(&self, row: &Row, state: &[f64], equations: &mut Equations) {
        let (parameters, kept) = split(state);
        let now = self.now(parameters, kept);
        refuse_mixed_coordinates(row, true, equations);
        if has_triple(row, GLOBAL) || has_triple(row, fix::VELOCITY) {
            self.observe_fix(row, &now, equations);
        }
        if row.get(RANGE).is_some() {
            self.observe_range(row, &now, equations);
        }
        if let Some(cause) = self.doubt_of_wheel(row, &now) {
            equations.refuse(WHEEL, cause);
        } else if kept.has(flag::ALIGNED) {
            self.observe_wheel(row, &now, equations);
        }
        if kept.has(flag::ALIGNED) {
            self.observe_heading(row, &now, equations);
        }
    }

    fn start(&self, rows: &[Row]) -> Vec<f64> {
        let mut state = self.layout.start();
        state.resize(state.len() + Kept::SLOTS, 0.0);
        let (parameters, kept) = split_mut(&mut state);
        kept.strapdown = Strapdown::new();
        self.meet(parameters, kept, rows, &mut Motion::default());
        state
    }

    fn advance(&self, state: &mut [f64], dt: f64, rows: &[Row], motion: &mut Motion) {
        let (parameters, kept) = split_mut(state);
        if kept.has(flag::ALIGNED) {
            self.grow(kept, dt, motion);
        } else {
            errors::wander(kept, self.car.is_some(), dt, motion);
        }
        kept.strapdown.shift(Vector3::zeros());
        (kept.step, kept.mean_rate) = (dt, kept.strapdown.sums.turn / dt.max(1e-9) + biases(parameters)[0]);
        (kept.strapdown.sums, kept.doubt, kept.corrected) = Zeroable::zeroed();
        kept.age += if kept.strapdown.frame().is_some() { dt } else { 0.0 };
        // The first velocities are too wild to be remembered.
        let share = if kept.age < imu::MEMORY { 1.0 } else { -(-dt / imu::MEMORY).exp_m1() };
        kept.mean_velocity += (kept.strapdown.velocity - kept.mean_velocity) * share;
        if let Some(guess) = kept.take_guess() {
            self.take_up(parameters, kept, guess, motion);
        }
        kept.arms = [kept.strapdown.attitude * self.lever_arm(parameters); 2];
        self.ranges.advance(parameters, &ObservedSystems::load(&kept.systems), dt, motion);
        self.meet(parameters, kept, rows, motion);
    }

    fn correct(&self, state: &mut [f64], correction: &[f64]) {
        let (parameters, Kept { strapdown, corrected, arms, .. }) = split_mut(state);
        *corrected = [corrected[0] + three(correction, VELOCITY), corrected[1] + three(correction, ATTITUDE)];
        strapdown.velocity += three(correction, VELOCITY);
        strapdown.attitude = rotation(three(correction, ATTITUDE)) * strapdown.attitude;
        strapdown.shift(three(correction, POSITION));
        parameters.iter_mut().zip(correction).skip(GYRO_BIAS).for_each(|(value, change)| *value += change);
        arms[1] = strapdown.attitude * self.lever_arm(parameters);
    }

    fn report(&self, state: &[f64], report: &mut Report) {
        let (parameters, kept) = split(state);
        self.report_motion(kept, report);
        self.report_equipment(parameters, kept, report);
        self.ranges.report(parameters, &ObservedSystems::load(&kept.systems), false, report);
    }
}
