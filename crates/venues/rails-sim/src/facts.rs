//! What the tests need to know of Rails.

use fastrand::Rng;
use ordergate_sim::facts::{Facts, Limits, Markets, Member, Messages, Orders, WayOut};
use ordergate_sim::features::Feature;
use ordergate_sim::wire::{Command, Names, Reader, parameter};
use serde_json::Value;

pub(crate) const FACTS: Facts = Facts {
    name: "rails",
    features: &[Feature::ExpiringKeys],
    markets: Markets {
        eth: "ETH-USDT",
        eth_tick: "0.05",
        quote_asset: "USDT",
        sol: "SOL-USDT",
        future: Some("ETH-USDT"),
        is_derivative: |_| true,
        of_coin: |coin| format!("{coin}-USDT"),
        takes_spot_fee_in_coin: false,
    },
    orders: Orders {
        go_by_rest: false,
        market_order_needs_price: true,
        slippage_is_from_book: false,
        has_quote_qty: false,
        has_reduce_only: false,
        chooses_self_trade_mode: false,
        amend_names_what_is_left: true,
        amends_partly_filled: true,
        stops: None,
    },
    limits: Limits {
        login_budget: "tokens",
        cancels_have_own_budget: false,
        rate_counts: 1,
        // Each market may have a cap of its own.
        cap_counts: 2,
        resting_flood: 30,
        bans_the_address: false,
        needs_ban_seconds: false,
        way_out_in_ban: WayOut::Sweep,
    },
    messages: Messages {
        order_update_mark: "order accepted",
        unknown_frame: r#"{"resultType":"novelty"}"#,
        row_frame_heads: &[r#""resultType":"completedOrdersDelta""#],
        position_size: Some(Member { mark: r#""positions""#, path: "/positions/0/quantity" }),
        account_id: None,
        other_trading_paths: &[],
    },
    wire: Reader { frame, call, request_of },
    has_sub_accounts: false,
    has_login_sessions: false,
    draw_flags,
};

const NAMES: Names =
    Names { client_id: "clientRequestId", venue_id: "orderId", price: "price", qty: "quantity", trigger: None };

fn draw_flags(random: &mut Rng, needs_room: bool) -> String {
    // Ordinary trading alone exhausts the retail budget and cap, which would explain any lost order.
    let tier = if needs_room || random.bool() { "market_maker" } else { "retail" };
    let model = ["page", "sdk"][random.usize(..2)];
    let outside = [0, 0, 10][random.usize(..3)];
    format!("--tier {tier} --model {model} --outside {outside}")
}

fn frame(frame: &Value) -> Vec<Command> {
    let order = &frame["content"];
    let command = match frame["message"].as_str() {
        Some("createOrder") => NAMES.place(order),
        Some("modifyOrder") => NAMES.amend(order),
        Some("cancelOrder") => NAMES.cancel(order),
        _ => None,
    };
    Vec::from_iter(command)
}

/// REST takes no command but the sweep.
fn call(method: &str, url: &str, _body: &Value) -> Vec<Command> {
    if method != "DELETE" {
        return Vec::new();
    }
    let market = parameter(url, "market").filter(|name| name != "all");
    vec![Command::Sweep(market)]
}

/// The id is a UUID. The number is in its last two groups, after the digit for the variant.
fn request_of(client_id: &str, _last: u64) -> u64 {
    let groups: Vec<_> = client_id.split('-').collect();
    let digits = [&groups[3][1..], groups[4]].concat();
    u64::from_str_radix(&digits, 16).expect("one of the gateway's ids")
}
