//! `orders`, `cancel`, `cancel-all` and `watch`.

use anyhow::{Context, bail};
use clap::Args;
use ordergate_base::text::listed;
use ordergate_base::time::secs;
use ordergate_client::{Client, Message};
use ordergate_protocol::{
    CancelAll, ErrorCode, Event, Hello, Name, OrderEvent, OrderRef, OrderState, Reply, Request, Status, Subscription,
    UNOWNED, word,
};
use ordergate_venue::wildcard::is_wildcard;

use super::table::{Table, or_dash};
use super::{Socket, markets, say};

/// The strategy that orders from the shell belong to.
pub(super) const SHELL: &str = "shell";
/// At 50 ms each, 20 s.
const LOOKS_AT_ORDER: u32 = 400;

#[derive(Args)]
pub(super) struct CancelArgs {
    client_order_id: String,
    /// Whose order it is; another strategy's takes an admin
    #[arg(long, default_value = SHELL)]
    strategy: String,
    #[command(flatten)]
    account: Account,
}

#[derive(Args)]
pub(super) struct WatchArgs {
    /// [default: book with --market; otherwise orders, which takes an admin]
    #[arg(long)]
    channel: Option<String>,
    #[arg(long)]
    market: Option<String>,
    #[command(flatten)]
    account: Account,
}

#[derive(Args)]
pub(super) struct Account {
    /// May be left out if there is only one
    #[arg(long, global = true)]
    pub account: Option<String>,
    #[command(flatten)]
    pub socket: Socket,
}

impl Account {
    /// The one that is named, or else all.
    pub async fn all(&self, client: &mut Client) -> anyhow::Result<Vec<Name>> {
        match &self.account {
            Some(name) => Ok(vec![name.into()]),
            None => Ok(super::status::fetch(client).await?.accounts.into_keys().collect()),
        }
    }

    pub async fn one(&self, client: &mut Client) -> anyhow::Result<Name> {
        match &self.all(client).await?[..] {
            [only] => Ok(only.clone()),
            many => bail!("say which --account: {}", many.join(", ")),
        }
    }

    /// Asks as an observer. Where that takes an admin and the user is none, it asks as the shell.
    pub async fn call_as_anybody(&self, client: &mut Client, request: Request) -> anyhow::Result<Reply> {
        match client.call(request.clone()).await {
            Err(error) if error.code() == Some(ErrorCode::Forbidden) => {
                *client = self.socket.connect(keeping_orders(SHELL)).await.context(error)?;
                Ok(client.call(request).await?)
            }
            reply => Ok(reply?),
        }
    }
}

pub(super) fn keeping_orders(strategy: &str) -> Hello {
    Hello { cancel_on_disconnect: false, ..Hello::new(strategy) }
}

pub(super) fn table<'a>(orders: impl IntoIterator<Item = &'a OrderEvent>) -> String {
    let mut table = Table::new(&[
        "strategy",
        "account",
        "market",
        "id",
        "state",
        "side",
        "price",
        "qty",
        "filled",
        "avg_price",
        "trigger",
    ]);
    for order in orders {
        let strategy = order.strategy.as_deref().unwrap_or("-");
        let price = order.price.map_or("market".into(), |price| price.to_string());
        table.row(&[
            &strategy,
            &order.account,
            &order.market,
            &order.client_order_id,
            &word(order.state),
            &word(order.side),
            &price,
            &order.qty,
            &order.filled,
            &or_dash(order.avg_price),
            &or_dash(order.trigger_price),
        ]);
    }
    table.to_string().trim_matches('\n').to_owned()
}

/// As an admin it lists every strategy's orders; otherwise those from the shell.
pub(super) async fn list(socket: &Socket, strategy: Option<&str>, json: bool) -> anyhow::Result<()> {
    let reply = match socket.connect(Hello::observer()).await?.call(Request::Orders).await {
        Ok(reply) => reply,
        Err(_) => socket.connect(keeping_orders(SHELL)).await?.call(Request::Orders).await?,
    };
    let mut orders = reply.orders.unwrap_or_default();
    orders.retain(|order| strategy.is_none_or(|name| order.strategy.as_deref().unwrap_or(SHELL) == name));
    if json {
        orders.iter().try_for_each(|order| say(serde_json::to_string(order)?))
    } else if orders.is_empty() {
        say("no open orders")
    } else {
        say(table(&orders))
    }
}

pub(super) async fn cancel(args: CancelArgs) -> anyhow::Result<()> {
    // Saying hello as a running strategy would be refused, and as a stopped one would change its settings. So an admin
    // says none, and anybody else is the shell.
    let mut client = args.account.socket.connect(Hello::observer()).await?;
    let order = OrderRef {
        strategy: Some(args.strategy.as_str().into()),
        ..OrderRef::new(&args.account.one(&mut client).await?, &args.client_order_id)
    };
    match client.call(Request::Cancel(order.clone())).await {
        Err(error) if error.code() == Some(ErrorCode::Forbidden) && args.strategy == SHELL => {
            client = args.account.socket.connect(keeping_orders(SHELL)).await?;
            client.call(Request::Cancel(order.clone())).await?
        }
        reply => reply?,
    };
    settle(&mut client, order, |_| false).await
}

