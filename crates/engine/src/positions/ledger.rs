//! Who holds what, and at what cost. Nothing changes a holding but an [`Entry`].

use std::collections::{BTreeMap, VecDeque};

use ordergate_base::time::Time;
use ordergate_protocol::{Decimal, Name, PositionCause, Side, to_step};
use ordergate_venue::{Execution, Leg, MarketId};
use rustc_hash::FxHashMap;

use super::history::{Booked, FillKey, History};
use super::{Contract, along, side_of};
use crate::orders::UNOWNED;

/// The significant digits of an entry price.
const PRICE_DIGITS: u32 = 12;
/// The decimal places of one owner's share of a fee.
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

/// One change of one owner's holding.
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
    /// The part of `holding` that the owner never meant to have. A trade from outside had closed its position first, so
    /// its own closes opened the opposite one.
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
    /// The entries that have yet to be journalled and sent to their owners.
    entries: VecDeque<Entry>,
    /// When a holding in each market last changed.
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
        let share_of = |fee: Decimal| {
            let exact = fee.checked_mul(qty)?.checked_div(self.change.abs())?;
            Some(exact.round_dp(FEE_PLACES).normalize())
        };
        let trade = Trade { fee: self.trade.fee.and_then(share_of), ..self.trade.clone() };
        Posting { change: along(side_of(self.change), qty), trade, ..*self }
    }

    /// The other side of it.
    pub fn reversed(&self) -> Posting {
        Posting { change: -self.change, ..self.clone() }
    }
}

impl Holding {
    /// What it cost to open, if that is known.
    fn cost(self, contract: &Contract) -> Option<Decimal> {
        contract.cost(self.qty, self.entry_price?)
    }

    /// The holding after a trade of `change` at `price`.
    fn after(self, change: Decimal, price: Option<Decimal>, contract: &Contract) -> Holding {
        let qty = self.qty.saturating_add(change).normalize();
        let average_price = || {
            let cost = self.cost(contract)?.checked_add(contract.cost(change, price?)?)?;
            contract.price(qty, cost)
        };
        let entry_price = if qty.is_zero() {
            None
        } else if self.qty.is_zero() || side_of(qty) != side_of(self.qty) {
            // The trade has opened the position, or flipped it.
            price
        } else if side_of(change) == side_of(qty) {
            average_price()
        } else {
            // Closing a part leaves the price of the rest as it was.
            self.entry_price
        };
        let entry_price = entry_price.and_then(|price| price.round_sf(PRICE_DIGITS)).map(|price| price.normalize());
        Holding { qty, entry_price }
    }

