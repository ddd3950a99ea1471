//! The gateway's logic, as a state machine: inputs and the time in; an [`Output`] and the next deadline out.
//!
//! It does no I/O, reads no clock and knows no venue's wire format, so tests drive it on a simulated clock.

mod account;
mod admin;
mod book;
mod budget;
mod clients;
mod order;
mod output;
mod pace;
mod queue;
mod recent;
mod requests;
mod retry;
mod settings;
mod shared;
mod start;

use self::account::{Account, Caller};
use self::output::Line;
pub(crate) use self::output::Output;
pub(crate) use self::settings::{AccountSettings, OnBan, Policy, Risk, Settings, Sizes};
use self::shared::Shared;
pub(crate) use self::shared::{AccountId, ClientId};
use crate::base::time::{Time, millis};
use crate::net::wire::NetEvent;
use crate::protocol::parse::Parsed;
use crate::protocol::{Reply, Status, StrategyStatus};
use crate::store::{History, Past, Record, Saved, SpendRow, StrategyRow};

pub(crate) enum Input {
    Connected {
        client: ClientId,
        uid: u32,
        admin: bool,
    },
    Request(ClientId, Parsed),
    /// Whether the client's backlog is over the soft limit.
    Congested(ClientId, bool),
    /// It has closed its sending side: its strategy is gone, but replies still reach it.
    Ended(ClientId),
    Disconnected(ClientId),
    Net(AccountId, NetEvent),
    /// Stop taking orders, and cancel if the settings say so.
    Stop,
}

pub(crate) struct Engine {
    settings: Settings,
    accounts: Vec<Account>,
    shared: Shared,
    started: Time,
    /// When a strategy's grace period may end.
    strategies_at: Time,
    /// The account that goes first, in turn, where accounts share a budget.
    first: usize,
    /// When a client's heartbeat may run out.
    heartbeats_at: Time,
    /// Those who wait for the config to be read again.
    reloads: Vec<Caller>,
}

impl Engine {
    pub fn handle(&mut self, now: Time, input: Input, history: &dyn History) {
        self.shared.now = self.shared.now.max(now);
        match input {
            Input::Connected { client, uid, admin } => self.connect(client, uid, admin),
            Input::Ended(client) => self.release(client),
            Input::Request(client, parsed) => self.request(client, parsed, history),
            Input::Congested(client, congested) => self.congest(client, congested),
            Input::Disconnected(client) => self.disconnect(client),
            Input::Net(account, event) => self.accounts[account].on_net(&mut self.shared, event),
            Input::Stop => self.stop(),
        }
    }

    /// Does what is due and sends what the budgets allow. Call it after each batch of inputs, and at the deadline.
    pub fn pump(&mut self, now: Time) {
        self.shared.now = self.shared.now.max(now);
        self.tend_heartbeats();
        self.tend_strategies();
        let sh = &mut self.shared;
        let stirred = std::mem::take(&mut sh.stirred);
        if stirred {
            sh.held.retain(|index| sh.budgets[*index].held(sh.now).is_some());
        }
        for account in &mut self.accounts {
            account.begin_pump(sh, stirred);
        }
        let count = self.accounts.len();
        let (mut turn, mut idle) = (self.first, 0);
        while idle < count {
            let moved = self.accounts[turn].send_one(sh);
            turn = (turn + 1) % count;
            idle += 1;
            if moved {
                (self.first, idle) = (turn, 0);
            }
        }
        self.finish();
    }

    fn finish(&mut self) {
        let sh = &mut self.shared;
        for account in &mut self.accounts {
            account.end_pump(sh);
        }
        let at = Time(sh.now.0.div_ceil(1_000_000) * 1_000_000);
        let spends = sh
            .unsaved
            .drain(..)
            .map(|(index, units)| Record::Spend(SpendRow { budget: sh.budgets[index].key.clone(), at, units }));
        sh.out.records.extend(spends);
    }

    pub fn deadline(&self) -> Time {
        if self.shared.stirred {
            return self.shared.now;
        }
        self.accounts.iter().map(Account::deadline).fold(self.strategies_at.min(self.heartbeats_at), Time::min)
    }

    pub fn output(&mut self) -> &mut Output {
        &mut self.shared.out
    }

    /// The highest event `seq` and request id so far.
    pub fn counters(&self) -> (u64, u64) {
        (self.shared.last_seq, self.shared.last_id)
    }

    /// The output's records are in the journal.
    pub fn recorded(&mut self) {
        self.shared.out.risky.clear();
        self.shared.out.promised.clear();
    }

    pub fn journal_recovered(&mut self) {
        self.shared.journal_error = None;
    }

    /// The output's records are not in the journal: takes back its places and amends, and refuses more. Cancels go on.
    pub fn journal_failed(&mut self, cause: String) {
        let sh = &mut self.shared;
        sh.journal_error = Some(cause);
        if let Err(error) = sh.intake() {
            for (index, id) in std::mem::take(&mut sh.out.promised) {
                sh.out.lines[index].1 = Line::Shared(Reply::from(error.clone()).to_line(id.as_ref()));
            }
        }
        for (index, first, count) in std::mem::take(&mut sh.out.risky).into_iter().rev() {
            let (account, _) = sh.out.net.remove(index);
            self.accounts[account].withdraw(sh, first, count);
        }
        self.accounts.iter_mut().for_each(|account| account.turn_away(sh));
        self.finish();
    }

    fn stop(&mut self) {
        let sh = &mut self.shared;
        sh.stopping = true;
        for account in &mut self.accounts {
            account.turn_away(sh);
            if self.settings.cancel_on_shutdown {
                account.cancel_all(sh, None, None, "shutdown");
                account.hurry(sh.now);
            }
        }
    }

    /// Whether a stop has nothing left to wait for.
    pub fn is_stopped(&self) -> bool {
        self.shared.stopping && !self.accounts.iter().any(Account::has_cancels_out)
    }

    /// Whether the client has requests whose replies wait for a venue.
    pub fn owes_replies(&self, client: ClientId) -> bool {
        self.shared.clients.get(&client).is_some_and(|client| client.calls > 0 || client.replayed.is_some())
    }

    /// The state in one line.
    pub fn summary(&self) -> String {
        let accounts: Vec<_> =
            self.accounts.iter().map(|account| format!("{} {}", account.name(), account.state().word())).collect();
        let strategies = self.shared.strategies.values();
        let (connected, orders) = strategies.fold((0, 0), |(connected, orders), known| {
            (connected + u32::from(known.client.is_some()), orders + known.orders)
        });
        let journal = if self.shared.journal_error.is_some() { "; journal unavailable" } else { "" };
        format!("{}; {connected} strategies, {orders} orders{journal}", accounts.join(", "))
    }

    pub fn status(&self) -> Status {
        let sh = &self.shared;
        let strategies = sh.strategies.iter().map(|(name, strategy)| {
            let status = StrategyStatus {
                connected: strategy.client.is_some(),
                weight: strategy.policy.weight,
                orders: strategy.orders,
                sent: strategy.sent,
                wait_us: strategy.wait,
                latency_us: strategy.latency,
            };
            (name.clone(), status)
        });
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_ms: millis(sh.now.since(self.started)),
            journal_error: sh.journal_error.clone(),
            accounts: self.accounts.iter().map(|account| (account.name().clone(), account.status(sh))).collect(),
            strategies: strategies.collect(),
            halts: sh.halts.clone(),
            positions: self
                .accounts
                .iter()
                .flat_map(Account::positions)
                .collect::<std::collections::BTreeSet<_>>()
                .into_iter()
                .collect(),
        }
    }
}
