//! A strategy's places, amends and cancels, up to the queue.

use std::time::Duration;

use super::Account;
use super::protection::fill_in_implied;
use super::succession::waits_for_next_leader;
use crate::base::time::{Time, millis, ms};
use crate::engine::orders::{
    Clearance, NewOrder, Order, OrderKey, QueuedAmend, Reason, Stage, Standing, Terms, restore,
};
use crate::engine::risk::{Exit, Proposal};
use crate::engine::shared::Shared;
use crate::protocol::{Amend, Error, ErrorCode, MarketState, Name, OrderEvent, OrderState, Place, Reply};
use crate::store::History;
use crate::store::format::read_order;
use crate::venue::{HoldKind, MarketId, Verb};

const DEFAULT_TTL: Duration = ms(1000);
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
    pub old: Standing,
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
    fn find_live(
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

    pub(super) fn ban_error(&self, now: Time, until: Time) -> Error {
        let left = until.since(now);
        let message = format!("{} is soft-banned for another {} s", self.name(), millis(left).div_ceil(1000));
        Error::new(ErrorCode::Banned, message).retry_after(left)
    }

    /// Whether the market takes a place or an amend into its queue. An exit only needs some way to be up.
    pub(super) fn admit(&self, shared: &Shared, market: MarketId, exit: bool) -> Result<(), Error> {
        shared.check_intake()?;
        let (now, status, permits) = (shared.now, self.markets.status(market), &self.scheduler.permits);
        let refuse = |code| {
            let why = status.reason.as_deref().unwrap_or("the config no longer lists it");
            Err(Error::new(code, format!("{} in {} takes no orders: {why}", self.market_name(market), self.name())))
        };
        if self.markets.is_removed(market) || status.state == MarketState::Unlisted {
            return refuse(ErrorCode::UnknownMarket);
        }
        let has_way = || exit && self.ways(now).usable(permits, &shared.budgets, market, Verb::Place).next().is_some();
        if let Some(until) = permits.held_until(&shared.budgets, now, HoldKind::Ban).filter(|_| !has_way()) {
            return Err(self.ban_error(now, until));
        }
        if let Some(left) = permits.held_until(&shared.budgets, now, HoldKind::CreateBan).map(|until| until.since(now))
        {
            let message =
                format!("{} may not create orders for another {} s", self.name(), millis(left).div_ceil(1000));
            return Err(Error::new(ErrorCode::CreateBanned, message).retry_after(left));
        }
        match status.state {
            MarketState::Closed if !has_way() => refuse(ErrorCode::InvalidOrder),
            MarketState::Down if !has_way() => refuse(ErrorCode::VenueDown),
            _ => Ok(()),
        }
    }

    pub(super) fn propose<'a>(
        &self,
        Draft { strategy, market, place, terms, old, leaving }: Draft<'a>,
    ) -> Proposal<'a> {
        let (inverse, touch) = (self.venue.profile().markets[market].inverse, self.feeds.touch(market));
        Proposal { strategy, market, inverse, place, terms, old, touch, leaving }
    }

    /// Finds out whether the terms are an exit, and whether the strategy's rights and the market let them go.
    pub(super) fn classify<'a>(&self, shared: &Shared, draft: Draft<'a>) -> Result<(Proposal<'a>, Exit), Error> {
        let proposal = self.propose(draft);
        let Proposal { strategy, market, place, .. } = proposal;
        let exit = self.risk.exit(&proposal);
        if exit != Exit::OfOwn {
            shared.grants.check(strategy, self.name(), Some(&place.market))?;
        }
        self.admit(shared, market, exit != Exit::No)?;
        Ok((proposal, exit))
    }

    pub fn place(&mut self, shared: &mut Shared, asker: Asker<'_>, mut place: Place) -> Result<Reply, Error> {
        let (strategy, market) = (asker.strategy, self.market(&place.market)?);
        fill_in_implied(&mut place, &self.venue.profile().markets[market]);
        if let Some(earlier) = place.native.as_ref().and_then(|native| native.tried_instead_of.as_ref()) {
            // It would go by REST, which is not among the ways that an exit has in a ban.
            self.admit(shared, market, false)?;
            let earlier = self.find_live(asker, earlier)?.ok();
            return self.check_new(shared, strategy, market, &place, earlier).map(|_| Reply::ok());
        }
        let known = self.find(asker.history, strategy, &place.client_order_id)?;
        let known = known.as_ref().map(|known| match known {
            Known::Held(key) => &self.orders[*key],
            Known::Past(order) => order,
        });
        if place.native.is_some() {
            known.into_iter().chain(self.orders.find_native(&place.client_order_id)).try_for_each(check_id_freed)?;
        } else if let Some(order) = known {
            if order.place().same_order(&place) {
                return Ok(unchanged(order.state()));
            }
            let message = format!("`{}` already names a different order", place.client_order_id);
            return Err(Error::new(ErrorCode::DuplicateOrder, message));
        }
        let (deadline, warning) =
            (asker.written + place.ttl_ms.map_or(DEFAULT_TTL, ms), self.protection_warning(strategy, market, &place));
        self.enqueue(shared, strategy, market, place, None, deadline)?;
        Ok(Reply { warning, ..Reply::ok() })
    }

    /// Checks a place whose id is new, and queues it. With a `parent`, it stands in for that order.
    pub(super) fn enqueue(
        &mut self,
        shared: &mut Shared,
        strategy: &Name,
        market: MarketId,
        place: Place,
        parent: Option<Name>,
        deadline: Time,
    ) -> Result<(), Error> {
        let (terms, clearance) = self.check_new(shared, strategy, market, &place, None)?;
        self.orders.place(
            shared.next_id(),
            shared.now,
            NewOrder { strategy: strategy.clone(), place, parent, market, terms, deadline, clearance },
        );
        self.apply_changes(shared);
        Ok(())
    }

    /// The order `instead_of` is taken to have ended.
    fn check_new(
        &mut self,
        shared: &Shared,
        strategy: &Name,
        market: MarketId,
        place: &Place,
        instead_of: Option<OrderKey>,
    ) -> Result<(Terms, Clearance), Error> {
        let now = shared.now;
        shared.halts.check(self.name(), Some(strategy))?;
        if self.markets.status(market).state == MarketState::Unlisted {
            // A strategy that waits for a listing should not have to wait for the next reading too.
            self.alarm.set(self.recovery.rules.blame(market));
        }
        let terms = self.sized(market, place, Terms::of(place))?;
        let old = instead_of.map_or(Standing::default(), |key| self.orders.standing(key));
        let draft = Draft { strategy, market, place, terms, old, leaving: false };
        let (mut proposal, exit) = self.classify(shared, draft)?;
        if exit == Exit::No || self.orders.of_strategy(strategy).queued >= MAX_QUEUED + FEW {
            self.check_queue(strategy)?;
        }
        self.venue.check(market, place, &mut proposal.terms.price, terms.qty, now)?;
        self.check_buy_quota(market, place.side, proposal.terms, None)?;
        self.check_trailing_vacant(market, place, instead_of)?;
        self.check_protective(&proposal, instead_of)?;
        let (own, account) = (shared.grants.limits(strategy), self.settings.risk.as_deref());
        Ok((proposal.terms, self.risk.clear(now, [own, account], &proposal, exit)?))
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
        let queued = QueuedAmend { price: amend.price, qty: amend.qty, trigger: amend.trigger_price, deadline };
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
        let lowers = old.is_some_and(|old| only_lowers(old, terms));
        let draft = Draft { strategy, market, place, terms, old: self.orders.standing(key), leaving };
        let classified = if lowers {
            self.admit(shared, market, order.is_exit()).map(|()| None)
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
        let Some((proposal, exit)) = classified else { return Ok((terms, order.clearance())) };
        if !leaving {
            self.check_buy_quota(market, place.side, terms, Some(key))?;
        }
        let limits = [shared.grants.limits(strategy), self.settings.risk.as_deref()];
        let proposal = Proposal { terms, ..proposal };
        self.check_protective(&proposal, Some(key))?;
        Ok((terms, self.risk.clear(now, limits, &proposal, exit)?))
    }

    pub fn cancel(&mut self, shared: &mut Shared, asker: Asker<'_>, id: &Name) -> Result<Reply, Error> {
        Ok(match self.find_live(asker, id)? {
            Ok(key) => {
                self.cancel_each(shared, &[key], Reason::REQUESTED);
                Reply::ok()
            }
            Err(state) => unchanged(state),
        })
    }

    /// Cancels the orders of one strategy or of all, and says how many that is. Protective stops stay when it is only
    /// that the strategy or the gateway goes, and so do a bot's orders unless it has an idle timeout.
    pub fn cancel_all(
        &mut self,
        shared: &mut Shared,
        strategy: Option<&Name>,
        market: Option<MarketId>,
        reason: Reason,
    ) -> u64 {
        let asked_for = reason == Reason::REQUESTED || reason == Reason::HALTED;
        let spares_protection = !asked_for && reason != Reason::MARKET_REMOVED;
        let keys = self.orders.select(strategy, |order| {
            let is_spared = spares_protection && (order.place().protective || self.outlives_its_bot(shared, order));
            !order.is_final()
                && !is_spared
                && market.is_none_or(|id| order.market() == id)
                && (asked_for || !may_be_twins(shared, order))
        });
        self.cancel_each(shared, &keys, reason);
        keys.len() as u64
    }

    fn outlives_its_bot(&self, shared: &Shared, order: &Order) -> bool {
        let may_idle = || shared.grants.get(order.strategy()).is_none_or(|grant| grant.policy.idle_timeout.is_none());
        order.place().native.is_some() && (may_idle() || self.risk.is_protection(order))
    }

    /// Drops the order's place or amend, if that is still queued.
    pub fn withdraw_queued(&mut self, shared: &mut Shared, strategy: &Name, id: &Name) {
        if let Some(key) = self.orders.find(strategy, id) {
            self.orders.turn_away(key, shared.now, Error::new(ErrorCode::Expired, "not sent: its caller has gone"));
            self.apply_changes(shared);
        }
    }

    pub(super) fn cancel_each(&mut self, shared: &mut Shared, keys: &[OrderKey], reason: Reason) {
        for key in keys {
            self.orders.cancel(*key, shared.now, reason.clone());
        }
        self.apply_changes(shared);
    }

    /// Ends what is queued and would no longer be admitted.
    pub fn turn_away(&mut self, shared: &mut Shared) {
        let refusal = |market| [false, true].map(|exit| self.admit(shared, market, exit).err());
        let refusals: Vec<_> = self.markets.ids().map(refusal).collect();
        if refusals.iter().flatten().all(Option::is_none) {
            return;
        }
        for key in self.orders.select(None, |order| order.deadline().is_some() && !waits_for_next_leader(shared, order))
        {
            let order = &self.orders[key];
            if let Some(error) = refusals[order.market()][usize::from(order.is_exit())].clone() {
                self.orders.turn_away(key, shared.now, error);
            }
        }
        self.apply_changes(shared);
    }
}

/// An order from the journal may be a twin's, until its strategy has come to this gateway.
pub(super) fn may_be_twins(shared: &Shared, order: &Order) -> bool {
    let claimed = || shared.grants.get(order.strategy()).is_some_and(|grant| grant.greeted);
    shared.twin.is_suspected() && order.is_inherited() && !claimed()
}
