//! Which order a strategy's client order id names, in memory or in the journal.

use ordergate_base::time::Time;
use ordergate_protocol::{Error, ErrorCode, Name, OrderEvent, OrderState};
use ordergate_records::History;
use ordergate_records::format::read_order;
use ordergate_venue::Placement;

use crate::orders::{Order, OrderKey, restore};
use crate::view::View;

/// Who asks for an order, and when the request was written.
#[derive(Clone, Copy)]
pub struct Asker<'a> {
    pub strategy: &'a Name,
    pub written: Time,
    pub history: &'a dyn History,
}

pub enum Known {
    Held(OrderKey),
    /// Only the journal has it.
    Past(Box<Order>),
}

impl Known {
    fn order<'a>(&'a self, view: &View<'a>) -> &'a Order {
        match self {
            Known::Held(key) => &view.orders[*key],
            Known::Past(order) => order,
        }
    }
}

pub fn find(view: &View<'_>, history: &dyn History, strategy: &Name, id: &Name) -> Result<Option<Known>, Error> {
    if let Some(key) = view.orders.find(strategy, id) {
        return Ok(Some(Known::Held(key)));
    }
    let unavailable = |cause| Error::new(ErrorCode::JournalUnavailable, format!("`{id}` cannot be looked up: {cause}"));
    let Some(body) = history.order([strategy, view.name(), id].map(Name::as_str)).map_err(unavailable)? else {
        return Ok(None);
    };
    let stored = read_order(view.name(), id, &body).map_err(unavailable)?;
    // Such an order is only shown and compared, so neither its market nor the time matters.
    Ok(Some(Known::Past(Box::new(restore(stored, strategy.clone(), 0, Time::NEVER)))))
}

fn unknown(view: &View<'_>, strategy: &Name, id: &Name) -> Error {
    Error::new(ErrorCode::UnknownOrder, format!("{strategy} has no order `{id}` in {}", view.name()))
}

pub fn order_event(view: &View<'_>, asker: Asker<'_>, id: &Name) -> Result<OrderEvent, Error> {
    match find(view, asker.history, asker.strategy, id)? {
        Some(known) => Ok(known.order(view).event()),
        None => Err(unknown(view, asker.strategy, id)),
    }
}

/// The key of an order that is not final, or else its state.
pub fn find_live(view: &View<'_>, asker: Asker<'_>, id: &Name) -> Result<Result<OrderKey, OrderState>, Error> {
    match find(view, asker.history, asker.strategy, id)? {
        Some(known) if known.order(view).is_final() => Ok(Err(known.order(view).state())),
        Some(Known::Held(key)) => Ok(Ok(key)),
        _ => Err(unknown(view, asker.strategy, id)),
    }
}

/// The state of the order that the place repeats, if it does. It fails if the id is taken otherwise. `own` is the
/// strategy's order with that id.
pub(super) fn repeated_order(
    view: &View<'_>,
    own: Option<&Known>,
    place: &Placement,
) -> Result<Option<OrderState>, Error> {
    let id = &place.client_order_id;
    let own = own.map(|known| known.order(view));
    if place.keeps_client_id() {
        // Such an id is taken for the whole account, as it is at the venue.
        for earlier in own.into_iter().chain(view.orders.find_by_kept_id(id)) {
            check_id_freed(earlier)?;
        }
        return Ok(None);
    }
    match own {
        None => Ok(None),
        Some(order) if !order.place().keeps_client_id() && order.place().same_order(place) => Ok(Some(order.state())),
        Some(_) => Err(Error::new(ErrorCode::DuplicateOrder, format!("`{id}` already names a different order"))),
    }
}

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
