//! What one node knows of all nodes, and what follows from it: who leads, and who could.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ordergate_base::text::{is_name, listed};
use ordergate_base::time::{Time, millis, ms, secs};
use ordergate_journal::Position;
use ordergate_protocol::{ClusterStatus, Error, ErrorCode, Name, NodeStatus, Role};
use serde::{Deserialize, Serialize};

use super::eligibility::Eligibility;
use super::log::Holder;
use crate::config::cluster::{Digests, Settings};
use crate::runner::Loss;

/// A node that has not been heard for this long is absent.
pub(super) const SILENCE: Duration = secs(3);
/// One that lags by more is no standby.
const MOST_LAG: Duration = secs(2);
/// A successor must have answered as recently as this.
const PROMPT: Duration = ms(600);
const MAX_NODES: usize = 64;

/// A node's time as the leader. Within one log, a later term has a higher number.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Term {
    pub log: u64,
    pub number: u64,
    pub holder: Holder,
}

/// What a node tells the others of itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Heartbeat {
    pub node: Name,
    pub status: NodeStatus,
    pub term: Option<Term>,
    pub position: Option<Position>,
    /// While it copies the leader's journal: where the log ended when it began to.
    pub copying_from: Option<u64>,
    pub digests: Digests,
    pub time: Time,
    #[serde(default)]
    pub public_addresses: BTreeMap<Name, IpAddr>,
}

/// Another node, which could take over now.
pub(super) struct Standby {
    pub node: Name,
    pub address: String,
    pub public_addresses: BTreeMap<Name, IpAddr>,
}

/// Another node, which leads.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Leader {
    pub holder: Holder,
    pub address: String,
}

/// This node's part.
#[derive(Default)]
pub(super) struct OwnState {
    pub term: Option<Term>,
    pub is_fenced: bool,
    pub position: Option<Position>,
    pub copying_from: Option<u64>,
    /// When its journal was last known to have every record.
    pub caught_up: Option<Instant>,
    pub problem: Option<String>,
    /// Set by the leader while etcd is short of space.
    pub etcd_shortage: Option<String>,
    /// The accounts that its gateway cannot use.
    pub lost: BTreeMap<Name, Loss>,
    pub eligibility: Eligibility,
    pub stop: Option<Stop>,
}

/// How a node has been told to stop.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stop {
    /// Unless another node carries on, the orders are to go.
    Cancelling,
    LeavingOrders,
}

impl OwnState {
    /// `end` is where its last record is.
    pub fn end_term(&mut self, end: Position) {
        self.term = None;
        self.is_fenced = false;
        self.position = Some(end);
        self.caught_up = None;
        self.problem = None;
        self.etcd_shortage = None;
        self.lost.clear();
    }
}

#[derive(Default)]
struct Peer {
    address: String,
    heartbeat: Option<(Heartbeat, Instant)>,
    /// When it last answered on a connection of ours, if that is still up.
    answered: Option<Instant>,
    answering_since: Option<Instant>,
    failure: Option<String>,
    is_gone: bool,
}

#[derive(Default)]
pub(super) struct Roster {
    pub own: OwnState,
    peers: BTreeMap<Name, Peer>,
    /// The log that etcd has, and its latest term that etcd has told of.
    log: Option<u64>,
    elected: Option<Term>,
    /// When another node last spoke on a connection of its own.
    called: Option<Instant>,
}

fn is_recent(at: Instant, now: Instant) -> bool {
    now < at + SILENCE
}

impl Peer {
    fn live_heartbeat(&self, now: Instant) -> Option<&Heartbeat> {
        self.heartbeat
            .as_ref()
            .filter(|(_, heard)| is_recent(*heard, now) && !self.is_gone)
            .map(|(heartbeat, _)| heartbeat)
    }

    fn reachable_heartbeat(&self, now: Instant) -> Option<&Heartbeat> {
        let answers = self.answered.is_some_and(|at| is_recent(at, now));
        if answers { self.live_heartbeat(now) } else { None }
    }
}

fn differences(ours: &Digests, theirs: &Digests) -> Vec<String> {
    let parts: BTreeSet<_> = ours.keys().chain(theirs.keys()).collect();
    parts.into_iter().filter(|part| ours.get(*part) != theirs.get(*part)).cloned().collect()
}

