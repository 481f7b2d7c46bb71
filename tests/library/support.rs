use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use seqadj::{
    Decoder, Engine, Error, Event, EventKind, Fault, Input, Output, Record, Row, Scenario, Setup, Summary,
    Time,
};

pub struct Random(pub Xoshiro256PlusPlus);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    pub fn normal(&mut self) -> f64 {
        self.0.sample(StandardNormal)
    }

    pub fn between(&mut self, low: f64, high: f64) -> f64 {
        self.0.random_range(low..high)
    }

    pub fn below(&mut self, end: usize) -> usize {
        self.0.random_range(0..end)
    }

    pub fn chance(&mut self, probability: f64) -> bool {
        self.0.random_bool(probability)
    }
}

#[track_caller]
pub fn assert_near(found: impl Into<Option<f64>>, expected: f64, tolerance: f64) {
    let found = found.into().expect("it should be determined");
    assert!((found - expected).abs() <= tolerance, "{found} is not within {tolerance} of {expected}");
}

pub fn formula(body: &str) -> Setup {
    Setup::from_toml(&format!("kind = 'formula'\n{body}")).unwrap()
}

/// `y` reads a random walk `x`.
pub fn walk() -> Setup {
    formula(
        "equations = ['y = x']\nparameters.x = { dynamics = 'random-walk', noise = 0.1 }\nobserved.y.sd = 1",
    )
}

/// A header and its rows.
pub fn table(header: &str, rows: impl IntoIterator<Item = String>) -> String {
    rows.into_iter().fold(format!("{header}\n"), |text, row| text + &row + "\n")
}

pub fn decode(setup: &Setup, bytes: &[u8], piece: usize) -> Result<Vec<Input>, Error> {
    let (mut decoder, mut inputs) = (Decoder::new("log", setup), Vec::new());
    bytes.chunks(piece).try_for_each(|piece| decoder.push(piece, &mut inputs))?;
    decoder.finish(&mut inputs).map(|()| inputs)
}

/// The rows of a log, and the messages on those that were bad.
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

pub fn at(seconds: f64) -> Time {
    Time::from_seconds(seconds)
}

/// A jump of the parameter `id`, or else a bias of the observation.
pub fn slip(id: &str, size: f64, seconds: f64) -> Fault {
    Fault::Slip { id: id.into(), size, time: at(seconds) }
}

pub fn outlier(id: &str, size: f64, seconds: f64) -> Fault {
    Fault::Outlier { id: id.into(), size, time: at(seconds) }
}

/// At 1 Hz from time 0.
pub fn scenario(faults: impl IntoIterator<Item = Fault>) -> Scenario {
    faults.into_iter().fold(Scenario::new(at(0.0), 1.0), Scenario::fault)
}

pub fn simulated(setup: &Setup, scenario: &Scenario, epochs: usize, seed: u64) -> Vec<Row> {
    let (mut simulator, mut random) = (scenario.simulate(setup).unwrap(), Random::new(seed));
    (0..epochs).filter_map(|_| simulator.next(|| random.normal()).unwrap().row).collect()
}

pub struct Run {
    pub records: Vec<Record>,
    pub events: Vec<Event>,
    pub engine: Engine,
}

impl Run {
    pub fn of_inputs(setup: &Setup, inputs: impl IntoIterator<Item = Input>) -> Self {
        let mut engine = Engine::new(&setup.clone().with_journal(true));
        let (mut records, mut events) = (Vec::new(), Vec::new());
        let mut keep = |output: Output| match output {
            Output::Record(record) => records.push(record.clone()),
            Output::Event(event) => events.push(event.clone()),
            _ => {}
        };
        inputs.into_iter().for_each(|input| engine.push(input, &mut keep));
        engine.finish(&mut keep);
        Self { records, events, engine }
    }

    /// Replays a log, and has the batch solver confirm the result.
    #[track_caller]
    pub fn verified(setup: &Setup, log: impl AsRef<[u8]>) -> Self {
        Self::of_inputs(setup, decode(setup, log.as_ref(), 4096).unwrap()).confirmed()
    }

    /// Likewise from rows.
    #[track_caller]
    pub fn of_rows(setup: &Setup, rows: impl IntoIterator<Item = Row>) -> Self {
        Self::of_inputs(setup, rows.into_iter().map(Input::Row)).confirmed()
    }

    /// Likewise from a simulated log.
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

    pub fn smoothed(&self) -> Vec<Record> {
        let mut records = self.records.clone();
        self.engine.estimators().next().unwrap().1.smooth(&mut records).unwrap();
        records
    }

    /// Each slip and reset in short, such as "jump of x from 100".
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

    pub fn last(&self) -> &Record {
        self.records.last().unwrap()
    }

    pub fn times(&self) -> Vec<f64> {
        self.records.iter().map(|record| record.time().seconds()).collect()
    }

    pub fn events_of(&self, kind: EventKind) -> Vec<&Event> {
        self.events.iter().filter(|event| event.kind == kind).collect()
    }

    pub fn summary(&self) -> Summary {
        self.engine.summaries().next().unwrap().1
    }
}
