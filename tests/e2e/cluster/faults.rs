//! Hosts and etcd members that die, freeze or are cut off, under load.

use std::time::{Duration, Instant};

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use nix::sys::signal::Signal;
use ordergate::sim::Simulator;
use serde_json::json;

use super::rig::*;
use crate::load::{Strategy, Style, Until, judge};
use crate::rig::*;

fn cancel(id: &str) -> serde_json::Value {
    json!({"op": "cancel", "account": "main", "client_order_id": id})
}

#[test]
#[ignore = "needs etcd"]
fn fifty_kills_of_the_leader_lose_and_double_nothing() {
    let kills = std::env::var("KILLS").map_or(50, |kills| kills.parse().unwrap());
    kill_leaders(Cluster::on_rails(false), kills, Until::AllEnded);
}

#[test]
#[ignore = "needs etcd"]
fn kills_of_the_leader_lose_nothing_on_the_other_venues() {
    for venue in venue_names().filter(|venue| *venue != "rails") {
        let mut cluster = Cluster::on(venue, &["--still"]);
        cluster.start_all("", "", "");
        kill_leaders(cluster, 4, Until::OnlyUnsentLeft);
    }
}

fn kill_leaders(mut cluster: Cluster, kills: usize, until: Until) {
    let strategies = cluster.load(Style::Greedy);
    let mut random = fastrand::Rng::with_seed(1);
    let mut pauses = Vec::new();
    for _ in 0..kills {
        let leader = cluster.await_whole();
        std::thread::sleep(Duration::from_micros(random.u64(..20_000)));
        pauses.push(Cluster::longest_pause(&cluster.sim, || {
            cluster.nodes[leader].process = None;
            await_trading(&strategies[(leader + 1) % 3..][..1]);
        }));
        cluster.nodes[leader].start();
        await_trading(&strategies);
    }
    pauses.sort();
    println!("without trading: median {:?}, longest {:?}", pauses[pauses.len() / 2], pauses.last().unwrap());
    assert_eq!(judge(&cluster.sim, &strategies, until), 0, "events were told twice");
    assert!(*pauses.last().unwrap() < Duration::from_secs(5));
    cluster.assert_no_orphan();
    // Spot fees are taken from the coin.
    let markets = &facts(cluster.venue).markets;
    if !(markets.is_derivative)(markets.eth) {
        return;
    }
    // A reading of the venue's position that raced with fills shows as `(unowned)` until the next.
    wait_slowly(|| {
        let positions = cluster.nodes[0].status()["positions"].as_array().unwrap().clone();
        let held: i64 = positions.iter().map(|row| row["qty"].as_str().unwrap().parse::<i64>().unwrap()).sum();
        positions.len() == 3 && held == cluster.count("fills") as i64
    });
}

#[test]
#[ignore = "needs etcd"]
fn a_frozen_leader_wakes_and_sends_nothing_of_its_own() {
    let cluster = Cluster::on_rails(false);
    let strategies = cluster.load(Style::Greedy);
    // The venue has room for the sockets of two leaders that have not closed theirs, and no more.
    for _ in 0..2 {
        let leader = cluster.await_whole();
        let process = cluster.nodes[leader].process.as_ref().unwrap();
        let pause = Cluster::longest_pause(&cluster.sim, || {
            process.signal(Signal::SIGSTOP);
            await_trading(&strategies[(leader + 1) % 3..][..1]);
        });
        println!("without trading: {pause:?}");
        assert!(pause < Duration::from_secs(5));
        process.signal(Signal::SIGCONT);
        cluster.await_role(leader, "standby");
        await_trading(&strategies);
    }
    assert_eq!(judge(&cluster.sim, &strategies, Until::OnlyUnsentLeft), 0, "events were told twice");
    assert_eq!(cluster.count("rest_cancels"), 0);
    cluster.assert_no_orphan();
}

