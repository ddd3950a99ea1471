//! The wallet in each margin mode, and what its coins pay for.

use ordergate_sim::exchange::{Exchange, with};
use ordergate_sim::faults::FaultHooks;
use rust_decimal::Decimal;
use serde_json::json;

use super::account::{column, post, read};
use super::{LINEAR_ETH, NOW, SPOT_ETH, ask, go_long, listen, pushed, venue};

#[test]
fn what_is_available_depends_on_the_margin_mode() {
    let mut bybit = venue();
    go_long(&mut bybit, "1");
    for (coin, amount) in [("BTC", 0), ("ETH", 0), ("SOL", 0), ("NEW", 0), ("USDT", 1000)] {
        bybit.set_balance(NOW, coin, amount.into()).unwrap();
    }
    // The position loses 100.05, and its margin is 500.01.
    bybit.move_price(NOW, LINEAR_ETH, 2400.into());
    for (mode, expected) in [
        ("REGULAR_MARGIN", ["399.94", "0", "500.01"]),
        ("PORTFOLIO_MARGIN", ["399.94", "", ""]),
        ("ISOLATED_MARGIN", ["", "0", "500.01"]),
    ] {
        assert_eq!(post(&mut bybit, "account/set-margin-mode", json!({"setMarginMode": mode})), 0);
        let wallet = read(&mut bybit, "account/wallet-balance")["list"][0].take();
        let [usdt] = &wallet["coin"].as_array().unwrap()[..] else { panic!("{wallet}") };
        assert_eq!([&wallet["totalAvailableBalance"], &usdt["totalOrderIM"], &usdt["totalPositionIM"]], expected);
        assert_eq!([&usdt["walletBalance"], &usdt["equity"]], ["1000", "899.95"]);
    }
}

#[test]
fn a_withdrawal_is_pushed_and_leaves_the_log_as_it_was() {
    let mut bybit = venue();
    bybit.trade_by_hand(NOW, SPOT_ETH, false, Decimal::ONE, 0).unwrap();
    listen(&mut bybit);
    bybit.set_balance(NOW, "ETH", Decimal::ZERO).unwrap();
    let eth = pushed(&bybit, "wallet", &["coin"])[0][0][1].take();
    assert_eq!([&eth["coin"], &eth["walletBalance"]], ["ETH", "0"]);
    assert_eq!(column(&mut bybit, "account/transaction-log?currency=ETH", "cashBalance"), ["9999"]);
}

#[test]
fn a_spot_sell_needs_its_coins_when_it_is_placed_amended_or_triggered() {
    let mut bybit = venue();
    bybit.set_balance(NOW, "ETH", Decimal::TWO).unwrap();
    let sell = |terms| with(json!({"category": "spot", "side": "Sell", "price": "2510", "orderLinkId": "s"}), terms);
    let asked = [("create", "3"), ("create", "1"), ("amend", "3"), ("amend", "2")];
    assert_eq!(asked.map(|(verb, qty)| ask(&mut bybit, NOW, verb, sell(json!({"qty": qty})))), [170131, 0, 170131, 0]);
    assert!(bybit.set_balance(NOW, "ETH", Decimal::ONE).is_err(), "the order locks both coins");
    let stop = sell(json!({"orderType": "Market", "triggerPrice": "2450", "orderLinkId": "stop"}));
    assert_eq!(ask(&mut bybit, NOW, "create", stop), 0);
    listen(&mut bybit);
    bybit.move_price(NOW, SPOT_ETH, 2440.into());
    bybit.tick(NOW + 1000);
    assert_eq!(pushed(&bybit, "order", &["orderStatus", "cumExecQty"]), json!([["Triggered", "0"], ["Rejected", "0"]]));
}
