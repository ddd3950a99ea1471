//! Routes what operators ask of the account, and what the gateway as a whole has decided.

use ordergate_base::time::Time;
use ordergate_protocol::{ClosePosition, Decimal, Error, Name, Reply};
use ordergate_venue::wire::NetAction;
use ordergate_venue::{Leg, MarketId, Report};

use super::Account;
use crate::adoption::{self, Adopter, Refusal};
use crate::closing::{self, Close};
use crate::orders::{OrderKey, Reason, UNOWNED};
use crate::recovery::Cue;
use crate::scheduler::Request;
use crate::shared::Shared;
use crate::succession::TrialBudget;
use crate::{cancels, evidence};

impl Account {
    /// The reply has the order, unless there is nothing that an order could close.
    pub fn close_position(
        &mut self,
        shared: &mut Shared,
        close: &ClosePosition,
        written: Time,
    ) -> Result<Reply, Error> {
        let market = self.use_market(shared, &close.strategy, &close.market)?;
        self.on_order_asked(shared.now, market);
        match closing::close(&mut admission!(self, shared), market, close, written, &mut shared.ids)? {
            Close::Nothing { warning } => Ok(Reply { orders: Some(Vec::new()), warning, ..Reply::ok() }),
            Close::Order(order) => {
                let key = self.enqueue(shared, *order);
                Ok(Reply { orders: Some(vec![self.orders[key].event()]), ..Reply::ok() })
            }
        }
    }

    pub fn set_position(
        &mut self,
        shared: &mut Shared,
        strategy: &Name,
        leg: Leg,
        qty: Decimal,
        is_forced: bool,
    ) -> Result<(), Error> {
        self.cue(shared.now, Cue::ComparePosition(leg.market));
        evidence::check_position(&self.view(shared), strategy, leg, qty, is_forced)?;
        self.edit(shared, |books| books.positions.set(books.now, strategy, leg, qty));
        Ok(())
    }

    /// Moves all that `from` has in these markets.
    pub fn adopt(
        &mut self,
        shared: &mut Shared,
        from: &Name,
        to: Adopter<'_>,
        markets: &[MarketId],
    ) -> Result<Reply, Error> {
        let movable = adoption::movable_orders(&self.view(shared), from, markets);
        let keys = movable.map_err(|refusal| self.refuse_adoption(shared, refusal))?;
        let adopted = self.together(shared, |account, shared| {
            for leg in markets.iter().flat_map(|market| Leg::all(*market)) {
                account.edit(shared, |books| books.positions.transfer(books.now, leg, (from, to.name), Decimal::MAX));
                account.stops.hand_over(leg, from, to.name);
            }
            let mut adopted = Vec::new();
            for key in keys {
                let new_key = shared.ids.next_id();
                let place = to.own_place(&account.view(shared), account.orders[key].place().clone(), new_key);
                account.edit(shared, |books| books.orders.hand_over(books.now, [key, new_key], to.name, place));
                adopted.push(new_key);
            }
            if *from == UNOWNED {
                for (market, report) in adoption::foreign_orders(&account.view(shared), to.name, markets) {
                    adopted.push(account.adopt_foreign(shared, to, market, report));
                }
            }
            adopted
        });
        for key in &adopted {
            self.classify_restored(shared, *key);
        }
        Ok(to.reply(&self.view(shared), &adopted, markets))
    }

    /// Moves one order in these markets that nobody owns, with the part of the position that goes with it.
    pub fn adopt_order(
        &mut self,
        shared: &mut Shared,
        id: &Name,
        to: Adopter<'_>,
        markets: &[MarketId],
    ) -> Result<Reply, Error> {
        let single = adoption::single(&self.view(shared), id, to.name, markets);
        let adoption::Single { market, report, leg, position } =
            single.map_err(|refusal| self.refuse_adoption(shared, refusal))?;
        let key = self.together(shared, |account, shared| {
            account.edit(shared, |books| books.positions.transfer(books.now, leg, (&UNOWNED, to.name), position));
            account.adopt_foreign(shared, to, market, report)
        });
        self.classify_restored(shared, key);
        Ok(to.reply(&self.view(shared), &[key], &[market]))
    }

    fn adopt_foreign(&mut self, shared: &mut Shared, to: Adopter<'_>, market: MarketId, report: Report) -> OrderKey {
        let key = shared.ids.next_id();
        let order = to.own_order(&self.view(shared), market, &report, key);
        self.edit(shared, |books| books.orders.adopt(key, books.now, order, report));
        key
    }

    fn refuse_adoption(&mut self, shared: &Shared, refusal: Refusal) -> Error {
        if let Refusal::Unconfirmed(market) = refusal {
            self.cue(shared.now, Cue::ComparePosition(market));
        }
        refusal.into_error(&self.view(shared))
    }

    /// Reads the rules and the open orders again.
    pub fn refresh(&mut self, now: Time) {
        for market in self.markets.ids() {
            self.cue(now, Cue::Refresh(market));
        }
    }

    /// The journal has turned out to be missing or older, or an operator has dealt with that.
    pub fn on_doubt_changed(&mut self, shared: &mut Shared) {
        let is_in_doubt = shared.authority.gaps().doubt().is_some();
        self.edit(shared, |books| books.positions.set_unsure(is_in_doubt));
        self.turn_away(shared);
    }

    /// Ends what is queued and would no longer be admitted.
    pub fn turn_away(&mut self, shared: &mut Shared) {
        let refused = cancels::no_longer_admitted(&self.view(shared));
        self.edit(shared, |books| {
            for (key, error) in refused {
                books.orders.turn_away(key, books.now, error);
            }
        });
    }

    pub fn cancel_for_shutdown(&mut self, shared: &mut Shared) {
        self.cancel_all(shared, None, None, Reason::SHUTDOWN);
        self.failover.hurry(&mut self.alarm);
    }

    /// From now on spends from the budgets of `other`, which has turned out to be the same account at the venue.
    pub fn share_budgets(&mut self, shared: &mut Shared, other: &Account) {
        if self.scheduler.share(&mut shared.budgets, &other.scheduler) {
            let other = other.name();
            self.warn(
                shared.now,
                &format!("it is the same account at the venue as {other}, so the two share their budgets"),
            );
        }
    }

    /// Returns whether a standby may send the request.
    pub fn lend(&mut self, shared: &mut Shared, loan: &TrialBudget) -> bool {
        let Some(cost) = loan.cost(&self.view(shared)) else { return false };
        let Some(permit) = self.scheduler.permit_loan(&mut shared.budgets, shared.now, &cost) else { return false };
        // The standby sends it. Here it is a request that gets no answer, and so counts until it has timed out.
        let request = (shared.ids.next_id(), Request::Frame(None));
        let _unsent = self.flights.launch(&mut shared.budgets, shared.now, request, permit, NetAction::DropHttp);
        true
    }
}
