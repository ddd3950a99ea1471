//! We are not alone on the account.

use ordergate_base::time::secs;
use ordergate_journal::Origin;
use ordergate_protocol::{AccountState, OrderState};
use serde_json::json;

use super::world::{World, account_table};

#[test]
fn two_accounts_on_one_uid_leave_each_other_alone_and_share_its_budgets() {
    let mut world = World::ready("bybit --still", &account_table("second", "bybit", "demo-0"));
    let sibling = world.join("b");
    world.bots[sibling].account = "second".into();
    world.rest(0, 0, "o");
    world.place(sibling, "o", json!({"account": "second"}));
    world.run(secs(120));
    assert_eq!(world.stat("open"), 2);
    for bot in [0, sibling] {
        world.make_greedy(bot, 0, 60, true);
    }
    world.run(secs(30));
    world.assert_clean();
}

#[test]
fn accounts_share_an_addresss_budget_only_if_they_come_from_that_address() {
    for (address, shared) in [("127.0.0.2", true), ("127.0.0.3", false)] {
        let second = account_table("second", "bybit", "demo-0");
        let config = format!("network.source_address = '127.0.0.2'\n{second}network.source_address = '{address}'");
        let mut world = World::ready("bybit --still", &config);
        world.run(secs(2));
        let spent = |world: &mut World| world.gateway().engine.status().accounts["second"].budgets["http"].spent;
        let before = spent(&mut world);
        world.ask(0, json!({"op": "request", "account": "main", "path": "/v5/market/time"}));
        assert_eq!(spent(&mut world) - before, u64::from(shared), "{address}");
    }
}

#[test]
fn a_sweep_ends_once_our_own_orders_are_gone() {
    let mut world = World::ready("rails --still", "");
    world.rest(0, 0, "o");
    world.net.faults.no_sockets = true;
    world.cut_sockets();
    world.await_order(0, "o", OrderState::Cancelled, secs(10));
    let quote = world.place_foreign(-100, 1);
    world.run(secs(120));
    assert!(world.backend().floor.orders[&quote].is_open());
}

#[test]
fn a_state_folder_from_another_host_cancels_nothing_by_itself() {
    let mut world = World::ready("rails --still", "");
    world.rest(0, 0, "o");
    world.crash();
    world.origin = Origin::OtherHost;
    world.start();
    world.await_state(AccountState::Ready, secs(10));
    assert!(world.status().last_error.unwrap().contains("another host"));
    world.run(secs(120));
    assert_eq!(world.stat("open"), 1);
    let admin = world.admin();
    world.ask(admin, json!({"op": "halt"}));
    world.until(secs(1), |world| world.stat("open") == 0);
}

#[test]
fn an_order_of_a_live_twin_is_named_and_left_alone() {
    let mut world = World::ready("bybit --still", "");
    world.rest(0, 0, "o");
    let mut copy = world.backend().floor.open().next().unwrap().clone();
    // The twin's ids carry our tag, and count on from a later start.
    let (tag, id) = copy.client_id.rsplit_once('-').unwrap();
    copy.client_id = format!("{tag}-{:x}", u64::from_str_radix(id, 16).unwrap() + 1_000_000);
    let now = world.venue_now();
    let twins = world.backend().floor.add(now, copy);
    world.until(secs(120), |world| world.status().last_error.is_some_and(|text| text.contains("another gateway")));
    world.run(secs(120));
    assert!(world.backend().floor.orders[&twins].is_open());
}

#[test]
fn no_sweep_is_used_for_speed_where_somebody_else_has_just_quoted() {
    let mut world = World::ready("bybit --still", "");
    let quote = world.place_foreign(-100, 1);
    (0..80).for_each(|index| world.rest(0, 0, &format!("o{index}")));
    world.venue.cancel_foreign(world.venue_now(), quote);
    world.run(secs(1));
    world.net.sent = Some(Vec::new());
    world.ask(0, json!({"op": "cancel_all", "account": "main"}));
    world.until(secs(10), |world| world.stat("open") == 0);
    assert_eq!(world.count_sent("cancel-all"), 0);
}
