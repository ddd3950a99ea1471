//! The gateway as a cluster's leader: what waits for etcd, what it does while its lead is in doubt, and what the next
//! leader inherits.

use ordergate_base::time::{ms, secs};
use ordergate_engine::{ABANDONED, Input};
use ordergate_protocol::{AccountState, MarketState, OrderState};
use serde_json::json;

use super::world::{World, venue_names};

pub fn leading(sim: &str, config: &str) -> World {
    let mut world = World::new(sim, config);
    world.take_over(None);
    world.await_state(AccountState::Ready, secs(10));
    world.join("a");
    world
}

fn each_venue(test: impl Fn(World)) {
    for venue in venue_names() {
        test(leading(&format!("{venue} --still"), ""));
    }
}

fn write_place(world: &mut World, id: &str) -> u64 {
    let mut place = world.order(0, id);
    place["ttl_ms"] = 60_000.into();
    world.tell(0, place)
}

#[test]
fn a_place_and_an_amend_wait_for_etcd_and_a_cancel_does_not() {
    each_venue(|mut world| {
        for id in ["amended", "cancelled"] {
            world.rest(0, 0, id);
        }
        world.run(secs(2));
        world.etcd().is_down = true;
        let reply = write_place(&mut world, "placed");
        let price = world.price(0, -300);
        world.tell(0, json!({"op": "amend", "account": "main", "client_order_id": "amended", "price": price}));
        let cancel = world.tell(0, json!({"op": "cancel", "account": "main", "client_order_id": "cancelled"}));
        world.run(ms(500));
        let is_amended = |world: &mut World| world.backend().floor.open().any(|order| order.price == price);
        assert_eq!((world.stat("accepted"), world.stat("open"), is_amended(&mut world)), (2, 1, false));
        // The next leader might know nothing of either, so the strategy has been told only that its cancel is taken.
        assert!(
            world.bots[0].replies.contains_key(&cancel)
                && !world.bots[0].replies.contains_key(&reply)
                && world.bots[0].state("cancelled") == Some(OrderState::Open)
        );

        world.etcd().is_down = false;
        world.await_order(0, "placed", OrderState::Open, secs(1));
        world.until(secs(1), is_amended);
        assert_eq!(world.bots[0].state("cancelled"), Some(OrderState::Cancelled));
        world.assert_clean();
    });
}

#[test]
fn a_cancel_or_a_halt_overtakes_the_place_or_the_amend_that_waits_for_etcd() {
    each_venue(|mut world| {
        let admin = world.admin();
        world.rest(0, 0, "amended");
        world.run(secs(2));
        world.etcd().is_down = true;
        let price = world.price(0, -300);
        world.tell(0, json!({"op": "amend", "account": "main", "client_order_id": "amended", "price": price}));
        write_place(&mut world, "placed");
        world.tell(admin, json!({"op": "halt"}));
        world.run(ms(100));
        assert_eq!(world.stat("open"), 0);
        world.etcd().is_down = false;
        world.run(secs(1));
        for id in ["amended", "placed"] {
            assert_eq!((world.bots[0].state(id), world.bots[0].reason(id)), (Some(OrderState::Cancelled), "halted"));
        }
        assert_eq!(world.stat("accepted"), 1);
        world.assert_clean();
    });
}

#[test]
fn a_place_whose_ttl_runs_out_while_it_waits_for_etcd_is_not_sent() {
    let mut world = leading("rails --still", "");
    world.etcd().is_down = true;
    let mut place = world.order(0, "late");
    place["ttl_ms"] = 200.into();
    world.tell(0, place);
    world.run(ms(400));
    world.send_committed();
    world.etcd().is_down = false;
    world.await_order(0, "late", OrderState::Expired, secs(1));
    assert_eq!(world.stat("accepted"), 0);
}

