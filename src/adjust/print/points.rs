//! A network's points: for people, and as a points file.

use super::grid::{Grid, fixed};
use crate::adjust::result::{Adjustment, Ellipse, Site, SitePoint};
use crate::format::Draft;
use crate::network::AXES;

/// `posterior` is the estimated sd of unit weight, if that is to scale them.
fn millimetres(metres: Option<f64>, posterior: Option<f64>) -> String {
    fixed(metres.map(|metres| 1e3 * metres * posterior.unwrap_or(1.0)), 2)
}

impl Site {
    fn ellipse_cells(&self, ellipse: Option<Ellipse>, posterior: Option<f64>) -> [String; 3] {
        let bearing = fixed(ellipse.map(|it| it.bearing), if self.unit == "rad" { 3 } else { 1 });
        [
            millimetres(ellipse.map(|it| it.a), posterior),
            millimetres(ellipse.map(|it| it.b), posterior),
            bearing,
        ]
    }

    pub(super) fn point_table(&self, posterior: Option<f64>) -> Grid {
        let names = self
            .axes
            .iter()
            .map(|axis| axis.0.to_owned())
            .chain(self.axes.iter().map(|axis| format!("sd {}", axis.0)));
        let basis = if posterior.is_some() { "a posteriori" } else { "a priori" };
        let title = format!("Points (m; sds and ellipses {basis}, in mm and {})", self.unit);
        let mut grid = Grid::new(
            title,
            ["point".into()].into_iter().chain(names).chain(["a", "b", "bearing", ""].map(String::from)),
        );
        for SitePoint { id, coordinates, is_fixed, ellipse, .. } in &self.points {
            let is_shown = |axis: usize| is_fixed[axis] || coordinates[axis].sd.is_some();
            let value = |axis: usize| {
                coordinates[axis].value.map(|value| if self.is_reversed[axis] { -value } else { value })
            };
            let values = self.axes.map(|(_, axis)| fixed(value(axis).filter(|_| is_shown(axis)), 5));
            let sds = self.axes.map(|(_, axis)| millimetres(coordinates[axis].sd, posterior));
            let note = if is_fixed.contains(&true) { "fixed" } else { "" };
            if (0..3).any(is_shown) {
                grid.row(
                    [id.to_string()]
                        .into_iter()
                        .chain(values)
                        .chain(sds)
                        .chain(self.ellipse_cells(*ellipse, posterior))
                        .chain([note.into()]),
                );
            }
        }
        grid
    }

    pub(super) fn pair_table(&self, pairs: &[(String, Ellipse)], posterior: Option<f64>) -> Grid {
        let mut grid =
            Grid::new(format!("Relative ellipses (mm and {})", self.unit), ["pair", "a", "b", "bearing", ""]);
        for (name, ellipse) in pairs {
            grid.row(
                [name.clone()]
                    .into_iter()
                    .chain(self.ellipse_cells(Some(*ellipse), posterior))
                    .chain([String::new()]),
            );
        }
        grid
    }
}

impl Adjustment {
    /// A network's points with their adjusted coordinates, as CSV that a model file can name as its `points`.
    /// A coordinate that was not adjusted is as it was given.
    pub fn points_file(&self) -> Option<Vec<u8>> {
        let (points, mut draft) = (&self.site.as_ref()?.points, Draft::default());
        let axes = Vec::from_iter(
            (0..3).filter(|&axis| points.iter().any(|point| point.coordinates[axis].value.is_some())),
        );
        let weighted =
            Vec::from_iter((0..3).filter(|&axis| points.iter().any(|point| point.weights[axis].is_some())));
        draft.plain("id");
        axes.iter().for_each(|&axis| draft.plain(AXES[axis]));
        draft.plain("fixed");
        weighted.iter().for_each(|&axis| draft.plain(&format!("sd_{}", AXES[axis])));
        draft.end_line();
        for point in points {
            draft.text(&point.id);
            axes.iter().for_each(|&axis| draft.number(point.coordinates[axis].value));
            draft.plain(&String::from_iter(
                (0..3).filter(|&axis| point.is_fixed[axis]).map(|axis| &AXES[axis][..1]),
            ));
            weighted.iter().for_each(|&axis| draft.number(point.weights[axis]));
            draft.end_line();
        }
        let mut text = Vec::new();
        draft.spell(&mut text);
        Some(text)
    }
}
