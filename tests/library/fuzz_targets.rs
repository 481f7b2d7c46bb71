//! Entry points for a fuzzer. Whatever bytes they get, none may panic, hang or use much memory.
//!
//! This file imports no other test module, so that a `cargo fuzz` package can include it with `#[path]`.

use seqadj::{
    Adjuster, DateOrder, DecimalMark, Decoder, Dialect, Engine, Input, Output, RowTable, Setup, Time,
    TimeScale,
};

pub type Target = fn(&[u8]);

/// Each target with its name.
pub const TARGETS: [(&str, Target); 9] = [
    ("formula", formula),
    ("model", model),
    ("table", table),
    ("points", points),
    ("nmea", nmea),
    ("pos", pos),
    ("time", time),
    ("gama", gama),
    ("checkpoint", checkpoint),
];

/// The log that fuzzed models are run on.
const LOG: &str = "time,y,z,k,east,north\n0,1,2,3,1,1\n1,1.5,2,0,2,1\n2,-1,,1e9,3,1\n2.5,40,2,3,9,1\n";

thread_local! {
    static SETUPS: [Setup; 4] = [
        Setup::preset("vehicle"),
        Setup::preset("station"),
        Setup::from_toml("kind = 'ins'"),
        Setup::from_toml("kind = 'network'"),
    ]
    .map(Result::unwrap);
}

/// Decodes a log in two chunks. The first twelve inputs are then written as a table and fed to the engine.
fn replay(mut engine: Option<Engine>, mut decoder: Decoder, log: &[u8]) {
    let mut inputs = Vec::new();
    let mut table = RowTable::new(false);
    let (first, second) = log.split_at(log.len() / 3);
    let read = decoder
        .push_some(&mut &*first, &mut inputs)
        .and_then(|()| decoder.push_some(&mut &*second, &mut inputs));
    drop(read.and_then(|()| decoder.finish(&mut inputs)).map_err(|error| error.to_string()));
    let mut check = |output: Output<'_>| {
        if let Output::Record(record) = output {
            assert!(record.estimates().iter().flat_map(|it| [it.value, it.sd]).flatten().all(f64::is_finite));
        }
    };
    for input in inputs.into_iter().take(12) {
        if let Input::Row(row) = &input {
            table.write(row, std::io::sink()).unwrap();
        }
        if let Some(engine) = &mut engine {
            engine.push(input, &mut check);
        }
    }
    if let Some(engine) = &mut engine {
        engine.finish(&mut check);
    }
}

/// Replays a log with the built-in model that `choice` selects, or with no model. `configure` sets up the
/// decoder.
fn with_setup(choice: u8, log: &[u8], configure: impl FnOnce(Decoder) -> Decoder) {
    SETUPS.with(|setups| match setups.get(usize::from(choice % 5)) {
        Some(setup) => replay(Some(Engine::new(setup)), configure(Decoder::new("log", setup)), log),
        None => replay(None, configure(Decoder::without_model("log")), log),
    });
}

/// Takes the bytes as an equation of a formula model.
fn formula(bytes: &[u8]) {
    let formula = String::from_utf8_lossy(bytes).replace('\'', "");
    let parameters =
        "parameters = { x.start = 1, a = { unit = 'deg', dynamics = 'random-walk', noise = 1 } }";
    model(format!("kind = 'formula'\nequations = ['y = x', '''{formula}''']\n{parameters}\nobserved = {{ y.sd = 1, z.sd = 1 }}").as_bytes());
}

/// Takes the bytes as a model file.
fn model(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    // A model with `points` could open any file on the machine, so it is skipped.
    if !text.contains("points")
        && let Ok(setup) = Setup::from_toml(&text)
    {
        replay(Some(Engine::new(&setup)), Decoder::new("log", &setup), LOG.as_bytes());
    }
}

/// Takes the bytes as a table. The first byte chooses the model and the dialect.
fn table(bytes: &[u8]) {
    let Some((&choice, log)) = bytes.split_first() else { return };
    let dialect = match choice / 5 % 4 {
        0 => Dialect::new().with_date_order(DateOrder::MonthFirst).with_decimal_mark(DecimalMark::Comma),
        1 => Dialect::new().with_column("time=a:serial").unwrap().with_missing("-99"),
        _ => Dialect::new(),
    };
    with_setup(choice, log, |decoder| decoder.with_dialect(dialect));
}

/// Takes the bytes as a network's points file.
fn points(bytes: &[u8]) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    drop(Setup::from_toml(&format!("kind = 'network'\npoints = {:?}", file.path())));
}

/// Takes the bytes as NMEA sentences. Sentences without a checksum are accepted, so mutations reach their
/// fields.
fn nmea(bytes: &[u8]) {
    with_setup(0, &[b"$GPGGA,\n", bytes].concat(), |decoder| decoder);
}

/// Takes the bytes as an RTKLIB solution file.
fn pos(bytes: &[u8]) {
    with_setup(0, bytes, |decoder| decoder.with_time_scale("gps-week".parse().unwrap()));
}

/// Takes the bytes as a time scale on the first line, followed by time stamps.
fn time(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    for line in text.lines() {
        if let Ok(time) = line.parse::<Time>() {
            assert_eq!(time.to_string().parse::<Time>().unwrap().to_string(), time.to_string());
        }
    }
    let scale: TimeScale = text.lines().next().and_then(|line| line.parse().ok()).unwrap_or_default();
    let log = String::from_iter(text.lines().map(|line| format!("1|{line}\n")));
    with_setup(1, format!("east|time\n{log}").as_bytes(), |decoder| decoder.with_time_scale(scale));
}

/// Takes the bytes as an input file of GNU Gama.
fn gama(bytes: &[u8]) {
    if let Ok(Ok(adjustment)) = Adjuster::from_gama("net.gkf", bytes).map(|adjuster| adjuster.solve()) {
        drop(format!("{adjustment:#}"));
    }
}

/// Takes the bytes as the body of a checkpoint. The first byte chooses the version and the model. The body gets
/// that model's header and a valid checksum, so that it reaches the parser.
fn checkpoint(bytes: &[u8]) {
    /// The fingerprints that version 1 has for the first two of the `SETUPS`.
    const VERSION_1_FINGERPRINTS: [u64; 2] = [0xa811_90db_8e5a_6d21, 0xbb4a_3a05_cc75_9c37];
    let Some((&choice, body)) = bytes.split_first() else { return };
    SETUPS.with(|setups| {
        let (setup, header) = if choice < 128 {
            let index = usize::from(choice % 2);
            // The version, and the tag of an engine.
            (&setups[index], [&[1, 1][..], &VERSION_1_FINGERPRINTS[index].to_le_bytes()].concat())
        } else {
            let setup = &setups[usize::from(choice % 4)];
            let mut saved = Engine::new(setup).save();
            saved.truncate(saved.windows(7).position(|key| key == b"sources").unwrap() + 7);
            (setup, saved)
        };
        let mut forged = [&header, body].concat();
        forged.extend(crc32fast::hash(&forged).to_le_bytes());
        if let Ok(engine) = Engine::restore(setup, &forged) {
            drop(engine.save());
        }
    });
}