/// Shows the order once it is final, or in a state that is `enough`.
pub(super) async fn settle(client: &mut Client, order: OrderRef, enough: fn(OrderState) -> bool) -> anyhow::Result<()> {
    for _ in 0..LOOKS_AT_ORDER {
        // Long enough for a refusal that follows the venue's acceptance.
        tokio::time::sleep(ordergate_base::time::ms(50)).await;
        let found = client
            .call(Request::Order(order.clone()))
            .await?
            .orders
            .and_then(|mut orders| orders.pop())
            .context("the reply holds no order")?;
        if found.state.is_final() || enough(found.state) {
            say(table([&OrderEvent { strategy: order.strategy, ..found.clone() }]))?;
            return found.error.map_or(Ok(()), |error| Err((*error).into()));
        }
    }
    bail!("`{}` is not settled after 20 s; `ordergate orders` shows it", order.client_order_id)
}

/// A name that matches nothing must not pass for there being nothing to cancel.
fn check_names(status: &Status, accounts: &[Name], market: Option<&str>) -> anyhow::Result<()> {
    let mut markets = Vec::new();
    let mut is_covered = false;
    for name in accounts {
        let Some(account) = status.accounts.get(name) else {
            bail!("there is no account `{name}`; the config has {}", listed(status.accounts.keys()));
        };
        markets.extend(account.markets.keys());
        is_covered |= market.is_some_and(|market| !is_wildcard(market) && markets::is_covered(account, market));
    }
    match market {
        Some(market) if !is_covered => {
            bail!("there is no market `{market}`; the config has {}", listed(markets.iter()))
        }
        _ => Ok(()),
    }
}

/// Through the daemon: every strategy's orders, once. Unlike a halt, it stops no new ones.
pub(super) async fn cancel_all(account: &Account, market: Option<&str>) -> anyhow::Result<()> {
    let mut client = account.socket.connect(Hello::observer()).await.context("if the daemon is dead, use --direct")?;
    let accounts = account.all(&mut client).await?;
    let status = super::status::fetch(&mut client).await?;
    check_names(&status, &accounts, market)?;
    if let Some(market) = market {
        markets::take_on(&mut client, &status, |name| accounts.contains(name), market).await?;
    }
    let is_concerned =
        |account: &Name, of: &Name| accounts.contains(account) && market.is_none_or(|market| of == market);
    let mut orders = client.call(Request::Orders).await?.orders.unwrap_or_default();
    orders.retain(|order| is_concerned(&order.account, &order.market));
    let mut owners: std::collections::BTreeSet<_> =
        orders.iter().filter_map(|order| Some((order.strategy.clone()?, order.account.clone()))).collect();
    // A holder may have a stop that waits to be placed again, and is no order meanwhile.
    let held =
        status.positions.into_iter().filter(|row| is_concerned(&row.account, &row.market) && row.strategy != UNOWNED);
    owners.extend(held.map(|row| (row.strategy, row.account)));
    for (strategy, account) in owners {
        client
            .call(Request::CancelAll(CancelAll { strategy: Some(strategy), ..CancelAll::new(&account, market) }))
            .await?;
    }
    await_gone(&mut client, |order| {
        orders.iter().any(|old| {
            (&old.strategy, &old.account, &old.client_order_id)
                == (&order.strategy, &order.account, &order.client_order_id)
        })
    })
    .await?;
    say(format_args!("{} orders are cancelled", orders.len()))
}

/// An order that a sweep has taken off the book counts as gone.
pub(super) async fn await_gone(client: &mut Client, concerned: impl Fn(&OrderEvent) -> bool) -> anyhow::Result<()> {
    let deadline = tokio::time::Instant::now() + secs(30);
    loop {
        let orders = client.call(Request::Orders).await?.orders.unwrap_or_default();
        match orders.iter().filter(|order| concerned(order) && !order.fills_pending).count() {
            0 => return Ok(()),
            left if tokio::time::Instant::now() > deadline => {
                bail!("{left} cancels are unconfirmed after 30 s; the gateway goes on trying")
            }
            _ => tokio::time::sleep(ordergate_base::time::ms(100)).await,
        }
    }
}

pub(super) async fn watch(args: WatchArgs) -> anyhow::Result<()> {
    let mut client = args.account.socket.connect(Hello::observer()).await?;
    client.reconnect_for(secs(60));
    let channel = args.channel.as_deref().unwrap_or(if args.market.is_some() { "book" } else { "orders" });
    let accounts = if args.market.is_some() {
        vec![args.account.one(&mut client).await?]
    } else {
        args.account.all(&mut client).await?
    };
    for account in accounts {
        client
            .call(Request::Subscribe(Subscription::new(&account, args.market.as_deref().unwrap_or_default(), channel)))
            .await?;
    }
    loop {
        match client.next().await? {
            Message::Event(event) if event != Event::Other => {
                say(ordergate_base::text::printable_json(&serde_json::to_string(&event)?))?
            }
            _ => {}
        }
    }
}
