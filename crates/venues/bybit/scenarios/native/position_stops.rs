//! `position/trading-stop` with a stop-loss or a take-profit. `x` is long 1, and its neighbour `y` long 2.

use super::*;

fn holding() -> Desk {
    let mut desk = Desk::new("", "");
    desk.trade("x", "Buy", "1");
    desk.trade("y", "Buy", "2");
    desk
}

fn set(desk: &mut Desk, terms: Value) -> Value {
    let reply = desk.post("x", "position/trading-stop", in_eth(terms));
    desk.run(ms(200));
    reply["retCode"].clone()
}

fn levels(desk: &mut Desk, bot: &str) -> [String; 2] {
    desk.position(bot, ["stopLoss", "takeProfit"])
}

#[test]
fn they_close_the_bots_share_and_look_like_bybits_own() {
    let mut desk = holding();
    let topic = desk.stream("x", &["position"]);
    assert_eq!(set(&mut desk, json!({"stopLoss": "2400", "takeProfit": "2600"})), 0);
    assert_eq!([levels(&mut desk, "x"), levels(&mut desk, "y")], [["2400", "2600"], ["0", "0"]]);
    assert_eq!(topic.rows("position", "takeProfit").pop().unwrap(), "2600");
    let open = format!("order/realtime?{LINEAR}");
    assert_eq!(
        [desk.listed("x", &open, "stopOrderType"), desk.listed("x", &open, "orderLinkId")],
        [["TakeProfit", "StopLoss"], ["", ""]]
    );

    let ids = desk.open_ids("x");
    desk.restart();
    desk.run(secs(5));
    assert_eq!([set(&mut desk, json!({"stopLoss": "2450"})), set(&mut desk, json!({"stopLoss": "2450"}))], [0, 34040]);
    assert_eq!((desk.open_ids("x"), levels(&mut desk, "x")), (ids, ["2450", "2600"].map(String::from)));
    desk.move_price(-6000);
    desk.run(secs(1));
    assert_eq!([desk.world.position_of("x"), desk.world.position_of("y")], [0.into(), 2.into()]);
    assert_eq!(desk.world.stat("open"), 0, "the take-profit ends with the position");
}

#[test]
fn each_bots_stop_closes_its_own_share_after_a_halt_a_ban_and_a_restart() {
    let mut desk = holding();
    assert_eq!(set(&mut desk, json!({"stopLoss": "2450"})), 0);
    assert_eq!(desk.post("y", "position/trading-stop", in_eth(json!({"stopLoss": "2400"})))["retCode"], 0);
    let admin = desk.world.admin();
    assert_eq!(desk.world.ask(admin, json!({"op": "halt"}))["ok"], true);
    desk.ban();
    desk.restart();
    desk.run(secs(30));
    assert_eq!(desk.world.stat("open"), 2);

    desk.move_price(-6000);
    desk.run(secs(5));
    assert_eq!((desk.world.venue_position(), desk.world.stat("open")), (2.into(), 1));
    desk.run(secs(700));
    assert_eq!([desk.world.position_of("x"), desk.world.position_of("y")], [0.into(), 2.into()]);
    assert_eq!(levels(&mut desk, "y"), ["2400", "0"]);
}

#[test]
fn a_full_one_follows_the_share_up_and_down_and_not_the_neighbours() {
    let mut desk = holding();
    assert_eq!(set(&mut desk, json!({"stopLoss": "2400"})), 0);
    for (bot, side, qty, size) in [("x", "Buy", "3", "4"), ("y", "Buy", "1", "4"), ("x", "Sell", "2", "2")] {
        desk.trade(bot, side, qty);
        desk.run(secs(1));
        assert_eq!(desk.sizes_at_venue(), [size]);
    }
}

#[test]
fn one_that_guards_what_nobody_owns_does_not_outlive_that() {
    let mut desk = Desk::new("", "");
    desk.place_directly(json!({"orderType": "Market", "qty": "2"}));
    desk.run(secs(3));
    assert_eq!((set(&mut desk, json!({"stopLoss": "2400"})), desk.sizes_at_venue()), (json!(0), vec!["2".into()]));
    desk.place_directly(json!({"orderType": "Market", "side": "Sell", "qty": "2"}));
    desk.run(secs(3));
    assert_eq!(desk.world.stat("open"), 0);
}

