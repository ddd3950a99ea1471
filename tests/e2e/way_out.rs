//! A strategy that holds a position gets out through the real binary: by itself, by `flatten`, and after a restore.

use std::fs;

use nix::sys::signal::Signal;
use ordergate::sim::Simulator;
use serde_json::{Value, json};

use crate::rig::*;

fn place(peer: &mut Peer, venue: &str, id: &str, changes: Value) -> Value {
    let mut place = order("main", venue, id);
    place.as_object_mut().unwrap().extend(changes.as_object().cloned().unwrap());
    peer.call(place)
}

fn buy(peer: &mut Peer, venue: &str, qty: &str) {
    place(peer, venue, "in", json!({"price": "2510", "qty": qty}));
    peer.order_event("in", "filled");
}

fn held(gateway: &Gateway) -> Vec<(String, String)> {
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let rows = gateway.status()["positions"].as_array().cloned().unwrap_or_default();
    rows.iter().map(|row| (text(&row["strategy"]), text(&row["qty"]))).collect()
}

/// `holder` is long 2, with a quote and, where the venue has them, a stop. `neighbour` is long 1, with a quote.
struct Desk {
    sim: Simulator,
    gateway: Gateway,
    holder: Peer,
    neighbour: Peer,
    stops: u64,
}

impl Desk {
    fn open(venue: &str, more: &str) -> Desk {
        let sim = Simulator::start(venue, &["--still"]).unwrap();
        let gateway = Gateway::run(&format!("{more}\n{}", account("main", venue, sim.address())));
        let mut holder = gateway.strategy("holder");
        let mut neighbour = gateway.strategy("neighbour");
        for (peer, qty) in [(&mut holder, "2"), (&mut neighbour, "1")] {
            buy(peer, venue, qty);
            peer.rest("main", venue, "quote");
        }
        if has_stops(venue) {
            let stop =
                json!({"side": "sell", "qty": "2", "trigger_price": "2400", "price": "2390", "protective": true});
            assert_eq!(place(&mut holder, venue, "stop", stop)["ok"], true);
            holder.order_event("stop", "open");
        }
        Desk { sim, gateway, holder, neighbour, stops: u64::from(has_stops(venue)) }
    }

    fn run(&self, args: &[&str]) -> (bool, String) {
        let output = self.gateway.command(args).output().unwrap();
        (output.status.success(), text(&output))
    }

    #[track_caller]
    fn must(&self, args: &[&str]) -> String {
        let (is_ok, said) = self.run(args);
        assert!(is_ok, "{args:?}: {said}");
        said
    }

    #[track_caller]
    fn assert_only_the_neighbour_is_left(&self) {
        wait_until(|| held(&self.gateway) == [("neighbour".into(), "1".into())]);
        assert_eq!(self.sim.stats()["violations"], 0);
    }
}

#[test]
fn a_market_maker_with_inventory_gets_out_when_it_asks() {
    for venue in venue_names() {
        let mut desk = Desk::open(venue, "");
        for level in 0..4 {
            let id = format!("ask{level}");
            let ask = json!({"side": "sell", "qty": "0.5", "price": 2600 + level});
            place(&mut desk.holder, venue, &id, ask);
            desk.holder.order_event(&id, "open");
        }
        // It moves its quotes until the budget holds one back for longer than its ttl.
        let mut price = 2600;
        wait_until(|| {
            price += 1;
            let amend = |id, price| json!({"op": "amend", "account": "main", "client_order_id": id, "price": price});
            for level in 0..4 {
                desk.holder.call(amend(format!("ask{level}"), price + level));
            }
            desk.holder.call(amend("quote".into(), 2400 - price % 100));
            desk.gateway.status()["accounts"]["main"]["budgets"].as_object().unwrap().values().any(|budget| {
                budget["used"].as_u64() >= Some(budget["limit"].as_u64().unwrap().min(30) * 3 / 4) && price > 2700
            })
        });
        let close = json!({"side": "sell", "qty": "2", "price": "2490", "time_in_force": "ioc"});
        assert_eq!(place(&mut desk.holder, venue, "out", close)["ok"], true);
        desk.holder.order_event("out", "filled");
        desk.assert_only_the_neighbour_is_left();
        // The stop has gone with the position, and the quotes stay.
        wait_until(|| desk.sim.stats()["open"] == 6);
    }
}

