//! Budgets, fairness, caps and the queue, on Rails.

use ordergate_base::time::{ms, secs};
use ordergate_protocol::{AccountState, Decimal, OrderState};
use serde_json::json;

use super::world::World;

/// Greedy strategies for some minutes. Returns the share of the limit that was used after the first, in percent.
fn saturate(tier: &str, model: &str, strategies: usize, outside: u64, ioc: bool) -> f64 {
    let (limit, minutes) = if tier == "retail" { (250, 10) } else { (10_000, 3) };
    let mut world =
        World::new(&format!("rails --still --tier {tier} --model {model} --outside {outside} --seed {strategies}"), "");
    world.net.faults.jitter_ms = 40;
    world.await_state(AccountState::Ready, secs(10));
    for index in 0..strategies {
        world.join(&format!("s{index}"));
    }
    for bot in 0..strategies {
        world.make_greedy(bot, bot % 2, if tier == "retail" { 3 } else { 160 / strategies }, ioc);
    }
    let start = world.now.millis();
    world.run(secs(60 * minutes));
    let case = format!("{tier} {model} {strategies} strategies, {outside}% outside, ioc {ioc}");
    assert_eq!([world.stat("violations"), world.stat("bans")], [0, 0], "{case}: {}", world.backend().stats());
    let used = world.times(&["accepted", "cancels", "outside"]).iter().filter(|at| **at >= start + 60_000).count();
    let used = used as f64 * 100.0 / (limit * (minutes - 1)) as f64;
    let pause = world.times(&["accepted", "cancels"]).windows(2).map(|pair| pair[1] - pair[0]).max().unwrap();
    let shares = world.bots.iter().map(|bot| bot.accepted);
    let least = shares.clone().min().unwrap();
    let most = shares.max().unwrap();
    println!("{case}: {used:.1}% used, longest pause {pause} ms, shares {least} to {most}");
    assert!(pause <= 6000, "{case}: a pause of {pause} ms");
    assert!(most * 10 <= least * 11, "{case}: shares from {least} to {most}");
    used
}

fn each_model(tier: &str, outside: u64, least: f64) {
    for (model, strategies) in [("page", 4), ("page", 32), ("sdk", 4), ("sdk", 32)] {
        assert!(saturate(tier, model, strategies, outside, false) >= least);
    }
}

#[test]
fn retail_uses_the_limit_and_never_crosses_it() {
    each_model("retail", 0, 95.0);
}

#[test]
fn market_maker_uses_the_limit_and_never_crosses_it() {
    each_model("market_maker", 0, 95.0);
}

#[test]
fn retail_leaves_room_for_outside_use() {
    each_model("retail", 20, 90.0);
}

#[test]
fn market_maker_leaves_room_for_outside_use() {
    each_model("market_maker", 20, 90.0);
}

#[test]
fn a_load_of_creates_alone_obeys_the_weighted_counter() {
    for model in ["page", "sdk"] {
        assert!(saturate("retail", model, 4, 0, true) >= 90.0);
        assert!(saturate("retail", model, 4, 20, true) >= 85.0);
    }
}

#[test]
fn budget_is_shared_by_weight_and_what_one_leaves_goes_to_the_others() {
    let mut world = World::ready("rails --still", "[strategies.heavy]\nweight = 3\n[strategies.idle]\nweight = 50");
    let heavy = world.join("heavy");
    let _ = world.join("idle");
    world.make_greedy(0, 0, 30, false);
    world.make_greedy(heavy, 0, 30, false);
    world.run(secs(600));
    let light = world.bots[0].accepted;
    let heavy = world.bots[heavy].accepted;
    assert!((280..=320).contains(&(heavy * 100 / light)) && light + heavy > 1180, "{light} and {heavy}");
}

/// The queue is full of places, and an order rests.
fn congested() -> World {
    let mut world = World::ready("rails --still", "");
    world.rest(0, 0, "resting");
    let greedy = world.join("greedy");
    world.make_greedy(greedy, 1, 500, true);
    world.run(secs(90));
    world.net.sent = Some(Vec::new());
    world
}

fn sent(world: &World, mark: &str) -> Vec<String> {
    world.net.sent.iter().flatten().map(|(_, text)| text.clone()).filter(|text| text.contains(mark)).collect()
}

#[test]
fn a_cancel_behind_a_full_queue_is_the_next_thing_sent() {
    let mut world = congested();
    let asked = world.now;
    world.cancel(0, "resting");
    let (at, first) = &world.net.sent.as_ref().unwrap()[0];
    assert!(first.contains("cancelOrder") && *at == asked, "{first}");
}

#[test]
fn every_open_order_can_be_cancelled_at_once_when_the_budget_is_spent() {
    let mut world = World::ready("rails --still", "burst_percent = 100");
    (0..19).for_each(|index| world.rest(0, 0, &format!("o{index}")));
    let greedy = world.join("greedy");
    world.make_greedy(greedy, 1, 10, true);
    world.run(secs(30));
    assert_eq!(world.ask(0, json!({"op": "cancel_all", "account": "main"}))["count"], 19);
    world.until(ms(20), |world| world.bots[0].live.is_empty());
    world.assert_clean();
}

