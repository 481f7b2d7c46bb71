//! Tests of authentication and TLS towards the broker. `openssl` generates the certificates.

use std::process::Command;

use crate::cluster::{ClusterNode, TestCluster};
use crate::server::{ServerProcess, TEST_TIMEOUT};
use crate::support::{TestFolder, assert_contains, readings};

/// The NKey whose seed is all zeros.
const SEED: &str = "SUAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAEQ";
const PUBLIC_KEY: &str = "UA5WUJ54Z23KILLCUOUNAKTPBVZWKMQVO4O6EQ5GHLAERIMLLHNCTYM5";

/// Asserts that a worker, a gateway and `send` all fail with these flags, and that the first two name `cause`
/// without logging a secret.
#[track_caller]
fn assert_access_denied(cluster: &TestCluster, flags: &str, cause: &str) {
    for command in ["worker -v", "serve --http 0"] {
        let process = ServerProcess::start(cluster.folder.command(&format!("{command} {flags}")));
        let log = String::from_iter(std::iter::from_fn(|| process.log.recv_timeout(TEST_TIMEOUT).ok()));
        assert!(!log.contains("secret"), "{log}");
        assert_contains(log.split_once("error: ").unwrap().1, cause);
    }
    assert_eq!(cluster.folder.run(&format!("send --speed inf cart.csv {flags}")).status, 2);
}

/// Asserts that rows get from `send` to a worker with these flags, and that the worker logs no secret.
#[track_caller]
fn assert_access_granted(cluster: &TestCluster, flags: &str) {
    cluster.folder.write("log.csv", &readings(0..20, |_| 0.0));
    cluster.folder.output(&format!("send --speed inf --nats-partitions 1 log.csv {flags}"));
    let worker = ClusterNode::start(&cluster.folder, &format!("worker -v -m level.toml {flags}"));
    worker.await_rows(20);
    assert!(worker.server.log.try_iter().all(|line| !line.contains("secret")));
    worker.stop();
}

#[test]
#[ignore = "needs nats-server"]
fn a_password_a_token_or_an_nkey_grants_access() {
    let cluster = TestCluster::new(&format!(
        "authorization {{ users: [{{ user: ann, password: 'a/secret' }}, {{ nkey: {PUBLIC_KEY} }}] }}"
    ));
    let with = |cluster: &TestCluster, login: &str| {
        format!("--nats nats://{login}127.0.0.1:{}", cluster.broker.port)
    };
    assert_access_denied(&cluster, &with(&cluster, ""), "credentials are missing or refused");
    assert_access_denied(
        &cluster,
        &with(&cluster, "ann:wrong-secret@"),
        "credentials are missing or refused",
    );
    assert_access_granted(&cluster, &with(&cluster, "ann:a%2Fsecret@"));
    for credentials in ["\u{feff}ann:a/secret\r\n", SEED] {
        cluster.folder.write("login", credentials);
        assert_access_granted(&cluster, &cluster.with_broker("--nats-credentials login"));
    }
    let cluster = TestCluster::new("authorization { token: one-secret }");
    assert_access_granted(&cluster, &with(&cluster, "one-secret@"));
}

#[test]
#[ignore = "needs nats-server and openssl"]
fn tls_verifies_both_the_broker_and_the_client() {
    let folder = TestFolder::new();
    let signed =
        "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1";
    for (name, more) in [("ca", ""), ("stranger", ""), ("broker", signed), ("client", signed)] {
        let key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes";
        let arguments = format!("req -x509 {key} -subj /CN={name} -keyout {name}.key -out {name}.pem {more}");
        let made =
            Command::new("openssl").args(arguments.split_whitespace()).current_dir(folder.path("")).output();
        assert!(made.unwrap().status.success());
    }
    let cluster = TestCluster::in_folder(
        folder,
        "tls { cert_file: broker.pem, key_file: broker.key, ca_file: ca.pem, verify: true }",
    );
    let client_certificate = "--nats-cert client.pem --nats-key client.key";
    assert_access_granted(&cluster, &cluster.with_broker(&format!("--nats-ca ca.pem {client_certificate}")));
    for flags in [
        "--nats-ca ca.pem".into(),
        format!("--nats-ca stranger.pem {client_certificate}"),
        client_certificate.into(),
    ] {
        assert_access_denied(&cluster, &cluster.with_broker(&flags), "TLS has failed");
    }
    let plain = TestCluster::new("");
    assert_access_denied(&plain, &format!("--nats tls://127.0.0.1:{}", plain.broker.port), "TLS has failed");
}
