//! What `recovery` is told, and what it returns.

use ordergate_base::time::Time;
use ordergate_protocol::Balance;
use ordergate_venue::wire::WireId;
use ordergate_venue::{Execution, Found, LinkId, Mark, MarketId, Position, Profile, Query, Report};

use super::listings::Listing;
use crate::links::Links;
use crate::orders::{OrderKey, Orders};
use crate::positions::Positions;

/// How the run begins.
pub struct Start {
    /// Nothing is asked before this.
    pub not_before: Time,
    /// The last run had heard or read every fill up to this time.
    pub read_until: Time,
    pub crashed_at: Option<Time>,
    pub is_guest: bool,
}

/// Something has happened that may call for a read.
pub enum Cue {
    /// A link that reports orders has ended.
    ReportsLost {
        link: LinkId,
        last_heard: Time,
    },
    ReportsBack(LinkId),
    /// The venue has replayed what the link missed, or some of it.
    Replayed {
        link: LinkId,
        complete: bool,
    },
    /// The market's open orders are to be listed by this time.
    ListBy(MarketId, Time),
    /// Likewise at once, even if listings have been failing.
    ListNow(MarketId),
    /// A listing of the market has been applied.
    Listed(MarketId),
    /// All that the market has missed has been applied.
    Synced(MarketId),
    Swept(MarketId),
    /// Its position may have moved just now, so it is compared once the venue can show that.
    PositionMoved(MarketId),
    /// Its position is compared with the venue's at once.
    ComparePosition(MarketId),
    /// Our copy of its trading rules may be out of date.
    RulesInDoubt(MarketId),
    /// An admin wants its rules and its open orders read again.
    Refresh(MarketId),
    /// A market has been added to the end of the list, and starts with this wildcard's state.
    MarketAdded {
        wildcard: MarketId,
    },
    /// One of the venue's own tasks, such as a login, is needed now.
    TaskDue(usize),
    /// A task that has failed may succeed under new settings.
    RetryTasks,
    KeyChanged,
}

/// What the plan depends on.
pub struct View<'a> {
    pub now: Time,
    pub profile: &'a Profile,
    pub authorised: bool,
    pub links: &'a Links,
    pub orders: &'a Orders,
    pub positions: &'a Positions,
    /// By market: whether it may trade, or still has orders.
    pub used: &'a [bool],
    pub demand: Demand,
}

/// What strategies want read now.
#[derive(Default)]
pub struct Demand {
    pub position_scopes: Vec<usize>,
    pub balances: bool,
    pub marks: Vec<MarketId>,
}

impl View<'_> {
    /// Whether an order works or a position is held in the market.
    pub(super) fn is_at_stake(&self, market: MarketId) -> bool {
        self.orders.of_market(market).working > 0 || self.positions.is_held(market)
    }
}

/// The venue's answer to one of the calls.
pub struct Answer {
    pub id: WireId,
    pub query: Query,
    pub found: Result<Found, String>,
    /// The venue refused the key or the account.
    pub denied: bool,
}

/// What an answer means, in the order in which it is to be applied.
pub enum Finding {
    Reports(Vec<Report>),
    Listing(Listing),
    /// All that these markets have missed has been applied before this.
    Synced(Vec<MarketId>),
    Fills(Vec<Execution>),
    /// Fills whose order no lookup has found.
    UnexplainedFills(Vec<Execution>),
    /// The scope's fills are complete from `since` up to `until`.
    FillsRead {
        scope: usize,
        since: Time,
        until: Time,
    },
    /// The caller passes its verdict to [`Recovery::on_compared`](super::Recovery::on_compared).
    Positions {
        scope: usize,
        asked: Time,
        rows: Vec<Position>,
    },
    /// `found` is `None` if the lookup failed.
    Lookup {
        key: OrderKey,
        decisive: bool,
        found: Option<Option<Box<Report>>>,
    },
    Balances {
        asked: Time,
        rows: Vec<Balance>,
    },
    Marks(Vec<(MarketId, Mark)>),
    Rules,
    /// `what` names the call for people.
    Failure {
        query: Query,
        what: String,
        why: String,
    },
}
