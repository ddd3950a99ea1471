//! Order entry on a healthy venue.

use super::*;

#[test]
fn an_order_keeps_its_ids_and_its_unknown_fields_and_is_the_bots_own_in_the_engine() {
    let mut desk = Desk::new("", "");
    let body = order(json!({"orderLinkId": "mine-1", "mmp": false, "position_idx": 0}));
    let reply = desk.send(with_header(desk.request("x", "order/create", Some(body)), "referer", "CCXT"));
    let id = reply["result"]["orderId"].as_str().unwrap();
    assert_eq!((&reply["retCode"], &reply["result"]["orderLinkId"]), (&json!(0), &json!("mine-1")));
    let number = desk.world.venue.order_number(id).unwrap();
    assert_eq!(desk.world.backend().floor.by_client_id(0, "mine-1").unwrap().id, number);
    let sent = [r#""mmp":false"#, r#""Referer":"CCXT""#, "position_idx"].map(|text| desk.world.count_sent(text));
    assert_eq!(sent, [1, 1, 0]);
    let admin = desk.world.admin();
    let held = &desk.world.ask(admin, json!({"op": "orders"}))["orders"][0];
    assert_eq!([&held["strategy"], &held["client_order_id"], &held["venue_order_id"]], ["x", "mine-1", id]);

    assert_eq!(
        desk.post("x", "order/amend", in_eth(json!({"orderId": id, "price": "2481", "note": "a"})))["retCode"],
        0
    );
    assert_eq!(desk.world.count_sent(r#""note":"a""#), 1);
    assert_eq!(desk.listed("x", &format!("order/realtime?{LINEAR}"), "price"), ["2481"]);
    let cancel = json!({"category": "linear", "symbol": "ETH-USDT", "orderLinkId": "mine-1"});
    assert_eq!(desk.post("x", "order/cancel", cancel.clone())["result"]["orderId"], id);
    desk.run(ms(20));
    assert_eq!(desk.post("x", "order/cancel", cancel)["retCode"], 110001);
    assert_eq!(desk.listed("x", &format!("order/realtime?{LINEAR}&orderId={id}"), "orderStatus"), ["Cancelled"]);
    desk.world.assert_clean();
}

#[test]
fn risk_limits_see_places_amends_and_a_size_in_the_quote_coin() {
    let mut desk = Desk::new("", "risk = { max_order_qty = 2, max_order_value = 9000 }");
    let id = desk.place("x", json!({}));
    let spot_buy = |qty| json!({"category": "spot", "symbol": "SOLUSDT", "orderType": "Market", "qty": qty});
    let refusals = [
        desk.create("x", json!({"qty": "3"})),
        desk.post("x", "order/amend", in_eth(json!({"orderId": id, "qty": "3"}))),
        desk.create("x", spot_buy("1000")),
    ];
    for reply in refusals {
        assert!(reply["retCode"] == 10001 && reply["retMsg"].to_string().contains("max_order_qty"), "{reply}");
    }
    assert_eq!(desk.create("x", spot_buy("100"))["retCode"], 0);
    assert_eq!([desk.world.stat("accepted"), desk.world.stat("modifies")], [2, 0]);
}

#[test]
fn each_item_of_a_batch_has_its_own_answer() {
    let mut desk = Desk::new("", "");
    let items = [json!({"orderLinkId": "a"}), json!({"qty": "-1"}), json!({"symbol": "NOUSDT"}), json!({})].map(order);
    let reply = desk.post("x", "order/create-batch", json!({"category": "linear", "request": items}));
    let codes = |reply: &Value| {
        Vec::from_iter(reply["retExtInfo"]["list"].as_array().unwrap().iter().map(|item| item["code"].clone()))
    };
    assert_eq!(codes(&reply), [0, 10001, 10001, 0]);
    let rows = reply["result"]["list"].as_array().unwrap();
    assert_eq!([&rows[0]["orderLinkId"], &rows[1]["orderId"]], ["a", ""]);
    let cancels = [json!({"orderLinkId": "a"}), json!({"orderId": rows[3]["orderId"]}), json!({"orderId": "none"})];
    assert_eq!(
        codes(&desk.post("x", "order/cancel-batch", json!({"category": "linear", "request": cancels}))),
        [0, 0, 110001]
    );
    assert_eq!([desk.world.stat("accepted"), desk.world.stat("open")], [2, 0]);
}

#[test]
fn the_trade_socket_takes_orders_after_auth_and_refuses_a_repeated_request() {
    let mut desk = Desk::new("", "");
    let stranger = desk.socket("trade");
    let socket = desk.signed_in("x", "trade");
    let frame = desk.trade_frame("order.create", "r1", order(json!({})));
    assert_eq!(desk.say(&stranger, frame.clone())["retCode"], 10004);
    assert_eq!(desk.say(&stranger, auth("nobody", u64::MAX))["retCode"], 10004, "here 10003 is for too many sessions");
    let reply = desk.say(&socket, frame.clone());
    assert_eq!([&reply["reqId"], &reply["op"]], ["r1", "order.create"]);
    assert_eq!(desk.open_ids("x"), [reply["data"]["orderId"].as_str().unwrap()]);
    assert_eq!(desk.say(&socket, frame)["retCode"], 20006);
    assert_eq!(desk.world.stat("accepted"), 1);
}

#[test]
fn a_post_only_order_that_would_take_is_acknowledged_as_at_the_venue() {
    let mut desk = Desk::new("", "");
    let id = desk.place("x", json!({"price": "2510", "timeInForce": "PostOnly"}));
    let reasons = desk.listed("x", &format!("order/realtime?{LINEAR}&orderId={id}"), "rejectReason");
    assert_eq!(reasons, ["EC_PostOnlyWillTakeLiquidity"]);
}

#[test]
fn the_limit_headers_show_the_callers_own_share() {
    let mut desk = Desk::new("", "weight = 4");
    desk.place("y", json!({}));
    desk.run(ms(1100));
    desk.place("y", json!({}));
    let headers = desk.create("x", json!({}))["headers"].clone();
    assert_eq!([&headers["X-Bapi-Limit"], &headers["X-Bapi-Limit-Status"]], ["8", "7"]);
}

#[test]
fn a_broken_rule_has_bybits_code_and_spends_no_quota() {
    let mut desk = Desk::new("", "");
    let mid = desk.world.price(1, -20);
    let spot = |price: String, qty| json!({"category": "spot", "symbol": "SOLUSDT", "price": price, "qty": qty});
    let cases = [
        (json!({"qty": "0.01", "price": "250"}), 110094),
        (json!({"price": "2480.001"}), 10001),
        (spot(format!("{mid:.2}001"), "1"), 170134),
        (spot(mid.to_string(), "1.00000001"), 170137),
        (spot(mid.to_string(), "0.01"), 170140),
        (spot("9000".into(), "1"), 170193),
        (json!({"category": "spot", "symbol": "NOUSDT"}), 170121),
    ];
    for (changes, code) in cases {
        assert_eq!(desk.create("x", changes.clone())["retCode"], code, "{changes}");
    }
    assert_eq!(desk.world.count_sent("order.create"), 0);
}

#[test]
fn a_spot_sale_may_be_sized_by_its_value_but_not_reach_a_neighbours_coins() {
    let mut desk = Desk::new("", "");
    let trade = |side, value| json!({"category": "spot", "symbol": "SOLUSDT", "orderType": "Market", "side": side, "qty": value, "marketUnit": "quoteCoin"});
    for bot in ["x", "y"] {
        desk.place(bot, trade("Buy", "1000"));
    }
    desk.run(ms(100));
    let held = desk.world.position_of("x");
    let now = desk.world.venue_now();
    desk.world.venue.set_balance(now, "SOL", held + held).unwrap();
    desk.run(secs(10));
    desk.place("x", trade("Sell", "600"));
    desk.run(ms(100));
    assert!(desk.world.position_of("x") < held / ordergate_protocol::Decimal::TWO);
    assert_eq!(desk.create("x", trade("Sell", "600"))["retCode"], 10001);
}

#[test]
fn an_error_quotes_the_bots_id_as_it_is() {
    let mut desk = Desk::new("", "");
    desk.place("x", json!({"orderLinkId": "stop_loss_17", "timeInForce": "GoodTillCancel", "takeProfit": "0"}));
    let again = desk.create("x", json!({"orderLinkId": "stop_loss_17"}));
    assert!(again["retCode"] == 110072 && again["retMsg"].to_string().contains("`stop_loss_17`"), "{again}");
}

#[test]
fn a_cancel_all_by_base_coin_finds_a_pair_whose_symbol_does_not_show_that() {
    let mut desk = Desk::new("", "");
    let price = desk.world.price(1, -20);
    desk.place("x", json!({"category": "spot", "symbol": "SOLUSDT", "price": price}));
    // To the gateway it is now the pair of SOLU and SDT.
    desk.world.net.tamper = Some(Box::new(|text| vec![text.replace(r#""baseCoin":"SOL""#, r#""baseCoin":"SOLU""#)]));
    desk.restart();
    desk.run(secs(5));
    let cancelled = ["SOL", "SOLU"].map(|coin| {
        let reply = desk.post("x", "order/cancel-all", json!({"category": "spot", "baseCoin": coin}));
        reply["result"]["list"].as_array().unwrap().len()
    });
    assert_eq!(cancelled, [0, 1]);
}
