//! Dials, tokens, heartbeats, handovers and feeds, on Rails.

use ordergate_base::time::{ms, secs};
use ordergate_engine::Input;
use ordergate_protocol::{AccountState, BookEvent, Event, OrderState};
use serde_json::json;

use crate::scenarios::network::Faults;
use crate::scenarios::world::World;

fn subscribe(world: &mut World, bot: usize, channel: &str) {
    assert_eq!(
        world.ask(bot, json!({"op": "subscribe", "account": "main", "market": "ETH-USDT", "channel": channel}))["ok"],
        true
    );
}

fn books(world: &World, bot: usize) -> Vec<BookEvent> {
    world.bots[bot]
        .events
        .iter()
        .filter_map(|event| if let Event::Book(book) = event { Some(book.clone()) } else { None })
        .collect()
}

#[test]
fn an_hour_without_sockets_stays_within_the_limits_and_recovers() {
    let faults = [
        Faults { no_sockets: true, ..Faults::default() },
        Faults { flapping: true, ..Faults::default() },
        Faults { unreachable: true, ..Faults::default() },
    ];
    for faults in faults {
        let mut world = World::ready("rails --still", "");
        world.rest(0, 0, "o");
        world.net.sent = Some(Vec::new());
        world.net.faults = faults;
        world.cut_sockets();
        world.run(secs(3600));
        for mark in ["ws://", "/token"] {
            let times: Vec<_> =
                world.net.sent.iter().flatten().filter(|(_, text)| text.contains(mark)).map(|(at, _)| *at).collect();
            assert!(!times.is_empty() && times.windows(21).all(|run| run[20].since(run[0]) >= secs(60)), "{mark}");
        }
        world.net.faults = Faults::default();
        world.run(secs(70));
        world.await_state(AccountState::Ready, ms(1));
        world.rest(0, 0, "again");
        assert_eq!(world.bots[0].state("o"), Some(OrderState::Cancelled));
        world.assert_clean();
    }
}

#[test]
fn tokens_are_renewed_early_and_idle_sockets_stay_up() {
    let mut world = World::ready("rails --still", "");
    world.run(secs(7200));
    let renewals = world.times(&["tokens"]);
    assert!(renewals.len() <= 6 && renewals.windows(2).all(|pair| pair[1] - pair[0] < 1_500_000), "{renewals:?}");
    assert_eq!(world.stat("dials"), 2);
}

