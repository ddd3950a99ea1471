//! A daemon that owns a trading host's exchange connections and keeps every strategy inside the limits.
//!
//! Strategies use [`client`] and [`protocol`]. [`Daemon`] and [`sim::Simulator`] start a gateway or a simulated
//! venue inside another program, as tests do.

#[doc(hidden)]
pub mod cli;
pub mod client;
mod config;
mod daemon;
mod emit;
mod engine;
mod net;
pub mod protocol;
mod ready;
#[cfg(test)]
mod samples;
#[cfg(test)]
mod scenarios;
mod server;
pub mod sim;
mod store;
mod text;
mod time;
mod venue;
mod wire;

pub use daemon::Daemon;
