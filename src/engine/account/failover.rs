//! Getting out when the usual way is shut: in a ban, and in an outage.

use super::Account;
use super::calls::Purpose;
use crate::base::time::{Time, ms, secs};
use crate::engine::budget::Priority;
use crate::engine::order::{Cancel, Order, Phase};
use crate::engine::retry::Retry;
use crate::engine::settings::OnBan;
use crate::engine::shared::Shared;
use crate::net::wire::NetAction;
use crate::protocol::OrderState;
use crate::venue::{Found, HoldKind, MarketId, Query, Verb};

/// A cancel-all by REST, repeated until the venue shows nothing open.
pub(super) struct Sweep {
    due: Time,
    running: bool,
    /// How many orders the first answer met.
    first_count: Option<usize>,
    /// Further rounds after a count of zero, for places that may still be on their way.
    extra_rounds: u32,
    /// It only speeds up single cancels that are queued, and the reports tell what became of each order.
    express: bool,
    retry: Retry,
}

/// A backlog of cancels in one market that is worth a sweep.
const EXPRESS_BACKLOG: usize = 30;

impl Sweep {
    fn new(now: Time, express: bool) -> Sweep {
        Sweep {
            due: now,
            running: false,
            first_count: None,
            extra_rounds: 0,
            express,
            retry: Retry::new(ms(250), secs(5)),
        }
    }
}

fn in_scope(scope: Option<MarketId>) -> impl Fn(&Order) -> bool {
    move |order| order.is_out() && scope.is_none_or(|market| order.live.market == market)
}

impl Account {
    fn can_cancel(&self, sh: &Shared, market: MarketId) -> bool {
        self.usable_routes(sh, market, Verb::Cancel).next().is_some()
    }

    pub(super) fn tend_failover(&mut self, sh: &mut Shared) {
        let now = sh.now;
        let cancel_all = self.settings.on_ban == OnBan::CancelAll;
        let banned = self.held_until(sh, HoldKind::Ban).is_some();
        if !std::mem::replace(&mut self.ban_handled, banned) && banned {
            sh.out.net.push((self.id, NetAction::DropHttp));
            self.turn_away(sh);
            if cancel_all {
                self.cancel_all(sh, None, None, "banned");
                if self.venue.profile().account_sweep
                    && (0..self.markets.len()).all(|market| !self.can_cancel(sh, market))
                {
                    self.begin_sweep(sh, None, "banned");
                }
            }
        }
        for market in 0..self.markets.len() {
            let link = &self.links[self.venue.profile().markets[market].reports];
            let outage = link.socket.is_none() && self.due(now, link.since + self.settings.failover_after);
            if !std::mem::replace(&mut self.markets[market].outage, outage) && outage {
                self.turn_away(sh);
                if cancel_all {
                    self.cancel_all(sh, None, Some(market), "outage");
                }
            }
            let shut = (banned || outage) && self.markets[market].cancelling > 0 && !self.can_cancel(sh, market);
            let unsent = |order: &Order| order.live.market == market && order.cancel_wanted() && !order.live.swept;
            if shut && !self.sweeps.contains_key(&None) && self.orders.values().any(|order| unsent(order)) {
                self.begin_sweep(sh, Some(market), "market_swept");
            }
        }
        for scope in self.sweeps.keys().copied().collect::<Vec<_>>() {
            let (running, due) = (self.sweeps[&scope].running, self.sweeps[&scope].due);
            if running {
                continue;
            }
            // Single cancels spare other people's orders, so they take over as soon as they can.
            let needless =
                |id| if self.sweeps[&scope].express { !self.is_all_cancelling(id) } else { self.can_cancel(sh, id) };
            if (0..self.markets.len()).filter(|id| scope.is_none_or(|market| market == *id)).all(needless) {
                self.sweeps.remove(&scope);
                // If the way shuts again, they need another sweep.
                self.orders
                    .values_mut()
                    .filter(|order| in_scope(scope)(order))
                    .for_each(|order| order.live.swept = false);
            } else if self.due(now, due)
                && self.venue.authorised(now)
                && self.try_query(sh, Query::Sweep(scope), Purpose::Sweep(scope), Priority::Cancel)
            {
                self.sweeps.entry(scope).and_modify(|sweep| sweep.running = true);
            }
        }
    }

    /// Whether the market has open orders, and every one is ours and to be cancelled.
    fn is_all_cancelling(&self, id: MarketId) -> bool {
        let market = &self.markets[id];
        market.synced
            && market.out > 0
            && market.cancelling == market.out
            && self.foreign.values().all(|order| order.market != id)
    }

