//! The [`Source`]: a description of where a feed gets bytes from, and of how they are decoded.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use tokio::io::AsyncRead;

use super::blocking_file::BlockingFile;
use crate::base::error::{Error, Reason, quoted};
use crate::io::format::{FormatList, InputFormat, TimeScale};
use crate::io::table::Dialect;

pub(super) type ByteStream = Box<dyn AsyncRead + Send + Unpin>;

/// The transport of a [`Source`]. An address has the form `HOST:PORT`.
pub(super) enum SourceTransport {
    File(PathBuf),
    Reader(ByteStream),
    TcpListen(String),
    UdpListen(String),
    TcpConnect(String),
    Serial { path: PathBuf, baud: u32 },
    GrowingFile(PathBuf),
}

/// A file, a socket or any other source of bytes for a [`Feed`](crate::Feed).
pub struct Source {
    /// The path or address, as messages show it.
    pub(super) name: String,
    pub(super) transport: SourceTransport,
    /// The stream of rows that do not name one.
    pub(crate) stream: Option<Arc<str>>,
    pub(super) scale: TimeScale,
    /// The user's dialect for this source. With `None`, the daemon substitutes its own.
    pub(crate) dialect: Option<Dialect>,
    pub(super) formats: FormatList,
}

impl Source {
    fn new(name: impl ToString, transport: SourceTransport) -> Self {
        Self {
            name: name.to_string(),
            transport,
            stream: None,
            scale: TimeScale::default(),
            dialect: None,
            formats: FormatList::default(),
        }
    }

    /// Reads a file once, to its end.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        let path = path.into();
        Self::new(path.display(), SourceTransport::File(path.clone()))
    }

    /// Reads standard input.
    pub fn stdin() -> Self {
        Self::reader("stdin", tokio::io::stdin())
    }

    /// Reads any asynchronous reader. Messages call it `name`.
    pub fn reader(name: &str, reader: impl AsyncRead + Send + Unpin + 'static) -> Self {
        Self::new(name, SourceTransport::Reader(Box::new(reader)))
    }

    /// Accepts connections at `tcp://HOST:PORT`, or receives datagrams at `udp://HOST:PORT`.
    pub fn listen(url: &str) -> Result<Self, Error> {
        if let Some(address) = parse_address(url, "tcp://") {
            Ok(Self::new(url, SourceTransport::TcpListen(address)))
        } else if let Some(address) = parse_address(url, "udp://") {
            Ok(Self::new(url, SourceTransport::UdpListen(address)))
        } else {
            Err(invalid_address(url, "tcp://HOST:PORT or udp://HOST:PORT"))
        }
    }

    /// Connects to `tcp://HOST:PORT`, and reconnects whenever the connection ends.
    pub fn connect(url: &str) -> Result<Self, Error> {
        let address = parse_address(url, "tcp://").ok_or_else(|| invalid_address(url, "tcp://HOST:PORT"))?;
        Ok(Self::new(url, SourceTransport::TcpConnect(address)))
    }

    /// Reads a serial port with 8 data bits, no parity and one stop bit, and reopens it whenever it fails.
    pub fn serial(path: impl Into<PathBuf>, baud: u32) -> Self {
        let path = path.into();
        Self::new(path.display(), SourceTransport::Serial { path: path.clone(), baud })
    }

    /// Follows a growing file from its first line. When the file at `path` is replaced, truncated or rewritten,
    /// the new content is read from its start. Rows that come without a new header are read under the old one.
    pub fn follow(path: impl Into<PathBuf>) -> Self {
        let path = path.into();
        Self::new(path.display(), SourceTransport::GrowingFile(path.clone()))
    }

    /// Assigns rows that have no `stream` of their own to the stream called `name`. Sources of one stream share
    /// an estimator.
    #[must_use]
    pub fn in_stream(mut self, name: impl Into<Arc<str>>) -> Self {
        self.stream = Some(name.into());
        self
    }

    /// Sets the time scale of the source's time stamps.
    ///
    /// If another source of the same stream is in `gps-week` without a number, this source's calendar times
    /// become seconds of their week, so that the two can be merged.
    #[must_use]
    pub fn with_time_scale(mut self, scale: TimeScale) -> Self {
        self.scale = scale;
        self
    }

    /// Sets the column mappings and the conventions for dates and numbers of a table or of JSON Lines, and
    /// the geoid separation for NMEA.
    #[must_use]
    pub fn with_dialect(mut self, dialect: Dialect) -> Self {
        self.dialect = Some(dialect);
        self
    }

    /// Adds an input format, as [`Decoder::with_format`](crate::Decoder::with_format) does. The format is detected
    /// separately for each connection, and for each sender of datagrams.
    #[must_use]
    pub fn with_format(mut self, format: impl InputFormat) -> Self {
        self.formats.push(format);
        self
    }

    /// Returns whether the source is a single sensor that the feed opens, and reopens after it ends.
    #[cfg(feature = "daemon")]
    pub(crate) fn is_dialled(&self) -> bool {
        matches!(
            self.transport,
            SourceTransport::TcpConnect(_) | SourceTransport::Serial { .. } | SourceTransport::GrowingFile(_)
        )
    }
}

/// Returns the `HOST:PORT` of `url`, if that is all that follows the `scheme`, such as `tcp://`.
pub(crate) fn parse_address(url: &str, scheme: &str) -> Option<String> {
    let address = url.strip_prefix(scheme)?.trim_end_matches('/');
    let (host, port) = address.rsplit_once(':')?;
    (!host.is_empty() && port.parse::<u16>().is_ok()).then(|| address.into())
}

/// Makes the error for a `url` that does not have the expected `form`.
pub(crate) fn invalid_address(url: &str, form: &str) -> Error {
    Error::input(format!("{} is no address of the form {form}", quoted(url)))
}

impl SourceTransport {
    /// Opens a file or a reader. Any other transport is an error, because it has no end. With `may_block`, a
    /// file is read on the calling thread.
    pub(super) async fn open_finite(self, name: &str, may_block: bool) -> Result<ByteStream, Error> {
        match self {
            Self::File(path) if may_block => {
                Ok(Box::new(BlockingFile(std::fs::File::open(path).map_err(|error| Error::io(name, error))?)))
            }
            Self::File(path) => {
                let file = tokio::fs::File::open(path).await.map_err(|error| Error::io(name, error))?;
                Ok(Box::new(file))
            }
            Self::Reader(reader) => Ok(reader),
            _ => Err(Error::Input(Reason::in_file(name, "it has no end, so it can only be read live"))),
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
