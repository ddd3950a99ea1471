//! What etcd holds, and nodes that it cannot bring up to date.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use super::rig::*;
use crate::load::{Strategy, Style, Until, judge};
use crate::rig::*;

fn hand_over(cluster: &Cluster, to: usize) {
    cluster.await_whole();
    // After a quick restart, the leader may learn that the node was gone only once it is back.
    wait_slowly(|| {
        let output = cluster.nodes[to].command(&["handover", "--to", NAMES[to]]).output().unwrap();
        assert!(output.status.success() || text(&output).contains("no_standby"), "{}", text(&output));
        output.status.success()
    });
}

/// Without the times, which each node tells by its own clock.
fn history(gateway: &Gateway) -> Vec<Value> {
    let output = gateway.command(&["history"]).output().unwrap();
    assert!(output.status.success(), "{}", text(&output));
    let mut events: Vec<Value> = text(&output).lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    events.iter_mut().for_each(|event| event["time"] = Value::Null);
    events.sort_by_key(|event| event["seq"].as_u64());
    events
}

#[test]
#[ignore = "needs etcd"]
fn etcd_stays_bounded_and_a_node_that_was_long_absent_copies_the_journal() {
    let mut cluster = Cluster::on("rails", &RAILS);
    cluster.start_all("", "keep_kib = 64", RAILS_LIMITS);
    cluster.nodes[2].process = None;
    let strategies = [Strategy::start(cluster.nodes[1].path("og.sock"), "s", "rails", Style::Greedy)];
    wait_until(|| strategies[0].accepted() > 500);
    assert_eq!(judge(&cluster.sim, &strategies, Until::AllEnded), 0);
    let size = || cluster.dump_etcd().iter().map(|(key, value)| key.len() + value.len()).sum::<usize>();
    wait_slowly(|| size() < 64 << 10);
    let old = cluster.ask_etcd(0, "kv/range", json!({"key": "AA==", "range_end": "AA==", "revision": "100"}));
    assert!(old.to_string().contains("compacted"), "{old}");

    cluster.nodes[2].start();
    cluster.await_whole();
    wait_until(|| cluster.nodes[2].log().matches("copying the journal of a").count() == 2);
    let all = history(&cluster.nodes[0]);
    assert!(all.len() > 1000);
    wait_slowly(|| (1..3).all(|node| history(&cluster.nodes[node]) == all));
    hand_over(&cluster, 2);
    assert_eq!(cluster.nodes[2].strategy("other").call(order("main", "rails", "q"))["ok"], true);
}

#[test]
#[ignore = "needs etcd"]
fn no_key_and_no_login_leaves_its_node() {
    let venue = venue_names().find(|venue| facts(venue).has_login_sessions).unwrap();
    let mut cluster = Cluster::on(venue, &["--still", "--key", "key-7f3a9c1e5b", "--secret", "secret-4d8e2a6c0f"]);
    let config = |cluster: &Cluster, node| {
        let config = cluster.config(node, "", "", "");
        config
            .replace("key = 'demo'", "key = 'key-7f3a9c1e5b'")
            .replace("secret = 'demo'", "secret = 'secret-4d8e2a6c0f'")
    };
    let memos = |gateway: &Gateway| {
        let db = rusqlite::Connection::open(gateway.path("state/journal.sqlite")).unwrap();
        db.query_row("SELECT max(memo) FROM memos", [], |row| row.get::<_, Option<String>>(0)).unwrap()
    };
    cluster.start_node(0, &config(&cluster, 0));
    cluster.await_role(0, "leader");
    cluster.nodes[0].strategy("s").rest("main", venue, "q");
    let memo = wait_for(|| memos(&cluster.nodes[0]));
    cluster.start_node(1, &config(&cluster, 1));
    cluster.await_role(1, "standby");
    let files = std::fs::read_dir(cluster.nodes[1].path("state")).unwrap();
    let files = files.filter_map(|file| std::fs::read(file.unwrap().path()).ok());
    let stored: Vec<_> = cluster.dump_etcd().into_iter().map(|(_, value)| value).collect();
    assert!(stored.iter().any(|value| holds(value, market(venue))));
    for bytes in stored.into_iter().chain(files) {
        for secret in [&memo, "key-7f3a9c1e5b", "secret-4d8e2a6c0f", "eyJhbGci"] {
            assert!(!holds(&bytes, secret), "{secret}");
        }
    }
}