#[test]
fn halt_takes_no_take_profit_for_a_stop() {
    let mut desk = Desk::open("bybit", "");
    for (peer, qty) in [(&mut desk.holder, "2"), (&mut desk.neighbour, "1")] {
        let profit = json!({"side": "sell", "qty": qty, "trigger_price": "2600", "trigger_direction": "rise", "protective": true});
        assert_eq!(place(peer, "bybit", "profit", profit)["ok"], true);
        peer.order_event("profit", "open");
    }
    let said = desk.must(&["halt"]);
    let line_of = |strategy| said.lines().find(|line| line.contains(strategy)).unwrap_or_default();
    assert!(line_of("holder").ends_with("with stops for 2") && line_of("neighbour").ends_with("NO STOP"), "{said}");
    assert_eq!(desk.sim.stats()["open"], 3);
}

#[test]
fn halt_names_what_stays_and_flatten_closes_it_beside_the_connected_strategy() {
    for venue in venue_names() {
        let mut desk = Desk::open(venue, "");
        let said = desk.must(&["halt", "--strategy", "holder"]);
        let guard = if desk.stops == 0 { "with NO STOP" } else { "with stops for 2" };
        assert!(said.contains("holder's long position of 2") && said.contains(guard), "{said}");
        assert_eq!(desk.sim.stats()["open"], 1 + desk.stops);

        let said = desk.must(&["flatten", "--strategy", "holder"]);
        assert!(said.contains("closed 2 of holder"), "{said}");
        let fill = desk.holder.find(|message| message["event"] == "fill" && message["side"] == "sell");
        assert!(fill["client_order_id"].as_str().unwrap().starts_with("flatten-"), "{fill}");
        desk.assert_only_the_neighbour_is_left();
        assert_eq!(desk.sim.stats()["open"], 1);
        assert_eq!(place(&mut desk.holder, venue, "again", json!({}))["error"]["code"], "halted");

        desk.must(&["flatten"]);
        assert_eq!((held(&desk.gateway), &desk.sim.stats()["open"]), (vec![], &json!(0)));
    }
}

#[test]
fn flatten_fails_and_keeps_the_stop_when_the_price_is_beyond_its_bound() {
    let desk = Desk::open("bybit", "");
    let (is_ok, said) = desk.run(&["flatten", "--market", market("bybit"), "--price", "2600", "--timeout", "2s"]);
    assert!(!is_ok && said.contains("POSITIONS MAY STILL BE OPEN") && said.contains("--max-slippage"), "{said}");
    assert_eq!((held(&desk.gateway).len(), &desk.sim.stats()["open"]), (2, &json!(1)));
}

#[test]
fn flatten_works_without_the_daemon_and_the_daemon_knows_of_it_afterwards() {
    for venue in venue_names() {
        let mut desk = Desk::open(venue, "");
        let (is_ok, said) = desk.run(&["flatten", "--direct"]);
        assert!(!is_ok && said.contains("the gateway is running"), "{said}");
        desk.gateway.process = None;
        let (is_ok, said) = desk.run(&["flatten"]);
        assert!(!is_ok && said.contains("--direct"), "{said}");

        desk.must(&["flatten", "--direct", "--strategy", "holder"]);
        assert_eq!(desk.sim.stats()["open"], 1, "{venue}");
        desk.gateway.start();
        desk.assert_only_the_neighbour_is_left();
        assert_eq!(desk.gateway.status()["halts"], json!([{"strategy": "holder"}]));
    }
}

