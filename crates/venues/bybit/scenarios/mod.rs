//! Bybit's limits, rules and routes.

mod attached;
mod batches;
mod margin_mode;
mod native;
mod options;
mod positions;
mod refusals;
mod trailing;

use ordergate_base::time::{ms, secs};
use ordergate_protocol::{AccountState, Decimal, Event, OrderState};
use serde_json::{Value, json};

use crate::scenarios::identity::assert_host_serves;
use crate::scenarios::world::{World, account_table};
use crate::sim;

fn on_markets(flags: &str, markets: &str, more: &str) -> World {
    let config =
        account_table("main", "bybit", "demo").replace(r#"["linear:ETHUSDT", "spot:SOLUSDT"]"#, markets) + more;
    let mut world = World::with_config(&sim::options(format!("bybit {flags}").split_whitespace()).unwrap(), &config);
    world.await_state(AccountState::Ready, secs(10));
    world.join("a");
    world.run(secs(1));
    world
}

/// Orders accepted a second, from four greedy strategies.
fn rate(world: &mut World, market: usize) -> f64 {
    world.net.faults.jitter_ms = 20;
    for index in 0..4 {
        let bot = world.join(&format!("s{index}"));
        world.make_greedy(bot, market, 60, false);
    }
    world.run(secs(5));
    // Outside use that starts with us shows only in the answers to our first bursts.
    let before = world.stat("accepted");
    let unforeseen = if world.stat("outside") > 0 { world.stat("violations") } else { 0 };
    world.run(secs(60));
    assert_eq!(world.stat("violations"), unforeseen, "{}", world.backend().stats());
    let rate = (world.stat("accepted") - before) as f64 / 60.0;
    println!("{rate:.1} orders a second");
    rate
}

fn refusal(world: &mut World, changes: Value) -> String {
    world.place(0, "refused", changes)["error"]["message"].as_str().unwrap_or("accepted").to_owned()
}

#[test]
fn batches_double_what_an_account_gets() {
    assert!(rate(&mut World::ready("bybit --still", ""), 0) >= 18.0);
    assert!(rate(&mut World::ready("bybit --still", ""), 1) >= 36.0);
    assert!(rate(&mut World::ready("bybit --still --tier vip2", "tier = 'vip2'"), 0) >= 72.0);
}

#[test]
fn the_true_limit_and_outside_use_are_learned_from_the_replies() {
    assert!(rate(&mut World::ready("bybit --still --tier vip2", ""), 0) >= 72.0);
    let mut world = World::ready("bybit --still --limit 100 --outside 30", "");
    assert!(rate(&mut world, 0) >= 140.0 && world.stat("outside") > 1700);
}

#[test]
fn without_the_headers_the_table_holds() {
    let mut world = World::ready("bybit --still", "");
    world.net.tamper = Some(Box::new(|text| vec![text.replace("X-Bapi-Limit", "X-Other")]));
    assert!(rate(&mut world, 0) >= 18.0);
}

#[test]
fn many_accounts_share_the_hosts_budgets() {
    // The demo environment has no trade socket, so every order counts against the HTTP limit.
    let tables =
        (1..12).map(|n| account_table(&format!("sub{n}"), "bybit", &format!("demo-{n}")) + "environment = 'demo'\n");
    let mut world = World::ready("bybit --still", &format!("environment = 'demo'\n{}", tables.collect::<String>()));
    world.run(secs(5));
    for n in 1..12 {
        let bot = world.join(&format!("s{n}"));
        world.bots[bot].account = format!("sub{n}");
        world.make_greedy(bot, 1, 30, false);
    }
    world.run(secs(60));
    world.assert_clean();
    let shares = world.bots[1..].iter().map(|bot| bot.accepted);
    assert!(
        shares.clone().min().unwrap() * 11 >= shares.max().unwrap() * 10 && world.stat("http") > 6500,
        "{}",
        world.backend().stats()
    );
}

#[test]
fn a_403_closes_http_across_a_restart_while_cancels_go_by_the_socket() {
    let mut world = World::ready("bybit --still", "on_ban = 'hold'");
    (0..2).for_each(|index| world.rest(0, 0, &format!("o{index}")));
    world.ban();
    world.await_state(AccountState::Banned, secs(61));
    world.run(secs(1));
    let calls = world.stat("http");
    world.cancel(0, "o0");
    world.await_order(0, "o0", OrderState::Cancelled, ms(50));
    world.crash();
    world.start();
    world.rejoin(0);
    world.cancel(0, "o1");
    world.await_order(0, "o1", OrderState::Cancelled, secs(3));
    world.run(secs(590));
    assert_eq!(world.stat("http"), calls);
    world.await_state(AccountState::Ready, secs(30));
    world.assert_clean();
}

#[test]
fn rest_takes_over_while_the_trade_socket_is_down() {
    let mut world = World::ready("bybit --still", "");
    world.net.faults.no_sockets = true;
    let now = world.now;
    let trade = world.net.sockets()[1];
    world.net.cut(now, now.millis(), &mut *world.venue, trade);
    world.run(ms(10));
    world.rest(0, 0, "o");
    world.cancel(0, "o");
    world.await_order(0, "o", OrderState::Cancelled, secs(1));
    assert_eq!(world.stat("rest_orders"), 2);
}

#[test]
fn requests_are_stamped_by_the_venues_clock() {
    for skew_ms in [-30_000, 30_000] {
        let mut world = World::new("bybit --still", "");
        world.skew_ms = skew_ms;
        world.await_state(AccountState::Ready, secs(10));
        world.join("a");
        world.rest(0, 0, "o");
        world.skew_ms -= skew_ms / 3;
        world.cancel(0, "o");
        world.await_order(0, "o", OrderState::Cancelled, ms(100));
    }
}

#[test]
fn cancel_all_sweeps_only_a_market_that_is_all_ours_on_an_exclusive_account() {
    for (exclusive, shared) in [(true, false), (true, true), (false, false)] {
        let mut world = World::ready("bybit --still", &format!("exclusive = {exclusive}"));
        let sweeps = exclusive && !shared;
        (0..200).for_each(|index| world.rest(0, 0, &format!("o{index}")));
        let other = world.join("b");
        world.rest(other, usize::from(!shared), "theirs");
        world.ask(0, json!({"op": "cancel_all", "account": "main"}));
        world.until(secs(if sweeps { 1 } else { 11 }), |world| world.bots[0].live.is_empty());
        assert_eq!((world.stat("open"), world.stat("rest_cancels") > 0), (1, sweeps));
        world.rest(0, 0, "again");
        world.assert_clean();
    }
}

#[test]
fn every_category_and_order_option_reaches_the_venue() {
    let mut world = on_markets(
        "--still",
        r#"["linear:ETHUSDT", "inverse:BTCUSD", "option:ETH-25DEC37-3000-C", "spot:ETHUSDT"]"#,
        "",
    );
    for (id, changes, state) in [
        ("inverse", json!({"market": "inverse:BTCUSD", "price": "59000"}), OrderState::Open),
        ("option", json!({"market": "option:ETH-25DEC37-3000-C", "price": "90"}), OrderState::Open),
        ("spot", json!({"market": "spot:ETHUSDT", "type": "market", "price": null, "qty": "2"}), OrderState::Filled),
        ("fok", json!({"price": "2500.05", "qty": "200", "time_in_force": "fok"}), OrderState::Cancelled),
        ("rpi", json!({"time_in_force": "rpi"}), OrderState::Open),
        ("long", json!({"price": "2501", "position_index": 0}), OrderState::Filled),
        ("reduce", json!({"side": "sell", "price": "2600", "reduce_only": true}), OrderState::Open),
        ("stop", json!({"price": "2520", "trigger_price": "2500.3", "trigger_direction": "rise"}), OrderState::Open),
        ("spot-stop", json!({"market": "spot:ETHUSDT", "trigger_price": "2400"}), OrderState::Open),
    ] {
        assert_eq!(world.place(0, id, changes)["ok"], true, "{id}");
        world.await_order(0, id, state, secs(1));
    }
    assert_eq!(world.bots[0].fills["spot"], Decimal::TWO);
    assert!(world.backend().floor.open().any(|order| order.extra["timeInForce"] == "RPI"));
    world.backend().floor.markets[1].mid += Decimal::ONE;
    world.await_order(0, "stop", OrderState::Filled, secs(1));
    world.ask(0, json!({"op": "cancel_all", "account": "main"}));
    world.until(secs(1), |world| world.bots[0].live.is_empty() && world.stat("open") == 0);
    assert_eq!(world.stat("rule_refusals"), 0);
}

#[test]
fn conditional_orders_have_a_cap_of_their_own() {
    let mut world = World::ready("bybit --still", "");
    (0..12).for_each(|index| {
        drop(world.place(
            0,
            &format!("c{index}"),
            json!({"trigger_price": "2400", "trigger_direction": "fall", "ttl_ms": 9000}),
        ))
    });
    world.rest(0, 0, "plain");
    world.run(secs(3));
    assert_eq!(world.stat("accepted"), 11);
    world.assert_clean();
}

#[test]
fn orders_that_must_fail_are_refused_with_their_bound() {
    let mut world = on_markets(
        "--still",
        r#"["linear:ETHUSDT", "spot:SOLUSDT", "spot:ADVUSDT"]"#,
        "options = { adventure_cap = 300000 }",
    );
    let spot = |symbol: &str, price: &str, qty: &str| json!({"market": format!("spot:{symbol}USDT"), "price": price, "qty": qty});
    let with = |mut order: Value, key: &str, value: Value| {
        order[key] = value;
        order
    };
    assert_eq!(world.place(0, "most", spot("ADV", "99", "3000"))["ok"], true);
    world.await_order(0, "most", OrderState::Open, secs(1));
    for (order, bound) in [
        (spot("SOL", "151.51", "1"), "highest buy of the price band, 151.5"),
        (with(spot("SOL", "148.49", "1"), "side", json!("sell")), "lowest sell of the price band, 148.5"),
        (spot("SOL", "140", "0.01"), "minimum 5"),
        (spot("SOL", "140", "5001"), "maximum 5000"),
        (with(spot("SOL", "140", "25001"), "post_only", json!(true)), "maximum 25000"),
        (with(spot("SOL", "150", "1001"), "type", json!("market")), "maximum 1000"),
        (spot("ADV", "99", "31"), "the 3000 that is left"),
        (with(spot("SOL", "140", "1"), "reduce_only", json!(true)), "`reduce_only`"),
    ] {
        let message = refusal(&mut world, order);
        assert!(message.contains(bound), "{bound}: {message}");
    }
    assert_eq!((world.stat("accepted"), world.stat("rule_refusals")), (1, 0));
}

#[test]
fn the_band_comes_from_the_formula_without_its_stream_and_is_left_to_the_venue_when_stale() {
    let mut world = World::ready("bybit --still", "");
    let buy = |price: &str| json!({"market": "spot:SOLUSDT", "price": price});
    world.net.tamper = Some(Box::new(|text| if text.contains("\"priceLimit.") { vec![] } else { vec![text.into()] }));
    world.run(secs(10));
    assert!(refusal(&mut world, buy("153.01")).ends_with("153"));
    world.run(secs(125));
    assert!(refusal(&mut world, buy("151.51")).ends_with("151.5"));
    world.net.tamper =
        Some(Box::new(
            |text| if text.contains("SOLUSDT\"") && text.contains("\"ts\"") { vec![] } else { vec![text.into()] },
        ));
    world.run(secs(4));
    let reads = world.stat("http");
    world.place(0, "o", buy("160"));
    world.await_order(0, "o", OrderState::Rejected, secs(1));
    world.run(secs(1));
    assert_eq!(world.stat("http"), reads + 1, "that market's rules are read again");
}

#[test]
fn a_price_is_corrected_only_if_the_account_asks() {
    let mut world = World::ready("bybit --still", "options = { correct_prices = true }");
    world.run(secs(1));
    world.place(0, "spot", json!({"market": "spot:SOLUSDT", "price": "160"}));
    // The venue itself moves a futures price, and the strategy is told the true one.
    world.place(0, "linear", json!({"price": "2600"}));
    world.run(secs(1));
    let prices = ["spot", "linear"].map(|id| world.bots[0].orders[id].price.unwrap().to_string());
    assert_eq!((prices, world.stat("rule_refusals")), (["151.5".into(), "2525".into()], 0));
}

#[test]
fn a_gap_in_the_book_brings_a_new_snapshot() {
    let mut world = World::ready("bybit", "");
    world.ask(0, json!({"op": "subscribe", "account": "main", "market": "linear:ETHUSDT", "channel": "book"}));
    world.run(secs(30));
    let mut dropped = false;
    let seen = world.bots[0].events.len();
    world.net.tamper = Some(Box::new(move |text| {
        if text.contains("\"delta\"") && !std::mem::replace(&mut dropped, true) { vec![] } else { vec![text.into()] }
    }));
    world.run(secs(3));
    let books = world.bots[0].events[seen..]
        .iter()
        .filter_map(|event| if let Event::Book(book) = event { Some((book.snapshot, book.stale)) } else { None });
    assert!(books.take(3).eq([(true, true), (true, false), (false, false)]));
}

#[test]
fn tickers_positions_and_the_wallet_are_channels() {
    let mut world = World::ready("bybit", "");
    for channel in ["ticker", "positions", "wallet"] {
        world.ask(0, json!({"op": "subscribe", "account": "main", "market": "linear:ETHUSDT", "channel": channel}));
    }
    world.place(0, "a", json!({"type": "market", "price": null}));
    world.place(0, "b", json!({"type": "market", "price": null, "market": "spot:SOLUSDT"}));
    world.run(secs(2));
    let last = |channel| {
        world.bots[0]
            .events
            .iter()
            .rev()
            .find_map(|event| {
                if let Event::Data(data) = event { (data.channel == channel).then_some(&data.data) } else { None }
            })
            .unwrap()
    };
    assert!(
        last("ticker")["markPrice"].is_string()
            && last("positions")["size"] == "1"
            && last("wallet")["accountType"] == "UNIFIED"
    );
}

#[test]
fn disconnect_cancel_all_covers_a_dead_gateway() {
    let mut world = World::ready("bybit --still", "options = { dcp_seconds = 5 }");
    (0..2).for_each(|market| world.rest(0, market, &format!("m{market}")));
    world.run(secs(30));
    assert_eq!(world.stat("open"), 2);
    world.crash();
    world.run(secs(6));
    assert_eq!(world.stat("open"), 0);
}

#[test]
fn budgets_follow_the_rates_that_are_set() {
    let mut world = World::ready("bybit --still --tier pro1", "tier = 'pro1'\nallow_writes = ['/v5/apilimit/set']");
    for rate in [150, 30] {
        let body = json!({"list": [{"uids": "71", "bizType": "DERIVATIVES", "rate": rate}]});
        world.ask(
            0,
            json!({"op": "request", "account": "main", "method": "POST", "path": "/v5/apilimit/set", "body": body}),
        );
        world.until(secs(5), |world| world.status().budgets["futures_cancel"].limit == rate);
    }
    assert!(self::rate(&mut world, 0) >= 54.0);
}

#[test]
fn each_endpoint_is_paced_at_its_own_rate() {
    let mut world = World::ready("bybit --still", "");
    let asks: Vec<_> = ["/v5/account/fee-rate", "/v5/account/transaction-log"]
        .repeat(30)
        .into_iter()
        .map(|path| world.tell(0, json!({"op": "request", "account": "main", "path": path})))
        .collect();
    world.run(ms(1500));
    assert_eq!(asks.iter().filter(|id| world.bots[0].replies.contains_key(id)).count(), 10 + 30);
    for path in [
        "/v5/order/create",
        "/v5/order/cancel-all",
        "/v5/spread/order/create",
        "/spot/v3/private/order",
        "/v5/user/create-sub-api",
        "/v5/asset/withdraw/create",
    ] {
        assert_eq!(
            world.ask(0, json!({"op": "request", "account": "main", "method": "POST", "path": path}))["error"]["code"],
            "forbidden"
        );
    }
    world.assert_clean();
}

#[test]
fn overload_codes_back_off() {
    for code in [10006, 10429, 170222] {
        let mut world = World::ready("bybit --still", "");
        world.net.tamper = Some(Box::new(move |text| {
            vec![if text.contains("order.create") {
                text.replace(r#""retCode":0"#, &format!(r#""retCode":{code}"#))
            } else {
                text.into()
            }]
        }));
        world.place(0, "o", json!({"time_in_force": "ioc"}));
        world.until(ms(50), |world| world.status().budgets["futures_create"].closed_ms.is_some());
    }
}

#[test]
fn an_rsa_key_signs() {
    use rsa::pkcs8::{EncodePrivateKey, EncodePublicKey, LineEnding};
    let key = rsa::RsaPrivateKey::new(&mut rsa::rand_core::OsRng, 2048).unwrap();
    let mut options = sim::options(["bybit", "--still"]).unwrap();
    options.secret = key.to_public_key().to_public_key_pem(LineEnding::LF).unwrap();
    let secret = format!("api_secret = '''{}'''", *key.to_pkcs8_pem(LineEnding::CRLF).unwrap());
    let mut world =
        World::with_config(&options, &account_table("main", "bybit", "demo").replace("api_secret = 'demo'", &secret));
    world.await_state(AccountState::Ready, secs(10));
    world.join("a");
    world.rest(0, 0, "o");
    world.assert_clean();
}

#[test]
fn subscriptions_and_calls_beyond_their_limits_are_refused() {
    let markets: Vec<_> = (0..350).map(|index| format!("linear:M{index}USDT")).collect();
    let config = account_table("main", "bybit", "demo")
        .replace(r#"["linear:ETHUSDT", "spot:SOLUSDT"]"#, &format!("{markets:?}"));
    let mut world = World::with_config(&sim::options(["bybit"]).unwrap(), &config);
    world.join("a");
    let feeds = markets.iter().flat_map(|market| {
        ["book", "trades", "ticker"].map(|channel| json!({"op": "subscribe", "market": market, "channel": channel}))
    });
    let calls = std::iter::repeat_n(json!({"op": "request", "path": "/v5/account/fee-rate"}), 300);
    for (mut request, id) in feeds.chain(calls).zip(1_000_000..) {
        (request["id"], request["account"]) = (id.into(), "main".into());
        world.bots[0].outbox.push(request);
    }
    world.step();
    let refused = |code| world.bots[0].replies.values().filter(|reply| reply["error"]["code"] == code).count();
    assert_eq!([refused("too_many_subscriptions"), refused("queue_full")], [1050 - 1024, 300 - 256]);
}

#[test]
fn its_own_hosts_are_their_environment() {
    assert_host_serves("bybit", "api.bybit.com", "production");
    assert_host_serves("bybit", "API.Bytick.com.:443/", "production");
    assert_host_serves("bybit", "api-testnet.bybit.com", "sandbox");
    assert_host_serves("bybit", "api-demo.bybit.com", "demo");
}
