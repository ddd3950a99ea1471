//! What a call of a strategy's own can see or do at a venue.

use ordergate_base::json::members::{self, Members};
use ordergate_protocol::RestCall;

use super::{MarginMode, MarketId};

/// How `request` may use a REST endpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// It reads market data or balances, and shows nobody's orders, fills or positions.
    Public,
    /// Any other read, or a write that changes nothing.
    Read,
    /// It changes the leverage or the margin of positions. Only some need no entry in `allow_writes`.
    Margin { reach: Reach, is_open: bool },
    /// It sets the account's margin mode, which the config has `fixed`, to that or to another.
    MarginMode { fixed: MarginMode, is_same: bool },
    /// Any other write. It needs an entry in `allow_writes`.
    Listed,
    /// It trades, or concerns credentials.
    Never,
}

/// The markets that a call concerns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Market(MarketId),
    Account,
}

impl Reach {
    pub fn covers(self, market: MarketId) -> bool {
        self == Reach::Account || self == Reach::Market(market)
    }
}

/// The text of a member of the call's body. `None` unless the venue is sure to read the same: it is there once, however
/// it is spelt, and the query cannot override it.
pub fn sole_member(call: &RestCall, name: &str) -> Option<String> {
    if !call.query.is_empty() {
        return None;
    }
    let mut members = Members::new();
    members::read(call.body.as_deref()?, &mut members).ok()?;
    let is_plain = members.iter().all(|(key, _)| key.is_ascii());
    let mut named = members.iter().filter(|(key, _)| key.eq_ignore_ascii_case(name));
    match (named.next(), named.next()) {
        (Some((key, value)), None) if is_plain && key == name => serde_json::from_str(value).ok(),
        _ => None,
    }
}
