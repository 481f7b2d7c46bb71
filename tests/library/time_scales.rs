//! Inputs that declare the time scale of their time stamps.

use seqadj::{Decoder, Input, TimeScale};

use crate::receivers::nmea;

/// Decodes a log in a time scale. Returns the time of each row, and any other input as its debug text.
fn times(scale: TimeScale, log: &str) -> Vec<String> {
    let mut decoder = Decoder::without_model("log").with_time_scale(scale);
    let mut inputs = Vec::new();
    decoder.push(log.as_bytes(), &mut inputs).and_then(|()| decoder.finish(&mut inputs)).unwrap();
    let time = |input| match input {
        Input::Row(row) => row.time().unwrap().to_string(),
        other => format!("{other:?}"),
    };
    inputs.into_iter().map(time).collect()
}

/// GPS week 2048 began on 7 April 2019, 18 s before midnight in UTC.
#[test]
fn each_scale_gives_the_known_time() {
    for (scale, stamp, time) in [
        ("gps-week:2048", "0.25", "2019-04-06T23:59:42.250Z"),
        ("GPS", "1238630400.25", "2019-04-06T23:59:42.250Z"),
        ("gps", "2019-04-07T00:00:00", "2019-04-06T23:59:42Z"),
        ("unix-0.5", "1554595200.123", "2019-04-06T23:59:59.623Z"),
        ("gps-week+1", "2019-04-08T00:00:00", "86401"),
        ("-0.2", "10.3", "10.1"),
        ("utc+2h", "10", "7210"),
    ] {
        assert_eq!(times(scale.parse().unwrap(), &format!("time,gx\n{stamp},0")), [time], "{scale}");
    }
}

#[test]
fn an_unknown_scale_is_refused() {
    for text in ["", "tai", "gps-week:", "gps:2048", "0.2", "+inf"] {
        assert!(text.parse::<TimeScale>().is_err(), "{text}");
    }
}

#[test]
fn a_time_beyond_the_calendar_is_refused() {
    assert!(times("gps".parse().unwrap(), "time,gx\n5e10,0")[0].contains("out of range"));
}

#[test]
fn time_continues_over_the_end_of_a_numbered_week() {
    let found = times("gps-week:2047".parse().unwrap(), "time,gx\n604799,0\n1,0\n604799.5,0\n2,0");
    assert_eq!(
        Vec::from_iter(found.iter().map(|time| &time[8..])),
        ["06T23:59:41Z", "06T23:59:43Z", "06T23:59:41.500Z", "06T23:59:44Z"]
    );
}

#[test]
fn nmea_times_are_converted_to_seconds_of_the_gps_week() {
    let log = nmea(&["GPRMC,000010.10,A,4800.000,N,00900.000,E,0.1,90.0,080419,,,A"]);
    assert_eq!(times("gps-week".parse().unwrap(), &log), ["86428.1"]);
}
