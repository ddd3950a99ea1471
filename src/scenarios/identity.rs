//! An account is a venue, an environment and a host. Its books, budgets and bans are filed under that.

use ordergate_base::time::secs;
use ordergate_journal::Store;
use ordergate_protocol::{AccountState, Decimal, Name, OrderState};
use ordergate_sim::exchange::Exchange;
use ordergate_venue::Settings;
use ordergate_venue::testing::settings;
use serde_json::{Value, json};

use super::world::{World, account_table, venue_names};
use crate::sim;
use crate::venues::adapter;

const PRODUCTION: &str = "environment = 'production'\n";

fn new_venue(world: &World, venue: &str) -> Box<dyn Exchange> {
    let options = sim::options([venue, "--still"]).unwrap();
    sim::model(venue).unwrap().exchange(&options, world.now.millis()).unwrap()
}

/// Kills the gateway, and readies the next start for this config and exchange. Returns the exchange that it leaves.
fn switch(world: &mut World, config: &str, exchange: Box<dyn Exchange>) -> Box<dyn Exchange> {
    world.crash();
    world.run(secs(1));
    world.configure(config);
    world.bots.clear();
    std::mem::replace(&mut world.venue, exchange)
}

/// Starts, and has the strategy `a` join without a replay.
fn start(world: &mut World) {
    world.start();
    world.await_state(AccountState::Ready, secs(70));
    join(world, "main");
}

fn join(world: &mut World, account: &str) {
    world.bots.clear();
    let bot = world.observer(1000);
    world.leave(bot);
    world.connect(bot, 1000);
    world.bots[bot].account = account.into();
    assert_eq!(world.ask(bot, json!({"op": "hello", "strategy": "a", "cancel_on_disconnect": false}))["ok"], true);
}

fn buy(world: &mut World, id: &str, qty: &str) {
    let price = world.price(0, 20);
    assert_eq!(world.place(0, id, json!({"price": price, "qty": qty}))["ok"], true);
    world.await_order(0, id, OrderState::Filled, secs(10));
}

