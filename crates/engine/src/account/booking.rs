//! Shows `positions` what the venue says, and hands its entries to the other parts, the journal and the owners.

use std::time::Duration;

use ordergate_base::text::listed;
use ordergate_base::time::{Time, secs};
use ordergate_protocol::{
    Balance, Decimal, Error, ErrorCode, Event, Name, PositionCause, PositionEvent, PositionStatus,
};
use ordergate_records::{HoldingRow, PositionRow, Record, Saved, TradeRow};
use ordergate_venue::{Execution, Forced, Leg, MarketId, Position, is_off_step};

use super::Account;
use crate::orders::{UNOWNED, Unmatched};
use crate::positions::{Booked, Contract, Entry, FillKey, Holding, Occasion, Positions, Reading, Trade, side_of};
use crate::shared::Shared;
use crate::viewers::Topic;

/// How long the venue's positions may take to show a fill.
const POSITION_LAG: Duration = secs(1);

impl Account {
    pub(super) fn read_contracts(&mut self) {
        let contract = |market: MarketId| {
            let (spec, [base, quote]) = (&self.venue.profile().markets[market], self.venue.assets(market));
            let lot = self.venue.rules(market).and_then(|rules| rules.lot);
            Contract { name: spec.name.clone(), inverse: spec.inverse, is_spot: !spec.has_position, lot, base, quote }
        };
        self.positions.set_contracts((0..self.venue.profile().markets.len()).map(contract).collect());
    }

    pub(super) fn restore_positions(&mut self, shared: &mut Shared, saved: &Saved) {
        for HoldingRow { position, position_index, entry_price } in &saved.positions {
            let market = self.markets.find(&position.market).filter(|_| position.account == self.settings.name);
            if let (Some(market), Ok(qty)) = (market, position.qty.parse()) {
                let entry_price = entry_price.as_ref().and_then(|price| price.parse().ok());
                let leg = Leg::at(market, Some(*position_index));
                self.positions.restore(&position.strategy, leg, Holding { qty, entry_price });
            }
        }
        for row in saved.trades.iter().filter(|row| row.account == self.settings.name) {
            if let (Some(market), Ok(change)) = (self.markets.find(&row.market), row.change.parse()) {
                let trade = Booked {
                    owner: row.strategy.clone(),
                    leg: Leg::at(market, Some(row.position_index)),
                    change,
                    price: row.price.as_ref().and_then(|price| price.parse().ok()),
                    time_ms: row.time_ms,
                    is_close: row.is_close,
                    fill: FillKey { venue_id: row.venue_order_id.clone(), fill_id: row.fill_id.clone() },
                };
                self.positions.restore_trade(row.number, trade);
            }
        }
        if !shared.guest && self.recovery.checkpoint.take_repair() {
            for leg in self.positions.repair(shared.now) {
                let text = format!(
                    "a close by hand in {} stands against several strategies as a position of (unowned); \
                     give the one whose position it was its true size, with `ordergate set-position`",
                    self.market_name(leg.market)
                );
                self.warn(shared.now, &text);
            }
            self.apply_entries(shared);
        }
    }

    pub(super) fn apply_entries(&mut self, shared: &mut Shared) {
        while let Some(entry) = self.positions.next_entry() {
            let Entry { ref owner, leg, change, holding, .. } = entry;
            self.holdings.balances_changed = shared.now;
            self.touch(Topic::Positions);
            self.touch(Topic::Balances);
            self.reserve_exits(shared, leg.market);
            let before = holding.qty - change;
            if !holding.qty.is_zero() && (before.is_zero() || side_of(before) != side_of(holding.qty)) {
                self.scheduler.on_position_opened(owner, leg.market);
            }
            self.stops.on_entry(&entry);
            if !entry.overshoot.is_zero() {
                self.stops.on_overshoot(&self.settings.name, owner, leg, entry.overshoot);
            }
            self.review_exits(shared, owner, leg);
            self.relay_entry(shared, &entry);
            self.record_entry(shared, entry);
        }
        while let Some((number, trade)) = self.positions.next_unrecorded() {
            self.relay_trade(shared, &trade);
            shared.out.records.push(Record::Trade(TradeRow {
                account: self.name().clone(),
                number,
                strategy: trade.owner,
                market: self.market_name(trade.leg.market).clone(),
                position_index: trade.leg.kind.index().unwrap_or(0),
                change: trade.change.to_string(),
                price: trade.price.map(|price| price.to_string()),
                time_ms: trade.time_ms,
                is_close: trade.is_close,
                venue_order_id: trade.fill.venue_id,
                fill_id: trade.fill.fill_id,
            }));
        }
    }

