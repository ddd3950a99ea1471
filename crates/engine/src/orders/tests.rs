use ordergate_base::time::secs;
use ordergate_protocol::{ErrorCode, OrderState, Place, Side};

use super::*;

pub const START: Time = Time(1_000_000_000);

pub fn number(text: &str) -> Decimal {
    text.parse().unwrap()
}

pub fn new_order(strategy: &str, id: &str, side: Side, price: &str, qty: &str) -> NewOrder {
    let place = Place::limit("main", "M", id, side, number(price), number(qty));
    let terms = Terms::of(&place);
    let clearance = Clearance::default();
    NewOrder {
        strategy: strategy.into(),
        place: place.into(),
        parent: None,
        market: 0,
        terms,
        deadline: START + secs(1),
        clearance,
    }
}

pub fn report(venue_id: &str, wire: Option<WireId>, status: Status) -> Report {
    let market = Some(0);
    let venue_id = venue_id.into();
    Report {
        elsewhere: false,
        market,
        venue_id,
        wire,
        native_id: None,
        made_from: None,
        status,
        side: None,
        leg: ordergate_venue::LegKind::Net,
        reduce_only: false,
        is_liquidation: false,
        closes_all: false,
        conditional: false,
        price: None,
        size: None,
        filled: None,
        avg_price: None,
        trigger: None,
        trigger_direction: None,
        triggered: false,
        updated_ms: None,
    }
}

pub fn changes(orders: &mut Orders, now: Time) -> Vec<Change> {
    std::iter::from_fn(|| orders.next_change(now)).collect()
}

/// Order 1, which rests as the venue's `X` for 10 at 250.
pub fn resting(style: AmendStyle) -> Orders {
    let mut orders = Orders::new(style);
    orders.place(1, START, new_order("a", "o", Side::Buy, "250", "10"));
    let terms = orders[1].terms(Stage::Queued);
    orders.send(1, START, 100, terms, terms.qty);
    orders.on_report(START, report("X", Some(100), Status::Open));
    changes(&mut orders, START);
    orders
}

fn amend(orders: &mut Orders, price: Option<&str>, qty: &str) {
    let amend = QueuedAmend { price: price.map(number), qty: Some(number(qty)), ..QueuedAmend::until(START + secs(1)) };
    orders.amend(1, amend, Clearance::default());
}

fn wants(orders: &mut Orders, now: Time) -> Option<Want> {
    while orders.next_due(now).is_some() {}
    changes(orders, now);
    orders.footprint(1).wants
}

#[test]
fn a_queued_amend_builds_on_the_one_in_flight_and_the_worst_of_all_counts() {
    let mut orders = resting(AmendStyle::InPlace);
    amend(&mut orders, Some("2400"), "1");
    let terms = orders[1].terms(Stage::Queued);
    orders.send(1, START, 101, terms, terms.qty);
    amend(&mut orders, None, "7");
    let terms = [Stage::Confirmed, Stage::Queued].map(|stage| orders[1].terms(stage));
    let expected = [("250", "10"), ("2400", "7")];
    assert_eq!(
        terms,
        expected.map(|(price, qty)| Terms { price: Some(number(price)), qty: number(qty), trigger: None })
    );
    let after = changes(&mut orders, START)[0].after;
    assert_eq!((after.price, after.left, after.wants), (number("2400"), number("10"), None));
}

#[test]
fn a_cancel_without_an_answer_goes_again_though_no_lookup_comes_back() {
    let mut orders = resting(AmendStyle::InPlace);
    orders.cancel(1, START, Reason::REQUESTED);
    assert_eq!(wants(&mut orders, START).map(|want| (want.verb, want.retry)), Some((Verb::Cancel, None)));
    orders.send_cancel(1, START, 101, true);
    assert_eq!(wants(&mut orders, START + secs(2)), None);
    let retry = wants(&mut orders, START + ANSWER_WAIT).unwrap().retry;
    assert_eq!(retry, Some(Retry { failure: CancelFailure::Lost, after_rest: true }));
}

#[test]
fn the_cancel_of_an_order_whose_fate_is_unknown_is_told_once() {
    let mut orders = Orders::new(AmendStyle::InPlace);
    orders.place(1, START, new_order("a", "o", Side::Buy, "250", "10"));
    let terms = orders[1].terms(Stage::Queued);
    orders.send(1, START, 100, terms, terms.qty);
    orders.on_outcome(START, 100, Outcome::Unknown);
    changes(&mut orders, START);
    for is_news in [true, false] {
        orders.cancel(1, START, Reason::HALTED);
        assert_eq!(changes(&mut orders, START).iter().any(|change| change.news), is_news);
    }
    let event = orders[1].event();
    assert_eq!((event.state, event.reason.as_deref()), (OrderState::Unknown, Some("halted")));
}

#[test]
fn an_order_that_has_traded_is_never_rejected() {
    let mut orders = resting(AmendStyle::InPlace);
    let refusal = Status::Rejected(Box::new(Error::new(ErrorCode::PostOnly, "")));
    orders.on_report(START, Report { filled: Some(Decimal::ONE), ..report("X", None, refusal) });
    assert_eq!((orders[1].state(), orders[1].event().reason.as_deref()), (OrderState::Cancelled, Some("post_only")));
}

#[test]
fn an_amend_that_was_queued_fails_at_a_restart() {
    let mut orders = resting(AmendStyle::Replace);
    amend(&mut orders, None, "5");
    let mut restarted = Orders::new(AmendStyle::Replace);
    restarted.restore(1, restore(stored::store(&orders[1]), "a".into(), 0, START));
    assert!(changes(&mut restarted, START)[0].news);
    let event = restarted.tell(1, 9);
    assert_eq!(
        (event.state, event.qty, event.amend_error.unwrap().code),
        (OrderState::Open, number("10"), ErrorCode::Expired)
    );
}

#[test]
fn an_outside_order_that_is_replaced_counts_once() {
    let mut orders = Orders::new(AmendStyle::Replace);
    for round in 0..20 {
        orders.on_report(START, report(&format!("F{round}"), None, Status::Open));
        assert_eq!(orders.foreign().count(0), 1);
        orders.on_report(START, report(&format!("F{round}"), None, Status::Amending));
    }
}

#[test]
fn the_indexes_of_sent_and_owed_orders_let_go_of_one_that_is_forgotten() {
    let mut orders = resting(AmendStyle::InPlace);
    assert_eq!((orders.sent_since(0), orders.sent_since(1), orders.owed().count()), (Some(START), None, 0));
    orders.on_report(START, Report { filled: Some(number("10")), ..report("X", None, Status::Filled) });
    changes(&mut orders, START);
    assert_eq!((orders.sent_since(0), orders.owed().count()), (Some(START), 1));
    orders.on_fills_read(1, START, true);
    changes(&mut orders, START);
    orders.save(START, &mut Vec::new());
    let later = START + secs(3600);
    assert_eq!((orders.next_due(later), orders.sent_since(0), orders.owed().count()), (None, None, 0));

    orders.place(2, later, new_order("a", "next", Side::Buy, "250", "10"));
    let terms = orders[2].terms(Stage::Queued);
    orders.send(2, later, 101, terms, terms.qty);
    changes(&mut orders, later);
    assert_eq!(orders.sent_since(0), Some(later));
}
