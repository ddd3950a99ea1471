//! Whether a strategy may be given the orders and positions of nobody's, or of another strategy, and what it gets.

use ordergate_base::prefixes::{FULL_STOP_LOSS, FULL_TAKE_PROFIT};
use ordergate_base::text::printable;
use ordergate_base::time::secs;
use ordergate_protocol::{Decimal, Error, ErrorCode, Name, Place, Reply, Side, TriggerDirection};
use ordergate_records::History;
use ordergate_venue::{Leg, MadeFrom, MarketId, Placement, Report};

use super::admission::find;
use super::orders::{Found, Order, OrderKey, UNOWNED};
use super::unrecorded::place_of;
use super::view::View;

/// Who is given something.
#[derive(Clone, Copy)]
pub(super) struct Adopter<'a> {
    pub name: &'a Name,
    /// Its orders outlast its absence, and keep their ids at the venue.
    pub is_bot: bool,
    pub history: &'a dyn History,
}

pub(super) enum Refusal {
    /// The venue has yet to confirm what the account has in the market.
    Unconfirmed(MarketId),
    Other(Error),
}

/// One order that nobody owns, and what goes with it.
pub(super) struct Single {
    pub market: MarketId,
    pub report: Report,
    pub leg: Leg,
    /// What it has opened of the position that nobody owns, or what it would close.
    pub position: Decimal,
}

/// Logs, once in a run, that there is something to adopt.
#[derive(Default)]
pub(super) struct Advice {
    is_given: bool,
}

impl Refusal {
    pub fn into_error(self, view: &View<'_>) -> Error {
        match self {
            Refusal::Unconfirmed(market) => {
                let name = view.market_name(market);
                let message = format!("the venue has yet to confirm what the account has in {name}");
                Error::new(ErrorCode::VenueDown, message).retry_after(secs(1))
            }
            Refusal::Other(error) => error,
        }
    }
}

fn conflict(message: String) -> Refusal {
    Refusal::Other(Error::new(ErrorCode::Conflict, message))
}

/// The orders of `from` that move with its positions. None may be on its way, since its news would come to the old owner.
pub(super) fn movable_orders(view: &View<'_>, from: &Name, markets: &[MarketId]) -> Result<Vec<OrderKey>, Refusal> {
    let is_busy = |order: &Order| {
        let is_on_its_way = order.is_queued() || order.is_in_doubt() || order.queued_amend().is_some();
        markets.contains(&order.market()) && (is_on_its_way || order.is_cancelling() || order.is_owed_fills())
    };
    if let Some(key) = view.orders.select(Some(from), is_busy).pop() {
        let message = format!("the order `{}` of {from} is on its way", view.orders[key].place().client_order_id);
        return Err(Refusal::Other(Error::new(ErrorCode::Conflict, message).retry_after(secs(1))));
    }
    let is_known = |market: MarketId| {
        let is_confirmed = Leg::all(market).into_iter().all(|leg| view.positions.is_confirmed(leg));
        let is_read = is_confirmed || view.positions.contracts()[market].is_spot;
        (is_read && view.recovery.is_synced(market)) || !view.markets.used()[market]
    };
    if *from == UNOWNED
        && let Some(market) = markets.iter().find(|market| !is_known(**market))
    {
        return Err(Refusal::Unconfirmed(*market));
    }
    Ok(view.orders.select(Some(from), |order| markets.contains(&order.market()) && !order.is_final()))
}

/// The open orders that others have placed in these markets, and that the strategy may have.
pub(super) fn foreign_orders(view: &View<'_>, to: &Name, markets: &[MarketId]) -> Vec<(MarketId, Report)> {
    let mut found = Vec::new();
    for (market, report) in view.orders.foreign().adoptable() {
        if markets.contains(&market) && may_have(view, to, market, report) {
            found.push((market, report.clone()));
        }
    }
    found.sort_by_cached_key(|(market, report)| (*market, report.venue_id.clone()));
    found
}

/// The order in these markets that has this id at the venue, or as its client id there.
pub(super) fn single(view: &View<'_>, order_id: &Name, to: &Name, markets: &[MarketId]) -> Result<Single, Refusal> {
    let id = printable(order_id, 128);
    if let Some(order) = view.orders.find_at_venue(order_id) {
        return Err(conflict(format!("the order {id} belongs to {}", order.strategy())));
    }
    let is_named = |(market, report): &(MarketId, &Report)| {
        let has_id = report.venue_id == *order_id || report.native_id.as_ref() == Some(order_id);
        has_id && markets.contains(market)
    };
    let Some((market, report)) = view.orders.foreign().adoptable().find(is_named) else {
        let is_unread = |market: &&MarketId| view.markets.used()[**market] && !view.recovery.is_synced(**market);
        let unknown = || Error::new(ErrorCode::UnknownOrder, format!("there is no open order {id} that nobody owns"));
        return Err(markets
            .iter()
            .find(is_unread)
            .map_or_else(|| Refusal::Other(unknown()), |id| Refusal::Unconfirmed(*id)));
    };
    let place = place_of(view, market, "", report);
    if place.only_closes() && !view.positions.is_read(market) {
        return Err(Refusal::Unconfirmed(market));
    }
    if !may_have(view, to, market, report) {
        return Err(conflict(format!("the order {id} guards another strategy's position")));
    }
    let leg = Leg::of(market, &place);
    let position = position_behind(view, to, leg, &place, report.filled.unwrap_or_default());
    Ok(Single { market, report: report.clone(), leg, position })
}

