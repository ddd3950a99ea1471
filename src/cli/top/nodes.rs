//! Each node of a cluster, with its role and lag.

use ordergate_protocol::{NodeStatus, Role, Status};
use ratatui::style::{Color, Stylize};

use super::cells::wrap;
use super::layout::{Row, Section};

/// Nodes in trouble come first.
pub(super) fn section(status: &Status, width: usize) -> Section {
    let mut nodes: Vec<_> = status.cluster.iter().flat_map(|cluster| &cluster.nodes).collect();
    nodes.sort_by_key(|(_, node)| colour(node) == Color::Green);
    let row = |name: &str, node: &NodeStatus| -> Row {
        let lines = wrap(&format!("node {}", node.describe(name)), width);
        lines.into_iter().map(|line| line.fg(colour(node)).into()).collect()
    };
    Section::new("nodes", None, nodes.into_iter().map(|(name, node)| row(name, node)).collect())
}

fn colour(node: &NodeStatus) -> Color {
    match node.role {
        Role::Leader | Role::Standby if node.config_differs.is_empty() => Color::Green,
        Role::Leader | Role::Standby => Color::Yellow,
        _ => Color::Red,
    }
}
