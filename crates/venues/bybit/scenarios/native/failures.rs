//! No order is doubled or lost when something goes wrong, and a bot is told what it needs to act rightly.

use ordergate_engine::Input;

use super::*;

const ONE_PLACE: &str = "limits = { futures_create = { limit = 1, window = '5s' }, futures_create_batch = { limit = 1, window = '5s' } }\nburst_percent = 100";

/// Both of its budgets for places are spent for some seconds.
fn spent() -> Desk {
    let mut desk = Desk::new(ONE_PLACE, "");
    desk.place("y", json!({}));
    desk.place("y", json!({}));
    desk
}

#[track_caller]
fn assert_will_pass(desk: &Desk, reply: &Value) {
    let reset: u64 = reply["headers"]["X-Bapi-Limit-Reset-Timestamp"].as_str().unwrap_or("0").parse().unwrap();
    assert!(reply["retCode"] == 10006 && reset >= desk.world.now.millis() + 100, "{reply}");
}

#[test]
fn an_order_that_finds_no_budget_is_never_sent_and_its_id_can_be_used_again() {
    let mut desk = spent();
    let reply = desk.create("x", json!({"orderLinkId": "again"}));
    assert_will_pass(&desk, &reply);
    desk.run(secs(4));
    assert_eq!(desk.world.stat("accepted"), 2);
    let id = desk.place("x", json!({"orderLinkId": "again"}));
    // The engine forgets the first of the two meanwhile.
    desk.run(secs(62));
    assert_eq!(desk.create("x", json!({"orderLinkId": "again"}))["retCode"], 110072);
    assert_eq!(desk.post("x", "order/cancel", in_eth(json!({"orderLinkId": "again"})))["result"]["orderId"], id);
    desk.world.assert_clean();
}

#[test]
fn a_queued_order_goes_with_its_caller_and_a_cancel_does_not() {
    let mut desk = spent();
    desk.run(secs(4));
    let by_rest = desk.begin_create("x", json!({}));
    let socket = desk.signed_in("x", "trade");
    socket.to_gateway.try_send(desk.trade_frame("order.create", "r1", order(json!({}))).to_string()).unwrap();
    desk.run(ms(100));
    assert_eq!(desk.world.gateway().engine.status().strategies["x"].orders, 2);
    by_rest.0.abort();
    drop(socket);
    let id = desk.open_ids("y").remove(0);
    let socket = desk.signed_in("y", "trade");
    socket
        .to_gateway
        .try_send(desk.trade_frame("order.cancel", "r1", in_eth(json!({"orderId": id}))).to_string())
        .unwrap();
    drop(socket);
    desk.run(secs(3));
    assert_eq!([desk.world.stat("accepted"), desk.world.stat("open")], [2, 1]);
}

#[test]
fn refusals_that_will_pass_are_10006() {
    let mut desk = Desk::new("", "risk = { max_orders_per_second = 1 }");
    desk.place("x", json!({}));
    let too_fast = desk.create("x", json!({}));
    assert_will_pass(&desk, &too_fast);
    let admin = desk.world.admin();
    desk.world.ask(admin, json!({"op": "halt", "strategy": "y"}));
    let halted = desk.create("y", json!({}));
    assert_will_pass(&desk, &halted);
    desk.world.net.faults.unreachable = true;
    desk.world.cut_sockets();
    desk.run(secs(20));
    let down = desk.create("x", json!({}));
    assert_will_pass(&desk, &down);
}

#[test]
fn a_limit_that_only_other_orders_fill_will_pass() {
    for limit in ["max_open_orders = 1", "max_open_value = '3000'", "max_position = '1'"] {
        let mut desk = Desk::new("", &format!("risk = {{ {limit} }}"));
        desk.place("x", json!({}));
        let crowded = desk.create("x", json!({}));
        assert_will_pass(&desk, &crowded);
    }
    for limit in ["max_open_value = '3000'", "max_position = '1'"] {
        let mut desk = Desk::new("", &format!("risk = {{ {limit} }}"));
        assert_eq!(desk.create("x", json!({"qty": "2"}))["retCode"], 10001, "{limit}");
    }
}