#[test]
#[ignore = "needs etcd"]
fn a_gateway_brings_its_orders_into_a_new_cluster_and_takes_them_out_again() {
    let mut cluster = Cluster::on("rails", &RAILS);
    let alone =
        format!("cancel_on_shutdown = false\n{}{RAILS_LIMITS}", account("main", "rails", cluster.sim.address()));
    for node in [0, 2] {
        cluster.start_node(node, &alone);
        let mut peer = cluster.nodes[node].strategy(NAMES[node]);
        peer.rest("main", "rails", "q");
        assert!(cluster.nodes[node].stop().success());
    }
    cluster.nodes[2].start();
    assert!(cluster.nodes[2].command(&["halt", "--strategy", "x"]).status().unwrap().success());
    assert!(cluster.nodes[2].stop().success());
    for node in 0..3 {
        cluster.start_node(node, &cluster.config(node, "", "", RAILS_LIMITS));
        cluster.await_role(node, ["leader", "standby", "behind"][node]);
    }
    // The other gateway's journal is not given up while it has orders.
    wait_slowly(|| {
        cluster.health(2).contains("has open orders (1), halts (1)") && cluster.health(0).contains("b is standby")
    });
    assert!(text(&cluster.nodes[1].command(&["handover"]).output().unwrap()).contains("b leads"));
    let mut peer = cluster.nodes[1].strategy("a");
    assert_eq!(peer.call(json!({"op": "orders"}))["orders"][0]["state"], "open");

    cluster.nodes.iter_mut().for_each(|node| node.process = None);
    cluster.start_node(1, &alone);
    let mut peer = cluster.nodes[1].strategy("a");
    assert_eq!(peer.call(json!({"op": "cancel", "account": "main", "client_order_id": "q"}))["ok"], true);
    peer.order_event("q", "cancelled");
    assert_eq!(cluster.count("open"), 1);
}

#[test]
#[ignore = "needs etcd"]
fn the_cluster_outlives_the_loss_of_etcds_data_and_of_a_standbys_journal() {
    let mut cluster = Cluster::on_rails(false);
    let mut peer = cluster.nodes[1].strategy("s");
    peer.rest("main", "rails", "q");
    cluster.ask_etcd(0, "kv/deleterange", every_key());
    wait_until(|| cluster.nodes.iter().any(|node| node.log().contains("a new log")));
    wait_slowly(|| cluster.nodes.iter().map(|node| node.log().matches("copying").count()).sum::<usize>() == 4);
    let standby = (cluster.await_whole() + 1) % 3;

    cluster.nodes[standby].process = None;
    let _ = std::fs::remove_file(cluster.nodes[standby].path("state/journal.sqlite-wal"));
    std::fs::write(cluster.nodes[standby].path("state/journal.sqlite"), [7; 8192]).unwrap();
    cluster.nodes[standby].start();
    cluster.await_role(standby, "standby");
    assert_eq!(std::fs::read(cluster.nodes[standby].path("state/replaced.sqlite")).unwrap(), [7; 8192]);
    hand_over(&cluster, standby);
    let mut peer = cluster.nodes[1].strategy("s");
    assert_eq!(peer.call(json!({"op": "orders"}))["orders"][0]["state"], "open");
    cluster.assert_no_orphan();
}

#[test]
#[ignore = "needs etcd"]
fn two_clusters_on_one_etcd_each_have_a_leader() {
    let mut cluster = Cluster::on("rails", &RAILS);
    for (node, name) in ["desk", "desk2"].into_iter().enumerate() {
        cluster.start_node(node, &cluster.config(node, "", "", RAILS_LIMITS).replace("'desk'", &format!("'{name}'")));
        cluster.await_role(node, "leader");
    }
    let mut peers = [0, 1].map(|node| cluster.nodes[node].strategy("s"));
    peers.iter_mut().for_each(|peer| peer.rest("main", "rails", "q"));
    assert_eq!(cluster.count("open"), 2);
    assert_eq!(cluster.nodes[0].status()["cluster"]["nodes"].as_object().unwrap().len(), 1);
}

#[test]
#[ignore = "needs etcd"]
fn after_etcd_has_gone_back_the_node_with_the_most_records_leads() {
    let mut cluster = Cluster::on_rails(false);
    cluster.nodes[2].process = None;
    let backup = cluster.dump_etcd();
    let mut peer = cluster.nodes[1].strategy("s");
    peer.rest("main", "rails", "q");
    cluster.nodes.iter_mut().for_each(|node| node.process = None);
    cluster.ask_etcd(0, "kv/deleterange", every_key());
    for (key, value) in backup.iter().filter(|(key, _)| !key.ends_with("leader")) {
        cluster.ask_etcd(0, "kv/put", json!({"key": STANDARD.encode(key), "value": STANDARD.encode(value)}));
    }
    // The node that knows no more than the backup starts first.
    cluster.nodes[2].start();
    cluster.await_role(2, "standby");
    [0, 1].into_iter().for_each(|node| cluster.nodes[node].start());
    assert_ne!(cluster.await_whole(), 2);
    assert_eq!(cluster.nodes[2].strategy("s").call(json!({"op": "orders"}))["orders"][0]["state"], "open");
}

