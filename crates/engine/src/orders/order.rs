//! One order: its terms, and what follows from its state.

use std::time::Duration;

use ordergate_base::prefixes::{FULL_STOP_LOSS, FULL_TAKE_PROFIT, RESTORED, SMALLER_STOP, STAND_IN};
use ordergate_base::time::{Time, secs};
use ordergate_protocol::{Decimal, Error, Name, OrderEvent, OrderState, OrderType, Side, TriggerDirection};
use ordergate_records::format::{Adjustments, Shown, VenueOrder};
use ordergate_venue::wire::WireId;
use ordergate_venue::{Cover, Leg, MarketId, Placement};
use smallvec::SmallVec;

use super::average::Average;
use super::reason::Reason;
use super::state::{Ack, Cancel, End, Intent, QueuedAmend, State, Working};
use super::terms::{Class, Clearance, Stage, Terms};

/// How long a final order is kept for frames that come late.
pub(super) const LINGER: Duration = secs(60);

pub struct Order {
    pub(super) strategy: Name,
    /// As the strategy sent it.
    pub(super) place: Placement,
    pub(super) market: MarketId,
    pub(super) state: State,
    pub(super) price: Option<Decimal>,
    pub(super) trigger: Option<Decimal>,
    /// The venue has said that its trigger went off.
    pub(super) triggered: bool,
    /// The order whose take-profit or stop-loss it is.
    pub(super) parent: Option<Name>,
    /// The open orders have been listed since it ended, so all that the venue made from it are known.
    pub(super) attached_listed: bool,
    /// The size of the last of `venue_orders`; of the order, until it has one.
    pub(super) size: Decimal,
    /// The venue's orders that have stood for this one, oldest first.
    pub(super) venue_orders: SmallVec<[VenueOrder; 1]>,
    /// Filled on venue orders that are no longer kept.
    pub(super) carried: Average,
    pub(super) clearance: Clearance,
    pub(super) adjustments: Adjustments,
    /// An amend has been tried that was to bring it back to its agreed size.
    pub(super) is_trim_tried: bool,
    /// When the place was taken. Zero for an order of an earlier run.
    pub(super) taken: Time,
    /// Its latest requests, for answers that come late.
    pub(super) wires: SmallVec<[WireId; 4]>,
    /// Since when its reports show more filled than its fills add up to.
    pub(super) owed_since: Option<Time>,
    /// Of its latest event.
    pub(super) seq: u64,
    pub(super) shown: Option<Shown>,
    /// The next event is to tell of this.
    pub(super) amend_error: Option<Box<Error>>,
}

/// Most of what an order adds up is zero, and adding decimals is slow.
#[inline]
pub fn plus(sum: Decimal, more: Decimal) -> Decimal {
    if more.is_zero() { sum } else { sum.saturating_add(more) }
}

impl Order {
    pub(super) fn new(
        strategy: Name,
        place: Placement,
        market: MarketId,
        price: Option<Decimal>,
        state: State,
    ) -> Order {
        Order {
            strategy,
            size: place.qty,
            trigger: place.trigger_price,
            triggered: false,
            parent: None,
            attached_listed: false,
            place,
            market,
            state,
            price,
            venue_orders: SmallVec::new(),
            carried: Average { qty: Decimal::ZERO, price: None },
            clearance: Clearance::default(),
            adjustments: Adjustments::default(),
            is_trim_tried: false,
            taken: Time(0),
            wires: SmallVec::new(),
            owed_since: None,
            seq: 0,
            shown: None,
            amend_error: None,
        }
    }

    pub fn strategy(&self) -> &Name {
        &self.strategy
    }

    pub fn place(&self) -> &Placement {
        &self.place
    }

    pub fn market(&self) -> MarketId {
        self.market
    }

    pub fn leg(&self) -> Leg {
        Leg::of(self.market, &self.place)
    }

    /// As it is once its amends have gone through.
    pub fn price(&self) -> Option<Decimal> {
        self.terms(Stage::Queued).price
    }

    pub fn is_unflagged(&self) -> bool {
        self.adjustments.is_unflagged
    }

    /// It has left with the venue's reduce-only flag.
    pub fn is_flagged(&self) -> bool {
        self.place.reduce_only && self.is_working() && !self.is_unflagged()
    }

    pub fn collar_percent(&self) -> Option<Decimal> {
        self.adjustments.collar_percent
    }

    pub fn grows_to(&self) -> Option<Decimal> {
        self.adjustments.grows_to
    }

    /// It is a stop that triggers when the price moves in favour of the position that it closes. Without a direction, only
    /// the bid and ask can tell.
    pub fn is_take_profit(&self, touch: Option<(Decimal, Decimal)>) -> bool {
        match (self.place.trigger_direction, self.place.side) {
            (Some(direction), side) => direction == TriggerDirection::at_a_profit(side),
            (None, Side::Sell) => self.trigger.zip(touch).is_some_and(|(trigger, (_, ask))| trigger > ask),
            (None, Side::Buy) => self.trigger.zip(touch).is_some_and(|(trigger, (bid, _))| trigger < bid),
        }
    }

