//! A node's life in etcd: it follows the log, stands for the lead when that is free, and follows again after a term.

use std::time::{Duration, Instant};

use anyhow::bail;
use ordergate_base::time::{ms, secs};
use ordergate_journal::{Origin, Position};
use ordergate_protocol::Name;
use tokio::time::{sleep_until, timeout};

use super::copy;
use super::courier::Courier;
use super::etcd::Etcd;
use super::follower::Follower;
use super::leader::{self, Election, NodeContext};
use super::lineage::{Comparison, Extent};
use super::log::{Claim, Head, Holder, Log, View};
use super::node_state::{NodeState, Route};
use super::registry::Registry;
use super::roster::{Roster, Stop};
use crate::runner::{CANCELS_UNCONFIRMED, Ending, TermEnd};

const POLL: Duration = ms(100);
/// A node lets the others try first if its config differs from the last leader's, if they do not reach it, or if it is
/// stopping.
const HEAD_START: Duration = ms(400);
/// After its start, a node waits this long to hear all others before it leads. One may have more records than etcd.
const LISTEN_FIRST: Duration = secs(2);
/// Likewise for the nodes that it knew before, if it would begin a new log. A newer journal that came later could no
/// longer join.
const AWAIT_FORMER_NODES: Duration = secs(20);
/// How long a node that stops tries to pass on what it has not recorded.
const LAST_DELIVERY: Duration = secs(2);
/// After a term that could not start, or a copy that failed.
const SETBACK: Duration = secs(3);
/// The clock is saved again once it has been set by more than this.
const CLOCK_STEP_MICROS: u64 = 100_000;

struct Member<'a> {
    context: &'a NodeContext,
    log: &'a Log,
    registry: Registry<'a>,
    tag: u32,
    origin: Origin,
    started: Instant,
    /// Since when the lead has been free.
    vacant_since: Option<Instant>,
    /// It does not stand or copy before this time, for this reason.
    setback: Option<(Instant, String)>,
    saved_clock: u64,
    /// When a problem was last logged.
    logged: Option<Instant>,
    /// Its journal and the cluster's records have gone different ways, so their offsets cannot be compared.
    has_diverged: bool,
    /// When a stop gives up on finding a leader.
    stop_deadline: Option<Instant>,
}

enum Step {
    Wait,
    ReadOn,
    Elected(Election),
}

/// Ends when the node is stopping. `follower` has the journal of `context`.
pub(super) async fn run(context: &NodeContext, (tag, origin): (u32, Origin), follower: Follower) -> anyhow::Result<()> {
    let node_state = &context.node_state;
    let settings = context.node_state.settings();
    let etcd = Etcd::new(settings.etcd.clone(), settings.etcd_tls.clone(), settings.lease / 4)?;
    let log = &Log::new(etcd, &settings.name);
    let registry = Registry::new(node_state, &context.dir, log);
    let saved_clock = node_state.clock.origin();
    let started = Instant::now();
    let mut member = Member {
        context,
        log,
        registry,
        tag,
        origin,
        started,
        vacant_since: None,
        setback: None,
        saved_clock,
        logged: None,
        has_diverged: false,
        stop_deadline: None,
    };
    let courier = Courier::new(node_state, &context.dir);
    let result = tokio::select! {
        result = member.live(follower, &courier) => result,
        never = courier.run() => match never {},
    };
    if matches!(node_state.route(), Route::Remote(_)) {
        let _ = timeout(LAST_DELIVERY, courier.deliver()).await;
    }
    result
}

async fn until_stopping(node_state: &NodeState) -> Stop {
    let mut news = node_state.news();
    loop {
        if let Some(stop) = node_state.read(|roster, _| roster.own.stop) {
            return stop;
        }
        let _ = news.changed().await;
    }
}

