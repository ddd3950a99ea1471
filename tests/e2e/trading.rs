use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::json;

use crate::rig::*;

#[test]
fn strategies_trade_against_the_simulator_command() {
    let mut sim =
        Process(ordergate(&["sim", "rails", "--listen", "127.0.0.1:0"]).stdout(Stdio::piped()).spawn().unwrap());
    let mut banner = String::new();
    BufReader::new(sim.0.stdout.as_mut().unwrap()).read_line(&mut banner).unwrap();
    let address = banner.split_whitespace().last().unwrap().parse().unwrap();
    let gateway = Gateway::run(&account("main", "rails", address));
    let mut maker = gateway.strategy("maker");
    let mut taker = gateway.strategy("taker");

    maker.rest("main", "rails", "q");
    maker.call(json!({"op": "amend", "account": "main", "client_order_id": "q", "price": 2401}));
    maker.find(|event| event["price"] == "2401" && event["state"] == "open");
    taker.call(json!({"op": "subscribe", "account": "main", "market": "ETH-USDT", "channel": "book"}));
    assert!(taker.find(|event| event["snapshot"] == true)["bids"].as_array().unwrap().contains(&json!(["2401", "1"])));
    taker.call(json!({"op": "place", "account": "main", "market": "ETH-USDT", "client_order_id": "q", "side": "BUY", "type": "market", "price": 2500, "qty": 2}));
    assert_eq!(taker.find(|event| event["event"] == "fill")["qty"], "2");
    let positions = taker.call(json!({"op": "request", "account": "main", "method": "GET", "path": "/api/v1/positions", "query": {"market": "ETH-USDT"}}));
    assert_eq!(positions["body"]["positions"][0]["quantity"], "2");

    drop(maker);
    wait_until(|| http(address, "GET /sim/stats").contains(r#""open":0"#));
    let stats = http(address, "GET /sim/stats");
    assert!(stats.contains(r#""accepted":2"#) && stats.contains(r#""violations":0"#), "{stats}");
}

#[test]
fn greedy_strategies_cross_no_limit() {
    for model in ["page", "sdk"] {
        let (sim, gateway) = Gateway::on(
            "rails",
            &["--still", "--window", "1s", "--model", model],
            "limits = { account = { limit = 250, window = '1s' } }",
        );
        let peers: Vec<_> = (0..4).map(|index| gateway.strategy(&format!("s{index}"))).collect();
        std::thread::scope(|scope| {
            for mut peer in peers {
                scope.spawn(move || {
                    for id in (0..80).map(|index| index.to_string()) {
                        peer.rest("main", "rails", &id);
                        peer.call(json!({"op": "cancel", "account": "main", "client_order_id": id}));
                    }
                });
            }
        });
        assert_eq!([&sim.stats()["accepted"], &sim.stats()["violations"]], [320, 0], "{}", sim.stats());
    }
}

#[test]
fn a_soft_ban_is_met_by_rest_and_trading_resumes() {
    let (sim, gateway) = Gateway::on("rails", &["--still", "--ban", "2s"], "");
    let mut peer = gateway.strategy("a");
    peer.rest("main", "rails", "q");
    sim.ban();
    assert_eq!(peer.order_event("q", "cancelled")["reason"], "banned");
    assert_eq!(sim.stats()["open"], 0);
    gateway.strategy("b").rest("main", "rails", "again");
    assert_eq!([&sim.stats()["probes"], &sim.stats()["violations"]], [1, 0]);
}

#[test]
fn clients_are_served_while_the_venue_is_down() {
    // It accepts no connection, and keeps the port from being anybody else's.
    let unheard = tokio::net::TcpSocket::new_v4().unwrap();
    unheard.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let gateway = Gateway::run(&(account("main", "rails", unheard.local_addr().unwrap()) + "failover_after = '100ms'"));
    let mut peer = gateway.connect();
    peer.call(json!({"op": "hello", "strategy": "a"}));
    peer.find(|event| event["state"] == "down");
    assert_eq!(peer.call(order("main", "rails", "q"))["error"]["code"], "venue_down");
}

#[test]
fn a_client_that_has_finished_writing_still_gets_its_replies() {
    let (_sim, gateway) = Gateway::on("rails", &[], "");
    let mut peer = gateway.strategy("a");
    peer.write(r#"{"id":"last","op":"request","account":"main","path":"/api/v1/balances"}"#);
    peer.stream.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(peer.find(|reply| reply["id"] == "last")["status"], 200);
    assert_eq!(peer.read(), None);
}

#[test]
fn one_daemon_serves_every_venue_and_trouble_on_one_leaves_the_others() {
    let mut sims = std::collections::BTreeMap::new();
    let mut config = String::new();
    for venue in venue_names() {
        let sim = ordergate::sim::Simulator::start(venue, &["--still"]).unwrap();
        config += &account(venue, venue, sim.address());
        sims.insert(venue, sim);
    }
    let gateway = Gateway::run(&config);
    let mut peer = gateway.strategy("a");
    for venue in venue_names() {
        peer.rest(venue, venue, &format!("{venue}-1"));
    }
    sims["rails"].ban();
    peer.order_event("rails-1", "cancelled");
    let lost = venue_names().last().unwrap();
    peer.rest(lost, lost, &format!("{lost}-2"));
    sims.remove(lost);
    peer.find(|event| event["account"] == lost && event["state"] == "down");
    peer.rest("bybit", "bybit", "bybit-2");
    let stats = sims["bybit"].stats();
    assert_eq!([&stats["open"], &stats["violations"]], [2, 0]);
    assert_eq!(gateway.status()["accounts"]["bybit"]["state"], "ready");
}