    /// The holding with a trade undone. If the trade closed or flipped a position, the price of that is lost.
    fn before(self, trade: &Booked, contract: &Contract) -> Holding {
        let qty = self.qty.saturating_sub(trade.change);
        let average_price = || {
            let cost = self.cost(contract)?.checked_sub(contract.cost(trade.change, trade.price?)?)?;
            contract.price(qty, cost)
        };
        let entry_price = if qty.is_zero() || self.qty.is_zero() || side_of(qty) != side_of(self.qty) {
            None
        } else if side_of(trade.change) == side_of(qty) {
            average_price()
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

    /// Sets a holding without making an entry, as when it is read back from the journal.
    pub fn restore(&mut self, owner: &Name, leg: Leg, holding: Holding) {
        let holders = self.holdings.entry(leg).or_default();
        if holding.qty.is_zero() {
            holders.remove(owner);
        } else {
            holders.insert(owner.clone(), holding);
        }
    }

    /// Changes the owner's holding, and makes the entry for that.
    pub fn post(&mut self, now: Time, contract: &Contract, owner: &Name, posting: Posting) {
        let Posting { leg, change, cause, trade } = posting;
        if change.is_zero() {
            return;
        }
        let holding = self.holding(owner, leg).after(change, trade.price, contract);
        self.restore(owner, leg, holding);
        self.moved.insert(leg.market, now);
        self.entries.push_back(Entry {
            owner: owner.clone(),
            leg,
            change: change.normalize(),
            cause,
            trade,
            holding,
            overshoot: Decimal::ZERO,
        });
    }

    /// What the owner has traded on `side` after the venue's `time_ms`: with `is_close` by its reduce-only orders, and
    /// without it by the others.
    pub fn traded_after(
        &self,
        owner: &Name,
        leg: Leg,
        (side, is_close): (Side, bool),
        time_ms: Option<u64>,
    ) -> Decimal {
        let counts = |fill: &&Booked| fill.owner == *owner && side_of(fill.change) == side && fill.is_close == is_close;
        self.history.after(leg, time_ms).filter(counts).map(|fill| fill.change.abs()).sum()
    }

    /// A ledger of this one leg as it was at the venue's `time_ms`, or as it is now if that is `None`.
    pub fn as_of(&self, contract: &Contract, leg: Leg, time_ms: Option<u64>) -> Ledger {
        let mut then = Ledger::default();
        for (owner, holding) in self.holders(leg) {
            then.restore(owner, leg, *holding);
        }
        for trade in self.history.after(leg, time_ms).rev() {
            let undone = then.holding(&trade.owner, leg).before(trade, contract);
            then.restore(&trade.owner, leg, undone);
        }
        then
    }

    /// Books a trade that no strategy has made.
    ///
    /// It may be heard of after later trades. So it is shared out among those who held the position when it was made,
    /// and each share is then applied to what its owner holds now.
    pub fn post_outside(&mut self, now: Time, contract: &Contract, posting: &Posting) {
        let leg = posting.leg;
        let side = side_of(posting.change);
        // What leaves a spot position is measured by the balance as it is now.
        let time_ms = if contract.is_spot { None } else { posting.trade.time_ms };
        let mut then = self.as_of(contract, leg, time_ms);
        then.share_out(now, contract, posting);

        for Entry { owner, change, cause, trade, holding: held_then, .. } in then.entries {
            let closed_later = self.traded_after(&owner, leg, (side, true), time_ms);
            if let Some((time_ms, fill)) = posting.trade.time_ms.zip(posting.trade.fill.clone()) {
                let price = trade.price;
                self.history.add(Booked { owner: owner.clone(), leg, change, price, time_ms, is_close: false, fill });
            }
            self.post(now, contract, &owner, Posting { leg, change, cause, trade });

            // The entry price is what it would be if the trades had been booked in the order in which they were made.
            let mut holding = self.holding(&owner, leg);
            if let Some(price) = self.replayed_price(contract, &owner, leg, held_then, time_ms) {
                holding.entry_price = Some(price);
            }
            self.restore(&owner, leg, holding);

            // As far as this trade and the owner's later closes both closed the same position, they have flipped it.
            let closed_twice = closed_later.min(along(side, change)).max(Decimal::ZERO);
            let past_flat = along(side, holding.qty).clamp(Decimal::ZERO, closed_twice);
            if let Some(entry) = self.entries.back_mut() {
                entry.holding = holding;
                entry.overshoot = along(side, past_flat);
            }
        }
    }

    /// The entry price that results from applying the owner's trades after `time_ms` to what it held `then`. `None` if
    /// it has made none.
    fn replayed_price(
        &self,
        contract: &Contract,
        owner: &Name,
        leg: Leg,
        then: Holding,
        time_ms: Option<u64>,
    ) -> Option<Decimal> {
        let mut later: Vec<_> = self.history.after(leg, time_ms).filter(|trade| trade.owner == *owner).collect();
        if later.is_empty() {
            return None;
        }
        later.sort_by_key(|trade| trade.time_ms);
        later.iter().fold(then, |held, trade| held.after(trade.change, trade.price, contract)).entry_price
    }

    /// Shares out a trade from outside. As far as it reduces the account's position, it comes first off what nobody
    /// owns, and then off the strategies. What it opens belongs to nobody.
    fn share_out(&mut self, now: Time, contract: &Contract, posting: &Posting) {
        let leg = posting.leg;
        let side = side_of(posting.change);
        let qty = posting.change.abs();
        let closable = if contract.is_spot {
            self.closable_of_holders(leg, side)
        } else {
            along(side, -self.total(leg)).max(Decimal::ZERO)
        };
        let closed = qty.min(closable);
        let opened = qty - closed;
        let closed_of_unowned = along(side, -self.holding(&UNOWNED, leg).qty).clamp(Decimal::ZERO, closed);

        self.post(now, contract, &UNOWNED, posting.part(closed_of_unowned));
        self.post_to_holders(now, contract, &posting.part(closed - closed_of_unowned));
        let has_closed_all = !closed.is_zero() && closed == closable;
        if has_closed_all {
            self.offset_unowned(now, contract, leg, posting.cause, Trade::at(posting.trade.price));
        }
        self.post(now, contract, &UNOWNED, posting.part(opened));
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

    /// If the unowned position is opposite to the strategies' net position, closes the two against each other.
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
        let opposite_of_strategies = along(side, unowned - self.total(leg));
        let qty = opposite_of_strategies.min(unowned.abs());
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

    /// Divides `qty` among the strategies whose positions a trade on `side` reduces, in proportion and in whole lots.
    fn shares(&self, leg: Leg, side: Side, qty: Decimal, lot: Option<Decimal>) -> Vec<(Name, Decimal)> {
        let closable = self.holders(leg).map(|(owner, holding)| (along(side, -holding.qty), owner.clone()));
        let mut holders: Vec<_> = closable.filter(|(held, owner)| *held > Decimal::ZERO && *owner != UNOWNED).collect();
        holders.sort();
        // No share has more decimal places than the sizes that it comes from.
        let sizes = holders.iter().map(|(held, _)| held).chain([&qty]).chain(&lot);
        let places = sizes.map(|size| size.normalize().scale()).max().unwrap_or(0);
        let mut total = holders.iter().fold(Decimal::ZERO, |total, (held, _)| total.saturating_add(*held));
        let mut left = qty.min(total);
        let mut shares = Vec::new();
        // The largest holder comes last, and takes what rounding has left.
        for (held, owner) in holders {
            let exact = left.checked_mul(held).and_then(|product| product.checked_div(total)).unwrap_or_default();
            let rounded = to_step(exact.round_dp(places), lot, false);
            let held_by_the_rest = total - held;
            let at_least = left - held_by_the_rest;
            let share = rounded.max(at_least).min(held).min(left);
            left -= share;
            total -= held;
            shares.push((owner, share));
        }
        shares
    }
}
