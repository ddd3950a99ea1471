//! What the engine has the journal keep, and what it gets back at a start.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::protocol::{Name, Scope};
use crate::time::Time;
use crate::venue::HoldKind;

/// The order of variants and fields here is the format of the journal's log.
#[derive(Serialize, Deserialize)]
pub(crate) enum Record {
    Order(OrderRow),
    Event {
        seq: u64,
        strategy: Name,
        at: Time,
        line: Bytes,
    },
    Spend(SpendRow),
    Hold(HoldRow),
    Strategy(StrategyRow),
    Position(PositionRow),
    /// The account and strategy of all that are in force.
    Halts(Vec<(Option<Name>, Option<Name>)>),
    /// What a venue wants back in the next run.
    Memo {
        account: Name,
        memo: String,
    },
    /// The engine's counters, and whether the daemon has stopped in good order.
    Mark {
        last_seq: u64,
        last_id: u64,
        clean: bool,
    },
    /// What ended before `cutoff` may go.
    Prune {
        now: Time,
        cutoff: Time,
    },
}

#[derive(Serialize, Deserialize)]
pub(crate) struct OrderRow {
    /// Rises with time.
    pub key: u64,
    pub strategy: Name,
    pub account: Name,
    pub client_order_id: Name,
    /// When nothing more was expected of it.
    pub done: Option<Time>,
    /// The order as JSON.
    pub body: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct SpendRow {
    pub budget: Name,
    /// The end of the second in which the units left.
    pub at: Time,
    pub units: u32,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct HoldRow {
    pub budget: Name,
    pub until: Time,
    pub kind: HoldKind,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct StrategyRow {
    pub name: Name,
    pub uid: u32,
    pub cancel_on_disconnect: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct PositionRow {
    pub strategy: Name,
    pub account: Name,
    pub market: Name,
    /// A decimal.
    pub qty: String,
}

/// The state that an earlier run left.
#[derive(Default)]
pub(crate) struct Saved {
    /// Those that are not done.
    pub orders: Vec<OrderRow>,
    /// Oldest first.
    pub spends: Vec<SpendRow>,
    pub holds: Vec<HoldRow>,
    /// The owners of `orders`.
    pub strategies: Vec<StrategyRow>,
    pub positions: Vec<PositionRow>,
    pub halts: Vec<Scope>,
    /// By account.
    pub memos: Vec<(Name, String)>,
    pub last_seq: u64,
    pub last_id: u64,
    pub past: Past,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Past {
    #[default]
    FirstRun,
    Known,
    /// The journal could not be read, so any budget may have been spent.
    Lost,
}

/// The journal's answers about orders and events that the engine no longer holds.
pub(crate) trait History {
    /// The body of the strategy's order with this id.
    fn order(&self, strategy: &str, account: &str, client_order_id: &str) -> Result<Option<String>, String>;
    /// The `seq` of the strategy's latest event, and the lowest `since` that can be replayed in full.
    fn span(&self, strategy: &str) -> Result<(u64, u64), String>;
    /// Up to `most` of the strategy's events after `seq`.
    fn events(&self, strategy: &str, seq: u64, most: usize) -> Result<Vec<(u64, Bytes)>, String>;
}

impl Record {
    pub(super) fn halts(halts: &[Scope]) -> Record {
        Record::Halts(halts.iter().map(|halt| (halt.account.clone(), halt.strategy.clone())).collect())
    }
}
