//! What `status` says of a cluster, and the request that moves its lead.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Name;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct ClusterStatus {
    pub name: Name,
    /// The node whose socket was asked.
    pub node: Name,
    /// The node that owns the venues' connections, if one is in reach.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub leader: Option<Name>,
    /// Why there is no leader, or why it is fenced. While this is set, entries are refused.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    pub nodes: BTreeMap<Name, NodeStatus>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct NodeStatus {
    pub role: Role,
    /// Where the other nodes reach it.
    pub address: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<Name>,
    /// How long ago its journal was last known to have all of the cluster's records.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lag_ms: Option<u64>,
    /// The parts of its config that differ from the leader's.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub config_differs: Vec<String>,
    /// What keeps it from doing its job.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum Role {
    Leader,
    /// It has led, and cannot tell whether it still does. It only cancels.
    Fenced,
    /// It is up to date, and can take over.
    Standby,
    /// It cannot take over: it is catching up, or has a problem.
    Behind,
    /// It does not answer.
    Absent,
    /// A role from a later release.
    #[serde(other)]
    Other,
}

impl NodeStatus {
    /// In one line, for people.
    pub fn describe(&self, name: &str) -> String {
        let mut text = format!("{name} is {}", self.role.word());
        if let Some(lag) = self.lag_ms.filter(|_| self.role != Role::Leader) {
            text += &format!(", with a lag of {lag} ms");
        }
        if !self.config_differs.is_empty() {
            text += &format!("; its config differs from the leader's in {}", self.config_differs.join(", "));
        }
        if let Some(problem) = &self.problem {
            text += &format!(": {problem}");
        }
        text
    }
}

impl Role {
    pub fn word(self) -> Name {
        super::word(self)
    }
}

/// Moves the lead to a standby. The reply's `body` names it as `node`, and the connection then ends.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct Handover {
    /// Without it, the leader chooses.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<Name>,
}
