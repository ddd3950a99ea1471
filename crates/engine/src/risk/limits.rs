//! One table of risk limits, held against one place or amend.

use ordergate_base::text::listed;
use ordergate_protocol::{Decimal, Name, OrderType, Side, TriggerDirection};
use ordergate_venue::wildcard::{covers, is_wildcard};
use ordergate_venue::{Collar, Leg, MarketId, Placement};

use super::exposure::{Totals, value_of};
use super::stakes::{Stake, Stakes};
use crate::orders::{Footprint, Terms, plus};
use crate::positions::{Contract, DOLLAR, along};
use crate::settings::{RiskLimits, Sizes};

/// The decimal places kept of a price that is worked out from an order's value.
const IMPLIED_PRICE_PLACES: u32 = 18;

/// A place or an amend, on the terms that would be sent.
pub struct Proposal<'a> {
    pub strategy: &'a Name,
    pub market: MarketId,
    pub inverse: bool,
    pub is_spot: bool,
    pub place: &'a Placement,
    /// It is a stop that says so, or that can only reduce its owner's position.
    pub protective: bool,
    pub terms: Terms,
    /// What the order counts for in the totals already, if it is queued or is being amended.
    pub old: Footprint,
    /// The best bid and ask, while the book is live.
    pub touch: Option<(Decimal, Decimal)>,
    /// It has waited in the queue, and is about to be sent.
    pub leaving: bool,
    /// It has waited long enough for the cancels of the orders in its way.
    pub is_overdue: bool,
}

impl Proposal<'_> {
    pub fn leg(&self) -> Leg {
        Leg::of(self.market, self.place)
    }

    /// What may still fill.
    pub fn left(&self) -> Decimal {
        plus(self.terms.qty, -self.old.filled)
    }

    /// The highest price that it may trade at. `None` if that takes a live book, and there is none.
    pub(super) fn worst_price(&self) -> Option<Decimal> {
        let place = self.place;
        let price = self.terms.price;
        if let Some(value) = place.quote_qty {
            return value.checked_div(self.terms.qty).map(|price| price.trunc_with_scale(IMPLIED_PRICE_PLACES));
        }
        let is_limit = place.order_type == OrderType::Limit;
        if is_limit && (place.side == Side::Buy || place.post_only) {
            return price;
        }
        let far_side = self.touch.map(|(bid, ask)| if place.side == Side::Buy { ask } else { bid });
        let reference = match (self.terms.trigger, place.side) {
            // Without a direction, a buy whose trigger is under the market may go off at once.
            (Some(trigger), Side::Buy) if place.trigger_direction != Some(TriggerDirection::Fall) => {
                far_side.map(|ask| ask.max(trigger))
            }
            (Some(trigger), Side::Sell) if place.trigger_direction == Some(TriggerDirection::Rise) => {
                far_side.map(|bid| bid.max(trigger))
            }
            (Some(trigger), _) => Some(trigger),
            (None, Side::Buy) => {
                let with_slippage =
                    |(price, slippage): (Decimal, Decimal)| price.saturating_mul(Decimal::ONE + slippage);
                far_side.or(price.zip(place.max_slippage).map(with_slippage))
            }
            // A sell trades at the bid, however little it asks.
            (None, Side::Sell) => far_side,
        };
        let reference = reference?;
        Some(price.map_or(reference, |price| Ord::max(reference, price)))
    }
}

/// Why terms may not go, in words that name the limit.
pub(super) enum Breach {
    /// Waiting does not help.
    Over(String),
    /// It passes once other orders have ended.
    Crowded(String),
    /// It passes once the book or the position has been read.
    Unread(String),
}

fn no_book(key: &str) -> Breach {
    Breach::Unread(format!("{key} cannot be checked: there is no live book"))
}

fn at_most(what: &str, value: Decimal, key: &str, limit: Option<Decimal>) -> Result<(), Breach> {
    match limit {
        Some(limit) if value > limit => {
            Err(Breach::Over(format!("{what} {} is over {key} {limit}", value.normalize())))
        }
        _ => Ok(()),
    }
}

/// For a limit on all open orders together. `alone` is what the `total` would be without the other orders.
fn among_others(what: &str, alone: Decimal, total: Decimal, key: &str, limit: Option<Decimal>) -> Result<(), Breach> {
    let fits_alone = || limit.is_some_and(|limit| alone <= limit);
    match at_most(what, total, key, limit) {
        Err(Breach::Over(why)) if fits_alone() => Err(Breach::Crowded(why)),
        verdict => verdict,
    }
}