#[test]
fn a_leader_in_doubt_says_why_and_cancels_and_recovers_by_itself() {
    each_venue(|mut world| {
        let admin = world.admin();
        world.rest(0, 0, "rests");
        world.etcd().is_down = true;
        write_place(&mut world, "caught");
        let halt = world.tell(admin, json!({"op": "halt", "strategy": "other"}));
        world.run(ms(1100));
        assert!(world.bots[admin].replies[&halt]["error"]["message"].as_str().unwrap().contains("would undo"));
        assert_eq!(world.bots[0].accounts.last().unwrap().state, AccountState::Down);
        let before = world.now;
        assert_eq!(world.place(0, "refused", json!({}))["error"]["code"], "no_leader");
        assert_eq!(world.amend(0, "rests", json!({"qty": "0.5"}))["error"]["code"], "no_leader");
        assert!(world.now == before && world.bots[0].state("caught").is_none());

        world.await_order(0, "caught", OrderState::Rejected, secs(3));
        assert!(world.bots[0].orders["caught"].error.as_ref().unwrap().message.contains("etcd"));
        assert_eq!(world.cancel(0, "rests")["ok"], true);
        world.await_order(0, "rests", OrderState::Cancelled, secs(1));
        assert_eq!(world.stat("accepted"), 1);

        world.etcd().is_down = false;
        world.run(ms(100));
        world.rest(0, 0, "again");
        // What it did meanwhile has reached etcd after all.
        world.take_over(None);
        world.rejoin(0);
        world.run(secs(60));
        assert_eq!(world.bots[0].live.iter().collect::<Vec<_>>(), ["again"]);
        world.assert_clean();
    });
}

#[test]
fn a_replay_includes_the_events_that_etcd_has_yet_to_confirm() {
    let mut world = leading("rails --still", "");
    world.rest(0, 0, "q");
    world.etcd().is_down = true;
    world.leave(0);
    world.run(secs(5));
    world.rejoin(0);
    world.step();
    assert_eq!(world.bots[0].state("q"), Some(OrderState::Cancelled));
}

#[test]
fn a_leader_that_is_replaced_soon_has_told_nothing_that_the_next_tells_again() {
    each_venue(|mut world| {
        world.rest(0, 0, "fills");
        world.etcd().is_down = true;
        write_place(&mut world, "caught");
        world.move_price(-400);
        world.run(ms(1500));
        assert!(world.stat("fills") > 0 && world.bots[0].fills.is_empty());
        world.take_over(Some(ABANDONED));
        world.rejoin(0);
        // The strategy fails on an event that comes twice.
        world.await_order(0, "fills", OrderState::Filled, secs(20));
        world.until(secs(20), |world| world.bots[0].fills.get("fills") == Some(&1.into()));
        assert_eq!((world.bots[0].state("caught"), world.stat("accepted")), (None, 1));
    });
}

#[test]
fn a_leader_in_doubt_sweeps_nothing_until_it_is_sure_again() {
    let mut world = leading("rails --still", "");
    world.rest(0, 0, "q");
    world.etcd().is_down = true;
    world.run(secs(3));
    world.ban();
    world.run(secs(20));
    assert_eq!([world.stat("rest_cancels"), world.stat("open")], [0, 1]);
    world.etcd().is_down = false;
    world.await_order(0, "q", OrderState::Cancelled, secs(2));
}

#[test]
fn a_sweep_that_a_freeze_kept_from_leaving_is_taken_back() {
    let mut world = leading("rails --still", "");
    world.rest(0, 0, "q");
    world.run(secs(15));
    world.ban();
    // The gateway hears of the ban and decides on a sweep, which is not carried out.
    world.until(secs(2), |world| world.stat("dials") == 3);
    world.stall();
    world.run(ms(10));
    world.wake_without_step();
    world.commit();
    assert!(world.gateway().engine.summary().contains("banned"));
    world.stall();
    world.etcd().is_down = true;
    world.run(secs(3));
    world.send_committed();
    world.wake();
    world.run(secs(10));
    assert_eq!(world.stat("rest_cancels"), 0);
}

#[test]
fn a_leader_in_doubt_leaves_the_next_leaders_orders_alone() {
    let mut world = leading("rails --still", "");
    world.rest(0, 0, "known");
    let known = world.backend().floor.open().next().unwrap().client_id.clone();
    // Before it has listed the orders, it would take one with its tag for a stray of its own.
    world.net.faults.unreachable = true;
    world.take_over(None);
    world.etcd().is_down = true;
    world.run(secs(3));
    world.net.faults.unreachable = false;
    let id = world.place_foreign(-200, 1);
    world.backend().floor.orders.get_mut(&id).unwrap().client_id = format!("{}000000001", &known[..known.len() - 9]);
    world.until(secs(20), |world| world.status().markets.values().all(|market| market.state == MarketState::Trading));
    world.run(secs(5));
    assert!(world.backend().floor.open().any(|order| order.id == id));
}

