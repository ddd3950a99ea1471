//! One account's positions: who holds what, at what cost, and whom a change from outside hits.
//!
//! The strategies' positions and what nobody owns add up to the venue's. A fill is booked when it is heard. A reading of
//! the venue's position is booked only when `readings` finds that no fill can have raced it.

mod clues;
mod coins;
mod contract;
mod history;
mod ledger;
mod readings;
mod repair;
#[cfg(test)]
pub(super) mod tests;

use std::collections::BTreeMap;
use std::time::Duration;

use rustc_hash::FxHashMap;

use self::clues::{Clues, change_of};
use self::coins::{Claims, SpareCoins};
pub(super) use self::contract::{Contract, DOLLAR};
pub(super) use self::history::{Booked, FillKey};
pub(super) use self::ledger::{Entry, Holding, Trade};
use self::ledger::{Ledger, Posting};
pub(super) use self::readings::Reading;
use self::readings::{READING_LAG, Readings, Sighting};
use super::orders::{Change, Order, UNOWNED};
use super::recent::Recent;
use crate::base::time::{Time, secs};
use crate::protocol::{Balance, Decimal, Error, ErrorCode, Name, PositionCause, Side};
use crate::store::KEPT_TRADES;
use crate::venue::{Author, Execution, Forced, Leg, MarketId, Position};

/// A venue also stops listing a market that is only suspended.
const LONG_GONE: Duration = secs(86_400);

/// A position as seen from `side`: positive if an order on that side adds to it.
pub(super) fn along(side: Side, position: Decimal) -> Decimal {
    if side == Side::Buy { position } else { -position }
}

/// The side of the trades that open such a position.
pub(super) fn side_of(position: Decimal) -> Side {
    if position < Decimal::ZERO { Side::Sell } else { Side::Buy }
}

pub(super) struct Positions {
    /// By market.
    contracts: Vec<Contract>,
    ledger: Ledger,
    readings: FxHashMap<Leg, Readings>,
    clues: Clues,
    /// The latest fills that are in the books. The venue may list one again when its order is long forgotten.
    booked: Recent,
    /// A reading has put into the books all that was traded up to this time at the venue.
    read_until_ms: u64,
    spare_coins: SpareCoins,
    /// The journal is missing or older, so the strategies may hold what counts as nobody's here.
    is_unsure: bool,
}

/// The circumstances of a reading.
pub(super) struct Occasion<'a> {
    pub now: Time,
    pub asked: Time,
    /// That time by the venue's clock.
    pub asked_ms: u64,
    /// A fill after this time of the venue's is in the books only if it was booked by itself, and not by a reading.
    pub itemised_after_ms: u64,
    /// Since when an order of ours in a market may have fills that we have not heard of.
    pub unheard_since: &'a dyn Fn(MarketId) -> Time,
    /// Whether the venue no longer lists a market, as when a contract has expired.
    pub has_ended: &'a dyn Fn(MarketId) -> bool,
}

impl Default for Positions {
    fn default() -> Positions {
        Positions {
            contracts: Vec::new(),
            ledger: Ledger::default(),
            readings: FxHashMap::default(),
            clues: Clues::default(),
            booked: Recent::new(KEPT_TRADES as usize),
            read_until_ms: 0,
            spare_coins: SpareCoins::default(),
            is_unsure: false,
        }
    }
}

impl Positions {
    pub fn set_contracts(&mut self, contracts: Vec<Contract>) {
        self.contracts = contracts;
    }

    pub fn contracts(&self) -> &[Contract] {
        &self.contracts
    }

    pub fn set_unsure(&mut self, is_unsure: bool) {
        self.is_unsure = is_unsure;
    }

    pub fn is_unsure(&self) -> bool {
        self.is_unsure
    }

    // Who holds what.

    pub fn holding(&self, owner: &Name, leg: Leg) -> Holding {
        self.ledger.holding(owner, leg)
    }

    /// How much of the owner's position an order on `side` closes. Negative if it adds to it.
    pub fn closable(&self, owner: &Name, leg: Leg, side: Side) -> Decimal {
        along(side, -self.holding(owner, leg).qty)
    }

