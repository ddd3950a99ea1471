//! Handovers, what operators see, TLS, and the native API.

use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use nix::sys::signal::Signal;
use rcgen::{CertificateParams, KeyPair};
use serde_json::json;

use super::etcd::{Etcd, loopback_address};
use super::rig::*;
use crate::load::{Style, Until, judge};
use crate::restarts::{Manager, send};
use crate::rig::*;
use crate::venue_client::InCluster;
use crate::{native, venues};

fn run(gateway: &Gateway, args: &[&str]) -> (bool, String) {
    let output = gateway.command(args).output().unwrap();
    (output.status.success(), text(&output))
}

#[test]
#[ignore = "needs etcd"]
fn a_handover_takes_under_a_second_and_cancels_nothing() {
    for entry in venues::ALL {
        let venue = entry.name;
        let InCluster { flags, limits, .. } = entry.cluster;
        let mut cluster = Cluster::on(venue, flags);
        // A venue may tie a login to its address.
        cluster.start_each(|cluster, node| {
            cluster.config(node, "", "", &format!("{limits}network = {{ source_address = '127.0.0.{}' }}", node + 2))
        });
        let (ok, said) = run(
            &cluster.nodes[1],
            &["place", "--market", market(venue), "--side", "buy", "--qty", "1", "--price", "2400", "--id", "q"],
        );
        assert!(ok, "{said}");
        let mut resting = cluster.nodes[2].strategy("resting");
        resting.rest("main", venue, "q");
        let strategies = cluster.load(Style::Paced);
        for (asked, to) in [(0, "b"), (2, "c"), (0, "a"), (1, "b")] {
            cluster.await_whole();
            let pause = Cluster::longest_pause(&cluster.sim, || {
                let (ok, said) = run(&cluster.nodes[asked], &["handover", "--to", to]);
                assert!(ok && said.starts_with(&format!("{to} leads, after")), "{said}");
            });
            println!("{venue}: without trading for {pause:?}");
            assert!(pause < Duration::from_secs(1));
            resting = cluster.nodes[2].strategy("resting");
            assert_eq!(resting.call(json!({"op": "orders"}))["orders"][0]["state"], "open");
            await_trading(&strategies);
        }
        assert!(run(&cluster.nodes[0], &["orders", "--strategy", "shell"]).1.contains("open"));
        assert!(run(&cluster.nodes[0], &["cancel", "q"]).0);
        drop(resting);
        strategies[0].tally.lock().unwrap().at_venue.extend(["shell", "resting"].map(String::from));
        assert_eq!(judge(&cluster.sim, &strategies, Until::AllEnded), 0, "events were told twice");
        if facts(venue).has_login_sessions {
            // Each node logs in once, and keeps its own login for its next term.
            assert_eq!([cluster.count("tokens"), cluster.count("logins_from_elsewhere")], [3, 0]);
        }
    }
}

#[test]
#[ignore = "needs etcd"]
fn a_takeover_keeps_ids_events_positions_halts_bans_and_spent_budget() {
    let mut cluster = Cluster::on("rails", &["--still"]);
    // The standbys' own clocks are more than an hour ahead, by when the ban would be over.
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap();
    let ahead = std::time::UNIX_EPOCH.elapsed().unwrap() + Duration::from_secs(3600);
    for standby in &cluster.nodes[1..] {
        std::fs::create_dir(standby.path("state")).unwrap();
        std::fs::write(standby.path("state/clock"), format!("{} {}", boot.trim(), ahead.as_micros())).unwrap();
    }
    cluster.start_all("", "", "");
    let mut peer = cluster.nodes[1].strategy("s");
    let mut taker = order("main", "rails", "taker");
    taker["price"] = "2501".into();
    peer.call(taker.clone());
    let filled = peer.order_event("taker", "filled");
    assert!(run(&cluster.nodes[2], &["halt", "--strategy", "other"]).0);
    cluster.sim.ban();
    peer.find(|event| event["state"] == "banned");
    let before = cluster.nodes[1].status();
    let dials = cluster.count("dials");
    cluster.nodes[0].process = None;
    wait_slowly(|| (1..3).any(|node| cluster.role(node) == "leader"));

    let mut peer = cluster.nodes[1].connect();
    assert_eq!(peer.call(json!({"op": "hello", "strategy": "s", "since": 0}))["ok"], true);
    assert_eq!(peer.order_event("taker", "filled"), filled);
    assert_eq!(peer.call(taker.clone())["state"], "filled");
    taker["qty"] = "2".into();
    assert_eq!(peer.call(taker)["error"]["code"], "duplicate_order");
    assert_eq!(peer.call(order("main", "rails", "new"))["error"]["code"], "banned");
    let after = cluster.nodes[1].status();
    assert_eq!([&after["positions"], &after["halts"]], [&before["positions"], &before["halts"]]);
    assert_eq!(after["positions"][0]["qty"], "1");
    for budget in ["account", "connects"] {
        let used = |status: &serde_json::Value| status["accounts"]["main"]["budgets"][budget]["used"].as_u64().unwrap();
        assert!(used(&before) > 0 && used(&after) >= used(&before), "{budget}");
    }
    assert_eq!(cluster.count("dials"), dials);
}

