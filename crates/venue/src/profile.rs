//! A venue's limits and connections, as data.

use std::collections::BTreeSet;
use std::time::Duration;

use ordergate_protocol::{Decimal, Name};
use smallvec::SmallVec;

use super::{Limit, Settings, Verb};

/// Indexes into the lists of a [`Profile`].
pub type BudgetId = usize;
pub type LinkId = usize;
pub type MarketId = usize;
pub type CapId = usize;

/// The lists keep their order for the life of an account, and grow only with its markets. Their entries may change, with
/// [`Signal::ProfileChanged`](super::Signal::ProfileChanged).
#[derive(Clone, Debug)]
pub struct Profile {
    pub tier: Name,
    pub budgets: Vec<BudgetSpec>,
    /// Open-order caps.
    pub caps: Vec<CapSpec>,
    /// How many connections of each kind the gateway may hold at once.
    pub slots: Vec<u32>,
    /// How many accounts fit under the venue's limit of connections for one host, with all their slots taken.
    pub max_accounts: usize,
    /// A link is dialled only while a market or a subscription needs it.
    pub links: Vec<LinkSpec>,
    pub markets: Vec<MarketSpec>,
    pub tasks: Vec<TaskSpec>,
    /// How many separate listings together cover the account's open orders, fills and positions.
    pub scopes: usize,
    pub amend: AmendStyle,
    /// Whether an order can be amended once part of it has filled.
    pub amend_after_fill: bool,
    /// Whether an order with a trigger can be amended.
    pub amend_conditional: bool,
    /// An order that would trade with another of the account's is refused, and cannot have that one cancelled instead.
    pub taker_gives_way: bool,
    /// Whether one request reads the trading rules of all markets.
    pub rules_together: bool,
    /// Markets that are too many to be read one by one at a start, and that one request lists instead.
    pub rule_lists: Vec<Vec<MarketId>>,
    /// No stream has the mark prices, so they are read by [`Query::Marks`](super::Query::Marks).
    pub polls_marks: bool,
    /// The account has the venue cancel its orders if the gateway goes silent.
    pub has_dead_man: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct BudgetSpec {
    pub name: Name,
    pub limit: u32,
    pub window: Duration,
    pub counter: Counter,
    pub shared_by: SharedBy,
    /// Long enough that spending it at once would leave a gap worth avoiding.
    pub smooth: bool,
    /// Outside use that shows in this other budget may be spent from this one too.
    pub outside_from: Option<BudgetId>,
}

/// Who spends from a budget.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SharedBy {
    Account,
    /// The venue's accounts that come from one IP address.
    Address,
    /// All of the venue's accounts, which are taken to be a master and its sub-accounts.
    Family,
}

/// How the venue counts a budget.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counter {
    /// Requests in the last window.
    Rolling,
    /// Possibly in windows that reset at a moment we are not told. Obeyed as `Rolling`, which covers them.
    Resetting,
    /// `previous × (1 − f) + current`, in windows of the venue's own clock. Obeyed for every alignment.
    Weighted,
}

impl BudgetSpec {
    pub fn new(name: &str, limit: u32, window: Duration) -> BudgetSpec {
        let counter = Counter::Rolling;
        let shared_by = SharedBy::Account;
        BudgetSpec { name: name.into(), limit, window, counter, shared_by, smooth: false, outside_from: None }
    }
}

#[derive(Clone, Debug)]
pub struct CapSpec {
    pub name: Name,
    pub limit: u32,
}

#[derive(Clone, Debug)]
pub struct LinkSpec {
    pub name: Name,
    /// An index into [`Profile::slots`].
    pub slot: usize,
    pub dial: Cost,
    /// Ping on a timer. Otherwise traffic in both directions stands in for pings, which cost budget.
    pub always_ping: bool,
    /// After a reconnect the venue says, by [`Signal::Replayed`](super::Signal::Replayed), whether it made up the gap.
    pub replays: bool,
    /// The venue reads it for itself, so it stays up without a subscriber.
    pub standing: bool,
}

