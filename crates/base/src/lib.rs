//! What the gateway's layers have in common, and a strategy does not need. It has no I/O.

pub mod decimal;
pub mod errors;
pub mod json;
pub mod lines;
pub mod prefixes;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
pub mod text;
pub mod thread;
pub mod time;
