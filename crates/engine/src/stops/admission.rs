//! New terms, held against the stops and closes on their leg.

use std::collections::BTreeSet;

use ordergate_base::time::secs;
use ordergate_protocol::{Decimal, Error, ErrorCode, Name, Place, Side, TriggerDirection, to_step};
use ordergate_venue::{Leg, MarketSpec};
use rustc_hash::FxHashMap;

use super::sizing::{is_held_here, room_for_closes, room_for_stops};
use super::unflagging::{can_unflag, is_opposed};
use super::{Passage, Tied, View};
use crate::orders::{Order, OrderKey, UNOWNED};
use crate::risk::{Kind, Proposal, Stakes};

/// By leg and side: the strategies that have asked to open such a position since they connected.
#[derive(Default)]
pub(super) struct Sides(FxHashMap<Leg, [BTreeSet<Name>; 2]>);

impl Sides {
    fn note(&mut self, strategy: &Name, leg: Leg, side: Side) {
        self.0.entry(leg).or_default()[side as usize].insert(strategy.clone());
    }

    pub fn is_taken_by_other_than(&self, strategy: &Name, leg: Leg, side: Side) -> bool {
        self.0.get(&leg).is_some_and(|sides| sides[side as usize].iter().any(|name| name != strategy))
    }

    pub fn forget(&mut self, strategy: &Name) {
        for names in self.0.values_mut().flatten() {
            names.remove(strategy);
        }
    }
}

/// Sets what the order's options imply, where the market has a field for it. So one stop is right on every venue.
pub fn fill_in_implied(place: &mut Place, market: &MarketSpec) {
    if (place.protective || place.close_on_trigger || place.is_trailing()) && market.takes("reduce_only") {
        place.reduce_only = true;
    }
    if place.protective && place.trigger_price.is_some() && market.takes("trigger_direction") {
        place.trigger_direction.get_or_insert(TriggerDirection::at_a_loss(place.side));
    }
}

/// A stop that guards a position, or that can only guard one which is being opened, is no quote.
pub fn is_protection(stakes: Stakes<'_>, order: &Order) -> bool {
    let place = order.place();
    let is_held = || stakes.positions.closable(order.strategy(), order.leg(), place.side) > Decimal::ZERO;
    order.is_protective() || (place.is_conditional() && (place.only_closes() || order.is_exit() || is_held()))
}

/// Whether a stop that is not protective becomes so when its strategy's quotes are pulled for good.
pub fn outlasts_quotes(stakes: Stakes<'_>, order: &Order) -> bool {
    let place = order.place();
    let own = stakes.of(order.strategy(), order.leg());
    // The entry that it was placed for may fill before its cancel arrives.
    let may_be_held = place.only_closes() && own.is_entering(place.side);
    place.is_conditional() && !order.is_cancelling() && (own.closable(place.side) > Decimal::ZERO || may_be_held)
}

/// Whether it is a bot's stop for a position that nobody owns, which the bot sees as part of its own.
pub fn guards_unowned(stakes: Stakes<'_>, order: &Order) -> bool {
    let place = order.place();
    let is_bots_stop = place.native.is_some() && place.is_conditional() && place.only_closes();
    is_bots_stop
        && !order.is_cancelling()
        && stakes.positions.closable(&UNOWNED, order.leg(), place.side) > Decimal::ZERO
}

