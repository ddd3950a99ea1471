//! One account's view of the budgets: what they allow now, and what they hold back.

use std::collections::BTreeMap;
use std::time::Duration;

use ordergate_base::time::{Time, millis};
use ordergate_protocol::{BudgetStatus, Name};
use ordergate_records::Record;
use ordergate_venue::{BudgetId, BudgetSpec, Cost, HoldKind, MarketId, Profile, Query, Route, SharedBy, Verb};
use smallvec::SmallVec;

use super::budget::Priority;
use super::budgets::{Budgets, LONGEST_HOLD};
use crate::settings::AccountSettings;

/// A venue with more budgets than this shows in `status` only those that are in use.
const SHORT_TABLE: usize = 16;

/// Units by index into [`Budgets`].
pub(super) type Charge = SmallVec<[(usize, u32); 4]>;

/// Proof that the budgets had room. Only [`Permits::permit`] makes one.
pub struct Permit(pub(super) Charge);

/// Who asks for a read.
#[derive(Clone, Copy, PartialEq)]
pub enum Reader {
    Gateway,
    Strategy,
}

impl Reader {
    pub fn of(query: &Query) -> Reader {
        if query.is_for_strategies() { Reader::Strategy } else { Reader::Gateway }
    }
}

pub struct Permits {
    account: Name,
    /// By the venue's `BudgetId`: the index in [`Budgets`].
    indexes: Vec<usize>,
    reserves: Vec<Reserve>,
    /// By market: indexes into `reserves`, and its orders that the venue may hold.
    markets: Vec<(Vec<usize>, u32)>,
    reserves_changed: bool,
    reserve_percent: u32,
    /// By market: the units that its positions claim for their exits, and of which budgets.
    exit_claims: BTreeMap<MarketId, (u32, Cost)>,
    /// When something that found no room may find it.
    retry_at: Time,
}

/// A budget that cancels draw on.
struct Reserve {
    budget: BudgetId,
    /// The account's orders whose cancels would, and how many of them the budget has been told of.
    orders: u32,
    claimed: u32,
}

impl Permits {
    pub fn new(budgets: &mut Budgets, profile: &Profile, settings: &AccountSettings) -> Permits {
        let identity = settings.venue.identity();
        // The journal files an account's own keys under its books.
        let open = |spec: &BudgetSpec| {
            let name = &spec.name;
            let key = match (spec.shared_by, &settings.address) {
                (SharedBy::Account, _) => format!("account/{}/{name}", settings.name),
                (SharedBy::Address, Some(address)) => format!("address/{address}/{identity}/{name}"),
                (SharedBy::Address | SharedBy::Family, _) => format!("host/{identity}/{name}"),
            };
            budgets.open(key.into(), spec, settings.burst_percent)
        };
        let indexes = profile.budgets.iter().map(open).collect();
        let reserves = Vec::new();
        let markets = Vec::new();
        Permits {
            account: settings.name.clone(),
            indexes,
            reserves,
            markets,
            reserves_changed: true,
            reserve_percent: 0,
            exit_claims: BTreeMap::new(),
            retry_at: Time::NEVER,
        }
    }

    /// Takes over the venue's limits, keeping what has been spent.
    pub(super) fn apply_profile(&mut self, budgets: &mut Budgets, profile: &Profile, settings: &AccountSettings) {
        for (spec, index) in profile.budgets.iter().zip(&self.indexes) {
            let ceiling = settings.venue.limits.get(&spec.name).map(|set| set.limit);
            budgets.change_terms(*index, |terms| terms.set(&settings.name, spec, ceiling, settings.burst_percent));
        }
        self.reserves.iter_mut().for_each(|reserve| reserve.orders = 0);
        self.markets.resize(profile.markets.len(), Default::default());
        for (spec, (reserves, working)) in profile.markets.iter().zip(&mut self.markets) {
            reserves.clear();
            for budget in spec.routes(Verb::Cancel).iter().flat_map(Route::budgets) {
                let at = self.reserves.iter().position(|reserve| reserve.budget == budget).unwrap_or_else(|| {
                    self.reserves.push(Reserve { budget, orders: 0, claimed: 0 });
                    self.reserves.len() - 1
                });
                if !reserves.contains(&at) {
                    reserves.push(at);
                    self.reserves[at].orders += *working;
                }
            }
        }
        self.reserves_changed = true;
        self.reserve_percent = settings.cancel_reserve_percent;
    }

    /// From now on spends from the budgets of `other`, which has turned out to be the same account at the venue.
    /// Returns whether that is news.
    pub fn share(&mut self, budgets: &mut Budgets, other: &Permits) -> bool {
        let mut news = false;
        // The next upkeep claims them again.
        for (units, cost) in std::mem::take(&mut self.exit_claims).into_values() {
            cost.iter().for_each(|budget| budgets[self.indexes[*budget]].claim_for_exits(units, 0));
        }
        for reserve in &mut self.reserves {
            budgets[self.indexes[reserve.budget]].to_cancel -= std::mem::take(&mut reserve.claimed);
        }
        for index in &mut self.indexes {
            let same = other.indexes.iter().find(|same| budgets[**same].spec.name == budgets[*index].spec.name);
            if let Some(same) = same.filter(|same| *same != index) {
                budgets.move_terms(std::mem::replace(index, *same), *same);
                news = true;
            }
        }
        self.reserves_changed = true;
        news
    }

