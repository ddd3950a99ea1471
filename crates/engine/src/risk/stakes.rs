//! Positions and open orders together: what each strategy holds on a leg, and what it may come to hold.

use ordergate_protocol::{Decimal, Name, Side};
use ordergate_venue::{Leg, MarketId};

use super::exposure::{Exposure, Kind, Open, OpenBySide};
use crate::orders::UNOWNED;
use crate::positions::{Positions, along};

/// A view of an account's positions and open orders.
#[derive(Clone, Copy)]
pub struct Stakes<'a> {
    pub positions: &'a Positions,
    pub(super) exposure: &'a Exposure,
}

/// One owner's position and open orders on one leg.
#[derive(Clone, Copy)]
pub struct Stake<'a> {
    pub position: Decimal,
    open: Option<&'a OpenBySide>,
}

impl Stake<'_> {
    pub fn open(&self, side: Side) -> Open {
        self.open.map(|open| *open.side(side)).unwrap_or_default()
    }

    /// How much of its position an order on `side` closes. Negative if it adds to it.
    pub fn closable(&self, side: Side) -> Decimal {
        along(side, -self.position)
    }

    /// The largest position that its orders on `side` can leave it with. Negative if they cannot use up the opposite one.
    pub fn reach(&self, side: Side) -> Decimal {
        let opening = self.open.map_or(Decimal::ZERO, |open| open.side(side).opening);
        along(side, self.position).saturating_add(opening)
    }

    /// Whether it has the position that orders on `side` open, or has orders out for one.
    pub fn may_hold(&self, side: Side) -> bool {
        self.reach(side) > Decimal::ZERO || self.may_be_swept_past(side, Decimal::ZERO, Decimal::ZERO)
    }

    /// Whether one large trade could flip its position. The trade first fills its resting reduce-only orders on `side`,
    /// which use up the position, and then the plain ones, which nothing stops at flat. `more_closing` and `more_plain`
    /// are the sizes of orders of either sort that are about to be added.
    pub fn may_be_swept_past(&self, side: Side, more_closing: Decimal, more_plain: Decimal) -> bool {
        let resting = *self.open(side).of_kind(Kind::Resting);
        let closing = resting.closing + more_closing;
        let plain = resting.staying - resting.closing + more_plain;
        let left_to_close = (self.closable(side) - closing).max(Decimal::ZERO);
        plain > left_to_close
    }

    /// Whether it has orders out that would open a position which an order on `side` closes.
    pub fn is_entering(&self, side: Side) -> bool {
        !self.open(side.opposite()).all.is_zero()
    }
}

impl<'a> Stakes<'a> {
    pub fn of(self, owner: &Name, leg: Leg) -> Stake<'a> {
        Stake { position: self.positions.holding(owner, leg).qty, open: self.exposure.open(owner, leg) }
    }

    /// The stakes of all who have a position on the leg or have had orders there, [`UNOWNED`] included.
    pub fn on(self, leg: Leg) -> impl Iterator<Item = (&'a Name, Stake<'a>)> + Clone {
        let with_orders = self.exposure.on_leg(leg).map(move |(owner, open)| {
            (owner, Stake { position: self.positions.holding(owner, leg).qty, open: Some(open) })
        });
        let without_orders = self
            .positions
            .holders(leg)
            .filter(move |(owner, _)| self.exposure.open(owner, leg).is_none())
            .map(|(owner, holding)| (owner, Stake { position: holding.qty, open: None }));
        with_orders.chain(without_orders)
    }

    /// The stakes of the other strategies on the leg.
    pub fn neighbours(self, strategy: &'a Name, leg: Leg) -> impl Iterator<Item = (&'a Name, Stake<'a>)> + Clone {
        self.on(leg).filter(move |(owner, _)| *owner != strategy && **owner != UNOWNED)
    }

    /// How much of the unowned position the strategy's order on `side` can close. Where another strategy's exits are
    /// larger than its own position, they have claimed the difference already.
    pub fn unclaimed(self, strategy: &Name, leg: Leg, side: Side) -> Decimal {
        let unowned = self.positions.closable(&UNOWNED, leg, side);
        if *strategy == UNOWNED || unowned <= Decimal::ZERO {
            return Decimal::ZERO;
        }
        let claim = |(owner, stake): (&Name, Stake<'_>)| {
            let own = if *owner == UNOWNED { Decimal::ZERO } else { stake.closable(side).max(Decimal::ZERO) };
            (stake.open(side).exits - own).max(Decimal::ZERO)
        };
        let claimed: Decimal = self.on(leg).filter(|(owner, _)| *owner != strategy).map(claim).sum();
        (unowned - claimed).max(Decimal::ZERO)
    }

    /// Somebody other than the strategy who has a position or an order in the market.
    pub fn other_in(self, strategy: &Name, market: MarketId) -> Option<&'a Name> {
        let is_at_stake = |stake: &Stake<'_>| {
            let has_orders = |side| !stake.open(side).all.is_zero();
            !stake.position.is_zero() || has_orders(Side::Buy) || has_orders(Side::Sell)
        };
        let mut all = Leg::all(market).into_iter().flat_map(|leg| self.on(leg));
        all.find(|(owner, stake)| *owner != strategy && is_at_stake(stake)).map(|(owner, _)| owner)
    }

    /// Each strategy whose order on `side` in the market may be an exit.
    pub fn may_exit(self, market: MarketId, side: Side) -> impl Iterator<Item = &'a Name> {
        Leg::all(market)
            .into_iter()
            .flat_map(move |leg| self.on(leg))
            .filter(|(owner, _)| **owner != UNOWNED)
            .filter(move |(_, stake)| stake.closable(side) > Decimal::ZERO || stake.is_entering(side))
            .map(|(owner, _)| owner)
    }
}
