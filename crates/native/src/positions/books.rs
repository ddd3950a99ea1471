//! A copy of the engine's books for one account: who holds what, and whose position each fill has changed.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::rc::Rc;

use ordergate_engine::RelayedTrade;
use ordergate_protocol::{Decimal, Name, PositionStatus, Side, UNOWNED};
use ordergate_records::KEPT_TRADES;

use crate::bots::Caller;
use crate::dialect::AccountData;

/// A market's one position, or in hedge mode one of its two.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Leg {
    pub market: Name,
    /// In hedge mode, [`Leg::LONG`] or [`Leg::SHORT`].
    pub index: Option<u8>,
}

impl Leg {
    pub const LONG: u8 = 1;
    pub const SHORT: u8 = 2;
}

#[derive(Clone, Copy, Default)]
pub struct Holding {
    /// Short is negative.
    pub qty: Decimal,
    pub entry_price: Option<Decimal>,
}

impl Holding {
    /// `None` if it is flat.
    pub fn closing_side(self) -> Option<Side> {
        (!self.qty.is_zero()).then_some(if self.qty > Decimal::ZERO { Side::Sell } else { Side::Buy })
    }

    /// What it is worth at a price. Short is negative.
    pub fn value_at(self, price: Decimal, is_inverse: bool) -> Option<Decimal> {
        if is_inverse { self.qty.checked_div(price) } else { self.qty.checked_mul(price) }
    }

    /// The profit that it has made between two prices.
    pub fn profit(self, entry_price: Decimal, mark_price: Decimal, is_inverse: bool) -> Option<Decimal> {
        let cost = self.value_at(entry_price, is_inverse)?;
        let worth = self.value_at(mark_price, is_inverse)?;
        let gain = worth.checked_sub(cost)?;
        // An inverse contract is worth fewer coins as the price rises.
        Some(if is_inverse { -gain } else { gain })
    }

    /// Both as one. Where they offset each other, the larger one's entry price stays.
    fn joined(self, other: Holding, is_inverse: bool) -> Holding {
        let qty = self.qty.saturating_add(other.qty);
        let mean_price = || {
            let own_cost = self.value_at(self.entry_price?, is_inverse)?;
            let other_cost = other.value_at(other.entry_price?, is_inverse)?;
            let cost = own_cost.checked_add(other_cost)?;
            if is_inverse { qty.checked_div(cost) } else { cost.checked_div(qty) }
        };
        let larger = if self.qty.abs() >= other.qty.abs() { self } else { other };
        let is_same_side = self.closing_side() == other.closing_side();
        Holding { qty, entry_price: if is_same_side { mean_price() } else { larger.entry_price } }
    }
}

/// How much of a fill, or of an order's fills, has gone to a bot's share and how much to other strategies.
#[derive(Clone, Copy, Default)]
pub(crate) struct Split {
    pub own: Decimal,
    pub others: Decimal,
}

/// What one fill has added to one owner's position, or taken from it.
struct Part {
    owner: Name,
    fill_id: Name,
    qty: Decimal,
}

pub struct Books {
    dialect: Rc<dyn AccountData>,
    /// An owner stays when it is flat again.
    holders: BTreeMap<Leg, BTreeMap<Name, Holding>>,
    /// Oldest first.
    trades: VecDeque<RelayedTrade>,
    /// The same trades, by their order's id.
    parts: HashMap<Name, VecDeque<Part>>,
}

/// A bot's share is its own position, with what nobody owns in a market that it may use.
fn is_in_share_of(bot: &Caller, owner: &Name, market: &Name) -> bool {
    *owner == bot.name || (*owner == UNOWNED && bot.may_use(market))
}

impl Books {
    pub(crate) fn new(dialect: Rc<dyn AccountData>) -> Books {
        Books { dialect, holders: BTreeMap::new(), trades: VecDeque::new(), parts: HashMap::new() }
    }

    /// Replaces all that it holds.
    pub(crate) fn on_opened(&mut self, holdings: Vec<PositionStatus>, trades: Vec<RelayedTrade>) {
        *self = Books::new(self.dialect.clone());
        for holding in holdings {
            self.on_holding(holding);
        }
        for trade in trades {
            self.on_trade(trade);
        }
    }

    pub(crate) fn on_holding(&mut self, status: PositionStatus) -> Leg {
        let leg = Leg { market: status.market, index: status.position_index };
        let holding = Holding { qty: status.qty, entry_price: status.entry_price };
        self.holders.entry(leg.clone()).or_default().insert(status.strategy, holding);
        leg
    }

