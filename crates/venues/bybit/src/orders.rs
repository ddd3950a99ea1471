//! Writes order requests.

use std::borrow::Cow;
use std::collections::BTreeMap;

use ordergate_base::json::object::scalar;
use ordergate_base::time::Time;
use ordergate_protocol::{Decimal, OrderType, SelfTradePrevention, Side, TimeInForce, TriggerBy, TriggerDirection};
use ordergate_venue::{Item, Placement, Route, Verb, Via, Wire};
use serde::Serialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::answers::Sent;
use super::limits::route_budget;
use super::table::OrderEndpoint;
use super::{Bybit, Category};

/// How late a request may reach Bybit and still be carried out, in milliseconds.
pub(super) const RECV_WINDOW: &str = "5000";
/// The range of `slippageTolerance`, in percent with two decimal places.
const MIN_TOLERANCE: Decimal = Decimal::from_parts(1, 0, 0, false, 2);
const MAX_TOLERANCE: Decimal = Decimal::TEN;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Frame<'a> {
    req_id: String,
    header: Header<'a>,
    op: String,
    args: [&'a Body<'a>; 1],
}

#[derive(Serialize)]
struct Header<'a> {
    #[serde(rename = "X-BAPI-TIMESTAMP")]
    timestamp: String,
    #[serde(rename = "X-BAPI-RECV-WINDOW")]
    recv_window: &'static str,
    #[serde(rename = "Referer", skip_serializing_if = "Option::is_none")]
    broker: Option<&'a str>,
}

/// It has one order, or a batch.
#[derive(Serialize)]
struct Body<'a> {
    category: &'static str,
    #[serde(flatten)]
    order: Option<Order<'a>>,
    #[serde(rename = "request", skip_serializing_if = "Vec::is_empty")]
    batch: Vec<Order<'a>>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Order<'a> {
    symbol: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    order_id: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    order_filter: Option<Cow<'a, str>>,
    /// A bot's own fields, as it wrote them.
    #[serde(flatten)]
    native: BTreeMap<&'a str, &'a RawValue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    qty: Option<Decimal>,
    #[serde(skip_serializing_if = "Option::is_none")]
    price: Option<Decimal>,
    #[serde(skip_serializing_if = "Option::is_none")]
    trigger_price: Option<Decimal>,
    #[serde(flatten)]
    new: Option<NewOrder<'a>>,
}

/// What only a place says.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct NewOrder<'a> {
    side: &'static str,
    order_type: &'static str,
    time_in_force: &'static str,
    order_link_id: Cow<'a, str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    market_unit: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reduce_only: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    close_on_trigger: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    is_leverage: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    position_idx: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    trigger_direction: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    trigger_by: Option<&'static str>,
    #[serde(flatten)]
    attached: Option<serde_json::Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    slippage_tolerance_type: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    slippage_tolerance: Option<Decimal>,
    #[serde(skip_serializing_if = "Option::is_none")]
    smp_type: Option<&'static str>,
}

