//! The account's WebSocket connections: dials, heartbeats, handovers and reconnects.

use std::time::Duration;

use super::Account;
use super::calls::Errand;
use super::permits::Cargo;
use crate::base::time::{Time, secs};
use crate::engine::budget::Priority;
use crate::engine::retry::Retry;
use crate::engine::shared::Shared;
use crate::net::wire::{NetAction, SocketId, WireId};
use crate::store::{HoldRow, Record};
use crate::venue::{HoldKind, LinkId, Via};

/// A socket is pinged when it has been silent this long, or has left a request unanswered this long.
const SILENCE: Duration = secs(10);
const UNANSWERED: Duration = secs(2);
/// And at least this often, so that the venue does not close it as idle.
const IDLE: Duration = secs(60);
const TIMED_PING: Duration = secs(20);
const PONG_WAIT: Duration = secs(5);
/// From the dial to being ready for use.
const SETUP_WAIT: Duration = secs(15);
/// How long both sockets of a handover are read.
const OVERLAP: Duration = secs(5);
/// How long the venue may go on counting a socket that we abandoned.
const GHOST: Duration = secs(30);
/// A connection that lasted this long starts the backoff afresh.
const STABLE: Duration = secs(10);

pub(super) struct Link {
    /// The socket in use.
    pub socket: Option<SocketId>,
    /// One that is being set up.
    pub next: Option<SocketId>,
    pub retiring: bool,
    /// When it last went up or down.
    pub since: Time,
    pub dials: u64,
    pub needed: bool,
    dial_at: Time,
    retry: Retry,
}

pub(super) struct Socket {
    pub link: LinkId,
    /// When it is given up, if it is not yet in use or no longer is.
    close_at: Option<Time>,
    open: bool,
    heard: Time,
    sent: Time,
    /// The first send since `heard`.
    asked: Option<Time>,
    pinged: Time,
    ping: Ping,
}

#[derive(Clone, Copy, PartialEq)]
enum Ping {
    None,
    Queued(WireId),
    Sent,
}

impl Link {
    pub fn new(now: Time) -> Link {
        Link {
            socket: None,
            next: None,
            retiring: false,
            since: now,
            dials: 0,
            needed: false,
            dial_at: now,
            retry: Retry::new(secs(1), secs(30)),
        }
    }
}

impl Account {
    pub(super) fn tend_links(&mut self, sh: &mut Shared) {
        let now = sh.now;
        for socket in self.sockets.keys().copied().collect::<Vec<_>>() {
            self.tend_socket(sh, socket);
        }
        self.ghosts.retain(|(_, until)| now < *until);
        let mut needed: Vec<_> = self.venue.profile().links.iter().map(|link| link.standing).collect();
        for market in &self.venue.profile().markets {
            needed[market.reports] = true;
            for route in market.routes.iter().flatten() {
                if let Via::Link(link) = route.via {
                    needed[link] = true;
                }
            }
        }
        self.feeds.values().for_each(|feed| needed[feed.link] = true);
        for (id, needed) in needed.into_iter().enumerate() {
            let link = &mut self.links[id];
            if !std::mem::replace(&mut link.needed, needed) && link.socket.is_none() {
                link.since = now;
            }
            if let Some(socket) = link.socket.filter(|_| !needed) {
                self.hang_up(sh, socket, None);
            }
        }
        // One dial at a time: the first tells of a ban, and spares the others from prolonging it.
        if self.links.iter().any(|link| link.next.is_some()) || !self.venue.authorised(now) {
            return;
        }
        let wanting =
            |id: &LinkId| self.links[*id].needed && (self.links[*id].socket.is_none() || self.links[*id].retiring);
        let mut waiting: Vec<_> = (0..self.links.len()).filter(wanting).collect();
        waiting.sort_by_key(|id| self.links[*id].dial_at);
        for link in waiting {
            if self.due(now, self.links[link].dial_at) && self.has_connection_slot(link) && self.dial(sh, link) {
                break;
            }
        }
    }

