//! A bot sees its share of a position, what has changed that from outside, and both in a ban.

use ordergate_protocol::Decimal;

use super::*;

const BY_COIN: &str = "position/list?category=linear&settleCoin=USDT";

fn sell_by_hand(desk: &mut Desk, qty: &str) -> String {
    let id = desk.place_directly(json!({"orderType": "Market", "side": "Sell", "qty": qty, "reduceOnly": true}));
    desk.run(secs(3));
    id
}

#[test]
fn a_row_has_the_bots_own_size_and_price_with_what_nobody_owns() {
    let mut desk = Desk::new("", "");
    let topic = desk.stream("x", &["position"]);
    desk.trade("x", "Buy", "1");
    let [price] = desk.position("x", ["avgPrice"]);
    assert!(desk.listed("y", BY_COIN, "size").is_empty());
    desk.move_price(10_000);
    desk.trade("y", "Buy", "3");
    assert_eq!(desk.position("x", ["size", "avgPrice", "positionValue"]), ["1", &price, &price]);
    let [gain, mark] = desk.position("x", ["unrealisedPnl", "markPrice"]).map(|text| text.parse::<Decimal>().unwrap());
    assert_eq!(gain, mark - price.parse::<Decimal>().unwrap());
    assert_eq!(desk.listed("y", BY_COIN, "size"), ["3"]);
    let margins = ["x", "y"].map(|bot| desk.position(bot, ["positionIM"])[0].parse::<Decimal>().unwrap());
    assert_eq!(margins[0] * Decimal::from(3), margins[1]);

    desk.place_directly(json!({"orderType": "Market", "qty": "2"}));
    desk.run(secs(3));
    assert_eq!([desk.position("x", ["size"]), desk.position("y", ["size"])], [["3"], ["5"]]);
    let mut sizes = topic.rows("position", "size");
    sizes.dedup();
    assert_eq!(sizes, ["1", "3"], "the topic never shows a neighbour's part");
}