    /// The venue keeps it at the size of the account's whole position.
    pub fn closes_all(&self) -> bool {
        let is_full = [FULL_STOP_LOSS, FULL_TAKE_PROFIT].iter().any(|id| self.place.client_order_id.starts_with(id));
        self.place.is_trailing() || (is_full && self.place.is_conditional())
    }

    /// Set if it is a stop that ends with its strategy's position.
    pub fn covers(&self) -> Option<Cover> {
        self.place.covers()
    }

    /// A fill has raced an amend that replaced it, and no other amend is to set its size.
    pub fn is_overfilled(&self) -> bool {
        let is_left_alone = |working: &Working| match &working.intent {
            Intent::Rest => working.amending.get().is_none(),
            Intent::Amend(amend) => working.amending.get().is_none() && amend.qty.is_none(),
            Intent::Cancel(_) => false,
        };
        self.adjustments.agreed_qty.is_some_and(|agreed| self.terms(Stage::Confirmed).qty > agreed)
            && self.working().is_some_and(is_left_alone)
            && !self.left().is_zero()
    }

    pub fn is_stand_in(&self) -> bool {
        self.parent.is_some()
            && [SMALLER_STOP, STAND_IN, RESTORED].iter().any(|id| self.place.client_order_id.starts_with(id))
    }

    /// It is to change places with its parent.
    pub fn is_copy(&self) -> bool {
        self.parent.is_some() && self.place.client_order_id.starts_with(STAND_IN)
    }

    /// It makes up for its parent, which the venue has voided.
    pub fn is_restored(&self) -> bool {
        self.parent.is_some() && self.place.client_order_id.starts_with(RESTORED)
    }

    /// The venue has ended it, or had nothing for it to close, as when the account's position is gone.
    pub fn has_found_no_position(&self) -> bool {
        let found_nothing =
            self.has_triggered() && self.filled().is_zero() && self.place.order_type == OrderType::Market;
        let is_void = |reason: &Reason| {
            *reason == Reason::POSITION_CLOSED || (found_nothing && [Reason::UNFILLED, Reason::VENUE].contains(reason))
        };
        self.is_final() && self.venue_id().is_some() && self.reason().is_some_and(is_void)
    }

    /// The venue has made it for another order.
    pub fn is_attached(&self) -> bool {
        self.parent.is_some() && !self.is_stand_in()
    }

    pub fn clearance(&self) -> Clearance {
        self.clearance
    }

    pub fn is_exit(&self) -> bool {
        self.clearance.class != Class::Entry
    }

    pub fn is_urgent(&self) -> bool {
        self.clearance.class == Class::UrgentExit
    }

    pub fn is_protective(&self) -> bool {
        self.place.protective || self.clearance.guards
    }

    /// What may still fill, once its amends have gone through.
    pub fn left(&self) -> Decimal {
        (self.terms(Stage::Queued).qty - self.filled()).max(Decimal::ZERO)
    }

    /// It is a market order that was taken without a book, or in an earlier run.
    pub fn is_unvalued(&self) -> bool {
        self.place.order_type == OrderType::Market && self.clearance.valued_at.is_none() && !self.place.is_conditional()
    }

    pub fn has_triggered(&self) -> bool {
        self.place.is_conditional() && (self.triggered || !self.filled().is_zero())
    }

    /// Whether it counts against the cap for conditional orders. What the venue ties to a position does not.
    pub fn counts_as_conditional(&self) -> bool {
        self.trigger.is_some() && !self.is_attached() && !self.has_triggered()
    }

    /// It was placed before this run began.
    pub fn is_inherited(&self) -> bool {
        self.taken == Time(0)
    }

    pub fn taken(&self) -> Time {
        self.taken
    }

    /// It was taken in this turn.
    pub fn is_fresh(&self) -> bool {
        self.shown.is_none()
    }

    pub fn is_queued(&self) -> bool {
        matches!(self.state, State::Queued { .. })
    }

    pub fn is_working(&self) -> bool {
        self.working().is_some()
    }

    pub fn is_final(&self) -> bool {
        matches!(self.state, State::Ended { .. })
    }

    pub fn is_cancelling(&self) -> bool {
        self.cancel().is_some()
    }

    pub fn is_swept(&self) -> bool {
        self.cancel().is_some_and(|cancel| cancel.swept)
    }

    /// A place or an amend of it may still be on its way to the venue.
    pub fn is_in_doubt(&self) -> bool {
        self.working().is_some_and(|working| working.ack != Ack::Open || working.amending.get().is_some())
    }

