//! Two strategies never trade with each other, and an exit is not the one that gives way.

use ordergate_protocol::{Decimal, Name, OrderType, SelfTradePrevention, Side};
use ordergate_venue::{Leg, MarketId};

use super::exposure::Kind;
use super::limits::Proposal;
use super::stakes::Stakes;
use crate::orders::{Class, Order, OrderKey, Orders, Stage};

/// The most orders that are cancelled to make way for one exit. It would hardly trade deeper into the book.
const MAX_CROSSED: usize = 10;

/// Whether any owner that `by` accepts has orders on `side` which may be on the book.
fn is_quoted(stakes: Stakes<'_>, market: MarketId, side: Side, by: impl Fn(&Name) -> bool) -> bool {
    Leg::all(market).into_iter().flat_map(|leg| stakes.exposure.on_leg(leg)).any(|(owner, open)| {
        let resting = open.side(side).of_kind(Kind::Resting);
        let has_orders = !resting.staying.is_zero() || !resting.cancelling.is_zero();
        has_orders && by(owner)
    })
}

/// What the venue is told to do if the order meets another of the account's.
pub fn prevention(stakes: Stakes<'_>, order: &Order) -> SelfTradePrevention {
    let meets_neighbour =
        || is_quoted(stakes, order.market(), order.place().side.opposite(), |owner| owner != order.strategy());
    match order.place().self_trade_prevention {
        None if order.is_exit() => SelfTradePrevention::CancelMaker,
        Some(asked) if order.is_exit() || !meets_neighbour() => asked,
        _ => SelfTradePrevention::CancelTaker,
    }
}

/// The account's resting orders that the exit could trade with, best price first. They have to be cancelled first at a
/// venue that would refuse the exit for a self-trade.
///
/// An urgent exit displaces any order. A resting exit displaces only other strategies' entries.
pub fn crossed_by(stakes: Stakes<'_>, orders: &Orders, exit: &Proposal<'_>, class: Class) -> Vec<OrderKey> {
    let place = exit.place;
    let other_side = exit.place.side.opposite();
    let is_urgent = class == Class::UrgentExit;
    let may_give_way = |owner: &Name| is_urgent || owner != exit.strategy;
    let may_take = class != Class::Entry && !place.post_only && !place.is_conditional();
    if !may_take || !is_quoted(stakes, exit.market, other_side, may_give_way) {
        return Vec::new();
    }
    // Prices as depths into the other side of the book: the exit meets the lowest first.
    let depth = |price: Decimal| if place.side == Side::Buy { price } else { -price };
    // An order that is being amended may be at either price.
    let depth_of = |order: &Order| {
        let prices = [Stage::Confirmed, Stage::Queued].map(|stage| order.terms(stage).price);
        prices.into_iter().flatten().map(depth).min()
    };
    let slippage = if place.order_type == OrderType::Limit { Some(Decimal::ZERO) } else { place.max_slippage };
    // The greatest depth that the exit can trade at. A market order without a bound has none.
    let reach = exit.terms.price.zip(slippage).map(|(price, share)| depth(price) + price.saturating_mul(share));
    let is_in_the_way = |order: &Order| {
        let is_on_book = order.is_working() && order.place().rests() && !order.place().is_conditional();
        is_on_book
            && order.market() == exit.market
            && order.place().side == other_side
            && may_give_way(order.strategy())
            && (is_urgent || !order.is_exit())
            && reach.is_none_or(|reach| depth_of(order) <= Some(reach))
    };
    let mut keys = orders.select(None, is_in_the_way);
    keys.sort_by_key(|key| depth_of(&orders[*key]));
    keys.truncate(MAX_CROSSED);
    keys
}
