//! Rails' refusals and rare messages: what they mean, and how little they close.

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ordergate_base::time::{ms, secs};
use ordergate_protocol::{AccountState, Decimal, ErrorCode, OrderState};
use serde_json::json;

use crate::scenarios::world::World;

const BARE_429: &str = r#"{"statusCode":429,"body":"Too many messages","error":{"code":"SYS-0003"},"retryAfterSec":1}"#;

#[test]
fn fills_and_positions_are_read_during_a_ban() {
    let mut world = World::ready("rails --still", "on_ban = 'hold'");
    world.rest(0, 0, "o");
    world.ban();
    world.await_state(AccountState::Banned, secs(5));
    let number = world.venue.order_number(world.bots[0].orders["o"].venue_order_id.as_ref().unwrap()).unwrap();
    world.venue.fill_foreign(world.venue_now(), number, Decimal::ONE);
    world.until(secs(10), |world| {
        world.bots[0].state("o") == Some(OrderState::Filled) && world.bots[0].fills.len() == 1
    });
    assert_eq!(world.ask(0, json!({"op": "request", "account": "main", "path": "/api/v1/positions"}))["status"], 200);
    world.await_state(AccountState::Ready, secs(310));
    world.assert_clean();
}

#[test]
fn a_lower_limit_is_learnt_from_its_first_window() {
    let mut world = World::new("rails --still", "");
    world.venue.set_limit(Some(150));
    world.await_state(AccountState::Ready, secs(10));
    world.join("a");
    world.make_greedy(0, 0, 4, false);
    world.run(secs(120));
    let refused = world.stat("rate_limited");
    let accepted = world.stat("accepted");
    world.run(secs(300));
    assert_eq!((world.status().budgets["account"].limit, world.stat("rate_limited")), (150, refused));
    assert!(world.stat("accepted") > accepted + 200);
    world.venue.set_limit(None);
    world.until(secs(3600), |world| world.status().budgets["account"].limit == 250);
}

#[test]
fn only_the_account_type_market_maker_has_its_limits() {
    let mut world = World::new("rails --still --tier market_maker", "tier = 'market_maker'");
    world.rewrite("access_token", |body| {
        let claims = URL_SAFE_NO_PAD.encode(r#"{"accountType":"institutional"}"#);
        body["access_token"] = format!("a.{claims}.c").into();
    });
    world.run(secs(1));
    assert_eq!((world.status().tier.as_str(), world.status().budgets["account"].limit), ("retail", 250));
}

#[test]
fn a_bare_429_rejects_a_lone_command_and_leaves_several_in_doubt() {
    for (count, state) in [(1, OrderState::Rejected), (2, OrderState::Unknown)] {
        let mut world = World::ready("rails --still", "");
        world.run(secs(2));
        let mut answer = Some(BARE_429.to_owned());
        world.net.tamper = Some(Box::new(move |_| answer.take().into_iter().collect()));
        for index in 0..count {
            let order = world.order(0, &format!("o{index}"));
            world.write(0, order);
        }
        world.run(ms(500));
        assert_eq!(world.bots[0].state("o0"), Some(state));
        if state == OrderState::Rejected {
            assert_eq!(world.bots[0].orders["o0"].error.as_ref().unwrap().code, ErrorCode::RateLimited);
        }
    }
}

#[test]
fn an_amend_that_keeps_the_orders_id_is_followed() {
    let mut world = World::ready("rails --still", "");
    world.rest(0, 0, "o");
    let id = world.bots[0].orders["o"].venue_order_id.clone().unwrap();
    let price = world.price(0, -100);
    let same_id = id.clone();
    world.rewrite("order modified", move |frame| frame["data"]["order"]["orderId"] = json!(same_id));
    world.amend(0, "o", json!({"price": price, "qty": "3"}));
    world.run(ms(500));
    let order = &world.bots[0].orders["o"];
    assert_eq!((order.price, order.qty, &order.venue_order_id), (Some(price), 3.into(), &Some(id)));
    assert_eq!(world.status().caps["ETH-USDT"].open, 1);
}

#[test]
fn an_unknown_code_refuses_its_order_and_is_counted() {
    let mut world = World::ready("rails --still", "");
    world.rewrite("createOrder", |frame| {
        let id = frame["data"]["clientRequestId"].clone();
        frame["data"] = json!({"statusCode": 400, "body": "no", "error": {"code": "PRP-0177"}, "clientRequestId": id});
    });
    world.place(0, "o", json!({}));
    world.await_order(0, "o", OrderState::Rejected, secs(1));
    let status = world.status();
    assert!(status.unknown_codes > 0 && status.unreadable == 0 && status.state == AccountState::Ready);
}

#[test]
fn an_order_whose_replacement_was_rejected_unheard_ends_as_rejected() {
    let mut world = World::ready("rails --still", "");
    world.rest(0, 0, "o");
    world.net.swallow = Some("modifyOrder");
    world.net.sent = Some(Vec::new());
    world.amend(0, "o", json!({"qty": "2"}));
    let sent: serde_json::Value = serde_json::from_str(&world.net.sent.take().unwrap().pop().unwrap().1).unwrap();
    let row = |id: &serde_json::Value, status| {
        let order =
            json!({"orderId": id, "orderStatus": status, "clientRequestId": sent["content"]["clientRequestId"]});
        &*json!({"order": order}).to_string().leak()
    };
    let replacement = ("client-request-id", 200, row(&json!("replacement"), "rejected"));
    world.net.canned = Some(replacement);
    world.until(secs(30), |world| world.bots[0].orders["o"].amend_error.is_some());
    world.net.canned = Some(("order-id", 200, row(&sent["content"]["orderId"], "modified")));
    world.run(secs(3));
    world.net.canned = Some(replacement);
    world.await_order(0, "o", OrderState::Rejected, secs(30));
}
