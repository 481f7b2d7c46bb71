//! Damages checkpoints, gives them a valid checksum, and requires that they cause no panic: each is either
//! refused, or restores an estimator that can run on.
//!
//! The checkpoints are those of the golden cases, which were saved while each mechanism was at work. In version 2,
//! one value of the decoded MessagePack tree is changed. In version 1, a byte is changed.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use rmpv::Value;
use seqadj::{Engine, Estimator, Input, Row, Setup};

use super::replay::{Driver, Runner};
use super::{Case, cases};
use crate::support::Random;

const CHECKSUM_BYTES: usize = 4;

/// The number of mutations for each checkpoint and version. `SEQADJ_MUTATIONS` raises it for a longer search.
fn mutation_count() -> usize {
    std::env::var("SEQADJ_MUTATIONS").map_or(40, |count| count.parse().unwrap())
}

pub fn with_checksum(mut content: Vec<u8>) -> Vec<u8> {
    content.extend(crc32fast::hash(&content).to_le_bytes());
    content
}

pub fn without_checksum(blob: &[u8]) -> &[u8] {
    &blob[..blob.len() - CHECKSUM_BYTES]
}

fn encode(value: &Value, mut bytes: Vec<u8>) -> Vec<u8> {
    rmpv::encode::write_value(&mut bytes, value).unwrap();
    bytes
}

/// Decodes bytes that hold exactly one MessagePack value.
fn decode(mut bytes: &[u8]) -> Option<Value> {
    rmpv::decode::read_value(&mut bytes).ok().filter(|_| bytes.is_empty())
}

/// Changes one byte of a sealed blob, other than its version, and seals it again.
fn change_byte(blob: &[u8], random: &mut Random) -> Vec<u8> {
    let mut content = without_checksum(blob).to_vec();
    let position = 1 + random.below(content.len() - 1);
    let byte = content[position];
    content[position] = [0, 1, 0x7F, 0xFF, byte.wrapping_add(1), byte.wrapping_sub(1)][random.below(6)];
    with_checksum(content)
}

/// Lists the route to every value of a tree, grouped by the names of the fields on the route. Drawing a group
/// first gives a single index the same chance of being changed as the thousands of entries of a matrix.
fn collect_routes(
    value: &Value,
    name: &str,
    route: &mut Vec<usize>,
    groups: &mut BTreeMap<String, Vec<Vec<usize>>>,
) {
    groups.entry(name.into()).or_default().push(route.clone());
    let mut descend = |index: usize, field: &str, child: &Value| {
        route.push(index);
        collect_routes(child, &format!("{name}.{field}"), route, groups);
        route.pop();
    };
    match value {
        Value::Array(items) => {
            for (index, item) in items.iter().enumerate() {
                descend(index, "*", item);
            }
        }
        Value::Map(entries) => {
            for (index, (key, entry)) in entries.iter().enumerate() {
                descend(index, key.as_str().unwrap_or("*"), entry);
            }
        }
        // The state of a model is MessagePack within MessagePack.
        Value::Binary(bytes) => {
            if let Some(inner) = decode(bytes) {
                descend(0, "*", &inner);
            }
        }
        _ => {}
    }
}

/// Changes the value at the end of `route`.
fn mutate_at(value: &mut Value, route: &[usize], random: &mut Random) {
    let [index, rest @ ..] = route else { return mutate(value, random) };
    match value {
        Value::Array(items) => mutate_at(&mut items[*index], rest, random),
        Value::Map(entries) => mutate_at(&mut entries[*index].1, rest, random),
        Value::Binary(bytes) => {
            let mut inner = decode(bytes).unwrap();
            mutate_at(&mut inner, rest, random);
            *bytes = encode(&inner, Vec::new());
        }
        _ => unreachable!("a route leads through containers only"),
    }
}

