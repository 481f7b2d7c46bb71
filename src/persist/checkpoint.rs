//! Saves and restores estimators, engines and the daemon's streams.
//!
//! Saving converts the running state to the structs of [`v2`](super::v2), and encodes those. Restoring decodes
//! a checkpoint of either version to those structs, and validates them while it converts them back.

use super::envelope::{self, BlobKind};
use super::fingerprint::ModelFingerprint;
use super::v1;
use super::v2::{CheckpointV2, ContentsV2, Loader, Saver};
use crate::base::error::Error;
use crate::engine::Engine;
#[cfg(feature = "daemon")]
use crate::engine::StreamEstimator;
use crate::estimator::{Estimator, EstimatorConfig};
use crate::setup::Setup;

impl Estimator {
    /// Returns a checkpoint: all that the estimator knows, with a format version, the model's fingerprint and a
    /// checksum. A [journal](Setup::with_journal) is not included.
    ///
    /// ```
    /// use seqadj::{Estimator, Setup, Time};
    ///
    /// let setup = Setup::preset("static")?;
    /// let fix = |second, east| setup.row(Time::from_seconds(second), [("east", east), ("sd_east", 0.1)]);
    /// let mut estimator = Estimator::new(&setup);
    /// estimator.update(&[fix(0.0, 1.1)?])?;
    ///
    /// let mut restored = Estimator::restore(&setup, &estimator.save())?;
    /// assert_eq!(restored.update(&[fix(1.0, 1.3)?])?, estimator.update(&[fix(1.0, 1.3)?])?);
    /// assert!(Estimator::restore(&Setup::preset("vehicle")?, &estimator.save()).is_err());
    /// # Ok::<(), seqadj::Error>(())
    /// ```
    pub fn save(&self) -> Vec<u8> {
        let config = &self.config;
        write(config, ModelFingerprint::of(config), |saver| ContentsV2::Estimator(saver.estimator(self)))
    }

    /// Rebuilds an estimator that was [saved](Self::save), by this release or an earlier one. An estimator
    /// that this release saved goes on with bit-identical results.
    ///
    /// Restoring runs the epochs of the slip window again, so it takes about as long as estimating them did.
    ///
    /// # Errors
    /// [`Error::ModelChanged`] if the model or a setting of `setup` differs from the saved one. To change
    /// those, restore with the old setup and then [`migrate`](Self::migrate). [`Error::Checkpoint`] if the
    /// checksum is wrong, or if the sizes and indices in the checkpoint do not agree with each other.
    pub fn restore(setup: &Setup, checkpoint: &[u8]) -> Result<Self, Error> {
        match read(setup, ModelFingerprint::of(&setup.config), checkpoint)? {
            (loader, ContentsV2::Estimator(estimator)) => Ok(loader.estimator(estimator)?),
            _ => Err(not_a_checkpoint_of("Estimator")),
        }
    }
}

impl Engine {
    /// Returns a checkpoint of every stream, including the rows of its open epochs. See [`Estimator::save`].
    pub fn save(&self) -> Vec<u8> {
        let config = &self.setup().config;
        write(config, ModelFingerprint::of(config), |saver| ContentsV2::Engine(saver.engine(self)))
    }

    /// Rebuilds an engine that was [saved](Self::save). See [`Estimator::restore`] for guarantees and errors.
    pub fn restore(setup: &Setup, checkpoint: &[u8]) -> Result<Self, Error> {
        match read(setup, ModelFingerprint::of(&setup.config), checkpoint)? {
            (loader, ContentsV2::Engine(engine)) => Ok(loader.engine(engine)?),
            _ => Err(not_a_checkpoint_of("Engine")),
        }
    }
}

/// The daemon saves each stream on its own, and often. So it computes its model's `fingerprint` only once.
#[cfg(feature = "daemon")]
impl StreamEstimator {
    pub(crate) fn save(&self, fingerprint: ModelFingerprint) -> Vec<u8> {
        write(&self.estimator.config, fingerprint, |saver| ContentsV2::Stream(saver.stream(self)))
    }

    pub(crate) fn restore(
        setup: &Setup,
        fingerprint: ModelFingerprint,
        checkpoint: &[u8],
    ) -> Result<Self, Error> {
        match read(setup, fingerprint, checkpoint)? {
            (loader, ContentsV2::Stream(stream)) => Ok(loader.stream(stream)?),
            _ => Err(not_a_checkpoint_of("Stream")),
        }
    }
}

fn not_a_checkpoint_of(what: &str) -> Error {
    Error::checkpoint(format!("it is not the checkpoint of one {what}"))
}

/// Encodes the contents that `convert` returns as a finished checkpoint.
fn write(
    config: &EstimatorConfig,
    fingerprint: ModelFingerprint,
    convert: impl FnOnce(&mut Saver<'_>) -> ContentsV2,
) -> Vec<u8> {
    let mut saver = Saver::new(config.system.schema());
    let contents = convert(&mut saver);
    let mut bytes = BlobKind::Checkpoint.begin();
    saver.finish(fingerprint, contents).encode(&mut bytes);
    envelope::seal(bytes)
}

/// Decodes a checkpoint of any version, and checks that it was made with `setup`. Returns its contents, and the
/// loader that converts them.
fn read<'a>(
    setup: &'a Setup,
    fingerprint: ModelFingerprint,
    bytes: &[u8],
) -> Result<(Loader<'a>, ContentsV2), Error> {
    let payload = BlobKind::Checkpoint.open(bytes)?;
    let checkpoint = match payload.version {
        1 => v1::upgrade(&setup.config, fingerprint, payload.bytes)?,
        _ => CheckpointV2::decode(payload.bytes)?,
    };
    fingerprint.require_same(checkpoint.fingerprint)?;
    if setup.config.journal {
        return Err(Error::checkpoint("a journal must begin with the first epoch".into()));
    }
    Ok((Loader::new(setup, checkpoint.shared)?, checkpoint.contents))
}
