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
mod reconciler;
mod repair;
#[cfg(test)]
pub(super) mod tests;

use std::collections::BTreeMap;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Balance, Decimal, Error, ErrorCode, Name, PositionCause, Side};
use ordergate_venue::{Execution, Forced, Leg, MarketId, Position};

use self::coins::{Claims, SpareCoins};
pub(super) use self::contract::{Contract, DOLLAR};
pub(super) use self::history::{Booked, FillKey};
pub(super) use self::ledger::{Entry, Holding, Trade};
use self::ledger::{Ledger, Posting};
use self::readings::READING_LAG;
pub(super) use self::readings::Reading;
pub(super) use self::reconciler::Occasion;
use self::reconciler::{Page, Reconciler};
use super::orders::{Change, Order, UNOWNED};

/// A position as seen from `side`: positive if an order on that side adds to it.
pub(super) fn along(side: Side, position: Decimal) -> Decimal {
    if side == Side::Buy { position } else { -position }
}

/// The side of the trades that open such a position.
pub(super) fn side_of(position: Decimal) -> Side {
    if position < Decimal::ZERO { Side::Sell } else { Side::Buy }
}

#[derive(Default)]
pub(super) struct Positions {
    /// By market.
    contracts: Vec<Contract>,
    ledger: Ledger,
    reconciler: Reconciler,
    spare_coins: SpareCoins,
    /// The journal is missing or older, so the strategies may hold what counts as nobody's here.
    is_unsure: bool,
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

    /// The latest trades, oldest first.
    pub fn trades(&self) -> impl Iterator<Item = &Booked> {
        self.ledger.history.all()
    }

    /// The next trade that the journal lacks, with its number.
    pub fn next_unrecorded(&mut self) -> Option<(u64, Booked)> {
        self.ledger.history.next_unrecorded()
    }

    // How far the venue has borne that out.

    /// Whether the venue's position has been seen since the start, and since the last gap in the reports.
    pub fn is_read(&self, market: MarketId) -> bool {
        self.contracts[market].is_spot || self.reconciler.readings(Leg::net(market)).is_read
    }

    pub fn is_confirmed(&self, leg: Leg) -> bool {
        self.reconciler.readings(leg).is_confirmed
    }

    /// What the venue seems to hold beyond the books, until a second reading settles it.
    pub fn pending(&self, leg: Leg) -> Decimal {
        self.reconciler.readings(leg).pending()
    }

    pub fn read_until_ms(&self) -> u64 {
        self.reconciler.read_until_ms()
    }

    /// The venue's time of the oldest fill that may yet turn out to have moved a position.
    pub fn unsettled_since_ms(&self, now: Time) -> Option<u64> {
        self.reconciler.unsettled_since_ms(now)
    }

    /// Whether the balances have been read.
    pub fn knows_coins(&self) -> bool {
        self.spare_coins.are_read()
    }

    /// A spot market whose coin was not known yet when the balances were read.
    pub fn market_of_unread_coin(&self) -> Option<MarketId> {
        let is_unread = |contract: &Contract| contract.coin().is_some_and(|coin| self.free_coins(coin).is_none());
        if self.knows_coins() { self.contracts.iter().position(is_unread) } else { None }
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
        if balance.total == expected {
            return None;
        }
        markets.into_iter().find(|market| self.is_held(*market))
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
        self.reconciler.doubt(now, market);
    }

    /// The market's reports are being missed.
    pub fn on_gap(&mut self, market: MarketId) {
        self.reconciler.on_gap(market);
    }

    // What moves a position.

    pub fn restore(&mut self, owner: &Name, leg: Leg, holding: Holding) {
        self.ledger.restore(owner, leg, holding);
    }

