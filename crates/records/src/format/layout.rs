//! The fields of an order and of its event, in the order in which the journal has them in postcard.
//!
//! These layouts are released, so they cannot gain a field. When an order gains one, `restore` stops compiling. Give the
//! field its empty value there, and add it to `fits`, so that an order that uses it is stored as JSON instead.

use std::borrow::Cow;

use ordergate_base::time::Time;
use ordergate_protocol::{
    Decimal, Name, OrderEvent, OrderState, OrderType, Place, Side, TimeInForce, TriggerDirection,
};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::values::{Fixed, JsonError, Number};
use super::{Adjustments, Phase, SentAmend, Shown, StoredOrder, VenueOrder};
use crate::stored;

impl StoredOrder<'_> {
    /// Whether the layout has room for all of it, as it has for a plain order that has not traded.
    pub(super) fn fits(&self) -> bool {
        let place = &*self.place;
        let is_plain = !(place.is_conditional() || place.has_attached() || place.borrow)
            && place.quote_qty.is_none()
            && place.native.is_none()
            && place.self_trade_prevention.is_none()
            && self.parent.is_none()
            && self.adjustments.is_empty();
        let is_priced = |order: &VenueOrder| order.reported_price.is_some() || order.executed_price.is_some();
        is_plain && self.carried_price.is_none() && !self.venue_orders.iter().any(is_priced)
    }
}

impl EventLayout<'_> {
    pub(super) fn fits(event: &OrderEvent) -> bool {
        event.avg_price.is_none()
            && event.trigger_price.is_none()
            && event.parent.is_none()
            && !event.triggered
            && !event.protective
    }
}

fn decimal(number: Option<Number>) -> Option<Decimal> {
    number.map(|number| number.0)
}

/// The account and the client order id are in the entry's head.
#[derive(Serialize, Deserialize)]
pub(super) struct OrderLayout<'a> {
    #[serde(borrow)]
    place: PlaceLayout<'a>,
    #[serde(with = "stored")]
    phase: OrderState,
    price: Option<Number>,
    size: Number,
    venue_orders: SmallVec<[VenueOrderLayout<'a>; 1]>,
    carried: Number,
    amending: Option<AmendLayout>,
    lost_amend: Option<AmendLayout>,
    reason: Option<&'a str>,
    error: Option<JsonError<'a>>,
    fills_pending: bool,
    seq: u64,
    shown: Option<ShownLayout>,
}

impl OrderLayout<'_> {
    pub fn of<'a>(order: &'a StoredOrder<'_>) -> OrderLayout<'a> {
        OrderLayout {
            place: PlaceLayout::of(&order.place),
            phase: match order.phase {
                Phase::Queued => OrderState::Queued,
                Phase::Sent => OrderState::Sent,
                Phase::Open => OrderState::Open,
                Phase::Final(state) => state,
            },
            price: order.price.map(Number),
            size: Number(order.size),
            venue_orders: order.venue_orders.iter().map(VenueOrderLayout::of).collect(),
            carried: Number(order.carried),
            amending: order.amending.as_deref().map(AmendLayout::of),
            lost_amend: order.lost_amend.as_deref().map(AmendLayout::of),
            reason: order.reason.as_deref(),
            error: order.error.as_deref().map(JsonError::of),
            fills_pending: order.fills_pending,
            seq: order.seq,
            shown: order.shown.map(ShownLayout::of),
        }
    }

    /// `None` if it is in a phase that no order has.
    pub fn restore(self, account: &str, client_order_id: &str, amend_queued: bool) -> Option<StoredOrder<'static>> {
        Some(StoredOrder {
            place: Cow::Owned(self.place.restore(account, client_order_id).into()),
            phase: match self.phase {
                OrderState::Queued => Phase::Queued,
                OrderState::Sent => Phase::Sent,
                OrderState::Open => Phase::Open,
                state if state.is_final() => Phase::Final(state),
                _ => return None,
            },
            price: decimal(self.price),
            size: self.size.0,
            venue_orders: self.venue_orders.into_iter().map(VenueOrderLayout::restore).collect(),
            carried: self.carried.0,
            amending: self.amending.map(AmendLayout::restore),
            lost_amend: self.lost_amend.map(AmendLayout::restore),
            reason: self.reason.map(Name::new),
            error: self.error.map(JsonError::boxed),
            fills_pending: self.fills_pending,
            seq: self.seq,
            shown: self.shown.map(ShownLayout::restore),
            amend_queued,
            amended_trigger: None,
            triggered: false,
            guards: false,
            parent: None,
            carried_price: None,
            adjustments: Adjustments::default(),
        })
    }
}

#[derive(Serialize, Deserialize)]
struct PlaceLayout<'a> {
    market: &'a str,
    #[serde(with = "stored")]
    side: Side,
    #[serde(with = "stored")]
    order_type: OrderType,
    price: Option<Number>,
    qty: Number,
    post_only: bool,
    #[serde(with = "stored")]
    time_in_force: Option<TimeInForce>,
    reduce_only: bool,
    max_slippage: Option<Number>,
    trigger_price: Option<Number>,
    #[serde(with = "stored")]
    trigger_direction: Option<TriggerDirection>,
    position_index: Option<u8>,
    ttl_ms: Option<u64>,
}

