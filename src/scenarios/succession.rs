//! What a leader makes of a venue that it cannot use, and what it leaves to the next leader.

use ordergate_base::time::{ms, secs};
use ordergate_engine::{ABANDONED, CLOSING, TrialBudget};
use ordergate_protocol::{AccountState, OrderState};
use ordergate_venue::wire::{HttpResponse, NetEvent, Unsent};
use serde_json::json;

use super::world::{World, account_table, venue_names};
use crate::runner::{Loss, Losses};
use crate::sim;

fn leading(venue: &str) -> World {
    let mut world = World::new(&format!("{venue} --still"), "");
    world.take_over(None);
    world.await_state(AccountState::Ready, secs(10));
    world.join("a");
    world
}

fn loss_by(losses: &Losses, world: &mut World) -> Option<Loss> {
    // The run loop turns many times a second, whether or not anything is due.
    world.step();
    let now = world.now;
    losses.find(now, &world.gateway().engine).next().map(|(_, loss)| loss)
}

fn loss(world: &mut World) -> Option<Loss> {
    loss_by(&Losses::default(), world)
}

fn cut_off(world: &mut World) {
    world.net.faults.unreachable = true;
    world.cut_sockets();
}

fn lend(world: &mut World, budget: &str, is_from_elsewhere: bool) -> bool {
    let now = world.now;
    let loan = TrialBudget { account: "main".into(), budgets: vec![budget.into()], is_from_elsewhere };
    world.gateway().engine.lend(now, &loan)
}

#[test]
fn an_account_that_is_cut_off_counts_as_lost_before_its_quotes_are_pulled() {
    for venue in venue_names() {
        let mut world = leading(venue);
        world.rest(0, 0, "q");
        cut_off(&mut world);
        assert!(!world.within(ms(1900), |world| loss(world).is_some()), "{venue}");
        world.until(ms(500), |world| loss(world).is_some());
        assert_eq!(world.bots[0].state("q"), Some(OrderState::Open));
        world.net.faults.unreachable = false;
        world.await_state(AccountState::Ready, secs(60));
        assert!(loss(&mut world).is_none());
    }
}

#[test]
fn a_key_that_is_refused_loses_the_account_even_in_a_halt() {
    for venue in venue_names() {
        let mut world = leading(venue);
        let admin = world.admin();
        world.ask(admin, json!({"op": "halt"}));
        assert!(!world.within(secs(10), |world| loss(world).is_some()), "{venue}");
        world.configure(&account_table("main", venue, "wrong"));
        world.take_over(None);
        world.until(secs(6), |world| loss(world).is_some());
    }
}

#[test]
fn what_would_be_the_same_on_any_host_loses_no_account() {
    for venue in venue_names() {
        let mut world = leading(venue);
        world.run(secs(15));
        world.cut_sockets();
        assert!(!world.within(secs(20), |world| loss(world).is_some()), "{venue}");
        world.set_market_closed(0, true);
        world.set_market_closed(1, true);
        world.take_over(None);
        assert!(!world.within(secs(20), |world| loss(world).is_some()), "{venue}");
    }
    // The third leader has to wait until the venue has given up the sockets of the two before it.
    let mut world = leading("rails");
    world.take_over(Some(ABANDONED));
    world.take_over(Some(ABANDONED));
    assert!(!world.within(secs(25), |world| loss(world).is_some()));
    assert_ne!(world.status().state, AccountState::Ready);
}

#[test]
fn failing_calls_lose_an_account_that_has_no_other_way_to_cancel() {
    for venue in venue_names() {
        let mut world = leading(venue);
        let mut losses = Losses::default();
        let failure = NetEvent::Unsent(1, Unsent::Unreachable("no route".into()));
        losses.note(world.now, 0, &failure);
        world.run(secs(3));
        assert!(loss_by(&losses, &mut world).is_none());
        losses.note(world.now, 0, &failure);
        assert_eq!(loss_by(&losses, &mut world).is_some(), world.facts.orders.go_by_rest);
        losses.note(world.now, 0, &NetEvent::Response(2, Ok(HttpResponse { status: 400, ..HttpResponse::default() })));
        assert!(loss_by(&losses, &mut world).is_none());
    }
}

