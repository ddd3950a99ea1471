//! Books, candles and the other public data, by REST and on the stream.

use ordergate_sim::exchange::{Exchange, Push, decimal, text};
use rust_decimal::Decimal;
use serde_json::{Value, json};

use super::{Bybit, LINEAR_ETH, NOW, ask, get, go_long, venue};

const MINUTE: u64 = 60_000;
const DAY: u64 = 1440 * MINUTE;

/// The result, or else the code.
fn read(bybit: &mut Bybit, now: u64, call: &str) -> Value {
    let (name, query) = call.split_once('?').unwrap();
    bybit.market_call(now, name, &get("", query)).unwrap_or_else(|(code, _)| code.into())
}

fn candles(bybit: &mut Bybit, now: u64, query: &str) -> Vec<Value> {
    read(bybit, now, &format!("kline?symbol=ETHUSDT&{query}"))["list"].as_array().unwrap().clone()
}

fn start(candle: &Value) -> u64 {
    text(&candle[0]).parse().unwrap()
}

fn subscribe(bybit: &mut Bybit, category: &str, topics: &[&str]) {
    assert!(bybit.connect(NOW, 1, &get(&format!("/v5/public/{category}"), "")).is_ok());
    bybit.frame(NOW, 1, &json!({"op": "subscribe", "args": topics}).to_string());
}

/// Takes every frame that was sent, and gives those of the topics that start so.
fn frames(bybit: &mut Bybit, topic: &str) -> Vec<Value> {
    let parse = |(_, push)| if let Push::Text(text) = push { serde_json::from_str::<Value>(&text).ok() } else { None };
    bybit.backend.out.drain(..).filter_map(parse).filter(|frame| text(&frame["topic"]).starts_with(topic)).collect()
}

fn run(bybit: &mut Bybit, from: u64, to: u64) {
    (from..=to).step_by(200).for_each(|now| bybit.tick(now));
}

#[test]
fn a_thousand_contiguous_candles_end_in_the_present_one() {
    let mut bybit = venue();
    let now = NOW + 7 * MINUTE;
    for (interval, length) in [("1", MINUTE), ("5", 5 * MINUTE), ("240", 240 * MINUTE), ("D", DAY), ("W", 7 * DAY)] {
        let rows = candles(&mut bybit, now, &format!("interval={interval}&limit=5000"));
        assert!(rows.len() == 1000 && now - start(&rows[0]) < length && rows[0][4] == "2500", "{interval}");
        for pair in rows.windows(2) {
            assert_eq!((start(&pair[0]), &pair[0][1]), (start(&pair[1]) + length, &pair[1][4]), "{interval}");
            let [open, high, low, close] = [1, 2, 3, 4].map(|column| decimal(&pair[1][column]).unwrap());
            assert!(low <= open.min(close) && open.max(close) <= high);
        }
    }
    // Monday, 21 September 2026, and the first of September and of August.
    assert_eq!(start(&candles(&mut bybit, now, "interval=W")[0]), 1_789_948_800_000);
    let months: Vec<_> = candles(&mut bybit, now, "interval=M&limit=1000").iter().map(start).collect();
    assert_eq!((&months[..2], months.last()), (&[1_788_220_800_000, 1_785_542_400_000][..], Some(&0)));
}

#[test]
fn a_long_candle_is_the_sum_of_its_minutes() {
    let mut bybit = venue();
    go_long(&mut bybit, "3");
    let now = NOW + DAY;
    for day in candles(&mut bybit, now, "interval=D&limit=3") {
        let half = |from| format!("interval=1&limit=720&start={from}&end={}", from + DAY / 2 - 1);
        let minutes = [DAY / 2, 0].map(|offset| candles(&mut bybit, now, &half(start(&day) + offset))).concat();
        let column = |index: usize| minutes.iter().map(move |minute| decimal(&minute[index]).unwrap());
        let sums = [column(1).next_back(), column(2).max(), column(3).min(), column(4).next()];
        assert_eq!([1, 2, 3, 4].map(|index| decimal(&day[index])), sums);
        assert_eq!(
            [5, 6].map(|index| decimal(&day[index]).unwrap()),
            [5, 6].map(|index| column(index).sum::<Decimal>())
        );
    }
}

#[test]
fn a_closed_candle_never_changes_and_is_at_last_forgotten() {
    let mut bybit = venue();
    go_long(&mut bybit, "2");
    let query = format!("interval=1&end={NOW}");
    let before = candles(&mut bybit, NOW + MINUTE, &query);
    assert_eq!((&before[0][5], &before[1..]), (&json!("2"), &candles(&mut venue(), NOW, &query)[1..]));
    bybit.move_price(NOW + MINUTE, LINEAR_ETH, 3000.into());
    assert_eq!(candles(&mut bybit, NOW + 2 * MINUTE, "interval=1")[0][4], "3000");
    assert_eq!(candles(&mut bybit, NOW + DAY, &query), before);
    assert!(candles(&mut bybit, NOW + 4 * DAY, &query).is_empty());
}