#[test]
#[ignore = "needs etcd"]
fn a_leader_that_is_cut_off_from_etcd_joins_the_next_one() {
    let cluster = Cluster::on_rails(true);
    let strategies = cluster.load(Style::Greedy);
    cluster.cut_from_etcd(0);
    cluster.nodes[0].await_log("has taken the lead");
    // Its own strategy trades again too, through the new leader.
    await_trading(&strategies);
    assert_eq!(cluster.role(0), "behind");
    cluster.heal();
    assert_ne!(cluster.await_whole(), 0);
    assert_eq!(judge(&cluster.sim, &strategies, Until::OnlyUnsentLeft), 0, "events were told twice");
    assert_eq!(cluster.count("rest_cancels"), 0);
    cluster.assert_no_orphan();
}

#[test]
#[ignore = "needs etcd"]
fn a_leader_that_reaches_only_the_venue_cancels_but_places_and_sweeps_nothing() {
    let cluster = Cluster::on_rails(true);
    let strategies = cluster.load(Style::Greedy);
    let mut local = cluster.nodes[0].strategy("local");
    ["first", "second"].into_iter().for_each(|id| local.rest("main", "rails", id));
    cluster.cut_from_nodes(0);
    cluster.cut_from_etcd(0);
    wait_slowly(|| (1..3).any(|node| cluster.role(node) == "leader"));
    await_trading(&strategies[1..]);
    let error = &local.call(order("main", "rails", "refused"))["error"];
    assert!(error["code"] == "no_leader" && error["message"].as_str().unwrap().contains("etcd"), "{error}");
    assert_eq!(local.call(cancel("first"))["ok"], true);
    local.order_event("first", "cancelled");

    // Without its WebSocket, a sweep would be its only way to cancel, and would take the new leader's orders.
    let mut remote = cluster.nodes[1].strategy("remote");
    remote.rest("main", "rails", "stays");
    cluster.ways[0].to_websockets.refuse();
    assert_eq!(local.call(cancel("second"))["ok"], true);
    local.find(|event| event["event"] == "market" && event["state"] == "down");
    await_trading(&strategies[1..]);
    assert_eq!(cluster.role(0), "fenced");

    cluster.heal();
    assert_ne!(cluster.await_whole(), 0);
    await_trading(&strategies);
    assert_eq!(remote.call(json!({"op": "orders"}))["orders"][0]["state"], "open");
    drop((remote, cluster.nodes[0].strategy("local")));
    // The three orders that rested are counted at the venue, and by no strategy of the load.
    strategies[0].tally.lock().unwrap().at_venue.extend(["first", "second", "stays"].map(String::from));
    judge(&cluster.sim, &strategies, Until::OnlyUnsentLeft);
    // Only a strategy on the host that was cut off may hear of an order from both leaders.
    assert!(strategies[1..].iter().all(|strategy| strategy.tally.lock().unwrap().repeats.is_empty()));
    assert_eq!(cluster.count("rest_cancels"), 0);
    cluster.assert_no_orphan();
}

#[test]
#[ignore = "needs etcd"]
fn etcd_takes_no_record_from_a_leader_that_has_lost_its_key_unawares() {
    let mut cluster = Cluster::on("rails", &RAILS);
    cluster.start_node(0, &cluster.config(0, "", "", RAILS_LIMITS));
    let mut peer = cluster.nodes[0].strategy("s");
    let key = json!({"key": STANDARD.encode("/ordergate/desk/state/leader")});
    let revision = |row: &serde_json::Value| row["create_revision"].as_str().unwrap().parse::<u64>().unwrap();
    for round in 0..5 {
        let id = format!("unawares-{round}");
        assert_eq!(cluster.ask_etcd(0, "kv/deleterange", key.clone())["deleted"], "1");
        peer.call(order("main", "rails", &id));
        // Nobody else stands, so it takes the lead again. Only then may the order's first record be written.
        wait_until(|| cluster.nodes[0].log().matches("leads again").count() == round + 1);
        let is_of_order =
            |row: &&serde_json::Value| holds(&STANDARD.decode(row["value"].as_str().unwrap()).unwrap(), &id);
        wait_slowly(|| cluster.role(0) == "leader");
        peer.rest("main", "rails", &format!("after-{round}"));
        let rows = cluster.ask_etcd(0, "kv/range", every_key());
        let term = revision(&cluster.ask_etcd(0, "kv/range", key.clone())["kvs"][0]);
        assert!(rows["kvs"].as_array().unwrap().iter().filter(is_of_order).all(|row| revision(row) > term));
    }
    // It is the same gateway throughout.
    assert_eq!(cluster.count("dials"), 1);
}

