//! Reading and writing JSON where `serde_json`'s derived types do not serve. Two parts go by hand, since each wins
//! more than a tenth end to end: `scan` and `write`. Property tests hold both to what `serde_json` does.

pub mod members;
pub mod object;
mod scan;
pub mod write;