#[derive(Clone, Debug)]
pub struct MarketSpec {
    pub name: Name,
    /// Markets of one group draw on the same budgets, and can share a batch.
    pub group: usize,
    /// An order's quantity is its value, as in an inverse contract.
    pub inverse: bool,
    /// Which of the [`Profile::scopes`] lists its orders, fills and positions.
    pub scope: usize,
    /// The venue keeps a position in it. In a spot market it keeps only balances.
    pub has_position: bool,
    /// The fields of `place` that it takes, of those that not every market does.
    pub options: &'static [&'static str],
    /// The link that tells what happens to orders.
    pub reports: LinkId,
    /// The caps that a plain order counts against, and those for a conditional one.
    pub caps: [SmallVec<[CapId; 2]>; 2],
    /// For place, amend and cancel, best first. The first way that is up is used, by whichever of its routes has room.
    /// Strategies take turns on the first budget of the first route.
    pub routes: [Vec<Route>; 3],
}

impl MarketSpec {
    /// It is no market, and takes no orders. It has a scope and a link, so that the markets under it are watched.
    pub fn is_wildcard(&self) -> bool {
        super::wildcard::is_wildcard(&self.name)
    }

    pub fn takes(&self, option: &str) -> bool {
        self.options.contains(&option)
    }

    pub fn routes(&self, verb: Verb) -> &[Route] {
        &self.routes[verb as usize]
    }
}

#[derive(Clone, Debug)]
pub struct Route {
    pub via: Via,
    /// Charged for each request.
    pub cost: Cost,
    /// Charged for each order in it.
    pub item_cost: Cost,
    /// The most orders in one request. Above 1 it is a batch endpoint.
    pub batch: usize,
    /// Whether it takes conditional orders.
    pub conditional: bool,
    /// It takes trailing stops, which no other route does, and nothing else.
    pub trailing: bool,
}

impl Route {
    pub fn budgets(&self) -> impl Iterator<Item = BudgetId> {
        self.cost.iter().chain(&self.item_cost).copied()
    }

    pub fn single(via: Via, cost: &[BudgetId]) -> Route {
        Route { via, cost: cost.into(), item_cost: Cost::new(), batch: 1, conditional: true, trailing: false }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    Link(LinkId),
    Rest,
}

/// One unit from each of these budgets.
pub type Cost = SmallVec<[BudgetId; 3]>;

/// A REST call that the venue needs for its own upkeep: a token, the time.
#[derive(Clone, Debug)]
pub struct TaskSpec {
    pub name: &'static str,
    /// It can be sent only while [`Venue::authorised`](super::Venue::authorised).
    pub signed: bool,
    pub start: Start,
}

/// When a task is first done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// At once, and no order is placed until it has succeeded.
    BeforeTrading,
    AtOnce,
    /// When the venue asks for it.
    OnDemand,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AmendStyle {
    /// The order keeps its id, and the size sent is its new total.
    InPlace,
    /// A new order with a new id takes its place and needs a slot of its own. The size sent is what is to rest.
    Replace,
}

impl AmendStyle {
    /// For an order whose total size is to be `qty`.
    pub fn size_to_send(self, qty: Decimal, filled: Decimal) -> Decimal {
        if self == AmendStyle::InPlace || filled.is_zero() { qty } else { (qty - filled).normalize() }
    }
}

/// Applies the config's overrides and notices those that nothing asked for.
pub struct Overrides<'a> {
    settings: &'a Settings,
    known: BTreeSet<Name>,
    error: Option<String>,
}

impl<'a> Overrides<'a> {
    pub fn new(settings: &'a Settings) -> Overrides<'a> {
        Overrides { settings, known: BTreeSet::new(), error: None }
    }

    fn get(&mut self, name: &str) -> Option<Limit> {
        self.known.insert(name.into());
        self.settings.limits.get(name).copied()
    }

    pub fn budget(&mut self, name: &str, limit: u32, window: Duration) -> BudgetSpec {
        match self.get(name) {
            Some(set) => BudgetSpec::new(name, set.limit, set.window.unwrap_or(window)),
            None => BudgetSpec::new(name, limit, window),
        }
    }

    pub fn count(&mut self, name: &str, default: u32) -> u32 {
        let set = self.get(name);
        if set.is_some_and(|set| set.window.is_some()) {
            self.error = Some(format!("limits.{name}: this is a count and has no window"));
        }
        set.map_or(default, |set| set.limit)
    }

    pub fn finish(self) -> Result<(), String> {
        if let Some(unknown) = self.settings.limits.keys().find(|name| !self.known.contains(*name)) {
            let known: Vec<_> = self.known.iter().map(Name::as_str).take(12).collect();
            return Err(format!(
                "limits.{unknown}: unknown limit; `ordergate check` lists all, among them {}",
                known.join(", ")
            ));
        }
        self.error.map_or(Ok(()), Err)
    }
}
