//! Renders the points of a survey network: as tables for people, and as a CSV file of points.
//!
//! Where a function takes `posterior`, that is the a posteriori standard deviation of unit weight. If it is
//! given, standard deviations and ellipses are multiplied by it.

use crate::analysis::adjust::{Adjustment, Ellipse};
use crate::analysis::adjust::{SitePoint, SurveySite};
use crate::base::number_text::{three_digits, with_decimals, with_precision_of};
use crate::base::unit::AngleUnit;
use crate::io::format::RowBuffer;
use crate::models::network::{ATTITUDE, COORDINATES, OMEGA};
use crate::render::table::TextTable;

/// Formats a standard deviation in millimetres.
fn millimetres(metres: Option<f64>, posterior: Option<f64>) -> String {
    with_decimals(metres.map(|metres| 1e3 * metres * posterior.unwrap_or(1.0)), 2)
}

impl SurveySite {
    /// Formats the two semi-axes and the bearing of an error ellipse.
    fn ellipse_cells(&self, ellipse: Option<Ellipse>, posterior: Option<f64>) -> [String; 3] {
        let bearing =
            with_decimals(ellipse.map(|it| it.bearing), if self.unit == AngleUnit::Rad { 3 } else { 1 });
        [
            millimetres(ellipse.map(|it| it.a), posterior),
            millimetres(ellipse.map(|it| it.b), posterior),
            bearing,
        ]
    }

    /// Builds the tables of points, of camera attitudes and of relative ellipses. The last is left empty if
    /// it would have more than `max_rows` rows. `ellipses` holds those of the points, followed by the
    /// relative ones.
    pub(crate) fn tables(
        &self,
        ellipses: &[(String, Ellipse)],
        posterior: Option<f64>,
        max_rows: usize,
    ) -> [TextTable; 3] {
        let pairs = &ellipses[self.points.iter().filter(|point| point.ellipse.is_some()).count()..];
        [
            self.point_table(posterior),
            self.camera_table(posterior),
            self.pair_table(if pairs.len() <= max_rows { pairs } else { &[] }, posterior),
        ]
    }

    /// Returns the orientations of the direction sets, which follow the coordinates in `parameters`.
    pub(crate) fn orientations<'a, T>(&self, parameters: &'a [T]) -> &'a [T] {
        let coordinates =
            self.points.iter().flat_map(|point| point.coordinates).filter(|found| found.sd.is_some());
        parameters.get(coordinates.count()..).unwrap_or_default()
    }

    fn camera_table(&self, posterior: Option<f64>) -> TextTable {
        let header = ["camera", "omega", "phi", "kappa", "sd omega", "sd phi", "sd kappa", ""];
        let mut table = TextTable::new(format!("Attitudes ({})", self.unit.name()), header);
        for SitePoint { id, coordinates, .. } in &self.points {
            let angles = &coordinates[ATTITUDE];
            if angles.iter().any(|angle| angle.sd.is_some()) {
                let values = angles.iter().map(|angle| with_precision_of(angle.value, angle.sd));
                let sds =
                    angles.iter().map(|angle| three_digits(angle.sd.map(|sd| sd * posterior.unwrap_or(1.0))));
                table.row([id.to_string()].into_iter().chain(values).chain(sds).chain([String::new()]));
            }
        }
        table
    }

    fn point_table(&self, posterior: Option<f64>) -> TextTable {
        let axes = &self.axes[..OMEGA];
        let names =
            axes.iter().map(|axis| axis.0.to_owned()).chain(axes.iter().map(|axis| format!("sd {}", axis.0)));
        let basis = if posterior.is_some() { "a posteriori" } else { "a priori" };
        let title = format!("Points (m; sds and ellipses {basis}, in mm and {})", self.unit.name());
        let mut table = TextTable::new(
            title,
            ["point".into()].into_iter().chain(names).chain(["a", "b", "bearing", ""].map(String::from)),
        );
        for SitePoint { id, coordinates, is_fixed, ellipse, .. } in &self.points {
            let is_shown = |axis: usize| is_fixed[axis] || coordinates[axis].sd.is_some();
            let value = |axis: usize| {
                coordinates[axis].value.map(|value| if self.is_reversed[axis] { -value } else { value })
            };
            let values =
                axes.iter().map(|&(_, axis)| with_decimals(value(axis).filter(|_| is_shown(axis)), 5));
            let sds = axes.iter().map(|&(_, axis)| millimetres(coordinates[axis].sd, posterior));
            let note = if is_fixed.contains(&true) { "fixed" } else { "" };
            if (0..3).any(is_shown) {
                table.row(
                    [id.to_string()]
                        .into_iter()
                        .chain(values)
                        .chain(sds)
                        .chain(self.ellipse_cells(*ellipse, posterior))
                        .chain([note.into()]),
                );
            }
        }
        table
    }

    fn pair_table(&self, pairs: &[(String, Ellipse)], posterior: Option<f64>) -> TextTable {
        let mut table = TextTable::new(
            format!("Relative ellipses (mm and {})", self.unit.name()),
            ["pair", "a", "b", "bearing", ""],
        );
        for (name, ellipse) in pairs {
            table.row(
                [name.clone()]
                    .into_iter()
                    .chain(self.ellipse_cells(Some(*ellipse), posterior))
                    .chain([String::new()]),
            );
        }
        table
    }
}

impl Adjustment {
    /// Writes the points of a network with their adjusted coordinates, as CSV that a model file can use as
    /// its `points`. A coordinate that was not adjusted keeps its given value. Returns `None` if the
    /// adjustment is not of a network.
    pub fn points_file(&self) -> Option<Vec<u8>> {
        let (points, mut draft) = (&self.site.as_ref()?.points, RowBuffer::default());
        let axes = Vec::from_iter(
            (0..ATTITUDE.end)
                .filter(|&axis| points.iter().any(|point| point.coordinates[axis].value.is_some())),
        );
        let weighted = Vec::from_iter(
            (0..ATTITUDE.end).filter(|&axis| points.iter().any(|point| point.weights[axis].is_some())),
        );
        draft.plain("id");
        axes.iter().for_each(|&axis| draft.plain(COORDINATES[axis]));
        draft.plain("fixed");
        weighted.iter().for_each(|&axis| draft.plain(&format!("sd_{}", COORDINATES[axis])));
        draft.end_line();
        for point in points {
            draft.text(&point.id);
            axes.iter().for_each(|&axis| draft.number(point.coordinates[axis].value));
            draft.plain(&String::from_iter(
                (0..ATTITUDE.end).filter(|&axis| point.is_fixed[axis]).map(|axis| &COORDINATES[axis][..1]),
            ));
            weighted.iter().for_each(|&axis| draft.number(point.weights[axis]));
            draft.end_line();
        }
        Some(draft.as_bytes().into())
    }
}
