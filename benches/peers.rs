//! Compares the time per epoch of seqadj with that of plain Kalman filters, on the linear systems in
//! `kalman`.
//!
//! seqadj runs with its factorised covariance and its one-epoch tests, whereas the other filters test
//! nothing. Run it with `cargo bench --bench peers [-- [W1 W2 W3 W4] [changing]]`. With `changing`, the
//! observations of W3 and W4 involve different states in each epoch.

mod kalman;
mod statistics;

use std::time::Instant;

use kalman::peer_filters::{Adskalman, Kfilter, Textbook};
use kalman::seqadj_filter::SeqadjFilter;
use kalman::workload::Workload;
use kalman::{Filter, Solution};
use statistics::median;

/// The number of times that the filters run in turn. Alternating makes a busy machine slow them all alike.
const TURNS: usize = 31;

/// Creates the filters that can run a workload. Those with fixed-size matrices need its size at compile time,
/// and W4 is too large for the stack.
fn peers(work: &Workload) -> Vec<Box<dyn Filter + '_>> {
    fn fixed<const N: usize, const M: usize>(work: &Workload) -> Vec<Box<dyn Filter + '_>>
    where
        Adskalman<N, M>: Filter,
    {
        vec![Box::new(Kfilter::<N, M>::new(work)), Box::new(Adskalman::<N, M>::new(work))]
    }
    let mut peers = match work.states() {
        6 => fixed::<6, 3>(work),
        15 => fixed::<15, 6>(work),
        60 => fixed::<60, 20>(work),
        _ => Vec::new(),
    };
    peers.push(Box::new(Textbook::new(work)));
    peers
}

/// Runs a filter once, and returns the seconds per epoch and the final solution.
fn time(filter: &dyn Filter, epochs: usize) -> (f64, Solution) {
    let start = Instant::now();
    let solution = filter.run();
    (start.elapsed().as_secs_f64() / epochs as f64, solution)
}

fn smallest(values: Vec<f64>) -> f64 {
    values.into_iter().fold(f64::INFINITY, f64::min)
}

/// Runs all filters in turn, and asserts that they reach the same solution.
///
/// Returns the median ratio of each peer's time to seqadj's, and the median seconds per epoch of every
/// filter, starting with seqadj.
fn time_alternately(
    work: &Workload,
    ours: &SeqadjFilter,
    peers: &[Box<dyn Filter + '_>],
) -> (Vec<f64>, Vec<f64>) {
    let mut times = vec![Vec::new(); 1 + peers.len()];
    for _ in 0..TURNS {
        let (seconds, solution) = time(ours, work.values.len());
        times[0].push(seconds);
        for (peer, times) in peers.iter().zip(&mut times[1..]) {
            let (seconds, other) = time(&**peer, work.values.len());
            times.push(seconds);
            let distance = solution.distance(&other);
            assert!(distance < 1e-6, "{}: {} ends {distance:e} sds from seqadj", work.name, peer.name());
        }
    }
    let ratio = |other: &Vec<f64>| median(other.iter().zip(&times[0]).map(|(other, own)| other / own));
    (times[1..].iter().map(ratio).collect(), times.iter().cloned().map(median).collect())
}

/// Prints the times of all filters on one workload, and the ratio of the fastest peer's time to seqadj's.
fn compare(work: &Workload) {
    let (ours, peers) = (SeqadjFilter::new(work), peers(work));
    let (ratios, seconds) = time_alternately(work, &ours, &peers);
    println!("{} ratio {:.2}", work.name, smallest(ratios));
    for (name, seconds) in [ours.name()].into_iter().chain(peers.iter().map(|peer| peer.name())).zip(seconds)
    {
        println!("  {name:<10} {:>10.3} µs an epoch", 1e6 * seconds);
    }
    let (ratios, _) = time_alternately(work, &SeqadjFilter::new(work).reading_reliability(), &peers);
    println!("  with w, mdb and bnr of every value read, the ratio is {:.2}", smallest(ratios));
    if let Some(special) = Textbook::without_phi(work) {
        let (ratios, seconds) = time_alternately(work, &ours, &[Box::new(special)]);
        println!(
            "  a textbook filter that knows Φ = I: {:.3} µs, {:.2} times ours",
            1e6 * seconds[1],
            ratios[0]
        );
    }
}

fn main() {
    let args: Vec<String> = std::env::args().collect();
    let is_given = |name: &str| args.iter().any(|arg| arg == name);
    let designs = if is_given("changing") { 16 } else { 1 };
    let all = [Workload::vehicle(), Workload::inertial(), Workload::pairs(designs), Workload::walks(designs)];
    let takes_all = !all.iter().any(|work| is_given(work.name));
    all.iter().filter(|work| takes_all || is_given(work.name)).for_each(compare);
}
