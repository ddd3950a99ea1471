//! JSON by hand, for the messages that every order has. Property tests hold each part to what `serde_json` does, and
//! `serde_json` does everything else.

pub(crate) mod members;
pub(crate) mod object;
mod scan;
pub(crate) mod write;

use wide::u8x16;

/// Inside a JSON string: the first quote, backslash or control character from `at` on, and where it is.
#[inline(always)]
fn next_special(bytes: &[u8], mut at: usize) -> Option<(u8, usize)> {
    while let Some(chunk) = bytes.get(at..)?.first_chunk::<16>() {
        let (lanes, all) = (u8x16::from_array(*chunk), u8x16::splat);
        let marks =
            (lanes.simd_eq(all(b'"')) | lanes.simd_eq(all(b'\\')) | lanes.min(all(0x1f)).simd_eq(lanes)).to_bitmask();
        if marks != 0 {
            let lane = marks.trailing_zeros() as usize % 16;
            return Some((chunk[lane], at + lane));
        }
        at += 16;
    }
    bytes[at..].iter().copied().zip(at..).find(|(byte, _)| matches!(byte, b'"' | b'\\' | ..0x20))
}
