//! An account as the deciding parts see it: they read it, and return what is to be done.

use ordergate_base::time::Time;
use ordergate_protocol::{Name, PositionStatus};
use ordergate_venue::{HoldKind, Leg, MarketId, MarketSpec, Profile, Venue, Verb};

use super::authority::Authority;
use super::feeds::Feeds;
use super::grants::Grants;
use super::holdings::Holdings;
use super::links::Links;
use super::markets::{Holds, Markets};
use super::orders::{Order, OrderKey, Orders};
use super::positions::{Holding, Positions};
use super::readiness::{Gate, Readiness};
use super::recovery::Recovery;
use super::risk::{Limits, Stakes};
use super::scheduler::{Budgets, Quota, Scheduler, Ways};
use super::settings::AccountSettings;
use super::stops;
use super::sweeps::Sweeps;

pub(super) struct View<'a> {
    pub now: Time,
    pub settings: &'a AccountSettings,
    pub venue: &'a dyn Venue,
    pub orders: &'a Orders,
    pub positions: &'a Positions,
    pub stakes: Stakes<'a>,
    pub holdings: &'a Holdings,
    pub markets: &'a Markets,
    pub links: &'a Links,
    pub feeds: &'a Feeds,
    pub recovery: &'a Recovery,
    pub sweeps: &'a Sweeps,
    pub readiness: &'a Readiness,
    pub scheduler: &'a Scheduler,
    pub budgets: &'a Budgets,
    pub grants: &'a Grants,
    pub authority: &'a Authority,
}

impl<'a> View<'a> {
    pub fn name(&self) -> &'a Name {
        &self.settings.name
    }

    pub fn profile(&self) -> &'a Profile {
        self.venue.profile()
    }

    pub fn spec(&self, market: MarketId) -> &'a MarketSpec {
        &self.profile().markets[market]
    }

    pub fn market_name(&self, market: MarketId) -> &'a Name {
        &self.spec(market).name
    }

    pub fn markets_in(&self, scope: usize) -> Vec<MarketId> {
        self.markets.ids().filter(|market| self.spec(*market).scope == scope).collect()
    }

    pub fn ways(&self) -> Ways<'a> {
        Ways { now: self.now, venue: self.venue, links: self.links }
    }

    pub fn quota(&self) -> Quota<'a> {
        self.scheduler.quota(self.budgets, self.now)
    }

    pub fn gate(&self) -> Gate<'a> {
        self.readiness.gate(self.now, self.profile(), self.recovery, self.sweeps, self.positions)
    }

    pub fn for_stops(&self) -> stops::View<'a> {
        stops::View { now: self.now, orders: self.orders, stakes: self.stakes, venue: self.venue }
    }

    /// The risk limits that apply to the strategy's orders here.
    pub fn limits(&self, strategy: &Name) -> Limits<'a> {
        let policy = self.grants.get(strategy).map(|grant| &grant.policy);
        Limits {
            own: policy.and_then(|policy| policy.risk.as_deref()),
            markets: policy.and_then(|policy| policy.markets.as_deref()),
            account: self.settings.risk.as_deref(),
        }
    }

    pub fn holds(&self) -> Holds {
        let quota = self.quota();
        Holds { ban: quota.held_until(HoldKind::Ban), create_ban: quota.held_until(HoldKind::CreateBan) }
    }

    /// Whether some way that is up, and not banned, takes such a request.
    pub fn has_way(&self, market: MarketId, verb: Verb) -> bool {
        self.quota().has_way(self.ways(), market, verb)
    }

    pub fn leads(&self) -> bool {
        self.authority.leads(self.now)
    }

    pub fn may_act_for(&self, strategy: &Name) -> bool {
        self.authority.may_act_for(self.now, strategy)
    }

    /// An order from the journal may be a second gateway's, until its strategy has come to this one.
    pub fn may_be_anothers(&self, order: &Order) -> bool {
        let is_claimed = || self.grants.get(order.strategy()).is_some_and(|grant| grant.greeted);
        self.authority.suspects_second_gateway() && order.is_inherited() && !is_claimed()
    }

    pub fn is_protection(&self, order: &Order) -> bool {
        stops::is_protection(self.stakes, order)
    }

    /// The orders that the venue may hold in the market.
    pub fn working_in(&self, market: MarketId) -> Vec<OrderKey> {
        self.orders.select(None, |order| order.market() == market && order.is_working())
    }

    pub fn position_status(&self, strategy: &Name, leg: Leg, holding: &Holding) -> PositionStatus {
        PositionStatus {
            strategy: strategy.clone(),
            account: self.name().clone(),
            market: self.market_name(leg.market).clone(),
            position_index: leg.kind.index(),
            qty: holding.qty,
            entry_price: holding.entry_price,
        }
    }

    /// Each owner's position on each leg.
    pub fn position_statuses(&self) -> Vec<PositionStatus> {
        self.positions.all().map(|(strategy, leg, holding)| self.position_status(strategy, leg, holding)).collect()
    }
}