    fn record_entry(&mut self, shared: &mut Shared, Entry { owner, leg, change, cause, trade, holding, .. }: Entry) {
        let account = self.name().clone();
        let market = self.market_name(leg.market).clone();
        let position_index = leg.kind.index();
        let qty = holding.qty;
        shared.out.records.push(Record::Holding(HoldingRow {
            position: PositionRow {
                strategy: owner.clone(),
                account: account.clone(),
                market: market.clone(),
                qty: qty.to_string(),
            },
            position_index: position_index.unwrap_or(0),
            entry_price: holding.entry_price.map(|price| price.to_string()),
        }));
        let Some(cause) = cause else { return };
        if cause == PositionCause::Manual && owner != UNOWNED {
            self.warn(shared.now, &format!("a trade outside the gateway has left {owner} with {qty} in {market}"));
        }
        let (seq, Trade { price, fill, fee, fee_asset, time_ms }) = (shared.next_seq(), trade);
        let event = PositionEvent {
            seq,
            strategy: None,
            account,
            market,
            position_index,
            cause,
            change,
            qty,
            price,
            fill_id: fill.map(|fill| fill.fill_id),
            fee,
            fee_asset,
            time_ms,
        };
        self.publish(shared, &owner, seq, &Event::Position(event));
    }

    /// Has the venue's figure read, once that can show what has just happened.
    pub(super) fn doubt_position(&mut self, now: Time, market: MarketId) {
        self.positions.doubt(now, market);
        self.recovery.check_position(self.venue.profile(), market, now + POSITION_LAG);
        self.alarm.set(now + POSITION_LAG);
    }

    /// A trade from outside is booked at once only into books that lack nothing from before it.
    pub(super) fn on_unmatched(&mut self, shared: &mut Shared, Unmatched { fill, leg }: Unmatched) {
        let Some(leg) = leg else { return self.positions.note(shared.now, fill) };
        let is_up_to_date = self.positions.is_read(leg.market) && self.positions.pending(leg).is_zero();
        if is_up_to_date && !self.recovery.listings.has_gap(leg.market) {
            self.positions.on_outside_fill(shared.now, leg, fill);
        } else {
            self.positions.note(shared.now, fill);
        }
        self.doubt_position(shared.now, leg.market);
        self.apply_entries(shared);
    }

    pub(super) fn on_forced(&mut self, shared: &mut Shared, forced: Forced, fill: &Execution) {
        let market = self.market_name(forced.market);
        let cause = forced.cause.word();
        self.warn(shared.now, &format!("the venue has closed {} of the position in {market}: {cause}", fill.qty));
        self.positions.on_forced(shared.now, forced, fill);
        self.doubt_position(shared.now, forced.market);
        self.apply_entries(shared);
    }

    pub(super) fn on_positions(&mut self, shared: &mut Shared, scope: usize, asked: Time, rows: &[Position]) {
        self.holdings.positions_mut(scope).on_reading(asked, rows.iter().map(|row| (row.leg, *row)));
        self.touch(Topic::Positions);
        let mut markets = self.markets_in(scope);
        // Where fills are being missed, a difference says nothing.
        markets.retain(|market| {
            let is_followed = !self.recovery.listings.has_gap(*market) || self.recovery.rules.is_unlisted(*market);
            is_followed && self.venue.profile().markets[*market].has_position
        });
        if markets.iter().any(|market| !self.positions.is_read(*market)) {
            self.markets.on_terms_changed(shared.now);
        }
        let verdict = self.compare(shared, asked, |positions, occasion| {
            let verdicts = markets.iter().map(|market| positions.on_positions(occasion, *market, rows));
            verdicts.max().unwrap_or(Reading::Agrees)
        });
        self.recovery.on_compared(shared.now, scope, asked, verdict, &mut shared.random);
    }

