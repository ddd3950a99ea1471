//! `ordergate history` adds up to the positions.

use std::collections::BTreeMap;

use ordergate::protocol::Decimal;
use ordergate::sim::Simulator;
use serde_json::json;

use crate::rig::{Gateway, Peer, account, http, order, text};

type Row = BTreeMap<String, String>;

/// The rows, and what was said on stderr.
fn export(gateway: &Gateway, options: &str) -> (Vec<Row>, String) {
    let mut command = gateway.command(&["history", "--fills", "--format", "csv"]);
    let output = command.args(options.split_whitespace()).output().unwrap();
    assert!(output.status.success(), "{}", text(&output));
    let rows = csv::Reader::from_reader(&output.stdout[..]).deserialize().map(Result::unwrap).collect();
    (rows, String::from_utf8(output.stderr).unwrap())
}

fn buy(peer: &mut Peer, market: &str, id: &str, qty: &str) {
    let mut place = order("main", "bybit", id);
    place["market"] = market.into();
    place["price"] = "2520".into();
    place["qty"] = qty.into();
    assert_eq!(peer.call(place)["ok"], true);
    peer.find(|event| event["event"] == "fill" && event["client_order_id"] == id);
}

#[test]
fn the_changes_add_up_to_the_positions_through_a_liquidation_and_a_fee_in_the_base_coin() {
    let sim = Simulator::start("bybit", &["--still"]).unwrap();
    let table = account("main", "bybit", sim.address()).replace("['linear", "['spot:ETHUSDT', 'linear");
    let mut gateway = Gateway::run(&table);
    let mut peer = gateway.strategy("a");
    buy(&mut peer, "linear:ETHUSDT", "x;=1+1;y", "5");
    buy(&mut peer, "spot:ETHUSDT", "coins", "1");
    http(sim.address(), "POST /sim/liquidate?market=linear:ETHUSDT&qty=3");
    peer.find(|event| event["event"] == "position");

    let (rows, warning) = export(&gateway, "");
    assert_eq!((rows.len(), warning.as_str()), (3, ""));
    let positions = gateway.status()["positions"].as_array().unwrap().clone();
    assert_eq!(positions.len(), 2);
    for position in positions {
        let own = rows.iter().filter(|row| position["market"] == row["market"]);
        let sum: Decimal = own.map(|row| row["change"].parse::<Decimal>().unwrap()).sum();
        assert_eq!(position["qty"], json!(sum.normalize()));
    }
    assert_eq!([&rows[0]["client_order_id"], &rows[1]["change"]], ["x;'=1+1;y", "0.9995"]);
    let shown = ["cause", "side", "qty", "change", "position"].map(|column| &rows[2][column]);
    assert_eq!(shown, ["liquidation", "sell", "3", "-3", "2"]);

    let first = &rows[0]["time"];
    let last = &rows[2]["time"];
    for (options, count) in [
        (format!("--since {} --until {}", &first[..10], &last[..10]), 3),
        ("--since 1h --account main".into(), 3),
        ("--until 1h".into(), 0),
        ("--since 2999-01-01T00:00:00+02:00".into(), 0),
        ("--account other".into(), 0),
    ] {
        assert_eq!(export(&gateway, &options).0.len(), count, "{options}");
    }
    let backwards = gateway.command(&["history", "--since", "1h", "--until", "2h"]).output().unwrap();
    assert!(!backwards.status.success() && text(&backwards).contains("earlier than --until"));

    gateway.stop();
    let journal = rusqlite::Connection::open(gateway.path("state/journal.sqlite")).unwrap();
    journal.execute("UPDATE strategies SET pruned_seq = 1", []).unwrap();
    assert!(export(&gateway, "").1.contains("removed older events of a,"));
    assert_eq!(export(&gateway, "--strategy other").1, "");
}

#[test]
fn the_log_and_the_export_tell_the_sandboxs_books_from_productions() {
    let (_sandbox, mut gateway) = Gateway::on("bybit", &["--still"], "");
    buy(&mut gateway.strategy("a"), "linear:ETHUSDT", "first", "8");
    gateway.process = None;
    let production = Simulator::start("bybit", &["--still"]).unwrap();
    gateway.configure(&(account("main", "bybit", production.address()) + "environment = 'production'"));
    gateway.start();
    buy(&mut gateway.strategy("a"), "linear:ETHUSDT", "first", "1");

    let (rows, _) = export(&gateway, "");
    let shown =
        |row: &Row| format!("{} {} {}", row["account"], row["identity"].split('@').next().unwrap(), row["change"]);
    assert_eq!(Vec::from_iter(rows.iter().map(shown)), ["main#1 bybit:sandbox 8", "main bybit:production 1"]);
    gateway.stop();
    let log = gateway.log();
    assert!(log.contains("are set aside") && log.contains("open positions: 8 in linear:ETHUSDT for a"), "{log}");
}
