//! Saves and restores an estimator.

use std::sync::Arc;

use super::Estimator;
use crate::base::error::Error;
use crate::persist::codec::{Reader, Writer};
use crate::setup::{Contents, Setup};

impl Estimator {
    /// A checkpoint: all that it knows, with a format version, the model's fingerprint and a checksum.
    /// A [journal](Setup::with_journal) is no part of it.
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
        Contents::Estimator.checkpoint(self.setup.fingerprint(), |out| self.write(out))
    }

    /// The estimator that was [saved](Self::save), which goes on with the same bits.
    ///
    /// It fails with [`Error::ModelChanged`] if `setup` is not what it was. The checksum shows damage, but not
    /// forgery: an estimator from bytes that were altered and given a new checksum may panic when it goes on.
    pub fn restore(setup: &Setup, checkpoint: &[u8]) -> Result<Self, Error> {
        setup.read_checkpoint(Contents::Estimator, checkpoint, |from| Self::read(setup, from))
    }

    pub(crate) fn write(&self, out: &mut Writer) {
        #[rustfmt::skip]
        let Self {
            setup, model, track, pace, carried, alignment, guard, recovery, search, shadow, watches, declared,
            sensors, report, record, counts, fits, log: _,
        } = self;
        out.put(&model.is_some());
        if let Some(model) = model {
            let variant = setup.kind.variants.iter().position(|variant| Arc::ptr_eq(&variant.model, model));
            out.put(&variant);
            model.extension().filter(|_| variant.is_none()).inspect(|grown| grown.save_growth(out));
        }
        pace.iter().for_each(|pace| pace.save(out));
        shadow.iter().for_each(|shadow| shadow.write(out));
        out.put(track);
        out.put(carried);
        out.put(alignment);
        out.put(guard);
        out.put(recovery);
        out.put(search);
        out.put(watches);
        out.put(declared);
        out.put(sensors);
        out.put(report);
        out.put(record);
        out.put(counts);
        out.put(fits);
    }

    pub(crate) fn read(setup: &Setup, from: &mut Reader<'_>) -> Option<Self> {
        let mut it = Self::new(setup);
        it.model = match from.take::<Option<Option<usize>>>()? {
            None => None,
            Some(Some(variant)) => Some(setup.kind.variants.get(variant)?.model.clone()),
            Some(None) => Some(setup.kind.variants[0].model.extension()?.regrown(from)?),
        };
        if let Some(pace) = &mut it.pace {
            pace.restore(from)?;
        }
        if let Some(shadow) = &mut it.shadow {
            **shadow = Self::read(&shadow.setup, from)?;
        }
        ((it.track, it.carried, it.alignment), (it.guard, it.recovery, it.search)) = from.take()?;
        ((it.watches, it.declared, it.sensors), (it.report, it.record), (it.counts, it.fits)) =
            from.take()?;
        Some(it)
    }
}
