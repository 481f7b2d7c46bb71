//! What a fuzzer may call with any bytes. None may panic, hang or take much memory.
//! It stands alone, so that a fuzzer's own package can include it.

use seqadj::{
    Adjuster, DateOrder, DecimalMark, Decoder, Dialect, Engine, Input, Output, RowTable, Setup, Time,
    TimeScale,
};

pub type Target = fn(&[u8]);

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

/// Reads the log in two pieces, writes its rows, and estimates from the first of them.
fn replay(mut engine: Option<Engine>, mut decoder: Decoder, log: &[u8]) {
    let (mut inputs, mut table, (first, second)) =
        (Vec::new(), RowTable::new(false), log.split_at(log.len() / 3));
    let read = decoder
        .push_some(&mut &*first, &mut inputs)
        .and_then(|()| decoder.push_some(&mut &*second, &mut inputs));
    drop(read.and_then(|()| decoder.finish(&mut inputs)).map_err(|error| error.to_string()));
    let mut show = |output: Output<'_>| {
        if let Output::Record(record) = output {
            assert!(record.estimates().iter().flat_map(|it| [it.value, it.sd]).flatten().all(f64::is_finite));
        }
    };
    for input in inputs.into_iter().take(12) {
        if let Input::Row(row) = &input {
            table.write(row, std::io::sink()).unwrap();
        }
        engine.iter_mut().for_each(|engine| engine.push(input.clone(), &mut show));
    }
    engine.iter_mut().for_each(|engine| engine.finish(&mut show));
}

fn with_setup(choice: u8, log: &[u8], adjust: impl FnOnce(Decoder) -> Decoder) {
    SETUPS.with(|setups| match setups.get(usize::from(choice % 5)) {
        Some(setup) => replay(Some(Engine::new(setup)), adjust(Decoder::new("log", setup)), log),
        None => replay(None, adjust(Decoder::without_model("log")), log),
    });
}

fn formula(bytes: &[u8]) {
    let formula = String::from_utf8_lossy(bytes).replace('\'', "");
    let parameters =
        "parameters = { x.start = 1, a = { unit = 'deg', dynamics = 'random-walk', noise = 1 } }";
    model(format!("kind = 'formula'\nequations = ['y = x', '''{formula}''']\n{parameters}\nobserved = {{ y.sd = 1, z.sd = 1 }}").as_bytes());
}

fn model(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    // A model may name any file as its points.
    if !text.contains("points")
        && let Ok(setup) = Setup::from_toml(&text)
    {
        replay(Some(Engine::new(&setup)), Decoder::new("log", &setup), LOG.as_bytes());
    }
}

/// The first byte chooses the model and the dialect.
fn table(bytes: &[u8]) {
    let Some((&choice, log)) = bytes.split_first() else { return };
    let dialect = match choice / 5 % 4 {
        0 => Dialect::new().with_date_order(DateOrder::MonthFirst).with_decimal_mark(DecimalMark::Comma),
        1 => Dialect::new().with_column("time=a:serial").unwrap().with_missing("-99"),
        _ => Dialect::new(),
    };
    with_setup(choice, log, |decoder| decoder.with_dialect(dialect));
}

fn points(bytes: &[u8]) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    drop(Setup::from_toml(&format!("kind = 'network'\npoints = {:?}", file.path())));
}

/// Sentences without a checksum are taken, so the damage reaches their fields.
fn nmea(bytes: &[u8]) {
    with_setup(0, &[b"$GPGGA,\n", bytes].concat(), |decoder| decoder);
}

fn pos(bytes: &[u8]) {
    with_setup(0, bytes, |decoder| decoder.with_time_scale("gps-week".parse().unwrap()));
}

/// A time scale on the first line, and then times.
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

fn gama(bytes: &[u8]) {
    if let Ok(Ok(adjustment)) = Adjuster::from_gama("net.gkf", bytes).map(|adjuster| adjuster.solve()) {
        drop(format!("{adjustment:#}"));
    }
}

/// The first byte chooses the model. The rest follows that model's head, and gets a checksum that fits.
fn checkpoint(bytes: &[u8]) {
    const HEAD: usize = 10;
    let Some((&choice, body)) = bytes.split_first() else { return };
    SETUPS.with(|setups| {
        let setup = &setups[usize::from(choice % 4)];
        let mut forged = [&Engine::new(setup).save()[..HEAD], body].concat();
        forged.extend(crc32fast::hash(&forged).to_le_bytes());
        if let Ok(engine) = Engine::restore(setup, &forged) {
            drop(engine.save());
        }
    });
}
