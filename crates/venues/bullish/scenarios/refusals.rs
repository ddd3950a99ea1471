//! Bullish's refusals and rare messages: what they mean, and how little they close.

use ordergate_base::time::{ms, secs};
use ordergate_protocol::{AccountState, ErrorCode, Event, OrderState};
use serde_json::json;

use crate::scenarios::world::{World, verdict};

fn error_frame(request: &str, code: u64) -> String {
    let data = json!({"errorCode": code, "message": "no", "requestId": request});
    json!({"type": "error", "dataType": "V1TAErrorResponse", "data": data}).to_string()
}

/// Every call gets this answer and has no effect, if its URL contains `mark`.
fn answer(world: &mut World, mark: &'static str, status: u16, body: &'static str) {
    world.net.canned = Some((mark, status, body));
}

#[test]
fn an_error_frame_refuses_its_command_before_or_after_the_acknowledgement() {
    for frame_first in [false, true] {
        let mut world = World::ready("bullish --still", "");
        let tell = |world: &mut World| {
            // Any frame on the private socket will do to bring it.
            world.inject("V1TAOrder", error_frame("700", 3005));
            world.place_foreign(-300, 1);
            world.run(ms(100));
        };
        if frame_first {
            tell(&mut world);
        }
        answer(&mut world, "/v2/orders", 200, r#"{"requestId":"700","orderId":"701"}"#);
        world.place(0, "o", json!({}));
        world.run(ms(100));
        if !frame_first {
            tell(&mut world);
        }
        let order = &world.bots[0].orders["o"];
        assert_eq!(order.error.as_ref().map(|error| error.code), Some(ErrorCode::InsufficientFunds), "{frame_first}");
    }
}

#[test]
fn one_spent_category_is_no_ban_but_429s_from_all_of_them_are() {
    for (mark, state) in [("/v2/orders", AccountState::Throttled), ("/", AccountState::Banned)] {
        let mut world = World::ready("bullish --still", "");
        answer(&mut world, mark, 429, r#"{"errorCode":96000,"errorCodeName":"RATE_LIMIT_EXCEEDED"}"#);
        for index in 0..100 {
            world.place(0, &format!("o{index}"), json!({}));
            world.run(ms(200));
        }
        let states: Vec<_> = world.bots[0].accounts.iter().map(|event| event.state).collect();
        assert!(states.contains(&state), "{mark}: {states:?}");
        assert_eq!(states.contains(&AccountState::Banned), mark == "/");
    }
}

#[test]
fn a_refusal_of_market_data_or_a_page_from_the_cdn_holds_no_cancel() {
    for (status, body) in [(429, r#"{"errorCode":96100}"#), (403, "<html>Not available where you are</html>")] {
        let mut world = World::ready("bullish --still", "");
        world.rest(0, 0, "o");
        answer(&mut world, "/v1/markets", status, body);
        world.run(secs(700));
        assert_eq!((world.status().state, world.stat("open")), (AccountState::Ready, 1), "{status}");
        world.cancel(0, "o");
        world.await_order(0, "o", OrderState::Cancelled, ms(100));
    }
}

#[test]
fn a_nonce_that_is_refused_in_any_words_jumps_to_the_clock() {
    for body in [r#"{"errorCode":2035}"#, r#"{"errorCode":9015}"#, r#"{"errorCode":77777}"#] {
        let mut world = World::ready("bullish --still", "");
        world.rest(0, 0, "o");
        world.run(secs(5));
        let admin = world.admin();
        world.ask(admin, json!({"op": "subscribe", "account": "main", "channel": "traffic"}));
        answer(&mut world, "/v2/command", 400, body);
        world.cancel(0, "o");
        world.run(ms(50));
        world.net.canned = None;
        world.await_order(0, "o", OrderState::Cancelled, secs(5));
        let nonce = |event: &Event| match event {
            Event::Data(line) => line.data["request"]["headers"]["bx-nonce"].as_str()?.parse::<u64>().ok(),
            _ => None,
        };
        let nonces: Vec<_> = world.bots[admin].events.iter().filter_map(nonce).collect();
        assert!(nonces[1] > nonces[0] + 4_000_000, "{body}: {nonces:?}");
    }
}

#[test]
fn a_lookup_that_lags_does_not_undo_an_amend() {
    let mut world = World::ready("bullish --still", "reconcile_every = '5s'");
    world.rest(0, 0, "o");
    let old = world.bots[0].orders["o"].price;
    let new = world.price(0, -100);
    world.amend(0, "o", json!({"price": new}));
    world.run(ms(100));
    let published = world.venue_now() + 500;
    world.rewrite("links", move |list| {
        if let Some(row) = list["data"].get_mut(0).filter(|row| row["status"] == "OPEN") {
            row["price"] = json!(old);
            row["publishedAtTimestamp"] = json!(published.to_string());
        }
    });
    world.run(secs(10));
    assert_eq!(world.bots[0].orders["o"].price, Some(new));
}

#[test]
fn a_book_goes_on_when_its_numbers_start_again() {
    let mut world = World::ready("bullish", "");
    world.ask(0, json!({"op": "subscribe", "account": "main", "market": "ETHUSDC", "channel": "book"}));
    world.run(secs(3));
    let mut number = 0;
    world.rewrite("V1TALevel2", move |frame| {
        number += 1;
        frame["data"]["sequenceNumberRange"] = json!([number, number]);
        frame["data"]["bids"] = json!(["7", "1"]);
    });
    let has_new_bid =
        |event: &Event| matches!(event, Event::Book(book) if book.bids.iter().any(|(price, _)| *price == 7.into()));
    world.until(ms(600), |world| world.bots[0].events.iter().any(has_new_bid));
}

#[test]
fn a_rebate_reaches_the_strategy() {
    let mut world = World::ready("bullish --still", "");
    world.rewrite("V1TATrade", |frame| {
        (frame["data"]["tradeRebateAmount"], frame["data"]["tradeRebateAssetSymbol"]) =
            (json!("0.0137"), json!("USDC"));
    });
    world.take(0, "buy", "1");
    world.run(secs(1));
    let rebate =
        |event: &Event| if let Event::Fill(fill) = event { fill.rebate.zip(fill.rebate_asset.clone()) } else { None };
    assert_eq!(world.bots[0].events.iter().find_map(rebate), Some(("0.0137".parse().unwrap(), "USDC".into())));
}

#[test]
fn a_stop_that_bullish_would_refuse_is_refused_here() {
    let mut world = World::ready("bullish --still", "");
    assert!(verdict(world.place(0, "ioc", json!({"trigger_price": "2600", "time_in_force": "ioc"}))).contains("gtc"));
    assert!(verdict(world.place(0, "off", json!({"trigger_price": "2600.123456"}))).contains("tick"));
    world.place(0, "stop", json!({"trigger_price": "2600"}));
    world.await_order(0, "stop", OrderState::Open, secs(1));
    assert!(verdict(world.amend(0, "stop", json!({"qty": "2"}))).contains("cannot amend a stop"));
}

#[test]
fn a_connection_is_kept_warm_except_in_a_ban() {
    let mut world = World::ready("bullish --still", "");
    assert!(world.net.warm);
    world.ban();
    world.place(0, "o", json!({}));
    world.await_state(AccountState::Banned, secs(1));
    assert!(!world.net.warm);
    world.until(secs(70), |world| world.net.warm);
}
