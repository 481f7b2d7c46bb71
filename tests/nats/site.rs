//! A folder with a broker, its workers and gateways, and a plain client to look into it.

use std::collections::BTreeMap;

use async_nats::jetstream::message::{PublishMessage, StreamMessage};
use async_nats::jetstream::{self, Context, stream};
use serde_json::Value;
use tokio::runtime::Runtime;

use crate::broker::NatsServer;
use crate::server::{Server, eventually};
use crate::support::{Folder, LEVEL};
use crate::web::request;

pub struct Site {
    pub broker: NatsServer,
    pub folder: Folder,
    pub runtime: Runtime,
}

pub struct Process {
    pub server: Server,
    pub http: String,
}

/// JSON Lines as they are spelled, by their streams.
pub fn by_stream(text: &str) -> BTreeMap<&str, Vec<&str>> {
    let mut sorted = BTreeMap::<_, Vec<_>>::new();
    for line in text.lines() {
        let name = line.split_once("\"stream\":\"").and_then(|(_, rest)| rest.split('"').next());
        sorted.entry(name.unwrap_or_default()).or_default().push(line);
    }
    sorted
}

#[track_caller]
pub fn assert_same(found: &str, expected: &str) {
    let (found, expected) = (by_stream(found), by_stream(expected));
    assert!(found.keys().eq(expected.keys()) && !found.is_empty(), "{:?}", found.keys());
    for ((name, found), expected) in found.iter().zip(expected.values()) {
        found.iter().zip(expected).for_each(|(found, expected)| assert_eq!(found, expected));
        assert_eq!(found.len(), expected.len(), "{name}");
    }
}

impl Site {
    pub fn new(settings: &str) -> Self {
        Self::in_folder(Folder::new(), settings)
    }

    pub fn in_folder(folder: Folder, settings: &str) -> Self {
        folder.write("level.toml", LEVEL);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        Self { broker: NatsServer::start(&folder.path(""), settings), folder, runtime }
    }

    pub fn with_broker(&self, arguments: &str) -> String {
        format!("{arguments} --nats {}", self.broker.url())
    }

    pub fn start(&self, arguments: &str) -> Process {
        Process::start(&self.folder, &self.with_broker(arguments))
    }

    /// One that may be killed, as its successor waits for only two seconds.
    pub fn worker(&self, flags: &str) -> Process {
        self.start(&format!("worker --nats-partitions 1 --nats-lease 2 {flags}"))
    }

    pub fn send(&self, arguments: &str) {
        self.folder.output(&self.with_broker(&format!("send --speed inf --nats-partitions 1 {arguments}")));
    }

    pub fn records(&self) -> String {
        self.folder.output(&self.with_broker("export --records jsonl"))
    }

    /// Waits until there are as many records as `replay` gives with these arguments, and compares them.
    #[track_caller]
    pub fn assert_replayed(&self, arguments: &str) {
        let expected = self.folder.output(&format!("replay --format jsonl {arguments}"));
        let found = eventually(|| {
            std::thread::sleep(std::time::Duration::from_millis(200));
            Some(self.records()).filter(|found| found.lines().count() >= expected.lines().count())
        });
        assert_same(&found, &expected);
    }

    pub fn ask<T>(&self, act: impl AsyncFnOnce(Context) -> T) -> T {
        self.runtime.block_on(async {
            act(jetstream::new(async_nats::connect(self.broker.url()).await.unwrap())).await
        })
    }

    pub fn publish(&self, subject: &str, message: impl Into<Vec<u8>>) {
        self.publish_message(subject, PublishMessage::build().payload(message.into().into()));
    }

    pub fn publish_message(&self, subject: &str, message: PublishMessage) {
        self.ask(async |context| {
            context.send_publish(subject.to_owned(), message).await.unwrap().await.unwrap()
        });
    }

    pub fn state(&self, name: &str) -> stream::State {
        self.ask(async |context| context.get_stream(name).await.unwrap().cached_info().state.clone())
    }

    pub fn change(&self, name: &str, change: impl FnOnce(&mut stream::Config)) {
        self.ask(async |context| {
            let mut config = context.get_stream(name).await.unwrap().cached_info().config.clone();
            change(&mut config);
            context.update_stream(config).await.unwrap();
        });
    }

    /// Those of one of the broker's streams whose subjects match.
    pub fn messages(&self, name: &str, subjects: &str) -> Vec<StreamMessage> {
        self.ask(async |context| {
            let (stream, mut found) = (context.get_stream(name).await.unwrap(), Vec::<StreamMessage>::new());
            let next = |found: &[StreamMessage]| found.last().map_or(1, |last| last.sequence + 1);
            while let Ok(message) = stream.get_first_raw_message_by_subject(subjects, next(&found)).await {
                found.push(message);
            }
            found
        })
    }

    /// The JSON Lines of one kind, from so many partitions.
    pub fn results(&self, kind: &str, partitions: u32) -> String {
        let of = |k| self.messages(&format!("seqadj_out_{k}"), &format!("seqadj.out.{k}.{kind}.*"));
        String::from_utf8((0..partitions).flat_map(of).flat_map(|message| message.payload).collect()).unwrap()
    }
}

impl Process {
    pub fn start(folder: &Folder, arguments: &str) -> Self {
        let server = Server::start(folder.command(&format!("{arguments} --http 0")));
        Self { http: server.await_log("http://"), server }
    }

    pub fn request(&self, line: &str, body: &str) -> (u16, String) {
        request(&self.http, line, "", body)
    }

    pub fn streams(&self) -> Vec<Value> {
        serde_json::from_str(&self.request("GET /streams", "").1).unwrap()
    }

    /// Its value for each set of labels.
    pub fn metric(&self, name: &str) -> Vec<f64> {
        let (text, name) = (self.request("GET /metrics", "").1, format!("seqadj_{name}"));
        let values =
            text.lines().filter_map(|line| line.strip_prefix(&name)?.rsplit(' ').next()?.parse().ok());
        values.collect()
    }

    pub fn partitions(&self) -> usize {
        self.metric("messages_waiting").len()
    }

    #[track_caller]
    pub fn await_health(&self, status: u16, words: &str) {
        eventually(|| {
            Some(self.request("GET /healthz", "")).filter(|it| it.0 == status && it.1.contains(words))
        });
    }

    #[track_caller]
    pub fn await_work(&self) {
        eventually(|| (self.partitions() > 0).then_some(()));
    }

    #[track_caller]
    pub fn await_rows(&self, rows: usize) {
        eventually(|| (self.metric("rows_total")[0] >= rows as f64).then_some(()));
    }

    #[track_caller]
    pub fn await_end(mut self, status: i32) {
        assert_eq!(eventually(|| self.server.child.try_wait().unwrap()).code(), Some(status));
    }

    pub fn stop(self) {
        self.server.signal("TERM");
        self.await_end(0);
    }
}
