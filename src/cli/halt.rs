//! `halt` and `resume`.

use std::collections::BTreeSet;

use anyhow::{Context, bail};
use clap::Args;
use ordergate_base::text::printable;
use ordergate_base::time::{ms, secs};
use ordergate_client::Client;
use ordergate_protocol::{
    Decimal, Hello, Inspect, MarketState, Name, OrderEvent, PositionStatus, Request, Scope, Side, Status,
};
use ordergate_venue::inspection::Inspection;
use tokio::time::{Instant, sleep};

use super::admin::warn;
use super::orders::await_gone;
use super::{Socket, markets, say, status};

#[derive(Args)]
pub(super) struct ScopeArgs {
    /// Only this account
    #[arg(long)]
    account: Option<Name>,
    /// Only this strategy
    #[arg(long)]
    strategy: Option<Name>,
    /// Only this market
    #[arg(long)]
    pub market: Option<Name>,
    #[command(flatten)]
    pub socket: Socket,
}

impl ScopeArgs {
    pub fn scope(&self) -> Scope {
        Scope { account: self.account.clone(), strategy: self.strategy.clone(), market: self.market.clone() }
    }
}

pub(super) fn is_within(scope: &Scope, order: &OrderEvent) -> bool {
    scope.covers(Some(&order.account), order.strategy.as_ref(), Some(&order.market))
}

pub(super) fn describe(position: &PositionStatus) -> String {
    let PositionStatus { strategy, account, market, qty, .. } = position;
    let way = if qty.is_sign_negative() { "short" } else { "long" };
    printable(&format!("{strategy}'s {way} position of {} in {market} in {account}", qty.abs()), 300)
}

pub(super) fn resume_command(scope: &Scope) -> String {
    let flags = [("account", &scope.account), ("strategy", &scope.strategy), ("market", &scope.market)];
    let flags = flags.into_iter().filter_map(|(flag, name)| Some(format!(" --{flag} {}", name.as_ref()?)));
    printable(&format!("ordergate resume{}", String::from_iter(flags)), 600)
}

pub(super) async fn inspect(client: &mut Client, account: &Name) -> anyhow::Result<Inspection> {
    let body = client.call(Request::Inspect(Inspect::new(account))).await?.body;
    Ok(serde_json::from_value(body.context("the reply has no body")?)?)
}

/// The venue's orders in the scope that the gateway cannot vouch for, if there may be any.
async fn unseen_orders(client: &mut Client, scope: &Scope) -> anyhow::Result<Option<String>> {
    for (account, status) in status::fetch(client).await?.accounts {
        if scope.account.as_ref().is_some_and(|only| *only != account) {
            continue;
        }
        for (name, market) in inspect(client, &account).await?.markets {
            let is_traded = status.markets.get(&name).is_some_and(|market| market.state != MarketState::Unlisted);
            if !is_traded || scope.market.as_ref().is_some_and(|only| *only != name) {
                continue;
            }
            if market.orders_age_ms.is_none() {
                return Ok(Some(format!("the open orders of {name} in {account} have not been read since the start")));
            }
            if market.tagged_orders > 0 {
                let count = market.tagged_orders;
                return Ok(Some(format!("{name} in {account} has {count} of another gateway with this one's tag")));
            }
        }
    }
    Ok(None)
}

/// Fails unless the gateway knows of every order that it has placed in the scope, or comes to within a few seconds.
pub(super) async fn await_all_known(client: &mut Client, scope: &Scope) -> anyhow::Result<()> {
    let deadline = Instant::now() + secs(10);
    while let Some(why) = unseen_orders(client, scope).await? {
        if Instant::now() > deadline {
            bail!("ORDERS MAY STILL BE OPEN: {}", printable(&why, 600));
        }
        sleep(ms(200)).await;
    }
    Ok(())
}

