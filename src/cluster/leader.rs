//! One term: runs the gateway, writes its records into etcd, and keeps the lease for as long as the gateway runs.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ordergate_base::time::{Time, ms, secs};
use ordergate_engine::{ABANDONED, CLOSING};
use ordergate_journal::{Origin, Position, StateDir};
use ordergate_native::Outcomes;
use ordergate_protocol::Name;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::compaction::Compactor;
use super::etcd::{LeaseId, Revision};
use super::log::{Claim, Entry, Head, Holder, Log, View};
use super::node_state::{GatewayChannels, NodeState, Route};
use super::registry::Registry;
use super::relief::Relief;
use super::roster::{Stop, Term};
use crate::runner::{self, Control, Ending, Outbox, Source, Takeover, TermEnd, replica};

const WATCH_EVERY: Duration = ms(200);
const RETRY: Duration = ms(50);
/// An entry stays at least this long, by when the leader's own journal has it on the disk.
const TRIM_EVERY: Duration = secs(2);
/// For a node that lags or copies, the log may grow to this many times its usual size.
const MOST_KEPT: u64 = 8;
/// For opening the journal and building the engine.
const START_TIME: Duration = secs(10);
/// Connections that wait for the gateway to take them.
const ARRIVAL_QUEUE: usize = 1024;
const RENEWALS_PER_LEASE: u32 = 8;

/// What stays the same from term to term.
pub(super) struct NodeContext {
    pub node_state: Arc<NodeState>,
    pub dir: StateDir,
    pub source: Source,
    pub outcomes: Outcomes,
}

/// The hold on the leader's key.
#[derive(Clone, Copy)]
pub(super) struct Tenure {
    term: Revision,
    lease: LeaseId,
    until: Time,
}

pub(super) struct Election {
    pub claim: Claim,
    pub tenure: Tenure,
    pub head: Head,
    pub head_revision: Revision,
    /// Of the journal. It is before the head if the last leader died in the middle of a commit.
    pub position: Position,
    pub origin: Origin,
}

/// etcd counts from when a request arrives, and we from when it left. A tenth is left for clocks that run apart.
fn end_of_lease(asked: Time, ttl: Duration) -> Time {
    asked + ttl * 9 / 10
}

/// `None` if another node was first, or the head has changed since `seen`.
pub(super) async fn acquire(
    log: &Log,
    node_state: &NodeState,
    claim: &Claim,
    seen: Revision,
) -> Result<Option<Tenure>, String> {
    let asked = Instant::now();
    let (lease, ttl) = log.etcd.grant(node_state.settings().lease).await?;
    let leader = log.acquire(seen, claim, lease).await?.leader.filter(|(winner, _)| *winner == claim.holder);
    // A standby's clock may have been set meanwhile.
    Ok(leader.map(|(_, term)| Tenure {
        term,
        lease,
        until: end_of_lease(node_state.clock.now() - asked.elapsed(), ttl),
    }))
}

struct Leader<'a> {
    node_state: &'a NodeState,
    log: &'a Log,
    claim: Claim,
    /// `None` while the key is gone.
    tenure: Cell<Option<Tenure>>,
    /// As this node last wrote it, and when.
    head: RefCell<(Head, Revision)>,
    outbox: Outbox,
    began: Time,
}

