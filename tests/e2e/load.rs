//! Strategies that keep trading through every fault, and the judgement of what they were told against the simulator.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use ordergate::client::{Client, Message};
use ordergate::protocol::{Decimal, Event, Hello, OrderEvent, OrderRef, OrderState, Place, Request, Side};
use ordergate::sim::Simulator;
use tokio::sync::oneshot;

use crate::rig::*;

#[derive(Default)]
pub struct Tally {
    stopping: bool,
    placed: u64,
    /// Orders that have been asked for, and are neither refused nor final.
    live: BTreeSet<String>,
    in_doubt: BTreeSet<String>,
    /// Each with how much of it was filled.
    ended: BTreeMap<String, Decimal>,
    pub at_venue: BTreeSet<String>,
    fills: BTreeMap<String, Decimal>,
    /// Events of an order that had ended, and fills that had been told before.
    pub repeats: Vec<String>,
}

impl Tally {
    /// Returns whether the order is to be cancelled.
    fn on_order(&mut self, order: &OrderEvent) -> bool {
        let id = order.client_order_id.to_string();
        self.at_venue.extend(order.venue_order_id.as_ref().map(|_| id.clone()));
        if !self.live.contains(&id) && !self.ended.contains_key(&id) && order.state.is_final() {
            // It was refused, and taken back in the same turn.
            self.ended.insert(id, order.filled);
            return false;
        }
        if !self.live.contains(&id) {
            self.repeats.push(format!("{order:?}"));
        }
        self.in_doubt.remove(&id);
        if order.state.is_final() {
            self.live.remove(&id);
            self.ended.insert(id, order.filled);
        } else if order.state == OrderState::Unknown && self.live.contains(&id) {
            self.in_doubt.insert(id);
        }
        !order.state.is_final() && order.venue_order_id.is_some() && order.reason.is_none()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    /// Four orders at a time, of which every third fills at once.
    Greedy,
    /// Likewise, but none fills.
    Quoting,
    /// One order at a time and five a second, which leaves room in every venue's budgets.
    Paced,
}

pub struct Strategy {
    pub tally: Arc<Mutex<Tally>>,
    quit: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Strategy {
    /// It cancels each order as soon as it rests.
    pub fn start(socket: PathBuf, name: &str, venue: &str, style: Style) -> Strategy {
        let (tally, (quit, quitting)) = (Arc::<Mutex<Tally>>::default(), oneshot::channel());
        let own = tally.clone();
        let hello = Hello::new(name);
        let market = market(venue);
        let work = async move {
            let client = Client::connect(socket, hello).await.unwrap();
            tokio::select! { () = trade(client, &own, market, style) => {}, _ = quitting => {} }
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        Strategy { tally, quit: Some((quit, std::thread::spawn(move || runtime.block_on(work)))) }
    }

    pub fn accepted(&self) -> usize {
        self.tally.lock().unwrap().at_venue.len()
    }
}

impl Drop for Strategy {
    fn drop(&mut self) {
        let (quit, thread) = self.quit.take().unwrap();
        drop(quit);
        assert!(thread.join().is_ok() || std::thread::panicking());
    }
}

async fn trade(mut client: Client, tally: &Mutex<Tally>, market: &str, style: Style) {
    let depth = if style == Style::Paced { 1 } else { 4 };
    let mut asked = BTreeMap::new();
    let mut last_seq = 0;
    client.reconnect_for(PATIENCE);
    loop {
        let mut top_up = |tally: &mut Tally| {
            // An order that a kill caught takes a while to settle, and must not stop the load.
            while tally.live.len() < depth + tally.in_doubt.len() && !tally.stopping {
                let id = tally.placed.to_string();
                let price = if style != Style::Quoting && tally.placed.is_multiple_of(3) { 2501 } else { 2400 };
                let place = Place::limit("main", market, &id, Side::Buy, price.into(), Decimal::ONE);
                asked.insert(client.send(Request::Place(place)), id.clone());
                tally.live.insert(id);
                tally.placed += 1;
            }
        };
        top_up(&mut tally.lock().unwrap());
        match client.next().await.unwrap() {
            Message::Reply(id, reply) => {
                if let Some(order) = asked.remove(&id).filter(|_| !reply.ok) {
                    tally.lock().unwrap().live.remove(&order);
                    tokio::time::sleep(Duration::from_millis(5)).await;
                }
            }
            Message::Event(Event::Order(order)) => {
                assert!(std::mem::replace(&mut last_seq, order.seq) < order.seq);
                if tally.lock().unwrap().on_order(&order) {
                    client.send(Request::Cancel(OrderRef::new("main", &order.client_order_id)));
                }
                if style == Style::Paced && order.state.is_final() {
                    tokio::time::sleep(Duration::from_millis(200)).await;
                }
            }
            Message::Event(Event::Fill(fill)) => {
                assert!(std::mem::replace(&mut last_seq, fill.seq) < fill.seq);
                let mut tally = tally.lock().unwrap();
                if tally.fills.insert(fill.fill_id.to_string(), fill.qty).is_some() {
                    tally.repeats.push(format!("{fill:?}"));
                }
            }
            _ => {}
        }
    }
}

/// Which orders have to have ended.
#[derive(PartialEq)]
pub enum Until {
    AllEnded,
    /// An order that was recorded and never sent takes 45 s to be given up.
    OnlyUnsentLeft,
}

/// Stops placing. Then every order and fill at the venue must be known to exactly one strategy, and no limit crossed.
/// Returns how many events were told twice.
pub fn judge(sim: &Simulator, strategies: &[Strategy], until: Until) -> usize {
    let tallies = || strategies.iter().map(|strategy| strategy.tally.lock().unwrap());
    tallies().for_each(|mut tally| tally.stopping = true);
    let is_settled = |tally: &Tally| {
        let is_unsent =
            |id| until == Until::OnlyUnsentLeft && tally.in_doubt.contains(id) && !tally.at_venue.contains(id);
        tally.live.iter().all(is_unsent) && tally.ended.values().sum::<Decimal>() == tally.fills.values().sum()
    };
    let counts = || {
        let stats = sim.stats();
        let at_venue = ["open", "accepted", "fills"].map(|key| stats[key].as_u64().unwrap_or(0) as usize);
        let told =
            [0, tallies().map(|tally| tally.at_venue.len()).sum(), tallies().map(|tally| tally.fills.len()).sum()];
        (at_venue, told)
    };
    let start = std::time::Instant::now();
    while start.elapsed() < PATIENCE * 2 && !(tallies().all(|tally| is_settled(&tally)) && counts().0 == counts().1) {
        std::thread::sleep(Duration::from_millis(20));
    }
    let stats = sim.stats();
    println!("{stats}");
    for tally in tallies() {
        assert!(is_settled(&tally), "live {:?}, in doubt {:?}", tally.live, tally.in_doubt);
        tally.repeats.iter().take(3).for_each(|event| println!("told twice: {event}"));
    }
    assert_eq!(counts().0, counts().1, "open, accepted and fills: at the venue, and as the strategies were told");
    assert_eq!([&stats["violations"], &stats["duplicates"]], [0, 0], "{stats}");
    tallies().map(|tally| tally.repeats.len()).sum()
}
