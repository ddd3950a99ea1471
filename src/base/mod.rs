//! What every layer uses: the time, and text from outside.

pub(crate) mod text;
pub(crate) mod time;
