//! A strategy is given the orders and positions of nobody's, or of another strategy.

use ordergate_base::prefixes::{FULL_STOP_LOSS, FULL_TAKE_PROFIT};
use ordergate_base::text::printable;
use ordergate_base::time::secs;
use ordergate_protocol::{Decimal, Error, ErrorCode, Name, Place, Reply, Side, TriggerDirection};
use ordergate_records::History;
use ordergate_venue::{Leg, MadeFrom, MarketId, Placement, Report};

use super::Account;
use crate::orders::{Found, Order, OrderKey, UNOWNED};
use crate::shared::Shared;

/// Who is given something.
#[derive(Clone, Copy)]
pub struct Adopter<'a> {
    pub name: &'a Name,
    /// Its orders outlast its absence, and keep their ids at the venue.
    pub is_bot: bool,
    pub history: &'a dyn History,
}

impl Account {
    /// The reply has the orders that the strategy has got, and its positions in these markets.
    pub fn adopt(
        &mut self,
        shared: &mut Shared,
        from: &Name,
        to: Adopter<'_>,
        markets: &[MarketId],
    ) -> Result<Reply, Error> {
        let is_moved = |order: &Order| markets.contains(&order.market()) && !order.is_final() && !order.is_cancelling();
        let keys = self.orders.select(Some(from), is_moved);
        self.check_settled(shared, from, markets)?;
        for leg in markets.iter().flat_map(|market| Leg::all(*market)) {
            self.positions.transfer(shared.now, leg, (from, to.name), Decimal::MAX);
            self.stops.hand_over(leg, from, to.name);
        }
        let mut adopted = Vec::new();
        for key in keys {
            let new_key = shared.next_id();
            let place = self.orders[key].place().clone();
            self.orders.hand_over(shared.now, [key, new_key], to.name, self.place_of_adopter(to, place, new_key));
            adopted.push(new_key);
        }
        let foreign =
            self.orders.foreign().adoptable().filter(|(market, _)| *from == UNOWNED && markets.contains(market));
        let mut foreign: Vec<_> = foreign.map(|(market, report)| (market, report.clone())).collect();
        foreign.retain(|(market, report)| self.may_have(to.name, *market, report));
        foreign.sort_by_cached_key(|(market, report)| (*market, report.venue_id.clone()));
        for (market, report) in foreign {
            adopted.push(self.adopt_foreign(shared, to, market, report));
        }
        Ok(self.finish_adoption(shared, to.name, &adopted, markets))
    }

    /// One order in these markets that nobody owns. With it goes what it has opened of the position that nobody owns, or
    /// what it would close.
    pub fn adopt_order(
        &mut self,
        shared: &mut Shared,
        order_id: &Name,
        to: Adopter<'_>,
        markets: &[MarketId],
    ) -> Result<Reply, Error> {
        let id = printable(order_id, 128);
        if let Some(order) = self.orders.find_at_venue(order_id) {
            return Err(Error::new(ErrorCode::Conflict, format!("the order {id} belongs to {}", order.strategy())));
        }
        let is_named = |(market, report): &(MarketId, &Report)| {
            let has_id = report.venue_id == *order_id || report.native_id.as_ref() == Some(order_id);
            has_id && markets.contains(market)
        };
        let Some((market, report)) = self.orders.foreign().adoptable().find(is_named) else {
            let is_unlisted =
                |market: &&MarketId| self.markets.used()[**market] && !self.recovery.listings.is_synced(**market);
            return Err(match markets.iter().find(is_unlisted) {
                Some(market) => self.unconfirmed(shared, *market),
                None => Error::new(ErrorCode::UnknownOrder, format!("there is no open order {id} that nobody owns")),
            });
        };
        let (report, place) = (report.clone(), self.place_of(market, "", report));
        if place.only_closes() && !self.positions.is_read(market) {
            return Err(self.unconfirmed(shared, market));
        }
        if !self.may_have(to.name, market, &report) {
            return Err(Error::new(ErrorCode::Conflict, format!("the order {id} guards another strategy's position")));
        }
        let most = self.position_behind(to.name, market, &place, report.filled.unwrap_or_default());
        self.positions.transfer(shared.now, Leg::of(market, &place), (&UNOWNED, to.name), most);
        let key = self.adopt_foreign(shared, to, market, report);
        Ok(self.finish_adoption(shared, to.name, &[key], &[market]))
    }

    /// A stop that was set by hand for a neighbour's position would be cancelled for want of one. One that closes all that the
    /// account holds is for a strategy that holds it alone.
    fn may_have(&self, strategy: &Name, market: MarketId, report: &Report) -> bool {
        let place = self.place_of(market, "", report);
        let holders = self.positions.holders(Leg::of(market, &place));
        let (own, others): (Vec<_>, Vec<_>) = holders.partition(|(owner, _)| *owner == strategy || **owner == UNOWNED);
        others.is_empty() || !(report.closes_all || (place.only_closes() && own.is_empty()))
    }