    /// How much of the account's position in the market an order on `side` closes.
    pub fn closable_in_all(&self, market: MarketId, side: Side) -> Decimal {
        Leg::all(market).into_iter().map(|leg| along(side, -self.ledger.total(leg)).max(Decimal::ZERO)).sum()
    }

    /// Those who are not flat on the leg, [`UNOWNED`] included.
    pub fn holders(&self, leg: Leg) -> impl Iterator<Item = (&Name, &Holding)> + Clone {
        self.ledger.holders(leg)
    }

    /// Every position that is not flat, in no order.
    pub fn all(&self) -> impl Iterator<Item = (&Name, Leg, &Holding)> {
        self.ledger.legs().flat_map(|leg| self.holders(leg).map(move |(owner, holding)| (owner, leg, holding)))
    }

    /// The owner of each position in the market that has one.
    pub fn strategies_in(&self, market: MarketId) -> impl Iterator<Item = &Name> {
        let holders = Leg::all(market).into_iter().flat_map(|leg| self.holders(leg));
        holders.map(|(owner, _)| owner).filter(|owner| **owner != UNOWNED)
    }

    pub fn is_held(&self, market: MarketId) -> bool {
        self.strategies_in(market).next().is_some()
    }

    /// Whether the account has a position in the market, be it nobody's.
    pub fn has_position(&self, market: MarketId) -> bool {
        Leg::all(market).into_iter().any(|leg| self.holders(leg).next().is_some())
    }

    pub fn next_entry(&mut self) -> Option<Entry> {
        self.ledger.next_entry()
    }

    /// The next trade that the journal lacks, with its number.
    pub fn next_unrecorded(&mut self) -> Option<(u64, Booked)> {
        self.ledger.history.next_unrecorded()
    }

    // How far the venue has borne that out.

    fn readings(&self, leg: Leg) -> Readings {
        self.readings.get(&leg).copied().unwrap_or_default()
    }

    /// Whether the venue's position has been seen since the start, and since the last gap in the reports.
    pub fn is_read(&self, market: MarketId) -> bool {
        self.contracts[market].is_spot || self.readings(Leg::net(market)).is_read
    }

    pub fn is_confirmed(&self, leg: Leg) -> bool {
        self.readings(leg).is_confirmed
    }

    /// What the venue seems to hold beyond the books, until a second reading settles it.
    pub fn pending(&self, leg: Leg) -> Decimal {
        self.readings(leg).pending()
    }

    pub fn read_until_ms(&self) -> u64 {
        self.read_until_ms
    }

    /// The venue's time of the oldest fill that may yet turn out to have moved a position.
    pub fn unsettled_since_ms(&self, now: Time) -> Option<u64> {
        self.clues.oldest_ms(now)
    }

    /// Whether the balances have been read.
    pub fn knows_coins(&self) -> bool {
        self.spare_coins.are_read()
    }

    /// What the account has of a coin beyond the strategies' spot positions, if it has been read.
    pub fn free_coins(&self, coin: &Name) -> Option<Decimal> {
        self.spare_coins.of(coin)
    }

    /// A spot market whose holders' coin the stream shows at another figure than the books expect.
    pub fn surprised_by(&self, balance: &Balance) -> Option<MarketId> {
        let is_of_coin = |market: &MarketId| self.contracts[*market].coin() == Some(&balance.asset);
        let markets: Vec<_> = (0..self.contracts.len()).filter(is_of_coin).collect();
        let expected = self.spare_coins.expected(&balance.asset, Claims::in_markets(&self.ledger, &markets))?;
        markets.into_iter().find(|market| self.is_held(*market)).filter(|_| balance.total != expected)
    }

    /// When a position in the market last moved, if the venue's `rows`, read at `read`, may not show that yet.
    pub fn moved_unseen(&self, market: MarketId, read: Time, rows: &[Position]) -> Option<Time> {
        let moved = self.ledger.moved(market);
        let differs = |leg: Leg| {
            rows.iter().find(|row| row.leg == leg).map(|row| row.qty).unwrap_or_default() != self.ledger.total(leg)
        };
        (moved > Time(0) && read < moved + READING_LAG && Leg::all(market).into_iter().any(differs)).then_some(moved)
    }