#[test]
fn flatten_beside_a_daemon_that_hangs_is_booked_to_the_owner_afterwards() {
    for venue in venue_names() {
        let mut desk = Desk::open(venue, "");
        // The strategy is known only by its position.
        desk.holder.call(json!({"op": "cancel_all", "account": "main"}));
        desk.holder.order_event("quote", "cancelled");
        wait_until(|| desk.sim.stats()["open"] == 1);
        desk.gateway.process.as_ref().unwrap().signal(Signal::SIGSTOP);
        let said = desk.must(&["flatten", "--direct", "--strategy", "holder"]);
        assert!(said.contains("closed 2 of holder") && said.contains("the halt is not recorded"), "{said}");
        desk.gateway.process = None;
        desk.gateway.start();
        desk.assert_only_the_neighbour_is_left();
    }
}

#[test]
fn flatten_keeps_inside_a_price_band_and_leaves_spot_alone_on_an_older_journal() {
    let sim = Simulator::start("bybit", &["--still"]).unwrap();
    let mut gateway = Gateway::run(&account("main", "bybit", sim.address()).replace("linear:", "spot:"));
    let mut holder = gateway.strategy("holder");
    place(&mut holder, "bybit", "in", json!({"market": "spot:ETHUSDT", "price": "2510"}));
    holder.find(|message| message["event"] == "fill");
    let run = |gateway: &Gateway, args: &[&str]| gateway.command(args).output().unwrap();
    let backup = gateway.path("backup");
    assert!(run(&gateway, &["backup", backup.to_str().unwrap()]).status.success());
    assert!(!run(&gateway, &["flatten", "--strategy", "typo"]).status.success());
    assert_eq!(gateway.status()["halts"], json!([]));
    let output = run(&gateway, &["flatten", "--max-slippage", "0.03"]);
    assert!(output.status.success() && text(&output).contains("closed 0.99"), "{}", text(&output));

    gateway.process = None;
    fs::remove_dir_all(gateway.path("state")).unwrap();
    fs::rename(backup, gateway.path("state")).unwrap();
    gateway.start();
    let output = run(&gateway, &["flatten"]);
    assert!(!output.status.success() && text(&output).contains("nothing was traded"), "{}", text(&output));
    assert_eq!(sim.stats()["accepted"], 2);
}

#[test]
fn a_restored_backup_is_noticed_and_costs_no_stop() {
    let metrics = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let mut desk = Desk::open("bybit", &format!("metrics = '{metrics}'"));
    let backup = desk.gateway.path("backup");
    desk.must(&["backup", backup.to_str().unwrap()]);
    assert!(desk.run(&["backup", backup.to_str().unwrap()]).1.contains("exists already"));

    // The backup knows nothing of this move of the stop.
    let stop = json!({"side": "sell", "qty": "2", "trigger_price": "2450", "price": "2440", "protective": true});
    desk.holder.call(json!({"op": "cancel", "account": "main", "client_order_id": "stop"}));
    place(&mut desk.holder, "bybit", "later", stop);
    let since = desk.holder.order_event("later", "open")["seq"].take();
    desk.gateway.process = None;
    fs::remove_dir_all(desk.gateway.path("state")).unwrap();
    fs::rename(backup, desk.gateway.path("state")).unwrap();
    desk.gateway.start();

    let mut holder = desk.gateway.connect();
    let reply = holder.call(json!({"op": "hello", "strategy": "holder", "since": since}));
    assert_eq!(reply["error"]["code"], "replay_unavailable", "{reply}");
    let mut holder = desk.gateway.join("holder");
    assert_eq!(place(&mut holder, "bybit", "entry", json!({}))["error"]["code"], "halted");
    assert!(desk.must(&["status"]).contains("ordergate resume"));
    desk.gateway.await_log("wait for an operator");
    let health = http(metrics, "GET /health");
    assert!(health.contains(" 503 ") && health.contains("journal"), "{health}");
    assert_eq!(held(&desk.gateway), [("holder".into(), "2".into()), ("neighbour".into(), "1".into())]);
    wait_until(|| desk.sim.stats()["open"] == 1);

    desk.must(&["resume"]);
    holder.rest("main", "bybit", "entry");
    assert!(http(metrics, "GET /health").contains(" 200 "));
    assert_eq!(desk.sim.stats()["open"], 2);
}
