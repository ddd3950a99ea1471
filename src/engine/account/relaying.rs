//! The account's side of the native API: what the layer asks of it, and what the layer has to hear.

use super::Account;
use crate::engine::orders::Order;
use crate::engine::relay::{RelayRequest, Relayed};
use crate::engine::shared::Shared;
use crate::net::wire::{SocketId, WireId};
use crate::protocol::{Name, OrderState};
use crate::venue::{LinkId, Outcome};

impl Account {
    pub fn on_relay_request(&mut self, shared: &mut Shared, request: RelayRequest) {
        match request {
            RelayRequest::Open => self.relay.open(self.venue.profile(), &self.links, &mut shared.out),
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
            && let Some((order, verb)) = self.orders.native_request(wire)
        {
            let (strategy, client_order_id) = (order.strategy().clone(), order.place().client_order_id.clone());
            let venue_id = order.venue_id().or(venue_id.as_ref()).cloned();
            shared.out.relay(self.id, Relayed::Acknowledged { strategy, client_order_id, verb, venue_id });
        }
    }
}
