//! `ordergate check`.

use anyhow::anyhow;
use ordergate_base::time::millis;
use ordergate_engine::{AccountSettings, Policy, RiskLimits, Settings};
use ordergate_native::BOT_UID;
use ordergate_protocol::Name;
use ordergate_venue::{self as venue, SharedBy};

use super::say;
use super::table::{Table, span};
use crate::config::Config;

pub(super) fn run(config: &Config) -> anyhow::Result<()> {
    say(format_args!("socket {}\nstate  {}", config.socket.display(), config.state_dir.display()))?;
    for account in &config.engine.accounts {
        say(describe_account(account)?)?;
    }
    for account in &config.native.accounts {
        say(format_args!("native API of {} on {}\n", account.name, account.port.address))?;
    }
    if let Some(cluster) = &config.cluster {
        let node = &cluster.node;
        let name = &cluster.name;
        let address = &cluster.address;
        let etcd = cluster.etcd.join(", ");
        say(format_args!("node {node} of the cluster {name}, reached at {address}; etcd at {etcd}\n"))?;
    }
    say(describe_strategies(&config.engine))?;
    say("the config is valid")
}

fn describe_account(account: &AccountSettings) -> anyhow::Result<String> {
    let venue = venue::new(&account.venue).map_err(|error| anyhow!(error))?;
    let profile = venue.profile();
    let mut budgets = Table::new(&["budget", "limit", "window", "counted for"]);
    for budget in &profile.budgets {
        let counted_for = match (budget.shared_by, &account.address) {
            (SharedBy::Account, _) => "the account".to_owned(),
            (SharedBy::Address, Some(address)) => format!("the address {address}"),
            (SharedBy::Address | SharedBy::Family, _) => "the host".to_owned(),
        };
        budgets.row(&[&budget.name, &budget.limit, &span(millis(budget.window)), &counted_for]);
    }
    let mut caps = Table::new(&["open orders", "limit"]);
    for cap in &profile.caps {
        caps.row(&[&cap.name, &cap.limit]);
    }
    let assumed = if account.venue.tier.is_none() { " until the venue says otherwise" } else { "" };
    let margin = account.venue.margin.map_or(String::new(), |margin| format!(", in {} margin", margin.mode.word()));
    let wildcards = profile.markets.iter().filter(|market| market.is_wildcard());
    let wildcards = String::from_iter(
        wildcards.map(|entry| format!("  {}: each market is taken on at its first use\n", entry.name)),
    );
    Ok(format!(
        "\naccount {}: {}, tier {}{assumed}{margin}, reached {}\n{wildcards}{budgets}{caps}{}",
        account.name,
        account.venue.adapter.name,
        profile.tier,
        account.network,
        describe_risk("risk limit for all strategies together", account.risk.as_deref())
    ))
}

fn describe_strategies(settings: &Settings) -> String {
    let mut text = String::new();
    for (name, policy) in settings.strategies.iter().filter(|(name, _)| *name != "*") {
        text += &describe_policy(&format!("strategy {name}"), policy);
    }
    let others = if text.is_empty() { "every strategy" } else { "any other strategy" };
    if settings.allow_unlisted {
        text + &describe_policy(others, &settings.strategies.get("*").cloned().unwrap_or_default())
    } else {
        format!("{text}{others}: may not connect\n")
    }
}

fn describe_policy(who: &str, policy: &Policy) -> String {
    let list = |names: &Option<Vec<Name>>, what| match names {
        Some(names) if names.is_empty() => format!("no {what}"),
        Some(names) => format!("the {what} {}", names.join(", ")),
        None => format!("all {what}"),
    };
    let user = match (policy.uid, policy.idle_timeout) {
        (Some(BOT_UID), None) => "only by its key, on the native API".to_owned(),
        (Some(BOT_UID), Some(idle)) => format!("only by its key, on the native API; idle after {}", span(millis(idle))),
        (Some(uid), _) => format!("only user {uid}"),
        (None, _) => "any user".to_owned(),
    };
    let accounts = list(&policy.accounts, "accounts");
    let markets = list(&policy.markets, "markets");
    let risk = describe_risk("risk limit in each account", policy.risk.as_deref());
    format!("{who}: weight {}; {user}; {accounts}; {markets}\n{risk}\n", policy.weight)
}

fn describe_risk(heading: &str, limits: Option<&RiskLimits>) -> String {
    let limits = limits.cloned().unwrap_or_default();
    let mut rows = vec![
        ("max_order_qty".to_owned(), limits.sizes.max_order_qty),
        ("max_order_value".to_owned(), limits.sizes.max_order_value),
        ("max_open_orders".to_owned(), limits.max_open_orders.map(Into::into)),
        ("max_open_value".to_owned(), limits.sizes.max_open_value),
        ("max_position".to_owned(), limits.sizes.max_position),
        ("max_orders_per_second".to_owned(), limits.max_orders_per_second.map(Into::into)),
        ("price_collar_percent".to_owned(), limits.price_collar_percent),
    ];
    for (market, sizes) in &limits.markets {
        rows.push((format!("max_order_qty in {market}"), sizes.max_order_qty));
        rows.push((format!("max_order_value in {market}"), sizes.max_order_value));
        rows.push((format!("max_open_value in {market}"), sizes.max_open_value));
        rows.push((format!("max_position in {market}"), sizes.max_position));
    }
    if rows.iter().all(|(_, value)| value.is_none()) {
        return format!("\n  no {heading}\n");
    }
    let mut table = Table::new(&[heading, "value"]);
    for (name, value) in rows {
        if let Some(value) = value {
            table.row(&[&name, &value]);
        }
    }
    table.to_string()
}
