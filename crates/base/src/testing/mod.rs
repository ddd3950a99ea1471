//! Inputs for the tests of codecs.

mod fuzz;
pub mod samples;

pub use self::fuzz::{mutate, rounds};