impl PlaceLayout<'_> {
    fn of(place: &Place) -> PlaceLayout<'_> {
        PlaceLayout {
            market: &place.market,
            side: place.side,
            order_type: place.order_type,
            price: place.price.map(Number),
            qty: Number(place.qty),
            post_only: place.post_only,
            time_in_force: place.time_in_force,
            reduce_only: place.reduce_only,
            max_slippage: place.max_slippage.map(Number),
            trigger_price: place.trigger_price.map(Number),
            trigger_direction: place.trigger_direction,
            position_index: place.position_index,
            ttl_ms: place.ttl_ms,
        }
    }

    fn restore(self, account: &str, client_order_id: &str) -> Place {
        Place {
            account: account.into(),
            market: self.market.into(),
            client_order_id: client_order_id.into(),
            side: self.side,
            order_type: self.order_type,
            price: decimal(self.price),
            qty: self.qty.0,
            post_only: self.post_only,
            time_in_force: self.time_in_force,
            reduce_only: self.reduce_only,
            max_slippage: decimal(self.max_slippage),
            trigger_price: decimal(self.trigger_price),
            trigger_direction: self.trigger_direction,
            position_index: self.position_index,
            ttl_ms: self.ttl_ms,
            quote_qty: None,
            trigger_by: None,
            trailing_distance: None,
            activation_price: None,
            close_on_trigger: false,
            protective: false,
            take_profit: None,
            stop_loss: None,
            self_trade_prevention: None,
            borrow: false,
        }
    }
}

#[derive(Serialize, Deserialize)]
struct VenueOrderLayout<'a> {
    wire: u64,
    sent: Fixed,
    venue_id: Option<&'a str>,
    reported: Number,
    executed: Number,
    fills: Cow<'a, [Name]>,
}

impl VenueOrderLayout<'_> {
    fn of(order: &VenueOrder) -> VenueOrderLayout<'_> {
        VenueOrderLayout {
            wire: order.wire,
            sent: Fixed(order.sent.0),
            venue_id: order.venue_id.as_deref(),
            reported: Number(order.reported),
            executed: Number(order.executed),
            fills: Cow::Borrowed(&order.fills),
        }
    }

    fn restore(self) -> VenueOrder {
        VenueOrder {
            wire: self.wire,
            sent: Time(self.sent.0),
            venue_id: self.venue_id.map(Name::new),
            reported: self.reported.0,
            executed: self.executed.0,
            fills: self.fills.into_owned(),
            reported_price: None,
            executed_price: None,
        }
    }
}

#[derive(Serialize, Deserialize)]
struct AmendLayout {
    wire: u64,
    sent: Fixed,
    price: Option<Number>,
    size: Number,
    total: Number,
}

impl AmendLayout {
    fn of(amend: &SentAmend) -> AmendLayout {
        let SentAmend { wire, sent, price, size, total, .. } = *amend;
        AmendLayout { wire, sent: Fixed(sent.0), price: price.map(Number), size: Number(size), total: Number(total) }
    }

    fn restore(self) -> Box<SentAmend> {
        let AmendLayout { wire, sent, price, size, total } = self;
        let sent = Time(sent.0);
        let price = decimal(price);
        Box::new(SentAmend { wire, sent, price, size: size.0, total: total.0, trigger: None })
    }
}

#[derive(Serialize, Deserialize)]
struct ShownLayout {
    #[serde(with = "stored")]
    state: OrderState,
    price: Option<Number>,
    size: Number,
    filled: Number,
}

impl ShownLayout {
    fn of(shown: Shown) -> ShownLayout {
        let Shown(state, price, size, filled) = shown;
        ShownLayout { state, price: price.map(Number), size: Number(size), filled: Number(filled) }
    }

    fn restore(self) -> Shown {
        Shown(self.state, decimal(self.price), self.size.0, self.filled.0)
    }
}

/// The `seq` is in the entry's head.
#[derive(Serialize, Deserialize)]
pub(super) struct EventLayout<'a> {
    account: &'a str,
    market: &'a str,
    client_order_id: &'a str,
    #[serde(with = "stored")]
    state: OrderState,
    #[serde(with = "stored")]
    side: Side,
    price: Option<Number>,
    qty: Number,
    filled: Number,
    venue_order_id: Option<&'a str>,
    reason: Option<&'a str>,
    error: Option<JsonError<'a>>,
    amend_error: Option<JsonError<'a>>,
    fills_pending: bool,
}

impl EventLayout<'_> {
    pub fn of(event: &OrderEvent) -> EventLayout<'_> {
        EventLayout {
            account: &event.account,
            market: &event.market,
            client_order_id: &event.client_order_id,
            state: event.state,
            side: event.side,
            price: event.price.map(Number),
            qty: Number(event.qty),
            filled: Number(event.filled),
            venue_order_id: event.venue_order_id.as_deref(),
            reason: event.reason.as_deref(),
            error: event.error.as_deref().map(JsonError::of),
            amend_error: event.amend_error.as_deref().map(JsonError::of),
            fills_pending: event.fills_pending,
        }
    }

    pub fn restore(self, seq: u64) -> OrderEvent {
        OrderEvent {
            seq,
            account: self.account.into(),
            market: self.market.into(),
            client_order_id: self.client_order_id.into(),
            state: self.state,
            side: self.side,
            price: decimal(self.price),
            qty: self.qty.0,
            filled: self.filled.0,
            venue_order_id: self.venue_order_id.map(Name::new),
            reason: self.reason.map(Name::new),
            error: self.error.map(JsonError::boxed),
            amend_error: self.amend_error.map(JsonError::boxed),
            fills_pending: self.fills_pending,
            strategy: None,
            avg_price: None,
            trigger_price: None,
            triggered: false,
            protective: false,
            parent: None,
        }
    }
}
