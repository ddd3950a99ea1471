//! A daemon that owns a trading host's exchange connections and keeps every strategy inside the limits.
//!
//! Strategies use [`client`] and [`protocol`]. [`Daemon`] and [`sim::Simulator`] start a gateway or a simulated
//! venue inside another program, as tests do.

mod base;
#[doc(hidden)]
pub mod cli;
pub mod client;
mod cluster;
mod config;
mod daemon;
mod engine;
mod json;
mod native;
mod net;
pub mod protocol;
#[cfg(test)]
mod scenarios;
mod server;
pub mod sim;
mod store;
mod venue;

pub use daemon::Daemon;
