//! What kind of order some terms make, and whether the gateway and the market take that kind now.

use std::time::Duration;

use ordergate_base::time::ms;
use ordergate_protocol::{Error, ErrorCode, Name, Place, Side};
use ordergate_venue::{MarketId, Placement, Verb};

use crate::orders::{Class, Footprint, Order, OrderKey, Orders, Stage, Terms};
use crate::risk::{self, Exit, Proposal};
use crate::stops::{fit_to_share, only_guards};
use crate::view::View;

/// How long an urgent exit waits for what is in its way to go by itself: a cancel, a slot, or etcd's confirmation.
pub const PATIENCE: Duration = ms(250);

/// What is to be cleared for sending.
#[derive(Clone, Copy)]
pub struct Draft<'a> {
    pub strategy: &'a Name,
    pub market: MarketId,
    pub place: &'a Placement,
    pub terms: Terms,
    /// The order whose terms they are, or that is taken to have ended in favour of them.
    pub own: Option<OrderKey>,
    /// They are about to be sent, and not only to be queued.
    pub leaving: bool,
}

impl Draft<'_> {
    /// An order with its latest terms.
    pub fn of_held(orders: &Orders, key: OrderKey) -> Draft<'_> {
        let order = &orders[key];
        Draft {
            strategy: order.strategy(),
            market: order.market(),
            place: order.place(),
            terms: order.terms(Stage::Queued),
            own: Some(key),
            leaving: true,
        }
    }
}

pub fn propose<'a>(view: &View<'_>, draft: Draft<'a>) -> Proposal<'a> {
    let Draft { strategy, market, place, terms, own, leaving } = draft;
    let spec = view.spec(market);
    let mut proposal = Proposal {
        strategy,
        market,
        inverse: spec.inverse,
        is_spot: !spec.has_position,
        place,
        protective: place.protective,
        terms,
        old: own.map_or(Footprint::default(), |key| view.orders.footprint(key)),
        touch: view.feeds.touch(market),
        leaving,
        is_overdue: leaving && own.is_some_and(|key| view.now >= view.orders[key].taken() + PATIENCE),
    };
    if place.is_conditional() && !place.protective {
        // One that was queued as protection must not leave as an entry.
        let is_queued_guard = |order: &Order| leaving && order.is_queued() && order.is_protective();
        proposal.protective =
            own.is_some_and(|key| is_queued_guard(&view.orders[key])) || only_guards(view.for_stops(), &proposal, own);
    }
    proposal
}

/// Finds out whether the terms are an exit, and whether the halts, the strategy's rights and the market let them go. The
/// proposal may be for less than the draft.
pub(super) fn classify<'a>(view: &View<'_>, draft: Draft<'a>) -> Result<(Proposal<'a>, Exit), Error> {
    let Draft { strategy, market, place, terms, own, .. } = draft;
    let mut proposal = propose(view, draft);
    let qty = fit_to_share(view.for_stops(), &proposal, own)?;
    if qty != terms.qty {
        proposal = propose(view, Draft { terms: Terms { qty, ..terms }, ..draft });
    }
    let exit = risk::classify(view.stakes, &proposal);
    let class = exit.class(place);
    if class != Class::UrgentExit {
        view.authority.halts().check(view.name(), Some(strategy), Some(&place.market))?;
    }
    // A strategy may always get out of its own position.
    if !exit.is_of_own() {
        view.grants.check(strategy, view.name(), Some(&place.market))?;
    }
    admit(view, market, admitted_as(view, market, place, class))?;
    view.readiness.check_margin_mode(&proposal, class)?;
    Ok((proposal, exit))
}

/// Whether the gateway and the market take such a place or amend into the queue.
pub fn admit(view: &View<'_>, market: MarketId, class: Class) -> Result<(), Error> {
    view.authority.check_intake(class)?;
    view.markets.admit(view.now, market, class, view.holds(), || view.has_way(market, Verb::Place))
}

/// The class that an order is admitted as. A bot sees the coins that nobody owns as its own, and freqtrade sells some with
/// each exit, to make up for its fee. So a bot's sale of coins gets through a ban as an exit does.
pub fn admitted_as(view: &View<'_>, market: MarketId, place: &Placement, class: Class) -> Class {
    let sells_coins = !view.spec(market).has_position && place.side == Side::Sell && !place.borrow;
    if class == Class::Entry && sells_coins && place.native.is_some() { Class::RestingExit } else { class }
}

/// A buy that is sized in the quote currency counts for the most that it gets at the present price.
pub(super) fn sized(view: &View<'_>, market: MarketId, place: &Place, terms: Terms) -> Result<Terms, Error> {
    let Some(value) = place.quote_qty else { return Ok(terms) };
    if !view.spec(market).takes("quote_qty") {
        return Ok(terms);
    }
    let Some(qty) = view.venue.base_qty(market, value) else {
        let message = format!("`quote_qty` cannot be valued: there is no live price of {}", place.market);
        return Err(Error::new(ErrorCode::VenueDown, message));
    };
    Ok(Terms { qty, ..terms })
}

/// The orders that have to make way for an exit, since the venue would end the exit if the two met.
pub fn crossed_by(view: &View<'_>, exit: &Proposal<'_>, class: Class) -> Vec<OrderKey> {
    if view.profile().taker_gives_way { risk::crossed_by(view.stakes, view.orders, exit, class) } else { Vec::new() }
}

/// What the checks of an entry need, and has yet to come since its market was taken on a moment ago.
pub fn lacking_in_new_market(view: &View<'_>, market: MarketId, place: &Place) -> Option<&'static str> {
    if !view.markets.is_new(view.now, market) || place.only_closes() || place.protective {
        None
    } else if view.readiness.needs_books() && view.feeds.touch(market).is_none() {
        Some("its book")
    } else if view.readiness.awaits_position(view.positions, market) {
        Some("its position")
    } else if place.quote_qty.is_some_and(|value| view.venue.base_qty(market, value).is_none()) {
        Some("its price")
    } else {
        None
    }
}