/// The total size that a reduce-only order may have. Where the venue's flag would let it close more than its strategy's
/// share, it is cut to that.
pub fn fit_to_share(view: View<'_>, proposal: &Proposal<'_>, own: Option<OrderKey>) -> Result<Decimal, Error> {
    let Proposal { strategy, place, terms, old, .. } = *proposal;
    let leg = proposal.leg();
    let is_sized_otherwise = proposal.protective || place.is_trailing();
    let was_unflagged = own.is_some_and(|key| view.orders[key].is_unflagged());
    if !place.only_closes()
        || is_sized_otherwise
        || !is_held_here(view.stakes, strategy, leg, place.side, was_unflagged)
    {
        return Ok(terms.qty);
    }
    let stake = view.stakes.of(strategy, leg);
    let kind = Kind::of(place);
    let mut open = stake.open(place.side);
    open.remove(place, &old);
    let alike = open.of_kind(kind);
    let stand_ins: Decimal =
        own.iter().flat_map(|key| view.orders.stand_ins(*key)).map(|key| view.orders[key].left()).sum();
    let ahead = match kind {
        // A stop is moved most safely by placing the new one first.
        Kind::Conditional => Decimal::ZERO,
        // What is still queued is cut in its own turn.
        _ if proposal.leaving => alike.closing - alike.closing.min(alike.queued),
        _ => alike.closing,
    };
    let room = room_for_closes(view.stakes, strategy, leg, place.side) - (ahead - stand_ins).max(Decimal::ZERO);
    let room = to_step(room, view.stakes.positions.contracts()[leg.market].lot, false);
    if room > Decimal::ZERO {
        return Ok(terms.qty.min(old.filled + room));
    }
    let beside = if ahead > Decimal::ZERO { " beside its other reduce-only orders" } else { "" };
    let message =
        format!("{strategy} has no position in {} to reduce{beside}, and a neighbour's is not its own", place.market);
    let error = Error::new(ErrorCode::NoPosition, message);
    // Its sender may know of a fill that has yet to be reported.
    Err(if stake.is_entering(place.side) && ahead.is_zero() { error.retry_after(secs(1)) } else { error })
}

/// What may still fill of the stops that one move of the price sets off together with a new one.
#[derive(Default)]
struct Rivals {
    staying: Decimal,
    cancelling: Decimal,
}

/// A later stop that guards nothing does not take the place of `own`.
fn rivals(view: View<'_>, proposal: &Proposal<'_>, own: Option<OrderKey>) -> Rivals {
    let orders = view.orders;
    let place = proposal.place;
    let is_alike = |order: &Order| {
        let other = order.place();
        (order.leg(), other.side, other.trigger_direction) == (proposal.leg(), place.side, place.trigger_direction)
            && other.trigger_price.is_some()
            && !place.is_trailing()
            && !order.is_final()
    };
    let own_stand_ins = own.map(|key| orders.stand_ins(key)).unwrap_or_default();
    let mut rivals = Rivals::default();
    for key in orders.select(Some(proposal.strategy), is_alike) {
        let order = &orders[key];
        if Some(key) == own || own_stand_ins.contains(&key) {
            continue;
        }
        if order.is_cancelling() {
            rivals.cancelling += order.left();
        } else if orders.stand_ins(key).is_empty() && (order.is_protective() || own.is_none_or(|own| key < own)) {
            rivals.staying += order.left();
        }
    }
    rivals
}

/// A protective stop that the venue holds can be moved even while it waits to be trimmed.
fn is_only_moved(view: View<'_>, proposal: &Proposal<'_>, own: Option<OrderKey>) -> bool {
    let held = own.map(|key| &view.orders[key]).filter(|order| order.is_protective() && order.is_working());
    held.is_some_and(|order| proposal.left() <= order.left())
}

/// Whether a stop that does not say so is protective: it can only reduce its owner's position.
pub fn only_guards(view: View<'_>, proposal: &Proposal<'_>, own: Option<OrderKey>) -> bool {
    let room = room_for_stops(view.stakes, proposal.strategy, proposal.leg(), proposal.place.side);
    let fits = || proposal.left() + rivals(view, proposal, own).staying <= room;
    !room.is_zero() && (is_only_moved(view, proposal, own) || fits())
}

