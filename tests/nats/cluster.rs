//! The fixture of the broker tests: a broker in a test folder, helpers to start workers and gateways, and a
//! plain JetStream client to inspect and manipulate the broker's streams.
//!
//! Partition `k` has three JetStream streams: `seqadj_in_k` for input that is not yet acknowledged,
//! `seqadj_journal_k` for the workers' commits, and `seqadj_out_k` for the results.

use std::collections::BTreeMap;

use async_nats::jetstream::message::{PublishMessage, StreamMessage};
use async_nats::jetstream::{self, Context, stream};
use serde_json::Value;
use tokio::runtime::Runtime;

use crate::broker::NatsServer;
use crate::server::{ServerProcess, eventually};
use crate::support::{LEVEL_MODEL, TestFolder};
use crate::web::request;

/// A broker, and the folder in which it and all nodes run.
pub struct TestCluster {
    pub broker: NatsServer,
    pub folder: TestFolder,
    /// The runtime of the JetStream client.
    pub runtime: Runtime,
}

/// A running worker or gateway. Dropping it kills the process, which simulates a crash.
pub struct ClusterNode {
    pub server: ServerProcess,
    /// The address of the node's HTTP server.
    pub http: String,
}

/// Groups JSON Lines by the value of their field `stream`, without parsing them.
pub fn by_stream(text: &str) -> BTreeMap<&str, Vec<&str>> {
    let mut sorted = BTreeMap::<_, Vec<_>>::new();
    for line in text.lines() {
        let name = line.split_once("\"stream\":\"").and_then(|(_, rest)| rest.split('"').next());
        sorted.entry(name.unwrap_or_default()).or_default().push(line);
    }
    sorted
}

/// Asserts that both texts have byte-identical lines for each stream. Streams may be interleaved differently.
#[track_caller]
pub fn assert_same_records(found: &str, expected: &str) {
    let (found, expected) = (by_stream(found), by_stream(expected));
    assert!(found.keys().eq(expected.keys()), "{:?}", found.keys());
    assert!(!found.is_empty(), "{:?}", found.keys());
    for ((name, found), expected) in found.iter().zip(expected.values()) {
        found.iter().zip(expected).for_each(|(found, expected)| assert_eq!(found, expected));
        assert_eq!(found.len(), expected.len(), "{name}");
    }
}

impl TestCluster {
    /// Starts a broker in a new folder. `settings` are extra lines for the broker's configuration file.
    pub fn new(settings: &str) -> Self {
        Self::in_folder(TestFolder::new(), settings)
    }

    /// Starts a broker in `folder`, and writes the model `level.toml` there.
    pub fn in_folder(folder: TestFolder, settings: &str) -> Self {
        folder.write("level.toml", LEVEL_MODEL);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        Self { broker: NatsServer::start(&folder.path(""), settings), folder, runtime }
    }

    /// Appends the `--nats` flag for this broker to `arguments`.
    pub fn with_broker(&self, arguments: &str) -> String {
        format!("{arguments} --nats {}", self.broker.url())
    }

    /// Starts a node of this cluster. `arguments` begin with `worker` or `serve`.
    pub fn start(&self, arguments: &str) -> ClusterNode {
        ClusterNode::start(&self.folder, &self.with_broker(arguments))
    }

    /// Starts a worker for a cluster of one partition. Its lease is two seconds, so that a successor takes
    /// over soon after it is killed.
    pub fn worker(&self, flags: &str) -> ClusterNode {
        self.start(&format!("worker --nats-partitions 1 --nats-lease 2 {flags}"))
    }

    /// Runs `seqadj send` at full speed into a cluster of one partition.
    pub fn send(&self, arguments: &str) {
        self.folder.output(&self.with_broker(&format!("send --speed inf --nats-partitions 1 {arguments}")));
    }

    /// Exports all records from the broker, as JSON Lines.
    pub fn records(&self) -> String {
        self.folder.output(&self.with_broker("export --records jsonl"))
    }

    /// Waits until the broker has as many records as `replay` gives with these arguments, and asserts that
    /// they are identical.
    #[track_caller]
    pub fn assert_matches_replay(&self, arguments: &str) {
        let expected = self.folder.output(&format!("replay --format jsonl {arguments}"));
        let found = eventually(|| {
            std::thread::sleep(std::time::Duration::from_millis(200));
            Some(self.records()).filter(|found| found.lines().count() >= expected.lines().count())
        });
        assert_same_records(&found, &expected);
    }

