//! A strategy's places and amends, up to the queue.

use std::time::Duration;

use ordergate_base::time::{Time, ms, secs};
use ordergate_protocol::{Amend, Error, ErrorCode, MarketState, Name, OrderEvent, OrderState, Place, Reply, Side};
use ordergate_records::History;
use ordergate_records::format::read_order;
use ordergate_venue::{HoldKind, MarketId, NativeFields, Placement, Verb};

use super::Account;
use super::exits::PATIENCE;
use super::guarding::stops_view;
use super::margin::may_open;
use super::wildcards::UNCHECKED;
use crate::markets::Holds;
use crate::orders::{Class, Clearance, NewOrder, Order, OrderKey, QueuedAmend, Stage, Standing, Terms, restore};
use crate::output::Promise;
use crate::risk::{self, Exit, Limits, Proposal};
use crate::settings::AccountSettings;
use crate::shared::Shared;
use crate::stops::{Passage, fill_in_implied, fit_to_share, only_guards};

const DEFAULT_TTL: Duration = ms(1000);
/// A stop that is placed late is better than none.
const DEFAULT_STOP_TTL: Duration = secs(30);
/// Places and amends in an account's queues: one strategy's, and everybody's. The second spares those with few.
const MAX_QUEUED: u32 = 10_000;
const MAX_QUEUED_IN_ALL: usize = 100_000;
const FEW: u32 = 100;

/// Who asks for an order, and when the request was written.
#[derive(Clone, Copy)]
pub struct Asker<'a> {
    pub strategy: &'a Name,
    pub written: Time,
    pub history: &'a dyn History,
}

/// What is to be cleared for sending.
#[derive(Clone, Copy)]
pub(super) struct Draft<'a> {
    pub strategy: &'a Name,
    pub market: MarketId,
    pub place: &'a Placement,
    pub terms: Terms,
    /// The order whose terms they are, or that is taken to have ended in favour of them.
    pub own: Option<OrderKey>,
    pub leaving: bool,
}

pub(super) enum Known {
    Held(OrderKey),
    /// Only the journal has it.
    Past(Box<Order>),
}

fn unchanged(state: OrderState) -> Reply {
    Reply { state: Some(state), ..Reply::ok() }
}

/// A bot's client id is taken for the whole account, as it is at the venue.
fn check_id_freed(earlier: &Order) -> Result<(), Error> {
    let id = &earlier.place().client_order_id;
    if earlier.has_freed_its_id() {
        Ok(())
    } else if earlier.venue_id().is_some() || earlier.is_final() {
        Err(Error::new(ErrorCode::DuplicateOrder, format!("`{id}` already names an order")))
    } else {
        Err(Error::new(ErrorCode::OutcomeUnknown, format!("the venue has yet to answer for the first order `{id}`")))
    }
}

/// Lowering an order's size always passes.
pub(super) fn only_lowers(old: Terms, new: Terms) -> bool {
    (new.price, new.trigger) == (old.price, old.trigger) && new.qty <= old.qty
}

pub(super) fn limits<'a>(shared: &'a Shared, account: &'a AccountSettings, strategy: &Name) -> Limits<'a> {
    let policy = shared.grants.get(strategy).map(|grant| &grant.policy);
    Limits {
        own: policy.and_then(|policy| policy.risk.as_deref()),
        markets: policy.and_then(|policy| policy.markets.as_deref()),
        account: account.risk.as_deref(),
    }
}

impl Account {
    pub(super) fn find(&self, history: &dyn History, strategy: &Name, id: &Name) -> Result<Option<Known>, Error> {
        if let Some(key) = self.orders.find(strategy, id) {
            return Ok(Some(Known::Held(key)));
        }
        let unavailable =
            |cause| Error::new(ErrorCode::JournalUnavailable, format!("`{id}` cannot be looked up: {cause}"));
        let Some(body) = history.order([strategy, self.name(), id].map(Name::as_str)).map_err(unavailable)? else {
            return Ok(None);
        };
        let stored = read_order(self.name(), id, &body).map_err(unavailable)?;
        Ok(Some(Known::Past(Box::new(restore(stored, strategy.clone(), 0, Time::NEVER)))))
    }

    fn unknown(&self, strategy: &Name, id: &Name) -> Error {
        Error::new(ErrorCode::UnknownOrder, format!("{strategy} has no order `{id}` in {}", self.name()))
    }

