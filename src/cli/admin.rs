//! `reload`, `adopt` and `set-position`.

use std::io::Write;

use anyhow::bail;
use clap::Args;
use ordergate_base::decimal;
use ordergate_base::text::printable;
use ordergate_base::time::secs;
use ordergate_client::{self as client, Client};
use ordergate_protocol::{Adopt, Hello, Name, Reply, Request, SetPosition, word};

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
                if let Some(warning) = &reply.warning {
                    warn(warning)?;
                }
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
