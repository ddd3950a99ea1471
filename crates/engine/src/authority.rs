//! What the gateway as a whole may do now: whether it leads, is halted or stopping, and can trust its journal.

use std::collections::BTreeSet;

use ordergate_base::time::Time;
use ordergate_protocol::{Error, ErrorCode, Name, Scope};
use ordergate_records::Saved;
use ordergate_venue::wire::WireId;

use super::gaps::Gaps;
use super::ids::Ids;
use super::orders::{Class, Reason};
use super::risk::Halts;
use super::second_gateway::SecondGateway;

/// A gateway on its own always leads.
#[derive(Clone)]
pub enum Lead {
    /// No other node can take over before this time.
    Until(Time),
    /// Why another node may have taken over. Only cancels and urgent exits are sent.
    InDoubt(String),
}

pub(super) struct Authority {
    lead: Lead,
    /// The strategies that have sent an urgent exit since the lead fell in doubt, and so still trade through this node.
    exiting: BTreeSet<Name>,
    /// What a place is told, once the gateway is stopping.
    stopping: Option<Error>,
    journal_error: Option<String>,
    /// See [`Settings::guest`](super::Settings::guest).
    is_guest: bool,
    halts: Halts,
    gaps: Gaps,
    second_gateway: SecondGateway,
    /// The accounts have yet to act on a change.
    has_changed: bool,
}

/// Whose an open order is that bears our tag, and that no account has a record of.
#[derive(Debug, PartialEq)]
pub(super) enum Tagged {
    Ours,
    /// It may be the next leader's. If it is not, a later listing finds it again.
    Undecided,
    /// It belongs to the stopped gateway that this one stands in for.
    OfStoppedGateway,
    OfSecondGateway,
}

impl Authority {
    /// This run's request ids begin after `first_id`.
    pub fn new(saved: &Saved, first_id: WireId, is_guest: bool) -> Authority {
        Authority {
            lead: Lead::Until(Time::NEVER),
            exiting: BTreeSet::new(),
            stopping: None,
            journal_error: None,
            is_guest,
            halts: Halts::new(saved.halts.clone()),
            gaps: Gaps::new(saved, first_id),
            second_gateway: SecondGateway::new(saved, first_id),
            has_changed: true,
        }
    }

    pub fn has_changed(&self) -> bool {
        self.has_changed
    }

    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    pub fn is_guest(&self) -> bool {
        self.is_guest
    }

    /// Why no such place or amend is taken on any account. Only a stop of the gateway holds back an urgent exit.
    pub fn check_intake(&self, class: Class) -> Result<(), Error> {
        if let Some(refusal) = &self.stopping {
            return Err(refusal.clone());
        }
        if class == Class::UrgentExit {
            return Ok(());
        }
        if let Some(why) = self.lead_doubt() {
            return Err(Error::new(ErrorCode::NoLeader, format!("only cancels, closes and stops are sent: {why}")));
        }
        if let Some(cause) = &self.journal_error {
            return Err(Error::new(ErrorCode::JournalUnavailable, format!("orders cannot be recorded: {cause}")));
        }
        self.gaps.doubt().map_or(Ok(()), |doubt| Err(Error::new(ErrorCode::Halted, doubt)))
    }

    // The lead.

    /// Returns whether the lead has fallen into doubt, or come out of it.
    pub fn set_lead(&mut self, lead: Lead) -> bool {
        let was_in_doubt = self.lead_doubt().is_some();
        self.lead = lead;
        let is_news = was_in_doubt != self.lead_doubt().is_some();
        if is_news {
            self.exiting.clear();
            self.has_changed = true;
        }
        is_news
    }

    pub fn lead_doubt(&self) -> Option<&str> {
        match &self.lead {
            Lead::InDoubt(why) => Some(why),
            Lead::Until(_) => None,
        }
    }

    /// `None` while the lead is in doubt. After a stall, inputs come before the news of that.
    pub fn leads_until(&self, now: Time) -> Option<Time> {
        match self.lead {
            Lead::Until(until) if now < until => Some(until),
            _ => None,
        }
    }

    pub fn leads(&self, now: Time) -> bool {
        self.leads_until(now).is_some()
    }

    /// Whether the gateway may cancel or change the strategy's orders unasked. Another leader may have them by now.
    pub fn may_act_for(&self, now: Time, strategy: &Name) -> bool {
        self.leads(now) || self.exiting.contains(strategy)
    }

    pub fn on_urgent_exit_sent(&mut self, now: Time, strategy: &Name) {
        if !self.leads(now) {
            self.exiting.insert(strategy.clone());
        }
    }

    pub fn on_strategy_gone(&mut self, strategy: &Name) {
        self.exiting.remove(strategy);
    }

    // Stopping.

    /// `refusal` is what a place is told from now on.
    pub fn stop(&mut self, refusal: Error) {
        self.stopping = Some(refusal);
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.is_some()
    }

