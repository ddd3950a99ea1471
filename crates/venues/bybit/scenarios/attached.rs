//! The take-profits and stop-losses that Bybit makes for what an order fills.

use ordergate_base::time::secs;
use ordergate_protocol::{Decimal, Event, OrderEvent, OrderState};
use serde_json::json;

use crate::scenarios::world::{World, verdict};

/// A buy at so many ticks from the market, with its pair 400 ticks to either side.
fn enter(world: &mut World, ticks: i64, qty: &str) {
    let price = world.price(0, ticks);
    let profit = world.price(0, 400);
    let loss = world.price(0, -400);
    let entry = json!({"price": price, "qty": qty, "take_profit": profit, "stop_loss": loss, "trigger_by": "mark"});
    assert_eq!(verdict(world.place(0, "entry", entry)), "ok");
    world.run(secs(1));
}

fn children(world: &World, kind: &str) -> Vec<OrderEvent> {
    let is_child = |order: &&OrderEvent| order.parent.as_deref() == Some("entry");
    world.bots[0]
        .orders
        .values()
        .filter(is_child)
        .filter(|order| order.client_order_id.starts_with(kind))
        .cloned()
        .collect()
}

/// The stop-losses' fills have closed the position, and nothing else was counted for it.
#[track_caller]
fn assert_stopped_out(world: &mut World, qty: u32) {
    let bot = &world.bots[0];
    let losses = children(world, "stop_loss");
    let closed: Decimal = losses.iter().filter_map(|order| bot.fills.get(order.client_order_id.as_str())).sum();
    assert_eq!((closed, bot.position(world.markets[0])), (qty.into(), Decimal::ZERO), "{:#?}", bot.events);
    assert!(losses.iter().all(|order| order.state == OrderState::Filled && order.triggered), "{losses:?}");
    assert!(bot.live.is_empty() && !bot.events.iter().any(|event| matches!(event, Event::Position(_))));
    assert_eq!([world.position_of("a"), world.venue_position()], [Decimal::ZERO; 2]);
    world.assert_clean();
}

#[test]
fn the_pair_belongs_to_the_strategy_and_one_ends_the_other() {
    let mut world = World::ready("bybit --still", "");
    let other = world.join("b");
    enter(&mut world, 20, "2");
    let pair = children(&world, "");
    assert!(pair.len() == 2 && pair.iter().all(|order| order.protective && order.qty == 2.into()), "{pair:?}");
    assert!(world.backend().floor.open().all(|order| order.extra["triggerBy"] == "MarkPrice"));
    world.move_price(-410);
    assert_stopped_out(&mut world, 2);
    assert_eq!(children(&world, "take_profit")[0].reason.as_deref(), Some("other_triggered"));
    assert!(world.bots[other].orders.is_empty());
}

#[test]
fn each_partial_fill_is_guarded_and_a_neighbours_position_is_not_touched() {
    let mut world = World::ready("bybit --still", "");
    let other = world.join("b");
    world.take(other, "buy", "7");
    enter(&mut world, 10, "150");
    assert_eq!(children(&world, "stop_loss").len(), 2);
    world.leave(0);
    world.move_price(-410);
    world.rejoin(0);
    assert_eq!([world.venue_position(), world.position_of("b")], [Decimal::from(7); 2]);
    world.take(other, "sell", "7");
    assert_stopped_out(&mut world, 150);
}

#[test]
fn children_that_are_heard_of_after_the_position_has_gone_do_not_stay_for_a_neighbours() {
    let mut world = World::ready("bybit --still", "");
    let other = world.join("b");
    world.take(other, "buy", "7");
    world.take(0, "sell", "2");
    enter(&mut world, 20, "2");
    let reasons: Vec<_> = children(&world, "").into_iter().filter_map(|order| order.reason).collect();
    assert!(reasons.len() == 2 && reasons.contains(&"position_closed".into()), "{reasons:?}");
    assert_eq!(world.stat("open"), 0);
}

#[test]
fn stops_do_not_pile_up_as_a_strategy_goes_in_and_out() {
    let mut world = World::ready("bybit --still", "");
    let other = world.join("b");
    world.take(other, "buy", "20");
    for round in 0..4 {
        let price = world.price(0, 20);
        let profit = world.price(0, 400);
        let loss = world.price(0, -400);
        world.place(0, &format!("in{round}"), json!({"price": price, "take_profit": profit, "stop_loss": loss}));
        world.run(secs(1));
        world.take(0, "sell", "0.6");
        world.run(secs(1));
    }
    world.move_price(-410);
    assert_eq!([world.position_of("a"), world.venue_position()], [0, 20].map(Decimal::from));
    world.assert_clean();
}

