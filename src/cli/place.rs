//! `place` and `amend`.

use anyhow::{Context, bail, ensure};
use clap::Args;
use ordergate_base::lines::parse::parse;
use ordergate_base::time::secs;
use ordergate_client::{Client, Message};
use ordergate_protocol::{Event, OrderEvent, OrderRef, OrderState, Request};
use serde::Serialize;
use serde_json::{Value, json};

use super::admin::warn;
use super::orders::{Account, SHELL, keeping_orders, settle, table};
use super::say;

const TTL_MS: u64 = 10_000;

/// Each flag is the socket's field of the same name.
#[derive(Args, Serialize)]
pub(super) struct PlaceArgs {
    #[arg(long)]
    market: String,
    /// buy or sell
    #[arg(long)]
    side: String,
    #[arg(long, required_unless_present = "quote_qty")]
    qty: Option<String>,
    /// For a market buy: how much of the quote currency to spend
    #[arg(long)]
    quote_qty: Option<String>,
    #[arg(long)]
    price: Option<String>,
    /// limit or market
    #[arg(long = "type", default_value = "limit")]
    #[serde(rename = "type")]
    kind: String,
    /// gtc, ioc or fok
    #[arg(long)]
    time_in_force: Option<String>,
    #[arg(long)]
    post_only: bool,
    #[arg(long)]
    reduce_only: bool,
    /// Makes it a stop order
    #[arg(long)]
    trigger_price: Option<String>,
    /// rise or fall
    #[arg(long)]
    trigger_direction: Option<String>,
    /// last, mark or index
    #[arg(long)]
    trigger_by: Option<String>,
    /// Makes a market order a trailing stop, at this distance in price
    #[arg(long)]
    trailing_distance: Option<String>,
    /// The price from which a trailing stop follows the market
    #[arg(long)]
    activation_price: Option<String>,
    /// The venue cancels other orders if the stop lacks margin
    #[arg(long)]
    close_on_trigger: bool,
    /// The stop guards the strategy's position, and outlives a shutdown
    #[arg(long)]
    protective: bool,
    /// Attach a take-profit at this price
    #[arg(long)]
    take_profit: Option<String>,
    /// Attach a stop-loss at this price
    #[arg(long)]
    stop_loss: Option<String>,
    /// cancel_maker, cancel_taker or cancel_both
    #[arg(long)]
    self_trade_prevention: Option<String>,
    /// In a spot market: borrow what the account lacks
    #[arg(long)]
    borrow: bool,
    /// In hedge mode: 1 for the long position, 2 for the short one
    #[arg(long)]
    position_index: Option<String>,
    /// [default: made from the time]
    #[arg(long, visible_alias = "id")]
    client_order_id: Option<String>,
    /// The order stays when this command ends
    #[arg(long, default_value = SHELL)]
    #[serde(skip)]
    strategy: String,
    #[command(flatten)]
    #[serde(skip)]
    account: Account,
}

#[derive(Args, Serialize)]
pub(super) struct AmendArgs {
    client_order_id: String,
    #[arg(long)]
    price: Option<String>,
    /// The new total, fills included
    #[arg(long)]
    qty: Option<String>,
    #[arg(long)]
    trigger_price: Option<String>,
    /// Whose order it is; that strategy must not be running
    #[arg(long, default_value = SHELL)]
    #[serde(skip)]
    strategy: String,
    #[command(flatten)]
    #[serde(skip)]
    account: Account,
}

/// The socket's own parser reads the flags, so that they mean exactly what the fields do.
fn request(op: &str, account: &str, mut fields: Value) -> anyhow::Result<Request> {
    fields["op"] = op.into();
    fields["account"] = account.into();
    fields["ttl_ms"] = TTL_MS.into();
    Ok(parse(fields.to_string().as_bytes()).context("there is no request")?.request?)
}

pub(super) async fn place(mut args: PlaceArgs) -> anyhow::Result<()> {
    let mut client = args.account.socket.connect(keeping_orders(&args.strategy)).await?;
    let from_time = || format!("sh-{}", crate::runner::Clock::new().now().millis());
    let id = args.client_order_id.get_or_insert_with(from_time).clone();
    let account = args.account.one(&mut client).await?;
    let reply = client.call(request("place", &account, json!(args))?).await?;
    if let Some(warning) = &reply.warning {
        warn(warning)?;
    }
    if let Some(state) = reply.state {
        let repeat = format!("nothing was placed: `{id}` names an earlier order, which is {}", state.word());
        // A script that repeats its command has the order that it wanted, unless that has ended unfilled.
        ensure!(!state.is_final() || state == OrderState::Filled, "{repeat}; give another --id");
        warn(&repeat)?;
    }
    settle(&mut client, OrderRef::new(&account, &id), |state| state == OrderState::Open).await
}

pub(super) async fn amend(args: AmendArgs) -> anyhow::Result<()> {
    let mut client = args.account.socket.connect(keeping_orders(&args.strategy)).await?;
    let account = args.account.one(&mut client).await?;
    let id = &args.client_order_id;
    let amend = request("amend", &account, json!(args))?;
    let before = client.call(Request::Order(OrderRef::new(&account, id))).await?.orders;
    let before = before.and_then(|mut orders| orders.pop()).context("the reply holds no order")?;
    client.call(amend).await?;
    let Ok(order) = tokio::time::timeout(secs(30), outcome(&mut client, &before)).await else {
        bail!("the amend of `{id}` is not confirmed after 30 s; `ordergate orders` shows the order");
    };
    let order = order?;
    say(table([&order]))?;
    match order.amend_error {
        Some(error) => Err((*error).into()),
        None if terms(&order) == terms(&before) && order.state.is_final() => bail!("`{id}` ended before the amend"),
        None => Ok(()),
    }
}

fn terms(order: &OrderEvent) -> impl PartialEq {
    (order.price, order.qty, order.trigger_price, order.venue_order_id.clone())
}

/// The first event that shows new terms, a failed amend, or the order's end.
async fn outcome(client: &mut Client, before: &OrderEvent) -> anyhow::Result<OrderEvent> {
    loop {
        if let Message::Event(Event::Order(order)) = client.next().await?
            && (&order.account, &order.client_order_id) == (&before.account, &before.client_order_id)
            && (order.amend_error.is_some() || order.state.is_final() || terms(&order) != terms(before))
        {
            return Ok(order);
        }
    }
}
