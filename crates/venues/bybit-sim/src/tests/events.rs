//! What the venue and other people do to a position.

use ordergate_sim::faults::{FaultHooks, Forced};
use rust_decimal::Decimal;
use serde_json::json;

use super::account::column;
use super::{LINEAR_ETH, NOW, OPTION, ask, go_long, listen, pushed, trading_stop, venue};

const INVERSE: usize = 2;

#[test]
fn a_trailing_stop_with_an_activation_price_is_a_trailing_profit() {
    let mut bybit = venue();
    go_long(&mut bybit, "1");
    for (active, kind) in [("", "TrailingStop"), ("2600", "TrailingProfit")] {
        assert_eq!(trading_stop(&mut bybit, json!({"trailingStop": "20", "activePrice": active})), 0);
        assert_eq!(column(&mut bybit, "order/realtime?category=linear&symbol=ETHUSDT", "stopOrderType"), [kind]);
    }
    assert_eq!(trading_stop(&mut bybit, json!({"trailingStop": "0"})), 0);
    assert_eq!(bybit.backend.stats()["open"], 0);
}

#[test]
fn a_laddered_liquidation_is_a_trade_and_a_takeover_is_not() {
    let mut bybit = venue();
    go_long(&mut bybit, "2");
    listen(&mut bybit);
    for cause in [Forced::Ladder, Forced::Liquidation] {
        bybit.force_fill(NOW, LINEAR_ETH, Decimal::ONE, cause).unwrap();
    }
    let fills = json!([["Trade", "CreateByLiq"], ["BustTrade", "CreateByTakeOver_PassThrough"]]);
    assert_eq!(pushed(&bybit, "execution", &["execType", "createType"]), fills);
    assert_eq!(pushed(&bybit, "order", &["createType"])[0], json!(["CreateByLiq"]));
}

#[test]
fn an_expiry_closes_the_position_and_its_execution_stays_listed() {
    for (market, category, kind) in
        [(LINEAR_ETH, "linear", "Delivery"), (OPTION, "option", "Delivery"), (INVERSE, "inverse", "Settle")]
    {
        let mut bybit = venue();
        bybit.trade_by_hand(NOW, market, true, Decimal::TWO, 0).unwrap();
        listen(&mut bybit);
        bybit.expire_market(NOW, market).unwrap();
        let fills = pushed(&bybit, "execution", &["execType", "createType", "side", "closedSize"]);
        assert_eq!(fills, json!([[kind, "CreateBySettle", "Sell", "2"]]));
        assert_eq!(pushed(&bybit, "position", &["size"]), json!([["0"]]));
        assert_eq!(column(&mut bybit, &format!("execution/list?category={category}"), "execType"), [kind, "Trade"]);
        assert!(!bybit.backend.floor.markets[market].listed);
    }
}

#[test]
fn a_delisted_markets_positions_are_listed_until_it_expires() {
    let mut bybit = venue();
    bybit.set_hedge_mode(true).unwrap();
    bybit.place_foreign(NOW, LINEAR_ETH, true, 2510.into(), Decimal::TWO);
    bybit.place_foreign(NOW, LINEAR_ETH, false, 2490.into(), Decimal::ONE);
    bybit.set_market_listed(NOW, LINEAR_ETH, false);
    let call = "position/list?category=linear&settleCoin=USDT";
    assert_eq!(["positionIdx", "size"].map(|name| column(&mut bybit, call, name)), [["1", "2"], ["2", "1"]]);
    bybit.expire_market(NOW, LINEAR_ETH).unwrap();
    assert!(column(&mut bybit, call, "size").is_empty());
    assert_eq!(ask(&mut bybit, NOW, "create", json!({"positionIdx": 1})), 10001);
}

#[test]
fn a_trade_by_hand_names_its_position_and_has_no_client_id() {
    let mut bybit = venue();
    bybit.set_hedge_mode(true).unwrap();
    listen(&mut bybit);
    let mut trade = |buy, index| bybit.trade_by_hand(NOW, LINEAR_ETH, buy, Decimal::ONE, index).is_ok();
    assert_eq!([trade(true, 0), trade(true, 2), trade(false, 2), trade(true, 2)], [false, false, true, true]);
    let rows = pushed(&bybit, "order", &["orderLinkId", "orderType", "orderStatus", "positionIdx", "reduceOnly"]);
    assert_eq!(rows, json!([["", "Market", "Filled", 2, false], ["", "Market", "Filled", 2, true]]));
    assert_eq!(pushed(&bybit, "position", &["positionIdx", "size"]), json!([[2, "1"], [2, "0"]]));
}
