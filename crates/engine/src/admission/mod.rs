//! Whether a place or an amend may go. It asks in turn: what kind of order is it, do the halts, the strategy's rights and
//! the market allow that kind, do the venue's rules, do the neighbours' stops, and do the risk limits?

mod amendable;
mod draft;
mod known;
mod quota;
#[cfg(test)]
mod tests;

use std::time::Duration;

use ordergate_base::time::{Time, ms, secs};
use ordergate_protocol::{Amend, Decimal, Error, ErrorCode, Name, OrderState, Side};
use ordergate_venue::{AmendStyle, MarketId, Placement};

use self::amendable::check_amendable;
pub(super) use self::draft::{Draft, PATIENCE, admit, admitted_as, crossed_by, lacking_in_new_market, propose};
use self::draft::{classify, sized};
use self::known::repeated_order;
pub(super) use self::known::{Asker, find, find_live, order_event};
use self::quota::check_buy_quota;
use super::orders::{Class, Clearance, NewOrder, Order, OrderKey, QueuedAmend, Stage, Terms};
use super::readiness::may_open;
use super::risk::{self, Exit, Proposal, Rates};
use super::stops::{Passage, Stops};
use super::unrecorded::Unrecorded;
use super::view::View;

const DEFAULT_TTL: Duration = ms(1000);
/// A stop that is placed late is better than none.
const DEFAULT_STOP_TTL: Duration = secs(30);
/// Places and amends in an account's queues: one strategy's, and everybody's.
const MAX_QUEUED: u32 = 10_000;
const MAX_QUEUED_IN_ALL: usize = 100_000;
/// A strategy with fewer queued is spared the second limit, and this many urgent exits may exceed the first.
const FEW: u32 = 100;

/// For an entry that waits for what its checks need. It is checked in full before it leaves, so until then a market order
/// may count for nothing. Without any value it would have the neighbours' entries refused.
const UNCHECKED: Clearance = Clearance {
    class: Class::Entry,
    guards: false,
    is_blocked: true,
    valued_at: Some(Decimal::ZERO),
    collar: None,
    is_unflagged: false,
};

/// The checks change nothing but what `stops` and `rates` count of the orders that pass.
pub(super) struct Admission<'a> {
    pub view: View<'a>,
    pub stops: &'a mut Stops,
    pub rates: &'a mut Rates,
    pub unrecorded: &'a Unrecorded,
}

/// What a place comes to.
#[expect(clippy::large_enum_variant, reason = "nearly every place is new, and a box would cost each an allocation")]
pub(super) enum Placed {
    New(NewOrder),
    /// It repeats an order, which is in this state.
    Repeat(OrderState),
    /// It was only to be checked.
    Tried,
}

/// An amend that has passed.
pub(super) struct Amended {
    pub key: OrderKey,
    pub amend: QueuedAmend,
    pub clearance: Clearance,
    /// The size that was asked for, if it has been cut to the strategy's position.
    pub cut_from: Option<Decimal>,
}

/// Lowering an order's size always passes.
pub(super) fn only_lowers(old: Terms, new: Terms) -> bool {
    (new.price, new.trigger) == (old.price, old.trigger) && new.qty <= old.qty
}

/// The terms that the venue holds, unless the order has yet to be placed.
fn confirmed_terms(order: &Order) -> Option<Terms> {
    order.is_working().then(|| order.terms(Stage::Confirmed))
}

