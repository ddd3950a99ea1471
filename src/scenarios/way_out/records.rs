//! Getting out when nothing can be recorded, and starting on a journal that is missing or older.

use ordergate_base::time::ms;
use ordergate_journal::Store;
use serde_json::json;

use super::*;
use crate::scenarios::bot::Bot;

fn doubt(world: &mut World) -> Option<String> {
    world.gateway().engine.status().journal_doubt
}

/// The holder connects as a new process would, with no `since`.
fn come_back_afresh(world: &mut World) {
    world.bots[HOLDER] = Bot { name: "a".into(), account: "main".into(), ..Bot::default() };
    world.connect(HOLDER, 1000);
    assert_eq!(verdict(world.ask(HOLDER, json!({"op": "hello", "strategy": "a"}))), "ok");
}

#[track_caller]
fn assert_only_the_neighbour_holds(world: &mut World) {
    let positions = world.gateway().engine.status().positions;
    let held: Vec<_> = positions.iter().map(|row| (row.strategy.as_str(), row.qty)).collect();
    assert_eq!(held, [("b", Decimal::ONE)]);
}

#[test]
fn a_full_disk_pulls_quotes_keeps_the_stop_and_lets_a_close_pass() {
    on_each_guarded(|world| {
        world.set_disk_full(true);
        assert_eq!(world.place(HOLDER, "entry", json!({}))["error"]["code"], "journal_unavailable");
        world.run(secs(20));
        assert_stop_stays_beside(world, 0);
        assert_can_close(world);
        world.run(secs(2));
        world.set_disk_full(false);
        world.run(secs(3));
        world.restart();
        assert_eq!(doubt(world), None);
        assert_only_the_neighbour_holds(world);
        assert_eq!(world.bots[HOLDER].fills["close"], Decimal::TWO);
    });
}

#[test]
fn a_close_that_left_without_a_record_is_booked_once_to_its_owner() {
    on_each_guarded(|world| {
        world.set_disk_full(true);
        assert_can_close(world);
        world.crash();
        world.set_disk_full(false);
        world.run(secs(20));
        for _ in 0..2 {
            world.start();
            world.run(secs(25));
            assert_eq!(doubt(world), None);
            assert_only_the_neighbour_holds(world);
            assert_eq!(at_venue(world).0, []);
            world.crash();
            world.run(secs(30));
        }
    });
}

#[test]
fn the_repeat_of_a_close_that_left_without_a_record_does_not_sell_twice() {
    on_each_guarded(|world| {
        world.set_disk_full(true);
        assert_can_close(world);
        world.crash();
        world.set_disk_full(false);
        world.start();
        come_back_afresh(world);
        let close = close(world, "2");
        for _ in 0..20 {
            world.place(HOLDER, "close", close.clone());
            world.run(ms(250));
        }
        assert_eq!(world.venue_position(), Decimal::ONE);
    });
}

#[test]
fn without_etcd_the_stop_stays_and_a_close_leaves_and_the_next_leader_books_it() {
    for venue in venues_with_futures() {
        let mut world = guarded(venue, true);
        world.run(secs(1));
        world.etcd().is_down = true;
        world.run(secs(10));
        // Another node may lead, and be serving these strategies.
        world.leave(NEIGHBOUR);
        world.run(secs(10));
        assert_stop_stays_beside(&mut world, 2);
        assert_can_close(&mut world);
        world.take_over(Some(ordergate_engine::ABANDONED));
        world.run(secs(40));
        assert_eq!(doubt(&mut world), None);
        assert_only_the_neighbour_holds(&mut world);
    }
}

#[test]
fn a_missing_journal_is_said_and_entries_wait_for_an_operator() {
    on_each_guarded(|world| {
        world.crash();
        world.store = Some(Ok(Store::in_memory()));
        world.start();
        world.run(secs(60));
        assert!(doubt(world).unwrap().contains("missing"));
        assert_stop_stays_beside(world, 0);
        assert_eq!(world.rejoin(HOLDER)["error"]["code"], "replay_unavailable");

        // A restart is no operator.
        world.crash();
        world.start();
        world.run(secs(60));
        come_back_afresh(world);
        assert_eq!(world.place(HOLDER, "entry", json!({}))["error"]["code"], "halted");
        let admin = world.admin();
        world.ask(admin, json!({"op": "resume"}));
        world.run(secs(60));
        assert_stop_stays_beside(world, 0);
        world.rest(HOLDER, 0, "entry");
    });
}

#[test]
fn on_a_missing_or_damaged_journal_what_the_account_holds_can_be_closed() {
    for is_damaged in [false, true] {
        on_each_guarded(|world| {
            world.crash();
            world.store = Some(if is_damaged { Err("file is not a database".into()) } else { Ok(Store::in_memory()) });
            world.start();
            world.run(secs(30));
            come_back_afresh(world);
            let too_much = close(world, "4");
            assert_ne!(verdict(world.place(HOLDER, "too-much", too_much)), "ok");
            assert_stop_stays_beside(world, 0);
            assert_can_close(world);
        });
    }
}

#[test]
fn stops_without_an_owner_shrink_with_the_position_and_give_way_to_a_strategys_own() {
    for venue in venues_with_stops() {
        let mut world = guarded(venue, false);
        let neighbours = stop(&mut world, -120, "1");
        world.place(NEIGHBOUR, "stop", neighbours);
        world.run(secs(1));
        world.crash();
        world.store = Some(Ok(Store::in_memory()));
        world.start();
        world.run(secs(30));
        come_back_afresh(&mut world);
        let guarded = |world: &mut World| at_venue(world).0.into_iter().sum::<Decimal>();
        assert_eq!(guarded(&mut world), Decimal::from(3));
        assert_can_close(&mut world);
        world.run(secs(10));
        assert_eq!(guarded(&mut world), Decimal::ONE);

        let admin = world.admin();
        let market = world.markets[0];
        world.ask(admin, json!({"op": "set_position", "strategy": "a", "account": "main", "market": market, "qty": 1}));
        let own = stop(&mut world, -80, "1");
        assert_eq!(verdict(world.place(HOLDER, "own", own)), "ok");
        world.run(secs(10));
        assert_eq!((guarded(&mut world), world.bots[HOLDER].state("own")), (Decimal::ONE, Some(OrderState::Open)));
    }
}

#[test]
fn runs_that_record_nothing_do_not_use_the_same_ids() {
    on_each_guarded(|world| {
        // Each recorded crash puts the ids further ahead of the clock.
        (0..2).for_each(|_| world.restart());
        world.run(secs(35));
        world.set_disk_full(true);
        for (id, left) in [("first", 2), ("second", 1)] {
            world.crash();
            world.run(secs(1));
            // The journal is read before it refuses to be written.
            world.set_disk_full(false);
            world.start_on_a_full_disk();
            come_back_afresh(world);
            world.run(secs(35));
            let close = close(world, "1");
            assert_eq!(verdict(world.place(HOLDER, id, close)), "ok");
            world.until(secs(1), |world| world.venue_position() == Decimal::from(left));
        }
    });
}