    pub fn order(&self, Asker { strategy, history, .. }: Asker<'_>, id: &Name) -> Result<OrderEvent, Error> {
        match self.find(history, strategy, id)? {
            Some(Known::Held(key)) => Ok(self.orders[key].event()),
            Some(Known::Past(order)) => Ok(order.event()),
            None => Err(self.unknown(strategy, id)),
        }
    }

    #[cfg(any(test, feature = "testing"))]
    pub fn order_of_request(&self, wire: ordergate_venue::wire::WireId) -> Option<OrderEvent> {
        let (order, _) = self.orders.of_request(wire)?;
        Some(OrderEvent { strategy: Some(order.strategy().clone()), ..order.event() })
    }

    /// One strategy's orders that are not final, or all of them with their owners.
    pub fn orders_of(&self, strategy: Option<&Name>) -> impl Iterator<Item = OrderEvent> {
        self.orders.select(strategy, |order| !order.is_final()).into_iter().map(move |key| {
            let order = &self.orders[key];
            OrderEvent { strategy: strategy.is_none().then(|| order.strategy().clone()), ..order.event() }
        })
    }

    /// The key of an order that is not final, or else its state.
    pub(super) fn find_live(
        &self,
        Asker { strategy, history, .. }: Asker<'_>,
        id: &Name,
    ) -> Result<Result<OrderKey, OrderState>, Error> {
        match self.find(history, strategy, id)? {
            Some(Known::Held(key)) if !self.orders[key].is_final() => Ok(Ok(key)),
            Some(Known::Held(key)) => Ok(Err(self.orders[key].state())),
            Some(Known::Past(order)) if order.is_final() => Ok(Err(order.state())),
            _ => Err(self.unknown(strategy, id)),
        }
    }

    fn check_queue(&self, strategy: &Name) -> Result<(), Error> {
        let own = self.orders.of_strategy(strategy).queued;
        if own >= MAX_QUEUED {
            return Err(Error::new(ErrorCode::QueueFull, format!("{strategy} has {MAX_QUEUED} orders queued already")));
        }
        if own >= FEW && self.orders.queued() >= MAX_QUEUED_IN_ALL {
            let message = format!("{} has {MAX_QUEUED_IN_ALL} orders queued already", self.name());
            return Err(Error::new(ErrorCode::QueueFull, message));
        }
        Ok(())
    }

    pub(super) fn holds(&self, shared: &Shared) -> Holds {
        let held_until = |kind| self.scheduler.permits.held_until(&shared.budgets, shared.now, kind);
        Holds { ban: held_until(HoldKind::Ban), create_ban: held_until(HoldKind::CreateBan) }
    }

    pub(super) fn can_place(&self, shared: &Shared, market: MarketId) -> bool {
        self.ways(shared.now).usable(&self.scheduler.permits, &shared.budgets, market, Verb::Place).next().is_some()
    }

    /// Whether the gateway and the market take such a place or amend into the queue.
    pub(super) fn admit(&self, shared: &Shared, market: MarketId, class: Class) -> Result<(), Error> {
        shared.check_intake(class)?;
        self.markets.admit(shared.now, market, class, self.holds(shared), || self.can_place(shared, market))
    }

    /// The class that an order is admitted as. A bot sees the coins that nobody owns as its own, and freqtrade sells some
    /// with each exit, to make up for its fee. So a bot's sale of coins gets through a ban as an exit does.
    pub(super) fn admitted_as(&self, market: MarketId, place: &Placement, class: Class) -> Class {
        let sells_coins =
            !self.venue.profile().markets[market].has_position && place.side == Side::Sell && !place.borrow;
        if class == Class::Entry && sells_coins && place.native.is_some() { Class::RestingExit } else { class }
    }

