//! A strategy with a position keeps its stop and can close, on every venue and beside a neighbour.

mod halts;
mod ladders;
mod records;
mod stops;

use ordergate_base::time::secs;
use ordergate_protocol::{AccountState, Decimal, OrderState};
use serde_json::{Value, json};

use super::world::{World, account_table, venue_names, verdict};
use crate::sim;

/// The bots. The holder is the strategy `a`, and the neighbour is `b`.
pub const HOLDER: usize = 0;
pub const NEIGHBOUR: usize = 1;
pub const ADMIN: usize = 2;

pub fn venues_with_futures() -> impl Iterator<Item = &'static str> {
    venue_names().filter(|venue| sim::facts(venue).markets.future.is_some())
}

/// Of those with futures.
pub fn venues_with_stops() -> impl Iterator<Item = &'static str> {
    venues_with_futures().filter(|venue| sim::facts(venue).orders.stops.is_some())
}

pub fn config(venue: &str, markets: &[&str]) -> String {
    let is_kept = |line: &&str| !line.starts_with("markets");
    let table = account_table("main", venue, "demo");
    let lines: Vec<_> = table.lines().filter(is_kept).collect();
    format!("{}\nmarkets = {markets:?}\n", lines.join("\n"))
}

/// The holder is long 2 and its neighbour is long 1. `more` continues the config.
pub fn with_positions(venue: &str, more: &str, is_leader: bool) -> World {
    println!("on {venue}");
    let markets = &sim::facts(venue).markets;
    let markets = [markets.future.expect("a venue with futures"), markets.sol];
    let options = sim::options([venue, "--still"]).unwrap();
    let mut world = World::with_config(&options, &(config(venue, &markets) + more));
    world.markets = markets;
    if is_leader {
        world.take_over(None);
    }
    world.await_state(AccountState::Ready, secs(10));
    assert_eq!([world.join("a"), world.join("b"), world.admin()], [HOLDER, NEIGHBOUR, ADMIN]);
    world.take(HOLDER, "buy", "2");
    world.take(NEIGHBOUR, "buy", "1");
    world.run(secs(1));
    world
}

/// Each of the two also has a `quote`, and the holder has a `stop` where the venue has such orders.
pub fn guarded(venue: &str, is_leader: bool) -> World {
    let mut world = with_positions(venue, "", is_leader);
    if has_stops(&world) {
        let stop = stop(&mut world, -100, "2");
        assert_eq!(verdict(world.place(HOLDER, "stop", stop)), "ok");
        world.await_order(HOLDER, "stop", OrderState::Open, secs(1));
    }
    world.rest(HOLDER, 0, "quote");
    world.rest(NEIGHBOUR, 0, "quote");
    world
}

pub fn on_each_guarded(test: impl Fn(&mut World)) {
    for venue in venues_with_futures() {
        let mut world = guarded(venue, false);
        test(&mut world);
        world.assert_clean();
    }
}

pub fn has_stops(world: &World) -> bool {
    world.facts.orders.stops.is_some()
}

/// A stop for a long position that does not say that it is protective.
pub fn stop(world: &mut World, ticks: i64, qty: &str) -> Value {
    let trigger = world.price(0, ticks);
    let limit = world.price(0, ticks - 50);
    let mut stop = json!({"side": "sell", "qty": qty, "trigger_price": trigger, "price": limit});
    let orders = &world.facts.orders;
    if orders.stops.as_ref().is_some_and(|stops| stops.name_their_direction) {
        stop["trigger_direction"] = if ticks < 0 { "fall" } else { "rise" }.into();
    }
    if orders.has_reduce_only {
        stop["reduce_only"] = true.into();
    }
    stop
}

pub fn close(world: &mut World, qty: &str) -> Value {
    json!({"side": "sell", "qty": qty, "price": world.price(0, -20), "time_in_force": "ioc"})
}

/// The holder sells all that it has, which the venue must have done within a second.
#[track_caller]
fn assert_can_close(world: &mut World) {
    let close = close(world, "2");
    assert_eq!(verdict(world.place(HOLDER, "close", close)), "ok");
    world.until(secs(1), |world| world.venue_position() == Decimal::ONE);
}

/// The sizes of the sells that are open at the venue, and how many buys are.
pub fn at_venue(world: &mut World) -> (Vec<Decimal>, usize) {
    let floor = &world.backend().floor;
    let sells = floor.open().filter(|order| !order.buy).map(|order| order.left()).collect();
    (sells, floor.open().filter(|order| order.buy).count())
}

#[track_caller]
fn assert_stop_stays_beside(world: &mut World, quotes: usize) {
    let stops = Vec::from_iter(has_stops(world).then_some(Decimal::TWO));
    assert_eq!(at_venue(world), (stops, quotes));
}
