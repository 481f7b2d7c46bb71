//! A small daemon on tokio-stream: it takes the cart's readings over TCP, and prints what needs attention.
//!
//! `cargo run --example daemon` sends itself a log over loopback, and ends.
//! `cargo run --example daemon -- tcp://127.0.0.1:9000` waits for your senders.

use std::error::Error;
use std::net::SocketAddr;

use seqadj::{Engine, Feed, Output, Setup, Source};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_stream::StreamExt;

fn report(output: Output<'_>) {
    match output {
        Output::Event(event) => println!("{event}"),
        Output::Notice(notice) => println!("{notice}"),
        // `Output::Record` has every epoch's state, for your database or dashboard.
        _ => {}
    }
}

async fn send_a_log(address: SocketAddr) -> std::io::Result<()> {
    TcpStream::connect(address).await?.write_all(include_bytes!("data/cart.csv")).await
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let url = std::env::args().nth(1);
    let setup = Setup::from_toml(include_str!("data/cart.toml"))?;
    let source = Source::listen(url.as_deref().unwrap_or("tcp://127.0.0.1:0"))?;
    let mut feed = Feed::builder(&setup).source(source).live().await?;
    if url.is_none() {
        send_a_log(feed.local_addresses()[0]).await?;
        // A stopped feed still gives what it has received.
        feed.stop();
    }

    let mut engine = Engine::new(&setup);
    while let Some(inputs) = feed.try_next().await? {
        inputs.into_iter().for_each(|input| engine.push(input, report));
    }
    engine.finish(report);
    for (name, summary) in engine.summaries() {
        println!("{}: {} epochs, {} rejected", name.unwrap_or("cart"), summary.epochs, summary.rejected);
    }
    Ok(())
}