#[test]
fn a_handover_passes_on_exactly_what_is_left_of_each_budget() {
    each_venue(|mut world| {
        world.rest(0, 0, "before");
        world.run(secs(2));
        world.hand_over();
        let began = world.now;
        world.rejoin(0);
        world.rest(0, 0, "after");
        assert!(world.now.since(began) < ms(200), "{:?}", world.now.since(began));
        assert_eq!(world.stat("open"), 2);
    });
    // A second's budget that has just been spent stays spent.
    let mut world = leading("bybit --still", "");
    for round in 0..6 {
        (0..40).for_each(|index| _ = write_place(&mut world, &format!("{round}-{index}")));
        world.run(ms(300));
        world.hand_over();
        world.rejoin(0);
    }
    assert!(world.stat("accepted") >= 40);
    world.assert_clean();
}

#[test]
fn a_takeover_leaves_room_for_the_sockets_of_leaders_that_may_still_hold_theirs() {
    // Retail has five sockets, of which one stays with the web app. Each leader has one for each of two markets.
    let mut world = leading("rails --still", "");
    world.take_over(Some(ABANDONED));
    world.await_state(AccountState::Ready, ms(500));
    let began = world.now;
    let dials = world.stat("dials");
    world.take_over(Some(ABANDONED));
    world.run(secs(28));
    assert_eq!(world.stat("dials"), dials);
    world.await_state(AccountState::Ready, secs(5));
    assert!(world.now.since(began) < secs(32));
}

#[test]
fn in_a_cluster_markets_share_a_socket_where_two_leaders_would_not_fit() {
    for (has_standbys, links) in [(false, 3), (true, 1)] {
        let mut world = World::new("rails --still", "");
        let venue = &mut world.config.engine.accounts[0].venue;
        venue.markets.push("BTC-USDT".into());
        venue.has_standbys = has_standbys;
        world.take_over(None);
        world.await_state(AccountState::Ready, secs(10));
        assert_eq!(world.status().connections.len(), links);
    }
}

#[test]
fn a_strategy_whose_node_has_gone_keeps_its_orders_for_the_restart_grace() {
    for returns in [true, false] {
        let mut world = leading("rails --still", "");
        world.rest(0, 0, "q");
        let client = world.bots[0].client.unwrap();
        world.input(Input::Stranded(client));
        world.leave(0);
        world.run(secs(29));
        assert_eq!(world.stat("open"), 1);
        if returns {
            world.rejoin(0);
        }
        world.run(secs(2));
        assert_eq!(world.stat("open"), u64::from(returns));
    }
}

#[test]
fn seeded_takeovers_under_load_lose_and_double_nothing() {
    for seed in 0..30 {
        let venue = venue_names().nth(seed % venue_names().count()).unwrap();
        let mut world = leading(&format!("{venue} --still --seed {seed}"), "");
        world.net.faults.jitter_ms = 10;
        let mut placed = 0;
        for _ in 0..4 {
            for _ in 0..world.random.usize(1..8) {
                placed += 1;
                let price = world.price(0, if placed % 2 == 0 { 20 } else { -200 });
                let mut place = world.order(0, &placed.to_string());
                place["price"] = json!(price);
                world.tell(0, place);
                let pause = world.random.u64(..4000);
                world.run(std::time::Duration::from_micros(pause));
            }
            world.take_over(None);
            world.rejoin(0);
            world.await_state(AccountState::Ready, secs(60));
        }
        world.ask(0, json!({"op": "cancel_all", "account": "main"}));
        world.until(secs(120), |world| {
            world.bots[0].live.is_empty() && world.bots[0].fill_ids.len() as u64 == world.stat("fills")
        });
        assert_eq!([world.bots[0].accepted, 0], [world.stat("accepted"), world.stat("open")], "seed {seed}");
        world.assert_clean();
    }
}
