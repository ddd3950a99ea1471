//! The account's shared settings.

use super::*;

fn position_mode(desk: &mut Desk, bot: &str, mode: u8) -> Value {
    desk.run(secs(1));
    desk.post(bot, "position/switch-mode", json!({"category": "linear", "coin": "USDT", "mode": mode}))["retCode"]
        .clone()
}

fn margin_mode(desk: &mut Desk, bot: &str, mode: &str) -> Value {
    desk.run(secs(1));
    desk.post(bot, "account/set-margin-mode", json!({"setMarginMode": mode}))["retCode"].clone()
}

fn leverage(desk: &mut Desk, bot: &str, times: &str) -> Value {
    desk.post(bot, "position/set-leverage", in_eth(json!({"buyLeverage": times, "sellLeverage": times})))["retCode"]
        .clone()
}

#[test]
fn a_mode_that_another_bot_relies_on_stays_and_asking_for_it_again_passes() {
    let mut desk = Desk::new("", "");
    assert_eq!([position_mode(&mut desk, "x", 0), margin_mode(&mut desk, "x", "ISOLATED_MARGIN")], [0, 0]);
    assert_eq!([position_mode(&mut desk, "y", 3), margin_mode(&mut desk, "y", "REGULAR_MARGIN")], [10001, 10001]);
    assert_eq!([position_mode(&mut desk, "y", 0), margin_mode(&mut desk, "y", "ISOLATED_MARGIN")], [0, 0]);
    assert_eq!(desk.get("x", "account/info")["result"]["marginMode"], "ISOLATED_MARGIN");
    assert_eq!(desk.create("x", json!({}))["retCode"], 0, "the market is still one-way");
}

#[test]
fn a_position_of_a_strategy_on_the_socket_holds_margin_mode_and_leverage() {
    let mut desk = Desk::new("", "markets = ['linear:ETHUSDT']");
    assert_eq!(leverage(&mut desk, "x", "3"), 0);
    desk.world.take(0, "buy", "1");
    assert_eq!([leverage(&mut desk, "x", "3"), leverage(&mut desk, "x", "20")], [110043, 10001]);
    assert_eq!(margin_mode(&mut desk, "x", "ISOLATED_MARGIN"), 10001);
    assert_eq!(desk.listed("x", &format!("position/list?{LINEAR}"), "leverage"), ["3"]);
}

#[test]
fn bots_that_start_as_freqtrade_does_get_the_same_margin_mode() {
    let mut desk = Desk::new("", "markets = ['linear:ETHUSDT']");
    assert_eq!([position_mode(&mut desk, "x", 0), position_mode(&mut desk, "y", 0)], [0, 0]);
    for bot in ["x", "y"] {
        assert_eq!(margin_mode(&mut desk, bot, "ISOLATED_MARGIN"), 0);
        desk.trade(bot, "Buy", "1");
    }
    assert_eq!(desk.get("x", "account/info")["result"]["marginMode"], "ISOLATED_MARGIN");
}

#[test]
fn a_bot_whose_leverage_was_refused_opens_nothing_until_it_can_have_it_and_still_gets_out() {
    let mut desk = Desk::new("", "");
    desk.buy_with_stop("x");
    desk.trade("y", "Buy", "1");
    assert_eq!(leverage(&mut desk, "x", "2"), 10001);
    for _ in 0..2 {
        let refusal = desk.create("x", json!({}));
        assert!(refusal["retCode"] == 10001 && refusal["retMsg"].to_string().contains("y has a position"), "{refusal}");
        desk.restart();
        desk.run(secs(5));
    }
    assert_eq!(desk.create("x", json!({"side": "Sell", "orderType": "Market", "qty": "2"}))["retCode"], 10001);
    desk.trade("x", "Sell", "1");
    desk.trade("y", "Sell", "1");
    desk.run(secs(5));
    desk.trade("x", "Buy", "1");
    assert_eq!(desk.position("x", ["leverage"]), ["2"]);
}

