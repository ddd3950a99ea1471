//! Takes on the markets under the config's wildcards: when a client first uses one, or the venue reports on one.

use ordergate_base::time::Time;
use ordergate_protocol::{Decimal, Error, ErrorCode, Name, Place};
use ordergate_venue::MarketId;

use super::Account;
use crate::orders::{Class, Clearance};
use crate::shared::Shared;
use crate::viewers::Topic;

/// For an entry that waits for what its checks need. It is checked in full before it leaves, so until then a market order
/// may count for nothing. Without any value it would have the neighbours' entries refused.
pub(super) const UNCHECKED: Clearance = Clearance {
    class: Class::Entry,
    guards: false,
    is_blocked: true,
    valued_at: Some(Decimal::ZERO),
    collar: None,
    is_unflagged: false,
};

impl Account {
    pub(super) fn is_wildcard(&self, market: MarketId) -> bool {
        self.venue.profile().markets[market].is_wildcard()
    }

    /// Whether a wildcard covers the market, and it has not been taken on.
    pub fn is_yet_to_use(&self, name: &Name) -> bool {
        self.markets.find(name).is_none() && self.markets.wildcard_over(name).is_some()
    }

    /// The market that `user` names, which is taken on if this is its first use.
    pub fn use_market(&mut self, shared: &mut Shared, user: &Name, name: &Name) -> Result<MarketId, Error> {
        if self.is_yet_to_use(name) {
            shared.grants.check(user, self.name(), Some(name))?;
            self.markets.check_room(user)?;
            self.ask(shared, |venue, cx| venue.take_on(name, cx));
            self.drain_signals(shared, None);
            self.markets.find(name).into_iter().for_each(|market| self.markets.on_named(market, user));
        }
        let market = self.market(name)?;
        // It may have been listed since.
        self.check_not_mistyped(market).inspect_err(|_| self.alarm.set(self.recovery.rules.blame(market)))?;
        Ok(market)
    }

    pub(super) fn check_not_mistyped(&self, market: MarketId) -> Result<(), Error> {
        if !self.markets.is_dormant(market) || self.markets.is_removed(market) {
            return Ok(());
        }
        let message = format!("{} in {}: the venue does not list it", self.market_name(market), self.name());
        Err(Error::new(ErrorCode::UnknownMarket, message))
    }

    pub(super) fn on_markets_taken_on(&mut self, shared: &mut Shared) {
        let now = shared.now;
        let new = self.markets.ids().end..self.venue.profile().markets.len();
        if new.is_empty() {
            return;
        }
        for spec in &self.venue.profile().markets[new.clone()] {
            let wildcard =
                self.markets.wildcard_over(&spec.name).expect("a venue takes on only what a wildcard covers");
            self.recovery.listings.add_under(wildcard);
            self.settings.venue.markets.push(spec.name.clone());
        }
        self.markets.take_on(now, self.venue.profile());
        self.apply_profile(shared);
        for market in new {
            self.pin_book(now, market);
            self.recovery.check_position(self.venue.profile(), market, now);
        }
        self.touch(Topic::Markets);
    }

    /// What the checks of an entry need, and has yet to come since its market was taken on a moment ago.
    pub(super) fn lacking_in_new_market(&self, now: Time, market: MarketId, place: &Place) -> Option<&'static str> {
        if !self.markets.is_new(now, market) || place.only_closes() || place.protective {
            None
        } else if self.pins_books && self.feeds.touch(market).is_none() {
            Some("its book")
        } else if self.limits_positions && !self.positions.is_read(market) {
            Some("its position")
        } else {
            place.quote_qty.is_some_and(|value| self.venue.base_qty(market, value).is_none()).then_some("its price")
        }
    }
}
