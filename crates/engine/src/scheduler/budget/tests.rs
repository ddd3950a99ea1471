use ordergate_base::time::{ms, secs};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;

const START: Time = Time(1_790_000_000_000_000);

fn budget(limit: u32, counter: Counter, smooth: bool) -> Budget {
    Budget::new("test".into(), BudgetSpec { counter, smooth, ..BudgetSpec::new("test", limit, secs(60)) }, 25)
}

/// Spends all that is allowed at each step, with instant replies, and returns the times.
fn spend_greedily(budget: &mut Budget, steps: &[u64]) -> Vec<u64> {
    let mut now = START;
    let mut sent = Vec::new();
    for step in steps {
        now = now + ms(*step);
        while budget.room(now, Priority::Order, 1) > 0 {
            budget.spend(now, 1);
            budget.settle(now, 1);
            sent.push(now.millis());
        }
    }
    sent
}

proptest! {
    #![proptest_config(Config { cases: 48, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn no_window_holds_more_than_the_limit(limit in 1_u32..60, smooth: bool, steps in prop::collection::vec(0_u64..20_000, 60)) {
        let sent = spend_greedily(&mut budget(limit, Counter::Rolling, smooth), &steps);
        prop_assert!(!sent.is_empty());
        prop_assert!(sent.windows(limit as usize + 1).all(|run| run[limit as usize] - run[0] >= 60_000));
    }

    #[test]
    fn a_weighted_counter_is_obeyed_at_any_alignment(phase in 0_u64..60_000, steps in prop::collection::vec(0_u64..30_000, 40)) {
        let sent = spend_greedily(&mut budget(40, Counter::Weighted, false), &steps);
        for (index, at) in sent.iter().enumerate() {
            let minute = |time: &u64| (time + phase) / 60_000;
            let count = |back| sent[..index].iter().filter(|time| minute(time) + back == minute(at)).count() as u64;
            let left = 60_000 - (at + phase) % 60_000;
            prop_assert!(count(1) * left + (count(0) + 1) * 60_000 <= 40 * 60_000);
        }
    }
}

#[test]
fn a_unit_counts_from_its_reply() {
    let mut budget = budget(1, Counter::Rolling, false);
    budget.spend(START, 1);
    assert_eq!(budget.room(START + secs(100), Priority::Cancel, 1), 0);
    budget.settle(START + secs(100), 1);
    assert_eq!(budget.room(START + secs(159), Priority::Cancel, 1), 0);
    assert_eq!(budget.room(budget.retry_at(START + secs(159)), Priority::Cancel, 1), 1);
}

#[test]
fn only_cancels_reach_the_reserve() {
    let mut budget = budget(100, Counter::Rolling, true);
    budget.to_cancel = 19;
    budget.reserve_percent = 50;
    assert_eq!(
        [Priority::Cancel, Priority::Upkeep, Priority::Order].map(|p| budget.room(START, p, 999)),
        [100, 80, 20]
    );
}

#[test]
fn the_reserve_shrinks_with_a_lowered_limit() {
    let mut budget = budget(50, Counter::Rolling, false);
    budget.to_cancel = 20;
    budget.reserve_percent = 50;
    budget.set_spec(BudgetSpec { limit: 6, ..budget.spec.clone() });
    assert_eq!(budget.room(START, Priority::Upkeep, 999), 3);
}

#[test]
fn outside_use_is_left_room_for_and_then_forgotten() {
    let mut budget = budget(100, Counter::Rolling, false);
    budget.spend(START, 1);
    budget.observe(START, START, None, 31, || 0);
    budget.settle(START, 1);
    assert_eq!((budget.outside(START), budget.room(START, Priority::Cancel, 999)), (30, 64));
    assert_eq!(budget.room(START + secs(61), Priority::Cancel, 999), 100);
}

#[test]
fn a_short_window_is_used_in_full_and_still_has_a_unit_coming_for_an_exit() {
    let mut budget = Budget::new("test".into(), BudgetSpec::new("test", 20, secs(1)), 25);
    budget.claim_for_exits(0, 2);
    let sent = spend_greedily(&mut budget, &[1; 10_000]);
    assert!(sent.len() >= 200, "{}", sent.len());
    // At any time, at most 18 were spent too recently to come free within 600 ms.
    assert!(sent.windows(19).all(|run| run[18] - run[0] >= 400));
}

#[test]
fn a_request_that_did_not_leave_costs_nothing() {
    let mut budget = budget(1, Counter::Rolling, false);
    assert_eq!(budget.room(START, Priority::Order, 1), 1);
    budget.spend(START, 1);
    budget.refund(1);
    assert_eq!((budget.room(START, Priority::Order, 1), budget.spent), (1, 0));
}