#[test]
fn a_take_profit_whose_fill_overtakes_the_end_of_its_stop_loss_leaves_the_other_pair_alone() {
    let mut world = World::ready("bybit --still", "");
    for (id, ticks) in [("near", 100), ("far", 400)] {
        let price = world.price(0, 20);
        let profit = world.price(0, ticks);
        let loss = world.price(0, -400);
        world.place(0, id, json!({"price": price, "take_profit": profit, "stop_loss": loss}));
        world.run(secs(1));
    }
    world.net.tamper =
        Some(Box::new(
            |text| if text.contains("ByOCO") && text.contains("topic") { Vec::new() } else { vec![text.into()] },
        ));
    world.move_price(110);
    world.run(secs(120));
    let live: Vec<_> = world.bots[0].live.iter().map(|id| world.bots[0].orders[id].parent.as_deref()).collect();
    assert_eq!(live, [Some("far"); 2]);
}

#[test]
fn they_are_refused_beside_an_opposite_position_and_keep_one_from_being_opened() {
    let mut world = World::ready("bybit --still", "");
    let other = world.join("b");
    let loss = world.price(0, -400);
    assert_eq!(verdict(world.place(0, "alone", json!({"stop_loss": loss}))), "ok");
    assert_eq!(world.place(other, "short", json!({"side": "sell", "price": "2600"}))["error"]["code"], "conflict");
    world.cancel(0, "alone");
    world.take(other, "sell", "5");
    assert_eq!(world.place(0, "offset", json!({"stop_loss": loss}))["error"]["code"], "conflict");
}

#[test]
fn a_child_can_be_moved_and_cancelled() {
    let mut world = World::ready("bybit --still", "");
    enter(&mut world, 20, "2");
    let id = children(&world, "stop_loss")[0].client_order_id.clone();
    let nearer = world.price(0, -50);
    assert_eq!(verdict(world.amend(0, &id, json!({"trigger_price": nearer}))), "ok");
    world.until(secs(1), |world| world.bots[0].orders[id.as_str()].trigger_price == Some(nearer));
    assert!(verdict(world.amend(0, &id, json!({"price": nearer}))).contains("has no `price`"));
    world.restart();
    assert_eq!(world.ask(0, json!({"op": "orders"}))["orders"].as_array().unwrap().len(), 2);
    world.cancel(0, &id);
    world.until(secs(1), |world| world.bots[0].live.is_empty() && world.stat("open") == 0);
    assert_eq!(children(&world, "take_profit")[0].reason.as_deref(), Some("venue"));
    world.assert_clean();
}

#[test]
fn children_that_are_made_while_the_gateway_is_down_are_found() {
    let mut world = World::ready("bybit --still", "");
    enter(&mut world, -20, "2");
    world.crash();
    world.move_price(-30);
    world.start();
    world.run(secs(300));
    world.rejoin(0);
    assert_eq!((children(&world, "").len(), world.stat("open")), (2, 2));
    world.move_price(-410);
    assert_stopped_out(&mut world, 2);
}

#[test]
fn children_that_come_and_go_unseen_are_counted_once() {
    for crashes in [true, false] {
        let mut world = World::ready("bybit --still", "");
        enter(&mut world, -20, "2");
        if crashes {
            world.crash();
        } else {
            world.net.faults.unreachable = true;
            world.cut_sockets();
        }
        world.move_price(-30);
        world.move_price(-410);
        world.net.faults.unreachable = false;
        if crashes {
            world.start();
            world.rejoin(0);
        }
        world.run(secs(120));
        assert_stopped_out(&mut world, 2);
    }
}

#[test]
fn a_fill_that_overtakes_the_news_of_its_order_is_counted_once() {
    let mut world = World::ready("bybit --still", "");
    let is_child = |text: &str| {
        text.contains(r#""topic":"order""#) && text.contains("Partial") && text.contains("parentOrderLinkId\":\"o")
    };
    world.net.tamper = Some(Box::new(move |text| if is_child(text) { Vec::new() } else { vec![text.into()] }));
    enter(&mut world, 20, "2");
    assert_eq!(children(&world, "").len(), 0);
    world.move_price(-410);
    world.run(secs(120));
    assert_stopped_out(&mut world, 2);
}
