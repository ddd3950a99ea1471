//! What the engine has the journal keep, and what it gets back at a start.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use ordergate_base::time::Time;
use ordergate_protocol::{Name, Scope};
use ordergate_venue::HoldKind;
use serde::{Deserialize, Serialize};

use super::Catalog;
use super::format::{EventEntry, OrderEntry};
use crate::stored;

/// One thing to be kept. The order of variants and fields here is the format of the journal's log, so a new variant goes
/// at the end.
#[derive(Serialize, Deserialize)]
pub enum Record {
    /// Only format 1 wrote this and the next; see [`Record::entries`].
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
    /// Only formats 1 and 2 wrote this. It is on leg 0.
    Position(PositionRow),
    /// Only formats 1 to 4 wrote this: the account and strategy of all that are in force.
    OldHalts(Vec<(Option<Name>, Option<Name>)>),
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
    /// The orders and events of one turn.
    Entries(Bytes),
    /// Only formats 3 to 5 wrote this: a position, and its leg.
    LegPosition(PositionRow, u8),
    /// How far an account's fills have been read, as JSON. A cluster keeps its own notes under names in brackets, which
    /// no account can have.
    Checkpoint {
        account: Name,
        body: String,
    },
    /// The time on the gateway's clock, and the strategies that are connected then.
    Alive {
        at: Time,
        strategies: Vec<Name>,
    },
    /// The account, strategy and market of all that are in force.
    Halts(Vec<[Option<Name>; 3]>),
    Holding(HoldingRow),
    Trade(TradeRow),
}

/// So many of each account's latest trades are kept. Changing it takes a migration.
pub const KEPT_TRADES: u64 = 10_000;

/// The checkpoint in which the engine keeps what the journal lacks.
pub const GAPS: Name = Name::new_static("(gaps)");
/// The checkpoint that only a backup has, until a gateway has started on it.
pub const BACKUP: Name = Name::new_static("(backup)");
/// The checkpoint that holds the [`Catalog`](super::Catalog).
pub const BOOKS: Name = Name::new_static("(books)");
/// The checkpoint in which a leader that hands over leaves what it has spent.
pub const LEDGERS: Name = Name::new_static("(ledgers)");

#[derive(Serialize, Deserialize)]
pub struct OrderRow {
    pub key: u64,
    pub strategy: Name,
    pub account: Name,
    pub client_order_id: Name,
    pub done: Option<Time>,
    /// The order as JSON.
    pub body: String,
}

#[derive(Serialize, Deserialize)]
pub struct SpendRow {
    pub budget: Name,
    /// The end of the second in which the units left.
    pub at: Time,
    pub units: u32,
}

#[derive(Serialize, Deserialize)]
pub struct HoldRow {
    pub budget: Name,
    pub until: Time,
    #[serde(with = "stored")]
    pub kind: HoldKind,
}

#[derive(Serialize, Deserialize)]
pub struct StrategyRow {
    pub name: Name,
    pub uid: u32,
    pub cancel_on_disconnect: bool,
}

#[derive(Serialize, Deserialize)]
pub struct PositionRow {
    pub strategy: Name,
    pub account: Name,
    pub market: Name,
    /// A decimal.
    pub qty: String,
}

/// One owner's position on one leg.
#[derive(Serialize, Deserialize)]
pub struct HoldingRow {
    pub position: PositionRow,
    /// 0, or 1 and 2 in hedge mode.
    pub position_index: u8,
    /// A decimal, if it is known.
    pub entry_price: Option<String>,
}

/// One owner's part of a fill, in a market that has positions.
#[derive(Serialize, Deserialize)]
pub struct TradeRow {
    pub account: Name,
    /// It counts the account's trades.
    pub number: u64,
    pub strategy: Name,
    pub market: Name,
    pub position_index: u8,
    /// Both are decimals.
    pub change: String,
    pub price: Option<String>,
    /// By the venue's clock.
    pub time_ms: u64,
    /// Its order was only to close.
    pub is_close: bool,
    pub venue_order_id: Name,
    pub fill_id: Name,
}

/// An order that is not done.
pub struct LiveOrder {
    pub key: u64,
    pub strategy: Name,
    pub account: Name,
    pub client_order_id: Name,
    pub body: Vec<u8>,
}

/// The state that an earlier run left.
#[derive(Default)]
pub struct Saved {
    pub orders: Vec<LiveOrder>,
    /// Oldest first.
    pub spends: Vec<SpendRow>,
    pub holds: Vec<HoldRow>,
    /// The owners of `orders` and `positions`.
    pub strategies: Vec<StrategyRow>,
    pub positions: Vec<HoldingRow>,
    /// Oldest first.
    pub trades: Vec<TradeRow>,
    pub halts: Vec<Scope>,
    /// By account.
    pub memos: Vec<(Name, String)>,
    pub checkpoints: Vec<(Name, String)>,
    /// As it is from this start on. [`Filing`](ordergate_journal::Filing) sets it.
    pub catalog: Catalog,
    pub last_seq: u64,
    pub last_id: u64,
    /// The highest request id that is known to have been handed out. After a crash `last_id` is far above it.
    pub recorded_id: u64,
    /// The state folder comes from another host, where its gateway may still be running.
    pub copied: bool,
    /// In a cluster: for how long the venues may still count the sockets of the node that led before.
    pub predecessor: Option<Duration>,
    pub past: Past,
    /// When the last record was made.
    pub recorded_at: Option<Time>,
    /// The same time, if the run that made that record did not stop in good order.
    pub crashed_at: Option<Time>,
    /// Why this start takes the journal to be missing or older.
    pub loss: Option<String>,
}

