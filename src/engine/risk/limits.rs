//! One table of risk limits, held against one place or amend.

use super::exposure::{Exposure, along, leg_of, value_of};
use crate::engine::orders::{Standing, Terms, plus};
use crate::engine::settings::RiskLimits;
use crate::protocol::{Decimal, Name, OrderType, Place, Side, TriggerDirection};
use crate::venue::MarketId;

/// A place or an amend, on the terms that would be sent.
pub(in crate::engine) struct Proposal<'a> {
    pub strategy: &'a Name,
    pub market: MarketId,
    pub inverse: bool,
    pub is_spot: bool,
    pub place: &'a Place,
    /// It is a stop that says so, or that can only reduce its owner's position.
    pub protective: bool,
    pub terms: Terms,
    /// What the order counts for already.
    pub old: Standing,
    /// The best bid and ask, while the book is live.
    pub touch: Option<(Decimal, Decimal)>,
    /// It has waited in the queue, and is about to be sent.
    pub leaving: bool,
    /// It has waited long enough for the cancels of the orders in its way.
    pub is_overdue: bool,
}

impl Proposal<'_> {
    /// What may still fill.
    pub fn left(&self) -> Decimal {
        plus(self.terms.qty, -self.old.filled)
    }

    /// The highest price that it may trade at. `None` if that takes a live book, and there is none.
    pub(super) fn worst_price(&self) -> Option<Decimal> {
        let (place, price) = (self.place, self.terms.price);
        if let Some(value) = place.quote_qty {
            return value.checked_div(self.terms.qty).map(|price| price.trunc_with_scale(18));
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
                let bound =
                    price.zip(place.max_slippage).map(|(price, slip)| price.saturating_mul(Decimal::ONE + slip));
                far_side.or(bound)
            }
            // A sell trades at the bid, however little it asks.
            (None, Side::Sell) => far_side,
        };
        Some(reference?).max(price)
    }
}

/// Why terms may not go, in words that name the limit.
pub(super) enum Breach {
    Over(String),
    /// It passes once other orders have ended.
    Crowded(String),
    /// It passes once the book is back.
    NoBook(String),
}

fn no_book(key: &str) -> Breach {
    Breach::NoBook(format!("{key} cannot be checked: there is no live book"))
}

fn at_most(what: &str, value: Decimal, key: &str, limit: Option<Decimal>) -> Result<(), Breach> {
    match limit {
        Some(limit) if value > limit => {
            Err(Breach::Over(format!("{what} {} is over {key} {limit}", value.normalize())))
        }
        _ => Ok(()),
    }
}

/// For a limit on all open orders together. `own` is what the `total` would be without the others.
fn among_others(what: &str, [own, total]: [Decimal; 2], key: &str, limit: Option<Decimal>) -> Result<(), Breach> {
    match at_most(what, total, key, limit) {
        Err(Breach::Over(why)) if Some(own) <= limit => Err(Breach::Crowded(why)),
        verdict => verdict,
    }
}

/// `unowned` is a position that counts beside the exposure's own.
pub(super) fn check(
    limits: &RiskLimits,
    exposure: &Exposure,
    unowned: Decimal,
    proposal: &Proposal<'_>,
) -> Result<(), Breach> {
    let Proposal { place, terms, old, .. } = proposal;
    let sizes = limits.markets.get(&place.market);
    let max_order_qty = sizes.and_then(|sizes| sizes.max_order_qty).or(limits.sizes.max_order_qty);
    at_most("qty", terms.qty, "max_order_qty", max_order_qty)?;
    let value = |qty: Decimal, key: &str| {
        if proposal.inverse {
            return Ok(qty);
        }
        if let Some(value) = place.quote_qty {
            return Ok(value);
        }
        let price = proposal.worst_price().ok_or_else(|| no_book(key))?;
        Ok::<_, Breach>(price.saturating_mul(qty))
    };
    if limits.max_order_value.is_some() {
        at_most("order value", value(terms.qty, "max_order_value")?, "max_order_value", limits.max_order_value)?;
    }
    // An amend adds no order.
    if old.slots == 0 {
        let orders = exposure.orders + u32::from(!old.live);
        among_others(
            "open orders",
            [Decimal::ONE, orders.into()],
            "max_open_orders",
            limits.max_open_orders.map(Decimal::from),
        )?;
    }
    if limits.max_open_value.is_some() {
        if exposure.unvalued > u32::from(old.unvalued) {
            let why = "max_open_value cannot be checked: a market order is out, and there is no live book";
            return Err(Breach::NoBook(why.into()));
        }
        let others = exposure.value.saturating_sub(value_of(old, proposal.inverse));
        let own = value(proposal.left(), "max_open_value")?;
        among_others("open value", [own, others.saturating_add(own)], "max_open_value", limits.max_open_value)?;
    }
    check_position(limits, exposure, unowned, proposal)?;
    match (limits.price_collar_percent, terms.price) {
        (Some(percent), Some(price)) => check_collar(percent, price, proposal),
        _ => Ok(()),
    }
}

/// `unowned` is as for [`check`].
pub(super) fn check_position(
    limits: &RiskLimits,
    exposure: &Exposure,
    unowned: Decimal,
    proposal: &Proposal<'_>,
) -> Result<(), Breach> {
    let place = proposal.place;
    let of_market = limits.markets.get(&place.market).and_then(|sizes| sizes.max_position);
    let Some(limit) = of_market.or(limits.sizes.max_position) else { return Ok(()) };
    let holding = exposure.holding(leg_of(proposal.market, place));
    let own = plus(proposal.left(), along(place.side, plus(holding.position, unowned)));
    let reach = [holding.open[place.side as usize].all, -proposal.old.left].into_iter().fold(own, plus);
    among_others("position, with open orders,", [own, reach], "max_position", Some(limit))
}

/// A conditional order meets the market at its trigger, unless the market is past that already.
fn check_collar(percent: Decimal, price: Decimal, proposal: &Proposal<'_>) -> Result<(), Breach> {
    let is_ahead = |trigger: &Decimal| match (proposal.place.trigger_direction, proposal.touch) {
        (Some(TriggerDirection::Rise), Some((bid, _))) => *trigger > bid,
        (Some(TriggerDirection::Fall), Some((_, ask))) => *trigger < ask,
        _ => true,
    };
    let around = proposal.terms.trigger.filter(is_ahead).map(|trigger| (trigger, trigger)).or(proposal.touch);
    let (bid, ask) = around.ok_or_else(|| no_book("price_collar_percent"))?;
    let share = percent / Decimal::ONE_HUNDRED;
    let (low, high) = (bid.saturating_mul(Decimal::ONE - share), ask.saturating_mul(Decimal::ONE + share));
    if (low..=high).contains(&price) {
        return Ok(());
    }
    Err(Breach::Over(format!("price {price} is outside the collar of {} to {}", low.normalize(), high.normalize())))
}
