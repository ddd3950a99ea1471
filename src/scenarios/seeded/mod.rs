//! Random trading under random faults, judged throughout from the venue's side.
//!
//! `SEEDS=10000` runs that many seeds, from `FIRST_SEED` or 0. `SEED=n` replays one, and prints its traffic.
//! `CHECKS=deadline,truth.orders` keeps only the checks whose names begin so.

mod checks;
mod conditions;
mod endings;
mod faults;
mod ladder;
mod plan;
mod record;
mod run;
mod stops;
mod sub_account;
mod trading;

use std::panic::catch_unwind;

use ordergate_base::testing::{mutate, rounds};
use serde_json::json;

use self::checks::{Checks, Counts};
use self::run::Run;
use super::network::Faults;

/// With fewer seeds than this, a check may meet no case by chance.
const ENOUGH_SEEDS: u64 = 60;

fn number(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| text.parse().unwrap())
}

fn play(seed: u64, verbose: bool) -> Counts {
    let mut run = Run::new(seed, Checks::from_env(), verbose);
    run.play();
    run.finish();
    run.lose_records();
    run.judge.checks.counts
}

/// The failure is the first line of the panic's message.
fn try_seed(seed: u64) -> Result<Counts, String> {
    catch_unwind(|| play(seed, false)).map_err(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        message.and_then(|message| message.lines().next()).unwrap_or_default().to_owned()
    })
}

fn try_seeds(seeds: std::ops::Range<u64>) -> Vec<(u64, Result<Counts, String>)> {
    let threads = std::thread::available_parallelism().unwrap().get();
    let mut results = Vec::new();
    std::thread::scope(|scope| {
        let mut workers = Vec::new();
        for index in 0..threads {
            let share = seeds.clone().skip(index).step_by(threads);
            workers.push(scope.spawn(|| share.map(|seed| (seed, try_seed(seed))).collect::<Vec<_>>()));
        }
        for worker in workers {
            results.extend(worker.join().unwrap());
        }
    });
    results.sort_by_key(|(seed, _)| *seed);
    results
}

#[test]
fn no_order_is_lost_or_doubled() {
    if let Some(seed) = number("SEED") {
        return println!("cases judged: {:#?}", play(seed, true));
    }
    let first = number("FIRST_SEED").unwrap_or(0);
    let seeds = number("SEEDS").unwrap_or(300);
    let mut counts = Counts::new();
    let mut failures = Vec::new();
    for (seed, result) in try_seeds(first..first + seeds) {
        match result {
            Ok(cases) => cases.into_iter().for_each(|(case, count)| *counts.entry(case).or_default() += count),
            Err(message) => failures.push(format!("SEED={seed} {message}")),
        }
    }
    println!("cases judged in the seeds that passed: {counts:#?}");
    assert!(failures.is_empty(), "{} of {seeds} seeds failed:\n{}", failures.len(), failures.join("\n"));
    if seeds >= ENOUGH_SEEDS {
        Checks::from_env().assert_each_had_cases(&counts, seeds);
    }
}

#[test]
fn a_seed_replays_exactly() {
    let story = || {
        let mut run = Run::new(7, Checks::none(), false);
        run.play();
        (run.world.bots[0].events.clone(), run.world.backend().stats())
    };
    assert!(story() == story());
}

/// The venue's frames and bodies are garbled while strategies trade. Nothing may panic, spin or tell a strategy of
/// anything twice.
#[test]
fn garbled_venue_messages_are_survived() {
    for seed in 0..rounds(30) as u64 {
        println!("seed {seed}");
        let mut run = Run::new(seed, Checks::none(), false);
        for channel in ["book", "trades"] {
            run.world.ask(
                0,
                json!({"op": "subscribe", "account": "main", "market": run.world.markets[0], "channel": channel}),
            );
        }
        let mut random = fastrand::Rng::with_seed(seed);
        let garble = move |text: &str| {
            vec![if random.u8(..4) == 0 {
                String::from_utf8_lossy(&mutate(&mut random, text)).into()
            } else {
                text.into()
            }]
        };
        run.world.net.tamper = Some(Box::new(garble));
        run.play();
        run.free_disk();
        let world = &mut run.world;
        world.net.tamper = None;
        world.net.faults = Faults::default();
        assert_eq!(world.stat("duplicates"), 0);
        let bot = world.join("after");
        assert_eq!(world.ask(bot, json!({"op": "orders"}))["orders"], json!([]));
    }
}