/// Replaces a value by another that mostly still decodes as the same type.
fn mutate(value: &mut Value, random: &mut Random) {
    match value {
        Value::Nil => *value = [Value::from(0), Value::from(1000), Value::from(1.0)][random.below(3)].clone(),
        _ if random.chance(0.08) => *value = Value::Nil,
        Value::Boolean(flag) => *flag = !*flag,
        Value::Integer(integer) => {
            let old = integer.as_u64().unwrap_or(0);
            let choices = [
                0,
                old.wrapping_add(1),
                old.wrapping_sub(1),
                200,
                u32::MAX.into(),
                i64::MAX as u64,
                u64::MAX,
            ];
            *value = choices[random.below(choices.len())].into();
        }
        Value::F64(number) => {
            let choices = [0.0, -*number, -1.0, 1e-310, 1e300, f64::INFINITY, f64::NAN];
            *number = choices[random.below(choices.len())];
        }
        Value::String(_) => *value = ["", "x", "east"][random.below(3)].into(),
        Value::Array(items) if items.is_empty() => items.push(Value::from(0)),
        Value::Array(items) => {
            let (first, second) = (random.below(items.len()), random.below(items.len()));
            match random.below(4) {
                0 => items.clear(),
                1 => drop(items.remove(first)),
                2 => items.insert(first, items[second].clone()),
                _ => items.swap(first, second),
            }
        }
        Value::Map(entries) if !entries.is_empty() => drop(entries.remove(random.below(entries.len()))),
        Value::Binary(bytes) if bytes.len() > 1 + CHECKSUM_BYTES => *bytes = change_byte(bytes, random),
        _ => *value = Value::Nil,
    }
}

/// Restores a checkpoint and, if it is accepted, runs on through `steps`. Returns whether it was accepted.
fn run_on(driver: Driver, setup: &Setup, checkpoint: &[u8], steps: &[Vec<Row>]) -> bool {
    match driver {
        Driver::Engine => {
            let Ok(mut engine) = Engine::restore(setup, checkpoint) else { return false };
            for rows in steps {
                engine.push(Input::Row(rows[0].clone()), |_| {});
            }
            engine.finish(|_| {});
            for (_, estimator) in engine.estimators() {
                query(estimator);
            }
            drop(engine.save());
        }
        Driver::Estimator => {
            let Ok(mut estimator) = Estimator::restore(setup, checkpoint) else { return false };
            query(&estimator);
            for rows in steps {
                // A changed time of the last epoch makes this an error, which is as good as a record.
                drop(estimator.update(rows));
            }
            query(&estimator);
            drop(estimator.save());
        }
    }
    true
}

fn query(estimator: &Estimator) {
    drop(estimator.summary().to_string());
    if let Some(first) = estimator.record().and_then(|record| record.estimates().first()) {
        estimator.covariance(&first.name, &first.name);
    }
}

/// Damages each checkpoint of a case, and runs on through `following_steps` input steps.
fn check(name: &str, case: &Case, following_steps: usize) {
    let steps = case.steps(name);
    let replay = case.start().replay(&steps, 0);
    let mut random = Random::new(7);
    let (mut accepted, mut panics) = (0, Vec::new());
    for moment in &case.moments {
        let following = &steps[moment.steps(&replay)..];
        let following = &following[..following_steps.min(following.len())];
        let mut attempt = |change: &str, checkpoint: &[u8]| match catch_unwind(AssertUnwindSafe(|| {
            run_on(case.driver, &case.setup, checkpoint, following)
        })) {
            Ok(is_accepted) => accepted += usize::from(is_accepted),
            Err(_) => panics.push(format!("{}: {change}", moment.name)),
        };
        let version_1 = case.stored_checkpoint(name, moment);
        let version_2 = Runner::restore(case.driver, &case.setup, &version_1).save();
        let tree = decode(&without_checksum(&version_2)[1..]).unwrap();
        let mut groups = BTreeMap::new();
        collect_routes(&tree, "", &mut Vec::new(), &mut groups);
        let groups = Vec::from_iter(groups);
        for _ in 0..mutation_count() {
            let (field, routes) = &groups[random.below(groups.len())];
            let mut changed = tree.clone();
            mutate_at(&mut changed, &routes[random.below(routes.len())], &mut random);
            attempt(field, &with_checksum(encode(&changed, vec![version_2[0]])));
            attempt("a byte of version 1", &change_byte(&version_1, &mut random));
        }
    }
    assert!(panics.is_empty(), "{name}: these changes cause a panic: {panics:#?}");
    assert!(accepted > 0, "{name}: every change was refused, so nothing ran on");
}

/// Defines one test for each case, with the number of input steps that follow each restore.
macro_rules! damage_tests {
    ($($name:ident: $steps:expr),* $(,)?) => {$(
        #[test]
        fn $name() {
            check(stringify!($name), &cases::$name(), $steps);
        }
    )*};
}

damage_tests! {
    formula_linear: 12,
    formula_limit: 12,
    formula_reset: 12,
    formula_without_adaptation: 12,
    formula_disordered_streams: 24,
    formula_beacons: 12,
    formula_conditions: 12,
    formula_constraints: 12,
    rust_model: 12,
    gnss_global: 6,
    gnss_ranges: 40,
    gnss_reflections: 40,
    station_earthquake: 6,
    ins_car: 60,
    ins_ranges: 60,
    network_fixed: 40,
    network_moving: 40,
}
