//! The stop-loss and the take-profit for a bot's whole share.
//!
//! After a request each is one stop of the gateway's, which follows the share. The venue's own do not, or follow the
//! account's position, so they are replaced. The new stop is there before the old one goes.

use std::rc::Rc;

use futures::future::try_join_all;
use ordergate_engine::Amendment;
use ordergate_protocol::{Amend, TriggerBy};
use ordergate_venue::Cover;

use super::forms::{StopKind, is_stop_id, position_stops};
use super::{Exit, Level};
use crate::call::Call;
use crate::ledger::Order;
use crate::orders::{cancel, new_id, place, send_amend};
use crate::refusal::{Cause, Refusal};

/// The bot's stops of one kind, before the request.
struct Existing {
    /// The one that the gateway has placed.
    own: Option<Rc<Order>>,
    /// The latest is last.
    to_replace: Vec<Rc<Order>>,
}

impl Existing {
    fn of(call: &Call, exit: &Exit, kind: StopKind) -> Existing {
        let stops = position_stops(&call.account.ledger.borrow(), &call.bot.name, &exit.leg.market, exit.side);
        let mut stops: Vec<_> = stops.into_iter().filter(|(of, _)| *of == kind).map(|(_, order)| order).collect();
        let own = stops.iter().position(|order| is_stop_id(&order.client_order_id())).map(|at| stops.remove(at));
        Existing { own, to_replace: stops }
    }

    fn is_at(&self, call: &Call, level: &Level) -> bool {
        if self.own.is_none() && self.to_replace.is_empty() {
            return level.price.is_zero();
        }
        self.own.iter().chain(&self.to_replace).all(|stop| amend_to(call, stop, level).is_none())
    }
}

/// Returns whether a level has changed. `set_at_venue` are the kinds that the venue's own row of the position shows.
pub async fn set_full(call: &Call, exit: &Exit, levels: &[Level], set_at_venue: &[StopKind]) -> Result<bool, Refusal> {
    if levels.is_empty() {
        return Ok(false);
    }
    let mut has_changed = false;
    let mut to_cancel = Vec::new();
    for kind in StopKind::BOTH {
        let existing = Existing::of(call, exit, kind);
        let asked = levels.iter().find(|level| level.kind == kind).copied();
        // The venue cancels the two of its pair together, so the one that the request leaves alone is replaced too.
        let Some(level) = asked.or_else(|| existing.to_replace.last().map(|stop| level_of(kind, stop))) else {
            continue;
        };
        let is_as_asked = existing.is_at(call, &level);
        if level.price.is_zero() && is_as_asked && set_at_venue.contains(&kind) {
            return Err(not_the_bots(call, kind));
        }
        has_changed |= asked.is_some() && !is_as_asked;
        if level.price.is_zero() {
            to_cancel.extend(existing.own);
        } else if let Some(own) = existing.own {
            if let Some(amendment) = amend_to(call, &own, &level) {
                send_amend(call, own, amendment).await?;
            }
        } else {
            place(call, exit.stop(call, &level, Cover::Whole, exit.qty, &new_id(call, ""))).await?;
        }
        to_cancel.extend(existing.to_replace);
    }
    try_join_all(to_cancel.into_iter().map(|stop| remove(call, stop))).await?;
    Ok(has_changed)
}

fn not_the_bots(call: &Call, kind: StopKind) -> Refusal {
    let stop = call.account.dialect.in_own_terms(kind.name());
    let venue = call.venue();
    Refusal::invalid(format!(
        "the {stop} was set at {venue} for the account's whole position, of which others hold some; remove it there"
    ))
}

fn trigger_by_of(stop: &Order) -> Option<TriggerBy> {
    stop.state().row.as_ref()?.facts.trigger_by
}

fn level_of(kind: StopKind, stop: &Order) -> Level {
    let price = stop.state().event.trigger_price.unwrap_or_default();
    Level { kind, price, trigger_by: trigger_by_of(stop), limit_price: None }
}

/// `None` if the stop is at that level already.
fn amend_to(call: &Call, stop: &Order, level: &Level) -> Option<Amendment> {
    let trigger_price = Some(level.price).filter(|price| stop.state().event.trigger_price != Some(*price));
    let trigger_by = level.trigger_by.filter(|asked| trigger_by_of(stop) != Some(*asked));
    if trigger_price.is_none() && trigger_by.is_none() {
        return None;
    }
    let native_fields = trigger_by.map(|asked| call.account.dialect.trigger_field(asked)).into_iter().collect();
    Some(Amendment { amend: Amend { trigger_price, ..Amend::new("", "", None, None) }, native_fields })
}

async fn remove(call: &Call, stop: Rc<Order>) -> Result<(), Refusal> {
    match cancel(call, stop).await {
        // The other one of its pair has taken it along.
        Err(refusal) if refusal.cause == Cause::NoSuchOrder => Ok(()),
        outcome => outcome.map(drop),
    }
}
