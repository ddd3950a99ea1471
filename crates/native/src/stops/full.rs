//! The stop-loss and the take-profit for a bot's whole share.
//!
//! After a request each is one stop of the gateway's, which follows the share. Bybit's own do not, or follow the account's
//! position, so they are replaced. The new stop is there before the old one goes.

use std::rc::Rc;

use futures::future::try_join_all;
use ordergate_base::json::object::{Object, quote};
use ordergate_engine::Amendment;
use ordergate_protocol::Amend;
use ordergate_venue::Cover;

use super::single::{cancel, mint, place, send_amend};
use super::stop_forms::{StopKind, is_stop_id, position_stops};
use super::trading_stop::{Guarded, Level};
use crate::answer::Refusal;
use crate::call::Call;
use crate::ledger::Order;
use crate::terms::REFERENCES;

/// The stops of one kind that stand.
struct Standing {
    own: Option<Rc<Order>>,
    /// The latest is last.
    to_replace: Vec<Rc<Order>>,
}

impl Standing {
    fn of(call: &Call, position: &Guarded, kind: StopKind) -> Standing {
        let stops = position_stops(&call.account.ledger.borrow(), &call.bot.name, &position.leg.market, position.side);
        let mut stops: Vec<_> = stops.into_iter().filter(|(of, _)| *of == kind).map(|(_, order)| order).collect();
        let own = stops.iter().position(|order| is_stop_id(&order.client_order_id())).map(|at| stops.remove(at));
        Standing { own, to_replace: stops }
    }

    fn all(&self) -> impl Iterator<Item = &Rc<Order>> {
        self.own.iter().chain(&self.to_replace)
    }

    fn is_at(&self, level: &Level) -> bool {
        match self.all().next() {
            None => level.price.is_zero(),
            Some(_) => self.all().all(|stop| amend_to(stop, level).is_none()),
        }
    }
}

/// Returns whether a level has changed. `shown` is Bybit's row of the position.
pub(super) async fn set(
    call: &Call,
    position: &Guarded,
    levels: &[Level],
    shown: &Object<'_>,
) -> Result<bool, Refusal> {
    let mut has_changed = false;
    let mut going = Vec::new();
    for kind in StopKind::BOTH.into_iter().filter(|_| !levels.is_empty()) {
        let standing = Standing::of(call, position, kind);
        let asked = levels.iter().find(|level| level.kind == kind).copied();
        // Bybit cancels the two of a pair together, so the one that the request leaves alone is replaced too.
        let Some(level) = asked.or_else(|| standing.to_replace.last().map(|stop| level_of(kind, stop))) else {
            continue;
        };
        if level.price.is_zero() && standing.is_at(&level) && shown.positive(kind.field()).is_some() {
            let why = "was set at Bybit for the account's whole position, of which others hold some; remove it there";
            return Err(Refusal::invalid(format!("the {} {why}", kind.field())));
        }
        has_changed |= asked.is_some() && !standing.is_at(&level);
        match standing.own {
            own if level.price.is_zero() => going.extend(own),
            Some(own) => {
                if let Some(amend) = amend_to(&own, &level) {
                    send_amend(call, own, amend).await?;
                }
            }
            None => {
                drop(place(call, position.stop(call, &level, (Cover::Whole, position.qty), &mint(call, ""))).await?)
            }
        }
        going.extend(standing.to_replace);
    }
    try_join_all(going.into_iter().map(|stop| remove(call, stop))).await?;
    Ok(has_changed)
}

fn reference_of(stop: &Order) -> Option<String> {
    stop.state().row.as_ref().map(|(row, _)| Object::parse(row).text("triggerBy").into_owned())
}

fn level_of(kind: StopKind, stop: &Order) -> Level {
    let reference = REFERENCES.into_iter().find(|(word, _)| Some(*word) == reference_of(stop).as_deref());
    Level::at(kind, stop.state().event.trigger_price.unwrap_or_default(), reference)
}

/// `None` if the stop is at that level already.
fn amend_to(stop: &Order, level: &Level) -> Option<Amendment> {
    let reference = level.reference.map(|(word, _)| word).filter(|word| Some(*word) != reference_of(stop).as_deref());
    let trigger_price = Some(level.price).filter(|price| stop.state().event.trigger_price != Some(*price));
    let native_fields = reference.map(|word| ("triggerBy".into(), quote(word))).into_iter().collect();
    let amend = Amend { trigger_price, ..Amend::new("", "", None, None) };
    (trigger_price.is_some() || reference.is_some()).then_some(Amendment { amend, native_fields })
}

/// The other one of its pair may have taken it along.
async fn remove(call: &Call, stop: Rc<Order>) -> Result<(), Refusal> {
    cancel(call, stop).await.map(drop).or_else(|refusal| if refusal.is_gone() { Ok(()) } else { Err(refusal) })
}
