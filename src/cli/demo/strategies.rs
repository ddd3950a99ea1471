//! The demo's strategy: it keeps a few orders going, and cancels each as soon as it rests.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use ordergate_base::time::{ms, secs};
use ordergate_client::{Client, Message};
use ordergate_protocol::{Decimal, Event, Hello, Name, OrderRef, OrderState, Place, Request, Side};
use ordergate_venue::{self as venue, Signal, Status, Verb};
use tokio::time::{MissedTickBehavior, interval, sleep};

use crate::cli::direct::Direct;

const DEPTH: usize = 4;

/// A buy that is too far from the simulator's price to fill.
pub(super) fn order(market: &str, id: &str) -> Place {
    Place { ttl_ms: Some(10_000), ..Place::limit("main", market, id, Side::Buy, Decimal::from(2400), Decimal::ONE) }
}

pub(super) async fn gated(socket: PathBuf, index: u32, market: &str) -> anyhow::Result<()> {
    let mut client = Client::connect(socket, Hello::new(&format!("greedy-{index}"))).await?;
    let mut placed = 0;
    let mut live = BTreeSet::<Name>::new();
    let mut unanswered = BTreeMap::new();
    loop {
        while live.len() < DEPTH {
            placed += 1;
            let place = order(market, &placed.to_string());
            live.insert(place.client_order_id.clone());
            unanswered.insert(client.send(Request::Place(place.clone())), place.client_order_id);
        }
        match client.next().await? {
            Message::Event(Event::Order(order)) if order.state == OrderState::Open => {
                client.send(Request::Cancel(OrderRef::new("main", &order.client_order_id)));
            }
            // One that is in doubt may take a while to settle.
            Message::Event(Event::Order(order)) if order.state.is_final() || order.state == OrderState::Unknown => {
                live.remove(&order.client_order_id);
            }
            Message::Reply(id, reply) => {
                if let Some(refused) = unanswered.remove(&id)
                    && !reply.ok
                {
                    live.remove(&refused);
                    sleep(ms(20)).await;
                }
            }
            _ => {}
        }
    }
}

/// Like a typical client library, it keeps to the published rate, knows of no other process, and redials each second.
pub(super) async fn alone(settings: venue::Settings, rate: u32) -> anyhow::Result<()> {
    let mut direct = Direct::open(&settings, &Default::default()).await?;
    let order = order(&settings.markets[0], "");
    let mut turn = interval(secs(1) / rate);
    let mut redial = interval(secs(1));
    turn.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let mut resting = BTreeSet::new();
    let mut up = false;
    loop {
        tokio::select! {
            () = direct.listen() => {}
            _ = redial.tick() => direct.dial(),
            _ = turn.tick(), if up => match resting.pop_first() {
                Some::<Name>(id) => direct.send(Verb::Cancel, &order, &id),
                None => direct.send(Verb::Place, &order, ""),
            },
        }
        for signal in direct.signals.drain(..) {
            match signal {
                Signal::Up(_) => up = true,
                Signal::Order(report) if report.wire.is_some() && report.status == Status::Open => {
                    resting.insert(report.venue_id);
                }
                _ => {}
            }
        }
    }
}
