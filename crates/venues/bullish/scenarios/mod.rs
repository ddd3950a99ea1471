//! Bullish's limits, logins and nonces.

mod positions;
mod refusals;

use base64::Engine as _;
use ordergate_base::time::{ms, secs};
use ordergate_protocol::{AccountState, MarketState, OrderState};
use ordergate_records::Record;
use serde_json::json;

use crate::config::Config;
use crate::scenarios::identity::assert_host_serves;
use crate::scenarios::recovery::{trading_markets, with_100_markets};
use crate::scenarios::world::{World, account_table};
use crate::scenarios::{cluster, guest};
use crate::sim;

fn greedy(world: &mut World, depth: usize) {
    for index in 0..4 {
        let bot = world.join(&format!("s{index}"));
        world.make_greedy(bot, index % 2, depth, false);
    }
}

fn read(world: &mut World) -> u64 {
    world.tell(0, json!({"op": "request", "account": "main", "path": "/v1/accounts/asset"}))
}

#[test]
fn orders_and_reads_fill_the_ip_budget_and_never_cross_it() {
    let mut world = World::ready("bullish --still", "");
    world.net.faults.jitter_ms = 40;
    greedy(&mut world, 5);
    world.run(secs(10));
    let before = world.stat("http");
    let reads: Vec<_> = (0..1000).map(|_| (world.run(ms(200)), read(&mut world)).1).collect();
    let used = (world.stat("http") - before) as f64 / 100.0;
    println!("{used:.1}% of the IP budget used");
    assert!(used >= 95.0 && reads[..950].iter().all(|id| world.bots[0].replies[id]["status"] == 200));
    assert_eq!(world.stat("bad_nonces"), 0);
    world.assert_clean();
}

#[test]
fn the_token_raises_the_rate_and_nonces_stay_in_their_window() {
    let mut world = World::ready("bullish --still --limit 400", "burst_percent = 100");
    world.net.faults.jitter_ms = 400;
    greedy(&mut world, 100);
    world.run(secs(60));
    assert_eq!((world.status().budgets["orders"].limit, world.stat("bad_nonces")), (400, 0));
    assert!(world.times(&["accepted"]).windows(120).any(|run| run[119] - run[0] < 2000));
    world.assert_clean();
}

#[test]
fn nonces_stay_valid_across_restarts_and_midnight() {
    let mut world = World::new("bullish --still", "");
    world.skew_ms = (86_400_000 - world.now.millis() % 86_400_000) as i64 - 30_000;
    world.net.faults.jitter_ms = 60;
    for round in 0..4 {
        world.await_state(AccountState::Ready, secs(20));
        let bot = world.join(&format!("s{round}"));
        world.make_greedy(bot, 0, 10, false);
        world.run(secs(12));
        world.crash();
        world.start();
    }
    assert!(world.stat("bad_nonces") == 0 && world.stat("accepted") > 500, "{}", world.backend().stats());
}

#[test]
fn one_login_serves_reconnects_and_restarts_and_is_renewed_and_logged_out() {
    let mut world = World::ready("bullish --still", "");
    for _ in 0..30 {
        world.cut_sockets();
        world.run(secs(3));
        world.crash();
        world.start();
        world.await_state(AccountState::Ready, secs(20));
    }
    assert_eq!(world.stat("tokens"), 1);
    world.rejoin(0);
    world.rest(0, 0, "old");
    world.run(secs(25 * 3600));
    world.rest(0, 0, "new");
    assert_eq!(
        (world.stat("tokens"), world.stat("logouts"), world.bots[0].state("old")),
        (2, 1, Some(OrderState::Open))
    );
    world.assert_clean();
}

#[test]
fn a_refused_jwt_brings_one_login() {
    let mut world = World::ready("bullish --still", "");
    world.rest(0, 0, "o");
    world.run(secs(20));
    world.skew_ms = 86_400_000;
    world.cancel(0, "o");
    world.until(secs(15), |world| world.stat("open") == 0);
    assert_eq!(world.stat("tokens"), 2);
}

