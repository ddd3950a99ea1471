//! A key that changes on a reload.

use ordergate_base::time::secs;
use ordergate_protocol::{AccountState, OrderState};
use ordergate_sim::facts::Member;
use serde_json::{Value, json};

use super::world::{World, account_table, venue_names};
use crate::sim;

/// The reply that an admin gets to a reload with this key and secret.
fn reload_with(world: &mut World, venue: &str, key: &str, secret: &str) -> Value {
    let admin = world.admin();
    let id = world.tell(admin, json!({"op": "reload"}));
    world
        .reload(&account_table("main", venue, key).replace("api_secret = 'demo'", &format!("api_secret = '{secret}'")));
    world.gateway().engine.answer_reloads(&Ok(()));
    world.until(secs(16), |world| world.bots[admin].replies.contains_key(&id));
    world.bots[admin].replies[&id].clone()
}

#[test]
fn a_new_key_takes_over_and_orders_rest_through_the_end_of_the_old_one() {
    for venue in venue_names() {
        let mut world = World::ready(&format!("{venue} --still"), "");
        world.rest(0, 0, "before");
        world.venue.replace_key("second-key", "second-secret", true).unwrap();
        let reply = reload_with(&mut world, venue, "second-key", "second-secret");
        assert_eq!((&reply["ok"], &reply["warning"]), (&json!(true), &Value::Null), "{venue}");
        world.run(secs(20));
        world.venue.revoke_key("demo").unwrap();
        world.run(secs(3600));
        assert_eq!(world.bots[0].state("before"), Some(OrderState::Open), "{venue}");
        assert!(world.bots[0].accounts.iter().all(|event| event.state == AccountState::Ready), "{venue}");
        world.cut_sockets();
        world.run(secs(5));
        world.rest(0, 0, "after");
        world.assert_clean();
    }
}

#[test]
fn a_key_that_the_venue_refuses_leaves_the_old_one_in_use() {
    for venue in venue_names() {
        let mut world = World::ready(&format!("{venue} --still"), "");
        world.rest(0, 0, "before");
        world.venue.replace_key("second-key", "second-secret", true).unwrap();
        let reply = reload_with(&mut world, venue, "second-key", "mistyped-secret");
        let warning = reply["warning"].as_str().unwrap_or_default();
        assert!(warning.contains("main still uses its old key, since the new one was refused"), "{venue}: {reply}");
        assert!(!warning.contains("second-key") && !warning.contains("mistyped"), "{warning}");
        world.cut_sockets();
        world.run(secs(5));
        world.rest(0, 0, "after");
        assert_eq!(world.bots[0].state("before"), Some(OrderState::Open), "{venue}");
        assert_eq!(reload_with(&mut world, venue, "second-key", "second-secret")["warning"], Value::Null, "{venue}");
    }
}

#[test]
fn a_key_of_another_account_is_refused() {
    for venue in venue_names() {
        let Some(Member { mark, path }) = sim::facts(venue).messages.account_id else { continue };
        let mut world = World::ready(&format!("{venue} --still"), "");
        world.run(secs(5));
        world.venue.replace_key("second-key", "second-secret", true).unwrap();
        world.rewrite(mark, move |body| *body.pointer_mut(path).unwrap() = json!("77"));
        let reply = reload_with(&mut world, venue, "second-key", "second-secret");
        assert!(reply["warning"].as_str().unwrap_or_default().contains("account"), "{venue}: {reply}");
        world.net.tamper = None;
        world.venue.revoke_key("second-key").unwrap();
        world.rest(0, 0, "after");
    }
}

#[test]
fn a_reload_does_not_wait_for_a_venue_that_is_away_and_the_key_follows_later() {
    for venue in venue_names() {
        let mut world = World::ready(&format!("{venue} --still"), "");
        world.venue.replace_key("second-key", "second-secret", true).unwrap();
        world.net.faults.unreachable = true;
        let reply = reload_with(&mut world, venue, "second-key", "second-secret");
        assert!(reply["warning"].as_str().unwrap_or_default().contains("has yet to answer"), "{venue}: {reply}");
        world.net.faults.unreachable = false;
        world.run(secs(330));
        world.venue.revoke_key("demo").unwrap();
        world.cut_sockets();
        world.run(secs(5));
        world.rest(0, 0, "after");
    }
}

#[test]
fn a_new_key_brings_back_an_account_whose_key_is_gone() {
    for venue in venue_names() {
        let mut world = World::ready(&format!("{venue} --still"), "");
        world.run(secs(15));
        world.venue.replace_key("second-key", "second-secret", false).unwrap();
        world.cut_sockets();
        world.await_state(AccountState::Down, secs(60));
        world.run(secs(600));
        for _ in 0..5 {
            assert!(reload_with(&mut world, venue, "second-key", "mistyped-secret")["warning"].is_string(), "{venue}");
        }
        assert_eq!(reload_with(&mut world, venue, "second-key", "second-secret")["warning"], Value::Null, "{venue}");
        world.await_state(AccountState::Ready, secs(5));
        assert_eq!(world.status().last_error, None, "{venue}");
        world.rest(0, 0, "after");
    }
}