    pub(super) fn on_balances(&mut self, shared: &mut Shared, asked: Time, rows: Vec<Balance>) {
        let verdict = self.compare(shared, asked, |positions, occasion| positions.on_balances(occasion, &rows));
        let spot = self.markets.ids().filter(|market| self.positions.contracts()[*market].is_spot);
        let scopes: Vec<_> = spot.map(|market| self.venue.profile().markets[market].scope).collect();
        self.recovery.on_coins_compared(shared.now, &scopes, (asked, verdict), &mut shared.random);
        self.holdings.balances.on_reading(asked, rows.into_iter().map(|row| (row.asset.clone(), row)));
        self.touch(Topic::Balances);
    }

    fn compare(
        &mut self,
        shared: &mut Shared,
        asked: Time,
        read: impl FnOnce(&mut Positions, &Occasion<'_>) -> Reading,
    ) -> Reading {
        let orders = &self.orders;
        let recovery = &self.recovery;
        let has_ended = |market| recovery.rules.is_unlisted(market);
        let unheard_since = |market| {
            let has_gap = recovery.listings.has_gap(market) && !has_ended(market);
            if has_gap || recovery.listings.owes_fills(market) || !recovery.strays.is_empty() {
                return Time(0);
            }
            let keys = orders.select(None, |order| order.market() == market);
            keys.into_iter().filter_map(|key| orders[key].unheard_since()).min().unwrap_or(Time::NEVER)
        };
        let asked_ms = self.venue.time_ms(asked).unwrap_or(asked.millis());
        let occasion = Occasion {
            now: shared.now,
            asked,
            asked_ms,
            news_after_ms: recovery.checkpoint.news_after_ms().filter(|_| !self.positions.is_unsure()),
            unheard_since: &unheard_since,
            has_ended: &has_ended,
        };
        let verdict = read(&mut self.positions, &occasion);
        self.recovery.checkpoint.leave_forced_until(self.positions.read_until_ms());
        self.apply_entries(shared);
        verdict
    }

    /// Unless it is forced, the account must have what the strategy is given.
    pub fn set_position(
        &mut self,
        shared: &mut Shared,
        strategy: &Name,
        (leg, qty): (Leg, Decimal),
        is_forced: bool,
    ) -> Result<(), Error> {
        self.recovery.check_position(self.venue.profile(), leg.market, shared.now);
        self.wake();
        let contract = &self.positions.contracts()[leg.market];
        if let Some(lot) = contract.lot.filter(|lot| !contract.is_spot && is_off_step(qty, *lot)) {
            return Err(Error::new(ErrorCode::BadRequest, format!("`qty` {qty} is not a multiple of the step {lot}")));
        }
        if !is_forced {
            self.positions.check_backed(strategy, leg, qty)?;
        }
        self.positions.set(shared.now, strategy, leg, qty);
        self.apply_entries(shared);
        self.apply_changes(shared);
        Ok(())
    }

    pub fn holds_position(&self, strategy: &Name) -> bool {
        self.positions.all().any(|(owner, ..)| owner == strategy)
    }

    pub fn positions(&self) -> impl Iterator<Item = PositionStatus> {
        self.positions.all().map(|(strategy, leg, holding)| self.position_status(strategy, leg, holding))
    }

    pub(super) fn position_status(&self, strategy: &Name, leg: Leg, holding: &Holding) -> PositionStatus {
        PositionStatus {
            strategy: strategy.clone(),
            account: self.name().clone(),
            market: self.market_name(leg.market).clone(),
            position_index: leg.kind.index(),
            qty: holding.qty,
            entry_price: holding.entry_price,
        }
    }

    pub fn positions_in_removed_markets(&self) -> Vec<PositionStatus> {
        let is_removed = |name: &Name| self.markets.find(name).is_some_and(|market| self.markets.is_removed(market));
        let mut positions: Vec<_> = self.positions().filter(|position| is_removed(&position.market)).collect();
        positions.sort();
        positions
    }
}

/// For the log.
pub fn describe(positions: &[PositionStatus]) -> String {
    listed(positions.iter().map(|row| format!("{} in {} in {} for {}", row.qty, row.market, row.account, row.strategy)))
}
