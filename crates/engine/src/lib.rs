//! The gateway's logic, as a state machine: inputs and the time in; an [`Output`] and the next deadline out.
//!
//! It does no I/O, reads no clock and knows no venue's wire format, so tests drive it on a simulated clock.
//! ARCHITECTURE.md follows an order through its parts.

// The wiring: it routes inputs to the parts, and carries out what they return.
mod account;
mod admin;
mod command;
mod lead;
mod requests;
mod shared;
mod start;
mod status;
mod succession;

// The parts that read an account's `View`, and decide.
mod admission;
mod adoption;
mod bookkeeping;
mod calls;
mod cancels;
mod closing;
mod connections;
mod departure;
mod evidence;
mod exits;
mod failover;
mod relay;
mod reports;
mod states;
mod unrecorded;
mod view;
mod viewers;

// The parts that are given only their arguments.
mod authority;
mod capture;
mod checkpoint;
mod feeds;
mod gaps;
mod grants;
mod holdings;
mod ids;
mod links;
mod markets;
mod orders;
mod positions;
mod public_reads;
mod readiness;
mod recovery;
mod risk;
mod scheduler;
mod second_gateway;
mod sessions;
mod stops;
mod sweeps;
mod unread;
mod warnings;

// What all of them use.
mod alarm;
mod output;
mod pace;
mod recent;
mod retry;
mod settings;
#[cfg(test)]
mod testing;

use std::time::Duration;

use ordergate_base::lines::parse::Parsed;
use ordergate_base::time::Time;
use ordergate_protocol::{ClusterStatus, Error, ErrorCode, Id, Name, to_line};
use ordergate_records::{Catalog, History};
use ordergate_venue::wire::NetEvent;

use self::account::{Account, FoundOrphan};
pub use self::authority::Lead;
use self::authority::Tagged;
pub use self::command::{Amendment, Answer, Command, FIRST_NATIVE_CLIENT, Message, is_native_client};
pub use self::departure::SLOW_COMMIT;
pub use self::lead::HandoverRequest;
pub use self::links::{ABANDONED, CLOSING};
use self::orders::{Class, Reason};
pub use self::output::{AccountId, ClientId, Output};
use self::output::{Caller, Promise, Unsent};
pub use self::relay::{Recalled, RelayRequest, Relayed, RelayedTrade};
use self::reports::Announcement;
use self::scheduler::Rank;
pub use self::scheduler::Vetted;
use self::sessions::{Sessions, Stake};
pub use self::settings::{AccountSettings, OnBan, Policy, RiskLimits, Settings, Sizes};
use self::shared::Shared;
pub use self::succession::{AskedCancel, Asks, TrialBudget};
use self::view::View;

pub enum Input {
    Connected {
        client: ClientId,
        uid: u32,
        admin: bool,
    },
    /// The client has come by way of this other node of the cluster.
    Via(ClientId, Name),
    /// That node has gone, so its strategy gets the time to come back that it has after a restart.
    Stranded(ClientId),
    /// A reload has made the client an admin, or has taken that away.
    Admin(ClientId, bool),
    Request(ClientId, Parsed),
    /// A request that may have been written as long ago as this. Its deadline runs from then.
    Delayed(ClientId, Parsed, Time),
    /// From the native API. It is answered only if it has an id, and its deadline runs from when it began to wait.
    Command {
        client: ClientId,
        id: Option<Id>,
        command: Command,
        waited: Duration,
    },
    /// Whether the client's backlog is over the soft limit.
    Congested(ClientId, bool),
    /// It has closed its sending side: its strategy is gone, but replies still reach it.
    Ended(ClientId),
    Disconnected(ClientId),
    Net(AccountId, NetEvent),
    Relay(AccountId, RelayRequest),
    /// The gateway has not run since this time.
    Stalled {
        since: Time,
    },
    /// Stop taking orders, and cancel if the settings say so.
    Stop,
    /// Stop taking orders, and leave those that rest for the next start.
    StopForRestart,
    /// Likewise, for the next leader. The text says why.
    StopLeading(String),
}

pub struct Engine {
    settings: Settings,
    sessions: Sessions,
    accounts: Vec<Account>,
    shared: Shared,
    /// Which of the journal's books each account has.
    catalog: Catalog,
    started: Time,
    /// The account that goes first, in turn, where accounts share a budget.
    first: usize,
    /// Those who wait for the config to be read again.
    reloads: Vec<Caller>,
    /// Those whose reload is done but for its new keys, and until when they wait.
    key_waits: Vec<(Caller, Time)>,
    /// Says that the journal has open orders which no account of this run can cancel.
    stranded: Option<String>,
    cluster: Option<ClusterStatus>,
    handovers: Vec<HandoverRequest>,
}

