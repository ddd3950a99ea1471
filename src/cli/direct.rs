//! A venue spoken to without the engine, and so without its budgets: for the demo's unprotected strategies, and for
//! cancelling when the daemon is dead.

use std::collections::VecDeque;

use anyhow::{anyhow, bail};
use ordergate_protocol::Place;
use ordergate_venue::wire::{NetAction, NetEvent, SocketId, Unsent, WireId};
use ordergate_venue::{
    self as venue, Cx, Found, HoldKind, Item, LinkId, MarketId, Query, Signal, Venue, Verb, Via, Wire,
};

use crate::net::ready::Ready;
use crate::net::{Egress, Net};
use crate::runner::Clock;

pub(super) struct Direct {
    pub venue: Box<dyn Venue>,
    /// What the venue has said, for the caller to take.
    pub signals: Vec<Signal>,
    net: Net,
    ready: Ready,
    events: VecDeque<NetEvent>,
    clock: Clock,
    last_id: WireId,
    /// By link.
    sockets: Vec<Option<SocketId>>,
    /// Orders that went by REST and are unanswered.
    posted: Vec<(WireId, Verb, venue::Route)>,
}

impl Direct {
    /// Logs in. A task that needs the login is no part of that, and may act on the whole account.
    pub async fn open(settings: &venue::Settings, egress: &Egress) -> anyhow::Result<Direct> {
        let ready = Ready::default();
        let venue = venue::new(settings).map_err(|error| anyhow!(error))?;
        let clock = Clock::new();
        let sockets = vec![None; venue.profile().links.len()];
        let mut direct = Direct {
            venue,
            signals: Vec::new(),
            net: Net::new(std::slice::from_ref(egress), ready.clone())?,
            ready,
            events: VecDeque::new(),
            last_id: clock.now().0,
            clock,
            sockets,
            posted: Vec::new(),
        };
        for (index, task) in direct
            .venue
            .profile()
            .tasks
            .clone()
            .into_iter()
            .enumerate()
            .filter(|(_, task)| task.start == venue::Start::BeforeTrading && !task.signed)
        {
            // Cancelling needs the login and nothing else.
            if let Err(error) = direct.task(index).await
                && !direct.venue.authorised(direct.clock.now())
            {
                bail!("{} failed: {error}", task.name);
            }
        }
        Ok(direct)
    }

    async fn task(&mut self, index: usize) -> anyhow::Result<()> {
        while let Found::More = self.query(&Query::Task(index)).await? {
            tokio::time::sleep(ordergate_base::time::ms(25)).await;
        }
        Ok(())
    }

