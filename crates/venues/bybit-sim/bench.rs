//! Bybit in the benchmarks.
//!
//! The mirror answers an order with an acknowledgement on the trade socket, and then an update on the private one.

use crate::mirror::{Answers, Mirror, field, now};
use crate::venue::{Quota, Rates, Reflection, Relayed, Venue, Way};

pub static VENUE: Venue = Venue {
    name: "bybit",
    mirror: Reflection { updates_path: "/v5/private", respond, reflect, tier: "pro6", limits },
    relay: Relayed { orders_go_by: Way::Socket("/v5/trade"), place, confirmation: r#""topic":"order""# },
    quota: Quota { count: "accepted", per_minute: 1200, in_flight: 64, impatient_strategies: Some(32) },
    tier_for_100_markets: "default",
    has_peers: true,
};

/// The members of an order's row that are the same for every plain order.
const ROW_TAIL: &str = r#""leavesQty":"1","leavesValue":"2490","cumExecQty":"0","cumExecValue":"0","cumExecFee":"0","avgPrice":"","cumFeeDetail":{},"cancelType":"UNKNOWN","rejectReason":"EC_NoError","positionIdx":0,"reduceOnly":false,"closeOnTrigger":false,"stopOrderType":"","triggerPrice":"","triggerDirection":0,"triggerBy":"","takeProfit":"","stopLoss":"","tpTriggerBy":"","slTriggerBy":"","tpLimitPrice":"","slLimitPrice":"","tpslMode":"","smpType":"None","smpGroup":0,"smpOrderId":"","blockTradeId":"","orderIv":"","placeType":"","feeCurrency":"","lastPriceOnCreated":"2500","createType":"CreateByUser""#;

fn respond(target: &str, _body: &str, _answers: &mut Answers) -> String {
    let filters = r#""priceFilter":{"tickSize":"0.01"},"lotSizeFilter":{"qtyStep":"0.01","minOrderQty":"0.01","maxOrderQty":"700","minNotionalValue":"5"}"#;
    let row = if target.contains("instruments") {
        format!(r#"{{"symbol":"{}",{filters}}}"#, field(target, "symbol="))
    } else {
        String::new()
    };
    format!(r#"{{"retCode":0,"result":{{"list":[{row}]}},"time":{}}}"#, now())
}

fn book_update(symbol: &str, u: u64) -> String {
    let data = format!(r#"{{"s":"{symbol}","b":[["2499.5","{}"]],"a":[["2500.5","4"]],"u":{u},"seq":{u}}}"#, u % 9 + 1);
    format!(r#"{{"topic":"orderbook.50.{symbol}","type":"delta","ts":{},"data":{data},"cts":1}}"#, now())
}

fn reflect(path: &str, text: &str, answers: &mut Answers) {
    let op = field(text, r#""op""#);
    let time = now();
    if !op.starts_with("order.") {
        let op = op.replace("ping", "pong");
        let id = field(text, "req_id");
        let reply = if path.ends_with("/trade") {
            r#""retCode":0,"retMsg":"OK","connId":"c1""#.into()
        } else {
            format!(r#""success":true,"ret_msg":"","conn_id":"c1","req_id":"{id}""#)
        };
        answers.reply(&format!(r#"{{{reply},"op":"{op}"}}"#));
        if op == "subscribe" && text.contains("orderbook.50.") {
            answers.reply(&book_update(field(text, "orderbook.50."), 1));
        }
        return;
    }
    let is_batch = op.ends_with("-batch");
    let is_create = op.contains("create");
    let items = if is_batch { text.split(r#"{"symbol""#).skip(1).collect() } else { vec![text] };
    let mut rows = Vec::new();
    for item in items {
        // An order's id is its link id, filled up to the length of a real one, so that a cancel needs no table.
        let link_id = field(item, if is_create { "orderLinkId" } else { "orderId" }).trim_start_matches('-');
        let ids = format!(r#""orderId":"{link_id:->36}","orderLinkId":"{link_id}""#);
        let symbol = field(item, if is_batch { "" } else { "symbol" });
        let status = if is_create && !item.contains("IOC") { "New" } else { "Cancelled" };
        let row = format!(
            r#"{{"category":"linear","symbol":"{symbol}",{ids},"side":"Buy","orderType":"Limit","timeInForce":"GTC","price":"2490","qty":"1","orderStatus":"{status}",{ROW_TAIL},"createdTime":"{time}","updatedTime":"{time}"}}"#
        );
        answers.update(&format!(r#"{{"id":"m1","topic":"order","creationTime":{time},"data":[{row}]}}"#));
        rows.push(format!("{{{ids}}}"));
    }
    let (data, extra) = if is_batch {
        let results = vec![r#"{"code":0,"msg":"OK"}"#; rows.len()].join(",");
        (format!(r#"{{"list":[{}]}}"#, rows.join(",")), format!(r#""list":[{results}]"#))
    } else {
        (rows.concat(), String::new())
    };
    let header = format!(
        r#""X-Bapi-Limit":"100000","X-Bapi-Limit-Status":"99999","X-Bapi-Limit-Reset-Timestamp":"{time}","Traceid":"5e","Timenow":"{time}""#
    );
    let id = field(text, "reqId");
    answers.reply(&format!(
        r#"{{"reqId":"{id}","retCode":0,"retMsg":"OK","op":"{op}","data":{data},"retExtInfo":{{{extra}}},"header":{{{header}}},"connId":"c1"}}"#
    ));
}

fn place(number: u64) -> String {
    format!(
        r#"{{"reqId":"{number}","header":{{"X-BAPI-TIMESTAMP":"1790000000000","X-BAPI-RECV-WINDOW":"5000"}},"op":"order.create","args":[{{"category":"linear","symbol":"M00USDT","side":"Buy","orderType":"Limit","qty":"1","price":"2490","timeInForce":"GTC","orderLinkId":"og0000abcd-{number:x}"}}]}}"#
    )
}

fn limits(rates: Rates) -> String {
    let of_orders = match rates {
        Rates::Unlimited => "futures_create = 100000, futures_cancel = 100000",
        Rates::Unbatched => {
            "futures_create = 100000, futures_cancel = 100000, futures_create_batch = 1, futures_cancel_batch = 1"
        }
        // The rate for places of PRO 1.
        Rates::Professional => "futures_create = 200, futures_create_batch = 200, futures_cancel = 100000",
    };
    format!("{of_orders}, pro6_futures = 1000000, trade_frames = 1000000, connects = 100000")
}

/// Sends the client of this name the book updates with these numbers. Number 1 is the snapshot.
pub fn push_book(mirror: &Mirror, name: &str, updates: std::ops::Range<u64>) {
    mirror.push(&format!("/{name}/v5/public/linear"), updates.map(|number| book_update("M00USDT", number)));
}
