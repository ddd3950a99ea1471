//! Which of an order's terms can be amended at all.

use ordergate_protocol::{Amend, Error, ErrorCode};

use crate::orders::Order;
use crate::view::View;

pub(super) fn check_amendable(view: &View<'_>, order: &Order, amend: &Amend) -> Result<(), Error> {
    let place = order.place();
    let venue = view.settings.venue.adapter.name;
    let invalid = |why| Err(Error::new(ErrorCode::InvalidOrder, why));
    let unsupported = |what| {
        Err(Error::new(ErrorCode::Unsupported, format!("{venue} cannot amend {what}; cancel it and place another")))
    };
    if !place.rests() && !place.is_conditional() {
        invalid("only an order that rests can be amended")
    } else if place.is_conditional() && !view.profile().amend_conditional {
        unsupported("a stop order")
    } else if place.is_trailing() {
        unsupported("a trailing stop")
    } else if amend.price.is_some() && place.price.is_none() {
        invalid("a market order has no `price` to amend")
    } else if amend.trigger_price.is_some() && !place.is_conditional() {
        invalid("`trigger_price` can be amended only on an order that has one")
    } else if amend.trigger_price.is_some() && order.has_triggered() {
        invalid("the stop has triggered, so its `trigger_price` cannot be amended")
    } else if let Some(rules) = view.venue.rules(order.market()) {
        rules.check_tick("trigger_price", amend.trigger_price)
    } else {
        Ok(())
    }
}
