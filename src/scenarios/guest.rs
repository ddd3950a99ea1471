//! The gateway that `doctor` runs on a stopped daemon's state.

use ordergate_base::time::secs;
use ordergate_engine::Input;
use ordergate_protocol::{AccountState, Decimal, OrderState};
use serde_json::json;

use super::world::{World, usual_markets, venue_names};

/// Replaces the running gateway by a guest, or by the daemon again.
pub fn switch(world: &mut World, guest: bool) {
    world.crash();
    world.config.engine.guest = guest;
    world.start();
}

#[test]
fn a_guest_leaves_the_daemons_orders_positions_and_missed_fills_to_it() {
    for venue in venue_names() {
        let [market, _] = usual_markets(venue);
        let mut world = World::ready(&format!("{venue} --still"), "");
        world.take(0, "buy", "2");
        world.rest(0, 0, "stays");
        world.rest(0, 0, "fills");
        let venue_id = world.bots[0].orders["fills"].venue_order_id.clone().unwrap();
        world.crash();
        let number = world.venue.order_number(&venue_id).unwrap();
        world.venue.fill_foreign(world.venue_now(), number, Decimal::ONE);
        world.run(secs(120));
        world.config.engine.guest = true;
        world.start();
        world.await_state(AccountState::Ready, secs(10));
        let admin = world.admin();
        let doctor = world.join("doctor");
        world.rest(doctor, 0, "trial");
        world.run(secs(120));
        let inspection = world.ask(admin, json!({"op": "inspect", "account": "main"}));
        assert_eq!(inspection["body"]["markets"][market]["tagged_orders"], 1, "{venue}: {inspection}");
        world.input(Input::Stop);
        world.run(secs(5));
        assert_eq!((world.stat("open"), world.status().last_error), (1, None), "{venue}");

        switch(&mut world, false);
        assert_eq!(world.gateway().engine.status().positions.len(), 1, "{venue}: the guest has recorded a position");
        world.rejoin(0);
        world.await_order(0, "fills", OrderState::Filled, secs(10));
        world.run(secs(10));
        assert_eq!(world.bots[0].state("stays"), Some(OrderState::Open), "{venue}");
        let positions = world.gateway().engine.status().positions;
        assert_eq!((positions.len(), world.position_of("a")), (1, 3.into()), "{venue}: {positions:?}");
        world.assert_clean();
    }
}

#[test]
fn a_guest_sweeps_a_market_only_if_its_own_order_is_alone_there() {
    for (daemons_market, open) in [(0, 2), (1, 1)] {
        let mut world = World::ready("rails --still", "");
        world.rest(0, daemons_market, "stays");
        switch(&mut world, true);
        let doctor = world.join("doctor");
        world.rest(doctor, 0, "trial");
        world.ban();
        world.run(secs(30));
        assert_eq!(world.stat("open"), open);
    }
}

#[test]
fn a_guest_leaves_its_spending_to_the_daemon() {
    let mut world = World::ready("rails --still", "");
    switch(&mut world, true);
    world.await_state(AccountState::Ready, secs(10));
    let used = world.status().budgets["connects"].used;
    world.net.faults.unreachable = true;
    switch(&mut world, false);
    assert_eq!((used, world.status().budgets["connects"].used), (4, 4));
}
