//! Markets that a wildcard covers, and that the gateway takes on at their first use.

use ordergate_base::time::{ms, secs};
use ordergate_protocol::{AccountState, Decimal, Event, MarketState, OrderState, word};
use serde_json::{Value, json};

use super::way_out::config;
use super::world::{World, verdict};
use crate::sim;

const ETH: &str = "linear:ETHUSDT";
const BTC: &str = "linear:BTCUSDT";

/// No gateway has had time to read anything yet.
fn starting(markets: &[&str], more: &str) -> World {
    let options = sim::options(["bybit", "--still"]).unwrap();
    let mut world = World::with_config(&options, &(config("bybit", markets) + more));
    world.net.sent = Some(Vec::new());
    world.net.distance = ms(40);
    world
}

/// The first three strategies are `a`, `b` and an admin.
fn ready(markets: &[&str], more: &str) -> World {
    let mut world = starting(markets, more);
    world.await_state(AccountState::Ready, secs(10));
    assert_eq!([world.join("a"), world.join("b"), world.admin()], [0, 1, 2]);
    world.run(secs(3));
    world
}

fn shown(world: &mut World) -> Vec<String> {
    world.status().markets.keys().map(ToString::to_string).collect()
}

/// The order's first state past `sent`, or the message of its refusal.
fn outcome(world: &mut World, bot: usize, id: &str, changes: Value) -> String {
    let reply = world.place(bot, id, changes);
    if reply["ok"] != true {
        return verdict(reply);
    }
    world.until(secs(5), |world| {
        world.bots[bot].state(id).is_some_and(|state| state == OrderState::Open || state.is_final())
    });
    let order = &world.bots[bot].orders[id];
    order.error.as_ref().map_or(word(order.state).to_string(), |error| error.message.clone())
}

#[test]
fn a_market_costs_nothing_before_its_first_order_and_that_works() {
    let mut world = ready(&["linear:*", "inverse:*", "option:*", "spot:*"], "");
    world.run(secs(70));
    assert_eq!((world.count_sent("instruments-info"), world.count_sent("symbol=")), (0, 0));
    assert_eq!(world.count_sent("order/realtime?category=linear&settleCoin=USDC"), 2);
    for market in [ETH, "inverse:BTCUSD", "option:ETH-25DEC37-3000-C", "spot:SOLUSDT", "linear:PREUSDT"] {
        world.markets[0] = market;
        let price = world.price(0, -20);
        let listings = world.count_sent("order/realtime");
        assert_eq!(outcome(&mut world, 0, market, json!({"price": price})), "open", "{market}");
        assert_eq!(world.status().markets[market].state, MarketState::Trading);
        assert_eq!(world.count_sent("order/realtime"), listings, "{market} has cost a listing");
    }
    assert!(world.bots[0].accounts.iter().all(|event| event.state == AccountState::Ready));
    world.assert_clean();
}

#[test]
fn first_orders_wait_for_what_their_checks_need_and_are_then_held_to_them() {
    let limits = "risk = { max_open_value = 4000, max_position = 10, price_collar_percent = 2 }";
    let mut world = ready(&["linear:*", "spot:*"], limits);
    let at_market = |market: &str, size: &str, amount: &str| json!({"op": "place", "account": "main", "market": market, "client_order_id": market, "side": "buy", "type": "market", size: amount});
    world.write(0, at_market(ETH, "qty", "1"));
    world.write(0, at_market("spot:SOLUSDT", "quote_qty", "300"));
    world.write(1, at_market(BTC, "qty", "1"));
    world.await_order(0, ETH, OrderState::Filled, secs(2));
    world.await_order(0, "spot:SOLUSDT", OrderState::Filled, secs(2));
    world.await_order(1, BTC, OrderState::Rejected, secs(2));
    assert!(world.bots[1].orders[BTC].error.as_ref().unwrap().message.contains("max_open_value"));

    world.markets[0] = "spot:ETHUSDT";
    assert!(outcome(&mut world, 0, "odd", json!({"price": "2499.001"})).contains("tick size"));
    world.markets[0] = "linear:PREUSDT";
    assert_eq!(world.place(0, "cancelled", json!({}))["ok"], true);
    world.cancel(0, "cancelled");
    world.run(secs(2));
    assert_eq!((world.bots[0].state("cancelled"), world.stat("open")), (Some(OrderState::Cancelled), 0));
    world.assert_clean();
}

