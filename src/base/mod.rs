//! What every layer uses: the time, and text from outside.

pub(crate) mod text;
pub(crate) mod time;

pub(crate) const SERDE_SCAN: u32 = 1;
pub(crate) const SONIC_SCAN: u32 = 2;
pub(crate) const SERDE_REQUESTS: u32 = 4;
pub(crate) const SERDE_WRITER: u32 = 8;
pub(crate) const POSTCARD: u32 = 16;
pub(crate) const CHANNEL: u32 = 32;

/// Whether `ORDERGATE_PLAIN`, a sum of the constants above, asks for a library in place of this hand-tuned part.
#[inline]
pub(crate) fn plain(part: u32) -> bool {
    static PARTS: std::sync::LazyLock<u32> =
        std::sync::LazyLock::new(|| std::env::var("ORDERGATE_PLAIN").map_or(0, |sum| sum.parse().unwrap_or(0)));
    *PARTS & part != 0
}
