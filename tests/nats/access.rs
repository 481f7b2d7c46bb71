//! Credentials and TLS. The certificates are made by `openssl`.

use std::process::Command;

use crate::server::{PATIENCE, Server};
use crate::site::{Process, Site};
use crate::support::{Folder, assert_has, readings};

/// The NKey whose seed is all zeros.
const SEED: &str = "SUAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAEQ";
const PUBLIC_KEY: &str = "UA5WUJ54Z23KILLCUOUNAKTPBVZWKMQVO4O6EQ5GHLAERIMLLHNCTYM5";

#[track_caller]
fn assert_shut_out(site: &Site, flags: &str, cause: &str) {
    for command in ["worker -v", "serve --http 0"] {
        let process = Server::start(site.folder.command(&format!("{command} {flags}")));
        let log = String::from_iter(std::iter::from_fn(|| process.log.recv_timeout(PATIENCE).ok()));
        assert!(!log.contains("secret"), "{log}");
        assert_has(log.split_once("error: ").unwrap().1, cause);
    }
    assert_eq!(site.folder.run(&format!("send --speed inf cart.csv {flags}")).status, 2);
}

#[track_caller]
fn assert_let_in(site: &Site, flags: &str) {
    site.folder.write("log.csv", &readings(0..20, |_| 0.0));
    site.folder.output(&format!("send --speed inf --nats-partitions 1 log.csv {flags}"));
    let worker = Process::start(&site.folder, &format!("worker -v -m level.toml {flags}"));
    worker.await_rows(20);
    assert!(worker.server.log.try_iter().all(|line| !line.contains("secret")));
    worker.stop();
}

#[test]
#[ignore = "needs nats-server"]
fn a_password_a_token_and_an_nkey_let_in_and_are_never_shown() {
    let site = Site::new(&format!(
        "authorization {{ users: [{{ user: ann, password: 'a/secret' }}, {{ nkey: {PUBLIC_KEY} }}] }}"
    ));
    let with = |site: &Site, login: &str| format!("--nats nats://{login}127.0.0.1:{}", site.broker.port);
    assert_shut_out(&site, &with(&site, ""), "credentials are missing or refused");
    assert_shut_out(&site, &with(&site, "ann:wrong-secret@"), "credentials are missing or refused");
    assert_let_in(&site, &with(&site, "ann:a%2Fsecret@"));
    for credentials in ["\u{feff}ann:a/secret\r\n", SEED] {
        site.folder.write("login", credentials);
        assert_let_in(&site, &site.with_broker("--nats-credentials login"));
    }
    let site = Site::new("authorization { token: one-secret }");
    assert_let_in(&site, &with(&site, "one-secret@"));
}

#[test]
#[ignore = "needs nats-server and openssl"]
fn tls_checks_both_sides() {
    let folder = Folder::new();
    let signed =
        "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1";
    for (name, more) in [("ca", ""), ("stranger", ""), ("broker", signed), ("client", signed)] {
        let key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes";
        let arguments = format!("req -x509 {key} -subj /CN={name} -keyout {name}.key -out {name}.pem {more}");
        let made =
            Command::new("openssl").args(arguments.split_whitespace()).current_dir(folder.path("")).output();
        assert!(made.unwrap().status.success());
    }
    let site = Site::in_folder(
        folder,
        "tls { cert_file: broker.pem, key_file: broker.key, ca_file: ca.pem, verify: true }",
    );
    let own = "--nats-cert client.pem --nats-key client.key";
    assert_let_in(&site, &site.with_broker(&format!("--nats-ca ca.pem {own}")));
    for flags in ["--nats-ca ca.pem".into(), format!("--nats-ca stranger.pem {own}"), own.into()] {
        assert_shut_out(&site, &site.with_broker(&flags), "TLS has failed");
    }
    let plain = Site::new("");
    assert_shut_out(&plain, &format!("--nats tls://127.0.0.1:{}", plain.broker.port), "TLS has failed");
}