#[test]
fn a_page_of_candles_begins_at_a_lone_start_and_otherwise_ends_at_the_end() {
    let mut bybit = venue();
    let from = NOW - NOW % MINUTE - 100 * MINUTE;
    let mut minutes = |query: String| -> Vec<_> {
        let rows = candles(&mut bybit, NOW, &format!("interval=1&limit=2&{query}"));
        rows.iter().map(|row| (start(row) - from) / MINUTE).collect()
    };
    assert_eq!(minutes(format!("start={from}")), [1, 0]);
    assert_eq!(minutes(format!("start={from}&end={}", from + 9 * MINUTE)), [9, 8]);
    assert_eq!(minutes(format!("end={}", u64::MAX)), [100, 99]);
    assert!(minutes(format!("start={}", u64::MAX)).is_empty());
}

#[test]
fn the_stream_confirms_each_candle_before_the_next_as_rest_has_it() {
    let mut bybit = venue();
    subscribe(&mut bybit, "linear", &["kline.1.ETHUSDT"]);
    go_long(&mut bybit, "2");
    run(&mut bybit, NOW, NOW + 2 * MINUTE);
    let rows: Vec<_> = frames(&mut bybit, "kline").into_iter().map(|mut frame| frame["data"][0].take()).collect();
    assert_eq!(rows.len(), 1 + 120 + 2);
    for pair in rows.windows(2) {
        let next = if pair[0]["confirm"] == true {
            json!(pair[0]["end"].as_u64().unwrap() + 1)
        } else {
            pair[0]["start"].clone()
        };
        assert_eq!(pair[1]["start"], next);
    }
    let as_rest = |row: &Value| {
        json!(["start", "open", "high", "low", "close", "volume", "turnover"].map(|name| text(&row[name])))
    };
    let confirmed: Vec<_> = rows.iter().rev().filter(|row| row["confirm"] == true).map(as_rest).collect();
    assert_eq!(confirmed, candles(&mut bybit, NOW + 2 * MINUTE, "interval=1&limit=3")[1..]);
}

#[test]
fn every_depth_and_the_ticker_open_with_a_snapshot_and_a_still_top_repeats() {
    let topics = [
        "orderbook.1.ETHUSDT",
        "orderbook.50.ETHUSDT",
        "orderbook.200.ETHUSDT",
        "orderbook.1000.ETHUSDT",
        "tickers.ETHUSDT",
    ];
    for category in ["spot", "linear"] {
        let mut bybit = venue();
        subscribe(&mut bybit, category, &topics);
        let opening = frames(&mut bybit, "").split_off(1);
        assert!(opening.len() == 5 && opening.iter().all(|frame| frame["type"] == "snapshot"));
        run(&mut bybit, NOW, NOW + 6000);
        let repeats: Vec<_> =
            frames(&mut bybit, "orderbook").into_iter().map(|mut frame| frame["data"].take()).collect();
        assert_eq!(repeats, vec![opening[0]["data"].clone(); 2]);
        assert_eq!(bybit.backend.stats()["public_subscriptions"], 5);
    }
}

#[test]
fn a_delta_keeps_to_its_depth_and_rest_agrees_with_the_stream() {
    let mut bybit = venue();
    for price in 2480..2500 {
        for cents in ["00", "10"] {
            assert_eq!(ask(&mut bybit, NOW, "create", json!({"price": format!("{price}.{cents}")})), 0);
        }
    }
    subscribe(&mut bybit, "linear", &["orderbook.50.ETHUSDT", "orderbook.1000.ETHUSDT"]);
    frames(&mut bybit, "");
    ask(&mut bybit, NOW, "create", json!({"price": "2499.99"}));
    let book = read(&mut bybit, NOW + 1, "orderbook?category=linear&symbol=ETHUSDT&limit=1");
    let deltas = frames(&mut bybit, "orderbook");
    assert_eq!(deltas[0]["data"]["b"], json!([["2499.99", "1"], ["2480", "0"]]));
    assert_eq!(["b", "u", "seq"].map(|name| &book[name]), ["b", "u", "seq"].map(|name| &deltas[1]["data"][name]));
    assert_eq!(read(&mut bybit, NOW + 1, "tickers?category=linear&symbol=ETHUSDT")["list"][0]["bid1Price"], "2499.99");
    assert_eq!(bybit.backend.stats()["market_reads"], 2);
}

#[test]
fn futures_have_mark_candles_funding_and_risk_limits() {
    let mut bybit = venue();
    let mut list = |call| read(&mut bybit, NOW, call)["list"].as_array().unwrap().clone();
    assert_eq!(list("mark-price-kline?symbol=ETHUSDT&interval=60")[0].as_array().unwrap().len(), 5);
    let funding = list("funding/history?category=linear&symbol=ETHUSDT");
    assert_eq!((funding.len(), &funding[0]["fundingRateTimestamp"]), (200, &json!("1789977600000")));
    assert_eq!(list("risk-limit?category=linear").len(), 3);
}

#[test]
fn bad_parameters_are_refused() {
    for call in [
        "kline?symbol=ETHUSDT&interval=2",
        "kline?interval=1",
        "kline?symbol=ETHUSDT&interval=1&start=-1",
        "mark-price-kline?category=spot&symbol=ETHUSDT&interval=1",
        "orderbook?symbol=ETHUSDT",
        "orderbook?category=spot&symbol=NONE",
        "funding/history?category=linear&symbol=ETHUSDT&startTime=1",
        "risk-limit?category=spot",
    ] {
        assert_eq!(read(&mut venue(), NOW, call), 10001, "{call}");
    }
}