#[test]
fn an_ip_block_silences_everything_across_a_restart_and_cancels_go_first() {
    let mut world = World::ready("bullish --still", "");
    world.rest(0, 0, "o");
    world.ban();
    read(&mut world);
    world.await_state(AccountState::Banned, secs(1));
    world.net.sent = Some(Vec::new());
    world.run(secs(60));
    assert!(world.net.sent.iter().flatten().all(|(_, text)| !text.contains("://")));
    world.net.sent = Some(Vec::new());
    world.await_order(0, "o", OrderState::Cancelled, secs(2));
    let first = world.net.sent.iter().flatten().map(|(_, text)| text).find(|text| text.contains("://")).unwrap();
    assert!(first.contains("Cancel"), "{first}");

    world.ban();
    read(&mut world);
    world.await_state(AccountState::Banned, secs(1));
    let calls = world.stat("http");
    world.crash();
    world.start();
    world.run(secs(60));
    assert_eq!(world.stat("http"), calls);
    world.await_state(AccountState::Ready, secs(10));
    world.assert_clean();
}

#[test]
fn a_global_breach_slows_new_orders_and_they_recover() {
    let mut world = World::ready("bullish --still", "");
    world.rest(0, 0, "o");
    greedy(&mut world, 2);
    world.run(secs(12));
    world.venue.restart(world.venue_now());
    world.run(secs(5));
    world.cancel(0, "o");
    world.await_order(0, "o", OrderState::Cancelled, ms(50));
    world.run(secs(10));
    let accepted = world.stat("accepted");
    world.run(secs(10));
    assert!(
        world.stat("global_refusals") < 70 && world.stat("accepted") > accepted + 200,
        "{}",
        world.backend().stats()
    );
    world.assert_clean();
}

#[test]
fn a_96000_waits_for_the_reset() {
    let mut world = World::ready("bullish --still --outside 100", "");
    world.run(secs(2));
    world.place(0, "o", json!({}));
    world.await_state(AccountState::Throttled, secs(1));
    assert_eq!((world.stat("bans"), world.bots[0].reason("o")), (0, "rate_limited"));
    world.await_state(AccountState::Ready, secs(1));
}

#[test]
fn the_dead_mans_switch_stays_armed() {
    let mut world = World::ready("bullish --still", "options = { dead_man_seconds = 10 }");
    world.rest(0, 0, "o");
    greedy(&mut world, 5);
    world.run(secs(60));
    assert_eq!(world.bots[0].state("o"), Some(OrderState::Open));
    world.crash();
    world.run(secs(11));
    assert_eq!(world.stat("open"), 0);
}

