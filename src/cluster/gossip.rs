//! Every node exchanges heartbeats with every other, several times a second and whenever its role changes.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ordergate_base::time::ms;
use ordergate_protocol::Name;
use tokio::task::{AbortHandle, spawn_local};
use tokio::time::{sleep, timeout};

use super::link::{self, Finding, Link, Purpose};
use super::node_state::NodeState;
use super::roster::{Heartbeat, SILENCE};

const EVERY: Duration = ms(200);
/// The time on a heartbeat that took longer to come is not taken on, unless it is the first.
const PROMPT: Duration = ms(100);

/// Keeps a conversation going with each node of the roster.
pub(super) async fn run(node_state: Arc<NodeState>) {
    let mut talks = BTreeMap::<(Name, String), AbortHandle>::new();
    loop {
        // This is also what lets a node's silence change the route.
        node_state.update(|_, _| {});
        let addresses = node_state.read(|roster, _| roster.addresses());
        for (_, talk) in talks.extract_if(.., |(node, address), _| addresses.get(node) != Some(address)) {
            talk.abort();
        }
        for (node, address) in addresses {
            let start = || spawn_local(keep_talking(node_state.clone(), node.clone(), address.clone())).abort_handle();
            talks.entry((node.clone(), address.clone())).or_insert_with(start);
        }
        sleep(ms(50)).await;
    }
}

async fn keep_talking(node_state: Arc<NodeState>, node: Name, address: String) {
    loop {
        let (why, refused) = match link::dial(&node_state, &address, Purpose::Gossip).await {
            Ok(link) => (format!("{address}: {}", talk(&node_state, &node, link).await), false),
            Err(failure) => (failure.why, failure.finding == Finding::Closed),
        };
        node_state.update(|roster, _| roster.fail(&node, why, refused));
        let _ = timeout(EVERY, node_state.node_came.notified()).await;
    }
}

async fn talk(node_state: &NodeState, node: &Name, mut link: Link) -> io::Error {
    let mut news = node_state.news();
    let mut timed_term = None;
    loop {
        let asked = Instant::now();
        let exchange = async {
            link::send(&mut link, &node_state.heartbeat()).await?;
            link::receive::<Heartbeat>(&mut link).await
        };
        let heartbeat = match timeout(SILENCE, exchange).await {
            Ok(Ok(heartbeat)) if heartbeat.node == *node => heartbeat,
            Ok(Ok(heartbeat)) => return io::Error::other(format!("it is the node {}", heartbeat.node)),
            Ok(Err(error)) => return error,
            Err(_) => return io::Error::other("it has stopped answering"),
        };
        // The heartbeat's time is a little behind by now, which only makes a ban last that much longer.
        let is_current = heartbeat
            .term
            .as_ref()
            .is_some_and(|term| node_state.read(|roster, now| roster.successor_of(now, term).is_none()));
        if is_current && (asked.elapsed() < PROMPT || timed_term != heartbeat.term) {
            node_state.take_time(heartbeat.time);
            timed_term.clone_from(&heartbeat.term);
        }
        node_state.update(|roster, now| roster.hear(now, heartbeat, true));
        let _ = timeout(EVERY, news.changed()).await;
    }
}

pub(super) async fn answer(node_state: &NodeState, node: &Name, mut link: Link) -> io::Result<()> {
    node_state.node_came.notify_waiters();
    loop {
        let heartbeat: Heartbeat = timeout(SILENCE * 2, link::receive(&mut link)).await??;
        if heartbeat.node == *node {
            node_state.update(|roster, now| roster.hear(now, heartbeat, false));
        }
        timeout(SILENCE, link::send(&mut link, &node_state.heartbeat())).await??;
    }
}