#[test]
#[ignore = "needs etcd"]
fn a_newer_journal_is_waited_for_and_is_never_replaced_by_an_older_one() {
    let mut cluster = Cluster::on("rails", &RAILS);
    for node in [0, 1] {
        cluster.start_node(node, &cluster.config(node, "", "", RAILS_LIMITS));
        cluster.await_role(node, ["leader", "standby"][node]);
    }
    // The node b misses an order, and then etcd loses all.
    let lose_etcd_after = |cluster: &mut Cluster, id: &str| {
        cluster.nodes[1].process = None;
        let mut peer = cluster.nodes[0].strategy("s");
        peer.rest("main", "rails", id);
        cluster.nodes[0].process = None;
        cluster.ask_etcd(0, "kv/deleterange", every_key());
    };
    lose_etcd_after(&mut cluster, "first");
    cluster.nodes[1].start();
    wait_slowly(|| cluster.health(1).contains("a may have more"));
    cluster.nodes[0].start();
    cluster.await_role(0, "leader");
    cluster.await_role(1, "standby");

    // Without its list of the nodes, b begins at once, as it does when its wait is over.
    lose_etcd_after(&mut cluster, "second");
    std::fs::remove_file(cluster.nodes[1].path("state/peers")).unwrap();
    cluster.nodes[1].start();
    // It finds the order that it has missed.
    wait_slowly(|| cluster.health(1).contains("the journal is older"));
    assert!(cluster.nodes[1].command(&["resume"]).output().unwrap().status.success());
    let mut peer = cluster.nodes[1].strategy("other");
    (0..10).for_each(|index| peer.rest("main", "rails", &format!("beyond-{index}")));
    cluster.nodes[0].start();
    wait_slowly(|| cluster.health(0).contains("a is behind") && cluster.health(0).contains("that the cluster lacks"));
    assert!(history(&cluster.nodes[0]).iter().any(|event| event["client_order_id"] == "second"));

    // As the message says.
    cluster.nodes[1].process = None;
    cluster.ask_etcd(0, "kv/deleterange", json!({"key": STANDARD.encode("/ordergate/desk/state/head")}));
    cluster.nodes[0].process = None;
    std::fs::remove_file(cluster.nodes[0].path("state/peers")).unwrap();
    cluster.nodes[0].start();
    cluster.await_role(0, "leader");
    let mut peer = cluster.nodes[0].join("s");
    assert_eq!(peer.call(json!({"op": "order", "account": "main", "client_order_id": "second"}))["ok"], true);
}

#[test]
#[ignore = "needs etcd"]
fn a_second_node_with_a_name_disturbs_nothing_and_a_node_may_move() {
    let mut cluster = Cluster::on("rails", &RAILS);
    for node in [0, 1] {
        cluster.start_node(node, &cluster.config(node, "", "", RAILS_LIMITS));
        cluster.await_role(node, ["leader", "standby"][node]);
    }
    let mut peer = cluster.nodes[1].strategy("s");
    for name in ["a", "b"] {
        cluster.nodes[2].process = None;
        let config = cluster.config(2, "", "", RAILS_LIMITS).replace("node = 'c'", &format!("node = '{name}'"));
        cluster.start_node(2, &config);
        wait_slowly(|| cluster.health(2).contains(&format!("is named {name} too")));
        peer.rest("main", "rails", name);
        assert!(cluster.health(1).contains("200 OK"));
    }
    cluster.nodes[1].process = None;
    wait_slowly(|| cluster.nodes[0].status()["cluster"]["nodes"]["b"]["address"] == cluster.listen(2).to_string());
    wait_slowly(|| cluster.health(0).contains("b is standby"));
}

#[test]
#[ignore = "needs etcd"]
fn a_node_that_no_other_reaches_says_so_and_gives_the_lead_away() {
    let cluster = Cluster::on_rails(true);
    cluster.ways[0].from_nodes.refuse();
    wait_slowly(|| cluster.health(0).contains("a is behind") && cluster.health(0).contains("no other node reaches it"));
    cluster.nodes[1].strategy("s").rest("main", "rails", "q");
    cluster.heal();
    assert_ne!(cluster.await_whole(), 0);
}
