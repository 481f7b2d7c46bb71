//! The flags that name a broker, which are also the table `[nats]` of the settings file.

use std::path::PathBuf;

use clap::Args;
use serde::de::value::MapAccessDeserializer;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::serve::values::{Size, Span};
use crate::Error;

#[derive(Debug, Default, Args, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "Broker")]
pub struct Nats {
    /// A NATS broker and the cluster on it: nats://HOST:PORT[/NAME], or tls:// likewise
    #[arg(id = "nats", long, value_name = "URL")]
    pub url: Option<String>,
    /// Log in with this file: a .creds, an NKey's seed, USER:PASSWORD or a token
    #[arg(long = "nats-credentials", value_name = "FILE")]
    credentials: Option<PathBuf>,
    /// Use TLS, and trust the certificates in this PEM file
    #[arg(long = "nats-ca", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Use TLS, and show the certificate in this PEM file
    #[arg(long = "nats-cert", value_name = "FILE")]
    cert: Option<PathBuf>,
    /// The key of that certificate
    #[arg(long = "nats-key", value_name = "FILE")]
    key: Option<PathBuf>,
    /// The partitions of a new cluster; they cannot be changed [default: 16]
    #[arg(long = "nats-partitions", value_name = "COUNT")]
    partitions: Option<u32>,
    /// The copies that the broker keeps of a new cluster's data [default: 1]
    #[arg(long = "nats-replicas", value_name = "COUNT")]
    replicas: Option<usize>,
    /// The input that may wait in a new cluster before senders are held up [default: 1GB]
    #[arg(long = "nats-backlog", value_name = "SIZE")]
    backlog: Option<Size>,
    /// Let others take a worker's partitions when it is silent this long [default: 6]
    #[arg(long = "nats-lease", value_name = "TIME")]
    lease: Option<Span>,
}

/// In the file it is a table, or else a URL alone.
pub fn from_file<'de, D: Deserializer<'de>>(from: D) -> Result<Nats, D::Error> {
    struct Either;
    impl<'de> Visitor<'de> for Either {
        type Value = Nats;

        fn expecting(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            out.write_str("a URL or a table")
        }

        fn visit_str<E>(self, url: &str) -> Result<Nats, E> {
            Ok(Nats { url: Some(url.into()), ..Nats::default() })
        }

        fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Nats, A::Error> {
            Nats::deserialize(MapAccessDeserializer::new(table))
        }
    }
    from.deserialize_any(Either)
}

impl Nats {
    /// With what `file` adds.
    pub fn or(self, file: Self) -> Self {
        macro_rules! first {
            ($($key:ident)*) => { Self { $($key: self.$key.or(file.$key)),* } };
        }
        first!(url credentials ca cert key partitions replicas backlog lease)
    }

    pub fn files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        [&mut self.credentials, &mut self.ca, &mut self.cert, &mut self.key].into_iter().flatten()
    }

    /// Fails on settings that are no use without another.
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

    #[cfg(feature = "nats")]
    pub fn broker(&self) -> Result<Option<crate::Broker>, Error> {
        use crate::Broker;
        let Some(mut broker) = self.url()?.map(Broker::new).transpose()? else { return Ok(None) };
        broker = self.credentials.iter().fold(broker, Broker::with_credentials);
        broker = self.ca.iter().fold(broker, Broker::with_authority);
        broker = self
            .cert
            .iter()
            .zip(&self.key)
            .fold(broker, |broker, (cert, key)| broker.with_certificate(cert, key));
        broker = self.partitions.into_iter().fold(broker, Broker::with_partitions);
        broker = self.replicas.into_iter().fold(broker, Broker::with_replicas);
        broker = self.backlog.map(|size| size.0).into_iter().fold(broker, Broker::with_backlog);
        Ok(Some(self.lease.map(|span| span.0).into_iter().fold(broker, Broker::with_lease)))
    }

    #[cfg(not(feature = "nats"))]
    pub fn broker(&self) -> Result<Option<std::convert::Infallible>, Error> {
        let cause = "this seqadj was built without a client for NATS; build it with --features nats";
        self.url()?.map_or(Ok(None), |_| Err(Error::input(cause.into())))
    }
}
