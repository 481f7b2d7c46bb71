//! The preset `station`, on synthetic series whose noise differs in form from the preset's own noise model.

use std::f64::consts::TAU;

use seqadj::{EventKind, Input, Row, Setup};

use crate::support::{Random, Run, assert_near, at, indicator};

const DAY: f64 = 86_400.0;
/// The true sds of the white noise in east, north and up, in metres.
const SDS: [f64; 3] = [0.001, 0.001, 0.003];

/// Returns the preset with further tables appended to its file.
fn station(more: &str) -> Setup {
    Setup::from_toml(&format!("{}\n{more}", Setup::template("station").unwrap())).unwrap()
}

/// Returns `epochs` positions, `step` seconds apart, with a trend, an annual term, and flicker-like noise
/// from five time scales. The rows state the true sds times `stated`. `added` gives a further motion in
/// metres, from the epoch's number.
fn series(
    setup: &Setup,
    (epochs, step): (u32, f64),
    stated: f64,
    added: impl Fn(f64) -> [f64; 3],
) -> Vec<Row> {
    let (mut random, mut parts) = (Random::new(8), [[0.0; 5]; 3]);
    let row = |epoch: u32| {
        let time = f64::from(epoch) * step;
        let added = added(epoch.into());
        let years = time / (365.25 * DAY);
        let values = [0, 1, 2].map(|k| {
            for (part, steps) in parts[k].iter_mut().zip([0.3, 1.5, 7.0, 35.0, 175.0]) {
                let kept = f64::exp(-1.0 / steps);
                *part = kept * *part
                    + (1.0 - kept * kept).sqrt() * random.normal() * if steps < 1.0 { 1.0 } else { 0.5 };
            }
            [0.02, -0.01, 0.0][k] * years
                + SDS[k] * (2.0 * (TAU * years).sin() + parts[k].iter().sum::<f64>())
                + added[k]
        });
        let sds = ["sd_east", "sd_north", "sd_up"].into_iter().zip(SDS.map(|sd| sd * stated));
        setup.row(at(time), ["east", "north", "up"].into_iter().zip(values).chain(sds)).unwrap()
    };
    (0..epochs).map(row).collect()
}

/// Replays rows without verification, because the batch solver is slow with so many parameters.
fn unverified(setup: &Setup, rows: Vec<Row>) -> Run {
    Run::of_inputs(setup, rows.into_iter().map(Input::Row))
}

/// Returns the motion of an earthquake on day 400: an offset of `size` metres, and a logarithmic afterslip.
/// The afterslip has the time constant `days`, and its amplitude is `share` times the offset.
fn earthquake(size: f64, share: f64, days: f64) -> impl Fn(f64) -> [f64; 3] {
    move |day| {
        [0.8, -0.6, 0.2].map(|k| {
            if day < 400.0 { 0.0 } else { k * size * (1.0 + share * ((day - 400.0) / days).ln_1p()) }
        })
    }
}

#[test]
fn years_without_motion_raise_no_slip_however_wrong_the_stated_sds_are() {
    let setup = station("");
    for stated in [0.05, 1.0, 10.0] {
        let run = unverified(&setup, series(&setup, (1500, DAY), stated, |_| [0.0; 3]));
        assert_eq!(run.changes(), [""; 0], "{stated}");
        assert!(run.summary().outliers < 25, "{stated}");
        assert_near(run.summary().variance_factor(), 0.9, 0.15);
        assert_near(run.last().value("east_per_year"), 0.02, 0.0015);
        assert_near(run.last().value("north_per_year"), -0.01, 0.0015);
    }
}

#[test]
fn a_step_is_found_at_any_sampling_rate() {
    let setup = station("");
    for step in [DAY, 1.0] {
        let run = Run::of_rows(
            &setup,
            series(&setup, (330, step), 0.2, |epoch| [0.012 * indicator(epoch >= 300.0), 0.0, 0.0]),
        );
        assert_eq!(run.changes(), [format!("jump of position from {}", 300.0 * step)]);
        assert_near(run.events_of(EventKind::Slip)[0].size[0].1, 0.012, 0.003);
    }
}

#[test]
fn postseismic_motion_raises_no_further_slips() {
    for (size, share, days) in [(0.2, 0.05, 1.0), (0.5, 0.3, 30.0), (5.0, 0.05, 10.0)] {
        let changes = |setup: &Setup| {
            unverified(setup, series(setup, (900, DAY), 0.3, earthquake(size, share, days))).changes()
        };
        assert_eq!(changes(&station("")), ["jump of position from 34560000"], "{size}");
        let stiff = Setup::from_toml("kind = 'gnss'\nstation.creep = 0").unwrap();
        assert!(changes(&stiff).len() > 1, "{size}");
    }
}

#[test]
fn wild_values_do_not_hide_a_later_step() {
    let setup = station("");
    for (days, size) in [(0.0..1.0, 5.0), (0.0..1.0, 9999.0), (100.0..106.0, 5.0), (100.0..106.0, 9999.0)] {
        let added = |day: f64| [0.012 * indicator(day >= 500.0), 0.0, size * indicator(days.contains(&day))];
        let changes = unverified(&setup, series(&setup, (520, DAY), 1.0, added)).changes();
        assert_eq!(changes.last().unwrap(), "jump of position from 43200000", "{days:?} {size}");
    }
}