impl Admission<'_> {
    pub fn place(&mut self, asker: Asker<'_>, market: MarketId, place: Placement) -> Result<Placed, Error> {
        let view = &self.view;
        let strategy = asker.strategy;
        if let Some(earlier) = place.native.as_ref().and_then(|native| native.tried_instead_of.as_ref()) {
            // It would go by REST, which is not among the ways that an exit has in a ban.
            view.markets.admit(view.now, market, Class::UrgentExit, view.holds(), || false)?;
            let earlier = find_live(view, asker, earlier)?.ok();
            self.check_new(strategy, market, &place, earlier)?;
            return Ok(Placed::Tried);
        }
        let (known, lookup_error) = match find(view, asker.history, strategy, &place.client_order_id) {
            Ok(known) => (known, None),
            Err(error) => (None, Some(error)),
        };
        if let Some(state) = repeated_order(view, known.as_ref(), &place)? {
            return Ok(Placed::Repeat(state));
        }
        let (terms, clearance) = self.check_new(strategy, market, &place, None)?;
        // The repeat of a close that has filled is no exit, so an exit needs no proof that its id is new.
        if let Some(error) = lookup_error
            && clearance.class != Class::UrgentExit
        {
            return Err(error);
        }
        let default_ttl = if clearance.guards { DEFAULT_STOP_TTL } else { DEFAULT_TTL };
        let deadline = asker.written + place.ttl_ms.map_or(default_ttl, ms);
        let strategy = strategy.clone();
        Ok(Placed::New(NewOrder { strategy, place, parent: None, market, terms, deadline, clearance }))
    }

    /// The order `instead_of` is taken to have ended.
    pub fn check_new(
        &mut self,
        strategy: &Name,
        market: MarketId,
        place: &Placement,
        instead_of: Option<OrderKey>,
    ) -> Result<(Terms, Clearance), Error> {
        let view = &self.view;
        let is_too_early_to_check = lacking_in_new_market(view, market, place).is_some();
        let terms = match sized(view, market, place, Terms::of(place)) {
            Err(_) if is_too_early_to_check => Terms::of(place),
            terms => terms?,
        };
        let draft = Draft { strategy, market, place, terms, own: instead_of, leaving: false };
        let (mut proposal, exit) = classify(view, draft)?;
        check_queue(view, strategy, exit.class(place))?;
        self.unrecorded.check_not_repeated(view.orders, &proposal, exit)?;
        view.venue.check(market, place, &mut proposal.terms.price, proposal.terms.qty, view.now)?;
        if is_too_early_to_check && exit == Exit::No {
            return Ok((proposal.terms, UNCHECKED));
        }
        if place.side == Side::Buy {
            check_buy_quota(view, market, proposal.terms, None)?;
        }
        let passage = self.stops.admit(view.for_stops(), &proposal, instead_of, exit == Exit::No)?;
        Ok((proposal.terms, self.clear(&proposal, exit, passage)?))
    }

    /// An order that the gateway places for a strategy by itself, to guard or close its position. Without a clearance it has
    /// to pass the checks of any new order. The error is for the log.
    pub fn own_order(
        &mut self,
        strategy: Name,
        market: MarketId,
        place: Placement,
        clearance: Option<Clearance>,
        deadline: Time,
    ) -> Result<NewOrder, String> {
        let id = &place.client_order_id;
        let (terms, clearance) = match clearance {
            Some(clearance) => (Terms::of(&place), clearance),
            None => {
                let checked = self.check_new(&strategy, market, &place, None);
                checked.map_err(|error| format!("cannot place `{id}` for {strategy}: {error}"))?
            }
        };
        if clearance.class == Class::Entry && !place.only_closes() {
            let name = &place.market;
            return Err(format!("`{id}` is not placed, since other orders of {strategy} may close that in {name}"));
        }
        Ok(NewOrder { strategy, place, parent: None, market, terms, deadline, clearance })
    }

    pub fn amend(&mut self, asker: Asker<'_>, amend: &Amend) -> Result<Amended, Error> {
        let id = &amend.client_order_id;
        let closed = |what: &str| Error::new(ErrorCode::OrderClosed, format!("`{id}` is {what}"));
        let key = find_live(&self.view, asker, id)?.map_err(|_| closed("final"))?;
        let order = &self.view.orders[key];
        if order.is_cancelling() {
            return Err(closed("being cancelled"));
        }
        check_amendable(&self.view, order, amend)?;
        let deadline = asker.written + amend.ttl_ms.map_or(DEFAULT_TTL, ms);
        let mut queued = QueuedAmend {
            price: amend.price,
            qty: amend.qty,
            trigger: amend.trigger_price,
            ..QueuedAmend::until(deadline)
        };
        let old = order.terms(Stage::Queued);
        let asked = old.amended(&queued);
        let (terms, clearance) = self.check_held(key, asked, Some(old), false)?;
        // The venue's rules may have corrected the price.
        queued.price = amend.price.and(terms.price);
        let is_cut = terms.qty < asked.qty;
        if is_cut {
            queued.qty = Some(terms.qty);
        }
        Ok(Amended { key, amend: queued, clearance, cut_from: is_cut.then_some(asked.qty) })
    }

    /// Checks a queued place or amend against the rules, limits and rights as they are now.
    pub fn check_again(&mut self, key: OrderKey) -> Result<(Terms, Clearance), Error> {
        let order = &self.view.orders[key];
        self.check_held(key, order.terms(Stage::Queued), confirmed_terms(order), true)
    }

    /// Likewise as it leaves. `None` if it has passed in this very turn, and nothing has changed since.
    pub fn check_leaving(&mut self, key: OrderKey) -> Result<Option<(Terms, Clearance)>, Error> {
        let view = &self.view;
        let order = &view.orders[key];
        let strategy = order.strategy();
        // Whether an order is an exit depends on those that have left before it, even in the same turn.
        let is_new_entry = order.is_queued() && order.is_fresh() && !order.is_exit() && !order.place().only_closes();
        if is_new_entry
            && self.rates.free_at(view.limits(strategy), strategy, 0) <= view.now
            && order.taken() > view.markets.terms_changed(order.market())
        {
            return Ok(None);
        }
        let changes_terms = confirmed_terms(order) != Some(order.terms(Stage::Queued));
        if !changes_terms && !order.place().has_amend_fields() && view.profile().amend == AmendStyle::InPlace {
            return Err(Error::new(ErrorCode::InvalidOrder, "the amend changes nothing"));
        }
        self.check_again(key).map(Some)
    }

    /// Checks an exit that its position no longer covers, as the entry that it has become.
    pub fn check_as_entry(&mut self, key: OrderKey) -> Result<Clearance, Error> {
        let view = &self.view;
        let proposal = Proposal { protective: false, ..propose(view, Draft::of_held(view.orders, key)) };
        view.grants.check(proposal.strategy, view.name(), Some(&proposal.place.market))?;
        if !proposal.place.only_closes() {
            self.stops.admit(view.for_stops(), &proposal, Some(key), true)?;
        }
        self.check_limits(&proposal, Exit::No)
    }

    /// Checks new terms of an order that is held: an amend's, which replace `old`, or a queued place's as it leaves.
    fn check_held(
        &mut self,
        key: OrderKey,
        terms: Terms,
        old: Option<Terms>,
        leaving: bool,
    ) -> Result<(Terms, Clearance), Error> {
        let view = &self.view;
        let order = &view.orders[key];
        let market = order.market();
        let place = order.place();
        if order.is_queued() && order.clearance() == UNCHECKED && lacking_in_new_market(view, market, place).is_some() {
            return Ok((terms, UNCHECKED));
        }
        let terms = sized(view, market, place, terms)?;
        let is_smaller = match old {
            Some(old) => only_lowers(old, terms),
            // The only order with a parent that is ever queued is one that the gateway places in the stead of that.
            None => order.parent().is_some(),
        };
        if is_smaller {
            return check_smaller(view, order, terms, old, leaving);
        }
        let draft = Draft { strategy: order.strategy(), market, place, terms, own: Some(key), leaving };
        let (mut proposal, exit) = classify(view, draft)?;
        let size = checked_size(view, order, proposal.terms.qty, leaving)?;
        view.venue.check(market, place, &mut proposal.terms.price, size, view.now)?;
        if !leaving && place.side == Side::Buy {
            check_buy_quota(view, market, proposal.terms, Some(key))?;
        }
        self.unrecorded.check_not_repeated(view.orders, &proposal, exit)?;
        let mut passage = self.stops.admit(view.for_stops(), &proposal, Some(key), exit == Exit::No)?;
        // A stop that the venue holds does not wait for the cancels of others.
        passage.is_blocked &= order.is_queued() || exit == Exit::No;
        Ok((proposal.terms, self.clear(&proposal, exit, passage)?))
    }

    /// The last steps: the risk limits, and all that the terms have to wait for.
    fn clear(&mut self, proposal: &Proposal<'_>, exit: Exit, passage: Passage) -> Result<Clearance, Error> {
        let clearance = self.check_limits(proposal, exit)?;
        let view = &self.view;
        let is_crossed = !proposal.is_overdue && !crossed_by(view, proposal, clearance.class).is_empty();
        let awaits_mode =
            view.readiness.awaits_margin_mode(view.spec(proposal.market)) && may_open(proposal, clearance.class);
        let is_blocked = clearance.is_blocked || passage.is_blocked || is_crossed || awaits_mode;
        Ok(Clearance { is_blocked, is_unflagged: passage.is_unflagged, ..clearance })
    }

    fn check_limits(&mut self, proposal: &Proposal<'_>, exit: Exit) -> Result<Clearance, Error> {
        let view = &self.view;
        let limits = view.limits(proposal.strategy);
        risk::clear(view.now, view.stakes, self.rates, limits, proposal, exit).map_err(|refusal| {
            // A bot is told what may pass in a moment, since it may answer any other refusal of its stop by selling at market.
            let is_bots = proposal.place.native.is_some();
            if is_bots && refusal.may_pass { refusal.error.retry_after(secs(1)) } else { refusal.error }
        })
    }
}

