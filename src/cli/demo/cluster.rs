//! `ordergate demo --cluster`: strategies on two hosts trade through a killed leader, a handover and a lost quorum.

use anyhow::{Context, anyhow, bail, ensure};
use ordergate_base::time::{ms, secs};
use ordergate_client::Client;
use ordergate_protocol::{AccountState, ClusterStatus, Hello, OrderRef, OrderState, Request, Role, Status};
use ordergate_venue::Adapter;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::hosts::{Hosts, NODES};
use super::{RESTING, account_table, await_orders, start_simulator, strategies, wait};
use crate::cli::table::Table;
use crate::cli::{handover, say, status};
use crate::sim::Simulator;

pub(super) async fn run(venue: &Adapter) -> anyhow::Result<()> {
    let simulator = start_simulator(venue)?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hosts = Hosts::new(account_table(venue, &simulator))?;
    // However it ends, its processes end with it.
    tokio::select! {
        result = play(venue, &simulator, &mut hosts) => result,
        _ = tokio::signal::ctrl_c() => bail!("interrupted"),
        _ = terminate.recv() => bail!("terminated"),
    }
}

fn count(simulator: &Simulator, key: &str) -> u64 {
    simulator.stats()[key].as_u64().unwrap_or(0)
}

async fn play(venue: &Adapter, simulator: &Simulator, hosts: &mut Hosts) -> anyhow::Result<()> {
    say(format_args!("Three nodes on a three-member etcd share one simulated account.\nLimit: {}.", venue.demo.limit))?;
    for member in 0..3 {
        hosts.start_member(member)?;
    }
    hosts.start_node(0)?;
    await_nodes(hosts, 0, 0).await?;
    for node in 1..3 {
        hosts.start_node(node)?;
    }
    show(&await_nodes(hosts, 2, 2).await?)?;

    let mut resting = Client::connect(hosts.socket(2), Hello::new("resting")).await?;
    for index in 0..RESTING {
        resting.call(Request::Place(strategies::order(venue.demo.market, &format!("r{index}")))).await?;
    }
    await_orders(&mut resting, OrderState::Open, RESTING).await?;
    let mut running = JoinSet::new();
    for node in [1, 2] {
        running.spawn_local(strategies::gated(hosts.socket(node), node as u32, venue.demo.market));
    }
    say(format_args!("\nGreedy strategies trade on b and c, and another has {RESTING} orders resting."))?;
    sleep(secs(2)).await;

    say("\n1. The leader, a, is killed")?;
    let start = Instant::now();
    hosts.nodes[0] = None;
    sleep(ms(100)).await;
    await_trading(simulator).await?;
    say(format_args!(
        "   trading goes on after {} ms, with {} orders still resting",
        start.elapsed().as_millis(),
        open(&mut resting).await?
    ))?;
    hosts.start_node(0)?;
    show(&await_nodes(hosts, 2, 2).await?)?;

    say("\n2. ordergate handover --to a")?;
    let mut admin = Client::connect(hosts.socket(2), Hello::observer()).await?;
    let outcome = handover::hand_over(&mut admin, Some(NODES[0].into())).await?;
    say(format_args!("   {outcome}, with {} orders still resting", open(&mut resting).await?))?;

    say("\n3. Two of etcd's members are killed")?;
    hosts.members[0] = None;
    hosts.members[1] = None;
    await_status(hosts, 2, |status| status.cluster.as_ref().is_some_and(|cluster| cluster.problem.is_some())).await?;
    let refusal = resting.call(Request::Place(strategies::order(venue.demo.market, "early"))).await.err();
    say(format_args!("   a new order is refused: {}", refusal.context("a place was taken without etcd")?))?;
    for index in 0..RESTING {
        resting.call(Request::Cancel(OrderRef::new("main", &format!("r{index}")))).await?;
    }
    await_orders(&mut resting, OrderState::Cancelled, RESTING).await?;
    say("   the resting orders are cancelled all the same")?;
    for member in 0..2 {
        hosts.start_member(member)?;
    }
    await_trading(simulator).await?;
    say("   the members are back, and trading goes on")?;

    running.try_join_next().transpose()?.transpose()?;
    running.shutdown().await;
    wait(secs(15), || count(simulator, "open") == 0).await?;
    let mut table = Table::new(&["counted by the simulator", ""]);
    for (label, key) in [
        ("orders accepted", "accepted"),
        ("orders sent twice", "duplicates"),
        ("violations", "violations"),
        ("orders left open", "open"),
    ] {
        table.row(&[&label, &count(simulator, key)]);
    }
    say(table)?;
    ensure!(
        count(simulator, "violations") + count(simulator, "duplicates") == 0,
        "it went wrong: {}",
        simulator.stats()
    );
    Ok(())
}

async fn open(client: &mut Client) -> anyhow::Result<usize> {
    let orders = client.call(Request::Orders).await?.orders.unwrap_or_default();
    Ok(orders.iter().filter(|order| order.state == OrderState::Open).count())
}

async fn await_trading(simulator: &Simulator) -> anyhow::Result<()> {
    let before = count(simulator, "accepted");
    wait(secs(30), || count(simulator, "accepted") > before).await
}

fn show(cluster: &ClusterStatus) -> anyhow::Result<()> {
    cluster.nodes.iter().try_for_each(|(name, node)| say(format_args!("   {}", node.describe(name))))
}

/// Until the node that is asked has a leader that is ready, with this many standbys.
async fn await_nodes(hosts: &Hosts, asked: usize, standbys: usize) -> anyhow::Result<ClusterStatus> {
    let status = await_status(hosts, asked, |status| {
        let nodes = status.cluster.iter().flat_map(|cluster| cluster.nodes.values());
        let is_ready = status.accounts.values().any(|account| account.state == AccountState::Ready);
        is_ready && nodes.filter(|node| node.role == Role::Standby).count() == standbys
    });
    status.await?.cluster.context("the status has no cluster")
}

async fn await_status(hosts: &Hosts, asked: usize, test: impl Fn(&Status) -> bool) -> anyhow::Result<Status> {
    let start = Instant::now();
    let fetch = async || status::fetch(&mut Client::connect(hosts.socket(asked), Hello::observer()).await?).await;
    loop {
        let failure = match fetch().await {
            Ok(status) if test(&status) => return Ok(status),
            Ok(_) => anyhow!("the cluster did not get there in time"),
            Err(error) => error,
        };
        if start.elapsed() > secs(30) {
            return Err(failure);
        }
        sleep(ms(50)).await;
    }
}