    pub(super) fn count_working(&mut self, market: MarketId, working: bool) {
        let step = |count: &mut u32| *count = if working { *count + 1 } else { *count - 1 };
        let (reserves, count) = &mut self.markets[market];
        step(count);
        reserves.iter().for_each(|at| step(&mut self.reserves[*at].orders));
        self.reserves_changed = true;
    }

    /// Tells the budgets how many orders they may have to cancel.
    pub fn update_reserves(&mut self, budgets: &mut Budgets) {
        if std::mem::take(&mut self.reserves_changed) {
            for Reserve { budget, orders, claimed } in &mut self.reserves {
                let budget = &mut budgets[self.indexes[*budget]];
                // A host's budget holds back for the orders of all its accounts.
                budget.to_cancel = budget.to_cancel + *orders - *claimed;
                *claimed = *orders;
                budget.reserve_percent = self.reserve_percent;
            }
        }
    }

    pub fn carries_cancels(&self, budget: BudgetId) -> bool {
        self.reserves.iter().any(|reserve| reserve.budget == budget)
    }

    /// Holds back a close for each of the market's positions, and a stop where it has stops.
    pub fn reserve_exits(&mut self, budgets: &mut Budgets, profile: &Profile, market: MarketId, positions: u32) {
        let spec = &profile.markets[market];
        let units = if spec.takes("trigger_price") { positions * 2 } else { positions };
        if units == 0 && !self.exit_claims.contains_key(&market) {
            return;
        }
        let unclaimed = || (0, spec.routes(Verb::Place)[0].budgets().collect());
        let (claimed, cost) = self.exit_claims.entry(market).or_insert_with(unclaimed);
        if *claimed != units {
            cost.iter().for_each(|budget| budgets[self.indexes[*budget]].claim_for_exits(*claimed, units));
            *claimed = units;
        }
    }

    pub fn retry_at(&self) -> Time {
        self.retry_at
    }

    pub fn begin_turn(&mut self) {
        self.retry_at = Time::NEVER;
    }

    pub(super) fn retry_by(&mut self, at: Time) {
        self.retry_at = self.retry_at.min(at);
    }

    /// How many units every one of the budgets allows now, up to `want`.
    pub(super) fn room(
        &mut self,
        budgets: &mut Budgets,
        now: Time,
        cost: &[BudgetId],
        priority: Priority,
        want: u32,
    ) -> u32 {
        let mut room = want;
        for id in cost {
            let budget = &mut budgets[self.indexes[*id]];
            room = budget.room(now, priority, room);
            if room == 0 {
                self.retry_by(budget.retry_at(now));
                break;
            }
        }
        room
    }

    /// A permit for one unit of each of `cost`.
    pub fn permit(
        &mut self,
        budgets: &mut Budgets,
        now: Time,
        cost: &[BudgetId],
        priority: Priority,
    ) -> Option<Permit> {
        let fits = self.room(budgets, now, cost, priority, 1) == 1;
        fits.then(|| Permit(cost.iter().map(|id| (self.indexes[*id], 1)).collect()))
    }

    /// Likewise, unless reads of this class have been refused.
    pub fn permit_read(
        &mut self,
        budgets: &mut Budgets,
        now: Time,
        cost: &[BudgetId],
        reader: Reader,
    ) -> Option<Permit> {
        if let Some(until) = self.reads_held(budgets, now, cost, reader) {
            self.retry_by(until);
            return None;
        }
        self.permit(budgets, now, cost, if reader == Reader::Gateway { Priority::Upkeep } else { Priority::Order })
    }

    /// A permit for a request with this many orders.
    pub fn permit_orders(
        &mut self,
        budgets: &mut Budgets,
        now: Time,
        route: &Route,
        count: u32,
        priority: Priority,
    ) -> Option<Permit> {
        let fits = self.room(budgets, now, &route.item_cost, priority, count) == count;
        let mut permit = self.permit(budgets, now, &route.cost, priority)?;
        if !fits {
            return None;
        }
        permit.0.extend(route.item_cost.iter().map(|id| (self.indexes[*id], count)));
        Some(permit)
    }

    /// Returns the budget's name if it was open.
    pub fn hold(
        &self,
        budgets: &mut Budgets,
        now: Time,
        id: BudgetId,
        hold: (Duration, HoldKind),
        records: &mut Vec<Record>,
    ) -> Option<Name> {
        let budget = &mut budgets[self.indexes[id]];
        let name = budget.held(now).is_none().then(|| budget.spec.name.clone());
        budget.note_refusal(now);
        budgets.hold(now, self.indexes[id], now + hold.0, hold.1, records);
        name
    }

