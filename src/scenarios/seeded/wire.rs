//! Reads the order commands in what the gateway sends, by the venues' documents and without the gateway's codecs.

use ordergate_protocol::Decimal;
use serde_json::Value;

#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub price: Option<Decimal>,
    /// The total size; in a Rails amend, what is to be left.
    pub qty: Option<Decimal>,
    pub trigger: Option<Decimal>,
}

pub enum Target {
    VenueId(String),
    ClientId(String),
}

pub enum Command {
    Place {
        client_id: String,
        terms: Terms,
    },
    /// Sets a position's trailing stop at this distance.
    Trail(Decimal),
    Amend(Target, Terms),
    Cancel(Target),
    /// Cancels all orders in the market of this symbol, or in every market.
    Sweep(Option<String>),
}

fn text(value: &Value) -> Option<String> {
    value.as_str().filter(|text| !text.is_empty()).map(str::to_owned)
}

/// The gateway's number for the request that has this client id. Bullish's id has only its last digits.
pub fn request_of(client_id: &str, last_id: u64) -> u64 {
    const BULLISH_SPAN: u64 = 10_000_000_000_000;
    let hex = |text| u64::from_str_radix(text, 16).unwrap();
    match client_id.split('-').collect::<Vec<_>>()[..] {
        [_, _, _, high, low] => hex(&high[1..]) << 48 | hex(low),
        [_, number] => hex(number),
        _ => last_id - (last_id - client_id.parse::<u64>().unwrap() % BULLISH_SPAN) % BULLISH_SPAN,
    }
}

/// One order's command. The venues differ only in what they call its fields.
fn command(verb: &str, fields: &Value, client_id_key: &str, qty_key: &str) -> Option<Command> {
    let number = |key: &str| fields[key].as_str()?.parse().ok();
    let terms =
        Terms { price: number("price"), qty: number(qty_key), trigger: number("triggerPrice").or(number("stopPrice")) };
    let client_id = text(&fields[client_id_key]);
    let target = text(&fields["orderId"]).map(Target::VenueId).or(client_id.clone().map(Target::ClientId));
    match verb {
        "createOrder" | "create" | "V3CreateOrder" => Some(Command::Place { client_id: client_id?, terms }),
        "modifyOrder" | "amend" | "V1AmendOrder" => Some(Command::Amend(target?, terms)),
        "cancelOrder" | "cancel" | "V3CancelOrder" => Some(Command::Cancel(target?)),
        "cancel-all" | "V1CancelAllOrders" | "V1CancelAllOrdersByMarket" => {
            Some(Command::Sweep(text(&fields["symbol"])))
        }
        _ => None,
    }
}

fn bybit(name: &str, body: &Value) -> Vec<Command> {
    let items = body["request"].as_array().map_or(std::slice::from_ref(body), Vec::as_slice);
    items.iter().filter_map(|item| command(name.trim_end_matches("-batch"), item, "orderLinkId", "qty")).collect()
}

fn frame(frame: &Value) -> Vec<Command> {
    if let Some(name) = frame["message"].as_str() {
        return command(name, &frame["content"], "clientRequestId", "quantity").into_iter().collect();
    }
    match frame["op"].as_str().and_then(|op| op.strip_prefix("order.")) {
        Some(name) => bybit(name, &frame["args"][0]),
        None => Vec::new(),
    }
}

/// `packet` is as in `Network::sent`: a frame, or a call's method, URL and body.
pub fn commands(packet: &str) -> Vec<Command> {
    let json = |text| serde_json::from_str::<Value>(text).unwrap_or_default();
    match packet.splitn(3, ' ').collect::<Vec<_>>()[..] {
        ["GET", ..] => Vec::new(),
        ["DELETE", url, _] => {
            let url = url::Url::parse(url).unwrap();
            let market = url.query_pairs().find(|(key, _)| key == "market").map(|(_, name)| name.into_owned());
            vec![Command::Sweep(market.filter(|name| name != "all"))]
        }
        ["POST", url, body] => {
            let body = json(body);
            if let Some((_, name)) = url.split_once("/v5/order/") {
                return bybit(name, &body);
            }
            if url.ends_with("/v5/position/trading-stop") {
                let distance = body["trailingStop"].as_str().and_then(|text| text.parse().ok());
                return distance.map(Command::Trail).into_iter().collect();
            }
            let verb = body["commandType"].as_str().unwrap_or_default();
            command(verb, &body, "clientOrderId", "quantity").into_iter().collect()
        }
        _ => frame(&json(packet)),
    }
}
