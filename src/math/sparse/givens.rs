//! Lᵀ as the R of a QR decomposition: each supernode rotates its own rows, and what its children have
//! left, into a dense triangle. Rotations stay accurate however much the rows differ in weight.

use std::rc::Rc;

use super::{Factor, Rows, Structure, column_sizes};

/// What is left of a column, against its length, when it depends on those before it.
const DEPENDENT: f64 = 1e-11;

/// The rows [R | z] of an upper triangle.
struct Front {
    size: usize,
    rows: Vec<f64>,
}

impl Front {
    fn row(&mut self, i: usize) -> &mut [f64] {
        &mut self.rows[i * (self.size + 1)..][..=self.size]
    }

    /// It uses `row` up, and leaves it zero.
    fn insert(&mut self, row: &mut [f64]) {
        for j in 0..self.size {
            if row[j] == 0.0 {
                continue;
            }
            let upper = &mut self.row(j)[j..];
            let square = upper[0] * upper[0] + row[j] * row[j];
            let length = if square.is_normal() { square.sqrt() } else { upper[0].hypot(row[j]) };
            let (c, s) = (upper[0] / length, row[j] / length);
            for (a, b) in upper.iter_mut().zip(&mut row[j..]) {
                (*a, *b) = (c * *a + s * *b, c * *b - s * *a);
            }
            row[j] = 0.0;
        }
        row[self.size] = 0.0;
    }
}

pub(super) fn factor(structure: &Rc<Structure>, rows: &Rows, ridge: &[f64]) -> Factor {
    let (n, nodes) = (ridge.len(), &structure.nodes);
    let sizes = column_sizes(rows, n);
    let mut unknowns = vec![0; n];
    structure.places.iter().enumerate().for_each(|(j, &place)| unknowns[place] = j);
    let mut own_rows = vec![Vec::new(); nodes.len()];
    for (i, (_, terms)) in rows.iter().enumerate() {
        structure.first_node(terms).into_iter().for_each(|s| own_rows[s].push(i));
    }

    let (mut values, mut projected, mut dead) = (vec![0.0; structure.size()], vec![0.0; n], Vec::new());
    let mut children: Vec<Vec<(usize, Front)>> = nodes.iter().map(|_| Vec::new()).collect();
    // Each place's column in the current front.
    let mut local = vec![0; n];
    for (s, node) in nodes.iter().enumerate() {
        let size = node.height();
        let places = node.columns.clone().chain(structure.pattern(node).iter().copied());
        places.enumerate().for_each(|(k, place)| local[place] = k);
        let (mut front, mut row) = (Front { size, rows: vec![0.0; size * (size + 1)] }, vec![0.0; size + 1]);
        for (child, mut left) in std::mem::take(&mut children[s]) {
            let (pattern, first) = (structure.pattern(&nodes[child]), nodes[child].columns.len());
            for i in (first..left.size).rev() {
                let (entries, side) = left.row(i)[first..].split_at(pattern.len());
                pattern.iter().zip(entries).for_each(|(&place, &entry)| row[local[place]] = entry);
                row[size] = side[0];
                front.insert(&mut row);
            }
        }
        for (side, terms) in own_rows[s].iter().map(|&i| rows.get(i)) {
            terms.iter().for_each(|&(j, a)| row[local[structure.places[j]]] = a);
            row[size] = *side;
            front.insert(&mut row);
        }
        for (k, place) in node.columns.clone().enumerate() {
            let j = unknowns[place];
            row[k] = ridge[j];
            front.insert(&mut row);
            if front.row(k)[k].abs() <= DEPENDENT * sizes[j] {
                // The rest of its row still speaks of the later unknowns.
                row.swap_with_slice(front.row(k));
                row[k] = 0.0;
                front.insert(&mut row);
                front.row(k)[k] = if sizes[j] > 0.0 { sizes[j] } else { 1.0 };
                dead.push(j);
            }
            values[node.values.start + k * size..][..size].copy_from_slice(&front.row(k)[..size]);
            projected[place] = front.row(k)[size];
        }
        if let Some(parent) = structure.parent(node) {
            children[parent].push((s, front));
        }
    }
    Factor { structure: structure.clone(), values, projected, dead, is_rotated: true }
}
