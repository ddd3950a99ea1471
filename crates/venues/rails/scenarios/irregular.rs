//! Rails' irregular sequences and traps, each forced by changing what the venue sends.

use ordergate_base::time::{ms, secs};
use ordergate_protocol::OrderState::*;
use ordergate_protocol::{AccountState, Decimal, OrderState};
use ordergate_sim::floor::State;
use serde_json::json;

use crate::scenarios::world::World;

fn tampered(tamper: impl FnMut(&str) -> Vec<String> + 'static) -> World {
    let mut world = World::ready("rails --still", "");
    world.net.tamper = Some(Box::new(tamper));
    world
}

fn without(marks: &'static [&str]) -> World {
    tampered(|text| if marks.iter().any(|mark| text.contains(mark)) { vec![] } else { vec![text.into()] })
}

/// The frame with another status and code.
fn failed(text: &str, status: u16, code: &str) -> String {
    let mut frame: serde_json::Value = serde_json::from_str(text).unwrap();
    frame["data"] = json!({"statusCode": status, "body": "no", "error": {"code": code}, "clientRequestId": frame["data"]["clientRequestId"]});
    frame.to_string()
}

/// Holds frames back, and delivers them in reverse once one has `last`.
fn reversed(last: &'static str) -> World {
    let mut held = Vec::new();
    tampered(move |text| {
        if !text.contains("resultType") {
            return vec![text.into()];
        }
        held.insert(0, text.to_owned());
        if text.contains(last) { std::mem::take(&mut held) } else { vec![] }
    })
}

fn settle(world: &mut World, end: OrderState, accepted: u64) {
    world.await_order(0, "o", end, secs(90));
    world.run(secs(90));
    assert_eq!((world.bots[0].state("o"), world.stat("accepted")), (Some(end), accepted));
    assert_eq!(u64::from(world.status().caps["ETH-USDT"].open), world.stat("open"));
    world.assert_clean();
}

#[test]
fn a_202_and_then_an_error_rejects() {
    let mut world = tampered(|text| {
        vec![if text.contains("order accepted") { failed(text, 400, "PRP-0103") } else { text.into() }]
    });
    world.place(0, "o", json!({}));
    world.await_order(0, "o", Rejected, secs(1));
    assert_eq!(world.bots[0].orders["o"].error.as_ref().unwrap().venue_code.as_deref(), Some("PRP-0103"));
}

#[test]
fn a_rejection_counts_after_the_200_or_in_its_place() {
    for (marks, states) in [(&[][..], &[Sent, Open, Rejected][..]), (&["order accepted"], &[Sent, Rejected])] {
        let mut world = without(marks);
        let price = world.price(0, 50);
        world.place(0, "o", json!({"price": price, "post_only": true}));
        settle(&mut world, Rejected, 1);
        assert_eq!(world.bots[0].states("o"), states);
    }
}

#[test]
fn fills_before_the_202_and_repeated_frames_count_once() {
    for mut world in [
        reversed("completedOrdersDelta"),
        tampered(|text| vec![text.into(); if text.contains("resultType") { 3 } else { 1 }]),
    ] {
        let price = world.price(0, 50);
        world.place(0, "o", json!({"price": price}));
        world.run(ms(50));
        assert_eq!((world.bots[0].state("o"), world.bots[0].fills["o"]), (Some(Filled), Decimal::ONE));
    }
}

#[test]
fn a_fill_after_the_cancellation_is_delivered() {
    let mut world = reversed("order cancelled");
    let price = world.price(0, 5);
    world.place(0, "o", json!({"price": price, "qty": "130", "time_in_force": "ioc"}));
    world.run(ms(50));
    assert_eq!((world.bots[0].states("o"), world.bots[0].fills["o"]), (vec![Sent, Cancelled], Decimal::from(100)));
}

#[test]
fn a_fill_that_the_stream_lost_is_fetched() {
    let mut world = without(&["completedOrdersDelta"]);
    let price = world.price(0, 50);
    world.place(0, "o", json!({"price": price}));
    world.until(secs(5), |world| world.bots[0].fills.get("o") == Some(&Decimal::ONE));
}

