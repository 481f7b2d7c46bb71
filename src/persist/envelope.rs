//! The wrapper around every stored blob: one version byte, the payload, and a CRC-32 of both.
//!
//! Each [`BlobKind`] has its own version, so that a new checkpoint format leaves stored rows and broker
//! messages readable by older programs. To change a format, raise the version of its kind, keep a reader for
//! the old version, and add samples of the new one to `tests/samples`. The exception is a new tag for content that older
//! programs never produce, such as an event with a rate: it leaves all other blobs of its kind readable by them.

use crate::base::error::Error;

const CHECKSUM_BYTES: usize = size_of::<u32>();

/// What a stored blob holds. The kind is known from where the blob is stored, and is not written into it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum BlobKind {
    /// The state of an estimator, of an engine, or of one stream of the daemon.
    Checkpoint,
    /// Records. The daemon's database holds several in one blob, and a checkpoint holds the latest.
    Records,
    /// One event, in the daemon's database or in a checkpoint.
    Event,
    /// One alarm, in the database or on the broker.
    #[cfg(feature = "daemon")]
    Alarm,
    /// The state of one stream's alarms and of its detection of duplicates.
    #[cfg(feature = "daemon")]
    AlarmState,
    /// The rows and other inputs of one stream that were stored together.
    #[cfg(feature = "daemon")]
    Inputs,
    /// The column names and the sequencer settings with which inputs were stored.
    #[cfg(feature = "daemon")]
    Layout,
    /// The index of a stream's stored inputs between two checkpoints.
    #[cfg(feature = "daemon")]
    Segment,
    /// One commit to the journal of a partition on the broker.
    #[cfg(feature = "nats")]
    Commit,
    /// The results of a commit that are still to be published.
    #[cfg(feature = "nats")]
    Outbox,
    /// Decoded rows that a gateway sends to the workers.
    #[cfg(feature = "nats")]
    Message,
}

impl BlobKind {
    /// The version that this program writes. It reads every version from 1 up to this one.
    pub(crate) const fn version(self) -> u8 {
        match self {
            Self::Checkpoint => 2,
            Self::Records | Self::Event => 1,
            #[cfg(feature = "daemon")]
            Self::Alarm | Self::AlarmState | Self::Inputs | Self::Layout | Self::Segment => 1,
            #[cfg(feature = "nats")]
            Self::Commit | Self::Outbox | Self::Message => 1,
        }
    }

    /// Starts a blob of the current version. The caller appends the payload, and then calls [`seal`].
    pub(crate) fn begin(self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(1024);
        bytes.push(self.version());
        bytes
    }

    /// Verifies the checksum and the version of a blob.
    pub(crate) fn open(self, bytes: &[u8]) -> Result<Payload<'_>, Error> {
        let verified = bytes
            .split_last_chunk::<CHECKSUM_BYTES>()
            .filter(|(content, checksum)| crc32fast::hash(content).to_le_bytes() == **checksum);
        let Some(([version, payload @ ..], _)) = verified else {
            return Err(Error::checkpoint("it is damaged or cut short: its checksum is wrong".into()));
        };
        if !(1..=self.version()).contains(version) {
            return Err(Error::checkpoint(format!(
                "it has format version {version}, and this seqadj reads up to {}; use a newer one",
                self.version()
            )));
        }
        Ok(Payload { version: *version, bytes: payload })
    }
}

/// The content of a blob whose checksum is correct.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Payload<'a> {
    /// The format version in which `bytes` is written.
    pub version: u8,
    pub bytes: &'a [u8],
}

/// Completes a blob by appending the CRC-32 of its version byte and payload.
pub(crate) fn seal(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}
