//! Rails in the benchmarks.
//!
//! The mirror answers an order with a 202 and then a 200, on the socket that the command came by.

use crate::mirror::{Answers, field, now};
use crate::venue::{Quota, Reflection, Relayed, Venue, Way};

pub static VENUE: Venue = Venue {
    name: "rails",
    mirror: Reflection {
        updates_path: "/",
        respond,
        reflect,
        tier: "market_maker",
        limits: |_| "account = 100000000".into(),
    },
    relay: Relayed { orders_go_by: Way::UpdatesSocket, place, confirmation: r#""orderStatus":"active""# },
    quota: Quota { count: "metered", per_minute: 250, in_flight: 8, impatient_strategies: None },
    tier_for_100_markets: "market_maker",
    has_peers: false,
};

fn respond(target: &str, _body: &str, _answers: &mut Answers) -> String {
    if target.contains("product-specifications") {
        let rules = r#""tickSize":"0.01","lotSize":"0.01","minOrderSizeUSD":"1""#;
        let row = |market| format!(r#"{{"market":"{market}",{rules}}}"#);
        return format!("[{}]", VENUE.markets(100).into_iter().map(row).collect::<Vec<_>>().join(","));
    }
    r#"{"access_token":"a.b.c","expires_in":86400,"openOrders":[],"completedOrders":[],"positions":[]}"#.into()
}

/// An order's id has the parts of its request's UUID that differ, so that a cancel needs no table.
fn order_id(uuid: &str) -> String {
    ["01K", &uuid[..8], &uuid[20..23], &uuid[24..]].concat()
}

fn uuid(order_id: &str) -> String {
    [&order_id[3..11], "-0067-4a7e-8", &order_id[11..14], "-", &order_id[14..]].concat()
}

fn control(kind: &str, request: &str) -> String {
    let book = r#","ts":1,"orders":[{"orderType":"buy","price":"2499.5","quantity":"4"},{"orderType":"sell","price":"2500.5","quantity":"4"}]"#;
    let (kind, more) = match kind {
        "subscribe" => ("subscribed", ""),
        "emitPublicOrderBook" => ("publicOrderBook", book),
        _ => ("pong", ""),
    };
    format!(r#"{{"resultType":"{kind}","data":{{"clientRequestId":"{request}"{more}}}}}"#)
}

fn reflect(_path: &str, text: &str, answers: &mut Answers) {
    let kind = field(text, "message");
    let request = field(text, "clientRequestId");
    let market = field(text, r#""market""#);
    let order_id = match kind {
        "createOrder" => order_id(request),
        "cancelOrder" => field(text, r#""orderId""#).to_owned(),
        _ => return answers.reply(&control(kind, request)),
    };
    let created_by = uuid(&order_id);
    let time = now();
    let answer = |code: u16, body: &str, status: &str, request: &str| {
        let quota = if code == 202 { r#","apiQuotaUsed":1"# } else { "" };
        format!(
            r#"{{"resultType":"{kind}","market":"{market}","data":{{"statusCode":{code},"body":"{body}","order":{{"market":"{market}","orderId":"{order_id}","orderType":"buy","tradeType":"limit","price":"2490","quantity":"1","filledQuantity":"0","leverage":"2","createdAt":{time},"updatedAt":{time},"orderStatus":"{status}","clientRequestId":"{created_by}","reduceOnly":false,"postOnly":false}},"clientRequestId":"{request}"{quota}}}}}"#
        )
    };
    if kind == "createOrder" {
        answers.reply(&answer(202, "order created, pending acceptance", "pending", request));
        answers.update(&answer(200, "order accepted", "active", request));
    } else {
        answers.reply(&answer(202, "cancelling order", "cancelling", request));
        // Rails confirms a cancel twice, once under the id of the order's own request.
        for request in [request, &created_by] {
            answers.update(&answer(200, "order cancelled", "cancelled", request));
        }
    }
}

fn place(number: u64) -> String {
    format!(
        r#"{{"message":"createOrder","content":{{"clientRequestId":"0000abcd-0067-4a7e-8000-{number:012x}","market":"M00-USDT","price":"2490","quantity":"1","orderType":"buy","tradeType":"limit","postOnly":false}}}}"#
    )
}
