//! Whether enough is known to trade in a market: its orders and rules, what the risk limits read, and the margin mode.

use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Error, ErrorCode, Name};
use ordergate_venue::{MarginSettings, MarginState, MarketId, MarketSpec, Profile};

use super::alarm::Alarm;
use super::orders::Class;
use super::positions::Positions;
use super::recovery::Recovery;
use super::risk::Proposal;
use super::scheduler::{self, OrderLane, Wait};
use super::settings::RiskLimits;
use super::sweeps::Sweeps;

/// How long after a crash an exit waits to hear whether the last run has sent one that it did not record.
const CRASH_WAIT: Duration = secs(3);
/// A smaller cap has no slot to spare for exits.
const ROOMY_CAP: u32 = 10;

pub(super) struct Readiness {
    /// Some `max_position` applies, so entries wait until the venue's positions have been read.
    needs_positions: bool,
    /// Some limit reads the books, so they are kept up.
    needs_books: bool,
    /// No position is opened until the account is known to be in the config's margin mode.
    margin: MarginState,
    exits_wait_until: Time,
}

/// Tells the scheduler which places and amends have to wait.
pub(super) struct Gate<'a> {
    now: Time,
    readiness: &'a Readiness,
    profile: &'a Profile,
    recovery: &'a Recovery,
    sweeps: &'a Sweeps,
    positions: &'a Positions,
}

/// A close or a stop counts as an entry until the fill before it has been heard, but it can open nothing.
pub(super) fn may_open(proposal: &Proposal<'_>, class: Class) -> bool {
    class == Class::Entry && !proposal.is_spot && !proposal.protective && !proposal.place.only_closes()
}

impl Readiness {
    pub fn new(now: Time, margin: Option<MarginSettings>, is_after_crash: bool) -> Readiness {
        Readiness {
            needs_positions: false,
            needs_books: false,
            margin: MarginState::before_reading(margin),
            exits_wait_until: if is_after_crash { now + CRASH_WAIT } else { now },
        }
    }

    /// `limits` are all that apply in the account.
    pub fn set_limits(&mut self, limits: &[&RiskLimits], alarm: &mut Alarm) {
        alarm.ring();
        self.needs_books = limits.iter().any(|limits| limits.reads_book());
        self.needs_positions = limits.iter().any(|limits| limits.limits_positions());
    }

    pub fn set_margin(&mut self, state: MarginState) {
        self.margin = state;
    }

    pub fn tend(&self, now: Time, alarm: &mut Alarm) {
        alarm.has_come(now, self.exits_wait_until);
    }

    pub fn needs_books(&self) -> bool {
        self.needs_books
    }

    pub fn awaits_position(&self, positions: &Positions, market: MarketId) -> bool {
        self.needs_positions && !positions.is_read(market)
    }

    pub fn awaits_margin_mode(&self, market: &MarketSpec) -> bool {
        self.margin == MarginState::Pending && market.has_position
    }

    /// Refuses what may open a position under a margin mode or a leverage that was not asked for.
    pub fn check_margin_mode(&self, proposal: &Proposal<'_>, class: Class) -> Result<(), Error> {
        if !may_open(proposal, class) {
            return Ok(());
        }
        let Proposal { strategy, place, .. } = proposal;
        if place.native.as_ref().is_some_and(|native| native.must_not_open) {
            let market = &place.market;
            let message = format!(
                "{strategy} may only close what it holds in {market}, until it has its leverage and margin mode"
            );
            return Err(Error::new(ErrorCode::NoPosition, message));
        }
        match &self.margin {
            MarginState::Failed(error) => Err((**error).clone()),
            _ => Ok(()),
        }
    }

    pub fn gate<'a>(
        &'a self,
        now: Time,
        profile: &'a Profile,
        recovery: &'a Recovery,
        sweeps: &'a Sweeps,
        positions: &'a Positions,
    ) -> Gate<'a> {
        Gate { now, readiness: self, profile, recovery, sweeps, positions }
    }
}

impl Gate<'_> {
    fn may_enter(&self, market: MarketId) -> bool {
        self.recovery.is_synced(market)
            && self.recovery.availability(market).is_some()
            && !self.recovery.may_lack_own_fills()
            && !self.readiness.awaits_position(self.positions, market)
    }

    /// An exit counts every open order as filled, so it need not wait to hear what became of them. It waits only just
    /// after a crash, when the last run may have sent the same exit without a record.
    fn may_exit(&self, market: MarketId) -> bool {
        self.now >= self.readiness.exits_wait_until || !self.recovery.is_starting(market)
    }
}

impl scheduler::Gate for Gate<'_> {
    fn wait(&self, OrderLane { market, class, .. }: OrderLane) -> Option<Wait> {
        let knows_enough = if class == Class::Entry { self.may_enter(market) } else { self.may_exit(market) };
        if !knows_enough || !self.recovery.are_tasks_done() {
            Some(Wait::Connecting)
        } else if self.sweeps.is_running(market) {
            Some(Wait::Sweep)
        } else {
            None
        }
    }

    fn is_last_slot_kept(&self, strategy: &Name, market: MarketId) -> bool {
        let [caps_of_plain_orders, _] = &self.profile.markets[market].caps;
        let is_roomy = caps_of_plain_orders.iter().all(|cap| self.profile.caps[*cap].limit >= ROOMY_CAP);
        is_roomy && self.positions.strategies_in(market).any(|holder| holder != strategy)
    }
}
