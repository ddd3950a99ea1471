//! `halt`, `resume`, `set-position`, `cancel-all --direct` and `rates`.

use std::io::Write;

use anyhow::{Context, anyhow, bail, ensure};
use clap::{Args, Subcommand};
use serde_json::json;

use super::direct::Direct;
use super::orders::{Account, await_gone};
use super::{Socket, say};
use crate::base::text::{printable, printable_json};
use crate::base::time::ms;
use crate::config::Config;
use crate::engine::AccountSettings;
use crate::protocol::{Hello, Name, Request, RestCall, Scope, SetPosition, decimal};
use crate::venue::{Found, Query};

#[derive(Args)]
pub(super) struct ScopeArgs {
    /// Only this account
    #[arg(long)]
    account: Option<Name>,
    /// Only this strategy
    #[arg(long)]
    strategy: Option<Name>,
    #[command(flatten)]
    socket: Socket,
}

fn warn(text: &str) -> anyhow::Result<()> {
    Ok(writeln!(std::io::stderr(), "warning: {}", printable(text, 600))?)
}

pub(super) async fn halt(args: ScopeArgs) -> anyhow::Result<()> {
    let (mut client, scope) =
        (args.socket.connect(Hello::observer()).await?, Scope { account: args.account, strategy: args.strategy });
    let reply = client.call(Request::Halt(scope.clone())).await?;
    say(format_args!("halted {scope}; cancelling {} orders", reply.count.unwrap_or(0)))?;
    await_gone(&mut client, |order| scope.covers(Some(&order.account), order.strategy.as_ref())).await?;
    match reply.warning {
        // A halt may be meant for a strategy that has yet to start.
        Some(warning) if scope.strategy.is_some() => warn(&warning),
        Some(warning) => bail!("ORDERS MAY STILL BE OPEN: {}", printable(&warning, 600)),
        None => say("none is left open"),
    }
}

pub(super) async fn resume(args: ScopeArgs) -> anyhow::Result<()> {
    let scope = Scope { account: args.account, strategy: args.strategy };
    let lifted = args.socket.connect(Hello::observer()).await?.call(Request::Resume(scope.clone())).await?.count;
    if lifted == Some(0) {
        say(format_args!("no halt of {scope} was in force"))
    } else {
        say(format_args!("resumed {scope}"))
    }
}

#[derive(Args)]
pub(super) struct PositionArgs {
    #[arg(long)]
    strategy: Name,
    #[arg(long)]
    market: Name,
    /// In hedge mode: 1 for the long position, 2 for the short one
    #[arg(long)]
    position_index: Option<u8>,
    /// Short is negative
    #[arg(long, allow_hyphen_values = true, value_parser = decimal::exact)]
    qty: crate::protocol::Decimal,
    #[command(flatten)]
    account: Account,
}

pub(super) async fn set_position(args: PositionArgs) -> anyhow::Result<()> {
    let PositionArgs { strategy, market, position_index, qty, account } = args;
    let mut client = account.socket.connect(Hello::observer()).await?;
    let account = account.one(&mut client).await?;
    let reply =
        client.call(Request::SetPosition(SetPosition { strategy, account, market, position_index, qty })).await?;
    reply.warning.iter().try_for_each(|warning| warn(warning))?;
    say("the position is set")
}

/// Cancels everything that the accounts have in their listed markets, whoever placed it. One that fails stops no other.
pub(super) async fn cancel_directly(
    config: &Config,
    account: Option<&str>,
    market: Option<&str>,
) -> anyhow::Result<()> {
    let chosen = |settings: &AccountSettings| {
        account.is_none_or(|name| settings.name == name)
            && market.is_none_or(|name| settings.venue.markets.iter().any(|listed| listed == name))
    };
    let accounts: Vec<_> =
        config.engine.accounts.iter().zip(&config.roots).filter(|(settings, _)| chosen(settings)).collect();
    ensure!(!accounts.is_empty(), "the config has no such account or market");
    let results = futures::future::join_all(accounts.iter().map(|(settings, roots)| async move {
        let mut direct = Direct::open(&settings.venue, (*roots).clone()).await?;
        let result = sweep(
            &mut direct,
            (0..settings.venue.markets.len())
                .filter(|id| market.is_none_or(|name| settings.venue.markets[*id] == name))
                .collect(),
        )
        .await;
        direct.close().await;
        result
    }));
    let mut failures = Vec::new();
    for ((settings, _), result) in accounts.iter().zip(results.await) {
        match result {
            Ok(()) => say(format_args!("{}: no order is left open", settings.name))?,
            Err(error) => failures.push(format!("{}: {error:#}", settings.name)),
        }
    }
    ensure!(failures.is_empty(), "ORDERS MAY STILL BE OPEN: {}", failures.join("; "));
    Ok(())
}