    /// The venue's list or a lookup has lacked it.
    pub fn is_missing(&self) -> bool {
        self.working().is_some_and(|working| working.lookup.at.is_some() || working.lookup.running)
            && !self.is_in_doubt()
    }

    /// Since when it may have fills that we have not heard of.
    pub fn unheard_since(&self) -> Option<Time> {
        let is_unanswered = self.working().is_some_and(|working| working.ack != Ack::Open);
        if is_unanswered || self.is_missing() || self.is_owed_fills() {
            return self.first_sent();
        }
        // An amend may have made a new order at the venue, whose id is not known. One that was given up has not: a lookup
        // has found the order standing.
        self.working()?.amending.get().map(|amend| amend.sent)
    }

    pub fn is_owed_fills(&self) -> bool {
        matches!(self.state, State::Ended { end: End::Cancelled { fills_pending: true, .. }, .. })
            || self.venue_orders.iter().any(|order| !order.reported.is_zero() && order.reported > order.executed)
    }

    pub(super) fn awaits_attached(&self) -> bool {
        self.place.has_attached() && self.is_final() && !self.attached_listed && !self.filled().is_zero()
    }

    /// Nothing more is expected of it.
    pub(super) fn is_done(&self) -> bool {
        self.is_final() && !self.is_owed_fills() && !self.awaits_attached()
    }

    /// Its client id was to go to the venue, and it ended before the venue had it, so its id is free again, as it is at the venue.
    pub fn has_freed_its_id(&self) -> bool {
        self.place.keeps_client_id() && self.is_final() && self.venue_id().is_none()
    }

    pub fn parent(&self) -> Option<&Name> {
        self.parent.as_ref()
    }

    pub fn owed_since(&self) -> Option<Time> {
        self.owed_since
    }

    pub fn first_sent(&self) -> Option<Time> {
        self.venue_orders.first().map(|order| order.sent)
    }

    /// Request ids rise with time.
    pub fn first_request(&self) -> Option<WireId> {
        self.wires.first().copied()
    }

    pub fn last_request(&self) -> Option<WireId> {
        self.wires.last().copied()
    }

    /// Whether its cancel has left.
    pub fn is_cancel_sent(&self) -> bool {
        self.cancel().is_some_and(|cancel| cancel.attempts > 0)
    }

    /// Whether the venue has surely held it until now, or until it carried out our cancel.
    pub fn has_kept_its_slot(&self) -> bool {
        match &self.state {
            State::Working(working) => {
                working.ack == Ack::Open && !self.left().is_zero() && (self.is_cancelling() || !self.is_missing())
            }
            State::Ended { end: End::Cancelled { reason, .. }, .. } => !reason.is_venues(),
            _ => false,
        }
    }

    pub fn venue_id(&self) -> Option<&Name> {
        self.venue_orders.last()?.venue_id.as_ref()
    }

    pub(super) fn working(&self) -> Option<&Working> {
        if let State::Working(working) = &self.state { Some(working) } else { None }
    }

    pub(super) fn working_mut(&mut self) -> Option<&mut Working> {
        if let State::Working(working) = &mut self.state { Some(working) } else { None }
    }

    pub(super) fn cancel(&self) -> Option<&Cancel> {
        if let Intent::Cancel(cancel) = &self.working()?.intent { Some(cancel) } else { None }
    }

    pub fn queued_amend(&self) -> Option<&QueuedAmend> {
        if let Intent::Amend(amend) = &self.working()?.intent { Some(amend) } else { None }
    }

    /// When the queued place or amend expires.
    pub fn deadline(&self) -> Option<Time> {
        match self.state {
            State::Queued { deadline } => Some(deadline),
            _ => self.queued_amend().map(|amend| amend.deadline),
        }
    }

    pub fn filled(&self) -> Decimal {
        self.venue_orders.iter().fold(self.carried.qty, |sum, order| plus(sum, order.filled()))
    }

    /// Of `filled`, if it is known.
    pub(super) fn avg_price(&self) -> Option<Decimal> {
        self.average().price
    }

    pub(super) fn average(&self) -> Average {
        self.venue_orders.iter().map(Average::of).fold(self.carried, Average::join)
    }

    /// The one source of an order's price and size. A fill that races a replacing amend adds to the size.
    pub fn terms(&self, stage: Stage) -> Terms {
        let earlier = self.venue_orders.iter().rev().skip(1);
        let qty = earlier.fold(plus(self.size, self.carried.qty), |sum, order| plus(sum, order.filled()));
        let mut terms = Terms { price: self.price, qty, trigger: self.trigger };
        let (Stage::Queued, Some(working)) = (stage, self.working()) else { return terms };
        if let Some(amend) = working.amending.get() {
            terms = Terms { price: amend.price, qty: amend.total, trigger: amend.trigger.or(terms.trigger) };
        }
        if let Intent::Amend(amend) = &working.intent {
            terms = terms.amended(amend);
        }
        terms
    }

