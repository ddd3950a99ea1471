//! The example market maker, unchanged on each venue.

use std::path::Path;
use std::process::{Command, Stdio};

use nix::sys::signal::Signal;
use ordergate::protocol::{Decimal, OrderEvent, OrderState, Side};
use serde_json::json;

use crate::rig::*;

fn start_example(gateway: &Gateway, venue: &str) -> Process {
    let example = Path::new(env!("CARGO_BIN_EXE_ordergate")).with_file_name("examples/market_maker");
    let mut command = Command::new(example);
    command.arg(gateway.path("og.sock")).args([market(venue), "1000"]).stdout(Stdio::null());
    Process(command.spawn().expect("`cargo test` without a filter builds the example"))
}

/// Waits until there are so many quotes and stops and all are open, and returns the quotes' prices and the stops.
fn await_orders(admin: &mut Peer, quotes: usize, stops: usize) -> (Vec<Decimal>, Vec<OrderEvent>) {
    wait_for(|| {
        let orders: Vec<OrderEvent> =
            serde_json::from_value(admin.call(json!({"op": "orders"}))["orders"].take()).ok()?;
        let are_open = orders.iter().all(|order| order.state == OrderState::Open);
        let (found, others): (Vec<_>, Vec<_>) = orders.into_iter().partition(|order| order.protective);
        let prices: Vec<_> = others.iter().filter_map(|order| order.price).collect();
        (are_open && (prices.len(), found.len()) == (quotes, stops)).then_some((prices, found))
    })
}

#[test]
fn the_example_leans_against_its_position_and_killed_leaves_only_its_stop() {
    for venue in venue_names() {
        let stops = if has_stops(venue) { 1 } else { 0 };
        let (sim, gateway) = Gateway::on(venue, &["--still"], "");
        let mut admin = gateway.connect();
        admin.call(json!({"op": "hello"}));
        let mut example = start_example(&gateway, venue);
        let (quotes, _) = await_orders(&mut admin, 2, 0);
        assert_eq!(quotes[0] + quotes[1], Decimal::from(2 * 2500), "{venue}");

        // The price falls through its bid.
        http(sim.address(), &format!("POST /sim/price?market={}&to=2495", market(venue)));
        let stop = wait_for(|| {
            let (quotes, stop) = await_orders(&mut admin, 2, stops);
            let is_skewed = quotes[0] + quotes[1] < Decimal::from(2 * 2495);
            is_skewed.then_some(stop)
        });
        let held = admin.call(json!({"op": "positions", "account": "main", "strategy": "example-rs"}));
        assert_eq!(held["positions"][0]["own"], "0.1", "{venue}");
        assert!(stop.iter().all(|stop| (stop.side, stop.qty) == (Side::Sell, Decimal::new(1, 1))), "{stop:?}");

        example.signal(Signal::SIGKILL);
        example.exit();
        assert_eq!(await_orders(&mut admin, 0, stops).1, stop, "{venue}");
        assert_eq!((sim.stats()["open"].as_u64(), &sim.stats()["violations"]), (Some(stops as u64), &json!(0)));
    }
}
