//! Several hosts that stand for one gateway. One node leads and runs the gateway; the others pass their clients to it,
//! follow its records, and take over when it is gone.
//!
//! Who leads, and the order of the records, are etcd's decisions. What the nodes tell each other only brings news of
//! those sooner, or where etcd is out of reach.

// The node's main thread: its sockets.
mod clients;
mod gossip;
mod lobby;
mod native;
mod node;
mod passing;
mod peers;
mod trial;

// Its second thread, which talks to etcd.
mod compaction;
mod copy;
mod courier;
mod etcd;
mod follower;
mod leader;
mod lineage;
mod log;
mod member;
mod registry;
mod relief;
mod watch;

// What they have in common.
mod eligibility;
mod link;
mod node_state;
mod roster;

pub(crate) use self::node::Node;