#[test]
fn a_mistyped_name_closes_only_itself_and_is_read_no_more() {
    let mut world = ready(&["linear:*"], "");
    for name in ["linear:*", "linear:ethusdt", "spot:ETHUSDT", "linear:ETH USDT"] {
        assert_eq!(world.place(0, "p", json!({"market": name}))["error"]["code"], "unknown_market", "{name}");
    }
    assert_eq!(world.count_sent("instruments-info"), 0);
    assert!(outcome(&mut world, 0, "typo", json!({"market": "linear:ETHUSTD"})).contains("does not list it"));
    let read = world.ask(0, json!({"op": "markets", "account": "main", "market": "linear:BTCUSTD"}));
    assert_eq!(read["error"]["code"], "unknown_market");
    let readings = world.count_sent("instruments-info");
    world.run(secs(700));
    assert_eq!((world.count_sent("instruments-info"), shown(&mut world)), (readings, vec!["linear:*".into()]));
    assert_eq!((world.status().state, world.status().last_error), (AccountState::Ready, None));
    assert_eq!(outcome(&mut world, 0, "right", json!({})), "open");
}

#[test]
fn a_market_that_is_listed_later_opens_when_it_is_named_again() {
    let mut world = ready(&["linear:*"], "");
    let number = world.market_number(0);
    world.venue.set_market_listed(world.venue_now(), number, false);
    assert!(outcome(&mut world, 0, "early", json!({})).contains("does not list it"));
    world.venue.set_market_listed(world.venue_now(), number, true);
    world.run(secs(60));
    assert_eq!(world.place(0, "again", json!({}))["error"]["code"], "unknown_market");
    world.run(secs(1));
    assert_eq!(outcome(&mut world, 0, "later", json!({})), "open");
}

#[test]
fn junk_names_end_at_a_limit_that_spares_the_neighbour() {
    let mut world = ready(&["linear:*"], "");
    let junk = |index: usize| json!({"market": format!("linear:JUNK{index}")});
    let codes: Vec<_> =
        (0..300).map(|index| world.place(0, &format!("j{index}"), junk(index))["error"]["code"].clone()).collect();
    assert!(codes[..256].iter().all(Value::is_null) && codes[256..].iter().all(|code| code == "queue_full"));
    world.run(secs(30));
    assert!(
        verdict(world.place(0, "more", junk(300))).contains("a has named 256 markets that the venue does not list")
    );
    assert_eq!(world.count_sent("instruments-info"), 2 * 256);
    assert_eq!(outcome(&mut world, 1, "fine", json!({})), "open");
    assert_eq!(outcome(&mut world, 0, "known", json!({})), "open");
    world.assert_clean();
}

#[test]
fn orders_positions_and_stops_outlast_a_reload_a_crash_and_a_takeover() {
    outlast(false);
    outlast(true);
}

fn outlast(is_leader: bool) {
    let mut world = starting(&["linear:*"], "");
    if is_leader {
        world.take_over(None);
    }
    world.await_state(AccountState::Ready, secs(10));
    world.join("a");
    world.take(0, "buy", "2");
    world.rest(0, 0, "quote");
    let stop = json!({
        "side": "sell", "type": "market", "price": null, "qty": "2", "reduce_only": true,
        "trigger_price": world.price(0, -500), "trigger_direction": "fall",
    });
    assert_eq!(outcome(&mut world, 0, "stop", stop), "open");
    for is_reload in [true, false] {
        if is_reload {
            world.reload(&config("bybit", &["spot:SOLUSDT", "linear:*"]));
        } else if is_leader {
            world.take_over(None);
            world.rejoin(0);
        } else {
            world.restart();
        }
        world.run(secs(40));
        assert_eq!(world.status().markets[ETH].state, MarketState::Trading);
        assert_eq!((world.stat("open"), world.position_of("a")), (2, Decimal::TWO));
        assert_eq!(world.gateway().engine.status().positions.len(), 1);
    }

    // Without the wildcard it is a market that has left the config, and no other is taken on.
    world.reload(&config("bybit", &["spot:SOLUSDT"]));
    world.await_order(0, "quote", OrderState::Cancelled, secs(2));
    assert_eq!(world.place(0, "p", json!({"market": BTC}))["error"]["code"], "unknown_market");
    let btc = world.backend().floor.market(BTC).unwrap();
    world.venue.trade_by_hand(world.venue_now(), btc, true, Decimal::ONE, 0).unwrap();
    world.run(secs(70));
    assert_eq!(shown(&mut world), [ETH, "spot:SOLUSDT"]);
    world.move_price(-600);
    assert_eq!((world.bots[0].state("stop"), world.position_of("a")), (Some(OrderState::Filled), Decimal::ZERO));
    world.assert_clean();
}

#[test]
fn an_options_fill_that_was_missed_is_read_under_its_coin() {
    let mut world = ready(&["option:*"], "");
    world.markets[0] = "option:ETH-25DEC37-3000-C";
    world.rest(0, 0, "bid");
    let venue_id = world.bots[0].orders["bid"].venue_order_id.clone().unwrap();
    world.crash();
    let number = world.venue.order_number(&venue_id).unwrap();
    world.venue.fill_foreign(world.venue_now(), number, Decimal::ONE);
    world.start();
    world.rejoin(0);
    world.await_order(0, "bid", OrderState::Filled, secs(10));
    assert!(world.count_sent("execution/list?category=option&baseCoin=ETH") > 0);
}

