//! `ordergate flatten`: halts, and then closes positions until the venue shows them closed.

mod bounds;
mod direct;
mod proof;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, bail};
use clap::Args;
use ordergate_base::decimal;
use ordergate_base::text::printable;
use ordergate_base::time::{ms, secs};
use ordergate_client::Client;
use ordergate_io::block_on;
use ordergate_protocol::{
    CancelAll, ClosePosition, Decimal, ErrorCode, Hello, Name, OrderEvent, OrderRef, PositionStatus, Reply, Request,
    Scope, StateQuery, Status, UNOWNED,
};
use tokio::time::Instant;

use self::bounds::Bounds;
use super::admin::warn;
use super::halt::{ScopeArgs, await_all_known, check_market, describe, is_within, resume_command};
use super::orders::await_gone;
use super::{say, status};

const ROUND: Duration = ms(400);
/// How long the first close waits for the gateway's positions to agree with the venue's.
const AGREEMENT_WAIT: Duration = secs(4);

#[derive(Args)]
pub(super) struct Options {
    #[command(flatten)]
    scope: ScopeArgs,
    /// How much worse than the first price that it sees a close may fill: 0.01 is 1%
    #[arg(long, default_value = "0.01", value_parser = fraction)]
    max_slippage: Decimal,
    /// Count the slippage from this price, as when the market's book is down
    #[arg(long, requires = "market", value_parser = price)]
    price: Option<Decimal>,
    /// Give up after this long
    #[arg(long, default_value = "60s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// Work without the daemon
    #[arg(long)]
    direct: bool,
}

fn fraction(text: &str) -> Result<Decimal, String> {
    let number = decimal::exact(text)?;
    if Decimal::ZERO <= number && number < Decimal::ONE { Ok(number) } else { Err("must be from 0 to under 1".into()) }
}

fn price(text: &str) -> Result<Decimal, String> {
    let number = decimal::exact(text)?;
    if number > Decimal::ZERO { Ok(number) } else { Err("must be above 0".into()) }
}

pub(super) fn run(options: &Options) -> anyhow::Result<()> {
    if options.direct {
        let (stand_in, is_on_journal) = direct::start(&options.scope.socket)?;
        return block_on(async {
            flatten(Client::connect(stand_in.socket(), Hello::observer()).await?, options, is_on_journal).await
        });
    }
    block_on(async {
        let client = options.scope.socket.connect(Hello::observer()).await;
        flatten(client.context("if the daemon is dead, use --direct")?, options, true).await
    })
}

/// Which position a row of `status` is about.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    strategy: Name,
    account: Name,
    market: Name,
    position_index: Option<u8>,
}

/// How the closing of one position stands.
#[derive(Default)]
struct Progress {
    /// The order that is out for it.
    order: Option<OrderRef>,
    /// Why it is still open.
    obstacle: Option<String>,
    /// What is left is less than the market's step.
    is_dust: bool,
    /// How many of its closes have been refused, perhaps for their price.
    refusals: u32,
}

struct Flattening {
    client: Client,
    scope: Scope,
    bounds: Bounds,
    /// By account and name: the markets whose positions nothing bears out, and which are left alone.
    unsure: Vec<(Name, Name)>,
    progress: BTreeMap<Key, Progress>,
}

impl Key {
    fn of(position: &PositionStatus) -> Key {
        let PositionStatus { strategy, account, market, position_index, .. } = position.clone();
        Key { strategy, account, market, position_index }
    }
}

fn may_be_for_price(code: ErrorCode) -> bool {
    matches!(code, ErrorCode::InvalidOrder | ErrorCode::VenueRejected)
}

async fn halt(client: &mut Client, scope: &Scope) -> anyhow::Result<()> {
    let before = status::fetch(client).await?;
    let warning = match client.call(Request::Halt(scope.clone())).await {
        // The name is probably mistyped.
        Ok(Reply { warning: Some(warning), .. }) if scope.strategy.is_some() => {
            if !before.halts.contains(scope) {
                client.call(Request::Resume(scope.clone())).await?;
            }
            bail!("nothing is closed: {}", printable(&warning, 600));
        }
        Ok(reply) => reply.warning,
        // The halt is in force all the same.
        Err(error) if matches!(error.code(), Some(ErrorCode::JournalUnavailable | ErrorCode::NoLeader)) => {
            Some(error.to_string())
        }
        Err(error) => return Err(error.into()),
    };
    check_market(client, scope, &before).await?;
    if let Some(warning) = &warning {
        warn(warning)?;
    }
    say(format_args!("halted {scope}"))
}

