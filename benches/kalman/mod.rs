//! The filters of `peers`, and their common work.

pub mod ours;
pub mod plain;
pub mod workload;

/// One way to run a workload. What it can prepare, it has prepared before the clock starts.
pub trait Filter {
    fn name(&self) -> &'static str;

    /// All epochs, from the prior on.
    fn run(&self) -> Solution;
}

/// Each state's value and sd after the last epoch.
pub struct Solution(Vec<(f64, f64)>);

impl Solution {
    /// The largest difference of a value or an sd, in sds.
    pub fn distance(&self, other: &Self) -> f64 {
        assert_eq!(self.0.len(), other.0.len());
        let apart = |(a, b): (&(f64, f64), &(f64, f64))| ((a.0 - b.0).abs() + (a.1 - b.1).abs()) / a.1;
        self.0.iter().zip(&other.0).map(apart).max_by(f64::total_cmp).unwrap_or(f64::NAN)
    }
}
