//! What Rails says of the account's limit.
//!
//! Its headers count the account's one pool under the rate-limit page's model, and only the reads under the SDK's. So a
//! low limit in a header is taken for the whole account's once an order has been refused at that count.

use super::limits::{ACCOUNT, ACCOUNT_WRITES, CANCEL, CREATE, MODIFY, ORDER_READS};
use crate::net::wire::{HttpResponse, WireId};
use crate::venue::{Cx, Profile, Signal};

#[derive(Default)]
pub(super) struct Quota {
    /// The latest `X-Api-Quota-Limit`.
    named: Option<u32>,
    /// It has proved to be the limit of orders too.
    covers_orders: bool,
}

impl Quota {
    pub fn on_response(&mut self, profile: &Profile, id: WireId, response: &HttpResponse, cx: &mut Cx<'_>) {
        let header = |name| response.number(name).and_then(|number| u32::try_from(number).ok());
        let Some(used) = header("x-api-quota-used") else { return };
        let limit = header("x-api-quota-limit").filter(|limit| *limit > 0);
        if let Some(limit) = limit {
            self.named = Some(limit);
            cx.emit(Signal::Limit { budget: ORDER_READS, limit });
            self.limit_orders(profile, cx);
        }
        let reads_only = !self.covers_orders && limit.is_some_and(|limit| limit != profile.budgets[ACCOUNT].limit);
        cx.emit(if reads_only {
            Signal::Usage { id, budget: ORDER_READS, class: None, used }
        } else {
            Signal::Usage { id, budget: ACCOUNT, class: Some(ORDER_READS), used }
        });
    }

    /// A command got a 429 when Rails had counted `used` calls.
    pub fn on_refusal(&mut self, profile: &Profile, used: u32, cx: &mut Cx<'_>) {
        if self.named.is_some_and(|limit| limit <= used && used < profile.budgets[ACCOUNT].limit) {
            self.covers_orders = true;
            self.limit_orders(profile, cx);
        }
    }

    fn limit_orders(&self, profile: &Profile, cx: &mut Cx<'_>) {
        let Some(limit) = self.named.filter(|_| self.covers_orders) else { return };
        let twice = limit.saturating_mul(2);
        for (budget, limit) in
            [(ACCOUNT, limit), (CREATE, limit), (MODIFY, limit), (ACCOUNT_WRITES, limit), (CANCEL, twice)]
        {
            cx.emit(Signal::Limit { budget, limit: limit.min(profile.budgets[budget].limit) });
        }
    }
}