/// `keeps_halt` says that the daemon will know of the halt.
async fn flatten(mut client: Client, options: &Options, keeps_halt: bool) -> anyhow::Result<()> {
    let scope = options.scope.scope();
    halt(&mut client, &scope).await?;
    client.reconnect_for(secs(15));
    let unsure = proof::unsure_markets(&mut client, &scope).await?;
    let bounds = Bounds::new(options.max_slippage, options.price);
    let mut flattening = Flattening { client, scope, bounds, unsure, progress: BTreeMap::new() };
    flattening.close_all(options.timeout).await?;
    proof::check_journal(&mut flattening.client, &flattening.scope).await?;
    flattening.cancel_the_rest().await?;
    proof::warn_of_others_orders(&mut flattening.client, &flattening.scope).await?;
    say(format_args!("the venue shows {} flat", flattening.scope))?;
    if keeps_halt {
        say(format_args!("it stays halted until `{}`", resume_command(&flattening.scope)))
    } else {
        warn("the halt is not recorded; keep the strategies stopped, or run `ordergate halt` once the gateway is back")
    }
}

impl Flattening {
    async fn close_all(&mut self, timeout: Duration) -> anyhow::Result<()> {
        let began = Instant::now();
        let mut may_close = false;
        loop {
            // Without orders no position can change, so these are looked at first.
            let is_quiet = self.orders().await?.iter().all(|order| order.protective);
            self.follow_orders().await?;
            let status = status::fetch(&mut self.client).await?;
            let disagreement = proof::disagreement(&mut self.client, &self.scope, &status).await?;
            let open = self.open_positions(&status);
            if is_quiet && open.is_empty() && disagreement.is_none() {
                return Ok(());
            }
            // A position that has just been closed by hand must not be closed again.
            may_close |= disagreement.is_none() || began.elapsed() >= AGREEMENT_WAIT.min(timeout / 2);
            if may_close {
                for position in &open {
                    self.close(position).await?;
                }
            }
            if began.elapsed() >= timeout {
                bail!("POSITIONS MAY STILL BE OPEN: {}", self.explain(&open, disagreement));
            }
            self.bounds.listen(&mut self.client, Instant::now() + ROUND).await?;
        }
    }

    /// What nobody owns in a market is closed last, since it may only offset a strategy's position.
    fn open_positions(&self, status: &Status) -> Vec<PositionStatus> {
        let is_dust = |position| self.progress.get(&Key::of(position)).is_some_and(|progress| progress.is_dust);
        let is_sure = |row: &PositionStatus| !self.unsure.contains(&(row.account.clone(), row.market.clone()));
        let open: Vec<_> =
            status.positions.iter().filter(|row| self.scope.holds(row) && is_sure(row) && !is_dust(row)).collect();
        let is_owned_beside = |unowned: &PositionStatus| {
            open.iter().any(|row| {
                row.strategy != UNOWNED && (&row.account, &row.market) == (&unowned.account, &unowned.market)
            })
        };
        open.iter().filter(|row| row.strategy != UNOWNED || !is_owned_beside(row)).map(|row| (*row).clone()).collect()
    }

    async fn orders(&mut self) -> anyhow::Result<Vec<OrderEvent>> {
        let mut orders = self.client.call(Request::Orders).await?.orders.unwrap_or_default();
        orders.retain(|order| is_within(&self.scope, order));
        Ok(orders)
    }

