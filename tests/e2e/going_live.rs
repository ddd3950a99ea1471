//! What an operator does on a real host: upgrades, new keys, captures, a proxy, and a config in the working folder.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Stdio;
use std::sync::mpsc;

use nix::sys::signal::Signal;
use ordergate::sim::Simulator;
use serde_json::{Value, json};

use crate::rig::{Gateway, Process, account, http, ordergate, text, wait_until};

#[test]
fn sigusr2_stops_the_gateway_and_its_orders_rest_for_the_next_start() {
    let (sim, mut gateway) = Gateway::on("rails", &["--still"], "");
    let mut before = gateway.strategy("maker");
    before.rest("main", "rails", "kept");
    let mut process = gateway.process.take().unwrap();
    process.signal(Signal::SIGUSR2);
    assert!(process.exit().success() && sim.stats()["open"] == 1);
    gateway.start();
    let mut after = gateway.strategy("maker");
    assert_eq!(after.call(json!({"op": "orders"}))["orders"][0]["state"], "open");
    assert!(gateway.stop().success() && sim.stats()["open"] == 0);
}

#[test]
fn a_reload_takes_a_new_key_and_fails_on_one_that_the_venue_refuses() {
    let (sim, gateway) = Gateway::on("bybit", &["--still"], "");
    let mut strategy = gateway.strategy("maker");
    strategy.rest("main", "bybit", "kept");
    http(sim.address(), "POST /sim/key?key=second-key&secret=second-secret&keep-old");
    let reload_with = |secret: &str| {
        let config = account("main", "bybit", sim.address()).replace("api_key = 'demo'", "api_key = 'second-key'");
        gateway.configure(&config.replace("'demo'", &format!("'{secret}'")));
        gateway.command(&["reload"]).output().unwrap()
    };
    let refused = reload_with("mistyped-secret");
    assert!(!refused.status.success() && text(&refused).contains("check `api_secret`"), "{}", text(&refused));
    assert!(reload_with("second-secret").status.success());
    wait_until(|| {
        let links = gateway.status()["accounts"]["main"]["connections"].clone();
        ["private", "trade"].iter().all(|name| links[name]["dials"] == 2 && links[name]["state"] == "up")
    });
    http(sim.address(), "POST /sim/key?revoke=demo");
    strategy.rest("main", "bybit", "new");
    assert!(sim.stats()["open"] == 2 && !gateway.log().contains("second-"), "{}", gateway.log());
}

#[test]
fn capture_prints_an_orders_frames() {
    let (_sim, gateway) = Gateway::on("rails", &["--still"], "");
    let mut strategy = gateway.strategy("maker");
    let mut capture = Process(gateway.command(&["capture"]).stdout(Stdio::piped()).spawn().unwrap());
    let lines = BufReader::new(capture.0.stdout.take().unwrap()).lines();
    let mut lines = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    assert_eq!(lines.next().unwrap()["kind"], "start");
    strategy.rest("main", "rails", "seen");
    let mut of_order = lines.filter(|line| line["text"].as_str().is_some_and(|text| text.contains("createOrder")));
    assert_eq!([0, 1].map(|_| of_order.next().unwrap()["kind"].clone()), ["sent", "received"]);
    capture.signal(Signal::SIGINT);
    assert!(capture.exit().success());
}

/// An HTTP proxy that connects everybody to `target`, and tells where each came from and what it asked for.
fn proxy(target: SocketAddr) -> (SocketAddr, mpsc::Receiver<(SocketAddr, String)>) {
    let (listener, (tell, told)) = (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        for mut client in listener.incoming().flatten().take(50) {
            let head: Vec<_> =
                BufReader::new(&client).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
            let _ = tell.send((client.peer_addr().unwrap(), head.first().cloned().unwrap_or_default()));
            let _ = client.write_all(b"HTTP/1.1 200 OK\r\n\r\n");
            let Ok(server) = TcpStream::connect(target) else { return };
            for (mut from, mut to) in [(client.try_clone().unwrap(), server.try_clone().unwrap()), (server, client)] {
                std::thread::spawn(move || std::io::copy(&mut from, &mut to));
            }
        }
    });
    (address, told)
}

#[test]
fn an_account_reaches_its_venue_by_a_proxy_from_its_source_address() {
    let sim = Simulator::start("bybit", &["--still"]).unwrap();
    let (proxy, told) = proxy(sim.address());
    // Nothing listens there, so only the proxy leads to the venue.
    let venue = "127.0.0.1:1".parse().unwrap();
    let network = format!("network = {{ proxy = 'http://{proxy}', source_address = '127.0.0.7' }}");
    let gateway = Gateway::run(&(account("main", "bybit", venue) + &network));
    gateway.strategy("maker").rest("main", "bybit", "by-proxy");
    let seen: Vec<_> = told.try_iter().collect();
    assert!(seen.len() >= 3, "{seen:?}");
    assert!(
        seen.iter()
            .all(|(from, line)| from.ip().to_string() == "127.0.0.7" && line.starts_with("CONNECT 127.0.0.1:1 "))
    );
}

#[test]
fn commands_find_the_config_in_the_working_folder_and_its_socket() {
    let (_sim, gateway) = Gateway::on("rails", &["--still"], "");
    std::fs::copy(gateway.path("og.toml"), gateway.path("ordergate.toml")).unwrap();
    let output = ordergate(&["status"]).current_dir(gateway.folder.path()).output().unwrap();
    assert!(output.status.success() && text(&output).contains("main"), "{}", text(&output));
}

#[test]
fn an_unknown_name_is_answered_with_the_known_ones() {
    let (_sim, gateway) =
        Gateway::on("rails", &["--still"], "[access]\nunlisted_strategies = false\n[strategies.maker]");
    let mut strategy = gateway.strategy("maker");
    let stranger = gateway.connect().call(json!({"op": "hello", "strategy": "taker"}));
    assert!(stranger["error"]["message"].as_str().unwrap().ends_with("may be: maker"), "{stranger}");
    let subscribe =
        |account, market, channel| json!({"op": "subscribe", "account": account, "market": market, "channel": channel});
    for (request, known) in [
        (json!({"op": "plac"}), "hello, place, amend"),
        (subscribe("Main", "ETH-USDT", "book"), "has main"),
        (subscribe("main", "ETH/USDT", "book"), "has ETH-USDT"),
        (subscribe("main", "ETH-USDT", "ticker"), "has book, bbo, trades"),
    ] {
        let reply = strategy.call(request);
        assert!(reply["error"]["message"].as_str().unwrap().contains(known), "{reply}");
    }
}
