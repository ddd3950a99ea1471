use ordergate_base::time::{ms, secs};
use ordergate_protocol::{Decimal, Error, ErrorCode, Side};
use ordergate_venue::wire::NetAction;
use ordergate_venue::{self as venue, Adapter, AmendStyle, Limit, Outcome, Status, Venue};

use super::*;
use crate::alarm::Alarm;
use crate::links::Links;
use crate::links::tests::connected;
use crate::orders::tests::{START, new_order, report};
use crate::orders::{Class, Clearance, NewOrder, Orders, Reason, Stage};
use crate::testing::{BYBIT, RAILS, account};

struct Open;

impl Gate for Open {
    fn wait(&self, _: OrderLane) -> Option<Wait> {
        None
    }

    fn is_last_slot_kept(&self, _: &Name, _: MarketId) -> bool {
        false
    }
}

/// A scheduler whose every request is answered at once.
struct Rig {
    now: Time,
    venue: Box<dyn Venue>,
    links: Links,
    budgets: Budgets,
    scheduler: Scheduler,
    flights: Flights,
    orders: Orders,
    last_id: u64,
}

impl Rig {
    fn new(adapter: &'static Adapter, market: &str, limits: &[(&str, u32)]) -> Rig {
        let mut settings = account(adapter, &[market]);
        settings.venue.limits =
            limits.iter().map(|&(name, limit)| (name.into(), Limit { limit, window: None })).collect();
        let venue = venue::new(&settings.venue).unwrap();
        let mut budgets = Budgets::default();
        let scheduler = Scheduler::new(&mut budgets, venue.profile(), &settings);
        let links = connected(START, venue.profile());
        let orders = Orders::new(venue.profile().amend);
        Rig { now: START, venue, links, budgets, scheduler, flights: Flights::default(), orders, last_id: 0 }
    }

    fn apply(&mut self) {
        while let Some(change) = self.orders.next_change(self.now) {
            self.scheduler.apply(self.now, self.venue.profile(), &self.orders[change.key], &change);
        }
    }

    fn queue(&mut self, strategy: &str, class: Class) -> OrderKey {
        self.last_id += 1;
        let new = new_order(strategy, &self.last_id.to_string(), Side::Buy, "1", "1");
        self.orders.place(
            self.last_id,
            self.now,
            NewOrder { clearance: Clearance { class, ..Clearance::default() }, ..new },
        );
        self.apply();
        self.last_id
    }

    /// An order that rests, and is to be cancelled.
    fn cancel(&mut self, strategy: &str) {
        let key = self.queue(strategy, Class::Entry);
        let terms = self.orders[key].terms(Stage::Queued);
        self.orders.send(key, self.now, key, terms, terms.qty);
        self.orders.on_report(self.now, report(&key.to_string(), Some(key), Status::Open));
        self.orders.cancel(key, self.now, Reason::REQUESTED);
        self.apply();
    }

    /// Sends the next order, if one can go now. Returns its strategy, way and request id.
    fn send(&mut self) -> Option<(Name, Via, u64)> {
        let ways = Ways { now: self.now, venue: &*self.venue, links: &self.links };
        let mut queues =
            [Rank::Urgent, Rank::Ordinary].into_iter().flat_map(|rank| (0..4).map(move |pool| (pool, rank)));
        let turn = queues.find_map(|queue| {
            (queue.0 < self.scheduler.pool_count())
                .then(|| self.scheduler.next(queue, &mut self.budgets, ways, &Open))?
        });
        let Turn::Orders(batch, key) = turn? else { return None };
        self.last_id += 1;
        let now = self.now;
        let id = self.last_id;
        let budgets = &mut self.budgets;
        self.scheduler.charge_order(now, &batch, &self.orders[key], 1, &mut fastrand::Rng::with_seed(1));
        let permit = self.scheduler.permits.permit_orders(budgets, now, &batch.route, 1, batch.priority).unwrap();
        drop(self.flights.launch(budgets, now, (id, Request::Dial), permit, NetAction::DropHttp));
        self.flights.settle(budgets, now, id);
        if batch.lane.verb == Verb::Cancel {
            self.orders.send_cancel(key, now, id, batch.route.via == Via::Rest);
        } else {
            self.orders.turn_away(key, now, Error::new(ErrorCode::Other, ""));
        }
        self.apply();
        Some((self.orders[key].strategy().clone(), batch.route.via, id))
    }

    /// The strategies of the next `count` requests, waiting for budget as needed.
    fn turns(&mut self, count: usize) -> String {
        let mut turns = String::new();
        for _ in 0..100_000 {
            match self.send() {
                Some((strategy, ..)) => turns += &strategy,
                None => self.now = self.now + ms(10),
            }
            if turns.len() == count {
                break;
            }
        }
        turns
    }

