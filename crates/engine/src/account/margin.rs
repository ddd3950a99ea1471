//! No position is opened until the account is known to be in the config's margin mode, and as a bot has asked.

use ordergate_base::time::Time;
use ordergate_protocol::{Error, ErrorCode};
use ordergate_venue::{MarginState, MarketId};

use super::Account;
use crate::orders::Class;
use crate::risk::Proposal;

/// A close or a stop counts as an entry until the fill before it has been heard, but it can open nothing.
pub(super) fn may_open(proposal: &Proposal<'_>, class: Class) -> bool {
    class == Class::Entry && !proposal.is_spot && !proposal.protective && !proposal.place.only_closes()
}

impl Account {
    pub(super) fn on_margin_state(&mut self, now: Time, mut state: MarginState) {
        match (&mut state, self.settings.venue.margin) {
            (MarginState::Failed(error), _) => self.redact_error(error),
            (MarginState::AsWanted, Some(wanted)) => {
                tracing::info!(account = %self.name(), "the account is in {} margin", wanted.mode.word());
            }
            _ => {}
        }
        self.margin = state;
        self.markets.on_terms_changed(now);
        self.wake();
    }

    pub(super) fn awaits_margin_mode(&self, market: MarketId) -> bool {
        self.margin == MarginState::Pending && self.venue.profile().markets[market].has_position
    }

    pub(super) fn check_margin_mode(&self, proposal: &Proposal<'_>, class: Class) -> Result<(), Error> {
        let Proposal { strategy, place, .. } = proposal;
        if place.native.as_ref().is_some_and(|native| native.must_not_open) && may_open(proposal, class) {
            let message = format!(
                "{strategy} may only close what it holds in {}, until it has its leverage and margin mode",
                place.market
            );
            return Err(Error::new(ErrorCode::NoPosition, message));
        }
        match &self.margin {
            MarginState::Failed(error) if may_open(proposal, class) => Err((**error).clone()),
            _ => Ok(()),
        }
    }
}