    /// Called when a market's cancels wait for budget: one sweep may do the work of them all.
    pub(super) fn consider_express_sweep(&mut self, sh: &Shared, market: MarketId) {
        let long = self.cancels.range((market, 0)..(market + 1, 0)).nth(EXPRESS_BACKLOG).is_some();
        let rested = sh.now >= self.markets[market].express_at && self.held_until(sh, HoldKind::Throttle).is_none();
        if long && rested && !self.sweeps.contains_key(&Some(market)) && self.is_all_cancelling(market) {
            self.markets[market].express_at = sh.now + secs(1);
            self.sweeps.insert(Some(market), Sweep::new(sh.now, true));
            self.wake(sh.now);
        }
    }

    /// The venue can only cancel a whole market, so every owner in it is told.
    fn begin_sweep(&mut self, sh: &mut Shared, scope: Option<MarketId>, reason: &str) {
        let keys = self.select(in_scope(scope));
        let in_doubt =
            keys.iter().any(|key| self.orders[key].phase == Phase::Sent || self.orders[key].amending.is_some());
        let sweep = self.sweeps.entry(scope).or_insert(Sweep::new(sh.now, false));
        (sweep.express, sweep.extra_rounds) = (false, if in_doubt { 3 } else { 0 });
        for key in keys {
            self.cancel_order(sh, key, reason);
            self.change(sh, key, |order| order.live.swept = true);
        }
        tracing::warn!(account = %self.settings.name, "cancelling by REST");
    }

    pub(super) fn on_swept(&mut self, sh: &mut Shared, scope: Option<MarketId>, found: Result<Found, String>) {
        let now = sh.now;
        let Some(sweep) = self.sweeps.get_mut(&scope) else { return };
        sweep.running = false;
        sweep.due = now + sweep.retry.next(&mut sh.random);
        let count = match found {
            Ok(Found::Swept(count)) => count.unwrap_or(usize::MAX),
            other => {
                // The call may have got through, so the next count says nothing of what was open.
                sweep.first_count.get_or_insert(usize::MAX);
                return self.warn(now, &format!("cancelling by REST failed: {}", other.err().unwrap_or_default()));
            }
        };
        let first_count = *sweep.first_count.get_or_insert(count);
        if count > 0 {
            return;
        }
        if sweep.extra_rounds > 0 {
            sweep.extra_rounds -= 1;
            sweep.due = now + secs(3);
            return;
        }
        if self.sweeps.remove(&scope).is_some_and(|sweep| sweep.express) {
            return;
        }
        self.sync.distrust_replay();
        self.settle_sweep(sh, scope, first_count);
        self.announce_state(sh, true);
    }

    /// Nothing is open any more. What became of each order is read from the venue, if the venue can be read.
    fn settle_sweep(&mut self, sh: &mut Shared, scope: Option<MarketId>, count: usize) {
        let now = sh.now;
        let keys = self.select(in_scope(scope));
        let foreign: Vec<_> = self
            .foreign
            .iter()
            .filter(|(_, order)| scope.is_none_or(|id| id == order.market))
            .map(|(id, _)| id.clone())
            .collect();
        // In a ban it cannot be. But if the sweep met exactly the orders that we knew to rest, it cancelled each.
        let certain = |key| self.orders[key].phase == Phase::Open && self.orders[key].amending.is_none();
        let all_met = self.ban_handled && count == keys.len() + foreign.len() && keys.iter().all(certain);
        for key in keys {
            self.change(sh, key, |order| {
                if all_met {
                    let reason = order.reason.take();
                    order.fills_pending = true;
                    order.end(now, OrderState::Cancelled, reason);
                } else {
                    order.live.cancel = Cancel::Sent(now);
                    order.check_by(now);
                }
            });
        }
        foreign.iter().for_each(|id| self.drop_foreign(id));
    }

    /// Whether a cancel that we want has yet to reach the venue.
    pub fn has_cancels_out(&self) -> bool {
        !self.sweeps.is_empty()
            || (self.is_cancelling() && self.orders.values().any(|order| order.cancel_wanted() && !order.live.swept))
    }

    /// At a shutdown there is no time to wait and see whether a connection comes back.
    pub fn hurry(&mut self, now: Time) {
        self.settings.failover_after = self.settings.failover_after.min(ms(500));
        self.wake(now);
    }
}