    pub(crate) fn on_trade(&mut self, trade: RelayedTrade) {
        let leg = Leg { market: trade.market.clone(), index: trade.position_index };
        self.holders.entry(leg).or_default().entry(trade.owner.clone()).or_default();
        let part = Part { owner: trade.owner.clone(), fill_id: trade.fill_id.clone(), qty: trade.change.abs() };
        self.parts.entry(trade.venue_id.clone()).or_default().push_back(part);
        self.trades.push_back(trade);
        if self.trades.len() as u64 > KEPT_TRADES
            && let Some(oldest) = self.trades.pop_front()
            && let Some(parts) = self.parts.get_mut(&oldest.venue_id)
        {
            parts.pop_front();
            if parts.is_empty() {
                self.parts.remove(&oldest.venue_id);
            }
        }
    }

    fn holders(&self, leg: &Leg) -> impl Iterator<Item = (&Name, &Holding)> {
        self.holders.get(leg).into_iter().flatten()
    }

    pub(crate) fn holding(&self, owner: &Name, leg: &Leg) -> Holding {
        self.holders.get(leg).and_then(|holders| holders.get(owner)).copied().unwrap_or_default()
    }

    pub(crate) fn is_held(&self, leg: &Leg) -> bool {
        self.holders(leg).any(|(_, holding)| !holding.qty.is_zero())
    }

    /// The legs on which somebody has a position, each with those who have.
    pub(crate) fn held(&self) -> impl Iterator<Item = (&Leg, &Name)> {
        let all = self.holders.iter().flat_map(|(leg, holders)| holders.iter().map(move |holder| (leg, holder)));
        all.filter(|(_, (_, holding))| !holding.qty.is_zero()).map(|(leg, (owner, _))| (leg, owner))
    }

    /// The legs on which the bot's share is not flat.
    pub fn legs_of<'a>(&'a self, bot: &'a Caller) -> impl Iterator<Item = &'a Leg> {
        self.holders.keys().filter(|leg| !self.share(bot, leg).qty.is_zero())
    }

    pub(crate) fn total(&self, leg: &Leg) -> Decimal {
        self.holders(leg).fold(Decimal::ZERO, |total, (_, holding)| total.saturating_add(holding.qty))
    }

    pub fn share(&self, bot: &Caller, leg: &Leg) -> Holding {
        let is_inverse = self.dialect.is_inverse(&leg.market);
        let own = self.holders(leg).filter(|(owner, _)| is_in_share_of(bot, owner, &leg.market));
        own.fold(Holding::default(), |share, (_, holding)| share.joined(*holding, is_inverse))
    }

    /// Whether the account's position on the leg has only ever been the bot's share.
    pub fn is_alone(&self, bot: &Caller, leg: &Leg) -> bool {
        bot.may_use(&leg.market) && self.holders(leg).all(|(owner, _)| is_in_share_of(bot, owner, &leg.market))
    }

    /// The bot's share of the account's position of this size, as both were at that time. `None` if the books know of
    /// none.
    pub(crate) fn fraction_at(&self, bot: &Caller, market: &Name, size: Decimal, time_ms: u64) -> Option<Decimal> {
        let as_it_was = |index| {
            let leg = Leg { market: market.clone(), index };
            let mut share = self.share(bot, &leg).qty;
            let mut total = self.total(&leg);
            let is_later = |trade: &&RelayedTrade| trade.time_ms > time_ms && trade.position_index == index;
            for trade in self.trades.iter().filter(is_later).filter(|trade| trade.market == *market) {
                total -= trade.change;
                if is_in_share_of(bot, &trade.owner, market) {
                    share -= trade.change;
                }
            }
            (share, total)
        };
        let legs =
            [None, Some(Leg::LONG), Some(Leg::SHORT)].map(as_it_was).into_iter().filter(|(_, total)| !total.is_zero());
        // A payment does not name its leg, so the one that is nearest in size is taken.
        let (share, total) = legs.min_by_key(|(_, total)| (total.abs() - size).abs())?;
        share.checked_div(total)
    }

    /// What has been booked of an order's fills, or of one of them.
    pub(crate) fn booked(&self, venue_id: &str, fill_id: Option<&str>) -> Decimal {
        self.parts_of(venue_id, fill_id).map(|part| part.qty).sum()
    }

    pub(crate) fn split(&self, bot: &Caller, market: &Name, venue_id: &str, fill_id: Option<&str>) -> Split {
        let mut split = Split::default();
        for part in self.parts_of(venue_id, fill_id) {
            if is_in_share_of(bot, &part.owner, market) {
                split.own += part.qty;
            } else {
                split.others += part.qty;
            }
        }
        split
    }

    fn parts_of(&self, venue_id: &str, fill_id: Option<&str>) -> impl Iterator<Item = &Part> {
        self.parts.get(venue_id).into_iter().flatten().filter(move |part| fill_id.is_none_or(|id| part.fill_id == id))
    }

    /// The trades that have changed the bot's share, in no order.
    pub fn trades_of<'a>(&'a self, bot: &'a Caller) -> impl Iterator<Item = &'a RelayedTrade> {
        self.trades.iter().filter(|trade| is_in_share_of(bot, &trade.owner, &trade.market))
    }
}