impl Roster {
    /// The other nodes that etcd lists, with their addresses.
    pub fn set_peers(&mut self, now: Instant, addresses: &BTreeMap<Name, String>) {
        self.peers.retain(|name, peer| addresses.contains_key(name) || peer.live_heartbeat(now).is_some());
        for (name, address) in addresses.iter().filter(|(name, _)| is_name(name)).take(MAX_NODES) {
            self.peers.entry(name.clone()).or_default().address.clone_from(address);
        }
    }

    pub fn addresses(&self) -> BTreeMap<Name, String> {
        self.peers.iter().map(|(name, peer)| (name.clone(), peer.address.clone())).collect()
    }

    /// What etcd has just said. A term whose key has gone stays the latest until another begins.
    pub fn set_elected(&mut self, log: Option<u64>, term: Option<Term>) {
        self.elected = term.or(self.elected.take().filter(|term| Some(term.log) == log));
        self.log = log;
    }

    /// `answered` is whether it came on a connection of ours.
    pub fn hear(&mut self, now: Instant, heartbeat: Heartbeat, answered: bool) {
        if !self.peers.contains_key(&heartbeat.node) && (self.peers.len() >= MAX_NODES || !is_name(&heartbeat.node)) {
            return;
        }
        let new = || Peer { address: heartbeat.status.address.clone(), ..Peer::default() };
        let peer = self.peers.entry(heartbeat.node.clone()).or_insert_with(new);
        if answered {
            if peer.answering_since.is_none() || peer.reachable_heartbeat(now).is_none() {
                peer.answering_since = Some(now);
            }
            peer.answered = Some(now);
            peer.failure = None;
        } else if heartbeat.status.address != peer.address && peer.reachable_heartbeat(now).is_some() {
            // It comes from another node with that name.
            return;
        } else {
            self.called = Some(now);
        }
        peer.heartbeat = Some((heartbeat, now));
        peer.is_gone = false;
    }

    /// `refused` is whether its host has said that nothing listens there.
    pub fn fail(&mut self, node: &Name, why: String, refused: bool) {
        if let Some(peer) = self.peers.get_mut(node) {
            peer.answered = None;
            peer.failure = Some(why);
            peer.is_gone = refused;
        }
    }

    fn heartbeats(&self, now: Instant) -> impl Iterator<Item = &Heartbeat> {
        self.peers.values().filter_map(move |peer| peer.live_heartbeat(now))
    }

    pub fn is_heard(&self, now: Instant, node: &Name) -> bool {
        self.peers.get(node).and_then(|peer| peer.heartbeat.as_ref()).is_some_and(|(_, heard)| is_recent(*heard, now))
    }

    /// Whether its host has said that its process has ended.
    pub fn is_gone(&self, node: &Name) -> bool {
        self.peers.get(node).is_some_and(|peer| peer.is_gone)
    }

    /// Whether this node reaches others, and none reaches it. As the leader it could serve only its own host.
    pub fn is_unreached(&self, now: Instant) -> bool {
        let has_long_answered = |peer: &Peer| {
            peer.reachable_heartbeat(now).is_some() && peer.answering_since.is_some_and(|at| !is_recent(at, now))
        };
        !self.called.is_some_and(|at| is_recent(at, now)) && self.peers.values().any(has_long_answered)
    }

    pub fn has_heard_all(&self, now: Instant) -> bool {
        self.peers.values().all(|peer| peer.live_heartbeat(now).is_some())
    }

    /// The node that is known to have begun a later term than this one.
    pub fn successor_of(&self, now: Instant, term: &Term) -> Option<Name> {
        let is_later =
            |other: &&Term| other.log == term.log && other.number > term.number && other.holder != term.holder;
        let heard = self.heartbeats(now).filter_map(|heartbeat| heartbeat.term.as_ref());
        if let Some(later) =
            heard.chain(&self.own.term).chain(&self.elected).filter(is_later).max_by_key(|term| term.number)
        {
            return Some(later.holder.node.clone());
        }
        // Terms of two logs cannot be compared, but only one of them can be sure of its lead.
        let is_of_new_log = |heartbeat: &&Heartbeat| {
            heartbeat.status.role == Role::Leader && heartbeat.term.as_ref().is_some_and(|other| other.log != term.log)
        };
        let is_in_doubt = self.own.term.as_ref() == Some(term) && self.own.is_fenced;
        if !is_in_doubt {
            return None;
        }
        self.heartbeats(now).find(is_of_new_log).map(|heartbeat| heartbeat.node.clone())
    }