    /// Somebody else may have traded in the market.
    pub fn doubt(&mut self, now: Time, market: MarketId) {
        Leg::all(market).into_iter().for_each(|leg| self.readings.entry(leg).or_default().doubt(now));
    }

    /// The market's reports are being missed.
    pub fn on_gap(&mut self, market: MarketId) {
        self.readings.entry(Leg::net(market)).and_modify(|readings| readings.is_read = false);
    }

    // What moves a position.

    pub fn restore(&mut self, owner: &Name, leg: Leg, holding: Holding) {
        self.ledger.restore(owner, leg, holding);
    }

    pub fn restore_trade(&mut self, number: u64, trade: Booked) {
        self.booked.insert(&trade.fill);
        self.ledger.history.restore(number, trade);
    }

    /// For a journal of format 5 or older. Returns the legs that an admin has to put right.
    pub fn repair(&mut self, now: Time) -> Vec<Leg> {
        let mut legs: Vec<_> = self.ledger.legs().collect();
        legs.sort();
        legs.retain(|leg| !repair::repair(&mut self.ledger, now, &self.contracts[leg.market], *leg));
        legs
    }

    /// Books what an order has filled. Returns how much of the opposite position that has left its owner with, of an
    /// order that was only to close.
    pub fn apply(&mut self, now: Time, order: &Order, change: &Change) -> Decimal {
        let filled = change.after.filled - change.before.filled;
        if filled.is_zero() && change.fills.is_empty() {
            return Decimal::ZERO;
        }
        let (owner, leg, place) = (order.strategy(), order.leg(), order.place());
        let contract = &self.contracts[leg.market];
        let price = fill_price(contract, change).or(place.price);
        let own = |change| Posting { leg, change, cause: None, trade: Trade::at(price) };
        let is_close = *owner != UNOWNED && (place.only_closes() || order.is_protective());
        let of_owner = self.closable(owner, leg, place.side);
        self.ledger.post(now, contract, owner, own(along(place.side, filled)));
        if *owner == UNOWNED && filled > of_owner.max(Decimal::ZERO) {
            // An order whose record is lost has closed what a strategy held.
            let cause = if place.is_conditional() { PositionCause::Stop } else { PositionCause::Manual };
            self.ledger.offset_unowned(now, contract, leg, Some(cause), Trade::at(price));
        }
        for fill in &change.fills {
            self.ledger.post(now, contract, owner, own(-fill.base_fee));
            self.clues.remove(|_, clue| clue.venue_id == fill.venue_id);
            // What leaves a spot position is measured by the balance as it is now.
            if let Some(time_ms) = fill.time_ms.filter(|_| !contract.is_spot) {
                let (change, fill) = (along(place.side, fill.qty), FillKey::of(fill));
                self.booked.insert(&fill);
                self.ledger.history.add(Booked { owner: owner.clone(), leg, change, time_ms, is_close, fill });
            }
        }

        let beyond = along(place.side, self.holding(owner, leg).qty).clamp(Decimal::ZERO, filled.max(Decimal::ZERO));
        let is_blind = self.is_unsure && order.is_urgent();
        if beyond.is_zero() || *owner == UNOWNED || !(is_close || is_blind) {
            return Decimal::ZERO;
        }
        // What a reduce-only order closes beyond its owner's position opens none, as far as it was nobody's.
        let of_unowned = self.closable(&UNOWNED, leg, place.side).clamp(Decimal::ZERO, beyond);
        let closing = Posting { cause: Some(PositionCause::Unowned), ..own(along(place.side, beyond)) };
        self.ledger.post(now, contract, &UNOWNED, closing.part(of_unowned));
        // Nor is a strategy that closes what the journal has lost left with the opposite position.
        let offset = if is_blind { beyond } else { of_unowned };
        self.ledger.post(now, contract, owner, closing.part(offset).reversed());
        // An entry that was heard of first may have filled later, and opened that position on purpose.
        let time_ms = change.fills.iter().filter_map(|fill| fill.time_ms).max();
        let opened_later = self.ledger.traded_after(owner, leg, (place.side, false), time_ms);
        (along(place.side, self.holding(owner, leg).qty) - opened_later).clamp(Decimal::ZERO, beyond - offset)
    }