/// Leaves the stops that limit a loss.
async fn drop_take_profits(client: &mut Client, stops: &mut Vec<OrderEvent>) -> anyhow::Result<()> {
    for account in stops.iter().map(|stop| stop.account.clone()).collect::<BTreeSet<_>>() {
        let markets = inspect(client, &account).await?.markets;
        for (strategy, id) in markets.into_values().flat_map(|market| market.take_profits) {
            stops.retain(|stop| {
                (&stop.account, stop.strategy.as_ref(), &stop.client_order_id) != (&account, Some(&strategy), &id)
            });
        }
    }
    Ok(())
}

fn guard_of(position: &PositionStatus, orders: &[OrderEvent]) -> String {
    let side = if position.qty.is_sign_negative() { Side::Buy } else { Side::Sell };
    let guards = |order: &&OrderEvent| {
        (&order.account, &order.market, order.side) == (&position.account, &position.market, side)
            && order.strategy.as_ref() == Some(&position.strategy)
    };
    let qty: Decimal = orders.iter().filter(guards).map(|stop| stop.qty - stop.filled).sum();
    if qty.is_zero() { "with NO STOP".into() } else { format!("with stops for {}", qty.normalize()) }
}

/// Call it after a halt, with the status from `before`. If the scope's market is under a wildcard and the venue does not
/// list it, this takes the halt back and fails.
pub(super) async fn check_market(client: &mut Client, scope: &Scope, before: &Status) -> anyhow::Result<()> {
    let Some(market) = &scope.market else { return Ok(()) };
    let is_concerned = |account: &Name| scope.account.as_ref().is_none_or(|only| only == account);
    let verdict = markets::take_on(client, before, is_concerned, market).await;
    if verdict.is_err() && !before.halts.contains(scope) {
        client.call(Request::Resume(scope.clone())).await?;
    }
    verdict
}

pub(super) async fn halt(args: ScopeArgs) -> anyhow::Result<()> {
    let mut client = args.socket.connect(Hello::observer()).await?;
    let scope = args.scope();
    let before = if scope.market.is_some() { Some(status::fetch(&mut client).await?) } else { None };
    let reply = client.call(Request::Halt(scope.clone())).await?;
    if let Some(before) = before {
        check_market(&mut client, &scope, &before).await?;
    }
    say(format_args!("halted {scope}; cancelling {} orders", reply.count.unwrap_or(0)))?;
    let all_known = await_all_known(&mut client, &scope).await;
    await_gone(&mut client, |order| is_within(&scope, order) && !order.protective).await?;

    let mut stops = client.call(Request::Orders).await?.orders.unwrap_or_default();
    stops.retain(|order| is_within(&scope, order) && order.protective);
    let mut positions = status::fetch(&mut client).await?.positions;
    positions.retain(|position| scope.holds(position));
    if all_known.is_ok() && reply.warning.is_none() {
        say(if stops.is_empty() { "none is left open" } else { "only stops are left open" })?;
    }
    drop_take_profits(&mut client, &mut stops).await?;
    for position in &positions {
        say(format_args!("{} stays open, {}", describe(position), guard_of(position, &stops)))?;
    }
    if !positions.is_empty() {
        say("`ordergate flatten` closes positions")?;
    }
    all_known?;
    match reply.warning {
        // A halt may be meant for a strategy that has yet to start.
        Some(warning) if scope.strategy.is_some() => warn(&warning),
        Some(warning) => bail!("ORDERS MAY STILL BE OPEN: {}", printable(&warning, 600)),
        None => Ok(()),
    }
}

pub(super) async fn resume(args: ScopeArgs) -> anyhow::Result<()> {
    let scope = args.scope();
    let mut client = args.socket.connect(Hello::observer()).await?;
    let was_halted = status::fetch(&mut client).await?.halts.contains(&scope);
    let reply = client.call(Request::Resume(scope.clone())).await?;
    if reply.count == Some(0) {
        say(format_args!("no halt of {scope} was in force"))?;
    } else if was_halted {
        say(format_args!("resumed {scope}"))?;
    } else {
        say("the journal is trusted again, and entries no longer wait for an operator")?;
    }
    if let Some(warning) = &reply.warning {
        warn(warning)?;
    }
    Ok(())
}
