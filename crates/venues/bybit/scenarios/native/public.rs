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
            let ours = desk.get("", target)["result"].clone();
            let theirs = from_venue(&mut desk, target);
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
    let tickers = "market/tickers?category=linear";
    let instruments = "market/instruments-info?category=inverse";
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
    let reads = desk.world.stat("market_reads");
    let minute = desk.world.venue_now() / 60_000;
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

fn subscribe(desk: &mut Desk, channel: &str, topic: &str) -> Socket {
    let socket = desk.socket(&format!("public/{channel}"));
    let reply = desk.say(&socket, json!({"op": "subscribe", "args": [topic]}));
    assert_eq!(reply["success"], true, "{reply}");
    socket
}

fn frames_of(socket: &Socket, topic: &str) -> Vec<Value> {
    socket.frames.borrow().iter().filter(|frame| frame["topic"] == topic).cloned().collect()
}

#[test]
fn a_ticker_from_the_stream_is_the_venues_row() {
    let mut desk = Desk::new("", "");
    let option = desk.get("", "market/instruments-info?category=option&baseCoin=ETH")["result"]["list"][0].take();
    let option = option["symbol"].as_str().unwrap();
    for (category, symbol) in [("linear", "ETHUSDT"), ("inverse", "BTCUSD"), ("spot", "SOLUSDT"), ("option", option)] {
        let target = format!("market/tickers?category={category}&symbol={symbol}");
        let reads = desk.world.stat("market_reads");
        let ours = desk.get("", &target)["result"].take();
        assert_eq!(desk.world.stat("market_reads"), reads, "{target}");
        assert_eq!(ours, from_venue(&mut desk, &target));
    }
}

#[test]
fn in_a_ban_a_quiet_market_and_its_rules_can_still_be_read() {
    let mut desk = Desk::new("", "");
    let candles = format!("market/kline?{LINEAR}&interval=1&limit=3");
    let limits = format!("market/risk-limit?{LINEAR}");
    let known = [candles.as_str(), "market/instruments-info?category=linear", &limits];
    let before = known.map(|target| desk.get("", target)["result"].take());
    let instrument = from_venue(&mut desk, &format!("market/instruments-info?{LINEAR}"));
    desk.ban();
    let prices = [
        format!("market/orderbook?{LINEAR}&limit=20"),
        format!("market/tickers?{LINEAR}"),
        "market/tickers?category=spot&symbol=SOLUSDT".into(),
        candles.clone(),
    ];
    for _ in 0..14 {
        for target in &prices {
            assert_eq!(desk.get("", target)["retCode"], 0, "{target}");
        }
        desk.run(secs(5));
    }
    desk.until(secs(61), |desk| desk.world.venue_now() % 60_000 < 20);
    let minute = desk.world.venue_now() / 60_000 * 60_000;
    assert_eq!(desk.get("", &candles)["result"]["list"][0][0], minute.to_string(), "it waits for the stream");
    assert_eq!([known[1], known[2]].map(|target| desk.get("", target)["result"].take()), before[1..]);
    assert_eq!(desk.get("", &format!("market/instruments-info?{LINEAR}"))["result"], instrument);
    for unknown in ["market/tickers?category=linear".into(), format!("market/kline?{LINEAR}&interval=5")] {
        assert_eq!(desk.get("", &unknown)["retCode"], 10006, "{unknown}");
    }
}

#[test]
fn a_download_of_candles_leaves_room_for_a_socket_and_for_prices() {
    let mut desk = Desk::on("bybit --still --more-markets 100", "", "");
    for interval in ["1", "3", "5", "15", "30", "60", "120", "240", "360", "720", "D"] {
        let target = |market| format!("market/kline?category=linear&symbol=M{market:02}USDT&interval={interval}");
        let pending: Vec<_> = (0..100).map(|market| desk.begin(desk.request("", &target(market), None))).collect();
        pending.into_iter().for_each(|pending| drop(desk.finish(pending)));
    }
    subscribe(&mut desk, "linear", "orderbook.200.BTCUSDT");
    let reads = desk.world.stat("market_reads");
    assert_eq!(desk.get("", &format!("market/orderbook?{LINEAR}"))["retCode"], 0);
    assert_eq!(desk.world.stat("market_reads"), reads);
}

#[test]
fn a_dead_topic_is_subscribed_again() {
    for (topic, within) in [("kline.1.ETHUSDT", 7), ("priceLimit.ETHUSDT", 32)] {
        let mut desk = Desk::on("bybit", "", "");
        let mut subscriptions = 0;
        desk.world.net.tamper = Some(Box::new(move |text| {
            subscriptions += usize::from(text.contains(r#""subscribe""#));
            if text.contains(topic) && subscriptions < 2 { Vec::new() } else { vec![text.into()] }
        }));
        let socket = subscribe(&mut desk, "linear", topic);
        assert!(!desk.within(secs(4), |_| !frames_of(&socket, topic).is_empty()));
        desk.until(secs(within), |_| !frames_of(&socket, topic).is_empty());
    }
}

/// Has the venue push these frames on the linear socket, in place of its next ticker.
fn push(desk: &mut Desk, frames: &[Value]) {
    let mut texts: Vec<_> = frames.iter().map(Value::to_string).collect();
    desk.world.net.tamper = Some(Box::new(move |text| match text {
        _ if text.contains("tickers.") => std::mem::take(&mut texts),
        _ if text.contains(r#""topic":"#) => Vec::new(),
        // The simulator does not have every topic.
        _ => vec![text.replace(r#""success":false"#, r#""success":true"#).replace("topic:", "")],
    }));
    desk.run(secs(1));
}

#[test]
fn each_kind_of_topic_is_passed_on_whole_and_summed_up_for_a_late_subscriber() {
    let mut desk = Desk::on("bybit", "", "");
    let _carrier = subscribe(&mut desk, "linear", "tickers.ETHUSDT");
    push(&mut desk, &[]);
    let book = |bids, update| json!({"s": "ETHUSDT", "b": bids, "a": [], "u": update, "seq": 1});
    let pool = |symbol, balance| json!({"coin": "USDT", "symbols": symbol, "balance": balance});
    let cases = [
        ("orderbook.full.ETHUSDT", vec![("delta", book(json!([["9", "1"]]), 500))], None),
        (
            "orderbook.rpi.ETHUSDT",
            vec![
                ("snapshot", book(json!([["9", "1", "0"], ["8", "1", "0"]]), 5)),
                ("delta", book(json!([["9", "0", "2"], ["8", "0", "0"]]), 6)),
            ],
            Some(book(json!([["9", "0", "2"]]), 6)),
        ),
        (
            "insurance.USDT",
            vec![("snapshot", json!([pool("A", "1"), pool("B", "1")])), ("delta", json!([pool("B", "2")]))],
            Some(json!([pool("A", "1"), pool("B", "2")])),
        ),
    ];
    for (topic, pushed, sum) in cases {
        let first = subscribe(&mut desk, "linear", topic);
        let frame = |(kind, data)| json!({"topic": topic, "type": kind, "ts": 1, "data": data});
        let frames: Vec<_> = pushed.into_iter().map(frame).collect();
        push(&mut desk, &frames);
        assert_eq!(frames_of(&first, topic), frames);
        let late = subscribe(&mut desk, "linear", topic);
        assert_eq!(frames_of(&late, topic).first().map(|frame| frame["data"].clone()), sum, "{topic}");
    }
}
