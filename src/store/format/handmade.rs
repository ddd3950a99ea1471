//! The fields of an order and of its event, in the order in which the journal has them.
//!
//! These layouts are released. A new field does not compile until it is listed here. It goes after the semicolon and
//! into `fits`, so that whatever uses it is stored as JSON.

use super::pack::Pack;
use super::{Phase, SentAmend, Shown, StoredOrder, VenueOrder};
use crate::protocol::{OrderEvent, OrderState, OrderType, Place, Side, TimeInForce, TriggerDirection};

/// The fields one after another. Those after a semicolon are left out, and come back empty.
macro_rules! fields {
    ($($type:ident $(<$life:lifetime>)? { $($field:tt),* $(; $($absent:ident),*)? })*) => {$(
        impl Pack for $type $(<$life>)? {
            fn pack(&self, out: &mut Vec<u8>) {
                $(self.$field.pack(out);)*
            }

            fn unpack(from: &mut &[u8]) -> Option<Self> {
                Some($type { $($field: Pack::unpack(from)?,)* $($($absent: Default::default(),)*)? })
            }
        }
    )*};
}

fields! {
    // The names that are left out are in the entry's head.
    StoredOrder<'_> {
        place, phase, price, size, venue_orders, carried, amending, lost_amend, reason, error, fills_pending, seq, shown;
        amend_queued, amended_trigger, triggered, parent, carried_price
    }
    Place {
        market, side, order_type, price, qty, post_only, time_in_force, reduce_only, max_slippage, trigger_price,
        trigger_direction, position_index, ttl_ms; account, client_order_id, quote_qty, trigger_by, trailing_distance,
        activation_price, close_on_trigger, protective, take_profit, stop_loss, self_trade_prevention, borrow, native
    }
    VenueOrder { wire, sent, venue_id, reported, executed, fills; reported_price, executed_price }
    SentAmend { wire, sent, price, size, total; trigger }
    Shown { 0, 1, 2, 3 }
    OrderEvent {
        account, market, client_order_id, state, side, price, qty, filled, venue_order_id, reason, error, amend_error,
        fills_pending; seq, strategy, avg_price, trigger_price, triggered, protective, parent
    }
}

/// One byte.
macro_rules! variants {
    ($($type:ident { $($variant:ident = $byte:literal),* })*) => {$(
        impl Pack for $type {
            #[inline]
            fn pack(&self, out: &mut Vec<u8>) {
                out.push(match self { $($type::$variant => $byte),* });
            }

            fn unpack(from: &mut &[u8]) -> Option<$type> {
                match u8::unpack(from)? {
                    $($byte => Some($type::$variant),)*
                    _ => None,
                }
            }
        }
    )*};
}

variants! {
    Side { Buy = 0, Sell = 1 }
    OrderType { Limit = 0, Market = 1 }
    TimeInForce { Gtc = 0, Ioc = 1, Fok = 2, Rpi = 3 }
    TriggerDirection { Rise = 0, Fall = 1 }
    OrderState {
        Queued = 0, Sent = 1, Open = 2, Cancelling = 3, Unknown = 4, Filled = 5, Cancelled = 6, Rejected = 7, Expired = 8
    }
}

/// As the state of the same name.
impl Pack for Phase {
    fn pack(&self, out: &mut Vec<u8>) {
        match self {
            Phase::Queued => OrderState::Queued,
            Phase::Sent => OrderState::Sent,
            Phase::Open => OrderState::Open,
            Phase::Final(state) => *state,
        }
        .pack(out);
    }

    fn unpack(from: &mut &[u8]) -> Option<Phase> {
        match OrderState::unpack(from)? {
            OrderState::Queued => Some(Phase::Queued),
            OrderState::Sent => Some(Phase::Sent),
            OrderState::Open => Some(Phase::Open),
            state => state.is_final().then_some(Phase::Final(state)),
        }
    }
}
