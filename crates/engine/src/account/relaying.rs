//! The account's side of the native API: what the layer asks of it, and what the layer has to hear.

use bytes::Bytes;
use ordergate_protocol::{Name, OrderState};
use ordergate_records::History;
use ordergate_venue::wire::{SocketId, WireId};
use ordergate_venue::{LinkId, Outcome};

use super::Account;
use crate::orders::Order;
use crate::positions::{Booked, Entry};
use crate::relay::{Recalled, RelayRequest, Relayed, RelayedTrade};
use crate::shared::Shared;

/// How much of a bot's events is read from the journal as its session begins. That is some thousands of them.
const RECALLED_BYTES: u64 = 256 << 10;

/// The strategy's latest events, and whether those are all that the journal has.
fn latest_events(shared: &Shared, strategy: &Name, history: &dyn History) -> Result<(Vec<Bytes>, bool), String> {
    let since = history.tail(strategy, RECALLED_BYTES)?;
    let mut events = history.events(strategy, since.unwrap_or(0), RECALLED_BYTES as usize / 16)?;
    events.retain(|(seq, line)| !shared.catalog.is_set_aside(*seq, line));
    Ok((events.into_iter().map(|(_, line)| line).collect(), since.is_none()))
}

impl Account {
    pub fn on_relay_request(&mut self, shared: &mut Shared, request: RelayRequest, history: &dyn History) {
        match request {
            RelayRequest::Open => {
                let trades = self.positions.trades().map(|trade| self.relayed_trade(trade)).collect();
                let memo = self.recovery.checkpoint.native_memo().to_owned();
                shared.out.relay(self.id, Relayed::Opened { holdings: self.positions().collect(), trades, memo });
                self.relay.open(self.venue.profile(), &self.links, &mut shared.out);
                self.wake();
            }
            RelayRequest::Recall { strategy } => {
                let (lines, are_all) = latest_events(shared, &strategy, history).unwrap_or_default();
                shared.out.relay(self.id, Relayed::Recalled(Recalled { strategy, lines, are_all }));
            }
            RelayRequest::Keep { memo } => self.recovery.checkpoint.set_native_memo(memo),
            RelayRequest::Follow { link, topic } => {
                let Some(link) = self.link_named(&link) else { return };
                self.relay.follow(link, topic);
                self.wake();
            }
            RelayRequest::Unfollow { link, topic } => {
                let Some(link) = self.link_named(&link) else { return };
                self.relay.unfollow(link, &topic);
                if let Some(socket) = self.links.socket(link) {
                    self.ask(shared, |venue, cx| venue.relay_topic(socket, &topic, false, cx));
                    self.drain_signals(shared, None);
                }
                self.wake();
            }
            RelayRequest::Withdraw { strategy, client_order_id } => {
                self.withdraw_queued(shared, &strategy, &client_order_id);
            }
            RelayRequest::CallOff { strategy, is_cancelled } => self.stops.call_off(Some(&strategy), is_cancelled),
        }
    }

    fn link_named(&self, name: &Name) -> Option<LinkId> {
        self.venue.profile().links.iter().position(|link| link.name == *name)
    }

    pub(super) fn subscribe_relayed_topics(&mut self, shared: &mut Shared) {
        for (socket, topic) in self.relay.take_due(&self.links) {
            self.ask(shared, |venue, cx| venue.relay_topic(socket, &topic, true, cx));
        }
    }

    pub(super) fn relay_from(&self, shared: &mut Shared, socket: SocketId, news: impl FnOnce(Name) -> Relayed) {
        if self.relay.is_open()
            && let Some(link) = self.links.link_of(socket)
        {
            self.relay.tell(self.venue.profile(), link, &mut shared.out, news);
        }
    }

    pub(super) fn relay_entry(&self, shared: &mut Shared, entry: &Entry) {
        if self.relay.is_open() {
            let holding = self.position_status(&entry.owner, entry.leg, &entry.holding);
            shared.out.relay(self.id, Relayed::Holding(Box::new(holding)));
        }
    }

    pub(super) fn relay_trade(&self, shared: &mut Shared, trade: &Booked) {
        if self.relay.is_open() {
            shared.out.relay(self.id, Relayed::Trade(Box::new(self.relayed_trade(trade))));
        }
    }

    fn relayed_trade(&self, trade: &Booked) -> RelayedTrade {
        RelayedTrade {
            owner: trade.owner.clone(),
            market: self.market_name(trade.leg.market).clone(),
            position_index: trade.leg.kind.index(),
            change: trade.change,
            time_ms: trade.time_ms,
            venue_id: trade.fill.venue_id.clone(),
            fill_id: trade.fill.fill_id.clone(),
        }
    }

    /// Whether a bot waits for the venue's answer to a place. One that got none might place the order again.
    pub fn owes_a_bot(&self) -> bool {
        let is_owed = |order: &Order| {
            order.place().native.is_some() && order.state() == OrderState::Sent && order.venue_id().is_none()
        };
        self.relay.is_open() && !self.orders.select(None, is_owed).is_empty()
    }

    /// A bot is answered once the venue has taken its request, which no event says.
    pub(super) fn relay_outcome(&self, shared: &mut Shared, wire: WireId, outcome: &Outcome) {
        let Outcome::Received(venue_id) = outcome else { return };
        if self.relay.is_open()
            && let Some((order, verb)) = self.orders.of_request(wire)
            && shared.grants.get(order.strategy()).is_some_and(|grant| grant.policy.is_bot)
        {
            let strategy = order.strategy().clone();
            let client_order_id = order.place().client_order_id.clone();
            let venue_id = order.venue_id().or(venue_id.as_ref()).cloned();
            shared.out.relay(self.id, Relayed::Acknowledged { strategy, client_order_id, verb, venue_id });
        }
    }
}
