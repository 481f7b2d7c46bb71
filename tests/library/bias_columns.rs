//! Learnt sensor biases in the state table, and limits on them.

use seqadj::model::ColumnId;
use seqadj::{Column, Equations, Estimator, EventKind, Layout, Limit, Model, Parameter, Row, Setup};

use crate::support::{Run, assert_near, at, formula, indicator, read, state_table, table};

/// Three sensors of one constant, each with an sd of 0.1.
const THREE_SENSORS: &str = "equations = ['laser = x', 'wheel = x', 'tape = x']
    observed = { laser.sd = 0.1, wheel.sd = 0.1, tape.sd = 0.1 }
    parameters.x = {}\n";

/// Returns a log without noise, in which the laser reads 1 too much in the last 50 of 100 epochs.
fn biased_log() -> String {
    table("time,laser,wheel,tape", (0..100).map(|k| format!("{k},{},5,5", 5.0 + indicator(k >= 50))))
}

/// Returns the titles after those of the overall test.
fn appended(header: &[String]) -> String {
    header.join(",").split_once("critical").unwrap().1.trim_start_matches(',').into()
}

#[test]
fn the_sensors_of_a_formula_model_have_bias_columns_from_the_first_line() {
    let run = Run::verified(&formula(THREE_SENSORS), biased_log());
    for records in [run.records.clone(), run.smoothed()] {
        let lines = state_table(&records);
        let titles = "bias_laser,sd_bias_laser,bias_wheel,sd_bias_wheel,bias_tape,sd_bias_tape";
        assert_eq!((lines.len(), &*appended(&lines[0])), (101, titles));
        assert_eq!(lines[1][7..], [""; 6]);
        // The bias is the mean of 50 values minus the mean of the other 250.
        assert_near(lines[100][7].parse::<f64>().ok(), 1.0, 1e-10);
        assert_near(lines[100][8].parse::<f64>().ok(), 0.1 * (1.0_f64 / 50.0 + 1.0 / 250.0).sqrt(), 1e-10);
        assert_eq!(lines[100][9..], [""; 4]);
    }
}

#[test]
fn other_tables_gain_only_the_biases_that_limits_name() {
    let titles = |setup: &Setup, log| appended(&state_table(&Run::verified(setup, log).records)[0]);
    assert_eq!(titles(&crate::support::walk(), "time,y\n0,1\n"), "");
    let (fixes, log) = (Setup::preset("static").unwrap(), "time,east,north,up\n0,1,2,3\n");
    let limited = fixes.clone().with_limit(Limit::on("bias_up").max(1.0)).unwrap();
    assert!(!titles(&fixes, log).contains("bias"));
    assert!(titles(&limited, log).ends_with("bias_up,sd_bias_up"));
}

#[test]
fn a_limit_on_a_bias_is_raised_once_across_checkpoints_and_migrations() {
    for bounds in ["min = -0.5, max = 0.5", "displacement = 0.5"] {
        let setup = formula(&format!("{THREE_SENSORS}limits.bias_laser = {{ {bounds} }}"));
        let run = Run::verified(&setup, biased_log());
        let [event] = run.events_of(EventKind::Limit)[..] else { panic!("{:?}", run.events) };
        assert_eq!((event.id.as_deref(), event.raised), (Some("bias_laser"), Some(true)));
        assert_near(event.size[0].1, 1.0, 1e-10);
        assert!(run.events_of(EventKind::BadInput).is_empty());

        let (mut estimator, mut alarms) = (Estimator::new(&setup), Vec::new());
        for (position, row) in read(&setup, biased_log()).0.into_iter().enumerate() {
            let events = estimator.update(&[row]).unwrap().events();
            alarms.extend(events.iter().filter(|it| it.kind == EventKind::Limit).map(|it| it.time));
            estimator = match position {
                10 | 80 => estimator.migrate(&setup).unwrap(),
                _ => Estimator::restore(&setup, &estimator.save()).unwrap(),
            };
            let header = &state_table(&[estimator.record().unwrap().clone()])[0];
            assert!(appended(header).starts_with("bias_laser,"));
        }
        assert_eq!(alarms, [event.time]);
    }
    let wide = formula(&format!("{THREE_SENSORS}limits.bias_laser.max = 2\nlimits.bias_tape.max = 0.1"));
    assert!(Run::verified(&wide, biased_log()).events_of(EventKind::Limit).is_empty());
}

#[test]
fn a_limit_on_a_bias_that_cannot_be_learnt_is_refused() {
    let error =
        |setup: Setup, limit: Limit| setup.with_limit(limit.displacement(1.0)).unwrap_err().to_string();
    assert!(error(formula(THREE_SENSORS), Limit::on("bias_lazer")).contains("nearest is \"bias_laser\""));
    assert!(error(formula(THREE_SENSORS), Limit::on("bias_laser[A]")).contains("no estimate"));
    assert!(error(formula(THREE_SENSORS), Limit::on("bias_laser").baseline(3)).contains("from zero"));
    assert!(error(Setup::preset("vehicle").unwrap(), Limit::on("bias_G05")).contains("no estimate"));
}

