//! What the tests need to know of Bybit.

use ordergate_sim::facts::{Facts, Limits, Markets, Member, Messages, Orders, Stops, WayOut};
use ordergate_sim::features::Feature;
use ordergate_sim::wire::{Command, Names, Reader, number, text};
use serde_json::Value;

pub(crate) const FACTS: Facts = Facts {
    name: "bybit",
    features: &[
        Feature::ExpiringContracts,
        Feature::ExpiringKeys,
        Feature::HedgeMode,
        Feature::OrderList,
        Feature::RegionBlock,
        Feature::SpotCoins,
        Feature::TpslOrders,
    ],
    markets: Markets {
        eth: "linear:ETHUSDT",
        eth_tick: "0.01",
        quote_asset: "USDT",
        sol: "spot:SOLUSDT",
        future: Some("linear:ETHUSDT"),
        is_derivative: |market| !market.starts_with("spot:"),
        of_coin: |coin| format!("linear:{coin}USDT"),
        takes_spot_fee_in_coin: true,
    },
    orders: Orders {
        go_by_rest: false,
        market_order_needs_price: false,
        slippage_is_from_book: true,
        has_quote_qty: true,
        has_reduce_only: true,
        chooses_self_trade_mode: true,
        amend_names_what_is_left: false,
        amends_partly_filled: true,
        stops: Some(Stops {
            at_market: true,
            name_their_direction: true,
            trigger_can_move: true,
            can_be_attached: true,
            can_trail: true,
        }),
    },
    limits: Limits {
        login_budget: "http",
        cancels_have_own_budget: true,
        // Creates and cancels are counted apart, and each for futures and for spot.
        rate_counts: 4,
        // One for each market. The cap on spot stops is a third, though it has the code of that on spot orders.
        cap_counts: 3,
        resting_flood: 120,
        bans_the_address: true,
        needs_ban_seconds: true,
        // The trade socket stays open.
        way_out_in_ban: WayOut::Cancel,
    },
    messages: Messages {
        order_update_mark: r#""topic":"order""#,
        unknown_frame: r#"{"topic":"novelty","data":[]}"#,
        row_frame_heads: &[r#""topic":"order""#, r#""topic":"execution""#],
        position_size: Some(Member { mark: "positionBalance", path: "/result/list/0/size" }),
        account_id: Some(Member { mark: "userID", path: "/result/userID" }),
        other_trading_paths: &["/v5/strategy/create", "/v5/rfq/execute-quote"],
    },
    wire: Reader { frame, call, request_of },
    has_sub_accounts: true,
    has_login_sessions: false,
    draw_flags: |_, _| String::new(),
};

const NAMES: Names =
    Names { client_id: "orderLinkId", venue_id: "orderId", price: "price", qty: "qty", trigger: Some("triggerPrice") };

fn frame(frame: &Value) -> Vec<Command> {
    match frame["op"].as_str().and_then(|op| op.strip_prefix("order.")) {
        Some(verb) => commands(verb, &frame["args"][0]),
        None => Vec::new(),
    }
}

fn call(_method: &str, url: &str, body: &Value) -> Vec<Command> {
    if let Some((_, verb)) = url.split_once("/v5/order/") {
        commands(verb, body)
    } else if url.ends_with("/v5/position/trading-stop") {
        Vec::from_iter(number(&body["trailingStop"]).map(Command::Trail))
    } else {
        Vec::new()
    }
}

/// `body` is one order, or a batch of them.
fn commands(verb: &str, body: &Value) -> Vec<Command> {
    let orders = body["request"].as_array().map_or(std::slice::from_ref(body), Vec::as_slice);
    let command = |order: &Value| match verb.trim_end_matches("-batch") {
        "create" => NAMES.place(order),
        "amend" => NAMES.amend(order),
        "cancel" => NAMES.cancel(order),
        "cancel-all" => Some(Command::Sweep(text(&order["symbol"]))),
        _ => None,
    };
    orders.iter().filter_map(command).collect()
}

/// The id is the gateway's tag, a dash, and the number in hexadecimal.
fn request_of(client_id: &str, _last: u64) -> u64 {
    let number = client_id.split_once('-').and_then(|(_, digits)| u64::from_str_radix(digits, 16).ok());
    number.expect("one of the gateway's ids")
}
