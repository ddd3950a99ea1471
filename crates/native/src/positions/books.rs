//! A copy of the engine's books for one account: who holds what, and whose position each fill has changed.

use std::collections::{BTreeMap, HashMap, VecDeque};

use ordergate_base::json::object::Object;
use ordergate_engine::RelayedTrade;
use ordergate_protocol::{Decimal, Name, PositionStatus, Side, UNOWNED};
use ordergate_records::KEPT_TRADES;

use crate::bots::Bot;
use crate::market::Category;

/// A market's one position, or in hedge mode one of its two.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Leg {
    pub market: Name,
    pub index: Option<u8>,
}

impl Leg {
    pub fn of_row(category: Category, row: &Object<'_>) -> Leg {
        Leg { market: category.market(&row.text("symbol")), index: row.whole("positionIdx").filter(|index| *index > 0) }
    }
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

    fn joined(self, other: Holding, is_inverse: bool) -> Holding {
        let qty = self.qty.saturating_add(other.qty);
        let mean = || {
            let own_price = self.entry_price?;
            let other_price = other.entry_price?;
            if is_inverse {
                qty.checked_div(self.qty.checked_div(own_price)?.checked_add(other.qty.checked_div(other_price)?)?)
            } else {
                self.qty.checked_mul(own_price)?.checked_add(other.qty.checked_mul(other_price)?)?.checked_div(qty)
            }
        };
        let larger = if self.qty.abs() >= other.qty.abs() { self } else { other };
        let is_same_side = self.closing_side() == other.closing_side();
        Holding { qty, entry_price: if is_same_side { mean() } else { larger.entry_price } }
    }
}

/// How much of a fill, or of an order's fills, has gone to a bot's share and how much to other strategies.
#[derive(Clone, Copy, Default)]
pub struct Split {
    pub own: Decimal,
    pub others: Decimal,
}

struct Part {
    owner: Name,
    fill_id: Name,
    qty: Decimal,
}

#[derive(Default)]
pub struct Books {
    /// An owner stays when it is flat again.
    holders: BTreeMap<Leg, BTreeMap<Name, Holding>>,
    /// Oldest first.
    trades: VecDeque<RelayedTrade>,
    /// The same trades, by their order's id.
    parts: HashMap<Name, VecDeque<Part>>,
}

/// A bot's share is its own position, with what nobody owns in a market that it may use.
fn is_shared_with(bot: &Bot, owner: &Name, market: &Name) -> bool {
    *owner == bot.name || (*owner == UNOWNED && bot.may_use(market))
}

impl Books {
    pub fn new(holdings: Vec<PositionStatus>, trades: Vec<RelayedTrade>) -> Books {
        let mut books = Books::default();
        holdings.into_iter().for_each(|holding| _ = books.on_holding(holding));
        trades.into_iter().for_each(|trade| books.on_trade(trade));
        books
    }

    pub fn on_holding(&mut self, status: PositionStatus) -> Leg {
        let leg = Leg { market: status.market, index: status.position_index };
        let holding = Holding { qty: status.qty, entry_price: status.entry_price };
        self.holders.entry(leg.clone()).or_default().insert(status.strategy, holding);
        leg
    }

    pub fn on_trade(&mut self, trade: RelayedTrade) {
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

    pub fn holding(&self, owner: &Name, leg: &Leg) -> Holding {
        self.holders.get(leg).and_then(|holders| holders.get(owner)).copied().unwrap_or_default()
    }

    pub fn is_held(&self, leg: &Leg) -> bool {
        self.holders(leg).any(|(_, holding)| !holding.qty.is_zero())
    }

    /// The legs on which somebody has a position, each with those who have.
    pub fn held(&self) -> impl Iterator<Item = (&Leg, &Name)> {
        let all = self.holders.iter().flat_map(|(leg, holders)| holders.iter().map(move |holder| (leg, holder)));
        all.filter(|(_, (_, holding))| !holding.qty.is_zero()).map(|(leg, (owner, _))| (leg, owner))
    }

    /// The legs on which the bot's share is not flat.
    pub fn legs_of<'a>(&'a self, bot: &'a Bot) -> impl Iterator<Item = &'a Leg> {
        self.holders.keys().filter(|leg| !self.share(bot, leg).qty.is_zero())
    }

    pub fn total(&self, leg: &Leg) -> Decimal {
        self.holders(leg).fold(Decimal::ZERO, |total, (_, holding)| total.saturating_add(holding.qty))
    }

    pub fn share(&self, bot: &Bot, leg: &Leg) -> Holding {
        let is_inverse = Category::Inverse.symbol_of(&leg.market).is_some();
        let own = self.holders(leg).filter(|(owner, _)| is_shared_with(bot, owner, &leg.market));
        own.fold(Holding::default(), |share, (_, holding)| share.joined(*holding, is_inverse))
    }

    /// Whether the account's position on the leg has only ever been the bot's share.
    pub fn is_alone(&self, bot: &Bot, leg: &Leg) -> bool {
        bot.may_use(&leg.market) && self.holders(leg).all(|(owner, _)| is_shared_with(bot, owner, &leg.market))
    }

    /// The bot's share of the account's position of this size, as both were at that time. `None` if the books know of none.
    pub fn fraction_at(&self, bot: &Bot, market: &Name, size: Decimal, time_ms: u64) -> Option<Decimal> {
        let as_it_was = |index| {
            let leg = Leg { market: market.clone(), index };
            let mut share = self.share(bot, &leg).qty;
            let mut total = self.total(&leg);
            let is_later = |trade: &&RelayedTrade| trade.time_ms > time_ms && trade.position_index == index;
            for trade in self.trades.iter().filter(is_later).filter(|trade| trade.market == *market) {
                total -= trade.change;
                if is_shared_with(bot, &trade.owner, market) {
                    share -= trade.change;
                }
            }
            (share, total)
        };
        let legs = [None, Some(1), Some(2)].map(as_it_was).into_iter().filter(|(_, total)| !total.is_zero());
        let (share, total) = legs.min_by_key(|(_, total)| (total.abs() - size).abs())?;
        share.checked_div(total)
    }

    /// What has been booked of an order's fills, or of one of them.
    pub fn booked(&self, venue_id: &str, fill_id: Option<&str>) -> Decimal {
        self.parts_of(venue_id, fill_id).map(|part| part.qty).sum()
    }

    pub fn split(&self, bot: &Bot, market: &Name, venue_id: &str, fill_id: Option<&str>) -> Split {
        let mut split = Split::default();
        for part in self.parts_of(venue_id, fill_id) {
            *(if is_shared_with(bot, &part.owner, market) { &mut split.own } else { &mut split.others }) += part.qty;
        }
        split
    }

    fn parts_of(&self, venue_id: &str, fill_id: Option<&str>) -> impl Iterator<Item = &Part> {
        self.parts.get(venue_id).into_iter().flatten().filter(move |part| fill_id.is_none_or(|id| part.fill_id == id))
    }

    /// The trades that have changed the bot's share, in no order.
    pub fn trades_of<'a>(&'a self, bot: &'a Bot) -> impl Iterator<Item = &'a RelayedTrade> {
        self.trades.iter().filter(|trade| is_shared_with(bot, &trade.owner, &trade.market))
    }
}