/// Returns when the term is over, and its gateway has closed the journal.
pub(super) async fn lead(
    context: &NodeContext,
    log: &Log,
    registry: &mut Registry<'_>,
    election: Election,
) -> Result<TermEnd, String> {
    let node_state = &*context.node_state;
    let (replica, outbox) = replica(node_state.settings().lease);
    let Election { claim, tenure, head, head_revision, position, origin } = election;
    let holder = &claim.holder;
    let predecessor = head.writer.as_ref().map(|Holder { node, .. }| {
        let has_let_go = *node == holder.node || node_state.read(|roster, now| roster.has_let_go(now, node));
        if has_let_go { CLOSING } else { ABANDONED }
    });
    let mut config = (*node_state.config()).clone();
    config.set_tag(head.tag);
    let (to_control, control) = mpsc::channel(runner::CONTROL_QUEUE);
    let (socket, clients) = mpsc::channel(ARRIVAL_QUEUE);
    let (native, bots) = config.native.accounts.iter().map(|_| mpsc::channel(ARRIVAL_QUEUE)).unzip();
    let term = Term { log: head.end.log, number: tenure.term, holder: holder.clone() };
    node_state.update(|roster, _| roster.set_elected(Some(term.log), Some(term.clone())));
    node_state.set_channels(Some(GatewayChannels { control: to_control.clone(), socket, native }), |own| {
        own.term = Some(term);
        own.is_fenced = false;
        own.problem = None;
    });
    tracing::info!("this node leads, in term {}", tenure.term);
    let leader = Leader {
        node_state,
        log,
        claim,
        tenure: Cell::new(None),
        head: RefCell::new((head, head_revision)),
        outbox,
        began: node_state.clock.now(),
    };
    leader.hold(tenure);
    let parts = runner::TermParts {
        config,
        source: context.source.clone(),
        origin,
        clock: node_state.clock.clone(),
        takeover: Takeover { replica, position, predecessor },
        node: context.node_state.clone(),
        control,
        clients,
        bots,
        outcomes: context.outcomes.clone(),
    };
    // A stop that came before the term has found no gateway to tell.
    let stop = node_state.read(|roster, _| roster.own.stop);
    if stop == Some(Stop::Cancelling) {
        let _ = to_control.try_send(Control::Stop);
    }
    let (to_ended, mut ended) = oneshot::channel();
    let run = move || runner::run_term(parts, to_ended);
    let is_needed = stop != Some(Stop::LeavingOrders);
    let thread = is_needed.then(|| std::thread::Builder::new().name("gateway".into()).spawn(run));
    let end = tokio::select! {
        end = &mut ended => end,
        why = leader.keep(registry, &to_control) => {
            tracing::warn!("this node no longer leads: {why}");
            leader.lose(&why);
            let _ = to_control.send(Control::Deposed(why)).await;
            ended.await
        }
    };
    let successor = match &end {
        Ok(Ok(TermEnd { ending: Ending::SteppedDown { successor }, .. })) => successor.as_deref(),
        _ => None,
    };
    leader.release(successor).await;
    node_state.set_channels(None, |own| own.end_term(leader.head.borrow().0.end));
    let Some(thread) = thread.transpose().map_err(|error| error.to_string())? else {
        return Ok(TermEnd { ending: Ending::Stopped, unrecorded: None });
    };
    let _ = thread.join();
    end.map_err(|_| "the gateway's thread ended".to_owned())?
}

