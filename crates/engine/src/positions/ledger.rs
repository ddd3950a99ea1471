//! Who holds what, and at what cost. Nothing changes a holding but an [`Entry`].

use std::collections::{BTreeMap, VecDeque};

use ordergate_base::time::Time;
use ordergate_protocol::{Decimal, Name, PositionCause, Side, to_step};
use ordergate_venue::{Execution, Leg, MarketId};
use rustc_hash::FxHashMap;

use super::history::{Booked, FillKey, History};
use super::{Contract, along, side_of};
use crate::orders::UNOWNED;

const PRICE_DIGITS: u32 = 12;
const FEE_PLACES: u32 = 12;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Holding {
    /// Short is negative.
    pub qty: Decimal,
    /// The average price at which `qty` was opened. `None` if that of any part is not known.
    pub entry_price: Option<Decimal>,
}

/// What is known of the trade behind an entry.
#[derive(Clone, Debug, Default)]
pub struct Trade {
    pub price: Option<Decimal>,
    pub fill: Option<FillKey>,
    pub fee: Option<Decimal>,
    pub fee_asset: Option<Name>,
    pub time_ms: Option<u64>,
}

#[derive(Debug)]
pub struct Entry {
    pub owner: Name,
    pub leg: Leg,
    pub change: Decimal,
    /// `None` for a fill of the owner's own, and for its fee.
    pub cause: Option<PositionCause>,
    pub trade: Trade,
    /// What the owner has after it.
    pub holding: Holding,
    /// The part of that which its closes turn out to have opened, since a trade from outside had come before them.
    pub overshoot: Decimal,
}

/// An entry that has yet to be given to its owner.
#[derive(Clone)]
pub(super) struct Posting {
    pub leg: Leg,
    pub change: Decimal,
    pub cause: Option<PositionCause>,
    pub trade: Trade,
}

#[derive(Default)]
pub(super) struct Ledger {
    /// No holding in it is flat.
    holdings: FxHashMap<Leg, BTreeMap<Name, Holding>>,
    /// Those that have yet to be recorded and told.
    entries: VecDeque<Entry>,
    moved: FxHashMap<MarketId, Time>,
    pub history: History,
}

impl Trade {
    pub fn at(price: Option<Decimal>) -> Trade {
        Trade { price, ..Trade::default() }
    }

    pub fn of(fill: &Execution) -> Trade {
        Trade {
            price: Some(fill.price).filter(|price| *price > Decimal::ZERO),
            fill: Some(FillKey::of(fill)),
            fee: fill.fee,
            fee_asset: fill.fee_asset.clone(),
            time_ms: fill.time_ms,
        }
    }
}

impl Posting {
    /// As much of it as `qty`, with that share of the fee.
    pub fn part(&self, qty: Decimal) -> Posting {
        let share = |fee: Decimal| Some(fee.checked_mul(qty)?.checked_div(self.change.abs())?.round_dp(FEE_PLACES));
        let trade = Trade { fee: self.trade.fee.and_then(share).map(|fee| fee.normalize()), ..self.trade.clone() };
        Posting { change: along(side_of(self.change), qty), trade, ..*self }
    }

    /// The other side of it.
    pub fn reversed(&self) -> Posting {
        Posting { change: -self.change, ..self.clone() }
    }
}

impl Holding {
    fn after(self, change: Decimal, price: Option<Decimal>, contract: &Contract) -> Holding {
        let qty = self.qty.saturating_add(change).normalize();
        let entry_price = if qty.is_zero() {
            None
        } else if self.qty.is_zero() || side_of(qty) != side_of(self.qty) {
            price
        } else if side_of(change) == side_of(qty) {
            let cost = |qty, price: Option<Decimal>| contract.cost(qty, price?);
            let costs = cost(self.qty, self.entry_price).zip(cost(change, price));
            costs.and_then(|(old, new)| contract.price(qty, old.checked_add(new)?))
        } else {
            self.entry_price
        };
        let entry_price = entry_price.and_then(|price| price.round_sf(PRICE_DIGITS)).map(|price| price.normalize());
        Holding { qty, entry_price }
    }

    /// A trade that has ended a position has left no trace of its price.
    fn before(self, trade: &Booked, contract: &Contract) -> Holding {
        let qty = self.qty.saturating_sub(trade.change);
        let entry_price = if qty.is_zero() || self.qty.is_zero() || side_of(qty) != side_of(self.qty) {
            None
        } else if side_of(trade.change) == side_of(qty) {
            let cost = |qty, price: Option<Decimal>| contract.cost(qty, price?);
            let costs = cost(self.qty, self.entry_price).zip(cost(trade.change, trade.price));
            costs.and_then(|(whole, added)| contract.price(qty, whole.checked_sub(added)?))
        } else {
            self.entry_price
        };
        Holding { qty, entry_price }
    }
}

