//! What a local key proves, and what it never reaches.

use super::*;

#[test]
fn a_request_needs_a_known_key_its_signature_and_a_timely_stamp() {
    let mut desk = Desk::new("", "markets = ['spot:SOLUSDT']");
    let create = |desk: &Desk, bot| desk.request(bot, "order/create", Some(order(json!({}))));
    let old = create(&desk, "y");
    desk.run(secs(6));
    let other_body = order(json!({"qty": "2"})).to_string().into();
    let requests = [create(&desk, "demo"), Request { body: other_body, ..create(&desk, "y") }, old, create(&desk, "x")];
    assert_eq!(requests.map(|request| desk.send(request)["retCode"].clone()), [10003, 10004, 10002, 10005]);
    assert_eq!(desk.world.stat("accepted"), 0);
    let socket = desk.socket("private");
    assert_eq!(desk.say(&socket, auth("x", 1))["success"], false);
    assert_eq!(desk.say(&socket, json!({"op": "subscribe", "args": ["wallet"]}))["ret_msg"], "Request not authorized");
}

#[test]
fn keys_and_withdrawals_are_out_of_reach_whatever_the_account_allows() {
    let mut desk = Desk::new("allow_writes = ['/v5/asset/withdraw/create', '/v5/user/create-sub-member']", "");
    let calls = desk.world.stat("http");
    for path in [
        "asset/withdraw/create",
        "user/create-sub-member",
        "order/disconnected-cancel-all",
        "asset/transfer/inter-transfer",
    ] {
        assert_eq!(desk.post("x", path, json!({}))["retCode"], 10005, "{path}");
    }
    for target in
        ["user/sub-apikeys", "spread/order/realtime", "Order/realtime", "order//realtime", "market/../user/query-api"]
    {
        assert_ne!(desk.get("x", target)["retCode"], 0, "{target}");
    }
    assert_eq!(desk.world.stat("http"), calls);
    let key = desk.get("x", "user/query-api");
    assert!(key["result"]["apiKey"] == "x" && !key.to_string().contains(r#""demo""#), "{key}");
}

#[test]
fn a_reload_that_takes_a_key_away_ends_its_sockets_and_leaves_its_orders() {
    let mut desk = Desk::new("", "");
    desk.place("x", json!({}));
    let socket = desk.signed_in("x", "trade");
    desk.reload(&config("", "").replace("api_key = 'x'", "api_key = 'new'"));
    socket.to_gateway.try_send(desk.trade_frame("order.create", "r1", order(json!({}))).to_string()).unwrap();
    assert_eq!(desk.create("x", json!({}))["retCode"], 10003);
    assert_eq!((desk.open_ids("new").len(), socket.closed.borrow().is_some()), (1, true));
    desk.reload("native_api = '127.0.0.1:0'");
    desk.run(secs(2));
    assert_eq!(desk.world.stat("open"), 1);
    desk.reload(&config("", ""));
    assert_eq!(desk.post("x", "order/cancel-all", in_eth(json!({})))["retCode"], 0);
    assert_eq!(desk.world.stat("open"), 0);
}

#[test]
fn a_bot_that_loses_the_account_can_only_get_out() {
    let mut desk = Desk::new("", "");
    desk.place("x", json!({"orderType": "Market"}));
    let id = desk.place("x", json!({}));
    desk.reload(&config("", "accounts = []"));
    assert_eq!(desk.create("x", json!({}))["retCode"], 10005);
    for target in ["account/wallet-balance?accountType=UNIFIED", "order/spot-borrow-check"] {
        assert_eq!(desk.get("x", target)["retCode"], 10005, "{target}");
    }
    let socket = desk.socket("private");
    let expires = desk.world.now.millis() + 5000;
    assert_eq!(desk.say(&socket, auth("x", expires))["ret_msg"], "ordergate: x may not use main");
    assert_eq!(desk.post("x", "order/cancel", in_eth(json!({"orderId": id})))["retCode"], 0);
    desk.place("x", json!({"orderType": "Market", "side": "Sell", "reduceOnly": true}));
    desk.run(ms(100));
    assert_eq!((desk.world.stat("open"), desk.world.position_of("x")), (0, 0.into()));
}

#[test]
fn no_process_takes_a_bots_name_by_the_socket() {
    let mut desk = Desk::new("", "");
    desk.world.connect(0, 0);
    assert_eq!(desk.world.ask(0, json!({"op": "hello", "strategy": "x"}))["error"]["code"], "forbidden");
}

#[test]
fn mangled_requests_and_frames_are_all_answered_in_bybits_form() {
    let mut desk = Desk::new("", "risk = { max_order_qty = 5 }");
    let mut random = fastrand::Rng::with_seed(1);
    let stop = order(json!({"triggerPrice": "2600", "triggerDirection": 1, "stopLoss": "2400", "orderLinkId": "a"}));
    let samples = [
        ("order/create", stop.clone()),
        ("order/amend", in_eth(json!({"orderLinkId": "a", "qty": "2"}))),
        ("order/create-batch", json!({"category": "spot", "request": [stop]})),
        ("position/switch-mode", in_eth(json!({"mode": 0}))),
    ];
    let sockets = [desk.signed_in("x", "trade"), desk.signed_in("x", "private"), desk.socket("public/linear")];
    for (path, body) in samples.iter().cycle().take(400) {
        let body = ordergate_base::testing::mutate(&mut random, &body.to_string());
        let request = desk.request("x", path, Some(json!({})));
        let signed = [request.header("x-bapi-timestamp").as_bytes(), b"x", &body].concat();
        let signature = hex::encode(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, b"secret"), &signed));
        let request = with_header(Request { body: body.into(), ..request }, "x-bapi-sign", &signature);
        assert!(desk.send(request)["retCode"].is_i64());
        let frame = json!({"op": "subscribe", "args": ["orderbook.50.ETHUSDT", "order"]}).to_string();
        let frame = String::from_utf8_lossy(&ordergate_base::testing::mutate(&mut random, &frame)).into_owned();
        sockets.iter().for_each(|socket| socket.to_gateway.try_send(frame.clone()).unwrap());
    }
    assert!(desk.world.backend().floor.open().all(|order| order.size <= 5.into()));
    desk.until(secs(60), |_| sockets.iter().all(|socket| socket.frames.borrow().len() >= 400));
}
