//! The one owner of a budget's limit. It comes from each account that spends from the budget: from its venue's table, its
//! config and what the venue has named since. The lowest holds for all.

use std::cmp::Ordering;
use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::Name;
use ordergate_venue::BudgetSpec;

/// For this long after a limit has fallen, a reply that names a higher one is taken to be from before.
const OVERTAKEN_FOR: Duration = secs(1);

#[derive(Default)]
pub(super) struct Terms(Vec<AccountTerms>);

struct AccountTerms {
    account: Name,
    /// With the limit that is in force for the account.
    spec: BudgetSpec,
    /// The limit as the account's profile last gave it.
    given: u32,
    /// The limit in the account's config. The venue's word never lifts it.
    ceiling: u32,
    stated: Option<Stated>,
    burst_percent: u32,
}

/// The limit that the venue has last named to an account.
#[derive(Clone, Copy)]
struct Stated {
    limit: u32,
    lowered_at: Time,
}

/// By rate, and then by what may go at once.
fn compare(a: &BudgetSpec, b: &BudgetSpec) -> Ordering {
    let scaled = |own: &BudgetSpec, other: &BudgetSpec| u128::from(own.limit) * other.window.as_micros();
    scaled(a, b).cmp(&scaled(b, a)).then(a.limit.cmp(&b.limit))
}

impl Terms {
    /// A limit that the venue has named stands, unless the account's profile has changed that one.
    pub fn set(&mut self, account: &Name, spec: &BudgetSpec, ceiling: Option<u32>, burst_percent: u32) {
        let ceiling = ceiling.unwrap_or(u32::MAX);
        let earlier = self.0.extract_if(.., |terms| terms.account == *account).last();
        let limit = match &earlier {
            Some(earlier) if earlier.given == spec.limit => earlier.spec.limit.min(ceiling),
            _ => spec.limit,
        };
        self.0.push(AccountTerms {
            account: account.clone(),
            spec: BudgetSpec { limit, ..spec.clone() },
            given: spec.limit,
            ceiling,
            stated: earlier.and_then(|earlier| earlier.stated),
            burst_percent,
        });
    }

    /// The venue's word to one account is about the budget, and so goes for all.
    pub fn on_stated(&mut self, now: Time, account: &Name, limit: u32) {
        let Some(own) = self.0.iter_mut().find(|terms| terms.account == *account) else { return };
        let stated = own.stated.get_or_insert(Stated { limit, lowered_at: Time(0) });
        if limit < stated.limit {
            stated.lowered_at = now;
        } else if limit > stated.limit && now < stated.lowered_at + OVERTAKEN_FOR {
            return;
        }
        stated.limit = limit;
        for terms in &mut self.0 {
            terms.spec.limit = limit.min(terms.ceiling);
        }
    }

    pub fn stated_to(&self, account: &Name) -> Option<u32> {
        Some(self.0.iter().find(|terms| terms.account == *account)?.stated?.limit)
    }

    /// The accounts of `other` spend from this budget too.
    pub fn absorb(&mut self, other: Terms) {
        self.0.extend(other.0);
    }

    /// With the burst's share. `None` before any account has given its terms.
    pub fn lowest(&self) -> Option<(&BudgetSpec, u32)> {
        let spec = self.0.iter().map(|terms| &terms.spec).min_by(|a, b| compare(a, b))?;
        Some((spec, self.0.iter().map(|terms| terms.burst_percent).min()?))
    }
}

#[cfg(test)]
mod tests {
    use ordergate_base::time::ms;

    use super::*;

    const START: Time = Time(1_000_000_000);

    fn set(terms: &mut Terms, account: &str, ceiling: Option<u32>, window: u64) -> u32 {
        terms.set(&account.into(), &BudgetSpec::new("http", ceiling.unwrap_or(590), secs(window)), ceiling, 25);
        terms.lowest().unwrap().0.limit
    }

    fn state(terms: &mut Terms, after_ms: u64, limit: u32) -> u32 {
        terms.on_stated(START + ms(after_ms), &"a".into(), limit);
        terms.lowest().unwrap().0.limit
    }

    #[test]
    fn the_venues_word_goes_for_all_accounts_and_lifts_no_ceiling() {
        let terms = &mut Terms::default();
        assert_eq!([set(terms, "a", None, 5), set(terms, "b", None, 5)], [590, 590]);
        state(terms, 0, 900);
        assert_eq!([set(terms, "a", None, 5), set(terms, "b", Some(120), 5)], [900, 120]);
        assert_eq!([state(terms, 0, 900), state(terms, 0, 100)], [120, 100]);
    }

    #[test]
    fn a_reply_from_before_a_limit_fell_does_not_raise_it_again() {
        let terms = &mut Terms::default();
        set(terms, "a", None, 1);
        assert_eq!([state(terms, 0, 20), state(terms, 10, 5), state(terms, 1009, 20)], [20, 5, 5]);
        assert_eq!(terms.stated_to(&"a".into()), Some(5));
        assert_eq!(state(terms, 1010, 20), 20);
    }

    #[test]
    fn of_two_windows_the_lower_rate_wins() {
        let terms = &mut Terms::default();
        assert_eq!([set(terms, "a", Some(120), 10), set(terms, "b", Some(100), 1)], [120, 120]);
    }
}