fn open_ids(world: &mut World, account: &str) -> Vec<String> {
    let reply = world.ask(0, json!({"op": "orders"}));
    let is_open = |order: &&Value| order["state"] == "open" && order["account"] == account;
    let orders = reply["orders"].as_array().unwrap().iter().filter(is_open);
    orders.map(|order| order["client_order_id"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn production_replays_nothing_of_the_sandbox() {
    let mut world = World::ready("bybit --still", "");
    buy(&mut world, "rehearsal", "2");
    let in_sandbox = world.bots[0].last_seq;
    let exchange = new_venue(&world, "bybit");
    switch(&mut world, &(account_table("main", "bybit", "demo") + PRODUCTION), exchange);
    start(&mut world);
    let handed_out = world.bots[0].replies.values().find_map(|reply| reply["last_seq"].as_u64().filter(|seq| *seq > 0));
    (world.bots[0].name, world.bots[0].last_seq) = ("a".into(), handed_out.unwrap());
    world.crash();
    world.start();
    let reply = world.rejoin(0);
    assert_eq!((&reply["ok"], &reply["warning"]), (&json!(true), &Value::Null), "{reply}");
    world.await_state(AccountState::Ready, secs(70));
    buy(&mut world, "live", "3");
    world.leave(0);

    let again = world.observer(1000);
    world.leave(again);
    world.connect(again, 1000);
    let reply = world.ask(again, json!({"op": "hello", "strategy": "a", "since": in_sandbox}));
    assert_eq!(reply["error"]["code"], "replay_unavailable", "{reply}");
    assert_eq!(world.ask(again, json!({"op": "hello", "strategy": "a", "since": 0}))["ok"], true);
    world.run(secs(1));
    assert_eq!(Vec::from_iter(world.bots[again].orders.keys()), ["live"]);
    assert_eq!(world.bots[again].position(world.markets[0]), 3.into());
}

#[test]
fn production_starts_on_clean_books_and_each_side_finds_its_own_again() {
    for venue in venue_names() {
        let sandbox = account_table("main", venue, "demo");
        let production = sandbox.clone() + PRODUCTION;
        let mut world = World::ready(&format!("{venue} --still"), "");
        buy(&mut world, "first", "2");
        world.rest(0, 0, "rehearsal");

        let exchange = new_venue(&world, venue);
        let mut other = switch(&mut world, &production, exchange);
        start(&mut world);
        assert_eq!((world.position_of("a"), open_ids(&mut world, "main")), (Decimal::ZERO, vec![]), "{venue}");
        buy(&mut world, "first", "3");
        world.rest(0, 0, "live");

        for (config, position, open) in [(&sandbox, 2, "rehearsal"), (&production, 3, "live")] {
            other = switch(&mut world, config, other);
            start(&mut world);
            let price = world.price(0, 20);
            world.place(0, "first", json!({"price": price, "qty": position.to_string()}));
            world.run(secs(5));
            assert_eq!([world.position_of("a"), world.venue_position()], [position.into(); 2], "{venue}");
            assert_eq!(open_ids(&mut world, "main"), [open], "{venue}");
            assert_eq!(world.status().last_error, None, "{venue}");
        }
    }
}

#[test]
fn a_switch_that_is_killed_on_a_full_disk_or_only_tried_by_a_guest_loses_nothing() {
    let sandbox = account_table("main", "bybit", "demo");
    let mut world = World::ready("bybit --still", "");
    buy(&mut world, "first", "2");
    for guest in [false, true] {
        let exchange = new_venue(&world, "bybit");
        let other = switch(&mut world, &(sandbox.clone() + PRODUCTION), exchange);
        world.config.engine.guest = guest;
        if guest {
            world.start();
        } else {
            world.start_on_a_full_disk();
        }
        world.run(secs(5));
        assert_eq!(world.position_of("a"), Decimal::ZERO);
        switch(&mut world, &sandbox, other);
        world.set_disk_full(false);
        start(&mut world);
        assert_eq!(world.position_of("a"), 2.into());
    }
}

#[test]
fn a_ban_stays_with_its_exchange() {
    for venue in venue_names().filter(|venue| sim::facts(venue).limits.bans_the_address) {
        let sandbox = account_table("main", venue, "demo");
        let mut world = World::ready(&format!("{venue} --still"), "");
        world.ban();
        world.cut_sockets();
        world.await_state(AccountState::Banned, secs(10));
        let exchange = new_venue(&world, venue);
        switch(&mut world, &(sandbox.clone() + PRODUCTION), exchange);
        world.start();
        world.await_state(AccountState::Ready, secs(15));
        // Only the journal knows of the ban now.
        let exchange = new_venue(&world, venue);
        switch(&mut world, &sandbox, exchange);
        world.start();
        assert_eq!(world.status().state, AccountState::Banned, "{venue}");
    }
}

#[test]
fn a_renamed_account_keeps_its_positions_orders_and_halts() {
    let mut world = World::ready("bybit --still", "");
    buy(&mut world, "first", "2");
    // An order with such an option is stored as JSON.
    let stop_loss = world.price(0, -2000);
    assert_eq!(world.place(0, "rests", json!({"stop_loss": stop_loss}))["ok"], true);
    world.await_order(0, "rests", OrderState::Open, secs(5));
    let admin = world.admin();
    assert_eq!(world.ask(admin, json!({"op": "halt", "account": "main", "market": world.markets[1]}))["ok"], true);
    for name in ["desk", "desk", "main"] {
        world.crash();
        world.configure(&account_table(name, "bybit", "demo").replace(":1'", ":1/'"));
        world.start();
        join(&mut world, name);
        world.run(secs(10));
        let engine = &world.gateway().engine;
        assert_eq!(engine.status().positions[0].account, name);
        assert_eq!(Vec::from_iter(engine.asks().halts.into_iter().filter_map(|halt| halt.account)), [name]);
        assert_eq!((world.position_of("a"), open_ids(&mut world, name)), (2.into(), vec!["rests".into()]));
    }
}

#[test]
fn a_journal_of_format_5_opens_whole() {
    let mut world = World::ready("bybit --still", "on_ban = 'hold'");
    world.rest(0, 0, "rests");
    world.crash();
    let saved = world.store.take().unwrap().unwrap().read().unwrap();
    let key = saved.orders[0].key;
    let body = hex::encode(&saved.orders[0].body);
    let now = world.now.0;
    let until = (world.now + secs(20)).0;
    let store = Store::from_format(
        5,
        &format!(
            "INSERT INTO live VALUES ({key}, 'a', 'main', 'rests', x'{body}');
            INSERT INTO strategies VALUES ('a', 1000, 0, 0, {now});
            INSERT INTO positions VALUES ('a', 'main', 'linear:ETHUSDT', '2', 0);
            INSERT INTO holds VALUES ('host/bybit/http', {until}, 'ban');
            INSERT INTO spends VALUES ({now}, 'host/bybit/connects', 77);
            REPLACE INTO meta VALUES ('clean', 1), ('last_seq', 100), ('last_id', {key}), ('now', {now});"
        ),
    );
    assert_eq!(store.read().unwrap().positions[0].entry_price, None);
    world.store = Some(Ok(store));
    // The second start has the catalog that the first wrote.
    for _ in 0..2 {
        world.start();
        let status = world.status();
        assert_eq!((status.state, world.position_of("a")), (AccountState::Banned, 2.into()));
        assert!((77..90).contains(&status.budgets["connects"].used), "{:?}", status.budgets["connects"]);
        world.crash();
    }
    start(&mut world);
    assert_eq!(open_ids(&mut world, "main"), ["rests"]);
}

fn http_limits(world: &mut World) -> Vec<u32> {
    world.run(secs(5));
    world.gateway().engine.status().accounts.values().map(|account| account.budgets["http"].limit).collect()
}

#[test]
fn the_lowest_limit_of_an_address_holds_for_its_accounts_at_one_exchange() {
    let config = |alpha: &str, omega: &str| {
        account_table("alpha", "bybit", "demo") + alpha + &account_table("omega", "bybit", "demo-4") + omega
    };
    let low = "limits = { http = 200 }\n";
    let lower = "limits = { http = 120 }\n";
    let options = sim::options(["bybit", "--still"]).unwrap();
    let mut world = World::with_config(&options, &config(lower, ""));
    assert_eq!(http_limits(&mut world), [120, 120]);
    for (alpha, omega, limit) in [("", lower, 120), (lower, low, 120), (low, "", 200), ("", "", 590)] {
        world.reload(&config(alpha, omega));
        assert_eq!(http_limits(&mut world), [limit, limit], "{alpha} and {omega}");
    }
    assert_eq!(http_limits(&mut World::with_config(&options, &config(lower, PRODUCTION))), [120, 590]);
}

/// What the books of an account with these settings are filed under. Nothing is dialled.
pub fn identity_of(venue: &str, environment: Option<&str>, rest: Option<&str>) -> Name {
    let base = settings(adapter(venue).unwrap(), &[]);
    let environment = environment.map(Name::new);
    Settings { environment, rest: rest.map(str::to_owned), ..base }.identity()
}

/// One of a venue's own hosts stands for its environment, whichever the config names.
#[track_caller]
pub fn assert_host_serves(venue: &str, host: &str, environment: &str) {
    for configured in [None, Some("sandbox"), Some("production")] {
        let identity = identity_of(venue, configured, Some(&format!("https://{host}")));
        assert_eq!(identity, format!("{venue}:{environment}"), "{host}");
    }
}

#[test]
fn another_host_counts_with_its_port_and_its_environment() {
    for venue in venue_names() {
        for url in ["http://127.0.0.1:9000", "http://localhost:9000/", "https://[::1]:9000/trading-api"] {
            assert_eq!(identity_of(venue, None, Some(url)), format!("{venue}:sandbox@localhost:9000"));
        }
        let on_port_80 = identity_of(venue, Some("production"), Some("http://127.0.0.2:80"));
        assert_eq!(on_port_80, format!("{venue}:production@127.0.0.2"));
        assert_eq!(identity_of(venue, Some("production"), None), format!("{venue}:production"));
    }
}
