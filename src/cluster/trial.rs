//! A standby tries an account for a leader that cannot use it: it logs in, lists the open orders and opens a socket.
//!
//! Only the leader knows the budgets, so the standby asks it before each request. It changes nothing at the venue.

use std::io;
use std::time::{Duration, Instant};

use ordergate_base::time::secs;
use ordergate_journal::login_name;
use ordergate_protocol::Name;
use ordergate_venue::wire::{NetAction, NetEvent, Unsent, WireId};
use ordergate_venue::{self as venue, BudgetId, Cx, Found, Query, Signal, Start, Venue};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::link::{self, Link};
use super::node_state::NodeState;
use crate::net::Net;
use crate::net::ready::Ready;

/// Well within the time for which the leader counts a request as being under way.
pub(super) const TRIAL_TIME: Duration = secs(6);

/// What the standby says.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Message {
    /// It wants a unit of each of these budgets, and is answered with a `bool`.
    Spend(Vec<Name>),
    Verdict(Result<(), String>),
}

pub(super) async fn undergo(node_state: &NodeState, account: &Name, mut leader: Link) -> io::Result<()> {
    let verdict = timeout(TRIAL_TIME, try_account(node_state, account, &mut leader)).await;
    let verdict = verdict.unwrap_or_else(|_| Err("the venue does not answer it".into()));
    if verdict.is_ok() {
        node_state.update_own(|own| own.eligibility.on_passed(Instant::now()));
    }
    link::send(&mut leader, &Message::Verdict(verdict)).await
}

async fn try_account(node_state: &NodeState, account: &Name, leader: &mut Link) -> Result<(), String> {
    node_state.read(|roster, now| roster.own.eligibility.check(now))?;
    let config = node_state.config();
    let mut accounts = config.engine.accounts.iter().zip(&config.egresses);
    let (settings, egress) = accounts.find(|(own, _)| own.name == *account).ok_or("its config lacks the account")?;
    let ready = Ready::default();
    let mut trial = Trial {
        node_state,
        login_name: login_name(account, &settings.venue.identity()),
        leader,
        venue: venue::new(&settings.venue)?,
        net: Net::new(std::slice::from_ref(egress), ready.clone()).map_err(|error| error.to_string())?,
        ready,
        last_id: node_state.clock.now().0,
    };
    let result = trial.run().await;
    result.map_err(|why| venue::redact(&*trial.venue, &why))
}

struct Trial<'a> {
    node_state: &'a NodeState,
    login_name: Name,
    leader: &'a mut Link,
    venue: Box<dyn Venue>,
    net: Net,
    ready: Ready,
    last_id: WireId,
}

impl Trial<'_> {
    async fn run(&mut self) -> Result<(), String> {
        let remembered = self.node_state.logins().remove(&self.login_name);
        if let Some(login) = &remembered {
            self.venue.recall(login);
        }
        match self.log_in().await {
            // The venue may have ended that login, and then the second try makes another.
            Err(_) if remembered.is_some() => self.log_in().await?,
            result => result?,
        }
        self.query(&Query::OpenOrders { scope: 0, cursor: None }).await?;
        self.dial().await
    }

    /// A task that needs the login is left out, since it may act on the whole account.
    async fn log_in(&mut self) -> Result<(), String> {
        for (index, task) in self.venue.profile().tasks.clone().into_iter().enumerate() {
            if task.start == Start::BeforeTrading && !task.signed {
                while let Found::More = self.query(&Query::Task(index)).await? {}
            }
        }
        Ok(())
    }

    async fn query(&mut self, query: &Query) -> Result<Found, String> {
        let cost = self.venue.cost(query);
        self.spend(&cost).await?;
        let (id, request) = self.ask(|venue, cx| (cx.next_id(), venue.request(query, cx)));
        match self.exchange(NetAction::Http(id, request)).await {
            NetEvent::Response(_, Ok(mut response)) => {
                if response.status != 200 {
                    response.body = venue::redact(&*self.venue, &response.body);
                }
                self.ask(|venue, cx| venue.on_response(query, id, &response, cx))
            }
            event => Err(failure(event)),
        }
    }

    /// Nothing is said on the socket, since a subscription could set off a dead man's switch when it closes.
    async fn dial(&mut self) -> Result<(), String> {
        let link = self.venue.profile().markets.first().ok_or("its config lists no market")?.reports;
        let cost = self.venue.profile().links[link].dial.clone();
        self.spend(&cost).await?;
        let (socket, request) = self.ask(|venue, cx| {
            let socket = cx.next_id();
            (socket, venue.dial(link, socket, cx))
        });
        match self.exchange(NetAction::Dial(socket, request)).await {
            NetEvent::Opened(_) => {
                self.net.act(0, NetAction::Close(socket));
                Ok(())
            }
            NetEvent::Refused(_, mut response) => {
                response.body = venue::redact(&*self.venue, &response.body);
                Err(self.ask(|venue, cx| venue.on_refused(socket, &response, cx)))
            }
            event => Err(failure(event)),
        }
    }

    async fn spend(&mut self, cost: &[BudgetId]) -> Result<(), String> {
        self.node_state.read(|roster, now| roster.own.eligibility.check(now))?;
        let budgets = cost.iter().map(|id| self.venue.profile().budgets[*id].name.clone()).collect();
        link::send(self.leader, &Message::Spend(budgets)).await.map_err(|error| error.to_string())?;
        let is_granted: bool = link::receive(self.leader).await.map_err(|error| error.to_string())?;
        if is_granted { Ok(()) } else { Err("the same ban or spent budget holds for it".into()) }
    }

    /// Only one request is under way at a time, so the next event is its outcome.
    async fn exchange(&mut self, action: NetAction) -> NetEvent {
        self.net.act(0, action);
        let mut first = None;
        loop {
            self.ready.wait().await;
            if let Some(token) = self.ready.pop() {
                self.net.poll(token, |_, event| _ = first.get_or_insert(event));
            }
            if let Some(event) = first.take() {
                return event;
            }
        }
    }

    /// Calls the venue, and keeps what must outlast the trial: a login, and an order to wait.
    fn ask<T>(&mut self, call: impl FnOnce(&mut dyn Venue, &mut Cx<'_>) -> T) -> T {
        let mut signals = Vec::new();
        let cx = &mut Cx { now: self.node_state.clock.now(), signals: &mut signals, last_id: &mut self.last_id };
        let result = call(&mut *self.venue, cx);
        for signal in signals {
            match signal {
                Signal::Memo(login) => self.node_state.keep_login(&self.login_name, login),
                Signal::Hold { wait, .. } => {
                    self.node_state.update(|roster, now| roster.own.eligibility.on_told_to_wait(now, wait));
                }
                _ => {}
            }
        }
        result
    }
}

fn failure(event: NetEvent) -> String {
    match event {
        NetEvent::Response(_, Err(why))
        | NetEvent::Closed(_, why)
        | NetEvent::Unsent(_, Unsent::Late(why) | Unsent::Unreachable(why)) => why,
        _ => "the venue's answer does not fit the request".into(),
    }
}
