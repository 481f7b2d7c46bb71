//! [`Broker`], the public settings of a NATS connection: its address, credentials and cluster parameters.
//!
//! The module `cluster` connects with these settings. Secrets never appear in messages or in `Debug` output.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use async_nats::{ConnectOptions, ServerAddr};
use percent_encoding::percent_decode_str;

use super::cluster::ClusterConnection;
use super::{Publisher, results};
use crate::base::error::Error;
use crate::base::text::decode;

/// The most partitions that a cluster may have.
const MAX_PARTITIONS: u32 = 1024;
/// How often the client pings the broker. After three missed pings the connection counts as lost.
const PING_INTERVAL: Duration = Duration::from_secs(5);
/// The longest delay between attempts to reconnect. The delay grows to this in ten equal steps.
const MAX_RECONNECT_DELAY: Duration = Duration::from_secs(1);

/// The address of a NATS broker with JetStream, and the settings of one cluster of gateways and workers on
/// it.
///
/// ```no_run
/// use seqadj::{Broker, Daemon, Profile, Setup};
///
/// # async fn work() -> Result<(), seqadj::Error> {
/// let broker = Broker::new("tls://127.0.0.1:4222/fleet")?.with_credentials("worker.creds");
/// let worker = Daemon::builder(Profile::new(&Setup::preset("vehicle")?)).worker(broker).start().await?;
/// worker.run(std::future::pending()).await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Broker {
    pub(super) servers: Vec<ServerAddr>,
    /// The cluster's name, which prefixes all of its subjects and streams.
    pub(super) name: String,
    login: Option<BrokerLogin>,
    credentials: Option<PathBuf>,
    /// The PEM file of the trusted certificate authorities.
    authority: Option<PathBuf>,
    /// The PEM files of the client's certificate and of its private key.
    certificate: Option<[PathBuf; 2]>,
    pub(super) partitions: Option<u32>,
    pub(super) replicas: usize,
    /// The bytes of input that may wait in all partitions together.
    pub(super) backlog: u64,
    pub(super) lease: Option<Duration>,
}

/// Credentials that are given as text, in the URL or in a file.
#[derive(Clone, PartialEq)]
#[cfg_attr(test, derive(Debug))]
enum BrokerLogin {
    Password { user: String, password: String },
    Token(String),
}

/// Parses `USER:PASSWORD` or a token. `read` decodes each part.
fn login(text: &str, read: impl Fn(&str) -> String) -> BrokerLogin {
    match text.split_once(':') {
        Some((user, password)) => BrokerLogin::Password { user: read(user), password: read(password) },
        None => BrokerLogin::Token(read(text)),
    }
}

impl Broker {
    /// Parses `nats://[USER:PASSWORD@|TOKEN@]HOST[:PORT][,HOST[:PORT]…][/NAME]`, or the same with `tls://`.
    ///
    /// `NAME` is the cluster's name, `seqadj` by default. Clusters with different names share nothing.
    pub fn new(url: &str) -> Result<Self, Error> {
        let read = || {
            let (scheme, rest) =
                url.trim().split_once("://").filter(|(scheme, _)| ["nats", "tls"].contains(scheme))?;
            let (user, rest) = rest.rsplit_once('@').map_or((None, rest), |(user, rest)| (Some(user), rest));
            let (hosts, name) = rest.split_once('/').unwrap_or((rest, ""));
            let server = |host: &str| format!("{scheme}://{}", host.trim()).parse().ok();
            let servers: Vec<ServerAddr> = hosts.split(',').map(server).collect::<Option<_>>()?;
            let is_name =
                name.len() <= 64 && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
            (is_name && servers.iter().all(|server| !server.host().is_empty())).then(|| Self {
                servers,
                name: if name.is_empty() { "seqadj" } else { name }.into(),
                login: user
                    .map(|user| login(user, |text| percent_decode_str(text).decode_utf8_lossy().into())),
                credentials: None,
                authority: None,
                certificate: None,
                partitions: None,
                replicas: 1,
                backlog: 1_000_000_000,
                lease: None,
            })
        };
        let form = "nats://HOST:PORT or tls://HOST:PORT, and then perhaps /NAME in letters, digits and -";
        read().ok_or_else(|| Error::input(format!("the broker's URL must be {form}")))
    }

    /// Authenticates with a file that holds a user's JWT and seed (`.creds`), an NKey seed, `USER:PASSWORD`,
    /// or a token.
    pub fn with_credentials(self, file: impl Into<PathBuf>) -> Self {
        Self { credentials: Some(file.into()), ..self }
    }

    /// Requires TLS, and trusts the certificates in this PEM file instead of the system's.
    pub fn with_authority(self, file: impl Into<PathBuf>) -> Self {
        Self { authority: Some(file.into()), ..self }
    }

    /// Requires TLS, and presents this client certificate. Both files are in PEM format.
    pub fn with_certificate(self, certificate: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self { certificate: Some([certificate.into(), key.into()]), ..self }
    }

    /// Sets the number of partitions of a new cluster: 1 to 1024, and 16 by default. Connecting fails if the
    /// cluster exists with a different number.
    pub fn with_partitions(self, partitions: u32) -> Self {
        Self { partitions: Some(partitions), ..self }
    }

    /// Sets how many copies the broker keeps of a new cluster's data: 1 to 5, and 1 by default.
    pub fn with_replicas(self, replicas: usize) -> Self {
        Self { replicas, ..self }
    }

    /// Sets how many bytes of input may wait in a new cluster before publishers are blocked. The default is 1
    /// GB.
    pub fn with_backlog(self, bytes: u64) -> Self {
        Self { backlog: bytes, ..self }
    }

