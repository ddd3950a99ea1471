//! A strategy, as the socket sees it. It checks what it is told as it goes.

use std::collections::{BTreeMap, BTreeSet};

use ordergate_protocol::{AccountEvent, Decimal, Event, FillEvent, OrderEvent, OrderState, Side};
use serde_json::{Value, json};

#[derive(Default)]
pub struct Bot {
    pub name: String,
    pub account: String,
    pub client: Option<u64>,
    pub keep_orders: bool,
    pub last_seq: u64,
    pub orders: BTreeMap<String, OrderEvent>,
    pub live: BTreeSet<String>,
    /// By order: the sum of its fills.
    pub fills: BTreeMap<String, Decimal>,
    pub fill_ids: BTreeSet<(String, String)>,
    /// By market: its fills, less fees in the base coin, and its `position` events.
    pub positions: BTreeMap<String, Decimal>,
    pub replies: BTreeMap<u64, Value>,
    pub accounts: Vec<AccountEvent>,
    /// Every event, unless it is greedy.
    pub events: Vec<Event>,
    /// What it wants sent.
    pub outbox: Vec<Value>,
    pub greed: Option<Greed>,
    /// Orders of its that the venue opened or ended.
    pub accepted: u64,
}

/// Keeps places queued at all times, and cancels each as soon as it is open.
pub struct Greed {
    /// A place without its id.
    pub order: Value,
    pub depth: usize,
    pub placed: u64,
}

/// What a fill adds to a position.
pub fn position_change(fill: &FillEvent) -> Decimal {
    let change = if fill.side == Side::Buy { fill.qty } else { -fill.qty };
    let symbol = fill.market.strip_prefix("spot:").unwrap_or(&fill.market);
    match (&fill.fee_asset, fill.fee) {
        (Some(asset), Some(fee)) if symbol.starts_with(asset.as_str()) => change - fee,
        _ => change,
    }
}

impl Bot {
    pub fn position(&self, market: &str) -> Decimal {
        self.positions.get(market).copied().unwrap_or_default()
    }

    pub fn state(&self, id: &str) -> Option<OrderState> {
        self.orders.get(id).map(|order| order.state)
    }

    pub fn reason(&self, id: &str) -> &str {
        self.orders[id].reason.as_deref().unwrap_or_default()
    }

    pub fn states(&self, id: &str) -> Vec<OrderState> {
        let of = |event: &Event| {
            if let Event::Order(order) = event { (order.client_order_id == id).then_some(order.state) } else { None }
        };
        self.events.iter().filter_map(of).collect()
    }

    pub fn top_up(&mut self) {
        while let Some(greed) = self.greed.as_mut().filter(|greed| self.live.len() < greed.depth) {
            greed.placed += 1;
            let mut place = greed.order.clone();
            place["client_order_id"] = format!("g{}", greed.placed).into();
            self.live.insert(format!("g{}", greed.placed));
            self.outbox.push(place);
        }
    }

    pub fn receive(&mut self, line: &[u8]) {
        if line.starts_with(b"{\"id\"") {
            if self.greed.is_none() || !line.ends_with(b"\"ok\":true}\n") {
                let reply: Value = serde_json::from_slice(line).unwrap();
                assert!(self.greed.is_none() || reply["ok"] == true, "{reply}");
                assert!(
                    self.replies.insert(reply["id"].as_u64().unwrap_or(0), reply).is_none() || self.greed.is_some(),
                    "a second reply"
                );
            }
            return;
        }
        let event: Event = serde_json::from_slice(line).unwrap();
        match &event {
            Event::Order(order) => {
                self.advance(order.seq);
                let id = order.client_order_id.to_string();
                let before = self.orders.insert(id.clone(), order.clone());
                assert!(
                    before.as_ref().is_none_or(|before| !before.state.is_final()),
                    "an event after the final one: {order:?}"
                );
                assert!(before.as_ref().is_none_or(|before| before.filled <= order.filled), "`filled` fell: {order:?}");
                assert!(
                    !order.state.is_final() || order.reason.is_some() != (order.state == OrderState::Filled),
                    "{order:?}"
                );
                self.accepted += u64::from(
                    order.venue_order_id.is_some() && before.is_none_or(|before| before.venue_order_id.is_none()),
                );
                if order.state.is_final() {
                    self.live.remove(&id);
                    self.greed.as_ref().inspect(|_| drop(self.orders.remove(&id)));
                    self.top_up();
                } else if self.greed.is_some()
                    && order.state == OrderState::Open
                    && self.greed.as_ref().is_some_and(|greed| greed.order["time_in_force"].is_null())
                {
                    self.outbox.push(json!({"op": "cancel", "account": self.account, "client_order_id": id}));
                } else {
                    self.live.insert(id);
                }
            }
            Event::Fill(fill) => {
                self.advance(fill.seq);
                assert!(
                    self.fill_ids.insert((fill.client_order_id.to_string(), fill.fill_id.to_string())),
                    "a fill came twice: {fill:?}"
                );
                *self.fills.entry(fill.client_order_id.to_string()).or_default() += fill.qty;
                *self.positions.entry(fill.market.to_string()).or_default() += position_change(fill);
            }
            Event::Position(position) => {
                self.advance(position.seq);
                *self.positions.entry(position.market.to_string()).or_default() += position.change;
            }
            Event::Account(account) => self.accounts.push(account.clone()),
            _ => {}
        }
        if self.greed.is_none() {
            self.events.push(event);
        }
    }

    fn advance(&mut self, seq: u64) {
        assert!(seq > self.last_seq, "seq {seq} came after {}", self.last_seq);
        self.last_seq = seq;
    }
}