/// A table of limits, and whose orders it counts.
#[derive(Clone, Copy)]
pub(super) struct Table<'a> {
    pub limits: &'a RiskLimits,
    pub stakes: Stakes<'a>,
    pub whose: Whose<'a>,
}

#[derive(Clone, Copy)]
pub(super) enum Whose<'a> {
    /// The proposal's strategy, and the markets that it is tied to.
    Strategy(Option<&'a [Name]>),
    Account,
}

impl Table<'_> {
    /// The market's own limit, or else the general one.
    fn limit(&self, proposal: &Proposal<'_>, pick: fn(&Sizes) -> Option<Decimal>) -> Option<Decimal> {
        self.limits.of_market(&proposal.place.market, pick).or(pick(&self.limits.sizes))
    }

    /// Returns the collar that a market order is to be sent with.
    pub fn check(&self, proposal: &Proposal<'_>) -> Result<Option<Collar>, Breach> {
        let Proposal { strategy, terms, old, .. } = proposal;
        at_most("qty", terms.qty, "max_order_qty", self.limit(proposal, |sizes| sizes.max_order_qty))?;
        if let Some(limit) = self.value_limit(proposal, "max_order_value", |sizes| sizes.max_order_value)? {
            let order_value = value(proposal, terms.qty, "max_order_value")?;
            at_most("order value", order_value, "max_order_value", Some(limit))?;
        }
        let none = Totals::default();
        let totals = match self.whose {
            Whose::Strategy(_) => self.stakes.exposure.of(strategy).unwrap_or(&none),
            Whose::Account => &self.stakes.exposure.all,
        };
        // An amend of an order that the venue holds adds no order.
        let is_unsent = old.slots == 0;
        if is_unsent {
            let orders = totals.orders + u32::from(!old.live);
            let limit = self.limits.max_open_orders.map(Decimal::from);
            among_others("open orders", Decimal::ONE, orders.into(), "max_open_orders", limit)?;
        }
        self.check_open_value(totals, proposal)?;
        self.check_position(proposal, true)?;
        match self.limits.price_collar_percent {
            Some(percent) => check_collar(percent, proposal),
            None => Ok(None),
        }
    }

    /// The limit on a value that applies to the order.
    ///
    /// A limit for all markets is one number, so it needs one currency: the one that all its markets are priced in, or
    /// else dollars. An order in any other currency is refused until its market has a limit of its own.
    fn value_limit(
        &self,
        proposal: &Proposal<'_>,
        key: &str,
        pick: fn(&Sizes) -> Option<Decimal>,
    ) -> Result<Option<Decimal>, Breach> {
        let market = &proposal.place.market;
        let contracts = self.stakes.positions.contracts();
        let Some(limit) = self.limit(proposal, pick) else { return Ok(None) };
        // A wildcard's limit is for many markets too.
        let has_own = |market: &Name| !is_wildcard(market) && self.limits.markets.get(market).and_then(pick).is_some();
        let currency = match contracts[proposal.market].currency() {
            Some(currency) if currency != DOLLAR && !has_own(market) => currency,
            _ => return Ok(Some(limit)),
        };
        let is_covered = |contract: &&Contract| match self.whose {
            Whose::Strategy(Some(markets)) => covers(markets, &contract.name),
            _ => true,
        };
        let differs = |contract: &&Contract| contract.currency().is_some_and(|other| other != currency);
        let mut others = contracts.iter().filter(is_covered).filter(differs).filter(|other| !has_own(&other.name));
        let Some(first) = others.next() else { return Ok(Some(limit)) };
        let others = listed([first].into_iter().chain(others).map(|contract| &contract.name));
        Err(Breach::Over(format!(
            "{key} cannot be checked: {market} is priced in {currency}, unlike {others}; set `markets.\"{market}\".{key}`"
        )))
    }

    /// A market with a limit of its own is counted alone. The others are added up with those in the same currency.
    fn check_open_value(&self, totals: &Totals, proposal: &Proposal<'_>) -> Result<(), Breach> {
        let Some(limit) = self.value_limit(proposal, "max_open_value", |sizes| sizes.max_open_value)? else {
            return Ok(());
        };
        let is_another_unvalued = totals.unvalued > u32::from(proposal.old.unvalued);
        if is_another_unvalued {
            let why = "max_open_value cannot be checked: a market order is out, and there is no live book";
            return Err(Breach::Unread(why.into()));
        }
        let contracts = self.stakes.positions.contracts();
        let has_own =
            |market: MarketId| self.limits.of_market(&contracts[market].name, |sizes| sizes.max_open_value).is_some();
        let currency = contracts[proposal.market].currency();
        let counts = |market: MarketId| {
            let is_same_currency = contracts[market].currency().is_none_or(|other| currency.as_ref() == Some(&other));
            market == proposal.market || (is_same_currency && !has_own(market) && !has_own(proposal.market))
        };
        let counted = totals.values.iter().filter(|(market, _)| counts(**market));
        let open = counted.fold(Decimal::ZERO, |sum, (_, value)| plus(sum, *value));
        let others = open.saturating_sub(value_of(&proposal.old, proposal.inverse));
        let own = value(proposal, proposal.left(), "max_open_value")?;
        among_others("open value", own, others.saturating_add(own), "max_open_value", Some(limit))
    }

    /// Checks the position that would result if this order filled, and every other open order on its side too.
    ///
    /// For the account's limit, one strategy's short does not offset another's long: it could be closed at any time.
    pub fn check_position(&self, proposal: &Proposal<'_>, counts_stops: bool) -> Result<(), Breach> {
        let Some(limit) = self.limit(proposal, |sizes| sizes.max_position) else { return Ok(()) };
        let positions = self.stakes.positions;
        let leg = proposal.leg();
        let side = proposal.place.side;
        // An entry is accepted before the position has been read, and waits for that in the queue.
        if proposal.leaving && !positions.is_read(leg.market) {
            return Err(Breach::Unread(
                "max_position cannot be checked: the venue's position has not been read".into(),
            ));
        }
        let open = |stake: &Stake<'_>| {
            let open = stake.open(side);
            if counts_stops { open.all } else { open.all - open.protective }
        };
        let own = self.stakes.of(proposal.strategy, leg);
        // The position that this order leads to by itself, and together with the other open orders.
        let mut alone = plus(proposal.left(), along(side, own.position));
        let mut total = plus(alone, open(&own) - proposal.old.left);
        // A trade from outside that the venue's position has shown, and that the ledger has yet to book.
        let mut pending = along(side, positions.pending(leg)).max(Decimal::ZERO);
        match self.whose {
            // A trade from outside can only close what the strategy holds.
            Whose::Strategy(_) => pending = pending.min(own.closable(side).max(Decimal::ZERO)),
            Whose::Account => {
                for (_, other) in self.stakes.on(leg).filter(|(owner, _)| *owner != proposal.strategy) {
                    let held = along(side, other.position);
                    alone = plus(alone, held.max(Decimal::ZERO));
                    total = plus(total, plus(held, open(&other)).max(Decimal::ZERO));
                }
            }
        }
        among_others(
            "position, with open orders,",
            plus(alone, pending),
            plus(total, pending),
            "max_position",
            Some(limit),
        )
    }
}

