//! A strategy's places and amends, up to the queue.

use std::time::Duration;

use super::Account;
use super::exits::PATIENCE;
use super::protection::fill_in_implied;
use crate::base::time::{Time, ms, secs};
use crate::engine::markets::Holds;
use crate::engine::orders::{
    Class, Clearance, NewOrder, Order, OrderKey, QueuedAmend, Stage, Standing, Terms, restore,
};
use crate::engine::output::Promise;
use crate::engine::risk::{Exit, Proposal};
use crate::engine::shared::Shared;
use crate::protocol::{Amend, Error, ErrorCode, MarketState, Name, OrderEvent, OrderState, Place, Reply};
use crate::store::History;
use crate::store::format::read_order;
use crate::venue::{HoldKind, MarketId, Verb};

const DEFAULT_TTL: Duration = ms(1000);
/// A stop that is placed late is better than none.
const DEFAULT_STOP_TTL: Duration = secs(30);
/// Places and amends in an account's queues: one strategy's, and everybody's. The second spares those with few.
const MAX_QUEUED: u32 = 10_000;
const MAX_QUEUED_IN_ALL: usize = 100_000;
const FEW: u32 = 100;

/// Who asks for an order, and when the request was written.
#[derive(Clone, Copy)]
pub(in crate::engine) struct Asker<'a> {
    pub strategy: &'a Name,
    pub written: Time,
    pub history: &'a dyn History,
}

/// What is to be cleared for sending.
pub(super) struct Draft<'a> {
    pub strategy: &'a Name,
    pub market: MarketId,
    pub place: &'a Place,
    pub terms: Terms,
    /// The order whose terms they are, or that is taken to have ended in favour of them.
    pub own: Option<OrderKey>,
    pub leaving: bool,
}

enum Known {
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

impl Account {
    fn find(&self, history: &dyn History, strategy: &Name, id: &Name) -> Result<Option<Known>, Error> {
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
            proposal.protective =
                own.is_some_and(|key| is_queued_guard(&self.orders[key])) || self.only_guards(&proposal, own);
        }
        proposal
    }