    fn ask<T>(&mut self, call: impl FnOnce(&mut dyn Venue, &mut Cx<'_>) -> T) -> T {
        call(
            &mut *self.venue,
            &mut Cx { now: self.clock.now(), signals: &mut self.signals, last_id: &mut self.last_id },
        )
    }

    async fn next_event(&mut self) -> NetEvent {
        self.net.flush();
        loop {
            if let Some(event) = self.events.pop_front() {
                return event;
            }
            self.ready.wait().await;
            if let Some(token) = self.ready.pop() {
                self.net.poll(token, |_, event| self.events.push_back(event));
            }
        }
    }

    pub async fn query(&mut self, query: &Query) -> anyhow::Result<Found> {
        let (id, request) = self.ask(|venue, cx| (cx.next_id(), venue.request(query, cx)));
        self.net.act(0, NetAction::Http(id, request));
        loop {
            match self.next_event().await {
                NetEvent::Response(of, result) if of == id => {
                    let found = result.and_then(|response| {
                        let found = self.ask(|venue, cx| venue.on_response(query, id, &response, cx));
                        found.map_err(|why| format!("{why} (from {})", response.host))
                    });
                    return found.map_err(|error| anyhow!(venue::redact(&*self.venue, &error)));
                }
                NetEvent::Unsent(of, Unsent::Late(why) | Unsent::Unreachable(why)) if of == id => bail!(why),
                event => self.take(event),
            }
        }
    }

    /// Ends the login, where logins are capped.
    pub async fn close(mut self) {
        if let Some(request) = self.venue.farewell() {
            self.net.act(0, NetAction::Http(0, request));
            while !matches!(self.next_event().await, NetEvent::Response(0, _) | NetEvent::Unsent(0, _)) {}
        }
    }

    pub fn is_banned(&self) -> bool {
        self.signals.iter().any(|signal| matches!(signal, Signal::Hold { kind: HoldKind::Ban, .. }))
    }

    /// Dials the first market's links that are down.
    pub fn dial(&mut self) {
        let market = &self.venue.profile().markets[0];
        let orders = if let Via::Link(link) = market.routes(Verb::Place)[0].via { link } else { market.reports };
        for link in [market.reports, orders] {
            self.dial_link(link);
        }
    }

    pub fn dial_link(&mut self, link: LinkId) {
        if self.has_socket(link) {
            return;
        }
        let (id, request) = self.ask(|venue, cx| {
            let id = cx.next_id();
            (id, venue.dial(link, id, cx))
        });
        self.sockets[link] = Some(id);
        self.net.act(0, NetAction::Dial(id, request));
    }

    pub fn has_socket(&self, link: LinkId) -> bool {
        self.sockets[link].is_some()
    }

    /// Sends a place or a cancel in the first market, by its first route.
    pub fn send(&mut self, verb: Verb, order: &Place, venue_id: &str) {
        self.send_by(self.venue.profile().markets[0].routes(verb)[0].clone(), verb, 0, order, venue_id);
    }

    pub fn send_by(&mut self, route: venue::Route, verb: Verb, market: MarketId, order: &Place, venue_id: &str) {
        let order = &venue::Placement::from(order.clone());
        let (id, wire) = self.ask(|venue, cx| {
            let id = cx.next_id();
            (
                id,
                venue.encode(
                    verb,
                    &route,
                    &[Item {
                        id,
                        market,
                        order,
                        venue_id,
                        price: order.price,
                        qty: order.qty,
                        trigger: order.trigger_price,
                        reduce_only: order.reduce_only,
                        self_trade_prevention: order.self_trade_prevention,
                        collar: None,
                    }],
                    cx,
                ),
            )
        });
        match (wire, route.via) {
            (Wire::Frame(text), Via::Link(link)) => {
                self.net.act(0, NetAction::Send(self.sockets[link].unwrap_or_default(), text))
            }
            (Wire::Http(request), _) => {
                self.posted.push((id, verb, route));
                self.net.act(0, NetAction::Http(id, request));
            }
            _ => {}
        }
    }

    /// Waits for the venue to say something.
    pub async fn listen(&mut self) {
        let event = self.next_event().await;
        self.take(event);
    }

    fn take(&mut self, event: NetEvent) {
        match event {
            NetEvent::Opened(id) => self.ask(|venue, cx| venue.on_open(id, cx)),
            NetEvent::Frame(id, text) => self.ask(|venue, cx| venue.on_frame(id, &text, cx)),
            NetEvent::Refused(id, _) | NetEvent::Closed(id, _) => {
                self.venue.forget(id);
                for socket in &mut self.sockets {
                    if *socket == Some(id) {
                        *socket = None;
                    }
                }
            }
            NetEvent::Unsent(id, _) => self.posted.retain(|(of, ..)| *of != id),
            NetEvent::Response(id, result) => {
                let posted = self.posted.iter().position(|(of, ..)| *of == id).map(|at| self.posted.swap_remove(at));
                if let (Some((_, verb, route)), Ok(response)) = (posted, result) {
                    self.ask(|venue, cx| venue.on_order_response(verb, &route, id, 1, &response, cx));
                }
            }
        }
        for signal in self.signals.extract_if(.., |signal| matches!(signal, Signal::Send(..))) {
            if let Signal::Send(socket, frame) = signal {
                self.net.act(0, NetAction::Send(socket, frame.text));
            }
        }
    }
}