    async fn close(&mut self, position: &PositionStatus) -> anyhow::Result<()> {
        let key = Key::of(position);
        let progress = self.progress.entry(key.clone()).or_default();
        if progress.order.is_some() {
            return Ok(());
        }
        let price = match self.bounds.limit_for(&mut self.client, position, progress.refusals).await? {
            Ok(price) => price,
            Err(why) => {
                progress.obstacle = Some(why);
                return Ok(());
            }
        };
        let Key { strategy, account, market, position_index } = key;
        let close = ClosePosition { strategy, account, market, position_index, price };
        match self.client.call(Request::ClosePosition(close)).await {
            Ok(reply) => match reply.orders.unwrap_or_default().pop() {
                Some(order) => {
                    let strategy = Some(position.strategy.clone());
                    progress.order =
                        Some(OrderRef { strategy, ..OrderRef::new(&order.account, &order.client_order_id) });
                }
                None => progress.is_dust = reply.warning.is_some(),
            },
            Err(error) if let Some(code) = error.code() => {
                progress.refusals += u32::from(may_be_for_price(code));
                progress.obstacle = Some(error.to_string());
            }
            Err(error) => return Err(error.into()),
        }
        if progress.is_dust {
            warn(&format!("{} is less than the market's step, so no order can close it", describe(position)))?;
        }
        Ok(())
    }

    /// Reports each close that has ended.
    async fn follow_orders(&mut self) -> anyhow::Result<()> {
        let mut lacking_funds = Vec::new();
        for (key, progress) in &mut self.progress {
            let Some(reference) = progress.order.clone() else { continue };
            let order = match self.client.call(Request::Order(reference)).await {
                Ok(reply) => reply.orders.unwrap_or_default().pop(),
                // A restart has lost it. The position shows what it did.
                Err(error) if error.code().is_some() => None,
                Err(error) => return Err(error.into()),
            };
            if order.as_ref().is_some_and(|order| !order.state.is_final()) {
                continue;
            }
            progress.order = None;
            let Some(order) = order else { continue };
            if let Some(price) = order.avg_price {
                say(printable(
                    &format!("closed {} of {} in {} at {price}", order.filled, key.strategy, key.market),
                    300,
                ))?;
            }
            if order.error.as_ref().is_some_and(|error| error.code == ErrorCode::InsufficientFunds) {
                lacking_funds.push(key.clone());
            }
            progress.refusals += u32::from(order.error.as_ref().is_some_and(|error| may_be_for_price(error.code)));
            let unfilled = (order.filled < order.qty).then(|| "the book had too little within the slippage".to_owned());
            progress.obstacle = order.error.map(|error| error.to_string()).or(unfilled);
        }
        // A spot stop may tie up the coins that the close has to sell.
        for key in lacking_funds {
            let markets = self.client.call(Request::Markets(StateQuery::new(&key.account))).await?.markets;
            let is_spot = markets.iter().flatten().any(|row| row.market == key.market && row.spot);
            if is_spot && self.cancel_orders_of(&key.strategy, &key.account, &key.market).await? > 0 {
                warn(&format!(
                    "the stops of {} in {} are cancelled, since they may tie up its funds",
                    key.strategy, key.market
                ))?;
            }
        }
        Ok(())
    }

    async fn cancel_orders_of(&mut self, strategy: &Name, account: &Name, market: &Name) -> anyhow::Result<u64> {
        let all = CancelAll { strategy: Some(strategy.clone()), ..CancelAll::new(account, Some(market)) };
        Ok(self.client.call(Request::CancelAll(all)).await?.count.unwrap_or(0))
    }

    /// The stops have nothing left to guard.
    async fn cancel_the_rest(&mut self) -> anyhow::Result<()> {
        await_all_known(&mut self.client, &self.scope).await?;
        for order in self.orders().await? {
            let strategy = order.strategy.context("an order has no owner")?;
            self.cancel_orders_of(&strategy, &order.account, &order.market).await?;
        }
        await_gone(&mut self.client, |order| is_within(&self.scope, order)).await
    }

    fn explain(&self, open: &[PositionStatus], disagreement: Option<String>) -> String {
        let of_position = |position: &PositionStatus| {
            let obstacle = self.progress.get(&Key::of(position)).and_then(|progress| progress.obstacle.as_deref());
            format!("{}: {}", describe(position), obstacle.unwrap_or("its close has not ended"))
        };
        let reasons: Vec<_> = open.iter().map(of_position).chain(disagreement).collect();
        if reasons.is_empty() {
            "cancels are unconfirmed, and those orders can still fill".into()
        } else {
            reasons.join("; ")
        }
    }
}
