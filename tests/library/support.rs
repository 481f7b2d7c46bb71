//! Helpers for all tests: seeded random numbers, small models, simulated logs, and the replay of a log.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use seqadj::{
    Decoder, Engine, Error, Event, EventKind, Fault, Input, Output, Record, Row, Scenario, Setup, StateTable,
    Summary, Time,
};

/// A seeded random number generator, which gives the same numbers on every machine.
pub struct Random(pub Xoshiro256PlusPlus);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    /// Returns a standard normal deviate.
    pub fn normal(&mut self) -> f64 {
        self.0.sample(StandardNormal)
    }

    /// Returns a number that is uniform from `low` up to, but not including, `high`.
    pub fn between(&mut self, low: f64, high: f64) -> f64 {
        self.0.random_range(low..high)
    }

    /// Returns an index that is uniform in `0..end`.
    pub fn below(&mut self, end: usize) -> usize {
        self.0.random_range(0..end)
    }

    /// Returns true with the given probability.
    pub fn chance(&mut self, probability: f64) -> bool {
        self.0.random_bool(probability)
    }
}

/// Asserts that a number is present, and within an absolute tolerance of the expected one.
#[track_caller]
pub fn assert_near(found: impl Into<Option<f64>>, expected: f64, tolerance: f64) {
    let found = found.into().expect("it should be determined");
    assert!((found - expected).abs() <= tolerance, "{found} is not within {tolerance} of {expected}");
}

/// Returns 1 if the condition holds and 0 otherwise, to switch a term of a test signal on and off.
pub fn indicator(condition: bool) -> f64 {
    if condition { 1.0 } else { 0.0 }
}

/// Parses a model file of `kind = "formula"` from its other keys.
pub fn formula(body: &str) -> Setup {
    Setup::from_toml(&format!("kind = 'formula'\n{body}")).unwrap()
}

/// Returns the simplest dynamic model: the column `y` observes a random walk `x`, with an sd of 1.
pub fn walk() -> Setup {
    formula(
        "equations = ['y = x']\nparameters.x = { dynamics = 'random-walk', noise = 0.1 }\nobserved.y.sd = 1",
    )
}

/// Joins a header and rows into the text of a table.
pub fn table(header: &str, rows: impl IntoIterator<Item = String>) -> String {
    rows.into_iter().fold(format!("{header}\n"), |text, row| text + &row + "\n")
}

/// Decodes a log named "log", feeding the decoder `chunk_size` bytes at a time.
pub fn decode(setup: &Setup, bytes: &[u8], chunk_size: usize) -> Result<Vec<Input>, Error> {
    let mut decoder = Decoder::new("log", setup);
    let mut inputs = Vec::new();
    for chunk in bytes.chunks(chunk_size) {
        decoder.push(chunk, &mut inputs)?;
    }
    decoder.finish(&mut inputs).map(|()| inputs)
}

/// Decodes a log. Returns its rows, and a message for each line that could not be read.
pub fn read(setup: &Setup, log: impl AsRef<[u8]>) -> (Vec<Row>, Vec<String>) {
    let (mut rows, mut messages) = (Vec::new(), Vec::new());
    for input in decode(setup, log.as_ref(), 4096).unwrap() {
        match input {
            Input::Row(row) => rows.push(row),
            Input::Event(event) => messages.push(event.to_string()),
            _ => {}
        }
    }
    (rows, messages)
}

/// Writes records as the state table, and returns the cells of each line.
pub fn state_table(records: &[Record]) -> Vec<Vec<String>> {
    let (mut table, mut text) = (StateTable::new(false), Vec::new());
    for record in records {
        table.write(record, &mut text).unwrap();
    }
    str::from_utf8(&text).unwrap().lines().map(|line| line.split(',').map(String::from).collect()).collect()
}

/// Returns the time stamp of plain seconds.
pub fn at(seconds: f64) -> Time {
    Time::from_seconds(seconds)
}

/// Returns a lasting fault from `seconds` on: a jump if `id` is a parameter, or a bias if it is an
/// observation.
pub fn slip(id: &str, size: f64, seconds: f64) -> Fault {
    Fault::Slip { id: id.into(), size, time: at(seconds) }
}

/// Returns a fault of the observation `id` in the one epoch at `seconds`.
pub fn outlier(id: &str, size: f64, seconds: f64) -> Fault {
    Fault::Outlier { id: id.into(), size, time: at(seconds) }
}

