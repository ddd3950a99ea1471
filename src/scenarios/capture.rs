//! The channel `traffic`, and the counts of what the gateway does not understand.

use ordergate_base::time::secs;
use ordergate_engine::Input;
use ordergate_protocol::{AccountState, Event, OrderState};
use ordergate_sim::facts::Member;
use ordergate_venue::replay::replay;
use ordergate_venue::{Found, Signal, Status};
use serde_json::{Value, json};

use super::world::{World, account_table, venue_names, verdict};
use crate::sim;
use crate::venues::ADAPTERS;

const KEY: &str = "captured-key";
const SECRET: &str = "captured-secret";

fn watch(world: &mut World, bot: usize) -> Value {
    world.ask(bot, json!({"op": "subscribe", "account": "main", "channel": "traffic"}))
}

fn lines(world: &World, bot: usize) -> Vec<Value> {
    let data = |event: &Event| if let Event::Data(event) = event { Some(event.data.clone()) } else { None };
    world.bots[bot].events.iter().filter_map(data).collect()
}

fn file(lines: &[Value]) -> String {
    lines.iter().map(|line| format!("{line}\n")).collect()
}

/// A capture of a login, dials, and an order's life.
fn capture_of(venue: &str) -> (World, Vec<Value>) {
    let config = account_table("main", venue, KEY).replace("api_secret = 'demo'", &format!("api_secret = '{SECRET}'"));
    let mut world = World::with_config(&sim::options([venue, "--still"]).unwrap(), &config);
    world.venue.replace_key(KEY, SECRET, false).unwrap();
    world.join("a");
    let admin = world.admin();
    watch(&mut world, admin);
    world.await_state(AccountState::Ready, secs(10));
    world.rest(0, 0, "rests");
    world.take(0, "buy", "1");
    world.cut_sockets();
    world.run(secs(5));
    world.cancel(0, "rests");
    world.await_order(0, "rests", OrderState::Cancelled, secs(5));
    let lines = lines(&world, admin);
    (world, lines)
}

#[test]
fn a_capture_shows_both_ways_and_holds_no_key_token_or_signature() {
    for venue in venue_names() {
        let (_, lines) = capture_of(venue);
        for kind in ["start", "dial", "opened", "sent", "received", "closed", "call", "response"] {
            assert!(lines.iter().any(|line| line["kind"] == kind), "{venue}: no {kind}");
        }
        // Tokens and signatures are long runs of base64 or hex, and nothing else in the traffic is.
        let text = file(&lines);
        let words = text.split(|c: char| !c.is_ascii_alphanumeric()).map(|word| word.trim_start_matches('0'));
        let longest = words.max_by_key(|word| word.len()).unwrap();
        assert!(longest.len() < 40 && !text.contains(KEY) && !text.contains(SECRET), "{venue}: {longest}");
        let headers = lines.iter().filter_map(|line| line["request"]["headers"].as_object()).flatten();
        for (name, value) in headers {
            let is_plain = ["content-type", "timestamp", "nonce", "window"].iter().any(|word| name.contains(word));
            assert_eq!(*value != "[secret]", is_plain, "{venue}: {name}");
        }
    }
}

#[test]
fn a_capture_replays_through_its_venues_decoder() {
    for venue in venue_names() {
        let (mut world, lines) = capture_of(venue);
        let decoded = replay(ADAPTERS, &file(&lines));
        assert!(decoded.iter().all(|line| line.is_understood()), "{venue}");
        let signals = || decoded.iter().flat_map(|line| &line.signals);
        let is_our_cancel = |signal: &Signal| matches!(signal, Signal::Order(report) if report.wire.is_some() && matches!(report.status, Status::Cancelled(_)));
        assert!(signals().any(is_our_cancel) && signals().any(|signal| matches!(signal, Signal::Fill(_))), "{venue}");
        assert!(decoded.iter().any(|line| matches!(line.found, Some(Ok(Found::Orders(..))))), "{venue}");
        assert_eq!((world.status().unreadable, world.status().unknown_codes), (0, 0), "{venue}");

        let garbled = replay(ADAPTERS, &file(&lines).replace("orderId", "orderNo"));
        assert!(garbled.iter().any(|line| !line.is_understood()), "{venue}");
    }
}

#[test]
fn only_an_admin_captures_and_one_who_is_behind_loses_lines() {
    let mut world = World::ready("rails --still", "");
    assert!(verdict(watch(&mut world, 0)).contains("only an admin"));
    world.run(secs(2));
    let admin = world.admin();
    watch(&mut world, admin);
    let client = world.bots[admin].client.unwrap();
    world.input(Input::Congested(client, true));
    world.rest(0, 0, "unseen");
    assert_eq!(lines(&world, admin).len(), 1);
    world.input(Input::Congested(client, false));
    assert_eq!(lines(&world, admin).len(), 2);
    world.rest(0, 0, "seen");
    let seen = lines(&world, admin);
    assert_eq!((&seen[1]["kind"], &seen[1]["lines"], &seen[2]["kind"]), (&json!("lost"), &json!(3), &json!("sent")));
    world.ask(admin, json!({"op": "unsubscribe", "account": "main", "channel": "traffic"}));
    world.rest(0, 0, "after");
    assert_eq!(lines(&world, admin).len(), seen.len());
}

#[test]
fn what_cannot_be_read_is_counted() {
    for venue in sim::venues() {
        let mut world = World::ready(&format!("{venue} --still"), "");
        for (count, frame) in [(1, "<html>"), (2, venue.messages.unknown_frame)] {
            world.inject(venue.messages.order_update_mark, frame.into());
            world.rest(0, 0, &format!("o{count}"));
            world.run(secs(1));
            assert_eq!(world.status().unreadable, count, "{venue}: {frame}");
        }
    }
}

#[test]
fn a_position_that_cannot_be_read_is_not_taken_for_flat() {
    for venue in sim::venues() {
        let Some(Member { mark, path }) = venue.messages.position_size else { continue };
        let mut world = World::ready(&format!("{venue} --still"), "");
        world.take(0, "buy", "2");
        world.run(secs(5));
        world.rewrite(mark, move |body| {
            if let Some(size) = body.pointer_mut(path) {
                *size = json!("n/a");
            }
        });
        world.run(secs(600));
        assert!(world.position_of("a") == 2.into() && world.status().unreadable > 0, "{venue}");
    }
}

/// `CAPTURE=file cargo test replay -- --ignored --nocapture` prints what the gateway makes of each line.
#[test]
#[ignore = "it reads the file that CAPTURE names"]
fn a_replay_understands_the_named_capture() {
    let capture = std::fs::read_to_string(std::env::var("CAPTURE").expect("CAPTURE names a file")).unwrap();
    let decoded = replay(ADAPTERS, &capture);
    for line in decoded.iter().filter(|line| !line.signals.is_empty() || line.found.is_some()) {
        println!("{line:?}");
    }
    let unread: Vec<_> = decoded.iter().filter(|line| !line.is_understood()).map(|line| line.line).collect();
    assert!(unread.is_empty(), "these lines are not understood: {unread:?}");
}