#[test]
fn what_the_account_has_is_found_at_the_start_and_later_and_can_be_adopted() {
    for markets in [&["linear:*", "spot:*"][..], &["linear:PREUSDT", "spot:*", "linear:*"]] {
        let mut world = starting(markets, "[strategies.a]\nmarkets = ['linear:*', 'spot:SOLUSDT']");
        let [btc, sol] = [BTC, "spot:SOLUSDT"].map(|name| world.backend().floor.market(name).unwrap());
        // More than one page.
        (0..60).for_each(|_| _ = world.place_foreign(-200, 1));
        world.venue.trade_by_hand(world.venue_now(), btc, true, Decimal::ONE, 0).unwrap();
        world.run(secs(5));
        assert_eq!(world.position_of("(unowned)"), Decimal::ONE);
        assert_eq!(world.status().caps[ETH].foreign, 60);
        assert_eq!(
            world.count_sent("realtime?category=linear&symbol") + world.count_sent("list?category=linear&symbol"),
            0
        );

        world.venue.place_foreign(world.venue_now(), sol, true, Decimal::from(149), Decimal::ONE);
        world.run(secs(2));
        let admin = world.admin();
        let reply = world.ask(admin, json!({"op": "adopt", "account": "main", "strategy": "a"}));
        assert_eq!((&reply["count"], world.position_of("a")), (&json!(61), Decimal::ONE), "{reply}");
        let positions = world.ask(admin, json!({"op": "positions", "account": "main"}));
        assert_eq!(positions["positions"].as_array().unwrap().len(), 1, "{positions}");
        world.assert_clean();
    }
}

#[test]
fn subscriptions_leverage_calls_and_halts_take_a_market_on() {
    let mut world = ready(&["linear:*", "spot:*"], "");
    world.take(1, "buy", "1");
    let body = json!({"category": "linear", "symbol": "BTCUSDT", "buyLeverage": "2", "sellLeverage": "2"});
    let call = json!({"op": "request", "account": "main", "method": "POST", "path": "/v5/position/set-leverage", "body": body});
    assert_eq!(world.ask(0, call)["body"]["retCode"], 0, "a neighbour in another market is not concerned");
    let to = json!({"op": "subscribe", "account": "main", "market": "spot:SOLUSDT", "channel": "book"});
    assert_eq!(verdict(world.ask(0, to)), "ok");
    world.until(secs(2), |world| world.bots[0].events.iter().any(|event| matches!(event, Event::Book(_))));
    assert_eq!(verdict(world.ask(2, json!({"op": "halt", "market": "spot:ETHUSDT"}))), "ok");
    assert_eq!(world.place(0, "p", json!({"market": "spot:ETHUSDT"}))["error"]["code"], "halted");
    assert_eq!(shown(&mut world), ["linear:*", BTC, ETH, "spot:*", "spot:ETHUSDT", "spot:SOLUSDT"]);
}

#[test]
fn rights_and_limits_follow_wildcards() {
    let strategies = "[strategies.a]\nmarkets = ['linear:*']\n\
        risk.markets = { 'linear:*' = { max_order_qty = 0.5 }, 'linear:ETHUSDT' = { max_order_qty = 1 } }\n\
        [strategies.b]\nmarkets = ['linear:ETHUSDT']";
    let mut world = ready(&["linear:*", "spot:*"], strategies);
    assert_eq!(world.place(0, "p", json!({"market": "spot:SOLUSDT"}))["error"]["code"], "forbidden");
    assert_eq!(world.place(1, "p", json!({"market": BTC}))["error"]["code"], "forbidden");
    assert_eq!(shown(&mut world), ["linear:*", "spot:*"]);
    assert!(outcome(&mut world, 0, "large", json!({"market": BTC})).contains("max_order_qty 0.5"));
    assert_eq!(outcome(&mut world, 0, "own", json!({})), "open");
    assert_eq!(outcome(&mut world, 1, "named", json!({})), "open");
}

#[test]
fn a_limit_on_value_under_a_wildcard_is_in_dollars() {
    for limit in ["max_order_value = 5000", "markets.'spot:*'.max_order_value = 5000"] {
        let mut world = ready(&["spot:*"], &format!("risk.{limit}"));
        world.rewrite("quoteCoin", |reply| reply["result"]["list"][0]["quoteCoin"] = "BTC".into());
        world.markets[0] = "spot:ETHUSDT";
        assert!(outcome(&mut world, 0, "p", json!({})).contains("is priced in BTC"), "{limit}");
    }
}
