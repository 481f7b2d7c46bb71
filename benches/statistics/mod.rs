//! Summarises repeated measurements.

/// Returns the middle one of the `values`, or the larger of the middle two. There must be at least one value.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