    pub fn is_leading(&self, now: Instant) -> bool {
        self.own.term.as_ref().is_some_and(|term| self.successor_of(now, term).is_none())
    }

    /// The node to pass clients to. It may be fenced: while no other is elected, cancels still go through it.
    pub fn leader(&self, now: Instant) -> Option<Leader> {
        if self.is_leading(now) {
            return None;
        }
        self.peers.values().find_map(|peer| {
            let heartbeat = peer.reachable_heartbeat(now)?;
            let term = heartbeat.term.as_ref().filter(|term| self.successor_of(now, term).is_none())?;
            let is_of_old_log = self.log.is_some_and(|log| log != term.log) && heartbeat.status.role != Role::Leader;
            (!is_of_old_log).then(|| Leader { holder: term.holder.clone(), address: peer.address.clone() })
        })
    }

    /// Why there is no leader to pass clients to.
    pub fn why_leaderless(&self) -> String {
        let unreachable = self.elected.as_ref().and_then(|term| {
            let failure = self.peers.get(&term.holder.node)?.failure.as_ref()?;
            Some(format!("the last leader, {}, is out of reach: {failure}", term.holder.node))
        });
        let causes: Vec<_> = self.own.problem.iter().cloned().chain(unreachable).collect();
        if causes.is_empty() { "no node has been elected yet".into() } else { causes.join("; ") }
    }

    /// Whether the node's sockets at the venues are known to be closed, or closing.
    pub fn has_let_go(&self, now: Instant, node: &Name) -> bool {
        self.peers.get(node).is_some_and(|peer| {
            peer.is_gone || peer.live_heartbeat(now).is_some_and(|heartbeat| heartbeat.term.is_none())
        })
    }

    /// A node that has more of the records than this offset, or that still leads with them.
    pub fn ahead_of(&self, now: Instant, offset: Option<u64>, log: Option<u64>) -> Option<Name> {
        let is_ahead = |heartbeat: &&Heartbeat| {
            let position = heartbeat.position.filter(|position| log.is_none_or(|log| log == position.log));
            position.map(|position| position.offset) > offset || (log.is_none() && heartbeat.term.is_some())
        };
        self.heartbeats(now).find(is_ahead).map(|heartbeat| heartbeat.node.clone())
    }

    /// The earliest offset of the log that another node is still to read.
    pub fn needed_from(&self, now: Instant, log: u64) -> Option<u64> {
        let followed = |heartbeat: &Heartbeat| {
            heartbeat.position.filter(|position| position.log == log).map(|position| position.offset)
        };
        self.heartbeats(now).filter_map(|heartbeat| heartbeat.copying_from.or(followed(heartbeat))).min()
    }

    /// Whether the last leader was heard with another config.
    pub fn differs_from_last_leader(&self, digests: &Digests) -> bool {
        let peer = self.elected.as_ref().and_then(|term| self.peers.get(&term.holder.node));
        peer.and_then(|peer| peer.heartbeat.as_ref()).is_some_and(|(heartbeat, _)| heartbeat.digests != *digests)
    }

    /// Those with the same config come first. There are none for a leader that is fenced.
    pub fn standbys(&self, now: Instant, settings: &Settings) -> Vec<Standby> {
        if self.own.is_fenced {
            return Vec::new();
        }
        let awake = self.peers.values().filter(|peer| peer.answered.is_some_and(|at| now < at + PROMPT));
        let mut standbys: Vec<_> = awake.filter_map(|peer| Some((peer, peer.reachable_heartbeat(now)?))).collect();
        standbys.retain(|(_, heartbeat)| heartbeat.status.role == Role::Standby);
        standbys.sort_by_key(|(_, heartbeat)| heartbeat.digests != settings.digests);
        let describe = |(peer, heartbeat): (&Peer, &Heartbeat)| Standby {
            node: heartbeat.node.clone(),
            address: peer.address.clone(),
            public_addresses: heartbeat.public_addresses.clone(),
        };
        standbys.into_iter().map(describe).collect()
    }

