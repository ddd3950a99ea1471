//! What the journal holds, and its bytes. The engine writes these records, and `ordergate-journal` keeps them on disk.
//!
//! Whatever a release has stored must stay readable, so no stored form here may change.

pub mod books;
pub mod format;
#[cfg(test)]
mod pinned;
mod record;
pub mod stored;

pub use self::books::{Catalog, Holder};
pub use self::record::*;
