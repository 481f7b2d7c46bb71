//! The flags that configure the connection to a NATS broker. They are also the keys of the table `[nats]` in
//! the daemon's settings file.

use std::path::PathBuf;

use clap::Args;
use serde::de::value::MapAccessDeserializer;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::serve::values::{ByteSizeArg, DurationArg};
use crate::Error;

/// The `--nats…` flags.
#[derive(Debug, Default, Args, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "Broker")]
pub struct NatsArgs {
    /// URL of a NATS broker, with an optional cluster name: nats://HOST:PORT[/NAME] or tls://HOST:PORT[/NAME]
    #[arg(id = "nats", long, value_name = "URL")]
    pub url: Option<String>,
    /// Log in with this file, which holds NATS credentials (.creds), an NKey seed, USER:PASSWORD or a token
    #[arg(long = "nats-credentials", value_name = "FILE")]
    credentials: Option<PathBuf>,
    /// Use TLS, and trust the certificates in this PEM file
    #[arg(long = "nats-ca", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Use TLS, with the client certificate in this PEM file
    #[arg(long = "nats-cert", value_name = "FILE")]
    cert: Option<PathBuf>,
    /// The private key of the client certificate
    #[arg(long = "nats-key", value_name = "FILE")]
    key: Option<PathBuf>,
    /// Number of partitions of a new cluster; it cannot be changed later [default: 16]
    #[arg(long = "nats-partitions", value_name = "COUNT")]
    partitions: Option<u32>,
    /// Number of replicas of a new cluster's data [default: 1]
    #[arg(long = "nats-replicas", value_name = "COUNT")]
    replicas: Option<usize>,
    /// Amount of unprocessed input at which a new cluster blocks its senders [default: 1GB]
    #[arg(long = "nats-backlog", value_name = "SIZE")]
    backlog: Option<ByteSizeArg>,
    /// Time after which other workers take over the partitions of a silent worker [default: 6]
    #[arg(long = "nats-lease", value_name = "TIME")]
    lease: Option<DurationArg>,
}

/// Deserialises the key `nats` of the settings file, which is either a table or just a URL.
pub fn from_file<'de, D: Deserializer<'de>>(from: D) -> Result<NatsArgs, D::Error> {
    struct UrlOrTable;
    impl<'de> Visitor<'de> for UrlOrTable {
        type Value = NatsArgs;

        fn expecting(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            out.write_str("a URL or a table")
        }

        fn visit_str<E>(self, url: &str) -> Result<NatsArgs, E> {
            Ok(NatsArgs { url: Some(url.into()), ..NatsArgs::default() })
        }

        fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<NatsArgs, A::Error> {
            NatsArgs::deserialize(MapAccessDeserializer::new(table))
        }
    }
    from.deserialize_any(UrlOrTable)
}

impl NatsArgs {
    /// Fills in each setting that no flag has given from the settings `file`.
    pub fn or(self, file: Self) -> Self {
        macro_rules! first {
            ($($key:ident)*) => { Self { $($key: self.$key.or(file.$key)),* } };
        }
        first!(url credentials ca cert key partitions replicas backlog lease)
    }

    /// Returns the paths of the credential and TLS files that are set.
    pub fn files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        [&mut self.credentials, &mut self.ca, &mut self.cert, &mut self.key].into_iter().flatten()
    }

    /// Returns the broker's URL, after checking that no setting lacks another that it depends on.
    fn url(&self) -> Result<Option<&str>, Error> {
        let Self { url, credentials, ca, cert, key, partitions, replicas, backlog, lease } = self;
        let has_files = credentials.is_some() || ca.is_some() || cert.is_some();
        let has_numbers = partitions.is_some() || replicas.is_some() || backlog.is_some() || lease.is_some();
        if cert.is_some() != key.is_some() {
            Err(Error::input("--nats-cert and --nats-key go together".into()))
        } else if url.is_none() && (has_files || has_numbers) {
            Err(Error::input("there are settings for a broker, but no --nats URL".into()))
        } else {
            Ok(url.as_deref())
        }
    }

    /// Returns the configured broker, or `None` without `--nats`.
    #[cfg(feature = "nats")]
    pub fn broker(&self) -> Result<Option<crate::Broker>, Error> {
        use crate::Broker;
        let Some(mut broker) = self.url()?.map(Broker::new).transpose()? else { return Ok(None) };
        if let Some(path) = &self.credentials {
            broker = broker.with_credentials(path);
        }
        if let Some(path) = &self.ca {
            broker = broker.with_authority(path);
        }
        if let (Some(cert), Some(key)) = (&self.cert, &self.key) {
            broker = broker.with_certificate(cert, key);
        }
        if let Some(count) = self.partitions {
            broker = broker.with_partitions(count);
        }
        if let Some(count) = self.replicas {
            broker = broker.with_replicas(count);
        }
        if let Some(ByteSizeArg(bytes)) = self.backlog {
            broker = broker.with_backlog(bytes);
        }
        if let Some(DurationArg(lease)) = self.lease {
            broker = broker.with_lease(lease);
        }
        Ok(Some(broker))
    }

    /// Returns `None`, or an error if `--nats` is given, because this build has no NATS client.
    #[cfg(not(feature = "nats"))]
    pub fn broker(&self) -> Result<Option<std::convert::Infallible>, Error> {
        let cause = "this seqadj was built without a client for NATS; build it with --features nats";
        self.url()?.map_or(Ok(None), |_| Err(Error::input(cause.into())))
    }
}
