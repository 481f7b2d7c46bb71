//! Where bytes come from.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use tokio::io::AsyncRead;

use crate::base::error::{Error, Reason, quoted};
use crate::io::format::TimeScale;
use crate::io::table::Dialect;

pub(super) type Bytes = Box<dyn AsyncRead + Send + Unpin>;

pub(super) enum Place {
    File(PathBuf),
    Reader(Bytes),
    TcpListen(String),
    UdpListen(String),
    TcpConnect(String),
    Serial(PathBuf, u32),
    Growing(PathBuf),
}

/// A file, a socket or any other source of bytes for a [`Feed`](crate::Feed).
pub struct Source {
    pub(super) name: String,
    pub(super) place: Place,
    pub(crate) stream: Option<Arc<str>>,
    pub(super) scale: TimeScale,
    pub(crate) dialect: Option<Dialect>,
}

impl Source {
    fn new(name: impl ToString, place: Place) -> Self {
        Self { name: name.to_string(), place, stream: None, scale: TimeScale::default(), dialect: None }
    }

    /// A file, read once to its end.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        let path = path.into();
        Self::new(path.display(), Place::File(path.clone()))
    }

    /// Standard input.
    pub fn stdin() -> Self {
        Self::reader("stdin", tokio::io::stdin())
    }

    /// Any reader. Messages call it `name`.
    pub fn reader(name: &str, reader: impl AsyncRead + Send + Unpin + 'static) -> Self {
        Self::new(name, Place::Reader(Box::new(reader)))
    }

    /// Takes connections at `tcp://HOST:PORT`, or datagrams at `udp://HOST:PORT`.
    pub fn listen(url: &str) -> Result<Self, Error> {
        let place = (parse_address(url, "tcp://").map(Place::TcpListen))
            .or(parse_address(url, "udp://").map(Place::UdpListen));
        Ok(Self::new(url, place.ok_or_else(|| invalid_address(url, "tcp://HOST:PORT or udp://HOST:PORT"))?))
    }

    /// Dials `tcp://HOST:PORT`, and again whenever the connection ends.
    pub fn connect(url: &str) -> Result<Self, Error> {
        Ok(Self::new(
            url,
            Place::TcpConnect(
                parse_address(url, "tcp://").ok_or_else(|| invalid_address(url, "tcp://HOST:PORT"))?,
            ),
        ))
    }

    /// A serial port, with 8 data bits, no parity and one stop bit. It is opened again whenever it fails.
    pub fn serial(path: impl Into<PathBuf>, baud: u32) -> Self {
        let path = path.into();
        Self::new(path.display(), Place::Serial(path.clone(), baud))
    }

    /// A file that grows, from its first line on, and the next of that name when it is rotated.
    pub fn follow(path: impl Into<PathBuf>) -> Self {
        let path = path.into();
        Self::new(path.display(), Place::Growing(path.clone()))
    }

    /// Gives this name to rows that have no `stream` of their own. Sources with one name share an estimator.
    #[must_use]
    pub fn in_stream(mut self, name: impl Into<Arc<str>>) -> Self {
        self.stream = Some(name.into());
        self
    }

    /// Says what its times mean. If another source of its stream is in `gps-week` without a number,
    /// calendar times become seconds of their week, so that the two still meet.
    #[must_use]
    pub fn with_time_scale(mut self, scale: TimeScale) -> Self {
        self.scale = scale;
        self
    }

    /// Says what its table does not show itself.
    #[must_use]
    pub fn with_dialect(mut self, dialect: Dialect) -> Self {
        self.dialect = Some(dialect);
        self
    }

    /// Whether it is one sensor that is called, and called again.
    #[cfg(feature = "daemon")]
    pub(crate) fn is_dialled(&self) -> bool {
        matches!(self.place, Place::TcpConnect(_) | Place::Serial(..) | Place::Growing(_))
    }
}

pub(crate) fn parse_address(url: &str, scheme: &str) -> Option<String> {
    let address = url.strip_prefix(scheme)?.trim_end_matches('/');
    let (host, port) = address.rsplit_once(':')?;
    (!host.is_empty() && port.parse::<u16>().is_ok()).then(|| address.into())
}

pub(crate) fn invalid_address(url: &str, form: &str) -> Error {
    Error::input(format!("{} is no address of the form {form}", quoted(url)))
}

impl Place {
    /// The bytes of a source that has an end.
    pub(super) async fn open(self, name: &str) -> Result<Bytes, Error> {
        match self {
            Self::File(path) => {
                let file = tokio::fs::File::open(path).await.map_err(|error| Error::io(name, error))?;
                Ok(Box::new(file))
            }
            Self::Reader(reader) => Ok(reader),
            _ => Err(Error::Input(Reason::of(name, "it has no end, so it can only be read live"))),
        }
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Source")
            .field("name", &self.name)
            .field("stream", &self.stream)
            .finish_non_exhaustive()
    }
}