/// It keeps far below every limit by its pauses, and stops at once if the venue says to wait long.
async fn sweep(direct: &mut Direct, markets: Vec<usize>) -> anyhow::Result<()> {
    let mut problem = anyhow!("orders are still open");
    for round in 0..10 {
        tokio::time::sleep(ms(if round == 0 { 0 } else { 1100 })).await;
        let (mut met, mut counted) = (0, true);
        for market in &markets {
            match direct.query(&Query::Sweep(*market)).await {
                Ok(Found::Swept(count)) => (met, counted) = (met + count.unwrap_or(0), counted && count.is_some()),
                Ok(_) => {}
                Err(error) if direct.is_banned() => return Err(error),
                Err(error) => (met, problem) = (met + 1, error),
            }
            tokio::time::sleep(ms(120)).await;
        }
        match if direct.is_banned() {
            Err(anyhow!("the account is banned"))
        } else {
            direct.cancel_leftovers(&markets).await
        } {
            Ok(0) if met == 0 => return Ok(()),
            // In a ban that still lets sweeps through, their own count is all that can be read.
            Err(_) if met == 0 && counted && direct.is_banned() => return Ok(()),
            Err(error) => problem = error,
            Ok(_) => {}
        }
    }
    Err(problem)
}

/// Bybit's rates for institutions
#[derive(Subcommand)]
pub(super) enum Rates {
    /// The rates of some UIDs
    Query {
        /// Separated by commas
        #[arg(long)]
        uids: String,
    },
    /// The rates of all masters and sub-accounts
    QueryAll,
    /// The caps, and how much of them is in use
    QueryCap,
    /// Set the rate of some UIDs; the account's `allow_writes` must list /v5/apilimit/set
    Set {
        #[arg(long)]
        uids: String,
        #[arg(long, value_parser = ["SPOT", "DERIVATIVES", "OPTIONS"])]
        biz_type: String,
        /// Requests a second
        #[arg(long)]
        rate: u32,
    },
}

pub(super) async fn rates(account: &Account, rates: Rates) -> anyhow::Result<()> {
    let mut client = account.socket.connect(Hello::new(&format!("rates-{}", std::process::id()))).await?;
    let name = account.one(&mut client).await?;
    let get = |path: &str| RestCall::new(&name, "GET", &format!("/v5/apilimit/{path}"));
    let mut call = match rates {
        Rates::Query { uids } => RestCall { query: [("uids".into(), uids)].into(), ..get("query") },
        Rates::QueryAll => get("query-all"),
        Rates::QueryCap => get("query-cap"),
        Rates::Set { uids, biz_type, rate } => RestCall {
            method: "POST".into(),
            body: Some(json!({"list": [{"uids": uids, "bizType": biz_type, "rate": rate}]}).to_string()),
            ..get("set")
        },
    };
    for _ in 0..100 {
        let body = client.call(Request::Rest(call.clone())).await?.body.unwrap_or_default();
        ensure!(body["retCode"] == 0, "the venue answered: {body}");
        let rows = body["result"]["list"]
            .as_array()
            .or(body["result"]["result"].as_array())
            .context("the reply has no rows")?;
        rows.iter().try_for_each(|row| say(printable_json(&row.to_string())))?;
        ensure!(rows.iter().all(|row| row["success"] != false), "the venue refused the rate");
        match body["result"]["nextPageCursor"].as_str().filter(|cursor| !cursor.is_empty() && !rows.is_empty()) {
            Some(cursor) => call.query.insert("cursor".into(), cursor.into()),
            None => return Ok(()),
        };
    }
    bail!("the list does not end")
}
