//! The account's state as strategies see it, and what it admits.

use super::Account;
use crate::base::time::{Time, millis};
use crate::engine::shared::Shared;
use crate::protocol::{AccountEvent, AccountState, Error, ErrorCode, Event};
use crate::venue::{HoldKind, MarketId, Verb};

impl Account {
    pub(super) fn ban_error(&self, now: Time, until: Time) -> Error {
        let left = until.since(now);
        Error::new(
            ErrorCode::Banned,
            format!("{} is soft-banned for another {} s", self.name(), millis(left).div_ceil(1000)),
        )
        .retry_after(left)
    }

    /// Whether a place or an amend may join the queue.
    pub(super) fn admit(&self, sh: &Shared, market: MarketId) -> Result<(), Error> {
        sh.intake()?;
        if self.markets[market].unlisted {
            return Err(Error::new(
                ErrorCode::UnknownMarket,
                format!("the config no longer lists {}", self.settings.venue.markets[market]),
            ));
        }
        if let Some(until) = self.held_until(sh, HoldKind::Ban) {
            return Err(self.ban_error(sh.now, until));
        }
        if let Some(left) = self.held_until(sh, HoldKind::CreateBan).map(|until| until.since(sh.now)) {
            let message =
                format!("{} may not create orders for another {} s", self.name(), millis(left).div_ceil(1000));
            return Err(Error::new(ErrorCode::CreateBanned, message).retry_after(left));
        }
        if self.markets[market].outage {
            let cause = self.last_error.as_deref().unwrap_or("no connection");
            return Err(Error::new(ErrorCode::VenueDown, format!("{} cannot reach the venue: {cause}", self.name())));
        }
        Ok(())
    }

    /// The end of the throttle that shuts some market's every way of placing.
    fn throttled_until(&self, sh: &Shared) -> Option<Time> {
        self.held_until(sh, HoldKind::Throttle)?;
        let open_at = |market| {
            self.usable_routes(sh, market, Verb::Place)
                .map(|(_, route)| self.route_hold(sh, route).map(|(until, _)| until))
                .min()
        };
        (0..self.markets.len()).filter_map(|market| open_at(market).flatten()).max()
    }

    pub(super) fn tend_state(&mut self, sh: &mut Shared) {
        let connected =
            |id: MarketId| self.markets[id].synced && self.usable_routes(sh, id, Verb::Place).next().is_some();
        let state = if let Some(until) = self.held_until(sh, HoldKind::Ban) {
            (AccountState::Banned, Some(until))
        } else if sh.halt(self.name(), None).is_err() {
            (AccountState::Halted, None)
        } else if let Some(until) = self.held_until(sh, HoldKind::CreateBan) {
            (AccountState::CreateBanned, Some(until))
        } else if self.markets.iter().any(|market| market.outage) {
            (AccountState::Down, None)
        } else if !self.has_rules() || self.awaits_books(sh.now) || !(0..self.markets.len()).all(connected) {
            (AccountState::Connecting, None)
        } else if let Some(until) = self.throttled_until(sh) {
            (AccountState::Throttled, Some(until))
        } else {
            (AccountState::Ready, None)
        };
        let ends = sh.held.iter().filter_map(|index| sh.budgets[*index].held(sh.now)).map(|(until, _)| until);
        self.wake(ends.min().unwrap_or(Time::NEVER));
        if state != self.state {
            self.state = state;
            tracing::info!(account = %self.settings.name, "the account is {:?}", state.0);
            self.turn_away(sh);
            self.announce_state(sh, false);
        }
    }

    pub fn state(&self) -> AccountState {
        self.state.0
    }

    pub fn state_event(&self, swept: bool) -> Event {
        Event::Account(AccountEvent {
            account: self.name().clone(),
            state: self.state.0,
            until_ms: self.state.1.map(Time::millis),
            swept,
        })
    }

    pub(super) fn announce_state(&self, sh: &mut Shared, swept: bool) {
        sh.broadcast(self.name(), &self.state_event(swept));
    }
}