#[test]
fn a_request_with_one_wrong_level_changes_neither() {
    let mut desk = holding();
    assert_eq!(set(&mut desk, json!({"stopLoss": "2400"})), 0);
    assert_eq!(set(&mut desk, json!({"stopLoss": "2450", "takeProfit": "2490"})), 10001);
    assert_eq!(set(&mut desk, json!({"stopLoss": "2510"})), 10001);
    assert_eq!(levels(&mut desk, "x"), ["2400", "0"]);
}

#[test]
fn it_can_be_set_at_once_after_the_entry_and_moved_in_a_ban() {
    let mut desk = Desk::new("", "");
    desk.place("x", json!({"orderType": "Market"}));
    assert_eq!(set(&mut desk, json!({"stopLoss": "2400"})), 0);
    desk.ban();
    assert_eq!(
        (set(&mut desk, json!({"stopLoss": "2450"})), levels(&mut desk, "x")),
        (json!(0), ["2450", "0"].map(String::from))
    );
}

#[test]
fn attached_stops_count_as_the_positions_and_are_replaced_by_ones_that_follow_it() {
    let mut desk = holding();
    desk.place("x", json!({"orderType": "Market", "stopLoss": "2300", "takeProfit": "2700"}));
    desk.run(ms(200));
    assert_eq!(levels(&mut desk, "x"), ["2300", "2700"]);
    desk.ban();
    assert_eq!(set(&mut desk, json!({"takeProfit": "0"})), 0);
    assert_eq!((levels(&mut desk, "x"), desk.sizes_at_venue()), (["2300", "0"].map(String::from), vec!["2".into()]));
    desk.run(secs(1));
    assert_eq!((set(&mut desk, json!({"stopLoss": "2400"})), desk.sizes_at_venue()), (json!(0), vec!["2".into()]));
}

#[test]
fn a_full_one_leaves_to_a_later_attached_stop_only_what_that_closes_at_its_price() {
    for (attached_at, sizes) in
        [("2400", [["1", "1"], ["0.01", "1"], ["1", "1"]]), ("2300", [["2", "1"], ["1", "1"], ["2", "1"]])]
    {
        let mut desk = holding();
        assert_eq!(set(&mut desk, json!({"stopLoss": "2400"})), 0);
        let trades = [json!({"stopLoss": attached_at}), json!({"side": "Sell"}), json!({})];
        for (mut trade, sizes) in trades.into_iter().zip(sizes) {
            trade["orderType"] = "Market".into();
            desk.place("x", trade);
            desk.run(secs(3));
            assert_eq!(desk.sizes_at_venue(), sizes, "{attached_at}");
        }
    }
}

#[test]
fn partial_ones_leave_a_neighbour_room_for_its_stop() {
    let mut desk = holding();
    let take_profit =
        |step: u32| json!({"tpslMode": "Partial", "takeProfit": (2600 + step).to_string(), "tpSize": "0.1"});
    assert_eq!(Vec::from_iter((0..7).map(|step| set(&mut desk, take_profit(step)))), [0, 0, 0, 0, 0, 0, 110061]);
    assert_eq!(desk.post("y", "position/trading-stop", in_eth(json!({"stopLoss": "2400"})))["retCode"], 0);
}

#[test]
fn the_other_of_a_partial_pair_goes_when_one_has_triggered() {
    let mut desk = holding();
    let pair =
        json!({"tpslMode": "Partial", "stopLoss": "2400", "takeProfit": "2550", "slSize": "0.4", "tpSize": "0.4"});
    assert_eq!((set(&mut desk, pair), levels(&mut desk, "x")), (json!(0), ["0", "0"].map(String::from)));
    desk.move_price(6000);
    desk.run(secs(1));
    assert_eq!((desk.world.position_of("x").to_string(), desk.world.stat("open")), ("0.6".into(), 0));
}

#[test]
fn a_qty_of_zero_closes_the_share_and_no_more() {
    let mut desk = holding();
    let close = json!({"side": "Sell", "orderType": "Market", "qty": "0", "reduceOnly": true, "closeOnTrigger": true});
    assert_eq!(desk.create("x", close.clone())["retCode"], 0);
    desk.run(ms(100));
    assert_eq!((desk.create("x", close)["retCode"].clone(), desk.world.venue_position()), (json!(110017), 2.into()));
    assert_eq!(desk.create("y", json!({"side": "Sell", "orderType": "Market", "qty": "0"}))["retCode"], 10001);
}