#[test]
fn a_leverage_that_has_changed_while_the_bot_was_flat_is_set_again_or_its_entry_refused() {
    let mut desk = Desk::new("", "");
    assert_eq!([leverage(&mut desk, "x", "3"), leverage(&mut desk, "y", "5")], [0, 0]);
    let entries = ["x", "y"].map(|bot| desk.begin_create(bot, json!({"orderType": "Market"})));
    let [of_x, of_y] = entries.map(|entry| desk.finish(entry)["retCode"].clone());
    assert_eq!((of_x, of_y, desk.position("y", ["leverage"])), (json!(10001), json!(0), ["5".to_owned()]));

    desk.trade("y", "Sell", "1");
    desk.directly("position/set-leverage", in_eth(json!({"buyLeverage": "50", "sellLeverage": "50"})));
    desk.run(ms(100));
    desk.trade("y", "Buy", "1");
    assert_eq!(desk.position("y", ["leverage"]), ["5"]);
}

#[test]
fn a_leverage_that_bybit_refuses_and_a_margin_mode_that_a_neighbour_holds_stop_entries_too() {
    let mut desk = Desk::new("", "");
    assert_eq!(leverage(&mut desk, "x", "900"), 110013);
    assert!(desk.create("x", json!({}))["retMsg"].to_string().contains("Bybit answered 110013"));
    assert_eq!(leverage(&mut desk, "x", "4"), 0);
    desk.trade("x", "Buy", "1");
    assert_eq!(margin_mode(&mut desk, "y", "ISOLATED_MARGIN"), 10001);
    assert!(desk.create("y", json!({}))["retMsg"].to_string().contains("until the margin mode is ISOLATED_MARGIN"));
    assert_eq!(
        desk.create("y", json!({"category": "spot", "symbol": "SOLUSDT", "orderType": "Market", "qty": "100"}))["retCode"],
        0
    );
}

#[test]
fn in_a_ban_a_request_that_changes_nothing_still_passes() {
    let mut desk = Desk::new("", "");
    assert_eq!([margin_mode(&mut desk, "x", "ISOLATED_MARGIN"), leverage(&mut desk, "x", "3")], [0, 0]);
    desk.trade("x", "Buy", "1");
    desk.ban();
    assert_eq!([margin_mode(&mut desk, "x", "ISOLATED_MARGIN"), leverage(&mut desk, "x", "3")], [0, 110043]);
}

#[test]
fn after_a_refused_leverage_a_plain_order_passes_as_far_as_it_is_an_exit() {
    let mut desk = Desk::new("", "");
    desk.trade("x", "Buy", "1");
    desk.trade("y", "Buy", "1");
    desk.place("x", json!({"side": "Sell", "price": "2520", "reduceOnly": true}));
    assert_eq!(leverage(&mut desk, "x", "2"), 10001);
    let stop = json!({"side": "Sell", "orderType": "Market", "triggerPrice": "2400", "triggerDirection": 2});
    assert_eq!([(); 2].map(|()| desk.create("x", stop.clone())["retCode"].clone()), [0, 10001]);
    assert_eq!(desk.create("x", json!({"side": "Sell", "orderType": "Market"}))["retCode"], 0);
}

#[test]
fn a_request_for_a_leverage_counts_whatever_its_form() {
    let requests = [
        ("position/set-leverage", json!({"buyLeverage": "seven", "sellLeverage": "7"})),
        ("position/switch-isolated", json!({"tradeMode": 1, "buyLeverage": "7", "sellLeverage": "7"})),
    ];
    for (path, fields) in requests {
        let mut desk = Desk::new("", "");
        desk.trade("y", "Buy", "1");
        assert_eq!(
            [desk.post("x", path, in_eth(fields)), desk.create("x", json!({}))].map(|reply| reply["retCode"].clone()),
            [10001; 2]
        );
    }
}
