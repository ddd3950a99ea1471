//! Bots place under random faults, and what they were told is held against what the venue has.

use std::collections::BTreeMap;

use ordergate_base::testing::rounds;

use super::*;

/// A bot, an id that it uses until it hears that the order exists, and what it was told each time.
type Told = BTreeMap<(&'static str, String), Vec<Value>>;

fn disturb(desk: &mut Desk, random: &mut fastrand::Rng) -> bool {
    let faults = &mut desk.world.net.faults;
    match random.u32(..8) {
        0 => (faults.drop, faults.jitter_ms) = (random.u32(..100), random.u64(..400)),
        1 => (faults.drop, faults.no_sockets) = (0, random.bool()),
        2 => desk.world.cut_sockets(),
        3 => {
            desk.restart();
            return true;
        }
        _ => {}
    }
    false
}

fn trade(desk: &mut Desk, random: &mut fastrand::Rng) -> Told {
    let mut told = Told::new();
    let mut pending = Vec::<((&str, String), Pending)>::new();
    for round in 0..40 {
        for bot in ["x", "y"] {
            let is_unsettled =
                |replies: &Vec<Value>| replies.iter().all(|reply| reply["retCode"] != 0 && reply["retCode"] != 110072);
            let again = told
                .iter()
                .filter(|((own, _), replies)| *own == bot && is_unsettled(replies))
                .map(|((_, id), _)| id.clone());
            let ids: Vec<_> =
                again.take(3).chain((0..random.u32(..4)).map(|count| format!("{bot}{round}-{count}"))).collect();
            for id in ids {
                told.entry((bot, id.clone())).or_default();
                pending.push(((bot, id.clone()), desk.begin_create(bot, json!({"orderLinkId": id}))));
            }
        }
        desk.run(ms(random.u64(1..300)));
        if !pending.is_empty() && random.bool() {
            pending[random.usize(..pending.len())].1.0.abort();
        }
        let has_crashed = disturb(desk, random);
        desk.run(if round == 39 { secs(5) } else { STEP });
        pending.retain(|(order, Pending(task, slot))| {
            let is_over = has_crashed || task.is_finished();
            // A caller that has gone, or whose gateway has, knows nothing.
            let reply = is_over.then(|| slot.take().unwrap_or(json!({"retCode": 10000})));
            told.entry(order.clone()).or_default().extend(reply);
            !is_over
        });
    }
    assert!(pending.is_empty());
    told
}

#[test]
fn what_a_bot_is_told_is_true_and_every_order_keeps_its_owner() {
    let mut codes = BTreeMap::<i64, u32>::new();
    for seed in 0..rounds(20) as u64 {
        let mut desk = Desk::on(&format!("bybit --still --seed {seed}"), "on_ban = 'hold'", "");
        let told = trade(&mut desk, &mut fastrand::Rng::with_seed(seed));
        desk.world.net.faults = Default::default();
        desk.run(secs(30));
        let admin = desk.world.admin();
        let held = desk.world.ask(admin, json!({"op": "orders"}))["orders"].as_array().unwrap().clone();
        for ((bot, id), replies) in told {
            let at_venue = desk.world.backend().floor.by_client_id(0, &id).map(|order| (order.id, order.is_open()));
            let owner = held.iter().find(|order| order["client_order_id"] == id && order["venue_order_id"].is_string());
            let story = format!("seed {seed}, {id}: {at_venue:?}, {owner:?}, {replies:?}");
            assert_eq!(
                owner.is_some_and(|order| order["strategy"] == bot),
                at_venue.is_some_and(|(_, is_open)| is_open),
                "{story}"
            );
            assert!(
                at_venue.is_none() || replies.iter().any(|reply| reply["retCode"] == 0 || reply["retCode"] == 10000),
                "{story}"
            );
            for reply in &replies {
                let code = reply["retCode"].as_i64().unwrap();
                *codes.entry(code).or_default() += 1;
                let named = reply["result"]["orderId"].as_str().and_then(|id| desk.world.venue.order_number(id));
                match code {
                    0 => assert!(named.is_some() && named == at_venue.map(|(number, _)| number), "{story}"),
                    110072 => assert!(at_venue.is_some(), "{story}"),
                    _ => assert!(code == 10000 || code == 10006, "{story}"),
                }
            }
        }
        assert_eq!(desk.world.stat("violations"), 0, "seed {seed}");
    }
    assert_eq!(Vec::from_iter(codes.keys().copied()), [0, 10000, 10006, 110072], "each answer was met");
}