    /// The venue has closed a position by an order of its own.
    pub fn on_forced(&mut self, now: Time, Forced { market, side, cause }: Forced, fill: &Execution) {
        self.clues.remove(|_, clue| clue.venue_id == fill.venue_id && clue.forced.is_none());
        let hedged = Leg::closed_by(market, side);
        let leg = if self.holders(hedged).next().is_some() { hedged } else { Leg::net(market) };
        if fill.qty > along(side, -self.ledger.as_of(leg, fill.time_ms).total(leg)) {
            // The books lack some of what it has closed, so they have to catch up first.
            return self.note(now, fill.clone());
        }
        self.book(now, Posting { leg, change: along(side, fill.qty), cause: Some(cause), trade: Trade::of(fill) });
    }

    /// The stream has brought a fill of somebody else's order on the leg.
    pub fn on_outside_fill(&mut self, now: Time, leg: Leg, fill: Execution) {
        let may_be_read = fill.time_ms.is_none_or(|time| time <= self.read_until_ms);
        // Whose coins a spot trade has used, only the balance can tell.
        if may_be_read || self.contracts[leg.market].is_spot {
            return self.note(now, fill);
        }
        if self.take_as_booked(&fill) {
            self.book(now, posting_of(leg, &fill));
        }
    }

    /// Returns whether it was not before.
    fn take_as_booked(&mut self, fill: &Execution) -> bool {
        let key = FillKey::of(fill);
        self.clues.remove(|_, clue| FillKey::of(clue) == key);
        self.booked.insert(key)
    }

    /// A fill that is of no order of ours that we know of, and that may be in the books already.
    pub fn note(&mut self, now: Time, fill: Execution) {
        if fill.market.is_some()
            && !matches!(fill.author, Author::Gateway(_))
            && !self.booked.contains(FillKey::of(&fill))
        {
            self.clues.add(now, fill);
        }
    }

    fn book(&mut self, now: Time, posting: Posting) {
        self.ledger.post_outside(now, &self.contracts[posting.leg.market], &posting);
        self.readings.entry(posting.leg).or_default().on_booked(now);
    }

    /// Compares a market with the venue's positions.
    pub fn on_positions(&mut self, occasion: &Occasion<'_>, market: MarketId, rows: &[Position]) -> Reading {
        let is_quiet = self.ledger.moved(market) + READING_LAG <= occasion.asked;
        let unlisted_since = &mut self.readings.entry(Leg::net(market)).or_default().unlisted_since;
        *unlisted_since = unlisted_since.or(Some(occasion.now)).filter(|_| (occasion.has_ended)(market));
        let is_long_gone = unlisted_since.is_some_and(|since| since + LONG_GONE <= occasion.now);
        let mut verdict = Reading::Agrees;
        for leg in Leg::all(market) {
            let (row, total) = (rows.iter().find(|row| row.leg == leg), self.ledger.total(leg));
            let difference = row.map_or(Decimal::ZERO, |row| row.qty).saturating_sub(total);
            let price = row.and_then(|row| row.entry_price).filter(|_| total.is_zero());
            verdict = verdict.max(self.compare(occasion, leg, (difference, price), is_quiet));
            // Positions that offset each other get no delivery from the venue.
            if is_quiet && difference.is_zero() && is_long_gone {
                self.ledger.expire(occasion.now, &self.contracts[market], leg, None);
            }
        }
        self.close_case(occasion, market, verdict)
    }

    /// Holds the spot positions against the coins. What the account has beyond them is no position.
    pub fn on_balances(&mut self, occasion: &Occasion<'_>, rows: &[Balance]) -> Reading {
        let mut markets = BTreeMap::<Name, Vec<MarketId>>::new();
        // Even an account that has sold all its coins has something, so an empty list says nothing.
        for (market, contract) in self.contracts.iter().enumerate().filter(|_| !rows.is_empty()) {
            contract.coin().into_iter().for_each(|coin| markets.entry(coin.clone()).or_default().push(market));
        }
        self.spare_coins.on_read();
        let verdicts = markets.into_iter().map(|(coin, markets)| {
            let balance = rows.iter().find(|row| row.asset == coin).map_or(Decimal::ZERO, |row| row.total);
            self.on_balance(occasion, (coin, balance), &markets)
        });
        verdicts.max().unwrap_or(Reading::Agrees)
    }