    /// What clients are told, if the gateway stops so that another node can lead.
    pub fn stepping_down(&self) -> Option<&Error> {
        self.stopping.as_ref().filter(|why| why.code == ErrorCode::NoLeader)
    }

    // Halts.

    pub fn halts(&self) -> &Halts {
        &self.halts
    }

    pub fn halt(&mut self, scope: &Scope) -> Result<(), Error> {
        self.has_changed = true;
        self.halts.add(scope)
    }

    /// Returns whether there was a halt with exactly this scope.
    pub fn lift_halt(&mut self, scope: &Scope) -> Result<bool, Error> {
        self.has_changed = true;
        self.halts.lift(scope)
    }

    // The journal.

    pub fn journal_error(&self) -> Option<&str> {
        self.journal_error.as_deref()
    }

    pub fn set_journal_error(&mut self, cause: Option<String>) {
        self.has_changed |= cause.is_some() != self.journal_error.is_some();
        self.journal_error = cause;
    }

    pub fn gaps(&self) -> &Gaps {
        &self.gaps
    }

    /// The reason for pulling quotes, while the journal cannot be relied on.
    pub fn reason_to_pull_quotes(&self) -> Option<Reason> {
        if self.journal_error.is_some() {
            Some(Reason::JOURNAL_UNAVAILABLE)
        } else {
            self.gaps.doubt().map(|_| Reason::HALTED)
        }
    }

    /// Whether an order of ours that the journal lacks has no known explanation.
    pub fn expects_whole_journal(&self) -> bool {
        self.gaps.doubt().is_none() && !self.second_gateway.is_suspected() && !self.is_guest
    }

    /// The venue has an order of ours that the journal should know, and does not.
    pub fn on_lost_order(&mut self, now: Time, account: &Name, venue_id: &Name, ids: &mut Ids) {
        if self.expects_whole_journal() {
            let cause = format!("the journal is older than this gateway's order {venue_id} in {account}");
            self.gaps.raise_doubt(&cause, ids.skip_lost_seqs(now));
            self.has_changed = true;
        }
    }

    /// An operator has dealt with a missing or older journal. Returns whether there was one.
    pub fn lift_doubt(&mut self) -> bool {
        self.has_changed = true;
        self.gaps.lift_doubt()
    }

    /// The request left without a record, and its order is in the journal from now on.
    pub fn on_recorded_late(&mut self, wire: WireId) {
        self.gaps.take(wire);
    }

    // Other gateways.

    pub fn suspects_second_gateway(&self) -> bool {
        self.second_gateway.is_suspected()
    }

    /// `wire` is the request that made the order, and `last_id` our latest.
    pub fn whose(&mut self, now: Time, wire: WireId, last_id: WireId, is_found_at_start: bool) -> Tagged {
        if !self.leads(now) {
            Tagged::Undecided
        } else if self.is_guest {
            Tagged::OfStoppedGateway
        } else if self.second_gateway.is_ours(wire, last_id, is_found_at_start) {
            Tagged::Ours
        } else {
            Tagged::OfSecondGateway
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Time = Time(1_000_000);

    fn refusals(authority: &Authority) -> [Option<ErrorCode>; 3] {
        Class::ALL.map(|class| authority.check_intake(class).err().map(|error| error.code))
    }

    #[test]
    fn only_a_stop_of_the_gateway_holds_back_an_urgent_exit() {
        let mut authority = Authority::new(&Saved::default(), 100, false);
        assert_eq!(refusals(&authority), [None; 3]);
        authority.set_journal_error(Some("the disk is full".into()));
        assert_eq!(
            refusals(&authority),
            [Some(ErrorCode::JournalUnavailable), Some(ErrorCode::JournalUnavailable), None]
        );
        authority.set_lead(Lead::InDoubt("etcd is away".into()));
        assert_eq!(refusals(&authority), [Some(ErrorCode::NoLeader), Some(ErrorCode::NoLeader), None]);
        authority.stop(Error::new(ErrorCode::ShuttingDown, "stopping"));
        assert_eq!(refusals(&authority), [Some(ErrorCode::ShuttingDown); 3]);
    }

    #[test]
    fn in_doubt_it_acts_only_for_a_strategy_that_has_exited_through_it_since() {
        let mut authority = Authority::new(&Saved::default(), 100, false);
        let strategy = Name::new("a");
        authority.on_urgent_exit_sent(NOW, &strategy);
        authority.set_lead(Lead::InDoubt("etcd is away".into()));
        assert!(!authority.may_act_for(NOW, &strategy));
        assert_eq!(authority.whose(NOW, 101, 102, false), Tagged::Undecided);
        authority.on_urgent_exit_sent(NOW, &strategy);
        assert!(authority.may_act_for(NOW, &strategy) && !authority.may_act_for(NOW, &"b".into()));
    }
}
