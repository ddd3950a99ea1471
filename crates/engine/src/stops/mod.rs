//! What guards and closes each position, and whether it must be trimmed, replaced or cancelled.
//!
//! The venue knows only the account's position, so its reduce-only flag would let a strategy close a neighbour's, and
//! would let a neighbour void a strategy's stop. This part does the flag's work for each strategy: `admission` for new
//! terms, `sizing` and `unflagging` for the orders that rest, and `overshoots` and `voids` for what has gone wrong all
//! the same.

mod admission;
mod overshoots;
mod sizing;
#[cfg(test)]
mod tests;
mod unflagging;
mod voids;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Decimal, Error, Name, Place};
use ordergate_venue::{Leg, MarketId, Placement, Profile, Venue};
use rustc_hash::FxHashMap;

use self::admission::Sides;
pub(super) use self::admission::{
    fill_in_implied, fit_to_share, guards_unowned, is_protection, only_guards, outlasts_quotes,
};
use self::overshoots::Overshoots;
use self::voids::Voids;
use super::alarm::Alarm;
use super::checkpoint::{Owed, Voided};
use super::orders::{Change, Clearance, Order, OrderKey, Orders, Reason, UNOWNED};
use super::positions::{Contract, Entry};
use super::risk::{Proposal, Stakes};

/// The first pause before something that has had no effect is tried again. It doubles up to 32 s.
const RETRY: Duration = secs(1);

#[derive(Default)]
pub(super) struct Stops {
    /// By market: the live orders that are tied to a position, which are stops, reduce-only orders, and entries that bring
    /// stops with them.
    tied: FxHashMap<MarketId, BTreeSet<OrderKey>>,
    /// The markets to look at in this turn, and those to look at in each upkeep.
    due: BTreeSet<MarketId>,
    put_off: BTreeSet<MarketId>,
    tries: Tries,
    sides: Sides,
    overshoots: Overshoots,
    voids: Voids,
}

#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    pub now: Time,
    pub orders: &'a Orders,
    pub stakes: Stakes<'a>,
    pub venue: &'a dyn Venue,
}

/// What the other parts know of a market.
pub(super) struct Facts<'a> {
    /// No missed fill is still being read. Those come newest first, so until then a position may only seem to have shrunk.
    pub are_fills_read: bool,
    pub takes_exits: bool,
    pub takes_entries: bool,
    /// Whether the gateway may cancel or change a strategy's orders unasked.
    pub may_act_for: &'a dyn Fn(&Name) -> bool,
    /// Whether an order may be another gateway's.
    pub may_be_anothers: &'a dyn Fn(&Order) -> bool,
}

#[derive(Debug, PartialEq)]
pub(super) enum Action {
    Cancel(OrderKey, Reason),
    /// Amend it to this total size.
    Resize(OrderKey, Decimal),
    /// Place an order of the gateway's own. Its `client_order_id` is the beginning of one. Without a clearance, it has
    /// to pass the checks of any new order.
    Place {
        owner: Name,
        place: Box<Placement>,
        parent: Option<Name>,
        clearance: Option<Clearance>,
        ttl: Duration,
    },
    /// The order and its stand-in exchange their orders at the venue, and the stand-in is cancelled.
    Swap {
        key: OrderKey,
        stand_in: OrderKey,
    },
    Warn(String),
}

/// How new terms may go.
#[derive(Clone, Copy, Default)]
pub(super) struct Passage {
    /// They wait until another order has ended.
    pub is_blocked: bool,
    pub is_unflagged: bool,
}

/// A market's orders that are tied to a position, oldest first.
type Tied<'a> = [(OrderKey, &'a Order)];

/// What has been tried for each order: the size, how often, and when last.
#[derive(Default)]
struct Tries(FxHashMap<OrderKey, (Decimal, u32, Time)>);

/// One look at a market.
struct Review<'a> {
    view: View<'a>,
    facts: &'a Facts<'a>,
    tied: &'a Tied<'a>,
    sides: &'a Sides,
    tries: &'a mut Tries,
    actions: Vec<Action>,
    /// When to look again, if something has to wait.
    again: Option<Time>,
}

fn pause_after(tries: u32) -> Duration {
    RETRY * (1 << tries.saturating_sub(1).min(5))
}

impl Review<'_> {
    fn look_again(&mut self, at: Time) {
        self.again = Some(self.again.map_or(at, |other| other.min(at)));
    }

    /// Whether this size may be tried for the order now. If so, the try is counted.
    fn may_try(&mut self, key: OrderKey, qty: Decimal) -> bool {
        let now = self.view.now;
        let earlier = self.tries.0.get(&key).copied().filter(|(tried, ..)| *tried == qty);
        let (count, not_before) = earlier.map_or((0, now), |(_, count, at)| (count, at + pause_after(count)));
        if now < not_before {
            self.look_again(not_before);
            return false;
        }
        self.tries.0.insert(key, (qty, count + 1, now));
        true
    }

    /// An older journal lacks some fills for good, and then only the venue's own figure will do.
    fn is_position_known(&self, owner: &Name, leg: Leg) -> bool {
        let positions = self.view.stakes.positions;
        let is_spot = positions.contracts()[leg.market].is_spot;
        let needs_reading = *owner == UNOWNED || positions.is_unsure();
        let is_borne_out = !is_spot && Leg::all(leg.market).into_iter().all(|leg| positions.is_confirmed(leg));
        self.facts.are_fills_read && (!needs_reading || is_borne_out || (is_spot && *owner != UNOWNED))
    }
}

/// For the owner of a new stop.
pub(super) fn dead_man_warning(account: &Name, profile: &Profile) -> Option<String> {
    let text = "has a dead man's switch, so the venue may cancel this stop when the gateway stops";
    profile.has_dead_man.then(|| format!("{account} {text}"))
}

