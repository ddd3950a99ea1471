//! Cancels, exits and halts when the leader loses the venue or its lead, and when all nodes stop.

use nix::sys::signal::Signal;
use ordergate::sim::Simulator;
use serde_json::{Value, json};

use super::proxy::Proxy;
use super::rig::*;
use crate::rig::*;
use crate::venue_client::InCluster;
use crate::venues;

fn cancel(id: &str) -> Value {
    json!({"op": "cancel", "account": "main", "client_order_id": id})
}

fn order_with(venue: &str, id: &str, changes: Value) -> Value {
    let mut place = order("main", venue, id);
    place.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    place
}

/// It is long 1, with a stop where the venue has them.
fn holder(cluster: &Cluster, node: usize) -> Peer {
    let mut peer = cluster.nodes[node].strategy("holder");
    peer.call(order_with(cluster.venue, "entry", json!({"price": "2501"})));
    peer.order_event("entry", "filled");
    if has_stops(cluster.venue) {
        // On spot the fee has been taken from the coin.
        let stop = json!({"side": "sell", "qty": "0.9", "price": "2290", "trigger_price": "2300", "protective": true});
        let reply = peer.call(order_with(cluster.venue, "stop", stop));
        assert_eq!(reply["ok"], true, "{reply}");
        peer.order_event("stop", "open");
    }
    peer
}

/// Of all strategies, sorted.
fn open_orders(node: &Gateway) -> Vec<String> {
    let mut admin = node.connect();
    admin.call(json!({"op": "hello"}));
    let orders = admin.call(json!({"op": "orders"}))["orders"].as_array().unwrap().clone();
    let mut ids: Vec<_> = orders.iter().map(|order| order["client_order_id"].as_str().unwrap().to_owned()).collect();
    ids.sort();
    ids
}

fn terms(cluster: &Cluster) -> [usize; 3] {
    [0, 1, 2].map(|node| cluster.nodes[node].log().matches("this node leads").count())
}

/// One for each node.
fn ways_to(cluster: &Cluster, sim: &Simulator) -> [Proxy; 3] {
    [(); 3].map(|()| Proxy::start(cluster.etcd.host.into(), sim.address()))
}

fn by_way_of(config: String, sim: &Simulator, way: &Proxy) -> String {
    config.replace(&sim.address().to_string(), &way.address.to_string())
}

#[test]
#[ignore = "needs etcd"]
fn a_leader_that_loses_the_venue_hands_over_to_the_standby_that_has_it() {
    for entry in venues::ALL {
        let venue = entry.name;
        let InCluster { flags, limits, exit_waits_for_a_way } = entry.cluster;
        let mut cluster = Cluster::on(venue, flags);
        let ways = ways_to(&cluster, &cluster.sim);
        cluster.start_each(|cluster, node| by_way_of(cluster.config(node, "", "", limits), &cluster.sim, &ways[node]));
        let mut holder = holder(&cluster, 0);
        holder.rest("main", venue, "bid");
        let mut neighbour = cluster.nodes[1].strategy("neighbour");
        neighbour.rest("main", venue, "neighbours");

        ways[0].refuse();
        ways[1].refuse();
        holder.find(|event| event["event"] == "account" && event["state"] == "connecting");
        assert_eq!(holder.call(cancel("bid"))["ok"], true);
        if exit_waits_for_a_way {
            holder.call(order_with(venue, "exit", json!({"side": "sell", "price": "2499", "time_in_force": "ioc"})));
        }
        let left: &[&str] = if has_stops(venue) { &["neighbours", "stop"] } else { &["neighbours"] };
        cluster.await_role(2, "leader");
        wait_slowly(|| open_orders(&cluster.nodes[2]) == left);
        wait_until(|| terms(&cluster) == [1, 0, 1]);
        assert_eq!(cluster.count("open"), left.len() as u64, "{venue}");
        assert_eq!(cluster.count("fills"), if exit_waits_for_a_way { 2 } else { 1 });
        assert_eq!(cluster.count("violations"), 0);
        if facts(venue).has_login_sessions {
            // The new leader goes on with the login of its trial.
            assert_eq!(cluster.count("tokens"), 2);
        }
    }
}