    fn refuse(&mut self, id: u64) {
        self.orders.on_outcome(self.now, id, Outcome::Refused(Box::new(Error::new(ErrorCode::VenueRejected, ""))));
        self.apply();
    }
}

#[test]
fn a_cancel_or_an_exit_waits_for_one_turn_of_each_other_strategy() {
    let mut rig = Rig::new(&RAILS, "ETH-USDT", &[("open_orders", 1000)]);
    (0..300).for_each(|_| ["a", "b"].into_iter().for_each(|strategy| rig.cancel(strategy)));
    (0..50).for_each(|_| _ = rig.queue("p", Class::Entry));
    // The budget is spent, and the cancels take each unit that comes free.
    assert!(rig.turns(251).starts_with("abab"));
    rig.cancel("c");
    rig.queue("e", Class::UrgentExit);
    let turns = rig.turns(4);
    assert!(turns.contains('c') && turns.contains('e'), "{turns}");
}

#[test]
fn cancels_cost_no_turn_on_a_budget_that_they_do_not_spend() {
    let mut rig = Rig::new(&BYBIT, "linear:ETHUSDT", &[]);
    (0..120).for_each(|_| rig.cancel("a"));
    rig.turns(120);
    (0..10).for_each(|_| ["a", "b"].into_iter().for_each(|strategy| _ = rig.queue(strategy, Class::Entry)));
    assert_eq!(rig.turns(6), "ababab");
}

#[test]
fn a_resting_exit_takes_its_turn_like_any_order() {
    let mut rig = Rig::new(&RAILS, "ETH-USDT", &[]);
    for _ in 0..20 {
        rig.queue("p", Class::Entry);
        rig.queue("e", Class::RestingExit);
    }
    assert_eq!(rig.turns(8), "pepepepe");
}

#[test]
fn a_close_that_is_repeated_goes_first_only_a_few_times() {
    let mut rig = Rig::new(&RAILS, "ETH-USDT", &[]);
    for _ in 0..200 {
        rig.queue("p", Class::Entry);
        rig.queue("e", Class::UrgentExit);
    }
    let turns = rig.turns(100);
    assert!(turns.starts_with("eeeep") && turns.matches('p').count() >= 49, "{turns}");
}

#[test]
fn no_cancel_spends_the_unit_that_is_kept_for_a_first_close() {
    let mut rig = Rig::new(&RAILS, "ETH-USDT", &[("open_orders", 1000)]);
    rig.scheduler.permits.reserve_exits(&mut rig.budgets, rig.venue.profile(), 0, 1);
    (0..300).for_each(|_| rig.cancel("a"));
    assert_eq!(std::iter::from_fn(|| rig.send()).count(), 249);
    rig.queue("e", Class::UrgentExit);
    assert_eq!(rig.send().unwrap().0, "e");
}

#[test]
fn a_refused_cancel_takes_the_other_way_and_then_its_market_backs_off() {
    let mut rig = Rig::new(&BYBIT, "linear:ETHUSDT", &[]);
    (0..5).for_each(|_| rig.cancel("a"));
    let first: Vec<_> = std::iter::from_fn(|| rig.send()).collect();
    assert!(first.len() == 5 && first.iter().all(|(_, via, _)| *via != Via::Rest));
    first.into_iter().for_each(|(.., id)| rig.refuse(id));
    assert_eq!((rig.send().map(|(_, via, _)| via), rig.send()), (Some(Via::Rest), None));
    // A cancel that has not been tried yet is not held back by the others.
    rig.cancel("b");
    assert_eq!(rig.send().unwrap().0, "b");
}

#[test]
fn a_cap_is_learnt_from_the_orders_that_the_venue_surely_held_when_it_refused() {
    let mut rig = Rig::new(&RAILS, "ETH-USDT", &[]);
    let mut orders = Orders::new(AmendStyle::InPlace);
    // The ninth has filled at some time, the tenth is refused, and the last has left after that.
    for key in (1..=11).filter(|key| *key != 10) {
        orders.place(key, START, new_order("a", &key.to_string(), Side::Buy, "250", "1"));
        orders.send(key, START, 100 + key, orders[key].terms(Stage::Queued), Decimal::ONE);
        let status = if key == 9 { Status::Filled } else { Status::Open };
        orders.on_report(START, report(&format!("X{key}"), Some(100 + key), status));
    }
    let caps = &mut rig.scheduler.caps;
    let profile = rig.venue.profile();
    caps.on_refusal((START, 110), profile, 0, false);
    caps.count_foreign(profile, 0, false, true);
    caps.on_listing(START + secs(1), profile, &orders, 0, START + secs(1));
    let mut limit_at = |second| {
        caps.tend(START + secs(second), profile, &orders, &mut Alarm::new(START));
        caps.status(profile, 0..1)["ETH-USDT"].limit
    };
    assert_eq!([1, 31, 61, 91, 121].map(&mut limit_at), [9, 10, 12, 16, 20]);
}
