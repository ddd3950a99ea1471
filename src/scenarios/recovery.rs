//! Recovery costs what was missed, and our own slowness is nobody else's fault.

use serde_json::json;

use super::world::{World, account_table};
use crate::base::time::{ms, secs};
use crate::protocol::{AccountState, OrderState};
use crate::sim::Options;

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
    // 600 fills would be six pages.
    assert_eq!((world.count_sent("execution/list"), world.status().state), (1, AccountState::Ready));
}

#[test]
fn markets_are_read_side_by_side() {
    let markets =
        r#"["linear:ETHUSDT", "linear:BTCUSDT", "inverse:BTCUSD", "spot:BTCUSDT", "spot:ETHUSDT", "spot:SOLUSDT"]"#;
    let config = account_table("main", "bybit", "demo").replace(r#"["linear:ETHUSDT", "spot:SOLUSDT"]"#, markets);
    let mut world = World::with_config(&Options::from_args(["bybit", "--still"]).unwrap(), &config);
    world.net.sent = Some(Vec::new());
    world.await_state(AccountState::Ready, secs(10));
    for read in ["instruments-info", "order/realtime"] {
        let times: Vec<_> = world.net.sent.iter().flatten().filter(|(_, sent)| sent.contains(read)).collect();
        assert!(times.len() >= 3 && times.iter().all(|(at, _)| *at == times[0].0), "{times:?}");
    }
}

#[test]
fn a_deadline_runs_during_a_stall_and_a_heartbeat_does_not() {
    let mut world = World::ready("rails --still", "");
    world.leave(0);
    world.connect(0, 1000);
    world.ask(0, json!({"op": "hello", "strategy": "a", "heartbeat_ms": 1000}));
    world.rest(0, 0, "o");
    let (other, dials) = (world.join("b"), world.stat("dials"));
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
