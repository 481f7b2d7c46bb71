//! `ParallelEngine` must give the same results on any number of threads as `Engine` gives on one.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use seqadj::{Decoder, Engine, Input, Output, ParallelEngine, Setup};

use crate::support::indicator;

/// Returns inputs in which new streams keep appearing and one stream has a long run of its own. They include
/// blunders, steps, and late, repeated and unreadable rows.
fn inputs(setup: &Setup) -> Vec<Input> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(9);
    let mut log = "time,stream,east,sd_east\n".to_owned();
    let mut clocks = [0; 40];
    for row in 0..24_000 {
        let stream = if (6000..15_000).contains(&row) { 3 } else { rng.random_range(0..2 + row / 700) };
        clocks[stream] += 1;
        let time = clocks[stream] - if rng.random_bool(0.01) { 20 } else { 0 };
        let east =
            rng.random_range(-0.1..0.1) + f64::from(time / 300) + 5.0 * indicator(rng.random_bool(0.01));
        let line = format!("{time},s{stream},{east},0.1\n");
        log += &match rng.random_range(0..200) {
            0 => line.repeat(2),
            1 => line.replace(",0.1\n", ",x\n"),
            _ => line,
        };
    }
    let mut inputs = Vec::new();
    let mut decoder = Decoder::new("log", setup).in_stream("s1");
    decoder.push(log.as_bytes(), &mut inputs).unwrap();
    let foreign = Setup::from_toml(Setup::template("formula").unwrap()).unwrap();
    let foreign = foreign.row(seqadj::Time::from_seconds(0.0), []).unwrap().in_stream("s0");
    inputs.splice(20_000..20_000, [Input::Notice("remark".into()), Input::Row(foreign)]);
    inputs.splice(22_000..22_000, vec![Input::Tick; 6]);
    inputs
}

fn text(output: Output<'_>) -> String {
    match output {
        Output::Record(record) => serde_json::to_string(record).unwrap(),
        other => format!("{other:?}"),
    }
}

#[test]
fn the_number_of_threads_does_not_change_the_results() {
    let setup = Setup::preset("static").unwrap();
    let inputs = inputs(&setup);
    let mut alone = Engine::new(&setup);
    let mut expected = Vec::new();
    for input in &inputs {
        alone.push(input.clone(), |output| expected.push(text(output)));
    }
    alone.finish(|output| expected.push(text(output)));
    for kind in ["Slip", "Outlier", "Late", "BadInput", "Notice", "another model"] {
        assert!(expected.iter().any(|output| output.contains(kind)), "{kind}");
    }

    for (threads, flushes) in [(1, usize::MAX), (2, 777), (5, usize::MAX)] {
        let mut engine = Engine::new(&setup);
        let mut found = Vec::new();
        let mut parallel = ParallelEngine::new(&mut engine).with_threads(threads);
        for (k, input) in inputs.iter().enumerate() {
            parallel.push(input.clone(), |output| found.push(text(output)));
            if k % flushes == 0 {
                parallel.flush(|output| found.push(text(output)));
            }
        }
        parallel.finish(|output| found.push(text(output)));
        assert!(found == expected, "{threads} threads");
        assert!(engine.save() == alone.save(), "{threads} threads");
    }
}