impl Member<'_> {
    async fn live(&mut self, mut follower: Follower, courier: &Courier<'_>) -> anyhow::Result<()> {
        let node_state = &self.context.node_state;
        loop {
            for (account, login) in follower.logins() {
                node_state.keep_login(account, login.clone());
            }
            let election = tokio::select! {
                biased;
                stop = until_stopping(node_state) => self.wind_up(stop, &mut follower).await?,
                election = self.follow(&mut follower) => Some(election),
            };
            let Some(election) = election else { return Ok(()) };
            // That moves all of its log into SQLite, where a start reads.
            drop(follower);
            let end = leader::lead(self.context, self.log, &mut self.registry, election).await;
            self.origin = Origin::ThisHost;
            self.vacant_since = None;
            follower = Follower::open(&self.context.dir.path)?;
            match end {
                Ok(TermEnd { ending, unrecorded }) => {
                    if let Some(asks) = unrecorded {
                        courier.add(asks, &follower.halts());
                    }
                    match ending {
                        Ending::SteppedDown { .. } => {}
                        Ending::Stopped => return Ok(()),
                        Ending::StoppedWithCancelsOut => bail!(CANCELS_UNCONFIRMED),
                    }
                }
                Err(why) => {
                    tracing::error!("this node could not take over: {why}");
                    self.set_back(why);
                }
            }
        }
    }

    /// A stop that is to cancel leaves the orders only to a node that is seen to lead, which then stops by the same
    /// rule. If there is none, as when all stop at once, this node takes the lead to cancel them.
    async fn wind_up(&mut self, stop: Stop, follower: &mut Follower) -> anyhow::Result<Option<Election>> {
        let node_state = &self.context.node_state;
        let is_led = |route: &Route| matches!(route, Route::Remote(_));
        if stop == Stop::LeavingOrders || is_led(&node_state.route()) || !follower.has_open_orders()? {
            return Ok(None);
        }
        let deadline = *self.stop_deadline.get_or_insert(Instant::now() + node_state.patience());
        tokio::select! {
            biased;
            () = node_state.until_route(is_led) => Ok(None),
            () = sleep_until(deadline.into()) => {
                let why = node_state.read(|roster, _| roster.why_leaderless());
                bail!(
                    "no node has taken over, so orders may still rest at the venue: {why}; \
                     use `ordergate cancel-all --direct`"
                )
            }
            election = self.follow(follower) => Ok(Some(election)),
        }
    }

    async fn follow(&mut self, follower: &mut Follower) -> Election {
        let node_state = &self.context.node_state;
        loop {
            let position = if self.has_diverged { None } else { follower.position() };
            node_state.update_own(|own| own.position = position);
            let step = self.step(follower).await;
            self.report(step.as_ref().err());
            match step {
                Ok(Step::Elected(election)) => return election,
                Ok(Step::ReadOn) => {}
                Ok(Step::Wait) | Err(_) => {
                    let _ = timeout(POLL, node_state.hurry.notified()).await;
                }
            }
            if node_state.clock.origin().abs_diff(self.saved_clock) > CLOCK_STEP_MICROS {
                self.saved_clock = node_state.clock.origin();
                node_state.clock.save(&self.context.dir);
            }
        }
    }

    fn report(&mut self, problem: Option<&String>) {
        let before = self.context.node_state.read(|roster, _| roster.own.problem.clone());
        match problem {
            Some(why) if before.as_ref() != problem && self.logged.is_none_or(|at| at.elapsed() > secs(10)) => {
                tracing::error!("this node cannot take over: {why}");
                self.logged = Some(Instant::now());
            }
            None if self.logged.take().is_some() => tracing::info!("this node follows the cluster again"),
            _ => {}
        }
        self.context.node_state.update_own(|own| own.problem = problem.cloned());
    }

    async fn step(&mut self, follower: &mut Follower) -> Result<Step, String> {
        // Where there is a leader, a copy takes the place of a journal that has failed.
        if matches!(self.context.node_state.route(), Route::None(_)) {
            follower.retry();
        }
        follower.set_logins(self.context.node_state.logins())?;
        let asked = Instant::now();
        let next = follower.next_offset();
        let node_state = &self.context.node_state;
        let mut view = self.registry.read(follower.position().map(|_| next)).await?;
        let settings = node_state.settings();
        if let Some(other) = view.nodes.get(&settings.node).filter(|address| **address != settings.address) {
            return Err(format!("another node, at {other}, is named {} too", settings.node));
        }
        self.has_diverged = false;
        let Some(head) = view.head.clone() else { return self.begin_log(follower, &view).await };
        let cluster = Extent { lineage: &view.lineage, end: head.end };
        let comparison = follower.compare_with(&cluster);
        match comparison {
            // etcd has gone back, as to a backup. A leader that it names is from that time.
            Comparison::Ahead if !matches!(node_state.route(), Route::Remote(_)) => {
                return self.begin_log(follower, &view).await;
            }
            Comparison::Ahead | Comparison::Diverged => {
                self.has_diverged = comparison == Comparison::Diverged;
                return Err(format!(
                    "its journal has records that the cluster lacks; to carry on with them, stop the other nodes and \
                     delete {} in etcd; to give them up, stop this node and move `journal.*` out of {}",
                    self.head_key(),
                    self.context.dir.path.display()
                ));
            }
            Comparison::Contained | Comparison::Unknown => {}
        }
        let is_on_log = follower.position().is_some_and(|position| position.log == head.end.log);
        if comparison == Comparison::Unknown || !is_on_log {
            return self.copy(follower, &cluster).await;
        }
        if self.tag != head.tag {
            self.context
                .dir
                .save_tag(head.tag)
                .map_err(|error| format!("the cluster's tag cannot be saved: {error}"))?;
            self.tag = head.tag;
        }
        let is_next = view.entries.first().map_or(next == head.end.offset, |(offset, _)| *offset == next);
        if !is_next {
            return self.copy(follower, &cluster).await;
        }
        follower.set_lineage(&view.lineage)?;
        follower.apply(node_state.clock.now(), std::mem::take(&mut view.entries))?;
        if follower.next_offset() < head.end.offset {
            return Ok(Step::ReadOn);
        }
        node_state.update_own(|own| own.caught_up = Some(asked));
        self.stand(follower, view, head).await
    }

    fn is_listening(&self) -> bool {
        self.started.elapsed() < LISTEN_FIRST && !self.context.node_state.read(Roster::has_heard_all)
    }

    fn set_back(&mut self, why: String) -> String {
        self.setback = Some((Instant::now() + SETBACK, why.clone()));
        why
    }

    fn check_setback(&mut self) -> Result<(), String> {
        self.setback.take_if(|(until, _)| Instant::now() >= *until);
        self.setback.as_ref().map_or(Ok(()), |(_, why)| Err(why.clone()))
    }

    /// Stands for the lead, if that is free. The journal has every record up to `head`.
    async fn stand(&mut self, follower: &mut Follower, view: View, head: Head) -> Result<Step, String> {
        let node_state = &self.context.node_state;
        let settings = self.context.node_state.settings();
        self.check_setback()?;
        let is_awaited = |node: &Name| *node != settings.node && !node_state.read(|roster, _| roster.is_gone(node));
        if view.leader.is_some() || view.successor.as_ref().is_some_and(is_awaited) {
            self.vacant_since = None;
            return Ok(Step::Wait);
        }
        let vacant_for = self.vacant_since.get_or_insert_with(Instant::now).elapsed();
        let is_second_choice = node_state.read(|roster, now| {
            roster.differs_from_last_leader(&settings.digests) || roster.is_unreached(now) || roster.own.stop.is_some()
        });
        let is_named = view.successor.as_ref() == Some(&settings.node);
        if self.is_listening() || (is_second_choice && !is_named && vacant_for < HEAD_START) {
            return Ok(Step::Wait);
        }
        // etcd has gone back, or the heartbeat of a leader that has only just gone is newer than what was read.
        if node_state.read(|roster, now| roster.ahead_of(now, Some(head.end.offset), Some(head.end.log))).is_some() {
            return Ok(Step::Wait);
        }
        let holder = Holder { node: settings.node.clone(), run: fastrand::u64(..) };
        let claim = Claim { lineage: view.lineage.continued_by(holder.run, head.end.offset), holder };
        follower.set_lineage(&claim.lineage)?;
        let Some(tenure) = leader::acquire(self.log, node_state, &claim, view.head_revision).await? else {
            return Ok(Step::Wait);
        };
        let position = follower.position().unwrap_or(head.end);
        let head_revision = view.head_revision;
        Ok(Step::Elected(Election { claim, tenure, head, head_revision, position, origin: self.origin }))
    }

    /// etcd has none of the cluster's records, or not all that this node has. Its journal becomes the cluster's.
    async fn begin_log(&mut self, follower: &mut Follower, view: &View) -> Result<Step, String> {
        follower.check()?;
        let node_state = &self.context.node_state;
        let offset = follower.position().map(|position| position.offset);
        if let Some(node) = node_state.read(|roster, now| roster.ahead_of(now, offset, None)) {
            return Err(format!("etcd lacks the cluster's records, and {node} has more of them than this node"));
        }
        if view.leader.is_some() || self.is_listening() {
            return Ok(Step::Wait);
        }
        if offset.is_some_and(|offset| offset > 0)
            && self.started.elapsed() < AWAIT_FORMER_NODES
            && let Some(node) = self.registry.former_node_not_heard()
        {
            return Err(format!("etcd lacks the cluster's records, and {node} may have more; it gets 20 s to start"));
        }
        // The journal comes first: a log that no journal belongs to could never be led.
        let end = Position { log: fastrand::u64(..), offset: offset.unwrap_or(0) };
        let was_on_no_log = follower.position().is_none();
        follower.begin(end)?;
        let head = Head { end, tag: self.tag, writer: view.head.clone().and_then(|head| head.writer) };
        if self.log.begin(view.head_revision, &head, &follower.lineage()).await?.head == Some(head) {
            let what = if was_on_no_log { "a new cluster" } else { "a new log, since etcd has lost records," };
            tracing::warn!("{what} begins with this node's journal");
        }
        Ok(Step::ReadOn)
    }

    fn head_key(&self) -> String {
        format!("/ordergate/{}/state/head", self.context.node_state.settings().name)
    }

    async fn copy(&mut self, follower: &mut Follower, cluster: &Extent<'_>) -> Result<Step, String> {
        let node_state = &self.context.node_state;
        let dir = &self.context.dir;
        self.check_setback()?;
        let Route::Remote(leader) = node_state.await_route().await else {
            return Err(format!(
                "it needs a copy of the leader's journal, and no leader is in reach; if none will come back, \
                 delete {} in etcd, and the running node with the most records begins anew",
                self.head_key()
            ));
        };
        if follower.compare_with(cluster) != Comparison::Contained
            && let Some(contents) = follower.contents_at_stake()
        {
            return Err(self.set_back(format!(
                "its journal has {contents} that the cluster may not know; settle them and move `journal.*` out of {}, \
                 or begin a cluster of another name with this node",
                dir.path.display()
            )));
        }
        let node = &leader.holder.node;
        tracing::info!("copying the journal of {node}");
        let doing = format!("it is copying the journal of {node}");
        node_state.update_own(|own| (own.copying_from, own.problem) = (Some(cluster.end.offset), Some(doing)));
        let installed =
            copy::fetch(node_state, &leader, &dir.path).await.and_then(|copy| follower.replace(copy, cluster));
        node_state.update_own(|own| (own.copying_from, own.position) = (None, follower.position()));
        installed.map_err(|why| self.set_back(format!("the journal of {node} could not be copied: {why}")))?;
        self.origin = Origin::ThisHost;
        Ok(Step::ReadOn)
    }
}
