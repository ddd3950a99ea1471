//! The values whose form in the journal is not postcard's own. It is released, so no form may change.

use std::fmt;

use ordergate_protocol::{Decimal, Error};
use serde::de::{self, Deserializer, SeqAccess, Visitor};
use serde::{Deserialize, Serialize, Serializer};

use crate::stored::Stored;

/// Eight bytes, lowest first.
#[derive(Serialize, Deserialize)]
pub(super) struct Fixed(#[serde(with = "postcard::fixint::le")] pub u64);

const NEGATIVE: u8 = 0x80;
const LARGE: u8 = 0x40;

/// A byte with the scale and two flags, the low 64 bits of the digits, and the high 32 if it is large.
pub(super) struct Number(pub Decimal);

impl Serialize for Number {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let parts = self.0.unpack();
        let head = parts.scale as u8 | if parts.negative { NEGATIVE } else { 0 };
        let low = u64::from(parts.mid) << 32 | u64::from(parts.lo);
        if parts.hi == 0 {
            (head, low).serialize(serializer)
        } else {
            (head | LARGE, low, parts.hi).serialize(serializer)
        }
    }
}

impl<'de> Deserialize<'de> for Number {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Number, D::Error> {
        deserializer.deserialize_tuple(3, NumberVisitor)
    }
}

struct NumberVisitor;

impl<'de> Visitor<'de> for NumberVisitor {
    type Value = Number;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a decimal")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<Number, A::Error> {
        let bad = || de::Error::custom("it is no decimal");
        let (head, low): (u8, u64) = parts.next_element()?.zip(parts.next_element()?).ok_or_else(bad)?;
        let high = if head & LARGE == 0 { 0 } else { parts.next_element()?.ok_or_else(bad)? };
        let scale = u32::from(head & !(NEGATIVE | LARGE));
        if scale > Decimal::MAX_SCALE {
            return Err(bad());
        }
        Ok(Number(Decimal::from_parts(low as u32, (low >> 32) as u32, high, head & NEGATIVE != 0, scale)))
    }
}

/// As JSON, since errors are rare and gain codes.
pub(super) struct JsonError<'a>(<Error as Stored>::Form<'a>);

impl JsonError<'_> {
    pub fn of(error: &Error) -> JsonError<'_> {
        JsonError(error.to_form())
    }

    pub fn boxed(self) -> Box<Error> {
        Box::new(Error::from_form(self.0))
    }
}

impl Serialize for JsonError<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&serde_json::to_vec(&self.0).unwrap_or_default())
    }
}

impl<'de> Deserialize<'de> for JsonError<'_> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        serde_json::from_slice(<&[u8]>::deserialize(deserializer)?).map(JsonError).map_err(de::Error::custom)
    }
}

/// Its length and its bytes, which are copied at once.
pub(super) struct Raw<'a>(pub &'a [u8]);

impl Serialize for Raw<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}
