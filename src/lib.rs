//! A daemon that owns a trading host's exchange connections and keeps every strategy inside the limits.
//!
//! Strategies use [`client`] and [`protocol`]. [`Daemon`] and [`sim::Simulator`] start a gateway or a simulated
//! venue inside another program, as tests do.

#[doc(hidden)]
pub mod cli;
mod cluster;
mod config;
mod daemon;
mod net;
mod runner;
#[cfg(test)]
mod scenarios;
mod server;
pub mod sim;
mod venues;

pub use daemon::Daemon;
#[doc(inline)]
pub use ordergate_client as client;
#[doc(inline)]
pub use ordergate_protocol as protocol;
