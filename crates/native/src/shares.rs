//! Each bot's share of a budget, which the limit headers show it in place of the account's.

use std::collections::BTreeMap;

use ordergate_base::time::secs;
use ordergate_protocol::{BudgetStatus, Name};
use tokio::time::Instant;

use crate::bots::Caller;

#[derive(Default)]
pub(crate) struct Shares {
    /// By budget, of those that count by the second.
    budgets: BTreeMap<Name, Budget>,
}

#[derive(Default)]
struct Budget {
    limit: u32,
    /// By bot.
    users: BTreeMap<Name, Use>,
}

struct Use {
    weight: u32,
    /// Its requests in the second that began then.
    since: Instant,
    count: u32,
}

#[derive(Clone, Copy)]
pub struct Share {
    pub limit: u32,
    pub left: u32,
}

impl Shares {
    pub fn on_budgets(&mut self, budgets: BTreeMap<Name, BudgetStatus>) {
        for (name, status) in budgets.into_iter().filter(|(_, status)| status.window_ms == 1000) {
            self.budgets.entry(name).or_default().limit = status.limit;
        }
    }

    /// Counts a request. The budget is divided by weight among the bots that use it at present.
    pub fn spend(&mut self, budget: &str, bot: &Caller) -> Option<Share> {
        let Budget { limit, users } = self.budgets.get_mut(budget)?;
        let now = Instant::now();
        users.retain(|_, user| now < user.since + secs(2));
        let new = || Use { weight: bot.weight(), since: now, count: 0 };
        let own = users.entry(bot.name.clone()).or_insert_with(new);
        if now >= own.since + secs(1) {
            *own = new();
        }
        own.count += 1;
        let weight = u64::from(own.weight);
        let count = own.count;
        let weights: u64 = users.values().map(|user| u64::from(user.weight)).sum();
        let limit = (u64::from(*limit) * weight / weights).max(1) as u32;
        Some(Share { limit, left: limit.saturating_sub(count) })
    }
}
