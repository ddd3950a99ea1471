//! Writes order requests.

use serde_json::json;

use super::answers::Sent;
use super::limits::route_budget;
use super::table::ORDER_ENDPOINTS;
use super::{Bybit, Category};
use crate::base::time::Time;
use crate::json::write::Emit;
use crate::protocol::{OrderType, Place, SelfTradePrevention, Side, TimeInForce, TriggerBy, TriggerDirection};
use crate::venue::{Item, Route, Verb, Via, Wire};

/// How late a request may reach Bybit and still be carried out, in milliseconds.
pub(super) const RECV_WINDOW: &str = "5000";

impl Bybit {
    pub(super) fn write_orders(&self, verb: Verb, route: &Route, items: &[Item<'_>], now: Time) -> Wire {
        let broker = broker(items);
        let post = |path: &str, body| {
            let request = self.post(path, body, now);
            Wire::Http(if let Some(broker) = broker { request.header("referer", broker) } else { request })
        };
        if route.trailing {
            return post("/v5/position/trading-stop", self.trailing_stop(&items[0]));
        }
        let endpoint = ORDER_ENDPOINTS[verb as usize + if route.batch > 1 { 3 } else { 0 }];
        let mut out = String::with_capacity(192 + 192 * items.len());
        if route.via == Via::Rest {
            self.write_body(&mut out, verb, route, items, now);
            return post(&format!("/v5/order/{endpoint}"), out);
        }
        Sent { first: items[0].id, count: items.len(), verb, budget: route_budget(route) }
            .write(out.raw(r#"{"reqId":""#));
        out.raw(r#"","header":{"X-BAPI-TIMESTAMP":""#).uint(self.clock.millis(now));
        out.raw(r#"","X-BAPI-RECV-WINDOW":""#).raw(RECV_WINDOW).raw("\"");
        if let Some(broker) = broker {
            out.raw(r#","Referer":"#).quoted(broker);
        }
        out.raw(r#"},"op":"order."#).raw(endpoint);
        self.write_body(out.raw(r#"","args":["#), verb, route, items, now);
        out.raw("]}");
        Wire::Frame(out)
    }

    /// It is a setting of the position, and so has no size and no client id.
    fn trailing_stop(&self, Item { market, order, .. }: &Item<'_>) -> String {
        let market = &self.markets[*market];
        let mut body = json!({
            "category": market.category.name(), "symbol": market.symbol, "tpslMode": "Full",
            "positionIdx": order.position_index.unwrap_or(0), "trailingStop": order.trailing_distance,
        });
        if let Some(price) = order.activation_price {
            body["activePrice"] = json!(price);
        }
        body.to_string()
    }

    fn write_body(&self, out: &mut String, verb: Verb, route: &Route, items: &[Item<'_>], now: Time) {
        out.raw(r#"{"category":""#).raw(self.markets[items[0].market].category.name()).raw("\",");
        if route.batch > 1 {
            for (index, item) in items.iter().enumerate() {
                self.write_item(out.raw(if index == 0 { r#""request":[{"# } else { "},{" }), verb, item, now);
            }
            out.raw("}]");
        } else {
            self.write_item(out, verb, &items[0], now);
        }
        out.raw("}");
    }

    fn write_item(&self, out: &mut String, verb: Verb, item: &Item<'_>, now: Time) {
        let (market, order) = (&self.markets[item.market], item.order);
        let spot = market.category == Category::Spot;
        out.raw(r#""symbol":""#).raw(&market.symbol).raw("\"");
        if verb != Verb::Place {
            out.raw(r#","orderId":"#).quoted(item.venue_id);
        }
        if spot && verb == Verb::Cancel && self.spot_tpsl.contains(item.venue_id) {
            out.raw(r#","orderFilter":"tpslOrder""#);
        } else if spot && order.is_conditional() && verb != Verb::Amend {
            let asked = order.native.as_ref().and_then(|native| native.fields.get("orderFilter"));
            out.raw(r#","orderFilter":"#).raw(asked.map_or(r#""StopOrder""#, String::as_str));
        }
        if verb == Verb::Cancel {
            return;
        }
        if let Some(native) = &order.native {
            let fields = if verb == Verb::Place { &native.fields } else { &native.amend_fields };
            for (name, value) in fields.iter().filter(|(name, _)| *name != "orderFilter") {
                out.raw(",").quoted(name).raw(":").raw(value);
            }
        }
        let limit =
            if order.order_type == OrderType::Limit { item.price } else { self.bounded_price(market, order, now) };
        out.raw(r#","qty":"#).decimal(order.quote_qty.unwrap_or(item.qty));
        if let Some(price) = limit {
            out.raw(r#","price":"#).decimal(price);
        }
        if let Some(price) = item.trigger {
            out.raw(r#","triggerPrice":"#).decimal(price);
        }
        if verb == Verb::Amend {
            return;
        }
        let (side, kind) =
            (if order.side == Side::Buy { "Buy" } else { "Sell" }, if limit.is_some() { "Limit" } else { "Market" });
        let life = match order.time_in_force {
            Some(TimeInForce::Rpi) => "RPI",
            _ if order.post_only => "PostOnly",
            _ if order.rests() => "GTC",
            Some(TimeInForce::Fok) => "FOK",
            _ => "IOC",
        };
        out.raw(r#","side":""#).raw(side).raw(r#"","orderType":""#).raw(kind).raw(r#"","timeInForce":""#).raw(life);
        match order.native {
            None => out.raw(r#"","orderLinkId":""#).raw(&self.link_prefix).hex(item.id, 1).raw("\""),
            Some(_) => out.raw(r#"","orderLinkId":"#).quoted(&order.client_order_id),
        };
        if spot && limit.is_none() {
            out.raw(r#","marketUnit":"#).quoted(if order.quote_qty.is_some() { "quoteCoin" } else { "baseCoin" });
        }
        write_options(out, order);
    }
}

/// A request names one broker, so a batch has one only if all of its orders agree.
fn broker<'a>(items: &[Item<'a>]) -> Option<&'a str> {
    let of = |item: &Item<'a>| item.order.native.as_ref()?.broker.as_deref();
    of(&items[0]).filter(|first| items.iter().all(|item| of(item) == Some(*first)))
}

fn write_options(out: &mut String, order: &Place) {
    if order.reduce_only {
        out.raw(r#","reduceOnly":true"#);
    }
    if order.close_on_trigger {
        out.raw(r#","closeOnTrigger":true"#);
    }
    if order.borrow {
        out.raw(r#","isLeverage":1"#);
    }
    if let Some(index) = order.position_index {
        out.raw(r#","positionIdx":"#).uint(index.into());
    }
    if let Some(way) = order.trigger_direction {
        out.raw(r#","triggerDirection":"#).raw(if way == TriggerDirection::Rise { "1" } else { "2" });
    }
    if let Some(by) = order.trigger_by.filter(|_| order.trigger_price.is_some()) {
        out.raw(r#","triggerBy":"#).quoted(reference(by));
    }
    if order.has_attached() {
        write_attached(out, order);
    }
    if let Some(mode) = order.self_trade_prevention {
        out.raw(r#","smpType":"#).quoted(match mode {
            SelfTradePrevention::CancelMaker => "CancelMaker",
            SelfTradePrevention::CancelTaker => "CancelTaker",
            SelfTradePrevention::CancelBoth => "CancelBoth",
        });
    }
}

/// In partial mode they cover what this order fills, and not the account's whole position.
fn write_attached(out: &mut String, order: &Place) {
    let by = reference(order.trigger_by.unwrap_or(TriggerBy::Last));
    out.raw(r#","tpslMode":"Partial""#);
    for (price, name, prefix) in [(order.take_profit, "takeProfit", "tp"), (order.stop_loss, "stopLoss", "sl")] {
        let Some(price) = price else { continue };
        out.raw(",").quoted(name).raw(":").decimal(price).raw(",\"").raw(prefix).raw(r#"OrderType":"Market""#);
        // A bot's order has these among its own fields.
        if order.native.is_none() {
            out.raw(",\"").raw(prefix).raw(r#"TriggerBy":"#).quoted(by);
        }
    }
}

fn reference(by: TriggerBy) -> &'static str {
    match by {
        TriggerBy::Last => "LastPrice",
        TriggerBy::Mark => "MarkPrice",
        TriggerBy::Index => "IndexPrice",
    }
}