    pub fn restore_trade(&mut self, number: u64, trade: Booked) {
        self.reconciler.on_booked(&trade.fill);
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
        let owner = order.strategy();
        let leg = order.leg();
        let place = order.place();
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
            self.reconciler.on_own_fill(fill);
            // What leaves a spot position is measured by the balance as it is now.
            if let Some(time_ms) = fill.time_ms
                && !contract.is_spot
            {
                let change = along(place.side, fill.qty);
                let price = Some(fill.price);
                let fill = FillKey::of(fill);
                self.reconciler.on_booked(&fill);
                self.ledger.history.add(Booked { owner: owner.clone(), leg, change, price, time_ms, is_close, fill });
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
        let time_ms = if contract.is_spot { None } else { change.fills.iter().filter_map(|fill| fill.time_ms).max() };
        let opened_later = self.ledger.traded_after(owner, leg, (place.side, false), time_ms);
        (along(place.side, self.holding(owner, leg).qty) - opened_later).clamp(Decimal::ZERO, beyond - offset)
    }

    fn open_at(&mut self, market: MarketId) -> (&mut Reconciler, Page<'_>) {
        (&mut self.reconciler, Page { ledger: &mut self.ledger, market, contract: &self.contracts[market] })
    }

    /// The venue has closed a position by an order of its own.
    pub fn on_forced(&mut self, now: Time, forced: Forced, fill: &Execution) {
        let (reconciler, page) = self.open_at(forced.market);
        reconciler.on_forced(now, page, forced, fill);
    }

    /// The stream has brought a fill of somebody else's order on the leg.
    pub fn on_outside_fill(&mut self, now: Time, leg: Leg, fill: Execution) {
        let (reconciler, page) = self.open_at(leg.market);
        reconciler.on_outside_fill(now, page, leg, fill);
    }

    /// A fill that is of no order of ours that we know of, and that may be in the books already.
    pub fn note(&mut self, now: Time, fill: Execution) {
        self.reconciler.note(now, fill);
    }

    /// Compares a market with the venue's positions.
    pub fn on_positions(&mut self, occasion: &Occasion<'_>, market: MarketId, rows: &[Position]) -> Reading {
        let (reconciler, page) = self.open_at(market);
        reconciler.on_positions(occasion, page, rows)
    }

    /// Holds the spot positions against the coins. What the account has beyond them is no position.
    pub fn on_balances(&mut self, occasion: &Occasion<'_>, rows: &[Balance]) -> Reading {
        let mut markets = BTreeMap::<Name, Vec<MarketId>>::new();
        // Even an account that has sold all its coins has something, so an empty list says nothing.
        for (market, contract) in self.contracts.iter().enumerate() {
            if !rows.is_empty()
                && let Some(coin) = contract.coin()
            {
                markets.entry(coin.clone()).or_default().push(market);
            }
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
        let is_quiet = markets.iter().all(|market| occasion.is_quiet(&self.ledger, *market));
        let mut verdict = Reading::Agrees;
        for market in markets {
            let gone = self.ledger.closable_of_holders(Leg::net(*market), Side::Sell).min(lacking);
            lacking -= gone;
            let (reconciler, page) = self.open_at(*market);
            verdict = verdict.max(reconciler.on_coins_lost(occasion, page, gone, is_quiet));
        }
        if self.spare_coins.of(&coin).is_none() || (is_quiet && verdict == Reading::Agrees) {
            self.spare_coins.set_balance(coin, Claims::in_markets(&self.ledger, markets), balance);
        }
        verdict
    }

    // What an admin does.

    /// Moves what `from` has on the leg to `to`, at its cost, but no more than `most`.
    pub fn transfer(&mut self, now: Time, leg: Leg, (from, to): (&Name, &Name), most: Decimal) {
        let holding = self.holding(from, leg);
        let contract = &self.contracts[leg.market];
        let cause = Some(PositionCause::Adopted);
        let posting =
            Posting { leg, change: holding.qty.clamp(-most, most), cause, trade: Trade::at(holding.entry_price) };
        self.ledger.post(now, contract, from, posting.reversed());
        self.ledger.post(now, contract, to, posting);
    }

    /// Fails unless the account has what setting the strategy's position to `qty` would give it.
    pub fn check_backed(&self, strategy: &Name, leg: Leg, qty: Decimal) -> Result<(), Error> {
        let contract = &self.contracts[leg.market];
        let side = side_of(qty);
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
        let contract = &self.contracts[leg.market];
        let own = self.holding(strategy, leg);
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