    /// Holds the reads whose narrowest budget is that of `cost`: a strategy's only, or the gateway's too.
    pub fn hold_reads(&self, budgets: &mut Budgets, now: Time, cost: &[BudgetId], wait: Duration, up_to: Reader) {
        let Some(class) = cost.last() else { return };
        let holds = &mut budgets[self.indexes[*class]].reads_held;
        let held = match up_to {
            Reader::Gateway => &mut holds.everybodys,
            Reader::Strategy => &mut holds.strategies,
        };
        *held = (now + wait.min(LONGEST_HOLD)).max(*held);
    }

    pub fn reads_held(&self, budgets: &Budgets, now: Time, cost: &[BudgetId], reader: Reader) -> Option<Time> {
        let holds = budgets[self.indexes[*cost.last()?]].reads_held;
        let until = if reader == Reader::Gateway { holds.everybodys } else { holds.latest() };
        (now < until).then_some(until)
    }

    /// The latest end of a hold of this kind on any of the account's budgets.
    pub fn held_until(&self, budgets: &Budgets, now: Time, kind: HoldKind) -> Option<Time> {
        let own = budgets.holds(now).filter(|(index, _, held)| *held == kind && self.indexes.contains(index));
        own.map(|(_, until, _)| until).max()
    }

    /// The hardest hold on any of these budgets.
    pub fn hold_on(
        &self,
        budgets: &Budgets,
        now: Time,
        cost: impl Iterator<Item = BudgetId>,
    ) -> Option<(Time, HoldKind)> {
        if !budgets.any_held() {
            return None;
        }
        cost.filter_map(|id| budgets[self.indexes[id]].held(now)).max_by_key(|(until, kind)| (*kind, *until))
    }

    pub fn is_banned(&self, budgets: &Budgets, now: Time, cost: impl Iterator<Item = BudgetId>) -> bool {
        matches!(self.hold_on(budgets, now, cost), Some((_, HoldKind::Ban)))
    }

    /// The budget of the route that keeps an order waiting, and whether the venue has closed it.
    pub(super) fn scarce(&self, budgets: &Budgets, now: Time, route: &Route) -> Option<(Name, bool)> {
        let own = || route.budgets().map(|id| &budgets[self.indexes[id]]);
        let budget =
            own().find(|budget| budget.held(now).is_some()).or_else(|| own().find(|budget| budget.is_spent(now)))?;
        Some((budget.spec.name.clone(), budget.held(now).is_some()))
    }

    /// The venue has named a budget's true limit.
    pub fn on_limit(&self, budgets: &mut Budgets, now: Time, id: BudgetId, limit: u32) {
        budgets.change_terms(self.indexes[id], |terms| terms.on_stated(now, &self.account, limit));
    }

    pub fn stated_limits(&self, budgets: &Budgets) -> BTreeMap<Name, u32> {
        let stated =
            |index: &usize| Some((budgets[*index].spec.name.clone(), budgets.terms(*index).stated_to(&self.account)?));
        self.indexes.iter().filter_map(stated).collect()
    }

    /// Takes in the venue's count of a budget, or of the narrower `class`, when a request that left at `sent` arrived.
    pub fn observe(
        &self,
        budgets: &mut Budgets,
        (now, sent): (Time, Time),
        id: BudgetId,
        class: Option<BudgetId>,
        used: u32,
    ) {
        let index = self.indexes[id];
        match class.and_then(|class| budgets.pair(index, self.indexes[class])) {
            Some([pool, narrow]) => pool.observe(now, sent, class, used, || narrow.own_count(now)),
            None => budgets[index].observe(now, sent, None, used, || 0),
        }
        let outside = budgets[index].outside(now);
        if outside > 0 {
            for heir in &self.indexes {
                if budgets[*heir].spec.outside_from == Some(id) {
                    budgets[*heir].set_outside(now, outside);
                }
            }
        }
    }

    pub fn status(&self, budgets: &Budgets, now: Time) -> BTreeMap<Name, BudgetStatus> {
        let mut status = BTreeMap::new();
        for budget in self.indexes.iter().map(|index| &budgets[*index]) {
            let closed = budget.held(now).map(|(until, _)| until);
            let reads_closed = Some(budget.reads_held.latest()).filter(|until| now < *until);
            if self.indexes.len() > SHORT_TABLE && budget.spent == 0 && budget.reserve() == 0 && closed.is_none() {
                continue;
            }
            let used = budget.used(now) as u32;
            let outside = budget.outside(now);
            let reserved = budget.reserve() + budget.exit_reserve();
            let row = BudgetStatus {
                limit: budget.spec.limit,
                window_ms: millis(budget.spec.window),
                used,
                outside,
                reserved,
                remaining: if closed.is_some() {
                    0
                } else {
                    budget.spec.limit.saturating_sub(used + outside + reserved)
                },
                spent: budget.spent,
                closed_ms: closed.map(|until| millis(until.since(now))),
                reads_closed_ms: reads_closed.map(|until| millis(until.since(now))),
            };
            status.insert(budget.spec.name.clone(), row);
        }
        status
    }
}