#[test]
fn a_stop_that_outruns_the_news_of_its_entrys_fill_will_pass() {
    let mut desk = Desk::new("", "risk = { max_order_qty = '1' }");
    let is_news = |text: &str| text.contains(r#""topic":"order""#) || text.contains(r#""topic":"execution""#);
    desk.world.net.tamper = Some(Box::new(move |text| if is_news(text) { Vec::new() } else { vec![text.into()] }));
    for _ in 0..2 {
        desk.place("x", json!({"orderType": "Market"}));
    }
    let stop = |qty| json!({"orderType": "Market", "side": "Sell", "qty": qty, "triggerPrice": "2000", "triggerDirection": 2, "reduceOnly": true});
    let early = desk.create("x", stop("2"));
    assert_will_pass(&desk, &early);
    assert_eq!(desk.create("x", stop("3"))["retCode"], 10001);
    assert_eq!(desk.post("x", "position/trading-stop", in_eth(json!({"trailingStop": "20"})))["retCode"], 10006);
    desk.world.net.tamper = None;
    desk.until(secs(120), |desk| desk.world.position_of("x") == 2.into());
    desk.place("x", stop("2"));
}

#[test]
fn an_order_without_an_answer_is_unknown_and_is_not_sent_twice() {
    let mut desk = Desk::new("", "");
    desk.world.net.tamper = Some(Box::new(|text| if text.contains("lost") { Vec::new() } else { vec![text.into()] }));
    let create = |desk: &mut Desk| desk.create("x", json!({"orderLinkId": "lost"}))["retCode"].clone();
    assert_eq!([create(&mut desk), create(&mut desk)], [10000, 10000]);
    desk.world.net.tamper = None;
    assert_eq!(desk.listed("x", &format!("order/realtime?{LINEAR}&orderLinkId=lost"), "orderStatus"), ["New"]);
    desk.run(secs(10));
    assert_eq!(create(&mut desk), 110072);
    assert_eq!(desk.world.stat("accepted"), 1);
    desk.world.assert_clean();
}

#[test]
fn an_id_that_another_has_used_is_refused_and_their_order_is_not_taken_for_ours() {
    let mut desk = Desk::new("", "");
    desk.place("y", json!({"orderLinkId": "same", "orderType": "Market"}));
    let create = |desk: &mut Desk| desk.create("x", json!({"orderLinkId": "same"}))["retCode"].clone();
    assert_eq!((create(&mut desk), desk.world.count_sent(r#""orderLinkId":"same""#)), (json!(110072), 1));
    desk.run(secs(62));
    assert_eq!((create(&mut desk), desk.world.count_sent(r#""orderLinkId":"same""#)), (json!(110072), 2));
    // The venue's refusal is lost, so the order is looked up by its id.
    desk.world.net.tamper = Some(Box::new(|text| if text.contains("110072") { Vec::new() } else { vec![text.into()] }));
    assert_eq!(create(&mut desk), 10000);
    assert!(desk.listed("x", &format!("order/history?{LINEAR}"), "orderId").is_empty());
    desk.until(secs(120), |desk| desk.world.gateway().engine.status().strategies["x"].orders == 0);
    assert_eq!([desk.world.position_of("x"), desk.world.position_of("y")], [0.into(), 1.into()]);
}

#[test]
fn an_order_in_doubt_is_not_shown_the_row_of_one_that_had_its_id_before_a_restart() {
    let mut desk = Desk::new("", "");
    desk.place("y", json!({"orderLinkId": "same", "orderType": "Market"}));
    desk.run(secs(10));
    desk.restart();
    desk.await_state(AccountState::Ready);
    desk.world.net.tamper = Some(Box::new(|text| if text.contains("110072") { Vec::new() } else { vec![text.into()] }));
    assert_eq!(desk.create("x", json!({"orderLinkId": "same"}))["retCode"], 10000);
    let by_id = format!("order/realtime?{LINEAR}&orderLinkId=same");
    assert!(desk.listed("x", &by_id, "orderId").is_empty());
    desk.until(secs(120), |desk| desk.world.gateway().engine.status().strategies["x"].orders == 0);
    assert!(desk.listed("x", &by_id, "orderId").is_empty());
    assert_eq!(desk.listed("y", &by_id, "orderStatus"), ["Filled"]);
}

#[test]
fn an_order_that_was_on_its_way_in_a_crash_finds_its_owner() {
    let mut desk = Desk::new("", "");
    let _unanswered = desk.begin_create("x", json!({"orderLinkId": "crash"}));
    desk.until(secs(1), |desk| desk.world.stat("accepted") == 1);
    desk.restart();
    desk.await_state(AccountState::Ready);
    assert_eq!(desk.create("x", json!({"orderLinkId": "crash"}))["retCode"], 110072);
    let id = desk.open_ids("x").remove(0);
    assert_eq!(desk.post("x", "order/cancel", in_eth(json!({"orderId": id})))["retCode"], 0);
    assert_eq!([desk.world.stat("accepted"), desk.world.stat("open")], [1, 0]);
}

#[test]
fn orders_outlast_silence_a_stop_and_a_restart() {
    let mut desk = Desk::new("", "");
    desk.world.rest(0, 0, "by-socket");
    let id = desk.place("x", json!({}));
    let last = desk.begin_create("x", json!({}));
    desk.until(secs(1), |desk| desk.world.count_sent("order.create") == 3);
    desk.world.input(Input::Stop);
    desk.until(secs(1), |desk| desk.world.gateway().engine.is_stopped());
    let last = desk.finish(last)["result"]["orderId"].as_str().unwrap().to_owned();
    desk.restart();
    desk.run(secs(60));
    assert_eq!((desk.open_ids("x"), desk.world.stat("open")), (vec![last, id], 2));
}

#[test]
fn an_idle_timeout_cancels_a_silent_bots_orders_and_leaves_its_stop() {
    let mut desk = Desk::new("", "idle_timeout = '10s'");
    let stop = desk.buy_with_stop("x");
    desk.place("x", json!({}));
    for _ in 0..3 {
        desk.run(secs(9));
        assert_eq!(desk.open_ids("x").len(), 2);
    }
    desk.run(secs(11));
    assert_eq!(desk.open_ids("x"), [stop]);
    desk.place("x", json!({}));
    desk.run(secs(11));
    assert_eq!(desk.world.stat("open"), 1);
}

#[test]
fn in_a_ban_orders_are_read_from_the_stream_and_cancelled_by_socket() {
    let mut desk = Desk::new("on_ban = 'hold'", "");
    let filled = desk.place("x", json!({"orderType": "Market"}));
    let resting = desk.place("x", json!({}));
    desk.ban();
    let calls = desk.world.stat("http");
    assert_eq!(desk.open_ids("x"), [resting.as_str()]);
    assert!(desk.open_ids("y").is_empty());
    assert_eq!(desk.listed("x", &format!("execution/list?{LINEAR}&orderId={filled}"), "execQty"), ["1"]);
    assert_eq!(desk.post("x", "order/cancel-all", in_eth(json!({})))["retCode"], 0);
    desk.run(ms(10));
    assert_eq!(desk.listed("x", &format!("order/realtime?{LINEAR}&orderId={resting}"), "orderStatus"), ["Cancelled"]);
    assert_eq!(desk.get("", &format!("market/orderbook?{LINEAR}&limit=1"))["retCode"], 0);
    for target in [format!("order/history?{LINEAR}"), "account/wallet-balance?accountType=UNIFIED".into()] {
        let reply = desk.get("x", &target);
        assert_will_pass(&desk, &reply);
    }
    assert_eq!([desk.world.stat("open"), desk.world.stat("http")], [0, calls]);
}

#[test]
fn a_ban_spares_a_stop_and_a_row_from_before_a_gap_is_not_served() {
    let mut desk = Desk::new("", "");
    let stop = desk.buy_with_stop("x");
    desk.place("x", json!({}));
    desk.ban();
    desk.run(secs(1));
    assert_eq!(desk.open_ids("x"), [stop.as_str()]);
    let stream = desk.stream("x", &["order"]);
    desk.world.cut_sockets();
    desk.run(secs(10));
    assert!(stream.closed.borrow().is_some(), "the bot learns of the gap");
    let reply = desk.get("x", &format!("order/realtime?{LINEAR}&orderId={stop}"));
    assert_will_pass(&desk, &reply);
}

#[test]
fn a_bots_round_trip_before_a_crash_is_not_taken_for_trades_by_hand() {
    let mut desk = Desk::new("", "");
    for (bot, side) in [("y", "Buy"), ("x", "Sell"), ("x", "Buy")] {
        desk.place(bot, json!({"orderType": "Market", "side": side, "orderLinkId": format!("{bot}{side}")}));
        desk.run(secs(if bot == "y" { 120 } else { 2 }));
    }
    desk.restart();
    desk.run(secs(20));
    assert_eq!(["x", "y", "(unowned)"].map(|owner| desk.world.position_of(owner)), [0.into(), 1.into(), 0.into()]);
}
