//! `ordergate demo`: the same greedy strategies without the gateway and with it, and then a forced ban.

mod cluster;
mod hosts;
mod strategies;

use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use clap::Args;
use ordergate_base::time::{ms, secs};
use ordergate_client::{Client, Message};
use ordergate_io::block_on;
use ordergate_protocol::{AccountState, Event, Hello, OrderState, Request, RestCall};
use ordergate_venue::{Adapter, DemoScript};
use serde_json::Value;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::say;
use super::table::Table;
use crate::config::Config;
use crate::daemon::Daemon;
use crate::sim::{self, Simulator};
use crate::venues::{ADAPTERS, adapter};

const STRATEGIES: u32 = 4;
const RESTING: usize = 6;

#[derive(Args)]
pub(super) struct Options {
    #[arg(long, default_value = ADAPTERS[0].name, value_parser = venue_names())]
    venue: String,
    /// How long the strategies run, each time
    #[arg(long, default_value_t = 12, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// Show three nodes through a killed leader, a handover and a lost quorum instead; this needs `etcd`
    #[arg(long, conflicts_with = "seconds")]
    cluster: bool,
}

fn venue_names() -> Vec<&'static str> {
    ADAPTERS.iter().map(|adapter| adapter.name).collect()
}

fn start_simulator(venue: &Adapter) -> anyhow::Result<Simulator> {
    let args = [&[venue.name, "--still", "--listen", "127.0.0.1:0"], venue.demo.sim_flags].concat();
    Simulator::with(&sim::options(args)?)
}

fn account_table(venue: &Adapter, simulator: &Simulator) -> String {
    let name = venue.name;
    let DemoScript { market, account_config, .. } = venue.demo;
    let address = simulator.address();
    format!(
        "[accounts.main]\nvenue = '{name}'\nmarkets = ['{market}']\napi_key = 'demo'\napi_secret = 'demo'\n\
         endpoints = {{ rest = 'http://{address}', ws = 'ws://{address}' }}\n{account_config}"
    )
}

fn config_for(venue: &Adapter, simulator: &Simulator) -> anyhow::Result<Config> {
    Config::from_text(&account_table(venue, simulator)).map_err(|error| anyhow!(error))
}

pub(super) fn run(options: &Options) -> anyhow::Result<()> {
    let venue = adapter(&options.venue).map_err(|why| anyhow!(why))?;
    if options.cluster {
        return block_on(cluster::run(venue));
    }
    say(format_args!("{STRATEGIES} strategies place and cancel as fast as they can, on one simulated account."))?;
    say(format_args!("Limit: {}.\n\n1. Each on its own connection, with its own rate limiter", venue.demo.limit))?;
    let alone = block_on(alone(venue, options.seconds))?;

    say("\n2. Through ordergate")?;
    let simulator = start_simulator(venue)?;
    let folder = tempfile::tempdir()?;
    let config = Config {
        socket: folder.path().join("demo.sock"),
        state_dir: folder.path().join("state"),
        ..config_for(venue, &simulator)?
    };
    let daemon = Daemon::spawn(config, None)?;
    let gated = block_on(async {
        let mut client = Client::connect(daemon.socket(), Hello::new("resting")).await?;
        await_state(&mut client, AccountState::Ready, secs(10)).await?;
        let mut running = JoinSet::new();
        for index in 0..STRATEGIES {
            running.spawn_local(strategies::gated(daemon.socket().to_owned(), index, venue.demo.market));
        }
        progress(&simulator, options.seconds, &mut running).await?;
        running.shutdown().await;
        wait(secs(10), || simulator.stats()["open"] == 0).await?;
        let counts = simulator.stats();
        say("\n3. The venue bans the account anyway, with orders resting")?;
        failover(venue, &simulator, &mut client).await?;
        Ok(counts)
    })?;

    let mut table = Table::new(&["counted by the simulator", "own connections", "ordergate"]);
    for (label, key) in [
        ("orders accepted", "accepted"),
        ("rate-limit refusals", "rate_limited"),
        ("violations in all", "violations"),
        ("bans", "bans"),
        ("orders left open", "open"),
    ] {
        table.row(&[&label, &alone[key], &gated[key]]);
    }
    say(table)?;
    ensure!(gated["violations"] == 0, "the gateway crossed a limit: {gated}");
    Ok(())
}

