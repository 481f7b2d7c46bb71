//! Embeds the daemon in your own program, with a model, storage and a handler for alarms.
//!
//! `cargo run --example daemon` sends itself a log over loopback, and stops at the first alarm. `cargo run
//! --example daemon -- FOLDER` keeps the database in that folder, so a second run recognises all rows as
//! repeated. The model could also be written in Rust, as in `own_model.rs`.

use std::error::Error;
use std::time::Duration;

use seqadj::{Daemon, Limit, Profile, Setup, Source};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::mpsc;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let setup = Setup::from_toml(include_str!("data/cart.toml"))?.with_limit(Limit::on("x").max(10.0))?;
    let (alarm_sender, mut alarm_receiver) = mpsc::unbounded_channel();
    let mut builder = Daemon::builder(Profile::new(&setup).timeout(Duration::from_secs(2)))
        .source(Source::listen("tcp://127.0.0.1:0")?.in_stream("cart"))
        // If the handler returns an error, say from a mail server, the alarm is delivered again later.
        .on_alarm(move |alarm| {
            println!("{alarm}");
            Ok(alarm_sender.send(())?)
        });
    if let Some(folder) = std::env::args().nth(1) {
        builder = builder.data(folder);
    }
    let daemon = builder.start().await?;
    TcpStream::connect(daemon.source_addresses()[0])
        .await?
        .write_all(include_bytes!("data/cart.csv"))
        .await?;

    // A real service would wait for a signal here.
    let stop = async { _ = tokio::time::timeout(Duration::from_secs(3), alarm_receiver.recv()).await };
    for stream in daemon.run(stop).await? {
        print!("{}: {}", stream.name, stream.summary);
    }
    Ok(())
}
