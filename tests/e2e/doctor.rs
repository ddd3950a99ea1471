//! `doctor`, alone and beside a daemon.

use nix::sys::signal::Signal;
use ordergate::sim::Simulator;
use ordergate_sim::facts::Markets;

use crate::rig::{Gateway, account, facts, http, market, text, venue_names, wait_until};

/// Whether it exits with 0, and what it prints.
fn doctor(gateway: &Gateway, flags: &[&str]) -> (bool, String) {
    let output = gateway.command(&[&["doctor"], flags].concat()).output().unwrap();
    (output.status.success(), text(&output))
}

#[track_caller]
fn assert_lines(report: &str, lines: &[&str]) {
    for line in lines {
        assert!(report.contains(line), "no `{line}` in:\n{report}");
    }
}

#[test]
fn it_passes_on_each_venue_and_places_one_order_only_when_asked() {
    for venue in venue_names() {
        let sim = Simulator::start(venue, &["--still"]).unwrap();
        let gateway = Gateway::prepare(&account("main", venue, sim.address()));
        let (passed, report) = doctor(&gateway, &[]);
        assert!(passed && sim.stats()["accepted"] == 0, "{report}");
        let names =
            ["lookup", "connect", "login", "round trip", "position mode", "market", "orders", "socket", "limits"];
        for name in names {
            assert_lines(&report, &[&format!("ok    {name}")]);
        }
        let (passed, report) = doctor(&gateway, &["--trade"]);
        assert_lines(&report, &["clock: this host is", "ok    place", "ok    amend", "ok    cancel"]);
        let stats = sim.stats();
        assert!(passed && stats["open"] == 0 && stats["fills"] == 0 && stats["violations"] == 0, "{stats}\n{report}");
    }
}

#[test]
fn beside_a_daemon_it_uses_the_daemons_login_and_names_what_differs() {
    let (sim, gateway) = Gateway::on("bybit", &["--still", "--tier", "vip2"], "");
    let mut strategy = gateway.strategy("maker");
    strategy.rest("main", "bybit", "kept");
    http(sim.address(), "POST /sim/order?market=linear:ETHUSDT&side=buy&price=2400&qty=1");
    let (passed, report) = doctor(&gateway, &["--trade"]);
    assert!(passed && sim.stats()["open"] == 2, "{report}");
    let lines = [
        "asking through the gateway",
        "note  tier: the config says default, and Bybit says vip2",
        "note  orders linear:ETHUSDT: others have 1 open",
        "note  limit futures_create: the venue says 40 where 10 was expected",
    ];
    assert_lines(&report, &lines);
    assert_eq!(gateway.status()["accounts"]["main"]["connections"]["private"]["dials"], 1);
}

#[test]
fn beside_a_daemon_it_finds_what_has_changed_since_the_daemon_looked() {
    for venue in venue_names() {
        let Markets { eth, sol, .. } = facts(venue).markets;
        let (sim, gateway) = Gateway::on(venue, &["--still"], "");
        gateway.strategy("maker");
        let config = account("main", venue, sim.address());
        gateway.configure(&(config.replace(eth, &format!("{eth}', '{sol}")) + "network.source_address = '127.0.0.7'"));
        assert_lines(
            &doctor(&gateway, &[]).1,
            &[&format!("does not have {sol}; reload it"), "from 127.0.0.7", "restart it"],
        );
        gateway.configure(&config);
        http(sim.address(), &format!("POST /sim/disable?market={eth}"));
        assert_lines(&doctor(&gateway, &[]).1, &[&format!("FAIL  market {eth}")]);
    }

    let (sim, gateway) = Gateway::on("bybit", &["--still"], "");
    gateway.strategy("maker");
    http(sim.address(), "POST /sim/expired-key");
    assert_lines(&doctor(&gateway, &[]).1, &["FAIL  login", "33004"]);
}

#[test]
fn it_names_what_there_is_to_adopt_and_nothing_that_a_strategy_holds() {
    let (sim, mut gateway) = Gateway::on("bybit", &["--still"], "");
    let buy = ["place", "--market", "linear:ETHUSDT", "--side", "buy", "--qty", "2", "--price", "2510"];
    assert!(gateway.command(&buy).output().unwrap().status.success());
    wait_until(|| gateway.status()["positions"][0]["qty"] == "2");
    let stopped_and_running = |gateway: &mut Gateway| {
        gateway.stop();
        let alone = doctor(gateway, &[]).1;
        gateway.start();
        [alone, doctor(gateway, &[]).1]
    };
    for report in stopped_and_running(&mut gateway) {
        assert!(report.contains("ok    positions") && !report.contains("adopt"), "{report}");
    }
    http(sim.address(), "POST /sim/order?market=linear:ETHUSDT&side=buy&price=2510&qty=1");
    http(sim.address(), "POST /sim/order?market=linear:ETHUSDT&side=buy&price=2400&qty=1");
    wait_until(|| gateway.status()["positions"].as_array().unwrap().len() == 2);
    for report in stopped_and_running(&mut gateway) {
        assert_lines(&report, &["note  position linear:ETHUSDT: nobody owns 1", "others have 1 open"]);
        assert_eq!(report.matches("`ordergate adopt --strategy NAME`").count(), 2, "{report}");
    }
}