    /// `markets` are those of the coin.
    fn on_balance(
        &mut self,
        occasion: &Occasion<'_>,
        (coin, balance): (Name, Decimal),
        markets: &[MarketId],
    ) -> Reading {
        let mut lacking = self.spare_coins.lost(&coin, Claims::in_markets(&self.ledger, markets), balance);
        let is_quiet = markets.iter().all(|market| self.ledger.moved(*market) + READING_LAG <= occasion.asked);
        let mut verdict = Reading::Agrees;
        for market in markets {
            let gone = self.ledger.closable_of_holders(Leg::net(*market), Side::Sell).min(lacking);
            lacking -= gone;
            let of_market = self.compare(occasion, Leg::net(*market), (-gone, None), is_quiet);
            verdict = verdict.max(self.close_case(occasion, *market, of_market));
        }
        if self.spare_coins.of(&coin).is_none() || (is_quiet && verdict == Reading::Agrees) {
            self.spare_coins.set_balance(coin, Claims::in_markets(&self.ledger, markets), balance);
        }
        verdict
    }

    /// `price` is the venue's for the difference, if it gives one.
    fn compare(
        &mut self,
        occasion: &Occasion<'_>,
        leg: Leg,
        (difference, price): (Decimal, Option<Decimal>),
        is_quiet: bool,
    ) -> Reading {
        let &Occasion { now, asked, .. } = occasion;
        let fills = self.clues.explaining(leg, difference, self.unbooked_after_ms(occasion, leg));
        let is_different = !difference.is_zero() || fills.is_some();
        let is_anothers = |fill: &Execution| fill.author == Author::Other && fill.forced.is_none();
        let is_beyond_doubt =
            !difference.is_zero() && fills.as_ref().is_some_and(|fills| fills.iter().all(is_anothers));
        let unheard_since =
            if is_different && !is_beyond_doubt { (occasion.unheard_since)(leg.market) } else { Time::NEVER };
        let sighting = Sighting { asked, difference, is_quiet, is_explained: fills.is_some(), unheard_since };
        let verdict = self.readings.entry(leg).or_default().on_sighting(now, &sighting);
        if !is_different || verdict != Reading::Agrees {
            return verdict;
        }
        let contract = &self.contracts[leg.market];
        // A spot trade may have used the account's other coins as well, and leaves nobody a position.
        match fills.filter(|fills| !contract.is_spot || fills.iter().all(|fill| fill.side == Some(Side::Sell))) {
            Some(fills) => {
                for fill in fills {
                    self.take_as_booked(&fill);
                    self.ledger.post_outside(now, &self.contracts[leg.market], &posting_of(leg, &fill));
                }
            }
            None => {
                let is_delivery = !contract.is_spot && (occasion.has_ended)(leg.market) && price.is_none();
                let cause = Some(if is_delivery { PositionCause::Delivery } else { PositionCause::Manual });
                let posting = Posting { leg, change: difference, cause, trade: Trade::at(price) };
                self.ledger.post_outside(now, contract, &posting);
            }
        }
        self.read_until_ms = self.read_until_ms.max(occasion.asked_ms);
        verdict
    }

    /// A clue from after this time of the venue's is surely not in the books. Of a spot trade that is never known.
    fn unbooked_after_ms(&self, occasion: &Occasion<'_>, leg: Leg) -> u64 {
        if self.is_unsure || self.contracts[leg.market].is_spot {
            return u64::MAX;
        }
        occasion.itemised_after_ms.max(self.ledger.history.forgotten_until_ms())
    }

