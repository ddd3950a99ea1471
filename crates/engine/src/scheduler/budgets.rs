//! Every budget of every account. Those that an exchange counts by host are shared between its accounts.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};
use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::Name;
use ordergate_records::{HoldRow, LEDGERS, Past, Record, Saved, SpendRow};
use ordergate_venue::{BudgetSpec, HoldKind};
use serde::{Deserialize, Serialize};

use super::budget::Budget;
use super::terms::Terms;

/// How long after it left a request of the earlier run may have reached the venue.
const LAST_ARRIVAL: Duration = secs(5);
/// A wait that a venue garbled must not close a budget for good.
pub(super) const LONGEST_HOLD: Duration = secs(86_400);

/// [`Ledgers`] only matter to a leader that follows at once.
const LEDGERS_LAST: Duration = secs(10);

/// What a leader that hands over has spent, and when. The journal's own rows give that only to the second, and not at
/// all for short windows.
#[derive(Serialize, Deserialize)]
struct Ledgers {
    /// From when it led until when.
    since: Time,
    at: Time,
    by_key: BTreeMap<Name, Vec<(Time, u32)>>,
}

#[derive(Default)]
pub struct Budgets {
    all: Vec<Budget>,
    by_key: BTreeMap<Name, usize>,
    /// By budget.
    terms: Vec<Terms>,
    /// Those that have been held, and those with spends to journal.
    held: Vec<usize>,
    unsaved: Vec<(usize, u32)>,
    /// A hold has changed, which may concern any account.
    changed: bool,
}

impl Index<usize> for Budgets {
    type Output = Budget;
    fn index(&self, index: usize) -> &Budget {
        &self.all[index]
    }
}

impl IndexMut<usize> for Budgets {
    fn index_mut(&mut self, index: usize) -> &mut Budget {
        &mut self.all[index]
    }
}

impl Budgets {
    /// The index of the budget that the journal knows by this key.
    pub(super) fn open(&mut self, key: Name, spec: &BudgetSpec, burst_percent: u32) -> usize {
        *self.by_key.entry(key.clone()).or_insert_with(|| {
            self.all.push(Budget::new(key, spec.clone(), burst_percent));
            self.terms.push(Terms::default());
            self.all.len() - 1
        })
    }

    pub(super) fn terms(&self, index: usize) -> &Terms {
        &self.terms[index]
    }

    /// The budget follows the lowest of its terms after the change.
    pub(super) fn change_terms(&mut self, index: usize, change: impl FnOnce(&mut Terms)) {
        change(&mut self.terms[index]);
        if let Some((spec, burst_percent)) = self.terms[index].lowest() {
            self.all[index].set_spec(spec.clone());
            self.all[index].burst_percent = burst_percent;
        }
    }

    /// Those who spent from one budget now spend from the other.
    pub(super) fn move_terms(&mut self, from: usize, to: usize) {
        let moved = std::mem::take(&mut self.terms[from]);
        self.change_terms(to, |terms| terms.absorb(moved));
    }

    pub(super) fn pair(&mut self, first: usize, second: usize) -> Option<[&mut Budget; 2]> {
        self.all.get_disjoint_mut([first, second]).ok()
    }

    pub(super) fn spend(&mut self, now: Time, index: usize, units: u32) {
        self.all[index].spend(now, units);
        if self.all[index].is_journalled() {
            match self.unsaved.iter_mut().find(|(budget, _)| *budget == index) {
                Some((_, total)) => *total += units,
                None => self.unsaved.push((index, units)),
            }
        }
    }

    pub(super) fn hold(&mut self, now: Time, index: usize, until: Time, kind: HoldKind, records: &mut Vec<Record>) {
        let budget = &mut self.all[index];
        let before = budget.hold;
        budget.close(now, until.min(now + LONGEST_HOLD), kind);
        if let Some((until, kind)) = budget.hold
            && budget.hold != before
        {
            // With the time beside it, the next start knows the hold's length whatever the clock says then.
            records.push(Record::Alive { at: now, strategies: Vec::new() });
            records.push(Record::Hold(HoldRow { budget: budget.key.clone(), until, kind }));
            if !self.held.contains(&index) {
                self.held.push(index);
            }
            self.changed = true;
        }
    }

    /// Each hold in force: its budget, its end and its kind.
    pub(super) fn holds(&self, now: Time) -> impl Iterator<Item = (usize, Time, HoldKind)> {
        self.held.iter().filter_map(move |index| self.all[*index].held(now).map(|(until, kind)| (*index, until, kind)))
    }

    pub(super) fn any_held(&self) -> bool {
        !self.held.is_empty()
    }

    /// When the next hold ends.
    pub fn next_release(&self, now: Time) -> Time {
        self.holds(now).map(|(_, until, _)| until).min().unwrap_or(Time::NEVER)
    }

    pub fn has_changed(&self) -> bool {
        self.changed
    }

    /// Whether a hold has begun or grown since the last call.
    pub fn take_changed(&mut self, now: Time) -> bool {
        self.held.retain(|index| self.all[*index].held(now).is_some());
        std::mem::take(&mut self.changed)
    }

    pub fn save(&mut self, now: Time, records: &mut Vec<Record>) {
        let at = Time(now.0.div_ceil(1_000_000) * 1_000_000);
        let spend =
            |(index, units): (usize, u32)| Record::Spend(SpendRow { budget: self.all[index].key.clone(), at, units });
        records.extend(self.unsaved.drain(..).map(spend));
    }

    /// Nothing may be spent after this.
    pub fn save_ledgers(&self, since: Time, now: Time, records: &mut Vec<Record>) {
        let by_key = self.all.iter().map(|budget| (budget.key.clone(), budget.ledger(now + LAST_ARRIVAL))).collect();
        let body = serde_json::to_string(&Ledgers { since, at: now, by_key }).expect("its keys are strings");
        records.push(Record::Checkpoint { account: LEDGERS, body });
    }

    pub fn restore(&mut self, now: Time, saved: &Saved, records: &mut Vec<Record>) {
        let ledgers = saved.checkpoint(&LEDGERS);
        records.extend(ledgers.map(|_| Record::Checkpoint { account: LEDGERS, body: String::new() }));
        let ledgers = ledgers.and_then(|json| serde_json::from_str::<Ledgers>(json).ok());
        let ledgers = ledgers.filter(|ledgers| now < ledgers.at + LEDGERS_LAST);
        for budget in &mut self.all {
            let key = budget.key.clone();
            let limit = budget.spec.limit;
            if let Some(ledger) = ledgers.as_ref().and_then(|ledgers| ledgers.by_key.get(&key)) {
                ledger.iter().for_each(|(at, units)| budget.restore((*at).min(now + secs(1)), *units));
                continue;
            }
            for spend in saved.spends.iter().filter(|spend| spend.budget == key) {
                budget.restore((spend.at + LAST_ARRIVAL).min(now + secs(1)), spend.units);
            }
            match saved.past {
                Past::FirstRun => {}
                // It is this host's own, and another has led for all of its window.
                _ if ledgers.as_ref().is_some_and(|ledgers| ledgers.since + budget.spec.window <= now) => {}
                _ if !budget.is_journalled() => budget.restore(now, limit),
                Past::Known => {}
                // Cancelling matters more than the worst case, so half is taken as spent; the venue's counts correct it.
                Past::Lost => budget.restore(now, limit / 2),
            }
        }
        for hold in saved.holds.iter().filter(|hold| hold.until > now) {
            if let Some(index) = self.by_key.get(&hold.budget).copied() {
                self.hold(now, index, hold.until, hold.kind, records);
            }
        }
    }
}
