//! What all accounts have in common.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use ordergate_base::time::{Time, micros, secs};
use ordergate_protocol::{Error, ErrorCode, Name};
use ordergate_records::{Catalog, Saved};
use ordergate_venue::wire::WireId;

use super::gaps::Gaps;
use super::grants::Grants;
use super::lead::Lead;
use super::orders::{Class, Orphan, Reason};
use super::output::{AccountId, Output};
use super::public_reads::PublicReads;
use super::risk::Halts;
use super::scheduler::Budgets;
use super::twin::Twin;

/// By then the clock is ahead of any recorded id. A longer time is more likely a clock that was wrong.
const LONGEST_UNRECORDED: Duration = secs(30 * 86_400);

pub(super) struct Shared {
    pub now: Time,
    pub budgets: Budgets,
    pub grants: Grants,
    pub halts: Halts,
    pub twin: Twin,
    pub gaps: Gaps,
    pub catalog: Catalog,
    pub public_reads: PublicReads,
    pub last_seq: u64,
    pub last_id: WireId,
    pub random: fastrand::Rng,
    pub journal_error: Option<String>,
    pub lead: Lead,
    /// The strategies that have sent an urgent exit since the lead fell in doubt, and so still trade through this node.
    pub exiting: BTreeSet<Name>,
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
        // Ids follow the clock as well, so that they stay unique when the journal is lost, and when a run since its last
        // record could write nothing.
        let unrecorded = saved.recorded_at.map_or(Duration::ZERO, |at| now.since(at)).min(LONGEST_UNRECORDED);
        let last_id = (saved.last_id + micros(unrecorded)).max(now.0);
        Shared {
            now,
            budgets: Budgets::default(),
            grants: Grants::default(),
            halts: Halts::new(saved.halts.clone()),
            twin: Twin::new(saved, last_id),
            gaps: Gaps::new(saved, last_id),
            catalog: saved.catalog.clone(),
            public_reads: PublicReads::default(),
            last_seq: saved.last_seq,
            last_id,
            random: fastrand::Rng::with_seed(seed),
            journal_error: None,
            lead: Lead::Until(Time::NEVER),
            exiting: BTreeSet::new(),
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

    /// Whether the gateway may cancel or change the strategy's orders unasked. Another leader may have them by now.
    pub fn may_act_for(&self, strategy: &Name) -> bool {
        self.leads_until().is_some() || self.exiting.contains(strategy)
    }

    /// The reason for pulling quotes, while the journal cannot be relied on.
    pub fn record_doubt(&self) -> Option<Reason> {
        if self.journal_error.is_some() {
            Some(Reason::JOURNAL_UNAVAILABLE)
        } else {
            self.gaps.doubt().map(|_| Reason::HALTED)
        }
    }

    /// Why no such place or amend is taken on any account. Only a stop of the gateway holds back an urgent exit.
    pub fn check_intake(&self, class: Class) -> Result<(), Error> {
        if let Some(refusal) = &self.stopping {
            return Err(refusal.clone());
        }
        if class == Class::UrgentExit {
            return Ok(());
        }
        if let Lead::InDoubt(why) = &self.lead {
            return Err(Error::new(ErrorCode::NoLeader, format!("only cancels, closes and stops are sent: {why}")));
        }
        if let Some(cause) = &self.journal_error {
            return Err(Error::new(ErrorCode::JournalUnavailable, format!("orders cannot be recorded: {cause}")));
        }
        self.gaps.doubt().map_or(Ok(()), |doubt| Err(Error::new(ErrorCode::Halted, doubt)))
    }
}
