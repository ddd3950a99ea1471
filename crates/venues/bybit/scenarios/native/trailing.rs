//! `position/trading-stop`: a refused change must not leave the position without its stop.

use super::*;

fn set(desk: &mut Desk, bot: &str, terms: Value) -> Value {
    let reply = desk.post(bot, "position/trading-stop", in_eth(terms));
    desk.run(ms(100));
    reply["retCode"].clone()
}

fn trail(desk: &mut Desk, bot: &str, distance: &str) -> Value {
    set(desk, bot, json!({"trailingStop": distance, "positionIdx": 0}))
}

/// `x` holds a position, with a stop that trails it by 20.
fn trailed(x: &str) -> Desk {
    let mut desk = Desk::new("", x);
    desk.place("x", json!({"orderType": "Market"}));
    desk.run(ms(100));
    assert_eq!(trail(&mut desk, "x", "20"), 0);
    desk
}

fn distance(desk: &mut Desk) -> Vec<String> {
    desk.listed("x", &format!("position/list?{LINEAR}"), "trailingStop")
}

#[test]
fn it_is_set_replaced_and_removed_by_its_holder_alone() {
    let mut desk = trailed("risk = { max_open_orders = 1, max_open_value = '3000' }");
    assert_eq!([("y", "20"), ("x", "30"), ("x", "30")].map(|(bot, far)| trail(&mut desk, bot, far)), [10001, 0, 34040]);
    assert_eq!(desk.listed("x", &format!("order/realtime?{LINEAR}"), "stopOrderType"), ["TrailingStop"]);
    assert_eq!((desk.world.count_sent(r#""trailingStop":"30""#), desk.open_ids("y").len()), (1, 0));
    assert_eq!((trail(&mut desk, "x", "0"), desk.world.stat("open")), (json!(0), 0));
}

#[test]
fn it_stays_when_the_gateway_refuses_its_replacement() {
    let mut desk = trailed("");
    assert_eq!(trail(&mut desk, "x", "10.001"), 10001);
    desk.world.place_foreign(20, 1);
    desk.run(ms(100));
    assert_eq!(trail(&mut desk, "x", "30"), 10001);
    assert_eq!((distance(&mut desk), desk.world.count_sent("order.cancel")), (vec!["20".to_owned()], 0));
}

#[test]
fn it_stays_in_a_ban_that_the_gateway_has_yet_to_meet() {
    let mut desk = trailed("");
    desk.world.ban();
    assert_eq!([trail(&mut desk, "x", "30"), trail(&mut desk, "x", "30")], [10006, 10006]);
    assert_eq!(desk.world.stat("open"), 1);
}

#[test]
fn it_is_set_again_when_bybit_refuses_its_replacement() {
    let mut desk = trailed("");
    let reached = json!({"trailingStop": "30", "activePrice": "2000"});
    assert_eq!(set(&mut desk, "x", reached.clone()), 10001);
    assert_eq!(distance(&mut desk), ["20"]);
    // Its terms are forgotten in a restart, and the bot must not take the stop for standing.
    desk.restart();
    desk.await_state(AccountState::Ready);
    assert_eq!((set(&mut desk, "x", reached), desk.world.stat("open")), (json!(10000), 0));
}

#[test]
fn a_replacement_that_has_begun_goes_on_without_its_caller() {
    let mut desk = trailed("");
    let request = desk.request("x", "position/trading-stop", Some(in_eth(json!({"trailingStop": "30"}))));
    let Pending(caller, _) = desk.begin(request);
    desk.until(secs(1), |desk| desk.world.count_sent("order.cancel") == 1);
    caller.abort();
    desk.run(secs(1));
    assert_eq!(distance(&mut desk), ["30"]);
}