#[test]
#[ignore = "needs etcd"]
fn trading_outlives_one_member_and_comes_back_after_the_quorum() {
    let mut cluster = Cluster::on_rails(false);
    let strategies = cluster.load(Style::Greedy);
    let mut peers = [0, 1].map(|node| cluster.nodes[node].strategy(&format!("peer-{node}")));
    peers.iter_mut().for_each(|peer| peer.rest("main", "rails", "rests"));
    let first = cluster.etcd_leader();
    let pause = Cluster::longest_pause(&cluster.sim, || {
        cluster.etcd.kill(first);
        (0..20).for_each(|_| await_trading(&strategies));
    });
    println!("without trading, while etcd elected a leader: {pause:?}");
    assert_eq!(cluster.await_whole(), 0);

    cluster.etcd.kill((first + 1) % 3);
    cluster.await_role(0, "fenced");
    wait_slowly(|| cluster.health(0).contains("etcd is unavailable"));
    let accepted = cluster.count("accepted");
    for (node, peer) in peers.iter_mut().enumerate() {
        let error = &peer.call(order("main", "rails", "refused"))["error"];
        assert!(
            error["code"] == "no_leader" && error["message"].as_str().unwrap().contains("etcd is unavailable"),
            "{error}"
        );
        assert_eq!(peer.call(cancel("rests"))["ok"], true);
        peer.order_event("rests", "cancelled");
        wait_slowly(|| cluster.health(node).contains("503"));
    }
    // A node that starts meanwhile finds the leader too.
    cluster.nodes[2].process = None;
    cluster.nodes[2].start();
    let status = text(&cluster.nodes[2].command(&["status"]).output().unwrap());
    assert!(status.contains("ENTRIES ARE REFUSED") && status.contains("a is fenced"), "{status}");
    wait_until(|| cluster.count("open") == 0);
    assert_eq!(cluster.count("accepted"), accepted);

    cluster.etcd.revive(first);
    await_trading(&strategies);
    assert_eq!(cluster.await_whole(), 0);
    strategies[0].tally.lock().unwrap().at_venue.extend(["rests-0", "rests-1"].map(String::from));
    assert_eq!(judge(&cluster.sim, &strategies, Until::OnlyUnsentLeft), 0, "events were told twice");
}

#[test]
#[ignore = "needs etcd"]
fn a_strategy_or_a_host_that_dies_loses_its_orders_and_a_restart_does_not() {
    let mut cluster = Cluster::on("rails", &RAILS);
    cluster.start_all("restart_grace = '5s'", "", RAILS_LIMITS);
    let rest = |cluster: &Cluster, node: usize, name: &str| {
        let mut peer = cluster.nodes[node].strategy(name);
        peer.rest("main", "rails", "q");
        peer
    };
    let reason = |cluster: &Cluster, name: &str| {
        wait_until(|| cluster.count("open") == 0);
        let mut peer = cluster.nodes[2].strategy(name);
        wait_for(|| {
            let order =
                peer.call(json!({"op": "order", "account": "main", "client_order_id": "q"}))["orders"][0].clone();
            (order["state"] == "cancelled").then(|| order["reason"].clone())
        })
    };
    drop(rest(&cluster, 1, "dies"));
    assert_eq!(reason(&cluster, "dies"), "disconnect");

    let _kept = rest(&cluster, 1, "restarts");
    cluster.nodes[1].process.as_ref().unwrap().signal(Signal::SIGUSR2);
    assert!(cluster.nodes[1].process.take().unwrap().exit().success());
    cluster.nodes[1].start();
    let mut back = cluster.nodes[1].strategy("restarts");
    assert_eq!(back.call(json!({"op": "orders"}))["orders"][0]["state"], "open");
    assert!(cluster.nodes[1].stop().success());
    assert_eq!(reason(&cluster, "restarts"), "disconnect");

    cluster.nodes[1].start();
    let _kept = rest(&cluster, 1, "on-silent-standby");
    cluster.nodes[1].process.as_ref().unwrap().signal(Signal::SIGSTOP);
    assert_eq!(reason(&cluster, "on-silent-standby"), "owner_absent");

    let _kept = rest(&cluster, 0, "on-dead-leader");
    cluster.nodes[0].process = None;
    assert_eq!(reason(&cluster, "on-dead-leader"), "owner_absent");
}

