use ordergate_base::time::ms;
use ordergate_venue::testing::venue;

use super::*;
use crate::testing::BYBIT;

const START: Time = Time(1_000_000_000);

/// Dials what may be dialled. A socket's id is its link's.
fn dial(links: &mut Links, now: Time, profile: &Profile, needs: &[Need]) -> Vec<LinkId> {
    let alarm = &mut Alarm::new(Time::NEVER);
    links.tend(now, profile, needs, alarm);
    let mut due = links.to_dial(now, alarm);
    due.retain(|link| {
        links.take_turn(now, profile, *link, alarm) && (links.on_dialled(now, *link, *link as u64, alarm), true).1
    });
    due
}

fn connect(links: &mut Links, now: Time, link: LinkId) {
    links.on_opened(now, link as u64, &mut Alarm::new(Time::NEVER));
    links.on_up(now, link as u64).unwrap();
}

/// With all of the profile's links up.
pub fn connected(now: Time, profile: &Profile) -> Links {
    let mut links = Links::new(now, profile);
    for link in 0..profile.links.len() {
        links.on_dialled(now, link, link as u64, &mut Alarm::new(now));
        connect(&mut links, now, link);
    }
    links
}

const NEEDS: [Need; 6] = [Need::Orders, Need::Orders, Need::Feeds, Need::Nothing, Need::Nothing, Need::Nothing];

#[test]
fn one_dial_goes_first_and_the_others_together_and_a_hanging_feed_holds_up_none() {
    let venue = venue(&BYBIT, &["linear:ETHUSDT"]);
    let profile = venue.profile();
    let mut links = Links::new(START, venue.profile());
    assert_eq!(dial(&mut links, START, profile, &NEEDS), [0]);
    connect(&mut links, START, 0);
    assert_eq!(dial(&mut links, START, profile, &NEEDS), [1, 2]);
    connect(&mut links, START, 1);
    let later = START + STABLE;
    links.on_dropped(later, 0, &mut fastrand::Rng::with_seed(1), &mut Alarm::new(Time::NEVER));
    assert_eq!(dial(&mut links, later, profile, &NEEDS), [0]);
}

#[test]
fn a_link_that_waits_its_turn_is_not_failing_and_a_stall_does_not_count() {
    let venue = venue(&BYBIT, &["linear:ETHUSDT"]);
    let profile = venue.profile();
    let mut links = Links::new(START, venue.profile());
    dial(&mut links, START, profile, &NEEDS);
    connect(&mut links, START + secs(4), 0);
    assert_eq!([0, 1].map(|link| links.failing_since(link)), [None, Some(START + secs(4))]);
    dial(&mut links, START + secs(4), profile, &NEEDS);
    links.on_dropped(START + secs(5), 1, &mut fastrand::Rng::with_seed(1), &mut Alarm::new(Time::NEVER));
    links.excuse(ms(700));
    assert_eq!(links.failing_since(1), Some(START + ms(700)));
}

#[test]
fn a_socket_that_keeps_missing_reports_is_given_up() {
    let venue = venue(&BYBIT, &["linear:ETHUSDT"]);
    let mut links = connected(START, venue.profile());
    let mut miss = |count| {
        links.on_report(0);
        (0..count).for_each(|_| links.on_missed_report(0, START));
        links.tend(START, venue.profile(), &vec![Need::Orders; venue.profile().links.len()], &mut Alarm::new(START))
    };
    assert!(miss(2).is_empty() && matches!(miss(3)[..], [Action::Abandon(0, _)]));
}
