//! Epochs a second of seqadj, with its factors and one-epoch tests, against Kalman filters that test nothing.
//!
//! `cargo bench --bench peers [-- [W1 W2 W3 W4] [changing]]`. With `changing`, the observations of W3 and W4
//! fall on other states in each epoch.

mod kalman;

use std::time::Instant;

use kalman::ours::Ours;
use kalman::plain::{Adskalman, Kfilter, Textbook};
use kalman::workload::Workload;
use kalman::{Filter, Solution};

/// The filters take turns so many times, so that a busy spell slows them all.
const TURNS: usize = 31;

/// The peers that can run a workload: those on fixed matrices need its size, and room on the stack.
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

/// The seconds for an epoch, and where the filter ends.
fn time(filter: &dyn Filter, epochs: usize) -> (f64, Solution) {
    let start = Instant::now();
    let solution = filter.run();
    (start.elapsed().as_secs_f64() / epochs as f64, solution)
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Medians over the turns: each peer's seconds over ours, and then the seconds of each filter, ours first.
fn race(work: &Workload, ours: &Ours, peers: &[Box<dyn Filter + '_>]) -> (Vec<f64>, Vec<f64>) {
    let mut times = vec![Vec::new(); 1 + peers.len()];
    for _ in 0..TURNS {
        let (seconds, solution) = time(ours, work.values.len());
        times[0].push(seconds);
        for (peer, times) in peers.iter().zip(&mut times[1..]) {
            let (seconds, other) = time(&**peer, work.values.len());
            times.push(seconds);
            let apart = solution.distance(&other);
            assert!(apart < 1e-6, "{}: {} ends {apart:e} sds from seqadj", work.name, peer.name());
        }
    }
    let ratio =
        |other: &Vec<f64>| median(other.iter().zip(&times[0]).map(|(other, own)| other / own).collect());
    (times[1..].iter().map(ratio).collect(), times.iter().cloned().map(median).collect())
}

fn compare(work: &Workload) {
    let (ours, peers) = (Ours::new(work), peers(work));
    let (ratios, seconds) = race(work, &ours, &peers);
    println!("{} ratio {:.2}", work.name, ratios.into_iter().fold(f64::INFINITY, f64::min));
    for (name, seconds) in [ours.name()].into_iter().chain(peers.iter().map(|peer| peer.name())).zip(seconds)
    {
        println!("  {name:<10} {:>10.3} µs an epoch", 1e6 * seconds);
    }
    if let Some(special) = Textbook::without_phi(work) {
        let (ratios, seconds) = race(work, &ours, &[Box::new(special)]);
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