/// A stop that was set by hand for a neighbour's position would be cancelled for want of one. One that closes all that the
/// account holds is for a strategy that holds it alone.
fn may_have(view: &View<'_>, strategy: &Name, market: MarketId, report: &Report) -> bool {
    let place = place_of(view, market, "", report);
    let holders = view.positions.holders(Leg::of(market, &place));
    let (own, others): (Vec<_>, Vec<_>) = holders.partition(|(owner, _)| *owner == strategy || **owner == UNOWNED);
    let guards_a_neighbour = report.closes_all || (place.only_closes() && own.is_empty());
    others.is_empty() || !guards_a_neighbour
}

/// How much of what nobody owns goes to the strategy with an order.
fn position_behind(view: &View<'_>, strategy: &Name, leg: Leg, place: &Place, filled: Decimal) -> Decimal {
    let closable = |owner, side| view.positions.closable(owner, leg, side).max(Decimal::ZERO);
    if place.only_closes() {
        // A stop and a take-profit close the same position.
        let lacking = (place.qty - filled - closable(strategy, place.side)).max(Decimal::ZERO);
        lacking.min(closable(&UNOWNED, place.side))
    } else {
        filled.min(closable(&UNOWNED, place.side.opposite()))
    }
}

impl Adopter<'_> {
    /// An order keeps its id, if it has one that the strategy has not used. `key` is its new one.
    pub fn own_place(self, view: &View<'_>, mut place: Placement, key: OrderKey) -> Placement {
        let id = &place.client_order_id;
        if id.is_empty() || !matches!(find(view, self.history, self.name, id), Ok(None)) {
            place.client_order_id = format!("adopted-{key}").into();
        }
        place.native = self.is_bot.then(|| place.native.take().unwrap_or_default());
        place
    }

    /// The strategy's record of an order that somebody else has placed.
    pub fn own_order(self, view: &View<'_>, market: MarketId, report: &Report, key: OrderKey) -> Found {
        let id = report.native_id.as_deref().unwrap_or_default();
        let mut place = self.own_place(view, place_of(view, market, id, report), key);
        if report.made_from == Some(MadeFrom::TrailingStop) {
            // No report tells its distance, and it is never sent again.
            place.trailing_distance = Some(Decimal::ZERO);
            place.trigger_price = None;
            place.trigger_direction = None;
            place.client_order_id = format!("trailing:{}", report.venue_id).into();
        } else if report.closes_all {
            let is_at_a_loss = (place.side == Side::Sell) == (place.trigger_direction == Some(TriggerDirection::Fall));
            let prefix = if is_at_a_loss { FULL_STOP_LOSS } else { FULL_TAKE_PROFIT };
            place.client_order_id = format!("{prefix}{}", report.venue_id).into();
        }
        Found { owner: self.name.clone(), place, market, wire: None, sent: view.now, owns_fills: false }
    }

    /// It has the orders that the strategy has got, and its positions in these markets.
    pub fn reply(self, view: &View<'_>, adopted: &[OrderKey], markets: &[MarketId]) -> Reply {
        let orders: Vec<_> = adopted.iter().map(|key| view.orders[*key].event()).collect();
        let mut open_positions = Vec::new();
        for (owner, leg, holding) in view.positions.all() {
            if owner == self.name && markets.contains(&leg.market) {
                open_positions.push(view.position_status(owner, leg, holding));
            }
        }
        open_positions.sort();
        Reply { count: Some(orders.len() as u64), orders: Some(orders), open_positions, ..Reply::ok() }
    }
}

impl Advice {
    pub fn tend(&mut self, view: &View<'_>) {
        if self.is_given || view.authority.is_guest() {
            return;
        }
        let is_spot = |market: MarketId| view.positions.contracts()[market].is_spot;
        let is_read = |market: MarketId| {
            let is_booked = Leg::all(market).into_iter().all(|leg| view.positions.pending(leg).is_zero());
            view.recovery.is_synced(market) && (is_spot(market) || (view.positions.is_read(market) && is_booked))
        };
        let orders = view.orders.foreign().adoptable().count();
        let positions =
            view.positions.all().filter(|(owner, leg, _)| **owner == UNOWNED && !is_spot(leg.market)).count();
        if orders + positions > 0 && view.markets.ids().all(|market| is_read(market) || !view.markets.used()[market]) {
            self.is_given = true;
            let advice = "`ordergate adopt --strategy NAME` gives them to a strategy";
            tracing::warn!(account = %view.name(), orders, positions, "there are open orders or positions that nobody owns; {advice}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::account::testing::{Desk, limit, stop};

    #[test]
    fn a_strategys_orders_move_only_when_none_is_on_its_way() {
        let mut desk = Desk::holding(&[("a", 2), ("b", 1)]);
        desk.rest("b", stop("neighbours", 1));
        assert!(movable_orders(&desk.view(), &"a".into(), &[0]).is_ok_and(|keys| keys.is_empty()));
        desk.queue("a", limit("queued", Side::Buy, 1), Default::default());
        let refusal = movable_orders(&desk.view(), &"a".into(), &[0]).err().unwrap().into_error(&desk.view());
        assert_eq!((refusal.code, refusal.retry_after_ms), (ErrorCode::Conflict, Some(1000)));
    }

    #[test]
    fn what_nobody_owns_moves_only_once_the_venue_has_been_read() {
        let desk = Desk::holding(&[]);
        assert!(matches!(movable_orders(&desk.view(), &UNOWNED, &[0]), Err(Refusal::Unconfirmed(0))));
    }
}