impl Saved {
    /// The body of the [`Record::Checkpoint`] with this name, unless it has been emptied.
    pub fn checkpoint(&self, name: &str) -> Option<&str> {
        self.checkpoints.iter().find(|(own, body)| own == name && !body.is_empty()).map(|(_, body)| body.as_str())
    }

    /// Whether anything is filed under this account's name.
    pub fn has_rows_of(&self, account: &str) -> bool {
        let mut keys = self.spends.iter().map(|row| &row.budget).chain(self.holds.iter().map(|row| &row.budget));
        self.checkpoints.iter().chain(&self.memos).any(|(name, _)| name == account)
            || self.orders.iter().any(|row| row.account == account)
            || self.positions.iter().any(|row| row.position.account == account)
            || keys.any(|key| split_key(key).is_some_and(|(_, name, _)| name == account))
    }

    /// The strategies that have orders or positions filed under this name.
    pub fn owners_in(&self, account: &str) -> BTreeSet<Name> {
        let of_orders = self.orders.iter().map(|row| (&row.account, &row.strategy));
        let of_positions = self.positions.iter().map(|row| (&row.position.account, &row.position.strategy));
        of_orders.chain(of_positions).filter(|(own, _)| *own == account).map(|(_, owner)| owner.clone()).collect()
    }

    /// What a gateway that only visits the state folder has to respect. It takes no order or position for its own.
    pub fn for_guest(self) -> Saved {
        let checkpoints = self.checkpoints.into_iter().filter(|(name, _)| *name == GAPS).collect();
        Saved {
            orders: Vec::new(),
            strategies: Vec::new(),
            positions: Vec::new(),
            trades: Vec::new(),
            checkpoints,
            copied: false,
            ..self
        }
    }
}

/// What a start knows of earlier runs.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Past {
    #[default]
    FirstRun,
    Known,
    /// The journal could not be read, so any budget may have been spent.
    Lost,
}

/// Which of a strategy's events the journal has.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Span {
    /// The `seq` of the latest event.
    pub last: u64,
    /// Events up to this `seq` are gone.
    pub pruned: u64,
    /// The journal knows nothing of the strategy. If it ever had events, none was later than this `seq`.
    pub forgotten: u64,
}

/// The journal's answers about orders and events that the engine no longer holds.
pub trait History {
    /// The body of the order with this strategy, account and client order id. It is only asked for orders that the
    /// engine does not hold.
    fn order(&self, names: [&str; 3]) -> Result<Option<Vec<u8>>, String>;
    /// Which of the strategy's events there are.
    fn span(&self, strategy: &str) -> Result<Span, String>;
    /// Up to `most` of the strategy's events after `seq`.
    fn events(&self, strategy: &str, seq: u64, most: usize) -> Result<Vec<(u64, Bytes)>, String>;
    /// The `seq` after which the strategy's events take up about this many bytes. `None` if all of them take less.
    fn tail(&self, strategy: &str, bytes: u64) -> Result<Option<u64>, String>;
}

impl Record {
    /// The orders and events that it holds, if it is of such a kind.
    pub fn entries(&self) -> Option<Bytes> {
        let mut chunk = Vec::new();
        match self {
            Record::Entries(chunk) => return Some(chunk.clone()),
            Record::Order(OrderRow { key, strategy, account, client_order_id, done, body }) => {
                let names = [strategy, account, client_order_id].map(|name| name.as_bytes());
                OrderEntry { key: *key, done: *done, names, body: body.as_bytes() }.write(&mut chunk);
            }
            Record::Event { seq, strategy, at, line } => {
                EventEntry { seq: *seq, at: *at, strategy: strategy.as_bytes(), body: line }.write(&mut chunk);
            }
            _ => return None,
        }
        Some(chunk.into())
    }

    /// About how much memory it takes.
    pub fn size(&self) -> usize {
        size_of::<Record>() + if let Record::Entries(chunk) = self { chunk.len() } else { 0 }
    }

    pub fn halts(halts: &[Scope]) -> Record {
        Record::Halts(
            halts.iter().map(|halt| [halt.account.clone(), halt.strategy.clone(), halt.market.clone()]).collect(),
        )
    }
}

/// Splits the key of an account's own budget (`account/NAME/...`) or of a socket that it abandoned (`ghost/NAME/...`)
/// into its kind, the account and the rest. `None` for a budget that accounts share.
pub fn split_key(key: &str) -> Option<(&str, &str, &str)> {
    let (kind, rest) = key.split_once('/')?;
    let (account, rest) = rest.split_once('/')?;
    matches!(kind, "account" | "ghost").then_some((kind, account, rest))
}
