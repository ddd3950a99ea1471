//! What an operator can do to a running gateway: halt, resume, give out positions, reload.

use std::time::Duration;

use ordergate_base::text::listed;
use ordergate_base::time::secs;
use ordergate_protocol::{Adopt, Error, ErrorCode, Name, Reply, Scope, SetPosition};
use ordergate_records::Record;
use ordergate_venue::wildcard::is_wildcard;
use ordergate_venue::{self as venue, Leg};

use super::account::Account;
use super::adoption::Adopter;
use super::orders::{Reason, UNOWNED};
use super::reports::{describe, positions_in_removed_markets};
use super::requests::ADMIN;
use super::{Engine, History, Settings, sessions};

/// How long the reply to a reload waits for a venue to answer to a new key.
const KEY_WAIT: Duration = secs(15);

impl Engine {
    /// Each account of the scope that covers its market takes that on.
    fn check_scope(&mut self, scope: &Scope) -> Result<(), Error> {
        let accounts = match &scope.account {
            Some(name) => self.account(name).map(|id| id..id + 1)?,
            None => 0..self.accounts.len(),
        };
        let Some(market) = &scope.market else { return Ok(()) };
        let found =
            self.accounts[accounts].iter_mut().map(|account| account.use_market(&mut self.shared, &ADMIN, market));
        found.reduce(|first, next| first.or(next)).transpose().map(drop)
    }

    pub(super) fn halt(&mut self, scope: &Scope, history: &dyn History) -> Result<Reply, Error> {
        self.check_scope(scope)?;
        self.shared.authority.halt(scope)?;
        self.shared.out.record(Record::halts(self.shared.authority.halts().all()));
        let mut open_positions = self.positions();
        open_positions.retain(|position| scope.holds(position));
        tracing::warn!("halted {scope}; positions that stay open: {}", describe(&open_positions));
        let stranger = scope.strategy.as_ref().and_then(|strategy| self.stranger_warning(strategy, history));
        let stranded = if scope.account.is_none() { self.stranded.clone() } else { None };
        let warning = stranger.or(stranded);
        Ok(Reply { count: Some(self.enforce(scope)), open_positions, warning, ..Reply::ok() })
    }

    /// Pulls the quotes in a halt's scope, and says how many that is.
    pub(super) fn enforce(&mut self, scope: &Scope) -> u64 {
        let mut count = 0;
        for account in &mut self.accounts {
            let markets = account.view(&self.shared).markets;
            let Ok(market) = scope.market.as_ref().map(|market| markets.named(market)).transpose() else { continue };
            if scope.account.as_ref().is_none_or(|name| name == account.name()) {
                count += account.cancel_all(&mut self.shared, scope.strategy.as_ref(), market, Reason::HALTED);
            }
        }
        count
    }

    /// A name that neither the config nor the journal knows is probably mistyped.
    pub(super) fn stranger_warning(&self, name: &Name, history: &dyn History) -> Option<String> {
        let is_known = self.shared.grants.get(name).is_some() || self.settings.strategies.contains_key(name);
        let has_stake = self.live_orders(name) > 0 || self.positions().iter().any(|row| row.strategy == *name);
        if is_known || has_stake || history.span(name).is_ok_and(|span| span.last > 0) {
            return None;
        }
        let active = listed(self.sessions.strategies().map(|(name, _)| name));
        Some(format!("the gateway has never seen a strategy `{name}`; connected or with orders: {active}"))
    }

    /// A resume of everything that finds no such halt ends the wait for an operator after a lost journal.
    pub(super) fn resume(&mut self, scope: &Scope) -> Result<Reply, Error> {
        if !self.shared.authority.halts().all().contains(scope) {
            self.check_scope(scope)?;
        }
        let mut is_lifted = self.shared.authority.lift_halt(scope)?;
        if !is_lifted && *scope == Scope::default() && self.shared.authority.lift_doubt() {
            is_lifted = true;
            self.on_doubt_changed();
        }
        tracing::warn!("resumed {scope}");
        self.shared.out.record(Record::halts(self.shared.authority.halts().all()));
        let authority = &self.shared.authority;
        let mut warnings = Vec::from_iter(authority.gaps().doubt().map(str::to_owned));
        let left: Vec<_> =
            authority.halts().all().iter().filter(|halt| scope.contains(halt) || halt.contains(scope)).collect();
        if !left.is_empty() {
            warnings.push(format!("still halted: {}", listed(left.iter().map(ToString::to_string))));
        }
        let warning = (!warnings.is_empty()).then(|| warnings.join("; "));
        Ok(Reply { count: Some(is_lifted.into()), warning, ..Reply::ok() })
    }

    pub(super) fn set_position(&mut self, set: SetPosition, history: &dyn History) -> Result<Reply, Error> {
        let SetPosition { strategy, account, market, position_index, qty, force } = set;
        let id = self.account(&account)?;
        let leg = Leg::at(self.accounts[id].use_market(&mut self.shared, &ADMIN, &market)?, position_index);
        let warning = self.stranger_warning(&strategy, history);
        self.accounts[id].set_position(&mut self.shared, &strategy, leg, qty, force)?;
        tracing::warn!(%account, %strategy, %market, "the position is set to {qty}");
        Ok(Reply { warning, ..Reply::ok() })
    }