/// Terms that only lower an order's size are free of the halts, the rights and the risk limits.
fn check_smaller(
    view: &View<'_>,
    order: &Order,
    mut terms: Terms,
    old: Option<Terms>,
    leaving: bool,
) -> Result<(Terms, Clearance), Error> {
    let market = order.market();
    let place = order.place();
    admit(view, market, admitted_as(view, market, place, order.clearance().class))?;
    let size = checked_size(view, order, terms.qty, leaving)?;
    // A rule that the order has come to break while it rests, such as a price band, does not keep it from shrinking.
    let breaks_a_rule = |mut old: Terms| view.venue.check(market, place, &mut old.price, old.qty, view.now).is_err();
    if !old.is_some_and(breaks_a_rule) {
        view.venue.check(market, place, &mut terms.price, size, view.now)?;
    }
    let is_blocked = order.is_queued() && order.clearance().is_blocked;
    Ok((terms, Clearance { is_blocked, ..order.clearance() }))
}

/// The size that the venue's rules apply to, if the order's fills allow a total of `qty`.
fn checked_size(view: &View<'_>, order: &Order, qty: Decimal, leaving: bool) -> Result<Decimal, Error> {
    let filled = order.filled();
    if !filled.is_zero() && !view.profile().amend_after_fill {
        let message = format!("{} cannot amend an order that is partly filled", view.settings.venue.adapter.name);
        return Err(Error::new(ErrorCode::Unsupported, message));
    }
    if qty <= filled {
        return Err(Error::new(ErrorCode::InvalidOrder, format!("qty {qty} is not above the {filled} already filled")));
    }
    Ok(if leaving { view.profile().amend.size_to_send(qty, filled) } else { qty })
}

