//! A filter as plain numbers, without SIMD padding or workspace. Checkpoints are made from this form.

use super::Filter;
use super::diffuse::DiffuseState;
use super::factors::UdFactors;
use super::triangle::InformationTriangle;

/// All that a [`Filter`] carries from one epoch to the next.
#[derive(Debug, Clone, Default)]
pub(crate) struct FilterParts {
    /// The entries of U above its diagonal, column by column.
    pub u: Vec<f64>,
    /// The diagonal of D, with one entry for each parameter.
    pub d: Vec<f64>,
    pub diffuse: Option<DiffuseParts>,
}

/// The diffuse part A δ of the error, with the square-root information R δ = z.
#[derive(Debug, Clone)]
pub(crate) struct DiffuseParts {
    /// The columns of A.
    pub directions: Vec<Vec<f64>>,
    /// For each entry of A, the largest term that has gone into it.
    pub magnitudes: Vec<Vec<f64>>,
    /// The entries of R on and above its diagonal, column by column.
    pub r: Vec<f64>,
    pub z: Vec<f64>,
    /// For each column of R, the sum of squares of the terms that have gone into it.
    pub column_squares: Vec<f64>,
    pub updates_since_rank_gain: u32,
}

/// The number of entries on and above the diagonal of a square matrix with `size` rows.
fn triangle_entries(size: usize) -> usize {
    size.saturating_mul(size + 1) / 2
}

impl Filter {
    /// Copies the filter's numbers out.
    pub(crate) fn to_parts(&self) -> FilterParts {
        let mut u = Vec::with_capacity(triangle_entries(self.len().saturating_sub(1)));
        for j in 0..self.len() {
            u.extend((0..j).map(|i| self.factors.entry(i, j)));
        }
        FilterParts {
            u,
            d: self.factors.d().to_vec(),
            diffuse: self.has_diffuse_part().then(|| self.diffuse.to_parts()),
        }
    }

    /// Rebuilds a filter that continues with bit-identical results. Returns `None` if the sizes of the parts
    /// disagree.
    pub(crate) fn from_parts(parts: FilterParts) -> Option<Self> {
        let FilterParts { u, d, diffuse } = parts;
        if u.len() != triangle_entries(d.len().saturating_sub(1)) {
            return None;
        }
        let diffuse = match diffuse {
            Some(diffuse) => DiffuseState::from_parts(diffuse, d.len())?,
            None => DiffuseState::default(),
        };
        Some(Self { factors: UdFactors::from_fn(&d, |i, j| u[triangle_entries(j - 1) + i]), diffuse })
    }
}

impl DiffuseState {
    fn to_parts(&self) -> DiffuseParts {
        let (information, size) = (&self.information, self.information.len());
        DiffuseParts {
            directions: self.directions.clone(),
            magnitudes: self.magnitudes.clone(),
            r: (0..size).flat_map(|j| (0..=j).map(move |i| information.r[i * size + j])).collect(),
            // The other right sides are the workspace of one update.
            z: information.right_sides.iter().map(|right_sides| right_sides[0]).collect(),
            column_squares: information.column_squares.clone(),
            updates_since_rank_gain: self.updates_since_rank_gain,
        }
    }

    fn from_parts(parts: DiffuseParts, parameters: usize) -> Option<Self> {
        let DiffuseParts { directions, magnitudes, r, z, column_squares, updates_since_rank_gain } = parts;
        let size = directions.len();
        let sizes_agree = [magnitudes.len(), z.len(), column_squares.len()] == [size; 3]
            && r.len() == triangle_entries(size)
            && directions.iter().chain(&magnitudes).all(|column| column.len() == parameters);
        if !sizes_agree {
            return None;
        }
        let mut information = InformationTriangle::new(size);
        information.column_squares = column_squares;
        for j in 0..size {
            information.right_sides[j][0] = z[j];
            for i in 0..=j {
                information.r[i * size + j] = r[triangle_entries(j) + i];
            }
        }
        Some(Self { directions, magnitudes, information, updates_since_rank_gain })
    }
}