#[test]
fn many_open_orders_do_not_stop_all_placing() {
    let mut world = World::ready("rails --still --limit 20", "limits = { account = 20 }");
    (0..19).for_each(|index| world.rest(0, 0, &format!("o{index}")));
    assert_eq!(world.status().budgets["account"].reserved, 4);
    world.assert_clean();
}

#[test]
fn the_queue_expires_cancels_and_amends_for_free() {
    let mut world = World::ready("rails --still", "");
    (0..20).for_each(|index| world.rest(0, 0, &format!("o{index}")));
    world.net.sent = Some(Vec::new());
    world.place(0, "late", json!({"ttl_ms": 300}));
    world.place(0, "dropped", json!({}));
    world.place(0, "changed", json!({"ttl_ms": 5000}));
    world.cancel(0, "dropped");
    world.amend(0, "changed", json!({"qty": "7"}));
    assert_eq!(world.status().waiting[0].reason, "the open-order cap is reached");
    world.run(ms(299));
    assert_eq!(
        [world.bots[0].state("late"), world.bots[0].state("dropped")],
        [Some(OrderState::Queued), Some(OrderState::Cancelled)]
    );
    world.await_order(0, "late", OrderState::Expired, ms(1));
    assert!(sent(&world, "Order").is_empty());
    world.cancel(0, "o0");
    world.await_order(0, "changed", OrderState::Open, secs(1));
    assert!(matches!(&sent(&world, "createOrder")[..], [only] if only.contains(r#""quantity":"7""#)));
    world.assert_clean();
}

#[test]
fn a_newer_amend_replaces_a_queued_one() {
    let mut world = World::ready("rails --still", "");
    world.rest(0, 0, "resting");
    world.net.sent = Some(Vec::new());
    // The first goes at once, and the others wait for its answer.
    let prices = [-210, -220, -230].map(|ticks| world.price(0, ticks));
    world.amend(0, "resting", json!({"qty": "2", "ttl_ms": 9000}));
    for price in prices {
        world.amend(0, "resting", json!({"price": price, "ttl_ms": 9000}));
    }
    world.run(secs(10));
    let order = &world.bots[0].orders["resting"];
    assert_eq!((order.price, order.qty, sent(&world, "modifyOrder").len()), (Some(prices[2]), Decimal::TWO, 2));
}

#[test]
fn an_order_goes_at_once_and_a_cancel_waits_for_its_id() {
    let mut world = World::ready("rails --still", "");
    world.net.sent = Some(Vec::new());
    world.place(0, "o", json!({}));
    world.cancel(0, "o");
    assert_eq!((sent(&world, "createOrder").len(), sent(&world, "cancelOrder").len()), (1, 0));
    world.await_order(0, "o", OrderState::Cancelled, ms(10));
    assert_eq!(world.bots[0].states("o"), [OrderState::Sent, OrderState::Cancelling, OrderState::Cancelled]);
}

#[test]
fn orders_that_we_did_not_place_count_against_the_cap() {
    let mut world = World::new("rails --still", "");
    let now = world.venue_now();
    let price = world.price(0, -300);
    for _ in 0..18 {
        world.backend().floor.add(now, ordergate_sim::floor::Order::limit(1, "", true, price, Decimal::ONE));
    }
    world.await_state(AccountState::Ready, secs(10));
    world.join("a");
    (0..5).for_each(|index| drop(world.place(0, &format!("o{index}"), json!({}))));
    world.run(secs(2));
    assert_eq!((world.stat("accepted"), world.status().caps["ETH-USDT"].foreign), (2, 18));
    world.assert_clean();
}

#[test]
fn nothing_is_sent_until_a_429_is_waited_out() {
    let bare = r#"{"statusCode":429,"body":"Too many messages","error":{"slug":"TOO_MANY_REQUESTS","code":"SYS-0003"},"retryAfterSec":4}"#;
    let enveloped = r#"{"resultType":"createOrder","data":{"statusCode":429,"body":"x","RetryAfterSec":4,"clientRequestId":"someone-else"}}"#;
    for frame in [bare, enveloped] {
        let mut world = World::ready("rails --still", "");
        world.rest(0, 0, "o");
        let socket = world.net.sockets()[0];
        world.backend().send(socket, frame);
        world.await_state(AccountState::Throttled, ms(100));
        let since = world.now;
        world.net.sent = Some(Vec::new());
        world.cancel(0, "o");
        world.place(0, "p", json!({"ttl_ms": 9000}));
        world.await_order(0, "p", OrderState::Open, secs(5));
        let (at, first) = &world.net.sent.as_ref().unwrap()[0];
        assert!(first.contains("cancelOrder") && *at == since + secs(4), "{first}");
    }
}

#[test]
fn the_tier_comes_from_the_token() {
    for (sim, config, limit) in
        [("market_maker", "", 10_000), ("retail", "", 250), ("retail", "tier = 'market_maker'", 250)]
    {
        assert_eq!(World::ready(&format!("rails --tier {sim}"), config).status().budgets["account"].limit, limit);
    }
}