    /// The highest price and trigger, and the largest size, that it may come to have.
    pub fn worst_terms(&self) -> Terms {
        let mut worst = self.terms(Stage::Confirmed);
        let Some(working) = self.working() else { return worst };
        let mut widen = |price, qty, trigger| {
            worst =
                Terms { price: worst.price.max(price), qty: worst.qty.max(qty), trigger: worst.trigger.max(trigger) };
        };
        for amend in working.amending.get().into_iter().chain(working.lost_amend.as_deref()) {
            widen(amend.price, amend.total, amend.trigger);
        }
        if let Intent::Amend(amend) = &working.intent {
            widen(amend.price, amend.qty.unwrap_or_default(), amend.trigger);
        }
        worst
    }

    pub fn state(&self) -> OrderState {
        match &self.state {
            State::Queued { .. } => OrderState::Queued,
            State::Working(Working { ack: Ack::Unknown, .. }) => OrderState::Unknown,
            State::Working(Working { intent: Intent::Cancel(_), .. }) => OrderState::Cancelling,
            State::Working(Working { ack: Ack::Sent, .. }) => OrderState::Sent,
            State::Working(_) => OrderState::Open,
            State::Ended { end: End::Filled, .. } => OrderState::Filled,
            State::Ended { end: End::Cancelled { .. }, .. } => OrderState::Cancelled,
            State::Ended { end: End::Rejected(..), .. } => OrderState::Rejected,
            State::Ended { end: End::Expired(..), .. } => OrderState::Expired,
        }
    }

    pub(super) fn reason(&self) -> Option<&Reason> {
        match &self.state {
            State::Ended {
                end: End::Cancelled { reason, .. } | End::Rejected(reason, _) | End::Expired(reason, _),
                ..
            } => Some(reason),
            _ => self.cancel().map(|cancel| &cancel.reason),
        }
    }

    pub(super) fn error(&self) -> Option<&Error> {
        match &self.state {
            State::Ended { end: End::Rejected(_, error) | End::Expired(_, error), .. } => error.as_deref(),
            _ => self.cancel()?.refusal.as_deref(),
        }
    }

    pub(super) fn fills_pending(&self) -> bool {
        matches!(self.state, State::Ended { end: End::Cancelled { fills_pending: true, .. }, .. })
            || self.cancel().is_some_and(|cancel| cancel.is_off_book)
    }

    pub(super) fn end(&mut self, now: Time, end: End) {
        // Until now its size was an estimate.
        if self.place.quote_qty.is_some() && (matches!(end, End::Filled) || self.filled() > self.size) {
            self.size = self.filled();
        }
        self.state = State::Ended { at: now, end };
    }

    /// Ends it as cancelled, for our own reason if we had one.
    pub(super) fn end_cancelled(&mut self, now: Time, otherwise: Reason) {
        let reason = self.reason().cloned().unwrap_or(otherwise);
        self.end(now, End::Cancelled { reason, fills_pending: false });
    }

    /// An order that has traded cannot be called rejected, so what is left of it counts as cancelled.
    pub(super) fn reject(&mut self, now: Time, error: Box<Error>) {
        let reason = Reason(error.code.word());
        if self.filled().is_zero() {
            self.end(now, End::Rejected(reason, Some(error)));
        } else {
            self.end_cancelled(now, reason);
        }
    }

    /// Whether the strategy has yet to hear of the present state. After the final event it hears only of fills.
    pub(super) fn take_news(&mut self) -> bool {
        if self.shown.is_some_and(|Shown(state, ..)| state.is_final()) {
            return false;
        }
        let terms = self.terms(Stage::Confirmed);
        let now = Some(Shown(self.state(), terms.price, terms.qty, self.filled()));
        std::mem::replace(&mut self.shown, now) != now || self.amend_error.is_some()
    }

    pub fn event(&self) -> OrderEvent {
        let terms = self.terms(Stage::Confirmed);
        OrderEvent {
            seq: self.seq,
            strategy: None,
            account: self.place.account.clone(),
            market: self.place.market.clone(),
            client_order_id: self.place.client_order_id.clone(),
            state: self.state(),
            side: self.place.side,
            price: terms.price,
            qty: terms.qty.normalize(),
            filled: self.filled().normalize(),
            avg_price: self.average().shown(),
            trigger_price: terms.trigger,
            triggered: self.has_triggered(),
            protective: self.is_protective(),
            parent: self.parent.clone(),
            venue_order_id: self.venue_id().cloned(),
            reason: self.reason().map(|reason| reason.0.clone()),
            error: self.error().cloned().map(Box::new),
            amend_error: None,
            fills_pending: self.fills_pending(),
        }
    }
}
