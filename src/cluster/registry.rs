//! The list of nodes in etcd.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ordergate_base::time::secs;
use ordergate_journal::StateDir;
use ordergate_protocol::Name;

use super::link::{self, Finding, Purpose};
use super::log::{Log, View};
use super::node_state::NodeState;
use super::roster::Term;

const REGISTER_EVERY: Duration = secs(3600);
/// The file in the state folder with the other nodes' addresses, for a start while etcd is down.
const PEERS: &str = "peers";

/// Reads the cluster's keys, passes on what they say of its nodes, and keeps this one listed there.
pub(super) struct Registry<'a> {
    node_state: &'a NodeState,
    dir: &'a StateDir,
    log: &'a Log,
    registered: Option<Instant>,
    /// When another node with this one's name last answered.
    namesake_seen: Option<Instant>,
    saved: BTreeMap<Name, String>,
    /// The other nodes that it knew of when it last ran. An etcd that has lost its data lists none of them.
    former: Vec<Name>,
}

impl<'a> Registry<'a> {
    pub fn new(node_state: &'a NodeState, dir: &'a StateDir, log: &'a Log) -> Registry<'a> {
        let saved: BTreeMap<Name, String> =
            dir.read(PEERS).and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default();
        node_state.update(|roster, now| roster.set_peers(now, &saved));
        let former = saved.keys().cloned().collect();
        Registry { node_state, dir, log, registered: None, namesake_seen: None, saved, former }
    }

    pub fn former_node_not_heard(&self) -> Option<&Name> {
        self.former.iter().find(|node| !self.node_state.read(|roster, now| roster.is_heard(now, node)))
    }

    /// The name stays with the node that is listed, for as long as that answers.
    async fn has_namesake_at(&mut self, address: &str) -> bool {
        if self.namesake_seen.is_none_or(|at| at.elapsed() > secs(1)) {
            let failure = link::dial(self.node_state, address, Purpose::Gossip).await.err();
            self.namesake_seen = failure.filter(|failure| failure.finding == Finding::Namesake).map(|_| Instant::now());
        }
        self.namesake_seen.is_some()
    }

    pub async fn read(&mut self, from: Option<u64>) -> Result<View, String> {
        let node_state = self.node_state;
        let settings = self.node_state.settings();
        self.log.etcd.set_tls(settings.etcd_tls.as_ref());
        let view = self.log.read(from).await?;
        let mut peers = view.nodes.clone();
        let listed = peers.remove(&settings.node);
        let log = view.head.as_ref().map(|head| head.end.log);
        let term = view.leader.clone().zip(log).map(|((holder, number), log)| Term { log, number, holder });
        node_state.update(|roster, now| {
            roster.set_peers(now, &peers);
            roster.set_elected(log, term);
        });
        let is_due = match listed {
            None => true,
            Some(address) if address == settings.address => {
                self.registered.is_none_or(|at| at.elapsed() > REGISTER_EVERY)
            }
            Some(other) => !self.has_namesake_at(&other).await,
        };
        if is_due {
            self.log.register(&settings.node, &settings.address).await?;
            self.registered = Some(Instant::now());
            return Ok(View { nodes: peers, ..view });
        }
        if peers != self.saved {
            let _ = self.dir.write(PEERS, &serde_json::to_string(&peers).expect("its keys are strings"));
            self.saved = peers;
        }
        Ok(view)
    }
}