#[test]
#[ignore = "needs etcd"]
fn the_lead_stays_until_a_standby_can_use_the_lost_account_and_the_others_too() {
    let mut cluster = Cluster::on("bybit", &["--still"]);
    let second = Simulator::start("rails", &RAILS).unwrap();
    let ways = ways_to(&cluster, &cluster.sim);
    cluster.start_each(|cluster, node| {
        let mut account = account("second", "rails", second.address()) + RAILS_LIMITS;
        if node == 1 {
            account = account.replace("secret = 'demo'", "secret = 'wrong'");
        }
        by_way_of(cluster.config(node, "", "", &account), &cluster.sim, &ways[node])
    });
    let mut peer = cluster.nodes[0].strategy("s");
    peer.rest("main", "bybit", "bid");

    // The node b could use the first account, but has a wrong key for the second.
    ways[0].refuse();
    ways[2].refuse();
    assert_eq!(peer.call(cancel("bid"))["ok"], true);
    let refusals = ["b would do no better: second", "c would do no better: main"];
    wait_slowly(|| refusals.iter().all(|text| cluster.nodes[0].log().contains(text)));
    peer.rest("second", "rails", "goes-on");
    assert_eq!(terms(&cluster), [1, 0, 0]);

    ways[2].heal();
    wait_until(|| cluster.count("open") == 0);
    wait_until(|| terms(&cluster) == [1, 0, 1]);

    // The first leader is fit again as soon as its network is.
    ways[0].heal();
    ways[2].refuse();
    wait_slowly(|| terms(&cluster) == [2, 0, 1]);
}

#[test]
#[ignore = "needs etcd"]
fn a_deposed_leader_passes_on_the_cancel_and_the_halt_that_etcd_never_got() {
    for restarts in [false, true] {
        let mut cluster = Cluster::on("rails", &RAILS);
        cluster.add_proxies();
        cluster.start_all("shutdown_timeout = '200ms'", "", RAILS_LIMITS);
        let mut peer = cluster.nodes[0].strategy("s");
        ["asked", "stays"].into_iter().for_each(|id| peer.rest("main", "rails", id));
        cluster.cut_from_nodes(0);
        cluster.cut_from_etcd(0);
        cluster.ways[0].to_websockets.refuse();
        peer.find(|event| event["event"] == "account" && event["state"] == "down");
        assert_eq!(peer.call(cancel("asked"))["ok"], true);
        assert_eq!(peer.call(json!({"op": "halt", "strategy": "other"}))["error"]["code"], "no_leader");
        wait_slowly(|| (1..3).any(|node| cluster.role(node) == "leader"));
        assert_eq!(open_orders(&cluster.nodes[1]), ["asked", "stays"]);

        if restarts {
            let mut process = cluster.nodes[0].process.take().unwrap();
            process.signal(Signal::SIGUSR2);
            process.exit();
            cluster.nodes[0].start();
        }
        cluster.heal();
        wait_slowly(|| cluster.nodes[1].status()["halts"] == json!([{"strategy": "other"}]));
        wait_slowly(|| open_orders(&cluster.nodes[1]) == ["stays"]);
        assert_eq!(cluster.count("open"), 1);
    }
}

#[test]
#[ignore = "needs etcd"]
fn when_all_nodes_stop_together_the_quotes_go_and_the_stop_stays() {
    let mut cluster = Cluster::on("bybit", &["--still"]);
    cluster.start_all("", "", "");
    drop(holder(&cluster, 0));
    for round in 0..3 {
        let leader = cluster.await_whole();
        let mut peers = [0, 1, 2].map(|node| cluster.nodes[node].strategy(NAMES[node]));
        peers.iter_mut().for_each(|peer| peer.rest("main", "bybit", &format!("bid-{round}")));
        let mut processes = [0, 1, 2].map(|index| cluster.nodes[(leader + index) % 3].process.take().unwrap());
        // Frozen, the standbys still look fit to the leader, which hands over. They hear of their stop as they wake.
        let is_staged = round == 0;
        for standby in processes[1..].iter().filter(|_| is_staged) {
            standby.signal(Signal::SIGSTOP);
        }
        processes.iter().for_each(|process| process.signal(Signal::SIGTERM));
        if is_staged {
            cluster.nodes[leader].await_log("the lead is moving");
            processes[1..].iter().for_each(|standby| standby.signal(Signal::SIGCONT));
        }
        assert_eq!(processes.each_mut().map(|process| process.exit().code()), [Some(0); 3]);
        assert_eq!(cluster.count("open"), 1);
        cluster.nodes.iter_mut().for_each(Gateway::start);
    }

    // With no leader and no etcd nobody can cancel, and the exit says so.
    let leader = cluster.await_whole();
    assert_eq!(open_orders(&cluster.nodes[leader]), ["stop"]);
    (0..3).for_each(|member| cluster.etcd.kill(member));
    cluster.nodes[leader].process = None;
    let standby = (leader + 1) % 3;
    wait_slowly(|| cluster.health(standby).contains("no leader is in reach"));
    assert_eq!(cluster.nodes[standby].stop().code(), Some(1));
    assert!(cluster.nodes[standby].log().contains("orders may still rest"));
}