impl Ledger {
    pub fn holding(&self, owner: &Name, leg: Leg) -> Holding {
        self.holdings.get(&leg).and_then(|holders| holders.get(owner)).copied().unwrap_or_default()
    }

    /// In the order of their names.
    pub fn holders(&self, leg: Leg) -> impl Iterator<Item = (&Name, &Holding)> + Clone {
        self.holdings.get(&leg).into_iter().flatten()
    }

    pub fn legs(&self) -> impl Iterator<Item = Leg> {
        self.holdings.keys().copied()
    }

    /// What the account holds, by these books.
    pub fn total(&self, leg: Leg) -> Decimal {
        self.holders(leg).fold(Decimal::ZERO, |total, (_, holding)| total.saturating_add(holding.qty))
    }

    /// How much of the leg's positions a trade on `side` could close, with no regard to the opposite ones.
    pub fn closable_of_holders(&self, leg: Leg, side: Side) -> Decimal {
        self.holders(leg).map(|(_, holding)| along(side, -holding.qty).max(Decimal::ZERO)).sum()
    }

    pub fn moved(&self, market: MarketId) -> Time {
        self.moved.get(&market).copied().unwrap_or_default()
    }

    pub fn next_entry(&mut self) -> Option<Entry> {
        self.entries.pop_front()
    }

    /// Takes back what the entries of earlier runs have added up to.
    pub fn restore(&mut self, owner: &Name, leg: Leg, holding: Holding) {
        let holders = self.holdings.entry(leg).or_default();
        if holding.qty.is_zero() {
            holders.remove(owner);
        } else {
            holders.insert(owner.clone(), holding);
        }
    }

    pub fn post(&mut self, now: Time, contract: &Contract, owner: &Name, posting: Posting) {
        let Posting { leg, change, cause, trade } = posting;
        if change.is_zero() {
            return;
        }
        let holding = self.holding(owner, leg).after(change, trade.price, contract);
        self.restore(owner, leg, holding);
        self.moved.insert(leg.market, now);
        let owner = owner.clone();
        let change = change.normalize();
        let overshoot = Decimal::ZERO;
        self.entries.push_back(Entry { owner, leg, change, cause, trade, holding, overshoot });
    }

    /// What the owner has traded on this side after that time: by orders that were only to close, or by the others.
    pub fn traded_after(
        &self,
        owner: &Name,
        leg: Leg,
        (side, is_close): (Side, bool),
        time_ms: Option<u64>,
    ) -> Decimal {
        let counts = |fill: &&Booked| (&fill.owner, side_of(fill.change), fill.is_close) == (owner, side, is_close);
        self.history.after(leg, time_ms).filter(counts).map(|fill| fill.change.abs()).sum()
    }

    /// The leg as it was at that time of the venue's.
    pub fn as_of(&self, contract: &Contract, leg: Leg, time_ms: Option<u64>) -> Ledger {
        let mut then = Ledger::default();
        self.holders(leg).for_each(|(owner, holding)| then.restore(owner, leg, *holding));
        for trade in self.history.after(leg, time_ms).rev() {
            then.restore(&trade.owner, leg, then.holding(&trade.owner, leg).before(trade, contract));
        }
        then
    }

    /// A trade that no strategy has made.
    pub fn post_outside(&mut self, now: Time, contract: &Contract, posting: &Posting) {
        let leg = posting.leg;
        let side = side_of(posting.change);
        // What leaves a spot position is measured by the balance as it is now.
        let time_ms = posting.trade.time_ms.filter(|_| !contract.is_spot);
        let mut then = self.as_of(contract, leg, time_ms);
        then.share_out(now, contract, posting);
        for Entry { owner, change, cause, trade, holding: held_then, .. } in then.entries {
            let closed_later = self.traded_after(&owner, leg, (side, true), time_ms);
            if let Some((time_ms, fill)) = posting.trade.time_ms.zip(posting.trade.fill.clone()) {
                let price = trade.price;
                self.history.add(Booked { owner: owner.clone(), leg, change, price, time_ms, is_close: false, fill });
            }
            self.post(now, contract, &owner, Posting { leg, change, cause, trade });
            let mut holding = self.holding(&owner, leg);
            holding.entry_price = self.price_since(contract, (&owner, leg), held_then, time_ms).or(holding.entry_price);
            self.restore(&owner, leg, holding);
            if let Some(entry) = self.entries.back_mut() {
                entry.holding = holding;
                let most = closed_later.min(along(side, change)).max(Decimal::ZERO);
                entry.overshoot = along(side, along(side, entry.holding.qty).clamp(Decimal::ZERO, most));
            }
        }
    }