/// `tied` are the leg's other orders that are tied to a position.
pub(super) fn admit(
    view: View<'_>,
    tied: &Tied<'_>,
    sides: &mut Sides,
    proposal: &Proposal<'_>,
    own: Option<OrderKey>,
    is_entry: bool,
) -> Result<Passage, Error> {
    let Proposal { strategy, place, .. } = *proposal;
    let leg = proposal.leg();
    let mut is_blocked = false;
    if place.is_trailing() {
        is_blocked |= check_trailing(view, tied, proposal)?;
    }
    if proposal.protective {
        is_blocked |= check_protective(view, proposal, own)?;
    }
    if !view.venue.profile().markets[leg.market].takes("reduce_only") {
        return Ok(Passage { is_blocked, is_unflagged: false });
    }
    if is_entry && place.has_attached() {
        check_attached(view, proposal)?;
    }
    if is_entry && !place.only_closes() {
        let may_oppose = leg.is_net() && entry_may_open(view.stakes, proposal);
        if may_oppose {
            sides.note(strategy, leg, place.side);
        }
        is_blocked |= check_entry(view, tied, proposal, may_oppose)?;
    } else if leg.is_net() && makes_exits_open(view.stakes, proposal) {
        is_blocked |= check_entry(view, tied, proposal, true)?;
    }
    // A neighbour that has taken the other side before will do so again while this order rests.
    let will_be_opposed = !place.is_immediate() && sides.is_taken_by_other_than(strategy, leg, place.side);
    let may_unflag = place.reduce_only && !place.is_trailing() && !view.stakes.positions.is_unsure();
    let fits = || proposal.left() <= room_for_closes(view.stakes, strategy, leg, place.side);
    let is_unflagged = may_unflag && (is_opposed(view.stakes, strategy, leg, place.side) || will_be_opposed) && fits();
    Ok(Passage { is_blocked, is_unflagged })
}

/// Whether its strategy may end up with the position that the entry's side opens.
fn entry_may_open(stakes: Stakes<'_>, proposal: &Proposal<'_>) -> bool {
    let stake = stakes.of(proposal.strategy, proposal.leg());
    let side = proposal.place.side;
    let added = proposal.left() - proposal.old.left;
    let rests = Kind::of(proposal.place) == Kind::Resting;
    stake.reach(side) + added > Decimal::ZERO || (rests && stake.may_be_swept_past(side, Decimal::ZERO, added))
}

/// Whether it is a resting reduce-only order that may leave its strategy's plain exits with nothing to close.
fn makes_exits_open(stakes: Stakes<'_>, proposal: &Proposal<'_>) -> bool {
    let stake = stakes.of(proposal.strategy, proposal.leg());
    let place = proposal.place;
    let is_swept_past = |size| stake.may_be_swept_past(place.side, size - proposal.old.left, Decimal::ZERO);
    let is_resting_close = place.only_closes() && Kind::of(place) == Kind::Resting;
    is_resting_close && is_swept_past(proposal.left()) && !is_swept_past(Decimal::ZERO)
}

/// Returns whether it has to wait until some of the strategy's other stops have been cancelled.
///
/// The protective stops that one move of the price sets off may together close no more than the strategy holds.
fn check_protective(view: View<'_>, proposal: &Proposal<'_>, own: Option<OrderKey>) -> Result<bool, Error> {
    let Proposal { strategy, market, place, .. } = *proposal;
    let leg = proposal.leg();
    let positions = view.stakes.positions;
    let is_hedged =
        Leg::all(market).into_iter().any(|leg| !leg.is_net() && !positions.holding(strategy, leg).qty.is_zero());
    if is_hedged && leg.is_net() {
        let message = format!("{} is in hedge mode, so a protective stop needs `position_index`", place.market);
        return Err(Error::new(ErrorCode::InvalidOrder, message));
    }
    let room = room_for_stops(view.stakes, strategy, leg, place.side);
    let rivals = rivals(view, proposal, own);
    if !is_only_moved(view, proposal, own) && proposal.left() + rivals.staying > room {
        let left = proposal.left().normalize();
        let room = room.normalize();
        let others = rivals.staying.normalize();
        let taken = if others.is_zero() { String::new() } else { format!(", and other stops for {others}") };
        let message = format!(
            "a protective stop for {left} needs as much of a position to close: {strategy} has {room} in {}{taken}",
            place.market
        );
        return Err(Error::new(ErrorCode::InvalidOrder, message));
    }
    let may_overshoot = !place.only_closes() && proposal.left() + rivals.staying + rivals.cancelling > room;
    Ok(may_overshoot && !rivals.cancelling.is_zero())
}

