//! The order for an admin's close of one position, from which `ordergate flatten` is made.

use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_protocol::{ClosePosition, Decimal, Error, ErrorCode, Place, Side, TimeInForce, to_step};
use ordergate_venue::{Leg, MarketId, Placement};

use super::admission::Admission;
use super::ids::Ids;
use super::orders::{Class, NewOrder, UNOWNED};
use super::positions::{along, side_of};

/// Long enough for the cancels of the quotes in its way.
const TTL: Duration = secs(3);

pub(super) enum Close {
    Order(Box<NewOrder>),
    /// There is nothing that an order could close.
    Nothing {
        warning: Option<String>,
    },
}

pub(super) fn close(
    admission: &mut Admission<'_>,
    market: MarketId,
    close: &ClosePosition,
    written: Time,
    ids: &mut Ids,
) -> Result<Close, Error> {
    let view = &admission.view;
    let owner = &close.strategy;
    let leg = Leg::at(market, close.position_index);
    let held = view.positions.holding(owner, leg).qty;
    let side = side_of(held).opposite();
    let seems_gone = along(side, view.positions.pending(leg)) > Decimal::ZERO;
    let is_unproven = *owner == UNOWNED && !view.positions.is_confirmed(leg);
    if !held.is_zero() && (seems_gone || is_unproven) {
        return Err(not_yet("the venue has yet to bear the position out"));
    }
    let Some(rules) = view.venue.rules(market) else {
        return Err(Error::new(ErrorCode::VenueDown, format!("the rules of {} have not been read", close.market)));
    };
    let largest = held.abs().min(rules.max_qty.unwrap_or(Decimal::MAX));
    let qty = to_step(largest, rules.lot, false);
    if qty.is_zero() {
        let warning = (!held.is_zero()).then(|| format!("{held} is less than the market's step"));
        return Ok(Close::Nothing { warning });
    }
    let price = to_step(close.price, rules.tick, side == Side::Sell);
    let id = format!("flatten-{}", ids.next_id());
    let place = Placement::from(Place {
        time_in_force: Some(TimeInForce::Ioc),
        reduce_only: view.spec(market).takes("reduce_only"),
        position_index: close.position_index,
        ..Place::limit(view.name(), &close.market, &id, side, price, qty)
    });
    let (terms, clearance) = admission.check_new(owner, market, &place, None)?;
    if clearance.class != Class::UrgentExit {
        return Err(not_yet("another order is closing the position"));
    }
    tracing::warn!(account = %place.account, strategy = %owner, market = %close.market, "an admin closes {qty}");
    let strategy = owner.clone();
    let deadline = written + TTL;
    Ok(Close::Order(Box::new(NewOrder { strategy, place, parent: None, market, terms, deadline, clearance })))
}

fn not_yet(why: &str) -> Error {
    Error::new(ErrorCode::RiskLimit, why).retry_after(secs(1))
}
