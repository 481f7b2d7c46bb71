//! A record's position as GGA, RMC and GST, and its heading as HDT.

use std::io::Write;

use super::fields::KNOT;
use super::sentence::checksum;
use crate::record::{Record, Status};

/// Returns false, and writes nothing, if the record has no latitude and longitude.
pub(crate) fn write(record: &Record, out: &mut Vec<u8>) -> bool {
    let Some((lat, lon)) = record.value("lat").zip(record.value("lon")) else { return false };
    let mut sentence = |text: String| _ = write!(out, "${text}*{:02X}\r\n", checksum(text.as_bytes()));
    let number = |value: Option<f64>| value.map(|value| format!("{value:.3}")).unwrap_or_default();
    let (clock, date) = stamp(record);
    let place = format!("{},{}", angle(lat, 2, ['N', 'S']), angle(lon, 3, ['E', 'W']));
    // Quality 6 and mode E are dead reckoning.
    let (quality, mode) = if record.status() == Status::Predicted { (6, 'E') } else { (1, 'A') };
    // With a separation of 0 the altitude is the ellipsoidal height.
    sentence(format!("GPGGA,{clock},{place},{quality},,,{},M,0,M,,", number(record.value("height"))));
    if let Some(date) = date {
        let velocity = record.value("vn").zip(record.value("ve"));
        let knots = number(velocity.map(|(north, east)| north.hypot(east) / KNOT));
        let course =
            velocity.map(|(north, east)| bearing(east.atan2(north).to_degrees())).unwrap_or_default();
        sentence(format!("GPRMC,{clock},A,{place},{knots},{course},{date},,,{mode}"));
    }
    // An sd must not read as zero.
    let sds = ["north", "east", "up"].map(|axis| number(record.sd(axis).map(|sd| sd.max(0.001))));
    sentence(format!("GPGST,{clock},,,,,{}", sds.join(",")));
    record.value("yaw").into_iter().for_each(|yaw| sentence(format!("GPHDT,{},T", bearing(yaw))));
    true
}

/// hhmmss.sss, and for a calendar time ddmmyy.
fn stamp(record: &Record) -> (String, Option<String>) {
    if !record.time().is_calendar() {
        let millis = (record.time().seconds() * 1e3).round().rem_euclid(86_400e3) as u32;
        let (minutes, millis) = (millis / 60_000, millis % 60_000);
        return (
            format!("{:02}{:02}{:02}.{:03}", minutes / 60, minutes % 60, millis / 1000, millis % 1000),
            None,
        );
    }
    // From yyyy-mm-ddThh:mm:ss.sss, which knows of leap seconds.
    let digits = record.time().to_string().replace(|letter: char| !letter.is_ascii_digit(), "") + "000";
    let part = |start: usize, length: usize| digits.get(start..start + length).unwrap_or_default();
    (format!("{}.{}", part(8, 6), part(14, 3)), Some([part(6, 2), part(4, 2), part(2, 2)].concat()))
}

/// ddmm.mmmmmmm,N, which is good to 0.2 mm. It is rounded as a whole, so that the minutes stay below 60.
fn angle(degrees: f64, width: usize, signs: [char; 2]) -> String {
    const MINUTE: u64 = 10_000_000;
    let units = (degrees.abs() * 60.0 * MINUTE as f64).round() as u64;
    let (minutes, sign) = (units / MINUTE, signs[usize::from(degrees < 0.0)]);
    format!("{:0width$}{:02}.{:07},{sign}", minutes / 60, minutes % 60, units % MINUTE)
}

fn bearing(degrees: f64) -> String {
    format!("{:.2}", ((degrees * 100.0).round().rem_euclid(36_000.0) + 0.0) / 100.0)
}