#[test]
fn a_standbys_trial_is_paid_from_the_leaders_budgets() {
    let mut world = leading("rails");
    let before = world.status().budgets["tokens"].used;
    let granted = (0..40).filter(|_| lend(&mut world, "tokens", true)).count() as u32;
    assert!(granted > 0 && before + granted <= 20, "{granted}");
    world.hand_over();
    assert!(world.status().budgets["tokens"].used >= before + granted);
}

#[test]
fn in_a_ban_a_standby_is_tried_only_if_the_ban_is_of_an_address_that_it_does_not_share() {
    for venue in venue_names() {
        let limits = &sim::facts(venue).limits;
        let mut world = leading(venue);
        world.ban();
        world.place(0, "meets-the-ban", json!({}));
        world.await_state(AccountState::Banned, secs(70));
        assert!(loss(&mut world).unwrap().banned_for > Some(secs(30)));
        assert!(!lend(&mut world, limits.login_budget, false), "{venue}");
        assert_eq!(lend(&mut world, limits.login_budget, true), limits.bans_the_address, "{venue}");
    }
}

/// A leader on Rails that is long 2 and cut off, with an exit and an entry that wait for a socket.
fn with_waiting_orders(ttl_ms: u64) -> World {
    let mut world = leading("rails");
    world.take(0, "buy", "2");
    cut_off(&mut world);
    world.run(ms(100));
    let price = world.price(0, -20);
    world.place(
        0,
        "exit",
        json!({"side": "sell", "price": price, "qty": "2", "time_in_force": "ioc", "ttl_ms": ttl_ms}),
    );
    world.place(0, "entry", json!({"ttl_ms": ttl_ms}));
    world.run(secs(2));
    world
}

#[test]
fn an_exit_that_waits_goes_by_the_next_leader_and_an_entry_does_not() {
    let mut world = with_waiting_orders(10_000);
    world.hand_over();
    world.net.faults.unreachable = false;
    world.rejoin(0);
    world.await_order(0, "exit", OrderState::Filled, secs(7));
    assert_eq!(world.bots[0].state("entry"), Some(OrderState::Rejected));
    assert_eq!(world.venue_position(), 0.into());
    assert_eq!(world.stat("accepted"), 2);
    world.assert_clean();
}

#[test]
fn an_exit_that_is_left_to_the_next_leader_keeps_its_deadline_and_outlasts_no_crash() {
    for (ttl_ms, crashes) in [(3000, false), (60_000, true)] {
        let mut world = with_waiting_orders(ttl_ms);
        world.hand_over();
        world.run(ms(1200));
        if crashes {
            world.take_over(Some(CLOSING));
        }
        world.net.faults.unreachable = false;
        world.rejoin(0);
        world.run(secs(20));
        assert_eq!(world.bots[0].state("exit"), Some(OrderState::Expired));
        assert_eq!(world.venue_position(), 2.into());
    }
}

#[test]
fn a_fenced_leader_passes_on_only_the_cancels_that_were_asked_for() {
    let mut world = leading("rails");
    let gone = world.join("gone");
    let halted = world.join("halted");
    let admin = world.admin();
    for (bot, id) in [(0, "asked"), (0, "stays"), (gone, "of-gone"), (halted, "of-halted")] {
        world.rest(bot, 0, id);
    }
    world.etcd().is_down = true;
    cut_off(&mut world);
    world.run(secs(2));
    assert_eq!(world.cancel(0, "asked")["ok"], true);
    world.ask(admin, json!({"op": "halt", "strategy": "halted"}));
    world.leave(gone);
    world.run(secs(10));
    let asks = world.gateway().engine.asks();
    let cancels: Vec<_> = asks.cancels.iter().map(|cancel| cancel.client_order_id.as_str()).collect();
    assert_eq!(cancels, ["asked", "of-halted"]);
    assert_eq!(json!(asks.halts), json!([{"strategy": "halted"}]));
}
