//! Rights are checked on every request, and taking one away takes effect at once.

use ordergate_base::time::secs;
use ordergate_protocol::{Event, OrderState};
use serde_json::json;

use super::bot::Bot;
use super::world::{World, account_table, verdict};
use crate::sim;

fn listing(strategies: &str) -> String {
    format!("[access]\nunlisted_strategies = false\n{}{strategies}", account_table("main", "bybit", "demo"))
}

fn start(config: &str) -> World {
    let mut world = World::with_config(&sim::options(["bybit", "--still"]).unwrap(), config);
    world.run(secs(3));
    world
}

#[test]
fn a_strategy_that_leaves_the_config_can_only_get_out() {
    let mut world = start(&listing("[strategies.a]\nweight = 1"));
    world.join("a");
    world.take(0, "buy", "2");
    world.rest(0, 0, "o");
    world.ask(0, json!({"op": "subscribe", "account": "main", "market": "linear:ETHUSDT", "channel": "positions"}));
    world.reload(&listing("[strategies.b]\nweight = 1"));
    assert!(matches!(world.bots[0].events.last(), Some(Event::Gap(gap)) if gap.channel == "positions"));
    for reply in [world.place(0, "p", json!({})), world.amend(0, "o", json!({"qty": "2"}))] {
        assert!(reply["error"]["code"] == "forbidden" && verdict(reply).contains("is not listed"));
    }
    world.cancel(0, "o");
    world.await_order(0, "o", OrderState::Cancelled, secs(1));
    world.take(0, "sell", "2");
    assert_eq!(world.place(0, "short", json!({"side": "sell", "price": "2600"}))["error"]["code"], "forbidden");
}

#[test]
fn a_place_that_waits_in_the_queue_loses_its_right_too() {
    let limited = |strategies| listing(&format!("limits = {{ open_orders = 1 }}\n{strategies}"));
    let mut world = start(&limited("[strategies.a]\nweight = 1"));
    world.join("a");
    world.rest(0, 0, "o");
    world.place(0, "queued", json!({"ttl_ms": 60_000}));
    world.reload(&limited("[strategies.b]\nweight = 1"));
    world.cancel(0, "o");
    world.await_order(0, "queued", OrderState::Rejected, secs(1));
    assert_eq!(world.stat("accepted"), 1);
}

#[test]
fn where_strategies_must_be_listed_only_an_admin_reads_money_without_a_name() {
    let mut world = start(&listing("[strategies.a]\nweight = 1"));
    let stranger = world.observer(1000);
    let admin = world.admin();
    for channel in ["positions", "wallet"] {
        let subscribe = json!({"op": "subscribe", "account": "main", "market": "linear:ETHUSDT", "channel": channel});
        assert_eq!(world.ask(stranger, subscribe.clone())["error"]["code"], "forbidden");
        assert_eq!(world.ask(admin, subscribe)["ok"], true);
    }
}

#[test]
fn a_name_that_misses_its_limits_by_case_is_refused() {
    let mut world = start(&(account_table("main", "bybit", "demo") + "[strategies.MM-Eth.risk]\nmax_order_qty = 1"));
    world.bots.push(Bot { name: "mm-eth".into(), ..Bot::default() });
    assert!(verdict(world.rejoin(0)).contains("MM-Eth"));
}

#[test]
fn the_order_behind_one_that_is_refused_as_it_leaves_takes_its_own_markets_socket() {
    let limited = account_table("main", "rails", "demo") + "limits = { account = 12 }\n";
    let mut world = World::with_config(&sim::options(["rails", "--still"]).unwrap(), &limited);
    world.run(secs(3));
    world.join("a");
    (0..3).for_each(|index| world.rest(0, 0, &format!("o{index}")));
    for (market, id) in [(0, "barred"), (1, "next")] {
        let mut place = world.order(market, id);
        place["ttl_ms"] = 120_000.into();
        world.ask(0, place);
    }
    world.reload(&(limited + "[strategies.a]\nmarkets = ['SOL-USDT']"));
    world.await_order(0, "next", OrderState::Open, secs(120));
    assert_eq!(world.bots[0].reason("barred"), "forbidden");
    world.assert_clean();
}
