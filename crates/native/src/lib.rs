//! Bybit's own V5 API on a local port, for bots that were written for the exchange.
//!
//! The layer is a client of the engine, with one session for each bot and one for what they share. It has a thread of
//! its own, so that no bot's TLS, signatures or long lists hold up an order. Only `listen` and `thread` touch the
//! network, so the scenarios run the rest on a simulated clock.

mod account;
#[path = "../../venues/bybit/src/native/answer.rs"]
mod answer;
mod bots;
mod bridge;
mod call;
mod claim;
mod engine;
mod fields;
mod layer;
mod ledger;
mod listen;
#[path = "../../venues/bybit/src/native/lists/mod.rs"]
mod lists;
#[path = "../../venues/bybit/src/native/market.rs"]
mod market;
mod modes;
#[path = "../../venues/bybit/src/native/orders/mod.rs"]
mod orders;
mod positions;
mod public;
#[path = "../../venues/bybit/src/native/rest.rs"]
mod rest;
mod row;
mod sessions;
mod settings;
mod shares;
mod sockets;
mod standby;
#[path = "../../venues/bybit/src/native/terms.rs"]
mod terms;
mod thread;
mod turns;
#[path = "../../venues/bybit/src/native/wallet.rs"]
mod wallet;

pub use self::bridge::Bridge;
pub use self::layer::Outcomes;
pub use self::listen::{Arrival, FIRST_REQUEST_WAIT, refuse_all, secure};
pub use self::settings::{BOT_UID, Bot, Certificate, LocalKey, Port, Served, Settings};
pub use self::thread::{Doors, Listener, Thread, start};

/// What the scenarios drive in place of `listen`.
#[cfg(any(test, feature = "testing"))]
pub mod testing {
    pub use crate::bridge::bridge;
    pub use crate::layer::{Clock, Layer};
    pub use crate::rest::{Request, serve};
    pub use crate::sockets::Session;
}