#[test]
fn more_markets_than_sockets_share_one() {
    let markets = r#"["BTC-USDT", "ETH-USDT", "SOL-USDT", "BNB-USDT", "LTC-USDT"]"#;
    let config =
        crate::scenarios::world::account_table("main", "rails", "demo").replace(r#"["ETH-USDT", "SOL-USDT"]"#, markets);
    for (tier, sockets) in [("retail", 1), ("market_maker", 5)] {
        let mut world = World::with_config(&crate::sim::options(["rails", "--tier", tier]).unwrap(), &config);
        world.await_state(AccountState::Ready, secs(10));
        world.join("a");
        world.rest(0, 1, "o");
        assert_eq!(world.net.sockets().len(), sockets);
    }
}

#[test]
fn a_dead_socket_is_found_and_its_book_is_stale_meanwhile() {
    let mut world = World::ready("rails", "");
    subscribe(&mut world, 0, "book");
    world.run(secs(30));
    for socket in world.net.sockets() {
        world.net.half_open(socket);
    }
    world.until(secs(16), |world| books(world, 0).last().unwrap().stale);
    world.until(secs(2), |world| books(world, 0).last().is_some_and(|book| book.snapshot && !book.stale));
    world.assert_clean();
}

#[test]
fn a_planned_shutdown_is_handed_over_without_a_gap() {
    let mut world = World::ready("rails", "");
    subscribe(&mut world, 0, "book");
    subscribe(&mut world, 0, "trades");
    let greedy = world.join("greedy");
    world.make_greedy(greedy, 0, 2, false);
    world.run(secs(5));
    let old = world.net.sockets();
    world.venue.restart(world.venue_now());
    world.run(secs(90));
    assert!(world.net.sockets().len() == 2 && world.net.sockets().iter().all(|socket| !old.contains(socket)));
    assert_eq!(world.bots[0].accounts.len(), 1);
    assert!(books(&world, 0).iter().all(|book| !book.stale));
    let trades: Vec<_> = world.bots[0]
        .events
        .iter()
        .filter_map(|event| if let Event::Trade(trade) = event { trade.time_ms } else { None })
        .collect();
    assert!(
        trades.len() > 400 && trades.windows(2).all(|pair| (200..400).contains(&(pair[1] - pair[0]))),
        "a trade was lost or repeated"
    );
    world.assert_clean();
}

#[test]
fn one_subscription_serves_all_and_a_slow_reader_gets_a_snapshot() {
    let mut world = World::ready("rails", "");
    subscribe(&mut world, 0, "book");
    world.run(secs(5));
    let late = world.join("late");
    subscribe(&mut world, late, "book");
    assert!(books(&world, late)[0].snapshot && world.stat("subscribes") == 1);
    subscribe(&mut world, late, "trades");
    let client = world.bots[late].client.unwrap();
    let before = world.bots[late].events.len();
    world.input(Input::Congested(client, true));
    let others = books(&world, 0).len();
    world.run(secs(20));
    assert!(world.bots[late].events.len() == before && books(&world, 0).len() > others + 50);
    world.input(Input::Congested(client, false));
    assert!(matches!(
        &world.bots[late].events[before..],
        [Event::Book(BookEvent { snapshot: true, .. }), Event::Gap(_)]
    ));
}

#[test]
fn a_margin_mode_that_was_set_reads_back() {
    let mut world = World::ready("rails --still", "");
    for mode in ["I", "C"] {
        let body = json!({"market": "ETH-USDT", "marginMode": mode});
        let path = "/api/v1/update-margin-mode";
        let set =
            world.ask(0, json!({"op": "request", "account": "main", "method": "POST", "path": path, "body": body}));
        assert_eq!(set["status"], 200);
        let read =
            world.ask(0, json!({"op": "request", "account": "main", "method": "GET", "path": "/api/v1/balances"}));
        assert_eq!(read["body"]["balances"]["marketBalancesMap"]["ETH-USDT"]["marginMode"], mode, "{read}");
    }
}

#[test]
fn request_reaches_only_what_is_allowed() {
    let mut world = World::ready("rails --still", "allow_writes = ['/api/v1/withdraw', '/api/v1/orders']");
    let mut call = |method: &str, path: &str, body| {
        let reply =
            world.ask(0, json!({"op": "request", "account": "main", "method": method, "path": path, "body": body}));
        if reply["ok"] == true {
            reply["status"].to_string()
        } else {
            reply["error"]["code"].as_str().unwrap().to_owned()
        }
    };
    assert_eq!(call("GET", "/api/v1/positions", json!(null)), "200");
    assert_eq!(call("POST", "/api/v1/update-leverage", json!({"market": "ETH-USDT", "leverage": "3"})), "200");
    assert_eq!(call("POST", "/api/v1/withdraw", json!({})), "404");
    for (method, path) in [
        ("POST", "/api/v1/transfer"),
        ("DELETE", "/api/v1/orders"),
        ("POST", "/api/v1/token"),
        ("GET", "/api/v1/TOKEN"),
    ] {
        assert_eq!(call(method, path, json!(null)), "forbidden", "{path}");
    }
    for path in [
        "//localhost/x",
        "@localhost/",
        "http://localhost/",
        "/api/v1/../v1/token",
        "/api/v1/%74oken",
        "/a?b=c",
        "/a#b",
        "/a\\b",
        "/a b",
        "",
    ] {
        assert_eq!(call("GET", path, json!(null)), "bad_request", "{path}");
    }
    assert_eq!(
        world.ask(0, json!({"op": "update_margin", "account": "main", "market": "ETH-USDT", "margin": 750}))["ok"],
        true
    );
}