    /// Once the books agree with the venue, no earlier fill can explain anything.
    fn close_case(&mut self, occasion: &Occasion<'_>, market: MarketId, verdict: Reading) -> Reading {
        if verdict == Reading::Agrees {
            self.clues.remove(|heard, clue| clue.market == Some(market) && heard + READING_LAG <= occasion.asked);
        }
        verdict
    }

    // What an admin does.

    /// Moves all that `from` has on the leg to `to`, at its cost. Returns that.
    pub fn transfer(&mut self, now: Time, leg: Leg, from: &Name, to: &Name) -> Holding {
        let (holding, contract) = (self.holding(from, leg), &self.contracts[leg.market]);
        let cause = Some(PositionCause::Adopted);
        let posting = Posting { leg, change: holding.qty, cause, trade: Trade::at(holding.entry_price) };
        self.ledger.post(now, contract, from, posting.reversed());
        self.ledger.post(now, contract, to, posting);
        holding
    }

    /// Fails unless the account has what setting the strategy's position to `qty` would give it.
    pub fn check_backed(&self, strategy: &Name, leg: Leg, qty: Decimal) -> Result<(), Error> {
        let (contract, side) = (&self.contracts[leg.market], side_of(qty));
        let own = along(side, self.holding(strategy, leg).qty);
        if qty.abs() <= own.max(Decimal::ZERO) || (contract.is_spot && side == Side::Sell) {
            return Ok(());
        }
        let (spare, is_known) = match contract.coin() {
            Some(coin) => (self.free_coins(coin).unwrap_or(Decimal::MAX), self.knows_coins()),
            None => (along(side, self.holding(&UNOWNED, leg).qty), self.is_confirmed(leg)),
        };
        let most = own.saturating_add(spare).max(Decimal::ZERO).normalize();
        if qty.abs() <= most && (is_known || !contract.is_spot) {
            return Ok(());
        }
        if !is_known {
            let message = format!("the venue has yet to confirm what the account holds in {}", contract.name);
            return Err(Error::new(ErrorCode::VenueDown, message).retry_after(secs(1)));
        }
        let message = format!(
            "{strategy} can be given {} in {} at most, since the account holds no more that nobody owns; \
             use `force` if another strategy is to get the opposite position",
            along(side, most).normalize(),
            contract.name
        );
        Err(Error::new(ErrorCode::NoPosition, message))
    }

    /// The difference comes from what nobody owns, or goes to that. In a spot market those are the account's other coins.
    pub fn set(&mut self, now: Time, strategy: &Name, leg: Leg, qty: Decimal) {
        let (contract, own) = (&self.contracts[leg.market], self.holding(strategy, leg));
        let change = qty.saturating_sub(own.qty);
        let giver = if side_of(change) == side_of(qty) && !qty.is_zero() { self.holding(&UNOWNED, leg) } else { own };
        let posting = Posting { leg, change, cause: Some(PositionCause::Set), trade: Trade::at(giver.entry_price) };
        if !contract.is_spot {
            self.ledger.post(now, contract, &UNOWNED, posting.reversed());
        } else if let Some(coin) = contract.coin() {
            self.spare_coins.hand_out(coin, change);
        }
        self.ledger.post(now, contract, strategy, posting);
    }
}

fn posting_of(leg: Leg, fill: &Execution) -> Posting {
    let cause = Some(fill.forced.map_or(PositionCause::Manual, |forced| forced.cause));
    Posting { leg, change: change_of(fill), cause, trade: Trade::of(fill) }
}

/// The average price of what an order has just filled. A report may tell of that before the fills do.
fn fill_price(contract: &Contract, Change { before, after, fills, .. }: &Change) -> Option<Decimal> {
    let filled = after.filled - before.filled;
    if fills.iter().map(|fill| fill.qty).sum::<Decimal>() == filled {
        let cost = |sum: Decimal, fill: &Execution| sum.checked_add(contract.cost(fill.qty, fill.price)?);
        return contract.price(filled, fills.iter().try_fold(Decimal::ZERO, cost)?);
    }
    let earlier =
        if before.filled.is_zero() { Decimal::ZERO } else { contract.cost(before.filled, before.avg_price?)? };
    contract.price(filled, contract.cost(after.filled, after.avg_price?)?.checked_sub(earlier)?)
}
