//! Builds the engine on what an earlier run left.

use std::collections::BTreeSet;

use ordergate_base::time::Time;
use ordergate_records::Saved;
use ordergate_records::format::read_order;
use ordergate_venue as venue;
use ordergate_venue::wildcard::covers;

use super::account::Account;
use super::connections::predecessor_record;
use super::orders::{Reason, UNOWNED};
use super::sessions::Sessions;
use super::shared::Shared;
use super::{AccountSettings, Engine, Settings};

/// The settings with the markets added that the config does not name, and that the journal needs. Those that a wildcard
/// covers go on as before. The others have left the config: their orders are then cancelled, and their positions kept.
fn with_saved_markets(settings: &AccountSettings, saved: &Saved) -> AccountSettings {
    let orders = saved.orders.iter().filter(|row| row.account == settings.name);
    let of_orders = orders.filter_map(|row| read_order(&row.account, &row.client_order_id, &row.body).ok());
    let positions = saved.positions.iter().map(|row| &row.position).filter(|row| row.account == settings.name);
    let at_stake: BTreeSet<_> =
        of_orders.map(|stored| stored.place.market.clone()).chain(positions.map(|row| row.market.clone())).collect();
    // A fill that is listed again must be known to be in the books.
    let traded = saved.trades.iter().filter(|row| row.account == settings.name).map(|row| &row.market);
    let listed = &settings.venue.markets;
    let mut settings = settings.clone();
    for market in BTreeSet::from_iter(traded.chain(&at_stake)).into_iter().filter(|market| !listed.contains(market)) {
        settings.venue.markets.push(market.clone());
        if !(covers(listed, market) || (at_stake.contains(market) && venue::new(&settings.venue).is_ok())) {
            settings.venue.markets.pop();
        }
    }
    settings
}

impl Engine {
    pub fn new(settings: Settings, saved: Saved, now: Time, seed: u64) -> Result<Engine, String> {
        let mut shared = Shared::new(now, &saved, settings.guest, seed);
        let mut accounts = Vec::new();
        for (id, account) in settings.accounts.iter().enumerate() {
            let mut own = with_saved_markets(account, &saved);
            if let Some(margin) = &mut own.venue.margin {
                margin.may_set &= !settings.guest;
            }
            accounts.push(Account::new(id, own, &account.venue.markets, &saved, &mut shared)?);
        }
        shared.budgets.restore(now, &saved, &mut shared.out.records);
        if let Some(span) = saved.predecessor {
            shared.out.record(predecessor_record(now + span));
        }
        let sessions = Sessions::new(now);
        let mut engine = Engine {
            settings,
            sessions,
            accounts,
            shared,
            catalog: saved.catalog.clone(),
            started: now,
            first: 0,
            reloads: Vec::new(),
            key_waits: Vec::new(),
            stranded: None,
            cluster: None,
            handovers: Vec::new(),
        };
        engine.restore_orders(&saved);
        engine.on_doubt_changed();
        for halt in &saved.halts {
            engine.enforce(halt);
        }
        engine.serve_limits();
        engine.warn_of_unlisted_holders();
        Ok(engine)
    }

    fn restore_orders(&mut self, saved: &Saved) {
        for row in &saved.strategies {
            self.sessions.restore(self.shared.now, row, &self.settings, &mut self.shared.grants);
        }
        let waiting_exits = self.take_waiting_exits(saved);
        let mut stranded = 0;
        for row in &saved.orders {
            if row.strategy != UNOWNED && self.shared.grants.get(&row.strategy).is_none() {
                self.sessions.expect(self.shared.now, &row.strategy, &self.settings, &mut self.shared.grants);
                let at = self.shared.now + self.settings.restart_grace;
                self.sessions.put_off_cancel(at, &row.strategy, Reason::OWNER_ABSENT);
            }
            let restored = match self.account(&row.account) {
                Ok(account) => {
                    self.accounts[account].restore_order(&mut self.shared, row, waiting_exits.get(&row.key).copied())
                }
                Err(_) => Err("the config no longer lists its account".to_owned()),
            };
            if let Err(why) = restored {
                let strategy = &row.strategy;
                let account = &row.account;
                let order = &row.client_order_id;
                tracing::error!(%strategy, %account, %order, "an order is not managed: {why}");
                stranded += 1;
                self.stranded = Some(format!(
                    "{stranded} orders in the journal are out of reach, such as `{order}` in {account}: {why}"
                ));
            }
        }
        for account in &mut self.accounts {
            account.cancel_in_removed_markets(&mut self.shared);
            if saved.copied {
                let text = "the state folder comes from another host, whose gateway may still run; \
                            its orders are left alone until you delete the file `home` there and restart";
                account.warn(self.shared.now, text);
            }
        }
    }
}
