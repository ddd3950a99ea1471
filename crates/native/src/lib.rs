//! A venue's own API on a local port, for bots that were written for the exchange.
//!
//! This crate has what the API of any venue needs, and names none. A venue's crate implements [`Dialect`]: it reads
//! the bots' requests and the venue's rows, calls the public modules here, and writes the answers.
//!
//! The layer is a client of the engine, with one session for each bot and one for what they share. It has a thread of
//! its own, so that no bot's TLS, signatures or long lists hold up an order. Only `listen` and `thread` touch the
//! network, so the scenarios run the rest on a simulated clock.

pub mod coins;
pub mod fields;
pub mod ledger;
pub mod modes;
pub mod orders;
pub mod ownership;
pub mod positions;
pub mod public;
pub mod record;
pub mod row;
pub mod shares;
pub mod sockets;
pub mod stops;

mod account;
mod bots;
mod bridge;
mod call;
mod claim;
mod dialect;
mod engine;
mod http;
mod layer;
mod listen;
mod refusal;
mod sessions;
mod settings;
mod standby;
#[cfg(test)]
mod tests;
mod thread;
mod turns;

pub use self::account::Account;
pub use self::bots::Caller;
pub use self::bridge::Bridge;
pub use self::call::{ANSWER_WITHIN, Call, Query, text, time_left};
pub use self::claim::{Claim, claim};
pub use self::dialect::{AccountData, Dialect, Errors, MarketData, NewDialect};
pub use self::http::{Request, Response};
pub use self::layer::{Layer, Outcomes};
pub use self::listen::{Arrival, FIRST_REQUEST_WAIT, Purpose, refuse_all, secure};
pub use self::refusal::{Cause, Refusal};
pub use self::settings::{BOT_UID, Bot, Certificate, LocalKey, Port, Served, Settings};
pub use self::thread::{Doors, Listener, Thread, start};
pub use self::turns::Turns;

/// What the scenarios need to run the layer without `listen` and `thread`.
#[cfg(any(test, feature = "testing"))]
pub mod testing {
    pub use crate::bridge::bridge;
    pub use crate::layer::Clock;
}
