//! What Rails says of the account's limit.
//!
//! Its headers count the account's one pool under the rate-limit page's model, and only the reads under the SDK's. So a
//! low limit in a header is taken for the whole account's once an order has been refused at that count. Where no
//! header has named one, the count at the refusal stands in for it for a while.

use std::time::Duration;

use ordergate_base::time::{Time, secs};
use ordergate_venue::wire::{HttpResponse, WireId};
use ordergate_venue::{Cx, Profile, Signal};

use super::limits::{ACCOUNT, ACCOUNT_WRITES, CANCEL, CREATE, MODIFY, ORDER_READS};

const GUESS_LIFE: Duration = secs(3600);
/// A refusal at a lower count is taken to have another cause, since so low a limit would hold up cancels.
const LEAST_GUESS: u32 = 50;

#[derive(Default)]
pub(super) struct Quota {
    /// The latest `X-Api-Quota-Limit`.
    named: Option<u32>,
    /// It has proved to be the limit of orders too.
    covers_orders: bool,
    /// A limit that only a refusal suggests, and until when it is kept.
    guess: Option<(u32, Time)>,
}

impl Quota {
    pub fn on_response(&mut self, profile: &Profile, id: WireId, response: &HttpResponse, cx: &mut Cx<'_>) {
        let header = |name| response.number(name).and_then(|number| u32::try_from(number).ok());
        let Some(used) = header("x-api-quota-used") else { return };
        let limit = header("x-api-quota-limit").filter(|limit| *limit > 0);
        if let Some(limit) = limit {
            self.named = Some(limit);
            cx.emit(Signal::Limit { budget: ORDER_READS, limit });
            if self.covers_orders {
                limit_orders(profile, limit, cx);
            }
        }
        let reads_only = !self.covers_orders && limit.is_some_and(|limit| limit != profile.budgets[ACCOUNT].limit);
        cx.emit(if reads_only {
            Signal::Usage { id, budget: ORDER_READS, class: None, used }
        } else {
            Signal::Usage { id, budget: ACCOUNT, class: Some(ORDER_READS), used }
        });
    }

    /// A command was answered with this status, when Rails had counted `used` calls.
    pub fn on_reply(&mut self, profile: &Profile, status: u16, used: u32, cx: &mut Cx<'_>) {
        let ours = profile.budgets[ACCOUNT].limit;
        if status != 429 || used >= ours {
            let has_lapsed = self.guess.take_if(|(_, until)| *until <= cx.now).is_some();
            if has_lapsed && !self.covers_orders {
                // Back to the limits of the profile.
                limit_orders(profile, u32::MAX, cx);
            }
        } else if let Some(limit) = self.named.filter(|limit| *limit <= used) {
            self.covers_orders = true;
            limit_orders(profile, limit, cx);
        } else if used > LEAST_GUESS {
            // The count may include the call that was refused.
            let limit = self.guess.map_or(used - 1, |(limit, _)| limit.min(used - 1));
            self.guess = Some((limit, cx.now + GUESS_LIFE));
            limit_orders(profile, limit, cx);
        }
    }
}

/// Lowers the budgets of orders to this limit, and that of cancels to twice it. None goes above the profile's.
fn limit_orders(profile: &Profile, limit: u32, cx: &mut Cx<'_>) {
    let twice = limit.saturating_mul(2);
    for (budget, limit) in
        [(ACCOUNT, limit), (CREATE, limit), (MODIFY, limit), (ACCOUNT_WRITES, limit), (CANCEL, twice)]
    {
        cx.emit(Signal::Limit { budget, limit: limit.min(profile.budgets[budget].limit) });
    }
}