    pub(super) fn adopt(&mut self, adopt: &Adopt, history: &dyn History) -> Result<Reply, Error> {
        let id = self.account(&adopt.account)?;
        let to = &adopt.strategy;
        let from = adopt.from.clone().unwrap_or(UNOWNED);
        let policy = sessions::policy_of(&self.settings, to)?;
        let account = &mut self.accounts[id];
        let mut markets = match &adopt.market {
            Some(name) => vec![account.use_market(&mut self.shared, &ADMIN, name)?],
            None => account.view(&self.shared).markets.ids().collect(),
        };
        let view = self.view(id);
        markets.retain(|market| policy.allows_any_of(view.market_name(*market)));
        if markets.is_empty() || !policy.allows_account(&adopt.account) {
            let barred = match &adopt.market {
                Some(market) if markets.is_empty() => market,
                _ => &adopt.account,
            };
            return Err(Error::new(ErrorCode::Forbidden, format!("{to} may not use {barred}")));
        }
        let warning = adopt.from.iter().chain([to]).find_map(|name| self.stranger_warning(name, history));
        let account = &mut self.accounts[id];
        let adopter = Adopter { name: to, is_bot: policy.is_bot, history };
        let reply = match &adopt.order_id {
            Some(order_id) => account.adopt_order(&mut self.shared, order_id, adopter, &markets)?,
            None => account.adopt(&mut self.shared, &from, adopter, &markets)?,
        };
        self.sessions.expect(self.shared.now, to, &self.settings, &mut self.shared.grants);
        let what = adopt
            .order_id
            .as_ref()
            .map_or(format!("the orders and positions of {from}"), |id| format!("the order {id}"));
        let held = listed(reply.open_positions.iter().map(|row| format!("{} in {}", row.qty, row.market)));
        let held = if reply.open_positions.is_empty() { "no position there" } else { &held };
        tracing::warn!(account = %adopt.account, "{to} has adopted {what}, and now holds {held}");
        Ok(Reply { warning, ..reply })
    }

    /// A strategy that has been renamed in the config has left its position behind, where the new name's limits miss it.
    pub(super) fn warn_of_unlisted_holders(&self) {
        let names = &self.settings.strategies;
        let mut positions = self.positions();
        let connected = self.connected_strategies();
        positions.retain(|row| {
            row.strategy != UNOWNED && !names.contains_key(&row.strategy) && !connected.contains(&row.strategy)
        });
        if !positions.is_empty() && names.keys().any(|name| name != "*") {
            let advice = "if one has a new name, `ordergate adopt --from` moves what it holds";
            tracing::warn!("strategies that the config does not list hold {}; {advice}", describe(&positions));
        }
    }

    /// Whether a client has asked for a reload. Reading the config is the caller's job.
    pub fn wants_reload(&self) -> bool {
        !self.reloads.is_empty()
    }

    pub fn answer_reloads(&mut self, result: &Result<(), String>) {
        for caller in self.reloads.drain(..) {
            match result {
                Ok(()) => self.key_waits.push((caller, self.shared.now + KEY_WAIT)),
                Err(why) => self.shared.out.answer(&caller, Error::reload_failed(why)),
            }
        }
    }

    /// A reload is answered once the venues have taken or refused its new keys.
    pub(super) fn answer_key_waits(&mut self) {
        let is_settled = !self.views().any(|view| view.venue.has_untried_key());
        let now = self.shared.now;
        let due: Vec<_> = self.key_waits.extract_if(.., |(_, until)| is_settled || *until <= now).collect();
        for (caller, _) in due {
            let warnings: Vec<_> = self.accounts.iter().filter_map(Account::key_warning).collect();
            let warning = Some(warnings.join("; ")).filter(|text| !text.is_empty());
            let open_positions = self.views().flat_map(|view| positions_in_removed_markets(&view)).collect();
            let reply = Reply { warning, open_positions, ..Reply::ok() };
            self.shared.out.answer(&caller, reply);
        }
    }

    /// Applies all of the settings, or none. Connections, orders and spent budget stay as they are.
    pub fn reload(&mut self, mut settings: Settings) -> Result<(), String> {
        if !settings.accounts.iter().map(|new| &new.name).eq(self.accounts.iter().map(|account| account.name())) {
            return Err("accounts: adding or removing one needs a restart".into());
        }
        let mut listed = Vec::new();
        for (new, account) in settings.accounts.iter_mut().zip(&self.accounts) {
            let old = &account.view(&self.shared).settings.venue;
            // Markets are known by their place in the list, and one that is dropped may still have orders.
            let wanted = std::mem::replace(&mut new.venue.markets, old.markets.clone());
            new.venue.markets.extend(wanted.iter().filter(|market| !old.markets.contains(market)).cloned());
            let is_dropped = |entry: &&Name| is_wildcard(entry) && !wanted.contains(entry);
            new.venue.dropped = old.markets.iter().filter(is_dropped).cloned().collect();
            if let Some(margin) = &mut new.venue.margin {
                margin.may_set &= !self.shared.authority.is_guest();
            }
            new.venue.tag = old.tag;
            if let Some(key) = old.fixed_difference(&new.venue) {
                return Err(format!("accounts.{}.{key}: changing it needs a restart", new.name));
            }
            venue::new(&new.venue).map_err(|error| format!("accounts.{}.{error}", new.name))?;
            listed.push(wanted);
        }
        for ((account, new), listed) in self.accounts.iter_mut().zip(&settings.accounts).zip(listed) {
            account.reload(&mut self.shared, new.clone(), &listed);
        }
        self.settings = settings;
        self.sessions.regrant(&self.settings, &mut self.shared.grants);
        self.review_subscriptions();
        self.serve_limits();
        self.warn_of_unlisted_holders();
        Ok(())
    }

    /// Has each account read what the risk limits need.
    pub(super) fn serve_limits(&mut self) {
        for account in &mut self.accounts {
            let policies = self.settings.strategies.values().filter(|policy| policy.allows_account(account.name()));
            let limits: Vec<_> = policies.filter_map(|policy| policy.risk.as_deref()).collect();
            account.serve_limits(self.shared.now, &limits);
        }
    }
}
