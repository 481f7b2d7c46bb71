//! The positional binary encoding of rows, records, events and the daemon's other blobs. Version-1
//! checkpoints use it too.
//!
//! Values follow one another without names or type tags, so the field lists that are given to [`stored!`]
//! define the formats: reordering one of those lists changes a format. Floating-point numbers keep their
//! exact bits, including NaN. Serde is not used, because the `Serialize` implementations of records and
//! events define their JSON output, which omits fields.

mod records;
mod rows;
mod values;

use std::any::Any;

use super::envelope::{self, BlobKind};
use crate::base::digest::Digest;
use crate::base::error::Error;

/// A type that has a positional encoding.
pub(crate) trait Stored: Sized {
    /// Appends the encoding of `self`.
    fn save(&self, out: &mut Writer);

    /// Decodes one value. Returns `None` if the next bytes are not something that `save` writes.
    fn load(from: &mut Reader<'_>) -> Option<Self>;
}

/// Implements [`Stored`] for a struct or an enum.
///
/// A struct's fields are encoded in the order given, and every field must be named. Fields after `except`
/// are not stored, and are loaded as their defaults. An enum is encoded as a one-byte tag, followed by the
/// fields of the variant.
macro_rules! stored {
    ($name:ident { $($field:ident),* } $(except { $($skipped:ident),* })?) => {
        impl $crate::persist::codec::Stored for $name {
            fn save(&self, out: &mut $crate::persist::codec::Writer) {
                $(out.put(&self.$field);)*
            }

            fn load(from: &mut $crate::persist::codec::Reader<'_>) -> Option<Self> {
                Some(Self { $($field: from.take()?,)* $($($skipped: Default::default(),)*)? })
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

/// Encodes values into one blob.
#[derive(Debug)]
pub(crate) struct Writer {
    /// The version byte, followed by the encoded values.
    bytes: Vec<u8>,
    /// The ids that [`share`](Self::share) has seen, in the order of their first use.
    shared_ids: Vec<u64>,
}

impl Writer {
    /// Starts a blob of the given kind, in its current version.
    pub(crate) fn new(kind: BlobKind) -> Self {
        Self { bytes: kind.begin(), shared_ids: Vec::new() }
    }

    /// Returns the hash of the encoding of all that `write` appends.
    pub(super) fn digest_of(write: impl FnOnce(&mut Self)) -> u64 {
        let mut out = Self { bytes: Vec::new(), shared_ids: Vec::new() };
        write(&mut out);
        Digest::NEW.bytes(&out.bytes).0
    }

    /// Appends one value.
    pub(crate) fn put<T: Stored>(&mut self, value: &T) {
        value.save(self);
    }

    /// Appends a sequence, in the encoding of a `Vec<T>`.
    pub(crate) fn put_all<'a, T: Stored + 'a>(&mut self, items: impl ExactSizeIterator<Item = &'a T>) {
        self.put(&items.len());
        for item in items {
            self.put(item);
        }
    }

    /// Appends text, in the encoding of a `String`.
    #[inline]
    pub(crate) fn put_text(&mut self, text: &str) {
        self.put(&text.len());
        self.bytes.extend_from_slice(text.as_bytes());
    }

    /// Appends bytes in the encoding of a `Vec<u8>`, with a single copy.
    #[cfg(feature = "nats")]
    pub(crate) fn put_bytes(&mut self, bytes: &[u8]) {
        self.put(&bytes.len());
        self.bytes.extend_from_slice(bytes);
    }

    /// Appends a value that many others refer to, such as the source of a row. The first use of an `id`
    /// calls `write`; later uses write only a reference to the first.
    pub(crate) fn share(&mut self, id: u64, write: impl FnOnce(&mut Self)) {
        let index = self.shared_ids.iter().rposition(|&known| known == id);
        self.put(&index);
        if index.is_none() {
            self.shared_ids.push(id);
            write(self);
        }
    }

    /// The encoded values so far, without the version byte.
    #[cfg(feature = "daemon")]
    pub(crate) fn written(&self) -> &[u8] {
        &self.bytes[1..]
    }

    /// Returns the finished blob, with its checksum.
    pub(crate) fn seal(self) -> Vec<u8> {
        envelope::seal(self.bytes)
    }
}

/// Encodes one value as a finished blob.
pub(crate) fn sealed(kind: BlobKind, value: &impl Stored) -> Vec<u8> {
    let mut out = Writer::new(kind);
    out.put(value);
    out.seal()
}

/// Decodes values from one blob.
#[derive(Debug)]
pub(crate) struct Reader<'a> {
    /// The bytes that have not been decoded yet.
    rest: &'a [u8],
    /// The values that [`shared`](Self::shared) has decoded, in order.
    shared: Vec<Box<dyn Any>>,
    /// What decoding needs besides the bytes. Rows need the columns of their model.
    context: Option<Box<dyn Any>>,
}

impl<'a> Reader<'a> {
    /// Consumes the next byte if it is `tag`, and returns whether it did.
    fn take_tag(&mut self, tag: u8) -> bool {
        self.rest.strip_prefix(&[tag]).map(|rest| self.rest = rest).is_some()
    }

    /// A reader of a payload whose envelope has been opened.
    pub(super) fn new(payload: &'a [u8]) -> Self {
        Self { rest: payload, shared: Vec::new(), context: None }
    }

    /// Verifies the checksum and the version of a blob, and returns a reader of its payload.
    pub(crate) fn unseal(kind: BlobKind, bytes: &'a [u8]) -> Result<Self, Error> {
        Ok(Self::new(kind.open(bytes)?.bytes))
    }

    /// Supplies what decoding needs besides the bytes.
    pub(crate) fn with_context(self, context: impl Any) -> Self {
        Self { context: Some(Box::new(context)), ..self }
    }

    /// The value that was given to [`with_context`](Self::with_context), if it has the type `T`.
    pub(crate) fn context<T: Any>(&self) -> Option<&T> {
        self.context.as_ref()?.downcast_ref()
    }

    /// Decodes the rest of the blob with `read`. It is an error if any bytes are left over.
    pub(crate) fn whole<T>(mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Result<T, Error> {
        let value = read(&mut self).filter(|_| self.rest.is_empty());
        value.ok_or_else(|| Error::checkpoint("it does not hold what was asked for".into()))
    }

    /// Decodes the rest of the blob as values that were appended one by one, without a count.
    #[cfg(feature = "daemon")]
    pub(crate) fn each<T: Stored>(self) -> Result<Vec<T>, Error> {
        self.whole(|from| {
            let mut values = Vec::new();
            while !from.rest.is_empty() {
                values.push(from.take()?);
            }
            Some(values)
        })
    }

    /// Decodes one value.
    pub(crate) fn take<T: Stored>(&mut self) -> Option<T> {
        T::load(self)
    }

    /// Decodes what [`Writer::put_bytes`] wrote.
    #[cfg(feature = "nats")]
    pub(crate) fn take_bytes(&mut self) -> Option<Vec<u8>> {
        let length: usize = self.take()?;
        self.rest.split_off(..length).map(Vec::from)
    }

    /// Decodes what [`Writer::share`] wrote. `read` is called only for the first use of a shared value.
    pub(crate) fn shared<T: Any + Clone>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        if let Some(index) = self.take::<Option<usize>>()? {
            return self.shared.get(index)?.downcast_ref().cloned();
        }
        let value = read(self)?;
        self.shared.push(Box::new(value.clone()));
        Some(value)
    }
}
