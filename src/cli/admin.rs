//! `reload`, `set-position` and `rates`.

use std::io::Write;

use anyhow::{Context, bail, ensure};
use clap::{Args, Subcommand};
use serde_json::json;

use super::orders::Account;
use super::{Socket, say};
use crate::base::text::{printable, printable_json};
use crate::protocol::{Hello, Name, Request, RestCall, SetPosition, decimal};

pub(super) fn warn(text: &str) -> anyhow::Result<()> {
    Ok(writeln!(std::io::stderr(), "warning: {}", printable(text, 600))?)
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

pub(super) async fn reload(socket: &Socket) -> anyhow::Result<()> {
    let reply = socket.connect(Hello::observer()).await?.call(Request::Reload).await?;
    for position in &reply.open_positions {
        warn(&format!("the config no longer lists the market, and {} stays open", super::halt::describe(position)))?;
    }
    match reply.warning {
        Some(warning) => bail!("the config is reloaded, but {}", printable(&warning, 2000)),
        None => say("the config is reloaded"),
    }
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
