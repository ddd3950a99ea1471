//! Bybit: an acknowledgement on the trade socket, and then an update on the private one.

use super::{Answers, field, now};

/// The members of an order's row that are the same for every plain order.
const ROW_TAIL: &str = r#""leavesQty":"1","leavesValue":"2490","cumExecQty":"0","cumExecValue":"0","cumExecFee":"0","avgPrice":"","cumFeeDetail":{},"cancelType":"UNKNOWN","rejectReason":"EC_NoError","positionIdx":0,"reduceOnly":false,"closeOnTrigger":false,"stopOrderType":"","triggerPrice":"","triggerDirection":0,"triggerBy":"","takeProfit":"","stopLoss":"","tpTriggerBy":"","slTriggerBy":"","tpLimitPrice":"","slLimitPrice":"","tpslMode":"","smpType":"None","smpGroup":0,"smpOrderId":"","blockTradeId":"","orderIv":"","placeType":"","feeCurrency":"","lastPriceOnCreated":"2500","createType":"CreateByUser""#;

pub(super) fn respond(target: &str) -> String {
    let filters = r#""priceFilter":{"tickSize":"0.01"},"lotSizeFilter":{"qtyStep":"0.01","minOrderQty":"0.01","maxOrderQty":"700","minNotionalValue":"5"}"#;
    let row = if target.contains("instruments") {
        format!(r#"{{"symbol":"{}",{filters}}}"#, field(target, "symbol="))
    } else {
        String::new()
    };
    format!(r#"{{"retCode":0,"result":{{"list":[{row}]}},"time":{}}}"#, now())
}

pub(super) fn book_update(symbol: &str, u: u64) -> String {
    let data = format!(r#"{{"s":"{symbol}","b":[["2499.5","{}"]],"a":[["2500.5","4"]],"u":{u},"seq":{u}}}"#, u % 9 + 1);
    format!(r#"{{"topic":"orderbook.50.{symbol}","type":"delta","ts":{},"data":{data},"cts":1}}"#, now())
}

pub(super) fn reflect(text: &str, is_trade_socket: bool, answers: &mut Answers) {
    let op = field(text, r#""op""#);
    let time = now();
    if !op.starts_with("order.") {
        let op = op.replace("ping", "pong");
        let id = field(text, "req_id");
        let reply = if is_trade_socket {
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
