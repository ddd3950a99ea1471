use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ordergate::client::{Client, Message};
use ordergate::protocol::{Decimal, Event, Hello, OrderRef, OrderState, Place, Request, Side};
use serde_json::json;

use crate::rig::*;

#[test]
fn sigterm_cancels_unless_told_not_to() {
    for (setting, open) in [("", 0), ("cancel_on_shutdown = false\n", 1)] {
        let sim = ordergate::sim::Simulator::start("rails", &["--still"]).unwrap();
        let mut gateway = Gateway::run(&format!("{setting}{}", account("main", "rails", sim.address())));
        let mut peer = gateway.strategy("a");
        peer.rest("main", "rails", "q");
        assert!(gateway.stop().success() && !gateway.path("og.sock").exists());
        assert_eq!(sim.stats()["open"], open);
        gateway.start();
        assert_eq!(gateway.strategy("a").call(json!({"op": "orders"}))["orders"].as_array().unwrap().len(), open);
    }
}

#[test]
fn sigterm_keeps_its_deadline_when_the_venue_is_gone() {
    let sim = ordergate::sim::Simulator::start("rails", &["--still"]).unwrap();
    let mut gateway = Gateway::run(&format!("shutdown_timeout = '200ms'\n{}", account("main", "rails", sim.address())));
    let mut peer = gateway.strategy("a");
    peer.rest("main", "rails", "q");
    drop(sim);
    assert!(gateway.stop().success() && gateway.log().contains("orders may still rest"));
}

#[test]
fn a_second_daemon_on_the_same_state_is_refused() {
    let (_sim, gateway) = Gateway::on("rails", &[], "");
    let second = gateway.command(&["run"]).output().unwrap();
    assert!(!second.status.success() && text(&second).contains("another ordergate"), "{}", text(&second));
    assert_eq!(gateway.status()["ok"], true);
}

#[test]
fn a_damaged_journal_refuses_places_and_its_orders_are_cancelled() {
    let (sim, mut gateway) = Gateway::on("rails", &["--still"], "");
    let mut peer = gateway.strategy("a");
    peer.rest("main", "rails", "q");
    gateway.process = None;
    std::fs::remove_file(gateway.path("state/journal.sqlite-wal")).unwrap();
    std::fs::write(gateway.path("state/journal.sqlite"), [7; 8192]).unwrap();
    gateway.start();
    let error = &gateway.strategy("a").call(order("main", "rails", "p"))["error"];
    assert!(
        error["code"] == "journal_unavailable" && error["message"].as_str().unwrap().contains("not a database"),
        "{error}"
    );
    wait_until(|| sim.stats()["open"] == 0);
    assert_eq!(std::fs::read(gateway.path("state/journal.sqlite")).unwrap(), [7; 8192]);
}

#[test]
fn a_journal_from_a_later_release_is_left_alone() {
    let (_sim, mut gateway) = Gateway::on("rails", &[], "");
    gateway.stop();
    rusqlite::Connection::open(gateway.path("state/journal.sqlite"))
        .unwrap()
        .pragma_update(None, "user_version", 99)
        .unwrap();
    let refused = gateway.command(&["run"]).output().unwrap();
    assert!(!refused.status.success() && text(&refused).contains("format 99"));
}

#[derive(Default)]
struct Tally {
    /// By order: whether the gateway took it, and whether it ended.
    orders: BTreeMap<String, (bool, bool)>,
    at_venue: u64,
    fills: u64,
    filled: [Decimal; 2],
}

