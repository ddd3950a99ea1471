//! The Unix socket's requests, replies and events: one JSON object a line, both ways.
//!
//! `docs/protocol.md` is the reference. Every type here may gain fields and variants in a later release.

mod admin;
mod cluster;
mod error;
mod event;
mod order;
mod reply;
mod request;
#[cfg(test)]
mod schema;
mod state;
mod status;

pub use admin::{Adopt, ClosePosition, Inspect, Scope, SetPosition};
pub use cluster::{ClusterStatus, Handover, NodeStatus, Role};
pub use error::{Error, ErrorCode};
pub use event::{
    AccountEvent, AccountState, BboEvent, BookEvent, BudgetEvent, DataEvent, Event, FillEvent, GapEvent, Level,
    MarkEvent, MarketEvent, MarketState, OrderEvent, OrderState, PositionCause, PositionEvent, TradeEvent,
};
pub use order::{Amend, OrderType, Place, SelfTradePrevention, Side, TimeInForce, TriggerBy, TriggerDirection};
pub use reply::{Reply, reply_line};
pub use request::{CancelAll, Hello, Id, OrderRef, Request, RestCall, Subscription, UpdateMargin};
pub use rust_decimal::Decimal;
pub use state::to_step;
pub use state::{Balance, BalancesEvent, MarketInfo, MarketsEvent, PositionInfo, PositionsEvent, StateQuery};
pub use status::{
    AccountStatus, BudgetStatus, CapStatus, ConnectionStatus, MarketStatus, PositionStatus, Status, StrategyStatus,
    WaitStatus,
};

/// A short string that is cheap to clone.
pub type Name = smol_str::SmolStr;

/// The owner of what is on the account and belongs to no strategy. No client can take this name.
pub const UNOWNED: Name = Name::new_static("(unowned)");

/// The protocol version that `hello` answers with.
pub const VERSION: u32 = 1;

/// The longest request line, in bytes.
pub const MAX_LINE: usize = 64 * 1024;

/// A message as it goes on the socket, newline included.
pub fn to_line(message: &impl serde::Serialize) -> bytes::Bytes {
    let mut line = Vec::with_capacity(320);
    serde_json::to_writer(&mut line, message).expect("protocol types have string keys only");
    line.push(b'\n');
    line.into()
}

fn is_false(flag: &bool) -> bool {
    !flag
}

/// The word on the wire for an enum's variant.
pub fn word(variant: impl serde::Serialize) -> Name {
    serde_json::to_value(variant).ok().and_then(|value| value.as_str().map(Name::new)).unwrap_or_default()
}
