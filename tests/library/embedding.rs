//! The daemon, embedded in a program that has its own model in Rust.
#![cfg(feature = "daemon")]

use std::io::Cursor;
use std::path::Path;
use std::time::Duration;

use seqadj::{
    Alarm, AlarmKind, Column, Daemon, Equations, Error, Layout, Limit, Model, Parameter, Profile, Row, Setup,
    Source, StreamState,
};
use tokio::sync::mpsc;

use crate::support::{assert_near, table};

/// A model that estimates the side of a square from its measured area.
struct Square(Layout);

impl Model for Square {
    fn layout(&self) -> &Layout {
        &self.0
    }

    fn observe(&self, row: &Row, state: &[f64], equations: &mut Equations) {
        if let Some(area) = row.get(0) {
            equations.observe(0, area - state[0].powi(2), 0.06, &[(0, 2.0 * state[0])]);
        }
    }
}

/// Runs a daemon until its alarm handler has been called. Returns the alarm and the stream's state. If
/// `fails` is set, the handler returns an error.
async fn run(folder: &Path, revision: &str, rows: usize, fails: bool) -> Result<(Alarm, StreamState), Error> {
    let mut layout = Layout::new();
    layout.parameter(Parameter::new("side").start(1.0));
    layout.column(Column::observed("area"));
    let setup = Setup::new(Square(layout))?.with_limit(Limit::on("side").max(2.0))?.with_revision(revision);
    let log = table("time,area", (0..rows).map(|time| format!("{time},9")));
    let (sender, mut alarms) = mpsc::unbounded_channel();
    let daemon = Daemon::builder(Profile::new(&setup))
        .source(Source::reader("log", Cursor::new(log)))
        .data(folder)
        .on_alarm(move |alarm| {
            sender.send(alarm.clone())?;
            if fails { Err("the pager is down".into()) } else { Ok(()) }
        })
        .start()
        .await?;
    let mut alarm = None;
    let stop = async { alarm = tokio::time::timeout(Duration::from_secs(60), alarms.recv()).await.unwrap() };
    let mut streams = daemon.run(stop).await?;
    Ok((alarm.unwrap(), streams.remove(0)))
}

#[tokio::test]
async fn a_restart_keeps_the_state_including_an_undelivered_alarm() {
    let folder = tempfile::tempdir().unwrap();
    let (refused, _) = run(folder.path(), "1", 16, true).await.unwrap();
    let (taken, stream) = run(folder.path(), "1", 100, false).await.unwrap();
    assert_eq!(taken, refused);
    assert_eq!(taken.kind, AlarmKind::Limit);
    assert_eq!(stream.alarms, [taken]);
    assert_eq!((stream.summary.epochs, stream.summary.repeated), (100, 16));
    // The sd of the mean of 100 areas, divided by the derivative 2 · side.
    assert_near(stream.record.unwrap().sd("side"), 0.06 / 10.0 / 6.0, 1e-9);
    assert!(matches!(run(folder.path(), "2", 1, false).await, Err(Error::ModelChanged(_))));
}