impl Engine {
    pub fn handle(&mut self, now: Time, input: Input, history: &dyn History) {
        self.shared.now = self.shared.now.max(now);
        let now = self.shared.now;
        match input {
            Input::Connected { client, uid, admin } => self.sessions.connect(now, client, uid, admin),
            Input::Via(client, node) => self.sessions.set_node(client, node),
            Input::Stranded(client) => {
                if let Some(strategy) = self.release(client) {
                    self.sessions.put_off_cancel(now + self.settings.restart_grace, &strategy, Reason::OWNER_ABSENT);
                }
            }
            Input::Admin(client, admin) => {
                self.sessions.set_admin(client, admin);
                self.review_subscriptions();
            }
            Input::Request(client, parsed) => self.request(client, parsed, now, history),
            Input::Delayed(client, parsed, written) => self.request(client, parsed, written.min(now), history),
            Input::Command { client, id, command, waited } => {
                self.command(client, id, Ok(command), now - waited, history)
            }
            Input::Congested(client, congested) => {
                self.shared.out.set_congested(client, congested);
                if !congested {
                    for account in &mut self.accounts {
                        account.on_decongested(now, client, &mut self.shared.out);
                    }
                }
            }
            Input::Ended(client) => self.on_ended(client),
            Input::Disconnected(client) => self.disconnect(client),
            Input::Net(account, event) => self.on_net(account, event),
            Input::Relay(account, request) => {
                self.accounts[account].on_relay_request(&mut self.shared, request, history, &self.catalog);
            }
            Input::Stalled { since } => {
                self.sessions.excuse(now.since(since));
                self.accounts.iter_mut().for_each(|account| account.on_stall(since, now));
            }
            Input::Stop => self.stop(shutting_down(), self.settings.cancel_on_shutdown),
            Input::StopForRestart => self.stop(shutting_down(), false),
            Input::StopLeading(why) => self.stop(Error::new(ErrorCode::NoLeader, why), false),
        }
    }