    /// Sets how long a worker may be unresponsive before others take over its partitions: 1 s to 1 h, and 6 s
    /// by default. A worker that starts with this setting applies it to the whole cluster.
    pub fn with_lease(self, lease: Duration) -> Self {
        Self { lease: Some(lease), ..self }
    }

    /// Connects to the broker, creates the cluster if it is new, and returns a publisher of rows.
    pub async fn publisher(&self) -> Result<Publisher, Error> {
        ClusterConnection::open(self).await.map(Publisher::new).map_err(|failure| failure.error)
    }

    /// Calls `consume` with the records that the broker holds, as JSON Lines, for one stream or for all. Each
    /// stream's records are in order, and each chunk ends with a complete line.
    pub async fn records(
        &self,
        stream: Option<&str>,
        consume: impl FnMut(&[u8]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        results::read_records(&ClusterConnection::find(self).await?, stream, consume).await
    }

    /// Validates the settings and reads the files that they name, without contacting the broker.
    pub(super) fn options(&self) -> Result<ConnectOptions, Error> {
        let refuse = |cause: &str| Err(Error::input(format!("{self}: {cause}")));
        if self.partitions.is_some_and(|count| !(1..=MAX_PARTITIONS).contains(&count)) {
            return refuse("a cluster has 1 to 1024 partitions");
        } else if !(1..=5).contains(&self.replicas) {
            return refuse("the broker keeps 1 to 5 replicas");
        } else if self.lease.is_some_and(|lease| !(1.0..=3600.0).contains(&lease.as_secs_f64())) {
            return refuse("a lease lasts from 1 s to 1 h");
        }
        let mut options = ConnectOptions::new()
            .name(concat!("seqadj ", env!("CARGO_PKG_VERSION")))
            .ping_interval(PING_INTERVAL)
            .reconnect_delay_callback(|attempts| {
                (MAX_RECONNECT_DELAY / 10) * attempts.saturating_sub(1).min(10) as u32
            });
        for file in self.authority.iter().chain(self.certificate.iter().flatten()) {
            if !read(file)?.contains("-----BEGIN ") {
                return Err(Error::input(format!("{}: it is no PEM file", file.display())));
            }
            options = options.require_tls(true);
        }
        if let Some(authority) = self.authority.clone() {
            options = options.add_root_certificates(authority);
        }
        if let Some([certificate, key]) = self.certificate.clone() {
            options = options.add_client_certificate(certificate, key);
        }
        match (&self.credentials, self.login.clone()) {
            (Some(file), _) => with_file(options, file),
            (None, Some(login)) => Ok(with_login(options, login)),
            (None, None) => Ok(options),
        }
    }
}

/// Reads a text file, and removes a byte order mark, blank lines and the white space around each line.
fn read(file: &Path) -> Result<String, Error> {
    let bytes = std::fs::read(file).map_err(|error| Error::io(file.display(), error))?;
    let text = decode(&bytes);
    let lines = text.trim_start_matches('\u{feff}').split(['\r', '\n']).map(str::trim);
    Ok(Vec::from_iter(lines.filter(|line| !line.is_empty())).join("\n"))
}

fn with_login(options: ConnectOptions, login: BrokerLogin) -> ConnectOptions {
    match login {
        BrokerLogin::Password { user, password } => options.user_and_password(user, password),
        BrokerLogin::Token(token) => options.token(token),
    }
}

/// Adds the credentials in `file` to `options`, detecting their kind from the content.
fn with_file(options: ConnectOptions, file: &Path) -> Result<ConnectOptions, Error> {
    /// The length of an NKey seed. A user's seed starts with "SU".
    const SEED_LENGTH: usize = 58;
    let text = read(file)?;
    let options = if text.contains("-----") {
        options.credentials(&format!("{text}\n")).ok()
    } else if text.is_empty() || text.contains(char::is_control) {
        None
    } else if text.starts_with("SU") && text.len() == SEED_LENGTH && !text.contains(':') {
        Some(options.nkey(text))
    } else {
        Some(with_login(options, login(&text, str::to_owned)))
    };
    let forms = "a JWT with its seed, or one line with an NKey's seed, USER:PASSWORD or a token";
    options.ok_or_else(|| Error::input(format!("{}: expected {forms}", file.display())))
}

/// Writes the broker's URL without the credentials.
impl fmt::Display for Broker {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (k, server) in self.servers.iter().enumerate() {
            let url = server.as_url_str();
            match url.split_once("://").filter(|_| k > 0) {
                Some((_, host)) => write!(out, ",{host}")?,
                None => out.write_str(url)?,
            }
        }
        write!(out, "/{}", self.name)
    }
}

impl fmt::Debug for Broker {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Broker({self})")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_its_parts_and_never_shows_its_secret() {
        let broker = Broker::new("tls://ann:se%2Fc/r@t@a.example,[::1]:4333/fleet-2").unwrap();
        assert_eq!(format!("{broker:?}"), "Broker(tls://a.example,[::1]:4333/fleet-2)");
        assert_eq!(
            broker.login,
            Some(BrokerLogin::Password { user: "ann".into(), password: "se/c/r@t".into() })
        );
        assert_eq!(Broker::new("nats://secret@localhost/").unwrap().to_string(), "nats://localhost/seqadj");
        for url in [
            "secret@host",
            "tcp://secret@host",
            "nats://secret@",
            "nats://secret@host:x",
            "nats://secret@host/a.b",
        ] {
            assert!(!Broker::new(url).unwrap_err().to_string().contains("secret"), "{url}");
        }
    }
}
