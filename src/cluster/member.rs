//! A node's life in etcd: it follows the log, stands for the lead when that is free, and follows again after a term.

use std::time::{Duration, Instant};

use tokio::time::timeout;

use super::board::{Board, Route};
use super::copy;
use super::etcd::Etcd;
use super::follower::Follower;
use super::leader::{self, Election, Home};
use super::log::{Head, Holder, Log, View};
use super::registry::Registry;
use super::roster::Roster;
use crate::base::time::{ms, secs};
use crate::store::{Origin, Position};

const POLL: Duration = ms(100);
/// A node lets the others try first if its config differs from the last leader's, or if they do not reach it.
const HEAD_START: Duration = ms(400);
/// After its start, a node waits this long to hear all others before it leads. One may have more records than etcd.
const LISTEN_FIRST: Duration = secs(2);
/// After a term that could not start, or a copy that failed.
const SETBACK: Duration = secs(3);

struct Member<'a> {
    home: &'a Home,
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
}

enum Step {
    Wait,
    ReadOn,
    Elected(Election),
}

/// Ends when the node is stopping. `follower` has the journal of `home`.
pub(super) async fn run(home: &Home, (tag, origin): (u32, Origin), mut follower: Follower) -> anyhow::Result<()> {
    let (board, settings) = (&home.board, home.board.settings());
    let etcd = Etcd::new(settings.etcd.clone(), settings.etcd_tls.clone(), settings.lease / 4)?;
    let log = &Log::new(etcd, &settings.name);
    let (registry, saved_clock, started) = (Registry::new(board, &home.dir, log), board.clock.origin(), Instant::now());
    let mut member = Member {
        home,
        log,
        registry,
        tag,
        origin,
        started,
        vacant_since: None,
        setback: None,
        saved_clock,
        logged: None,
    };
    loop {
        let election = tokio::select! {
            election = member.follow(&mut follower) => election,
            () = until_stopping(board) => return Ok(()),
        };
        // That moves all of its log into SQLite, where a start reads.
        drop(follower);
        if let Err(why) = leader::lead(home, log, &mut member.registry, election).await {
            tracing::error!("this node could not take over: {why}");
            member.set_back(why);
        }
        (member.origin, member.vacant_since) = (Origin::ThisHost, None);
        if board.read(|roster, _| roster.own.is_stopping) {
            return Ok(());
        }
        follower = Follower::open(&home.dir.path)?;
    }
}

async fn until_stopping(board: &Board) {
    let mut news = board.news();
    while !board.read(|roster, _| roster.own.is_stopping) && news.changed().await.is_ok() {}
}

