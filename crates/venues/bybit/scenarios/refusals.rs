//! Bybit's refusals and rare messages: what they mean, and how little they close.

use ordergate_base::time::{ms, secs};
use ordergate_protocol::{AccountState, ErrorCode, Event, MarketState, OrderState};
use serde_json::{Value, json};

use crate::scenarios::world::{World, account_table, verdict};
use crate::sim;

fn refuse_with(world: &mut World, mark: &'static str, code: i64) {
    world.rewrite(mark, move |reply| (reply["retCode"], reply["retMsg"]) = (json!(code), json!("no")));
}

fn stop(market: &str) -> Value {
    let direction = market.starts_with("linear").then_some("fall");
    json!({"market": market, "side": "sell", "type": "market", "price": null, "trigger_price": "90", "trigger_direction": direction})
}

#[test]
fn a_code_about_one_order_or_market_closes_nothing_else() {
    let funds = [110004, 110006, 110007, 110012, 110014, 110044, 110045, 110051, 110052, 110053, 170033, 170131];
    let plain = [10009, 10029, 30228, 110023, 110042, 110063, 110074, 110132, 170151, 170209, 170348, 999_999];
    let funds = funds.map(|code| (code, ErrorCode::InsufficientFunds));
    for (code, word) in funds.into_iter().chain(plain.map(|code| (code, ErrorCode::VenueRejected))) {
        let mut world = World::ready("bybit --still", "");
        world.rest(0, 1, "bystander");
        world.net.tamper = Some(Box::new(move |text| match text {
            _ if text.contains("order.create") => vec![text.replace(r#""retCode":0"#, &format!(r#""retCode":{code}"#))],
            _ if text.contains("topic") => vec![],
            _ => vec![text.into()],
        }));
        world.place(0, "o", json!({}));
        world.await_order(0, "o", OrderState::Rejected, secs(1));
        assert_eq!(world.bots[0].orders["o"].error.as_ref().unwrap().code, word, "{code}");
        world.net.tamper = None;
        let status = world.status();
        assert!(status.budgets.values().all(|budget| budget.closed_ms.is_none()), "{code}");
        assert_eq!((status.state, status.unknown_codes), (AccountState::Ready, u64::from(code == 999_999)), "{code}");
        world.place(0, "next", json!({}));
        world.await_order(0, "next", OrderState::Open, ms(100));
    }
}

#[test]
fn a_product_that_the_region_lacks_is_no_ban_also_in_the_gateways_own_read() {
    let mut world = World::ready("bybit --still", "");
    world.rest(0, 0, "o");
    refuse_with(&mut world, "priceFilter", 10009);
    world.run(secs(700));
    assert_eq!((world.status().state, world.stat("open")), (AccountState::Ready, 1));
}

#[test]
fn a_country_block_is_named_and_is_over_when_the_way_is_open() {
    let mut world = World::new("bybit --still", "");
    world.venue.set_region_blocked(true).unwrap();
    world.await_state(AccountState::Down, secs(30));
    assert!(world.status().last_error.unwrap().contains("country"));
    world.crash();
    world.venue.set_region_blocked(false).unwrap();
    world.start();
    world.await_state(AccountState::Ready, secs(5));
}

#[test]
fn other_peoples_take_profits_leave_room_for_a_stop() {
    let mut world = World::ready("bybit --still", "");
    world.take(0, "buy", "20");
    for (market, count) in [(0, 10), (1, 30)] {
        let number = world.market_number(market);
        let trigger = world.price(market, 2000);
        for _ in 0..count {
            world.venue.place_foreign_tpsl(world.venue_now(), number, trigger, 1.into()).unwrap();
        }
        world.run(secs(1));
        let name = world.markets[market];
        assert_eq!(verdict(world.place(0, name, stop(name))), "ok");
        world.await_order(0, name, OrderState::Open, secs(1));
    }
}

#[test]
fn a_close_is_not_held_to_the_largest_order_size() {
    let mut world = World::ready("bybit --still", "");
    let order = |reduce_only| json!({"side": "sell", "type": "market", "qty": "900000", "reduce_only": reduce_only});
    assert!(verdict(world.place(0, "opens", order(false))).contains("over the maximum"));
    assert_eq!(verdict(world.place(0, "closes", order(true))), "ok");
}

#[test]
fn a_remainder_under_the_minimum_value_closes_in_hedge_mode_without_a_flag() {
    let mut world = World::ready("bybit --still --hedge", "");
    world.move_price(-240_000);
    for (index, opens, closes) in [(1, "buy", "sell"), (2, "sell", "buy")] {
        let mut trade = |id: &str, side, qty| {
            let id = format!("{id}{index}");
            let price = world.price(0, if side == "buy" { 20 } else { -20 });
            let reply = world.place(0, &id, json!({"side": side, "price": price, "qty": qty, "position_index": index}));
            world.run(secs(1));
            (verdict(reply), world.bots[0].state(&id))
        };
        assert!(trade("small", opens, "0.01").0.contains("order value"));
        for (id, side, qty) in [("entry", opens, "1"), ("most", closes, "0.99"), ("rest", closes, "0.01")] {
            assert_eq!(trade(id, side, qty), ("ok".to_owned(), Some(OrderState::Filled)), "{id}");
        }
    }
}

#[test]
fn a_cap_on_stops_that_refuses_a_plain_order_leaves_the_market_open() {
    for code in [110061, 110009] {
        let mut world = World::ready("bybit --still", "");
        world.net.tamper = Some(Box::new(move |text| match text {
            _ if text.contains("order.create") => vec![text.replace(r#""retCode":0"#, &format!(r#""retCode":{code}"#))],
            _ if text.contains("topic") => vec![],
            _ => vec![text.into()],
        }));
        world.place(0, "guarded", json!({"stop_loss": "2000"}));
        world.await_order(0, "guarded", OrderState::Rejected, secs(1));
        assert_eq!(world.bots[0].orders["guarded"].error.as_ref().unwrap().code, ErrorCode::OpenOrderCap);
        world.net.tamper = None;
        world.place(0, "plain", json!({}));
        world.await_order(0, "plain", OrderState::Open, ms(100));
        world.run(secs(5));
        assert_eq!(world.status().caps["linear:ETHUSDT"].limit, 500, "{code}");
    }
}

#[test]
fn a_late_subscriber_gets_both_legs_of_a_hedged_position() {
    let mut world = World::ready("bybit --still", "");
    world.venue.set_hedge_mode(true).unwrap();
    let subscribe = json!({"op": "subscribe", "account": "main", "market": "linear:ETHUSDT", "channel": "positions"});
    world.ask(0, subscribe.clone());
    for (id, side, price, index) in [("long", "buy", "2501", 1), ("short", "sell", "2499", 2)] {
        world.place(0, id, json!({"side": side, "price": price, "position_index": index}));
        world.await_order(0, id, OrderState::Filled, secs(1));
    }
    world.run(secs(1));
    let late = world.join("late");
    world.ask(late, subscribe);
    let leg = |event: &Event| if let Event::Data(event) = event { event.data["positionIdx"].as_u64() } else { None };
    assert_eq!(world.bots[late].events.iter().filter_map(leg).collect::<Vec<_>>(), [1, 2]);
}

#[test]
fn a_pre_market_contract_is_found_in_its_own_list() {
    let mut world = World::new("bybit --still", "");
    world.net.sent = Some(Vec::new());
    world.rewrite("LinearPerpetual", |reply| reply["result"]["list"] = json!([]));
    let row = r#"{"retCode":0,"result":{"list":[{"symbol":"ETHUSDT","status":"PreLaunch"}]}}"#;
    world.net.canned = Some(("status=PreLaunch", 200, row));
    world.await_state(AccountState::Ready, secs(2));
    world.run(secs(1));
    assert_eq!(world.status().markets["linear:ETHUSDT"].state, MarketState::Trading);
    assert_eq!(world.count_sent("status=PreLaunch"), 1);
}

#[test]
fn a_pair_that_is_listed_while_we_run_has_its_first_five_minutes_and_its_feeds() {
    let mut world = World::new("bybit --still", "");
    let number = world.market_number(1);
    world.venue.set_market_listed(world.venue_now(), number, false);
    world.await_state(AccountState::Ready, secs(10));
    world.join("a");
    world.ask(0, json!({"op": "subscribe", "account": "main", "market": "spot:SOLUSDT", "channel": "ticker"}));
    world.run(secs(35));
    world.venue.set_market_listed(world.venue_now(), number, true);
    let sol = |more: Value| {
        let mut order = json!({"market": "spot:SOLUSDT", "price": "150"});
        order.as_object_mut().unwrap().extend(more.as_object().cloned().unwrap());
        order
    };
    // The refusal has the rules read again.
    assert!(verdict(world.place(0, "early", sol(json!({})))).contains("takes no orders"));
    world.run(secs(4));
    world.rest(0, 1, "limit");
    assert!(world.bots[0].events.iter().any(|event| matches!(event, Event::Data(_))));
    assert!(verdict(world.place(0, "market", sol(json!({"type": "market"})))).contains("first 5 minutes"));
    assert!(verdict(world.place(0, "low", sol(json!({"side": "sell", "price": "140"})))).contains("minimum 142.5"));
    world.run(secs(300));
    assert!(verdict(world.place(0, "band", sol(json!({"price": "151.51"})))).contains("price band"));
    world.place(0, "market", sol(json!({"type": "market"})));
    world.await_order(0, "market", OrderState::Filled, secs(1));
    assert_eq!(world.stat("rule_refusals"), 0);
}

fn with_a_quota_of_1000() -> World {
    let config = account_table("main", "bybit", "demo").replace("spot:SOLUSDT", "spot:ADVUSDT");
    let options = sim::options(["bybit", "--still"]).unwrap();
    let mut world = World::with_config(&options, &(config + "options = { adventure_cap = 1000 }"));
    world.await_state(AccountState::Ready, secs(10));
    world.join("a");
    world
}

fn adventure_buy(qty: &str) -> Value {
    json!({"market": "spot:ADVUSDT", "price": "99", "qty": qty})
}

#[test]
fn the_adventure_quota_counts_buys_in_flight_and_amends_and_holds_in_a_quiet_market() {
    let mut world = with_a_quota_of_1000();
    world.net.tamper = Some(Box::new(|text| if text.contains("tickers.") { vec![] } else { vec![text.into()] }));
    world.run(secs(5));
    assert_eq!(verdict(world.place(0, "first", adventure_buy("6"))), "ok");
    assert!(verdict(world.place(0, "second", adventure_buy("6"))).contains("the 406 that is left"));
    world.await_order(0, "first", OrderState::Open, secs(1));
    assert!(verdict(world.amend(0, "first", json!({"qty": "11"}))).contains("the 1000 that is left"));
    assert_eq!(verdict(world.amend(0, "first", json!({"qty": "10"}))), "ok");
    assert!(verdict(world.place(0, "third", adventure_buy("1"))).contains("the 10 that is left"));
}

#[test]
fn the_adventure_quota_counts_an_amend_in_flight_behind_which_a_smaller_one_waits() {
    let mut world = with_a_quota_of_1000();
    world.place(0, "first", adventure_buy("1"));
    world.await_order(0, "first", OrderState::Open, secs(1));
    for qty in ["10", "2"] {
        assert_eq!(verdict(world.amend(0, "first", json!({"qty": qty}))), "ok");
    }
    assert!(verdict(world.place(0, "second", adventure_buy("6"))).contains("the 10 that is left"));
}
