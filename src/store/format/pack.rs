//! The binary form of simple values in the journal. It is released, so no form may change.

use std::borrow::Cow;

use crate::base::time::Time;
use crate::protocol::{Decimal, Error, Name};

pub(super) trait Pack: Sized {
    fn pack(&self, out: &mut Vec<u8>);
    /// Takes the value off the front of `from`. `None` if the bytes are not one.
    fn unpack(from: &mut &[u8]) -> Option<Self>;
}

impl Pack for u8 {
    #[inline]
    fn pack(&self, out: &mut Vec<u8>) {
        out.push(*self);
    }

    #[inline]
    fn unpack(from: &mut &[u8]) -> Option<u8> {
        from.split_off_first().copied()
    }
}

impl Pack for bool {
    #[inline]
    fn pack(&self, out: &mut Vec<u8>) {
        out.push(u8::from(*self));
    }

    #[inline]
    fn unpack(from: &mut &[u8]) -> Option<bool> {
        u8::unpack(from).filter(|byte| *byte < 2).map(|byte| byte == 1)
    }
}

/// LEB128: seven bits a byte, lowest first.
impl Pack for u64 {
    #[inline]
    fn pack(&self, out: &mut Vec<u8>) {
        if *self < 0x80 { out.push(*self as u8) } else { pack_long(*self, out) }
    }

    #[inline]
    fn unpack(from: &mut &[u8]) -> Option<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = u8::unpack(from)?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }
}

fn pack_long(mut rest: u64, out: &mut Vec<u8>) {
    let (mut bytes, mut last) = ([0; 10], 0);
    while rest >= 0x80 && last < 9 {
        bytes[last] = rest as u8 | 0x80;
        (rest, last) = (rest >> 7, last + 1);
    }
    bytes[last] = rest as u8;
    // A copy of fixed length needs no call.
    out.extend_from_slice(&bytes);
    out.truncate(out.len() - 9 + last);
}

/// Eight bytes, lowest first.
impl Pack for Time {
    #[inline]
    fn pack(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.0.to_le_bytes());
    }

    #[inline]
    fn unpack(from: &mut &[u8]) -> Option<Time> {
        Some(Time(u64::from_le_bytes(from.split_off(..8)?.try_into().ok()?)))
    }
}

/// The length, then the bytes.
pub(super) fn pack_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    (bytes.len() as u64).pack(out);
    out.extend_from_slice(bytes);
}

#[inline]
pub(super) fn unpack_bytes<'a>(from: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::try_from(u64::unpack(from)?).ok()?;
    from.split_off(..length)
}

impl Pack for Name {
    fn pack(&self, out: &mut Vec<u8>) {
        pack_bytes(self.as_bytes(), out);
    }

    fn unpack(from: &mut &[u8]) -> Option<Name> {
        std::str::from_utf8(unpack_bytes(from)?).ok().map(Name::new)
    }
}

const NEGATIVE: u8 = 0x80;
const LARGE: u8 = 0x40;

/// A byte with the scale and two flags, the low 64 bits of the digits, and the high 32 if it is large.
impl Pack for Decimal {
    #[inline]
    fn pack(&self, out: &mut Vec<u8>) {
        let parts = self.unpack();
        let head = parts.scale as u8 | if parts.negative { NEGATIVE } else { 0 };
        match (parts.hi, parts.mid, parts.lo) {
            (0, 0, low @ ..0x80) => out.extend_from_slice(&[head, low as u8]),
            (0, 0, low @ ..0x4000) => out.extend_from_slice(&[head, low as u8 | 0x80, (low >> 7) as u8]),
            (high, middle, low) => pack_decimal(head, u64::from(middle) << 32 | u64::from(low), high, out),
        }
    }

    fn unpack(from: &mut &[u8]) -> Option<Decimal> {
        let (head, low) = (u8::unpack(from)?, u64::unpack(from)?);
        let high = if head & LARGE == 0 { 0 } else { u32::try_from(u64::unpack(from)?).ok()? };
        let scale = Some(u32::from(head & !(NEGATIVE | LARGE))).filter(|scale| *scale <= Decimal::MAX_SCALE)?;
        Some(Decimal::from_parts(low as u32, (low >> 32) as u32, high, head & NEGATIVE != 0, scale))
    }
}

#[inline(never)]
fn pack_decimal(head: u8, low: u64, high: u32, out: &mut Vec<u8>) {
    out.push(if high > 0 { head | LARGE } else { head });
    low.pack(out);
    if high > 0 {
        u64::from(high).pack(out);
    }
}

/// As JSON, since errors are rare and gain codes.
impl Pack for Error {
    fn pack(&self, out: &mut Vec<u8>) {
        pack_bytes(&serde_json::to_vec(self).unwrap_or_default(), out);
    }

    fn unpack(from: &mut &[u8]) -> Option<Error> {
        serde_json::from_slice(unpack_bytes(from)?).ok()
    }
}

/// Whether there is one, then the value.
impl<T: Pack> Pack for Option<T> {
    #[inline]
    fn pack(&self, out: &mut Vec<u8>) {
        self.is_some().pack(out);
        self.iter().for_each(|value| value.pack(out));
    }

    #[inline]
    fn unpack(from: &mut &[u8]) -> Option<Option<T>> {
        if bool::unpack(from)? { T::unpack(from).map(Some) } else { Some(None) }
    }
}

impl<T: Pack> Pack for Box<T> {
    fn pack(&self, out: &mut Vec<u8>) {
        T::pack(self, out);
    }

    fn unpack(from: &mut &[u8]) -> Option<Box<T>> {
        T::unpack(from).map(Box::new)
    }
}

impl<T: Pack + Clone> Pack for Cow<'_, T> {
    fn pack(&self, out: &mut Vec<u8>) {
        T::pack(self, out);
    }

    fn unpack(from: &mut &[u8]) -> Option<Self> {
        T::unpack(from).map(Cow::Owned)
    }
}

/// The count, then the items.
macro_rules! pack_list {
    ($($list:ty),*) => {$(
        impl<T: Pack + Clone> Pack for $list {
            fn pack(&self, out: &mut Vec<u8>) {
                (self.len() as u64).pack(out);
                self.iter().for_each(|item| item.pack(out));
            }

            fn unpack(from: &mut &[u8]) -> Option<Self> {
                (0..u64::unpack(from)?).map(|_| T::unpack(from)).collect()
            }
        }
    )*};
}

pack_list!(Vec<T>, Cow<'_, [T]>);
