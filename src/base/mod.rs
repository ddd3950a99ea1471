//! What every layer uses: the time, threads, and text from outside.

pub(crate) mod text;
pub(crate) mod thread;
pub(crate) mod time;