#[test]
#[ignore = "needs etcd"]
fn every_view_shows_role_and_lag_and_names_a_config_that_differs() {
    let mut cluster = Cluster::on_rails(false);
    assert!(cluster.health(1).contains("200 OK") && cluster.health(1).contains("b is standby, with a lag of"));
    let metrics = http(cluster.metrics(1), "GET /metrics");
    assert!(metrics.contains(r#"ordergate_cluster_role{cluster="desk",node="a",role="leader"} 1"#), "{metrics}");
    assert!(!missing_metrics(&metrics).iter().any(|name| name.contains("cluster")));

    // A reload is for the node that is asked.
    cluster.nodes[2].configure(&cluster.config(2, "", "", &format!("{RAILS_LIMITS}[strategies.x]\nweight = 2")));
    assert!(run(&cluster.nodes[2], &["reload"]).0);
    let named = "its config differs from the leader's in strategies.x";
    wait_slowly(|| {
        run(&cluster.nodes[1], &["status"]).1.lines().any(|line| line.contains("c is standby") && line.contains(named))
    });
    let status = cluster.nodes[1].status()["cluster"].clone();
    assert_eq!([&status["node"], &status["leader"]], ["b", "a"]);
    assert!(status["nodes"]["b"]["lag_ms"].is_u64() && status["nodes"]["b"]["config_differs"].is_null(), "{status}");
    assert!(http(cluster.metrics(0), "GET /metrics").contains(r#"config_differs{cluster="desk",node="c"} 1"#));
    cluster.nodes[2].configure("nonsense");
    let (ok, said) = run(&cluster.nodes[2], &["reload"]);
    assert!(!ok && said.contains("nothing was changed"), "{said}");

    assert!(run(&cluster.nodes[1], &["handover", "--to", "z"]).1.contains("no node `z`"));
    assert!(run(&cluster.nodes[0], &["doctor"]).0);
    let (ok, said) = run(&cluster.nodes[1], &["doctor"]);
    assert!(!ok && said.contains("run this on a"), "{said}");
    // A stop hands over, to the node with the same config.
    assert!(cluster.nodes[0].stop().success());
    wait_slowly(|| {
        ["b is leader", "a is absent"].iter().all(|text| run(&cluster.nodes[1], &["status"]).1.contains(text))
    });
    let (ok, said) = run(&cluster.nodes[1], &["handover", "--to", "a"]);
    assert!(!ok && said.contains("a is absent"), "{said}");
    assert!(run(&cluster.nodes[0], &["doctor"]).1.contains("start this node"));

    // With no leader and no etcd, a node says why.
    (0..3).for_each(|member| cluster.etcd.kill(member));
    cluster.nodes[1].process = None;
    wait_slowly(|| cluster.health(2).contains("no leader is in reach"));
    let error = &cluster.nodes[2].connect().call(json!({"op": "hello", "strategy": "s"}))["error"];
    assert!(
        error["code"] == "no_leader" && error["message"].as_str().unwrap().contains("etcd is unavailable"),
        "{error}"
    );
    assert!(run(&cluster.nodes[2], &["status"]).1.contains("ENTRIES ARE REFUSED: no leader is in reach"));
    for command in ["positions", "cancel-all", "halt", "orders"] {
        let (ok, said) = run(&cluster.nodes[2], &[command]);
        assert!(!ok && said.contains("--direct"), "{command}: {said}");
    }
}

#[test]
#[ignore = "needs etcd"]
fn a_leader_that_stops_with_nobody_to_take_over_cancels_for_all_hosts() {
    let mut cluster = Cluster::on_rails(false);
    let mut peers = [0, 1].map(|node| cluster.nodes[node].strategy(NAMES[node]));
    peers.iter_mut().for_each(|peer| peer.rest("main", "rails", "q"));
    (0..3).for_each(|member| cluster.etcd.kill(member));
    cluster.await_role(0, "fenced");
    let (ok, said) = run(&cluster.nodes[0], &["doctor"]);
    assert!(!ok && said.contains("cannot be sure of its lead") && !said.contains("key"), "{said}");
    assert!(cluster.nodes[0].stop().success());
    assert_eq!([cluster.count("open"), cluster.count("rest_cancels")], [0, 0]);
}

#[test]
#[ignore = "needs etcd"]
fn a_client_keeps_the_rights_that_its_own_node_gives_it() {
    let mut cluster = Cluster::on("rails", &RAILS);
    let me = nix::unistd::geteuid();
    let config = |cluster: &Cluster, node, access: &str| {
        let strategies = format!("[strategies.mine]\nuser = '{me}'\n[strategies.theirs]\nuser = '54321'");
        cluster.config(node, "", "", &format!("{RAILS_LIMITS}{strategies}\n[access]\n{access}"))
    };
    cluster.start_each(|cluster, node| config(cluster, node, if node == 1 { "admins = ['54321']" } else { "" }));
    assert_eq!(
        cluster.nodes[1].connect().call(json!({"op": "hello", "strategy": "theirs"}))["error"]["code"],
        "forbidden"
    );
    let mut peer = cluster.nodes[1].strategy("mine");
    for op in ["halt", "handover", "reload"] {
        assert_eq!(peer.call(json!({"op": op}))["error"]["code"], "forbidden", "{op}");
    }
    assert!(run(&cluster.nodes[2], &["halt", "--strategy", "theirs"]).0);

    peer.rest("main", "rails", "q");
    cluster.nodes[1].configure(&config(&cluster, 1, "admins = ['54321']\nusers = ['54321']"));
    cluster.nodes[1].process.as_ref().unwrap().signal(Signal::SIGHUP);
    while peer.read().is_some() {}
    wait_until(|| cluster.count("open") == 0);
    assert_eq!(cluster.nodes[1].connect().read().unwrap()["error"]["code"], "forbidden");
}

#[test]
#[ignore = "needs etcd"]
fn nodes_and_etcd_take_only_certificates_of_their_ca() {
    let folder = tempfile::tempdir().unwrap();
    let host = loopback_address();
    let issue = |name: &str| {
        let issuer = authority();
        let key = KeyPair::generate().unwrap();
        let mut params = CertificateParams::new([host.to_string()]).unwrap();
        params.distinguished_name.push(rcgen::DnType::CommonName, name);
        let pems = [issuer.pem(), params.signed_by(&key, &issuer).unwrap().pem(), key.serialize_pem()];
        std::array::from_fn(|index| {
            let path = folder.path().join(format!("{name}-{index}"));
            std::fs::write(&path, &pems[index]).unwrap();
            std::fs::set_permissions(&path, std::fs::Permissions::from_mode(0o600)).unwrap();
            path.to_str().unwrap().to_owned()
        })
    };
    let [of_etcd, of_nodes, other]: [[String; 3]; 3] = ["etcd", "nodes", "other"].map(issue);
    let table = |key: &str, trusted: &[String; 3], own: &[String; 3]| {
        format!("{key} = {{ ca_file = '{}', cert_file = '{}', key_file = '{}' }}\n", trusted[0], own[1], own[2])
    };
    let etcd_tls = table("etcd_tls", &of_etcd, &of_etcd);
    let tls = table("tls", &of_nodes, &of_nodes);
    let mut cluster = Cluster::with(Etcd::start(host, Some(of_etcd.clone())), "rails", &RAILS);
    cluster.start_all("", &(etcd_tls.clone() + &tls), RAILS_LIMITS);
    cluster.nodes[1].strategy("s").rest("main", "rails", "q");
    assert!(run(&cluster.nodes[1], &["handover"]).0);
    cluster.await_whole();

    let standby = (0..3).find(|node| cluster.role(*node) == "standby").unwrap();
    for stranger in [table("tls", &of_nodes, &other), String::new()] {
        cluster.nodes[standby].process = None;
        cluster.start_node(standby, &cluster.config(standby, "", &(etcd_tls.clone() + &stranger), RAILS_LIMITS));
        let error = &cluster.nodes[standby].connect().call(json!({"op": "hello", "strategy": "stranger"}))["error"];
        assert!(error["code"] == "no_leader" && error["message"].as_str().unwrap().contains("out of reach"), "{error}");
    }
    cluster.nodes[standby].process = None;
    cluster
        .start_node(standby, &cluster.config(standby, "", &(table("etcd_tls", &of_etcd, &other) + &tls), RAILS_LIMITS));
    wait_slowly(|| cluster.health(standby).contains("etcd is unavailable"));
}

#[test]
#[ignore = "needs etcd"]
fn a_bot_on_a_standby_trades_through_the_leader_and_outlives_it() {
    let mut cluster = Cluster::on("bybit", &["--still"]);
    cluster.start_each(|cluster, node| {
        cluster.config(node, "", "", &format!("native_api = '{}'\n{}", cluster.port(9901, node), native::BOT))
    });
    let port = cluster.port(9901, 1);
    let create = |id: &str| {
        let order = native::ORDER.replace('}', &format!(r#","orderLinkId":"{id}"}}"#));
        native::ask(native::connect(port), &native::create("", &order)).1.unwrap()
    };
    assert_eq!(create("first"), 0);
    let (mut socket, _) =
        tokio_tungstenite::tungstenite::client(format!("ws://{port}/v5/public/linear"), native::connect(port)).unwrap();
    socket.send(r#"{"op":"ping"}"#.into()).unwrap();
    assert!(socket.read().unwrap().to_text().unwrap().contains("pong"));

    cluster.nodes[0].process = None;
    assert!(socket.read().is_err());
    wait_slowly(|| create("second") == 0);
    assert_eq!([create("first"), cluster.count("open") as i64], [110072, 2]);

    (0..3).for_each(|member| cluster.etcd.kill(member));
    cluster.nodes[2].process = None;
    cluster.nodes[1].process = None;
    cluster.nodes[1].start();
    let mut stream = native::connect(port);
    let mut answer = String::new();
    stream.write_all(native::create("", native::ORDER).as_bytes()).unwrap();
    stream.read_to_string(&mut answer).unwrap();
    assert!(answer.contains(r#""retCode":10006"#) && answer.contains("etcd is unavailable"), "{answer}");
}

#[test]
#[ignore = "needs etcd"]
fn a_nodes_native_port_stays_open_over_its_restart() {
    let mut cluster = Cluster::on("bybit", &["--still"]);
    cluster.start_each(|cluster, node| {
        cluster.config(node, "", "", &format!("native_api = '{}'\n{}", cluster.port(9901, node), native::BOT))
    });
    let port = cluster.port(9901, 1);
    let node = &mut cluster.nodes[1];
    node.stop();
    let manager = Manager::of(node);
    manager.start(node, None);
    let stored = manager.await_notice("FDSTORE=1").1.unwrap();
    wait_slowly(|| native::ask(native::connect(port), &native::create("", native::BID)) == (200, Some(0)));
    let order = native::create("", native::ORDER);
    let begun = send(port, order.trim_end_matches('}'));
    let kept_alive = native::connect(port);
    assert_eq!(native::ask(&kept_alive, native::TIME), (200, Some(0)));

    node.process.as_ref().unwrap().signal(Signal::SIGUSR2);
    assert_eq!((&kept_alive).read(&mut [0]).unwrap(), 0);
    let late = send(port, &native::cancel_bid());
    assert_eq!(native::ask(begun, "}"), (200, Some(0)));
    node.process.as_mut().unwrap().exit();
    manager.start(node, Some(&stored));
    assert_eq!(native::ask(late, ""), (200, Some(0)));
    wait_slowly(|| cluster.count("open") == 1);
}

#[test]
#[ignore = "needs etcd"]
fn the_demo_runs_where_etcd_is_installed_and_says_so_where_it_is_not() {
    let demo = |path| ordergate(&["demo", "--cluster"]).env("PATH", path).output().unwrap();
    let output = demo(std::env::var_os("PATH").unwrap());
    assert!(
        output.status.success() && text(&output).matches("with 6 orders still resting").count() == 2,
        "{}",
        text(&output)
    );
    let output = demo("/none".into());
    assert!(!output.status.success() && text(&output).contains("etcd-server"), "{}", text(&output));
}