#[test]
fn an_ecdsa_key_logs_in_and_signs() {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let mut options = sim::options(["bullish", "--still"]).unwrap();
    options.secret = key.public_key_pem();
    let metadata = base64::engine::general_purpose::STANDARD.encode(r#"{"userId":"4242"}"#);
    let config = account_table("main", "bullish", &metadata)
        .replace("api_secret = 'demo'", &format!("api_secret = '''{}'''", key.serialize_pem()));
    let mut world = World::with_config(&options, &config);
    world.await_state(AccountState::Ready, secs(10));
    world.join("a");
    world.rest(0, 0, "o");
    world.assert_clean();
}

#[test]
fn cancels_keep_to_a_lowered_limit_that_only_their_own_refusals_name() {
    let mut world = World::ready("bullish --still", "");
    let ids: Vec<_> = (0..20).map(|number| format!("o{number}")).collect();
    ids.iter().for_each(|id| world.rest(0, 0, id));
    world.run(secs(2));
    world.venue.lower_limit(5);
    for id in &ids {
        world.cancel(0, id);
    }
    world.until(secs(5), |world| ids.iter().all(|id| world.bots[0].state(id) == Some(OrderState::Cancelled)));
    // Only the first volley is refused.
    assert_eq!((world.status().budgets["orders"].limit, world.stat("rate_limited")), (5, 15));
}

#[test]
fn a_spot_sell_of_more_than_is_held_needs_borrow() {
    let mut world = World::ready("bullish --still", "");
    let ask = world.price(0, 50);
    let sell = |qty, borrow| json!({"side": "sell", "price": ask, "qty": qty, "borrow": borrow});
    for index in 0..100 {
        world.place(0, &format!("o{index}"), sell("100", false));
        world.await_order(0, &format!("o{index}"), OrderState::Open, secs(2));
    }
    world.place(0, "own", sell("1", false));
    world.await_order(0, "own", OrderState::Rejected, secs(2));
    assert_eq!(world.bots[0].reason("own"), "insufficient_funds");
    world.place(0, "lent", sell("1", true));
    world.await_order(0, "lent", OrderState::Open, secs(2));
}

#[test]
fn a_login_is_not_among_the_records_that_go_to_etcd() {
    let mut world = cluster::leading("bullish --still", "");
    world.rest(0, 0, "q");
    assert!(!world.etcd().records().iter().any(|record| matches!(record, Record::Memo { .. })));
    assert_eq!(world.gateway().store().as_ref().unwrap().read().unwrap().memos.len(), 1);
}

#[test]
fn a_cancel_that_rest_loses_goes_again_on_a_new_connection() {
    let mut world = World::ready("bullish --still", "");
    for id in ["a", "b"] {
        world.rest(0, 0, id);
    }
    world.net.swallow = Some("CancelOrder");
    world.net.sent = Some(Vec::new());
    world.ask(0, json!({"op": "cancel_all", "account": "main"}));
    world.net.swallow = None;
    world.until(secs(4), |world| world.stat("open") == 0);
    assert_eq!(world.count_sent("drop the kept connections"), 1);
}

#[test]
fn a_guest_tries_a_refused_login_once() {
    let mut world = World::new("bullish --still --secret other", "");
    guest::switch(&mut world, true);
    world.run(secs(25));
    assert_eq!(world.status().budgets["logins"].used, 1);
}

#[test]
fn a_limit_that_the_venue_has_lowered_stays_lowered() {
    let mut world = World::ready("bullish --still", "");
    world.venue.lower_limit(7);
    world.rest(0, 0, "o");
    world.reload(&account_table("main", "bullish", "demo"));
    assert_eq!(world.status().budgets["orders"].limit, 7);
}

#[test]
fn what_bullishs_list_does_not_tell_is_read_market_by_market() {
    let mut world = with_100_markets("bullish", &["--delist", "M00USDC", "--disable", "M01USDC"]);
    world.await_state(AccountState::Ready, secs(2));
    let states = ["M00USDC", "M01USDC"].map(|market| world.status().markets[market].state);
    assert_eq!((states, trading_markets(&mut world)), ([MarketState::Unlisted, MarketState::Closed], 98));
    assert_eq!((world.count_sent("/v1/markets?marketType=SPOT"), world.count_sent("/v1/markets/")), (1, 1));

    for (status, body) in [(500, "{}"), (200, "[]"), (200, "<html>")] {
        let mut world = with_100_markets("bullish", &[]);
        world.net.canned = Some(("marketType", status, body));
        world.until(secs(10), |world| trading_markets(world) == 100);
        assert_eq!((world.count_sent("marketType"), world.count_sent("/v1/markets/")), (1, 100));
    }
}

#[test]
fn a_guest_keeps_a_ban() {
    let mut world = World::ready("bullish --still", "");
    world.ban();
    world.place(0, "o", json!({}));
    world.await_state(AccountState::Banned, secs(1));
    guest::switch(&mut world, true);
    world.net.sent = Some(Vec::new());
    world.run(secs(50));
    assert_eq!(world.count_sent("http"), 0);
}

#[test]
fn its_own_hosts_are_their_environment() {
    assert_host_serves("bullish", "registered.api.exchange.bullish.com/trading-api", "production");
    assert_host_serves("bullish", "api.simnext.bullish-test.com", "sandbox");
}

#[test]
fn accounts_beyond_a_hosts_connection_limit_are_refused() {
    let endpoints = "endpoints = { rest = 'http://127.0.0.1:1', ws = 'ws://127.0.0.1:1' }";
    let table = |n| {
        format!(
            "[accounts.a{n}]\nvenue = 'bullish'\nmarkets = ['A']\napi_key = 'k{n}'\napi_secret = 's'\n{endpoints}\n"
        )
    };
    assert_eq!(
        [25, 26].map(|count| Config::from_text(&(0..count).map(table).collect::<String>()).is_ok()),
        [true, false]
    );
}