/// A leg has one trailing stop, which closes its whole position. Returns whether another is still being cancelled.
fn check_trailing(view: View<'_>, tied: &Tied<'_>, proposal: &Proposal<'_>) -> Result<bool, Error> {
    let Proposal { strategy, market, place, .. } = *proposal;
    let leg = proposal.leg();
    let name = &place.market;
    let mut others = tied.iter().filter(|(_, order)| order.place().is_trailing()).peekable();
    let follows_another = others.peek().is_some();
    if view.orders.foreign().has_trailing_stop(market) || others.any(|(_, order)| !order.is_cancelling()) {
        let message = format!("{name} has a trailing stop already, which has to be cancelled first");
        return Err(Error::new(ErrorCode::InvalidOrder, message));
    }
    let held = view.stakes.positions.closable(strategy, leg, place.side).max(Decimal::ZERO).normalize();
    let mut others = view.stakes.on(leg).filter(|(owner, _)| *owner != strategy);
    let why = if proposal.terms.qty != held {
        format!("so `qty` must be the {held} that {strategy} has to close in {name}")
    } else if others.any(|(_, stake)| stake.may_hold(Side::Buy) || stake.may_hold(Side::Sell)) {
        format!("and {strategy} does not hold {name} alone: somebody else has a position or an entry there")
    } else {
        return Ok(follows_another);
    };
    Err(Error::new(ErrorCode::InvalidOrder, format!("a trailing stop closes the whole position, {why}")))
}

/// The venue makes attached stops only for what an order adds to the account's position.
fn check_attached(view: View<'_>, proposal: &Proposal<'_>) -> Result<(), Error> {
    let place = proposal.place;
    let closing_side = proposal.place.side.opposite();
    if !is_opposed(view.stakes, proposal.strategy, proposal.leg(), closing_side) {
        return Ok(());
    }
    let message = format!(
        "somebody else on the account takes the other side of {}, so the venue may make no attached stop; \
         place the stop as an order of its own",
        place.market
    );
    Err(Error::new(ErrorCode::Conflict, message))
}

/// An entry must not void or enlarge a neighbour's stop or close. Returns whether it has to wait for one to be replaced
/// or cancelled.
fn check_entry(view: View<'_>, tied: &Tied<'_>, proposal: &Proposal<'_>, may_oppose: bool) -> Result<bool, Error> {
    let place = proposal.place;
    let mut must_wait = false;
    let opposes_unowned =
        may_oppose && view.stakes.positions.closable(&UNOWNED, proposal.leg(), place.side) > Decimal::ZERO;
    if opposes_unowned && view.orders.foreign().has_close(proposal.market, place.side) {
        let message = format!(
            "a stop that was set outside the gateway guards a position in {}, which this would void",
            place.market
        );
        return Err(Error::new(ErrorCode::Conflict, message));
    }
    let is_neighbours = |order: &Order| order.strategy() != proposal.strategy && *order.strategy() != UNOWNED;
    for (key, order) in tied.iter().filter(|(_, order)| is_neighbours(order)) {
        let other = order.place();
        if order.is_cancelling() {
            // Until it has gone, it would close what this order opens.
            must_wait |= order.closes_all();
            continue;
        }
        let closes_alike = may_oppose && other.side == place.side;
        let (what, harm) = if other.is_trailing() {
            ("a trailing stop", "closes the account's whole position")
        } else if order.closes_all() {
            ("a stop that was set at the venue", "closes the account's whole position")
        } else if may_oppose && other.has_attached() && other.side != place.side {
            ("an entry with attached stops", "an opposite position would keep the venue from making")
        } else if !(closes_alike && order.is_flagged()) {
            continue;
        } else if other.is_immediate() || order.is_copy() || can_unflag(view.orders, *key) {
            must_wait = true;
            continue;
        } else {
            (if other.is_conditional() { "a stop" } else { "a reduce-only order" }, "an opposite position would void")
        };
        let message = format!(
            "{} has {what} in {}, which {harm}; use hedge mode, or an account for each",
            order.strategy(),
            place.market
        );
        return Err(Error::new(ErrorCode::Conflict, message));
    }
    Ok(must_wait)
}