    /// The standby to hand over to.
    pub fn choose_successor(&self, now: Instant, settings: &Settings, wanted: Option<&Name>) -> Result<Name, Error> {
        let refuse = |why| Err(Error::new(ErrorCode::NoStandby, why));
        if wanted == Some(&settings.node) {
            return refuse(format!("{} leads already", settings.node));
        }
        if self.own.is_fenced {
            return refuse(self.own.problem.clone().unwrap_or_default());
        }
        let is_wanted = |name: &Name| wanted.is_none_or(|wanted| wanted == name);
        if let Some(standby) = self.standbys(now, settings).into_iter().find(|standby| is_wanted(&standby.node)) {
            return Ok(standby.node);
        }
        let peers = || self.peers.iter().filter(|(name, _)| is_wanted(name));
        let describe = |(name, peer): (&Name, &Peer)| peer_status(now, peer).describe(name);
        match (peers().map(describe).collect::<Vec<_>>(), wanted) {
            (others, _) if !others.is_empty() => refuse(format!("no standby can take over; {}", others.join("; "))),
            (_, Some(name)) => {
                refuse(format!("there is no node `{name}`; the others are {}", listed(self.peers.keys())))
            }
            (_, None) => refuse("the cluster has no other node".into()),
        }
    }

    pub fn heartbeat(&self, now: Instant, time: Time, settings: &Settings) -> Heartbeat {
        let own = &self.own;
        let lag = own.caught_up.map(|at| now.saturating_duration_since(at));
        let unreached =
            || format!("no other node reaches it at {}; check `advertise` and its certificate", settings.address);
        let problem = own.problem.clone().or(own.stop.map(|_| "it is stopping".into()));
        let problem = problem.or(self.is_unreached(now).then(unreached)).or(own.etcd_shortage.clone());
        let (role, lag) = match own.term {
            Some(_) if own.is_fenced || !self.is_leading(now) => (Role::Fenced, None),
            Some(_) => (Role::Leader, Some(Duration::ZERO)),
            None if problem.is_none() && lag.is_some_and(|lag| lag < MOST_LAG) => (Role::Standby, lag),
            None => (Role::Behind, lag),
        };
        let status = NodeStatus {
            role,
            address: settings.address.clone(),
            version: Some(env!("CARGO_PKG_VERSION").into()),
            lag_ms: lag.map(millis),
            config_differs: Vec::new(),
            problem,
        };
        Heartbeat {
            node: settings.node.clone(),
            status,
            term: own.term.clone(),
            position: own.position,
            copying_from: own.copying_from,
            digests: settings.digests.clone(),
            time,
            public_addresses: settings.public_addresses.clone(),
        }
    }

    pub fn status(&self, now: Instant, settings: &Settings) -> ClusterStatus {
        let own = self.heartbeat(now, Time(0), settings);
        let leader =
            self.leader(now).map(|leader| leader.holder.node).or(self.is_leading(now).then(|| own.node.clone()));
        let heartbeats = || self.heartbeats(now).chain([&own]);
        let mut nodes: BTreeMap<_, _> =
            self.peers.iter().map(|(name, peer)| (name.clone(), peer_status(now, peer))).collect();
        nodes.insert(own.node.clone(), own.status.clone());
        if let Some(standard) = heartbeats().find(|heartbeat| Some(&heartbeat.node) == leader.as_ref()) {
            for heartbeat in heartbeats() {
                let differs = differences(&standard.digests, &heartbeat.digests);
                nodes.entry(heartbeat.node.clone()).and_modify(|status| status.config_differs = differs);
            }
        }
        let problem = match leader.as_ref().and_then(|leader| nodes.get(leader)) {
            Some(leader) if leader.role == Role::Fenced => leader.problem.clone(),
            Some(_) => None,
            None => Some(format!("no leader is in reach: {}", self.why_leaderless())),
        };
        ClusterStatus { name: settings.name.clone(), node: settings.node.clone(), leader, problem, nodes }
    }
}

fn peer_status(now: Instant, peer: &Peer) -> NodeStatus {
    match peer.live_heartbeat(now) {
        Some(heartbeat) if heartbeat.status.role == Role::Standby && peer.reachable_heartbeat(now).is_none() => {
            let why = peer.failure.as_deref().unwrap_or("it has yet to answer");
            let problem = Some(format!("it reaches this node, but is not reached: {why}"));
            NodeStatus { role: Role::Behind, problem, ..heartbeat.status.clone() }
        }
        Some(heartbeat) => heartbeat.status.clone(),
        None => NodeStatus {
            role: Role::Absent,
            address: peer.address.clone(),
            version: None,
            lag_ms: None,
            config_differs: Vec::new(),
            problem: peer.failure.clone(),
        },
    }
}