impl Member<'_> {
    async fn follow(&mut self, follower: &mut Follower) -> Election {
        let board = &self.home.board;
        loop {
            board.update_own(|own| own.position = follower.position());
            let step = self.step(follower).await;
            self.report(step.as_ref().err());
            match step {
                Ok(Step::Elected(election)) => return election,
                Ok(Step::ReadOn) => {}
                Ok(Step::Wait) | Err(_) => drop(timeout(POLL, board.hurry.notified()).await),
            }
            if board.clock.origin().abs_diff(self.saved_clock) > 100_000 {
                self.saved_clock = board.clock.origin();
                board.clock.save(&self.home.dir);
            }
        }
    }

    fn report(&mut self, problem: Option<&String>) {
        let before = self.home.board.read(|roster, _| roster.own.problem.clone());
        match problem {
            Some(why) if before.as_ref() != problem && self.logged.is_none_or(|at| at.elapsed() > secs(10)) => {
                tracing::error!("this node cannot take over: {why}");
                self.logged = Some(Instant::now());
            }
            None if self.logged.take().is_some() => tracing::info!("this node follows the cluster again"),
            _ => {}
        }
        self.home.board.update_own(|own| own.problem = problem.cloned());
    }

    async fn step(&mut self, follower: &mut Follower) -> Result<Step, String> {
        // Where there is a leader, a copy takes the place of a journal that has failed.
        if matches!(self.home.board.route(), Route::None(_)) {
            follower.retry();
        }
        let (asked, next, board) = (Instant::now(), follower.next_offset(), &self.home.board);
        let mut view = self.registry.read(follower.position().map(|_| next)).await?;
        let settings = board.settings();
        if let Some(other) = view.nodes.get(&settings.node).filter(|address| **address != settings.address) {
            return Err(format!("another node, at {other}, is named {} too", settings.node));
        }
        let Some(head) = view.head.clone() else { return self.begin_log(follower, &view).await };
        let is_on_log = follower.position().is_some_and(|position| position.log == head.end.log);
        if is_on_log && self.tag != head.tag {
            self.home.dir.save_tag(head.tag).map_err(|error| format!("the cluster's tag cannot be saved: {error}"))?;
            self.tag = head.tag;
        }
        if is_on_log && next > head.end.offset && !matches!(board.route(), Route::Remote(_)) {
            // etcd has gone back, as to a backup. A leader that it names is from that time.
            return self.begin_log(follower, &view).await;
        }
        let is_next = view.entries.first().map_or(next == head.end.offset, |(offset, _)| *offset == next);
        if !(is_on_log && is_next) {
            return self.copy(follower, &head).await;
        }
        follower.apply(board.clock.now(), std::mem::take(&mut view.entries))?;
        if follower.next_offset() < head.end.offset {
            return Ok(Step::ReadOn);
        }
        board.update_own(|own| own.caught_up = Some(asked));
        self.stand(follower, view, head).await
    }

    fn is_listening(&self) -> bool {
        self.started.elapsed() < LISTEN_FIRST && !self.home.board.read(Roster::has_heard_all)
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
    async fn stand(&mut self, follower: &Follower, view: View, head: Head) -> Result<Step, String> {
        let (board, settings) = (&self.home.board, self.home.board.settings());
        self.check_setback()?;
        if view.leader.is_some() || view.successor.as_ref().is_some_and(|node| *node != settings.node) {
            self.vacant_since = None;
            return Ok(Step::Wait);
        }
        let vacant_for = self.vacant_since.get_or_insert_with(Instant::now).elapsed();
        let is_second_choice =
            board.read(|roster, now| roster.differs_from_last_leader(&settings.digests) || roster.is_unreached(now));
        if self.is_listening() || (is_second_choice && view.successor.is_none() && vacant_for < HEAD_START) {
            return Ok(Step::Wait);
        }
        // etcd has gone back, or the card of a leader that has only just gone is newer than what was read.
        if board.read(|roster, now| roster.ahead_of(now, Some(head.end.offset), Some(head.end.log))).is_some() {
            return Ok(Step::Wait);
        }
        let holder = Holder { node: settings.node.clone(), run: fastrand::u64(..) };
        let Some(tenure) = leader::acquire(self.log, board, &holder, view.head_revision).await? else {
            return Ok(Step::Wait);
        };
        let (position, head_revision) = (follower.position().unwrap_or(head.end), view.head_revision);
        Ok(Step::Elected(Election { holder, tenure, head, head_revision, position, origin: self.origin }))
    }

    /// etcd has none of the cluster's records, or not all that this node has. Its journal becomes the cluster's.
    async fn begin_log(&mut self, follower: &mut Follower, view: &View) -> Result<Step, String> {
        follower.check()?;
        let (board, offset) = (&self.home.board, follower.position().map(|position| position.offset));
        if let Some(node) = board.read(|roster, now| roster.ahead_of(now, offset, None)) {
            return Err(format!("etcd lacks the cluster's records, and {node} has more of them than this node"));
        }
        if view.leader.is_some() || self.is_listening() {
            return Ok(Step::Wait);
        }
        // The journal comes first: a log that no journal belongs to could never be led.
        let end = Position { log: fastrand::u64(..), offset: offset.unwrap_or(0) };
        let was_on_no_log = follower.position().is_none();
        follower.commit(Vec::new(), end)?;
        let head = Head { end, tag: self.tag, writer: view.head.clone().and_then(|head| head.writer) };
        if self.log.begin(view.head_revision, &head).await?.head == Some(head) {
            let what = if was_on_no_log { "a new cluster" } else { "a new log, since etcd has lost records," };
            tracing::warn!("{what} begins with this node's journal");
        }
        Ok(Step::ReadOn)
    }

    async fn copy(&mut self, follower: &mut Follower, head: &Head) -> Result<Step, String> {
        let (board, dir) = (&self.home.board, &self.home.dir);
        self.check_setback()?;
        let Route::Remote(leader) = board.await_route().await else {
            let key = format!("/ordergate/{}/state/head", board.settings().name);
            return Err(format!(
                "it needs a copy of the leader's journal, and no leader is in reach; if none will come back, \
                 delete {key} in etcd, and the running node with the most records begins anew"
            ));
        };
        // Of another gateway, or with records that etcd has lost.
        let is_ahead = |own: Position| own.log == head.end.log && own.offset > head.end.offset;
        let is_foreign = self.tag != head.tag || follower.position().is_none_or(is_ahead);
        if is_foreign && let Some(contents) = follower.contents_at_stake() {
            return Err(self.set_back(format!(
                "its journal has {contents} that the cluster may not know; settle them and move `journal.*` out of {}, \
                 or begin a cluster of another name with this node",
                dir.path.display()
            )));
        }
        let node = &leader.holder.node;
        tracing::info!("copying the journal of {node}");
        let doing = format!("it is copying the journal of {node}");
        board.update_own(|own| (own.copying_from, own.problem) = (Some(head.end.offset), Some(doing)));
        let installed = copy::fetch(board, &leader, &dir.path).await.and_then(|copy| follower.replace(copy, head.end));
        board.update_own(|own| (own.copying_from, own.position) = (None, follower.position()));
        installed.map_err(|why| self.set_back(format!("the journal of {node} could not be copied: {why}")))?;
        self.origin = Origin::ThisHost;
        Ok(Step::ReadOn)
    }
}
