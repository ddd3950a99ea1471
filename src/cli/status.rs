//! `ordergate status`.

use anyhow::{Context, bail};
use ordergate_base::text::printable;
use ordergate_base::time::secs;
use ordergate_client::Client;
use ordergate_protocol::{AccountStatus, Hello, Request, Status};

use super::table::{Table, span};
use super::{Socket, say};

/// It fails on a node that has no leader, and so knows of no account.
pub(super) async fn fetch(client: &mut Client) -> anyhow::Result<Status> {
    let status = fetch_any(client).await?;
    match &status.cluster {
        Some(cluster) if status.accounts.is_empty() => {
            let why = cluster.problem.as_deref().unwrap_or("the leader does not take this node's clients");
            bail!("{why}. To get out, use `ordergate cancel-all --direct` or `ordergate flatten --direct`")
        }
        _ => Ok(status),
    }
}

pub(super) async fn fetch_any(client: &mut Client) -> anyhow::Result<Status> {
    let reply =
        tokio::time::timeout(secs(10), client.call(Request::Status)).await.context("the gateway does not answer")??;
    Ok(*reply.gateway.context("the reply holds no status")?)
}

pub(super) async fn run(socket: &Socket, json: bool) -> anyhow::Result<()> {
    let status = fetch_any(&mut socket.connect(Hello::observer()).await?).await?;
    if json {
        return say(serde_json::to_string(&status)?);
    }
    say(format_args!("ordergate {}, up {}", status.version, span(status.uptime_ms)))?;
    if let Some(cluster) = &status.cluster {
        say(format_args!("node {} of the cluster {}", cluster.node, cluster.name))?;
        for (name, node) in &cluster.nodes {
            say(format_args!("  {}", printable(&node.describe(name), 1000)))?;
        }
    }
    for cause in status.refusals() {
        say(format_args!("ENTRIES ARE REFUSED: {}", printable(cause, 1000)))?;
    }
    status.halts.iter().try_for_each(|halt| say(format_args!("HALTED: {halt}")))?;
    for (name, account) in &status.accounts {
        say(format_args!("\n{}\n{}", headline(name, account), tables(account).trim_end()))?;
    }
    let mut strategies = Table::new(&["strategy", "connected", "weight", "orders", "sent"]);
    for (name, strategy) in &status.strategies {
        strategies.row(&[
            name,
            if strategy.connected { &"yes" } else { &"no" },
            &strategy.weight,
            &strategy.orders,
            &strategy.sent,
        ]);
    }
    let mut positions = Table::new(&["position of", "account", "market", "qty"]);
    for position in &status.positions {
        let leg = position.position_index.map_or(String::new(), |index| format!(" (leg {index})"));
        positions.row(&[&position.strategy, &position.account, &format!("{}{leg}", position.market), &position.qty]);
    }
    say(format!("{strategies}{positions}").trim_end())
}

fn headline(name: &str, account: &AccountStatus) -> String {
    let left = account.retry_after_ms.map_or(String::new(), |ms| format!(" for another {}", span(ms)));
    let cause = account.last_error.as_ref().map_or(String::new(), |cause| format!(": {cause}"));
    printable(&format!("{name} ({}, {}) is {}{left}{cause}", account.venue, account.tier, account.state.word()), 600)
}

fn tables(account: &AccountStatus) -> String {
    let mut markets = Table::new(&["market", "state", "because"]);
    for (name, market) in &account.markets {
        markets.row(&[name, &market.state.word(), &market.reason.as_deref().unwrap_or_default()]);
    }
    let mut links = Table::new(&["connection", "state", "for", "dials"]);
    for (name, link) in &account.connections {
        links.row(&[name, &link.state, &span(link.for_ms), &link.dials]);
    }
    let mut budgets = Table::new(&["budget", "used", "outside", "reserved", "limit", "window", "closed for"]);
    for (name, budget) in &account.budgets {
        let closed = match (budget.closed_ms, budget.reads_closed_ms) {
            (Some(ms), _) => span(ms),
            (None, Some(ms)) => format!("{}, reads only", span(ms)),
            (None, None) => String::new(),
        };
        budgets.row(&[
            name,
            &budget.used,
            &budget.outside,
            &budget.reserved,
            &budget.limit,
            &span(budget.window_ms),
            &closed,
        ]);
    }
    let mut caps = Table::new(&["open orders", "ours", "others", "limit"]);
    for (name, cap) in &account.caps {
        caps.row(&[name, &cap.open, &cap.foreign, &cap.limit]);
    }
    let mut waits = Table::new(&["waiting", "strategy", "market", "count", "longest", "because"]);
    for wait in &account.waiting {
        let strategy = wait.strategy.as_deref().unwrap_or("-");
        let market = wait.market.as_deref().unwrap_or("-");
        waits.row(&[&wait.op, &strategy, &market, &wait.count, &span(wait.longest_ms), &wait.reason]);
    }
    format!("{markets}{links}{budgets}{caps}{waits}")
}