#[test]
fn a_displacement_limit_works_despite_an_uncertain_baseline() {
    let setup = station("[limits]\nup.displacement = 0.02");
    for onset in [40.0, 300.0] {
        let added = |day: f64| [0.0, 0.0, 0.07 * indicator((onset..400.0).contains(&day))];
        let run = unverified(&setup, series(&setup, (450, DAY), 1.0, added));
        assert_eq!(
            Vec::from_iter(run.events_of(EventKind::Limit).iter().map(|event| event.raised)),
            [Some(true), Some(false)]
        );
    }
}

#[test]
fn a_new_trend_is_learnt_after_a_few_slips() {
    let setup = station("");
    let run = unverified(
        &setup,
        series(&setup, (1200, DAY), 1.0, |day| [0.0005 * (day - 400.0).max(0.0), 0.0, 0.0]),
    );
    let slips = run.events_of(EventKind::Slip);
    assert!((1..=10).contains(&slips.len()));
    assert!(slips[slips.len() - 1].time.unwrap().seconds() < 600.0 * DAY);
    assert_near(run.last().value("east_per_year"), 0.02 + 0.0005 * 365.25, 0.005);
}

#[test]
fn a_declared_change_of_antenna_raises_no_slip() {
    let setup = station("[[steps]]\ntime = 34560000");
    let run = unverified(
        &setup,
        series(&setup, (900, DAY), 1.0, |day| [0.005, 0.0, 0.3].map(|size| size * indicator(day >= 400.0))),
    );
    assert_eq!(run.changes(), [""; 0]);
    // A change of antenna leaves the trend as well known as it was.
    assert!(run.records[405].sd("east_per_year") < run.records[399].sd("east_per_year").map(|sd| 1.2 * sd));
}

#[test]
fn an_earthquake_declared_a_day_early_without_a_decay_raises_no_slip() {
    let setup = station("[[steps]]\ntime = 34473600");
    assert_eq!(
        unverified(&setup, series(&setup, (700, DAY), 1.0, earthquake(0.3, 0.1, 5.0))).changes(),
        [""; 0]
    );
}

#[test]
fn a_declared_decay_keeps_the_trend_unbiased() {
    let setup = station("[[steps]]\ntime = 34560000\ndecay = 10");
    let run = Run::of_rows(&setup, series(&setup, (700, DAY), 1.0, earthquake(0.1, 0.2, 10.0)));
    assert_eq!(run.changes(), [""; 0]);
    assert_near(run.last().value("east_per_year"), 0.02, 0.01);
}

#[test]
fn shaking_ends_at_the_lasting_offset_with_few_events() {
    let setup = station("");
    let waves = |second: f64| {
        let since = (second - 400.0).max(0.0);
        [0.0, 2.0, 4.0].map(|phase| {
            0.03 * (1.0 - (-since / 10.0).exp())
                + indicator(since > 0.0) * 0.06 * (-since / 60.0).exp() * (since * 0.6 + phase).sin()
        })
    };
    let run = unverified(&setup, series(&setup, (1200, 1.0), 1.0, waves));
    assert!(run.changes().len() <= 4, "{:?}", run.changes());
    assert_near(run.last().value("north"), 0.03, 0.004);
}

#[test]
fn global_fixes_give_the_same_slip_as_local_ones() {
    let setup = station("");
    let local = series(&setup, (420, DAY), 1.0, earthquake(0.1, 0.0, 1.0));
    // On the equator a degree is 110,574.276 m northwards, and 111,319.491 m eastwards.
    let global = local.iter().map(|row| {
        let of = |name: &str| row.value(name).unwrap();
        let place = [
            ("lat", of("north") / 110_574.276),
            ("lon", 9.0 + of("east") / 111_319.491),
            ("height", of("up")),
        ];
        setup
            .row(
                row.time().unwrap(),
                place.into_iter().chain(["sd_east", "sd_north", "sd_up"].map(|name| (name, of(name)))),
            )
            .unwrap()
    });
    let global = Run::of_rows(&setup, global);
    let local = unverified(&setup, local.clone());
    assert_eq!(global.changes(), local.changes());
    assert_near(
        global.last().value("lat").map(|lat| lat * 110_574.276),
        local.last().value("north").unwrap(),
        1e-6,
    );
    assert_near(
        global.events_of(EventKind::Slip)[0].size[0].1,
        local.events_of(EventKind::Slip)[0].size[1].1,
        1e-6,
    );
}

#[test]
fn a_station_file_of_version_1_keeps_its_meaning() {
    let setup = Setup::from_toml(include_str!("../samples/station-v1.toml")).unwrap();
    let run =
        Run::verified(&setup, "time,east,north,up\n2020-01-01,0,0,0\n2020-01-02,0,0,0\n2020-01-03,0,0,9");
    // The white sd, and as much again times `correlated`.
    assert_near(run.records[0].sd("east"), 0.002 * 5_f64.sqrt(), 1e-12);
    assert_near(run.records[0].sd("up_per_year"), 0.5, 1e-12);
    assert_near(run.last().value("up"), 9.0, 1e-6);
    assert_eq!(
        Vec::from_iter(run.events.iter().map(|event| (event.kind, event.raised))),
        [(EventKind::Limit, Some(true))]
    );
}