/// The most that `qty` of the order may be worth. `key` names the limit that needs to know.
fn value(proposal: &Proposal<'_>, qty: Decimal, key: &str) -> Result<Decimal, Breach> {
    if proposal.inverse {
        return Ok(qty);
    }
    if let Some(value) = proposal.place.quote_qty {
        return Ok(value);
    }
    Ok(proposal.worst_price().ok_or_else(|| no_book(key))?.saturating_mul(qty))
}

/// Refuses a price more than `percent` away from the market. A market entry gets a collar to be sent with instead.
///
/// A conditional order is measured from its trigger, unless the market is past that already.
fn check_collar(percent: Decimal, proposal: &Proposal<'_>) -> Result<Option<Collar>, Breach> {
    let place = proposal.place;
    let is_market_entry = place.order_type == OrderType::Market && !place.only_closes();
    if proposal.terms.price.is_none() && !is_market_entry {
        return Ok(None);
    }
    let is_ahead = |trigger: Decimal| match (place.trigger_direction, proposal.touch) {
        (Some(TriggerDirection::Rise), Some((bid, _))) => trigger > bid,
        (Some(TriggerDirection::Fall), Some((_, ask))) => trigger < ask,
        _ => true,
    };
    let (bid, ask) = match proposal.terms.trigger {
        Some(trigger) if is_ahead(trigger) => (trigger, trigger),
        _ => proposal.touch.ok_or_else(|| no_book("price_collar_percent"))?,
    };
    let low = Collar::around(bid, Side::Sell, percent);
    let high = Collar::around(ask, Side::Buy, percent);
    if let Some(price) = proposal.terms.price
        && !(low.limit..=high.limit).contains(&price)
    {
        let low = low.limit.normalize();
        let high = high.limit.normalize();
        return Err(Breach::Over(format!("price {price} is outside the collar of {low} to {high}")));
    }
    if !is_market_entry {
        return Ok(None);
    }
    Ok(Some(if place.side == Side::Buy { high } else { low }))
}
