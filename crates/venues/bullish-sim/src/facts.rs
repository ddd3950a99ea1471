//! What the tests need to know of Bullish.

use ordergate_sim::facts::{Facts, Limits, Markets, Member, Messages, Orders, Stops, WayOut};
use ordergate_sim::features::Feature;
use ordergate_sim::wire::{Command, Names, Reader, text};
use serde_json::Value;

pub(crate) const FACTS: Facts = Facts {
    name: "bullish",
    features: &[Feature::RegionBlock, Feature::SpotCoins],
    markets: Markets {
        eth: "ETHUSDC",
        eth_tick: "0.01",
        quote_asset: "USDC",
        sol: "SOLUSDC",
        future: Some("BTC-USDC-PERP"),
        is_derivative: |market| market.ends_with("-PERP"),
        of_coin: |coin| format!("{coin}USDC"),
        takes_spot_fee_in_coin: false,
    },
    orders: Orders {
        go_by_rest: true,
        market_order_needs_price: false,
        slippage_is_from_book: false,
        has_quote_qty: false,
        has_reduce_only: false,
        chooses_self_trade_mode: false,
        amend_names_what_is_left: false,
        amends_partly_filled: false,
        stops: Some(Stops {
            at_market: false,
            name_their_direction: false,
            trigger_can_move: false,
            can_be_attached: false,
            can_trail: false,
        }),
    },
    limits: Limits {
        login_budget: "ip",
        cancels_have_own_budget: false,
        rate_counts: 1,
        // Each market may have a cap of its own.
        cap_counts: 2,
        resting_flood: 120,
        bans_the_address: true,
        needs_ban_seconds: true,
        way_out_in_ban: WayOut::Closed,
    },
    messages: Messages {
        order_update_mark: "V1TAOrder",
        unknown_frame: r#"{"dataType":"novelty"}"#,
        row_frame_heads: &[r#""dataType":"V1TAOrder""#, r#""dataType":"V1TATrade""#],
        position_size: None,
        account_id: Some(Member { mark: "isPrimaryAccount", path: "/0/tradingAccountId" }),
        other_trading_paths: &["/trading-api/v2/otc-trades"],
    },
    // The sockets only report.
    wire: Reader { frame: |_| Vec::new(), call, request_of },
    has_sub_accounts: false,
    has_login_sessions: true,
    draw_flags: |_, _| String::new(),
};

const NAMES: Names = Names {
    client_id: "clientOrderId",
    venue_id: "orderId",
    price: "price",
    qty: "quantity",
    trigger: Some("stopPrice"),
};

fn call(_method: &str, _url: &str, body: &Value) -> Vec<Command> {
    let command = match body["commandType"].as_str() {
        Some("V3CreateOrder") => NAMES.place(body),
        Some("V1AmendOrder") => NAMES.amend(body),
        Some("V3CancelOrder") => NAMES.cancel(body),
        Some("V1CancelAllOrders" | "V1CancelAllOrdersByMarket") => Some(Command::Sweep(text(&body["symbol"]))),
        _ => None,
    };
    Vec::from_iter(command)
}

/// The id has only the number's last 13 digits, so it stands for the latest number that ends in them.
fn request_of(client_id: &str, last: u64) -> u64 {
    const SPAN: u64 = 10_000_000_000_000;
    let ending = client_id.parse::<u64>().expect("one of the gateway's ids") % SPAN;
    let requests_since = (last - ending) % SPAN;
    last - requests_since
}