fn check_queue(view: &View<'_>, strategy: &Name, class: Class) -> Result<(), Error> {
    let own = view.orders.of_strategy(strategy).queued;
    if class == Class::UrgentExit && own < MAX_QUEUED + FEW {
        return Ok(());
    }
    if own >= MAX_QUEUED {
        return Err(Error::new(ErrorCode::QueueFull, format!("{strategy} has {MAX_QUEUED} orders queued already")));
    }
    if own >= FEW && view.orders.queued() >= MAX_QUEUED_IN_ALL {
        let message = format!("{} has {MAX_QUEUED_IN_ALL} orders queued already", view.name());
        return Err(Error::new(ErrorCode::QueueFull, message));
    }
    Ok(())
}

/// What an order counts as that the venue holds already, since the journal does not say which are exits. `None` if that
/// is no news.
pub(super) fn classify_restored(view: &View<'_>, key: OrderKey) -> Option<Clearance> {
    let order = &view.orders[key];
    if !order.is_working() {
        return None;
    }
    let proposal = propose(view, Draft::of_held(view.orders, key));
    let clearance = if (proposal.protective && !order.is_cancelling()) || order.is_protective() {
        Clearance::GUARD
    } else {
        Clearance { class: risk::classify(view.stakes, &proposal).class(order.place()), ..order.clearance() }
    };
    (clearance != order.clearance()).then_some(clearance)
}

/// Market orders that were taken without a book get their value once there is one.
pub(super) fn late_valuations(view: &View<'_>) -> Vec<(OrderKey, Clearance)> {
    if view.markets.ids().all(|market| view.feeds.touch(market).is_none()) {
        return Vec::new();
    }
    let value = |key| {
        let order: &Order = &view.orders[key];
        let (_, ask) = view.feeds.touch(order.market())?;
        Some((key, Clearance { valued_at: Some(ask), ..order.clearance() }))
    };
    view.orders.select(None, |order| !order.is_final() && order.is_unvalued()).into_iter().filter_map(value).collect()
}
