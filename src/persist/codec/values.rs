//! The positional encoding of numbers, text and collections.
//!
//! Fixed-width numbers are little-endian. Text and lists begin with their length; arrays and tuples have none.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{Reader, Stored, Writer};

macro_rules! little_endian {
    ($($number:ty),*) => {$(
        impl Stored for $number {
            #[inline]
            fn save(&self, out: &mut Writer) {
                out.bytes.extend_from_slice(&self.to_le_bytes());
            }

            fn load(from: &mut Reader<'_>) -> Option<Self> {
                Some(Self::from_le_bytes(from.rest.split_off(..size_of::<Self>())?.try_into().ok()?))
            }
        }
    )*};
}
little_endian!(u8, u32, u64, i64, f64);

/// Lengths and indices are encoded as unsigned LEB128: seven bits in each byte, the lowest bits first, with the
/// high bit set in every byte but the last.
impl Stored for usize {
    #[inline]
    fn save(&self, out: &mut Writer) {
        let mut rest = *self;
        while rest >= 0x80 {
            out.bytes.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        out.bytes.push(rest as u8);
    }

    fn load(from: &mut Reader<'_>) -> Option<Self> {
        let length = 1 + from.rest.iter().take(10).position(|&byte| byte < 0x80)?;
        let bytes = from.rest.split_off(..length)?;
        bytes
            .iter()
            .rev()
            .try_fold(0_usize, |sum, &byte| Some(sum.checked_mul(0x80)? | usize::from(byte & 0x7F)))
    }
}

impl Stored for bool {
    #[inline]
    fn save(&self, out: &mut Writer) {
        out.bytes.push(u8::from(*self));
    }

    fn load(from: &mut Reader<'_>) -> Option<Self> {
        match from.take::<u8>()? {
            0 => Some(false),
            1 => Some(true),
            _ => None,
        }
    }
}

macro_rules! text {
    ($($text:ty),*) => {$(
        impl Stored for $text {
            #[inline]
            fn save(&self, out: &mut Writer) {
                out.put_text(self);
            }

            fn load(from: &mut Reader<'_>) -> Option<Self> {
                let length: usize = from.take()?;
                str::from_utf8(from.rest.split_off(..length)?).ok().map(Self::from)
            }
        }
    )*};
}
text!(String, Box<str>, Arc<str>);

impl<T: Stored> Stored for Option<T> {
    fn save(&self, out: &mut Writer) {
        out.put(&self.is_some());
        if let Some(value) = self {
            out.put(value);
        }
    }

    fn load(from: &mut Reader<'_>) -> Option<Self> {
        if from.take()? { from.take().map(Some) } else { Some(None) }
    }
}

impl<T: Stored> Stored for Box<T> {
    fn save(&self, out: &mut Writer) {
        out.put::<T>(self);
    }

    fn load(from: &mut Reader<'_>) -> Option<Self> {
        from.take().map(Self::new)
    }
}

macro_rules! list {
    ($($list:ident),*) => {$(
        impl<T: Stored> Stored for $list<T> {
            fn save(&self, out: &mut Writer) {
                out.put_all(self.iter());
            }

            fn load(from: &mut Reader<'_>) -> Option<Self> {
                let length = from.take().filter(|&length: &usize| length <= from.rest.len())?;
                // A corrupt length must not cause a large allocation.
                let mut items = Vec::with_capacity(length.min(1024));
                for _ in 0..length {
                    items.push(from.take()?);
                }
                Some(items.into())
            }
        }
    )*};
}
list!(Vec, VecDeque);

impl<T: Stored, const N: usize> Stored for [T; N] {
    fn save(&self, out: &mut Writer) {
        for item in self {
            out.put(item);
        }
    }

    fn load(from: &mut Reader<'_>) -> Option<Self> {
        (0..N).map(|_| from.take()).collect::<Option<Vec<T>>>()?.try_into().ok()
    }
}

macro_rules! tuple {
    ($($index:tt $part:ident),*) => {
        impl<$($part: Stored),*> Stored for ($($part,)*) {
            fn save(&self, out: &mut Writer) {
                $(out.put(&self.$index);)*
            }

            fn load(from: &mut Reader<'_>) -> Option<Self> {
                Some(($(from.take::<$part>()?,)*))
            }
        }
    };
}
tuple!(0 A, 1 B);
tuple!(0 A, 1 B, 2 C);
