//! Trouble stays where it began: in one market, or in one class of reads.

use ordergate_base::time::{ms, secs};
use ordergate_protocol::{AccountState, Event, MarketState, OrderState};
use serde_json::json;

use super::world::{World, account_table, usual_markets, venue_names, verdict};
use crate::sim;

fn told_states(world: &World, market: &str) -> Vec<MarketState> {
    let state = |event: &Event| match event {
        Event::Market(event) if event.market == market => Some(event.state),
        _ => None,
    };
    world.bots[0].events.iter().filter_map(state).collect()
}

#[test]
fn a_market_that_the_venue_does_not_list_is_refused_by_name_and_the_others_trade() {
    for venue in venue_names() {
        let [_, second] = usual_markets(venue);
        let unknown = second.replace("SOL", "GONE");
        let config = account_table("main", venue, "demo").replace(second, &unknown);
        let mut world = World::with_config(&sim::options([venue, "--still"]).unwrap(), &config);
        world.await_state(AccountState::Ready, secs(10));
        world.join("a");
        world.rest(0, 0, "o");
        let reply = world.place(0, "p", json!({"market": unknown}));
        assert!(reply["error"]["code"] == "unknown_market" && verdict(reply).contains(&unknown), "{venue}");
        assert_eq!(told_states(&world, &unknown), [MarketState::Unlisted], "{venue}");
        world.run(secs(300));
        assert_eq!(world.status().markets[unknown.as_str()].state, MarketState::Unlisted);
        assert_eq!(world.bots[0].state("o"), Some(OrderState::Open));
        world.assert_clean();
    }
}

#[test]
fn a_market_that_closes_is_announced_and_costs_the_others_nothing() {
    for venue in venue_names() {
        let [_, second] = usual_markets(venue);
        let mut world = World::ready(&format!("{venue} --still"), "");
        world.rest(0, 0, "kept");
        world.set_market_closed(1, true);
        for index in 0..10 {
            let doomed = world.order(1, &format!("doomed{index}"));
            world.ask(0, doomed);
            world.run(secs(2));
            world.place(0, &format!("o{index}"), json!({}));
            world.await_order(0, &format!("o{index}"), OrderState::Open, ms(100));
        }
        // Bybit stops listing it.
        let told = told_states(&world, second);
        assert!(matches!(told.first(), Some(MarketState::Closed | MarketState::Unlisted)), "{venue}: {told:?}");
        assert_eq!((world.status().state, world.stat("open")), (AccountState::Ready, 11), "{venue}");
        world.set_market_closed(1, false);
        world.until(secs(60), |world| told_states(world, second).last() == Some(&MarketState::Trading));
        world.rest(0, 1, "again");
    }
}

#[test]
fn cancels_that_one_market_refuses_back_off() {
    let mut world = World::ready("rails --still", "");
    (0..20).for_each(|index| world.rest(0, 1, &format!("o{index}")));
    world.set_market_closed(1, true);
    let before = world.status().budgets["account"].spent;
    world.ask(0, json!({"op": "cancel_all", "account": "main"}));
    world.run(secs(60));
    let spent = world.status().budgets["account"].spent - before;
    assert!(spent < 80, "{spent} of the minute's 250");
    world.rest(0, 0, "elsewhere");
    world.set_market_closed(1, false);
    world.until(secs(60), |world| world.stat("open") == 1);
}

#[test]
fn while_reads_are_refused_orders_come_and_go() {
    for venue in venue_names() {
        let mut world = World::ready(&format!("{venue} --still"), "reconcile_every = '10s'");
        world.rest(0, 0, "o");
        world.rest(0, 0, "kept");
        world.venue.refuse_reads(world.venue_now() + 60_000);
        world.until(secs(20), |world| world.stat("reads_refused") > 0);
        world.run(ms(100));
        world.cancel(0, "o");
        world.await_order(0, "o", OrderState::Cancelled, ms(100));
        world.run(secs(120));
        assert_eq!((world.bots[0].state("kept"), world.stat("bans")), (Some(OrderState::Open), 0), "{venue}");
    }
}

#[test]
fn one_symbols_full_stops_hold_up_no_other_symbols() {
    let config = account_table("main", "bybit", "demo").replace("spot:SOLUSDT", "linear:BTCUSDT");
    let mut world = World::with_config(&sim::options(["bybit", "--still"]).unwrap(), &config);
    world.await_state(AccountState::Ready, secs(10));
    world.join("a");
    let stop = json!({"trigger_price": "2400", "trigger_direction": "fall", "ttl_ms": 60_000});
    (0..11).for_each(|index| drop(world.place(0, &format!("c{index}"), stop.clone())));
    world.run(secs(3));
    let elsewhere =
        json!({"market": "linear:BTCUSDT", "price": "59000", "trigger_price": "59000", "trigger_direction": "fall"});
    world.place(0, "elsewhere", elsewhere);
    world.await_order(0, "elsewhere", OrderState::Open, ms(100));
    assert_eq!(world.bots[0].state("c10"), Some(OrderState::Queued));
}
