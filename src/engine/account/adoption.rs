//! An admin gives a strategy the orders and positions of nobody's, or of another strategy.

use super::Account;
use crate::base::time::secs;
use crate::engine::orders::{Found, Order, OrderKey, UNOWNED};
use crate::engine::shared::Shared;
use crate::protocol::{Error, ErrorCode, Name, Reply};
use crate::store::History;
use crate::venue::{Leg, MadeFrom, MarketId};

impl Account {
    /// The reply has the orders that the strategy has got, and its positions in these markets.
    pub fn adopt(
        &mut self,
        shared: &mut Shared,
        (from, to): (&Name, &Name),
        markets: &[MarketId],
        history: &dyn History,
    ) -> Result<Reply, Error> {
        let is_moved = |order: &Order| markets.contains(&order.market()) && !order.is_final() && !order.is_cancelling();
        let keys = self.orders.select(Some(from), is_moved);
        self.check_settled(shared, from, markets)?;
        for leg in markets.iter().flat_map(|market| Leg::all(*market)) {
            self.positions.transfer(shared.now, leg, from, to);
            self.stops.hand_over(leg, from, to);
        }
        let mut adopted = Vec::new();
        for key in keys {
            let new_key = shared.next_id();
            let id = self.free_id(history, to, Some(&self.orders[key].place().client_order_id), new_key);
            self.orders.hand_over(shared.now, [key, new_key], to, id);
            adopted.push(new_key);
        }
        for market in markets.iter().filter(|_| *from == UNOWNED) {
            adopted.extend(self.adopt_foreign(shared, to, *market, history));
        }
        self.apply_changes(shared);
        self.apply_entries(shared);
        for key in &adopted {
            self.classify_restored(shared, *key);
            self.apply_changes(shared);
        }
        let orders: Vec<_> = adopted.iter().map(|key| self.orders[*key].event()).collect();
        let is_concerned = |name: &Name| self.markets.find(name).is_some_and(|market| markets.contains(&market));
        let mut open_positions: Vec<_> =
            self.positions().filter(|position| position.strategy == *to && is_concerned(&position.market)).collect();
        open_positions.sort();
        Ok(Reply { count: Some(orders.len() as u64), orders: Some(orders), open_positions, ..Reply::ok() })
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
        let Some(market) = markets.iter().find(|market| *from == UNOWNED && !is_known(market)) else { return Ok(()) };
        self.recovery.check_position(self.venue.profile(), *market, shared.now);
        self.wake();
        let message = format!("the venue has yet to confirm what the account has in {}", self.market_name(*market));
        Err(Error::new(ErrorCode::VenueDown, message).retry_after(secs(1)))
    }

    /// An order keeps its id unless the strategy has used that.
    fn free_id(&self, history: &dyn History, strategy: &Name, id: Option<&Name>, key: OrderKey) -> Name {
        let is_free = |id: &&Name| matches!(self.find(history, strategy, id), Ok(None));
        id.filter(is_free).cloned().unwrap_or_else(|| format!("adopted-{key}").into())
    }

    fn adopt_foreign(
        &mut self,
        shared: &mut Shared,
        to: &Name,
        market: MarketId,
        history: &dyn History,
    ) -> Vec<OrderKey> {
        let mut reports = self.orders.foreign().adoptable(market);
        // A trailing stop is a setting of the position's, and a liquidation is the venue's own.
        reports.retain(|report| report.made_from != Some(MadeFrom::TrailingStop) && !report.is_liquidation);
        let mut keys = Vec::new();
        for report in reports {
            let key = shared.next_id();
            let id = self.free_id(history, to, report.native_id.as_ref(), key);
            let place = self.place_of(market, &id, &report);
            let found = Found { owner: to.clone(), place, market, wire: None, sent: shared.now, owns_fills: false };
            self.orders.adopt(key, shared.now, found, report);
            keys.push(key);
        }
        keys
    }
}
