//! Tests of gateways and workers as services: outages of the broker, backpressure, unreadable messages,
//! alarms, changed models and flags.

use std::io::Write;
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};

use crate::cluster::TestCluster;
use crate::server::{ServerProcess, TEST_TIMEOUT, eventually};
use crate::support::{LEVEL_MODEL, TestFolder, assert_contains, json_lines, readings};
use crate::web::{mock_http_server, request};

#[test]
#[ignore = "needs nats-server"]
fn a_gateway_loses_no_rows_while_the_broker_or_the_worker_is_down() {
    let mut cluster = TestCluster::new("");
    let settings = format!(
        "model = 'level.toml'\nlisten = ['raw=tcp://127.0.0.1:0']\nkeep = '1d'\n[nats]\nurl = '{}'",
        cluster.broker.url()
    );
    cluster.folder.write("all.toml", &settings);
    let log = readings(0..400, |_| 0.0);
    cluster.folder.write("log.csv", &log);
    cluster.broker.kill();
    let raw = ServerProcess::start(cluster.folder.command("serve --config all.toml --nats-partitions 3"));
    let mut socket = TcpStream::connect(raw.await_log("tcp://")).unwrap();
    let gateway = cluster.start("serve -m level.toml --nats-partitions 3");
    socket.write_all(&log.as_bytes()[..2000]).unwrap();
    gateway.await_health(503, "the broker is away");
    assert_eq!(gateway.request("POST /streams/posted/observations", &log).0, 503);

    cluster.broker.restart();
    gateway.await_health(200, "ok");
    let (status, receipt) = gateway.request("POST /streams/posted/observations", &format!("{log}400,x\n"));
    assert_eq!(status, 200);
    assert_contains(&receipt, r#""stored":400,"repeated":0,"refused":1,"problems":["POST:402: "#);

    raw.await_log("connected to");
    cluster.broker.kill();
    gateway.await_health(503, "the broker is away");
    socket.write_all(&log.as_bytes()[2000..]).unwrap();
    cluster.broker.restart();
    let worker = cluster.start("worker --config all.toml");
    cluster.assert_matches_replay("-m level.toml raw=log.csv posted=log.csv");
    assert_eq!(worker.metric("set_aside_total"), [0.0]);
    assert_eq!(
        cluster.folder.output(&cluster.with_broker("export --records jsonl --stream raw")).lines().count(),
        400
    );
    assert_contains(&worker.request("GET /streams/raw", "").1, r#"{"time":399,"#);
    assert_eq!(
        [worker.request("POST /observations", &log).0, worker.request("GET /alarms", "").0],
        [501, 501]
    );
    gateway.stop();
    cluster
        .folder
        .assert_refused(&cluster.with_broker("send log.csv --nats-partitions 4"), "it has 3 partitions");
}

#[test]
#[ignore = "needs nats-server"]
fn a_full_partition_blocks_its_senders_until_a_worker_starts() {
    const ROWS: usize = 100_000;
    let cluster = TestCluster::new("");
    cluster.folder.write("level.toml", &format!("{LEVEL_MODEL}test.window = 0\n"));
    let gateway = cluster.start("serve -m level.toml --nats-partitions 1 --nats-backlog 4MB");
    gateway.await_health(200, "ok");
    std::thread::scope(|scope| {
        let post = scope.spawn(|| {
            request(
                &gateway.http,
                "POST /streams/gauge-in-the-harbour/observations",
                "",
                &readings(0..ROWS, |_| 0.0),
            )
        });
        gateway.await_health(503, "the broker takes no rows");
        let worker = cluster.worker("-m level.toml");
        assert_contains(&post.join().unwrap().1, &format!("\"stored\":{ROWS}"));
        eventually(|| (worker.metric("epochs_total") == [ROWS as f64]).then_some(()));
    });
}

#[test]
#[ignore = "needs nats-server"]
fn unreadable_messages_go_to_the_dead_letter_queue_without_blocking_others() {
    let cluster =
        TestCluster::new(r#"mappings = { "rows.*": "seqadj.in.{{partition(4,1)}}.{{wildcard(1)}}" }"#);
    let worker = cluster.start("worker -m level.toml --nats-partitions 4");
    eventually(|| (worker.partitions() == 4).then_some(()));
    let mut newer = b"\0seqadj\x09".to_vec();
    newer.extend(crc32fast::hash(&[9]).to_le_bytes());
    let bad: [(&[u8], &str); 7] = [
        (b"\xff\xfe\x00\r\n\x01", "message 1:1: it has"),
        (b"", "no data found"),
        (b"time,z\n1,2\n", "the model observes"),
        (b"time,y\n1,\"\r\nNats-Rollup: all\n", "row skipped"),
        (b"stream,time,y\nb,1,0\n", "belongs in partition 1"),
        (&include_bytes!("../samples/message-v1.bin")[..100], "checksum is wrong"),
        (&newer, "format version 9"),
    ];
    bad.iter().for_each(|(message, _)| cluster.publish("seqadj.in.0", *message));
    cluster.folder.write("other.csv", "time,z\n1,2\n");
    cluster.folder.output(&cluster.with_broker("send a=other.csv"));

    // The broker's subject mapping must choose the same partition for each stream as the workers do.
    let log = readings(0..50, |_| 0.0);
    cluster.folder.write("log.csv", &log);
    ["e", "b", "c", "pier%203%2Ea"].iter().for_each(|name| cluster.publish(&format!("rows.{name}"), &*log));
    let named = log.replace('\n', ",pier 3.a\n").replacen("pier 3.a", "stream", 1);
    cluster.folder.write("named.csv", &named);
    cluster.assert_matches_replay("-m level.toml e=log.csv b=log.csv c=log.csv named.csv");

    let (dead_letters, events) =
        (cluster.messages("seqadj_aside", ">"), json_lines(&cluster.results("events", 4)));
    assert_eq!((dead_letters.len(), events.len(), worker.metric("set_aside_total")), (8, 9, vec![8.0]));
    for (k, (message, cause)) in bad.iter().enumerate() {
        let copy = dead_letters
            .iter()
            .find(|copy| copy.subject.as_str() == format!("seqadj.aside.0.{}", k + 1))
            .unwrap();
        assert_eq!(copy.payload, message);
        assert_contains(copy.headers.get("Seqadj-Cause").unwrap().as_str(), cause);
    }
    worker.server.await_log("seqadj_in_0 message 1");
    worker.await_health(200, "ok");
    assert_eq!(cluster.stream_state("seqadj_in_0").messages, 0);
}

#[test]
#[ignore = "needs nats-server"]
fn an_alarm_is_delivered_once_despite_a_worker_crash() {
    let (cluster, is_up, (posted, alarms)) =
        (TestCluster::new(""), Arc::new(AtomicBool::new(false)), mpsc::channel());
    let answers = is_up.clone();
    let webhook = mock_http_server(move |mut socket, _, body| {
        let status = if answers.load(Relaxed) { posted.send(body).map_or(500, |()| 200) } else { 500 };
        let _ = write!(socket, "HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n");
    });
    let flags = format!("-m level.toml --webhook http://{webhook}/ --calm-epochs 100");
    let worker = cluster.worker(&flags);
    for (name, times) in [("first.csv", 0..350), ("second.csv", 350..600)] {
        cluster.folder.write(name, &readings(times, |time| if time < 300 { 0.0 } else { 0.27 }));
    }
    cluster.send("gauge=first.csv");
    eventually(|| {
        (worker.metric("alarms_waiting") == [1.0] && worker.metric("alarm_failures_total")[0] > 0.0)
            .then_some(())
    });
    drop(worker);

    is_up.store(true, Relaxed);
    let worker = cluster.worker(&flags);
    eventually(|| (worker.metric("alarms{") == [1.0]).then_some(()));
    cluster.send("gauge=second.csv");
    let posted = String::from_iter([(); 2].map(|()| alarms.recv_timeout(TEST_TIMEOUT).unwrap() + "\n"));
    let outline = |alarm: &serde_json::Value| format!("{} {}", alarm["kind"], alarm["raised"]);
    assert_eq!(Vec::from_iter(json_lines(&posted).iter().map(outline)), ["\"slip\" true", "\"slip\" false"]);
    eventually(|| (cluster.results("alarms", 1) == posted).then_some(()));
    eventually(|| (cluster.stream_state("seqadj_alarms").messages == 0).then_some(()));
    assert!(alarms.try_recv().is_err());
}

#[test]
#[ignore = "needs nats-server"]
fn a_changed_model_needs_a_restart_of_the_streams_that_were_not_deleted() {
    let cluster = TestCluster::new("");
    cluster.folder.write("log.csv", &readings(0..50, |_| 0.0));
    cluster.folder.write("other.toml", &LEVEL_MODEL.replace("0.01", "0.02"));
    cluster.send("kept=log.csv gone=log.csv");
    let worker = cluster.worker("-m level.toml");
    cluster.assert_matches_replay("-m level.toml kept=log.csv gone=log.csv");
    assert_eq!([(); 2].map(|()| worker.request("DELETE /streams/gone", "").0), [204, 404]);
    drop(worker);

    let mismatched = cluster.worker("-m other.toml");
    assert_contains(&mismatched.server.await_log("have changed since the streams"), "\"kept\" were stored");
    mismatched.await_exit(2);
    let worker = cluster.worker("-m other.toml --restart-changed");
    worker.await_partition();
    assert_eq!((worker.streams().len(), worker.metric("epochs_total")), (1, vec![0.0]));
}

#[test]
fn flags_that_do_not_fit_the_role_are_refused() {
    let (folder, broker) = (TestFolder::new(), "--nats nats://127.0.0.1:1");
    folder.write("short.toml", "nats = 'nats://127.0.0.1:1'");
    for (arguments, cause) in [
        ("serve -c short.toml --rate 1".into(), "--rate does not apply"),
        ("send --connect nats://ann:secret@127.0.0.1:1 cart.csv".into(), "error: --connect takes no login"),
        ("worker".into(), "give --nats URL"),
        ("serve --http 0 --nats-lease 3".into(), "no --nats URL"),
        (format!("worker {broker} --listen tcp://127.0.0.1:0"), "--listen does not apply"),
        (format!("worker {broker} --data state"), "--data does not apply"),
        (format!("worker {broker} --nats-partitions 0"), "1 to 1024 partitions"),
        (format!("worker {broker} --nats-lease 0.1"), "from 1 s to 1 h"),
        (format!("worker {broker} --nats-key cart.toml"), "go together"),
        (format!("worker {broker} --nats-ca cart.toml"), "no PEM file"),
        (format!("worker {broker} --nats-credentials cart.toml"), "expected a JWT"),
        (format!("serve {broker} --http 0 --max-size 1GB"), "--max-size does not apply"),
        (format!("export {broker}"), "give --records jsonl"),
    ] {
        folder.assert_refused(&arguments, cause);
    }
}
