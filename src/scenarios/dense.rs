//! Messages that hold far more rows than a real one of their size.

use ordergate_base::time::secs;
use ordergate_protocol::{Event, OrderState};
use serde_json::json;

use super::world::World;
use crate::sim;

#[test]
fn a_million_empty_rows_cost_no_signal_each_and_trading_goes_on() {
    let rows = vec!["{}"; 1_000_000].join(",");
    for venue in sim::venues() {
        for head in venue.messages.row_frame_heads {
            let mut world = World::ready(&format!("{venue} --still"), "");
            world.inject(venue.messages.order_update_mark, format!(r#"{{{head},"data":[{rows}]}}"#));
            world.rest(0, 0, "first");
            world.run(secs(1));
            assert_eq!(world.status().unreadable, 1, "{head}");
            world.place(0, "next", json!({}));
            world.await_order(0, "next", OrderState::Open, secs(1));
        }
    }
}

#[test]
fn only_so_much_of_a_frame_of_holdings_is_made_into_trees() {
    let mut world = World::ready("bybit --still", "");
    world.ask(0, json!({"op": "subscribe", "account": "main", "market": world.markets[0], "channel": "wallet"}));
    let row = format!(r#"{{"filler":[{}]}}"#, vec![r#"{"":0}"#; 15_000].join(","));
    world.inject(r#""topic":"order""#, format!(r#"{{"topic":"wallet","data":[{}]}}"#, vec![row; 30].join(",")));
    world.rest(0, 0, "o");
    world.run(secs(1));
    let is_filler = |event: &&Event| matches!(event, Event::Data(event) if event.data.get("filler").is_some());
    assert_eq!((world.bots[0].events.iter().filter(is_filler).count(), world.status().unreadable), (2, 28));
}
