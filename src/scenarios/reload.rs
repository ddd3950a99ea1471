//! A new config on a running gateway.

use ordergate_base::time::secs;
use ordergate_protocol::{AccountState, OrderState};
use serde_json::json;

use super::world::{World, account_table, usual_markets, venue_names};
use crate::config::Config;
use crate::sim;

fn reload(world: &mut World, text: &str) -> Result<(), String> {
    let result = world.gateway().engine.reload(Config::from_text(text).unwrap().engine);
    world.step();
    result
}

#[test]
fn markets_come_and_go_without_dropping_a_connection() {
    for venue in venue_names() {
        let [first, second] = usual_markets(venue);
        let both = account_table("main", venue, "demo");
        let only = |market: &str| both.replace(&format!("{:?}", [first, second]), &format!("{:?}", [market]));
        let mut world = World::with_config(&sim::options([venue, "--still"]).unwrap(), &only(first));
        world.await_state(AccountState::Ready, secs(10));
        world.join("a");
        world.rest(0, 0, "old");
        let sockets = world.net.sockets();
        reload(&mut world, &both).unwrap();
        world.rest(0, 1, "new");
        world.run(secs(5));
        let off_tick = json!({"market": second, "price": "140.00001"});
        assert!(
            world.place(0, "p", off_tick)["error"]["code"] == "invalid_order"
                && world.bots[0].state("old") == Some(OrderState::Open)
        );
        reload(&mut world, &only(second)).unwrap();
        world.await_order(0, "old", OrderState::Cancelled, secs(1));
        assert_eq!(world.place(0, "p", json!({}))["error"]["code"], "unknown_market");
        assert!(
            world.stat("open") == 1 && sockets.iter().all(|socket| world.net.sockets().contains(socket)),
            "{venue}"
        );
        world.assert_clean();
    }
}

#[test]
fn limits_weights_and_risk_change_and_spent_budget_stays() {
    let mut world = World::ready("rails --still", "");
    (0..5).for_each(|index| world.rest(0, 0, &format!("o{index}")));
    let used = world.status().budgets["account"].used;
    let base = account_table("main", "rails", "demo");
    reload(&mut world, &format!("{base}limits = {{ account = 100, open_orders = 7 }}\n[strategies.a]\nweight = 4\nrisk = {{ max_open_orders = 5 }}")).unwrap();
    let status = world.status();
    assert_eq!(
        (status.budgets["account"].limit, status.budgets["account"].used, status.caps["ETH-USDT"].limit),
        (100, used, 7)
    );
    assert_eq!(world.gateway().engine.status().strategies["a"].weight, 4);
    assert_eq!(world.place(0, "p", json!({}))["error"]["code"], "risk_limit");
}

#[test]
fn a_change_that_needs_a_restart_changes_nothing() {
    let mut world = World::ready("rails --still", "");
    let base = account_table("main", "rails", "demo") + "limits = { account = 100 }\n";
    for (text, key) in [
        (base.clone() + "tier = 'retail'", "tier"),
        (base.clone() + &account_table("more", "rails", "other"), "accounts"),
    ] {
        assert!(reload(&mut world, &text).unwrap_err().contains(key));
        assert_eq!(world.status().budgets["account"].limit, 250);
    }
}