    /// Runs `act` with a new connection to the broker.
    pub fn with_jetstream<T>(&self, act: impl AsyncFnOnce(Context) -> T) -> T {
        self.runtime.block_on(async {
            act(jetstream::new(async_nats::connect(self.broker.url()).await.unwrap())).await
        })
    }

    /// Publishes a message without headers, and waits until the broker has stored it.
    pub fn publish(&self, subject: &str, message: impl Into<Vec<u8>>) {
        self.publish_message(subject, PublishMessage::build().payload(message.into().into()));
    }

    pub fn publish_message(&self, subject: &str, message: PublishMessage) {
        self.with_jetstream(async |context| {
            context.send_publish(subject.to_owned(), message).await.unwrap().await.unwrap()
        });
    }

    /// Returns the counters of the JetStream stream `name`.
    pub fn stream_state(&self, name: &str) -> stream::State {
        self.with_jetstream(async |context| {
            context.get_stream(name).await.unwrap().cached_info().state.clone()
        })
    }

    /// Changes the configuration of the JetStream stream `name`.
    pub fn reconfigure(&self, name: &str, change: impl FnOnce(&mut stream::Config)) {
        self.with_jetstream(async |context| {
            let mut config = context.get_stream(name).await.unwrap().cached_info().config.clone();
            change(&mut config);
            context.update_stream(config).await.unwrap();
        });
    }

    /// Returns the messages of the JetStream stream `name` that match the filter `subjects`.
    pub fn messages(&self, name: &str, subjects: &str) -> Vec<StreamMessage> {
        self.with_jetstream(async |context| {
            let (stream, mut found) = (context.get_stream(name).await.unwrap(), Vec::<StreamMessage>::new());
            let next = |found: &[StreamMessage]| found.last().map_or(1, |last| last.sequence + 1);
            while let Ok(message) = stream.get_first_raw_message_by_subject(subjects, next(&found)).await {
                found.push(message);
            }
            found
        })
    }

    /// Returns the published results of one `kind`, such as `events` or `alarms`, from all `partitions`, as
    /// JSON Lines.
    pub fn results(&self, kind: &str, partitions: u32) -> String {
        let of = |k| self.messages(&format!("seqadj_out_{k}"), &format!("seqadj.out.{k}.{kind}.*"));
        String::from_utf8((0..partitions).flat_map(of).flat_map(|message| message.payload).collect()).unwrap()
    }
}

impl ClusterNode {
    /// Starts the program with HTTP on a free port, and waits until it logs that address.
    pub fn start(folder: &TestFolder, arguments: &str) -> Self {
        let server = ServerProcess::start(folder.command(&format!("{arguments} --http 0")));
        Self { http: server.await_log("http://"), server }
    }

    pub fn request(&self, line: &str, body: &str) -> (u16, String) {
        request(&self.http, line, "", body)
    }

    /// Returns the status of each stream that this node estimates.
    pub fn streams(&self) -> Vec<Value> {
        serde_json::from_str(&self.request("GET /streams", "").1).unwrap()
    }

    /// Returns the values of all metrics that begin with `seqadj_` and `name`, one for each set of labels.
    pub fn metric(&self, name: &str) -> Vec<f64> {
        let (text, name) = (self.request("GET /metrics", "").1, format!("seqadj_{name}"));
        let values =
            text.lines().filter_map(|line| line.strip_prefix(&name)?.rsplit(' ').next()?.parse().ok());
        values.collect()
    }

    /// Counts the partitions that this worker owns, each of which has one `messages_waiting` metric.
    pub fn partitions(&self) -> usize {
        self.metric("messages_waiting").len()
    }

    /// Waits until `/healthz` answers with `status` and a body that contains `words`.
    #[track_caller]
    pub fn await_health(&self, status: u16, words: &str) {
        eventually(|| {
            Some(self.request("GET /healthz", ""))
                .filter(|reply| reply.0 == status && reply.1.contains(words))
        });
    }

    /// Waits until this worker owns a partition.
    #[track_caller]
    pub fn await_partition(&self) {
        eventually(|| (self.partitions() > 0).then_some(()));
    }

    /// Waits until this node has processed at least this many rows.
    #[track_caller]
    pub fn await_rows(&self, rows: usize) {
        eventually(|| (self.metric("rows_total")[0] >= rows as f64).then_some(()));
    }

    /// Waits until the process exits, and asserts its exit status.
    #[track_caller]
    pub fn await_exit(mut self, status: i32) {
        assert_eq!(eventually(|| self.server.child.try_wait().unwrap()).code(), Some(status));
    }

    /// Shuts the node down with SIGTERM, and asserts that it exits with status 0.
    pub fn stop(self) {
        self.server.signal("TERM");
        self.await_exit(0);
    }
}