#[test]
fn beside_a_first_start_it_finds_a_position_that_was_there_before() {
    let sim = Simulator::start("bybit", &["--still"]).unwrap();
    http(sim.address(), "POST /sim/order?market=linear:ETHUSDT&side=buy&price=2510&qty=1");
    let gateway = Gateway::run(&account("main", "bybit", sim.address()).replace("ETHUSDT", "*"));
    assert_lines(&doctor(&gateway, &[]).1, &["note  position linear:ETHUSDT: nobody owns 1"]);
}

#[test]
fn it_says_whether_disconnect_cancel_all_is_armed() {
    let sim = Simulator::start("bybit", &["--still"]).unwrap();
    let mut gateway = Gateway::prepare(&(account("main", "bybit", sim.address()) + "options.dcp_seconds = 20"));
    let (passed, report) = doctor(&gateway, &[]);
    assert!(!passed && report.contains("FAIL  disconnect-cancel-all DERIVATIVES: it is not armed"), "{report}");
    gateway.start();
    wait_until(|| doctor(&gateway, &[]).1.contains("ok    disconnect-cancel-all DERIVATIVES"));
}

#[test]
fn it_trades_in_hedge_mode() {
    let sim = Simulator::start("bybit", &["--still"]).unwrap();
    http(sim.address(), "POST /sim/hedge");
    let (passed, report) = doctor(&Gateway::prepare(&account("main", "bybit", sim.address())), &["--trade"]);
    assert!(passed, "{report}");
    assert_lines(&report, &["note  position mode linear:ETHUSDT: hedge mode", "ok    cancel"]);
}

#[test]
fn it_leaves_a_stopped_daemons_orders_to_its_next_start() {
    for venue in venue_names() {
        let (sim, mut gateway) = Gateway::on(venue, &["--still"], "");
        let mut strategy = gateway.strategy("maker");
        strategy.rest("main", venue, "kept");
        let mut process = gateway.process.take().unwrap();
        process.signal(Signal::SIGUSR2);
        process.exit();
        let (passed, report) = doctor(&gateway, &["--trade"]);
        assert!(passed && sim.stats()["open"] == 1, "{report}");
        assert_lines(&report, &["the stopped gateway has 1 open"]);
        gateway.start();
        assert!(text(&gateway.command(&["orders"]).output().unwrap()).contains("kept"));
    }
}

#[test]
fn each_failure_is_named_with_what_to_do() {
    let sim = Simulator::start("rails", &["--still"]).unwrap();
    let closed_port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let config = [
        account("closed", "rails", closed_port),
        account("mistyped", "rails", sim.address()).replace(market("rails"), "ETH-USDT', 'NO-SUCH"),
        account("secret", "rails", sim.address()).replace("api_key = 'demo'", "api_key = 'wrong'"),
    ];
    let gateway = Gateway::prepare(&config.concat().replacen("api_key = 'demo'", "api_key = 'another'", 1));
    let (passed, report) = doctor(&gateway, &[]);
    let connect = format!("FAIL  connect {closed_port}");
    assert_lines(
        &report,
        &[&connect, "check the firewall", "FAIL  market NO-SUCH", "correct `markets`", "FAIL  login"],
    );
    assert!(!passed && report.contains("HTTP 401") && report.contains("3 of the checks failed"), "{report}");
    assert_lines(&doctor(&gateway, &["--account", "Main"]).1, &["the config has closed, mistyped, secret"]);
}

#[test]
fn in_a_ban_it_asks_the_venue_nothing() {
    let (sim, mut gateway) = Gateway::on("rails", &["--still"], "");
    gateway.strategy("maker");
    sim.ban();
    wait_until(|| gateway.status()["accounts"]["main"]["state"] == "banned");
    gateway.stop();
    let dials = sim.stats()["probes"].clone();
    let (passed, report) = doctor(&gateway, &["--trade"]);
    assert!(!passed && report.contains("FAIL  ban") && !report.contains("connect"), "{report}");
    assert_eq!((&sim.stats()["probes"], &sim.stats()["violations"]), (&dials, &0.into()));
}
