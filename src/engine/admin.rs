//! What an operator can do to a running gateway: halt, resume, correct a position, reload.

use super::account::Caller;
use super::{Engine, Record, Settings};
use crate::protocol::{Error, ErrorCode, Name, Reply, Scope, SetPosition};
use crate::store::PositionRow;
use crate::venue;

const MAX_HALTS: usize = 4096;

impl Engine {
    pub(super) fn halt(&mut self, scope: Scope) -> Result<Reply, Error> {
        scope.account.as_ref().map(|account| self.account(None, account)).transpose()?;
        if self.shared.halts.len() >= MAX_HALTS && scope != Scope::default() {
            return Err(Error::new(ErrorCode::QueueFull, format!("{MAX_HALTS} halts are in force already")));
        }
        tracing::warn!(account = scope.account.as_deref(), strategy = scope.strategy.as_deref(), "halted");
        let count = self.enforce(&scope);
        if !self.shared.halts.contains(&scope) {
            self.shared.halts.push(scope);
            self.shared.out.records.push(Record::halts(&self.shared.halts));
        }
        Ok(Reply { count: Some(count), ..Reply::ok() })
    }

    /// Cancels the orders in a halt's scope, and says how many that is.
    pub(super) fn enforce(&mut self, scope: &Scope) -> u64 {
        self.shared.stirred = true;
        let accounts =
            self.accounts.iter_mut().filter(|account| scope.account.as_ref().is_none_or(|name| name == account.name()));
        accounts.map(|account| account.cancel_all(&mut self.shared, scope.strategy.as_ref(), None, "halted")).sum()
    }

    /// Lifts every halt within the scope. Under a wider halt it would change nothing, and says so.
    pub(super) fn resume(&mut self, scope: &Scope) -> Result<Reply, Error> {
        scope.account.as_ref().map(|account| self.account(None, account)).transpose()?;
        let halts = &mut self.shared.halts;
        if let Some(wider) =
            halts.iter().find(|halt| *halt != scope && halt.covers(scope.account.as_ref(), scope.strategy.as_ref()))
        {
            return Err(Error::new(
                ErrorCode::Halted,
                format!("a wider halt, of {wider}, is in force; resume that one"),
            ));
        }
        let count = halts.extract_if(.., |halt| scope.covers(halt.account.as_ref(), halt.strategy.as_ref())).count();
        tracing::warn!(account = scope.account.as_deref(), strategy = scope.strategy.as_deref(), "resumed");
        self.shared.out.records.push(Record::halts(halts));
        self.shared.stirred = true;
        Ok(Reply { count: Some(count as u64), ..Reply::ok() })
    }

    pub(super) fn set_position(
        &mut self,
        SetPosition { strategy, account, market, qty, .. }: SetPosition,
    ) -> Result<Reply, Error> {
        let (account_id, market_id) = self.market(None, &account, &market)?;
        tracing::warn!(%account, %strategy, %market, "the position is set to {qty}");
        self.accounts[account_id].set_position(&strategy, market_id, qty);
        self.shared.out.records.push(Record::Position(PositionRow {
            strategy,
            account,
            market,
            qty: qty.normalize().to_string(),
        }));
        Ok(Reply::ok())
    }

    /// Whether a client has asked for a reload. Reading the config is the caller's job.
    pub fn wants_reload(&self) -> bool {
        !self.reloads.is_empty()
    }

    pub fn answer_reloads(&mut self, result: &Result<(), String>) {
        let reply = result.clone().map_or_else(
            |why| Error::new(ErrorCode::BadConfig, format!("nothing was changed: {why}")).into(),
            |()| Reply::ok(),
        );
        self.reloads.drain(..).for_each(|caller: Caller| caller.reply(&mut self.shared, &reply));
    }

    /// Applies all of the settings, or none. Connections, orders and spent budget stay as they are.
    pub fn reload(&mut self, mut settings: Settings) -> Result<(), String> {
        let names =
            |settings: &Settings| settings.accounts.iter().map(|account| account.name.clone()).collect::<Vec<Name>>();
        if names(&settings) != names(&self.settings) {
            return Err("accounts: adding or removing one needs a restart".into());
        }
        let mut listed = Vec::new();
        for (new, account) in settings.accounts.iter_mut().zip(&self.accounts) {
            let old = &account.settings.venue;
            // Markets are known by their place in the list, and one that is dropped may still have orders.
            let wanted = std::mem::replace(&mut new.venue.markets, old.markets.clone());
            new.venue.markets.extend(wanted.iter().filter(|market| !old.markets.contains(market)).cloned());
            new.venue.tag = old.tag;
            old.fixed_difference(&new.venue)
                .map_or(Ok(()), |key| Err(format!("accounts.{}.{key}: changing it needs a restart", new.name)))?;
            venue::new(&new.venue).map_err(|error| format!("accounts.{}.{error}", new.name))?;
            listed.push(wanted);
        }
        for ((account, new), listed) in self.accounts.iter_mut().zip(&settings.accounts).zip(listed) {
            account.reload(&mut self.shared, new.clone(), &listed);
        }
        for (name, strategy) in &mut self.shared.strategies {
            strategy.policy = settings.policy(name).cloned().unwrap_or_default();
        }
        self.settings = settings;
        self.pin_books();
        Ok(())
    }

    /// Keeps up the books that some risk limit reads.
    pub(super) fn pin_books(&mut self) {
        for account in &mut self.accounts {
            let policies = self.settings.strategies.values().filter(|policy| policy.allows_account(account.name()));
            let needed = policies
                .filter_map(|policy| policy.risk.as_ref())
                .chain(&account.settings.risk)
                .any(|risk| risk.reads_book());
            account.pin_books(self.shared.now, needed);
        }
    }
}
