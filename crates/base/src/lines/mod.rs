//! The gateway's side of the socket's lines: it reads requests, and writes the replies and events that can be long.

pub mod parse;
pub mod write;
