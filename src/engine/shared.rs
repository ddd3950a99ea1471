//! What all accounts have in common.

use bytes::Bytes;

use super::grants::Grants;
use super::lead::Lead;
use super::orders::Orphan;
use super::output::{AccountId, Output};
use super::risk::Halts;
use super::scheduler::Budgets;
use super::twin::Twin;
use crate::base::time::Time;
use crate::net::wire::WireId;
use crate::protocol::{Error, ErrorCode, Name};
use crate::store::Saved;

pub(super) struct Shared {
    pub now: Time,
    pub budgets: Budgets,
    pub grants: Grants,
    pub halts: Halts,
    pub twin: Twin,
    pub last_seq: u64,
    pub last_id: WireId,
    pub random: fastrand::Rng,
    pub journal_error: Option<String>,
    pub lead: Lead,
    /// What a place is told, once the gateway is stopping.
    pub stopping: Option<Error>,
    /// See [`Settings::guest`](super::Settings::guest).
    pub guest: bool,
    pub out: Output,
    /// Lines for every client that may see the account, and the market if one is named.
    pub announcements: Vec<(AccountId, Option<Name>, Bytes)>,
    /// Whose they are takes a look at all accounts. Each comes with whether its market had been listed before.
    pub orphans: Vec<(AccountId, Orphan, bool)>,
}

impl Shared {
    /// `seed` drives the jitter.
    pub fn new(now: Time, saved: &Saved, seed: u64) -> Shared {
        // Ids follow the clock as well, so that they stay unique when the journal is lost.
        let last_id = saved.last_id.max(now.0);
        Shared {
            now,
            budgets: Budgets::default(),
            grants: Grants::default(),
            halts: Halts::new(saved.halts.clone()),
            twin: Twin::new(saved, last_id),
            last_seq: saved.last_seq,
            last_id,
            random: fastrand::Rng::with_seed(seed),
            journal_error: None,
            lead: Lead::Until(Time::NEVER),
            stopping: None,
            guest: false,
            out: Output::default(),
            announcements: Vec::new(),
            orphans: Vec::new(),
        }
    }

    pub fn next_id(&mut self) -> WireId {
        self.last_id += 1;
        self.last_id
    }

    pub fn next_seq(&mut self) -> u64 {
        self.last_seq += 1;
        self.last_seq
    }

    /// `None` while the lead is in doubt. After a stall, inputs come before the news of that.
    pub fn leads_until(&self) -> Option<Time> {
        match self.lead {
            Lead::Until(until) if self.now < until => Some(until),
            _ => None,
        }
    }

    /// Why no place or amend is taken on any account.
    pub fn check_intake(&self) -> Result<(), Error> {
        if let Some(refusal) = &self.stopping {
            return Err(refusal.clone());
        }
        if let Lead::InDoubt(why) = &self.lead {
            return Err(Error::new(ErrorCode::NoLeader, format!("only cancels are sent: {why}")));
        }
        match &self.journal_error {
            Some(cause) => {
                Err(Error::new(ErrorCode::JournalUnavailable, format!("orders cannot be recorded: {cause}")))
            }
            None => Ok(()),
        }
    }
}
