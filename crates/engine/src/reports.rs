//! An account and its markets as strategies and operators are shown them.

use ordergate_base::text::listed;
use ordergate_base::time::{WallClock, millis};
use ordergate_protocol::{
    AccountEvent, AccountState, AccountStatus, Event, MarketEvent, MarketStatus, Name, OrderEvent, PositionStatus,
};
use ordergate_venue::MarketId;
use ordergate_venue::inspection::{Inspection, MarketInspection};

use super::markets::is_shut;
use super::orders::{Order, Orders};
use super::unread::Unread;
use super::view::View;
use super::warnings::Warnings;

/// An event for every client that may see the account, and the market if one is named.
pub(super) struct Announcement {
    pub account: Name,
    pub market: Option<Name>,
    pub event: Event,
}

/// `swept` says that a sweep has just left none of our orders.
pub(super) fn account_state(view: &View<'_>, clock: WallClock, swept: bool) -> Announcement {
    let (state, until) = view.markets.account_state();
    let until_ms = until.map(|until| clock.unix_ms(until));
    let event = Event::Account(AccountEvent { account: view.name().clone(), state, until_ms, swept });
    Announcement { account: view.name().clone(), market: None, event }
}

pub(super) fn market_state(view: &View<'_>, market: MarketId) -> Announcement {
    let MarketStatus { state, reason } = view.markets.status(market).clone();
    let name = view.market_name(market);
    let event = Event::Market(MarketEvent { account: view.name().clone(), market: name.clone(), state, reason });
    Announcement { account: view.name().clone(), market: Some(name.clone()), event }
}

/// What a client is told after `hello`: the account's state, and each market that is shut.
pub(super) fn greeting(view: &View<'_>, clock: WallClock) -> Vec<Announcement> {
    let mut greeting = vec![account_state(view, clock, false)];
    let shut = view.markets.shown().filter(|market| is_shut(view.markets.status(*market).state));
    greeting.extend(shut.map(|market| market_state(view, market)));
    greeting
}

/// One strategy's orders that are not final, or all of them with their owners.
pub(super) fn open_orders(orders: &Orders, strategy: Option<&Name>) -> impl Iterator<Item = OrderEvent> {
    orders.select(strategy, |order| !order.is_final()).into_iter().map(move |key| {
        let order = &orders[key];
        OrderEvent { strategy: strategy.is_none().then(|| order.strategy().clone()), ..order.event() }
    })
}

pub(super) fn positions_in_removed_markets(view: &View<'_>) -> Vec<PositionStatus> {
    let removed = view.positions.all().filter(|(_, leg, _)| view.markets.is_removed(leg.market));
    let mut positions: Vec<_> =
        removed.map(|(owner, leg, holding)| view.position_status(owner, leg, holding)).collect();
    positions.sort();
    positions
}

/// For the log.
pub(super) fn describe(positions: &[PositionStatus]) -> String {
    listed(positions.iter().map(|row| format!("{} in {} in {} for {}", row.qty, row.market, row.account, row.strategy)))
}

pub(super) fn inspection(view: &View<'_>) -> Inspection {
    let age_ms = |at| millis(view.now.since(at));
    let take_profits = |market| {
        let touch = view.feeds.touch(market);
        let is_one = |order: &Order| order.market() == market && order.is_take_profit(touch) && !order.is_final();
        let orders = view.orders.select(None, is_one).into_iter().map(|key| &view.orders[key]);
        orders.map(|order| (order.strategy().clone(), order.place().client_order_id.clone())).collect()
    };
    let of_market = |market| MarketInspection {
        rules: view.venue.rules(market).cloned(),
        rules_age_ms: view.recovery.rules_read_at(market).map(age_ms),
        orders_age_ms: view.recovery.listed_at(market).map(age_ms),
        foreign_orders: view.orders.foreign().count(market),
        tagged_orders: view.orders.foreign().count_tagged(market),
        take_profits: take_profits(market),
    };
    Inspection {
        route: view.settings.route(view.venue),
        venue_time_ms: view.venue.time_ms(view.now),
        stated_tier: view.venue.stated_tier().cloned(),
        stated_limits: view.quota().stated_limits(),
        markets: view.markets.shown().map(|market| (view.market_name(market).clone(), of_market(market))).collect(),
    }
}

pub(super) fn status(view: &View<'_>, warnings: &Warnings, unread: &Unread) -> AccountStatus {
    let now = view.now;
    let markets = view.markets;
    let (state, until) = markets.account_state();
    let warning = if state == AccountState::Ready { warnings.recent(now) } else { warnings.latest() };
    let listed = markets.shown().filter(|market| markets.used()[*market] || !markets.is_removed(*market));
    AccountStatus {
        state,
        venue: view.settings.venue.adapter.name.into(),
        tier: view.profile().tier.clone(),
        retry_after_ms: until.map(|until| millis(until.since(now))),
        last_error: view.authority.lead_doubt().or(warning).map(str::to_owned),
        markets: listed.map(|market| (view.market_name(market).clone(), markets.status(market).clone())).collect(),
        connections: view.links.status(now, view.profile()),
        budgets: view.quota().status(),
        caps: view.scheduler.caps_status(view.profile(), markets.shown()),
        unreadable: unread.messages(),
        unknown_codes: unread.codes(),
        waiting: view.scheduler.waits(view.budgets, view.ways(), &view.gate()),
    }
}
