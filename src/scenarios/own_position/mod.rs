//! Each strategy's position is its own, and the books match the venue. The holder is long 2 and its neighbour long 1.

mod adoption;
mod limits;
mod neighbours;
mod outside;
mod voids;

use ordergate_base::time::{ms, secs};
use ordergate_protocol::{Decimal, Event, OrderState, PositionCause};
use serde_json::{Value, json};

use super::way_out::*;
use super::world::{World, verdict};

pub fn number(text: &str) -> Decimal {
    text.parse().unwrap()
}

/// Every position in `status`. They have to add up to the venue's.
#[track_caller]
pub fn books(world: &mut World) -> Vec<String> {
    let rows = world.gateway().engine.status().positions;
    assert_eq!(rows.iter().map(|row| row.qty).sum::<Decimal>(), world.venue_position(), "{rows:?}");
    rows.iter().map(|row| format!("{} {}", row.strategy, row.qty)).collect()
}

/// The strategy's `position` events: each one's cause and change, and whether it has a price.
pub fn told(world: &World, bot: usize) -> Vec<(PositionCause, String, bool)> {
    let change = |event: &Event| match event {
        Event::Position(event) => Some((event.cause, event.change.to_string(), event.price.is_some())),
        _ => None,
    };
    world.bots[bot].events.iter().filter_map(change).collect()
}

pub fn by_hand(world: &mut World, buy: bool, qty: &str) {
    let market = world.market_number(0);
    world.venue.trade_by_hand(world.venue_now(), market, buy, number(qty), 0).unwrap();
}

fn code(reply: Value) -> String {
    reply["error"]["code"].as_str().unwrap_or("ok").to_owned()
}

#[track_caller]
pub fn rest(world: &mut World, bot: usize, id: &str, order: Value) {
    assert_eq!(verdict(world.place(bot, id, order)), "ok");
    world.await_order(bot, id, OrderState::Open, secs(1));
}

/// A reduce-only stop at market for a long position on Bybit.
fn market_stop(world: &mut World, ticks: i64, qty: &str) -> Value {
    let mut stop = stop(world, ticks, qty);
    stop["type"] = "market".into();
    stop["price"] = Value::Null;
    stop
}

fn start_and_rejoin(world: &mut World) {
    world.start();
    for bot in [HOLDER, NEIGHBOUR] {
        world.rejoin(bot);
    }
}

pub fn start_again(world: &mut World) {
    start_and_rejoin(world);
    world.run(secs(10));
}