/// Returns a scenario with these faults, which runs at 1 Hz from time 0.
pub fn scenario(faults: impl IntoIterator<Item = Fault>) -> Scenario {
    faults.into_iter().fold(Scenario::new(at(0.0), 1.0), Scenario::fault)
}

/// Simulates a log. An epoch within a gap gives no row.
pub fn simulated(setup: &Setup, scenario: &Scenario, epochs: usize, seed: u64) -> Vec<Row> {
    let mut simulator = scenario.simulate(setup).unwrap();
    let mut random = Random::new(seed);
    (0..epochs).filter_map(|_| simulator.next(|| random.normal()).unwrap().row).collect()
}

/// The output of a replay, with the engine as it is at the end.
pub struct Run {
    pub records: Vec<Record>,
    pub events: Vec<Event>,
    pub engine: Engine,
}

impl Run {
    /// Replays inputs with a journal. Unlike the other constructors, it does not verify the result.
    pub fn of_inputs(setup: &Setup, inputs: impl IntoIterator<Item = Input>) -> Self {
        let mut engine = Engine::new(&setup.clone().with_journal(true));
        let (mut records, mut events) = (Vec::new(), Vec::new());
        let mut keep = |output: Output| match output {
            Output::Record(record) => records.push(record.clone()),
            Output::Event(event) => events.push(event.clone()),
            _ => {}
        };
        for input in inputs {
            engine.push(input, &mut keep);
        }
        engine.finish(&mut keep);
        Self { records, events, engine }
    }

    /// Replays the text of a log, and asserts that the batch solver confirms the result.
    #[track_caller]
    pub fn verified(setup: &Setup, log: impl AsRef<[u8]>) -> Self {
        Self::of_inputs(setup, decode(setup, log.as_ref(), 4096).unwrap()).confirmed()
    }

    /// Replays rows, and asserts that the batch solver confirms the result.
    #[track_caller]
    pub fn of_rows(setup: &Setup, rows: impl IntoIterator<Item = Row>) -> Self {
        Self::of_inputs(setup, rows.into_iter().map(Input::Row)).confirmed()
    }

    /// Replays a simulated log with these faults, and asserts that the batch solver confirms the result.
    #[track_caller]
    pub fn with_faults(setup: &Setup, epochs: usize, faults: impl IntoIterator<Item = Fault>) -> Self {
        Self::of_rows(setup, simulated(setup, &scenario(faults), epochs, 1))
    }

    #[track_caller]
    fn confirmed(self) -> Self {
        for (_, estimator) in self.engine.estimators() {
            let verification = estimator.verify().unwrap();
            assert!(verification.passed, "{verification}");
        }
        self
    }

    /// Returns the smoothed records. The run must have one stream.
    pub fn smoothed(&self) -> Vec<Record> {
        let mut records = self.records.clone();
        self.engine.estimators().next().unwrap().1.smooth(&mut records).unwrap();
        records
    }

    /// Describes each slip and reset briefly, for example as "jump of x from 100".
    pub fn changes(&self) -> Vec<String> {
        let changes =
            self.events.iter().filter(|event| matches!(event.kind, EventKind::Slip | EventKind::Reset));
        let cause = |event: &Event| event.cause.map_or("reset".into(), |cause| cause.to_string());
        changes
            .map(|event| {
                format!("{} of {} from {}", cause(event), event.id.as_ref().unwrap(), event.onset.unwrap())
            })
            .collect()
    }

    /// Returns the last record.
    pub fn last(&self) -> &Record {
        self.records.last().unwrap()
    }

    /// Returns each record's time in seconds.
    pub fn times(&self) -> Vec<f64> {
        self.records.iter().map(|record| record.time().seconds()).collect()
    }

    pub fn events_of(&self, kind: EventKind) -> Vec<&Event> {
        self.events.iter().filter(|event| event.kind == kind).collect()
    }

    /// Returns the summary of the first stream.
    pub fn summary(&self) -> Summary {
        self.engine.summaries().next().unwrap().1
    }
}

/// Returns the text of a model file of `kind = "gnss"` or `"ins"`, changed so that the errors of its fixes are white.
pub fn with_white_fixes(file: &str) -> String {
    match file.contains("\n[fixes]") {
        true => file.replacen("\n[fixes]", "\n[fixes]\ncorrelated_share = 0", 1),
        false => format!("fixes.correlated_share = 0\n{file}"),
    }
}

/// Returns the model of an antenna that stands still, with white errors in its fixes.
pub fn still_antenna() -> Setup {
    Setup::from_toml(&with_white_fixes(Setup::template("static").unwrap())).unwrap()
}