/// Keeps four orders going, a third of them takers, through every restart.
async fn trade(socket: std::path::PathBuf, name: &str, stop: Arc<AtomicBool>) -> Tally {
    let mut client = Client::connect(socket, Hello::new(name)).await.unwrap();
    let (mut tally, mut asked, mut last_seq) = (Tally::default(), BTreeMap::new(), 0);
    let (mut live, mut in_doubt) = (0, BTreeSet::new());
    loop {
        let stopping = stop.load(Ordering::Relaxed);
        if stopping && live == 0 && tally.filled[0] == tally.filled[1] {
            return tally;
        }
        while live < 4 + in_doubt.len() && !stopping {
            let (id, price) = (tally.orders.len().to_string(), if tally.orders.len() % 3 == 0 { 2501 } else { 2400 });
            let place = Place::limit("main", "ETH-USDT", &id, Side::Buy, price.into(), Decimal::ONE);
            asked.insert(client.send(Request::Place(place)), id.clone());
            tally.orders.insert(id, (false, false));
            live += 1;
        }
        match tokio::time::timeout(PATIENCE * 2, client.next()).await.unwrap().unwrap() {
            Message::Reply(id, reply) => match asked.remove(&id) {
                Some(order) if reply.ok => tally.orders.get_mut(&order).unwrap().0 = true,
                Some(_) => live -= 1,
                None => {}
            },
            Message::Event(Event::Order(order)) => {
                assert!(std::mem::replace(&mut last_seq, order.seq) < order.seq);
                let ended = &mut tally.orders.get_mut(order.client_order_id.as_str()).unwrap().1;
                assert!(!std::mem::replace(ended, order.state.is_final()), "an event after the final one: {order:?}");
                if order.state.is_final() {
                    live -= 1;
                    tally.at_venue += u64::from(order.venue_order_id.is_some());
                    tally.filled[0] += order.filled;
                } else if order.venue_order_id.is_some() && order.reason.is_none() {
                    client.send(Request::Cancel(OrderRef::new("main", &order.client_order_id)));
                }
                // An order that a kill caught takes a while to settle, and must not stop the load.
                if order.state == OrderState::Unknown {
                    in_doubt.insert(order.client_order_id);
                } else {
                    in_doubt.remove(&order.client_order_id);
                }
            }
            Message::Event(Event::Fill(fill)) => {
                assert!(std::mem::replace(&mut last_seq, fill.seq) < fill.seq);
                tally.fills += 1;
                tally.filled[1] += fill.qty;
            }
            _ => {}
        }
    }
}

#[test]
fn a_hundred_kills_under_load_lose_and_double_nothing() {
    // Short windows, so that a hundred logins and dials fit into the test, and the order limit still binds.
    let limits = "limits = { account = { limit = 600, window = '2100ms' }, connects = { limit = 60, window = '2100ms' }, tokens = { limit = 20, window = '2100ms' }, open_orders = 1000 }";
    let flags = ["--still", "--tier", "market_maker", "--window", "2100ms", "--limit", "600", "--open-orders", "1000"];
    let (sim, mut gateway) = Gateway::on("rails", &flags, limits);
    let stop = Arc::new(AtomicBool::new(false));
    drop(gateway.strategy("first"));
    let strategies = ["a", "b", "c"].map(|name| {
        let (socket, stop) = (gateway.path("og.sock"), stop.clone());
        std::thread::spawn(move || {
            tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .unwrap()
                .block_on(trade(socket, name, stop))
        })
    });
    wait_until(|| gateway.status()["strategies"].as_object().unwrap().keys().eq(["a", "b", "c"]));
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..100 {
        // Most kills come while orders flow; some come in the middle of starting.
        let accepted = sim.stats()["accepted"].clone();
        wait_until(|| round % 5 == 4 || sim.stats()["accepted"] != accepted);
        std::thread::sleep(Duration::from_micros(random.u64(..20_000)));
        gateway.process = None;
        gateway.spawn(gateway.command(&["run"]));
    }
    stop.store(true, Ordering::Relaxed);
    let tallies = strategies.map(|thread| thread.join().unwrap());
    let stats = sim.stats();
    println!("{stats}");
    assert!(tallies.iter().flat_map(|tally| tally.orders.values()).all(|(taken, ended)| !taken || *ended));
    let sum = |count: fn(&Tally) -> u64| tallies.iter().map(count).sum::<u64>();
    assert_eq!([&stats["violations"], &stats["duplicates"], &stats["open"]], [0, 0, 0], "{stats}");
    assert_eq!([&stats["accepted"], &stats["fills"]], [sum(|tally| tally.at_venue), sum(|tally| tally.fills)]);
}
