use serde_json::Value;

use crate::rig::*;

#[test]
fn check_prints_the_limits_and_dials_nothing() {
    let sim = ordergate::sim::Simulator::start("rails", &[]).unwrap();
    let config = account("main", "rails", sim.address());
    let gateway = Gateway::prepare(&format!("{config}limits = {{ open_orders = 17 }}"));
    let good = gateway.command(&["check"]).output().unwrap();
    assert!(good.status.success() && text(&good).contains("250") && text(&good).contains("17"), "{}", text(&good));
    gateway.configure(&format!("{config}on_bam = 'hold'"));
    for command in ["check", "run"] {
        let bad = gateway.command(&[command]).output().unwrap();
        assert!(bad.status.code() == Some(2) && text(&bad).contains("on_bam"), "{}", text(&bad));
    }
    assert_eq!(sim.stats()["tokens"], Value::Null);
}

#[test]
fn check_prints_each_strategys_rights_and_risk_limits() {
    let tables = "[access]\nunlisted_strategies = false\n\
                  [strategies.maker]\nweight = 3\nmarkets = ['ETH-USDT']\nrisk.max_position = '12.5'";
    let gateway = Gateway::prepare(&(account("main", "rails", "127.0.0.1:1".parse().unwrap()) + tables));
    let report = text(&gateway.command(&["check"]).output().unwrap());
    let rights = "strategy maker: weight 3; any user; all accounts; the markets ETH-USDT";
    assert!(report.contains(rights) && report.contains("any other strategy: may not connect"), "{report}");
    assert!(report.lines().any(|line| line.split_whitespace().eq(["max_position", "12.5"])), "{report}");
}

#[test]
fn the_sample_configs_are_valid() {
    let samples = std::fs::read_dir("config")
        .unwrap()
        .map(|file| file.unwrap().path())
        .filter(|path| path.extension().is_some_and(|kind| kind == "toml"));
    let checked =
        samples.map(|path| ordergate(&["check", "--no-secrets", "--config", path.to_str().unwrap()]).output().unwrap());
    assert!(checked.inspect(|output| assert!(output.status.success(), "{}", text(output))).count() >= 2);
}

#[test]
fn status_shows_the_gateway_as_text_and_as_json() {
    let (_sim, gateway) = Gateway::on("rails", &["--still"], "");
    let mut peer = gateway.strategy("quoter");
    peer.rest("main", "rails", "q");
    let shown = text(&gateway.command(&["status"]).output().unwrap());
    assert!(shown.contains("main (rails, retail) is ready") && shown.contains("quoter"), "{shown}");
    let json: Value = serde_json::from_slice(&gateway.command(&["status", "--json"]).output().unwrap().stdout).unwrap();
    assert_eq!(json["accounts"]["main"]["caps"]["ETH-USDT"]["open"], 1);
}

#[test]
fn the_demo_runs_to_its_table() {
    for venue in venue_names() {
        let demo = ordergate(&["demo", "--venue", venue, "--seconds", "2"]).output().unwrap();
        assert!(
            demo.status.success()
                && text(&demo).contains("a new order rests")
                && text(&demo).contains("orders accepted"),
            "{}",
            text(&demo)
        );
    }
}