    pub(super) fn propose<'a>(&self, now: Time, draft: Draft<'a>) -> Proposal<'a> {
        let Draft { strategy, market, place, terms, own, leaving } = draft;
        let spec = &self.venue.profile().markets[market];
        let mut proposal = Proposal {
            strategy,
            market,
            inverse: spec.inverse,
            is_spot: !spec.has_position,
            place,
            protective: place.protective,
            terms,
            old: own.map_or(Standing::default(), |key| self.orders.standing(key)),
            touch: self.feeds.touch(market),
            leaving,
            is_overdue: leaving && own.is_some_and(|key| now >= self.orders[key].taken() + PATIENCE),
        };
        if place.is_conditional() && !place.protective {
            // One that was queued as protection must not leave as an entry.
            let is_queued_guard = |order: &Order| leaving && order.is_queued() && order.is_protective();
            proposal.protective = own.is_some_and(|key| is_queued_guard(&self.orders[key]))
                || only_guards(self.stops_view(now), &proposal, own);
        }
        proposal
    }

    /// Finds out whether the terms are an exit, and whether the halts, the strategy's rights and the market let them go.
    /// The proposal may be for less than the draft.
    pub(super) fn classify<'a>(&self, shared: &Shared, draft: Draft<'a>) -> Result<(Proposal<'a>, Exit), Error> {
        let Draft { strategy, market, place, terms, own, .. } = draft;
        let mut proposal = self.propose(shared.now, draft);
        let qty = fit_to_share(self.stops_view(shared.now), &proposal, own)?;
        if qty != terms.qty {
            proposal = self.propose(shared.now, Draft { terms: Terms { qty, ..terms }, ..draft });
        }
        let exit = risk::classify(self.risk.stakes(&self.positions), &proposal);
        let class = exit.class(place);
        if class != Class::UrgentExit {
            shared.halts.check(self.name(), Some(strategy), Some(&place.market))?;
        }
        if !exit.is_of_own() {
            shared.grants.check(strategy, self.name(), Some(&place.market))?;
        }
        self.admit(shared, market, self.admitted_as(market, place, class))?;
        self.check_margin_mode(&proposal, class)?;
        Ok((proposal, exit))
    }

    /// The reply rests on the turn's records as the promise says.
    pub fn place(
        &mut self,
        shared: &mut Shared,
        asker: Asker<'_>,
        mut place: Placement,
    ) -> Result<(Reply, Promise), Error> {
        let strategy = asker.strategy;
        let market = self.use_market(shared, asker.strategy, &place.market)?;
        fill_in_implied(&mut place, &self.venue.profile().markets[market]);
        if let Some(earlier) = place.native.as_ref().and_then(|native| native.tried_instead_of.as_ref()) {
            // It would go by REST, which is not among the ways that an exit has in a ban.
            self.markets.admit(shared.now, market, Class::UrgentExit, self.holds(shared), || false)?;
            let earlier = self.find_live(asker, earlier)?.ok();
            self.check_new(shared, strategy, market, &place, earlier)?;
            return Ok((Reply::ok(), Promise::Change));
        }
        let (known, unchecked_id) = match self.find(asker.history, strategy, &place.client_order_id) {
            Ok(known) => (known, None),
            Err(error) => (None, Some(error)),
        };
        let known = known.as_ref().map(|known| match known {
            Known::Held(key) => &self.orders[*key],
            Known::Past(order) => order,
        });
        if place.keeps_client_id() {
            known.into_iter().chain(self.orders.find_native(&place.client_order_id)).try_for_each(check_id_freed)?;
        } else if let Some(order) = known {
            if !order.place().keeps_client_id() && order.place().same_order(&place) {
                return Ok((unchanged(order.state()), Promise::Change));
            }
            let message = format!("`{}` already names a different order", place.client_order_id);
            return Err(Error::new(ErrorCode::DuplicateOrder, message));
        }
        let (terms, clearance) = self.check_new(shared, strategy, market, &place, None)?;
        let is_urgent = clearance.class == Class::UrgentExit;
        // The repeat of a close that has filled is no exit, so an exit needs no proof that its id is new.
        if let Some(error) = unchecked_id.filter(|_| !is_urgent) {
            return Err(error);
        }
        let default_ttl = if clearance.guards { DEFAULT_STOP_TTL } else { DEFAULT_TTL };
        let deadline = asker.written + place.ttl_ms.map_or(default_ttl, ms);
        let warning = clearance.guards.then(|| self.dead_man_warning()).flatten();
        let strategy = strategy.clone();
        self.enqueue(shared, NewOrder { strategy, place, parent: None, market, terms, deadline, clearance });
        Ok((Reply { warning, ..Reply::ok() }, if is_urgent { Promise::Change } else { Promise::Order }))
    }

    pub(super) fn enqueue(&mut self, shared: &mut Shared, order: NewOrder) -> OrderKey {
        let key = shared.next_id();
        let asked = order.place.qty;
        let is_cut = order.terms.qty < asked;
        self.orders.place(key, shared.now, order);
        if is_cut {
            self.orders.note_cut(key, asked);
        }
        self.apply_changes(shared);
        key
    }

    /// The order `instead_of` is taken to have ended.
    pub(super) fn check_new(
        &mut self,
        shared: &Shared,
        strategy: &Name,
        market: MarketId,
        place: &Placement,
        instead_of: Option<OrderKey>,
    ) -> Result<(Terms, Clearance), Error> {
        let now = shared.now;
        if self.markets.status(market).state == MarketState::Unlisted {
            // A strategy that waits for a listing should not have to wait for the next reading too.
            self.alarm.set(self.recovery.rules.blame(market));
        }
        let is_early = self.lacking_in_new_market(now, market, place).is_some();
        let terms = match self.sized(market, place, Terms::of(place)) {
            Err(_) if is_early => Terms::of(place),
            terms => terms?,
        };
        let draft = Draft { strategy, market, place, terms, own: instead_of, leaving: false };
        let (mut proposal, exit) = self.classify(shared, draft)?;
        if exit.class(place) != Class::UrgentExit || self.orders.of_strategy(strategy).queued >= MAX_QUEUED + FEW {
            self.check_queue(strategy)?;
        }
        self.check_not_repeated(&proposal, exit)?;
        self.venue.check(market, place, &mut proposal.terms.price, proposal.terms.qty, now)?;
        if is_early && exit == Exit::No {
            return Ok((proposal.terms, UNCHECKED));
        }
        self.check_buy_quota(market, place.side, proposal.terms, None)?;
        let passage = self.stops.admit(stops_view!(self, now), &proposal, instead_of, exit == Exit::No)?;
        let clearance =
            self.risk.clear(now, &self.positions, limits(shared, &self.settings, strategy), &proposal, exit)?;
        Ok((proposal.terms, self.with_passage(&proposal, clearance, passage)))
    }

    fn with_passage(&self, proposal: &Proposal<'_>, clearance: Clearance, passage: Passage) -> Clearance {
        let is_crossed = !proposal.is_overdue && !self.crossed_by(proposal, clearance.class).is_empty();
        let awaits_mode = self.awaits_margin_mode(proposal.market) && may_open(proposal, clearance.class);
        let is_blocked = clearance.is_blocked || passage.is_blocked || is_crossed || awaits_mode;
        Clearance { is_blocked, is_unflagged: passage.is_unflagged, ..clearance }
    }

    /// The orders that have to make way for an exit, since the venue would end the exit if the two met.
    pub(super) fn crossed_by(&self, exit: &Proposal<'_>, class: Class) -> Vec<OrderKey> {
        if !self.venue.profile().taker_gives_way {
            return Vec::new();
        }
        risk::crossed_by(self.risk.stakes(&self.positions), &self.orders, exit, class)
    }

    /// A buy that is sized in the quote currency counts for the most that it gets at the present price.
    fn sized(&self, market: MarketId, place: &Place, terms: Terms) -> Result<Terms, Error> {
        let Some(value) = place.quote_qty.filter(|_| self.venue.profile().markets[market].takes("quote_qty")) else {
            return Ok(terms);
        };
        let qty = self.venue.base_qty(market, value).ok_or_else(|| {
            let message = format!("`quote_qty` cannot be valued: there is no live price of {}", place.market);
            Error::new(ErrorCode::VenueDown, message)
        })?;
        Ok(Terms { qty, ..terms })
    }

    pub fn amend(
        &mut self,
        shared: &mut Shared,
        asker: Asker<'_>,
        amend: &Amend,
        native_fields: &NativeFields,
    ) -> Result<Reply, Error> {
        let id = &amend.client_order_id;
        let closed = |what: &str| Error::new(ErrorCode::OrderClosed, format!("`{id}` is {what}"));
        let key = self.find_live(asker, id)?.map_err(|_| closed("final"))?;
        let order = &self.orders[key];
        if order.is_cancelling() {
            return Err(closed("being cancelled"));
        }
        self.check_amendable(order, amend)?;
        let old = order.terms(Stage::Queued);
        let deadline = asker.written + amend.ttl_ms.map_or(DEFAULT_TTL, ms);
        let queued = QueuedAmend {
            price: amend.price,
            qty: amend.qty,
            trigger: amend.trigger_price,
            ..QueuedAmend::until(deadline)
        };
        let asked = old.amended(&queued);
        let (terms, clearance) = self.clear(shared, key, asked, Some(old), false)?;
        let is_cut = terms.qty < asked.qty;
        let qty = if is_cut { Some(terms.qty) } else { amend.qty };
        self.orders.set_amend_fields(key, native_fields);
        self.orders.amend(key, QueuedAmend { price: amend.price.and(terms.price), qty, ..queued }, clearance);
        if is_cut {
            self.orders.note_cut(key, asked.qty);
        }
        self.apply_changes(shared);
        Ok(Reply::ok())
    }

    fn check_amendable(&self, order: &Order, amend: &Amend) -> Result<(), Error> {
        let place = order.place();
        let venue = self.settings.venue.adapter.name;
        let invalid = |why| Err(Error::new(ErrorCode::InvalidOrder, why));
        let unsupported = |what| {
            Err(Error::new(ErrorCode::Unsupported, format!("{venue} cannot amend {what}; cancel it and place another")))
        };
        if !place.rests() && !place.is_conditional() {
            invalid("only an order that rests can be amended")
        } else if place.is_conditional() && !self.venue.profile().amend_conditional {
            unsupported("a stop order")
        } else if place.is_trailing() {
            unsupported("a trailing stop")
        } else if amend.price.is_some() && place.price.is_none() {
            invalid("a market order has no `price` to amend")
        } else if amend.trigger_price.is_some() && !place.is_conditional() {
            invalid("`trigger_price` can be amended only on an order that has one")
        } else if amend.trigger_price.is_some() && order.has_triggered() {
            invalid("the stop has triggered, so its `trigger_price` cannot be amended")
        } else {
            self.venue
                .rules(order.market())
                .map_or(Ok(()), |rules| rules.check_tick("trigger_price", amend.trigger_price))
        }
    }

    /// Checks new terms of an order that is held: an amend's, which replace `old`, or a queued place's as it leaves.
    pub(super) fn clear(
        &mut self,
        shared: &Shared,
        key: OrderKey,
        terms: Terms,
        old: Option<Terms>,
        leaving: bool,
    ) -> Result<(Terms, Clearance), Error> {
        let now = shared.now;
        let order = &self.orders[key];
        let strategy = order.strategy();
        let market = order.market();
        let place = order.place();
        let filled = order.filled();
        if order.is_queued()
            && order.clearance() == UNCHECKED
            && self.lacking_in_new_market(now, market, place).is_some()
        {
            return Ok((terms, UNCHECKED));
        }
        let mut terms = self.sized(market, place, terms)?;
        // The only order with a parent that is ever queued is one that the gateway places in the stead of that.
        let lowers = old.map_or(order.parent().is_some(), |old| only_lowers(old, terms));
        let draft = Draft { strategy, market, place, terms, own: Some(key), leaving };
        let classified = if lowers {
            self.admit(shared, market, self.admitted_as(market, place, order.clearance().class)).map(|()| None)
        } else {
            self.classify(shared, draft).map(Some)
        }?;
        terms = classified.as_ref().map_or(terms, |(proposal, _)| proposal.terms);
        if !filled.is_zero() && !self.venue.profile().amend_after_fill {
            let message = format!("{} cannot amend an order that is partly filled", self.settings.venue.adapter.name);
            return Err(Error::new(ErrorCode::Unsupported, message));
        }
        if terms.qty <= filled {
            return Err(Error::new(
                ErrorCode::InvalidOrder,
                format!("qty {} is not above the {filled} already filled", terms.qty),
            ));
        }
        let size = if leaving { self.venue.profile().amend.size_to_send(terms.qty, filled) } else { terms.qty };
        let is_refused_as_it_is =
            |old: Terms| self.venue.check(market, place, &mut { old.price }, old.qty, now).is_err();
        // A rule that the order has come to break while it rests, such as a price band, does not keep it from shrinking.
        if !(lowers && old.is_some_and(is_refused_as_it_is)) {
            self.venue.check(market, place, &mut terms.price, size, now)?;
        }
        let Some((proposal, exit)) = classified else {
            return Ok((
                terms,
                Clearance { is_blocked: order.is_queued() && order.clearance().is_blocked, ..order.clearance() },
            ));
        };
        if !leaving {
            self.check_buy_quota(market, place.side, terms, Some(key))?;
        }
        self.check_not_repeated(&proposal, exit)?;
        let proposal = Proposal { terms, ..proposal };
        let mut passage = self.stops.admit(stops_view!(self, now), &proposal, Some(key), exit == Exit::No)?;
        // A stop that the venue holds does not wait for the cancels of others.
        passage.is_blocked &= order.is_queued() || exit == Exit::No;
        let clearance =
            self.risk.clear(now, &self.positions, limits(shared, &self.settings, strategy), &proposal, exit)?;
        Ok((terms, self.with_passage(&proposal, clearance, passage)))
    }
}