#[test]
#[ignore = "needs etcd"]
fn a_leader_whose_disk_fails_or_whose_order_thread_hangs_is_replaced() {
    let cluster = Cluster::on_rails(false);
    let strategies = [Strategy::start(cluster.nodes[2].path("og.sock"), "s", "rails", Style::Greedy)];
    await_trading(&strategies);
    let journal = rusqlite::Connection::open(cluster.nodes[0].path("state/journal.sqlite")).unwrap();
    journal.execute_batch("BEGIN IMMEDIATE").unwrap();
    cluster.nodes[0].await_log("the lead is moving to b");
    cluster.await_role(1, "leader");
    await_trading(&strategies);
    drop(journal);
    assert_eq!(cluster.await_whole(), 1);

    // The order thread reads the config, and nobody writes to this pipe.
    let config = cluster.nodes[1].path("og.toml");
    std::fs::remove_file(&config).unwrap();
    assert!(std::process::Command::new("mkfifo").arg(config).status().unwrap().success());
    cluster.nodes[1].process.as_ref().unwrap().signal(Signal::SIGHUP);
    wait_slowly(|| [0, 2].iter().any(|node| cluster.role(*node) == "leader"));
    wait_slowly(|| cluster.health(0).contains("b is fenced"));
    await_trading(&strategies);
    judge(&cluster.sim, &strategies, Until::OnlyUnsentLeft);
    cluster.assert_no_orphan();
}

#[test]
#[ignore = "needs etcd"]
fn a_place_that_a_stalled_standby_read_too_late_is_not_sent() {
    let cluster = Cluster::on_rails(false);
    let mut peer = cluster.nodes[1].strategy("late");
    let process = cluster.nodes[1].process.as_ref().unwrap();
    let mut place = order("main", "rails", "stale");
    place["ttl_ms"] = 200.into();
    process.signal(Signal::SIGSTOP);
    peer.write(format!("{place}\n"));
    std::thread::sleep(Duration::from_millis(600));
    process.signal(Signal::SIGCONT);
    peer.order_event("stale", "expired");
    assert_eq!(cluster.count("accepted"), 0);
}

fn metered(sim: &Simulator) -> (u64, Instant) {
    (sim.stats()["metered"].as_u64().unwrap_or(0), Instant::now())
}

#[test]
#[ignore = "needs etcd"]
fn greedy_strategies_on_two_nodes_share_one_budget() {
    let mut cluster = Cluster::on("rails", &["--still", "--window", "5s"]);
    cluster.start_all("", "", "limits = { account = { limit = 250, window = '5s' } }");
    let start = |(index, node): (usize, usize)| {
        Strategy::start(cluster.nodes[node].path("og.sock"), &format!("s{index}"), "rails", Style::Quoting)
    };
    let strategies: Vec<_> = [0, 0, 1, 1].into_iter().enumerate().map(start).collect();
    // The first window begins with a burst.
    wait_until(|| metered(&cluster.sim).0 >= 500);
    let ((before, began), shares) =
        (metered(&cluster.sim), strategies.iter().map(Strategy::accepted).collect::<Vec<_>>());
    wait_until(|| began.elapsed() >= Duration::from_secs(30));
    let used = (metered(&cluster.sim).0 - before) as f64 / (began.elapsed().as_secs_f64() * 50.0);
    let shares: Vec<_> = strategies.iter().zip(shares).map(|(strategy, before)| strategy.accepted() - before).collect();
    println!("{:.1}% of the limit, shares {shares:?}", used * 100.0);
    assert!(used >= 0.98);
    assert!(shares.iter().max().unwrap() * 100 <= shares.iter().min().unwrap() * 105);
    assert_eq!(judge(&cluster.sim, &strategies, Until::AllEnded), 0);
}