fn is_tied(place: &Place) -> bool {
    place.is_conditional() || place.only_closes() || place.has_attached()
}

impl Stops {
    fn tied_in<'a>(&self, orders: &'a Orders, market: MarketId) -> Vec<(OrderKey, &'a Order)> {
        self.tied.get(&market).into_iter().flatten().map(|key| (*key, &orders[*key])).collect()
    }

    fn has_tied(&self, market: MarketId) -> bool {
        self.tied.get(&market).is_some_and(|keys| !keys.is_empty())
    }

    /// Asks for a look at the market in this turn.
    pub fn doubt(&mut self, market: MarketId) {
        if self.has_tied(market) || self.overshoots.has_any(market) || self.voids.has_any(market) {
            self.due.insert(market);
        }
    }

    /// Returns whether the venue has just voided the order, which is then placed again.
    pub fn on_change(&mut self, view: View<'_>, change: &Change) -> bool {
        let order = &view.orders[change.key];
        let is_void = self.voids.on_change(view, change);
        let market = order.market();
        let is_new_or_over = change.before.live != change.after.live;
        let is_tied = is_tied(order.place());
        if is_tied && change.after.live && is_new_or_over {
            self.tied.entry(market).or_default().insert(change.key);
        } else if is_tied && is_new_or_over {
            self.tied.entry(market).or_default().remove(&change.key);
            self.tries.0.remove(&change.key);
        }
        // Any other order can bring a neighbour onto the leg, or end the entry that a stop was kept for.
        let has_grown = change.after.left > change.before.left;
        let is_called_off = change.before.cancelling && !change.after.live;
        let is_amended = order.queued_amend().is_some();
        if (is_tied && (change.news || is_new_or_over || is_amended)) || has_grown || is_called_off {
            self.doubt(market);
        }
        is_void
    }

    pub fn on_entry(&mut self, entry: &Entry) {
        self.overshoots.on_entry(entry);
        self.voids.on_entry(entry);
        self.doubt(entry.leg.market);
    }

    /// An order that was only to close has `opened` this position for its owner.
    pub fn on_overshoot(&mut self, account: &Name, owner: &Name, leg: Leg, opened: Decimal) {
        self.overshoots.add(account, owner, leg, opened);
        self.doubt(leg.market);
    }

    pub fn owed(&self, contracts: &[Contract]) -> Vec<Owed> {
        self.overshoots.owed(contracts)
    }

    /// The orders that have yet to be placed again.
    pub fn voided(&self) -> Vec<Voided> {
        self.voids.voided()
    }

    pub fn restore_void(&mut self, now: Time, leg: Leg, voided: Voided) {
        self.voids.add(now, leg, voided);
        self.doubt(leg.market);
    }

    /// These voided orders of the owner's, or of anybody's, are not to be placed again.
    pub fn call_off(&mut self, owner: Option<&Name>, is_cancelled: impl Fn(&Place) -> bool) {
        self.voids.call_off(owner, is_cancelled);
    }

    /// The position has a new owner, who gets the orders that it is owed.
    pub fn hand_over(&mut self, leg: Leg, from: &Name, to: &Name) {
        self.voids.hand_over(leg, from, to);
        self.overshoots.hand_over(leg, from, to);
    }

    pub fn forget(&mut self, strategy: &Name) {
        self.sides.forget(strategy);
        self.due.extend(self.tied.keys());
    }

    pub fn is_due(&self) -> bool {
        !self.due.is_empty()
    }

    /// What has had to wait is looked at again.
    pub fn resume(&mut self) {
        self.due.append(&mut self.put_off);
    }

    pub fn take_due(&mut self) -> BTreeSet<MarketId> {
        std::mem::take(&mut self.due)
    }

    /// Checks terms against the market's other stops and closes. `own` is the order, if it is held.
    pub fn admit(
        &mut self,
        view: View<'_>,
        proposal: &Proposal<'_>,
        own: Option<OrderKey>,
        is_entry: bool,
    ) -> Result<Passage, Error> {
        let mut tied = self.tied_in(view.orders, proposal.market);
        tied.retain(|(key, order)| Some(*key) != own && order.leg() == proposal.leg());
        admission::admit(view, &tied, &mut self.sides, proposal, own, is_entry)
    }

    /// What is to be done about the market's stops and closes.
    pub fn review(&mut self, view: View<'_>, facts: &Facts<'_>, market: MarketId, alarm: &mut Alarm) -> Vec<Action> {
        let mut tied = self.tied_in(view.orders, market);
        tied.retain(|(_, order)| !order.is_final() && !(facts.may_be_anothers)(order));
        let mut groups = BTreeMap::<(&Name, Leg), Vec<_>>::new();
        for (key, order) in &tied {
            // A stop without an owner may have been for any leg.
            let leg = if *order.strategy() == UNOWNED { Leg::net(market) } else { order.leg() };
            groups.entry((order.strategy(), leg)).or_default().push((*key, *order));
        }
        let mut review = Review {
            view,
            facts,
            tied: &tied,
            sides: &self.sides,
            tries: &mut self.tries,
            actions: Vec::new(),
            again: None,
        };
        for ((owner, leg), own) in groups {
            if !(facts.may_act_for)(owner) {
                review.look_again(Time::NEVER);
                continue;
            }
            if review.is_position_known(owner, leg) {
                sizing::review(&mut review, &own);
            } else {
                review.look_again(Time::NEVER);
            }
            unflagging::review(&mut review, &own);
        }
        self.voids.review(&mut review, market);
        self.overshoots.review(&mut review, market);
        if let Some(at) = review.again {
            self.put_off.insert(market);
            alarm.set(at);
        }
        review.actions
    }
}
