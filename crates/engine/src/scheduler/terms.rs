//! What each account that spends from a budget takes its limit to be. The lowest holds for all.

use std::cmp::Ordering;

use ordergate_protocol::Name;
use ordergate_venue::BudgetSpec;

struct View {
    account: Name,
    /// With the limit that the venue has named, if it has.
    spec: BudgetSpec,
    /// The limit as the account's profile last gave it.
    given: u32,
    /// The limit in the account's config.
    ceiling: u32,
    burst_percent: u32,
}

#[derive(Default)]
pub(super) struct Terms(Vec<View>);

/// By rate, and then by what may go at once.
fn compare(a: &BudgetSpec, b: &BudgetSpec) -> Ordering {
    let scaled = |own: &BudgetSpec, other: &BudgetSpec| u128::from(own.limit) * other.window.as_micros();
    scaled(a, b).cmp(&scaled(b, a)).then(a.limit.cmp(&b.limit))
}

impl Terms {
    /// A limit that the venue has named stands, unless the account's profile has changed that one.
    pub fn set(&mut self, account: &Name, spec: &BudgetSpec, ceiling: Option<u32>, burst_percent: u32) {
        let ceiling = ceiling.unwrap_or(u32::MAX);
        let earlier = self.0.extract_if(.., |view| view.account == *account).last();
        let limit = match earlier {
            Some(earlier) if earlier.given == spec.limit => earlier.spec.limit.min(ceiling),
            _ => spec.limit,
        };
        let given = spec.limit;
        let spec = BudgetSpec { limit, ..spec.clone() };
        self.0.push(View { account: account.clone(), spec, given, ceiling, burst_percent });
    }

    /// The venue's word to one account is about the budget, and so goes for all.
    pub fn state(&mut self, limit: u32) {
        self.0.iter_mut().for_each(|view| view.spec.limit = limit.min(view.ceiling));
    }

    /// The accounts of `other` spend from this budget too.
    pub fn absorb(&mut self, other: Terms) {
        self.0.extend(other.0);
    }

    /// With the burst's share. `None` before any account has given its view.
    pub fn lowest(&self) -> Option<(&BudgetSpec, u32)> {
        let spec = self.0.iter().map(|view| &view.spec).min_by(|a, b| compare(a, b))?;
        Some((spec, self.0.iter().map(|view| view.burst_percent).min()?))
    }
}

#[cfg(test)]
mod tests {
    use ordergate_base::time::secs;

    use super::*;

    fn set(terms: &mut Terms, account: &str, ceiling: Option<u32>, window: u64) -> u32 {
        terms.set(&account.into(), &BudgetSpec::new("http", ceiling.unwrap_or(590), secs(window)), ceiling, 25);
        terms.lowest().unwrap().0.limit
    }

    #[test]
    fn the_venues_word_goes_for_all_accounts_and_lifts_no_ceiling() {
        let terms = &mut Terms::default();
        assert_eq!([set(terms, "a", None, 5), set(terms, "b", None, 5)], [590, 590]);
        terms.state(900);
        assert_eq!([set(terms, "a", None, 5), set(terms, "b", Some(120), 5)], [900, 120]);
        for (stated, expected) in [(900, 120), (100, 100)] {
            terms.state(stated);
            assert_eq!(terms.lowest().unwrap().0.limit, expected);
        }
    }

    #[test]
    fn of_two_windows_the_lower_rate_wins() {
        let terms = &mut Terms::default();
        assert_eq!([set(terms, "a", Some(120), 10), set(terms, "b", Some(100), 1)], [120, 120]);
    }
}
