//! When Bybit's orders go in batches, and the host's limit on frames that makes them necessary.

use ordergate_base::time::secs;
use ordergate_protocol::OrderState;
use serde_json::{Value, json};

use crate::scenarios::world::World;

/// Sends a request for each id in one turn, and says how many batches that took.
fn at_once(world: &mut World, ids: std::ops::Range<u32>, request: impl Fn(&mut World, &str) -> Value) -> u64 {
    let before = world.stat("batches");
    for id in ids {
        let mut request = request(world, &id.to_string());
        request["id"] = (world.now.0 + u64::from(id)).into();
        world.bots[0].outbox.push(request);
    }
    world.run(secs(2));
    world.stat("batches") - before
}

#[test]
fn a_backlog_goes_in_batches_and_a_few_orders_go_singly() {
    let mut world = World::ready(
        "bybit --still --limit 100",
        "limits = { futures_create_batch = 100, futures_amend_batch = 100, futures_cancel_batch = 100, futures_create = 100 }",
    );
    world.run(secs(2));
    let place = |world: &mut World, id: &str| world.order(0, id);
    let amend = |_: &mut World, id: &str| json!({"op": "amend", "account": "main", "client_order_id": id, "qty": "2"});
    assert_eq!([at_once(&mut world, 0..7, place), at_once(&mut world, 7..37, place)], [0, 2]);
    assert_eq!(at_once(&mut world, 0..20, amend), 1);
    assert_eq!(world.bots[0].orders.values().filter(|order| order.qty == 2.into()).count(), 20);
    assert_eq!(
        at_once(&mut world, 0..23, |_, id| json!({"op": "cancel", "account": "main", "client_order_id": id})),
        1
    );
    let cancelled = world.bots[0].orders.values().filter(|order| order.state == OrderState::Cancelled).count();
    assert_eq!((cancelled, world.stat("open")), (23, 14));
    world.assert_clean();
}

#[test]
fn batches_carry_more_orders_than_the_host_may_send_frames() {
    let mut world = World::ready("bybit --still --limit 1000", "limits = { trade_frames = 40 }");
    world.run(secs(2));
    world.make_greedy(0, 0, 400, true);
    world.run(secs(3));
    let orders = world.stat("accepted");
    let frames = world.status().budgets["trade_frames"].spent;
    world.run(secs(5));
    let orders = world.stat("accepted") - orders;
    let frames = world.status().budgets["trade_frames"].spent - frames;
    assert!(frames <= 200 && orders > 2500, "{orders} orders in {frames} frames");
    world.assert_clean();
}