    fn has_connection_slot(&mut self, link: LinkId) -> bool {
        let profile = self.venue.profile();
        let slot = profile.links[link].slot;
        let held = self.sockets.values().filter(|socket| profile.links[socket.link].slot == slot).count();
        let ghosts = self.ghosts.iter().filter(|(of, _)| *of == slot);
        let free = held + ghosts.clone().count() < profile.slots[slot] as usize;
        self.wake(ghosts.map(|(_, until)| *until).min().unwrap_or(Time::NEVER));
        free
    }

    fn dial(&mut self, sh: &mut Shared, link: LinkId) -> bool {
        let now = sh.now;
        let Some(permit) = self.permit(sh, &self.venue.profile().links[link].dial.clone(), &[], 0, Priority::Upkeep)
        else {
            self.wake(self.retry_at);
            return false;
        };
        if let Err(wait) = self.dial_pace.take(now) {
            self.wake(now + wait);
            return false;
        }
        let id = sh.next_id();
        let request = self.ask(sh, |venue, cx| venue.dial(link, id, cx));
        let close_at = Some(now + SETUP_WAIT);
        self.sockets.insert(
            id,
            Socket { link, close_at, open: false, heard: now, sent: now, asked: None, pinged: now, ping: Ping::None },
        );
        self.links[link].next = Some(id);
        self.links[link].dials += 1;
        self.wake(now + SETUP_WAIT);
        self.launch(sh, id, permit, Cargo::Dial, NetAction::Dial(id, request));
        true
    }

    fn tend_socket(&mut self, sh: &mut Shared, id: SocketId) {
        let now = sh.now;
        let socket = &self.sockets[&id];
        if let Some(at) = socket.close_at {
            let setting_up = self.links[socket.link].next == Some(id);
            if self.due(now, at) {
                if setting_up { self.abandon(sh, id, "it was not ready in time") } else { self.hang_up(sh, id, None) }
            }
            return;
        }
        match socket.ping {
            Ping::Queued(_) => {}
            Ping::Sent => {
                if self.due(now, socket.pinged + PONG_WAIT) {
                    self.abandon(sh, id, "it stopped answering");
                }
            }
            Ping::None => {
                let timed = self.venue.profile().links[socket.link].always_ping;
                let idle = if timed { socket.pinged + TIMED_PING } else { socket.sent + IDLE };
                let at = (socket.heard + SILENCE).min(socket.asked.map_or(Time::NEVER, |at| at + UNANSWERED)).min(idle);
                if self.due(now, at) {
                    let frame = self.ask(sh, |venue, cx| venue.ping(id, cx));
                    self.sockets.entry(id).and_modify(|socket| socket.ping = Ping::Queued(frame.id));
                    self.queue_frame(id, frame);
                }
            }
        }
    }

    pub(super) fn note_sent(&mut self, now: Time, id: SocketId) {
        if let Some(socket) = self.sockets.get_mut(&id) {
            socket.sent = now;
            let asked = *socket.asked.get_or_insert(now);
            if socket.ping == Ping::None {
                self.wake(asked + UNANSWERED);
            }
        }
    }

    /// A ping's time runs from when the budgets let it go.
    pub(super) fn note_frame_sent(&mut self, now: Time, id: SocketId, frame: WireId) {
        if let Some(socket) = self.sockets.get_mut(&id).filter(|socket| socket.ping == Ping::Queued(frame)) {
            (socket.ping, socket.pinged) = (Ping::Sent, now);
            self.wake(now + PONG_WAIT);
        }
    }

    /// Whether the socket is still ours.
    pub(super) fn note_heard(&mut self, now: Time, id: SocketId) -> bool {
        let Some(socket) = self.sockets.get_mut(&id) else { return false };
        (socket.heard, socket.asked) = (now, None);
        let pinged = socket.pinged;
        if socket.ping == Ping::Sent {
            socket.ping = Ping::None;
            self.wake(pinged + PONG_WAIT);
        }
        true
    }

    pub(super) fn on_opened(&mut self, sh: &mut Shared, id: SocketId) {
        self.land(sh, id);
        if let Some(socket) = self.sockets.get_mut(&id) {
            (socket.open, socket.heard) = (true, sh.now);
            self.ask(sh, |venue, cx| venue.on_open(id, cx));
        }
    }

