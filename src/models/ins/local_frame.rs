//! The coordinates in which fixes come and positions go out: global, or east, north and up about a local
//! origin.
//!
//! The strapdown solution always runs on the ellipsoid, because it needs gravity and the Earth's rotation.
//! For local fixes, the setting `latitude` places their origin there. East and north are then distances along
//! the level surface, and north is everywhere parallel to the origin's.

use nalgebra::{Matrix2, Vector2};

use super::InertialModel;
use crate::base::columns::fix::GLOBAL;
use crate::base::geodesy::LocalHorizon;
use crate::model::Row;
use crate::models::receiver::fixes::{GLOBAL_COLUMNS, LOCAL_COLUMNS, fix_horizon};
use crate::models::receiver::frame::LevelFrame;

impl InertialModel {
    /// Returns the columns of a fix's position, in the order north, east, up.
    pub(super) fn position_columns(&self) -> [usize; 3] {
        if self.settings.origin.is_some() { LOCAL_COLUMNS } else { GLOBAL_COLUMNS }
    }

    /// Returns the horizon and the height in metres of the fix in `row`, if it has a horizontal position.
    pub(super) fn position_of_fix(&self, row: &Row) -> Option<(LocalHorizon, f64)> {
        let Some(origin) = &self.settings.origin else {
            return Some((fix_horizon(row).ok()??, row.get(GLOBAL + 2).unwrap_or(0.0)));
        };
        let [north, east, up] = LOCAL_COLUMNS.map(|column| row.get(column));
        Some((*origin.moved(Vector2::new(north?, east?), 0.0).horizon(), up.unwrap_or(0.0)))
    }

    /// Returns the rotation from the level axes of `frame` to the stream's north and east at `horizon`.
    #[inline]
    pub(super) fn to_north_east(&self, frame: &LevelFrame, horizon: &LocalHorizon) -> Matrix2<f64> {
        let to_true = frame.to_north_east(horizon);
        self.settings.origin.map_or(to_true, |origin| origin.to_north_east(horizon).tr_mul(&to_true))
    }
}

/// Returns the local coordinates north and east of `frame`, in metres from `origin`.
pub(super) fn local_coordinates(origin: &LevelFrame, frame: &LevelFrame) -> Vector2<f64> {
    origin.to_north_east(frame.horizon()).tr_mul(&origin.offset_to(frame.horizon(), 0.0))
}
