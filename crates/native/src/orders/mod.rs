//! Order entry. Each order goes through the engine as its bot's own, and the bot is answered once the venue has.

mod amend;
mod cancel;
mod create;
mod find;

use futures::TryFutureExt;
use ordergate_engine::{Input, RelayRequest};
use ordergate_protocol::Name;
use ordergate_venue::Verb;
use smol_str::format_smolstr;
use tokio::task::spawn_local;

pub(crate) use self::amend::send_amend;
pub use self::amend::{amend, find_to_amend};
pub(crate) use self::cancel::cancel;
pub use self::cancel::{cancel_all, cancel_named};
pub use self::create::create;
pub(crate) use self::create::place;
pub use self::find::Named;
use crate::call::Call;
use crate::ledger::{Order, State};
use crate::refusal::{Cause, Refusal};
use crate::stops::{is_position_stop, is_trailing};

/// A client order id that nobody has used.
pub fn new_id(call: &Call, prefix: &str) -> Name {
    format_smolstr!("{prefix}{:x}-{:08x}", call.layer.now_ms(), fastrand::u32(..))
}

/// The order's client id, as the venue would show it. A position's stop has none, whatever the gateway calls it. Nor
/// has an order that was adopted without one.
pub fn shown_client_id(state: &State) -> &str {
    let event = &state.event;
    let is_named_by_gateway = event.parent.is_some()
        || is_trailing(state)
        || is_position_stop(event)
        || event.client_order_id.starts_with("adopted-");
    if is_named_by_gateway { "" } else { &event.client_order_id }
}

/// Whether the order is a stop of any kind that has not triggered.
pub fn is_waiting_stop(state: &State) -> bool {
    (state.event.trigger_price.is_some() || is_trailing(state)) && !state.event.triggered
}

/// Starts work that goes on when its caller has gone, as a cancel has to.
pub fn detached<T: 'static>(work: impl Future<Output = T> + 'static) -> impl Future<Output = Result<T, Refusal>> {
    spawn_local(work).map_err(|_| Refusal::unknown("the gateway is stopping"))
}

/// Counts what a bot is told of an order request, for the metrics.
pub fn count(call: &Call, verb: Verb, refusal: Option<&Refusal>) {
    let outcome = match refusal {
        None => "done",
        Some(Refusal { cause: Cause::Later, .. }) => "later",
        Some(Refusal { cause: Cause::OutcomeUnknown, message, .. }) => {
            let request = match verb {
                Verb::Place => "create",
                Verb::Amend => "amend",
                Verb::Cancel => "cancel",
            };
            tracing::warn!(strategy = %call.bot.name, "told that the outcome of a {request} is unknown: {message}");
            "unknown"
        }
        Some(_) => "refused",
    };
    call.layer.count(&call.account, &call.bot.name, outcome, 1);
}

pub(crate) fn unanswered(call: &Call, what: &str, order: &Order) -> Refusal {
    Refusal::unknown(format!("{} has not answered the {what} of `{}` in time", call.venue(), order.client_order_id()))
}

/// Takes the order's place or amend out of the queue if the caller goes before it is answered.
struct CallerWatch<'a> {
    call: &'a Call,
    waits_for: Option<Name>,
}

impl Drop for CallerWatch<'_> {
    fn drop(&mut self) {
        if let Some(client_order_id) = self.waits_for.take() {
            let request = RelayRequest::Withdraw { strategy: self.call.bot.name.clone(), client_order_id };
            // Without room in the queue, its ttl ends it.
            self.call.layer.engine.try_tell(Input::Relay(self.call.account.id, request));
        }
    }
}

async fn while_caller_waits<T>(call: &Call, id: &Name, work: impl Future<Output = T>) -> T {
    let mut watch = CallerWatch { call, waits_for: Some(id.clone()) };
    let outcome = work.await;
    watch.waits_for = None;
    outcome
}