    pub(super) fn on_up(&mut self, sh: &mut Shared, id: SocketId) {
        let now = sh.now;
        let Some(socket) = self.sockets.get_mut(&id).filter(|socket| self.links[socket.link].next == Some(id)) else {
            return;
        };
        socket.close_at = None;
        let link_id = socket.link;
        let link = &mut self.links[link_id];
        (link.next, link.retiring) = (None, false);
        match link.socket.replace(id) {
            Some(old) => drop(self.sockets.entry(old).and_modify(|old| old.close_at = Some(now + OVERLAP))),
            None => {
                link.since = now;
                self.on_reports_back(now, link_id);
            }
        }
        tracing::info!(account = %self.settings.name, link = %self.venue.profile().links[link_id].name, "connected");
        self.wake(now);
    }

    pub(super) fn on_retiring(&mut self, now: Time, id: SocketId) {
        if let Some(link) = self.links.iter_mut().find(|link| link.socket == Some(id) && !link.retiring) {
            (link.retiring, link.dial_at) = (true, now);
            self.wake(now);
        }
    }

    /// Gives up on a socket that the venue may still think alive.
    pub(super) fn abandon(&mut self, sh: &mut Shared, id: SocketId, why: &str) {
        if let Some(socket) = self.sockets.get(&id).filter(|socket| socket.open) {
            let (slot, until) = (self.venue.profile().links[socket.link].slot, sh.now + GHOST);
            // The journal keeps it as a hold, under one of a few names in turn.
            let budget = format!("ghost/{}/{slot}/{}", self.name(), id % 61).into();
            sh.out.records.push(Record::Hold(HoldRow { budget, until, kind: HoldKind::Throttle }));
            self.ghosts.push((slot, until));
        }
        self.hang_up(sh, id, Some(why));
    }

    pub fn restore_ghost(&mut self, hold: &HoldRow) {
        let slot = hold
            .budget
            .strip_prefix(&format!("ghost/{}/", self.name()))
            .and_then(|rest| rest.split('/').next()?.parse().ok());
        self.ghosts.extend(slot.map(|slot| (slot, hold.until)));
    }

    pub(super) fn hang_up(&mut self, sh: &mut Shared, id: SocketId, why: Option<&str>) {
        sh.out.net.push((self.id, NetAction::Close(id)));
        self.drop_socket(sh, id, why);
    }

    pub(super) fn on_closed(&mut self, sh: &mut Shared, id: SocketId, why: &str) {
        self.drop_socket(sh, id, Some(why));
    }

    fn drop_socket(&mut self, sh: &mut Shared, id: SocketId, why: Option<&str>) {
        let now = sh.now;
        let Some(socket) = self.sockets.remove(&id) else { return };
        self.venue.forget(id);
        self.land(sh, id);
        self.errands.retain(|errand| !matches!(errand, Errand::Frame(on, _) if *on == id));
        let link = &mut self.links[socket.link];
        let (in_use, setting_up) =
            (link.socket.take_if(|s| *s == id).is_some(), link.next.take_if(|s| *s == id).is_some());
        if in_use && now >= link.since + STABLE {
            // At once, since only a dial tells a ban from a broken connection.
            link.retry.reset();
            link.dial_at = now;
        } else if in_use || setting_up {
            let wait = link.retry.next(&mut sh.random);
            link.dial_at = now + if in_use { wait / 4 } else { wait };
        }
        if in_use {
            (link.since, link.retiring) = (now, false);
            self.on_reports_lost(socket.link, socket.heard);
        }
        self.on_feed_socket_lost(sh, id);
        for flight in self.flights_on(id) {
            self.lose_flight(sh, flight, "the connection ended");
        }
        if let Some(why) = why.filter(|_| in_use || setting_up) {
            let what = if in_use { "ended" } else { "failed" };
            self.warn(now, &format!("connection {} {what}: {why}", self.venue.profile().links[socket.link].name));
        }
        self.wake(now);
    }
}
