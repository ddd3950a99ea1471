//! A leader that cannot use an account looks for a standby that can, and that can use all its other accounts too.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use ordergate_base::text::printable;
use ordergate_base::time::{ms, secs};
use ordergate_engine::TrialBudget;
use ordergate_protocol::Name;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::link::{self, Purpose};
use super::node_state::NodeState;
use super::roster::Standby;
use super::trial::{Message, TRIAL_TIME};
use crate::runner::{Control, Loss};

const LOOK_EVERY: Duration = ms(100);
/// Between two trials, once each standby has had one. They spend logins and dials, which the next leader needs.
const FIRST_PAUSE: Duration = secs(2);
const LONGEST_PAUSE: Duration = secs(15);
const ACCOUNTS_AT_ONCE: usize = 4;
/// How long a trial waits for room in a budget.
const LOAN_WAIT: Duration = secs(1);

pub(super) struct Relief<'a> {
    pub node_state: &'a NodeState,
    pub gateway: &'a mpsc::Sender<Control>,
}

/// One spell in which some account is lost.
struct Search {
    began: Instant,
    /// By standby: when its latest trial ended.
    tried: BTreeMap<Name, Instant>,
    pause: Duration,
}

impl Search {
    fn new(now: Instant) -> Search {
        Search { began: now, tried: BTreeMap::new(), pause: FIRST_PAUSE }
    }

    /// The standby whose turn it is. `standbys` has the best first.
    fn next<'a>(&mut self, now: Instant, standbys: &'a [Standby]) -> Option<&'a Standby> {
        let tried_at = |standby: &Standby| self.tried.get(&standby.node).copied();
        let standby = standbys.iter().min_by_key(|standby| tried_at(standby))?;
        if tried_at(standby).is_none() {
            return Some(standby);
        }
        if self.tried.values().any(|at| now < *at + self.pause) {
            return None;
        }
        self.pause = (self.pause * 2).min(LONGEST_PAUSE);
        Some(standby)
    }

    fn on_tried(&mut self, now: Instant, node: &Name) {
        self.tried.insert(node.clone(), now);
    }
}

