//! The filters that the benchmark `peers` compares, and the workloads that they all run.

pub mod peer_filters;
pub mod seqadj_filter;
pub mod workload;

/// A Kalman filter that is set up for one workload. All preparation happens before `run`, so it is not timed.
pub trait Filter {
    fn name(&self) -> &'static str;

    /// Processes all epochs of the workload, starting from the prior.
    fn run(&self) -> Solution;
}

/// The value and the standard deviation of each state after the last epoch.
pub struct Solution(Vec<(f64, f64)>);

impl Solution {
    /// Returns the largest difference in any state, as the sum of the differences of its value and of its
    /// standard deviation, in units of that standard deviation.
    pub fn distance(&self, other: &Self) -> f64 {
        assert_eq!(self.0.len(), other.0.len());
        let apart = |(a, b): (&(f64, f64), &(f64, f64))| ((a.0 - b.0).abs() + (a.1 - b.1).abs()) / a.1;
        self.0.iter().zip(&other.0).map(apart).max_by(f64::total_cmp).unwrap_or(f64::NAN)
    }
}
