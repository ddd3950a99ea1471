use ordergate_base::time::secs;
use ordergate_venue::Availability;
use ordergate_venue::testing::venue;

use super::*;
use crate::testing::BYBIT;

const START: Time = Time(1_000_000_000);

fn random() -> fastrand::Rng {
    fastrand::Rng::with_seed(1)
}

fn due_rules(rules: &Rules, now: Time) -> Vec<MarketId> {
    let mut queries = Vec::new();
    rules.wanted(now, |_| true, &mut Alarm::new(Time::NEVER), &mut queries);
    queries.iter().filter_map(|query| if let Query::Rules(market) = query { Some(*market) } else { None }).collect()
}

fn rules_of_two_markets() -> Rules {
    let venue = venue(&BYBIT, &["linear:ETHUSDT", "linear:BTCUSDT"]);
    let mut rules = Rules::new(venue.profile());
    rules.apply_profile(START, venue.profile());
    rules
}

#[test]
fn rules_that_cannot_be_read_fail_their_own_market_only() {
    let mut rules = rules_of_two_markets();
    assert_eq!(due_rules(&rules, START), [0, 1]);
    rules.on_read(START, 0, vec![(0, Availability::Trading)]);
    for _ in 0..FAILURES_TO_GIVE_UP {
        assert_eq!(rules.failure(1), None);
        rules.on_failed(START, 1, "no", &mut random());
    }
    assert_eq!([rules.failure(0), rules.failure(1)], [None, Some("no")]);
    assert_eq!((due_rules(&rules, START), due_rules(&rules, START + secs(60))), (vec![], vec![1]));
}

#[test]
fn refusals_that_the_rules_do_not_explain_bring_ever_fewer_readings() {
    let mut rules = rules_of_two_markets();
    let mut readings = Vec::new();
    for second in 0..100 {
        let now = START + secs(second);
        rules.blame(0);
        if due_rules(&rules, now).contains(&0) {
            rules.on_read(now, 0, vec![(0, Availability::Trading)]);
            readings.push(second);
        }
    }
    assert_eq!(readings, [0, 3, 9, 21, 45, 93]);
}

#[test]
fn a_position_that_differs_has_the_fills_read_since_it_last_agreed() {
    let mut positions = Positions::default();
    positions.resize(START, 1);
    let mut compare = |second, verdict| {
        let now = START + secs(second);
        positions.on_compared(now, 0, (now, verdict), &mut random())
    };
    assert_eq!([compare(10, Reading::Agrees), compare(20, Reading::Racing)], [None, None]);
    assert_eq!(compare(30, Reading::Differs), Some(START + secs(10)));
}