    fn views(&self) -> impl Iterator<Item = View<'_>> {
        self.accounts.iter().map(|account| account.view(&self.shared))
    }

    fn view(&self, account: AccountId) -> View<'_> {
        self.accounts[account].view(&self.shared)
    }

    fn on_net(&mut self, account: AccountId, event: NetEvent) {
        let was_in_doubt = self.shared.authority.gaps().doubt().is_some();
        for found in self.accounts[account].on_net(&mut self.shared, event) {
            self.on_orphan(account, found);
        }
        if !was_in_doubt && self.shared.authority.gaps().doubt().is_some() {
            self.on_doubt_changed();
        }
    }

    /// An open order with our tag is another of our accounts', another gateway's, or one that we have lost the record of.
    fn on_orphan(&mut self, id: AccountId, found: FoundOrphan) {
        let orphan = &found.orphan;
        let placed_by = self.views().position(|view| view.orders.knows(Some(orphan.wire), &orphan.report.venue_id));
        let shared = &mut self.shared;
        if let Some(owner) = placed_by {
            if let Ok([first, second]) = self.accounts.get_disjoint_mut([id.min(owner), id.max(owner)]) {
                second.share_budgets(shared, first);
                self.accounts[id].disown(shared, orphan);
            }
            return;
        }
        let account = &mut self.accounts[id];
        match shared.authority.whose(shared.now, orphan.wire, shared.ids.last_id(), found.is_found_at_start) {
            Tagged::Ours => account.take_orphan(shared, found),
            Tagged::Undecided => {}
            Tagged::OfStoppedGateway => account.disown(shared, orphan),
            Tagged::OfSecondGateway => {
                account.disown(shared, orphan);
                let text =
                    "another gateway with a copy of this state folder trades on the account; its orders are left alone";
                account.warn(shared.now, text);
            }
        }
    }

    /// The journal has turned out to be missing or older, or an operator has dealt with that.
    fn on_doubt_changed(&mut self) {
        if let Some(doubt) = self.shared.authority.gaps().doubt() {
            tracing::error!("{doubt}");
        }
        self.shared.out.record(self.shared.authority.gaps().record());
        self.accounts.iter_mut().for_each(|account| account.on_doubt_changed(&mut self.shared));
    }

    /// Parts a client from its strategy. Returns that, if its orders are to go with the connection.
    fn release(&mut self, client: ClientId) -> Option<Name> {
        let strategy = self.sessions.release(self.shared.now, client, &mut self.shared.out);
        // At a shutdown the settings decide, not the connections that the gateway itself closes.
        if self.shared.authority.is_stopping() { None } else { strategy }
    }

    fn on_ended(&mut self, client: ClientId) {
        if let Some(strategy) = self.release(client) {
            self.cancel_orders_of(&strategy, Reason::DISCONNECT);
        }
    }

    fn disconnect(&mut self, client: ClientId) {
        self.on_ended(client);
        for subscription in self.sessions.remove(client) {
            self.unsubscribe(client, subscription);
        }
        if self.shared.out.owed(client) > 0 {
            self.accounts.iter_mut().for_each(|account| account.drop_calls_of(client));
        }
        self.shared.out.forget_client(client);
    }

    /// For a strategy that has gone. While the lead is in doubt, it may only have moved to another leader.
    fn cancel_orders_of(&mut self, strategy: &Name, reason: Reason) {
        if !self.shared.authority.leads(self.shared.now) {
            self.shared.authority.on_strategy_gone(strategy);
            return self.sessions.put_off_cancel(self.shared.now, strategy, reason);
        }
        for account in &mut self.accounts {
            account.cancel_all(&mut self.shared, Some(strategy), None, reason.clone());
        }
    }

    /// Does what is due and sends what the budgets allow. Call it after each batch of inputs, and at the deadline.
    pub fn pump(&mut self, now: Time) {
        self.shared.now = self.shared.now.max(now);
        self.tend_sessions();
        for account in self.shared.public_reads.tend(self.shared.now) {
            self.accounts[account].on_gateway_changed();
        }
        let has_hold_changed = self.shared.budgets.take_changed(self.shared.now);
        let has_authority_changed = self.shared.authority.take_changed();
        let mut news = Vec::new();
        for account in &mut self.accounts {
            account.run_timers(&mut self.shared);
            if has_hold_changed || has_authority_changed {
                account.on_gateway_changed();
            }
            // A stop that is about to leave may be for more than the fills of this turn have left.
            account.review_stops(&mut self.shared);
            // A sweep must not wait behind the cancels that it is to replace.
            if account.view(&self.shared).sweeps.any_running() {
                news.extend(account.upkeep(&mut self.shared).unwrap_or_default());
            }
        }
        self.withdraw_cancelled();
        self.send(Rank::Urgent);
        let mut has_tended = false;
        for account in &mut self.accounts {
            account.consider_express_sweeps(&self.shared);
            if let Some(more) = account.upkeep(&mut self.shared) {
                news.extend(more);
                has_tended = true;
            }
        }
        self.announce(news);
        if has_tended {
            self.send(Rank::Urgent);
        }
        for account in &mut self.accounts {
            account.send_frames_and_lookups(&mut self.shared);
        }
        self.send(Rank::Ordinary);
        if !self.key_waits.is_empty() {
            self.answer_key_waits();
        }
        self.save();
    }

    fn tend_sessions(&mut self) {
        let stake_of = |name: &Name| stake_of(&self.accounts, &self.shared, name);
        let leads = self.shared.authority.leads(self.shared.now);
        for action in self.sessions.tend(self.shared.now, leads, stake_of) {
            match action {
                sessions::Action::CancelOrders(strategy, reason) => self.cancel_orders_of(&strategy, reason),
                sessions::Action::Expel(client) => {
                    let error = Error::new(ErrorCode::HeartbeatMissed, "no request came within `heartbeat_ms`");
                    self.shared.out.reply(client, None, error);
                    self.shared.out.close.push(client);
                    self.disconnect(client);
                }
                sessions::Action::Forget(strategy) => {
                    self.shared.grants.remove(&strategy);
                    self.shared.out.forget_strategy(&strategy);
                    self.accounts.iter_mut().for_each(|account| account.forget_strategy(self.shared.now, &strategy));
                }
            }
        }
    }

    /// The accounts take turns until none can send any more.
    fn send(&mut self, rank: Rank) {
        let count = self.accounts.len();
        let mut turn = self.first;
        let mut idle = 0;
        while idle < count {
            let moved = self.accounts[turn].send_one(&mut self.shared, rank);
            turn = (turn + 1) % count;
            idle += 1;
            if moved {
                self.first = turn;
                idle = 0;
            }
        }
    }

    fn announce(&mut self, news: Vec<Announcement>) {
        for Announcement { account, market, event } in news {
            self.sessions.announce(
                (&account, market.as_ref()),
                &to_line(&event),
                &self.shared.grants,
                &mut self.shared.out,
            );
        }
    }

    fn save(&mut self) {
        self.accounts.iter_mut().for_each(|account| account.save(&mut self.shared));
        self.shared.budgets.save(self.shared.now, &mut self.shared.out.records);
    }

    /// Sends replaying clients their next page. Every event so far must be in the journal. Returns whether there is more.
    pub fn replay(&mut self, history: &dyn History) -> bool {
        self.sessions.replay(history, &self.catalog, &mut self.shared.out)
    }

    pub fn deadline(&self) -> Time {
        if self.shared.budgets.has_changed() || self.shared.authority.has_changed() {
            return self.shared.now;
        }
        let key_wait = self.key_waits.first().map(|(_, until)| *until);
        self.accounts.iter().map(Account::deadline).chain(key_wait).fold(self.sessions.deadline(), Time::min)
    }

    pub fn output(&mut self) -> &mut Output {
        &mut self.shared.out
    }

    /// The highest event `seq` and request id so far.
    pub fn counters(&self) -> (u64, u64) {
        (self.shared.ids.last_seq(), self.shared.ids.last_id())
    }

    /// The output's records are in the journal.
    pub fn recorded(&mut self) {
        self.shared.out.keep_promises();
    }

    pub fn journal_recovered(&mut self) {
        self.shared.authority.set_journal_error(None);
    }

    /// The journal has not taken the output's records. Cancels and urgent exits go on, and the other places and amends
    /// are taken back.
    pub fn journal_failed(&mut self, cause: String) {
        self.shared.authority.set_journal_error(Some(cause));
        if let Err(error) = self.shared.authority.check_intake(Class::Entry) {
            self.shared.out.break_promises(Promise::Order, &error);
        }
        self.take_back_unrecorded();
        self.save();
    }

    /// Not even the room that is kept on the disk has taken them.
    pub fn nothing_recorded(&mut self, cause: &str) {
        let message = format!("this is in force, but a restart would undo it, since it cannot be recorded: {cause}");
        self.shared.out.break_promises(Promise::Setting, &Error::new(ErrorCode::JournalUnavailable, message));
    }

    fn take_back_unrecorded(&mut self) {
        if let Err(error) = self.shared.authority.check_intake(Class::Entry) {
            self.withdraw(|unsent| unsent.goes_anyway.is_none(), &error);
        }
        self.accounts.iter_mut().for_each(|account| account.turn_away(&mut self.shared));
    }

    /// Takes back the places and amends in the output whose deadline has passed since the pump. If there were any, the
    /// engine needs another.
    pub fn withdraw_late(&mut self, now: Time) -> bool {
        if !self.shared.out.has_unsent_due_before(now) {
            return false;
        }
        self.shared.now = self.shared.now.max(now);
        let why = if self.cluster.is_some() {
            "etcd was slow, or the gateway was stalled"
        } else {
            "the gateway was stalled"
        };
        let error = Error::new(ErrorCode::Expired, format!("not sent within its ttl: {why}"));
        self.withdraw(|unsent| unsent.deadline < now, &error);
        true
    }

    fn withdraw(&mut self, test: impl Fn(&Unsent) -> bool, error: &Error) {
        for (account, unsent) in self.shared.out.take_back(test) {
            self.accounts[account].withdraw(&mut self.shared, unsent.first, unsent.count, error);
        }
    }

    fn stop(&mut self, refusal: Error, cancel: bool) {
        self.shared.authority.stop(refusal);
        for account in &mut self.accounts {
            account.turn_away(&mut self.shared);
            if cancel {
                account.cancel_for_shutdown(&mut self.shared);
            }
        }
    }

    /// Whether a stop has nothing left to wait for.
    pub fn is_stopped(&self) -> bool {
        self.shared.authority.is_stopping() && !self.has_cancels_out() && !self.accounts.iter().any(Account::owes_a_bot)
    }

    /// Whether the client has replies or replayed events still to come.
    pub fn owes_replies(&self, client: ClientId) -> bool {
        let out = &self.shared.out;
        out.owed(client) > 0 || out.holds_line_for(client) || self.sessions.is_replaying(client)
    }
}

fn stake_of(accounts: &[Account], shared: &Shared, strategy: &Name) -> Stake {
    let views = || accounts.iter().map(|account| account.view(shared));
    if views().any(|view| view.orders.of_strategy(strategy).live > 0) {
        Stake::Orders
    } else if views().any(|view| view.positions.all().any(|(owner, ..)| owner == strategy)) {
        Stake::Position
    } else {
        Stake::None
    }
}

fn shutting_down() -> Error {
    Error::new(ErrorCode::ShuttingDown, "the gateway is shutting down")
}