#[test]
fn a_place_without_a_usable_answer_is_looked_up_and_never_resent() {
    let answers: [fn(&str) -> Vec<String>; 5] = [
        |_| vec![],
        |text| vec![failed(text, 408, "SYS-0009")],
        |text| vec![failed(text, 500, "PRP-0100")],
        |text| vec![failed(text, 409, "SYS-0010")],
        |_| vec![r#"{"statusCode":503,"body":"down"}"#.into()],
    ];
    for answer in answers {
        let mut world =
            tampered(move |text| if text.contains("createOrder") { answer(text) } else { vec![text.into()] });
        world.place(0, "o", json!({}));
        settle(&mut world, Open, 1);
        assert_eq!(world.bots[0].states("o"), [Sent, Unknown, Open]);
    }
}

#[test]
fn a_place_that_never_arrived_keeps_its_slot_through_early_404s() {
    let mut world = World::ready("rails --still", "");
    world.net.swallow = Some("createOrder");
    world.place(0, "o", json!({}));
    world.run(secs(40));
    assert!(
        world.stat("lookups") >= 3
            && world.bots[0].state("o") == Some(Unknown)
            && world.status().caps["ETH-USDT"].open == 1
    );
    settle(&mut world, Rejected, 0);
    assert_eq!(world.bots[0].reason("o"), "not_found");
}

#[test]
fn an_order_stuck_in_pending_is_cancelled() {
    let mut world = without(&["order accepted"]);
    world.place(0, "o", json!({}));
    world.run(ms(10));
    let now = world.venue_now();
    let id = world.backend().floor.open().next().unwrap().id;
    world.backend().floor.set(now, id, State::Pending);
    world.run(secs(29));
    assert_eq!(world.stat("cancels"), 0);
    settle(&mut world, Cancelled, 1);
    assert_eq!(world.bots[0].reason("o"), "stuck_pending");
}

#[test]
fn a_cancel_that_was_lost_or_unconfirmed_is_chased() {
    let mut world = World::ready("rails --still", "");
    world.rest(0, 0, "o");
    world.net.swallow = Some("cancelOrder");
    world.cancel(0, "o");
    world.net.swallow = None;
    world.await_order(0, "o", Cancelled, secs(4));

    let mut world = without(&["order cancelled"]);
    world.rest(0, 0, "o");
    world.cancel(0, "o");
    world.await_order(0, "o", Cancelled, secs(4));
    assert_eq!(world.stat("cancels"), 1);
}

#[test]
fn only_a_lost_race_makes_a_cancel_go_again_at_once() {
    for (code, again) in [("PRP-0201", true), ("PRP-0202", false), ("PRP-0203", false)] {
        let mut world = tampered(move |text| match text {
            _ if text.contains("cancelling order") => vec![text.into(), failed(text, 409, code)],
            _ if text.contains("order cancelled") => vec![],
            _ => vec![text.into()],
        });
        world.rest(0, 0, "o");
        world.net.sent = Some(Vec::new());
        world.cancel(0, "o");
        world.run(ms(500));
        assert_eq!(world.net.sent.as_ref().unwrap().len() > 1, again, "{code}");
        settle(&mut world, Cancelled, 1);
    }
}

#[test]
fn an_amend_whose_outcome_is_lost_follows_the_new_id() {
    let mut world = without(&["order modified"]);
    world.rest(0, 0, "o");
    let first = world.bots[0].orders["o"].venue_order_id.clone();
    world.amend(0, "o", json!({"qty": "2"}));
    world.cancel(0, "o");
    settle(&mut world, Cancelled, 1);
    assert!(world.bots[0].orders["o"].venue_order_id != first && world.stat("open") == 0);
}

#[test]
fn an_amend_that_fails_leaves_the_order_as_it_was() {
    let mut world = World::ready("rails --still", "");
    world.place(0, "o", json!({"post_only": true}));
    let price = world.price(0, 50);
    world.amend(0, "o", json!({"price": price}));
    world.until(secs(1), |world| world.bots[0].orders["o"].amend_error.is_some());
    world.net.swallow = Some("modifyOrder");
    world.amend(0, "o", json!({"qty": "2"}));
    world.until(secs(30), |world| {
        world.bots[0].orders["o"].amend_error.as_ref().is_some_and(|error| error.code.word() == "outcome_unknown")
    });
    settle(&mut world, Open, 1);
    assert_eq!(world.bots[0].orders["o"].qty, Decimal::ONE);
}

#[test]
fn a_looping_or_failing_page_walk_is_never_taken_as_complete() {
    for body in [r#"{"openOrders":[],"last":"page#0#a+b@c"}"#, "<html>", "{}"] {
        let mut world = World::new("rails --still", "");
        world.net.tamper =
            Some(Box::new(move |text| vec![if text.contains("openOrders") { body } else { text }.into()]));
        world.run(secs(120));
        assert_eq!(world.status().state, AccountState::Down, "{body}");
        world.net.tamper = None;
        world.await_state(AccountState::Ready, secs(31));
        world.assert_clean();
    }
}

#[test]
fn odd_records_spoil_only_themselves() {
    let mut world = tampered(|text| match text {
        _ if text.contains("order accepted") => {
            let odd = text
                .replace(r#""active""#, r#""resting""#)
                .replace(r#""filledQuantity":"0""#, r#""filledQuantity":"","new":[1]"#);
            [
                "",
                "null",
                "[]",
                "{",
                r#"{"resultType":"news","data":7}"#,
                r#"{"resultType":"createOrder","data":[]}"#,
                &odd,
            ]
            .map(String::from)
            .into()
        }
        _ if text.contains("completedOrdersDelta") => {
            vec![text.replace(r#""data":["#, r#""data":[null,{"orderId":5,"price":""},"#)]
        }
        _ => vec![text.into()],
    });
    world.rest(0, 0, "o");
    let price = world.price(0, 50);
    world.place(0, "taker", json!({"price": price}));
    world.until(ms(50), |world| world.bots[0].fills.contains_key("taker"));
    assert_eq!(world.stat("dials"), 2);
}