#[test]
fn a_network_takes_a_limit_only_on_the_bias_of_a_declared_step() {
    let network = |rest: &str| {
        let points = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/adjust/levelling-points.csv");
        Setup::from_toml(&format!("kind = 'network'\npoints = '{points}'\n{rest}"))
    };
    let limit = "limits.bias_distance.max = 0.01\n";
    assert!(network(limit).is_err() && network("limits.bias_value.max = 0.01").is_err());
    network(&format!("{limit}[[steps]]\ntime = 5\nid = 'distance'")).unwrap();
}

#[test]
fn a_parameter_keeps_a_name_that_a_bias_would_have() {
    let setup = formula(&format!(
        "{THREE_SENSORS}parameters.bias_laser = {{ start = 9, sd = 0.1 }}
         limits = {{ bias_laser.max = 5, learnt_bias_laser.max = 0.5 }}"
    ));
    let run = Run::verified(&setup, biased_log());
    let header = &state_table(&run.records)[0];
    assert_eq!(header[..3], ["time", "x", "bias_laser"]);
    assert!(appended(header).starts_with("learnt_bias_laser,sd_learnt_bias_laser,bias_wheel"));
    let alarms = run.events_of(EventKind::Limit);
    let found = Vec::from_iter(alarms.iter().map(|it| (it.id.as_deref().unwrap(), it.size[0].1.round())));
    assert_eq!(found, [("bias_laser", 9.0), ("learnt_bias_laser", 1.0)]);
}

/// One level that several gauges read, each under a label of its own.
struct Gauges(Layout);

impl Model for Gauges {
    fn layout(&self) -> &Layout {
        &self.0
    }

    fn observe(&self, row: &Row, state: &[f64], equations: &mut Equations) {
        if let Some(reading) = row.get(1) {
            equations.observe(1, reading - state[0], 0.1, &[(0, 1.0)]);
        }
    }

    fn is_linear(&self) -> bool {
        true
    }
}

fn gauges() -> Setup {
    let mut layout = Layout::new();
    layout.parameter(Parameter::new("level"));
    layout.column(Column::label("gauge"));
    layout.column(Column::observed("reading").labelled_by(ColumnId::at(0)).with_bias_in_table());
    Setup::new(Gauges(layout)).unwrap()
}

/// Returns 60 epochs of three gauges, of which the one called `biased` reads 1 too much from the time `onset` on.
fn gauge_rows(setup: &Setup, biased: &str, onset: u32) -> Vec<Row> {
    let row = |second: u32, gauge: &str| {
        let reading = indicator(gauge == biased && second >= onset);
        setup.row(at(second.into()), [("reading", reading)]).unwrap().with_text(ColumnId::at(0), gauge)
    };
    (0..60).flat_map(|second| ["A", "B", "C"].map(|gauge| row(second, gauge))).collect()
}

/// Returns the appended titles of each header line.
fn headers(run: &Run) -> Vec<String> {
    state_table(&run.records).iter().filter(|line| line[0] == "time").map(|line| appended(line)).collect()
}

#[test]
fn a_labelled_bias_brings_a_new_header_unless_a_limit_names_it() {
    let setup = gauges();
    let run = Run::of_rows(&setup, gauge_rows(&setup, "B", 30));
    assert_eq!(headers(&run), ["", "bias_reading[B],sd_bias_reading[B]"]);
    assert_near(state_table(&run.records).last().unwrap()[7].parse::<f64>().ok(), 1.0, 1e-10);

    let setup = setup.with_limit(Limit::on("bias_reading[B]").max(0.5)).unwrap();
    let run = Run::of_rows(&setup, gauge_rows(&setup, "B", 30));
    assert_eq!(headers(&run), ["bias_reading[B],sd_bias_reading[B]"]);
    assert_eq!(run.events_of(EventKind::Limit).len(), 1);
}

#[test]
fn streams_with_different_biases_share_one_header() {
    let setup = gauges();
    let stream = |name: &'static str, onset| {
        gauge_rows(&setup, name, onset).into_iter().map(move |row| row.in_stream(name))
    };
    let run = Run::of_rows(&setup, stream("A", 20).zip(stream("B", 35)).flat_map(<[Row; 2]>::from));
    let first = "bias_reading[A],sd_bias_reading[A]";
    assert_eq!(headers(&run), ["", first, &format!("{first},bias_reading[B],sd_bias_reading[B]")]);
}
