//! The binary form of all that is stored: checkpoints, and the daemon's input and records.
//!
//! Numbers keep their bits, NaN too. Fields follow one another without names, so the lists that
//! [`stored!`] is given are the format. To change one, raise [`VERSION`], go on reading the old
//! form, and add samples to the tests. Serde is no help here, as it is the JSON output of these types.

mod digest;
mod values;

use std::any::Any;

pub(crate) use digest::Digest;

use crate::base::error::Error;

/// The first byte of everything that is sealed.
const VERSION: u8 = 1;
const CHECKSUM: usize = size_of::<u32>();

pub(crate) trait Stored: Sized {
    fn save(&self, out: &mut Writer);

    /// `None` if the bytes are not what `save` writes.
    fn load(from: &mut Reader<'_>) -> Option<Self>;
}

/// Implements [`Stored`] for a struct or an enum. A struct must name every field: those after `except`
/// are scratch space, and come back as their defaults.
macro_rules! stored {
    ($name:ident { $($field:ident),* } $(except { $($scratch:ident),* })?) => {
        impl $crate::persist::codec::Stored for $name {
            fn save(&self, out: &mut $crate::persist::codec::Writer) {
                $(out.put(&self.$field);)*
            }

            fn load(from: &mut $crate::persist::codec::Reader<'_>) -> Option<Self> {
                Some(Self { $($field: from.take()?,)* $($($scratch: Default::default(),)*)? })
            }
        }
    };
    (enum $name:ident { $($tag:literal: $variant:ident $(($($part:ident),*))? $({ $($field:ident),* })?),* }) => {
        impl $crate::persist::codec::Stored for $name {
            fn save(&self, out: &mut $crate::persist::codec::Writer) {
                match self {
                    $(Self::$variant $(($($part),*))? $({ $($field),* })? => {
                        out.put::<u8>(&$tag);
                        $($(out.put($part);)*)?
                        $($(out.put($field);)*)?
                    })*
                }
            }

            fn load(from: &mut $crate::persist::codec::Reader<'_>) -> Option<Self> {
                match from.take::<u8>()? {
                    $($tag => {
                        $($(let $part = from.take()?;)*)?
                        $($(let $field = from.take()?;)*)?
                        Some(Self::$variant $(($($part),*))? $({ $($field),* })?)
                    })*
                    _ => None,
                }
            }
        }
    };
}
pub(crate) use stored;

/// The crate does not export it.
#[derive(Debug)]
pub struct Writer {
    bytes: Vec<u8>,
    /// The ids of what has been written once for all that share it.
    shared: Vec<u64>,
}

impl Default for Writer {
    fn default() -> Self {
        let mut bytes = Vec::with_capacity(1024);
        bytes.push(VERSION);
        Self { bytes, shared: Vec::new() }
    }
}

impl Writer {
    pub(crate) fn put<T: Stored>(&mut self, value: &T) {
        value.save(self);
    }

    pub(crate) fn put_all<'a, T: Stored + 'a>(&mut self, items: impl ExactSizeIterator<Item = &'a T>) {
        self.put(&items.len());
        items.for_each(|item| self.put(item));
    }

    /// As a `Vec<u8>` is put, but at once.
    #[cfg(feature = "nats")]
    pub(crate) fn put_bytes(&mut self, bytes: &[u8]) {
        self.put(&bytes.len());
        self.bytes.extend_from_slice(bytes);
    }

    /// Calls `write` only the first time that it is given this `id`.
    pub(crate) fn share(&mut self, id: u64, write: impl FnOnce(&mut Self)) {
        let known = self.shared.iter().rposition(|&known| known == id);
        self.put(&known);
        if known.is_none() {
            self.shared.push(id);
            write(self);
        }
    }

    pub(crate) fn written(&self) -> &[u8] {
        &self.bytes[size_of_val(&VERSION)..]
    }

    /// The version, what was written, and their CRC-32.
    pub(crate) fn seal(mut self) -> Vec<u8> {
        self.bytes.extend(crc32fast::hash(&self.bytes).to_le_bytes());
        self.bytes
    }
}

#[cfg(feature = "daemon")]
pub(crate) fn sealed(value: &impl Stored) -> Vec<u8> {
    let mut out = Writer::default();
    out.put(value);
    out.seal()
}

/// The crate does not export it.
#[derive(Debug)]
pub struct Reader<'a> {
    rest: &'a [u8],
    shared: Vec<Box<dyn Any>>,
    /// What the values need beyond their bytes.
    context: Option<Box<dyn Any>>,
}

impl<'a> Reader<'a> {
    pub(crate) fn unseal(bytes: &'a [u8]) -> Result<Self, Error> {
        match bytes
            .split_last_chunk::<CHECKSUM>()
            .filter(|(all, sum)| crc32fast::hash(all).to_le_bytes() == **sum)
        {
            Some(([VERSION, rest @ ..], _)) => Ok(Self { rest, shared: Vec::new(), context: None }),
            Some(([version, ..], _)) => Err(Error::checkpoint(format!(
                "it has format version {version}, and this seqadj reads up to {VERSION}; use a newer one"
            ))),
            _ => Err(Error::checkpoint("it is damaged or cut short: its checksum is wrong".into())),
        }
    }

    pub(crate) fn with_context(self, context: impl Any) -> Self {
        Self { context: Some(Box::new(context)), ..self }
    }

    pub(crate) fn context<T: Any>(&self) -> Option<&T> {
        self.context.as_ref()?.downcast_ref()
    }

    /// Reads all that is left with `read`.
    pub(crate) fn whole<T>(mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Result<T, Error> {
        let value = read(&mut self).filter(|_| self.rest.is_empty());
        value.ok_or_else(|| Error::checkpoint("it does not hold what was asked for".into()))
    }

    /// Values up to the end, which were put one by one.
    #[cfg(feature = "daemon")]
    pub(crate) fn each<T: Stored>(self) -> Result<Vec<T>, Error> {
        self.whole(|from| std::iter::from_fn(|| (!from.rest.is_empty()).then(|| from.take())).collect())
    }

    pub(crate) fn take<T: Stored>(&mut self) -> Option<T> {
        T::load(self)
    }

    #[cfg(feature = "nats")]
    pub(crate) fn take_bytes(&mut self) -> Option<Vec<u8>> {
        let length: usize = self.take()?;
        self.rest.split_off(..length).map(Vec::from)
    }

    /// The counterpart of [`Writer::share`].
    pub(crate) fn shared<T: Any + Clone>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        if let Some(known) = self.take::<Option<usize>>()? {
            return self.shared.get(known)?.downcast_ref().cloned();
        }
        let value = read(self)?;
        self.shared.push(Box::new(value.clone()));
        Some(value)
    }
}
