//! The workload that `packaging/build-pgo` takes its profile from. The compiler treats what never runs here as cold,
//! so it covers every venue, over TLS, and not only what the benchmarks time.

use std::time::Duration;

use ordergate::sim::Simulator;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};

use crate::mirror::Mirror;
use crate::rig::*;

pub fn run() {
    let folder = folder();
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let issuer = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let certificate = CertificateParams::new(["127.0.0.1".into()]).unwrap().signed_by(&key, &issuer).unwrap();
    let tls = [("cert", certificate.pem()), ("key", key.serialize_pem()), ("ca", issuer.pem())].map(|(name, pem)| {
        std::fs::write(folder.path().join(name), pem).unwrap();
        folder.path().join(name).to_str().unwrap().to_owned()
    });
    // Each gets about as many orders as its limit passes in half a minute.
    std::thread::scope(|scope| {
        scope.spawn(|| on_simulator("rails", Some("market_maker"), "ETH-USDT", 2000, &tls));
        scope.spawn(|| on_simulator("bybit", None, "linear:ETHUSDT", 300, &tls));
        scope.spawn(|| on_simulator("bullish", None, "ETHUSDC", 500, &tls));
        on_mirror();
    });
}

/// Places, amends, cancels and fills, beside market data.
fn on_simulator(venue: &str, tier: Option<&str>, market: &str, orders: u64, [cert, key, ca]: &[String; 3]) {
    let mut flags = vec!["--tls-cert", cert, "--tls-key", key];
    flags.extend(tier.iter().flat_map(|tier| ["--tier", tier]));
    let sim = Simulator::start(venue, &flags).unwrap();
    let address = sim.address();
    let gateway = Server::gateway(&format!(
        "[accounts.main]\nvenue = '{venue}'\nmarkets = ['{market}']\napi_key = 'demo'\napi_secret = 'demo'\n\
         endpoints = {{ rest = 'https://{address}', ws = 'wss://{address}', ca_file = '{ca}' }}"
    ));
    let mut line = gateway.strategy("maker");
    // An order that goes otherwise than expected must fail the build, not hang it.
    line.reader.get_ref().set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let mut reader = gateway.strategy("reader");
    ["book", "trades"].iter().for_each(|channel| reader.subscribe(market, channel));
    std::thread::spawn(move || while !reader.next().is_empty() {});
    line.churn(&[market.into()], 0..orders, 8, "");
    for id in orders..orders + orders / 10 {
        line.send(&place_at(market, id, 2440, ""));
        line.until(OPEN);
        line.send(&format!(r#"{{"id":1,"op":"amend","account":"main","client_order_id":"{id}","price":"2441"}}"#));
        line.until(r#""price":"2441"#);
        line.send(&cancel(id));
        line.until(CANCELLED);
        line.send(&place_at(market, format!("taker-{id}"), 2550, r#","time_in_force":"ioc""#));
        while !is_final(line.next()) {}
    }
    gateway.stop();
}

/// The volume that no simulator's limits allow.
fn on_mirror() {
    let (mirror, markets) = (Mirror::start(), ["linear:M0USDT".to_owned(), "linear:M1USDT".to_owned()]);
    let gateway = Server::gateway(&mirrored(&mirror, "main", "gateway", markets.len(), NO_LIMITS));
    for (name, orders, window) in [("single", 50_000, 1), ("backlog", 300_000, 320), ("random", 50_000, 64)] {
        let mut line = gateway.strategy(name);
        line.random_ids = name == "random";
        line.churn(&markets, 0..orders, window, "");
    }
    let mut readers: Vec<_> = (0..10).map(|index| gateway.strategy(&format!("reader{index}"))).collect();
    readers.iter_mut().for_each(|reader| reader.subscribe(&markets[0], "book"));
    for first in (1..50_000).step_by(10) {
        mirror.push_book("gateway", first..first + 10);
        readers.iter_mut().for_each(|reader| (0..10).for_each(|_| reader.until(r#""event":"book""#)));
    }
    gateway.stop();
}