fn to_json(message: &impl Serialize, orders: usize) -> String {
    let mut bytes = Vec::with_capacity(192 + 192 * orders);
    serde_json::to_writer(&mut bytes, message).expect("its keys are strings");
    String::from_utf8(bytes).expect("JSON is UTF-8")
}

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
        let category = self.markets[items[0].market].category.name();
        let is_batch = route.batch > 1;
        let mut orders = items.iter().map(|item| self.order(verb, item, now));
        let body = if is_batch {
            Body { category, order: None, batch: orders.collect() }
        } else {
            Body { category, order: orders.next(), batch: Vec::new() }
        };
        let endpoint = if is_batch { OrderEndpoint::batch(verb) } else { OrderEndpoint::single(verb) };
        let endpoint = endpoint.name();
        if route.via == Via::Rest {
            return post(&format!("/v5/order/{endpoint}"), to_json(&body, items.len()));
        }
        let frame = Frame {
            req_id: Sent { first: items[0].id, count: items.len(), verb, budget: route_budget(route) }.req_id(),
            header: Header { timestamp: self.clock.millis(now).to_string(), recv_window: RECV_WINDOW, broker },
            op: ["order.", endpoint].concat(),
            args: [&body],
        };
        Wire::Frame(to_json(&frame, items.len()))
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

    fn order<'a>(&'a self, verb: Verb, item: &Item<'a>, now: Time) -> Order<'a> {
        let market = &self.markets[item.market];
        let place = item.order;
        let named = Order {
            symbol: &market.symbol,
            order_id: (verb != Verb::Place).then_some(item.venue_id),
            order_filter: self.order_filter(verb, item),
            ..Order::default()
        };
        if verb == Verb::Cancel {
            return named;
        }
        let price = if place.order_type == OrderType::Limit { item.price } else { self.bounded_price(item, now) };
        Order {
            native: native_fields(verb, item),
            qty: Some(place.quote_qty.unwrap_or(item.qty)),
            price,
            trigger_price: item.trigger,
            new: (verb == Verb::Place).then(|| self.new_order(item, price.is_some())),
            ..named
        }
    }

    fn order_filter<'a>(&self, verb: Verb, item: &Item<'a>) -> Option<Cow<'a, str>> {
        if self.markets[item.market].category != Category::Spot {
            None
        } else if verb == Verb::Cancel && self.spot_tpsl.contains(item.venue_id) {
            Some("tpslOrder".into())
        } else if item.order.is_conditional() && verb != Verb::Amend {
            let asked = item.order.native.as_ref().and_then(|native| native.fields.get("orderFilter"));
            Some(asked.map_or("StopOrder".into(), |asked| scalar(asked)))
        } else {
            None
        }
    }

    fn new_order<'a>(&self, item: &Item<'a>, is_limit: bool) -> NewOrder<'a> {
        let place = item.order;
        let is_spot = self.markets[item.market].category == Category::Spot;
        let unit = if place.quote_qty.is_some() { "quoteCoin" } else { "baseCoin" };
        // A collar is normally sent as a limit. An order that is sized in the quote currency can have none.
        let tolerance = match item.collar {
            Some(collar) if !is_limit => Some(collar.percent.trunc_with_scale(2).clamp(MIN_TOLERANCE, MAX_TOLERANCE)),
            _ => None,
        };
        NewOrder {
            side: if place.side == Side::Buy { "Buy" } else { "Sell" },
            order_type: if is_limit { "Limit" } else { "Market" },
            time_in_force: match place.time_in_force {
                Some(TimeInForce::Rpi) => "RPI",
                _ if place.post_only => "PostOnly",
                _ if place.rests() => "GTC",
                Some(TimeInForce::Fok) => "FOK",
                _ => "IOC",
            },
            order_link_id: match place.native {
                None => self.link_id(item.id).into(),
                Some(_) => place.client_order_id.as_str().into(),
            },
            market_unit: (is_spot && !is_limit).then_some(unit),
            reduce_only: item.reduce_only.then_some(true),
            close_on_trigger: (place.close_on_trigger && item.reduce_only).then_some(true),
            is_leverage: place.borrow.then_some(1),
            position_idx: place.position_index,
            trigger_direction: place.trigger_direction.map(|direction| match direction {
                TriggerDirection::Rise => 1,
                TriggerDirection::Fall => 2,
            }),
            trigger_by: if place.trigger_price.is_some() { place.trigger_by.map(reference) } else { None },
            attached: place.has_attached().then(|| attached(place)),
            slippage_tolerance_type: tolerance.map(|_| "Percent"),
            slippage_tolerance: tolerance,
            smp_type: item.self_trade_prevention.map(|mode| match mode {
                SelfTradePrevention::CancelMaker => "CancelMaker",
                SelfTradePrevention::CancelTaker => "CancelTaker",
                SelfTradePrevention::CancelBoth => "CancelBoth",
            }),
        }
    }
}

/// A request names one broker, so a batch has one only if all of its orders agree.
fn broker<'a>(items: &[Item<'a>]) -> Option<&'a str> {
    let of = |item: &Item<'a>| item.order.native.as_ref()?.broker.as_deref();
    of(&items[0]).filter(|first| items.iter().all(|item| of(item) == Some(*first)))
}

fn native_fields<'a>(verb: Verb, item: &Item<'a>) -> BTreeMap<&'a str, &'a RawValue> {
    let Some(native) = &item.order.native else { return BTreeMap::new() };
    let fields = if verb == Verb::Place { &native.fields } else { &native.amend_fields };
    let is_left_out = |name: &str| match name {
        "orderFilter" => true,
        "closeOnTrigger" => !item.reduce_only,
        // A limit order takes none, and a collar is not to be widened.
        "slippageToleranceType" | "slippageTolerance" => item.collar.is_some(),
        _ => false,
    };
    let others = fields.iter().filter(|(name, _)| !is_left_out(name));
    others.filter_map(|(name, json)| Some((name.as_str(), serde_json::from_str(json).ok()?))).collect()
}

/// In partial mode they cover what this order fills, and not the account's whole position.
fn attached(place: &Placement) -> serde_json::Value {
    let mut fields = json!({"tpslMode": "Partial"});
    for (price, name, prefix) in [(place.take_profit, "takeProfit", "tp"), (place.stop_loss, "stopLoss", "sl")] {
        let Some(price) = price else { continue };
        fields[name] = json!(price);
        fields[format!("{prefix}OrderType")] = "Market".into();
        // A bot's order has these among its own fields.
        if place.native.is_none() {
            fields[format!("{prefix}TriggerBy")] = reference(place.trigger_by.unwrap_or(TriggerBy::Last)).into();
        }
    }
    fields
}

fn reference(by: TriggerBy) -> &'static str {
    match by {
        TriggerBy::Last => "LastPrice",
        TriggerBy::Mark => "MarkPrice",
        TriggerBy::Index => "IndexPrice",
    }
}