    /// The entry price that the owner's trades after that time make of what it held `then`. `None` if it has made none.
    fn price_since(
        &self,
        contract: &Contract,
        (owner, leg): (&Name, Leg),
        then: Holding,
        time_ms: Option<u64>,
    ) -> Option<Decimal> {
        let mut later: Vec<_> = self.history.after(leg, time_ms).filter(|trade| trade.owner == *owner).collect();
        later.sort_by_key(|trade| trade.time_ms);
        let now = later.iter().fold(then, |held, trade| held.after(trade.change, trade.price, contract));
        now.entry_price.filter(|_| !later.is_empty())
    }

    /// As far as it reduces the account's position, it comes off what nobody owns, and then off the holders. What it opens
    /// is nobody's.
    fn share_out(&mut self, now: Time, contract: &Contract, posting: &Posting) {
        let leg = posting.leg;
        let side = side_of(posting.change);
        let qty = posting.change.abs();
        let net = along(side, -self.total(leg)).max(Decimal::ZERO);
        let of_account = if contract.is_spot { self.closable_of_holders(leg, side) } else { net };
        let closed = qty.min(of_account);
        let of_unowned = along(side, -self.holding(&UNOWNED, leg).qty).clamp(Decimal::ZERO, closed);
        self.post(now, contract, &UNOWNED, posting.part(of_unowned));
        self.post_to_holders(now, contract, &posting.part(closed - of_unowned));
        if !closed.is_zero() && closed == of_account {
            self.offset_unowned(now, contract, leg, posting.cause, Trade::at(posting.trade.price));
        }
        self.post(now, contract, &UNOWNED, posting.part(qty - closed));
        if posting.cause == Some(PositionCause::Delivery) {
            self.expire(now, contract, leg, posting.trade.price);
        }
    }

    /// The contract has ended. Once the account is flat, so are the strategies that had offset each other.
    pub fn expire(&mut self, now: Time, contract: &Contract, leg: Leg, price: Option<Decimal>) {
        if !self.total(leg).is_zero() {
            return;
        }
        for (owner, holding) in self.holdings.get(&leg).cloned().unwrap_or_default() {
            let change = -holding.qty;
            let cause = Some(PositionCause::Delivery);
            self.post(now, contract, &owner, Posting { leg, change, cause, trade: Trade::at(price) });
        }
    }

    /// Ends what nobody owns as far as it stands against the strategies, and as much of their positions.
    pub fn offset_unowned(
        &mut self,
        now: Time,
        contract: &Contract,
        leg: Leg,
        cause: Option<PositionCause>,
        trade: Trade,
    ) {
        let unowned = self.holding(&UNOWNED, leg).qty;
        let side = side_of(unowned);
        let qty = along(side, unowned - self.total(leg)).min(unowned.abs());
        if qty > Decimal::ZERO {
            let posting = Posting { leg, change: along(side, qty), cause, trade };
            self.post_to_holders(now, contract, &posting);
            self.post(now, contract, &UNOWNED, posting.reversed());
        }
    }

    /// Each strategy whose position the posting reduces gives up the same share of it.
    fn post_to_holders(&mut self, now: Time, contract: &Contract, posting: &Posting) {
        if posting.change.is_zero() {
            return;
        }
        for (owner, qty) in self.shares(posting.leg, side_of(posting.change), posting.change.abs(), contract.lot) {
            self.post(now, contract, &owner, posting.part(qty));
        }
    }

    fn shares(&self, leg: Leg, side: Side, qty: Decimal, lot: Option<Decimal>) -> Vec<(Name, Decimal)> {
        let closable = self.holders(leg).map(|(owner, holding)| (along(side, -holding.qty), owner.clone()));
        let mut holders: Vec<_> = closable.filter(|(held, owner)| *held > Decimal::ZERO && *owner != UNOWNED).collect();
        holders.sort();
        let sizes = holders.iter().map(|(held, _)| held).chain([&qty]).chain(&lot);
        let places = sizes.map(|size| size.normalize().scale()).max().unwrap_or(0);
        let mut total = holders.iter().fold(Decimal::ZERO, |total, (held, _)| total.saturating_add(*held));
        let mut left = qty.min(total);
        let mut shares = Vec::new();
        // The largest holder comes last, and takes what rounding has left.
        for (held, owner) in holders {
            let exact = left.checked_mul(held).and_then(|product| product.checked_div(total)).unwrap_or_default();
            let beyond_the_others = left - (total - held);
            let share = to_step(exact.round_dp(places), lot, false).max(beyond_the_others).min(held).min(left);
            left -= share;
            total -= held;
            shares.push((owner, share));
        }
        shares
    }
}