#[test]
fn a_neighbours_fill_is_not_shown_while_the_stream_has_yet_to_tell_of_it() {
    let mut desk = Desk::new("", "");
    desk.trade("x", "Buy", "1");
    desk.trade("y", "Buy", "1");
    desk.world.net.tamper =
        Some(Box::new(|text| if text.contains(r#""topic":"#) { Vec::new() } else { vec![text.into()] }));
    desk.place("y", json!({"orderType": "Market"}));
    assert_eq!((desk.position("x", ["size"]), desk.world.venue_position()), (["1".to_owned()], 3.into()));
}

#[test]
fn positions_that_offset_each_other_are_listed_though_the_account_is_flat() {
    let mut desk = Desk::new("", "");
    desk.trade("x", "Buy", "1");
    desk.trade("y", "Sell", "1");
    assert_eq!(desk.world.venue_position(), 0.into());
    assert_eq!([desk.listed("x", BY_COIN, "side"), desk.listed("y", BY_COIN, "side")], [["Buy"], ["Sell"]]);
    assert_ne!(desk.position("y", ["positionIM"]), ["0"]);
}

#[test]
fn a_close_by_hand_is_in_each_holders_lists_and_topics_for_its_part() {
    let mut desk = Desk::new("", "");
    let topics = desk.stream("x", &["order", "execution"]);
    desk.trade("x", "Buy", "3");
    desk.trade("y", "Buy", "1");
    let close = sell_by_hand(&mut desk, "2");
    assert_eq!(
        [topics.rows("order", "cumExecQty").pop(), topics.rows("execution", "execQty").pop()].map(Option::unwrap),
        ["1.5"; 2]
    );
    for has_restarted in [false, true] {
        for (bot, part) in [("x", "1.5"), ("y", "0.5")] {
            let order = desk.get(bot, &format!("order/history?{LINEAR}"))["result"]["list"][0].clone();
            assert_eq!(
                [&order["orderId"], &order["qty"], &order["cumExecQty"]],
                [close.as_str(), part, part],
                "{has_restarted}"
            );
            assert_eq!(desk.listed(bot, &format!("execution/list?category=linear&orderId={close}"), "execQty"), [part]);
        }
        desk.restart();
        desk.run(secs(5));
    }
}

#[test]
fn a_close_by_hand_of_a_neighbours_position_is_not_shown() {
    let mut desk = Desk::new("", "");
    let topics = desk.stream("x", &["order", "execution"]);
    desk.trade("y", "Buy", "1");
    let close = sell_by_hand(&mut desk, "1");
    for list in ["order/history", "execution/list"] {
        assert!(desk.listed("x", &format!("{list}?{LINEAR}"), "orderId").is_empty());
        assert_eq!(desk.listed("y", &format!("{list}?{LINEAR}"), "orderId")[0], close);
    }
    assert!(topics.rows("order", "orderId").is_empty() && topics.rows("execution", "orderId").is_empty());
}

#[test]
fn funding_is_shared_by_the_positions_that_paid_it() {
    let mut desk = Desk::new("", "");
    let [of_x, of_y] = ["x", "y"].map(|bot| desk.stream(bot, &["execution"]));
    desk.trade("x", "Buy", "3");
    desk.trade("y", "Sell", "1");
    let row = json!({
        "category": "linear", "symbol": "ETHUSDT", "orderId": "f", "execId": "f1", "execType": "Funding", "side": "Buy",
        "execQty": "2", "execFee": "0.5", "execTime": desk.world.venue_now().to_string(),
    });
    desk.world.inject(r#""topic":"order""#, json!({"topic": "execution", "data": [row]}).to_string());
    desk.place("x", json!({}));
    desk.run(ms(100));
    let paid = |socket: &Socket| ["execQty", "execFee"].map(|field| socket.rows("execution", field).pop().unwrap());
    assert_eq!([paid(&of_x), paid(&of_y)], [["3", "0.75"], ["1", "-0.25"]]);
}

#[test]
fn in_a_ban_a_bot_reads_its_position_and_the_wallet_and_gets_out() {
    for has_restarted in [false, true] {
        let mut desk = Desk::new("", "");
        desk.buy_with_stop("x");
        desk.trade("y", "Buy", "2");
        if has_restarted {
            desk.restart();
        }
        desk.run(secs(5));
        desk.ban();
        let balance = |desk: &mut Desk| {
            let reply = desk.get("x", "account/wallet-balance?accountType=UNIFIED&coin=USDT");
            reply["result"]["list"][0]["coin"][0]["walletBalance"]
                .as_str()
                .unwrap_or_else(|| panic!("{reply}"))
                .to_owned()
        };
        let before = balance(&mut desk);
        assert_eq!([desk.listed("x", BY_COIN, "size"), desk.listed("y", BY_COIN, "size")], [["1"], ["2"]]);
        assert_ne!(desk.position("x", ["avgPrice"]), ["0"]);
        desk.place(
            "x",
            json!({"side": "Sell", "orderType": "Market", "qty": "0", "reduceOnly": true, "closeOnTrigger": true}),
        );
        desk.run(ms(200));
        assert!(desk.listed("x", BY_COIN, "size").is_empty() && balance(&mut desk) != before);
        assert_eq!(desk.world.venue_position(), 2.into());
    }
}

#[test]
fn fast_executions_and_greeks_can_be_subscribed() {
    let mut desk = Desk::new("", "");
    let socket = desk.stream("x", &["execution.fast.linear", "greeks", "wallet"]);
    desk.trade("y", "Buy", "1");
    let own = desk.trade("x", "Buy", "1");
    assert_eq!((socket.rows("execution.fast.linear", "orderId"), desk.world.count_sent("greeks")), (vec![own], 1));
    desk.world.inject(r#""topic":"order""#, json!({"topic": "greeks", "data": [{"baseCoin": "ETH"}]}).to_string());
    desk.trade("x", "Buy", "1");
    assert_eq!(socket.rows("greeks", "baseCoin"), ["ETH"]);
}

#[test]
fn a_stop_that_has_ended_with_its_position_can_be_cancelled_once_as_at_bybit() {
    let mut desk = Desk::new("", "");
    let stop = desk.buy_with_stop("x");
    desk.trade("x", "Sell", "1");
    assert_eq!(desk.world.stat("open"), 0);
    let codes = [(); 2].map(|()| desk.post("x", "order/cancel", in_eth(json!({"orderId": stop})))["retCode"].clone());
    assert_eq!(codes, [0, 110001]);
}

#[test]
fn in_a_ban_the_reads_for_funding_fees_fail_without_asking_for_a_wait() {
    let mut desk = Desk::new("", "");
    desk.ban();
    let paths = ["funding/history", "mark-price-kline", "open-interest"];
    assert_eq!(
        paths.map(|path| desk.get("x", &format!("market/{path}?{LINEAR}"))["retCode"].clone()),
        [10016, 10016, 10006]
    );
}

fn on_spot(side: &str, qty: impl ToString, price: Decimal) -> Value {
    json!({"category": "spot", "symbol": "SOLUSDT", "side": side, "qty": qty.to_string(), "price": price})
}

#[test]
fn a_bots_wallet_leaves_out_the_coins_that_a_neighbour_has_bought_and_offered() {
    let mut desk = Desk::new("", "");
    let now = desk.world.venue_now();
    let ask = desk.world.price(1, 20);
    desk.world.venue.set_balance(now, "SOL", 0.into()).unwrap();
    desk.place("x", on_spot("Buy", 2, ask));
    desk.place("y", on_spot("Buy", 5, ask));
    desk.run(secs(2));
    let topic = desk.stream("x", &["wallet"]);
    desk.place("x", on_spot("Sell", 1, ask));
    desk.place("y", on_spot("Sell", 4, ask));
    desk.run(ms(100));
    let own = desk.world.position_of("x").to_string();
    let coin =
        desk.get("x", "account/wallet-balance?accountType=UNIFIED&coin=SOL")["result"]["list"][0]["coin"][0].clone();
    assert_eq!([&coin["walletBalance"], &coin["equity"], &coin["locked"]], [own.as_str(), &own, "1"]);
    let pushed = topic.frames.borrow().last().unwrap()["data"][0]["coin"].clone();
    assert_eq!(pushed.as_array().unwrap().iter().find(|row| row["coin"] == "SOL").unwrap()["walletBalance"], own);
}

#[test]
fn in_a_ban_a_bot_sells_its_coins_with_some_more_for_the_fee_and_buys_none() {
    let mut desk = Desk::new("", "");
    let bid = desk.world.price(1, -20);
    let ask = desk.world.price(1, 20);
    desk.place("x", on_spot("Buy", 2, ask));
    desk.run(secs(2));
    assert!(desk.world.position_of("x") < 2.into());
    desk.ban();
    assert_eq!(desk.create("x", on_spot("Buy", 2, ask))["retCode"], 10006);
    desk.place("x", on_spot("Sell", 2, bid));
    desk.run(ms(100));
    assert!(desk.world.position_of("x") < 0.into());
}

#[test]
fn each_holders_part_of_a_spot_sale_by_hand_outlasts_a_restart() {
    let mut desk = Desk::new("", "");
    let now = desk.world.venue_now();
    let ask = desk.world.price(1, 20);
    desk.world.venue.set_balance(now, "SOL", 0.into()).unwrap();
    desk.place("x", on_spot("Buy", 2, ask));
    desk.place("y", on_spot("Buy", 6, ask));
    desk.run(secs(70));
    let bid = desk.world.price(1, -20);
    desk.place_directly(on_spot("Sell", 4, bid));
    for _ in 0..2 {
        desk.run(secs(10));
        assert_eq!(
            ["x", "y"].map(|bot| desk.listed(bot, "order/history?category=spot", "cumExecQty").remove(0)),
            ["1", "3"]
        );
        desk.restart();
    }
}

#[test]
fn under_a_wildcard_a_bot_cannot_sell_a_neighbours_coins_of_a_market_that_is_new() {
    let mut desk = Desk::new("", "");
    let table = account_table("main", "bybit", "demo").replace("spot:SOLUSDT", "spot:ETHUSDT\", \"spot:*");
    desk.world.crash();
    desk.world.configure(&(table + &config("", "")));
    desk.start();
    let now = desk.world.venue_now();
    let bid = desk.world.price(1, -20);
    let ask = desk.world.price(1, 20);
    desk.world.venue.set_balance(now, "SOL", 0.into()).unwrap();
    desk.run(secs(10));
    desk.place("x", on_spot("Buy", 1, ask));
    desk.place("y", on_spot("Buy", 2, ask));
    desk.run(secs(3));
    assert_eq!(desk.create("x", on_spot("Sell", 2, bid))["retCode"], 10001);
}
