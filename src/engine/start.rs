//! Builds the engine on what an earlier run left.

use std::time::Duration;

use super::account::{Account, UNOWNED};
use super::shared::{Shared, Strategy};
use super::{Engine, Output, Past, Saved, Settings};
use crate::base::time::{Time, secs};
use crate::engine::order::read_order;
use crate::protocol::Name;

/// How long after it left a request of the earlier run may have reached the venue.
const LAST_ARRIVAL: Duration = secs(5);

impl Engine {
    /// `seed` drives the jitter.
    pub fn new(settings: Settings, saved: Saved, now: Time, seed: u64) -> Result<Engine, String> {
        let mut shared = Shared {
            now,
            budgets: Vec::new(),
            held: Vec::new(),
            unsaved: Vec::new(),
            strategies: Default::default(),
            clients: Default::default(),
            queued: 0,
            last_seq: saved.last_seq,
            // Ids follow the clock as well, so that they stay unique when the journal is lost.
            last_id: saved.last_id.max(now.0),
            random: fastrand::Rng::with_seed(seed),
            journal_error: None,
            stopping: false,
            halts: saved.halts.clone(),
            stirred: false,
            out: Output::default(),
        };
        let accounts =
            settings.accounts.iter().enumerate().map(|(id, account)| Account::new(id, account.clone(), &mut shared));
        let accounts = accounts.collect::<Result<_, _>>()?;
        let mut engine = Engine {
            settings,
            accounts,
            shared,
            started: now,
            strategies_at: now,
            first: 0,
            reloads: Vec::new(),
            heartbeats_at: Time::NEVER,
        };
        engine.restore_budgets(&saved);
        for (name, memo) in &saved.memos {
            engine
                .accounts
                .iter_mut()
                .filter(|account| account.name() == name)
                .for_each(|account| account.recall(memo));
        }
        for (row, _) in &saved.positions {
            if let (Ok((account, market)), Ok(qty)) = (engine.market(None, &row.account, &row.market), row.qty.parse())
            {
                engine.accounts[account].set_position(&row.strategy, market, qty);
            }
        }
        engine.restore_orders(saved);
        for halt in engine.shared.halts.clone() {
            engine.enforce(&halt);
        }
        engine.pin_books();
        Ok(engine)
    }

    fn restore_budgets(&mut self, saved: &Saved) {
        let sh = &mut self.shared;
        let now = sh.now;
        for budget in &mut sh.budgets {
            let (key, limit) = (budget.key.clone(), budget.spec.limit);
            for spend in saved.spends.iter().filter(|spend| spend.budget == key) {
                budget.restore((spend.at + LAST_ARRIVAL).min(now + secs(1)), spend.units);
            }
            match saved.past {
                Past::FirstRun => {}
                _ if !budget.is_journalled() => budget.restore(now, limit),
                Past::Known => {}
                // Cancelling matters more than the worst case, so half is taken as spent; the venue's counts correct it.
                Past::Lost => budget.restore(now, limit / 2),
            }
        }
        for hold in saved.holds.iter().filter(|hold| hold.until > now) {
            self.accounts.iter_mut().for_each(|account| account.restore_ghost(hold));
            if let Some(index) = sh.budgets.iter().position(|budget| budget.key == hold.budget) {
                sh.hold(index, hold.until, hold.kind);
            }
        }
        if saved.past == Past::Lost {
            // A crash loop cannot count its dials and logins without a journal, so each start waits for them.
            self.accounts.iter_mut().for_each(|account| account.delay_start(now + secs(4)));
        }
    }

    fn restore_orders(&mut self, saved: Saved) {
        let grace = self.shared.now + self.settings.restart_grace;
        for row in &saved.strategies {
            let strategy = self.strategy(&row.name, row.uid);
            strategy.cancel_on_disconnect = row.cancel_on_disconnect;
        }
        for row in saved.orders {
            let strategy = self.strategy(&row.strategy, 0);
            strategy.grace = (strategy.cancel_on_disconnect && row.strategy != UNOWNED).then_some(grace);
            let account = self.accounts.iter_mut().find(|account| *account.name() == row.account);
            let restored = account.ok_or("the config no longer lists its account".to_owned()).and_then(|account| {
                let order = read_order([&row.strategy, &row.account, &row.client_order_id], &row.body)?;
                account.restore(&mut self.shared, row.key, order)
            });
            if let Err(why) = restored {
                tracing::error!(strategy = %row.strategy, account = %row.account, order = %row.client_order_id, "an order is not managed: {why}");
            }
        }
    }

    pub(super) fn strategy(&mut self, name: &Name, uid: u32) -> &mut Strategy {
        self.shared.strategies.entry(name.clone()).or_insert_with(|| Strategy {
            policy: self.settings.policy(name).cloned().unwrap_or_default(),
            client: None,
            uid,
            cancel_on_disconnect: true,
            grace: None,
            orders: 0,
            queued: 0,
            sent: 0,
            wait: 0,
            latency: 0,
            last_seq: 0,
        })
    }
}
