use ordergate_protocol::{ErrorCode, Side, TriggerDirection};
use ordergate_venue::testing::venue;
use ordergate_venue::{AmendStyle, Outcome, Status};

use super::*;
use crate::orders::tests::{START, number, report};
use crate::orders::{NewOrder, QueuedAmend, Terms};
use crate::positions::Positions;
use crate::positions::tests::{LEG, fill, holding, read};
use crate::risk::Risk;
use crate::testing::BYBIT;

/// The part, and those that it reads. The strategy `a` is long 2 and its neighbour is long 2.
struct Desk {
    stops: Stops,
    orders: Orders,
    risk: Risk,
    positions: Positions,
    venue: Box<dyn Venue>,
}

fn stop(id: &str, qty: &str) -> Place {
    Place {
        trigger_price: Some(number("90")),
        trigger_direction: Some(TriggerDirection::Fall),
        reduce_only: true,
        ..Place::market("main", "M", id, Side::Sell, number(qty))
    }
}

impl Desk {
    fn new() -> Desk {
        let orders = Orders::new(AmendStyle::InPlace);
        let mut positions = holding(&[("a", "2"), ("b", "2")]);
        read(&mut positions, 0, "4");
        let venue = venue(&BYBIT, &["linear:ETHUSDT"]);
        Desk { stops: Stops::default(), orders, risk: Risk::default(), positions, venue }
    }

    /// The venue has lost the stop of `a`.
    fn voided() -> Desk {
        let mut desk = Desk::new();
        desk.stops.restore_void(START, LEG, Voided { owner: "a".into(), place: stop("old", "2"), is_stop: true });
        desk
    }

    fn settle(&mut self) {
        while let Some(change) = self.orders.next_change(START) {
            self.risk.apply(&self.orders[change.key], false, &change);
            let stakes = self.risk.stakes(&self.positions);
            self.stops.on_change(View { now: START, orders: &self.orders, stakes, venue: &*self.venue }, &change);
        }
        while let Some(entry) = self.positions.next_entry() {
            self.stops.on_entry(&entry);
        }
    }

    /// Sends an order of `a`, which the venue takes unless there is a code for a refusal.
    fn place(&mut self, key: OrderKey, place: Place, parent: Option<Name>, refusal: Option<&str>) {
        let terms = Terms::of(&place);
        let deadline = Time::NEVER;
        let clearance = Clearance::GUARD;
        let order =
            NewOrder { strategy: "a".into(), place: place.into(), parent, market: 0, terms, deadline, clearance };
        self.orders.place(key, START, order);
        self.orders.send(key, START, key, terms, terms.qty);
        self.settle();
        match refusal {
            Some(code) => {
                let error = Error { venue_code: Some(code.into()), ..Error::new(ErrorCode::VenueRejected, "no") };
                self.orders.on_outcome(START, key, Outcome::Refused(Box::new(error)));
            }
            None => _ = self.orders.on_report(START, report(&key.to_string(), Some(key), Status::Open)),
        }
        self.settle();
    }

    fn sell_by_hand(&mut self, qty: &str) {
        self.positions.on_outside_fill(START, LEG, fill(qty, Side::Sell, number(qty), START));
        self.settle();
    }

    fn review(&mut self, second: u64) -> Vec<Action> {
        let stakes = self.risk.stakes(&self.positions);
        let now = START + secs(second);
        let view = View { now, orders: &self.orders, stakes, venue: &*self.venue };
        let facts = Facts {
            are_fills_read: true,
            takes_exits: true,
            takes_entries: true,
            may_act_for: &|_| true,
            may_be_anothers: &|_| false,
        };
        self.stops.review(view, &facts, 0, &mut Alarm::new(Time::NEVER))
    }

    /// Sends what the part wants placed at that second, and returns it.
    fn restore(&mut self, second: u64, refusal: Option<&str>) -> Option<Place> {
        let Action::Place { place, parent, .. } = self.review(second).pop()? else { return None };
        let mut place = place.place;
        place.client_order_id = format!("{}{second}", place.client_order_id).into();
        self.place(100 + second, place.clone(), parent, refusal);
        Some(place)
    }
}

#[test]
fn a_stop_is_trimmed_to_its_owners_share_and_goes_with_that() {
    let mut desk = Desk::new();
    desk.place(1, stop("stop", "2"), None, None);
    assert_eq!(desk.review(0), []);
    desk.sell_by_hand("1");
    assert_eq!(desk.review(0), [Action::Resize(1, number("1.5"))]);
    desk.sell_by_hand("3");
    assert_eq!(desk.review(0), [Action::Cancel(1, Reason::POSITION_CLOSED)]);
}

#[test]
fn a_trim_that_has_failed_waits_for_its_next_try_or_for_an_amend_of_the_owners() {
    let mut desk = Desk::new();
    desk.place(1, stop("stop", "2"), None, None);
    desk.sell_by_hand("1");
    assert_eq!([desk.review(0).len(), desk.review(0).len()], [1, 0]);
    desk.orders.amend(
        1,
        QueuedAmend { trigger: Some(number("95")), ..QueuedAmend::until(Time::NEVER) },
        Clearance::GUARD,
    );
    assert_eq!(desk.review(0), [Action::Resize(1, number("1.5"))]);
}

#[test]
fn a_voided_stop_is_tried_at_growing_intervals_until_the_venue_takes_it() {
    let mut desk = Desk::voided();
    let tried: Vec<_> = (0..100).filter(|second| desk.restore(*second, Some("10016")).is_some()).collect();
    assert_eq!(tried, [0, 1, 3, 7, 15, 31, 63, 95]);
    assert_eq!(desk.restore(200, None), Some(stop("restored-200", "2")));
    assert!(desk.stops.voided().is_empty() && desk.review(300).is_empty());
}

#[test]
fn one_whose_trigger_has_been_passed_becomes_a_close_of_what_is_left() {
    let mut desk = Desk::voided();
    desk.restore(0, Some("110093"));
    desk.sell_by_hand("2");
    let close = Place { trigger_price: None, trigger_direction: None, ..stop("restored-5", "1") };
    assert_eq!(desk.restore(5, None), Some(close));
}

#[test]
fn it_covers_only_what_the_owners_new_stops_leave() {
    let mut desk = Desk::voided();
    desk.place(1, stop("new", "0.5"), None, None);
    assert_eq!(desk.restore(0, Some("10016")), Some(stop("restored-0", "1.5")));
    desk.place(2, stop("more", "1.5"), None, None);
    assert!(matches!(desk.review(10)[..], [Action::Warn(_)]) && desk.stops.voided().is_empty());
}

#[test]
fn it_goes_with_the_position_to_a_new_owner() {
    let mut desk = Desk::voided();
    let from = Name::new("a");
    let to = Name::new("renamed");
    desk.positions.transfer(START, LEG, (&from, &to), Decimal::MAX);
    desk.stops.hand_over(LEG, &from, &to);
    desk.settle();
    assert!(matches!(&desk.review(0)[..], [Action::Place { owner, .. }] if *owner == to));
}
