//! Rails' two bans, and outages.

use ordergate_base::time::{ms, secs};
use ordergate_protocol::{AccountState, Decimal, OrderState};
use ordergate_sim::floor::Order;
use serde_json::json;

use crate::scenarios::world::World;

/// Two strategies, each with an order in each market.
fn trading(sim: &str, config: &str) -> World {
    let mut world = World::ready(sim, config);
    world.join("b");
    for (bot, market) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
        world.rest(bot, market, &format!("m{market}"));
    }
    world.run(secs(15));
    world
}

#[test]
fn a_soft_ban_is_met_by_rest_and_waited_out() {
    for skew_ms in [0, 40_000, -40_000] {
        let mut world = trading("rails --still", "");
        world.skew_ms = skew_ms;
        world.net.faults.jitter_ms = 40;
        let cut = world.venue_now();
        let dials = world.stat("dials");
        world.ban();
        world.until(secs(2), |world| world.bots.iter().all(|bot| bot.live.is_empty()));
        assert!(world.times(&["rest_cancels"])[0] - cut < 1000);
        assert_eq!(world.stat("open"), 0);
        for bot in &world.bots {
            assert!(bot.accounts.iter().any(|event| event.state == AccountState::Banned && event.until_ms.is_some()));
            assert_eq!((bot.state("m1"), bot.reason("m1")), (Some(OrderState::Cancelled), "banned"));
        }
        let refusal = &world.place(0, "early", json!({}))["error"];
        assert!(
            refusal["code"] == "banned" && (295_000..303_000).contains(&refusal["retry_after_ms"].as_u64().unwrap()),
            "{refusal}"
        );
        world.run(secs(295));
        assert_eq!(world.stat("dials"), dials + 1);
        world.await_state(AccountState::Ready, secs(15));
        world.rest(0, 0, "again");
        world.assert_clean();
    }
}

#[test]
fn the_sweeps_of_a_ban_find_their_connections_open() {
    let mut world = trading("rails --still", "");
    world.net.sent = Some(Vec::new());
    world.ban();
    world.until(secs(2), |world| world.stat("open") == 0);
    let sent: Vec<_> = world.net.sent.iter().flatten().map(|(_, text)| text.as_str()).collect();
    let mut before_sweeps = sent.iter().take_while(|text| !text.starts_with("DELETE"));
    assert!(before_sweeps.any(|text| *text == "open 2 ahead"), "{sent:?}");
    assert_eq!(world.count_sent("drop the kept connections"), 0);
}

#[test]
fn a_ban_just_after_connecting_is_met_within_a_second() {
    let mut world = World::ready("rails --still", "");
    world.rest(0, 0, "o");
    world.ban();
    world.until(secs(1), |world| world.stat("open") == 0);
}

#[test]
fn a_fill_that_the_ban_hid_reaches_its_owner() {
    for qty in ["0.4", "1"] {
        let mut world = trading("rails --still --ban 20s", "");
        world.ban();
        let now = world.venue_now();
        let id = world.backend().floor.open().next().unwrap().id;
        world.backend().floor.fill(now, id, Decimal::from(2490), qty.parse().unwrap(), false);
        world.await_state(AccountState::Banned, secs(1));
        world.await_state(AccountState::Ready, secs(30));
        assert_eq!(world.bots[0].fills["m0"].to_string(), qty);
        world.await_order(0, "m0", if qty == "1" { OrderState::Filled } else { OrderState::Cancelled }, secs(5));
    }
}

#[test]
fn with_hold_orders_rest_until_one_is_cancelled_and_then_its_market_is_swept() {
    let mut world = trading("rails --still", "on_ban = 'hold'");
    world.ban();
    world.run(secs(30));
    assert_eq!((world.stat("open"), world.stat("rest_cancels")), (4, 0));
    world.cancel(0, "m0");
    world.until(secs(2), |world| world.bots.iter().all(|bot| bot.state("m0") == Some(OrderState::Cancelled)));
    assert_eq!((world.bots[0].reason("m0"), world.bots[1].reason("m0")), ("requested", "market_swept"));
    assert_eq!((world.stat("open"), world.bots[1].state("m1")), (2, Some(OrderState::Open)));
    world.assert_clean();
}

#[test]
fn a_sweep_that_fails_is_repeated() {
    let mut world = trading("rails --still", "");
    world.net.swallow = Some("DELETE");
    world.ban();
    world.run(secs(25));
    world.net.swallow = None;
    world.until(secs(20), |world| world.stat("open") == 0 && world.bots[0].accounts.iter().any(|event| event.swept));
}

#[test]
fn an_outage_fails_over_after_its_time_and_a_short_one_does_not() {
    let mut world = trading("rails --still", "failover_after = '8s'");
    world.cut_sockets();
    world.run(secs(20));
    assert_eq!(world.stat("open"), 4);
    world.net.faults.no_sockets = true;
    world.cut_sockets();
    world.run(ms(7900));
    assert_eq!(world.stat("open"), 4);
    world.until(secs(3), |world| world.bots.iter().all(|bot| bot.live.is_empty()));
    assert_eq!((world.stat("open"), world.bots[0].reason("m0")), (0, "outage"));
    assert_eq!(world.place(0, "p", json!({}))["error"]["code"], "venue_down");
    world.assert_clean();
}

#[test]
fn in_a_creation_ban_places_are_refused_here_and_cancels_go_on() {
    let mut world = trading("rails --still --strikes 1", "");
    // Somebody fills the cap unseen, so our next order brings the ban.
    let now = world.venue_now();
    let price = world.price(0, -300);
    for _ in 0..18 {
        world.backend().floor.add(now, Order::limit(1, "", true, price, Decimal::ONE));
    }
    world.place(0, "over", json!({}));
    world.await_order(0, "over", OrderState::Rejected, secs(1));
    let other = world.order(1, "told");
    world.ask(0, other);
    world.await_state(AccountState::CreateBanned, secs(1));
    let violations = world.stat("violations");
    assert_eq!(world.place(0, "p", json!({}))["error"]["code"], "create_banned");
    assert_eq!(world.amend(0, "m1", json!({"qty": "2"}))["error"]["code"], "create_banned");
    world.cancel(0, "m0");
    world.await_order(0, "m0", OrderState::Cancelled, secs(1));
    world.await_state(AccountState::Ready, secs(302));
    world.rest(0, 1, "again");
    assert_eq!((world.stat("violations"), world.stat("rest_cancels")), (violations, 0));
}