impl Relief<'_> {
    pub async fn run(&self) -> Infallible {
        let mut search = None;
        let mut known = BTreeMap::new();
        loop {
            sleep(LOOK_EVERY).await;
            let lost = self.lost();
            if lost.is_empty() || lost.keys().any(|account| !known.contains_key(account)) {
                search = None;
            }
            known = lost;
            if !known.is_empty() {
                self.try_next(search.get_or_insert_with(|| Search::new(Instant::now())), &known).await;
            }
        }
    }

    fn lost(&self) -> BTreeMap<Name, Loss> {
        self.node_state.read(|roster, _| roster.own.lost.clone())
    }

    async fn try_next(&self, search: &mut Search, lost: &BTreeMap<Name, Loss>) {
        let standbys = self.node_state.read(|roster, now| roster.standbys(now, &self.node_state.settings()));
        let Some(standby) = search.next(Instant::now(), &standbys) else { return };
        let node = &standby.node;
        let outcome = self.examine(standby, lost).await.and_then(|usable| self.hand_over(node, &usable, search.began));
        match outcome {
            Ok(order) => {
                let _ = self.gateway.send(order).await;
                // The term ends meanwhile, unless that standby has only just become unfit.
                sleep(FIRST_PAUSE).await;
            }
            Err(why) if !search.tried.contains_key(node) => {
                tracing::warn!("the lead stays here, since {node} would do no better: {}", printable(&why, 600));
            }
            Err(_) => {}
        }
        search.on_tried(Instant::now(), node);
    }

    /// The lost accounts that the standby can use. It fails if there is none, or if another would be lost instead.
    async fn examine(&self, standby: &Standby, lost: &BTreeMap<Name, Loss>) -> Result<Vec<Name>, String> {
        let config = self.node_state.config();
        let accounts = config.engine.accounts.iter().map(|account| &account.name);
        let (lost, working): (Vec<_>, Vec<_>) = accounts.partition(|account| lost.contains_key(*account));
        let mut usable = Vec::new();
        let mut failures = Vec::new();
        for verdict in self.try_all(standby, lost).await {
            match verdict {
                Ok(account) => usable.push(account),
                Err(why) => failures.push(why),
            }
        }
        if usable.is_empty() {
            return Err(failures.join("; "));
        }
        for verdict in self.try_all(standby, working).await {
            verdict?;
        }
        Ok(usable)
    }

    fn hand_over(&self, node: &Name, usable: &[Name], lost_since: Instant) -> Result<Control, String> {
        let lost = self.lost();
        let (account, loss) = lost.iter().find(|(own, _)| usable.contains(own)).ok_or("the venue is back")?;
        self.node_state.update(|roster, now| {
            roster.own.eligibility.on_relieved(now, lost_since);
            for wait in lost.values().filter_map(|loss| loss.banned_for) {
                roster.own.eligibility.on_told_to_wait(now, wait);
            }
        });
        let why = format!("{node} can use the account {account}, and this node cannot: {}", loss.why);
        Ok(Control::HandOver { to: node.clone(), why })
    }

    /// Each account's name, or why the standby cannot use it.
    async fn try_all(&self, standby: &Standby, accounts: Vec<&Name>) -> Vec<Result<Name, String>> {
        let try_one = async |account: &Name| {
            let verdict = timeout(TRIAL_TIME + secs(3), self.try_one(standby, account)).await;
            let verdict = verdict.unwrap_or_else(|_| Err("it does not answer".into()));
            verdict.map(|()| account.clone()).map_err(|why| format!("{account}: {why}"))
        };
        stream::iter(accounts).map(try_one).buffer_unordered(ACCOUNTS_AT_ONCE).collect().await
    }

    async fn try_one(&self, standby: &Standby, account: &Name) -> Result<(), String> {
        let purpose = Purpose::Trial { account: account.clone() };
        let mut link = link::dial(self.node_state, &standby.address, purpose).await.map_err(|failure| failure.why)?;
        let own_address = self.node_state.settings().public_addresses.get(account).copied();
        let addresses = own_address.zip(standby.public_addresses.get(account).copied());
        let is_from_elsewhere = addresses.is_some_and(|(own, other)| own != other);
        loop {
            match link::receive(&mut link).await.map_err(|error| error.to_string())? {
                Message::Verdict(verdict) => return verdict,
                Message::Spend(budgets) => {
                    let granted = self.lend(TrialBudget { account: account.clone(), budgets, is_from_elsewhere }).await;
                    link::send(&mut link, &granted).await.map_err(|error| error.to_string())?;
                }
            }
        }
    }

    async fn lend(&self, loan: TrialBudget) -> bool {
        let asked = Instant::now();
        while asked.elapsed() < LOAN_WAIT {
            let (reply, granted) = oneshot::channel();
            let _ = self.gateway.send(Control::Lend(loan.clone(), reply)).await;
            if granted.await == Ok(true) {
                return true;
            }
            sleep(LOOK_EVERY / 2).await;
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_standby_is_tried_at_once_and_then_in_turn_ever_more_slowly() {
        let standby =
            |node| Standby { node: Name::new(node), address: String::new(), public_addresses: BTreeMap::new() };
        let standbys = [standby("c"), standby("b")];
        let start = Instant::now();
        let mut search = Search::new(start);
        let mut trials = Vec::new();
        for second in 0..60 {
            let now = start + secs(second);
            if let Some(standby) = search.next(now, &standbys) {
                trials.push(format!("{}{second}", standby.node));
                search.on_tried(now, &standby.node);
            }
        }
        assert_eq!(trials, ["c0", "b1", "c3", "b7", "c15", "b30", "c45"]);
    }
}
