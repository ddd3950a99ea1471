//! Each bot sees and reaches only its own orders.

use ordergate_sim::faults::Forced;

use super::*;

#[test]
fn lists_streams_amends_and_cancels_cover_only_the_callers_orders() {
    let mut desk = Desk::new("", "");
    let of_x = desk.stream("x", &["order", "execution", "position"]);
    let of_y = desk.stream("y", &["order.linear", "execution", "position"]);
    desk.world.rest(0, 0, "by-socket");
    desk.world.place_foreign(-200, 1);
    let resting = desk.place("x", json!({"orderLinkId": "x1"}));
    let filled = desk.place("x", json!({"orderType": "Market"}));
    let other = desk.place("y", json!({}));
    desk.run(ms(50));
    assert_eq!([desk.open_ids("x"), desk.open_ids("y")], [[resting.as_str()], [other.as_str()]]);
    for list in ["order/history", "execution/list"] {
        let seen = ["x", "y"].map(|bot| desk.listed(bot, &format!("{list}?{LINEAR}"), "orderId").contains(&filled));
        assert_eq!(seen, [true, false], "{list}");
    }
    assert!(desk.listed("y", &format!("order/realtime?{LINEAR}&orderId={resting}"), "orderId").is_empty());
    assert!(of_x.rows("order", "orderId").iter().all(|id| [&resting, &filled].contains(&id)));
    assert_eq!([of_x.rows("execution", "orderId"), of_y.rows("order.linear", "orderId")], [[filled], [other]]);
    assert!(of_y.rows("execution", "orderId").is_empty());
    assert_eq!(
        [of_x.rows("position", "size").pop(), of_y.rows("position", "size").pop()].map(Option::unwrap),
        ["1", "0"]
    );

    for named in [json!({"orderId": resting, "price": "2470"}), json!({"orderLinkId": "x1", "price": "2470"})] {
        let codes =
            ["order/amend", "order/cancel"].map(|path| desk.post("y", path, in_eth(named.clone()))["retCode"].clone());
        assert_eq!(codes, [110001, 110001]);
    }
    let swept = desk.post("y", "order/cancel-all", json!({"category": "linear", "settleCoin": "USDT"}));
    assert_eq!((swept["result"]["list"].as_array().unwrap().len(), desk.world.stat("open")), (1, 3));
}

#[test]
fn a_page_is_filled_past_other_peoples_rows_and_its_cursor_goes_on_from_there() {
    let mut desk = Desk::new("", "");
    let mut own = Vec::new();
    for _ in 0..5 {
        own.insert(0, desk.place("x", json!({})));
        for _ in 0..37 {
            desk.world.place_foreign(-200, 1);
        }
    }
    assert_eq!(desk.open_ids("x"), own);
    let mut paged = Vec::new();
    let mut cursor = String::new();
    for size in [2, 2, 1] {
        let page = desk.get("x", &format!("order/realtime?{LINEAR}&limit=2&cursor={cursor}"))["result"].clone();
        let rows = page["list"].as_array().unwrap();
        assert_eq!(rows.len(), size);
        paged.extend(rows.iter().map(|row| row["orderId"].as_str().unwrap().to_owned()));
        cursor = page["nextPageCursor"].as_str().unwrap().to_owned();
    }
    assert_eq!((paged, cursor), (own, String::new()));
}

#[test]
fn what_the_venue_attaches_is_its_parents_bots_also_after_it_has_ended_and_a_restart() {
    let mut desk = Desk::new("", "");
    let stream = desk.stream("x", &["execution"]);
    let entry = desk.place("x", json!({"orderType": "Market", "stopLoss": "2490", "slTriggerBy": "MarkPrice"}));
    desk.run(ms(50));
    let stops = desk.open_ids("x");
    let of_y = desk.open_ids("y");
    assert_eq!((stops.len(), of_y.len(), desk.world.count_sent(r#""slTriggerBy":"MarkPrice""#)), (1, 0, 1));
    let number = desk.world.market_number(0);
    desk.world.venue.move_price(desk.world.venue_now(), number, 2485.into());
    desk.run(secs(1));
    assert_eq!(stream.rows("execution", "orderId"), [entry.as_str(), &stops[0]]);
    desk.restart();
    desk.await_state(AccountState::Ready);
    let executions = format!("execution/list?{LINEAR}");
    assert_eq!(desk.listed("x", &executions, "orderId"), [stops[0].as_str(), &entry]);
    assert!(desk.listed("y", &executions, "orderId").is_empty());
}

#[test]
fn an_execution_that_outruns_every_word_of_its_order_still_reaches_its_bot() {
    let mut desk = Desk::new("", "");
    let stream = desk.stream("x", &["execution"]);
    desk.world.net.tamper = Some(Box::new(|text| {
        let is_word_of_order = text.contains(r#""topic":"order""#) || text.contains("order.create");
        if is_word_of_order { Vec::new() } else { vec![text.into()] }
    }));
    desk.place("x", json!({"orderType": "Market", "orderLinkId": "quick"}));
    desk.until(secs(10), |_| stream.rows("execution", "orderLinkId") == ["quick"]);
    assert_eq!(desk.world.position_of("x"), 1.into());
}

#[test]
fn a_liquidation_reaches_the_holder_and_no_other_bot() {
    let mut desk = Desk::new("", "");
    let stream = desk.stream("x", &["execution"]);
    desk.place("x", json!({"orderType": "Market"}));
    let number = desk.world.market_number(0);
    desk.world.venue.force_fill(desk.world.venue_now(), number, 1.into(), Forced::Liquidation).unwrap();
    desk.run(ms(100));
    assert_eq!(stream.rows("execution", "execType"), ["Trade", "BustTrade"]);
    assert_eq!(desk.listed("x", &format!("execution/list?{LINEAR}"), "execType"), ["BustTrade", "Trade"]);
    assert!(desk.listed("y", &format!("execution/list?{LINEAR}"), "execType").is_empty());
}

#[test]
fn a_cancel_all_takes_a_voided_stop_if_it_would_have_taken_the_stop() {
    let cases = [
        ("x", json!({}), 0),
        ("x", json!({"orderFilter": "StopOrder"}), 0),
        ("x", json!({"orderFilter": "Order"}), 1),
        ("x", json!({"symbol": "BTCUSDT"}), 1),
        ("y", json!({}), 1),
    ];
    for (bot, fields, stops_left) in cases {
        let mut desk = Desk::new("", "");
        desk.place("x", json!({"orderType": "Market", "stopLoss": "2000"}));
        desk.place("y", json!({"orderType": "Market"}));
        desk.run(secs(2));
        for ticks in [-100, -120] {
            let trigger = desk.world.price(0, ticks);
            let stop = json!({"side": "Sell", "orderType": "Market", "reduceOnly": true, "triggerPrice": trigger, "triggerDirection": 2});
            desk.place("y", stop);
        }
        // Both stops of `y` fill unseen, so the account is flat.
        desk.world.stall();
        desk.world.move_price(-150);
        assert_eq!(desk.world.stat("open"), 0);
        desk.world.set_market_closed(0, true);
        desk.restart();
        desk.run(secs(20));
        assert_eq!(desk.post(bot, "order/cancel-all", in_eth(fields.clone()))["retCode"], 0);
        desk.world.set_market_closed(0, false);
        desk.run(secs(120));
        assert_eq!(desk.world.stat("open"), stops_left, "{bot}: {fields}");
    }
}