    /// Finds out whether the terms are an exit, and whether the halts, the strategy's rights and the market let them go.
    pub(super) fn classify<'a>(&self, shared: &Shared, draft: Draft<'a>) -> Result<(Proposal<'a>, Exit), Error> {
        let proposal = self.propose(shared.now, draft);
        let Proposal { strategy, market, place, .. } = proposal;
        let exit = self.risk.exit(&proposal);
        let class = exit.class(place);
        if class != Class::UrgentExit {
            shared.halts.check(self.name(), Some(strategy), Some(&place.market))?;
        }
        if !exit.is_of_own() {
            shared.grants.check(strategy, self.name(), Some(&place.market))?;
        }
        self.admit(shared, market, class)?;
        Ok((proposal, exit))
    }

    /// The reply rests on the turn's records as the promise says.
    pub fn place(
        &mut self,
        shared: &mut Shared,
        asker: Asker<'_>,
        mut place: Place,
    ) -> Result<(Reply, Promise), Error> {
        let (strategy, market) = (asker.strategy, self.market(&place.market)?);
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
        if place.native.is_some() {
            known.into_iter().chain(self.orders.find_native(&place.client_order_id)).try_for_each(check_id_freed)?;
        } else if let Some(order) = known {
            if order.place().same_order(&place) {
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
        let warning = self.protection_warning(strategy, market, &place, clearance.guards);
        let strategy = strategy.clone();
        self.enqueue(shared, NewOrder { strategy, place, parent: None, market, terms, deadline, clearance });
        Ok((Reply { warning, ..Reply::ok() }, if is_urgent { Promise::Change } else { Promise::Order }))
    }

    pub(super) fn enqueue(&mut self, shared: &mut Shared, order: NewOrder) -> OrderKey {
        let key = shared.next_id();
        self.orders.place(key, shared.now, order);
        self.apply_changes(shared);
        key
    }

    /// The order `instead_of` is taken to have ended.
    pub(super) fn check_new(
        &mut self,
        shared: &Shared,
        strategy: &Name,
        market: MarketId,
        place: &Place,
        instead_of: Option<OrderKey>,
    ) -> Result<(Terms, Clearance), Error> {
        let now = shared.now;
        if self.markets.status(market).state == MarketState::Unlisted {
            // A strategy that waits for a listing should not have to wait for the next reading too.
            self.alarm.set(self.recovery.rules.blame(market));
        }
        let terms = self.sized(market, place, Terms::of(place))?;
        let draft = Draft { strategy, market, place, terms, own: instead_of, leaving: false };
        let (mut proposal, exit) = self.classify(shared, draft)?;
        if exit.class(place) != Class::UrgentExit || self.orders.of_strategy(strategy).queued >= MAX_QUEUED + FEW {
            self.check_queue(strategy)?;
        }
        self.check_not_repeated(&proposal, exit)?;
        self.venue.check(market, place, &mut proposal.terms.price, terms.qty, now)?;
        self.check_buy_quota(market, place.side, proposal.terms, None)?;
        let follows_cancel = self.check_stop(&proposal, instead_of)?;
        let (own, account) = (shared.grants.limits(strategy), self.settings.risk.as_deref());
        let mut clearance = self.risk.clear(now, [own, account], &proposal, exit)?;
        clearance.is_blocked |= follows_cancel;
        Ok((proposal.terms, clearance))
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

    pub fn amend(&mut self, shared: &mut Shared, asker: Asker<'_>, amend: &Amend) -> Result<Reply, Error> {
        let id = &amend.client_order_id;
        let closed = |what: &str| Error::new(ErrorCode::OrderClosed, format!("`{id}` is {what}"));
        let key = self.find_live(asker, id)?.map_err(|_| closed("final"))?;
        let order = &self.orders[key];
        if order.is_cancelling() {
            return Err(closed("being cancelled"));
        }
        self.check_amendable(order, amend)?;
        let (old, deadline) = (order.terms(Stage::Queued), asker.written + amend.ttl_ms.map_or(DEFAULT_TTL, ms));
        let queued = QueuedAmend {
            price: amend.price,
            qty: amend.qty,
            trigger: amend.trigger_price,
            ..QueuedAmend::until(deadline)
        };
        let (terms, clearance) = self.clear(shared, key, old.amended(&queued), Some(old), false)?;
        self.orders.set_amend_fields(key, &amend.native_fields);
        self.orders.amend(key, QueuedAmend { price: amend.price.and(terms.price), ..queued }, clearance);
        self.apply_changes(shared);
        Ok(Reply::ok())
    }

    fn check_amendable(&self, order: &Order, amend: &Amend) -> Result<(), Error> {
        let (place, venue) = (order.place(), &self.settings.venue.venue);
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
        let (now, order) = (shared.now, &self.orders[key]);
        let (strategy, market, place, filled) = (order.strategy(), order.market(), order.place(), order.filled());
        let mut terms = self.sized(market, place, terms)?;
        // The only order with a parent that is ever queued is the smaller stop that takes the place of a larger one.
        let lowers = old.map_or(order.parent().is_some(), |old| only_lowers(old, terms));
        let draft = Draft { strategy, market, place, terms, own: Some(key), leaving };
        let classified = if lowers {
            self.admit(shared, market, order.clearance().class).map(|()| None)
        } else {
            self.classify(shared, draft).map(Some)
        }?;
        if !filled.is_zero() && !self.venue.profile().amend_after_fill {
            let message = format!("{} cannot amend an order that is partly filled", self.settings.venue.venue);
            return Err(Error::new(ErrorCode::Unsupported, message));
        }
        if terms.qty <= filled {
            return Err(Error::new(
                ErrorCode::InvalidOrder,
                format!("qty {} is not above the {filled} already filled", terms.qty),
            ));
        }
        let size = if leaving { self.venue.profile().amend.size_to_send(terms.qty, filled) } else { terms.qty };
        self.venue.check(market, place, &mut terms.price, size, now)?;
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
        let limits = [shared.grants.limits(strategy), self.settings.risk.as_deref()];
        let proposal = Proposal { terms, ..proposal };
        let follows_cancel = self.check_stop(&proposal, Some(key))? && order.is_queued();
        let mut clearance = self.risk.clear(now, limits, &proposal, exit)?;
        clearance.is_blocked |= follows_cancel;
        Ok((terms, clearance))
    }
}
