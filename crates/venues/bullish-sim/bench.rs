//! Bullish in the benchmarks.
//!
//! The mirror answers an order with an acknowledgement by HTTP, and then an update on the private socket.

use crate::mirror::{Answers, field, now};
use crate::venue::{Quota, Reflection, Relayed, Venue, Way};

pub static VENUE: Venue = Venue {
    name: "bullish",
    mirror: Reflection {
        updates_path: "/trading-api/v1/private-data",
        respond,
        reflect,
        tier: "default",
        limits: |_| "ip = 10000000, orders = 1000000, other = 1000000".into(),
    },
    relay: Relayed {
        orders_go_by: Way::Post("/trading-api/v2/orders"),
        place,
        confirmation: r#""dataType":"V1TAOrder""#,
    },
    quota: Quota { count: "http", per_minute: 3000, in_flight: 8, impatient_strategies: None },
    tier_for_100_markets: "default",
    has_peers: false,
};

const ACCOUNT: &str = r#""tradingAccountId":"111000000000042""#;
/// The members of an order's row that are the same for every plain order.
const ROW_TAIL: &str = r#""side":"BUY","type":"LMT","timeInForce":"GTC","price":"2490.0000","stopPrice":null,"quantity":"1.00000000","quantityFilled":"0.00000000","quoteAmount":"0.0000","averageFillPrice":null,"baseFee":"0.000000","quoteFee":"0.000000","borrowedBaseQuantity":"0.00000000","borrowedQuoteQuantity":"0.00000000","allowBorrow":false,"isLiquidation":false,"margin":false,"borrowedQuantity":null,"createdAtDatetime":"2026-01-01T00:00:00.000Z""#;

fn respond(target: &str, body: &str, answers: &mut Answers) -> String {
    if !body.is_empty() {
        return acknowledge(body, answers);
    }
    if let Some((_, symbol)) = target.split_once("/v1/markets/") {
        format!(r#"{{"symbol":"{symbol}","tickSize":"0.01","quantityPrecision":"8"}}"#)
    } else if target.contains("trading-accounts") {
        format!("[{{{ACCOUNT}}}]")
    } else {
        // As long as a real JWT, which every command bears.
        format!(r#"{{"timestamp":{},"token":"{:x<800}","data":[]}}"#, now(), "")
    }
}

/// An order's id is its client id, so that a cancel needs no table.
fn acknowledge(command: &str, answers: &mut Answers) -> String {
    let (id, status) = if field(command, "commandType") == "V3CreateOrder" {
        (field(command, "clientOrderId"), r#""status":"OPEN","statusReason":"Order accepted","statusReasonCode":6014"#)
    } else {
        (field(command, "orderId"), r#""status":"CLOSED","statusReason":"User cancelled","statusReasonCode":6005"#)
    };
    let symbol = field(command, "symbol");
    let time = now();
    let ids = format!(r#""orderId":"{id}","clientOrderId":"{id}""#);
    let row = format!(
        r#"{{{ids},"handle":"{id}","symbol":"{symbol}",{status},{ROW_TAIL},"createdAtTimestamp":"{time}","publishedAtTimestamp":"{time}"}}"#
    );
    answers.update(&format!(r#"{{"type":"update","dataType":"V1TAOrder",{ACCOUNT},"data":{row}}}"#));
    format!(r#"{{"message":"Command acknowledged","requestId":"{id}",{ids}}}"#)
}

fn reflect(_path: &str, text: &str, answers: &mut Answers) {
    let id = field(text, r#""id""#);
    answers.reply(&format!(r#"{{"jsonrpc":"2.0","id":"{id}","result":{{"responseCode":"200"}}}}"#));
    if field(text, "topic") == "orders" {
        answers.reply(&format!(r#"{{"type":"snapshot","dataType":"V1TAOrder",{ACCOUNT},"data":[]}}"#));
    } else if field(text, "topic") == "l2Orderbook" {
        let book = format!(r#""symbol":"{}","bids":["2499.5","4"],"asks":["2500.5","4"]"#, field(text, "symbol"));
        answers.reply(&format!(r#"{{"type":"snapshot","dataType":"V1TALevel2","data":{{{book}}}}}"#));
    }
}

fn place(number: u64) -> String {
    format!(
        r#"{{"commandType":"V3CreateOrder","clientOrderId":"1000{number:013}","symbol":"M00USDC","type":"LIMIT","side":"BUY","price":"2490","quantity":"1","timeInForce":"GTC","tradingAccountId":"111000000000042"}}"#
    )
}
