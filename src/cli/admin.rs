//! `reload`, `adopt`, `set-position` and `rates`.

use std::io::Write;

use anyhow::{Context, bail, ensure};
use clap::{Args, Subcommand};
use ordergate_base::decimal;
use ordergate_base::text::{printable, printable_json};
use ordergate_base::time::secs;
use ordergate_client::{self as client, Client};
use ordergate_protocol::{Adopt, Hello, Name, Reply, Request, RestCall, SetPosition, word};
use serde_json::json;

use super::orders::Account;
use super::{Socket, say};

const MOST_TRIES: u32 = 10;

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
    qty: ordergate_protocol::Decimal,
    /// Set it even if the account does not hold that much, to give another strategy the opposite position
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    account: Account,
}

pub(super) async fn set_position(args: PositionArgs) -> anyhow::Result<()> {
    let PositionArgs { strategy, market, position_index, qty, force, account } = args;
    let mut client = account.socket.connect(Hello::observer()).await?;
    let account = account.one(&mut client).await?;
    let set = SetPosition { strategy, account, market, position_index, qty, force };
    call_patiently(&mut client, Request::SetPosition(set)).await?;
    say("the position is set")
}

#[derive(Args)]
pub(super) struct AdoptArgs {
    /// The strategy that is to have them
    #[arg(long)]
    strategy: Name,
    /// Only those in this market
    #[arg(long)]
    market: Option<Name>,
    /// Take them from this strategy, as after renaming it
    #[arg(long)]
    from: Option<Name>,
    /// Only the order with this id at the venue, and as much of the position as it has opened or would close
    #[arg(long, conflicts_with = "from")]
    order: Option<Name>,
    #[command(flatten)]
    account: Account,
}

pub(super) async fn adopt(AdoptArgs { strategy, market, from, order, account }: AdoptArgs) -> anyhow::Result<()> {
    let mut client = account.socket.connect(Hello::observer()).await?;
    let adopt = Adopt { market, from, order_id: order, ..Adopt::new(&strategy, &account.one(&mut client).await?) };
    let reply = call_patiently(&mut client, Request::Adopt(adopt)).await?;
    for order in reply.orders.iter().flatten() {
        let id = printable(&order.client_order_id, 128);
        let side = word(order.side);
        say(format!("adopted the order {id}: {side} {} in {}", order.qty - order.filled, order.market))?;
    }
    for position in &reply.open_positions {
        say(format!("the position is now {}", super::halt::describe(position)))?;
    }
    if reply.count == Some(0) && reply.open_positions.is_empty() {
        bail!("there is no order and no position to adopt");
    }
    Ok(())
}

/// Waits for the venue's reading or for an order that is on its way, and prints the reply's warning.
async fn call_patiently(client: &mut Client, request: Request) -> anyhow::Result<Reply> {
    let mut tries = 0;
    loop {
        tries += 1;
        match client.call(request.clone()).await {
            Err(client::Error::Refused(error)) if error.retry_after_ms.is_some() && tries < MOST_TRIES => {
                tokio::time::sleep(secs(1)).await;
            }
            reply => {
                let reply = reply?;
                reply.warning.iter().try_for_each(|warning| warn(warning))?;
                return Ok(reply);
            }
        }
    }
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
