//! Public data is fetched once, and is what the venue itself would answer.

use super::*;

/// A parameter that the layer does not know sends the read to the venue.
fn from_venue(desk: &mut Desk, target: &str) -> Value {
    desk.get("", &format!("{target}&direct=1"))["result"].clone()
}

#[test]
fn books_tickers_and_candles_come_from_the_stream_and_equal_the_venues() {
    let mut desk = Desk::on("bybit", "", "");
    let targets = [
        format!("market/orderbook?{LINEAR}&limit=5"),
        format!("market/kline?{LINEAR}&interval=1&limit=300"),
        "market/tickers?category=spot&symbol=SOLUSDT".into(),
    ];
    let reads = desk.world.stat("market_reads");
    for _ in 0..65 {
        for target in &targets {
            assert_eq!(desk.get("", target)["retCode"], 0);
        }
        desk.run(secs(2));
    }
    let cost = desk.world.stat("market_reads") - reads;
    assert!(cost <= 8, "195 reads, across two ends of a candle, cost {cost}");
    let mut agreed = [false; 3];
    // The market moves between two reads, so they agree only at some moments.
    for _ in 0..100 {
        desk.run(ms(70));
        for (target, agrees) in targets.iter().zip(&mut agreed) {
            let (ours, theirs) = (desk.get("", target)["result"].clone(), from_venue(&mut desk, target));
            let best =
                |result: &Value| ["bid1Price", "ask1Size", "lastPrice"].map(|name| result["list"][0][name].clone());
            *agrees |= match target.as_bytes()[7] {
                b'o' => (&ours["b"], &ours["a"]) == (&theirs["b"], &theirs["a"]),
                b'k' => ours == theirs,
                _ => best(&ours) == best(&theirs),
            };
        }
    }
    assert_eq!(agreed, [true; 3]);
}

#[test]
fn a_topic_that_has_gone_silent_is_not_served() {
    let mut desk = Desk::new("", "");
    let book = format!("market/orderbook?{LINEAR}&limit=1");
    let before = desk.get("", &book)["result"]["b"].clone();
    desk.world.net.tamper =
        Some(Box::new(|text| if text.contains("orderbook.1.") { Vec::new() } else { vec![text.into()] }));
    let number = desk.world.market_number(0);
    desk.world.venue.move_price(desk.world.venue_now(), number, 2600.into());
    desk.run(secs(4));
    let after = desk.get("", &book)["result"]["b"].clone();
    assert_ne!(after, before);
    assert_eq!(after, from_venue(&mut desk, &book)["b"]);
}

#[test]
fn identical_reads_go_once_and_tickers_are_kept_for_a_second_and_instruments_for_a_minute() {
    let mut desk = Desk::new("", "");
    let mut cost_of = |target: &str, pause| {
        desk.run(pause);
        let sent = desk.world.count_sent(target);
        let pending: Vec<_> = (0..10).map(|_| desk.begin(desk.request("", target, None))).collect();
        assert!(pending.into_iter().all(|pending| desk.finish(pending)["retCode"] == 0));
        desk.world.count_sent(target) - sent
    };
    let (tickers, instruments) = ("market/tickers?category=linear", "market/instruments-info?category=inverse");
    assert_eq!([STEP, ms(500), ms(500)].map(|pause| cost_of(tickers, pause)), [1, 0, 1]);
    assert_eq!([STEP, secs(50), secs(11)].map(|pause| cost_of(instruments, pause)), [1, 0, 1]);
}

#[test]
fn subscribers_share_a_topic_each_begins_with_a_snapshot_and_none_sees_a_gap() {
    let mut desk = Desk::on("bybit", "", "");
    desk.world.ask(0, json!({"op": "subscribe", "account": "main", "market": "linear:ETHUSDT", "channel": "book"}));
    let subscribe = |desk: &mut Desk, topic| {
        let socket = desk.socket("public/linear");
        let reply = desk.say(&socket, json!({"op": "subscribe", "req_id": 7, "args": [topic]}));
        desk.run(secs(1));
        (socket, reply)
    };
    let (first, reply) = subscribe(&mut desk, "orderbook.50.ETHUSDT");
    assert_eq!((&reply["success"], &reply["req_id"]), (&json!(true), &json!("7")));
    let subscriptions = desk.world.stat("public_subscriptions");
    let (late, _) = subscribe(&mut desk, "orderbook.50.ETHUSDT");
    assert_eq!(desk.world.stat("public_subscriptions"), subscriptions);
    assert_eq!(subscribe(&mut desk, "orderbook.50.NOUSDT").1["success"], false);
    let mut has_lost_one = false;
    desk.world.net.tamper = Some(Box::new(move |text| {
        let is_lost = text.contains("orderbook.50.") && !std::mem::replace(&mut has_lost_one, true);
        if is_lost { Vec::new() } else { vec![text.into()] }
    }));
    desk.run(secs(5));
    for socket in [&first, &late] {
        let frames = socket.frames.borrow();
        let follows = |pair: &[Value]| {
            pair[1]["type"] == "snapshot"
                || pair[1]["data"]["u"].as_u64() == pair[0]["data"]["u"].as_u64().map(|u| u + 1)
        };
        assert!(
            frames.windows(2).all(follows)
                && frames.last().unwrap()["ts"].as_u64() > Some(desk.world.now.millis() - 1000)
        );
    }
    desk.world.cut_sockets();
    desk.run(ms(10));
    assert!(first.closed.borrow().is_some());
}

#[test]
fn a_topic_that_nobody_wants_is_given_up_with_its_connection() {
    let mut desk = Desk::new("", "");
    desk.get("", &format!("market/orderbook?{LINEAR}"));
    let sockets = desk.world.net.sockets().len();
    desk.run(secs(62));
    assert_eq!(desk.world.net.sockets().len(), sockets - 1);
}

/// Bots read their candles just then, and the stream takes up to a second to begin the next.
#[test]
fn the_reads_at_the_turn_of_a_candle_share_one_call() {
    let mut desk = Desk::on("bybit", "", "");
    let target = format!("market/kline?{LINEAR}&interval=1&limit=3");
    desk.get("", &target);
    desk.run(secs(2));
    desk.until(secs(61), |desk| desk.world.venue_now() % 60_000 < 20);
    let (reads, minute) = (desk.world.stat("market_reads"), desk.world.venue_now() / 60_000);
    let expected = [0, 1, 2].map(|back| ((minute - back) * 60_000).to_string());
    let closed = from_venue(&mut desk, &target)["list"][1].clone();
    for _ in 0..20 {
        let list = desk.get("", &target)["result"]["list"].take();
        assert_eq!([0, 1, 2].map(|row| list[row][0].as_str().unwrap().to_owned()), expected);
        assert_eq!(list[1], closed);
        desk.run(ms(50));
    }
    assert_eq!(desk.world.stat("market_reads") - reads, 2, "the test's own, and one more");
}
