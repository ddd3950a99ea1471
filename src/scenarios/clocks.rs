//! A host whose clock was hours off when the gateway's began.

use ordergate_base::time::{Time, WallClock, secs};
use ordergate_protocol::{AccountState, Decimal, Event};
use ordergate_sim::faults::Forced;

use super::world::{World, venues_with_eth_future};

const HOURS: i64 = 7_200_000;

#[test]
fn a_liquidation_is_told_once_whichever_way_the_clock_was_off() {
    for venue in venues_with_eth_future() {
        for skew_ms in [-HOURS, HOURS] {
            let mut world = World::new(&format!("{venue} --still"), "");
            world.skew_ms = skew_ms;
            world.await_state(AccountState::Ready, secs(30));
            world.join("a");
            world.restart();
            world.take(0, "buy", "2");
            let market = world.market_number(0);
            world.venue.force_fill(world.venue_now(), market, Decimal::ONE, Forced::Liquidation).unwrap();
            world.run(secs(10));
            world.restart();
            let told = world.bots[0].events.iter().filter(|event| matches!(event, Event::Position(_))).count();
            assert_eq!((told, world.position_of("a")), (1, Decimal::ONE), "{venue} {skew_ms}");
        }
    }
}

#[test]
fn the_end_of_a_ban_is_told_by_the_clock_as_it_has_been_set() {
    let mut world = World::ready("rails --still", "");
    world.rest(0, 0, "o");
    let now = world.now;
    let unix = world.now - secs(7200);
    world.gateway().engine.output().wall_clock = WallClock::new(now, unix);
    world.ban();
    let until = |world: &World| {
        world.bots[0].events.iter().find_map(|event| match event {
            Event::Account(account) if account.state == AccountState::Banned => account.until_ms,
            _ => None,
        })
    };
    world.until(secs(30), |world| until(world).is_some());
    assert!((unix..unix + secs(3600)).contains(&Time::from_millis(until(&world).unwrap())));
}