    /// How much of what nobody owns goes to the strategy with an order.
    fn position_behind(&self, strategy: &Name, market: MarketId, place: &Place, filled: Decimal) -> Decimal {
        let closable = |owner, side| self.positions.closable(owner, Leg::of(market, place), side).max(Decimal::ZERO);
        if place.only_closes() {
            // A stop and a take-profit close the same position.
            let lacking = (place.qty - filled - closable(strategy, place.side)).max(Decimal::ZERO);
            lacking.min(closable(&UNOWNED, place.side))
        } else {
            filled.min(closable(&UNOWNED, place.side.opposite()))
        }
    }

    fn finish_adoption(&mut self, shared: &mut Shared, to: &Name, adopted: &[OrderKey], markets: &[MarketId]) -> Reply {
        self.apply_changes(shared);
        self.apply_entries(shared);
        for key in adopted {
            self.classify_restored(shared, *key);
            self.apply_changes(shared);
        }
        let orders: Vec<_> = adopted.iter().map(|key| self.orders[*key].event()).collect();
        let is_concerned = |name: &Name| self.markets.find(name).is_some_and(|market| markets.contains(&market));
        let mut open_positions: Vec<_> =
            self.positions().filter(|position| position.strategy == *to && is_concerned(&position.market)).collect();
        open_positions.sort();
        Reply { count: Some(orders.len() as u64), orders: Some(orders), open_positions, ..Reply::ok() }
    }

    /// What is still on its way would come to the old owner.
    fn check_settled(&mut self, shared: &Shared, from: &Name, markets: &[MarketId]) -> Result<(), Error> {
        let is_busy = |order: &Order| {
            let is_on_its_way = order.is_queued() || order.is_in_doubt() || order.queued_amend().is_some();
            markets.contains(&order.market()) && (is_on_its_way || order.is_cancelling() || order.is_owed_fills())
        };
        if let Some(key) = self.orders.select(Some(from), is_busy).pop() {
            let message = format!("the order `{}` of {from} is on its way", self.orders[key].place().client_order_id);
            return Err(Error::new(ErrorCode::Conflict, message).retry_after(secs(1)));
        }
        let is_known = |market: &MarketId| {
            let is_confirmed = Leg::all(*market).into_iter().all(|leg| self.positions.is_confirmed(leg));
            let is_read = is_confirmed || self.positions.contracts()[*market].is_spot;
            (is_read && self.recovery.listings.is_synced(*market)) || !self.markets.used()[*market]
        };
        match markets.iter().find(|market| *from == UNOWNED && !is_known(market)) {
            Some(market) => Err(self.unconfirmed(shared, *market)),
            None => Ok(()),
        }
    }

    fn unconfirmed(&mut self, shared: &Shared, market: MarketId) -> Error {
        self.recovery.check_position(self.venue.profile(), market, shared.now);
        self.wake();
        let message = format!("the venue has yet to confirm what the account has in {}", self.market_name(market));
        Error::new(ErrorCode::VenueDown, message).retry_after(secs(1))
    }

    /// An order keeps its id, if it has one that the strategy has not used.
    fn place_of_adopter(&self, to: Adopter<'_>, mut place: Placement, key: OrderKey) -> Placement {
        let id = &place.client_order_id;
        if id.is_empty() || !matches!(self.find(to.history, to.name, id), Ok(None)) {
            place.client_order_id = format!("adopted-{key}").into();
        }
        place.native = to.is_bot.then(|| place.native.take().unwrap_or_default());
        place
    }

    fn adopt_foreign(&mut self, shared: &mut Shared, to: Adopter<'_>, market: MarketId, report: Report) -> OrderKey {
        let key = shared.next_id();
        let id = report.native_id.as_deref().unwrap_or_default();
        let mut place = self.place_of_adopter(to, self.place_of(market, id, &report), key);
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
        let found = Found { owner: to.name.clone(), place, market, wire: None, sent: shared.now, owns_fills: false };
        self.orders.adopt(key, shared.now, found, report);
        key
    }

    /// Logs, once in a run, that there is something to adopt.
    pub(super) fn advise_adoption(&mut self, shared: &Shared) {
        if self.has_advised_adoption || shared.guest {
            return;
        }
        let is_read = |market: MarketId| {
            let is_spot = self.positions.contracts()[market].is_spot;
            let is_booked = Leg::all(market).into_iter().all(|leg| self.positions.pending(leg).is_zero());
            self.recovery.listings.is_synced(market) && (is_spot || (self.positions.is_read(market) && is_booked))
        };
        let is_unowned =
            |(owner, leg, _): &(&Name, Leg, _)| **owner == UNOWNED && !self.positions.contracts()[leg.market].is_spot;
        let orders = self.orders.foreign().adoptable().count();
        let positions = self.positions.all().filter(is_unowned).count();
        if orders + positions > 0 && self.markets.ids().all(|market| is_read(market) || !self.markets.used()[market]) {
            self.has_advised_adoption = true;
            let advice = "`ordergate adopt --strategy NAME` gives them to a strategy";
            tracing::warn!(account = %self.name(), orders, positions, "there are open orders or positions that nobody owns; {advice}");
        }
    }
}
