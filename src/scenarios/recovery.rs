//! Recovery costs what was missed, and our own slowness is nobody else's fault.

use ordergate_base::time::{ms, secs};
use ordergate_protocol::{AccountState, MarketState, OrderState};
use serde_json::json;

use super::world::{World, account_table, usual_markets, venue_names};
use crate::sim;

#[test]
fn a_restart_reads_only_the_fills_of_its_gap() {
    let mut world = World::ready("bybit --still", "");
    world.rest(0, 0, "old");
    for _ in 0..300 {
        world.take(0, "buy", "0.01");
        world.take(0, "sell", "0.01");
    }
    world.run(secs(120));
    world.net.sent = Some(Vec::new());
    world.restart();
    // One page for each of the two categories. 600 fills would be six.
    assert_eq!((world.count_sent("execution/list"), world.status().state), (2, AccountState::Ready));
}

#[test]
fn markets_are_read_side_by_side() {
    let markets =
        r#"["linear:ETHUSDT", "linear:BTCUSDT", "inverse:BTCUSD", "spot:BTCUSDT", "spot:ETHUSDT", "spot:SOLUSDT"]"#;
    let config = account_table("main", "bybit", "demo").replace(r#"["linear:ETHUSDT", "spot:SOLUSDT"]"#, markets);
    let mut world = World::with_config(&sim::options(["bybit", "--still"]).unwrap(), &config);
    world.net.sent = Some(Vec::new());
    world.await_state(AccountState::Ready, secs(10));
    for read in ["instruments-info", "order/realtime"] {
        let times: Vec<_> = world.net.sent.iter().flatten().filter(|(_, sent)| sent.contains(read)).collect();
        assert!(times.len() >= 3 && times.iter().all(|(at, _)| *at == times[0].0), "{times:?}");
    }
}

/// At a round trip of 60 ms, and not yet ready.
pub fn with_100_markets(venue: &str, flags: &[&str]) -> World {
    with_accounts_of_100_markets(venue, flags, 1)
}

fn with_accounts_of_100_markets(venue: &str, flags: &[&str], accounts: usize) -> World {
    let markets = sim::facts(venue).markets.numbered(100);
    let usual = usual_markets(venue);
    let others = (2..=accounts).map(|number| account_table(&format!("sub{number}"), venue, &format!("demo-{number}")));
    let config = account_table("main", venue, "demo") + &others.collect::<String>();
    let config = config.replace(&format!("{usual:?}"), &format!("{markets:?}"));
    let options = sim::options([&[venue, "--still", "--more-markets", "100"], flags].concat()).unwrap();
    let mut world = World::with_config(&options, &config);
    world.net.distance = ms(29);
    world.net.sent = Some(Vec::new());
    world
}

pub fn trading_markets(world: &mut World) -> usize {
    world.status().markets.values().filter(|market| market.state == MarketState::Trading).count()
}

#[test]
fn a_hundred_markets_trade_within_two_seconds_of_a_start_a_reconnect_and_a_restart() {
    for venue in venue_names() {
        let mut world = with_100_markets(venue, &[]);
        world.until(secs(2), |world| trading_markets(world) == 100);
        world.run(secs(15));
        world.cut_sockets();
        world.until(secs(1), |world| trading_markets(world) == 0);
        world.until(secs(2), |world| trading_markets(world) == 100);
        world.crash();
        world.start();
        world.until(secs(2), |world| trading_markets(world) == 100);
        world.assert_clean();
    }
}

#[test]
fn a_deadline_runs_during_a_stall_and_a_heartbeat_does_not() {
    let mut world = World::ready("rails --still", "");
    world.leave(0);
    world.connect(0, 1000);
    world.ask(0, json!({"op": "hello", "strategy": "a", "heartbeat_ms": 1000}));
    world.rest(0, 0, "o");
    let other = world.join("b");
    let dials = world.stat("dials");
    world.stall();
    let mut place = world.order(0, "late");
    place["ttl_ms"] = 100.into();
    world.write(other, place);
    world.run(secs(8));
    world.wake();
    world.run(ms(500));
    assert_eq!((world.bots[other].state("late"), world.bots[other].reason("late")), (Some(OrderState::Expired), "ttl"));
    assert_eq!(
        (world.bots[0].state("o"), world.stat("accepted"), world.stat("dials")),
        (Some(OrderState::Open), 1, dials)
    );
}

#[test]
fn an_order_that_a_stall_catches_between_record_and_wire_is_taken_back() {
    let mut world = World::ready("rails --still", "");
    let place = world.order(0, "o");
    world.write(0, place);
    world.commit();
    world.stall();
    world.run(secs(4));
    world.send_committed();
    world.wake();
    world.run(secs(1));
    assert_eq!((world.bots[0].state("o"), world.stat("accepted")), (Some(OrderState::Expired), 0));
}

#[test]
fn accounts_on_one_host_read_the_rules_once_between_them() {
    let mut world = with_accounts_of_100_markets("bybit", &[], 3);
    world.until(secs(60), |world| {
        let accounts = world.gateway().engine.status().accounts;
        accounts
            .values()
            .flat_map(|account| account.markets.values())
            .all(|market| market.state == MarketState::Trading)
    });
    assert_eq!(world.count_sent("instruments-info"), 100);
    world.run(secs(620));
    assert_eq!(world.count_sent("instruments-info"), 200);
}
