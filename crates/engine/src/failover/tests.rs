use ordergate_base::time::secs;

use super::*;
use crate::orders::tests::START;

/// Two markets, of which the first may be in trouble.
#[derive(Default)]
struct Account {
    failing_since: Option<Time>,
    counts: MarketCounts,
    can_cancel: bool,
    has_others: bool,
    has_exit: bool,
}

impl Markets for Account {
    fn markets(&self) -> std::ops::Range<MarketId> {
        0..2
    }

    fn counts(&self, market: MarketId) -> MarketCounts {
        if market == 0 { self.counts } else { MarketCounts::default() }
    }

    fn are_reports_up(&self, market: MarketId) -> bool {
        self.reports_failing_since(market).is_none()
    }

    fn reports_failing_since(&self, market: MarketId) -> Option<Time> {
        self.failing_since.filter(|_| market == 0)
    }

    fn can_cancel(&self, _: MarketId) -> bool {
        self.can_cancel
    }

    fn is_exit_waiting(&self, _: MarketId) -> bool {
        self.has_exit
    }

    fn can_sweep(&self, _: MarketId) -> bool {
        true
    }

    fn is_all_ours(&self, _: MarketId) -> bool {
        !self.has_others
    }
}

fn at(second: u64) -> Facts {
    Facts { now: START + secs(second), is_banned: false, doubt: None, leads: true }
}

fn tend(failover: &mut Failover, facts: Facts, account: &Account) -> Vec<Action> {
    failover.tend(facts, account, &mut Alarm::new(Time::NEVER))
}

#[test]
fn an_outage_pulls_its_own_market_once_and_only_after_its_time() {
    let mut failover = Failover::new(OnBan::CancelAll, secs(5));
    let failing = Account { failing_since: Some(START), ..Account::default() };
    assert_eq!(tend(&mut failover, at(4), &failing), []);
    assert_eq!(tend(&mut failover, at(5), &failing), [Action::Pull(vec![0], Reason::OUTAGE)]);
    assert_eq!(tend(&mut failover, at(6), &failing), []);
    assert!(failover.is_in_outage(0) && !failover.is_in_outage(1));
    tend(&mut failover, at(7), &Account::default());
    assert!(!failover.is_in_outage(0));
}

#[test]
fn hold_keeps_quotes_through_a_ban_but_not_through_doubt_of_the_journal() {
    let mut failover = Failover::new(OnBan::Hold, secs(5));
    assert_eq!(tend(&mut failover, Facts { is_banned: true, ..at(0) }, &Account::default()), [Action::MeetBan]);
    let doubt = Facts { doubt: Some(Reason::JOURNAL_UNAVAILABLE), ..at(1) };
    assert_eq!(
        tend(&mut failover, doubt, &Account::default()),
        [Action::Pull(vec![0, 1], Reason::JOURNAL_UNAVAILABLE)]
    );
}

#[test]
fn a_pull_waits_while_the_lead_is_in_doubt_and_lapses_with_its_cause() {
    for is_still_banned in [true, false] {
        let mut failover = Failover::new(OnBan::CancelAll, secs(5));
        let fenced = Facts { is_banned: true, leads: false, ..at(0) };
        assert_eq!(tend(&mut failover, fenced, &Account::default()), [Action::MeetBan]);
        let later = tend(&mut failover, Facts { is_banned: is_still_banned, ..at(1) }, &Account::default());
        assert_eq!(later, Vec::from_iter(is_still_banned.then(|| Action::Pull(vec![0, 1], Reason::BANNED))));
    }
}

#[test]
fn a_market_is_swept_only_while_nothing_else_can_carry_its_cancels() {
    let mut failover = Failover::new(OnBan::CancelAll, secs(5));
    let mut account = Account { counts: MarketCounts { working: 2, cancelling: 1, swept: 0 }, ..Account::default() };
    assert!(failover.sweeps_due(&account).is_empty());
    tend(&mut failover, Facts { is_banned: true, ..at(0) }, &account);
    assert!(failover.sweeps_due(&account) == [0] && !is_sweep_needless(&account, 0, false));
    account.can_cancel = true;
    assert!(failover.sweeps_due(&account).is_empty() && is_sweep_needless(&account, 0, false));
}

#[test]
fn a_sweep_for_speed_takes_neither_a_stop_that_stays_nor_another_persons_order() {
    let backlog = |working, has_others| {
        let counts = MarketCounts { working, cancelling: 40, swept: 0 };
        express_sweeps_due(&Account { counts, can_cancel: true, has_others, ..Account::default() }).len()
    };
    assert_eq!([backlog(40, false), backlog(41, false), backlog(40, true)], [1, 0, 0]);
}

#[test]
fn a_sweep_for_speed_gives_way_to_an_urgent_exit() {
    let counts = MarketCounts { working: 40, cancelling: 40, swept: 0 };
    let account = Account { counts, can_cancel: true, has_exit: true, ..Account::default() };
    assert!(express_sweeps_due(&account).is_empty() && is_sweep_needless(&account, 0, true));
}
