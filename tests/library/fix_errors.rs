//! The time-correlated errors of fixes, and the learning of their share.

use seqadj::{EventKind, Row, SettingOutcome, Setup, Tuner};

use crate::support::{Random, Run, assert_near, at, scenario, simulated};

/// Generates errors of unit variance on three axes: a first-order Gauss-Markov process plus white noise.
pub struct FixErrorProcess {
    share: f64,
    seconds: f64,
    state: [f64; 3],
    random: Random,
}

impl FixErrorProcess {
    /// `share` is the variance of the Gauss-Markov process, and `seconds` its correlation time.
    pub fn new(share: f64, seconds: f64, seed: u64) -> Self {
        let mut random = Random::new(seed);
        Self { share, seconds, state: [(); 3].map(|()| random.normal()), random }
    }

    /// Returns the errors `dt` seconds after the previous ones.
    pub fn next(&mut self, dt: f64) -> [f64; 3] {
        let decay = (-dt / self.seconds).exp();
        self.state =
            self.state.map(|error| decay * error + (1.0 - decay * decay).sqrt() * self.random.normal());
        self.state.map(|error| self.share.sqrt() * error + (1.0 - self.share).sqrt() * self.random.normal())
    }
}

/// Returns the model of an antenna that stands still, with these keys in `[fixes]`.
fn still(fixes: &str) -> Setup {
    gnss(&format!("motion.dynamics = 'constant'\nfixes = {{ {fixes} }}"))
}

fn gnss(settings: &str) -> Setup {
    Setup::from_toml(&format!("kind = 'gnss'\n{settings}")).unwrap()
}

/// Returns fixes at 1 Hz of an antenna at the origin, with a stated sd of 1 m.
fn fixes(setup: &Setup, mut errors: FixErrorProcess, count: u32) -> Vec<Row> {
    let sds = ["sd_north", "sd_east", "sd_up"].map(|name| (name, 1.0));
    let row =
        |k| setup.row(at(f64::from(k)), ["north", "east", "up"].into_iter().zip(errors.next(1.0)).chain(sds));
    (0..count).map(row).map(Result::unwrap).collect()
}

#[test]
fn white_errors_average_down() {
    let setup = Setup::preset("static").unwrap();
    let run = Run::of_rows(&setup, fixes(&setup, FixErrorProcess::new(0.0, 1.0, 1), 900));
    assert_near(run.last().sd("north"), 900_f64.sqrt().recip(), 0.005);
    assert!(run.summary().to_string().contains("horizontal fix errors are white"));
}

/// The best estimate of a constant from T seconds of a Gauss-Markov process has the variance σ²/(1 + T/2τ).
#[test]
fn a_stated_error_averages_down_only_over_its_correlation_time() {
    let setup = still("correlated_share = 0.99, correlation_time = 50");
    let run = Run::of_rows(&setup, fixes(&setup, FixErrorProcess::new(0.99, 50.0, 2), 401));
    assert_near(run.last().sd("north"), (0.99_f64 / (1.0 + 400.0 / 100.0)).sqrt(), 0.003);
}

#[test]
fn a_learnt_correlated_error_gives_a_true_sd_and_no_slips() {
    let ratios = |setup: &Setup| {
        let (mut squares, mut slips) = (0.0, 0);
        for seed in 0..20 {
            let run = Run::of_rows(setup, fixes(setup, FixErrorProcess::new(0.9, 60.0, seed), 200));
            let ratio = |name| run.last().value(name).unwrap() / run.last().sd(name).unwrap();
            squares += ["north", "east", "up"].map(|name| ratio(name).powi(2)).iter().sum::<f64>();
            slips += run.events_of(EventKind::Slip).len();
        }
        ((squares / 60.0).sqrt(), slips)
    };
    let (ratio, slips) = ratios(&still(""));
    assert!((0.65..1.25).contains(&ratio) && slips <= 1, "{ratio}, {slips} slips");
    assert!(ratios(&still("correlated_share = 0")).0 > 3.0);
}

/// Without heights, the filter never leaves its diffuse start. Far coordinates show whether the model learns from the
/// whole estimate then.
#[test]
fn what_is_learnt_does_not_depend_on_the_origin_or_on_heights() {
    let (setup, mut errors) = (still(""), FixErrorProcess::new(0.9, 100.0, 3));
    let errors = Vec::from_iter((0..300).map(|_| errors.next(1.0)));
    let last_sd = |origin: f64, axes: usize| {
        let rows = errors.iter().zip(0..).map(|(error, k)| {
            let cells = ["north", "east", "up"].into_iter().zip(error.map(|it| it + origin)).take(axes);
            let sds = ["sd_north", "sd_east", "sd_up"].map(|name| (name, 1.0));
            setup.row(at(f64::from(k)), cells.chain(sds)).unwrap()
        });
        Run::of_rows(&setup, Vec::from_iter(rows)).last().sd("north").unwrap()
    };
    assert_near(last_sd(5e5, 2), last_sd(0.0, 3), 1e-4);
}

/// Half the mean squared difference of two errors t seconds apart is the white variance plus the correlated one times
/// 1 − exp(−t/τ).
#[test]
fn a_simulation_has_the_stated_split() {
    let setup = still("horizontal_sd = 2, correlated_share = 0.8, correlation_time = 20");
    let scenario = scenario([]).column("east", [0.0]).column("north", [0.0]).column("up", [0.0]);
    let east =
        Vec::from_iter(simulated(&setup, &scenario, 20_000, 1).iter().map(|row| row.value("east").unwrap()));
    for lag in [1, 20, 100] {
        let squares: f64 = east.iter().zip(&east[lag..]).map(|(a, b)| (a - b).powi(2)).sum();
        let expected = 4.0 * (1.0 - 0.8 * (-(lag as f64) / 20.0).exp());
        assert_near(squares / 2.0 / (east.len() - lag) as f64, expected, 0.12 * expected);
    }
}

#[test]
fn tuning_does_not_shrink_the_sds_to_the_white_part() {
    let setup = gnss("motion = { horizontal_noise = 0.01, vertical_noise = 0.01 }");
    let tuning = Tuner::new(&setup)
        .unwrap()
        .tune_rows(&fixes(&setup, FixErrorProcess::new(0.9, 60.0, 3), 600))
        .unwrap();
    let scale = tuning.settings.iter().find(|setting| setting.name == "fixes.position_scale").unwrap();
    assert_eq!((scale.value, scale.outcome), (1.0, SettingOutcome::Unobservable));
}

#[test]
fn a_share_outside_its_range_is_refused() {
    for share in ["-0.1", "1", "nan"] {
        let error =
            Setup::from_toml(&format!("kind = 'gnss'\nfixes.correlated_share = {share}")).unwrap_err();
        assert!(error.to_string().contains("correlated_share"), "{error}");
    }
}
