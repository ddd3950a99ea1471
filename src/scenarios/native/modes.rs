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