async fn alone(venue: &Adapter, seconds: u64) -> anyhow::Result<Value> {
    let simulator = start_simulator(venue)?;
    let mut running = JoinSet::new();
    for tag in 1..=STRATEGIES {
        let mut config = config_for(venue, &simulator)?;
        config.set_tag(tag);
        running.spawn_local(strategies::alone(config.engine.accounts.remove(0).venue, venue.demo.client_rate));
    }
    progress(&simulator, seconds, &mut running).await?;
    Ok(simulator.stats())
}

async fn progress(
    simulator: &Simulator,
    seconds: u64,
    running: &mut JoinSet<anyhow::Result<()>>,
) -> anyhow::Result<()> {
    let start = Instant::now();
    for second in (1..=seconds).filter(|second| second % 2 == 0 || *second == seconds) {
        tokio::time::sleep_until(start + secs(second)).await;
        running.try_join_next().transpose()?.transpose()?;
        let count = |key: &str| simulator.stats()[key].as_u64().unwrap_or(0);
        say(format_args!(
            "   {second:3} s  {:5} accepted  {:5} violations  {} bans",
            count("accepted"),
            count("violations"),
            count("bans")
        ))?;
    }
    Ok(())
}

async fn failover(venue: &Adapter, simulator: &Simulator, client: &mut Client) -> anyhow::Result<()> {
    for index in 0..RESTING {
        client.call(Request::Place(strategies::order(venue.demo.market, &format!("r{index}")))).await?;
    }
    await_orders(client, OrderState::Open, RESTING).await?;
    let start = Instant::now();
    let step = |what: &str| say(format_args!("   {:5} ms  {what}", start.elapsed().as_millis()));
    simulator.ban();
    step(&format!("banned, with {} orders open", simulator.stats()["open"]))?;
    // Where a ban cuts no socket, it shows only in the answer to a request.
    client.send(Request::Rest(RestCall::new("main", "GET", venue.demo.read_path)));
    await_state(client, AccountState::Banned, secs(10)).await?;
    step("the gateway knows, and tells the strategies")?;
    if let Err(refusal) = client.call(Request::Place(strategies::order(venue.demo.market, "early"))).await {
        step(&format!("a new order is refused without reaching the venue: {refusal}"))?;
    }
    wait(secs(30), || simulator.stats()["open"] == 0).await?;
    step("every order is cancelled at the venue")?;
    await_state(client, AccountState::Ready, secs(30)).await?;
    client.call(Request::Place(strategies::order(venue.demo.market, "again"))).await?;
    await_orders(client, OrderState::Open, 1).await?;
    step("the ban is over, and a new order rests")
}

async fn wait(most: Duration, condition: impl Fn() -> bool) -> anyhow::Result<()> {
    let met = async {
        while !condition() {
            sleep(ms(5)).await;
        }
    };
    timeout(most, met).await.context("the simulator did not get there in time")
}

async fn await_event(
    client: &mut Client,
    most: Duration,
    mut wanted: impl FnMut(&Event) -> bool,
) -> anyhow::Result<()> {
    let seen = async {
        while !matches!(client.next().await?, Message::Event(event) if wanted(&event)) {}
        Ok(())
    };
    timeout(most, seen).await.context("the gateway did not get there in time")?
}

async fn await_state(client: &mut Client, state: AccountState, most: Duration) -> anyhow::Result<()> {
    await_event(client, most, |event| matches!(event, Event::Account(account) if account.state == state)).await
}

async fn await_orders(client: &mut Client, state: OrderState, mut count: usize) -> anyhow::Result<()> {
    let last = |event: &Event| {
        if matches!(event, Event::Order(order) if order.state == state) {
            count -= 1;
        }
        count == 0
    };
    await_event(client, secs(15), last).await
}