impl Leader<'_> {
    fn hold(&self, tenure: Tenure) {
        self.tenure.set(Some(tenure));
        self.outbox.lead_until(tenure.until);
    }

    fn lose(&self, why: &str) {
        self.tenure.set(None);
        self.outbox.lose_lead(why.to_owned());
    }

    /// Returns why the term is over.
    async fn keep(&self, registry: &mut Registry<'_>, gateway: &mpsc::Sender<Control>) -> String {
        let replaced = async {
            self.node_state.until_route(|route| !matches!(route, Route::Local(_))).await;
            let successor = self.node_state.read(|roster, now| roster.successor_of(now, roster.own.term.as_ref()?));
            format!("{} has taken the lead", successor.unwrap_or(Name::new("another node")))
        };
        let compactor = Compactor::new(self.node_state, self.log);
        let relief = Relief { node_state: self.node_state, gateway };
        tokio::select! {
            why = replaced => why,
            why = self.watch(registry) => why,
            never = self.write() => match never {},
            never = self.renew() => match never {},
            never = self.trim() => match never {},
            never = compactor.run(|| self.head.borrow().1) => match never {},
            never = compactor.watch_space() => match never {},
            never = relief.run() => match never {},
        }
    }

    /// What the gateway records while one commit is under way goes together in the next.
    async fn write(&self) -> Infallible {
        loop {
            let (records, batch) = self.outbox.next().await;
            for entry in Entry::cut(&records) {
                while !self.append(&entry).await {
                    sleep(RETRY).await;
                }
            }
            let end = self.head.borrow().0.end;
            self.outbox.confirm(batch, end);
        }
    }

    /// Returns whether etcd has the entry. An earlier try may have got through, and then it is not added again.
    async fn append(&self, entry: &Entry) -> bool {
        let Some(tenure) = self.tenure.get() else { return false };
        let (old, seen) = self.head.borrow().clone();
        let end = Position { offset: old.end.offset + entry.span(), ..old.end };
        let head = Head { end, tag: old.tag, writer: Some(self.claim.holder.clone()) };
        match self.log.append(tenure.term, seen, entry, &head).await {
            Ok(view) if view.head.as_ref() == Some(&head) => {
                self.head.replace((head, view.head_revision));
                return true;
            }
            Ok(view) => self.note_leader(tenure, &view),
            Err(why) => self.outbox.note_trouble(why),
        }
        false
    }

    /// `asked_in` is the tenure in which the view was asked for.
    fn note_leader(&self, asked_in: Tenure, view: &View) {
        let is_current = self.tenure.get().is_some_and(|tenure| tenure.term == asked_in.term);
        if is_current && view.leader.as_ref().is_none_or(|(_, term)| *term != asked_in.term) {
            self.lose("its lease has run out");
        }
    }

    /// An order thread that hangs must lose the lead, though the rest of the process runs.
    fn is_gateway_running(&self) -> bool {
        let awake = self.outbox.awake().unwrap_or(self.began + START_TIME);
        self.node_state.clock.now() < awake + self.node_state.settings().lease
    }

    async fn renew(&self) -> Infallible {
        loop {
            if let Some(tenure) = self.tenure.get()
                && self.is_gateway_running()
            {
                let asked = self.node_state.clock.now();
                let renewed = self.log.etcd.renew(tenure.lease).await;
                match renewed {
                    _ if self.tenure.get().is_none_or(|present| present.lease != tenure.lease) => {}
                    Ok(ttl) if ttl.is_zero() => self.lose("its lease has run out"),
                    Ok(ttl) => self.hold(Tenure { until: end_of_lease(asked, ttl), ..tenure }),
                    Err(why) => self.outbox.note_trouble(why),
                }
            }
            sleep(self.node_state.settings().lease / RENEWALS_PER_LEASE).await;
        }
    }

    /// If the lease has run out and nobody else has led meanwhile, the same gateway carries on in a new term.
    async fn watch(&self, registry: &mut Registry<'_>) -> String {
        loop {
            let asked_in = self.tenure.get();
            let (known, known_revision) = self.head.borrow().clone();
            self.node_state.update_own(|own| own.position = Some(known.end));
            if let Ok(view) = registry.read(None).await {
                let is_ours = |head: &Head| {
                    head.writer.as_ref() == Some(&self.claim.holder) || view.head_revision == known_revision
                };
                match &view.head {
                    Some(head) if head.end.log != known.end.log || head.end.offset < known.end.offset => {
                        return "etcd has lost some of the cluster's records".into();
                    }
                    Some(head) if is_ours(head) => {}
                    Some(Head { writer: Some(other), .. }) => return format!("{} has taken the lead", other.node),
                    Some(_) | None => return "etcd has lost the cluster's records".into(),
                }
                if let Some((other, _)) = view.leader.as_ref().filter(|(holder, _)| *holder != self.claim.holder) {
                    return format!("{} has taken the lead", other.node);
                }
                if let Some(tenure) = asked_in {
                    self.note_leader(tenure, &view);
                }
                if view.leader.is_none() && self.tenure.get().is_none() && self.is_gateway_running() {
                    self.resume(view.head_revision).await;
                }
            }
            sleep(WATCH_EVERY).await;
        }
    }

    async fn resume(&self, seen: Revision) {
        if let Ok(Some(tenure)) = acquire(self.log, self.node_state, &self.claim, seen).await {
            tracing::info!("this node leads again, in term {}", tenure.term);
            self.node_state.update_own(|own| {
                if let Some(term) = &mut own.term {
                    term.number = tenure.term;
                }
            });
            self.hold(tenure);
        }
    }

    /// Each round removes only what was there in the round before.
    async fn trim(&self) -> Infallible {
        let mut trimmed = 0;
        loop {
            let end = self.head.borrow().0.end;
            sleep(TRIM_EVERY).await;
            let Some(tenure) = self.tenure.get() else { continue };
            let settings = self.node_state.settings();
            let needed = self.node_state.read(|roster, now| roster.needed_from(now, end.log)).unwrap_or(u64::MAX);
            let until = needed.min(end.offset).saturating_sub(settings.keep);
            let until = until.max(end.offset.saturating_sub(settings.keep * MOST_KEPT));
            if until > trimmed && self.log.trim(tenure.term, until).await.is_ok() {
                trimmed = until;
            }
        }
    }

    /// If this fails, the lease runs out instead.
    async fn release(&self, successor: Option<&str>) {
        if let Some(Tenure { term, lease, .. }) = self.tenure.take() {
            let _ = timeout(secs(1), self.log.release(term, lease, successor)).await;
        }
    }
}
